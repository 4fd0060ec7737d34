"""A solution, with all that is needed to linearise the optimality conditions there."""

import itertools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear._step import Scalar
from .._model._corners import Corners, balanced_steps, curvatures
from .._model._form import Vector
from .._model._lifting import conic_forms, places
from .._model._local_prox import Known, PathEnd, coupled_form, local_proxes, local_steps
from .._model._residuals import Point
from .._precision import precision
from ._base import LastRound, Linearisation, Reusable, Task, WorkingSet, prox_steps


class TangentOptions(Protocol):
    """As in `Implicit`."""

    @property
    def rtol(self) -> float | None: ...
    @property
    def max_steps(self) -> int | None: ...


class Optimum(NamedTuple):
    """A solution, and how to differentiate it. None of it carries a gradient."""

    task: Task
    point: Point
    beta: Scalar
    usable: Bool[Array, ""]  # otherwise the derivative is zero
    options: TangentOptions
    throw: bool
    linearisation: Reusable = None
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
            assert known.weights is not None
            arrived = None if self.task.ends_on_the_path else ~jnp.isnan(known.weights).any()
            path = PathEnd(places(form, conic_forms(form) or ()), known.unit, known.pair, arrived)
        elif isinstance(known, LastRound):
            ends = itertools.accumulate(part.size for part in form.parts)
            slices: list[slice | None] = [
                slice(e - part.size, e) for part, e in zip(form.parts, ends, strict=True)
            ]
            path = PathEnd(slices, known.unit * jax.lax.rsqrt(known.level), known.pair, None)
        return local_proxes(form.parts, self.point, prox_steps(self.task, self.beta), path)

    @property
    def absorbs(self) -> Bool[Array, " y"]:
        """The equations that dg or ds meets alone: those of held variables, and of rows that are slack."""
        form = self.task.form
        weights, by_prox = curvatures(form.parts, self.point), self.corners.by_prox
        alone = weights == jnp.where(jnp.arange(len(weights)) < form.n, jnp.inf, 0)
        return alone if by_prox is None else alone & ~by_prox

    @property
    def aim(self) -> Scalar:
        dtype = self.task.form.dtype
        if self.options.rtol is not None:
            return jnp.asarray(self.options.rtol, dtype)
        return jnp.clip(self.task.tolerance.rtol, 10 * precision(dtype).finest, 1e-2)

    @property
    def acceptable(self) -> Scalar | float:
        """An ill-conditioned iteration may stall, and half the digits still give a usable derivative."""
        return self.options.rtol or jnp.sqrt(self.aim / 10) / 3
