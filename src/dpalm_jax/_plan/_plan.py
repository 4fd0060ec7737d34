"""Which phases solve a problem: the plan, made once while tracing, and its schedule for a batch."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._linear._assemble import BackEnd
from .._linear.sparse._costs import suitable_lanes
from .._model._form import StandardForm
from .._model._lifting import Lifted, conic_forms, grouped_forms, lift
from ._back_ends import affordable, cheapest, may_factor
from ._choices import Call, LinearStep, Options, Plan, Strategy, Wishes
from ._linear_step import linear_step, step_cost
from ._pivoting import finishes_by_pivots, pivot_group, pivoted_sizes

_NEWTON_STEPS, _DENSE_STEPS, _SPARSE_STEPS = 13, 100, 1000  # that a solve is expected to take
_BRIEF = 2e6  # a call this short is not worth the time to compile the paper's steps as well
_CENTRAL_WORTH = (
    3  # how much slower than steps an interior point may be, for a derivative that units cannot upset
)
_NO_INTERIOR_POINT = (
    "InteriorPoint: the problem has a function that only its prox describes, or is too large to factor. "
    "Use AdaptiveALM(), or raise memory_limit."
)
_STEP_NAMES = {"rows": "closed form", "columns": "closed form", "gram": "dense"}


def step_name(step: LinearStep) -> str:
    return _STEP_NAMES.get(step.method, step.method)


def _solve_costs(form: StandardForm, plan: Plan, lifted: Lifted, call: Call) -> tuple[float, float]:
    """Of a solve by Newton steps, and by the paper's. On a CPU, so that no platform has other phases."""
    call, step = call._replace(platform="cpu"), plan.step
    per_step, factoring = step_cost(form, step, call)
    structured = step.method == "sparse" or not (form.A._is_dense or step.method in ("rows", "columns"))
    steps = per_step * (_SPARSE_STEPS if structured and form.m else _DENSE_STEPS)
    steps += 0 if plan.wishes.steps else factoring / (call.batch if call.shared else 1)
    return _NEWTON_STEPS * cheapest(plan.back_ends, form, lifted, call).cost, steps


def make_plan(form: StandardForm, options: Options, wishes: Wishes, given: LinearStep | None = None) -> Plan:
    """`given` is the linear step of the user's factor."""
    if options.newton_dtype == "float32" and form.dtype != "float32":
        raise ValueError(
            'AdaptiveALM: newton_dtype="float32" needs float32 data. Convert the data, or leave it "auto".'
        )
    if wishes.factor and options.engine != "balanced ALM":  # for a derivative, or for `factorize`
        options = options._replace(engine=None)
    named = options.engine
    if not (wishes.factor or wishes.derivative) and (sizes := pivoted_sizes(form, options)):
        return Plan(options, wishes, given or LinearStep("none", False, form.dtype), "active set", (), sizes)
    step = given or linear_step(form, options)
    conics = conic_forms(form) if may_factor(form, step, options) else None
    lifted = None if conics is None else lift(form, conics)
    if lifted is None or not (back_ends := affordable(form, lifted, options)):
        if named == "interior point":
            raise ValueError(_NO_INTERIOR_POINT)
        return Plan(options, wishes, step, "balanced ALM")
    pairs = lifted.curved_size + lifted.inequality_count
    plan = Plan(options, wishes, step, "balanced ALM", back_ends, lifted.A._sizes, pairs)
    newton, steps = _solve_costs(form, plan, lifted, Call())  # the batch in which steps gain most
    if form.has_active_sets:
        leads, needs_steps = newton <= steps, wishes.factor
    else:  # whatever the batch, so that an item's answer does not depend on it
        # The prox of a user's function is a search in their float type, and only Newton steps see its scale.
        prefers_steps = wishes.steps and not any(term.users for term in lifted.smooth)
        leads = not prefers_steps and newton <= max(_CENTRAL_WORTH * steps, _BRIEF / 2)
        needs_steps = wishes.factor or wishes.tolerance
    leads = leads if named is None else named == "interior point"
    if given is None and leads and not needs_steps:
        step = LinearStep("none", False, form.dtype)
    elif given is None and not wishes.factor:
        # Newton steps make up for a poor β. In float32 the factor for a fixed one would be too inexact.
        step = step._replace(may_fix_beta=form.is_polyhedral and form.dtype == "float64")
    return dataclasses.replace(plan, step=step, engine="interior point" if leads else "balanced ALM")


def _first_finish(form: StandardForm, plan: Plan, lifted: Lifted | None, call: Call) -> int:
    if plan.newton_leads:
        return 0 if plan.wishes.tolerance and not form.has_active_sets else 1
    # A factor does not make it later, since the last item of a batch keeps a whole group stepping.
    m, n = form.A._sizes
    latest = min(max((m + n) // 3, 200) if form.P is None else max(m + n, 300), 1000)
    if lifted is None:
        return latest
    newton, steps = _solve_costs(form, plan, lifted, call)
    is_brief = newton * call.batch <= _BRIEF and not plan.wishes.steps
    if form.has_active_sets and plan.options.engine is None and (newton <= steps or is_brief):
        return 1
    return int(np.clip(newton / step_cost(form, plan.step, call)[0] / 2, 200, latest))


def _step_group(form: StandardForm, call: Call) -> int:
    """On a CPU a group should stay in the cache. An accelerator is busy only with the whole batch."""
    m, n = form.A._sizes
    if call.platform != "cpu":
        group = call.batch
    elif call.shared:
        group = max(32, min((m + n) // 16, 256), 2**13 // (m + n), call.batch // 32)
    else:
        group = max(1, 2**16 // max(m * n + (0 if form.P is None else n * n), 1))
    return -(-call.batch // max(1, call.batch // group))  # so that no group is all but empty


def _newton_group(back_end: BackEnd | None, room: int, call: Call, for_all: bool) -> int:
    """At most `room` items fit. Newton steps are `for_all`, or for the few that the paper's steps leave."""
    if call.platform != "cpu":
        lanes = call.batch
    elif back_end is None or back_end.name != "sparse":
        lanes = 1
    elif not for_all:  # lanes share the reading of the lists, but wait for each other
        lanes = 4
    else:
        lanes = suitable_lanes(call.platform, call.batch, back_end.numbers)
    return min(lanes, room, call.batch)


def schedule(form: StandardForm, plan: Plan, call: Call, by_modes: bool = False) -> Strategy:
    """The plan, filled in for one batch and platform.

    `by_modes`, the back end is that of a derivative which decomposes the Jacobian of each prox.
    """
    options, narrow = plan.options, call.platform == "other" or plan.options.newton_dtype == "float32"
    dtype = form.dtype if narrow else jnp.dtype("float64")
    if plan.engine == "active set":
        group = pivot_group(plan, call)
        return Strategy(plan.engine, "none", 0, "pivots", "the last factor", str(dtype), group, group, None)
    lifted, kinds = lift(form, conic_forms(form) or ()) if plan.back_ends else None, plan.back_ends
    first_finish = _first_finish(form, plan, lifted, call)
    if by_modes and not form.has_active_sets:
        lifted = lift(form, grouped_forms(form)) if may_factor(form, plan.step, options) else None
        kinds, first_finish = (
            () if lifted is None else affordable(form, lifted, options),
            max(first_finish, 2),
        )
    if first_finish > 1 and form.is_piecewise and form.A._is_dense and "dense" in kinds:
        kinds = ["dense"]  # few items get this far, and LAPACK compiles faster than lists
    back_end = cheapest(kinds, form, lifted, call) if kinds and lifted else None

    finish, room = "matrix-free", call.batch
    if back_end is not None:
        finish = back_end.name if back_end.name in ("sparse", "transport") else "dense"
        room = max(1, options.memory_limit // (back_end.numbers * dtype.itemsize))
    derivative = finish if first_finish <= 1 else f"iterative, then {finish}"
    return Strategy(
        engine="interior point" if first_finish <= 1 else "balanced ALM",
        linear_step=finish if first_finish == 1 else step_name(plan.step),
        first_finish=first_finish,
        finish="pivots" if back_end and first_finish > 1 and finishes_by_pivots(form, plan) else finish,
        derivative="iterative" if back_end is None else derivative,
        newton_dtype=str(dtype),
        step_group=_step_group(form, call),
        newton_group=_newton_group(back_end, room, call, for_all=first_finish <= 1),
        _back_end=back_end,
    )
