"""The Newton loop. It follows the central path, and ends on the active set or at the floors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax._loop import select
from ..._jax._reduce import statistics, stored, stored_terms, stored_together, while_loop
from ..._linear._kkt import Lanes, PerLane
from ..._linear._refine import Misses
from ..._model._solution import Status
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
from ._start import started
from ._state import Findings, Goal, Mode, Path, Progress, Revision, Score, initial
from ._step import Step, newton_step
from ._system import Iterate, StepKind

_SETTLED = 1e-2  # of the tolerance
_REST, _RESERVE = 8, 30  # steps, and the slack in multiples of g
_LAST_RESORT = 80  # steps

# The fields of `Score` with the sizes of the cost and of the gradient; and `Revision` without its changes.
_Verdict = tuple[Float[Array, "5 lanes"], Float[Array, "3 lanes"]]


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


def _take(
    program: Program, state: NewtonState, request: StepKind, step: Step
) -> tuple[Iterate, Path, Misses]:
    """The next interior point. A polishing step, or one that broke down, leaves it where it is."""
    moved, path = step.moved, state.path
    primal, dual = statistics(maxima=stored_terms(jnp.abs(moved.y) * program.is_variable, jnp.abs(moved.nu)))
    misses = step.misses._replace(rounding=step.misses.rounding + 0 * (primal + dual))
    stays = stored(request.polishing | ~policy.is_sound(misses))
    iterate, size = started(
        program,
        select(stays, state.iterate, moved),
        path.start_size,
        request.first & ~stays,
        request.steepest,
        state.scales is not None,
    )
    gaps = [
        cone.gap(pair, iterate.y, request.floors)
        for cone, pair in zip(program.cones, iterate.pairs, strict=True)
    ]
    path = path._replace(
        gap=jax.tree.map(lambda *each: sum(each), *gaps),
        # Until there is a path, the point on a warm start's active set tells the size of x.
        primal_size=jnp.where(stays & ~state.mode.warm, path.primal_size, primal),
        dual_size=jnp.where(stays, path.dual_size, dual),
        length=jnp.where(stays, path.length, step.length),
        start_size=size,
    )
    peak_mu = jnp.where(request.first, path.mu, jnp.maximum(path.mu, path.peak_mu))
    return iterate, stored_together(path._replace(peak_mu=peak_mu)), misses


def _next_guess(
    program: Program,
    goal: Goal,
    state: NewtonState,
    iterate: Iterate,
    step: Step,
    polishing: Flags,
    active_ratio: Lanes | None,
) -> tuple[Guess, PerLane]:
    """Also in how many places it has changed."""
    pair = iterate.pairs[0]
    if active_ratio is not None:
        pair = Pair(pair.slack * program.orthant.own(active_ratio), pair.multiplier)
    guess = _crossover.of_path(program, iterate.y, iterate.nu, state.iterate.pairs[0], pair)
    if not program.has_active_sets:
        return on_corners(program, guess), jnp.zeros_like(step.length)
    revised, matters = _crossover.revised(
        program, state.guess, *step.moved[:2], step.gradient, iterate.y, goal.data_dtype
    )
    guess = stored(on_corners(program, select(polishing, revised, guess)))
    changed = program.orthant.own((guess.piece != state.guess.piece) & (matters | ~polishing))
    return guess, statistics([stored(changed.astype(step.length.dtype))])[0]


def _revision(
    program: Program, goal: Goal, guess: Guess, changes: PerLane, request: StepKind, step: Step
) -> Revision:
    if not program.has_active_sets:
        return Revision(*[changes] * 4)
    is_near = jnp.abs(guess.y - program.bounds) < goal.tolerance * jnp.abs(program.bounds)
    flags = guess.held & ~program.fixed & ~program.is_variable, ~guess.held & (is_near[0] | is_near[1])
    # dx, and the part of it that undid the ridge.
    dx, on_x = step.solution, program.is_variable & request.polishing
    undone = jnp.where(request.refines, jnp.minimum(step.misses.ridge, 1) * dx, dx - step.near)
    sizes = [*(flag.astype(dx.dtype) for flag in flags), *(jnp.abs(on_x * v) for v in (dx, undone))]
    held_rows, nearly_active, move, undone = statistics(maxima=sizes)
    if dx.dtype == jnp.float64:  # only float32 asks, and XLA drops a result that is not used
        nearly_active = jnp.zeros_like(move)
    # Each solve leaves the same share of the ridge's error. The last undid move · share^(solves − 1).
    share = jnp.where(undone < move, undone / move, 1)
    if request.warm is not None:
        share = jnp.where(request.warm & ~request.refines, jnp.sqrt(share), share)
    return Revision(changes, held_rows, nearly_active, undone * share)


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
    iterate, path, misses = _take(program, state, request, step)
    if scales is not None and local_terms is not None:
        scales = select(progress.going, scales.moved(program, iterate, local_terms, goal), scales)
        floors, program = scales.floors(floors), scales.on_sets(program, floors[0])
        active_ratio = scales.active_ratio(path.primal_size + floors[0])
    guess, changes = _next_guess(program, goal, state, iterate, step, request.polishing, active_ratio)

    wanted = termination.is_worth_judging(goal, mode, path, progress) | (not goal.has_active_sets)
    wanted &= ~policy.converges(mode, progress, changes) | (progress.steps + 1 >= goal.limit)

    def judged() -> tuple[Candidate, _Verdict]:
        candidate, errors = judge(
            program, iterate, guess, path.gap.total, floors, goal.data_dtype, scales and scales.cancelling
        )
        revision = _revision(program, goal, guess, changes, request, step)
        score = termination.score(goal, mode, path, errors, revision, step.off_centre)
        if scales is not None:
            change = unsettled(program, state.iterate, iterate, step.length, floors[0])
            # Until the steps stall at the end, it is not the function's rounding that moves them.
            has_stalled = (progress.stalled > 0) & (progress.best.error <= goal.tolerance)
            allowed = goal.tolerance * jnp.where(has_stalled, 1, _SETTLED)
            score = score._replace(merit=jnp.maximum(score.merit, change / allowed))
        numbers = jnp.stack([*score, errors.cost, errors.gradient_scale])
        numbers = stored(jnp.where(wanted & policy.is_sound(misses), numbers, jnp.inf))
        is_better = progress.going & (Score(*numbers[:3]).merit < progress.best.merit)
        return select(is_better, candidate, state.best), (numbers, jnp.stack(revision[1:]))

    def unjudged() -> tuple[Candidate, _Verdict]:
        return state.best, (jnp.full((5, len(wanted)), jnp.inf, changes.dtype), jnp.stack([0 * changes] * 3))

    best, ((*score, cost, gradient_scale), revision) = (
        jax.lax.cond(wanted.any(), judged, unjudged) if goal.has_active_sets else judged()
    )
    score = Score(*score)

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
    # At the least violation, ν is that violation: a certificate without the rows that play no part.
    suspect |= mode.relaxed & progress.going & (score.error <= goal.tolerance)
    direction = direction[0], jnp.where(mode.relaxed, guess.nu, direction[1])
    proof = find_certificate(
        program, *direction, state.ray, suspect, mode.has_ray, goal.tolerance, goal.data_dtype, tangent
    )

    # Cones stay as they are, so a relaxed program can be infeasible too.
    infeasible = proof.infeasible & (~mode.relaxed | (score.error <= goal.aim) | path.runs_away)
    revision = Revision(changes, *revision)
    findings = Findings(misses, revision, cost, gradient_scale, score, infeasible, proof.descends)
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
    """Where `warm` has a flag, the active set of its point and gradient is tried first.

    The path's certificate of infeasibility has every row in it that a certificate can have. So an
    infeasible lane goes on to its least violation, where only rows that take part in a conflict are violated.
    """
    goal = goal._replace(may_be_warm=warm is not None)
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

    def to_the_end(program: Program, state: NewtonState) -> NewtonState:
        floors = stored(jnp.stack(data_floors(program)))
        return while_loop(
            lambda s: s.progress.going.any(), lambda s: _advance(program, goal, floors, local_terms, s), state
        )

    if program.sublevels:  # their Hessians come with the objective's, which could not be dropped
        return to_the_end(program, start)

    def is_due(state: NewtonState) -> Flags:
        progress = state.progress
        return (progress.status == Status.INFEASIBLE) & ~state.mode.relaxed & (progress.steps < goal.limit)

    def next_pass(state: NewtonState) -> NewtonState:
        due, (mode, path, progress) = is_due(state), initial(goal, jnp.zeros_like(has_start))
        again = mode._replace(relaxed=due), path, progress._replace(steps=state.progress.steps)
        mode, path, progress = select(due, again, (state.mode, state.path, state.progress))
        return to_the_end(program.relaxed(due), state._replace(mode=mode, path=path, progress=progress))

    end = while_loop(lambda s: (s.progress.going | is_due(s)).any(), next_pass, start)
    status = jnp.where(end.mode.relaxed, Status.INFEASIBLE, end.progress.status)
    return end._replace(progress=end.progress._replace(status=status.astype(end.progress.status.dtype)))
