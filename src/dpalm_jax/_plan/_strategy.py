"""A schedule in the user's words."""

import dataclasses

from .._model._form import StandardForm
from ._back_ends import kind_of
from ._choices import Call, LinearStep, Plan
from ._schedule import refactoring, schedule

_STEP_NAMES = {"rows": "closed form", "columns": "closed form", "gram": "dense"}


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How `AdaptiveALM` solves a problem and differentiates its solution. `dp.strategy` returns it.

    Attributes:
        engine: `"active set"`, `"interior point"`, `"Newton-CG"`, or `"balanced ALM"` for the paper's steps.
        second_engine: The one that takes the items which the first leaves, or `"none"`.
        linear_step: How the paper's steps solve their linear system.
        handover: How many of those steps come before the finish. Zero if another engine leads.
        finish: The KKT solver of the Newton steps, or `"pivots"` for the active-set method.
        derivative: How the derivative's linear system is solved, and what that falls back on.
        newton_dtype: The float type of both.
        step_group: How many items take the paper's steps together.
        newton_group: How many take Newton steps, or pivots, together.
        advice: What would be faster, if the matrices are stored dense but are mostly zero.
    """

    engine: str
    second_engine: str
    linear_step: str
    handover: int
    finish: str
    derivative: str
    newton_dtype: str
    step_group: int
    newton_group: int
    advice: str = ""


def step_name(step: LinearStep) -> str:
    return "probed cg" if step.probed else _STEP_NAMES.get(step.method, step.method)


def describe(form: StandardForm, plan: Plan, call: Call) -> Strategy:
    chosen = schedule(form, plan, call)
    route, kkt = chosen.route, kind_of(chosen.back_end) if chosen.back_end else "matrix-free"
    engines = route.lead, route.finish
    if route.derivative == "balanced ALM":
        second = refactoring(form, plan, chosen)
        derivative = (
            f"iterative, then {kind_of(second.back_end)}" if second and second.back_end else "iterative"
        )
    else:
        derivative = "the last factor" if route.derivative == "active set" else kkt
    # An interior point starts with one of the paper's steps, on its own factor.
    without_steps = "none" if route.lead in ("active set", "Newton-CG") else kkt
    return Strategy(
        engine=route.lead,
        second_engine=route.finish or "none",
        linear_step=step_name(plan.step) if "balanced ALM" in engines else without_steps,
        handover=chosen.handover,
        finish="pivots" if "active set" in engines else kkt,
        derivative=derivative,
        newton_dtype=str(chosen.newton_dtype),
        step_group=chosen.step_group,
        newton_group=chosen.newton_group,
    )
