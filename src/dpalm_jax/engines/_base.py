"""What `solve` asks of a solver, and what the default solver asks of an engine."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._inputs import Check, Checked
from .._jax._batching import Stage, run_stages
from .._jax._loop import repeat
from .._jax._staging import Batch
from .._linear._step import Scalar, StepSolver
from .._linear.closed_form._condensed import Condensed, can_condense
from .._linear.iterative._conjugate_gradients import ConjugateGradient
from .._model._form import StandardForm, Vector
from .._model._lifting import conic_forms, places
from .._model._problem import Problem
from .._model._residuals import Point, Quality, Tolerance, products, quality
from .._model._solution import Status
from .._plan import BatchPlan, Call, Options, Plan, Wishes
from ._factor import Factor

RUNNING = -1  # the status of a solve that has not ended


class Task(NamedTuple):
    """One problem, with all that stays fixed while it is solved."""

    form: StandardForm
    factor: Factor
    tolerance: Tolerance
    max_steps: Int[Array, ""]
    report_every: int  # steps between progress lines, or zero
    plan: Plan | None  # of the default solver

    @property
    def ends_on_the_path(self) -> bool:
        """Whether the solution is a point of the Newton steps' central path, which no other steps move."""
        route = self.plan and self.plan.route
        return bool(route and route[:2] == ("interior point", None) and not self.form.has_active_sets)

    @property
    def step_solver(self) -> StepSolver:
        solver, step = self.factor.step_solver, self.factor.step
        assert solver is not None
        # Not in the factor, which must not depend on the functions.
        if self.factor.scaled and (step.method == "columns" or step.probed) and can_condense(self.form):
            probed = solver.probed if isinstance(solver, ConjugateGradient) else None
            return Condensed(self.form, self.factor.sqrt_step, probed)
        return solver


def prox_steps(task: Task, beta: Scalar) -> Vector:
    penalty = beta if task.factor.step_solver is None else task.step_solver.penalty(beta)
    return task.factor.sqrt_step**2 / penalty


def call_of(tasks: Batch) -> Call:
    return Call(tasks.size, not jax.tree.leaves((tasks.own.form.A, tasks.own.form.P)), tasks.platform)


class Start(NamedTuple):
    """An earlier result. `beta` is zero where it gives no hint."""

    point: Point
    beta: Scalar


class Linearisation(NamedTuple):
    """What a derivative reuses of Newton steps, in their lifted program."""

    unit: Vector
    weights: Vector | None  # of each coordinate, where the steps end on the central path
    # y and minus its gradient, then the slacks and multipliers of smooth inequalities. Each is a sum of two.
    digits: Float[Array, "2 2 curved"] | None

    @classmethod
    def of(cls, unit: Array, weights: Array, pair: Array, dtype: Any) -> "Linearisation":
        """In float32 alone, a point near a cone's boundary would be on it."""
        kind = jnp.finfo(dtype)
        high = pair if pair.dtype == dtype else jax.lax.reduce_precision(pair, kind.nexp, kind.nmant)
        return cls(unit, weights, jnp.stack([high, pair - high], axis=-3))

    @property
    def pair(self) -> Float[Array, "2 curved"]:
        assert self.digits is not None
        return self.digits[0] + self.digits[1]


class WorkingSet(NamedTuple):
    """What a derivative reuses of the active-set method, in its lifted program. One array is one kernel."""

    # For each of J's n columns, the coordinate that it holds on a corner, or −1. Then J, and the units of y.
    numbers: Float[Array, " _"]

    def holds(self, form: StandardForm, n: int) -> Bool[Array, " y"]:
        """Which coordinates of the standard form are in it, or are not in the lifted program."""
        coordinates = jnp.arange(len(self.numbers) - n - n * n, dtype=self.numbers.dtype)
        mask = (coordinates[:, None] == self.numbers[None, :n]).any(axis=1)
        pairs = zip(form.parts, places(form, conic_forms(form) or ()), strict=True)
        return jnp.concatenate([jnp.ones(part.size, bool) if at is None else mask[at] for part, at in pairs])


class LastRound(NamedTuple):
    """What a derivative reuses of Newton-CG, whose estimate of the Hessian is diag(level / unit²)."""

    unit: Vector  # of each coordinate of (x, s)
    level: Scalar
    sigma: Scalar  # the penalty, relative to that
    pair: Float[
        Array, "2 inequalities"
    ]  # of each `Sublevel`'s values: whether it is slack, and its multiplier


Reusable = Linearisation | WorkingSet | LastRound | None


class Result(NamedTuple):
    point: Point
    quality: Quality
    status: Int[Array, ""]
    steps: Int[Array, ""]
    beta: Scalar  # zero for a method that does not adapt one
    ray: Vector  # a direction in (x, ν): the certificate, where the status has one
    linearisation: Reusable = None
    handed_over: Bool[Array, ""] | None = None  # by the paper's steps, to another engine


def unstarted(task: Task, status: Int[Array, ""]) -> Result:
    zeros, unknown = jnp.zeros(task.form.n + task.form.m, task.form.dtype), Quality.unknown(task.form.dtype)
    beta = jnp.zeros((), zeros.dtype)
    return Result(Point(zeros, zeros), unknown, status, jnp.int32(0), beta, zeros, None, jnp.array(False))


def blank_linearisation(task: Task) -> Reusable:
    """Of the shapes that the solve returns. It has one if pivots or Newton steps may lead."""
    plan, dtype = task.plan, task.form.dtype
    if plan is None or (plan.route.lead == "balanced ALM" and not plan.may_skip_steps):
        return None
    if plan.route.lead == "Newton-CG":
        one, size = jnp.ones((), dtype), task.form.n + task.form.m
        return LastRound(jnp.ones(size, dtype), one, one, jnp.ones((2, plan.pairs), dtype))
    m, n = plan.lifted_sizes
    if plan.route.lead == "active set":
        return WorkingSet(jnp.ones(n + n * n + m + n, dtype))
    ones = jnp.ones(m + n, dtype)
    if task.form.has_active_sets:
        return Linearisation(ones, None, None)
    return Linearisation(ones, ones, jnp.ones((2, 2, plan.pairs), dtype))


def final_test(task: Task, result: Result) -> Result:
    """Every engine's point is measured on the user's data, as it is returned: its rounding may fail it."""
    form, tolerance = task.form, task.tolerance
    measured = quality(form, result.point, products(form, result.point), tolerance)
    short = tolerance.by_norms and (measured.error > 1) | (tolerance.relative < jnp.finfo(form.dtype).eps / 2)
    status = jnp.where((result.status == Status.SOLVED) & short, Status.MAX_STEPS, result.status)
    return result._replace(quality=measured, status=status.astype(jnp.int32))


def running(state: Any) -> Bool[Array, ""]:
    return state.result.status == RUNNING


def verdict(task: Task, result: Result, solved: Bool[Array, ""]) -> Int[Array, ""]:
    """The status after a check."""
    status = jnp.where(result.steps >= task.max_steps, Status.MAX_STEPS, RUNNING)
    status = jnp.where(solved, Status.SOLVED, status)
    status = jnp.where(jnp.isnan(result.quality.error), Status.NUMERICAL_ERROR, status)
    return jnp.where(result.status == RUNNING, status, result.status).astype(jnp.int32)


class Answer(NamedTuple):
    """To the derivative's linear system: the (dx, dν) for which P dx + dg + Aᵀdν and A dx − ds are given."""

    z: Vector
    error: Scalar  # the relative residual
    settled: Bool[Array, ""]  # z is near enough to the solution, or else to the least-squares answer


def mended(answers: Answer, systems: Batch, attempt: Callable[[Batch], Answer], group: int) -> Answer:
    """With another attempt, a group at a time, for the items that are not settled."""

    def advance(items: Batch, _: Any) -> tuple[Answer, Array]:
        return attempt(items), jnp.zeros(items.size, bool)

    stage = Stage(lambda state: state[1], advance, group, rare=True)
    return run_stages([stage], systems, (answers, ~answers.settled), once=True)[0]


Item = tuple[Task, Start | None, Int[Array, ""]]  # with its status: RUNNING, unless the data are invalid


@dataclasses.dataclass(frozen=True)
class Engine(abc.ABC):
    """One of the default solver's methods. It works through a batch in groups."""

    schedule: BatchPlan

    @abc.abstractmethod
    def solve(self, items: Batch) -> Result:
        """Each item's arguments are an `Item`."""

    @abc.abstractmethod
    def solve_tangents(self, systems: Batch) -> Answer:
        """Each item's arguments are an `Optimum` and a right-hand side."""


class Solver(Checked):
    """A method. Its state is a pytree with a `Result` in its field `result`."""

    _extracts: ClassVar[bool]  # whether linear and quadratic terms go in the linear step

    @abc.abstractmethod
    def _factorize(self, form: StandardForm) -> Factor: ...

    @property
    def _options(self) -> Options:
        return Options()

    def _prepare(
        self, form: StandardForm, factor: Factor | None, wishes: Wishes
    ) -> tuple[Factor, Plan | None]:
        """The plan for one `_run` and its derivative, and a factor that need serve nothing else."""
        return factor or self._factorize(form), None

    @abc.abstractmethod
    def _begin(self, task: Task, start: Start | None, status: Int[Array, ""]) -> Any: ...

    @abc.abstractmethod
    def _advance(self, task: Task, state: Any) -> Any:
        """Take the steps up to the next check, and check. Differentiable."""

    def _check(self, problem: Problem) -> None:
        """Raise if the solver's parameters do not fit the problem."""

    def _check_steps(self, user: str) -> None:
        """Raise if it takes none of the paper's steps, which `user` needs."""

    @abc.abstractmethod
    def _accepts(self, factor: Factor) -> bool:
        """Whether `factor` is of the kind that `_factorize` makes."""

    def _factor_checks(self, form: StandardForm, factor: Factor) -> list[Check]:
        """Whether a reused factor was made with this solver's parameters."""
        return []

    def _stride(self, factor: Factor) -> int:
        """The steps between two checks."""
        return 1

    def _run(self, task: Task, start: Start | None, status: Int[Array, ""]) -> Result:
        """Solve to the end. Need not be differentiable."""
        return repeat(
            running, lambda state: self._advance(task, state), self._begin(task, start, status)
        ).result
