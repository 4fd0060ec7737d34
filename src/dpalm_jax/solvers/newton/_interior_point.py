"""The Newton finish: interior-point steps, and steps on the active set as soon as that looks known."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._linear._kkt import Lanes, PerLane
from ..._model._residuals import Point
from ..._model._solution import Status
from ..._precision import precision
from ..._reduce import statistics
from ..._staging import Batch
from ..._strategy import Strategy
from .._base import RUNNING
from .._loop import select
from ._interior import Interior, centred, excess
from ._program import Program, lowered, program_of, raised
from ._step import Flags, Order, newton_step
from ._trial import Trial
from ._verdicts import Judged, certify, judge

Counts = Int[Array, " lanes"]

_MAX_STEPS = 150
_PATIENCE, _LAST_TRIES = 40, 3  # steps without progress: before the tolerance is met, and after
_EXACT_STEPS = 4  # in a row, and more while each gains a digit
_SOFTER = 1e-2
_CLOSING_STEPS = 3
_EASY_STEPS = 20  # that most problems end within. Only later steps are refined, and each of them is judged
# `_CRAWL` steps shorter than `_SHORT`, at a gap near the start's, call for a start `_GROWTH` times as large.
_SHORT, _CRAWL, _RESTARTS, _GROWTH = 0.1, 5, 2, 30
_CANDIDATES = 12  # for a certificate. A short step is the sign of one, and has all of them tried
_AIM = 1e-4  # of the tolerance. A step on the right active set is exact, so this costs little


class Outcome(NamedTuple):
    point: Point
    error: PerLane  # relative
    status: Counts
    steps: Counts
    ray: Array  # (x, ν)


class _State(NamedTuple):
    interior: Interior
    trial: Trial
    best: Judged
    ray: Lanes
    status: Counts
    steps: Counts
    stalled: Counts
    exact: Counts  # the steps on an active set that may still follow
    first: Flags
    has_ray: Flags  # the cost falls along `ray`, so it is dropped, and only feasibility is open
    mu: PerLane
    lowest: PerLane  # μ
    error: PerLane  # of the last trial
    next_try: PerLane  # the μ below which the active set is tried
    start: tuple[PerLane, PerLane]  # the size and the μ of the first interior point
    sizes: tuple[PerLane, PerLane]  # of x and of ν
    crawled: Counts
    restarts: Counts
    ridge: PerLane
    softening: PerLane  # of the ridge, in steps on an active set
    length: PerLane
    infeasibility: PerLane
    centred: Counts  # the number of the next of the closing steps, or zero before them


def newton_finish(
    forms: Batch,
    strategy: Strategy,
    tolerance: PerLane,
    finest: PerLane,
    limit: Counts,
    start: tuple[Point, Flags] | None,
) -> Outcome:
    """Solve each item in at most `limit` steps, from the active set of `start` where it has a flag."""
    dtype = jnp.dtype(strategy.newton_dtype)
    assert strategy._back_end is not None
    program, scales = program_of(forms, strategy._back_end, dtype)
    floors, data_dtype, tolerance = program.floors(), forms.example.dtype, tolerance.astype(dtype)
    zeros, far = jnp.zeros_like(program.slope), jnp.full(forms.size, jnp.inf, dtype)
    none, limit = jnp.zeros_like(limit), jnp.minimum(limit, _MAX_STEPS)
    attainable = jnp.finfo(dtype).eps ** 0.5 / 10 if program.stacks else 10 * jnp.finfo(dtype).eps
    aim = jnp.minimum(jnp.maximum(_AIM * finest.astype(dtype), attainable), tolerance)

    def advance(state: _State) -> _State:
        going, exact = state.status == RUNNING, state.exact > 0
        first, now = state.first & ~exact, _without_cost(program, state.has_ray)
        late = jnp.where(going, state.steps, 0).max() - _EASY_STEPS * (not program.stacks) + 1
        at_path_end = (state.infeasibility < jnp.finfo(dtype).eps) & (not program.stacks)
        least_size = jnp.where(state.has_ray | at_path_end, 0, _GROWTH * jnp.maximum(*state.sizes))
        order = Order(
            exact,
            first,
            going,
            state.mu,
            _ridges(program, state, data_dtype),
            late if program.stacks else jnp.minimum(late, 2 + late // 8),
            state.length,
            least_size,
            state.centred > 0,
            state.start[1],
            state.infeasibility,
        )
        interior, trial, off_centre, length, kept, sound = newton_step(
            now, state.interior, state.trial, order
        )
        gap, degree = excess(now, interior)
        mu, steps = gap / degree, state.steps + going
        worth_judging = (late > 0) | (
            going & (exact | (~first & (mu <= 1e-7 * state.start[1])) | (steps >= limit))
        ).any()
        judged = jax.lax.cond(
            worth_judging,
            lambda: judge(now, floors, interior, trial, gap, data_dtype),
            lambda: Judged(zeros, zeros, far),
        )
        error = jnp.where(sound, jnp.maximum(judged.error, off_centre), jnp.inf)
        better = error < jnp.maximum(state.best.error, jnp.where(state.centred > 0, tolerance, 0))
        best = select(going & better, judged._replace(error=error), state.best)
        changes, primal, dual = statistics(
            [(trial.held != state.trial.held).astype(dtype)],
            [jnp.where(program.is_variable, jnp.abs(interior.y), 0), jnp.abs(interior.nu)],
        )

        # The active set is tried once it stays as it is, and again while each try gets nearer than the last.
        due = ~first & (mu <= state.next_try) & ((changes == 0) | (error < 1e-3)) & (not program.stacks)
        again = (error < state.error / 2) | (state.exact == _EXACT_STEPS)
        left = jnp.maximum(state.exact - 1, error < state.error / 10)
        following = jnp.where(exact, jnp.where(again & sound, left, 0), jnp.where(due, _EXACT_STEPS, 0))
        within = best.error <= tolerance
        progress = (error < state.best.error / 2) | (~within & (mu < state.lowest / 2))
        stalled = jnp.where(progress | first, 0, state.stalled + ~exact)
        # A wrong active set can meet the tolerance, so the interior point gets time to come as near.
        arrived = within if program.stacks else ~exact & (error <= tolerance) & (following == 0)
        patience = jnp.where(arrived, _LAST_TRIES, jnp.where(within, _PATIENCE // 2, _PATIENCE))
        closing = none
        if program.stacks:  # x is as near as μ on the central path, but only as near as √μ beside it
            closing = jnp.where((error <= aim) | (state.centred > 0), state.centred + 1, 0)
        status = _status(best.error <= aim, within, stalled >= patience, steps >= limit, closing)
        status = jnp.where(state.has_ray & within, Status.UNBOUNDED, status)

        # Certificates cost a third of a step, so they wait for iterates that grow or for a slow path.
        start = select(first, (jnp.maximum(primal, dual), mu), state.start)
        suspect = (
            going
            & ~within
            & ~exact
            & ~first
            & ((jnp.maximum(primal, dual) > 1e3 * start[0]) | (steps > _EASY_STEPS))
        )
        z = now.unknowns(*interior[:2])
        tries = jnp.where((suspect & (length < _SHORT)).any(), _CANDIDATES, suspect.any())
        proved, as_ray, v = _search(
            now, interior, z - now.unknowns(*state.interior[:2]), state, tries, data_dtype
        )
        proved &= suspect
        afresh = proved & as_ray
        status = jnp.where(proved & ~as_ray, Status.INFEASIBLE, status)
        crawled = jnp.where(first, 0, state.crawled + (~exact & (length < _SHORT) & (mu > start[1] / 10)))
        # Iterates that have grown far are on their way to a certificate.
        restart = (crawled >= _CRAWL) & (jnp.maximum(primal, dual) < 1e5 * start[0])
        # Iterates that drifted along a face without end round too coarsely. A stiffer ridge holds them back.
        drifted = at_path_end & (stalled >= _LAST_TRIES) & (state.restarts == 0)
        restart = (restart | drifted) & (state.restarts < _RESTARTS) & ~exact & ~within
        ridge = jnp.maximum(state.ridge, jnp.where(restart & drifted, 100 * precision(dtype).ridge, 0))
        # On an active set that stays, only the ridge keeps a step from being exact.
        softer = state.softening * jnp.where(changes == 0, _SOFTER, 1)
        return _State(
            interior=interior,
            trial=trial,
            best=best._replace(error=jnp.where(afresh, jnp.inf, best.error)),
            ray=jnp.where(proved, v, state.ray),
            status=jnp.where(going, status, state.status).astype(jnp.int32),
            steps=steps,
            stalled=stalled.astype(jnp.int32),
            exact=jnp.where(afresh, 0, following).astype(jnp.int32),
            first=(state.first & (exact | ~sound)) | afresh | restart,
            has_ray=state.has_ray | afresh,
            mu=mu,
            lowest=jnp.where(first | progress, mu, state.lowest),
            error=error,
            next_try=jnp.where(first, jnp.inf, jnp.where(due & ~exact, mu / 30, state.next_try)),
            start=start,
            sizes=(primal, dual),
            crawled=crawled.astype(jnp.int32),
            restarts=state.restarts + restart,
            ridge=jnp.where(sound | exact, ridge, 100 * ridge),
            softening=jnp.where(exact & (following > 0), softer, 1),
            length=jnp.where(first | ~sound, 1, length),
            infeasibility=jnp.where(first, 1, state.infeasibility * jnp.where(sound, kept, 1)),
            centred=closing.astype(jnp.int32),
        )

    warm = None if start is None else (*raised(forms, program, scales, start[0]), start[1])
    end = jax.lax.while_loop(
        lambda state: (state.status == RUNNING).any(), advance, _first_state(program, limit, warm)
    )
    ray = jnp.where(program.is_variable, end.ray, 0), jnp.where(program.is_variable, 0, end.ray)
    ray, n = lowered(forms, program, scales, *ray, is_ray=True), forms.example.n
    return Outcome(
        lowered(forms, program, scales, end.best.y, end.best.gradient),
        jnp.where(end.has_ray, jnp.inf, end.best.error),
        end.status,
        end.steps,
        jnp.concatenate([ray.y[:, :n], ray.gradient[:, n:]], axis=1),
    )


def _status(at_aim: Flags, within: Flags, stalled: Flags, at_limit: Flags, closing: Counts) -> Counts:
    """Stop at the aim, or settle for the tolerance if steps stall or run out. Closing steps go on."""
    spent = stalled | at_limit
    solved = jnp.where(closing > 0, (closing > _CLOSING_STEPS) | at_limit, at_aim | (within & spent))
    return jnp.where(solved, Status.SOLVED, jnp.where(spent & (closing == 0), Status.MAX_STEPS, RUNNING))


def _first_state(program: Program, limit: Counts, warm: tuple[Lanes, Lanes, Flags] | None) -> _State:
    zeros, none = jnp.zeros_like(program.slope), jnp.zeros_like(limit)
    ones = jnp.ones(limit.shape, zeros.dtype)
    (y, nu, has_start), far = warm or (zeros, zeros, ones < 0), jnp.inf * ones
    return _State(
        interior=centred(program, zeros, zeros, ones),
        trial=Trial(y, nu, program.at_corner(y), None if program.kink is None else y > program.kink),
        best=Judged(zeros, zeros, far),
        ray=zeros,
        status=jnp.where(limit > 0, RUNNING, Status.MAX_STEPS).astype(jnp.int32),
        steps=none,
        stalled=none,
        exact=jnp.where(has_start, _EXACT_STEPS, none),
        first=ones > 0,
        has_ray=ones < 0,
        mu=ones,
        lowest=far,
        error=far,
        next_try=far,
        start=(far, far),
        sizes=(0 * ones, 0 * ones),
        crawled=none,
        restarts=none,
        ridge=precision(zeros.dtype).ridge * ones,
        softening=ones,
        length=ones,
        infeasibility=ones,
        centred=none,
    )


def _search(
    program: Program, at: Interior, move: Lanes, state: _State, tries: Array, data_dtype: Any
) -> tuple[Flags, Flags, Lanes]:
    """Try certificates in turn: x or ν, of the point or of its last move, cut at three depths."""

    def attempt(index: Array, found: tuple[Flags, Flags, Lanes]) -> tuple[Flags, Flags, Lanes]:
        turn = state.steps + index
        as_ray, moved = (turn % 2 == 0) & ~state.has_ray, (turn % 4 < 2) & (not program.stacks)
        candidate = jnp.where(moved, move, program.unknowns(at.y, at.nu))
        proved, v = certify(program, at, candidate, as_ray, (1 + turn % 3).astype(move.dtype) / 3, data_dtype)
        return select(found[0], found, (proved, as_ray, v))

    no = state.steps < 0
    return jax.lax.fori_loop(jnp.int32(0), tries.astype(jnp.int32), attempt, (no, no, jnp.zeros_like(move)))


def _ridges(program: Program, state: _State, data_dtype: Any) -> Lanes:
    """The ridge on whichever of x and ν is the larger shrinks, so that it does not hold that one back."""
    primal, dual = state.sizes
    ratio = jnp.where((primal > 0) & (dual > 0), jnp.clip(dual / primal, 1e-6, 1e6), 1)
    indefinite = 4 * jnp.finfo(data_dtype).eps * program.curvature  # what rounding may have taken from P
    ridge = state.ridge * state.softening
    return jnp.where(program.is_variable, ridge * ratio / 10 + indefinite, -10 * ridge / ratio)


def _without_cost(program: Program, dropped: Flags) -> Program:
    return eqx.tree_at(lambda program: program.slope, program, jnp.where(dropped, 0, program.slope))
