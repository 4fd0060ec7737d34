"""There is no GPU or TPU in CI, so the programs are lowered for them and inspected."""

import re

import jax
import jax.numpy as jnp
import pytest

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._jax._staging import staged
from dpalm_jax.operators._matrices import Dense

from ..helpers import close

PROBLEMS = {
    "qp": lambda A, b: dp.problems.quadratic_program(jnp.eye(6, dtype=b.dtype), A[0], A, b),
    "semidefinite": lambda A, b: dp.Problem(
        prox.SquaredDistance(b.reshape(2, 2)) + prox.PSDCone(), dp.Equal(A[:1, :4], 1)
    ),
    "matrix-free": lambda A, b: dp.Problem(
        prox.Nuclear(), dp.InSet(operators.Function(lambda x: A @ x.ravel(), (2, 3)), b, prox.L2Ball(0.1))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solve_and_its_gradient_lower_with_every_product_at_the_highest_precision(name):
    def loss(A, B):
        return jax.vmap(lambda b: dp.solve(PROBLEMS[name](A, b), throw=False).x)(B).sum()

    shapes = [jax.ShapeDtypeStruct(shape, "float32") for shape in ((4, 6), (8, 4))]
    program = jax.jit(jax.value_and_grad(loss, (0, 1)))
    for platform in ("cuda", "tpu"):
        text = jax.export.export(program, platforms=[platform])(*shapes).mlir_module()
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert len(products) > 10
        assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


def test_only_a_cpu_gets_the_default_precision_whatever_the_user_has_set():
    def products(batch):
        return batch.map(lambda A: A.matrix @ A.apply(A.matrix[0]))

    program = jax.jit(lambda A: staged(products, Dense(A), A[0]))
    for platform, expected in (("cpu", 0), ("cuda", 2), ("tpu", 2)):
        with jax.default_matmul_precision("high"):
            text = jax.export.export(program, platforms=[platform])(jnp.eye(3)).mlir_module()
        assert text.count("stablehlo.dot_general") == 2
        assert text.count("precision = [HIGH") == text.count("precision = [HIGHEST") == expected


@pytest.mark.slow
def test_a_batch_of_symbolic_size_is_exported_with_its_gradient():
    def first(total):
        problem = dp.Problem(prox.SquaredDistance() + prox.NonNegative(), dp.Equal([1, 1], total))
        return dp.solve(problem, throw=False).x[0]

    totals = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), "float64")
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(first))))(totals)
    values, slopes = exported.call(jnp.array([2.0, 4.0, 6.0]))
    close(values, [1, 2, 3])
    close(slopes, 0.5)
