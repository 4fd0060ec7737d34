"""Matrix products that keep every digit of their type.

An accelerator keeps them only at the highest precision. A CPU keeps them at any, and since JAX 0.12.2 its
product with a vector is five times slower at the highest.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

_platform_is_known = contextvars.ContextVar("platform_is_known", default=False)


@contextlib.contextmanager
def full_precision_on(platform: str) -> Iterator[None]:
    """Sets the default precision, for code that is traced for this platform alone."""
    token = _platform_is_known.set(True)
    try:
        with jax.default_matmul_precision("default" if platform == "cpu" else "highest"):
            yield
    finally:
        _platform_is_known.reset(token)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, whatever default precision the user has set."""
    return jnp.matmul(a, b, precision=None if _platform_is_known.get() else "highest")
