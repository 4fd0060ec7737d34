"""Total variation and wavelets behind an FFT: the closed-form step, and its derivative without matrices."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._linear.iterative._probing import ProbedGram
from dpalm_jax._linear.iterative._qmr import symmetric_qmr
from dpalm_jax.operators._matrices import Grid

from ..helpers import clarabel, close, lowered_text, tensor_shapes

RNG = np.random.default_rng(0)


def reconstruction(mask, data, weight, fidelity=1.0):
    terms = [
        dp.Penalty(operators.MaskedFFT(mask), data, prox.SquaredDistance(0, fidelity)),
        dp.Penalty(operators.FiniteDifference(mask.shape, periodic=True), 0, prox.GroupL2(weight)),
    ]
    return dp.Problem(prox.Zero(), terms)


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_stripes_behind_an_fft_and_their_gradient():
    # Two stripes have two edges a column. Each stripe moves toward the other by 2 · weight / its width.
    side, phase = 64, np.exp(0.7j)
    signs = np.repeat([1.0, -1.0], side // 2)[:, None] * np.ones(side)
    mask = RNG.random((side, side)) < 0.4
    mask[:, 0] = True  # which holds all of the stripes' frequencies
    data = np.fft.fft2(phase * signs + 2j, norm="ortho").astype(np.complex64)

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1), has_aux=True)
    def contrast(weight, fidelity):
        solution = dp.solve(reconstruction(mask, data, weight, fidelity), throw=False)
        return jnp.mean(solution.x * signs / phase).real, solution

    for weight, fidelity in ((0.5, 1.0), (100.0, 1e3), (2e-3, 1e-3)):
        (_, solution), gradient = contrast(weight, fidelity)
        shrinkage = 4 * weight / fidelity / side
        assert solution.solved and solution.steps < 1500
        close(solution.x, phase * signs * (1 - shrinkage) + 2j, 1e-4)
        close(np.multiply(gradient, (weight, fidelity)) / shrinkage, [-1, 1], 2e-3)


def differences(x, edge):
    """Periodic if `edge` is 1, and zero across the far edge if it is 0."""
    weights = jnp.ones(len(x), x.dtype).at[-1].set(edge)
    return jnp.stack(
        [weights[:, None] * (jnp.roll(x, -1, 0) - x), weights[None] * (jnp.roll(x, -1, 1) - x)], -1
    )


def test_probes_find_a_basis_in_which_the_gram_matrices_are_diagonal():
    @jax.jit
    def probed(edge, mask, v):
        cells = [
            operators.Function(f, mask.shape) for f in (lambda x: mask * x, lambda x: differences(x, edge))
        ]
        A = Grid(tuple((cell,) for cell in cells), (36, 72), (36,))
        gram, weights = ProbedGram(A, v.dtype), [2.0, 3.0]
        x = gram.inverse([0.5], weights, [0.0])(v)
        return gram.is_exact, 0.5 * x + A.transpose_apply(np.repeat(weights, [36, 72]) * A.apply(x))

    v = RNG.standard_normal(36)
    for edge in (0.0, 1.0):
        is_exact, image = probed(edge, np.ones((6, 6)), v)
        assert is_exact
        close(image, v, 1e-10)
    assert not probed(0.5, np.ones((6, 6)), v)[0] and not probed(1.0, 1 + 1e-6 * np.eye(6), v)[0]


@pytest.mark.slow
@pytest.mark.x64_off
def test_stripes_behind_the_users_functions_whether_or_not_they_share_a_basis():
    # Without the periodic edge a column has one edge, so the stripes move half as far.
    side, phase = 32, np.exp(0.7j)
    signs = np.repeat([1.0, -1.0], side // 2)[:, None] * np.ones(side)
    mask = (RNG.random((side, side)) < 0.4) | (np.arange(side) == 0)
    data = (mask * np.fft.fft2(phase * signs + 2j, norm="ortho")).astype(np.complex64)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def contrast(weight, edge):
        scanner = operators.Function(lambda x: mask * jnp.fft.fft2(x, norm="ortho"), mask.shape)
        gradient = operators.Function(lambda x: differences(x, edge), mask.shape)
        terms = [
            dp.Penalty(scanner, data, prox.SquaredDistance()),
            dp.Penalty(gradient, 0, prox.GroupL2(weight)),
        ]
        assert dp.strategy(dp.Problem(prox.Zero(), terms)).linear_step == "probed cg"
        solution = dp.solve(dp.Problem(prox.Zero(), terms), throw=False)
        return jnp.mean(solution.x * signs / phase).real, solution

    for edge in (1.0, 0.0):
        (_, solution), slope = contrast(0.5, edge)
        assert solution.solved
        close(solution.x, phase * signs * (1 - (1 + edge) / side) + 2j, 2e-4)
        close(slope * side / (1 + edge), -2, 1e-2)


@pytest.mark.slow
def test_the_steps_alone_solve_blocks_that_are_quadratic_free_or_bounded():
    n = 8
    y, b, kernel = RNG.standard_normal(n), RNG.standard_normal(n), np.array([1.0, 4.0, 2.0])
    shift, blur = np.roll(np.eye(n), 1, axis=1), operators.Convolution(kernel, n)
    differences = operators.FiniteDifference(n, periodic=True)

    def problem(near, fit):
        objective = prox.SquaredDistance(y, near), prox.Linear(0.1 * y), prox.NonNegative()
        terms = [
            dp.Penalty((differences, None, None), 0, prox.L1(0.3)),
            dp.Penalty((blur, None, None), b, prox.SquaredDistance(1, fit)),
            dp.Penalty((None, blur, None), b, prox.L1()),
            dp.Penalty((None, None, blur), b, prox.SquaredDistance()),
            dp.Equal((None, None, differences), np.roll(abs(y), -1) - abs(y)),
        ]
        return dp.Problem(objective, terms)

    # One factor serves every weight, zero among them.
    factor = dp.factorize(problem(1.0, 1.0))
    run = jax.jit(lambda *weights: dp.history(problem(*weights), steps=3000, factor=factor).solution)
    C, D = shift + 4 * np.eye(n) + 2 * shift.T, shift - np.eye(n)
    for near, fit in ((1.0, 1.0), (0.0, 20.0), (50.0, 0.0)):
        u, v, w = cp.Variable(n), cp.Variable(n), cp.Variable(n, nonneg=True)
        squares = (
            near * cp.sum_squares(u - y) + fit * cp.sum_squares(C @ u - b - 1) + cp.sum_squares(C @ w - b)
        )
        clarabel(
            squares / 2 + 0.3 * cp.norm1(D @ u) + 0.1 * y @ v + cp.norm1(C @ v - b), [D @ w == D @ abs(y)]
        )
        close(run(near, fit).x, [u.value, v.value, w.value])


@pytest.mark.parametrize("consistent", [True, False])
def test_symmetric_qmr_solves_a_singular_system_or_stops(consistent):
    solve = jax.jit(lambda V, R, b: symmetric_qmr(lambda v: v @ V, lambda v: v @ R, b, 1e-10, 10_000))
    for _ in range(50):
        Q = scipy.linalg.block_diag(np.linalg.qr(RNG.standard_normal((20, 20)))[0], 1)
        V, R = Q * np.r_[RNG.random(20), 0] @ Q.T, np.diag(np.r_[RNG.uniform(-1, 1, 20), -1])
        T = (np.eye(21) + R) / 2 - V @ R
        b = np.r_[RNG.standard_normal(20), not consistent]
        found = solve(V, R, b)
        assert found.iterations < 200
        residual = np.linalg.norm(T @ np.asarray(found.x) - b)
        assert residual < 1e-9 if consistent else 1 - 1e-9 <= residual <= np.linalg.norm(b)


@pytest.mark.slow
def test_an_image_and_its_gradient_need_memory_linear_in_the_pixels():
    mask = RNG.random((128, 128)) < 0.3

    def loss(weight, data):
        return jnp.sum(dp.solve(reconstruction(mask, data, weight), throw=False).x.real)

    shapes = tensor_shapes(lowered_text(jax.grad(loss), 0.01, 1j * mask))
    assert max(map(np.prod, shapes)) <= 16 * mask.size
