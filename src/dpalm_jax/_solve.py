"""`solve`: the solver and the derivative rule joined, and failures raised."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ._compiling import Compiled
from ._inputs import Check, screen
from ._jax._errors import raise_if
from ._jax._loop import repeat, select, without_gradient
from ._jax._meshes import with_automatic_axes
from ._linear._step import Scalar
from ._model._lower import lower
from ._model._prepare import cast
from ._model._problem import Problem
from ._model._residuals import Point
from ._model._solution import Solution, Status
from ._setup import Request, Setup, finite_point, request, set_up, solution_of
from .derivatives._implicit import implicit_outputs
from .derivatives._options import Derivative, Implicit, Smoothed, Unrolled
from .derivatives._smoothed import NO_PATH, smoothed_outputs
from .derivatives._tangent_solve import Optimum
from .engines._base import Result, Solver, WorkingSet, running
from .engines._factor import Factor
from .engines._solvers import AdaptiveALM, adaptive_view
from .prox.numerics._semidefinite import INDEFINITE

_FAILURES = {
    Status.MAX_STEPS: "the tolerance was not met. Raise max_steps, loosen rtol and atol, or use float64.",
    Status.INFEASIBLE: "the problem is infeasible. Solution.certificate.dual shows the rows that conflict.",
    Status.UNBOUNDED: "the problem is unbounded. Bound the variables that Solution.certificate.x moves.",
    Status.NUMERICAL_ERROR: "the iterates overflowed or became NaN. Rescale the data, use float64, "
    "or check a custom prox or step size. The function of a Smooth or Sublevel must be convex and finite: "
    "add its domain as a Box or NonNegative.",
    Status.NO_DERIVATIVE: NO_PATH,
}
_STALLED = (
    "MAX_STEPS: progress stopped short of the tolerance, so more steps would not help. The rounding of "
    "the data is the limit, or the problem is all but infeasible or unbounded. Loosen rtol and atol, use "
    "float64, or add some slack."
)
_OPT_OUT = " Pass throw=False to get each item's status instead of this error."


def solve(
    problem: Problem,
    solver: Solver = AdaptiveALM(),  # noqa: B008
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = 10_000,
    init: Any = None,
    factor: Factor | None = None,
    derivative: Derivative = Implicit(),  # noqa: B008
    throw: bool = True,
    progress: bool | int = False,
) -> Solution:
    """Solve `problem`. A pure function, for any nesting of `jit`, `vmap`, `grad`, `jvp` and `scan`.

    Args:
        problem: What to solve. Every array in it is differentiable.
        solver: The method. The default chooses an engine, and needs no tuning.
        rtol: The tolerance on each residual, against its own terms: 1e-6 in float64, 1e-4 in float32.
        atol: Give either, and the residuals' norms must also be within atol + rtol · (the largest term).
            The same default.
        max_steps: The limit on the number of steps.
        init: Where to start: an earlier solution of a problem with the same terms, or a guess of x.
        factor: The result of `factorize`, while the matrices are unchanged.
        derivative: `Implicit()`, `Smoothed(mu)` or `Unrolled()`.
        throw: Whether to raise, naming the cause, unless the problem is solved. With `False` there is no
            host callback: each item has its own status and a finite x, and one that is infeasible,
            unbounded or invalid has a derivative of exactly zero. One whose linear solve fails is NaN.
            A TPU cannot raise, so there `True` makes a failed item's x NaN.
        progress: Print the residuals every this many steps, or every 100 for `True`. It is a host callback.
    """
    checked = solve_request(problem, solver, rtol, atol, max_steps, init, factor, derivative, progress)
    return with_automatic_axes(
        _solve.suited_to(checked.problem, (checked, derivative)), checked, derivative, bool(throw)
    )


def cold_start(problem: Problem, solver: Solver = AdaptiveALM()) -> Solution:  # noqa: B008
    """A `Solution` to begin a `scan` with, of the shapes and types that `solve` returns. It solves nothing.

    As `init` it means no guess. It is all zeros, with the status `MAX_STEPS`.
    """
    shapes = jax.eval_shape(lambda: solve(problem, solver, throw=False))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return eqx.tree_at(lambda solution: solution.status, blank, jnp.int32(Status.MAX_STEPS))


def solve_request(
    problem: Problem,
    solver: Solver,
    rtol: ArrayLike | None,
    atol: ArrayLike | None,
    max_steps: int,
    init: Any,
    factor: Factor | None,
    derivative: Derivative,
    progress: bool | int,
) -> Request:
    """The arguments of `solve`, checked."""
    if not isinstance(derivative, Derivative):
        raise TypeError(f"derivative must be Implicit(), Smoothed(mu) or Unrolled(); got {derivative!r}.")
    checked = request(problem, solver, rtol, atol, max_steps, init, factor)
    if isinstance(derivative, Unrolled) and not isinstance(checked.max_steps, int):
        raise TypeError("max_steps is traced, but Unrolled() needs to know it. Pass a Python integer.")
    if isinstance(derivative, Unrolled):
        solver._check_steps("Unrolled()")
    else:  # an array, so that a new limit is no new program
        checked = checked._replace(max_steps=jnp.asarray(checked.max_steps, jnp.int32))
    if not isinstance(progress, int) or progress < 0:
        raise ValueError(f"progress must be True, False or a number of steps; got {progress!r}.")
    return checked._replace(report_every=100 if progress is True else int(progress))


def factorize(problem: Problem, solver: Solver = AdaptiveALM()) -> Factor:  # noqa: B008
    """The scaling and factorisation that `solve` would compute, to pass as its `factor`.

    It stays valid while only vectors change. If a matrix changes, `solve` reports `INVALID_DATA`.
    """
    return with_automatic_axes(_factorize, request(problem, solver))


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _factorize(request: Request) -> Factor:
    return set_up(request).task.factor


@Compiled
@jax.default_matmul_precision("highest")
def _solve(request: Request, derivative: Derivative, throw: bool) -> Solution:
    setup = set_up(request, for_one_run=not isinstance(derivative, Unrolled))
    form = setup.task.form
    derivative, checks = screen(cast(derivative, form.dtype))
    setup = setup._replace(checks=setup.checks + checks)
    if isinstance(derivative, Unrolled):
        result, objective = _unrolled(setup, int(request.max_steps), throw)
    else:
        result, objective = _implicit(setup, derivative, throw)
    if throw:
        # Before the mask below, which every derivative passes through: an unused check is dropped.
        result, objective = _raise_unless_solved(result, objective, setup)
    point, objective = select(
        _differentiable(result), (result.point, objective), without_gradient((result.point, objective))
    )
    return request.border.outward(solution_of(setup.problem, form, result._replace(point=point), objective))


def _differentiable(result: Result) -> Bool[Array, ""]:
    return (result.status == Status.SOLVED) | (result.status == Status.MAX_STEPS)


def _unrolled(setup: Setup, max_steps: int, throw: bool) -> tuple[Result, Scalar]:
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


def _implicit(setup: Setup, derivative: Implicit | Smoothed, throw: bool) -> tuple[Result, Scalar]:
    fixed, form = without_gradient(setup), setup.task.form
    result = fixed.solver._run(fixed.task, fixed.start, fixed.status)
    point, usable = finite_point(form, result), _differentiable(result)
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


def _raise_unless_solved(result: Result, objective: Scalar, setup: Setup) -> tuple[Result, Scalar]:
    causes: dict[str, Any] = {}
    checks = setup.checks
    if setup.task.form.P is not None:  # the only bad data that an engine finds by itself
        checks = [*checks, Check(~setup.valid | (result.status != Status.INVALID_DATA), INDEFINITE)]
    for check in checks:
        message = f"INVALID_DATA: {check.message}"
        causes[message] = causes.get(message, False) | ~check.passed
    causes[_STALLED] = (result.status == Status.MAX_STEPS) & (result.steps < setup.task.max_steps)
    for status, message in _FAILURES.items():
        causes[f"{status.name}: {message}"] = result.status == status
    failed = jnp.stack(list(causes.values()))
    messages = [cause + _OPT_OUT for cause in causes]
    return raise_if((result, objective), result.status != Status.SOLVED, messages, jnp.argmax(failed))
