"""The linear step where the operators' structure gives it without a factorisation."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dct, idct
from jaxtyping import Array, ArrayLike, Float

from ..._jax._products import matmul
from ...operators import Marginals, Operator
from ...operators._algebra import common_basis
from ...operators._base import Multiple, Shape, Transform
from ...operators._matrices import Grid, join, split
from ...operators._pairs import from_pairs, to_pairs
from .._step import Map, Normalised, Scalar, StepSolve, StepSolver, Vector, through_columns, through_rows

_LONGEST_COSINE_MATRIX = 256  # up to which a product is faster than a DCT by FFT, and compiles faster

Line = list[tuple[int, Operator]]  # the operators of a block row or block column, with their places along it


def _core(operator: Operator) -> tuple[Operator, ArrayLike]:
    """The operator without its scalar factors, and the square of their product."""
    if not isinstance(operator, Multiple):
        return operator, 1.0
    core, weight = _core(operator.operator)
    return core, weight * operator.factor**2


def _is_empty(operator: Operator | None) -> bool:
    return operator is None or 0 in operator._sizes


def lines_of(A: Grid, by_rows: bool) -> list[Line]:
    lines = A.cells if by_rows else [[row[j] for row in A.cells] for j in range(len(A.widths))]
    return [[(k, cell) for k, cell in enumerate(line) if cell and not _is_empty(cell)] for line in lines]


def _solvable_by_rows(line: Line) -> bool:
    others = [_core(cell)[0] for _, cell in line if cell._gram() is None]
    return len(others) <= 1 and all(isinstance(core, Marginals) for core in others)


def _solvable_by_columns(line: Line) -> bool:
    normals = [cell._normal() for _, cell in line]
    return (
        all(normal is not None for normal in normals) or common_basis([cell for _, cell in line]) is not None
    )


def closed_form_side(A: Grid) -> str | None:
    """ "rows" if AAᵀ has a closed form, else "columns" if AᵀA has one. Either must be block diagonal."""
    rows, columns = lines_of(A, True), lines_of(A, False)
    if all(len(line) <= 1 for line in columns) and all(map(_solvable_by_rows, rows)):
        return "rows"
    if all(len(line) <= 1 for line in rows) and all(map(_solvable_by_columns, columns)):
        return "columns"
    return None


def is_lone_marginals(A: Grid) -> bool:
    """Whether A is the operator of a transport problem and nothing else."""
    cells = [cell for row in A.cells for cell in row]
    return len(cells) == 1 and isinstance(cells[0], Marginals)


def cosine_transform(v: Array, axes: Sequence[int], inverse: bool = False) -> Array:
    """The orthonormal DCT-II."""
    for axis in axes:
        if (size := v.shape[axis]) > _LONGEST_COSINE_MATRIX:
            v = (idct if inverse else dct)(v, axis=axis, norm="ortho")
            continue
        k = np.arange(size)
        waves = np.cos(np.pi / size * np.outer(k + 0.5, k)) * np.sqrt((1 + (k > 0)) / size)
        matrix, moved = jnp.asarray(waves.T if inverse else waves, v.dtype), jnp.moveaxis(v, axis, -1)
        v = jnp.moveaxis(matmul(moved.reshape(-1, size), matrix).reshape(moved.shape), -1, axis)
    return v


class Diagonalised(eqx.Module):
    """A matrix that is diagonal in `basis`, or else as it stands."""

    diagonal: Float[Array, "..."]
    basis: Transform | None = eqx.field(static=True)

    def solve(self, v: Vector) -> Vector:
        if self.basis is None:
            return v / self.diagonal
        kind, shape, axes, on_pairs = self.basis
        if kind == "cosine":
            v, diagonal = v.reshape(*shape, -1), self.diagonal[..., None]
            return cosine_transform(cosine_transform(v, axes) / diagonal, axes, inverse=True).ravel()
        if on_pairs:
            spectrum = jnp.fft.fftn(from_pairs(v.reshape(*shape, 2)), axes=axes)
            return to_pairs(jnp.fft.ifftn(spectrum * (1 / self.diagonal), axes=axes)).ravel()
        half = jax.lax.slice_in_dim(self.diagonal, 0, shape[axes[-1]] // 2 + 1, axis=axes[-1])
        spectrum = jnp.fft.rfftn(v.reshape(shape), axes=axes)
        return jnp.fft.irfftn(spectrum * (1 / half), [shape[axis] for axis in axes], axes).ravel()


class _WithMarginals(eqx.Module):
    """diag(diagonal) + weight · K, for the Gram matrix K of the `Marginals` of a matrix of `shape`."""

    diagonal: Vector
    weight: Scalar
    shape: Shape = eqx.field(static=True)

    def solve(self, v: Vector) -> Vector:
        rows, columns = self.shape
        # K = [[columns · I, 11ᵀ], [11ᵀ, rows · I]]: each half sees only the sum of the other half.
        top = 1 / (self.diagonal[:rows] + self.weight * columns)
        bottom = 1 / (self.diagonal[rows:] + self.weight * rows)
        top_free, bottom_free = jnp.sum(top * v[:rows]), jnp.sum(bottom * v[rows:])
        top_gain, bottom_gain = self.weight * top.sum(), self.weight * bottom.sum()
        determinant = jnp.maximum(1 - top_gain * bottom_gain, jnp.finfo(v.dtype).eps)
        top_sum = (top_free - top_gain * bottom_free) / determinant
        bottom_sum = bottom_free - bottom_gain * top_sum
        return jnp.concatenate(
            [top * (v[:rows] - self.weight * bottom_sum), bottom * (v[rows:] - self.weight * top_sum)]
        )


def _row_block(line: Line, diagonal: Vector, weights: list[Scalar]) -> Diagonalised | _WithMarginals:
    """diag(diagonal) + Σ weights[k] AₖAₖᵀ."""
    marginals = None
    for k, cell in line:
        if (gram := cell._gram()) is None:
            core, factor = _core(cell)
            marginals = weights[k] * factor, core.in_shape
        else:
            diagonal += jnp.ravel(gram) * weights[k]
    return Diagonalised(diagonal, None) if marginals is None else _WithMarginals(diagonal, *marginals)


def _column_block(line: Line, diagonal: Vector, weights: list[Scalar]) -> Diagonalised:
    """diag(diagonal) + Σ weights[k] AₖᵀAₖ. In a basis, `diagonal` must be constant."""
    basis = common_basis([cell for _, cell in line])
    total = diagonal if basis is None else diagonal[0]
    for k, cell in line:
        normal = cell._normal()
        if normal is None:
            total += weights[k] * cell._eigenvalues(diagonal.dtype)
        else:
            total += weights[k] * (jnp.ravel(normal) if basis is None else normal)
    return Diagonalised(total, basis)


def _solve_blocks(
    blocks: Sequence[Diagonalised | _WithMarginals], sizes: tuple[int, ...], v: Vector
) -> Vector:
    return join([block.solve(piece) for block, piece in zip(blocks, split(v, sizes), strict=True)], v.dtype)


def column_inverse(A: Grid, diagonal: Vector, weights: list[Scalar], floors: Sequence[ArrayLike]) -> Map:
    """The inverse of diag(diagonal) + AᵀWA, where W holds one of `weights` for each block row.

    The eigenvalues of each block are raised to one of `floors`.
    """
    blocks = []
    for line, own, floor in zip(lines_of(A, by_rows=False), split(diagonal, A.widths), floors, strict=True):
        block = _column_block(line, own, weights)
        blocks.append(Diagonalised(jnp.maximum(block.diagonal, floor), block.basis))
    return functools.partial(_solve_blocks, blocks, A.widths)


class ClosedForm(StepSolver):
    """Needs one scale a part on the side that is summed over, and on a block that has a basis."""

    A: Normalised
    blocks: tuple[Diagonalised | _WithMarginals, ...]
    by_rows: bool = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, A: Normalised, grid: Grid, by_rows: bool) -> None:
        self.A, self.by_rows, self.sizes = A, by_rows, grid.heights if by_rows else grid.widths
        rows, columns = split(A.left**2, grid.heights), split(A.right**2, grid.widths)
        own, summed, block = (rows, columns, _row_block) if by_rows else (columns, rows, _column_block)
        weights = [scale[:1].sum() for scale in summed]
        pairs = zip(lines_of(grid, by_rows), own, strict=True)
        self.blocks = tuple(block(line, 1 / scale, weights) for line, scale in pairs)

    def factor(self, beta: Scalar) -> StepSolve:
        scale = self.A.left if self.by_rows else self.A.right

        def inverse(v: Vector) -> Vector:
            return _solve_blocks(self.blocks, self.sizes, v / scale) / scale

        return functools.partial(through_rows if self.by_rows else through_columns, self.A, inverse, beta)
