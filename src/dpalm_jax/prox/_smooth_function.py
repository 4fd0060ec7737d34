"""Any smooth convex JAX function, with a prox by Newton steps."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._tracing import Traced, trace
from ._boxes import Box
from ._builtin import Interval
from ._forms._conic import Conic
from ._numerics._arrays import Argument, Flag, Scalar, Shape, largest
from ._numerics._coupled_newton import (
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
from ._numerics._separable_newton import Differentiable, centre, separable_prox, weighted
from ._numerics._structure import is_entrywise
from ._plain import Flattened, OnBox, Plain


class Smooth(Plain):
    """f(x), for a convex JAX function that is twice differentiable. If it returns an array, its sum.

    Arrays that f holds or closes over are differentiable. If f is not defined everywhere, add its domain:
    in `Smooth(f) + NonNegative()` or `Smooth(f) + Box(lower, upper)`, f is called only inside the bounds.
    """

    f: Callable[[Array], Array]

    def __init__(self, f: Callable[[Array], Array]) -> None:
        self.f = self._checked("f", f)

    def _cost(self, x: Argument) -> Scalar:
        return self._for(x)[0]._cost(x)

    def _traced(self, shape: Shape, dtype: Any) -> "TracedSmooth":
        x, total = jax.ShapeDtypeStruct(shape, dtype), _Total(Flattened(self.f, self._label("f")))
        value, gradient = trace(total, x), trace(_Gradient(total), x, jacobian="symmetric")
        return TracedSmooth(value=value, gradient=gradient, box=None, is_separable=is_entrywise(gradient, x))


class _Total(eqx.Module):
    f: Flattened

    def __call__(self, x: Argument) -> Scalar:
        return jnp.sum(self.f(x))


class _Gradient(eqx.Module):
    f: _Total

    def __call__(self, x: Argument) -> Argument:
        return jax.grad(self.f)(x)


class TracedSmooth(OnBox, Differentiable):
    """`Smooth`, for x of one shape. Its domain is `box`."""

    value: Traced
    gradient: Traced
    box: Interval | None
    is_separable: bool = eqx.field(static=True)

    @property
    def _separable(self) -> bool:
        return self.is_separable

    @property
    def _restricted(self) -> bool:
        return self.box is not None

    def _interval(self) -> Interval:
        return self.box or (jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf))

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        lower, upper = self._interval()
        return Box._of(lower=lower, upper=upper)._support(d)

    def _contains(self, x: Argument) -> Flag:
        return Differentiable._contains(self, x) & jnp.isfinite(self._cost(x))

    def _cost(self, x: Argument) -> Scalar:
        return self.value(self._inside(x, self.value.dtype)).astype(x.dtype)

    def _gradient(self, x: Argument) -> Argument:
        return self.gradient(self._inside(x, self.value.dtype)).astype(x.dtype)

    def _entrywise_derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        """A second derivative that only rounding made negative is zero."""
        gradient, curvature = jax.jvp(self._gradient, (x,), (jnp.ones_like(x),))
        _, typical = jax.jvp(self._gradient, (centre(*self._bounds(x)),), (jnp.ones_like(x),))
        noise = curvature_noise(*(a.astype(self.value.dtype) for a in (gradient, x, typical)))
        return gradient, jnp.where((curvature < 0) & (curvature >= -noise.astype(x.dtype)), 0, curvature)

    def _derivatives(self, x: Argument) -> tuple[Argument, Array]:
        """The gradient is NaN if f is not finite at x, or is concave there."""
        if self.is_separable:
            gradient, hessian = self._entrywise_derivatives(x)
            is_convex = ~jnp.any(hessian < 0)
        else:
            narrow, like = x.astype(self.value.dtype).ravel(), x.astype(self.value.dtype)
            slope = _Scaled(self, like, jnp.ones((), like.dtype)).gradient
            gradient, hessian = slope(narrow), jax.jacfwd(slope)(narrow)
            typical = typical_curvature(slope, centre(*self._bounds(like)).ravel())
            noise = curvature_noise(largest(gradient), largest(narrow), typical)
            is_convex = is_semidefinite(*jax.lax.stop_gradient((hessian, noise)))
        gradient = gradient.reshape(x.shape).astype(x.dtype)
        return jnp.where(is_convex & jnp.isfinite(self._cost(x)), gradient, jnp.nan), hessian.astype(x.dtype)

    def _conic(self, shape: Shape, dtype: Any) -> Conic | None:
        is_stored = self.is_separable or math.prod(shape) <= LARGEST_DENSE
        return super()._conic(shape, dtype) if is_stored else None

    def _prox(self, v: Argument, step: Array) -> Argument:
        # In the traced type, whose rounding tells the steps when to stop.
        narrow = v.astype(self.value.dtype), step.astype(self.value.dtype)
        x = (separable_prox if self.is_separable else _coupled_prox)(self, *narrow)
        # The derivatives of a function such as log are finite outside its domain.
        is_defined = jnp.isfinite(jax.lax.stop_gradient(self)._cost(jax.lax.stop_gradient(x)))
        return (x * jnp.where(is_defined, 1, jnp.nan)).astype(v.dtype)


class _Scaled(eqx.Module):
    """step · f of a flat x."""

    f: TracedSmooth
    v: Argument
    step: Scalar

    def value(self, x: Vector) -> Scalar:
        return weighted(self.step, self.f._cost(x.reshape(self.v.shape)))

    def gradient(self, x: Vector) -> Vector:
        return weighted(self.step, self.f._gradient(x.reshape(self.v.shape))).ravel()


@jax.jit
@jax.default_matmul_precision("highest")
def _coupled_prox(f: TracedSmooth, v: Argument, step: Scalar) -> Argument:
    psi = _Scaled(f, v, step)
    fixed = jax.lax.stop_gradient(psi)
    flat, bounds = fixed.v.ravel(), [bound.ravel() for bound in fixed.f._bounds(v)]
    start = starting_point(lambda x: fixed.value(x) + jnp.sum((x - flat) ** 2) / 2, flat, *bounds)
    found = minimise(fixed.value, fixed.gradient, flat, start, *bounds)
    return f._held(stationary(_condition, _inverse, found.x, (psi, found.side)), found.side, v)


def _condition(y: Vector, psi: _Scaled, side: Vector) -> Vector:
    gradient = psi.gradient(psi.f._held(y, side, psi.v).ravel())
    return y + jnp.where(side == 0, gradient - psi.v.ravel(), 0)


def _inverse(y: Vector, psi: _Scaled, side: Vector) -> Callable[[Vector], Vector]:
    return inverse_hessian(psi.gradient, y, side == 0)
