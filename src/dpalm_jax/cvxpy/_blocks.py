"""Functions and bounds of single variables, moved from rows onto those variables.

A variable takes its bounds, any squares without an offset, one with an offset, and one other function,
since that sum has an exact prox. The variables with the same other function form a block.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .. import prox
from ._affine import CONSTANT, NO_BOUND, Affine, AffineMatrix, Entries, constants
from ._form import ConeForm, Indices
from ._terms import AtomFunction, AtomTerm, Vectors

Mask = Bool[np.ndarray, " _"]


class Block(NamedTuple):
    """Some of x, and the parts of its function."""

    columns: Indices
    P: Affine | AffineMatrix | None
    q: Affine
    square: tuple[Affine, Affine] | None  # the target and the weight
    box: tuple[Affine, Affine] | None
    other: AtomFunction | None
    shift: Affine | None  # of the other function

    def function(self, vectors: Vectors, dtype: Any, slope: Any) -> prox.Prox:
        def values(arrays: Any) -> list[Any]:
            return [array(vectors, dtype) for array in arrays]

        q = self.q(vectors, dtype) if slope is None else slope + self.q(vectors, dtype)
        parts: list[prox.Prox] = [
            prox.Linear(q) if self.P is None else prox.Quadratic(self.P(vectors, dtype), q)
        ]
        if self.square is not None:
            parts.append(prox.SquaredDistance(*values(self.square)))
        if self.box is not None:
            parts.append(prox.Box(*values(self.box)))
        if self.other is not None:
            other = self.other(vectors, dtype)
            parts.append(other if self.shift is None else prox.Shifted(other, self.shift(vectors, dtype)))
        return functools.reduce(operator.add, parts)


class Folded(NamedTuple):
    blocks: list[Block]
    terms: list[AtomTerm]  # what stays on rows
    on_variables: Bool[np.ndarray, " m"]  # the rows that are gone


class _Singletons:
    """The rows a x + b with one variable x and a constant a. Such a row vanishes at x = −b / a, its zero."""

    def __init__(self, form: ConeForm) -> None:
        self._b, (A, b), m = form.b, (form.A, form.b), len(form.is_constraint)
        lone = A.where((np.bincount(A.row, minlength=m) == 1)[A.row] & (A.source == CONSTANT))
        self.column, self.a = np.full(m, -1), np.zeros(m)
        self.column[lone.row], self.a[lone.row] = lone.column, lone.weight
        fixed = b.source == CONSTANT
        self.constant = np.bincount(b.row[fixed], b.weight[fixed], m)
        self.varies = np.bincount(b.row[~fixed], minlength=m) > 0

    def zeros(self, rows: Indices) -> Entries:
        """The zeros of these rows, each in the row of its variable."""
        return self.by_variable(self._b.in_rows(rows).scaled(-1 / self.a[rows]), rows)

    def by_variable(self, entries: Entries, rows: Indices) -> Entries:
        return entries._replace(row=self.column[rows][entries.row])

    def first(self, rows: Indices, allowed: Mask) -> Mask:
        """Of the allowed rows, the first on each variable."""
        candidates, chosen = np.flatnonzero(allowed), np.zeros(len(rows), bool)
        chosen[candidates[np.unique(self.column[rows[candidates]], return_index=True)[1]]] = True
        return chosen


def fold(form: ConeForm, duals: Indices, compact: bool) -> Folded:
    """The rows in `duals` stay, since their multipliers are read. Unless `compact`, all do."""
    n, lone = len(form.is_variable), _Singletons(form)
    on_variables, P = np.zeros(len(form.is_constraint), bool), form.P
    is_coupled = np.isin(np.arange(n), P.row[P.row != P.column])
    # For each variable, the place in `others` of its other function.
    owner, others, left = np.zeros(n, int), list[AtomTerm | None]([None]), []
    squares = (nothing := P.where(np.zeros(0, int))), nothing
    for term in form.terms:
        if not term.kind.is_entrywise:
            left.append(term)
            continue
        if term.kind.name == "SquaredDistance":
            taken, diagonal, squares = _squares(form, lone, term)
            P = P.joined(diagonal)
        else:
            taken = _takers(lone, term, owner == 0, is_coupled)
            owner[lone.column[term.rows[taken]]] = len(others)
            others.append(term.where(taken))
        on_variables[term.rows[taken]] = True
        left += [term.where(~taken)] * (not taken.all())

    rows = form.cones.zero + np.arange(form.cones.nonneg if compact else 0)
    rows = rows[form.is_constraint[rows] & (lone.column[rows] >= 0) & ~np.isin(rows, duals)]
    taken, bounds = _bounds(lone, rows, *_domains(lone, others[1:], n))
    on_variables[rows[taken]] = True

    blocks = []
    for other in others:
        columns = (
            np.flatnonzero(form.is_variable & (owner == 0)) if other is None else lone.column[other.rows]
        )
        if len(columns):
            blocks.append(_block(form, lone, columns, P, squares, bounds, other))
    return Folded(blocks, left, on_variables)


def _squares(
    form: ConeForm, lone: _Singletons, term: AtomTerm
) -> tuple[Mask, Entries, tuple[Entries, Entries]]:
    """w (a x + b)² = ½ (2 w a²) (x + b / a)². Returns the rows taken, P's share, and targets with weights."""

    def weights(chosen: Mask) -> Entries:
        rows = term.rows[chosen]
        return lone.by_variable(form.cost.in_rows(term.weights[chosen]).scaled(2 * lone.a[rows] ** 2), rows)

    is_lone, has_offset = lone.column[term.rows] >= 0, (lone.varies | (lone.constant != 0))[term.rows]
    centred, shifted = is_lone & ~has_offset, lone.first(term.rows, is_lone & has_offset)
    diagonal = weights(centred)
    return (
        centred | shifted,
        diagonal._replace(column=diagonal.row),
        (lone.zeros(term.rows[shifted]), weights(shifted)),
    )


def _takers(lone: _Singletons, term: AtomTerm, is_free: Mask, is_coupled: Mask) -> Mask:
    """The entries of the term that become the other function of their variable."""
    a, columns = lone.a[term.rows], lone.column[term.rows]
    # A mirrored hinge would be a hinge minus a slope, whose sum rounds away the other costs on the flat side.
    fits = a != 0 if term.kind.name == "L1" else a > 0 if term.kind.name == "Hinge" else a == 1
    taken = lone.first(term.rows, fits & is_free[columns])
    # The variables that P couples must share a block.
    covers = np.sum(taken & is_coupled[columns]) == np.sum(is_coupled)
    return taken if covers else taken & ~is_coupled[columns]


def _domains(lone: _Singletons, others: list[Any], n: int) -> tuple[Float[np.ndarray, " n"], Mask]:
    """Where each variable's function is known to begin, and whether it can be joined to a box."""
    floor, takes_box = np.full(n, -np.inf), np.ones(n, bool)
    for term in others:
        if term.kind.is_on_orthant:
            columns, varies = lone.column[term.rows], lone.varies[term.rows]
            floor[columns] = np.where(varies, -np.inf, -lone.constant[term.rows])
            takes_box[columns] = ~varies & (term.kind.name not in ("LogBarrier", "RelativeEntropy"))
    return floor, takes_box


def _bounds(
    lone: _Singletons, rows: Indices, floor: np.ndarray, takes_box: Mask
) -> tuple[Mask, tuple[Entries, Entries]]:
    """The rows that become bounds, and the lower and upper bounds.

    Bounds that cross are an error, where rows that conflict are `INFEASIBLE`. So those that might stay rows.
    """
    columns, a, b, varies = lone.column[rows], lone.a[rows], lone.constant[rows], lone.varies[rows]
    zero = -np.where(b >= NO_BOUND, np.inf, b) / a
    is_implied = ~varies & ((b >= NO_BOUND) | ((a > 0) & (zero <= floor[columns])))
    fixed = ~varies & ~is_implied & takes_box[columns] & (np.abs(zero) < NO_BOUND)
    lower, upper = np.full((2, len(floor)), [[-np.inf], [np.inf]])
    np.maximum.at(lower, columns[fixed & (a > 0)], zero[fixed & (a > 0)])
    np.minimum.at(upper, columns[fixed & (a < 0)], zero[fixed & (a < 0)])
    crossed = (lower > upper) | (upper <= floor)
    lower[crossed], upper[crossed] = -np.inf, np.inf

    # Division by another a would turn a limit of 1e20, which is none, into a bound.
    is_open = takes_box & np.isinf(lower) & np.isinf(upper) & np.isinf(floor)
    moving = lone.first(rows, varies & (np.abs(a) == 1) & is_open[columns])
    bounds = []
    for values, side in ((lower, a > 0), (upper, a < 0)):
        (bounded,) = np.nonzero(np.isfinite(values))
        bounds.append(constants(bounded, values[bounded]).joined(lone.zeros(rows[moving & side])))
    return is_implied | (fixed & ~crossed[columns]) | moving, (bounds[0], bounds[1])


def _block(
    form: ConeForm,
    lone: _Singletons,
    columns: Indices,
    P: Entries,
    squares: tuple[Entries, Entries],
    bounds: tuple[Entries, Entries],
    other: AtomTerm | None,
) -> Block:
    size, P = len(columns), P.in_rows(columns).in_columns(columns)
    matrix = P.vector(size) if np.all(P.row == P.column) else AffineMatrix((size, size), P)
    target, weight = (entries.in_rows(columns) for entries in squares)
    lower, upper = (entries.in_rows(columns) for entries in bounds)
    function, shift = None, target.where(np.zeros(0, int))
    if other is not None:
        function = AtomFunction.of(other, form.cost, form.b, np.abs(lone.a[other.rows]))
        shift = lone.zeros(other.rows).in_rows(columns)
    return Block(
        columns,
        matrix if len(P.row) else None,
        form.cost.in_rows(columns).vector(size),
        (target.vector(size), weight.vector(size)) if len(weight.row) else None,
        (_or_else(lower, -np.inf, size), _or_else(upper, np.inf, size))
        if len(lower.row) + len(upper.row)
        else None,
        function,
        shift.vector(size) if len(shift.row) else None,
    )


def _or_else(entries: Entries, default: float, size: int) -> Affine:
    missing = np.setdiff1d(np.arange(size), entries.row)
    return entries.joined(constants(missing, np.full(len(missing), default))).vector(size)
