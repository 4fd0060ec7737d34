"""How good a point of the Newton loop is, and when the loop stops."""

import jax.numpy as jnp

from ..._linear._kkt import PerLane
from ..._model._residuals import Errors
from ..._model._solution import Status
from .._base import RUNNING
from ..conic.cones._base import Flags, OffCentre
from ._state import (
    AIM,
    MAX_STEPS,
    Counts,
    Findings,
    Goal,
    Mode,
    Path,
    Progress,
    Revision,
    Score,
)

EASY_STEPS = 20  # that most problems end within. Later ones are refined, and each is judged
_PATIENCE, _LAST_TRIES = 40, 3  # steps without progress: before the tolerance is met, and after
CLOSE = 1e-3  # an error at which little but the end is left
_NEAR = 1e-7  # of the largest μ. Before it no point is worth judging
_ROUNDING_AIM = 1e-12  # for a degenerate active set, which rounding keeps changing
_RIDGE_ERROR = 1e-9  # that is allowed, over the size of x
_SURE = 10  # times that error, within which an active set that stays is taken for the right one
_OUTSIDE = 1e15  # ranks every point beyond the tolerance behind those within it


def drifts(goal: Goal, mode: Mode, progress: Progress) -> Flags:
    """Whether it is stuck just outside the tolerance, as when a cone program's optimum is not attained.

    Then only the ridge keeps the steps long, so they go on slowly without refinement, which would undo it.
    """
    just_outside = (goal.tolerance < progress.best.error) & (progress.best.error < 10 * goal.tolerance)
    return mode.embedded & (progress.stalled >= _LAST_TRIES) & just_outside


def is_worth_judging(goal: Goal, mode: Mode, path: Path, progress: Progress) -> Flags:
    late = (progress.steps + 1 >= goal.limit) | (progress.steps + 1 >= EASY_STEPS)
    return progress.going & (mode.polishing | mode.embedded | late | (path.mu <= _NEAR * path.peak_mu))


def may_have_no_solution(goal: Goal, mode: Mode, path: Path, progress: Progress) -> Flags:
    is_open = progress.going & (progress.best.error > goal.tolerance) & ~mode.polishing & ~mode.starting
    return is_open & (mode.embedded | path.runs_away)


def enough_accuracy(goal: Goal) -> PerLane:
    """The error that an active set which stays may have. Its rows agree only to the data's rounding."""
    return jnp.maximum(goal.aim, jnp.minimum(goal.tolerance, jnp.finfo(goal.data_dtype).eps))


def score(goal: Goal, mode: Mode, path: Path, errors: Errors, revision: Revision, off: OffCentre) -> Score:
    """Where the data have an offset, a wrong active set meets the tolerance. So it must also stay.

    Without active sets, x and its derivative are as near as μ on the central path, but only as near as √μ
    beside it.
    """
    error = jnp.maximum(jnp.maximum(errors.residual, errors.gap), 100 * off.at_barriers**2)
    # Far out along a certificate every residual is small beside its terms. But there μ does not fall.
    error = jnp.where(mode.embedded & (path.mu > CLOSE * path.peak_mu), jnp.maximum(error, 1), error)
    if goal.has_active_sets:
        eps, enough = float(jnp.finfo(error.dtype).eps), enough_accuracy(goal)
        rounding = jnp.minimum(goal.aim, max(_ROUNDING_AIM, 100 * eps))
        stays = mode.polishing & (revision.changes == 0)
        distance = error / jnp.where(stays, enough, rounding)
        # Along a direction that is softer than the ridge, x can be far off while the residual is tiny.
        ridge_error = jnp.fmin(
            revision.ridge_error / (path.primal_size * jnp.minimum(enough, max(_RIDGE_ERROR, 100 * eps))),
            error / eps,
        )
        distance, derivative_error = jnp.maximum(distance, ridge_error), jnp.zeros_like(error)
        if error.dtype != jnp.float64:  # there a wrong active set can look exact
            is_unconfirmed = ~stays | (ridge_error > _SURE)
            distance += _SURE * is_unconfirmed
            derivative_error += is_unconfirmed | (revision.nearly_active > 0)
    else:
        derivative_error = off.anywhere
        distance = jnp.maximum(errors.residual / goal.aim, off.anywhere / jnp.sqrt(AIM * goal.tolerance))
    merit = jnp.where(
        error <= goal.tolerance, jnp.fmin(distance, _OUTSIDE), _OUTSIDE * error / goal.tolerance
    )
    return Score(error, derivative_error, merit)


def status_after(
    goal: Goal,
    mode: Mode,
    following: Mode,
    path: Path,
    before: Progress,
    after: Progress,
    found: Findings,
    due: Flags,
) -> Counts:
    """After a step in `mode`. Where polishing is `due`, the path is not at its end."""
    interior, within = ~mode.polishing & ~mode.starting, after.best.error <= goal.tolerance
    # A wrong active set can meet the tolerance, so the path is followed until its gap is lost in rounding.
    at_end = interior & ~due & (path.gap.total <= jnp.finfo(path.mu.dtype).eps * before.cost)
    arrived = at_end & (after.error <= goal.tolerance) if goal.has_active_sets else mode.raised_floor > 0
    patience = jnp.where(arrived, _LAST_TRIES, jnp.where(within, _PATIENCE // 2, _PATIENCE))
    if not goal.has_active_sets:
        patience = jnp.where(drifts(goal, mode, before), MAX_STEPS, patience)
    broken = following.ridge > 1e2
    spent = (after.stalled >= patience) | (after.steps >= goal.limit) | broken
    failure = jnp.where(jnp.isnan(found.misses.rounding), Status.NUMERICAL_ERROR, Status.MAX_STEPS)
    status = jnp.where(
        (after.best.merit <= 1) | (within & spent), Status.SOLVED, jnp.where(spent, failure, RUNNING)
    )
    status = jnp.where(
        found.infeasible, Status.INFEASIBLE, jnp.where(mode.has_ray & within, Status.UNBOUNDED, status)
    )
    return status.astype(after.steps.dtype)
