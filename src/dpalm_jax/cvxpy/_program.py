"""A cone program in CVXPY's layout, as a function from its parameters to a `Problem`."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import AtLeast, Equal, InSet, Problem, prox
from ._affine import Affine, AffineMatrix, Entries, as_index

_PADDING = -1


class Cones(NamedTuple):
    """The cones, in the order of their rows."""

    zero: int
    nonneg: int
    second_order: list[int]  # the length of each
    semidefinite: list[tuple[int, int]]  # the number and side of each stack's matrices, with a row an entry
    exponential: int
    power: list[float]  # the exponent of each


class _Group(NamedTuple):
    """Cones of one kind, which become one term."""

    kind: str
    rows: Int[np.ndarray, "..."]  # the program's row for each entry of the term, or `_PADDING`


def _groups(cones: Cones) -> list[_Group]:
    counter = itertools.count()

    def take(*shape: int) -> Int[np.ndarray, "..."]:
        return np.fromiter(counter, np.int64, int(np.prod(shape))).reshape(shape)

    groups = [_Group("zero", take(cones.zero)), _Group("nonneg", take(cones.nonneg))]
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


def _renumbered(entries: Entries, rows: Int[np.ndarray, "..."], count: int) -> Entries:
    """The entries in `rows`, each with its place there as its row."""
    place = np.full(count + 1, -1)  # the extra slot takes the padding
    place[rows.ravel()] = np.arange(rows.size)
    return entries._replace(row=place[entries.row]).where(place[entries.row] >= 0)


class ConeProgram:
    """Minimise ½xᵀPx + qᵀx + r subject to Ax + b in `cones`.

    Args:
        n: The length of x.
        P: The entries of P.
        cost: The entries of the row [qᵀ r].
        rows: The entries of [A b].
        cones: What the rows lie in.
    """

    def __init__(self, n: int, P: Entries, cost: Entries, rows: Entries, cones: Cones) -> None:
        self._n, self._exponents, self._groups = n, np.array(cones.power, float), _groups(cones)
        m = sum(int(np.sum(group.rows != _PADDING)) for group in self._groups)
        slope, offset = cost.where(cost.column < n), cost.where(cost.column == n)
        self._q, self.offset = Affine((n,), slope.column, slope), Affine((), offset.row, offset)
        self._P: Affine | AffineMatrix | None = None
        if len(P.row):
            self._P = Affine((n,), P.row, P) if np.all(P.row == P.column) else AffineMatrix((n, n), P)

        self._data: list[tuple[AffineMatrix, Affine]] = []
        for group in self._groups:
            own = _renumbered(rows, group.rows, m)
            if group.kind == "semidefinite":
                # CVXPY constrains only the symmetric part of a matrix.
                mirrored = _renumbered(rows, group.rows.swapaxes(1, 2), m)
                own = Entries(*map(np.concatenate, zip(own, mirrored, strict=True)))
                own = own._replace(weight=own.weight / 2)
            b = own.where(own.column == n)
            A = AffineMatrix((group.rows.size, n), own.where(own.column < n))
            self._data.append((A, Affine(group.rows.shape, b.row, b)))
        order = np.concatenate([np.zeros(0, int), *(group.rows.ravel() for group in self._groups)])
        self._place_of_row = as_index(np.argsort(order)[len(order) - m :])

    def problem(self, vectors: Sequence[Float[Array, " _"]], dtype: Any) -> Problem:
        """The problem for these values of the parameters."""
        q = self._q(vectors, dtype)
        objective = prox.Linear(q) if self._P is None else prox.Quadratic(self._P(vectors, dtype), q)
        terms = [
            self._term(group.kind, A(vectors, dtype), -b(vectors, dtype), dtype)
            for group, (A, b) in zip(self._groups, self._data, strict=True)
        ]
        return Problem(objective, terms, (self._n,))

    def _term(self, kind: str, A: Any, b: Any, dtype: Any) -> Equal | AtLeast | InSet:
        match kind:
            case "zero":
                return Equal(A, b)
            case "nonneg":
                return AtLeast(A, b)
            case "second_order":
                cone = prox.SecondOrderCone()
            case "semidefinite":
                cone = prox.PSDCone()
            case "exponential":
                cone = prox.ExponentialCone()
            case _:
                cone = prox.PowerCone(self._exponents.astype(dtype).squeeze())
        return InSet(A, b, cone)

    def multipliers(self, duals: Sequence[Float[Array, "..."]]) -> Float[Array, " m"]:
        """The terms' duals, in the order of the program's rows."""
        pieces = []
        for group, dual in zip(self._groups, duals, strict=True):
            dual = dual.reshape(group.rows.shape)
            pieces.append((dual + dual.swapaxes(1, 2)) / 2 if group.kind == "semidefinite" else dual)
        return jnp.concatenate([piece.ravel() for piece in pieces])[self._place_of_row]
