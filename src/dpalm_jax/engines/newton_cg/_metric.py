"""The scales of a user's function, which no datum shows, from a few products with its Hessian.

The Hessian H of the Lagrangian is taken for diag(level / unit²). That preconditions conjugate gradients, and
gives each constraint the penalty σ / (its row of C or J, times unit)² · level. So σ has no units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._linear._step import Map, Scalar
from ..._linear.iterative._conjugate_gradients import conjugate_gradients
from ..._model._form import Vector, pooled
from ...operators._base import probe
from ...prox.numerics._arrays import Flag, largest, nonzero
from ._lagrangian import AugmentedLagrangian, LagrangianHessian, PerConstraint, Values

_PROBES = 4
# A curvature within this factor of the mean counts as the mean. The estimate is noisy, and a diagonal would
# also scatter the eigenvalues that a ridge has gathered in one place.
_ALIKE = 10.0
_WIDEST = 1e10  # of a curvature over the mean


class Scales(NamedTuple):
    unit: Vector
    level: Scalar


def _probed_norms(linear: Map, like: Vector) -> Vector:
    """Of the rows of a matrix: each is the root mean square of its products with random entries."""
    images = jnp.abs(jax.vmap(linear)(probe((_PROBES, len(like)), like.dtype)))
    peaks = nonzero(images.max(axis=0))  # so that no square overflows
    return peaks * jnp.sqrt(jnp.mean((images / peaks) ** 2, axis=0))


def estimated(H: Map, given: Vector, unit: Vector) -> Scales:
    """One pass of equilibration from `unit`, about the units `given` by the data. No curvature is level 0."""
    norms = _probed_norms(lambda v: unit * H(unit * v), unit)
    is_curved = norms > 0
    logs = jnp.where(is_curved, jnp.log(nonzero(norms)) + 2 * jnp.log(given / unit), 0)
    mean = logs.sum() / jnp.maximum(is_curved.sum(), 1).astype(logs.dtype)
    offsets = jnp.where(is_curved, jnp.clip(logs - mean, -float(np.log(_WIDEST)), float(np.log(_WIDEST))), 0)
    excess = offsets - jnp.clip(offsets, -float(np.log(_ALIKE)), float(np.log(_ALIKE)))
    return Scales(given * jnp.exp(-excess / 2), jnp.where(is_curved.any(), jnp.exp(mean), 0))


class Preconditioned:
    """What follows from the scales, for one form."""

    def __init__(self, L: AugmentedLagrangian) -> None:
        self.L, self.squared = L, L.form.A._squared(L.form.dtype)

    def lengths(self, unit: Vector) -> Vector:
        """The unit of each coordinate of z, which is the same across a prox's group."""
        squares = jnp.concatenate([unit**2, self.squared.apply(unit**2)])
        return jnp.sqrt(nonzero(pooled(self.L.enveloped, squares)))

    def slopes(self, z: Vector, unit: Vector) -> Values:
        """The unit of each value of g: the norm of its gradient. Where that vanishes, the value stands in."""
        values, J = jax.linearize(self.L.inequalities, z)
        if not len(values):
            return values
        norms = _probed_norms(lambda v: jnp.nan_to_num(J(self.L.spread(unit * v))), unit)
        reach = nonzero(largest(z[: len(unit)] / unit))
        return nonzero(jnp.where(norms > 0, norms, jnp.abs(values) / reach))

    def penalties(self, z: Vector, scales: Scales, sigma: Scalar) -> tuple[PerConstraint, PerConstraint]:
        """And the units of the constraints."""
        units = PerConstraint(self.lengths(scales.unit), self.slopes(z, scales.unit))
        rho = sigma * (scales.level / units.on_parts) / units.on_parts
        return PerConstraint(rho, jnp.sqrt(sigma * scales.level) / units.on_inequalities), units

    def penalty_diagonal(self, hessian: LagrangianHessian) -> Vector:
        """Of Cᵀρ(I − D)C, with each group of a prox taken as a whole."""
        signs = jnp.where(probe(hessian.penalties.on_parts.shape, self.L.form.dtype) < 0, -1, 1)
        signs = signs.astype(self.L.form.dtype)
        held = jnp.clip(pooled(self.L.enveloped, 1 - signs * hessian.D(signs)), 0, 1)
        weights = hessian.penalties.on_parts * held
        return weights[: self.L.n] + self.squared.transpose_apply(weights[self.L.n :])


def newton_direction(
    product: Map,
    scales: Scales,
    diagonal: Vector,
    added: Vector,
    rhs: Vector,
    forcing: Scalar,
    limit: int,
) -> tuple[Vector, Flag]:
    """(∇²L + diag(added) · level / unit²)⁻¹ rhs, and whether L curved down. An infinite `added` holds x.

    `diagonal` is that of the penalties. The residual falls by the factor `forcing`.
    """
    unit, level = scales
    free, weight = jnp.isfinite(added), 1 / (1 + added)
    b, added = jnp.where(free, rhs * unit / level, 0), jnp.where(free, added, 0)
    size = nonzero(largest(weight * b))

    def scaled(v: Vector) -> Vector:
        return jnp.where(free, unit * product(unit * v) / level + added * v, 0)

    goal, inverse = (
        forcing**2 * jnp.sum((weight * b / size) ** 2),
        1 / (1 + added + diagonal * unit / level * unit),
    )
    found = conjugate_gradients(
        scaled, lambda r: inverse * r, b / size, lambda r: jnp.sum((weight * r) ** 2) > goal, limit
    )
    is_bent = found.curvature < 0
    return unit * size * jnp.where(is_bent & (found.iterations == 1), found.direction, found.x), is_bent
