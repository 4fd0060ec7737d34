"""The Newton loop's decisions: which kind of step comes next, with what ridge, and when to stop.

There are three policies. Steps on the active set are tried once it looks known. The embedding takes over when
the path is blocked or runs away. The ridge is the least that the factor's accuracy allows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._loop import select
from ..._jax._reduce import statistics
from ..._linear._kkt import PerLane
from ..._linear._refine import Misses
from ..._model._residuals import Errors
from ..._model._solution import Status
from ..._precision import precision
from .._base import RUNNING
from ..conic._program import Program
from ..conic.cones._base import Flags, Floors, Gap, OffCentre
from ._system import StepKind

Counts = Int[Array, " lanes"]

_MAX_STEPS = 150
_EASY_STEPS = 20  # that most problems end within. Later ones are refined, and each is judged
_PATIENCE, _LAST_TRIES = 40, 3  # steps without progress: before the tolerance is met, and after
_AIM = 1e-4  # of the tolerance. The last steps gain digits fast, so this costs little
_ROUNDING_AIM = 1e-12  # for a degenerate active set, which rounding keeps changing
_LAG = 1e-9  # of the size of x
_SURE = 10  # times that lag, within which an active set that stays is taken for the right one
_NEAR = 1e-7  # of the largest μ. Before it no point is worth judging
_CLOSE = 1e-3  # an error at which little but the end is left

_EXACT_STEPS = 4  # in a row, and more while each gains a digit
_RETRY = 30  # after a wrong active set, μ must fall by this before the next try
_SOFTER = 1e-2  # on an active set that stays, only the ridge keeps a step from being exact

_SHORT, _SHORT_STEPS = 0.1, 3  # so many steps shorter than this mean that the path is blocked
_RUNAWAY = 1e3  # times the size of the start

# The factor's relative residual at which the ridge shrinks, at which it grows, and at which the step is
# dropped.
_ACCURATE, _INACCURATE, _USELESS = 1e-4, 1e-2, 0.5
_LEAST_RIDGE = 1e-6  # of the first

_OUTLIER = 10  # times the force. A multiplier beyond it only balances a huge cost
_CANCELLING = 1e2  # likewise, and the path cannot get past multipliers beyond it
_OUTSIDE = 1e15  # ranks every point beyond the tolerance behind those within it


class Goal(NamedTuple):
    tolerance: PerLane
    aim: PerLane
    limit: Counts
    least_curvature: PerLane  # of the variables that have one, or else zero
    has_active_sets: bool
    may_embed: bool  # a barrier holds its products still, while the embedding needs all of them to fall
    data_dtype: Any

    @classmethod
    def of(
        cls, program: Program, tolerance: PerLane, finest: PerLane, limit: Counts, data_dtype: Any
    ) -> "Goal":
        eps, has_active_sets = jnp.finfo(tolerance.dtype).eps, program.has_active_sets
        # A product s·z that is smaller beside its terms leaves a cone's scaling too few digits.
        attainable = 10 * eps if has_active_sets else eps**0.65
        tolerance = tolerance if has_active_sets else jnp.maximum(tolerance, min(10 * attainable, 1e-4))
        aim = jnp.minimum(jnp.maximum(_AIM * finest, attainable), tolerance)
        is_bent = program.is_variable & (program.curvature > 0)
        softest = statistics(maxima=[jnp.where(is_bent, 1 / program.curvature, 0)])[0]
        return cls(
            tolerance,
            aim,
            jnp.minimum(limit, _MAX_STEPS),
            jnp.where(softest > 0, 1 / softest, 0),
            has_active_sets,
            not program.has_barriers,
            data_dtype,
        )


class Mode(NamedTuple):
    """What kind of step a lane takes next."""

    starting: Flags  # the interior point is still to be placed
    exact_steps: Counts  # on an active set, that may still follow
    embedded: Flags
    has_ray: Flags  # the cost falls along a ray, so it is dropped, and only feasibility is open
    next_try: PerLane  # the μ below which the active set is tried
    ridge: PerLane
    softening: PerLane  # of the ridge, on an active set
    afresh: Flags  # the step on the active set forgets the multipliers
    fresh_starts: Counts  # so far
    steepest: PerLane  # finite once the path has started again, without its huge costs
    raised_floor: PerLane  # the μ to settle at, where the path cannot be followed further

    @property
    def exact(self) -> Flags:
        return self.exact_steps > 0

    @property
    def first(self) -> Flags:
        return self.starting & ~self.exact


class Path(NamedTuple):
    """Measures of the interior point and of the last step."""

    gap: Gap
    primal_size: PerLane
    dual_size: PerLane
    length: PerLane
    start_size: PerLane
    peak_mu: PerLane

    @property
    def mu(self) -> PerLane:
        return self.gap.total / jnp.maximum(self.gap.degree, 1)

    @property
    def size(self) -> PerLane:
        return jnp.maximum(self.primal_size, self.dual_size)

    @property
    def runs_away(self) -> Flags:
        return self.size > _RUNAWAY * self.start_size


class Score(NamedTuple):
    error: PerLane
    doubt: PerLane  # in its derivative: how far it is off centre, or 1 if its active set may be wrong
    merit: PerLane  # 1 or less at the aim


class Progress(NamedTuple):
    status: Counts
    steps: Counts
    stalled: Counts  # steps since the last progress
    short_steps: Counts
    marked_mu: PerLane  # at the last progress
    error: PerLane  # of the last point
    cost: PerLane  # the size of the objective's terms there
    force: PerLane  # and that of the gradient's
    best: Score

    @property
    def going(self) -> Flags:
        return self.status == RUNNING


class Revision(NamedTuple):
    """Of the guess of the active set, by one step."""

    changes: PerLane
    held_rows: PerLane  # the inequalities in it, whose multipliers may cancel
    grazing: PerLane  # the coordinates that it leaves free within the tolerance of a bound
    lag: PerLane  # how far the ridge has kept x from the solution on it


class Findings(NamedTuple):
    """What one step has shown."""

    misses: Misses
    revision: Revision
    cost: PerLane
    force: PerLane
    score: Score
    infeasible: Flags
    descends: Flags  # the cost, along a ray


def initial(goal: Goal, has_start: Flags) -> tuple[Mode, Path, Progress]:
    zero, none, no = jnp.zeros_like(goal.aim), jnp.zeros_like(goal.limit), jnp.zeros_like(has_start)
    one, far = zero + 1, zero + jnp.inf
    status = jnp.where(goal.limit > 0, RUNNING, Status.MAX_STEPS).astype(none.dtype)
    return (
        Mode(
            ~no,
            none + _EXACT_STEPS * has_start,
            no,
            no,
            far,
            zero + precision(zero.dtype).ridge,
            one,
            no,
            none,
            far,
            zero,
        ),
        Path(Gap(one, one, one), zero, zero, one, zero, far),
        Progress(status, none, none, none, far, far, one, far, Score(far, far, far)),
    )


def _drifts(goal: Goal, mode: Mode, progress: Progress) -> Flags:
    """Whether it is stuck just outside the tolerance, as when a cone program's optimum is not attained.

    Then only the ridge keeps the steps long, so they go on slowly without refinement, which would undo it.
    """
    just_outside = (goal.tolerance < progress.best.error) & (progress.best.error < 10 * goal.tolerance)
    return mode.embedded & (progress.stalled >= _LAST_TRIES) & just_outside


def request(
    goal: Goal, least_sizes: tuple[PerLane, PerLane], mode: Mode, path: Path, progress: Progress
) -> StepKind:
    limits, going = precision(goal.aim.dtype), progress.going
    # Once the tolerance is met there is a solution, and the embedding has nothing more to find.
    embedded = going & mode.embedded & ~mode.starting & ~mode.exact & (progress.best.error > goal.tolerance)
    careful = going & (
        mode.embedded
        | (progress.steps >= _EASY_STEPS)
        | ((progress.stalled >= 2) & (progress.error < _CLOSE))
    )
    if not goal.has_active_sets:
        drifts = _drifts(goal, mode, progress)
        embedded, careful = embedded & ~drifts, careful & ~drifts
    # The ridge on whichever of x and ν is the larger shrinks, so that it does not hold that one back.
    usual_force = _OUTLIER * progress.force + least_sizes[1]
    primal, dual = (
        path.primal_size + least_sizes[0],
        jnp.minimum(path.dual_size + least_sizes[1], usual_force),
    )
    ratio = jnp.where(mode.starting, 1, dual / primal)
    ridge = jnp.where(mode.exact, limits.ridge * mode.softening, mode.ridge)
    floors = None
    if not goal.has_active_sets:
        each = progress.cost / jnp.maximum(path.gap.degree, 1)
        # A multiplier may be as small as the least cost in the data, and its slack must still vanish.
        least = goal.aim * jnp.clip(100 * least_sizes[1] * primal, 1e-10 * each, 1e-3 * each)
        floors = Floors(jnp.maximum(least, mode.raised_floor), goal.aim, goal.tolerance * each / 10)
    # Rows that agree only to the data's rounding would push ν by their conflict over the ridge.
    conflict = jnp.where(mode.exact, 10 * jnp.finfo(goal.data_dtype).eps * mode.softening, 0)
    # An offset in x makes the ratio small, but ν must still grow by the curvature times each move of x.
    stiffness = jnp.where(mode.exact, jnp.maximum(ratio, goal.least_curvature), ratio)
    ridges = ridge * ratio / 10, 10 * jnp.maximum(ridge, conflict) / stiffness
    return StepKind(
        mode.first,
        mode.exact,
        mode.afresh,
        embedded & (path.gap.excess > 0) & goal.may_embed,
        careful,
        ratio,
        jnp.where(mode.starting, 0, 1 / usual_force),
        mode.steepest,
        *ridges,
        path.length,
        path.gap,
        floors,
    )


def is_sound(misses: Misses) -> Flags:
    return misses.rounding < _USELESS


def is_worth_judging(goal: Goal, mode: Mode, path: Path, progress: Progress) -> Flags:
    late = (progress.steps + 1 >= goal.limit) | (progress.steps + 1 >= _EASY_STEPS)
    return progress.going & (mode.exact | mode.embedded | late | (path.mu <= _NEAR * path.peak_mu))


def may_have_no_solution(goal: Goal, mode: Mode, path: Path, progress: Progress) -> Flags:
    is_open = progress.going & (progress.best.error > goal.tolerance) & ~mode.exact & ~mode.starting
    return is_open & (mode.embedded | path.runs_away)


def _enough(goal: Goal) -> PerLane:
    """The error that an active set which stays may have. Its rows agree only to the data's rounding."""
    return jnp.maximum(goal.aim, jnp.minimum(goal.tolerance, jnp.finfo(goal.data_dtype).eps))


def _may_conflict(goal: Goal, mode: Mode, revision: Revision, error: PerLane) -> Flags:
    """Whether an active set that stays may hold both sides of a narrow band. Their multipliers cancel."""
    stays = mode.exact & (revision.changes == 0) & (revision.held_rows > 0)
    return stays & (error > _enough(goal)) & (mode.fresh_starts == 0)


def score(goal: Goal, mode: Mode, path: Path, errors: Errors, revision: Revision, off: OffCentre) -> Score:
    """Where the data have an offset, a wrong active set meets the tolerance. So it must also stay.

    Without active sets, x and its derivative are as near as μ on the central path, but only as near as √μ
    beside it.
    """
    error = jnp.maximum(jnp.maximum(errors.residual, errors.gap), 100 * off.at_barriers**2)
    # Far out along a certificate every residual is small beside its terms. But there μ does not fall.
    error = jnp.where(mode.embedded & (path.mu > _CLOSE * path.peak_mu), jnp.maximum(error, 1), error)
    if goal.has_active_sets:
        eps, enough = float(jnp.finfo(error.dtype).eps), _enough(goal)
        rounding = jnp.minimum(goal.aim, max(_ROUNDING_AIM, 100 * eps))
        stays = mode.exact & (revision.changes == 0)
        distance = error / jnp.where(stays, enough, rounding)
        # Along a direction that is softer than the ridge, x can be far off while the residual is tiny.
        lag = jnp.fmin(
            revision.lag / (path.primal_size * jnp.minimum(enough, max(_LAG, 100 * eps))), error / eps
        )
        distance, doubt = jnp.maximum(distance, lag), jnp.zeros_like(error)
        if error.dtype != jnp.float64:  # there a wrong active set can look exact
            is_unconfirmed = ~stays | (lag > _SURE)
            distance += _SURE * is_unconfirmed
            doubt += is_unconfirmed | (revision.grazing > 0)
    else:
        doubt = off.anywhere
        distance = jnp.maximum(errors.residual / goal.aim, off.anywhere / jnp.sqrt(_AIM * goal.tolerance))
    merit = jnp.where(
        error <= goal.tolerance, jnp.fmin(distance, _OUTSIDE), _OUTSIDE * error / goal.tolerance
    )
    return Score(error, doubt, merit)


def _exact_steps(mode: Mode, due: Flags, error: PerLane, last_error: PerLane, softens: Flags) -> Counts:
    """The first try gets a second, and further ones follow while each gets nearer, or `softens`.

    A guess whose errors exceed their terms is not mended, unless there is no path to go back to.
    """
    nearer = (error < last_error / 2) | (mode.exact_steps == _EXACT_STEPS) | softens
    nearer &= error < jnp.where(mode.starting, jnp.inf, 1)
    left = jnp.maximum(mode.exact_steps - 1, error < last_error / 10)
    return jnp.where(mode.exact, jnp.where(nearer, left, 0), jnp.where(due, _EXACT_STEPS, 0))


def _ridge(mode: Mode, misses: Misses) -> PerLane:
    """Toward the ridge whose own error equals that of the rounding which it holds down."""
    shrinks = (misses.rounding < _ACCURATE) & (misses.ridge > 100 * misses.rounding)
    factor = jnp.where(misses.rounding > _INACCURATE, 10, jnp.where(shrinks, 0.1, 1))
    ridge = mode.ridge * jnp.where(mode.exact, 1, jnp.where(is_sound(misses), factor, 100))
    return jnp.maximum(ridge, _LEAST_RIDGE * precision(ridge.dtype).ridge)


def decide(
    goal: Goal, mode: Mode, before: Path, path: Path, progress: Progress, found: Findings
) -> tuple[Mode, Progress]:
    """After a step that took the path from `before`."""
    error, mu, interior, steps = found.score.error, path.mu, ~mode.exact & ~mode.starting, progress.steps + 1
    best = select(found.score.merit < progress.best.merit, found.score, progress.best)
    within = best.error <= goal.tolerance
    to_solution, to_certificate = mu < progress.marked_mu / 2, path.size > 3 * before.size
    # Offsets and small multipliers meet the tolerance early, so a path that is easy to follow is followed.
    is_easy = (path.length > _SHORT) & (found.misses.rounding < _ACCURATE)
    follows = not goal.has_active_sets and is_easy & (path.gap.total < (1 - _SHORT) * before.gap.total)
    advanced = (best.merit < progress.best.merit / 2) | jnp.where(
        within, follows, to_solution | to_certificate
    )
    stalled = jnp.where(advanced | mode.first, 0, progress.stalled + ~mode.exact)
    short_steps = jnp.where(mode.first, 0, progress.short_steps + (interior & (path.length < _SHORT)))

    changes = found.revision.changes
    looks_known = ((changes <= 1) & (path.gap.total < before.gap.total)) | (error < _CLOSE)
    due = interior & (mu <= mode.next_try) & looks_known & goal.has_active_sets
    # Without an interior the path leaves huge multipliers that cancel. Every other try does without them.
    cancels = due & (path.dual_size > _OUTLIER * found.force) & (mode.fresh_starts % 2 == 0)
    afresh = (cancels | _may_conflict(goal, mode, found.revision, error)) & ~found.descends
    exact_steps = _exact_steps(mode, due, error, progress.error, (changes == 0) & (error <= _enough(goal)))
    exact_steps = jnp.where(found.descends, 0, jnp.where(afresh, _EXACT_STEPS, exact_steps))
    blocked = (short_steps >= _SHORT_STEPS) | ((path.runs_away | (steps >= _EASY_STEPS)) & (stalled >= 2))
    embeds = interior & ~mode.embedded & ~within & blocked
    settles = within & (mode.raised_floor == 0) & (stalled >= 2) & (not goal.has_active_sets)
    # A huge cost makes the first multipliers huge, and those that cancel stay so.
    is_stuck = interior & ~within & (mode.embedded | embeds | (mode.fresh_starts > 0)) & ~path.runs_away
    restarts = is_stuck & (path.dual_size > _CANCELLING * found.force) & jnp.isinf(mode.steepest)
    restarts &= goal.has_active_sets
    exact_steps, afresh = jnp.where(restarts, 0, exact_steps), afresh & ~restarts
    following = Mode(
        starting=(mode.starting & (mode.exact | ~is_sound(found.misses))) | found.descends | restarts,
        exact_steps=exact_steps,
        embedded=(mode.embedded | embeds) & ~restarts,
        has_ray=mode.has_ray | found.descends,
        next_try=jnp.where(mode.first, jnp.inf, jnp.where(due, mu / _RETRY, mode.next_try)),
        ridge=jnp.where(restarts, precision(mu.dtype).ridge, _ridge(mode, found.misses)),
        softening=jnp.where(
            mode.exact & (exact_steps > 0) & ~afresh, mode.softening * jnp.where(changes == 0, _SOFTER, 1), 1
        ),
        afresh=afresh,
        fresh_starts=~restarts * (mode.fresh_starts + (afresh | (due & (mode.fresh_starts % 2 == 1)))),
        steepest=jnp.where(restarts, found.force, mode.steepest),
        raised_floor=jnp.where(settles, jnp.maximum(mu, jnp.finfo(mu.dtype).tiny), mode.raised_floor),
    )

    # A wrong active set can meet the tolerance, so the path is followed until its gap is lost in rounding.
    at_end = interior & ~due & (path.gap.total <= jnp.finfo(mu.dtype).eps * progress.cost)
    arrived = at_end & (error <= goal.tolerance) if goal.has_active_sets else mode.raised_floor > 0
    patience = jnp.where(arrived, _LAST_TRIES, jnp.where(within, _PATIENCE // 2, _PATIENCE))
    if not goal.has_active_sets:
        patience = jnp.where(_drifts(goal, mode, progress), _MAX_STEPS, patience)
    broken = following.ridge > 1e2
    spent = (stalled >= patience) | (steps >= goal.limit) | broken
    failure = jnp.where(jnp.isnan(found.misses.rounding), Status.NUMERICAL_ERROR, Status.MAX_STEPS)
    status = jnp.where(
        (best.merit <= 1) | (within & spent), Status.SOLVED, jnp.where(spent, failure, RUNNING)
    )
    status = jnp.where(
        found.infeasible, Status.INFEASIBLE, jnp.where(mode.has_ray & within, Status.UNBOUNDED, status)
    )
    moved = Progress(
        status=status.astype(steps.dtype),
        steps=steps,
        stalled=jnp.where(embeds | settles, 0, stalled),
        short_steps=short_steps,
        marked_mu=jnp.where(mode.first | advanced, mu, progress.marked_mu),
        error=error,
        cost=jnp.where(jnp.isfinite(found.cost), found.cost, progress.cost),
        force=jnp.where(interior & jnp.isfinite(found.force), found.force, progress.force),
        best=select(found.descends, Score(jnp.inf, jnp.inf, jnp.inf), best),  # type: ignore
    )
    return following, select(progress.going, moved, progress)
