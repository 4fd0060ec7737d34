"""The least violation of a few dense rows within bounds:  minimise ½‖s‖²,  s = Ax − clip(Ax),  x in its box.

As a quadratic program it needs a variable for each row. Newton steps on x alone do not. Each is least squares
on the violated rows and the free variables, cut short at the first bound and by a line search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax._loop import without_gradient
from ..._jax._reduce import anywhere, stored, tied, while_loop
from ..._jax._staging import Batch, staged
from ..._model._form import Vector
from ..._model._solution import Status
from ..._precision import precision
from ._basis import conjugated, identity
from ._lanes import (
    Flags,
    Matrices,
    Numbers,
    Vectors,
    in_lanes,
    largest,
    times,
    together,
    total,
    transposed_times,
)
from ._matrices import Hessian

_STEPS = 10  # for each variable and row, after which they count as a cycle
_IDLE_STEPS, _SEARCHES = 4, 60
_FLAT_ENOUGH = 0.1  # of the first slope along a step


class BoxedRows(NamedTuple):
    A: Float[Array, "m n"]
    lower: Vector  # of (x, Ax)
    upper: Vector


class Nearest(NamedTuple):
    """A point of least violation."""

    z: Vector  # (x, s)
    side: Int[Array, " n+m"]  # −1 or 1 for the bound that holds a variable or that a row violates, else 0
    is_unique: Bool[Array, ""]  # x is, beyond doubt
    status: Int[Array, ""]
    steps: Int[Array, ""]


def _in_lanes(batch: Batch) -> tuple[Any, Any]:
    """The arguments with their floats widened, and the type that they had."""
    narrow = batch.example[0].A.dtype
    wide = narrow if batch.platform == "other" else jnp.float64
    return stored(jax.tree.map(lambda array: array.astype(wide), in_lanes(batch, lambda item: item))), narrow


def _flat(narrow: Any, wide: Any) -> float:
    """The square of a relative singular value that the rounding of the data, or of AᵀA, may explain."""
    return float(max((16 * jnp.finfo(narrow).eps) ** 2, 500 * jnp.finfo(wide).eps))


def _inverse_root(
    A: Matrices, rows: Bool[Array, "m lanes"], free: Bool[Array, "n lanes"], narrow: Any
) -> Matrices:
    """J, for which JJᵀ inverts AᵀA on these rows and columns. A null direction is a zero column."""
    kept = stored(jnp.where(rows[:, None], A, 0))
    gram, eye = stored(total(kept[:, :, None] * A[:, None])), identity(A.shape[1], A)
    diagonal = stored(total(gram * eye))
    free &= diagonal > 0
    J, order = (
        eye * jnp.where(free, jax.lax.rsqrt(diagonal), 0)[None],
        jnp.where(free, 1, 0 * diagonal - jnp.inf),
    )
    return conjugated(Hessian(0 * diagonal, gram), J, order, _flat(narrow, A.dtype) * diagonal)


def _beyond(values: Vectors, lower: Vectors, upper: Vectors) -> Vectors:
    return jnp.where(values > upper, values - upper, jnp.where(values < lower, values - lower, 0))


def _length(rows: Vectors, change: Vectors, bounds: tuple[Vectors, Vectors], longest: Numbers) -> Numbers:
    """Near the least cost along the step, by Newton's method inside a bracket."""
    s = _beyond(rows, *bounds)
    first_cost, descent = together(total(s * s), -total(s * change))

    def narrowed(state: tuple[Any, ...]) -> tuple[Any, ...]:
        t, low, high, searching, count = state
        s = stored(_beyond(rows + t * change, *bounds))
        cost, slope, bend = together(total(s * s), total(s * change), total(jnp.where(s != 0, change**2, 0)))
        is_flat = (jnp.abs(slope) <= _FLAT_ENOUGH * descent) & (
            (cost < first_cost) | (slope <= 1e-6 * descent)
        )
        searching &= ~(is_flat | ((slope < 0) & (t == longest))) & (count < _SEARCHES)
        low, high, newton = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t), t - slope / bend
        inside = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        return jnp.where(searching, inside, t), low, high, searching, count + 1

    start = longest, 0 * longest, longest, descent > 0, 0 * longest
    return while_loop(lambda state: anywhere(state[3]), narrowed, start)[0]


class _Descent(NamedTuple):
    x: Vectors
    releases: Flags  # no bound cut the last step short, so variables may leave theirs
    has_full_rank: Flags
    steps: Numbers
    idle: Numbers  # steps that could gain no more than rounding
    running: Flags


def _solve(batch: Batch) -> Nearest:
    ((A, lower, upper), limit), narrow = _in_lanes(batch)
    (m, n), zero = A.shape[:2], jnp.zeros(batch.size, A.dtype)
    limit, eps = jnp.minimum(limit + zero, _STEPS * (m + n)), jnp.finfo(A.dtype).eps
    data = A, (lower[:n], upper[:n]), (lower[n:], upper[n:])

    def step(state: _Descent) -> _Descent:
        (A, (low, high), bounds), x = tied(data, state.x), state.x
        rows = stored(times(A, x))
        s = stored(_beyond(rows, *bounds))
        gradient, counts = stored(transposed_times(A, s)), (s != 0) | (bounds[0] == bounds[1])
        stays = ((x <= low) & ((gradient >= 0) | ~state.releases)) | (
            (x >= high) & ((gradient <= 0) | ~state.releases)
        )
        J = _inverse_root(A, counts, ~stays, narrow)
        w = stored(transposed_times(J, gradient))
        d = -times(J, w)
        d = stored(jnp.where(((x <= low) & (d < 0)) | ((x >= high) & (d > 0)), 0, d))
        bound = jnp.where(d > 0, high, low)
        room = stored(jnp.where(d != 0, (bound - x) / d, jnp.inf))
        decrement, size, nearest, nullity = together(
            total(w * w),
            total(jnp.where(counts, rows**2 + s**2, 0)),
            -largest(-room),
            total(jnp.where(stays, 0, 1) - jnp.sign(total(J * J))),
        )
        is_least = state.releases & (decrement <= (1e3 * eps) ** 2 * size)
        moves = state.running & ~is_least
        t = _length(rows, stored(times(A, d)), bounds, jnp.where(moves, jnp.minimum(nearest, 1), 0))
        moved = jnp.where(room <= t, bound, jnp.clip(x + t * d, low, high))
        steps = state.steps + moves
        idle = state.idle + (state.releases & (decrement <= _flat(narrow, A.dtype) * size))
        return _Descent(
            jnp.where(moves, moved, x),
            t < nearest,
            jnp.where(state.running, nullity == 0, state.has_full_rank),
            steps,
            idle,
            moves & (steps < limit) & (idle < _IDLE_STEPS),
        )

    start = _Descent(jnp.clip(zero[None], *data[1]), zero == 0, zero > 0, zero, zero, limit > 0)
    end = while_loop(lambda state: anywhere(state.running), step, start)
    return jax.tree.map(
        lambda array: jnp.moveaxis(array, -1, 0), _judged(BoxedRows(A, lower, upper), end, narrow)
    )


def _judged(problem: BoxedRows, end: _Descent, narrow: Any) -> Nearest:
    """Each entry of the gradient is held to its own terms, which exposes a direction wrongly called flat."""
    (A, lower, upper), x, n = problem, end.x, len(end.x)
    s = stored(_beyond(times(A, x), lower[n:], upper[n:]))
    sizes = jnp.where(s != 0, times(jnp.abs(A), jnp.abs(x)) + jnp.abs(s), 0)
    noise = stored(2e3 * jnp.finfo(A.dtype).eps * jnp.sqrt(total(sizes**2)))[None]
    gradient, norms = stored(transposed_times(A, s)), jnp.sqrt(total(A * A, 1))
    terms = precision(narrow).tolerance * jnp.abs(s) + jnp.where(s != 0, noise, 0)
    on_bound = (x <= lower[:n]) | (x >= upper[:n])
    pressed = ((x <= lower[:n]) & (gradient > 0)) | ((x >= upper[:n]) & (gradient < 0))
    is_solved = (pressed | (jnp.abs(gradient) <= transposed_times(jnp.abs(A), terms))).all(axis=0)

    side = jnp.concatenate([jnp.where(pressed, -gradient, 0), jnp.where(jnp.abs(s) > noise, s, 0)])
    # A multiplier that the data's rounding may explain does not prove that x cannot move.
    multiplier_size = jnp.abs(side) * jnp.concatenate([jnp.ones_like(x), norms + 0 * s])
    is_weak = jnp.concatenate([on_bound, s != 0]) & (
        multiplier_size <= precision(narrow).finest * largest(multiplier_size)[None]
    )
    is_unique = is_solved & end.has_full_rank & ~(is_weak & (lower < upper)).any(axis=0)
    side = jnp.where((lower == upper) & (side == 0), 1, jnp.sign(side))
    status = jnp.where(is_solved, Status.SOLVED, Status.MAX_STEPS)
    return Nearest(jnp.concatenate([x, s]), side, is_unique, status, end.steps)


def nearest(problem: BoxedRows, limit: Int[Array, ""]) -> Nearest:
    """After at most `limit` steps, without derivatives."""
    like = jax.eval_shape(
        lambda: Nearest(problem.lower, problem.lower.astype(jnp.int8), limit > 0, limit, limit)
    )
    return staged(_solve, (without_gradient(problem), limit), like)


def _solve_tangents(batch: Batch) -> Vectors:
    ((A, _, _), side, rhs), narrow = _in_lanes(batch)
    n = A.shape[1]
    free, rows = side[:n] == 0, side[n:] != 0
    J = _inverse_root(A, rows, free, narrow)

    def solved(on_x: Vectors, on_s: Vectors) -> tuple[Vectors, Vectors]:
        dx = stored(times(J, stored(transposed_times(J, stored(on_x + transposed_times(A, on_s))))))
        return dx, stored(jnp.where(rows, times(A, dx) - on_s, 0))

    dx, ds = solved(rhs[:n], jnp.where(rows, rhs[n:], 0))
    more = solved(rhs[:n] - transposed_times(A, ds), 0 * ds)  # the normal equations square the condition
    return jnp.concatenate([jnp.where(free, dx + more[0], rhs[:n]), jnp.where(rows, ds + more[1], rhs[n:])]).T


def solve_on_sides(problem: BoxedRows, side: Array, rhs: Vector) -> Vector:
    """The (dx, ds) for which Aᵀds is `rhs` on the free variables, and A dx − ds on the violated rows."""
    return staged(_solve_tangents, (without_gradient(problem), side, rhs), rhs)


def differentiable(problem: BoxedRows, found: Nearest) -> Vector:
    """(x, s), with the derivative of Aᵀs = 0 and Ax − bound = s. Where x is open, only that of s holds."""
    n, side = problem.A.shape[1], found.side
    bound, is_bound = jnp.where(side < 0, problem.lower, jnp.where(side > 0, problem.upper, 0)), side != 0

    def conditions(z: Vector) -> Vector:
        x, s = jnp.where(is_bound[:n], bound[:n], z[:n]), jnp.where(is_bound[n:], z[n:], 0)
        on_x = jnp.where(is_bound[:n], z[:n] - bound[:n], jnp.matmul(s, problem.A, precision="highest"))
        rows = jnp.matmul(problem.A, x, precision="highest")
        return jnp.concatenate([on_x, jnp.where(is_bound[n:], rows - bound[n:] - s, z[n:])])

    def solve(linear: Any, rhs: Vector) -> Vector:
        return jax.lax.custom_linear_solve(
            linear, rhs, lambda _, r: solve_on_sides(problem, side, r), symmetric=True
        )

    return jax.lax.custom_root(conditions, found.z, lambda _, z: z, solve)  # type: ignore
