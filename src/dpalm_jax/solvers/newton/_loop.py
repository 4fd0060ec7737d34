"""The Newton loop. It follows the central path, and ends on the active set or at the floors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax._reduce import statistics, stored, stored_together, while_loop
from ..._linear._kkt import Lanes, PerLane, with_stacks
from ..._model._residuals import Errors
from .._loop import select
from . import _active_set as active_set
from . import _policy as policy
from ._active_set import ActiveSet
from ._certificates import find_certificate
from ._judge import Candidate, data_floors, judge
from ._policy import Findings, Goal, Mode, Path, Progress
from ._program import Program
from ._step import Step, newton_step
from ._system import Iterate, Request
from .cones._base import Flags

_CONE_MARGIN = 10  # a start in a curved cone must not fall short of the solution
_STEEPEST_START = 1e3  # of a smooth term, in sizes of the start


class State(NamedTuple):
    iterate: Iterate
    guess: ActiveSet
    best: Candidate
    ray: Lanes  # (x, ν) of a certificate
    mode: Mode
    path: Path
    progress: Progress


def _inside_domains(program: Program, y: Lanes, size: PerLane) -> Lanes:
    """A smooth program starts near the user's zero, since the first step has not seen its functions.

    Their coordinates are `size` inside their bounds, or 1 if they are steep there.
    """
    if program.smooth is None:
        return y

    def inside(margin: Lanes) -> Lanes:
        margin = jnp.minimum(margin, (program.upper - program.lower) / 2)
        return jnp.clip(-program.shift / program.unit, program.lower + margin, program.upper - margin)

    is_tame = jnp.abs(program.smooth.derivatives(inside(size))[0]) <= _STEEPEST_START * size
    margin = jnp.where(is_tame, size, jnp.minimum(size, 1 / program.unit))
    return inside(jnp.where(program.smooth.on, margin, 0))


def _centred(program: Program, y: Lanes, nu: Lanes, size: PerLane) -> Iterate:
    """A point near (y, ν) on which every product of a slack and its multiplier is size²."""
    y = _inside_domains(program, y, size)
    pairs = tuple(cone.centred(y, size) for cone in program.cones)
    if program.smooth is not None:
        y, bounds = program.orthant.pressed(y, pairs[0], program.resting_slope)
        pairs = bounds, *pairs[1:]
    # ds = (push + dν) / S would be all rounding on a row with a far bound, unless ν is as small as its
    # multiplier.
    nu = jnp.where(
        program.fixed | program.is_variable,
        0 if program.smooth else nu,
        program.derivatives(y)[0] + program.orthant.gradient(pairs[0]),
    )
    y = with_stacks(y, program.stacks, [pair.slack for pair in program.of_curved(pairs)])
    return Iterate(
        y,
        with_stacks(nu, program.stacks, [-pair.multiplier for pair in program.of_curved(pairs)]),
        pairs,
        0 * size,
    )


def _take(program: Program, state: State, request: Request, step: Step) -> tuple[Iterate, Path]:
    """The next interior point. A step on an active set, or one that broke down, leaves it where it is."""
    moved, path = step.moved, state.path
    square, primal, dual = statistics(
        [moved.y**2 + moved.nu**2], [jnp.abs(moved.y) * program.is_variable, jnp.abs(moved.nu)]
    )
    size = jnp.sqrt(square / len(moved.y)) * (_CONE_MARGIN if program.curved else 1)
    stays = request.exact | ~policy.is_sound(step.misses)
    size, stays = stored_together((jnp.where(size > 0, size, 1), stays))
    start = _centred(program, moved.y, moved.nu, size)
    iterate = stored(select(stays, state.iterate, select(request.first, start, moved)))
    gaps = [
        cone.gap(pair, iterate.y, request.floors)
        for cone, pair in zip(program.cones, iterate.pairs, strict=True)
    ]
    gap = jax.tree.map(lambda *each: sum(each), *gaps)
    reached = path._replace(primal_size=primal, dual_size=dual, length=step.length)
    path = select(stays, path, reached)._replace(gap=gap)
    path = path._replace(peak_mu=jnp.maximum(path.mu, path.peak_mu))
    return iterate, stored_together(
        select(request.first, path._replace(start_size=size, peak_mu=path.mu), path)
    )


def _next_guess(
    program: Program, goal: Goal, state: State, iterate: Iterate, step: Step, exact: Flags
) -> tuple[ActiveSet, PerLane]:
    """The guess of the active set, and the number of its changes."""
    guess = active_set.of_path(program, iterate.y, iterate.nu, state.iterate.pairs[0], iterate.pairs[0])
    if not program.has_active_sets:
        return active_set.on_corners(program, guess), jnp.zeros_like(step.length)
    revised, counts = active_set.revised(
        program, state.guess, *step.moved[:2], step.gradient, iterate.y, goal.data_dtype
    )
    guess = stored(active_set.on_corners(program, select(exact, revised, guess)))
    changed = (guess.piece != state.guess.piece) & (counts | ~exact)
    return guess, statistics([stored(changed.astype(step.length.dtype))])[0]


def _advance(given: Program, goal: Goal, floors: Float[Array, "2 lanes"], state: State) -> State:
    mode, progress, program = state.mode, state.progress, given.without_cost(state.mode.has_ray)
    request = stored_together(policy.request(goal, (floors[0], floors[1]), mode, state.path, progress))
    step = newton_step(program, state.iterate, state.guess, request, goal.data_dtype)
    iterate, path = _take(program, state, request, step)
    guess, changes = _next_guess(program, goal, state, iterate, step, request.exact)

    wanted = policy.is_worth_judging(goal, mode, path, progress) | (not goal.has_active_sets)
    wanted &= policy.is_sound(step.misses)

    def judged() -> tuple[Candidate, Array]:
        candidate, errors = judge(
            program, iterate, guess, path.gap.total, (floors[0], floors[1]), goal.data_dtype
        )
        return candidate, jnp.stack(errors)

    unjudged = state.best, jnp.zeros((len(Errors._fields), len(wanted)), changes.dtype)
    candidate, numbers = jax.lax.cond(wanted.any() | (not goal.has_active_sets), judged, lambda: unjudged)
    errors = Errors(*jnp.where(wanted, numbers, jnp.inf))
    score = policy.score(goal, mode, path, errors, changes, step.off_centre)
    score = stored_together(policy.Score(*(jnp.where(wanted, number, jnp.inf) for number in score)))
    best = select(progress.going & (score.merit < progress.best.merit), candidate, state.best)

    # A move cancels the part of the iterate that is no certificate, but it need not lie in a curved cone.
    direction = (
        iterate[:2] if program.curved else (iterate.y - state.iterate.y, iterate.nu - state.iterate.nu)
    )
    suspect = policy.may_have_no_solution(goal, mode, path, progress) & (score.error > goal.tolerance)
    proof = find_certificate(
        program, *direction, state.ray, suspect, mode.has_ray, goal.tolerance, goal.data_dtype
    )

    findings = Findings(
        step.misses, changes, errors.cost, errors.force, score, proof.infeasible, proof.descends
    )
    mode, progress = policy.decide(goal, mode, state.path, path, progress, findings)
    return State(iterate, guess, best, proof.ray, mode, path, progress)


def newton_loop(program: Program, goal: Goal, warm: tuple[Lanes, Lanes, Flags] | None) -> State:
    """Where `warm` has a flag, the active set of its point and gradient is tried first."""
    zeros, one = jnp.zeros_like(program.slope), jnp.ones_like(goal.aim)
    y, gradient, has_start = warm or (zeros, zeros, jnp.zeros(one.shape, bool))
    guess = ActiveSet(zeros, zeros, zeros)
    if warm:
        guess = active_set.of_point(program, y, jnp.where(program.is_variable, 0, gradient))
        guess = active_set.on_corners(program, guess)
    pairs = tuple(jax.tree.map(jnp.ones_like, cone.centred(zeros, one)) for cone in program.cones)
    inequalities = program.inequality_pairs(pairs) if program.sublevels else None
    best = Candidate(y, gradient, None if program.has_active_sets else zeros, inequalities)
    start = State(Iterate(zeros, zeros, pairs, 0 * one), guess, best, zeros, *policy.initial(goal, has_start))
    floors = stored(jnp.stack(data_floors(program)))
    return while_loop(lambda s: s.progress.going.any(), lambda s: _advance(program, goal, floors, s), start)
