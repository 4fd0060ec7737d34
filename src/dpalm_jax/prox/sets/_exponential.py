"""The exponential cone. Leading axes hold a stack."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import Traits
from .._builtin import Cone
from ..forms._conic import Conic, constraints, stack
from ..numerics._arrays import Argument, Flag, Scalar, Shape, larger, log_safe, nonzero, soft_positive
from ..numerics._cone_barriers import exponential_barrier, inside_exponential
from ..numerics._roots import bracketed, implicit
from ._barrier import Smoothable
from ._cones import log_reach, normalised


class ExponentialCone(Smoothable, Cone):
    """The closure of the set y exp(x/y) ≤ z, y > 0, for (x, y, z) along the last axis."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=1)

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, shape[-1:] == (3,), "have a last axis of length 3")

    def _prox(self, v: Argument, step: Array) -> Argument:
        # Otherwise v = a (ρ, 1, e^ρ) + b (1, 1 − ρ, −e^−ρ) with a, b > 0: a ray of the cone and its normal.
        entries = tuple(v.reshape(-1, 3).T)  # each flat, since XLA vectorises only the last axis
        size = nonzero(functools.reduce(jnp.maximum, map(jnp.abs, jax.lax.stop_gradient(entries))))
        x, y, z = (jax.lax.stop_gradient(entry) / size for entry in entries)
        log_x, log_y, log_z = (jnp.log(nonzero(jnp.abs(entry))) for entry in (x, y, z))
        inside = ((y > 0) & (z > 0) & (x <= y * (log_z - log_y))) | ((y == 0) & (x <= 0) & (z >= 0))
        polar = (x > 0) & (z < 0) & (y <= x * (1 + log_z - log_x))
        # Beyond this |ρ|, the cone is flat to rounding.
        reach = log_reach(v)
        lower = jnp.where(x > 0, jnp.maximum(1 - y / nonzero(x), -reach), -reach)
        upper = jnp.where(y > 0, jnp.minimum(x / nonzero(y), reach), reach)
        flat = ((x <= 0) & (y <= 0)) | (lower >= upper)

        unused = inside | polar | flat
        point = tuple(jnp.where(unused, 1, entry / size) for entry in entries)
        rho = bracketed(
            _off_the_normal_plane, jnp.where(unused, 0, lower), jnp.where(unused, 1, upper), point
        )
        ray = _ray(rho)
        # Projecting on the ray is stable, where a itself suffers cancellation.
        length = sum(map(jnp.multiply, point, ray)) / sum(map(jnp.square, ray))
        length -= jax.lax.stop_gradient(jnp.minimum(length, 0))

        face = -larger(0, -entries[0]), larger(0, entries[1]), larger(0, entries[2])
        flat |= jnp.abs(rho) > reach - 1
        projected = [
            jnp.where(inside, entry, jnp.where(polar, 0, jnp.where(flat, on_face, size * along * length)))
            for entry, on_face, along in zip(entries, face, ray, strict=True)
        ]
        return jnp.stack(projected, axis=-1).reshape(v.shape)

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


def _ray(rho: Array) -> tuple[Array, Array, Array]:
    """(ρ, 1, e^ρ), scaled so that its largest entry is constant and adds no rounding to a derivative."""
    rise, width = larger(rho, 0), larger(-rho, 1)
    first = jnp.where(rho < -1, -1, rho * jnp.exp(-rise))
    return first, jnp.exp(-rise) / width, jnp.exp(rho - rise) / width


def _off_the_normal_plane(rho: Array, x: Array, y: Array, z: Array) -> Array:
    """Zero when (x, y, z) lies in the plane of the exponential cone's ray ρ and its normal."""
    return ((rho - 1) * x + y) * jnp.exp(rho) - (x - rho * y) * jnp.exp(-rho) - (rho * (rho - 1) + 1) * z
