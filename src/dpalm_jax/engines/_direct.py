"""The two engines that factor their own matrices: the active set and the interior point."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._jax._batching import in_groups
from .._jax._loop import select
from .._jax._reduce import statistics
from .._jax._staging import Batch
from .._model._form import Vector
from .._model._local_prox import coupled_form
from .._model._prepare import cast
from .._model._residuals import Point, point_at
from .._model._solution import Status
from ..operators._matrices import join, split
from ._base import (
    RUNNING,
    Answer,
    Engine,
    Item,
    Linearisation,
    Result,
    Task,
    blank_linearisation,
    prox_steps,
    unstarted,
)
from ._optimum import Optimum
from .active_set._derivative import solve_on_working_sets
from .active_set._solver import active_set_solve
from .balanced_alm._jacobian import linearising_beta
from .balanced_alm._progress import is_at_aim, measure
from .balanced_alm._restart import first_guess
from .conic._conversion import Outcome
from .interior_point._derivative import TangentSystem, direct_solve
from .interior_point._solver import newton_solve

Counts = Int[Array, " items"]
Flags = Bool[Array, " items"]
Warm = tuple[Point, Flags] | None  # a start, and which items have one


class DirectEngine(Engine):
    """It solves the lifted program of a group, in the schedule's float type."""

    @abc.abstractmethod
    def _solve_group(
        self, forms: Batch, tolerance: Array, finest: Array, limit: Counts, start: Warm
    ) -> Outcome: ...

    def _finest(self, task: Task) -> Array:
        return jnp.minimum(*(jnp.where(t > 0, t, jnp.inf) for t in task.tolerance[:2]))

    def _outcome(self, tasks: Batch, limit: Counts, start: Warm) -> Outcome:
        """In the data's type, with the error as a share of the tolerance."""
        forms, dtype = tasks.part(lambda task: task.form), self.schedule.newton_dtype
        tolerance, finest = tasks.map(lambda task: cast((task.tolerance.relative, self._finest(task)), dtype))
        form = forms.example
        outcome = self._solve_group(forms, tolerance, finest, limit, start if form.has_active_sets else None)
        point = outcome.point if form.is_piecewise else tasks.map(_on_graph, outcome.point)
        return cast(outcome._replace(point=point, error=outcome.error / tolerance), form.dtype)

    def finish(self, tasks: Batch, results: Result, due: Flags, warm: bool = True) -> Result:
        """Take the items of one group that are due to their end. If `warm`, keep the better point."""
        before, limit = (
            results.quality.error,
            jnp.where(due, tasks.map(lambda t: t.max_steps) - results.steps, 0),
        )
        outcome = self._outcome(tasks, limit, (results.point, jnp.isfinite(before)) if warm else None)
        point, error, status = outcome.point, outcome.error, jnp.where(due, outcome.status, results.status)
        if warm:
            better = (outcome.status != Status.MAX_STEPS) | ~(before <= error)
            point, error = select(better[:, None], point, results.point), jnp.where(better, error, before)
        if not tasks.example.form.is_piecewise:  # a prox that fails is NaN
            is_lost = due & (status == Status.SOLVED) & ~jnp.isfinite(point.y + point.gradient).all(axis=1)
            status = jnp.where(is_lost, Status.NUMERICAL_ERROR, status)
        return results._replace(
            point=point,
            quality=results.quality._replace(error=error),
            status=status,
            steps=results.steps + outcome.steps,
            ray=outcome.ray,
            linearisation=results.linearisation and outcome.linearisation,
            handed_over=due,
        )

    def _spare(self, optimum: Optimum) -> int:
        """By how much a derivative aims beyond what is needed. In float64, further digits are almost free."""
        return 1 if optimum.options.rtol or self.schedule.newton_dtype != "float64" else 100


class PivotEngine(DirectEngine):
    def _solve_group(
        self, forms: Batch, tolerance: Array, finest: Array, limit: Counts, start: Warm
    ) -> Outcome:
        return active_set_solve(forms, tolerance, finest, limit, start)

    def solve(self, items: Batch) -> Result:
        def before(item: Item) -> tuple[Result, Array, Any]:
            task, start, status = item
            guess = start and (start.point, _is_guess(start.point))
            return unstarted(task, status), jnp.where(status == RUNNING, task.max_steps, 0), guess

        def of_group(group: Batch, _: None) -> Result:
            results, limit, start = group.map(before)
            outcome = self._outcome(group.part(lambda item: item[0]), limit, start)
            return results._replace(
                point=outcome.point,
                status=jnp.where(results.status == RUNNING, outcome.status, results.status),
                steps=outcome.steps,
                ray=outcome.ray,
                linearisation=outcome.linearisation,
            )

        return in_groups(of_group, items, None, self.schedule.newton_group)

    def solve_tangents(self, systems: Batch) -> Answer:
        """By the factor of the last working set."""

        def of_group(group: Batch, _: None) -> Answer:
            sets, rhs, aim = group.map(lambda system: (system[0].linearisation, system[1], system[0].aim))
            forms, aim = (
                group.part(lambda system: system[0].task.form),
                aim.astype(self.schedule.newton_dtype),
            )
            z, error = solve_on_working_sets(forms, sets, rhs, aim / self._spare(group.shared[0]))
            return Answer(z.astype(rhs.dtype), error.astype(rhs.dtype), error <= aim)

        return in_groups(of_group, systems, None, self.schedule.newton_group)


class NewtonEngine(DirectEngine):
    def _solve_group(
        self, forms: Batch, tolerance: Array, finest: Array, limit: Counts, start: Warm
    ) -> Outcome:
        assert self.schedule.back_end is not None
        return newton_solve(forms, self.schedule.back_end, tolerance, finest, limit, start)

    def _finest(self, task: Task) -> Array:
        # A bound on the norms may ask for any relative accuracy, and steps on the active set give it cheaply.
        return super()._finest(task) * (not (task.tolerance.by_norms and task.form.has_active_sets))

    def solve(self, items: Batch) -> Result:
        def of_group(group: Batch, results: Result) -> Result:
            tasks, warm = group.part(lambda item: item[0]), group.shared[1] is not None
            return self.finish(tasks, results, results.status == RUNNING, warm)

        return in_groups(of_group, items, items.map(_at_start), self.schedule.newton_group)

    def solve_tangents(self, systems: Batch) -> Answer:
        """By one more factor, with the scaling and the weights that the Newton steps ended with."""
        return in_groups(
            lambda group, _: self.factored(group, True), systems, None, self.schedule.newton_group
        )

    def factored(self, group: Batch, reuses: bool = False) -> Answer:
        """The derivative's systems of one group. Unless it `reuses` a scaling, it equilibrates them anew."""
        dtype, spare = group.example[1].dtype, self._spare(group.shared[0])

        def system(arguments: tuple[Optimum, Vector]) -> TangentSystem:
            optimum, rhs = arguments
            known = optimum.linearisation if reuses else None
            assert known is None or isinstance(known, Linearisation)
            given = TangentSystem(
                optimum.task.form, optimum.point, optimum.steps, known, rhs, optimum.aim / spare
            )
            return cast(given, self.schedule.newton_dtype)

        assert self.schedule.back_end is not None
        z, excess = direct_solve(group.viewed(system), self.schedule.back_end, dtype)
        aim = group.map(lambda arguments: cast(arguments[0].aim / spare, self.schedule.newton_dtype))
        return Answer(z.astype(dtype), (jnp.maximum(excess, 1) * aim).astype(dtype), excess <= spare)


def _is_guess(point: Point) -> Bool[Array, ""]:
    """A start of zeros is none."""
    return jnp.add(*statistics(maxima=[jnp.abs(v) for v in point])) > 0


def _at_start(item: Item) -> Result:
    task, start, status = item
    result = unstarted(task, status)._replace(linearisation=blank_linearisation(task))
    if start is None or not task.form.has_active_sets:  # that derivative needs the end of a central path
        return result
    # The start may be of another problem, so it is moved to where this one's functions allow it.
    steps = prox_steps(task, first_guess(task)[0])
    point = point_at(task.form, start.point.y + steps * start.point.gradient, steps)
    measured = select(_is_guess(start.point), measure(task, task.form, point)[1], result.quality)
    solved = (status == RUNNING) & is_at_aim(measured)
    return result._replace(
        point=point, quality=measured, status=jnp.where(solved, Status.SOLVED, status).astype(jnp.int32)
    )


def _on_graph(task: Task, point: Point) -> Point:
    """An interior point, moved by a prox to where entries vanish exactly and bounds are met exactly.

    Rows in a cone stay as they are. No parameter's derivative depends on them, and a prox would blur the
    entries that are small beside the rest of their cone. So does a coupled `Smooth` or `Sublevel`, whose
    prox is a search in the user's float type, and less accurate than the point.
    """
    form = cast(task.form, point.y.dtype)
    steps = prox_steps(
        task, linearising_beta(task, cast(point, task.form.dtype), jnp.zeros((), task.form.dtype))
    )
    vectors = (split(v, tuple(part.size for part in form.parts)) for v in (*point, steps.astype(form.dtype)))
    pairs = []
    for part, y, gradient, step in zip(form.parts, *vectors, strict=True):
        is_cone = part.is_slack and not any(map(eqx.is_inexact_array, jax.tree.leaves(part)))
        stays = coupled_form(part, form.dtype) is not None
        if not (stays or part.piecewise() or (is_cone and part.function and part.function._traits.is_set)):
            moved = part.prox(y + step * gradient, step)
            y, gradient = moved, gradient + (y - moved) / step
        pairs.append((y, gradient))
    return Point(*(join(list(each), form.dtype) for each in zip(*pairs, strict=True)))
