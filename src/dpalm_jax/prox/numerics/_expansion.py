"""Derivatives given as a Taylor expansion, for functions whose computation cannot be differentiated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

Order = Callable[..., Array]  # (factors, *changes of the arguments) -> one term of the expansion


def expand(value: Array, first: Order, second: Order, factors: Any, arguments: tuple[Array, ...]) -> Array:
    """`value`, which changes by first(factors, *Δ) + second(factors, *Δ) when `arguments` move by Δ.

    `first` is linear in Δ and `second` is quadratic. Each is evaluated only by a derivative of its own order.
    """
    return _expand(first, second, *jax.lax.stop_gradient((value, factors)), arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _expand(first: Order, second: Order, value: Array, factors: Any, arguments: tuple[Array, ...]) -> Array:
    return value


@_expand.defjvp
def _expand_jvp(
    first: Order, second: Order, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    _, factors, arguments = primals
    change = tuple(argument - jax.lax.stop_gradient(argument) for argument in arguments)
    flat, unravel = ravel_pytree((tangents[2], first(factors, *tangents[2])))

    # The tangent is first(t) + second'(Δ) t. Since Δ is zero, the last term matters only to the next
    # derivative. So it goes into the matrix of a linear system that equals the identity: JAX differentiates
    # that matrix, but never multiplies by it.
    # It is made symmetric, because JAX would evaluate `second` in order to transpose it.
    def coupling(flat: Array) -> Array:
        inputs, output = unravel(flat)
        return jnp.sum(output * jax.jvp(partial(second, factors), change, inputs)[1])

    solution = jax.lax.custom_linear_solve(
        lambda z: z - jax.grad(coupling)(z), flat, lambda _, b: b, symmetric=True
    )
    return _expand(first, second, *primals), unravel(solution)[1]
