"""The Newton loop's decisions: which kind of step comes next, and with what ridges.

There are three policies. Polishing steps on the active set are tried once it looks known. The embedding
takes over when the path is blocked or runs away. The ridge is the least that the factor's accuracy allows.
"""

import jax.numpy as jnp

from ..._jax._loop import select
from ..._linear._kkt import PerLane
from ..._linear._refine import Misses
from ..._precision import precision
from ..conic.cones._base import Flags, Floors
from ._state import (
    POLISH_STEPS,
    Counts,
    Findings,
    Goal,
    Mode,
    Path,
    Progress,
    Revision,
    Score,
)
from ._system import StepKind
from ._termination import CLOSE, EASY_STEPS, drifts, enough_accuracy, status_after

_WARM_STEPS = 12  # about those of a cold start
_RETRY = 30  # after a wrong active set, μ must fall by this before the next try
_RIDGE_DECAY = 1e-2  # on an active set that stays, only the ridge keeps a step from being exact

_SHORT, _SHORT_STEPS = 0.1, 3  # so many steps shorter than this mean that the path is blocked

# The factor's relative residual at which the ridge shrinks, at which it grows, and at which the step is
# dropped.
_ACCURATE, _INACCURATE, _USELESS = 1e-4, 1e-2, 0.5
_LEAST_RIDGE = 1e-6  # of the first

_OUTLIER = 10  # times the gradient's scale. A larger multiplier is due to a huge cost
_CANCELLING = 1e2  # likewise. Larger multipliers cancel in Aᵀν, and their rounding blocks the path


def request(
    goal: Goal, least_sizes: tuple[PerLane, PerLane], mode: Mode, path: Path, progress: Progress
) -> StepKind:
    limits, going = precision(goal.aim.dtype), progress.going
    # Once the tolerance is met there is a solution, and the embedding has nothing more to find.
    embedded = (
        going & mode.embedded & ~mode.starting & ~mode.polishing & (progress.best.error > goal.tolerance)
    )
    refines = going & (
        mode.embedded | (progress.steps >= EASY_STEPS) | ((progress.stalled >= 2) & (progress.error < CLOSE))
    )
    if not goal.has_active_sets:
        drifting = drifts(goal, mode, progress)
        embedded, refines = embedded & ~drifting, refines & ~drifting
    # ρ = ridge · ratio / 10 and δ = 10 · ridge / ratio for ratio = ‖ν‖ / ‖x‖, so that ρ dx and δ dν are the
    # same share of their equations in any units.
    gradient_limit = _OUTLIER * progress.gradient_scale + least_sizes[1]
    primal, dual = (
        path.primal_size + least_sizes[0],
        jnp.minimum(path.dual_size + least_sizes[1], gradient_limit),
    )
    ratio = jnp.where(mode.starting, 1, dual / primal)
    ridge = jnp.where(mode.polishing, limits.ridge * mode.ridge_factor, mode.ridge)
    floors = None
    if not goal.has_active_sets:
        each = progress.cost / jnp.maximum(path.gap.degree, 1)
        # s · z = aim · (the least cost) · ‖x‖, so that s ≤ aim · ‖x‖ even for a multiplier z of that cost.
        least = goal.aim * jnp.clip(100 * least_sizes[1] * primal, 1e-10 * each, 1e-3 * each)
        floors = Floors(jnp.maximum(least, mode.raised_floor), goal.aim, goal.tolerance * each / 10)
    # Dependent rows disagree by the data's rounding, which adds eps / δ to ν. So δ is at least 10 eps.
    conflict = jnp.where(mode.polishing, 10 * jnp.finfo(goal.data_dtype).eps * mode.ridge_factor, 0)
    # An offset in x makes the ratio small, but dν is still about curvature · dx.
    dual_ratio = jnp.where(mode.polishing, jnp.maximum(ratio, goal.least_curvature), ratio)
    ridges = ridge * ratio / 10, 10 * jnp.maximum(ridge, conflict) / dual_ratio
    return StepKind(
        mode.first,
        mode.polishing,
        mode.warm & going if goal.may_be_warm else None,
        mode.resets_dual,
        embedded & (path.gap.excess > 0) & goal.may_embed,
        refines & ~mode.relaxed,  # refinement would take δ for a ridge, and undo it
        ratio,
        jnp.where(mode.starting, 0, 1 / gradient_limit),
        mode.steepest,
        *ridges,
        path.length,
        path.gap,
        floors,
    )


def is_sound(misses: Misses) -> Flags:
    return misses.rounding < _USELESS


def converges(mode: Mode, progress: Progress, changes: PerLane) -> Flags:
    """Whether a warm start's guess has changed in fewer places than before. Then it is revised unjudged."""
    return mode.warm & (changes > 0) & (changes < progress.changes) & (progress.steps < _WARM_STEPS)


def _may_conflict(goal: Goal, mode: Mode, revision: Revision, error: PerLane) -> Flags:
    """Whether an active set that stays may hold both sides of a narrow band. Their multipliers cancel."""
    stays = mode.polishing & (revision.changes == 0) & (revision.held_rows > 0)
    return stays & (error > enough_accuracy(goal)) & (mode.dual_resets == 0)


def _polish_steps(mode: Mode, due: Flags, error: PerLane, last_error: PerLane, decays: Flags) -> Counts:
    """The first try gets a second. Further ones follow while each gets nearer, or the ridge `decays`.

    A guess whose errors exceed their terms is not mended, unless there is no path to go back to.
    """
    nearer = (error < last_error / 2) | (mode.polish_steps == POLISH_STEPS) | decays
    nearer &= error < jnp.where(mode.starting, jnp.inf, 1)
    left = jnp.maximum(mode.polish_steps - 1, error < last_error / 10)
    return jnp.where(mode.polishing, jnp.where(nearer, left, 0), jnp.where(due, POLISH_STEPS, 0))


def _ridge(mode: Mode, misses: Misses) -> PerLane:
    """Toward the ridge whose own error equals that of the rounding which it holds down."""
    shrinks = (misses.rounding < _ACCURATE) & (misses.ridge > 100 * misses.rounding)
    factor = jnp.where(misses.rounding > _INACCURATE, 10, jnp.where(shrinks, 0.1, 1))
    ridge = mode.ridge * jnp.where(mode.polishing, 1, jnp.where(is_sound(misses), factor, 100))
    return jnp.maximum(ridge, _LEAST_RIDGE * precision(ridge.dtype).ridge)


def decide(
    goal: Goal, mode: Mode, before: Path, path: Path, progress: Progress, found: Findings
) -> tuple[Mode, Progress]:
    """After a step that took the path from `before`."""
    error, mu, interior, steps = (
        found.score.error,
        path.mu,
        ~mode.polishing & ~mode.starting,
        progress.steps + 1,
    )
    best = select(found.score.merit < progress.best.merit, found.score, progress.best)
    within = best.error <= goal.tolerance
    to_solution, to_certificate = mu < progress.marked_mu / 2, path.size > 3 * before.size
    # Offsets and small multipliers meet the tolerance early, so a path that is easy to follow is followed.
    is_easy = (path.length > _SHORT) & (found.misses.rounding < _ACCURATE)
    follows = not goal.has_active_sets and is_easy & (path.gap.total < (1 - _SHORT) * before.gap.total)
    advanced = (best.merit < progress.best.merit / 2) | jnp.where(
        within, follows, to_solution | to_certificate
    )
    stalled = jnp.where(advanced | mode.first, 0, progress.stalled + ~mode.polishing)
    short_steps = jnp.where(mode.first, 0, progress.short_steps + (interior & (path.length < _SHORT)))

    changes = found.revision.changes
    looks_known = ((changes <= 1) & (path.gap.total < before.gap.total)) | (error < CLOSE)
    due = interior & (mu <= mode.next_try) & looks_known & goal.has_active_sets
    # Without an interior the path leaves huge multipliers that cancel. Every other try does without them.
    cancels = due & (path.dual_size > _OUTLIER * found.gradient_scale) & (mode.dual_resets % 2 == 0)
    resets_dual = (cancels | _may_conflict(goal, mode, found.revision, error)) & ~found.descends
    polish_steps = _polish_steps(
        mode, due, error, progress.error, (changes == 0) & (error <= enough_accuracy(goal))
    )
    polish_steps = jnp.maximum(polish_steps, converges(mode, progress, changes) & is_sound(found.misses))
    polish_steps = jnp.where(found.descends, 0, jnp.where(resets_dual, POLISH_STEPS, polish_steps))
    blocked = (short_steps >= _SHORT_STEPS) | ((path.runs_away | (steps >= EASY_STEPS)) & (stalled >= 2))
    embeds = interior & ~mode.embedded & ~within & blocked
    settles = within & (mode.raised_floor == 0) & (stalled >= 2) & (not goal.has_active_sets)
    # A huge cost makes the first multipliers huge, and those that cancel stay so.
    is_stuck = interior & ~within & (mode.embedded | embeds | (mode.dual_resets > 0)) & ~path.runs_away
    restarts = is_stuck & (path.dual_size > _CANCELLING * found.gradient_scale) & jnp.isinf(mode.steepest)
    restarts &= goal.has_active_sets
    polish_steps, resets_dual = jnp.where(restarts, 0, polish_steps), resets_dual & ~restarts
    following = Mode(
        starting=(mode.starting & (mode.polishing | ~is_sound(found.misses))) | found.descends | restarts,
        polish_steps=polish_steps,
        embedded=(mode.embedded | embeds) & ~restarts,
        has_ray=mode.has_ray | found.descends,
        relaxed=mode.relaxed,
        next_try=jnp.where(mode.first, jnp.inf, jnp.where(due, mu / _RETRY, mode.next_try)),
        ridge=jnp.where(restarts, precision(mu.dtype).ridge, _ridge(mode, found.misses)),
        ridge_factor=jnp.where(
            mode.polishing & (polish_steps > 0) & ~resets_dual,
            mode.ridge_factor * jnp.where(changes == 0, _RIDGE_DECAY, 1),
            1,
        ),
        resets_dual=resets_dual,
        dual_resets=~restarts * (mode.dual_resets + (resets_dual | (due & (mode.dual_resets % 2 == 1)))),
        steepest=jnp.where(restarts, found.gradient_scale, mode.steepest),
        raised_floor=jnp.where(settles, jnp.maximum(mu, jnp.finfo(mu.dtype).tiny), mode.raised_floor),
    )

    moved = Progress(
        status=progress.status,
        steps=steps,
        stalled=stalled,
        short_steps=short_steps,
        marked_mu=jnp.where(mode.first | advanced, mu, progress.marked_mu),
        error=error,
        changes=changes,
        cost=jnp.where(jnp.isfinite(found.cost), found.cost, progress.cost),
        gradient_scale=jnp.where(
            interior & jnp.isfinite(found.gradient_scale), found.gradient_scale, progress.gradient_scale
        ),
        best=best,
    )
    moved = moved._replace(
        status=status_after(goal, mode, following, path, progress, moved, found, due),
        stalled=jnp.where(embeds | settles, 0, stalled),
        best=select(found.descends, Score(jnp.inf, jnp.inf, jnp.inf), best),  # type: ignore
    )
    return following, select(progress.going, moved, progress)
