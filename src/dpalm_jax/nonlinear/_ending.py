"""What the loop reports, in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linear._kkt import Lanes
from ._barrier import BarrierProblem, sides
from ._hessian import LocalModel
from ._optimality import Optimality


class Ending(NamedTuple):
    x: Float[Array, "n ..."]
    y: Float[Array, "m ..."]
    z: Float[Array, "n ..."]  # the lower bound's multiplier, less the upper one's
    at_lower: Bool[Array, "n ..."]
    at_upper: Bool[Array, "n ..."]
    active: Bool[Array, "m ..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    primal_residual: Float[Array, "..."]
    dual_residual: Float[Array, "..."]

    @classmethod
    def unstarted(cls, x: Array, y: Array, status: Array) -> "Ending":
        x, y = jnp.nan_to_num(x, posinf=0, neginf=0), jnp.zeros_like(y)
        free, unknown = jnp.zeros(x.shape, bool), jnp.full(status.shape, jnp.inf, x.dtype)
        return cls(x, y, jnp.zeros_like(x), free, free, y > 0, status, 0 * status, unknown, unknown)

    def at(self, barrier: BarrierProblem, model: LocalModel, state: Optimality, weights: Lanes) -> "Ending":
        """With the barrier problem's iterate."""
        point, fixed, p = barrier.point, barrier.region.fixed, len(barrier.point.y)
        at_lower, at_upper, active = sides(state.active, len(point.x))
        at_lower |= fixed & (model.gradient >= 0)
        at_upper = (at_upper | fixed) & ~at_lower
        active, c = jnp.concatenate([jnp.ones(point.y.shape, bool), active]), model.c / weights[1:]
        per_f = jnp.where(barrier.softness > 0, 0, 1 / weights[0])  # a restoration's are not the program's
        return self._replace(
            x=point.x,
            y=jnp.where(active, point.multipliers * weights[1:] * per_f, 0),
            z=jnp.where(at_lower | at_upper, model.gradient * per_f, 0),
            at_lower=at_lower,
            at_upper=at_upper,
            active=active,
            primal_residual=jnp.concatenate([jnp.abs(c[:p]), c[p:]]).max(axis=0, initial=0),
            dual_residual=jnp.abs(state.gradient).max(axis=0) / weights[0],
        )
