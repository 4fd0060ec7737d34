"""Running a solver, and giving its result a derivative."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._jax._loop import repeat, select, without_gradient
from ._linear._step import Scalar
from ._model._lower import lower
from ._model._residuals import Point
from ._model._solution import Status
from ._setup import Setup, finite_point
from .derivatives._implicit import implicit_outputs
from .derivatives._options import Implicit, Smoothed
from .derivatives._smoothed import smoothed_outputs
from .engines._base import Result, WorkingSet, running
from .engines._optimum import Optimum
from .engines._solvers import adaptive_view


def has_derivative(result: Result) -> Bool[Array, ""]:
    return (result.status == Status.SOLVED) | (result.status == Status.MAX_STEPS)


def unrolled(setup: Setup, max_steps: int, throw: bool) -> tuple[Result, Scalar]:
    solver, task = setup.solver, setup.task
    strides = -(-max_steps // solver._stride(task.factor))
    result = repeat(running, lambda state: solver._advance(task, state), setup.begin(), unroll=strides).result
    point = finite_point(task.form, result)
    outputs = point, task.form.value(point.y)
    if setup.start is not None:
        # A warm start brings the point near its limit but not the tangent, so the steps end before that has
        # converged. Its limit is the implicit derivative.
        solved, end = result.status == Status.SOLVED, without_gradient(result._replace(point=point))
        outputs = select(solved, _exact_outputs(setup, end, solved, Implicit(), throw), outputs)
    return result._replace(point=outputs[0]), outputs[1]


def run(setup: Setup) -> Result:
    """To the end, without derivatives."""
    fixed = without_gradient(setup)
    return fixed.solver._run(fixed.task, fixed.start, fixed.status)


def differentiated(
    setup: Setup, result: Result, derivative: Implicit | Smoothed, throw: bool
) -> tuple[Result, Scalar]:
    """The result of `run`, whose x and ν now carry derivatives, and its objective."""
    fixed, form = without_gradient(setup), setup.task.form
    point, usable = finite_point(form, result), has_derivative(result)
    if isinstance(derivative, Smoothed):
        smooth = lower(setup.problem, form.dtype, extract=True, barrier=derivative.mu)
        exact = Optimum(fixed.task, point, result.beta, usable, Implicit(), throw)
        point, objective, failed = smoothed_outputs(smooth, exact, fixed.problem)
        status = jnp.where(failed > 0, Status.NO_DERIVATIVE, result.status).astype(jnp.int32)
        return result._replace(point=point, status=status), objective
    point, objective = _exact_outputs(setup, result._replace(point=point), usable, derivative, throw)
    return result._replace(point=point), objective


def _exact_outputs(
    setup: Setup, result: Result, usable: Bool[Array, ""], derivative: Implicit, throw: bool
) -> tuple[Point, Scalar]:
    """The result's point and its objective, with the derivative of the exact solution."""
    fixed, form, point = without_gradient(setup), setup.task.form, result.point
    iterates = derivative.max_steps is not None or not (result.linearisation or form.has_active_sets)
    task, beta, known = fixed.task, result.beta, result.linearisation
    known = None if iterates and isinstance(known, WorkingSet) else known
    if not (isinstance(known, WorkingSet) and form.has_active_sets):
        task, beta = adaptive_view(task, point, beta, fixed.solver._options, iterates)
    return implicit_outputs(
        form, Optimum(task, point, beta, usable, derivative, throw, known, result.handed_over)
    )
