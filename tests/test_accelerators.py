"""There is no GPU or TPU in CI, so the programs are lowered for them and inspected."""

import re

import jax
import jax.numpy as jnp
import pytest

import dpalm_jax as dp
from dpalm_jax import operators, prox

PROBLEMS = {
    "qp": lambda A, b: dp.problems.quadratic_program(jnp.eye(6, dtype=b.dtype), A[0], A, b),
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
