"""The standard form as a cone program, which is all that a Newton step needs to know.

    minimise  ½xᵀPx + Σ piecewise(x, s) + Σ smooth(x, s)
    subject to   Ax + offset = s,   with the last rows of s in cones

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
from ..operators._matrices import Dense, Grid, join
from ..prox.forms._conic import Conic, Derivatives, Inequalities, Rows, UsersTerm, cones, with_short_cones
from ..prox.forms._piecewise import Piecewise
from ._form import Part, StandardForm, Vector

_LONGEST_CONE = 64  # of a second-order cone that Newton steps take whole
_PIECES = {"zero": Piecewise(0.0, 0.0), "nonnegative": Piecewise(lower=0.0)}


class ConeStack(NamedTuple):
    """`count` cones of one kind and `length`, on consecutive entries of (x, s) from `start` on."""

    kind: str
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    length: int
    start: int

    def of(self, vector: Float[Array, "y *lanes"]) -> Float[Array, "count length *lanes"]:
        return vector[self.start :][: self.count * self.length].reshape(
            self.count, self.length, *vector.shape[1:]
        )


class SmoothTerm(NamedTuple):
    place: slice  # in (x, s)
    derivatives: Derivatives
    coupled: bool
    inequalities: Inequalities | None
    users: UsersTerm | None


class Lifted(NamedTuple):
    P: Operator | None  # on the first variables
    A: Operator
    offset: Vector
    pieces: Piecewise  # flat over (x, s), and free on the cones
    stacks: tuple[ConeStack, ...] = ()
    barriers: tuple[Vector | None, ...] = ()  # the weight of each cone's barrier
    alphas: tuple[Vector | None, ...] = ()
    T: Sparse | None = None  # None where the rows are the standard form's
    smooth: tuple[SmoothTerm, ...] = ()

    @property
    def is_coupled(self) -> bool:
        return any(term.coupled for term in self.smooth)

    @property
    def sublevels(self) -> list[tuple[slice, Inequalities]]:
        return [(term.place, term.inequalities) for term in self.smooth if term.inequalities]

    @property
    def curved_size(self) -> int:
        """How many of the last coordinates of (x, s) the Newton matrix depends on, off its diagonal."""
        return sum(self.A._sizes) if self.is_coupled else sum(s.count * s.length for s in self.stacks)

    @property
    def inequality_count(self) -> int:
        return sum(inequalities.count for _, inequalities in self.sublevels)

    def lifted_rhs(self, rhs: Vector, n: int) -> Vector:
        """A right-hand side of the standard form's linearised conditions, as one of these."""
        if self.T is None:
            return rhs
        extra = jnp.zeros(self.A._sizes[1] - n, rhs.dtype)
        return join([rhs[:n], extra, self.T.apply(join([0 * rhs[:n], rhs[n:], extra], rhs.dtype))], rhs.dtype)

    def lowered(self, z: Vector, n: int, m: int) -> Vector:
        """The transpose of `lifted_rhs`: from this program's (dx, dν) to the standard form's."""
        if self.T is None:
            return z
        return jnp.concatenate([z[:n], self.T.transpose_apply(z[self.A._sizes[1] :])[n : n + m]])

    def with_hessians(self, y: Vector, pair: Float[Array, "2 inequalities"]) -> tuple["Lifted", Vector]:
        """With the second derivatives of the coupled terms at y added to P, which has a block for each.

        `pair` has the slacks and multipliers of their inequalities. Also returns what those add to P's
        diagonal.
        """
        assert isinstance(self.P, Grid)
        hessians = {
            term.place.start: term.derivatives(y[term.place])[1] for term in self.smooth if term.coupled
        }
        diagonal = jnp.zeros_like(y)
        for place, inequalities in self.sublevels:
            own, pair = jnp.split(pair, [inequalities.count], axis=1)
            hessians[place.start] += (newton_block := inequalities.newton_block(y[place], *own))
            diagonal = diagonal.at[place].set(jnp.diagonal(newton_block))
        cells = [row[i] for i, row in enumerate(self.P.cells)]
        for i, start in enumerate(itertools.accumulate(self.P.widths[:-1], initial=0)):
            if isinstance(cell := cells[i], Dense) and self.P.widths[i] and start in hessians:
                cells[i] = Dense(cell.matrix + hessians[start])
        return self._replace(P=block_diagonal(cells, self.P.widths)), diagonal

    def local_terms(self, y: Vector, multipliers: Vector) -> Float[Array, "4 y"]:
        """Of the user's functions: |H||y|, √(|f| diag H), the size of the gradient, and diag H.

        The first two estimate the terms that cancel inside the gradient. For f = ‖Ay − b‖² / 2, they are what
        rounding y does to Aᵀ(Ay − b), and a bound on |A|ᵀ|Ay − b|. For inequalities, f is Σ λ g.
        """
        terms = jnp.zeros((4, len(y)), y.dtype)
        for place, derivatives, coupled, inequalities, users in self.smooth:
            if users is None:
                continue
            if inequalities is None:
                value, gradient, H = map(jnp.abs, (users.terms(y[place]), *derivatives(y[place])))
            else:
                own, multipliers = jnp.split(multipliers, [inequalities.count])
                value, gradient = (own @ jnp.abs(each) for each in inequalities.linearised(y[place]))
                H = jnp.abs(inequalities.hessian(y[place], own))
            moved, diagonal = (
                (H @ jnp.abs(y[place]), jnp.diagonal(H)) if coupled else (H * jnp.abs(y[place]), H)
            )
            terms = terms.at[:, place].set(jnp.stack([moved, jnp.sqrt(value * diagonal), gradient, diagonal]))
        return jnp.where(jnp.isfinite(terms), terms, 0)


def conic_forms(form: StandardForm) -> list[Conic] | None:
    """The conic form of each part, if all have one."""
    forms = []
    for part in form.parts:
        if piece := part.piecewise():
            forms.append(Conic(piece, 0, Piecewise(), ()))
        elif part.function is not None and (conic := part.function._conic(part.shape, form.dtype)):
            if conic.users and conic.users.is_large:
                return None
            conic = _on_a_copy(conic, part, form.dtype) if conic.coupled and part.is_slack else conic
            is_full = part.is_slack and form.A._is_dense  # so its rows are dense, however short the cones
            forms.append(conic if is_full else with_short_cones(conic, part.size, _LONGEST_CONE))
        else:
            return None
    return forms


def _on_a_copy(conic: Conic, part: Part, dtype: Any) -> Conic:
    """A coupled term's Hessian joins P, so on rows it moves to new variables that equal them."""
    assert conic.own is not None
    y = np.arange(part.size)
    equal = cones("zero", part.size, 1, dtype, (y, y, 1.0), (y, part.size + y, -1.0))
    return conic._replace(own=None, extra=part.size, on_extra=conic.own, rows=(equal,))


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
    P, smooth = _with_room_for_hessians(form, conics), _smooth_terms(form, conics)
    if not any(conic.rows for conic in conics):
        return Lifted(P, form.A, -form.b, flat_pieces(own, dtype), smooth=smooth)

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
    curved = [
        (rows, top) for rows, top in zip(sets, tops, strict=False) if rows.kind not in (*_PIECES, "own")
    ]
    for (kind, length), run in itertools.groupby(curved, lambda each: (each[0].kind, each[0].length)):
        members, starts = zip(*run, strict=True)
        stacks.append(ConeStack(kind, sum(rows.count for rows in members), length, n + int(starts[0])))
        barriers.append(_per_cone(members, "barrier", dtype))
        alphas.append(_per_cone(members, "alpha", dtype))
    return Lifted(
        P,
        _composed(T, form, n),
        T.apply(at_zero) + join([rows.offset for rows in sets], dtype),
        flat_pieces(variables + [piece for _, piece in kept + added], dtype),
        *map(tuple, (stacks, barriers, alphas)),
        T=T,
        smooth=smooth,
    )


def places(form: StandardForm, conics: Sequence[Conic]) -> list[slice | None]:
    """Where each part, or else its copy, lies in the lifted (x, s). A slack that only cones see has none."""
    found, start, extra = [], 0, form.n
    for index, (part, conic) in enumerate(zip(form.parts, conics, strict=True)):
        start += sum(each.extra for each in conics) * (index == len(form.blocks))
        is_kept = not part.is_slack or conic.own is not None
        copy = slice(extra, extra + conic.extra) if conic.coupled else None
        found.append(slice(start, start + part.size) if is_kept else copy)
        start, extra = start + part.size * is_kept, extra + conic.extra
    return found


def _smooth_terms(form: StandardForm, conics: Sequence[Conic]) -> tuple[SmoothTerm, ...]:
    return tuple(
        SmoothTerm(place, conic.smooth, conic.coupled, conic.inequalities, conic.users)
        for part, conic, place in zip(form.parts, conics, places(form, conics), strict=True)
        if conic.smooth and place and part.size
    )


def block_diagonal(cells: Sequence[Operator | None], widths: tuple[int, ...]) -> Grid:
    grid = tuple(tuple(cell if i == j else None for j in range(len(cells))) for i, cell in enumerate(cells))
    return Grid(grid, widths, widths)


def _with_room_for_hessians(form: StandardForm, conics: Sequence[Conic]) -> Grid | None:
    if not any(conic.coupled for conic in conics):
        return form.P
    blocks = [
        (block.size, form.P and form.P.cells[i][i], conics[i].coupled) for i, block in enumerate(form.blocks)
    ]
    blocks += [(conic.extra, None, conic.coupled) for conic in conics if conic.extra]
    cells = [
        Dense(jnp.zeros((size, size), form.dtype) if cell is None else cell._to_dense(form.dtype))
        if coupled
        else cell
        for size, cell, coupled in blocks
    ]
    return block_diagonal(cells, tuple(size for size, *_ in blocks))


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
