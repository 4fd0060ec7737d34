"""The derivative's symmetric solve z = M r: which method tries it, in what order, and whether it worked."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax._batching import Stage, by_device, in_groups, run_stages
from .._jax._loop import repeat
from .._jax._reduce import statistics
from .._jax._staging import Batch, staged
from .._linear._step import Scalar
from .._model._corners import Corners, balanced_steps, curvatures
from .._model._form import Vector
from .._model._lifting import conic_forms, places
from .._model._local_prox import Known, PathEnd, coupled_form, local_proxes, local_steps
from .._model._prepare import cast
from .._model._residuals import Point
from .._plan import Strategy, schedule
from .._precision import precision
from ..engines._base import Linearisation, Task, WorkingSet, call_of
from ..engines.active_set._derivative import solve_on_working_sets
from ..engines.balanced_alm._derivative import KrylovRefinement, refined
from ..engines.balanced_alm._jacobian import FixedPointJacobian, is_polyhedral_qp
from ..engines.balanced_alm._progress import normalised_residual, prox_steps
from ..engines.interior_point._derivative import TangentSystem, direct_solve
from ._options import Implicit

_ITERATIONS, _ITERATIONS_BEFORE_FACTORING = 5000, 300
_WIDEST_UNITS = 1e4  # a ratio of two scales, beyond which a factor is preferred


class Optimum(NamedTuple):
    """A solution, and how to differentiate it. None of it carries a gradient."""

    task: Task
    point: Point
    beta: Scalar
    usable: Bool[Array, ""]  # otherwise the derivative is zero
    options: Implicit
    throw: bool
    linearisation: Linearisation | WorkingSet | None = None
    handed_over: Bool[Array, ""] | None = None

    @property
    def steps(self) -> Vector:
        form = self.task.form
        if isinstance(self.linearisation, WorkingSet) and form.has_active_sets:  # no prox takes them
            return self.task.factor.sqrt_step
        steps = balanced_steps(form.parts, self.point, prox_steps(self.task, self.beta))
        return local_steps(form.parts, self._known, steps)

    @property
    def corners(self) -> Corners:
        form, plan, known = self.task.form, self.task.plan, self.linearisation
        among = known.holds(form, plan.lifted_sizes[1]) if plan and isinstance(known, WorkingSet) else None
        return Corners.at(form.parts, self.point, among, self._known)

    @property
    def _known(self) -> Known:
        form, known, path = self.task.form, self.linearisation, None
        if not any(coupled_form(part, form.dtype) for part in form.parts):
            return ()
        if isinstance(known, Linearisation):
            assert known.stiffness is not None
            arrived = None if self.task.ends_on_the_path else ~jnp.isnan(known.stiffness).any()
            path = PathEnd(places(form, conic_forms(form) or ()), known.unit, known.pair, arrived)
        return local_proxes(form.parts, self.point, prox_steps(self.task, self.beta), path)

    @property
    def absorbs(self) -> Bool[Array, " y"]:
        """The equations that dg or ds meets alone: those of held variables, and of rows that are slack."""
        form = self.task.form
        stiffness, by_prox = curvatures(form.parts, self.point), self.corners.by_prox
        alone = stiffness == jnp.where(jnp.arange(len(stiffness)) < form.n, jnp.inf, 0)
        return alone if by_prox is None else alone & ~by_prox

    @property
    def aim(self) -> Scalar:
        dtype = self.task.form.dtype
        if self.options.rtol is not None:
            return jnp.asarray(self.options.rtol, dtype)
        return jnp.clip(self.task.tolerance.rtol, 10 * precision(dtype).finest, 1e-2)


class Answer(NamedTuple):
    z: Vector  # (dx, dν)
    error: Scalar  # the relative residual
    settled: Bool[Array, ""]  # z is near enough to the solution, or else to the least-squares answer


def _spare(strategy: Strategy, options: Implicit) -> int:
    """By how much a factor aims beyond what is needed. In float64, further digits are almost free."""
    return 1 if options.rtol or strategy.newton_dtype != "float64" else 100


def _factored(strategy: Strategy, reuses: bool, batch: Batch) -> Answer:
    """By a factor, which `reuses` what the solve has left of its scaling and weights."""
    dtype, spare = batch.example[1].dtype, _spare(strategy, batch.example[0].options)

    def system(arguments: tuple[Optimum, Vector]) -> TangentSystem:
        optimum, rhs = arguments
        known = optimum.linearisation if reuses else None
        assert not isinstance(known, WorkingSet)
        given = TangentSystem(
            optimum.task.form, optimum.point, optimum.steps, known, rhs, optimum.aim / spare
        )
        return cast(given, strategy.newton_dtype)

    assert strategy._back_end is not None
    z, excess = direct_solve(batch.viewed(system), strategy._back_end, dtype)
    error = jnp.maximum(excess, 1) * batch.map(lambda arguments: system(arguments).aim)
    return Answer(z.astype(dtype), error.astype(dtype), excess <= spare)


def _on_working_sets(strategy: Strategy, batch: Batch, _: None) -> Answer:
    dtype, spare = batch.example[1].dtype, _spare(strategy, batch.example[0].options)
    sets, rhs, aim = batch.map(lambda arguments: (arguments[0].linearisation, arguments[1], arguments[0].aim))
    forms, aim = batch.part(lambda arguments: arguments[0].task.form), aim.astype(strategy.newton_dtype)
    z, error = solve_on_working_sets(forms, sets, rhs, aim / spare)
    return Answer(z.astype(dtype), error.astype(dtype), error <= aim)


def _mended(attempt: Callable[[Batch], Answer], group: int, batch: Batch, answers: Answer) -> Answer:
    """With another attempt for the items that are not settled."""
    stage = Stage(
        lambda state: state[1],
        lambda items, _: (attempt(items), jnp.zeros(items.size, bool)),
        group,
        rare=True,
    )
    return run_stages([stage], batch, (answers, ~answers.settled), once=True)[0]


def _iterated(strategy: Strategy, batch: Batch) -> Answer:
    """By MINRES where that applies. The items that it leaves get a factor, or else least squares."""
    task, options = batch.example[0].task, batch.example[0].options
    direct = strategy._back_end is not None and options.max_steps is None
    limit = _ITERATIONS_BEFORE_FACTORING if direct else options.max_steps or _ITERATIONS
    symmetric = task.form.P is None or is_polyhedral_qp(task)

    def normalised(arguments: tuple[Optimum, Vector]) -> Vector:
        optimum, rhs = arguments
        # Where z is not unique, an iteration would let it follow entries that no solution needs to.
        return normalised_residual(optimum.task, jnp.where(optimum.absorbs, 0, rhs))

    def refine(
        symmetric: bool, arguments: tuple[Optimum, Vector], state: tuple[Vector, KrylovRefinement]
    ) -> Any:
        optimum, (rhs, refinement) = arguments[0], state
        return rhs, refined(
            FixedPointJacobian(optimum.task, optimum.beta, optimum.point),
            rhs,
            refinement,
            optimum.aim,
            limit,
            symmetric,
        )

    def answer(arguments: tuple[Optimum, Vector], state: KrylovRefinement) -> Answer:
        optimum, sqrt_step = arguments[0], arguments[0].task.factor.sqrt_step
        dy, dg = FixedPointJacobian(optimum.task, optimum.beta, optimum.point).change(state.dp)
        x = jnp.where(jnp.arange(len(dy)) < task.form.n, dy * sqrt_step, dg / sqrt_step)
        if direct:
            # Norms do not undo units that are far apart, and then a small residual says little.
            scale = optimum.task.factor.scale[: task.form.n]
            largest, inverse_least = statistics(maxima=[scale, 1 / scale])
            is_trusted = largest * inverse_least <= _WIDEST_UNITS
            if optimum.handed_over is not None:  # nor does one in a metric that the solve gave up on
                is_trusted &= ~optimum.handed_over
            return Answer(x, state.error, is_trusted & (state.strict_error <= optimum.aim))
        # An ill-conditioned system may stall short of the aim. Half its digits still give a usable
        # derivative.
        acceptable = options.rtol or jnp.sqrt(optimum.aim / 10) / 3
        return Answer(
            x, state.error, (state.stationary | (state.error <= acceptable)) & jnp.isfinite(state.error)
        )

    def least_squares(arguments: tuple[Optimum, Vector]) -> Answer:
        start = (rhs := normalised(arguments)), KrylovRefinement.start(rhs)
        return answer(
            arguments, repeat(lambda s: s[1].refining, functools.partial(refine, False, arguments), start)[1]
        )

    start = batch.map(lambda arguments: ((rhs := normalised(arguments)), KrylovRefinement.start(rhs)))
    iterate = Stage(
        lambda s: s[1].refining,
        lambda group, s: group.map(functools.partial(refine, symmetric), s),
        strategy.step_group,
    )
    answers = batch.map(answer, run_stages([iterate], batch, start, once=True)[1])
    if direct:
        return _mended(functools.partial(_factored, strategy, False), strategy.newton_group, batch, answers)
    return (
        _mended(lambda items: items.map(least_squares), strategy.step_group, batch, answers)
        if symmetric
        else answers
    )


def _solve_batch(batch: Batch) -> Answer:
    optimum, call = batch.example[0], call_of(batch.part(lambda arguments: arguments[0].task))
    form, plan, known = optimum.task.form, optimum.task.plan, optimum.linearisation
    if plan.engine == "active set":
        strategy = schedule(form, plan, call)
        return in_groups(functools.partial(_on_working_sets, strategy), batch, None, strategy.newton_group)
    is_central = (
        isinstance(known, Linearisation) and known.stiffness is not None and not optimum.options.max_steps
    )
    strategy = schedule(form, plan, call, by_modes=not is_central)
    if strategy.first_finish > 1 or optimum.options.max_steps:
        return _iterated(strategy, batch)
    answers = in_groups(lambda items, _: _factored(strategy, True, items), batch, None, strategy.newton_group)
    if strategy._takes_steps:  # they may have solved what the Newton steps could not
        strategy = schedule(form, plan, call, by_modes=True)
        if strategy._back_end is not None:
            return _mended(
                functools.partial(_factored, strategy, False), strategy.newton_group, batch, answers
            )
    return answers


def tangent_solve(optimum: Optimum, rhs: Vector) -> Answer:
    """z = M rhs, or NaN if that is not settled. A NaN in `rhs` is the caller's, and passes through."""
    # Scaled to size 1, so that a tiny cotangent does not underflow when it is squared.
    broken, scale = statistics([0 * rhs], [jnp.abs(rhs)])
    wanted = optimum.usable & (broken == 0) & (scale > 0)
    like = jax.eval_shape(lambda: Answer(rhs, scale, wanted))
    widens = optimum.task.plan is None or optimum.task.plan.options.newton_dtype == "auto"
    z, error, settled = staged(
        by_device(_solve_batch), (optimum, jnp.where(wanted, rhs / scale, 0)), like, widens
    )
    return Answer(jnp.where(wanted, jnp.where(settled, z * scale, jnp.nan), broken), error, settled | ~wanted)
