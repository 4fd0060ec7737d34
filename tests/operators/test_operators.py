"""Structured, sparse and matrix-free operators, and the linear solves that they select."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import dpalm_jax as dp
from dpalm_jax import operators, prox

from ..helpers import TIGHT, close, lowered_text, tensor_shapes

RNG = np.random.default_rng(0)
MATRIX = RNG.standard_normal((3, 6)) * (RNG.uniform(size=(3, 6)) < 0.7)
STEPS = np.eye(3, k=1) - np.diag([1, 1, 0])
ROWS = np.array([4, 0, 3])

# Each with the matrix that it stands for, on six entries.
OPERATORS = {
    "identity": (-2 * operators.Identity((2, 3)), -2 * np.eye(6)),
    "diagonal": (operators.Diagonal(np.arange(6.0)), np.diag(np.arange(6.0))),
    "selection": (operators.Selection([4, 0, 4], 6), np.eye(6)[[4, 0, 4]]),
    "mask": (operators.Selection(np.eye(2, 3, dtype=bool)), np.eye(6)[[0, 4]]),
    "differences": (operators.FiniteDifference(6), np.diff(np.eye(6), axis=0)),
    "gradient": (
        operators.FiniteDifference((2, 3)),
        np.stack([np.kron([[-1, 1], [0, 0]], np.eye(3)), np.kron(np.eye(2), STEPS)], axis=1).reshape(12, 6),
    ),
    "marginals": (
        operators.Marginals((2, 3)),
        np.r_[np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))],
    ),
    "function": (
        operators.Function(lambda x: jax.scipy.fft.dct(x, norm="ortho")[ROWS], 6, gram=1),
        scipy.fft.dct(np.eye(6), norm="ortho", axis=0)[ROWS],
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_is_its_matrix_and_its_closed_form_is_an_exact_linear_step(name):
    operator, matrix = OPERATORS[name]
    x, y = RNG.standard_normal(6), RNG.standard_normal(len(matrix))
    close(operator.apply(jnp.reshape(x, operator.in_shape)).ravel(), matrix @ x)
    close(operator.transpose_apply(jnp.reshape(y, operator.out_shape)).ravel(), y @ matrix)

    problem = dp.Problem(prox.L1(), dp.Penalty(operator, 0, prox.L1()))
    factor = dp.factorize(problem, dp.AdaptiveALM(linear_solver="closed_form"))
    scaled = matrix * factor.sqrt_step[None, :6] / factor.sqrt_step[6:, None]
    system = np.block([[3 * np.eye(6), scaled.T], [scaled, -np.eye(len(matrix)) / 3]])
    close(
        np.concatenate(eqx.filter_jit(lambda step: step.factor(jnp.array(3.0))(x, y))(factor.step_solver)),
        np.linalg.solve(system, np.r_[x, y]),
        1e-9,
    )


def projection(A, y, b):
    return y - jnp.linalg.pinv(A) @ (A @ y - b)


def lineax_function(A):
    lineax = pytest.importorskip("lineax")
    return lineax.FunctionLinearOperator(lambda x: A @ x, jax.ShapeDtypeStruct((6,), A.dtype))


WRAPPERS = {
    "closure": (lambda A: operators.Function(lambda x: A @ x, 6), "cg"),
    "sparse": (lambda A: BCOO((A.ravel(), np.argwhere(np.ones((3, 6)))), shape=(3, 6)), "cg"),
    "lineax": (lineax_function, "auto"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPERS)
def test_an_operator_is_differentiable_in_its_own_arrays(name):
    wrap, linear_solver = WRAPPERS[name]
    y, b = RNG.standard_normal(6), RNG.standard_normal(3)

    def loss(A):
        problem = dp.Problem(prox.SquaredDistance(y), dp.Equal(wrap(A), b))
        return jnp.sum(dp.solve(problem, dp.AdaptiveALM(linear_solver=linear_solver), **TIGHT).x ** 3)

    expected = jax.value_and_grad(lambda A: jnp.sum(projection(A, y, b) ** 3))(MATRIX)
    jax.tree.map(close, jax.value_and_grad(loss)(MATRIX), expected)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_a_mix_of_operators_across_blocks_with_a_sparse_quadratic(linear_solver):
    P, q, b = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (6, 6)), RNG.standard_normal(6), RNG.standard_normal(5)

    def solve(diagonal):
        terms = [
            dp.Equal((sp.csr_array(MATRIX), operators.Diagonal(diagonal)), 1),
            dp.Penalty((operators.FiniteDifference(6), None), b, prox.SquaredDistance()),
        ]
        problem = dp.Problem((prox.Quadratic(P, q), prox.SquaredDistance()), terms)
        return dp.solve(problem, dp.AdaptiveALM(linear_solver=linear_solver), **TIGHT).x[0]

    def expected(diagonal):
        F, D = MATRIX / diagonal[:, None], OPERATORS["differences"][1]
        return jnp.linalg.solve(P.toarray() + F.T @ F + D.T @ D, F.T @ (1 / diagonal) + D.T @ b - q)

    at = (jnp.array([1.0, 2, 3]),), (jnp.array([1.0, -1, 2]),)
    close(jax.jvp(solve, *at), jax.jvp(expected, *at))


def test_a_large_sparse_matrix_gets_a_dense_factor_of_its_small_side():
    A, y = sp.random(20, 3000, 0.01, rng=0), RNG.standard_normal(3000)
    problem, solver = (
        dp.Problem(prox.SquaredDistance(y), dp.Equal(A, 1)),
        dp.AdaptiveALM(linear_solver="dense"),
    )
    factor = dp.factorize(problem, solver)
    assert {leaf.shape for leaf in jax.tree.leaves(factor) if leaf.ndim == 2} == {(20, 20)}
    solution = dp.solve(problem, solver, factor=factor)
    close(solution.x, projection(A.toarray(), y, 1))


def test_a_wrong_gram_is_invalid_data():
    problem = dp.problems.basis_pursuit(operators.Function(lambda x: 2 * x[:2], 4, gram=1), [1, 2])
    assert dp.solve(problem, throw=False).status == dp.Status.INVALID_DATA


@pytest.mark.lengthy
@pytest.mark.parametrize("gram", [1.0, None])
def test_the_matrix_free_path_forms_nothing_square(gram):
    n = 2**15

    def loss(b):
        A = operators.Function(lambda x: jax.scipy.fft.dct(x, norm="ortho")[::4], n, gram)
        return dp.solve(dp.problems.basis_pursuit(A, b)).x.sum()

    assert max(map(np.prod, tensor_shapes(lowered_text(jax.grad(loss), jnp.ones(n // 4))))) <= 16 * n


def test_a_dense_factor_beyond_the_memory_limit_is_refused_at_once():
    problem = dp.problems.basis_pursuit(operators.Function(lambda x: x[::2], 2**18), 1)
    with pytest.raises(ValueError, match='128 GiB.*memory limit of 2 GiB.*linear_solver="cg"'):
        dp.solve(problem, dp.AdaptiveALM(linear_solver="dense"))
