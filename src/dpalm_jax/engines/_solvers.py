"""The default solver, and its three engines by name."""

import math
from typing import ClassVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._jax._batching import by_device
from .._jax._loop import without_gradient
from .._jax._staging import staged
from .._linear._step import Scalar
from .._model._form import StandardForm
from .._model._residuals import Point
from .._plan import (
    MEMORY_LIMIT,
    EngineName,
    LinearSolver,
    NewtonDtype,
    Options,
    Plan,
    Wishes,
    linear_step,
    make_plan,
    with_iterative_derivative,
)
from ._base import Result, Solver, Start, Task, blank_linearisation, unstarted
from ._factor import Factor, scaled_factor, unscaled_factor
from ._phases import solve_batch
from .balanced_alm._certificates import accept, prove
from .balanced_alm._engine import begin
from .balanced_alm._jacobian import linearising_beta
from .balanced_alm._progress import StepState
from .balanced_alm._steps import check_every, take_steps


class AdaptiveALM(Solver):
    """The default. It chooses among `ActiveSet`, `InteriorPoint` and `RestartedALM`, which take its options.

    Args:
        linear_solver: How to solve the linear systems. `"auto"` takes a closed form where the operators have
            one, else the cheaper of a sparse and a dense factor where one fits, else conjugate gradients.
            `"closed_form"`, `"sparse"`, `"dense"` and `"cg"` insist on one.
        memory_limit: The largest factor to form, in bytes. `"sparse"` and `"dense"` are refused beyond it.
        newton_dtype: `"auto"` takes Newton steps in float64 on a CPU or GPU, whatever the data's type.
            `"float32"` keeps float32 data so, for a GPU that is slow in float64, at a cost in accuracy.
    """

    linear_solver: LinearSolver = eqx.field(static=True)
    memory_limit: int = eqx.field(static=True)
    newton_dtype: NewtonDtype = eqx.field(static=True, default="auto")
    _extracts: ClassVar[bool] = True
    _engine: ClassVar[EngineName | None] = None

    def __init__(
        self,
        *,
        linear_solver: LinearSolver = "auto",
        memory_limit: int = MEMORY_LIMIT,
        newton_dtype: NewtonDtype = "auto",
    ) -> None:
        if newton_dtype not in get_args(NewtonDtype):
            raise ValueError(f'AdaptiveALM: newton_dtype must be "auto" or "float32"; got {newton_dtype!r}.')
        if linear_solver not in get_args(LinearSolver):
            raise ValueError(
                f"AdaptiveALM: linear_solver must be one of {get_args(LinearSolver)}; got {linear_solver!r}."
            )
        if not memory_limit > 0:
            raise ValueError(
                f"AdaptiveALM: memory_limit must be a positive number of bytes; got {memory_limit!r}."
            )
        self.linear_solver, self.memory_limit, self.newton_dtype = linear_solver, memory_limit, newton_dtype

    @property
    def _options(self) -> Options:
        return Options(self.linear_solver, self.memory_limit, self.newton_dtype, self._engine)

    def _factorize(self, form: StandardForm) -> Factor:
        return scaled_factor(without_gradient(form), linear_step(form, self._options), self.memory_limit)

    def _prepare(self, form: StandardForm, factor: Factor | None, wishes: Wishes) -> tuple[Factor, Plan]:
        plan = make_plan(form, self._options, wishes, factor and factor.step)
        if factor is None and plan.route.lead == "active set" and form.has_active_sets:
            # It scales, and finds an indefinite P, by itself.
            return unscaled_factor(
                without_gradient(form), jnp.ones(form.n + form.m, form.dtype), None, plan.step
            ), plan
        return factor or scaled_factor(without_gradient(form), plan.step, self.memory_limit), plan

    def _check_steps(self, user: str) -> None:
        if self._engine not in (None, "balanced ALM"):
            raise TypeError(
                f"solver is {type(self).__name__}(), but {user} needs the paper's steps. Use RestartedALM()."
            )

    def _accepts(self, factor: Factor) -> bool:
        return factor.scaled

    def _stride(self, factor: Factor) -> int:
        return math.prod(check_every(factor))

    def _begin(self, task: Task, start: Start | None, status: Int[Array, ""]) -> StepState:
        return begin(task, start, status, None)

    def _advance(self, task: Task, state: StepState) -> StepState:
        state = take_steps(task, state)
        assert state.drift is not None
        return accept(task, state, prove(*without_gradient((task, state.result.point, state.drift))))

    def _run(self, task: Task, start: Start | None, status: Int[Array, ""]) -> Result:
        like = jax.eval_shape(
            lambda: unstarted(task, status)._replace(linearisation=blank_linearisation(task))
        )
        return staged(by_device(solve_batch), (task, start, status), like, self.newton_dtype == "auto")


class ActiveSet(AdaptiveALM):
    """Goldfarb and Idnani's dual active-set method, for LPs and QPs. Its matrices are dense."""

    _engine: ClassVar[EngineName | None] = "active set"


class InteriorPoint(AdaptiveALM):
    """Newton steps along the central path, on a sparse or a dense factor."""

    _engine: ClassVar[EngineName | None] = "interior point"


class RestartedALM(AdaptiveALM):
    """The paper's steps on one cached factor, scaled and restarted. Another engine ends the slow items."""

    _engine: ClassVar[EngineName | None] = "balanced ALM"


def adaptive_view(
    task: Task, point: Point, beta: Scalar, options: Options, iterates: bool
) -> tuple[Task, Scalar]:
    """What the derivative needs after any solver: a plan, a scaled factor in the data's precision, and a β.

    If it `iterates`, the factor must serve the paper's steps. Only a textbook method comes without a plan.
    """
    form, factor = task.form, task.factor
    plan = task.plan or make_plan(form, options, Wishes(factor=iterates, derivative=True))
    plan = with_iterative_derivative(form, plan) if iterates else plan
    # Rounding to float32 would hide which directions are singular.
    step = plan.step._replace(dtype=form.dtype)
    if not factor.scaled or step != factor.step:
        factor = scaled_factor(form, step, options.memory_limit)
    task = task._replace(factor=factor, plan=plan)
    return task, linearising_beta(task, point, beta)
