"""What `Smooth` and `Sublevel` share: a plain JAX function, traced once the shape of x is known."""

import abc
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._base import Prox
from .._builtin import Builtin, Interval
from ..numerics._arrays import Argument, Scalar, Shape, as_argument, fit, larger, smaller, widened
from ..numerics._separable_newton import edges

Function = TypeVar("Function", bound=Prox)


class Plain(Prox):
    """A function or set that the user gave by a JAX function."""

    @abc.abstractmethod
    def _traced(self, shape: Shape, dtype: Any) -> "OnBox": ...

    def _checked(self, name: str, function: Any) -> Callable[[Array], Any]:
        if isinstance(function, Prox) or not callable(function):
            raise TypeError(
                f"{self._label(name)} must be a JAX function of x, such as jnp.exp; got {function!r}."
            )
        return function

    def _for(self, x: Any) -> tuple["OnBox", Argument]:
        x = as_argument(x)
        if jnp.iscomplexobj(x):
            raise TypeError(f"{self._label('the point')} is complex. Stack its real and imaginary parts.")
        return self._traced(x.shape, widened(x).dtype), x

    def __call__(self, x: Any) -> Scalar:
        """The value, which is `inf` outside the domain."""
        traced, x = self._for(x)
        return traced(x)

    def prox(self, v: Any, step: ArrayLike) -> Argument:
        """The minimiser of f(x) + ‖x − v‖² / (2 step). It is NaN if Newton steps cannot find it."""
        traced, v = self._for(v)
        return traced.prox(v, step)


def with_plain_functions_traced(f: Function, x: Argument) -> Function:
    def is_plain(node: Any) -> bool:
        return isinstance(node, Plain)

    return jax.tree.map(lambda node: node._for(x)[0] if is_plain(node) else node, f, is_leaf=is_plain)


class Flattened(eqx.Module):
    """The user's function, with its result checked and flat."""

    function: Callable[[Array], Array]
    label: str = eqx.field(static=True)

    def __call__(self, x: Argument) -> Float[Array, " m"]:
        result = self.function(x)
        if not eqx.is_array_like(result) or not jnp.issubdtype(jnp.result_type(result), jnp.floating):
            raise TypeError(
                f"{self.label} must return one array of real floats, but returns "
                f"{eqx.tree_pformat(result)}. Join several results with jnp.hstack."
            )
        return jnp.ravel(result).astype(x.dtype)


class OnBox(Builtin):
    """A traced function, which is called only strictly inside a box: that of the terms it is added to."""

    box: eqx.AbstractVar[Interval | None]

    def _check_shape(self, shape: Shape) -> None:
        pass

    def _bounds(self, x: Argument) -> Interval:
        lower, upper = self.box or (-jnp.inf, jnp.inf)
        return jnp.broadcast_to(fit(lower, x), x.shape), jnp.broadcast_to(fit(upper, x), x.shape)

    def _within(self, lower: Array, upper: Array) -> Self:
        box = (
            (lower, upper) if self.box is None else (larger(self.box[0], lower), smaller(self.box[1], upper))
        )
        return eqx.tree_at(lambda f: f.box, self, box, is_leaf=lambda node: node is None)

    def _inside(self, x: Argument, dtype: Any) -> Argument:
        """x in the traced type, and off the bounds, where a function such as x log x is NaN."""
        x = x.astype(dtype)
        if self.box is None:
            return x
        fixed = jax.lax.stop_gradient(x)
        return jnp.clip(fixed, *edges(*jax.lax.stop_gradient(self._bounds(x)))) + (x - fixed)

    def _held(self, flat: Float[Array, " n"], side: Float[Array, " n"], like: Argument) -> Argument:
        """A point in x's shape, on its lower bound where `side` is −1 and on its upper where it is 1."""
        (lower, upper), side = self._bounds(like), side.reshape(like.shape)
        return jnp.where(side == 0, flat.reshape(like.shape), jnp.where(side < 0, lower, upper))
