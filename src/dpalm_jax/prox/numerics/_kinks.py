"""The derivative of a separable prox where it ends on a kink: a point at which f′ jumps.

There x follows neither v nor the step, but only the kink. Since f is continuous, its two branches have one
value at the kink for all parameters. That equation, f₊(x) − f₋(x) = 0, takes the place of stationarity.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._arrays import Argument, nonzero

Derivatives = Callable[[Argument], tuple[Argument, Argument]]  # x ↦ f′, f″


def beside(x: Argument) -> tuple[Argument, Argument]:
    """Floats just below and just above x, which move with it."""
    info = jnp.finfo(x.dtype)
    width = 2 * (info.eps * jnp.abs(jax.lax.stop_gradient(x)) + info.tiny)
    return x - width, x + width


def is_on_kink(derivatives: Derivatives, x: Argument, typical: Argument) -> Bool[Array, "*shape"]:
    """`typical` is f″ at some other point.

    Rounding within f also makes f′ jump, in a staircase. But then f′ stays level beside the jump, where
    beside a kink it rises as f″ says.
    """
    eps, (below, above) = jnp.finfo(x.dtype).eps, beside(x)
    (left, _), (right, curvature) = derivatives(below), derivatives(above)
    jump, bend = right - left, (jnp.abs(curvature) + jnp.nan_to_num(jnp.abs(typical))) * (1 + jnp.abs(x))
    rise = derivatives(above + jump / (4 * nonzero(curvature)))[0] - right
    is_smooth_beside = (jump / 8 < rise) & (rise < jump / 2)
    beyond_rounding = jump > 100 * eps * (jnp.abs(left) + jnp.abs(right) + bend)
    return beyond_rounding & (is_smooth_beside | (jump > bend / 10))
