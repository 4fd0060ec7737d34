"""Complex variables and data, against closed forms and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import dpalm_jax as dp
from dpalm_jax import operators, prox

from ..helpers import TIGHT, clarabel, close, sampled

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.standard_normal((*shape, 2)) @ [1, 1j]


Z, W, F, Y = normal(3, 2), normal(3, 2), normal(4, 6), normal(4)
WEIGHTS = np.array([0.5, 3.0])
LEFT, SINGULAR, RIGHT = np.linalg.svd(Z, full_matrices=False)


def shrunk(z, threshold, length=None):
    return z * np.maximum(1 - threshold / (abs(z) if length is None else length), 0)


def water_level(sizes, total):
    """The t at which Σ max(sizes − t, 0) = total."""
    return np.max((np.cumsum(np.sort(sizes, axis=None)[::-1]) - total) / np.arange(1, sizes.size + 1))


FITTED = np.linalg.solve(np.eye(6) + F.conj().T @ F, Z.ravel() + F.conj().T @ Y).reshape(3, 2)
ROWS = np.linalg.norm(Z, axis=1, keepdims=True)

# Each with its value at Z, and its prox there for a step of 1.
FUNCTIONS = {
    "L1": (prox.L1(WEIGHTS), np.sum(WEIGHTS * abs(Z)), shrunk(Z, WEIGHTS)),
    "GroupL2": (prox.GroupL2([1, 2, 0]), ROWS[:, 0] @ [1, 2, 0], shrunk(Z, np.c_[[1, 2, 0]], ROWS)),
    "L2Norm": (prox.L2Norm(), np.linalg.norm(Z), shrunk(Z, 1, np.linalg.norm(Z))),
    "LInfNorm": (prox.LInfNorm(), abs(Z).max(), Z - shrunk(Z, water_level(abs(Z), 1))),
    "L1Ball": (prox.L1Ball(), np.inf, shrunk(Z, water_level(abs(Z), 1))),
    "L2Ball": (prox.Shifted(prox.L2Ball(), W), np.inf, W + (Z - W) / np.linalg.norm(Z - W)),
    "ElasticNet": (prox.ElasticNet(0.5, 2), np.sum(abs(Z) / 2 + abs(Z) ** 2), shrunk(Z, 0.5) / 3),
    "Linear": (prox.Linear(W), np.vdot(W, Z).real, Z - W),
    "SquaredDistance": (
        prox.SquaredDistance(W, WEIGHTS),
        np.sum(WEIGHTS * abs(Z - W) ** 2) / 2,
        (Z + WEIGHTS * W) / (1 + WEIGHTS),
    ),
    "LeastSquares": (prox.LeastSquares(F, Y), np.sum(abs(F @ Z.ravel() - Y) ** 2) / 2, FITTED),
    "sparse": (prox.LeastSquares(sp.csr_array(F), Y), np.sum(abs(F @ Z.ravel() - Y) ** 2) / 2, FITTED),
    "Nuclear": (prox.Nuclear(), SINGULAR.sum(), LEFT * shrunk(SINGULAR, 1) @ RIGHT),
    "NuclearBall": (prox.NuclearBall(), np.inf, LEFT * shrunk(SINGULAR, water_level(SINGULAR, 1)) @ RIGHT),
    "sum": (
        2 * prox.L1(0.25) + prox.SquaredDistance(1j),
        np.sum(abs(Z) + abs(Z - 1j) ** 2) / 2,
        shrunk(Z + 1j, 0.5) / 2,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_complex_numbers(name):
    f, value, nearest = FUNCTIONS[name]
    found = jax.jit(lambda z: (f(z), f.prox(z, 1.0)))(Z)
    close(found[0], value, 1e-12)
    close(found[1], nearest, 1e-12)


def test_the_projection_on_a_ball_is_the_identity_around_zero():
    _, change = jax.jit(lambda w: jax.jvp(lambda z: prox.L1Ball().prox(z, 1.0), (0 * w,), (w,)))(W)
    close(change, W)


REFUSED = {
    "AtMost needs an order": lambda: dp.Problem(prox.L1(), dp.AtMost(F, 1)),
    "Between needs an order": lambda: dp.Problem(prox.SquaredDistance(Y), dp.Between(np.eye(4), 0, 1)),
    "AtLeast: b is complex": lambda: dp.AtLeast(F, Y),
    "NonNegative is defined only for real.*real=True": lambda: dp.Problem(prox.NonNegative(), dp.Equal(F, Y)),
    "L1: weight is complex": lambda: prox.L1(1j),
    "P is complex": lambda: prox.Quadratic(operators.Sparse([0], [0], [1j], (1, 1))),
    "SquaredDistance has complex data": lambda: dp.Problem(prox.SquaredDistance(Y), real=True),
    "Problem: real is": lambda: dp.Problem(prox.L1(), dp.Equal(F, Y), real=(True, False)),
    "b must be finite": lambda: dp.Equal(F, Y + complex(0, np.inf)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_meaning_is_refused_by_name(message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.solve(REFUSED[message]())


def test_complex64_data_is_not_widened_by_python_numbers():
    def solution(b):
        terms = [dp.Equal(2j * operators.FFT(4), b), dp.Penalty(operators.Identity(4), 1j, prox.L1())]
        return dp.solve(dp.Problem(prox.SquaredDistance(), terms))

    found = jax.eval_shape(solution, Y.astype(np.complex64))
    assert found.x.dtype == found.dual[1].dtype == found.certificate.x.dtype == jnp.complex64
    assert found.objective.dtype == jnp.float32


def projection(A, b, z):
    return z - A.conj().T @ jnp.linalg.solve(A @ A.conj().T, A @ z - b)


class Own(operators.Operator):
    matrix: jax.Array
    in_shape, out_shape = (6,), (4,)

    def apply(self, x):
        return self.matrix @ x


WRAPPERS = {
    "dense": lambda A: A,
    "sparse": lambda A: operators.Sparse(*np.indices(A.shape).reshape(2, -1), A.ravel(), A.shape),
    "function": lambda A: operators.Function(lambda x: A @ x, 6),
    "composed": lambda A: 1j * operators.Identity(4) @ Own(A) / 1j,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(WRAPPERS, 0, 3))
def test_gradients_follow_the_convention_of_jax(name):
    def solved(A, b, z):
        solution = dp.solve(dp.Problem(prox.SquaredDistance(z), dp.Equal(WRAPPERS[name](A), b)), **TIGHT)
        return jnp.sum(solution.x**3).imag, solution.dual

    at = F, Y, Z.ravel()
    gradients, dual = jax.jit(jax.grad(solved, (0, 1, 2), has_aux=True))(*at)
    jax.tree.map(close, gradients, jax.grad(lambda *a: jnp.sum(projection(*a) ** 3).imag, (0, 1, 2))(*at))
    close(dual, np.linalg.solve(F @ F.conj().T, Y - F @ Z.ravel()))


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_a_batch_of_basis_pursuits_recovers_complex_spikes_and_starts_again_from_them():
    A, spikes = normal(12, 24).astype(np.complex64), (normal(3, 24) * np.eye(3, 24, 5)).astype(np.complex64)
    spikes[:, 20] = 1 - 2j
    b = spikes @ A.T
    b[2, 0] = complex(0, np.nan)

    def twice(b):
        problem = dp.problems.basis_pursuit(A, b)
        first = dp.solve(problem, throw=False)
        return first, dp.history(problem, steps=1, init=first, measure=lambda now: now.x).measure[0]

    first, again = jax.jit(jax.vmap(twice))(b)
    assert first.status.tolist() == [dp.Status.SOLVED, dp.Status.SOLVED, dp.Status.INVALID_DATA]
    close(first.x[:2], spikes[:2], 1e-3)
    close(again[:2], spikes[:2], 1e-3)


@pytest.mark.slow
def test_a_real_block_with_bounds_beside_a_complex_one():
    x, z = cp.Variable(6), cp.Variable(4, complex=True)
    cost = cp.sum_squares(F[::-1] @ x - Y) / 2 + cp.norm1(z)
    expected = clarabel(cost, [F @ x + 2j * z == Y, cp.sum(x) <= 0.1, x >= 0])
    objective = prox.LeastSquares(F[::-1], Y) + prox.NonNegative(), prox.L1()
    terms = [dp.Equal((F, 2j * operators.Identity(4)), Y), dp.AtMost((np.ones(6), None), 0.1)]
    solution = dp.solve(dp.Problem(objective, terms, real=(True, False)), **TIGHT)
    assert [jnp.iscomplexobj(each) for each in (*solution.x, *solution.dual)] == [False, True, True, False]
    close(solution.objective, expected.value)
    close(np.r_[solution.x], np.r_[x.value, z.value], 1e-4)


@pytest.mark.slow
def test_the_nuclear_norm_and_its_derivative():
    def solved(Z):
        return dp.solve(dp.Problem(prox.Nuclear(SINGULAR.mean()) + prox.SquaredDistance(Z)), **TIGHT).x

    def exact(Z):
        U, s, Vh = np.linalg.svd(Z, full_matrices=False)
        return U * shrunk(s, SINGULAR.mean()) @ Vh

    x, change = jax.jit(lambda: jax.jvp(solved, (Z,), (W,)))()
    close(x, exact(Z))
    close(change, (exact(Z + 1e-6 * W) - exact(Z - 1e-6 * W)) / 2e-6)
