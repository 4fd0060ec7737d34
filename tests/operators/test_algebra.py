"""Sums, products and stacks of operators, the transforms of imaging, and their Gram matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.sparse as sp

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax.operators import (
    FFT,
    Convolution,
    Diagonal,
    FiniteDifference,
    Identity,
    MaskedFFT,
    Selection,
    Wavelet,
    adjoint,
    concatenate,
    stack,
)

from ..helpers import close

RNG = np.random.default_rng(0)
SHAPE, N = (4, 6), 24
MASK, KERNEL, M = RNG.random(SHAPE) < 0.5, RNG.standard_normal((3, 2)), RNG.standard_normal((5, N))
PHASES = np.exp(1j * RNG.standard_normal(SHAPE)) * RNG.uniform(1, 2, SHAPE)


def matrix_of(function):
    return np.stack([function(unit.reshape(SHAPE)).ravel() for unit in np.eye(N)], axis=1)


F = matrix_of(lambda x: np.fft.fft2(x, norm="ortho"))
C = matrix_of(lambda x: scipy.ndimage.convolve(x, KERNEL, mode="wrap"))
D = matrix_of(lambda x: np.stack([np.roll(x, -1, 0) - x, np.roll(x, -1, 1) - x], axis=-1))
HAAR = np.kron(*(np.r_[np.kron(np.eye(n), [1, 1]), np.kron(np.eye(n), [1, -1])] for n in (2, 3))) / 2
S, P = np.diag(MASK.ravel()), np.diag(PHASES.ravel())
blur, differences, haar = (
    Convolution(KERNEL, SHAPE),
    FiniteDifference(SHAPE, periodic=True),
    Wavelet(SHAPE, 1, moments=1),
)

# Each with its matrix. These have a Gram matrix in closed form.
CLOSED = {
    "masked": (MaskedFFT(MASK), S @ F),
    "tv": (
        concatenate([Selection(MASK) @ FFT(SHAPE), differences / 2, haar]),
        np.r_[F[MASK.ravel()], D / 2, HAAR],
    ),
    "blurred": (differences @ blur, D @ C),
    "complex kernel": (Convolution(KERNEL * (1 + 2j), SHAPE), C * (1 + 2j)),
    "synthesis": (MaskedFFT(MASK) @ adjoint(haar), S @ F @ HAAR.T),
    "weighted": (Diagonal(PHASES) @ MaskedFFT(MASK), P @ S @ F),
    "coils": (stack([FFT(SHAPE) @ Diagonal(PHASES), 1j * Identity(SHAPE)]), np.r_[F @ P, 1j * np.eye(N)]),
    "one axis": (MaskedFFT(MASK, axes=(0,)), S @ np.kron(scipy.linalg.dft(4, "sqrtn"), np.eye(6))),
    "last axis": (stack([blur, FFT(SHAPE)], axis=-1), np.stack([C, F], axis=1).reshape(2 * N, N)),
}
OTHERS = {
    "sum": (blur - 2j * haar + sp.csr_array(C), 2 * C - 2j * HAAR),
    "matrices": (M @ adjoint(Diagonal(PHASES)) @ (1j * C), 1j * M @ P.conj() @ C),
    "masked coil": (MaskedFFT(MASK) @ Diagonal(PHASES), S @ F @ P),
}


@pytest.mark.parametrize("name", CLOSED | OTHERS)
def test_an_operator_is_its_matrix(name):
    A, matrix = (CLOSED | OTHERS)[name]
    x, y = (RNG.standard_normal((*shape, 2)) @ [1, 1j] for shape in (A.in_shape, A.out_shape))
    found = jax.jit(lambda: (A.apply(x), A.apply(x.real), A.transpose_apply(y), adjoint(A).apply(y)))()
    x, y = x.ravel(), y.ravel()
    for each, expected in zip(
        found, (matrix @ x, matrix @ x.real, y @ matrix, y @ matrix.conj()), strict=True
    ):
        close(each.ravel(), expected, 1e-12)


def cases(names, real, *kept):
    return [
        pytest.param(name, real, marks=[] if name in kept else [pytest.mark.slow, pytest.mark.exhaustive])
        for name in names
    ]


@pytest.mark.parametrize(
    ("name", "real"),
    cases(CLOSED, False, "tv", "synthesis") + cases(sorted(CLOSED.keys() - {"synthesis"}), True, "tv"),
)
def test_the_closed_form_is_an_exact_linear_step(name, real):
    A, matrix = CLOSED[name]
    matrix = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
    matrix = matrix[:, ::2] if real else matrix
    (m, n), problem = matrix.shape, dp.Problem(prox.L1(), dp.Penalty(A, 1j, prox.L1()), real=real)
    a, c = RNG.standard_normal(n), RNG.standard_normal(m)

    @jax.jit
    def step():
        factor = dp.factorize(problem, dp.AdaptiveALM(linear_solver="closed_form"))
        return factor.sqrt_step, jnp.concatenate(factor.step_solver.factor(jnp.array(3.0))(a, c))

    scale, found = map(np.asarray, step())
    scaled = matrix * scale[None, :n] / scale[n:, None]
    system = np.block([[3 * np.eye(n), scaled.T], [scaled, -np.eye(m) / 3]])
    close(found, np.linalg.solve(system, np.r_[a, c]), 1e-9)


@pytest.mark.parametrize("name", OTHERS)
def test_no_closed_form_is_claimed_where_there_is_none(name):
    problem = dp.Problem(prox.L1(), dp.Equal(OTHERS[name][0], 1))
    with pytest.raises(ValueError, match="no closed form"):
        dp.factorize(problem, dp.AdaptiveALM(linear_solver="closed_form"))


def test_sums_stacks_and_adjoints_keep_a_sparse_pattern():
    line = FiniteDifference(N, periodic=True)
    A = concatenate([stack([line + Identity(N), adjoint(line)], axis=-1), differences])
    shift = np.roll(np.eye(N), 1, axis=1)
    expected = np.r_[np.stack([shift, shift.T - np.eye(N)], axis=1).reshape(2 * N, N), D]
    close(sp.coo_array((A._values(float), A._pattern()), A._sizes).toarray(), expected)
    assert A._count == len(A._pattern()[0])


@pytest.mark.parametrize("moments", [2, 10])
def test_a_wavelet_is_orthonormal_and_blind_to_polynomials(moments):
    W = np.asarray(jax.jit(jax.vmap(Wavelet(64, 2, moments=moments).apply))(np.eye(64))).T
    close(W @ W.T, np.eye(64), 1e-12)
    finest = W[32 : 65 - moments]  # the details whose filter does not wrap around
    close(finest @ np.vander(np.linspace(-1, 1, 64), moments), 0, 1e-12)
    assert np.count_nonzero(finest[0]) == 2 * moments


REFUSED = {
    "A @ B: A takes shape": lambda: blur @ differences,
    "call A.apply": lambda: blur @ np.ones(N),
    "A \\+ B: A maps": lambda: blur + differences,
    "add 2 \\* Identity": lambda: blur + 2,
    "Use concatenate": lambda: stack([blur, differences]),
    "stack: axis": lambda: stack([blur], 3),
    "must act on the same x": lambda: concatenate([blur, Identity(3)]),
    "FFT: axes": lambda: FFT(SHAPE, (0, -2)),
    "MaskedFFT: mask must be finite": lambda: MaskedFFT([np.nan]),
    "Convolution: kernel has shape": lambda: Convolution(np.ones(3), SHAPE),
    "multiples of 4": lambda: Wavelet(SHAPE, 2),
    "Wavelet: moments": lambda: Wavelet(8, moments=0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
