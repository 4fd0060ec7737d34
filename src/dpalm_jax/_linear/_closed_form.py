"""The linear step where the operators' structure gives it without a factorisation."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, ArrayLike, Float

from ..operators import FiniteDifference, Marginals, Operator
from ..operators._base import Scaled, Shape
from ..operators._matrices import Grid, join, split
from ._step import Normalised, Scalar, StepSolve, StepSolver, Vector, through_columns, through_rows


def _core(operator: Operator) -> tuple[Operator, ArrayLike]:
    """The operator without its scalar factors, and the square of their product."""
    if not isinstance(operator, Scaled):
        return operator, 1.0
    core, weight = _core(operator.operator)
    return core, weight * operator.factor**2


def _is_empty(operator: Operator | None) -> bool:
    return operator is None or 0 in operator._sizes


def _lines(A: Grid, by_rows: bool) -> list[list[tuple[int, Operator]]]:
    """The operators of each block row or block column, with their places along it."""
    lines = A.cells if by_rows else [[row[j] for row in A.cells] for j in range(len(A.widths))]
    return [[(k, cell) for k, cell in enumerate(line) if cell and not _is_empty(cell)] for line in lines]


def _solvable_by_rows(line: list[tuple[int, Operator]]) -> bool:
    others = [_core(cell)[0] for _, cell in line if cell._gram() is None]
    return len(others) <= 1 and all(isinstance(core, Marginals) for core in others)


def _solvable_by_columns(line: list[tuple[int, Operator]]) -> bool:
    normals = [cell._normal() for _, cell in line]
    others = [_core(cell)[0] for (_, cell), normal in zip(line, normals, strict=True) if normal is None]
    return not others or (
        all(isinstance(core, FiniteDifference) and core.in_shape == others[0].in_shape for core in others)
        and all(normal is None or jnp.ndim(normal) == 0 for normal in normals)
    )


def closed_form_side(A: Grid) -> str | None:
    """ "rows" if AAᵀ has a closed form, else "columns" if AᵀA has one. Either must be block diagonal."""
    rows, columns = _lines(A, True), _lines(A, False)
    if all(len(line) <= 1 for line in columns) and all(map(_solvable_by_rows, rows)):
        return "rows"
    if all(len(line) <= 1 for line in rows) and all(map(_solvable_by_columns, columns)):
        return "columns"
    return None


def is_lone_marginals(A: Grid) -> bool:
    """Whether A is the operator of a transport problem and nothing else."""
    cells = [cell for row in A.cells for cell in row]
    return len(cells) == 1 and isinstance(cells[0], Marginals)


class _Block(eqx.Module):
    """diag(diagonal) + weight · K, for the K of one `Marginals` or `FiniteDifference`, or for none."""

    diagonal: Vector
    weight: Scalar
    core: Operator | None

    def solve(self, v: Vector) -> Vector:
        if isinstance(self.core, Marginals):
            return self._solve_marginals(v, *self.core.in_shape)
        if isinstance(self.core, FiniteDifference):
            shape = self.core.in_shape
            eigenvalues = self.diagonal[0] + self.weight * _laplacian_eigenvalues(shape, v.dtype)
            return idctn(dctn(v.reshape(shape), norm="ortho") / eigenvalues, norm="ortho").ravel()
        return v / self.diagonal

    def _solve_marginals(self, v: Vector, rows: int, columns: int) -> Vector:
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


def _laplacian_eigenvalues(shape: Shape, dtype: Any) -> Float[Array, "..."]:
    """DᵀD for forward differences is diagonal in the type-II cosine basis."""
    axes = [4 * jnp.sin(jnp.pi / 2 * jnp.arange(size, dtype=dtype) / size) ** 2 for size in shape]
    return sum(jnp.meshgrid(*axes, indexing="ij", sparse=True), jnp.zeros(shape, dtype))


class ClosedForm(StepSolver):
    """Needs one scale a part on the side that is summed over, and under a `FiniteDifference`."""

    A: Normalised
    blocks: tuple[_Block, ...]
    by_rows: bool = eqx.field(static=True)

    def __init__(self, A: Normalised, grid: Grid, by_rows: bool) -> None:
        self.A, self.by_rows = A, by_rows
        rows, columns = split(A.left**2, grid.heights), split(A.right**2, grid.widths)
        own, summed = (rows, columns) if by_rows else (columns, rows)
        blocks = []
        for line, scale in zip(_lines(grid, by_rows), own, strict=True):
            diagonal, weight, structured = 1 / scale, jnp.zeros((), scale.dtype), None
            for k, cell in line:
                entries = cell._gram() if by_rows else cell._normal()
                if entries is None:
                    structured, factor = _core(cell)
                    weight += factor * summed[k][0]
                else:
                    diagonal += jnp.ravel(entries) * summed[k][0]
            blocks.append(_Block(diagonal, weight, structured))
        self.blocks = tuple(blocks)

    def factor(self, beta: Scalar) -> StepSolve:
        scale = self.A.left if self.by_rows else self.A.right

        def inverse(v: Vector) -> Vector:
            pieces = split(v / scale, tuple(len(block.diagonal) for block in self.blocks))
            return (
                join([block.solve(piece) for block, piece in zip(self.blocks, pieces, strict=True)], v.dtype)
                / scale
            )

        return functools.partial(through_rows if self.by_rows else through_columns, self.A, inverse, beta)
