"""A canonicalised model's data, as a function from its parameters to a `Problem`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import AtLeast, Equal, InSet, Penalty, Problem, Solution, prox
from ..prox.calculus._triangle import OnTriangles, unpacked
from ..prox.numerics._arrays import nonzero
from ._affine import Affine, AffineMatrix, Entries, as_index, places
from ._blocks import Folded
from ._form import ConeForm, Cones
from ._terms import AtomFunction, AtomTerm, Vectors

_PADDING = -1


class _Group(NamedTuple):
    """Cones of one kind, which become one term."""

    kind: str
    rows: Int[np.ndarray, "..."]  # the program's row for each entry of the term, or `_PADDING`


def _groups(cones: Cones, is_kept: Bool[np.ndarray, " m"]) -> list[_Group]:
    counter = itertools.count()

    def take(*shape: int) -> Int[np.ndarray, "..."]:
        return np.fromiter(counter, np.int64, int(np.prod(shape))).reshape(shape)

    zero, nonneg = take(cones.zero), take(cones.nonneg)
    groups = [_Group("zero", zero), _Group("nonneg", nonneg[is_kept[nonneg]])]
    groups += [_Group("second_order", rows) for rows in _padded([take(n) for n in cones.second_order])]
    # CVXPY flattens a stack by columns, which interleaves its matrices.
    stacks = [take(side, side, count).transpose(2, 0, 1) for count, side in cones.semidefinite]
    for side in sorted({side for _, side in cones.semidefinite}):
        groups.append(_Group("semidefinite", np.concatenate([s for s in stacks if s.shape[-1] == side])))
    groups += [_Group("exponential", take(cones.exponential, 3)), _Group("power", take(len(cones.power), 3))]
    return [group for group in groups if group.rows.size]


def _padded(cones: list[Int[np.ndarray, " _"]]) -> list[Int[np.ndarray, "cones length"]]:
    """Stacks of second-order cones. Zeros do not change a norm, so a cone may be padded, to twice at most."""
    stacks: list[list[np.ndarray]] = []
    # `InSet` would read a column of cones of length 1 as one long cone.
    cones = [np.append(rows, _PADDING) if len(rows) == 1 else rows for rows in cones]
    for rows in sorted(cones, key=len, reverse=True):
        if stacks and 2 * len(rows) >= (length := len(stacks[-1][0])):
            stacks[-1].append(np.pad(rows, (0, length - len(rows)), constant_values=_PADDING))
        else:
            stacks.append([rows])
    return [np.stack(stack) for stack in stacks]


class _AffineRows:
    """Ax + b on some of the form's rows, with a matrix for each block that they meet."""

    def __init__(
        self,
        form: ConeForm,
        folded: Folded,
        rows: Int[np.ndarray, "..."],
        symmetric: bool = False,
        packed: bool = False,
    ) -> None:
        """CVXPY sees only the `symmetric` part of a stack of matrices. It may be `packed` as triangles."""
        A, b, self.shape = form.A.in_rows(rows), form.b.in_rows(rows), rows.shape
        if symmetric:
            A, b = (_symmetric_part(entries, rows.shape, packed) for entries in (A, b))
            self.shape = (len(rows), math.comb(rows.shape[-1] + 1, 2)) if packed else rows.shape
        cells = [(A.in_columns(block.columns), len(block.columns)) for block in folded.blocks]
        self._A = [
            AffineMatrix((math.prod(self.shape), width), entries)
            if len(entries.row) or (i == 0 and not len(A.row))
            else None
            for i, (entries, width) in enumerate(cells)
        ]
        self._b = b.scaled(-1).vector(*self.shape)

    def __call__(self, vectors: Vectors, dtype: Any) -> tuple[Any, Any]:
        """The first two arguments of a term."""
        A = [cell and cell(vectors, dtype) for cell in self._A]
        return tuple(A) if len(A) > 1 else A[0], self._b(vectors, dtype)


def _symmetric_part(entries: Entries, shape: tuple[int, ...], packed: bool) -> Entries:
    matrix, i, j = np.unravel_index(entries.row, shape)
    if not packed:
        return entries.joined(entries._replace(row=np.ravel_multi_index((matrix, j, i), shape))).scaled(0.5)
    side, low, high = shape[-1], np.minimum(i, j), np.maximum(i, j)
    row = matrix * math.comb(side + 1, 2) + low * side - low * (low + 1) // 2 + high
    return entries._replace(row=row, weight=entries.weight * np.where(i == j, 1, math.sqrt(0.5)))


class ProblemBuilder:
    """The blocks' functions, the cones on rows, and the functions of rows.

    Args:
        form: The data.
        folded: What of it has moved to the blocks.
        duals: The rows whose multipliers are read.
        packed: Whether a symmetric matrix has rows for one triangle only.
    """

    def __init__(self, form: ConeForm, folded: Folded, duals: Int[np.ndarray, " _"], packed: bool) -> None:
        n, m = len(form.is_variable), len(form.is_constraint)
        self.derived, self._blocks, self._packed = form.derived, folded.blocks, packed
        self.offset = form.cost.in_rows(np.array([n])).vector()
        self._exponents = np.array(form.cones.power, float)
        self._groups = _groups(form.cones, form.is_constraint & ~folded.on_variables)
        self._cones = [
            _AffineRows(form, folded, rows, kind == "semidefinite", packed) for kind, rows in self._groups
        ]
        self._penalties = [_penalty(form, folded, term) for term in folded.terms]

        self._widths = [len(block.columns) for block in folded.blocks]
        self._heights = [
            math.prod(rows.shape) for rows in (*self._cones, *(rows for rows, _ in self._penalties))
        ]
        self.sizes = sum(self._widths), sum(self._heights)
        self.place_of_column = places(
            np.concatenate([block.columns for block in folded.blocks]), np.arange(n)
        )
        order = np.concatenate([np.zeros(0, int), *(group.rows.ravel() for group in self._groups)])
        self.place_of_row = places(order, np.arange(m))
        restated = np.intersect1d(form.dual_units.row, duals)
        self._dual_units: tuple[np.ndarray, Affine] = (
            as_index(self.place_of_row[restated]),
            form.dual_units.in_rows(restated).vector(len(restated)),
        )

    def problem(self, vectors: Vectors, dtype: Any, slope: Float[Array, ""] | None = None) -> Problem:
        """The problem for these values of the parameters, with `slope` added to each linear cost."""
        terms: list[Any] = [
            self._constraint(group, *rows(vectors, dtype), dtype)
            for group, rows in zip(self._groups, self._cones, strict=True)
        ]
        terms += [
            Penalty(*rows(vectors, dtype), function(vectors, dtype)) for rows, function in self._penalties
        ]
        functions = [block.function(vectors, dtype, slope) for block in self._blocks]
        if len(functions) == 1:
            return Problem(functions[0], terms, (self._widths[0],))
        return Problem(functions, terms, [(width,) for width in self._widths])

    def _constraint(self, group: _Group, A: Any, b: Any, dtype: Any) -> Equal | AtLeast | InSet:
        match group.kind:
            case "zero":
                return Equal(A, b)
            case "nonneg":
                return AtLeast(A, b)
            case "second_order":
                cone = prox.SecondOrderCone()
            case "semidefinite":
                cone = OnTriangles(prox.PSDCone(), group.rows.shape[-1]) if self._packed else prox.PSDCone()
            case "exponential":
                cone = prox.ExponentialCone()
            case _:
                cone = prox.PowerCone(self._exponents.astype(dtype).squeeze())
        return InSet(A, b, cone)

    def is_solved_by(self, solution: Solution) -> bool:
        """Whether the solution, or each in a batch, has this program's sizes."""
        arrays = jax.tree.leaves((solution.x, solution.dual))
        sizes = [math.prod(array.shape[solution.status.ndim :]) for array in arrays]
        return sizes == [self.sizes[0], *self._heights]

    def blocks_of(self, x: Float[Array, " n"]) -> tuple[Float[Array, " _"], ...]:
        return tuple(jnp.split(x, np.cumsum(self._widths[:-1], dtype=int)))

    def multipliers(self, duals: Sequence[Float[Array, "..."]], vectors: Vectors) -> Float[Array, " m"]:
        """The duals of the cones, laid end to end."""
        pieces = []
        for (kind, rows), dual in zip(self._groups, duals, strict=False):
            if kind == "semidefinite":
                dual = unpacked(dual, rows.shape[-1]) if self._packed else dual.reshape(rows.shape)
                dual = (dual + dual.swapaxes(1, 2)) / 2
            pieces.append(dual.ravel())
        flat, (at, units) = jnp.concatenate(pieces), self._dual_units
        if len(at):
            flat = flat.at[at].set(flat[at] / nonzero(units(vectors, flat.dtype)))
        return flat


def _penalty(form: ConeForm, folded: Folded, term: AtomTerm) -> tuple[_AffineRows, AtomFunction]:
    is_matrix = term.kind.name == "NegLogDet"
    rows = _AffineRows(form, folded, term.rows[None] if is_matrix else term.rows, is_matrix, is_matrix)
    return rows, AtomFunction.of(term, form.cost, form.b)
