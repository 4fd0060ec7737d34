"""Which engines solve a problem and its derivative. It is decided once, while the call is traced."""

import dataclasses

import numpy as np

from .._model._form import StandardForm
from .._model._lifting import conic_forms, lift
from .._model._local_prox import inequality_count, is_large
from ._back_ends import affordable, cheapest, may_factor
from ._choices import (
    NEWTON,
    NEWTON_CG,
    NEWTON_THEN_STEPS,
    PIVOTS,
    STEPS,
    STEPS_THEN_NEWTON,
    STEPS_THEN_PIVOTS,
    Call,
    LinearStep,
    Options,
    Plan,
    Wishes,
)
from ._linear_step import linear_step, step_cost
from ._pivoting import finishes_by_pivots, pivoted_sizes

_NEWTON_STEPS, _DENSE_STEPS, _SPARSE_STEPS = 13, 100, 1000  # that a solve is expected to take
_CONE_STEPS = 200  # on dense rows with no quadratic term: such cone programs took over 170, others 45 to 135
_EARLIEST_HANDOVER, _LATEST_HANDOVER = 200, 1000  # steps
_BRIEF = 2e6  # nanoseconds. A call this short is not worth the time to compile the paper's steps as well
_NEWTON_PREMIUM = 3  # times the steps' cost that an interior point may have, for a derivative free of units
_NO_INTERIOR_POINT = (
    "InteriorPoint: the problem has a function that only its prox describes, or is too large to factor. "
    "Use AdaptiveALM(), or raise memory_limit."
)


def _solve_costs(form: StandardForm, plan: Plan, call: Call) -> tuple[float, float]:
    """Of a solve by Newton steps, and by the paper's. On a CPU, so that no platform has another route."""
    call, step = call._replace(platform="cpu"), plan.step
    per_step, factoring = step_cost(form, step, call)
    structured = step.method == "sparse" or not (form.A._is_dense or step.method in ("rows", "columns"))
    is_slow = form.m and not (form.has_active_sets or form.has_quadratic_term)
    steps = per_step * (_SPARSE_STEPS if structured and form.m else _CONE_STEPS if is_slow else _DENSE_STEPS)
    steps += 0 if plan.wishes.steps else factoring / (call.batch if call.shared else 1)
    return _NEWTON_STEPS * cheapest(plan.back_ends, call).cost, steps


def steps_pay(form: StandardForm, plan: Plan, call: Call) -> bool:
    """Whether this call of an LP or QP gains enough from the paper's steps."""
    newton, steps = _solve_costs(form, plan, call)
    return steps < newton and (plan.wishes.steps or newton * call.batch > _BRIEF)


def _handover(form: StandardForm, plan: Plan) -> int:
    """When the steps have cost half as much as a solve by Newton steps, within limits that grow with size."""
    m, n = form.A._sizes
    latest = np.clip(
        (m + n) // 3 if form.P is None else max(m + n, 300), _EARLIEST_HANDOVER, _LATEST_HANDOVER
    )
    if not plan.back_ends:
        return int(latest)
    alone = Call(shared=False)  # as the last item of a group is
    break_even = _solve_costs(form, plan, alone)[0] / step_cost(form, plan.step, alone)[0]
    return int(np.clip(break_even / 2, _EARLIEST_HANDOVER, latest))


def _newton_leads(form: StandardForm, plan: Plan, has_users_functions: bool) -> bool:
    if plan.options.engine is not None:
        return plan.options.engine == "interior point"
    newton, steps = _solve_costs(form, plan, Call())
    if form.has_active_sets:
        return newton <= steps
    # The prox of a user's function is a search in their float type, and only Newton steps see its scale.
    if plan.wishes.steps and not has_users_functions:
        return False
    return newton <= max(_NEWTON_PREMIUM * steps, _BRIEF / 2)


def make_plan(form: StandardForm, options: Options, wishes: Wishes, given: LinearStep | None = None) -> Plan:
    """`given` is the linear step of the user's factor."""
    if options.newton_dtype == "float32" and form.dtype != "float32":
        raise ValueError(
            'AdaptiveALM: newton_dtype="float32" needs float32 data. Convert the data, or leave it "auto".'
        )
    if wishes.factor and options.engine != "balanced ALM":  # for a derivative, or for `factorize`
        options = options._replace(engine=None)
    no_step = LinearStep("none", False, form.dtype)
    if not (wishes.factor or wishes.derivative) and (sizes := pivoted_sizes(form, options, wishes)):
        return Plan(options, wishes, given or no_step, PIVOTS, lifted_sizes=sizes)

    is_open = options.engine is None and not (wishes.factor or wishes.derivative)
    if is_open and any(is_large(part, form.dtype) for part in form.parts):
        pairs = sum(inequality_count(part, form.dtype) for part in form.parts)
        return Plan(options, wishes, given or no_step, NEWTON_CG, pairs=pairs)

    step = given or linear_step(form, options)
    plan = Plan(options, wishes, step, STEPS)
    conics = conic_forms(form) if may_factor(form, step, options) else None
    lifted = None if conics is None else lift(form, conics)
    if lifted is None or not (back_ends := affordable(form, lifted, options)):
        if options.engine == "interior point":
            raise ValueError(_NO_INTERIOR_POINT)
        return dataclasses.replace(plan, handover=_handover(form, plan))

    pairs = lifted.curved_size + lifted.inequality_count
    plan = dataclasses.replace(plan, back_ends=back_ends, lifted_sizes=lifted.A._sizes, pairs=pairs)
    if _newton_leads(form, plan, any(term.users for term in lifted.smooth)):
        if wishes.tolerance and not form.has_active_sets:
            return dataclasses.replace(plan, route=NEWTON_THEN_STEPS)
        return dataclasses.replace(plan, route=NEWTON, step=step if given or wishes.factor else no_step)
    if given is None and not wishes.factor:
        # The finish makes up for a poor β. In float32 the factor for a fixed one would be too inexact.
        step = step._replace(may_fix_beta=form.is_polyhedral and form.dtype == "float64")
    return dataclasses.replace(
        plan,
        step=step,
        route=STEPS_THEN_PIVOTS if finishes_by_pivots(form, plan) else STEPS_THEN_NEWTON,
        handover=_handover(form, plan),
        may_skip_steps=form.has_active_sets and options.engine is None,
    )


def with_iterative_derivative(form: StandardForm, plan: Plan) -> Plan:
    """For a solution that brings no factor of its own, or for a user who limits the iterations."""
    route = plan.route._replace(derivative="balanced ALM", refactors=True)
    step = linear_step(form, plan.options) if plan.step.method == "none" else plan.step
    return dataclasses.replace(plan, step=step, route=route, may_skip_steps=False)
