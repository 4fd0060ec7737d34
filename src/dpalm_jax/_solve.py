"""`solve`: the solver and the derivative rule joined, and failures raised."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ._compiling import Compiled
from ._conflict import resolve
from ._inputs import Check, screen
from ._jax._errors import raise_if
from ._jax._loop import select, without_gradient
from ._jax._meshes import with_automatic_axes
from ._model._failures import Failures
from ._model._prepare import cast
from ._model._problem import Problem
from ._model._solution import Solution, Status
from ._outputs import differentiated, has_derivative, run, unrolled
from ._setup import Request, Setup, request, set_up, solution_of
from .derivatives._options import Derivative, Implicit, Unrolled
from .derivatives._smoothed import NO_PATH
from .engines._base import Result, Solver
from .engines._factor import Factor
from .engines._solvers import AdaptiveALM
from .prox.numerics._semidefinite import INDEFINITE

_FAILURES = {
    Status.MAX_STEPS: "the tolerance was not met. Raise max_steps, loosen rtol and atol, or use float64.",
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
        result, objective = unrolled(setup, int(request.max_steps), throw)
    else:
        result, objective = run(setup), None
    conflict = resolve(request, setup, result) if any(setup.problem._soft) else None
    if not isinstance(derivative, Unrolled):
        result, objective = differentiated(
            setup, conflict.aside(result) if conflict else result, derivative, throw
        )
    assert objective is not None
    shift = None
    if conflict:
        result, objective, shift = conflict.merged(result, objective, derivative)
    if throw:
        # Before the mask below, which every derivative passes through: an unused check is dropped.
        result, objective, shift = _raise_unless_solved((result, objective, shift), result, setup)
    outputs = result.point, objective, shift
    point, objective, shift = select(has_derivative(result), outputs, without_gradient(outputs))
    solution = solution_of(setup.problem, form, result._replace(point=point), objective, shift)
    return request.border.outward(solution)


def _raise_unless_solved(outputs: Any, result: Result, setup: Setup) -> Any:
    causes: dict[str, Any] = {}
    checks, form = setup.checks, setup.task.form
    if form.P is not None:  # the only bad data that an engine finds by itself
        checks = [*checks, Check(~setup.valid | (result.status != Status.INVALID_DATA), INDEFINITE)]
    for check in checks:
        message = f"INVALID_DATA: {check.message}"
        causes[message] = causes.get(message, False) | ~check.passed
    causes[_STALLED] = (result.status == Status.MAX_STEPS) & (result.steps < setup.task.max_steps)
    for status, message in _FAILURES.items():
        causes[f"{status.name}: {message}"] = result.status == status
    messages = Failures.of(list(causes), setup.problem)
    proofs = form.pieces(result.ray)[len(form.blocks) :][: len(messages.terms)]
    conflict = messages.index_of_conflict(jnp.array([(proof != 0).any() for proof in proofs], bool))
    first = jnp.argmax(jnp.stack(list(causes.values()))).astype(jnp.int32)
    cause = jnp.where(result.status == Status.INFEASIBLE, conflict, first)
    return raise_if(outputs, result.status != Status.SOLVED, messages, cause)
