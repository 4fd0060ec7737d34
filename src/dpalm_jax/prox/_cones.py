"""Cones of vectors. Each acts on the last axis, so leading axes hold a stack of cones."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._inputs import Rule
from ._arrays import Point, Shape, fit, larger, nonzero, per_row, root, row_norms, signs, soft_positive
from ._barrier import Smoothable
from ._builtin import Cone, per_group
from ._conic import Conic, constraints, stack
from ._roots import bracketed

_ALPHA = Rule(lambda a: (a > 0) & (a < 1), "lie strictly between 0 and 1", 0.5)


class SecondOrderCone(Smoothable, Cone):
    """The set ‖x[1:]‖₂ ≤ x[0], along the last axis."""

    @property
    def _group_axes(self) -> int:
        return 1

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, len(shape) > 0 and shape[-1] > 0, "have a last axis that is not empty")

    def _prox(self, v: Point, step: Array) -> Point:
        head, tail = v[..., :1], v[..., 1:]
        length = row_norms(tail)
        inside, polar = length <= head, length <= -head
        height = (head + length) / 2
        rim = jnp.concatenate([height, tail * (height / jnp.where(inside | polar, 1, length))], axis=-1)
        return jnp.where(inside, v, jnp.where(polar, 0, rim))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return constraints(stack("second_order", shape, dtype))

    def _slacks(self, x: Point) -> Array:
        return x[..., 0] ** 2 - jnp.sum(x[..., 1:] ** 2, axis=-1)

    def _barrier_prox(self, v: Point, t: Array) -> Point:
        # Each of head ± ‖tail‖ goes through soft_positive(·, 2t). This form of the result uses only ‖tail‖²,
        # so it is smooth on the axis.
        t = per_group(t, 1)
        size = _size(v) + jax.lax.stop_gradient(jnp.sqrt(t))  # keeps fourth powers in range
        head, tail, t = v[..., :1] / size, v[..., 1:] / size, t / size**2
        gap = soft_positive(jnp.sum(tail**2, axis=-1, keepdims=True) + 8 * t - head**2, 8 * t * head**2)
        height = soft_positive(head, gap / 4)
        return size * jnp.concatenate([height, tail * (height / nonzero(root(head**2 + gap)))], axis=-1)


class ExponentialCone(Cone):
    """The closure of the set y exp(x/y) ≤ z, y > 0, for (x, y, z) along the last axis."""

    @property
    def _group_axes(self) -> int:
        return 1

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, shape[-1:] == (3,), "have a last axis of length 3")

    def _prox(self, v: Point, step: Array) -> Point:
        # Otherwise v = a (ρ, 1, e^ρ) + b (1, 1 − ρ, −e^−ρ) with a, b > 0: a ray of the cone and its normal.
        size = _size(v)
        x, y, z = jnp.split(jax.lax.stop_gradient(v) / size, 3, axis=-1)
        inside = ((y > 0) & (x <= y * (jnp.log(z) - jnp.log(y)))) | ((y == 0) & (x <= 0) & (z >= 0))
        polar = (x > 0) & (y <= x * (1 + jnp.log(-z) - jnp.log(x)))
        # Beyond this |ρ|, the cone is flat to rounding.
        reach = _reach(v)
        lower = jnp.where(x > 0, jnp.maximum(1 - y / x, -reach), -reach)
        upper = jnp.where(y > 0, jnp.minimum(x / y, reach), reach)
        flat = ((x <= 0) & (y <= 0)) | (lower >= upper)

        unused = inside | polar | flat
        point = jnp.where(unused, 1, v / size)
        bracket = jnp.where(unused, 0, lower), jnp.where(unused, 1, upper)
        rho = bracketed(_off_the_normal_plane, *bracket, tuple(jnp.split(point, 3, axis=-1)))
        ray = _ray(rho)
        # Projecting on the ray is stable, where a itself suffers cancellation.
        length = jnp.sum(point * ray, axis=-1, keepdims=True) / jnp.sum(ray * ray, axis=-1, keepdims=True)
        rim = size * ray * (length - jax.lax.stop_gradient(jnp.minimum(length, 0)))

        face = jnp.concatenate([-larger(0, -v[..., :1]), larger(0, v[..., 1:])], axis=-1)
        flat |= jnp.abs(rho) > reach - 1
        return jnp.where(inside, v, jnp.where(polar, 0, jnp.where(flat, face, rim)))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        return constraints(stack("exponential", shape, dtype))


class PowerCone(Cone):
    """The set x^alpha y^(1 − alpha) ≥ |z|, x ≥ 0, y ≥ 0, for (x, y, z) along the last axis.

    `alpha` may be one for each cone.
    """

    alpha: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = _ALPHA

    def __init__(self, alpha: Any) -> None:
        self.alpha = self._array("alpha", alpha)

    @property
    def _group_axes(self) -> int:
        return 1

    def _shape(self) -> Shape | None:
        return (*self.alpha.shape, 3) if self.alpha.ndim == 1 else None

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, shape[-1:] == (3,), "have a last axis of length 3")
        self._check_one_per_row("alpha", shape)

    def _prox(self, v: Point, step: Array) -> Point:
        # Otherwise |z| splits into r, which stays, and the multiplier m; then x becomes
        # soft_positive(x, alpha r m), and y likewise. The unknown u = log(r/m) keeps both r and m accurate.
        size, alpha = _size(v), per_row(self.alpha, v)
        powers = jnp.concatenate([alpha, 1 - alpha], axis=-1)
        frozen, weights = jax.lax.stop_gradient((v / size, powers))

        def dominates(base: Array) -> Array:
            mean = jnp.sum(weights * jnp.log(base), axis=-1, keepdims=True)  # NaN, so false, below zero
            return mean >= jnp.log(jnp.abs(frozen[..., 2:]))

        inside, polar = dominates(frozen[..., :2]), dominates(-frozen[..., :2] / weights)
        point = jnp.where(inside | polar, fit(jnp.array([0, 0, 1]), v), v / size)
        base, z = point[..., :2], point[..., 2:]
        # The floor gives r/|z| its limit at z = 0, which is the derivative there.
        eps = jnp.finfo(v.dtype).eps
        height = signs(z) * z + jnp.where(jnp.abs(z) < eps, eps, 0)
        reach = jnp.full_like(z, _reach(v))
        u = bracketed(_log_violation, -reach, reach, (base, height, powers))
        far, coupling = _far_root(u, base, height, powers)
        rim = [jnp.where(base < 0, coupling * (coupling / far), far), z * jnp.exp(jax.nn.log_sigmoid(u))]
        return jnp.where(inside, v, jnp.where(polar, 0, size * jnp.concatenate(rim, axis=-1)))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        alpha = per_row(self.alpha, jnp.zeros(shape, dtype)).ravel()
        return constraints(stack("power", shape, dtype)._replace(alpha=alpha))


def _size(v: Point) -> Array:
    """A constant scale for each cone. A projection on a cone commutes with it."""
    return nonzero(jnp.max(jnp.abs(jax.lax.stop_gradient(v)), axis=-1, keepdims=True))


def _reach(v: Point) -> float:
    return -2 * math.log(jnp.finfo(v.dtype).eps)


def _ray(rho: Array) -> Array:
    """(ρ, 1, e^ρ), scaled so that its largest entry is constant and adds no rounding to a derivative."""
    rise, width = larger(rho, 0), larger(-rho, 1)
    first = jnp.where(rho < -1, -1, rho * jnp.exp(-rise))
    return jnp.concatenate([first, jnp.exp(-rise) / width, jnp.exp(rho - rise) / width], axis=-1)


def _off_the_normal_plane(rho: Array, x: Array, y: Array, z: Array) -> Array:
    """Zero when (x, y, z) lies in the plane of the exponential cone's ray ρ and its normal."""
    return ((rho - 1) * x + y) * jnp.exp(rho) - (x - rho * y) * jnp.exp(-rho) - (rho * (rho - 1) + 1) * z


def _far_root(u: Array, base: Array, height: Array, powers: Array) -> tuple[Array, Array]:
    """soft_positive(|base|, c²) and c = √(power r m), scaled so that no square underflows."""
    coupling = jnp.sqrt(powers) * height * jnp.exp((jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)) / 2)
    size = signs(base) * base
    unit = jax.lax.stop_gradient(size + coupling)
    return (size + unit * jnp.sqrt((size / unit) ** 2 + 4 * (coupling / unit) ** 2)) / 2, coupling


def _log_violation(u: Array, base: Array, height: Array, powers: Array) -> Array:
    """log r − alpha log x − (1 − alpha) log y at the power cone's candidate u."""
    log_r, log_m = (jnp.log(height) + jax.nn.log_sigmoid(side) for side in (u, -u))
    log_far = jnp.log(_far_root(u, base, height, powers)[0])
    # Below zero, x = power r m / far. Its log r is cancelled here by hand, since rounding would not.
    terms = jnp.where(base < 0, log_far - jnp.log(powers) - log_m, log_r - log_far)
    return jnp.sum(powers * terms, axis=-1, keepdims=True)
