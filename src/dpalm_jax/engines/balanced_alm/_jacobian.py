"""The optimality conditions, linearised. The matrix-free finish and derivative both solve with this.

Write the point as y = prox(p), g = (p − y) / step, and G(p) for its residual. The linear step turns G into
the fixed-point residual of the iteration, F = L G, and its Jacobian T = L G′ has norm at most 1 in
normalised coordinates. So the cached factor is the preconditioner, and singular values have a known scale.
"""

import functools

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..._linear._step import Scalar
from ..._linear.closed_form._condensed import Condensed
from ..._linear.dense._spectral import Spectral
from ..._linear.iterative._least_squares import IterativeAnswer, least_squares
from ..._linear.iterative._minres import minres
from ..._linear.iterative._qmr import symmetric_qmr
from ..._model._corners import prox_jacobian
from ..._model._form import Vector
from ..._model._residuals import Point
from ..._precision import precision
from .._base import Task, prox_steps
from ._progress import moving_parts
from ._restart import balancing_beta, first_guess


def is_polyhedral_qp(task: Task) -> bool:
    """Whether the moving coordinates' prox has a projection as its Jacobian, beside a dense P."""
    return (
        isinstance(task.factor.step_solver, Spectral)
        and bool(task.step_solver.spans)
        and task.form.is_polyhedral
    )


def linearising_beta(task: Task, point: Point, beta: Scalar) -> Scalar:
    """A β at which T is well conditioned.

    The solver's last β suits the few coordinates that converged last, and can be far from the curvature
    that the others see. Zero stands for a solver that has no β to offer.
    """
    natural, flat = first_guess(task)
    if is_polyhedral_qp(task):  # the matrices alone decide, so a batch can share it
        return natural
    if not isinstance(task.factor.step_solver, Spectral):
        pair = point.y / task.factor.sqrt_step, point.gradient * task.factor.sqrt_step
        y, gradient = map(task.step_solver.moving, pair) if task.factor.step_solver else pair
        natural = jnp.where(flat, balancing_beta(task, y, gradient, natural), natural)
    return jnp.where(beta > 0, jnp.sqrt(beta * natural), natural)


class FixedPointJacobian:
    """G′ at one point, on normalised p and normalised residuals."""

    def __init__(self, task: Task, beta: Scalar, point: Point) -> None:
        self.task, self.beta, self.point, self.n = task, beta, point, task.form.n
        self.step_solver, self.steps = task.step_solver.precise(), prox_steps(task, beta)
        self.penalty, self._step = self.step_solver.penalty(beta), self.step_solver.factor(beta)
        # It is symmetric, and the steps are constant across its blocks, so it is the same on normalised p.
        self.D = prox_jacobian(task.form.parts, point, self.steps)

    def _couple(self, w: Vector) -> Vector:
        """[[P̂, Âᵀ], [Â, 0]] w, with the problem's own matrices and precision."""
        sqrt_step, n = self.task.factor.sqrt_step, self.n
        scale = jnp.concatenate([sqrt_step[:n], 1 / sqrt_step[n:]])
        return scale * self.task.form.couple(scale * w)

    def _mix(self, blocks: Vector, slacks: Vector) -> Vector:
        return jnp.concatenate([blocks[: self.n], slacks[self.n :]])

    def change(self, dp: Vector) -> Point:
        dy = self.D(dp)
        return Point(dy, self.penalty * (dp - dy))

    def apply(self, dp: Vector) -> Vector:
        dy, dg = self.change(dp)
        return self._couple(self._mix(dy, dg)) + self._mix(dg, -dy)

    def precondition(self, r: Vector) -> Vector:
        x, nu = self._step(r[: self.n], r[self.n :])
        return jnp.concatenate([x, nu / self.penalty[self.n :]])

    def _transpose(self, v: Vector) -> Vector:
        """Tᵀv."""
        r = jnp.concatenate(self._step(v[: self.n], v[self.n :] / self.penalty[self.n :]))
        coupled = self._couple(r)
        on_y, on_g = self._mix(coupled, -r), self.penalty * self._mix(r, coupled)
        return on_g + self.D(on_y - on_g)

    def solve(
        self, r: Vector, rtol: ArrayLike, max_iterations: ArrayLike, symmetric: bool = False
    ) -> IterativeAnswer:
        """Nearly T⁺L r. Refine it where accuracy matters.

        With W the linear step's response to a shift, T = D − W(2D − I). If W or D is a projection, T is a
        reflection times the `symmetric` D − W, which is faster to solve with where a solution exists.
        """
        metric, b, cutoff = self.step_solver, self.precondition(r), precision(r.dtype).cutoff
        W = functools.partial(metric.response(self.beta), jnp.zeros_like(b))
        if not isinstance(metric, (Spectral, Condensed)):
            target = rtol * jnp.linalg.norm(b)
            if symmetric:
                return minres(lambda v: W(v) - self.D(v), 2 * W(b) - b, target, max_iterations)
            return least_squares(
                lambda v: self.precondition(self.apply(v)),
                self._transpose,
                b,
                target,
                cutoff,
                max_iterations,
            )

        # On the moving coordinates alone: T's columns for the others are nearly those of D, a diagonal.
        D = prox_jacobian(
            moving_parts(self.task), Point(*map(metric.moving, self.point)), metric.moving(self.steps)
        )
        V, moving = metric.coupling(self.beta, shared=is_polyhedral_qp(self.task)), metric.moving(b)
        target = rtol * jnp.linalg.norm(moving)

        def reflect(v: Vector) -> Vector:
            return 2 * D(v) - v

        if symmetric and isinstance(metric, Condensed):
            result = symmetric_qmr(V, reflect, moving, target, max_iterations)
        elif symmetric:
            result = minres(lambda v: D(v) - V(v), moving, target, max_iterations)
            result = result._replace(x=reflect(result.x))
        else:
            maps = (lambda v: D(v) - V(reflect(v))), (lambda v: D(v) - reflect(V(v)))
            result = least_squares(*maps, moving, target, cutoff, max_iterations)
        waiting = b + W(metric.placed(reflect(result.x)))
        waiting *= 1 + self.steps * self.task.form.piecewise_field("curvature")
        return result._replace(x=metric.choose(result.x, waiting))
