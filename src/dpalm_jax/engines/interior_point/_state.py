"""What the Newton loop aims at, and what it knows of each lane between two steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._reduce import statistics
from ..._linear._kkt import PerLane
from ..._linear._refine import Misses
from ..._model._solution import Status
from ..._precision import precision
from .._base import RUNNING
from ..conic._program import Program
from ..conic.cones._base import Flags, Gap

Counts = Int[Array, " lanes"]

MAX_STEPS = 150
AIM = 1e-4  # of the tolerance. The last steps gain digits fast, so this costs little
POLISH_STEPS = 4  # in a row, and more while each gains a digit
_RUNAWAY = 1e3  # times the size of the start


class Goal(NamedTuple):
    tolerance: PerLane
    aim: PerLane
    limit: Counts
    least_curvature: PerLane  # of the variables that have one, or else zero
    has_active_sets: bool
    may_embed: bool  # a barrier holds its products still, while the embedding needs all of them to fall
    data_dtype: Any
    may_be_warm: bool = False

    @classmethod
    def of(
        cls, program: Program, tolerance: PerLane, finest: PerLane, limit: Counts, data_dtype: Any
    ) -> "Goal":
        eps, has_active_sets = jnp.finfo(tolerance.dtype).eps, program.has_active_sets
        # A product s·z that is smaller beside its terms leaves a cone's scaling too few digits.
        attainable = 10 * eps if has_active_sets else eps**0.65
        tolerance = tolerance if has_active_sets else jnp.maximum(tolerance, min(10 * attainable, 1e-4))
        aim = jnp.minimum(jnp.maximum(AIM * finest, attainable), tolerance)
        is_curved = program.is_variable & (program.curvature > 0)
        softest = statistics(maxima=[jnp.where(is_curved, 1 / program.curvature, 0)])[0]
        return cls(
            tolerance,
            aim,
            jnp.minimum(limit, MAX_STEPS),
            jnp.where(softest > 0, 1 / softest, 0),
            has_active_sets,
            not program.has_barriers,
            data_dtype,
        )


class Mode(NamedTuple):
    """What kind of step a lane takes next."""

    starting: Flags  # the interior point is still to be placed
    polish_steps: Counts  # on an active set, that may still follow
    embedded: Flags
    has_ray: Flags  # the cost falls along a ray, so it is dropped, and only feasibility is open
    relaxed: Flags  # it is infeasible, and looks for the least violation
    next_try: PerLane  # the μ below which the active set is tried
    ridge: PerLane
    ridge_factor: PerLane  # of the ridge, on an active set
    resets_dual: Flags  # the step on the active set forgets the multipliers
    dual_resets: Counts  # so far
    steepest: PerLane  # finite once the path has started again, without its huge costs
    raised_floor: PerLane  # the μ to settle at, where the path cannot be followed further

    @property
    def polishing(self) -> Flags:
        return self.polish_steps > 0

    @property
    def warm(self) -> Flags:
        return self.starting & self.polishing

    @property
    def first(self) -> Flags:
        return self.starting & ~self.polishing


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
    derivative_error: PerLane  # how far it is off centre, or 1 if its active set may be wrong
    merit: PerLane  # 1 or less at the aim


class Progress(NamedTuple):
    status: Counts
    steps: Counts
    stalled: Counts  # steps since the last progress
    short_steps: Counts
    marked_mu: PerLane  # at the last progress
    error: PerLane  # of the last point
    changes: PerLane  # of the guess of the active set, by the last step
    cost: PerLane  # the size of the objective's terms there
    gradient_scale: PerLane  # and that of the gradient's
    best: Score

    @property
    def going(self) -> Flags:
        return self.status == RUNNING


class Revision(NamedTuple):
    """Of the guess of the active set, by one step."""

    changes: PerLane
    held_rows: PerLane  # 1 if it has inequalities, whose multipliers may cancel
    nearly_active: PerLane  # 1 if it leaves a coordinate free within the tolerance of a bound
    ridge_error: PerLane  # how far the ridge has kept x from the solution on it


class Findings(NamedTuple):
    """What one step has shown."""

    misses: Misses
    revision: Revision
    cost: PerLane
    gradient_scale: PerLane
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
            none + POLISH_STEPS * has_start,
            no,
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
        Progress(status, none, none, none, far, far, far, one, far, Score(far, far, far)),
    )
