"""The standard form as a cone program, which is all that a Newton step needs to know.

    minimise  ½xᵀPx + Σ piecewise(x, s)   subject to   Ax + offset = s,   with the last rows of s in cones

A function that is not piecewise quadratic brings its own variables and rows. The matrix T writes all rows in
terms of the standard form's y and those variables.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._patterns import Pattern
from ..operators import Operator, Sparse
from ..operators._matrices import Dense, join
from ..prox._conic import Conic, Rows, with_short_cones
from ..prox._piecewise import Piecewise
from ._form import Part, StandardForm, Vector

_LONGEST_CONE = 64  # of a second-order cone that Newton steps take whole
_PIECES = {"zero": Piecewise(0.0, 0.0), "nonnegative": Piecewise(lower=0.0)}


class Stack(NamedTuple):
    """`count` cones of one kind and `length`, on consecutive entries of (x, s) from `start` on."""

    kind: str
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    length: int
    start: int

    def of(self, vector: Float[Array, "y *lanes"]) -> Float[Array, "count length *lanes"]:
        return vector[self.start :][: self.count * self.length].reshape(
            self.count, self.length, *vector.shape[1:]
        )


class Lifted(NamedTuple):
    P: Operator | None  # on the first variables
    A: Operator
    offset: Vector
    pieces: Piecewise  # flat over (x, s), and free on the cones
    stacks: tuple[Stack, ...] = ()
    barriers: tuple[Vector | None, ...] = ()  # the weight of each cone's barrier
    alphas: tuple[Vector | None, ...] = ()
    T: Sparse | None = None  # None where the rows are the standard form's


def conic_forms(form: StandardForm) -> list[Conic] | None:
    """The conic form of each part, if all have one."""
    forms = []
    for part in form.parts:
        if piece := part.piecewise():
            forms.append(Conic(piece, 0, Piecewise(), ()))
        elif part.function is not None and (conic := part.function._conic(part.shape, form.dtype)):
            is_full = part.is_slack and form.A._is_dense  # so its rows are dense, however short the cones
            forms.append(conic if is_full else with_short_cones(conic, part.size, _LONGEST_CONE))
        else:
            return None
    return forms


def flat_pieces(pieces: Sequence[tuple[Piecewise, tuple[int, ...]]], dtype: Any) -> Piecewise:
    """Functions on arrays of the given shapes, as one on a vector. A field that all lack stays None."""

    def field(name: str) -> Vector | None:
        values = [(getattr(piece, name), shape) for piece, shape in pieces]
        if values and all(value is None for value, _ in values):
            return None
        arrays = [(jnp.asarray(0 if value is None else value, dtype), shape) for value, shape in values]
        return join(
            [a if a.size == np.prod(shape) else jnp.broadcast_to(a, shape) for a, shape in arrays], dtype
        )

    return Piecewise._make(map(field, Piecewise._fields))


def _identity(part: Part, kind: str, length: int, dtype: Any) -> Rows:
    index, ones = np.arange(part.size), jnp.ones(part.size, dtype)
    return Rows(kind, part.size // length, length, index, index, ones, 0 * ones)


def grouped_forms(form: StandardForm) -> list[Conic]:
    """For a derivative, a part that is not separable is a stack of rows for each of its groups."""
    return [
        Conic(Piecewise(), 0, Piecewise(), ())
        if part.separable or not part.size
        else Conic(None, 0, Piecewise(), (_identity(part, f"part {i:06}", part.group_size, form.dtype),))
        for i, part in enumerate(form.parts)
    ]


def lift(form: StandardForm, conics: Sequence[Conic]) -> Lifted:
    dtype, parts, size = form.dtype, form.parts, form.n + form.m
    own = [(conic.own or Piecewise(), part.shape) for part, conic in zip(parts, conics, strict=True)]
    if not any(conic.rows for conic in conics):
        return Lifted(form.P, form.A, -form.b, flat_pieces(own, dtype))

    # Each set of rows, with its columns counted along (y, all new variables), and its function if it is no
    # cone.
    kept, added, start, extra = [], [], 0, size
    for part, conic, (piece, _) in zip(parts, conics, own, strict=True):
        if part.is_slack and conic.own is not None:
            rows = _identity(part, "own", 1, dtype)
            kept.append((rows._replace(columns=rows.columns + start), (piece, part.shape)))
        for rows in conic.rows:
            columns = rows.columns + np.where(rows.columns < part.size, start, extra - part.size)
            piece = _PIECES[rows.kind]._replace(barrier=rows.barrier) if rows.kind in _PIECES else Piecewise()
            added += [(rows._replace(columns=columns), (piece, (rows.count * rows.length,)))] * (
                rows.count > 0
            )
        start, extra = start + part.size, extra + conic.extra
    added.sort(key=lambda each: (each[0].kind not in _PIECES, each[0].kind, each[0].length))
    sets = [rows for rows, _ in kept + added]
    tops, n = np.cumsum([0, *(rows.count * rows.length for rows in sets)]), form.n + extra - size
    pattern = Pattern(
        np.concatenate([rows.rows + top for rows, top in zip(sets, tops, strict=False)]),
        np.concatenate([rows.columns for rows in sets]),
    )
    T = Sparse._of(pattern, join([rows.values for rows in sets], dtype), (int(tops[-1]), extra))
    at_zero = jnp.concatenate([jnp.zeros(form.n, dtype), -form.b, jnp.zeros(extra - size, dtype)])
    variables = own[: len(form.blocks)] + [
        (conic.on_extra, (conic.extra,)) for conic in conics if conic.extra
    ]

    stacks, barriers, alphas = [], [], []
    cones = [(rows, top) for rows, top in zip(sets, tops, strict=False) if rows.kind not in (*_PIECES, "own")]
    for (kind, length), run in itertools.groupby(cones, lambda each: (each[0].kind, each[0].length)):
        members, starts = zip(*run, strict=True)
        stacks.append(Stack(kind, sum(rows.count for rows in members), length, n + int(starts[0])))
        barriers.append(_per_cone(members, "barrier", dtype))
        alphas.append(_per_cone(members, "alpha", dtype))
    return Lifted(
        form.P,
        _composed(T, form, n),
        T.apply(at_zero) + join([rows.offset for rows in sets], dtype),
        flat_pieces(variables + [piece for _, piece in kept + added], dtype),
        *map(tuple, (stacks, barriers, alphas)),
        T=T,
    )


def _per_cone(sets: Sequence[Rows], name: str, dtype: Any) -> Vector | None:
    values = [getattr(rows, name) for rows in sets]
    if all(value is None for value in values):
        return None
    pairs = zip(values, sets, strict=True)
    return join([jnp.full(rows.count, 0 if value is None else value, dtype) for value, rows in pairs], dtype)


def with_pattern(matrix: Operator, dtype: Any) -> Operator:
    return Dense(matrix._to_dense(dtype)) if matrix._count is None else matrix


def _composed(T: Sparse, form: StandardForm, n: int) -> Sparse:
    """T times the map from the variables to (x, Ax, the new variables)."""
    A, size = with_pattern(form.A, form.dtype), form.n + form.m
    (A_rows, A_columns), variables = A._pattern(), np.arange(n)  # type: ignore
    rows, columns = (
        np.r_[A_rows + form.n, np.where(variables < form.n, 0, form.m) + variables],
        np.r_[A_columns, variables],
    )
    order, lengths = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=size + n - form.n)
    counts = lengths[T.columns]
    left = np.repeat(np.arange(len(counts)), counts)
    right = order[np.arange(len(left)) + np.repeat(np.cumsum(lengths)[T.columns] - np.cumsum(counts), counts)]
    values = jnp.concatenate([A._values(form.dtype), jnp.ones(n, form.dtype)])[right.astype(np.int32)]
    return Sparse._of(
        Pattern(T.rows[left], columns[right]), T.values[left.astype(np.int32)] * values, (T.shape[0], n)
    )
