"""An estimate of each operator's Gram matrix G = AᵀA that is diagonal in the Fourier or the cosine basis.

With F the transform and z a few fixed probes, the estimate is λ² = Σ |F G z|² / Σ |F z|². Where F G Fᴴ is
diagonal, λ is that diagonal, and elsewhere it is near the norm of each row. It only ever preconditions:
residuals and the test of termination use the operators themselves.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from ...operators._base import Shape, Transform, probe, squared_moduli
from ...operators._matrices import Grid, join, split
from ...operators._pairs import from_pairs
from .._step import Map, Scalar, Vector
from ..closed_form._gram import Diagonalised, Line, cosine_transform, lines_of

_PROBES = 8
_EXACT = 30  # roundings, in the relative norm of F G z − λ F z
_BETTER_FIT = 0.7  # of the squared misfit of a constant λ. Otherwise the estimate would add only its noise


def _bases(shape: Shape) -> tuple[Transform, Transform]:
    """A last axis of two is taken for complex pairs. That also suits two real channels that are alike."""
    on_pairs = len(shape) > 1 and shape[-1] == 2
    shape = shape[:-1] if on_pairs else shape
    axes = tuple(range(len(shape)))
    return Transform("fourier", shape, axes, on_pairs), Transform("cosine", shape, axes, on_pairs)


def _coefficients(basis: Transform, v: Vector) -> Array:
    """With a last axis for those that share an eigenvalue."""
    v = v.reshape(*basis.shape, -1)
    if basis.kind == "cosine":
        return cosine_transform(v, basis.axes)
    return jnp.fft.fftn(from_pairs(v)[..., None] if basis.on_pairs else v, axes=basis.axes, norm="ortho")


def _fit(basis: Transform, samples: Float[Array, "vectors probes n"]) -> tuple[Array, Array]:
    """λ and the squared relative misfit for each G. `samples` holds z, and then each G z."""
    coefficients = jax.vmap(jax.vmap(lambda v: _coefficients(basis, v)))(samples)
    z, images = coefficients[:1], coefficients[1:]
    energies = squared_moduli(coefficients).sum(axis=(1, -1))
    totals = energies.reshape(len(samples), -1).sum(axis=1)
    each = (slice(None), *[None] * len(basis.shape))

    def misfit(eigenvalues: Array) -> Array:
        squares = squared_moduli(images - eigenvalues[:, None, ..., None] * z).reshape(len(images), -1)
        return squares.sum(axis=1) / jnp.where(totals[1:] > 0, totals[1:], 1)

    varying = jnp.sqrt(energies[1:] / energies[:1])
    constant = (jnp.sum(samples[:1] * samples[1:], axis=(1, 2)) / totals[0])[each]
    misfits = misfit(varying), misfit(constant)
    varies = misfits[0] < _BETTER_FIT * misfits[1]
    return jnp.where(varies[each], varying, constant), jnp.where(varies, *misfits)


class _Column(eqx.Module):
    """The operators on one block of x."""

    eigenvalues: Float[Array, "operators *shape"]
    is_cosine: Bool[Array, ""]
    misfit: Scalar
    rows: tuple[int, ...] = eqx.field(static=True)  # the block row of each
    shape: Shape = eqx.field(static=True)

    def __init__(self, line: Line, size: int, dtype: DTypeLike) -> None:
        self.rows = tuple(row for row, _ in line)
        self.shape = max((cell.in_shape for _, cell in line), key=len, default=()) or (size,)
        z = probe((_PROBES, size), dtype)

        def products(v: Vector) -> Array:
            images = [cell.transpose_apply(cell.apply(v.reshape(cell.in_shape))) for _, cell in line]
            return jnp.stack([v, *map(jnp.ravel, images)])

        samples = jax.lax.map(products, z).swapaxes(0, 1)
        sizes = jnp.abs(samples).max(axis=(1, 2))  # so that no square overflows
        sizes = jnp.where(sizes > 0, sizes, 1)
        fits = [_fit(basis, samples / sizes[:, None, None]) for basis in _bases(self.shape)]
        fourier, cosine = (misfits.sum() for _, misfits in fits)
        self.is_cosine, self.misfit = cosine < fourier - jnp.finfo(dtype).eps, jnp.minimum(fourier, cosine)
        eigenvalues = jnp.where(self.is_cosine, fits[1][0], fits[0][0])
        self.eigenvalues = eigenvalues * (sizes[1:] / sizes[0]).reshape(-1, *[1] * (eigenvalues.ndim - 1))

    def inverse(self, own: Scalar, weights: Sequence[Scalar], floor: ArrayLike) -> Map:
        total = own + sum(weights[row] * each for row, each in zip(self.rows, self.eigenvalues, strict=True))
        fourier, cosine = (Diagonalised(jnp.maximum(total, floor), basis) for basis in _bases(self.shape))
        return lambda v: jax.lax.cond(self.is_cosine, lambda: cosine.solve(v), lambda: fourier.solve(v))


class ProbedGram(eqx.Module):
    """The estimates for a grid in which every block of x meets an operator."""

    columns: tuple[_Column, ...]
    is_exact: Bool[Array, ""]  # to rounding, on the probes

    def __init__(self, A: Grid, dtype: DTypeLike) -> None:
        pairs = zip(lines_of(A, by_rows=False), A.widths, strict=True)
        self.columns = tuple(_Column(line, size, dtype) for line, size in pairs)
        is_block_diagonal = all(len(line) <= 1 for line in lines_of(A, by_rows=True))
        misfit = jnp.stack([column.misfit for column in self.columns]).max()
        self.is_exact = is_block_diagonal & (misfit <= (_EXACT * jnp.finfo(dtype).eps) ** 2)

    def inverse(self, own: Sequence[Scalar], weights: Sequence[Scalar], floors: Sequence[ArrayLike]) -> Map:
        """Nearly that of diag(own) + Aᵀ diag(weights) A, with no eigenvalue of a block below its floor."""
        blocks = [c.inverse(d, weights, floor) for c, d, floor in zip(self.columns, own, floors, strict=True)]
        sizes = tuple(math.prod(column.shape) for column in self.columns)
        return lambda v: join([f(piece) for f, piece in zip(blocks, split(v, sizes), strict=True)], v.dtype)
