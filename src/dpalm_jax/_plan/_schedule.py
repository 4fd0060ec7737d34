"""What the batch and the platform add to a plan: the back end of its factors, and the size of its groups."""

from collections.abc import Sequence

import jax.numpy as jnp

from .._linear._assemble import BackEnd
from .._linear.sparse._costs import suitable_lanes
from .._model._form import StandardForm
from .._model._lifting import grouped_forms, lift
from ._back_ends import affordable, cheapest, kind_of, may_factor
from ._choices import NEWTON, PIVOTS, BatchPlan, Call, Plan
from ._pivoting import pivot_group
from ._plan import steps_pay

_CACHED_ENTRIES = 2**16  # of the matrices of a group whose items have their own
_CACHED_COORDINATES = 2**13  # of the iterates of a group that shares its matrices
_FINISHING_LANES = 4  # they share the reading of a sparse factor's lists, but wait for each other


def _step_group(form: StandardForm, call: Call) -> int:
    """On a CPU a group should stay in the cache. An accelerator is busy only with the whole batch."""
    m, n = form.A._sizes
    if call.platform != "cpu":
        group = call.batch
    elif call.shared:
        group = max(32, min((m + n) // 16, 256), _CACHED_COORDINATES // (m + n), call.batch // 32)
    else:
        group = max(1, _CACHED_ENTRIES // max(m * n + (0 if form.P is None else n * n), 1))
    return -(-call.batch // max(1, call.batch // group))  # so that no group is all but empty


def _with_back_end(
    form: StandardForm, plan: Plan, blank: BatchPlan, back_ends: Sequence[BackEnd], for_all: bool
) -> BatchPlan:
    """The factors are `for_all` items, or for the few that another method leaves."""
    call = blank.call
    if not back_ends:
        return blank._replace(back_end=None, newton_group=1 if call.platform == "cpu" else call.batch)
    if not for_all and form.is_piecewise and form.A._is_dense:  # LAPACK compiles faster than lists
        back_ends = [each for each in back_ends if kind_of(each) == "dense"] or back_ends
    back_end = cheapest(back_ends, call)
    if call.platform != "cpu":
        lanes = call.batch
    elif back_end.name == "sparse":
        lanes = suitable_lanes(call.platform, call.batch, back_end.numbers) if for_all else _FINISHING_LANES
    else:
        lanes = 1
    room = max(1, plan.options.memory_limit // (back_end.numbers * blank.newton_dtype.itemsize))
    return blank._replace(back_end=back_end, newton_group=min(lanes, room, call.batch))


def schedule(form: StandardForm, plan: Plan, call: Call) -> BatchPlan:
    route = NEWTON if plan.may_skip_steps and not steps_pay(form, plan, call) else plan.route
    narrow = call.platform == "other" or plan.options.newton_dtype == "float32"
    dtype = form.dtype if narrow else jnp.dtype("float64")
    handover = plan.handover if route.lead == "balanced ALM" else 0
    if route == PIVOTS:
        return BatchPlan(call, route, handover, None, dtype, *[pivot_group(plan, call)] * 2)
    blank = BatchPlan(call, route, handover, None, dtype, _step_group(form, call), 0)
    return _with_back_end(form, plan, blank, plan.back_ends, for_all=route.lead == "interior point")


def refactoring(form: StandardForm, plan: Plan, first: BatchPlan) -> BatchPlan | None:
    """For the derivative's systems that its first solve leaves, if the route factors them and that fits.

    Away from the central path, a function without corners enters by the eigenvectors of its prox's Jacobian.
    """
    if not first.route.refactors:
        return None
    if not form.has_active_sets:
        may = may_factor(form, plan.step, plan.options)
        back_ends = affordable(form, lift(form, grouped_forms(form)), plan.options) if may else ()
        first = _with_back_end(form, plan, first, back_ends, for_all=False)
    return first if first.back_end else None
