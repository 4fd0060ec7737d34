"""The exponential and power cones, which are not their own duals.

Dahl and Andersen's scaling maps s to z, and also s̃ = −∇F*(z) to z̃ = −∇F(s). In three dimensions that fixes
two of T's rows, and the Hessian of the barrier F sizes the third.
"""

import abc
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._linear._kkt import PerLane
from ....prox.numerics import _cone_barriers as barriers
from ._stack import Columns, PerCone, Points, Scaling

Triple = tuple[PerCone, PerCone, PerCone]

_NEIGHBOURHOOD = 5  # further off centre the scaling is so poor that the steps dwindle
_LENGTHS = np.r_[
    1.02, 1 - 0.5 ** np.arange(6, 2, -1), 0.8 ** np.arange(1, 8), 0.5 ** np.arange(3, 9), 1e-3, 1e-5
]


def _triple(v: Array) -> Triple:
    return v[:, :1], v[:, 1:2], v[:, 2:]


def _dot(a: Triple, b: Triple) -> PerCone:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _entrywise(function: Callable[..., Array], *triples: Triple) -> Triple:
    first, second, third = map(function, *triples)
    return first, second, third


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _root(equation: Callable[[Array], Array], start: Array) -> Array:
    def newton(_: int, x: Array) -> Array:
        value, slope = jax.jvp(equation, (x,), (jnp.ones_like(x),))
        return x - value / slope

    return jax.lax.fori_loop(0, 5, newton, start)


class _DahlAndersen(Scaling):
    s: Points
    z: Points
    shadow: Points  # z̃
    T: Float[Array, "cones 3 3 lanes"]
    inverse: Float[Array, "cones 3 3 lanes"]  # T⁻ᵀ
    flexibility: Float[Array, "cones 3 3 lanes"]  # its rows r have Σ rrᵀ = ∇²F⁻¹
    alpha: PerCone | None
    digits: ClassVar[float] = 0.48  # the Hessian's condition is the square of what cancels

    @staticmethod
    @abc.abstractmethod
    def barrier(s: Triple, alpha: PerCone) -> PerCone: ...

    @staticmethod
    @abc.abstractmethod
    def mirror(z: Triple, alpha: PerCone) -> Triple:
        """The linear map from the dual cone onto the cone."""

    @staticmethod
    @abc.abstractmethod
    def primal_shadow(z: Triple, alpha: PerCone) -> Triple:
        """The s̃ with ∇F(s̃) = −z."""

    @classmethod
    def _gradient(cls, alpha: PerCone | None) -> Callable[[Triple], Triple]:
        return jax.grad(lambda s: cls.barrier(s, alpha).sum())  # type: ignore

    @classmethod
    def at(cls, s: Points, z: Points, alpha: PerCone | None) -> Self:
        primal, dual = _triple(s), _triple(z)
        gradient, hessian = jax.linearize(cls._gradient(alpha), primal)
        mu = _dot(primal, dual) / 3
        ds = _entrywise(lambda a, b: a - mu * b, primal, cls.primal_shadow(dual, alpha))  # type: ignore
        dz = _entrywise(lambda a, b: a + mu * b, dual, gradient)
        # On the central path both vanish, and any direction across it gives the Hessian itself.
        central = ~(_dot(ds, dz) > jnp.finfo(s.dtype).eps ** 0.5 * mu)
        across = _cross(dual, (jnp.zeros_like(mu), jnp.zeros_like(mu), jnp.ones_like(mu)))
        ds = _entrywise(lambda a, b: jnp.where(central, a, b), across, ds)
        dz = _entrywise(lambda a, b: jnp.where(central, mu * a, b), hessian(across), dz)
        along_s, along_z = _dot(dual, ds) / (3 * mu), _dot(primal, dz) / (3 * mu)  # zero but for rounding
        ds = _entrywise(lambda a, b: a - along_s * b, ds, primal)
        dz = _entrywise(lambda a, b: a - along_z * b, dz, dual)
        normal, free = _cross(primal, ds), _cross(dual, dz)
        # The least curvature that `free` has, give or take any move along s and ds.
        aside = _entrywise(lambda a, b: a + _dot(gradient, ds) / 3 * b, ds, primal)
        share = _dot(free, image := hessian(aside)) / _dot(aside, image)
        least = _entrywise(lambda a, b: a - share * b, free, aside)
        curvature = mu * _dot(least, hessian(least))
        sizes = jax.lax.rsqrt(3 * mu), jax.lax.rsqrt(_dot(ds, dz)), jnp.sqrt(curvature) / _dot(normal, free)
        T = [_entrywise(size.__mul__, row) for row, size in zip((dual, dz, normal), sizes, strict=True)]
        adjugate = [_cross(T[i - 2], T[i - 1]) for i in range(3)]
        inverse = [_entrywise((1 / _dot(a, b)).__mul__, a) for a, b in zip(adjugate, T, strict=True)]
        flexible = (primal, 3.0), (aside, _dot(aside, image)), (least, curvature / mu)
        flexibility = [
            _entrywise(lambda v, square=square: v / jnp.sqrt(square), row) for row, square in flexible
        ]
        T, inverse, flexibility = (
            jnp.stack([jnp.concatenate(row, axis=1) for row in rows], axis=1)
            for rows in (T, inverse, flexibility)
        )
        return cls(s, z, -jnp.concatenate(gradient, axis=1), T, inverse, flexibility, alpha)

    def apply(self, columns: Columns) -> Columns:
        return _total(self.T[:, :, i, None] * columns[:, i, None] for i in range(3))

    def unscaled(self, ds: Points, dz: Points) -> tuple[Points, Points]:
        ds, dz = (
            _total(M[:, i] * v[:, i, None] for i in range(3)) for M, v in ((self.inverse, ds), (self.T, dz))
        )
        return ds, dz

    def complementarity_rhs(self, target: PerCone, predicted: tuple[Points, Points] | None) -> Points:
        wanted = target * self.shadow - self.z
        if predicted is not None:
            # ½ ∇³F[ds, ∇²F⁻¹ dz].
            (ds, dz), rows = self.unscaled(*predicted), jnp.unstack(self.flexibility, axis=1)
            u, v = _triple(ds), _triple(_total(row * _dot(_triple(row), _triple(dz)) for row in rows))
            image = jax.jvp(
                lambda s: jax.jvp(self._gradient(self.alpha), (s,), (u,))[1], (_triple(self.s),), (v,)
            )[1]
            wanted += jnp.concatenate(image, axis=1) / 2
        return _total(self.inverse[:, :, i] * wanted[:, i, None] for i in range(3))

    def _potential(self, s: Triple, z: Triple) -> PerCone:
        """It grows as the logarithm of how far off centre the pair is, and is NaN outside the cones."""
        alpha: Any = self.alpha
        return self.barrier(s, alpha) + self.barrier(self.mirror(z, alpha), alpha) + 3 * jnp.log(_dot(s, z))

    def inverse_length(self, ds: Points, dz: Points) -> PerLane:
        def inside(length: PerLane) -> Bool[Array, " lanes"]:
            s, z = (
                _triple(at + length * change) for at, change in zip((self.s, self.z), changes, strict=True)
            )
            return (self._potential(s, z) <= widest).all(axis=(0, 1))

        def bisect(_: int, index: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (index[0] + index[1]) // 2
            fits = inside(lengths[middle])
            return jnp.where(fits, index[0], jnp.minimum(middle + 1, index[1])), jnp.where(
                fits, middle, index[1]
            )

        changes, lengths = self.unscaled(ds, dz), jnp.asarray(_LENGTHS, ds.dtype)
        centre = _triple(self.centre(3, self.alpha)[0].astype(ds.dtype))
        widest = jnp.maximum(
            self._potential(centre, centre) + _NEIGHBOURHOOD,
            self._potential(_triple(self.s), _triple(self.z)),
        )
        first = jnp.zeros(ds.shape[-1], jnp.int32)
        return 1 / lengths[jax.lax.fori_loop(0, 5, bisect, (first, first + len(_LENGTHS) - 1))[1]]


class ExponentialScaling(_DahlAndersen):
    @classmethod
    def centre(cls, length: int, alpha: PerCone | None) -> tuple[Points, float]:
        return jnp.array(barriers.EXPONENTIAL_CENTRE)[None, :, None], 3

    @staticmethod
    def barrier(s: Triple, alpha: PerCone) -> PerCone:
        return barriers.exponential_barrier(*s)

    @staticmethod
    def mirror(z: Triple, alpha: PerCone) -> Triple:
        return z[0] - z[1], -z[0], z[2]

    @staticmethod
    def primal_shadow(z: Triple, alpha: PerCone) -> Triple:
        u, v, w = z
        depth = 1 - v / u - jnp.log(-u / w)
        b = _root(lambda b: jnp.log1p(b) + b - depth, depth / 2)
        y, top = -1 / (u * b), (1 + 1 / b) / w
        return y * jnp.log(top / y) + 1 / u, y, top


class PowerScaling(_DahlAndersen):
    @classmethod
    def centre(cls, length: int, alpha: PerCone | None) -> tuple[Points, float]:
        assert alpha is not None
        return jnp.concatenate(barriers.power_centre(alpha), axis=1), 3

    @staticmethod
    def barrier(s: Triple, alpha: PerCone) -> PerCone:
        return barriers.power_barrier(*s, alpha)

    @staticmethod
    def mirror(z: Triple, alpha: PerCone) -> Triple:
        return z[0] / alpha, z[1] / (1 - alpha), z[2]

    @staticmethod
    def primal_shadow(z: Triple, alpha: PerCone) -> Triple:
        # With b = (x^2α y^(2−2α) − z²) / z² at s̃, the three conditions reduce to one in log b.
        (u, v, w), beta, reach = z, 1 - alpha, -jnp.log(jnp.finfo(alpha.dtype).eps)
        depth = jnp.minimum(
            alpha * jnp.log(u / alpha) + beta * jnp.log(v / beta) - jnp.log(jnp.abs(w)), reach
        )

        def equation(t: Array) -> Array:
            terms = [2 * a * jax.nn.softplus(t + jnp.log((1 + a) / (2 * a))) for a in (alpha, beta)]
            return jnp.log((terms[0] + terms[1] - jax.nn.softplus(t)) / (2 * depth))

        p = 1 + jnp.exp(-_root(equation, jnp.log(jnp.expm1(2 * depth) / 2)))
        x, y = (2 * alpha * p + beta) / u, (2 * beta * p + alpha) / v
        return x, y, -w * (x**alpha * y**beta) ** 2 / (2 * p)
