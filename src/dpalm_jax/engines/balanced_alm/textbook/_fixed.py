"""What the four methods of the paper share: the unscaled problem as they see it, and their state.

Their constraint is Cy = b, or ≥ or ≤ on some rows. y holds the blocks, and a slack block for each term
that is none of those three; C = [A, −I] on the slacks that are in use.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...._jax._loop import without_gradient
from ...._linear._step import Scalar
from ...._model._form import Part, StandardForm, Vector
from ...._model._residuals import Point, Products, Quality, quality
from ...._plan import LinearStep
from ..._base import Result, Solver, Start, Task, verdict
from ..._factor import Factor, unscaled_factor
from ..._report import report


def has_slack_block(part: Part) -> bool:
    return part.is_slack and part.function is not None and not part.sign


class PaperProblem:
    """The standard form in the paper's terms."""

    def __init__(self, form: StandardForm) -> None:
        self.form, self.b, n = form, form.b, form.n
        self.is_block: Bool[Array, " y"] = form.spread(
            lambda part: not part.is_slack or has_slack_block(part)
        )
        self.has_signs = any(part.sign for part in form.slacks)
        self.sign = form.spread(lambda part: float(part.sign))[n:]
        # An infinite right-hand side leaves its row free, which holds its multiplier at zero.
        self.absent = (
            (self.sign != 0)
            & jnp.isinf(form.piecewise_field("lower")[n:])
            & jnp.isinf(form.piecewise_field("upper")[n:])
        )

    def apply(self, y: Vector) -> Vector:
        return self.form.A.apply(y[: self.form.n]) - y[self.form.n :]

    def transpose_apply(self, dual: Vector) -> Vector:
        return jnp.where(self.is_block, jnp.concatenate([self.form.A.transpose_apply(dual), -dual]), 0)

    def prox(self, v: Vector, step: Vector | Scalar) -> tuple[Vector, Vector]:
        """The prox, and the subgradient there."""
        y = jnp.where(self.is_block, self.form.prox(v, jnp.broadcast_to(step, v.shape)), 0)
        return y, (v - y) / step

    def project(self, dual: Vector) -> Vector:
        """Onto Λ, the multipliers with the right signs."""
        return jnp.where((self.sign * dual < 0) | self.absent, 0, dual) if self.has_signs else dual


class PaperIterate(NamedTuple):
    """(y, λ), with the two products, so that neither a step nor a check repeats them."""

    y: Vector
    dual: Vector
    Cy: Vector
    Ct_dual: Vector


class FixedState(NamedTuple):
    result: Result
    iterate: PaperIterate


class FixedSolver(Solver):
    """A method that takes its steps as written: unscaled, with fixed parameters, checking after each."""

    _extracts: ClassVar[bool] = False

    @abc.abstractmethod
    def _step(
        self, plain: PaperProblem, factor: Factor, w: PaperIterate
    ) -> tuple[PaperIterate, PaperIterate, Vector]:
        """The next iterate, the one to report, and the subgradient at the latter's y."""

    def _factorize(self, form: StandardForm) -> Factor:
        ones = jnp.ones(form.n + form.m, form.dtype)
        return unscaled_factor(form, ones, None, LinearStep("none", False, form.dtype))

    def _accepts(self, factor: Factor) -> bool:
        return not factor.scaled

    def _begin(self, task: Task, start: Start | None, status: Int[Array, ""]) -> FixedState:
        form, plain = task.form, PaperProblem(task.form)
        zeros = jnp.zeros(form.n + form.m, form.dtype)
        point = Point(zeros, zeros) if start is None else start.point
        y, dual = jnp.where(plain.is_block, point.y, 0), -point.gradient[form.n :]
        result = Result(
            point, Quality.unknown(form.dtype), status, jnp.zeros((), jnp.int32), zeros.sum(), zeros
        )
        return FixedState(result, PaperIterate(y, dual, plain.apply(y), plain.transpose_apply(dual)))

    def _advance(self, task: Task, state: Any) -> FixedState:
        form, plain, n = task.form, PaperProblem(task.form), task.form.n
        following, w, gradient = self._step(plain, task.factor, state.iterate)
        Ax = w.Cy + w.y[n:]
        surplus = Ax - form.b
        inactive = plain.absent | ((w.dual == 0) & (plain.sign * surplus > 0))
        y = jnp.concatenate([w.y[:n], jnp.where(inactive, surplus, w.y[n:])])
        point = Point(y, jnp.concatenate([gradient[:n], -w.dual]))

        known = Products(Ax, -w.Ct_dual[:n], jnp.zeros(n, form.dtype))
        measured = quality(*without_gradient((form, point, known)), task.tolerance._replace(by_norms=True))
        if any(map(has_slack_block, form.slacks)):
            # A slack block has an optimality condition of its own: its subgradient is −λ.
            miss, size = jnp.abs(
                jnp.stack([jnp.where(plain.is_block[n:], gradient[n:] + w.dual, 0), w.dual])
            ).max(axis=1)
            allowed = task.tolerance.atol + task.tolerance.rtol * size
            error = jnp.maximum(measured.error, miss / jnp.maximum(allowed, jnp.finfo(form.dtype).tiny))
            measured = without_gradient(measured._replace(dual=jnp.maximum(measured.dual, miss), error=error))
        result = state.result._replace(point=point, quality=measured, steps=state.result.steps + 1)
        report(task.report_every, state.result.steps, result.steps, measured)
        return FixedState(result._replace(status=verdict(task, result, measured.error <= 1)), following)
