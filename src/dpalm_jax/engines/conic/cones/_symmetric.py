"""Nesterov and Todd's scalings of the second-order and the semidefinite cone."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._linear._kkt import PerLane
from ._stack import Columns, PerCone, Points, Scaling, dot

_SECTIONS = 64  # shifts that are tried at once, in each of two rounds


def _determinant(v: Points) -> PerCone:
    length = jnp.sqrt(dot(v[:, 1:], v[:, 1:]))
    return (v[:, :1] - length) * (v[:, :1] + length)


def _mirrored(v: Array) -> Array:
    return v * np.where(np.arange(v.shape[1]) == 0, 1, -1).reshape(-1, *[1] * (v.ndim - 2)).astype(v.dtype)


def _boosted(w: Array, v: Array) -> Array:
    """v under the hyperbolic rotation that takes the first axis to w."""
    head, along = v[:, :1], dot(w[:, 1:], v[:, 1:])
    return jnp.concatenate(
        [w[:, :1] * head + along, v[:, 1:] + (head + along / (1 + w[:, :1])) * w[:, 1:]], axis=1
    )


class SecondOrderScaling(Scaling):
    """A rotation to w and a stretch, after which s and z are one `point`."""

    w: Points
    stretch: PerCone
    point: Points
    size: PerCone  # the root of the point's determinant

    @classmethod
    def centre(cls, length: int, alpha: PerCone | None) -> tuple[Points, float]:
        return jnp.asarray(math.sqrt(2) * np.eye(length)[None, :, :1]), 2

    @classmethod
    def at(cls, s: Points, z: Points, alpha: PerCone | None) -> "SecondOrderScaling":
        primal, dual = jnp.sqrt(_determinant(s)), jnp.sqrt(_determinant(z))
        w = (s / primal + _mirrored(z) / dual) * jax.lax.rsqrt(2 + 2 * dot(s, z) / (primal * dual))
        stretch = jnp.sqrt(primal / dual)
        return cls(w, stretch, stretch * _boosted(w, z), jnp.sqrt(primal * dual))

    def apply(self, columns: Columns) -> Columns:
        return _boosted(_mirrored(self.w)[:, :, None], columns) / self.stretch[:, :, None]

    def unscaled(self, ds: Points, dz: Points) -> tuple[Points, Points]:
        return self.stretch * _boosted(self.w, ds), _boosted(_mirrored(self.w), dz) / self.stretch

    def complementarity_rhs(self, target: PerCone, predicted: tuple[Points, Points] | None) -> Points:
        point = self.point
        plain = 2 * target * _mirrored(point) / self.size**2 - point
        if predicted is None:
            return plain
        (ds, dz), head = predicted, point[:, :1]
        tail = ds[:, :1] * dz[:, 1:] + dz[:, :1] * ds[:, 1:]
        first = (head * dot(ds, dz) - dot(point[:, 1:], tail)) / self.size**2
        return plain - jnp.concatenate([first, (tail - first * point[:, 1:]) / head], axis=1)

    def inverse_length(self, ds: Points, dz: Points) -> PerLane:
        seen = _boosted((_mirrored(self.point) / self.size)[:, :, None], jnp.stack([ds, dz], axis=2))
        return ((jnp.sqrt(dot(seen[:, 1:], seen[:, 1:])) - seen[:, :1]) / self.size[:, :, None]).max(
            axis=(0, 1, 2)
        )


def _turned(v: Array, stretch: Array) -> Array:
    """(a, b, w) as a point of the plain cone, after a stretch that keeps ab."""
    a, b = v[:, :1] * (math.sqrt(0.5) * stretch), v[:, 1:2] * (math.sqrt(0.5) / stretch)
    return jnp.concatenate([a + b, a - b, v[:, 2:]], axis=1)


def _turned_back(v: Array, stretch: Array) -> Array:
    a, b = math.sqrt(0.5) * (v[:, :1] + v[:, 1:2]), math.sqrt(0.5) * (v[:, :1] - v[:, 1:2])
    return jnp.concatenate([a / stretch, b * stretch, v[:, 2:]], axis=1)


class RotatedScaling(Scaling):
    """2ab ≥ ‖w‖². It is the plain cone once a and b are stretched to one size, and then neither is lost."""

    plain: SecondOrderScaling
    stretch: PerCone

    @classmethod
    def centre(cls, length: int, alpha: PerCone | None) -> tuple[Points, float]:
        return jnp.asarray(np.arange(length)[None, :, None] < 2, float), 2

    @classmethod
    def at(cls, s: Points, z: Points, alpha: PerCone | None) -> "RotatedScaling":
        stretch = jnp.sqrt(jnp.sqrt(s[:, 1:2] / s[:, :1] * (z[:, :1] / z[:, 1:2])))
        return cls(SecondOrderScaling.at(_turned(s, stretch), _turned(z, 1 / stretch), alpha), stretch)

    def apply(self, columns: Columns) -> Columns:
        return self.plain.apply(_turned(columns, self.stretch[:, :, None]))

    def unscaled(self, ds: Points, dz: Points) -> tuple[Points, Points]:
        ds, dz = self.plain.unscaled(ds, dz)
        return _turned_back(ds, self.stretch), _turned_back(dz, 1 / self.stretch)

    def complementarity_rhs(self, target: PerCone, predicted: tuple[Points, Points] | None) -> Points:
        return self.plain.complementarity_rhs(target, predicted)

    def inverse_length(self, ds: Points, dz: Points) -> PerLane:
        return self.plain.inverse_length(ds, dz)


@functools.cache
def _triangle(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entry of the triangle for each of the square, the reverse, and each entry's weight."""
    side = math.isqrt(2 * length)
    rows, columns = np.triu_indices(side)
    entry = np.zeros((side, side), np.int32)
    entry[rows, columns] = entry[columns, rows] = np.arange(length)
    return entry, (rows * side + columns).astype(np.int32), np.where(rows == columns, 1, math.sqrt(2))


def _square(v: Float[Array, "cones length ..."]) -> Float[Array, "cones ... side side"]:
    entry, _, weights = _triangle(v.shape[1])
    return (jnp.moveaxis(v, 1, -1) / weights.astype(v.dtype))[..., entry]


def _packed(M: Float[Array, "cones ... side side"]) -> Float[Array, "cones length ..."]:
    _, places, weights = _triangle(M.shape[-1] * (M.shape[-1] + 1) // 2)
    return jnp.moveaxis(M.reshape(*M.shape[:-2], -1)[..., places] * weights.astype(M.dtype), -1, 1)


def _shift_by_eigenvalues(M: Float[Array, "... side side"]) -> Float[Array, "..."]:
    """The least t for which M + tI is positive semidefinite."""
    return -jnp.linalg.eigh(M, symmetrize_input=False)[0].min(axis=-1)


def _shift_by_sturm(M: Float[Array, "... side side"]) -> Float[Array, "..."]:
    """The same from above, if it is over 1/2, to the few digits that a step's length needs.

    JAX's `eigh` always computes eigenvectors, which costs four times the reduction to a tridiagonal matrix.
    """
    _, diagonal, beside, _ = jax.lax.linalg.tridiagonal(M)
    squares = jnp.concatenate([jnp.zeros_like(diagonal[..., :1]), beside**2], axis=-1)
    rows = jnp.moveaxis(diagonal, -1, 0)[..., None], jnp.moveaxis(squares, -1, 0)[..., None]
    gershgorin = (2 * jnp.sqrt(squares.max(axis=-1)) - diagonal.min(axis=-1))[..., None]
    enough = jnp.maximum(gershgorin, 1)
    ratio, rungs = jnp.log(2 * enough), np.arange(_SECTIONS, dtype=M.dtype)[(None,) * (M.ndim - 2)]
    for _ in range(2):
        ratio /= _SECTIONS
        shifts = enough * jnp.exp(-ratio * rungs)

        def eliminate(pivot: Array, row: tuple[Array, Array], shifts: Array = shifts) -> tuple[Array, None]:
            return row[0] + shifts - row[1] / jnp.maximum(pivot, 0), None  # −∞ or NaN, once one is negative

        last = jax.lax.scan(eliminate, jnp.ones_like(shifts), rows, unroll=16)[0]
        enough = jnp.where(last > 0, shifts, enough).min(axis=-1, keepdims=True)
    return enough[..., 0]


class SemidefiniteScaling(Scaling):
    """R⁻¹SR⁻ᵀ = RᵀZR = diag(values)."""

    R: Float[Array, "cones lanes side side"]
    inverse: Float[Array, "cones lanes side side"]
    values: Float[Array, "cones lanes side"]

    @classmethod
    def centre(cls, length: int, alpha: PerCone | None) -> tuple[Points, float]:
        return jnp.asarray(_triangle(length)[2] == 1, float)[None, :, None], math.isqrt(2 * length)

    @classmethod
    def at(cls, s: Points, z: Points, alpha: PerCone | None) -> "SemidefiniteScaling":
        primal, dual = jax.lax.linalg.cholesky(jnp.stack([_square(s), _square(z)]), symmetrize_input=False)
        product = dual.mT @ primal
        # Its singular values are alike near the path, so their squares keep enough digits, at half the cost.
        gram = jnp.nan_to_num(product.mT @ product)  # LAPACK may not return from a NaN
        V, squares = jax.lax.linalg.eigh(gram, symmetrize_input=False)
        values = jnp.sqrt(squares)
        root = jax.lax.rsqrt(values)[..., None, :]
        return cls(primal @ V * root, (dual @ (product @ V) * root**3).mT, values)

    def apply(self, columns: Columns) -> Columns:
        return _packed(jnp.einsum("klia,kclab,kljb->kclij", self.inverse, _square(columns), self.inverse))

    def unscaled(self, ds: Points, dz: Points) -> tuple[Points, Points]:
        return _packed(self.R @ _square(ds) @ self.R.mT), _packed(
            self.inverse.mT @ _square(dz) @ self.inverse
        )

    def complementarity_rhs(self, target: PerCone, predicted: tuple[Points, Points] | None) -> Points:
        values = self.values
        plain = (target.mT / values - values)[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)
        if predicted is None:
            return _packed(plain)
        product = _square(predicted[0]) @ _square(predicted[1])
        return _packed(plain - (product + product.mT) / (values[..., None] + values[..., None, :]))

    def inverse_length(self, ds: Points, dz: Points) -> PerLane:
        root = jax.lax.rsqrt(self.values)
        seen = jnp.stack([_square(ds), _square(dz)]) * root[..., None] * root[..., None, :]
        shifts = jax.lax.platform_dependent(
            jnp.nan_to_num(seen), cpu=_shift_by_sturm, default=_shift_by_eigenvalues
        )
        return shifts.max(axis=(0, 1))
