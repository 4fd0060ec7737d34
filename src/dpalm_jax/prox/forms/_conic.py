"""A function as a small cone program, which is how an interior-point method follows it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ._piecewise import Piecewise

_HEADS = {"second_order": 1, "rotated": 2}  # the entries that bound the norm of the others

Entries = tuple[Any, Any, Any]  # rows, columns and values of a matrix, which broadcast together
Derivatives = Callable[
    [Array], tuple[Array, Array]
]  # from a flat y to the gradient and the second derivatives


class Rows(NamedTuple):
    """M (y, u) + offset lies in `count` cones of `length` entries each, laid end to end.

    M holds `values` at the static pattern (`rows`, `columns`), in which no position occurs twice.
    `barrier`, a scalar or one for each cone, adds barrier F(v) to the function:

    | kind | the cone | F |
    |---|---|---|
    | zero | v = 0, of length 1 | none |
    | nonnegative | v ≥ 0, of length 1 | −log v |
    | second_order | ‖v[1:]‖ ≤ v[0] | −log(v[0]² − ‖v[1:]‖²) |
    | rotated | ‖v[2:]‖² ≤ 2 v[0] v[1], with both non-negative | −log(2 v[0] v[1] − ‖v[2:]‖²) |
    | semidefinite | the upper triangle by rows, off-diagonals times √2 | −log det |
    | exponential | as `ExponentialCone` | `exponential_barrier` |
    | power | as `PowerCone`, with an `alpha` for each | `power_barrier` |
    """

    kind: str
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    length: int
    rows: np.ndarray
    columns: np.ndarray
    values: Array
    offset: Array
    barrier: Array | None = None
    alpha: Array | None = None


class Inequalities(NamedTuple):
    """g(y) ≤ 0, for a smooth convex g of `count` values."""

    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    values: Callable[[Array], Array]
    linearised: Callable[[Array], tuple[Array, Array]]  # y -> g and its Jacobian
    hessian: Callable[[Array, Array], Array]  # (y, λ) -> Σ λ ∇²g

    def shifted(self, offset: Array) -> "Inequalities":
        return Inequalities(
            self.count,
            lambda y: self.values(y - offset),
            lambda y: self.linearised(y - offset),
            lambda y, w: self.hessian(y - offset, w),
        )

    def newton_block(self, y: Array, slack: Array, multiplier: Array) -> Array:
        """The second derivative that they add to a Newton system."""
        J = self.linearised(y)[1]
        return self.hessian(y, multiplier) + (J.T * (multiplier / slack)[None]) @ J


class UsersTerm(NamedTuple):
    """What else is known of a smooth term that the user wrote, and that is computed in their float type."""

    terms: Callable[[Array], Array]  # of its value
    gradient: Callable[[Array], Array]
    seems_convex: Callable[[], Array]
    dtype: DTypeLike
    has_domain: bool  # it may be called only inside the bounds of the form's `own`
    is_large: bool  # it is coupled, and its Hessian is known only by products

    def shifted(self, offset: Array) -> "UsersTerm":
        return self._replace(
            terms=lambda y: self.terms(y - offset), gradient=lambda y: self.gradient(y - offset)
        )

    def scaled(self, c: Array) -> "UsersTerm":
        return self._replace(
            terms=lambda y: c * self.terms(y),
            gradient=lambda y: c * self.gradient(y),
            seems_convex=lambda: self.seems_convex() | (c == 0),
        )


class Conic(NamedTuple):
    """f(y) = min over u of own(y) + smooth(y) + on_extra(u), subject to every `Rows`, up to a constant.

    y is the flattened argument, and u holds `extra` new variables. The fields of `own` and `on_extra` are
    scalars or flat. Patterns depend on types and shapes alone. `smooth` is evaluated only strictly inside the
    bounds of `own`. Unless it is `coupled`, it gives only the diagonal of its Hessian. A coupled term may
    also have `inequalities` on y.
    """

    own: Piecewise | None
    extra: int
    on_extra: Piecewise
    rows: tuple[Rows, ...]
    smooth: Derivatives | None = None
    coupled: bool = False
    inequalities: Inequalities | None = None
    users: UsersTerm | None = None


def cones(kind: str, count: int, length: int, dtype: DTypeLike, *entries: Entries, offset: Any = 0.0) -> Rows:
    """`Rows` from pieces of M, and an offset that broadcasts to (count, length)."""
    rows, columns, values = [], [], []
    for piece in entries:
        shape = np.broadcast_shapes(*map(np.shape, piece))
        for collected, part in zip((rows, columns, values), piece, strict=True):
            collected.append(_spread(part, shape))
    if all(isinstance(part, np.ndarray) for part in values):  # one constant, in place of several operations
        values = [np.concatenate(values)]
    joined = jnp.concatenate([jnp.asarray(part, dtype) for part in values])
    offset = jnp.asarray(_spread(offset, (count, length)), dtype)
    return Rows(kind, count, length, np.concatenate(rows), np.concatenate(columns), joined, offset)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    return (jnp if isinstance(array, Array) else np).broadcast_to(array, shape).ravel()


def constraints(*rows: Rows) -> Conic:
    """The set that these rows describe, with no new variable."""
    return Conic(None, 0, Piecewise(), rows)


def smooth(
    derivatives: Derivatives,
    domain: Piecewise,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    coupled: bool = False,
) -> Conic:
    """A function on the bounds of `domain`, from its `derivatives` on arrays of `shape`."""

    def on_flat(y: Array) -> tuple[Array, Array]:
        gradient, curvature = derivatives(y.reshape(shape))
        return gradient.ravel(), curvature if coupled else curvature.ravel()

    return Conic(domain.flattened(shape, dtype), 0, Piecewise(), (), on_flat, coupled)


def stack(kind: str, shape: tuple[int, ...], dtype: DTypeLike) -> Rows:
    """Each vector along y's last axis lies in a cone."""
    index = np.arange(math.prod(shape))
    return cones(kind, math.prod(shape[:-1]), shape[-1], dtype, (index, index, 1.0))


def shifted(form: Conic, offset: Float[Array, "..."], size: int) -> Conic:
    """The form of y ↦ f(y − offset), for a scalar or flat offset."""

    def move(rows: Rows) -> Rows:
        on_y = np.flatnonzero(rows.columns < size)
        shift = rows.values[on_y] * (offset[rows.columns[on_y]] if offset.ndim else offset)
        return rows._replace(offset=rows.offset.at[rows.rows[on_y]].add(-shift))

    inner = form.smooth
    return form._replace(
        own=form.own and form.own.shifted(offset),
        rows=tuple(map(move, form.rows)),
        smooth=inner and (lambda y: inner(y - offset)),
        inequalities=form.inequalities and form.inequalities.shifted(offset),
        users=form.users and form.users.shifted(offset),
    )


def scaled(form: Conic, c: Float[Array, ""]) -> Conic:
    """The form of c f."""
    rows = tuple(
        rows if rows.barrier is None else rows._replace(barrier=c * rows.barrier) for rows in form.rows
    )
    on_extra = form.on_extra.scaled(c) if form.extra else form.on_extra
    inner = form.smooth
    smooth = inner and (lambda y: jax.tree.map(lambda derivative: c * derivative, inner(y)))
    own, users = form.own and form.own.scaled(c), form.users and form.users.scaled(c)
    return form._replace(own=own, on_extra=on_extra, rows=rows, smooth=smooth, users=users)


def scaled_epigraph(form: Conic, c: Float[Array, ""], size: int) -> Conic:
    """The form of c f, for an f whose rows leave y free.

    Without a cost, u would be unbounded. So at c = 0 it keeps its cost, and the rows lose sight of y.
    """
    rows = tuple(
        rows._replace(values=jnp.where((c > 0) | (rows.columns >= size), rows.values, 0))
        for rows in form.rows
    )
    on_extra = form.on_extra.scaled(jnp.where(c > 0, c, 1))
    return Conic(form.own and form.own.scaled(c), form.extra, on_extra, rows)


def with_barrier(form: Conic, mu: Float[Array, ""]) -> Conic:
    """The form of a set with no new variables, with a barrier on each bound and cone."""
    rows = tuple(rows if rows.kind == "zero" else rows._replace(barrier=mu) for rows in form.rows)
    return form._replace(own=form.own and form.own._replace(barrier=mu), rows=rows)


def with_short_cones(form: Conic, size: int, longest: int, branch: int = 8) -> Conic:
    """The same function, with each long second-order cone as a tree of short ones. y has `size` entries.

    ‖v‖ ≤ t if each run of `branch` entries has a norm of at most a new u, and ‖u‖ ≤ t. A Newton step is dense
    on the columns of one cone, so this keeps it sparse. A barrier would change, so its cone stays whole.
    """
    pending, done, extra = list(form.rows), [], form.extra
    while pending:
        rows = pending.pop(0)
        if rows.kind not in _HEADS or rows.length <= longest or rows.barrier is not None:
            done.append(rows)
            continue
        leaves, root = _branched(rows, size + extra, branch)
        done, pending, extra = [*done, leaves], [root, *pending], extra + leaves.count
    if extra == form.extra:
        return form

    def padded(value: Any, default: Any) -> Any:
        if value is None or value is default:
            return value
        return jnp.pad(
            jnp.broadcast_to(value, form.extra), (0, extra - form.extra), constant_values=default or 0
        )

    return Conic(form.own, extra, Piecewise._make(map(padded, form.on_extra, Piecewise())), tuple(done))


def _branched(rows: Rows, first_new: int, branch: int) -> tuple[Rows, Rows]:
    """The cones on the runs, and those on their norms, which are the columns from `first_new` on."""
    count, dtype, heads = rows.count, rows.values.dtype, _HEADS[rows.kind]
    runs = -(-(rows.length - heads) // branch)
    (cone, place), u = np.divmod(rows.rows, rows.length), np.arange(count * runs)
    (run, within), head, tail = np.divmod(place - heads, branch), place < heads, place >= heads
    offset = rows.offset.reshape(count, rows.length)
    in_runs = jnp.pad(offset[:, heads:], ((0, 0), (0, runs * branch + heads - rows.length))).reshape(
        -1, branch
    )
    leaves = cones(
        *("second_order", len(u), branch + 1, dtype),
        (((cone * runs + run) * (branch + 1) + within + 1)[tail], rows.columns[tail], rows.values[tail]),
        (u * (branch + 1), first_new + u, 1.0),
        offset=jnp.pad(in_runs, ((0, 0), (1, 0))),
    )
    root = cones(
        *(rows.kind, count, runs + heads, dtype),
        ((cone * (runs + heads) + place)[head], rows.columns[head], rows.values[head]),
        (u + (u // runs + 1) * heads, first_new + u, 1.0),
        offset=jnp.pad(offset[:, :heads], ((0, 0), (0, runs))),
    )
    return leaves, root
