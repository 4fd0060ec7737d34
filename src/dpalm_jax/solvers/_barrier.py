"""The Newton finish for piecewise-quadratic problems: proximal ALM steps along a barrier path.

Each coordinate of y = (x, s) is the sum of one or two *segments*, on either side of its kink, each with
two *sides*: arrays are (segment, coordinate) or (side, segment, coordinate). Everything is equilibrated.
The steps are Mehrotra's predictor and corrector, and the proximal terms keep the system regular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linear._dense import Matrix
from .._linear._metric import Normalised, Scalar
from .._linear._saddle import factor_saddle, for_saddle
from .._model._form import StandardForm, Vector
from .._model._residuals import Point, point_at
from .._reduce import statistics
from ..operators import Operator
from ._base import Task
from ._certificates import Proof, prove
from ._loop import select
from ._newton import Candidate
from ._progress import AIM, Progress, measure, moving_pair, prox_steps, working_form
from ._restart import balancing_beta

Segments = Float[Array, "segment y"]
Sides = Float[Array, "2 segment y"]

_MAX_STEPS = 150
_STALL = 30
_PROXIMAL = {"float64": (1e-11, 1e-15), "float32": (1e-6, 1e-8)}
_TO_BOUNDARY = 0.99


class _Model(NamedTuple):
    P: Matrix | None
    A: Operator
    b: Vector
    slope: Vector
    curvature: Vector
    costs: Segments
    bounds: Sides  # lower and −upper, or zero where a side is absent
    present: Bool[Array, "2 segment y"]
    fixed: Bool[Array, "segment y"]
    barrier: Vector  # where gap · multiplier must end up


class _Iterate(NamedTuple):
    w: Segments
    nu: Vector
    gap: Sides
    multiplier: Sides


def _signed(w: Segments) -> Sides:
    return jnp.stack([w, -w])


def _model(form: StandardForm, unit: Vector) -> _Model:
    n, field = form.n, form.piecewise_field
    lower, upper, costs = field("lower")[None], field("upper")[None], jnp.zeros_like(unit)[None]
    if any(getattr(part.piecewise(), "jump", None) is not None for part in form.parts):
        jump = field("jump")
        kink = jnp.clip(field("kink"), lower[0], upper[0])
        kinked = (jump > 0) & (field("barrier") == 0)
        lower = jnp.stack([lower[0], jnp.zeros_like(kink)])
        upper = jnp.stack([jnp.where(kinked, kink, upper[0]), jnp.where(kinked, upper[0] - kink, 0)])
        costs = jnp.stack([costs[0], jump * unit])
    bounds, fixed = jnp.stack([lower, -upper]) / unit[None, None], lower == upper
    return _Model(
        P=None if form.P is None else Normalised(form.P, unit[:n], unit[:n])._to_dense(form.dtype),
        A=for_saddle(form.A, 1 / unit[n:], unit[:n]),
        b=form.b / unit[n:],
        slope=(field("slope") + jnp.pad(form.q, (0, form.m))) * unit,
        curvature=field("curvature") * unit**2,
        costs=costs,
        bounds=jnp.where(jnp.isfinite(bounds), bounds, 0),
        present=jnp.isfinite(bounds) & ~fixed[None],
        fixed=fixed,
        barrier=field("barrier"),
    )


def _gradient(model: _Model, y: Vector, nu: Vector) -> Vector:
    """Of the Lagrangian's smooth terms."""
    n = model.A._sizes[1]
    coupling = model.A.transpose_apply(nu) + (0 if model.P is None else y[:n] @ model.P)
    return model.slope + model.curvature * y + jnp.concatenate([coupling, -nu])


def _newton_solver(
    model: _Model, at: _Iterate, proximal: tuple[Scalar, Scalar]
) -> Callable[[Sides], _Iterate]:
    """Factor once. The result maps a wanted gap · multiplier to the Newton direction toward it."""
    n, y = model.A._sizes[1], at.w.sum(axis=0)
    primal = model.A.apply(y[:n]) - y[n:] - model.b
    dual = _gradient(model, y, at.nu)[None] + model.costs - (at.multiplier[0] - at.multiplier[1])
    outside = jnp.where(model.present, _signed(at.w) - model.bounds - at.gap, 0)

    # Eliminating the sides and the segments leaves dy = push − compliance · (the change in the coupling).
    stiffness = (at.multiplier / at.gap).sum(axis=0) + proximal[0]
    each = jnp.where(model.fixed, 0, 1 / stiffness)
    total = jnp.maximum(each.sum(axis=0), jnp.finfo(y.dtype).eps ** 2)
    top = 1 / total + model.curvature
    solve = factor_saddle(model.P, model.A, top[:n], 1 / top[n:] + proximal[1])

    def direction(wanted: Sides) -> _Iterate:
        pull = jnp.where(model.present, (wanted - at.multiplier * outside) / at.gap - at.multiplier, 0)
        force = pull[0] - pull[1] - dual
        mean_force = (each * force).sum(axis=0) / total
        dx, dnu = solve(mean_force[:n], mean_force[n:] / top[n:] - primal)
        dy = jnp.concatenate([dx, (mean_force[n:] + dnu) / top[n:]])
        dw = each / total[None] * (dy[None] + each[::-1] * (force - force[::-1]))
        dgap = jnp.where(model.present, _signed(dw) + outside, 0)
        return _Iterate(
            dw, dnu, dgap, pull - jnp.where(model.present, at.multiplier / at.gap * _signed(dw), 0)
        )

    return direction


def _moved(model: _Model, at: _Iterate, direction: _Iterate, share: float) -> _Iterate:
    """Go `share` of the way to the boundary, or the whole step if that is nearer."""
    shrinking = [-direction.gap / at.gap, -direction.multiplier / jnp.where(model.present, at.multiplier, 1)]
    primal, dual = (
        share / jnp.maximum(fastest, share) for fastest in statistics(maxima=[v.ravel() for v in shrinking])
    )
    lengths = _Iterate(primal, dual, primal, dual)
    return jax.tree.map(lambda value, length, change: value + length * change, at, lengths, direction)


def _excess(model: _Model, at: _Iterate) -> Scalar:
    products = jnp.maximum(at.gap * at.multiplier - model.barrier[None, None], 0)
    total, sides = statistics([products.ravel(), model.present.ravel().astype(products.dtype)])
    return total / jnp.maximum(sides, 1)


def _inside(model: _Model, at: _Iterate, direction: _Iterate) -> _Iterate:
    """Mehrotra's start: take the whole step, then shift gaps and multipliers to be positive and alike."""
    at = jax.tree.map(jnp.add, at, direction)
    both = [jnp.where(model.present, v, 0) for v in (at.gap, at.multiplier)]
    deepest = statistics(maxima=[-v.ravel() for v in both])
    gap, multiplier = (
        jnp.where(model.present, v + 1.5 * d + 1e-4, 0) for v, d in zip(both, deepest, strict=True)
    )
    product, gaps, multipliers = statistics([v.ravel() for v in (gap * multiplier, gap, multiplier)])
    gap, multiplier = gap + product / multipliers / 2, multiplier + product / gaps / 2
    return at._replace(
        gap=jnp.where(model.present, gap, 1), multiplier=jnp.where(model.present, multiplier, 0)
    )


def _proximal_weights(at: _Iterate, first: Bool[Array, ""]) -> tuple[Scalar, Scalar]:
    """On y and on ν. The one on whichever is far larger shrinks, so that it does not hold that one back."""
    largest, smallest = _PROXIMAL[str(at.nu.dtype)]
    (primal,), (dual,) = statistics(maxima=[jnp.abs(at.w).ravel()]), statistics(maxima=[jnp.abs(at.nu)])
    ratio = (1 + dual) / (1 + primal)
    on_y, on_nu = (
        jnp.where(first, 1e-6, jnp.clip(largest * r, smallest, largest)) for r in (ratio, 1 / ratio)
    )
    return on_y, on_nu


def _step(model: _Model, at: _Iterate, first: Bool[Array, ""]) -> _Iterate:
    proximal = _proximal_weights(at, first)
    direction, excess = _newton_solver(model, at, proximal), _excess(model, at)

    def predict_then_correct(index: int, guess: _Iterate) -> _Iterate:
        centring = (_excess(model, _moved(model, at, guess, 1.0)) / jnp.where(excess > 0, excess, 1)) ** 3
        correction = jnp.minimum(centring, 1) * excess - guess.gap * guess.multiplier
        return direction(model.barrier[None, None] + jnp.where((index == 0) | first, 0, correction))

    change = jax.lax.fori_loop(0, 2, predict_then_correct, jax.tree.map(jnp.zeros_like, at))
    return select(first, _inside(model, at, change), _moved(model, at, change, _TO_BOUNDARY))


def _snapped(model: _Model, at: _Iterate) -> Point:
    """The iterate with each side that looks active made so, and the nearest subgradient there."""
    active = (model.present & (at.multiplier > at.gap) & (model.barrier == 0)[None, None]) | model.fixed[None]
    y = jnp.where(active[0], model.bounds[0], jnp.where(active[1], -model.bounds[1], at.w)).sum(axis=0)
    least = jnp.where(active[0], -jnp.inf, model.costs).max(axis=0)
    most = jnp.where(active[1], jnp.inf, model.costs).min(axis=0)
    wanted = -_gradient(model, y, at.nu)
    nonsmooth = jnp.where(model.barrier > 0, wanted, jnp.clip(wanted, least, most))
    return Point(y, nonsmooth + model.curvature * y + model.slope)


class _State(NamedTuple):
    iterate: _Iterate
    best: Candidate
    latest: Point
    drift: Vector
    proof: Proof
    examined: Bool[Array, ""]
    steps: Int[Array, ""]
    lowest: Scalar  # the smallest error on this path
    stalled: Int[Array, ""]


def barrier_finish(
    task: Task, progress: Progress, wanted: Bool[Array, ""]
) -> tuple[Candidate, Int[Array, ""], Proof]:
    """The best point on the path, the steps taken, and what the drift before or along it proves."""
    result, form, unit = progress.result, working_form(task, progress.has_ray), task.factor.unit
    model, n = _model(form, unit), form.n
    allowed = jnp.where(wanted, jnp.minimum(_MAX_STEPS, task.max_steps - result.steps), 0)

    def may_step(state: _State) -> Bool[Array, ""]:
        error = jnp.where(progress.has_ray, state.best.quality.primal_error, state.best.quality.error)
        return (error > AIM) & (state.steps < allowed) & (state.stalled < jnp.where(error <= 1, 3, _STALL))

    def pending(state: _State) -> Bool[Array, ""]:
        proved = state.proof.infeasible | (state.proof.descends & ~progress.has_ray)
        return ~state.examined | (~proved & may_step(state))

    def advance(state: _State) -> _State:
        # Each pass examines the drift before it, so that the certificates are compiled only once.
        proof, counts = prove(task, state.latest, state.drift), state.steps < allowed
        before, first = state.iterate, state.steps == 0
        # A loop of at most one pass: under vmap a `cond` would factor even when no item has a step left.
        _, after = jax.lax.while_loop(
            lambda due: due[0], lambda due: (jnp.array(False), _step(model, due[1], first)), (counts, before)
        )
        y, gradient = _snapped(model, after)
        snapped = Point(y * unit, gradient / unit - jnp.pad(form.q, (0, form.m)))
        # Steps that stall drive β to an extreme, at which p would round this point's accuracy away.
        beta = balancing_beta(task, *moving_pair(task, snapped), result.beta)
        steps = prox_steps(task, beta)
        point = point_at(form, snapped.y + steps * snapped.gradient, steps)
        candidate = Candidate(point, *measure(task, form, point), beta)
        error = candidate.quality.error
        drift = jnp.concatenate(
            [(after.w - before.w).sum(axis=0)[:n] * unit[:n], (after.nu - before.nu) / unit[n:]]
        )
        near = error < 1e-2 / task.tolerance.rtol
        stalled = jnp.where(error < 0.9 * state.lowest, 0, state.stalled + near)
        return _State(
            after,
            select(counts & (error < state.best.quality.error), candidate, state.best),
            point,
            drift,
            proof,
            jnp.array(True),
            state.steps + counts,
            jnp.fmin(state.lowest, error),
            jnp.where(jnp.isnan(error), _STALL, stalled),
        )

    ones, no = model.present.astype(form.dtype), jnp.array(False)
    start = _State(
        _Iterate(
            jnp.where(model.fixed, model.bounds[0], 0), jnp.zeros_like(model.b), jnp.ones_like(ones), ones
        ),
        Candidate(result.point, progress.residual, result.quality, result.beta),
        result.point,
        progress.drift,
        Proof(no, no, result.ray),
        no,
        jnp.zeros_like(result.steps),
        jnp.asarray(jnp.inf, form.dtype),
        jnp.zeros_like(result.steps),
    )
    end = jax.lax.while_loop(pending, advance, start)
    return end.best, end.steps, end.proof
