"""The power cone. Leading axes hold a stack."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._inputs import Rule
from .._base import Traits
from .._builtin import Cone
from ..forms._conic import Conic, constraints, stack
from ..numerics._arrays import Argument, Flag, Scalar, Shape, fit, log_safe, per_row, signs, soft_positive
from ..numerics._cone_barriers import inside_power, power_barrier
from ..numerics._roots import bracketed
from ._barrier import Smoothable
from ._cones import cone_size, log_reach, normalised

_ALPHA = Rule(lambda a: (a > 0) & (a < 1), "lie strictly between 0 and 1", 0.5)


class PowerCone(Smoothable, Cone):
    """The set x^alpha y^(1 − alpha) ≥ |z|, x ≥ 0, y ≥ 0, for (x, y, z) along the last axis.

    `alpha` may be one for each cone.
    """

    alpha: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = _ALPHA

    def __init__(self, alpha: Any) -> None:
        self.alpha = self._array("alpha", alpha)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=1)

    def _shape(self) -> Shape | None:
        return (*self.alpha.shape, 3) if self.alpha.ndim == 1 else None

    def _check_shape(self, shape: Shape) -> None:
        self._check_axes(shape, shape[-1:] == (3,), "have a last axis of length 3")
        self._check_one_per_row("alpha", shape)

    def _prox(self, v: Argument, step: Array) -> Argument:
        # Otherwise |z| splits into r, which stays, and the multiplier m; then x becomes
        # soft_positive(x, alpha r m), and y likewise. The unknown u = log(r/m) keeps both r and m accurate.
        size, alpha = cone_size(v), per_row(self.alpha, v)
        powers = jnp.concatenate([alpha, 1 - alpha], axis=-1)
        frozen, weights = jax.lax.stop_gradient((v / size, powers))

        def dominates(base: Array) -> Array:
            mean = jnp.sum(weights * jnp.log(jnp.abs(base)), axis=-1, keepdims=True)
            return jnp.all(base >= 0, axis=-1, keepdims=True) & (mean >= jnp.log(jnp.abs(frozen[..., 2:])))

        inside, polar = dominates(frozen[..., :2]), dominates(-frozen[..., :2] / weights)
        point = jnp.where(inside | polar, fit(jnp.array([0, 0, 1]), v), v / size)
        base, z = point[..., :2], point[..., 2:]
        # The floor gives r/|z| its limit at z = 0, which is the derivative there.
        eps = jnp.finfo(v.dtype).eps
        height = signs(z) * z + jnp.where(jnp.abs(z) < eps, eps, 0)
        reach = jnp.full_like(z, log_reach(v))
        u = bracketed(_log_violation, -reach, reach, (base, height, powers))
        far, coupling = _far_root(u, base, height, powers)
        rim = [jnp.where(base < 0, coupling * (coupling / far), far), z * jnp.exp(jax.nn.log_sigmoid(u))]
        return jnp.where(inside, v, jnp.where(polar, 0, size * jnp.concatenate(rim, axis=-1)))

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic:
        alpha = per_row(self.alpha, jnp.zeros(shape, dtype)).ravel()
        return constraints(stack("power", shape, dtype)._replace(alpha=alpha))

    def _inside(self, x: Argument) -> Flag:
        return jnp.all(inside_power(x[..., :1], x[..., 1:2], x[..., 2:], per_row(self.alpha, x)))

    def _barrier(self, x: Argument) -> Scalar:
        base = jnp.where(x[..., :2] > 0, x[..., :2], 1)
        return jnp.sum(
            power_barrier(base[..., :1], base[..., 1:], x[..., 2:], per_row(self.alpha, x), log_safe)
        )

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        # As in the projection, |z| splits into r and m, and the unknown is u = log(r/m).
        size, point, t = normalised(v, t)
        alpha = per_row(self.alpha, v)
        data = point[..., :2], point[..., 2:], jnp.concatenate([alpha, 1 - alpha], axis=-1), t
        reach = 6 - jnp.log(jax.lax.stop_gradient(t))
        u = bracketed(_off_the_barriers_path, -reach, reach, data)
        z = point[..., 2:] * jnp.exp(jax.nn.log_sigmoid(u))
        return size * jnp.concatenate([_barrier_base(u, *data)[0], z], axis=-1)


def _barrier_base(u: Array, base: Array, z: Array, powers: Array, t: Array) -> tuple[Array, Array]:
    """x and y of the barrier's prox at the candidate u, and r m."""
    product = z * z * jnp.exp(jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u))
    return soft_positive(base, powers * product + (1 + powers) * t), product


def _off_the_barriers_path(u: Array, base: Array, z: Array, powers: Array, t: Array) -> Array:
    """Zero when x^(2 alpha) y^(2 − 2 alpha) − r² = 2 t r/m."""
    base, product = _barrier_base(u, base, z, powers, t)
    return u + jnp.log(product + 2 * t) - 2 * jnp.sum(powers * jnp.log(base), axis=-1, keepdims=True)


def _far_root(u: Array, base: Array, height: Array, powers: Array) -> tuple[Array, Array]:
    """soft_positive(|base|, c²) and c = √(power r m), scaled so that no square underflows."""
    coupling = jnp.sqrt(powers) * height * jnp.exp((jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)) / 2)
    size = signs(base) * base
    scale = jax.lax.stop_gradient(size + coupling)
    return (size + scale * jnp.sqrt((size / scale) ** 2 + 4 * (coupling / scale) ** 2)) / 2, coupling


def _log_violation(u: Array, base: Array, height: Array, powers: Array) -> Array:
    """log r − alpha log x − (1 − alpha) log y at the power cone's candidate u."""
    log_r, log_m = (jnp.log(height) + jax.nn.log_sigmoid(side) for side in (u, -u))
    log_far = jnp.log(_far_root(u, base, height, powers)[0])
    # Below zero, x = power r m / far. Its log r is cancelled here by hand, since rounding would not.
    terms = jnp.where(base < 0, log_far - jnp.log(powers) - log_m, log_r - log_far)
    return jnp.sum(powers * terms, axis=-1, keepdims=True)
