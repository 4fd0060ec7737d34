"""The set where smooth convex JAX functions are not positive.

The projection of v is found by the method of multipliers. Each round minimises
½‖x − v‖² + Σ max(λ + ρ g(x), 0)² / (2ρ) by Newton steps, and then sets λ to max(λ + ρ g(x), 0).
With ρ = σ / ‖∇g‖² for each value of g, the units of g do not matter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax._products import matmul
from ..._jax._tracing import Traced, trace
from .._base import Traits
from .._builtin import Interval, Set
from ..forms._conic import Conic, Inequalities, UsersTerm, smooth
from ..forms._piecewise import Piecewise
from ..functions._plain import Flattened, OnBox, Plain
from ..numerics._arrays import Argument, Flag, Scalar, Shape, largest, nonzero
from ..numerics._coupled_newton import (
    LARGEST_DENSE,
    Vector,
    curvature_noise,
    inverse_hessian,
    is_semidefinite,
    minimise,
    starting_point,
    stationary,
    typical_curvature,
)
from ..numerics._separable_newton import centre

Multipliers = Float[Array, " m"]

_MAX_ROUNDS = 40
_FIRST_PENALTY = 100.0
_EXPECTED_GAIN = 10  # the factor by which a round should cut the error; otherwise σ grows by it


class Sublevel(Plain):
    """The set g(x) ≤ 0, for a JAX function whose values are each convex and twice differentiable.

    Arrays that g holds or closes over are differentiable. Some point must have g(x) < 0.
    """

    g: Callable[[Array], Array]

    def __init__(self, g: Callable[[Array], Array]) -> None:
        self.g = self._checked("g", g)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(is_set=True)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.zeros((), x.dtype)

    def _traced(self, shape: Shape, dtype: Any) -> "TracedSublevel":
        g = trace(Flattened(self.g, self._label("g")), jax.ShapeDtypeStruct(shape, dtype))
        return TracedSublevel(g=g, box=None)


class TracedSublevel(OnBox, Set):
    """`Sublevel`, for x of one shape, and cut to `box`."""

    g: Traced
    box: Interval | None

    def _constraints(self, x: Argument) -> Multipliers:
        return self.g(self._inside(x, self.g.dtype)).astype(x.dtype)

    def _conic(self, shape: Shape, dtype: Any) -> Conic | None:
        size, narrow = math.prod(shape), self.g.dtype
        (count,) = jax.eval_shape(self._constraints, jax.ShapeDtypeStruct(shape, narrow)).shape
        if not size or not count:
            return None

        def g(x: Vector) -> Multipliers:
            return self._constraints(x.reshape(shape))

        def linearised(y: Vector) -> tuple[Multipliers, Array]:
            x = y.astype(narrow)
            values, jacobian = g(x), (jax.jacrev if count < size else jax.jacfwd)(g)(x)
            # Where g is finite and its gradient NaN, as a norm's is at zero, zero is a subgradient.
            jacobian = jnp.where(jnp.isnan(jacobian), 0, jacobian) + 0 * values[:, None]
            return values.astype(dtype), jacobian.astype(dtype)

        def hessian(y: Vector, multipliers: Multipliers) -> Array:
            x, scale = y.astype(narrow), nonzero(largest(multipliers))

            def normal(x: Vector) -> Vector:
                return jax.vjp(g, x)[1]((multipliers / scale).astype(narrow))[0]

            H = jax.jacfwd(normal)(x)
            H = jnp.where(jnp.isfinite(H).all(), H, 0)
            typical = typical_curvature(normal, centre(*self._bounds(x.reshape(shape))).ravel())
            is_convex = is_semidefinite(
                H, curvature_noise(largest(jnp.nan_to_num(normal(x))), largest(x), typical)
            )
            H += jnp.diag(4 * jnp.finfo(narrow).eps * jnp.diagonal(H))  # what rounding may have taken
            return jnp.where(is_convex, scale * H.astype(dtype), jnp.nan)

        def flat(y: Argument) -> tuple[Argument, Array]:
            return jnp.zeros_like(y), jnp.zeros((size, size), y.dtype)

        form = smooth(flat, Piecewise(*self.box or ()), shape, dtype, coupled=True)
        users = UsersTerm(
            lambda y: jnp.zeros((), y.dtype),
            jnp.zeros_like,
            lambda: jnp.asarray(True),
            narrow,
            has_domain=self.box is not None,
            is_large=size > LARGEST_DENSE,
        )
        return form._replace(inequalities=Inequalities(count, g, linearised, hessian), users=users)

    def _prox(self, v: Argument, step: Array) -> Argument:
        # In the traced type, whose rounding tells the steps when to stop.
        return _project(_Projection(self, v.astype(self.g.dtype))).astype(v.dtype)


class _Projection(eqx.Module):
    set: TracedSublevel
    v: Argument

    def g(self, x: Vector) -> Multipliers:
        return self.set._constraints(x.reshape(self.v.shape))

    def normal(self, x: Vector, multipliers: Multipliers) -> Vector:
        """Σ λ ∇g(x)."""
        return jax.vjp(self.g, x)[1](multipliers)[0]


@jax.jit
@jax.default_matmul_precision("highest")
def _project(projection: _Projection) -> Argument:
    found = _rounds(jax.lax.stop_gradient(projection))
    masks = found.side, (found.multipliers > 0).astype(found.x.dtype)
    y, _ = stationary(_conditions, _inverse, (found.x, found.multipliers), (projection, *masks))
    return projection.set._held(y, found.side, projection.v)


class _Round(NamedTuple):
    x: Vector
    side: Vector
    multipliers: Multipliers
    sigma: Scalar
    error: Scalar  # the distance by which x misses a constraint that it violates, or that has a multiplier
    done: Flag
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]


def _steepest(jacobian: Float[Array, "m n"]) -> Multipliers:
    """Of each value, to divide by before anything is squared."""
    return nonzero(jnp.max(jnp.abs(jacobian), axis=1))


def _rounds(projection: _Projection) -> _Round:
    g, v = projection.g, projection.v.ravel()
    eps, bounds = jnp.finfo(v.dtype).eps, [bound.ravel() for bound in projection.set._bounds(projection.v)]

    def advance(state: _Round) -> _Round:
        # Where a gradient vanishes, the value stands in for its size.
        jacobian = jnp.where(state.side[None] == 0, jax.jacrev(g)(state.x), 0)
        reach = nonzero(largest(state.x) + largest(v))
        steepest = _steepest(jacobian)
        norms = steepest * jnp.linalg.norm(jacobian / steepest[:, None], axis=1)
        slopes = nonzero(jnp.hypot(norms, g(state.x) / reach))

        def updated(x: Vector) -> Multipliers:
            shifted = state.multipliers + state.sigma * (g(x) / slopes) / slopes
            return jnp.where(shifted <= 0, 0, shifted)

        def penalty(x: Vector) -> Scalar:
            return jnp.sum((updated(x) * slopes) ** 2) / (2 * state.sigma)

        found = minimise(penalty, lambda x: projection.normal(x, updated(x)), v, state.x, *bounds)
        x, multipliers = found.x, updated(found.x)
        error = largest((multipliers - state.multipliers) * slopes) / state.sigma
        # Each round makes more rounding within g credible. At first an offset excuses only its own.
        # Its constants are taken to be of the set's size, and a far v is no excuse for missing a small set.
        radius = largest(x - v) / typical_curvature(lambda x: projection.normal(x, multipliers), x)
        size = largest(x) + jnp.fmin(largest(v), 10 * radius)
        rounding = jnp.minimum(eps * 2 ** state.count.astype(v.dtype), eps**0.75) * size
        stalled = (error > state.error / 2) & (error <= rounding)
        done = (error <= eps * largest(x)) | stalled | jnp.isnan(error)
        # The multipliers carry the rounding of g times ρ. A long way from v, they can bear more.
        most = eps**-0.5 * (1 + largest(x - v) / nonzero(largest(x)))
        growth = jnp.where(error > state.error / _EXPECTED_GAIN, _EXPECTED_GAIN, 1)
        sigma = jnp.minimum(state.sigma * growth, most)
        return _Round(x, found.side, multipliers, sigma, error, done, state.count + 1)

    x = starting_point(lambda x: jnp.max(g(x), initial=0), v, *bounds)
    numbers = jnp.asarray(_FIRST_PENALTY, v.dtype), jnp.asarray(jnp.inf, v.dtype)
    start = _Round(x, 0 * x, jnp.zeros_like(g(x)), *numbers, jnp.asarray(False), jnp.zeros((), jnp.int32))
    end = jax.lax.while_loop(lambda state: ~state.done & (state.count < _MAX_ROUNDS), advance, start)
    return end._replace(x=jnp.where(end.done, end.x, jnp.nan))


Pair = tuple[Vector, Multipliers]


def _conditions(unknown: Pair, projection: _Projection, side: Vector, active: Multipliers) -> Pair:
    """x − v + Σ λ ∇g = 0, and g = 0 for the active values."""
    (y, multipliers), v = unknown, projection.v
    x = projection.set._held(y, side, v).ravel()
    normal = projection.normal(x, active * multipliers)
    return y + jnp.where(side == 0, normal - v.ravel(), 0), jnp.where(
        active > 0, projection.g(x), multipliers
    )


def _inverse(
    unknown: Pair, projection: _Projection, side: Vector, active: Multipliers
) -> Callable[[Pair], Pair]:
    """Of [[H, Jᵀ], [J, 0]], by the Schur complement J H⁻¹ Jᵀ. Active values may be redundant."""
    x, multipliers = unknown
    solve = inverse_hessian(lambda x: projection.normal(x, multipliers), x, side == 0)
    J = jnp.where((active[:, None] > 0) & (side[None] == 0), jax.jacrev(projection.g)(x), 0)
    slopes = _steepest(J)
    J /= slopes[:, None]
    images = jax.vmap(solve)(J)
    schur = matmul(images, J.T)
    units = nonzero(jnp.sqrt(jnp.diagonal(schur)))
    inverse = jnp.linalg.pinv(schur / jnp.outer(units, units), hermitian=True) / jnp.outer(units, units)

    def apply(right: Pair) -> Pair:
        change = matmul(inverse, matmul(images, right[0]) - active * right[1] / slopes)
        return solve(right[0]) - matmul(change, images), jnp.where(active > 0, change / slopes, right[1])

    return apply
