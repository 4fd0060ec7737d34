"""From a user's arguments to a solver's task, and from its result back to a `Solution`."""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from ._inputs import ANYTHING, NON_NEGATIVE, Check, as_array, known, screen
from ._jax._loop import without_gradient
from ._jax._reduce import statistics
from ._linear._step import Scalar
from ._model._complex import Border, real_problem
from ._model._form import StandardForm, Vector
from ._model._lower import lower
from ._model._names import by_block, paths
from ._model._prepare import cast, data_dtype, prepare
from ._model._problem import Problem
from ._model._residuals import Point, Tolerance
from ._model._solution import Certificate, SoftSolution, Solution, Status, WarmStart
from ._plan import Wishes, has_own_matrices
from ._precision import precision
from .engines._base import RUNNING, Result, Solver, Start, Task
from .engines._factor import Factor, factor_checks, layout
from .operators._matrices import join
from .prox.functions._quadratic import Factored

_ANY_NUMBER = ANYTHING._replace(allows_complex=True)  # a guess that is not finite counts as none


class Request(NamedTuple):
    """The arguments that `solve`, `history` and `diagnose` share, checked as far as they are known."""

    problem: Problem
    solver: Solver
    rtol: Scalar | None
    atol: Scalar | None
    max_steps: int | Int[Array, ""]
    init: Solution | None
    factor: Factor | None
    report_every: int = 0
    border: Border = Border()
    own_matrices: bool = False


def _require(value: Any, kind: type, name: str, remedy: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {remedy}; got {type(value).__name__}.")


def _guess(problem: Problem, x: Any) -> Solution:
    """A plain x as a solution without multipliers. A block that it leaves out is zero."""
    if isinstance(x, (Problem, Factor, Solver, str)):
        raise TypeError(f"init must be an earlier Solution, or a guess of x; got {type(x).__name__}.")
    blocks = []
    given = by_block(problem.objective, x, "init", "array")
    for block, shape, path in zip(given, problem._shapes, paths(problem.objective), strict=True):
        block = jnp.zeros(shape) if block is None else as_array(block, f"init{path}", _ANY_NUMBER)
        if block.shape != shape:
            raise ValueError(
                f"init{path} has shape {block.shape}, but x{path} has {shape}. Pass an earlier Solution or a "
                "guess of x; map over a batch of guesses with jax.vmap."
            )
        blocks.append(block)
    zero, duals = jnp.zeros(()), [jnp.zeros(term._row_shape()) for term in problem._terms]
    status, steps, unknown = (
        jnp.int32(Status.MAX_STEPS),
        jnp.int32(0),
        WarmStart(jnp.zeros(0), jnp.zeros(0), zero),
    )
    return Solution(blocks, duals, zero, status, steps, zero, zero, Certificate(None, None), unknown)


def request(
    problem: Problem,
    solver: Solver,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: Any = 1,
    init: Any = None,
    factor: Factor | None = None,
) -> Request:
    _require(problem, Problem, "problem", "a Problem(objective, constraints)")
    _require(solver, Solver, "solver", "an instance such as AdaptiveALM()")
    if init is not None and not isinstance(init, Solution):
        init = _guess(problem, init)
    if factor is not None:
        _require(factor, Factor, "factor", "the result of factorize(problem)")
    solver._check(problem)
    if (limit := known(max_steps)) is not None:
        if limit.ndim or limit.dtype.kind not in "iuf" or not 1 <= limit < 2**31 or limit % 1:
            raise ValueError(f"max_steps must be a whole number from 1 to 2**31 - 1; got {max_steps!r}.")
        max_steps = int(limit)
    tolerances = [
        None if t is None else as_array(t, name, NON_NEGATIVE) for name, t in (("rtol", rtol), ("atol", atol))
    ]
    if any(t is not None and t.ndim for t in tolerances):
        raise ValueError(
            "rtol and atol must be scalars. To give each item its own, map over them with jax.vmap."
        )
    problem, border = real_problem(problem)
    init = None if init is None else border.inward(init)
    problem = prepare(problem)
    own = has_own_matrices(problem)
    return Request(problem, solver, tolerances[0], tolerances[1], max_steps, init, factor, 0, border, own)


class Setup(NamedTuple):
    problem: Problem  # in one float type, with bad entries replaced
    solver: Solver
    task: Task
    start: Start | None
    checks: list[Check]

    @property
    def valid(self) -> Bool[Array, ""]:
        return functools.reduce(operator.and_, (check.passed for check in self.checks), jnp.array(True))

    @property
    def status(self) -> Int[Array, ""]:
        return jnp.where(self.valid, RUNNING, Status.INVALID_DATA).astype(jnp.int32)

    def begin(self) -> Any:
        return self.solver._begin(self.task, self.start, self.status)


def set_up(request: Request, for_one_run: bool = False) -> Setup:
    dtype = data_dtype(request.problem)
    (problem, solver), checks = screen(cast((request.problem, request.solver), dtype))
    form, factor = lower(problem, dtype, extract=solver._extracts), request.factor
    factored = [
        f for f in jax.tree.leaves(form, is_leaf=lambda f: isinstance(f, Factored)) if isinstance(f, Factored)
    ]
    checks += [check for function in factored for check in function._relations()]
    if factor and (
        factor.layout != layout(form) or factor.sqrt_step.ndim != 1 or not solver._accepts(factor)
    ):
        raise ValueError(
            "factor was made for another solver, or for a problem with other shapes, terms or dtype. Call "
            "factorize on this problem and solver; map over a batch of factors with jax.vmap."
        )
    checks += solver._factor_checks(form, factor) if factor else []
    given = request.rtol, request.atol
    wishes = Wishes(
        steps=factor is not None or (request.init is not None and not form.has_active_sets),
        tolerance=any(t is not None for t in given),
        factor=not for_one_run,
        own_matrices=request.own_matrices,
    )
    factor, plan = solver._prepare(form, factor, wishes)
    checks += factor_checks(*without_gradient((form, factor)), reused=request.factor is not None)
    tolerances = without_gradient(
        [jnp.asarray(precision(dtype).tolerance if t is None else t, dtype) for t in given]
    )
    tolerance = Tolerance(*tolerances, by_norms=wishes.tolerance)
    max_steps = jnp.asarray(request.max_steps, jnp.int32)
    task = Task(form, factor, tolerance, max_steps, request.report_every, plan)
    start = None if request.init is None else start_from(request.init, problem, form)
    return Setup(problem, solver, task, start, checks)


def start_from(solution: Solution, problem: Problem, form: StandardForm, name: str = "init") -> Start:
    """The iterate in `solution`, or zero if that solve failed."""
    blocks, state = jax.tree.leaves(solution.x), solution._warm_start
    shapes = tuple(jnp.shape(block) for block in blocks)
    rows = tuple(dual.size for dual in jax.tree.leaves(solution.dual))
    own_rows = tuple(slack.size for slack in form.slacks[: len(problem._terms)])
    if shapes != problem._shapes or rows != own_rows:
        raise ValueError(
            f"{name} has x of shapes {shapes} and terms of {rows} rows, but the problem has "
            f"{problem._shapes} and "
            f"{own_rows}. Pass a solution of a problem with the same terms; map over a batch of solutions "
            "with jax.vmap."
        )
    # The dual that the user can see, and may have changed, takes the place of the stored one.
    x, nu = cast((join(blocks, form.dtype), -join(jax.tree.leaves(solution.dual), form.dtype)), form.dtype)
    if state.gradient.shape == (form.n + form.m,):
        y, stored = jnp.concatenate([x, cast(state.slack, form.dtype)]), cast(state.gradient, form.dtype)
        gradient = jnp.concatenate([stored[: form.n], nu, stored[form.n + len(nu) :]])
    else:
        y, gradient = completed(form, x, nu)
    start = cast(Start(Point(y, gradient), state.beta), form.dtype)
    usable = (
        (solution.status <= Status.MAX_STEPS) | (solution.status == Status.NO_DERIVATIVE)
    ) & jnp.isfinite(jnp.sum(y) + jnp.sum(gradient))
    return jax.tree.map(lambda value: jnp.where(usable, value, 0), start)


def completed(form: StandardForm, x: Vector, nu: Vector) -> Point:
    """A point from what the user sees, for a solution whose solver split the sums in another way."""
    x = join([x, jnp.zeros(form.n - len(x), form.dtype)], form.dtype)
    y = jnp.concatenate([x, form.A.apply(x) - form.b])
    smooth = form.piecewise_field("slope") + form.piecewise_field("curvature") * y
    nu = jnp.concatenate([nu, smooth[form.n + len(nu) :]])
    return Point(y, jnp.concatenate([-form.curvature(x) - form.q - form.A.transpose_apply(nu), nu]))


def _in_users_terms(problem: Problem, form: StandardForm, x: Vector, nu: Vector) -> tuple[Any, Any]:
    pieces = form.pieces(jnp.concatenate([x, 0 - nu]))
    duals = pieces[len(form.blocks) :][: len(problem._terms)]
    return problem._like_objective(pieces[: len(problem._functions)]), problem._like_constraints(duals)


def finite_point(form: StandardForm, result: Result) -> Point:
    """The result's point, or the domain's point nearest to zero if there is none."""
    y, gradient = result.point
    broken = ~jnp.isfinite(statistics([y + gradient])[0]) | (result.status == Status.INVALID_DATA)
    form = without_gradient(form)
    fallback = jnp.clip(0, form.piecewise_field("lower"), form.piecewise_field("upper"))
    for part, start in zip(
        form.blocks, itertools.accumulate((block.size for block in form.blocks), initial=0), strict=False
    ):
        if part.piecewise() is None:
            zeros = jnp.zeros(part.size, form.dtype)
            fallback = fallback.at[start : start + part.size].set(part.prox(zeros, zeros + 1))
    fallback = jnp.nan_to_num(fallback, posinf=0, neginf=0)
    return Point(jnp.where(broken, fallback, y), jnp.where(broken, 0, gradient))


def solution_of(
    problem: Problem, form: StandardForm, result: Result, objective: Scalar, shift: list[Array] | None = None
) -> Solution:
    """`shift` is by how much each term gave way, for a problem that has soft ones."""
    n, (y, gradient) = form.n, result.point
    proves = (result.status == Status.INFEASIBLE) | (result.status == Status.UNBOUNDED)
    ray = jax.lax.stop_gradient(result.ray)
    ray = jnp.where(proves, ray / jnp.where(proves, jnp.abs(ray).max(), 1), 0)
    hidden = sum(block.size for block in form.blocks[: len(problem._functions)])
    kind = (
        Solution
        if shift is None
        else functools.partial(SoftSolution, _shift=problem._like_constraints(shift))
    )
    return kind(
        *_in_users_terms(problem, form, y[:n], gradient[n:]),
        objective=objective,
        status=result.status,
        steps=result.steps,
        primal_residual=result.quality.primal,
        dual_residual=result.quality.dual,
        certificate=Certificate(*_in_users_terms(problem, form, ray[:n], ray[n:])),
        _warm_start=WarmStart(y[hidden:], gradient, result.beta),
    )
