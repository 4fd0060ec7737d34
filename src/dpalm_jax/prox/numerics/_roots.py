"""Roots of scalar equations, entry by entry. The loops see no derivatives; `implicit` supplies them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ._arrays import nonzero

Equation = Callable[..., Array]  # (unknown, *parameters) -> residual, shaped like the unknown


def value_and_slope(equation: Equation, x: Array, parameters: tuple[Any, ...]) -> tuple[Array, Array]:
    return jax.jvp(lambda x: equation(x, *parameters), (x,), (jnp.ones_like(x),))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equation: Equation, root: Array, parameters: tuple[Any, ...]) -> Array:
    """The root, with the derivatives of every order that the equation implies."""
    return root


def change_of(function: Callable[..., Any], parameters: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The tangent of function(*parameters), from those alone that move. Another's slope may be infinite."""
    (leaves, structure), changes = jax.tree.flatten(parameters), jax.tree.leaves(tangents)
    moving = {i: change for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


@partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    equation: Equation, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    root, parameters = implicit(equation, *primals), primals[1]
    slope = nonzero(value_and_slope(equation, root, parameters)[1])
    change = change_of(partial(equation, root), parameters, tangents[1])
    scale = jax.lax.stop_gradient(slope)  # the next derivative squares the divisor, which could overflow
    return root, -(change / scale) / (slope / scale)


def newton(equation: Equation, start: Array, parameters: tuple[Any, ...], steps: int) -> Array:
    """The root, from a start that is known to be `steps` Newton steps from machine precision."""
    start, frozen = jax.lax.stop_gradient((start, parameters))

    def step(_: int, x: Array) -> Array:
        value, slope = value_and_slope(equation, x, frozen)
        return x - value / nonzero(slope)

    return implicit(equation, jax.lax.fori_loop(0, steps, step, start), parameters)


def bracketed(
    equation: Equation, lower: Array, upper: Array, parameters: tuple[Any, ...], newton_steps: int = 4
) -> Array:
    """Where an equation, which varies on a scale of one, rises through zero; or else the nearer end."""
    lower, upper, frozen = jax.lax.stop_gradient((lower, upper, parameters))
    bisections, width = 14, upper - lower

    def bisect(lower: Array, share: Array) -> tuple[Array, None]:
        # One array of state makes this one kernel, where each further array would repeat the equation.
        middle = lower + width * share
        return jnp.where(equation(middle, *frozen) < 0, middle, lower), None

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, lower, upper = state
        value, slope = value_and_slope(equation, x, frozen)
        lower, upper = jnp.where(value < 0, x, lower), jnp.where(value < 0, upper, x)
        return jnp.clip(x - value / nonzero(slope), lower, upper), lower, upper

    lower, _ = jax.lax.scan(bisect, lower, 0.5 ** jnp.arange(1, bisections + 1, dtype=width.dtype))
    # With a margin for the rounding of the sums above.
    upper = jnp.minimum(lower + 1.5 * width / 2**bisections, upper)
    root, _, _ = jax.lax.fori_loop(0, newton_steps, step, ((lower + upper) / 2, lower, upper))
    return implicit(equation, root, parameters)
