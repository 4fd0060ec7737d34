"""The exponential cone. Leading axes hold a stack."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from ._arrays import (
    Argument,
    Flag,
    Scalar,
    Shape,
    larger,
    log_safe,
    nonzero,
    soft_positive,
)
from ._barrier import Smoothable
from ._builtin import Cone
from ._cone_barriers import exponential_barrier, inside_exponential
from ._cones import cone_size, log_reach, normalised
from ._conic import Conic, constraints, stack
from ._roots import bracketed, implicit


class ExponentialCone(Smoothable, Cone):
    """The closure of the set y exp(x/y) ≤ z, y > 0, for (x, y, z) along the last axis."""

    @property
    def _group_axes(self) -> int:
        return 1

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, shape[-1:] == (3,), "have a last axis of length 3")

    def _prox(self, v: Argument, step: Array) -> Argument:
        # Otherwise v = a (ρ, 1, e^ρ) + b (1, 1 − ρ, −e^−ρ) with a, b > 0: a ray of the cone and its normal.
        size = cone_size(v)
        x, y, z = jnp.split(jax.lax.stop_gradient(v) / size, 3, axis=-1)
        log_x, log_y, log_z = (jnp.log(nonzero(jnp.abs(entry))) for entry in (x, y, z))
        inside = ((y > 0) & (z > 0) & (x <= y * (log_z - log_y))) | ((y == 0) & (x <= 0) & (z >= 0))
        polar = (x > 0) & (z < 0) & (y <= x * (1 + log_z - log_x))
        # Beyond this |ρ|, the cone is flat to rounding.
        reach = log_reach(v)
        lower = jnp.where(x > 0, jnp.maximum(1 - y / nonzero(x), -reach), -reach)
        upper = jnp.where(y > 0, jnp.minimum(x / nonzero(y), reach), reach)
        flat = ((x <= 0) & (y <= 0)) | (lower >= upper)

        unused = inside | polar | flat
        point = jnp.where(unused, 1, v / size)
        # Flat, since XLA vectorises only the last axis.
        bracket = jnp.where(unused, 0, lower).ravel(), jnp.where(unused, 1, upper).ravel()
        rho = bracketed(_off_the_normal_plane, *bracket, tuple(point.reshape(-1, 3).T)).reshape(x.shape)
        ray = _ray(rho)
        # Projecting on the ray is stable, where a itself suffers cancellation.
        length = jnp.sum(point * ray, axis=-1, keepdims=True) / jnp.sum(ray * ray, axis=-1, keepdims=True)
        rim = size * ray * (length - jax.lax.stop_gradient(jnp.minimum(length, 0)))

        face = jnp.concatenate([-larger(0, -v[..., :1]), larger(0, v[..., 1:])], axis=-1)
        flat |= jnp.abs(rho) > reach - 1
        return jnp.where(inside, v, jnp.where(polar, 0, jnp.where(flat, face, rim)))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return constraints(stack("exponential", shape, dtype))

    def _inside(self, x: Argument) -> Flag:
        return jnp.all(inside_exponential(*jnp.unstack(x, axis=-1)))

    def _barrier(self, x: Argument) -> Scalar:
        y, z = jnp.unstack(jnp.where(x[..., 1:] > 0, x[..., 1:], 1), axis=-1)
        return jnp.sum(exponential_barrier(x[..., 0], y, z, log_safe))

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        # The multiplier m = t/(y log(z/y) − x) gives x, and with y gives z. Both m and y are roots of rising
        # equations in their logarithms, y's for a given m.
        size, point, t = normalised(v, t)
        data = point[..., :1], point[..., 1:2], point[..., 2:], t
        frozen = jax.lax.stop_gradient(data)
        lower, upper = jnp.log(frozen[3]) - 6, jnp.full_like(t, 2)

        def best_log_y(log_m: Array) -> Array:
            return bracketed(_slope_in_y, lower, upper, (log_m, *frozen))

        def slope(log_m: Array) -> Array:
            return _slope_in_m(log_m, best_log_y(log_m), *frozen)

        # Where v is near the polar cone's boundary this slope has almost a kink, which slows Newton's method.
        log_m = bracketed(slope, lower, upper, (), newton_steps=10)
        log_m, log_y = jax.lax.stop_gradient((log_m, best_log_y(log_m)))
        log_m = implicit(_slope_in_m, log_m, (log_y, *data))
        log_y = implicit(_slope_in_y, log_y, (log_m, *data))
        m, y = jnp.exp(log_m), jnp.exp(log_y)
        z = soft_positive(data[2], m * y + t)
        # Measured from whichever of v and the boundary is nearer.
        x = jnp.where(m * m > t, y * (jnp.log(z) - log_y) - t * jnp.exp(-log_m), data[0] - m)
        return size * jnp.concatenate([x, y, z], axis=-1)


def _slope_in_y(log_y: Array, log_m: Array, vx: Array, vy: Array, vz: Array, t: Array) -> Array:
    m, y = jnp.exp(log_m), jnp.exp(log_y)
    return y - vy - m * (jnp.log(soft_positive(vz, m * y + t)) - log_y - 1) - t * jnp.exp(-log_y)


def _slope_in_m(log_m: Array, log_y: Array, vx: Array, vy: Array, vz: Array, t: Array) -> Array:
    """y log(z/y) − x − t/m, where log_y is the root of `_slope_in_y` and follows it."""
    log_y = implicit(_slope_in_y, log_y, (log_m, vx, vy, vz, t))
    m, y = jnp.exp(log_m), jnp.exp(log_y)
    return y * (jnp.log(soft_positive(vz, m * y + t)) - log_y) - vx + m - t * jnp.exp(-log_m)


def _ray(rho: Array) -> Array:
    """(ρ, 1, e^ρ), scaled so that its largest entry is constant and adds no rounding to a derivative."""
    rise, width = larger(rho, 0), larger(-rho, 1)
    first = jnp.where(rho < -1, -1, rho * jnp.exp(-rise))
    return jnp.concatenate([first, jnp.exp(-rise) / width, jnp.exp(rho - rise) / width], axis=-1)


def _off_the_normal_plane(rho: Array, x: Array, y: Array, z: Array) -> Array:
    """Zero when (x, y, z) lies in the plane of the exponential cone's ray ρ and its normal."""
    return ((rho - 1) * x + y) * jnp.exp(rho) - (x - rho * y) * jnp.exp(-rho) - (rho * (rho - 1) + 1) * z
