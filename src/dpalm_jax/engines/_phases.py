"""A batch's way through the engines of its route, for the solve and for the derivative's linear system."""

from jaxtyping import Array

from .._jax._staging import Batch, each
from .._plan import BatchPlan, refactoring, schedule
from ._base import Answer, Engine, Result, Task, call_of, final_test, mended
from ._direct import NewtonEngine, PivotEngine
from ._report import report
from .balanced_alm._engine import StepEngine
from .newton_cg._engine import NewtonCGEngine

_DIRECT = {"active set": PivotEngine, "interior point": NewtonEngine}


def _scheduled(tasks: Batch) -> tuple[Task, BatchPlan]:
    task = tasks.example
    return task, schedule(task.form, task.plan, call_of(tasks))


def _engine(chosen: BatchPlan) -> Engine:
    """The paper's steps own the loop of a route with two engines. A handover at zero lets the other lead."""
    match chosen.route.lead, chosen.route.finish:
        case ("Newton-CG", _):
            return NewtonCGEngine(chosen)
        case ("balanced ALM", None):
            return StepEngine(chosen)
        case ("balanced ALM", other) | (other, "balanced ALM"):
            return StepEngine(chosen, _DIRECT[other](chosen).finish)
        case (lead, _):
            return _DIRECT[lead](chosen)


def solve_batch(items: Batch) -> Result:
    task, chosen = _scheduled(items.part(lambda item: item[0]))
    results = items.map(lambda item, result: final_test(item[0], result), _engine(chosen).solve(items))

    def report_end(result: Result) -> Array:
        report(1, 0 * result.steps, result.steps, result.quality)
        return result.steps

    if task.report_every and chosen.route.lead != "balanced ALM":
        each(report_end, items.size, results)
    return results


def solve_tangents(systems: Batch) -> Answer:
    """By the route's engine, and then by a new factor for the systems that it leaves."""
    task, chosen = _scheduled(systems.part(lambda system: system[0].task))
    assert task.plan is not None
    is_limited = systems.shared[0].options.max_steps is not None
    second = None if is_limited else refactoring(task.form, task.plan, chosen)
    name = chosen.route.derivative
    if name == "balanced ALM":
        engine = StepEngine(chosen, is_last=second is None)
    else:
        engine = NewtonCGEngine(chosen) if name == "Newton-CG" else _DIRECT[name](chosen)
    answers = engine.solve_tangents(systems)
    return mended(answers, systems, NewtonEngine(second).factored, second.newton_group) if second else answers
