"""Any smooth convex JAX function, with a prox by Newton steps."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax._tracing import Traced, trace
from .._base import Traits
from .._builtin import Interval
from ..forms._conic import Conic, UsersTerm
from ..numerics._arrays import Argument, Flag, Scalar, Shape, largest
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
from ..numerics._kinks import beside, is_on_kink
from ..numerics._separable_newton import Differentiable, centre, separable_prox, weighted
from ..numerics._structure import is_entrywise
from ..sets._boxes import Box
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
        x, f = jax.ShapeDtypeStruct(shape, dtype), Flattened(self.f, self._label("f"))
        value, gradient = trace(f, x), trace(_Gradient(f), x, jacobian="symmetric")
        is_separable = is_entrywise(gradient, x)
        return TracedSmooth(
            value=value,
            gradient=gradient,
            box=None,
            is_separable=is_separable,
            has_a_term_per_entry=is_separable and is_entrywise(value, x),
        )


class _Gradient(eqx.Module):
    f: Flattened

    def __call__(self, x: Argument) -> Argument:
        return jax.grad(lambda x: jnp.sum(self.f(x)))(x)


class TracedSmooth(OnBox, Differentiable):
    """`Smooth`, for x of one shape. Its domain is `box`."""

    value: Traced  # the terms of the sum
    gradient: Traced
    box: Interval | None
    is_separable: bool = eqx.field(static=True)
    has_a_term_per_entry: bool = eqx.field(static=True)

    @property
    def _traits(self) -> Traits:
        return Traits(group_axes=0 if self.is_separable else None, restricted=self.box is not None)

    def _interval(self) -> Interval:
        return self.box or (jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf))

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        lower, upper = self._interval()
        return Box._of(lower=lower, upper=upper)._support(d)

    def _contains(self, x: Argument) -> Flag:
        return Differentiable._contains(self, x) & jnp.isfinite(self._cost(x))

    def _terms(self, x: Argument) -> Array:
        """One for each entry of x, or else their sum."""
        terms = self.value(self._inside(x, self.value.dtype)).astype(x.dtype)
        return terms if self.has_a_term_per_entry else jnp.sum(terms)

    def _cost(self, x: Argument) -> Scalar:
        return jnp.sum(self._terms(x))

    def _gradient(self, x: Argument) -> Argument:
        return self.gradient(self._inside(x, self.value.dtype)).astype(x.dtype)

    def _entrywise_derivatives(self, x: Argument) -> tuple[Argument, Argument]:
        """A second derivative that only rounding made negative is zero."""
        gradient, curvature = jax.jvp(self._gradient, (x,), (jnp.ones_like(x),))
        _, typical = jax.jvp(self._gradient, (centre(*self._bounds(x)),), (jnp.ones_like(x),))
        noise = curvature_noise(*(a.astype(self.value.dtype) for a in (gradient, x, typical)))
        return gradient, jnp.where((curvature < 0) & (curvature >= -noise.astype(x.dtype)), 0, curvature)

    def _regular(self, x: Argument) -> Argument:
        """x, or a point just beside it if JAX's derivatives are NaN at x alone, as for ‖x‖² / 2 at zero."""
        like = jax.lax.stop_gradient(x).astype(self.value.dtype)
        info, f, direction = jnp.finfo(like.dtype), jax.lax.stop_gradient(self), _scattered(like)
        is_singular = ~jnp.isfinite(jnp.add(*jax.jvp(f._gradient, (like,), (direction,))))
        width, (lower, upper) = 2 * info.eps * jnp.abs(like) + info.tiny**0.25, f._bounds(like)
        has_room = jnp.minimum(like - lower, upper - like) > 2 * width
        moves = has_room & (is_singular if self.is_separable else is_singular.any())
        return x + jnp.where(moves, width * direction, 0).astype(x.dtype)

    def _expansion(self, x: Argument) -> tuple[Argument, Array, Array]:
        """The gradient, the Hessian, and whether that is semidefinite: in each entry, if f is separable."""
        if self.is_separable:
            gradient, hessian = self._entrywise_derivatives(x)
            return gradient, hessian, ~(hessian < 0)
        narrow, like = x.astype(self.value.dtype).ravel(), x.astype(self.value.dtype)

        def slope(x: Vector) -> Vector:
            return self._gradient(x.reshape(like.shape)).ravel()

        gradient, hessian = slope(narrow), jax.jacfwd(slope)(narrow)
        typical = typical_curvature(slope, centre(*self._bounds(like)).ravel())
        noise = curvature_noise(largest(gradient), largest(narrow), typical)
        is_convex = is_semidefinite(*jax.lax.stop_gradient((hessian, noise)))
        return gradient.reshape(x.shape).astype(x.dtype), hessian.astype(x.dtype), is_convex

    def _derivatives(self, x: Argument) -> tuple[Argument, Array]:
        """The gradient is NaN if f is not finite at x, or is concave there."""
        gradient, hessian, is_convex = self._expansion(self._regular(x))
        return jnp.where(is_convex.all() & jnp.isfinite(self._cost(x)), gradient, jnp.nan), hessian

    def _kinks(self, x: Argument) -> Array:
        return is_on_kink(
            self._entrywise_derivatives, x, self._entrywise_derivatives(centre(*self._bounds(x)))[1]
        )

    def _across_kinks(self, x: Argument, kinks: Array) -> Argument:
        if not self.has_a_term_per_entry:  # the sum cannot tell which kinks a parameter moves
            return x + jnp.where(kinks > 0, jnp.nan, 0) * self._cost(jax.lax.stop_gradient(x))
        below, above = map(self._terms, beside(x))
        return (above - below).reshape(x.shape)

    def _conic(self, shape: Shape, dtype: Any) -> Conic | None:
        form = super()._conic(shape, dtype)
        assert form is not None
        users = UsersTerm(
            lambda y: self._terms(y.reshape(shape)),
            lambda y: self._gradient(self._regular(y.reshape(shape))).ravel(),
            lambda: _seems_convex(self, jnp.zeros(shape, self.value.dtype)),
            self.value.dtype,
            has_domain=self.box is not None,
            is_large=not self.is_separable and math.prod(shape) > LARGEST_DENSE,
        )
        return form._replace(users=users)

    def _prox(self, v: Argument, step: Array) -> Argument:
        # In the traced type, whose rounding tells the steps when to stop.
        narrow = v.astype(self.value.dtype), step.astype(self.value.dtype)
        x = (separable_prox if self.is_separable else _coupled_prox)(self, *narrow)
        # The derivatives of a function such as log are finite outside its domain.
        f, fixed = jax.lax.stop_gradient((self, x))
        is_trusted = jnp.isfinite(f._cost(fixed)) & _seems_convex(f, jnp.zeros(v.shape, x.dtype))
        return (x * jnp.where(is_trusted, 1, jnp.nan)).astype(v.dtype)


def _scattered(like: Argument) -> Argument:
    """A direction of no pattern, whose entries lie between 1/2 and 1 in size."""
    waves = np.cos(np.arange(like.size, dtype=float) ** 2).reshape(like.shape)
    return jnp.asarray((waves + np.sign(waves)) / 2, like.dtype)


@jax.jit
@jax.default_matmul_precision("highest")
def _seems_convex(f: TracedSmooth, like: Argument) -> Flag:
    """Whether f curves up along a line through the start, on either side of it.

    The steps see no curvature if they start at the maximum of −x⁴. The two probes go far toward a bound,
    since f is said to be convex up to there. Otherwise they stay near, and move only if f is flat at first.
    """
    (lower, upper), eps = f._bounds(like), jnp.finfo(like.dtype).eps
    start, direction = centre(lower, upper), _scattered(like)

    def along(x: Argument) -> tuple[Array, Array]:
        """The second derivative along the line, and the size of what rounding acts on."""
        gradient, change = jax.jvp(f._gradient, (x,), (direction,))
        terms = direction * change, jnp.abs(change) + jnp.abs(gradient) / (1 + jnp.abs(x))
        return terms if f.is_separable else jax.tree.map(jnp.sum, terms)

    typical = jnp.abs(along(start)[0])

    def curves_down(heading: Argument) -> Flag:
        room, size = jnp.where(heading > 0, upper - start, start - lower), 1 + jnp.abs(start)
        near = jnp.where(typical == 0, size / 100, 0)
        reach = jnp.where(jnp.isfinite(room), jnp.minimum(0.9 * room, 10 * size), near)
        curvature, terms = along(probe := start + reach * heading)
        return jnp.any(curvature < -(eps**0.5) * (terms + typical)) & jnp.isfinite(f._cost(probe))

    return ~(curves_down(direction) | curves_down(-direction))


class _ProxObjective(eqx.Module):
    """step · f of a flat x."""

    f: TracedSmooth
    v: Argument
    step: Scalar

    def value(self, x: Vector) -> Scalar:
        return weighted(self.step, self.f._cost(x.reshape(self.v.shape)))

    def gradient(self, x: Vector) -> Vector:
        return weighted(self.step, self.f._gradient(self.f._regular(x.reshape(self.v.shape)))).ravel()


@jax.jit
@jax.default_matmul_precision("highest")
def _coupled_prox(f: TracedSmooth, v: Argument, step: Scalar) -> Argument:
    psi = _ProxObjective(f, v, step)
    fixed = jax.lax.stop_gradient(psi)
    flat, bounds = fixed.v.ravel(), [bound.ravel() for bound in fixed.f._bounds(v)]
    start = starting_point(lambda x: fixed.value(x) + jnp.sum((x - flat) ** 2) / 2, flat, *bounds)
    found = minimise(fixed.value, fixed.gradient, flat, start, *bounds)
    return f._held(stationary(_condition, _inverse, found.x, (psi, found.side)), found.side, v)


def _condition(y: Vector, psi: _ProxObjective, side: Vector) -> Vector:
    gradient = psi.gradient(psi.f._held(y, side, psi.v).ravel())
    return y + jnp.where(side == 0, gradient - psi.v.ravel(), 0)


def _inverse(y: Vector, psi: _ProxObjective, side: Vector) -> Callable[[Vector], Vector]:
    return inverse_hessian(psi.gradient, y, side == 0)
