"""The optimality conditions, linearised. The Newton finish and the derivative both solve with this.

Write the point as y = prox(p), g = (p − y) / step, and G(p) for its residual. The linear step turns G into
the fixed-point residual of the iteration, F = L G, and its Jacobian T = L G′ has norm at most 1 in
normalised coordinates. So the cached factor is the preconditioner, and singular values have a known scale.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._linear._least_squares import LeastSquares, least_squares
from .._linear._metric import Map, Scalar
from .._linear._minres import minres
from .._linear._spectral import Spectral
from .._model._form import Vector
from .._model._residuals import Point
from ._base import Task
from ._progress import moving_pair, moving_prox, prox_steps
from ._restart import balancing_beta, first_guess


def cutoff(task: Task) -> float:
    """Singular values of T below this are taken for rounding."""
    return 1e-10 if task.form.dtype == jnp.float64 else 3e-5


def is_polyhedral_qp(task: Task) -> bool:
    """Whether the moving coordinates' prox has a projection as its Jacobian, beside a dense P."""
    return isinstance(task.metric, Spectral) and bool(task.metric.spans) and task.form.is_polyhedral


def linearising_beta(task: Task, point: Point, beta: Scalar) -> Scalar:
    """A β at which T is well conditioned.

    The solver's last β suits the few coordinates that converged last, and can be far from the curvature
    that the others see. Zero stands for a solver that has no β to offer.
    """
    natural, flat = first_guess(task)
    if is_polyhedral_qp(task):  # the matrices alone decide, so a batch can share it
        return natural
    if not isinstance(task.metric, Spectral):
        natural = jnp.where(flat, balancing_beta(task, *moving_pair(task, point), natural), natural)
    return jnp.where(beta > 0, jnp.sqrt(beta * natural), natural)


class Linearised:
    """G′ at one point, on normalised p and normalised residuals."""

    def __init__(self, task: Task, beta: Scalar, p: Vector) -> None:
        self.task, self.beta, self.p, self.n = task, beta, p, task.form.n
        self.metric, root = task.metric.precise(), task.factor.root
        self.penalty, steps = self.metric.penalty(beta), prox_steps(task, beta)
        # The Jacobian of a prox is symmetric, so it serves as its own transpose.
        _, self.D = jax.linearize(lambda p: task.form.prox(root * p, steps) / root, p / root)

    def _couple(self, w: Vector) -> Vector:
        """[[P̂, Âᵀ], [Â, 0]] w, with the problem's own matrices and precision."""
        form, root, n = self.task.form, self.task.factor.root, self.n
        x, nu = root[:n] * w[:n], w[n:] / root[n:]
        return jnp.concatenate(
            [root[:n] * (form.curvature(x) + form.A.transpose_apply(nu)), form.A.apply(x) / root[n:]]
        )

    def _mix(self, blocks: Vector, slacks: Vector) -> Vector:
        return jnp.concatenate([blocks[: self.n], slacks[self.n :]])

    def apply(self, dp: Vector) -> Vector:
        dy = self.D(dp)
        dg = self.penalty * (dp - dy)
        return self._couple(self._mix(dy, dg)) + self._mix(dg, -dy)

    def transpose(self, r: Vector) -> Vector:
        coupled = self._couple(r)
        on_y, on_g = self._mix(coupled, -r), self.penalty * self._mix(r, coupled)
        return on_g + self.D(on_y - on_g)

    def precondition(self, r: Vector) -> Vector:
        x, nu = self.metric.solve(self.beta, r[: self.n], r[self.n :])
        return jnp.concatenate([x, nu / self.penalty[self.n :]])

    def precondition_transpose(self, v: Vector) -> Vector:
        return jnp.concatenate(
            self.metric.solve(self.beta, v[: self.n], v[self.n :] / self.penalty[self.n :])
        )

    def iterative_solve(
        self, r: Vector, transposed: bool, rtol: ArrayLike, max_iterations: ArrayLike, symmetric: bool = False
    ) -> LeastSquares:
        """Nearly T⁺L r, or its transpose. Refine it where accuracy matters.

        With W the linear step's response to a shift, T = D − W(2D − I). If W or D is a projection, T is a
        reflection times the `symmetric` D − W, which is faster to solve with where a solution exists.
        """

        def by_normal_equations(T: Map, Tt: Map, b: Vector) -> LeastSquares:
            maps = (Tt, T) if transposed else (T, Tt)
            return least_squares(*maps, b, rtol * jnp.linalg.norm(b), cutoff(self.task), max_iterations)

        def by_symmetry(S: Map, projection: Map, reflect_first: bool, b: Vector) -> LeastSquares:
            b = 2 * projection(b) - b if reflect_first else b
            result = minres(S, b, rtol * jnp.linalg.norm(b), max_iterations)
            return result if reflect_first else result._replace(x=2 * projection(result.x) - result.x)

        def on_moving(W: Map, D: Map, b: Vector) -> LeastSquares:
            if symmetric:
                return by_symmetry(lambda v: D(v) - W(v), D, transposed, b)

            def Tt(v: Vector) -> Vector:
                coupled = W(v)
                return coupled + D(v - 2 * coupled)

            return by_normal_equations(lambda v: D(v) - W(2 * D(v) - v), Tt, b)

        b = r if transposed else self.precondition(r)
        if isinstance(self.metric, Spectral):
            result = self._eliminate_waiting(self.metric, b, transposed, on_moving)
        elif symmetric:
            W = functools.partial(self.metric.respond, self.beta, jnp.zeros_like(b))
            result = by_symmetry(lambda v: W(v) - self.D(v), W, not transposed, b)
        else:
            T, Tt = (
                lambda v: self.precondition(self.apply(v)),
                lambda v: self.transpose(self.precondition_transpose(v)),
            )
            result = by_normal_equations(T, Tt, b)
        return result._replace(x=self.precondition_transpose(result.x)) if transposed else result

    def _eliminate_waiting(
        self, metric: Spectral, b: Vector, transposed: bool, solve: Callable[[Map, Map, Vector], LeastSquares]
    ) -> LeastSquares:
        """`solve` on the moving coordinates alone: T's columns for the others are nearly those of I."""
        root = self.task.factor.root
        _, D = jax.linearize(moving_prox(self.task, self.beta), metric.moving(self.p / root))
        W = metric.coupling(self.beta, shared=is_polyhedral_qp(self.task))

        def eliminated(v: Vector) -> Vector:
            return v - metric.placed(metric.moving(v))

        if transposed:
            spread = self.penalty * self.precondition_transpose(eliminated(b))
            pull = metric.moving(self._mix(spread, spread / self.penalty))
            moving = metric.moving(b) + 2 * D(pull) - pull
            result = solve(W, D, moving)
            return result._replace(x=eliminated(b) + metric.placed(result.x))
        result = solve(W, D, metric.moving(b))
        shift = metric.placed(2 * D(result.x) - result.x)
        return result._replace(
            x=eliminated(b + metric.respond(self.beta, jnp.zeros_like(b), shift)) + metric.placed(result.x)
        )

    def dense_solver(self, transposed: bool) -> Map:
        """T⁺L or its transpose, by an SVD: for systems too ill-conditioned to iterate on."""
        # Made from p, or XLA would build this constant ahead of every solve, needed or not.
        identity = jnp.diag(1 + 0 * self.p)
        T = jax.vmap(lambda v: self.precondition(self.apply(v)), out_axes=1)(identity)
        U, values, Vt = jnp.linalg.svd(T)
        gains = jnp.where(values > cutoff(self.task), 1 / values, 0)
        if transposed:
            return lambda r: self.precondition_transpose(U @ (gains * (Vt @ r)))
        return lambda r: (gains * (self.precondition(r) @ U)) @ Vt
