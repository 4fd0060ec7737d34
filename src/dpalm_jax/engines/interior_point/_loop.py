"""The Newton loop. It follows the central path, and ends on the active set or at the floors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax._loop import select
from ..._jax._reduce import statistics, stored, stored_together, while_loop
from ..._linear._kkt import Lanes, PerLane, with_stacks
from ..._model._residuals import Errors
from ..conic._certificates import find_certificate
from ..conic._guess import Guess, of_point, on_corners
from ..conic._judge import data_floors
from ..conic._program import Program
from ..conic.cones._base import Flags, Pair
from . import _crossover
from . import _policy as policy
from . import _termination as termination
from ._judge import Candidate, judge
from ._local_scales import LocalScales, LocalTerms, supporting_tangent, unsettled
from ._safeguard import Damping
from ._state import Findings, Goal, Mode, Path, Progress, Revision, Score, initial
from ._step import Step, newton_step
from ._system import Iterate, StepKind

_CONE_MARGIN = 10  # a start in a curved cone must not fall short of the solution
_STEEPEST_START = 1e3  # of a smooth term, in sizes of the start
_SETTLED = 1e-2  # of the tolerance
_REST, _RESERVE = 8, 30  # steps, and the slack in multiples of g
_LAST_RESORT = 80  # steps
_SHRINK, _SHRINKS = 8, 10  # of the start's margin to the bounds of a user's function


class NewtonState(NamedTuple):
    iterate: Iterate
    guess: Guess
    best: Candidate
    ray: Lanes  # (x, ν) of a certificate
    mode: Mode
    path: Path
    progress: Progress
    scales: LocalScales | None  # these two, if there is a user's function
    damping: Damping | None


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


def _nearer_to_zero(program: Program, y: Lanes, wanted: Flags) -> Lanes:
    """y, with a smaller margin to its bounds if zero lies within that, or the function overflows there."""
    assert program.smooth is not None
    smooth, zero = program.smooth, -program.shift / program.unit
    y = jnp.where((program.lower < zero) & (zero < program.upper), zero, y)
    nearest = jnp.clip(zero, program.lower, program.upper)

    def shrink(search: tuple[Lanes, Lanes, PerLane, Flags, Array]) -> tuple:
        y, trial, last, going, count = search
        (steepest,) = statistics(maxima=[jnp.abs(smooth.derivatives(trial)[0])])
        going &= (steepest < last / _SHRINK**2) | ~jnp.isfinite(last)
        following = nearest + (trial - nearest) / _SHRINK
        return jnp.where(going & jnp.isfinite(steepest), trial, y), following, steepest, going, count + 1

    start = y, y, jnp.full(wanted.shape, jnp.inf, y.dtype), wanted, jnp.int32(0)
    return while_loop(lambda search: search[3].any() & (search[4] < _SHRINKS), shrink, start)[0]


def _centred(
    program: Program, y: Lanes, nu: Lanes, size: PerLane, steepest: PerLane, probes: Flags | None
) -> Iterate:
    """A point near (y, ν) on which every product of a slack and its multiplier is size²."""
    y = _inside_domains(program, y, size)
    y = y if probes is None else _nearer_to_zero(program, y, probes)
    pairs = tuple(cone.centred(y, size) for cone in program.cones)
    if program.smooth is not None or program.has_active_sets:
        slope = program.slope_at_bounds if program.smooth else program.slope_beyond(steepest)
        y, bounds = program.orthant.pressed(y, pairs[0], slope)
        pairs = bounds, *pairs[1:]
    # ds = (r + dν) / S would be all rounding on a row with a far bound, unless ν is as small as its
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


def _take(program: Program, state: NewtonState, request: StepKind, step: Step) -> tuple[Iterate, Path]:
    """The next interior point. A step on an active set, or one that broke down, leaves it where it is."""
    moved, path = step.moved, state.path
    square, primal, dual = statistics(
        [moved.y**2 + moved.nu**2], [jnp.abs(moved.y) * program.is_variable, jnp.abs(moved.nu)]
    )
    size = jnp.sqrt(square / len(moved.y)) * (_CONE_MARGIN if program.curved else 1)
    stays = request.polishing | ~policy.is_sound(step.misses)
    size, stays = stored_together((jnp.where(size > 0, size, 1), stays))
    start = _centred(program, moved.y, moved.nu, size, request.steepest, state.scales and request.first)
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
    program: Program,
    goal: Goal,
    state: NewtonState,
    iterate: Iterate,
    step: Step,
    polishing: Flags,
    active_ratio: Lanes | None,
) -> tuple[Guess, Revision]:
    pair = iterate.pairs[0]
    if active_ratio is not None:
        pair = Pair(pair.slack * program.orthant.own(active_ratio), pair.multiplier)
    guess = _crossover.of_path(program, iterate.y, iterate.nu, state.iterate.pairs[0], pair)
    if not program.has_active_sets:
        return on_corners(program, guess), Revision(*[jnp.zeros_like(step.length)] * 4)
    revised, matters = _crossover.revised(
        program, state.guess, *step.moved[:2], step.gradient, iterate.y, goal.data_dtype
    )
    guess = stored(on_corners(program, select(polishing, revised, guess)))
    changed = (guess.piece != state.guess.piece) & (matters | ~polishing)
    held_rows = guess.held & ~program.fixed & ~program.is_variable
    is_near = jnp.abs(guess.y - program.bounds) < goal.tolerance * jnp.abs(program.bounds)
    counted = changed, held_rows, ~guess.held & (is_near[0] | is_near[1])
    changes, held_rows, nearly_active, move, undone = statistics(
        list(stored(jnp.stack(counted).astype(step.length.dtype))),
        [jnp.abs(v) for v in step.moves],
    )
    # Each solve leaves the share undone / move of the ridge's error, so undone² / move is left.
    return guess, Revision(
        changes, held_rows, nearly_active, undone * jnp.where(undone < move, undone / move, 1)
    )


def _for_users_functions(request: StepKind, program: Program, goal: Goal, state: NewtonState) -> StepKind:
    """The request, for a program with a user's function."""
    damping, floors = state.damping, request.floors
    assert damping is not None and floors is not None and state.scales is not None
    # A damped step leaves most of the residual. If μ fell without it, the point would stick to a boundary.
    floors = floors._replace(least=jnp.maximum(floors.least, jnp.where(damping.binds, state.path.mu / 2, 0)))
    request = request._replace(damping=damping.weight, floors=floors)
    if not program.sublevels:
        return request
    # In an empty set, steps that insist on g = 0 circle the minimum of g, whose tangent is the proof. So now
    # and then a wide slack holds the multipliers still, and the steps only minimise the Lagrangian.
    steps, is_open = state.progress.steps, state.progress.best.error > goal.tolerance
    rests = is_open & state.scales.runs_away & (steps % (3 * _REST) >= 2 * _REST)
    # A user's g is not homogeneous, so the embedding can mislead. It is the last resort.
    embedded = request.embedded & ~rests & (steps >= _LAST_RESORT)
    return request._replace(embedded=embedded, reserve=rests * jnp.full_like(goal.aim, _RESERVE))


def _advance(
    given: Program,
    goal: Goal,
    of_data: Float[Array, "2 lanes"],
    local_terms: LocalTerms | None,
    state: NewtonState,
) -> NewtonState:
    mode, progress, program = state.mode, state.progress, given.without_cost(state.mode.has_ray)
    floors, scales, active_ratio = (of_data[0], of_data[1]), state.scales, None
    if scales is not None:
        floors, program = scales.floors(floors), scales.on_sets(program, floors[0])
    request = policy.request(goal, floors, mode, state.path, progress)
    request = stored_together(
        request if scales is None else _for_users_functions(request, program, goal, state)
    )
    step = newton_step(program, state.iterate, state.guess, request, goal.data_dtype)
    iterate, path = _take(program, state, request, step)
    if scales is not None and local_terms is not None:
        scales = select(progress.going, scales.moved(program, iterate, local_terms, goal), scales)
        floors, program = scales.floors(floors), scales.on_sets(program, floors[0])
        active_ratio = scales.active_ratio(path.primal_size + floors[0])
    guess, revision = _next_guess(program, goal, state, iterate, step, request.polishing, active_ratio)

    wanted = termination.is_worth_judging(goal, mode, path, progress) | (not goal.has_active_sets)
    wanted &= policy.is_sound(step.misses)

    def judged() -> tuple[Candidate, Array]:
        candidate, errors = judge(
            program, iterate, guess, path.gap.total, floors, goal.data_dtype, scales and scales.cancelling
        )
        return candidate, jnp.stack(errors)

    unjudged = state.best, jnp.zeros((len(Errors._fields), len(wanted)), of_data.dtype)
    candidate, numbers = jax.lax.cond(wanted.any() | (not goal.has_active_sets), judged, lambda: unjudged)
    errors = Errors(*jnp.where(wanted, numbers, jnp.inf))
    score = termination.score(goal, mode, path, errors, revision, step.off_centre)
    if scales is not None:
        change = unsettled(program, state.iterate, iterate, step.length, floors[0])
        # Until the steps stall at the end, it is not the function's rounding that moves them.
        has_stalled = (progress.stalled > 0) & (progress.best.error <= goal.tolerance)
        allowed = goal.tolerance * jnp.where(has_stalled, 1, _SETTLED)
        score = score._replace(merit=jnp.maximum(score.merit, change / allowed))
    score = stored_together(Score(*(jnp.where(wanted, number, jnp.inf) for number in score)))
    best = select(progress.going & (score.merit < progress.best.merit), candidate, state.best)

    # A move cancels the part of the iterate that is no certificate, but it need not lie in a curved cone.
    direction = (
        iterate[:2] if program.curved else (iterate.y - state.iterate.y, iterate.nu - state.iterate.nu)
    )
    suspect = termination.may_have_no_solution(goal, mode, path, progress) & (score.error > goal.tolerance)
    tangent = None
    if program.sublevels and scales is not None:
        direction = direction[0], iterate.nu
        suspect |= (
            scales.runs_away & progress.going & (jnp.fmin(score.error, progress.best.error) > goal.tolerance)
        )
        tangent = supporting_tangent(program, iterate, scales.cancelling)
    proof = find_certificate(
        program, *direction, state.ray, suspect, mode.has_ray, goal.tolerance, goal.data_dtype, tangent
    )

    findings = Findings(
        step.misses, revision, errors.cost, errors.gradient_scale, score, proof.infeasible, proof.descends
    )
    mode, progress = policy.decide(goal, mode, state.path, path, progress, findings)
    if scales is not None and step.damping is not None:
        scales = scales.widened((progress.stalled > 0) & (score.error < 100 * goal.tolerance), goal)
        # A far start takes many damped steps, and no residual shows that they get nearer.
        travels = step.damping.has_grown & (progress.best.error > goal.tolerance)
        progress = progress._replace(stalled=jnp.where(travels, progress.stalled // 2, progress.stalled))
    return NewtonState(iterate, guess, best, proof.ray, mode, path, progress, scales, step.damping)


def newton_loop(
    program: Program,
    goal: Goal,
    warm: tuple[Lanes, Lanes, Flags] | None,
    local_terms: LocalTerms | None = None,
) -> NewtonState:
    """Where `warm` has a flag, the active set of its point and gradient is tried first."""
    zeros, one = jnp.zeros_like(program.slope), jnp.ones_like(goal.aim)
    y, gradient, has_start = warm or (zeros, zeros, jnp.zeros(one.shape, bool))
    guess = Guess(zeros, zeros, zeros)
    if warm:
        guess = of_point(program, y, jnp.where(program.is_variable, 0, gradient))
        guess = on_corners(program, guess)
    pairs = tuple(jax.tree.map(jnp.ones_like, cone.centred(zeros, one)) for cone in program.cones)
    inequalities = program.inequality_pairs(pairs) if program.sublevels else None
    best = Candidate(y, gradient, None if program.has_active_sets else zeros, inequalities)
    users = (LocalScales.unknown(zeros), Damping(0 * one, one < 0, one < 0)) if local_terms else (None, None)
    iterate = Iterate(zeros, zeros, pairs, 0 * one)
    start = NewtonState(iterate, guess, best, zeros, *initial(goal, has_start), *users)
    floors = stored(jnp.stack(data_floors(program)))
    return while_loop(
        lambda s: s.progress.going.any(), lambda s: _advance(program, goal, floors, local_terms, s), start
    )
