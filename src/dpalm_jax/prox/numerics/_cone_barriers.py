"""The barriers of degree three of the exponential and power cones, entry by entry.

Outside a cone's interior its barrier is NaN or infinite. At each centre c, ∇F(c) = −c.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

Logarithm = Callable[[Array], Array]

EXPONENTIAL_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)


def exponential_barrier(x: Array, y: Array, z: Array, log: Logarithm = jnp.log) -> Array:
    """−log(y log(z/y) − x) − log y − log z."""
    return -log(y * jnp.log(z / y) - x) - log(y) - log(z)


def inside_exponential(x: Array, y: Array, z: Array) -> Bool[Array, "..."]:
    positive = (y > 0) & (z > 0)
    return positive & (x < y * jnp.log(jnp.where(positive, z, 1) / jnp.where(positive, y, 1)))


def power_barrier(x: Array, y: Array, z: Array, alpha: Array, log: Logarithm = jnp.log) -> Array:
    """−log(x^(2 alpha) y^(2 − 2 alpha) − z²) − (1 − alpha) log x − alpha log y."""
    mean = x**alpha * y ** (1 - alpha)
    return -log(mean - z) - log(mean + z) - (1 - alpha) * log(x) - alpha * log(y)


def inside_power(x: Array, y: Array, z: Array, alpha: Array) -> Bool[Array, "..."]:
    return jnp.abs(z) < jnp.maximum(x, 0) ** alpha * jnp.maximum(y, 0) ** (1 - alpha)


def power_centre(alpha: Array) -> tuple[Array, Array, Array]:
    return jnp.sqrt(1 + alpha), jnp.sqrt(2 - alpha), jnp.zeros_like(alpha)
