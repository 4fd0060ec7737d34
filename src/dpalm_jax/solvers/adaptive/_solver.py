"""The default solver: dual-primal steps with scaling, restarts, certificates and a Newton finish."""

import math
from typing import ClassVar, get_args

import equinox as eqx
import jax
from jaxtyping import Array, Int

from ..._batching import by_device
from ..._linear._step import Scalar
from ..._model._form import StandardForm
from ..._model._residuals import Point
from ..._staging import staged
from ..._strategy import MEMORY_LIMIT, Call, LinearSolver, LinearStep, Options, choose, linear_step
from .._base import Result, Solver, Start, Task
from .._factor import Factor, scaled_factor
from .._loop import without_gradient
from ._certificates import accept, prove
from ._jacobian import linearising_beta
from ._phases import begin, solve_batch, unstarted
from ._progress import Progress
from ._steps import check_every, take_steps


class AdaptiveALM(Solver):
    """The dual-primal balanced ALM, tuning itself. The default.

    Args:
        linear_solver: How to solve the linear systems. `"auto"` takes a closed form where the operators have
            one, else the cheaper of a sparse and a dense factor where one fits, else conjugate gradients.
            `"closed_form"`, `"sparse"`, `"dense"` and `"cg"` insist on one.
        memory_limit: The largest factor to form, in bytes. `"sparse"` and `"dense"` are refused beyond it.
    """

    linear_solver: LinearSolver = eqx.field(static=True)
    memory_limit: int = eqx.field(static=True)
    _extracts: ClassVar[bool] = True

    def __init__(self, *, linear_solver: LinearSolver = "auto", memory_limit: int = MEMORY_LIMIT) -> None:
        if linear_solver not in get_args(LinearSolver):
            raise ValueError(
                f"AdaptiveALM: linear_solver must be one of {get_args(LinearSolver)}; got {linear_solver!r}."
            )
        if not memory_limit > 0:
            raise ValueError(
                f"AdaptiveALM: memory_limit must be a positive number of bytes; got {memory_limit!r}."
            )
        self.linear_solver, self.memory_limit = linear_solver, memory_limit

    @property
    def _options(self) -> Options:
        return Options(self.linear_solver, self.memory_limit)

    def _factorize(self, form: StandardForm) -> Factor:
        return scaled_factor(without_gradient(form), linear_step(form, self._options), self.memory_limit)

    def _factorize_for_run(self, form: StandardForm) -> Factor:
        return scaled_factor(without_gradient(form), step_for_run(form, self._options), self.memory_limit)

    def _accepts(self, factor: Factor) -> bool:
        return factor.scaled

    def _stride(self, factor: Factor) -> int:
        return math.prod(check_every(factor))

    def _begin(self, task: Task, start: Start | None, status: Int[Array, ""]) -> Progress:
        return begin(task, start, status, None)

    def _advance(self, task: Task, state: Progress) -> Progress:
        state = take_steps(task, state)
        assert state.drift is not None
        return accept(task, state, prove(*without_gradient((task, state.result.point, state.drift))))

    def _run(self, task: Task, start: Start | None, status: Int[Array, ""]) -> Result:
        like = jax.eval_shape(lambda: unstarted(task, status))
        return staged(by_device(solve_batch), (task, start, status), like)


def step_for_run(form: StandardForm, options: Options) -> LinearStep:
    """The factor for one solve: none, if even a large batch that shares it would not use it."""
    step = linear_step(form, options)
    strategy = choose(form, step, options, Call())
    if not strategy._takes_steps:
        return LinearStep("none", False, form.dtype)
    # Newton steps make up for a poor β. In float32 the factor for a fixed one would be too inexact.
    finishes = strategy._back_end is not None and form.is_polyhedral and form.dtype == "float64"
    return step._replace(may_fix_beta=finishes)


def adaptive_view(task: Task, point: Point, beta: Scalar, iterative: bool) -> tuple[Task, Scalar]:
    """What the derivative needs after any solver: a scaled factor in the data's precision, and a β."""
    form, factor, options = task.form, task.factor, task.options
    step = factor.step
    if not factor.scaled or (iterative and step.method == "none"):
        step = linear_step(form, options) if iterative else step_for_run(form, options)
    if step.dtype != form.dtype:  # rounding to float32 would hide which directions are singular
        step = step._replace(dtype=form.dtype)
    if not factor.scaled or step != factor.step:
        task = task._replace(factor=scaled_factor(form, step, options.memory_limit))
    return task, linearising_beta(task, point, beta)
