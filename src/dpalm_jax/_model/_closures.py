"""The user's own functions, made fit for the derivative rules, which see only leaves and work forwards."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from .._staging import wide_types
from ..operators import Function
from ..operators._base import Shape
from ..prox import Prox

Tree = TypeVar("Tree")


class _WrappedProx(Prox):
    """A user's function, with its two methods wrapped."""

    value: Callable[..., Array]
    operator: Callable[..., Array]

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, ""]:
        return self.value(x)

    def prox(self, v: Float[Array, "*shape"], step: ArrayLike) -> Float[Array, "*shape"]:
        return self.operator(v, step)


class Hoisted(eqx.Module):
    """A traced function, with what it closed over as leaves. Those and its arguments keep their types."""

    function: Callable[..., Array]
    dtype: Any = eqx.field(static=True)
    wide: bool = eqx.field(static=True)  # the 64-bit mode of the trace, which types its Python scalars

    def __call__(self, *arguments: ArrayLike) -> Array:
        arrays = [jnp.array(argument, self.dtype) for argument in arguments]
        with wide_types(self.wide):
            return self.function(*arrays)


class _Forwards(eqx.Module):
    """A function that has only a reverse derivative, given a forward one."""

    function: Callable[..., Array]
    symmetric: bool = eqx.field(static=True)  # whether its Jacobian in its first argument is

    def __call__(self, *arguments: ArrayLike) -> Array:
        return _call(self.function, *map(jnp.asarray, arguments), symmetric=self.symmetric)


@eqx.filter_custom_jvp
def _call(function: Callable[..., Array], *arguments: Array, symmetric: bool) -> Array:
    return function(*arguments)


@_call.def_jvp
def _call_jvp(primals: Any, tangents: Any, *, symmetric: bool) -> tuple[Array, Array]:
    moves = jax.tree.map(lambda _, tangent: tangent is not None, primals, tangents)
    moving, still = eqx.partition(primals, moves)

    def call(moving: Any) -> Array:
        function, *arguments = eqx.combine(moving, still)
        return function(*arguments)

    result, pull_back = jax.vjp(call, moving)
    if symmetric and tangents[1] is not None and len(jax.tree.leaves(tangents)) == 1:
        # All that a solve needs, and it serves even a rule that JAX cannot transpose.
        return result, pull_back(tangents[1].astype(result.dtype))[0][1]
    # The reverse rule is linear, and its transpose is the forward one.
    _, push_forward = jax.vjp(pull_back, jnp.zeros_like(result))
    return result, push_forward((tangents,))[0]


def _inspect(owner: Any, call: Callable[..., Any], *arguments: Array) -> tuple[bool, bool]:
    """Whether the call closes over a tracer, and whether it has a rule for reverse mode alone."""
    arrays, rest = eqx.partition(owner, eqx.is_array)
    traced = jax.make_jaxpr(lambda arrays, *a: call(eqx.combine(arrays, rest), *a))(arrays, *arguments)
    return any(isinstance(constant, Tracer) for constant in traced.consts), "custom_vjp" in str(traced)


def _wrap(function: Any, needs: tuple[bool, bool], *arguments: Array, symmetric: bool = False) -> Any:
    hoist, reverse_only = needs
    # The lambda hides the function's own leaves, so that they are hoisted with the rest.
    converted = eqx.filter_closure_convert(lambda *a: function(*a), *arguments) if hoist else None
    wide = jnp.result_type(float) == jnp.float64
    wrapped = function if converted is None else Hoisted(converted, arguments[0].dtype, wide)
    return _Forwards(wrapped, symmetric) if reverse_only else wrapped


def is_opaque(node: Any) -> bool:
    """Whether the node runs the user's code."""
    is_users_prox = isinstance(node, Prox) and not type(node).__module__.startswith("dpalm_jax.")
    return is_users_prox or isinstance(node, (Function, _WrappedProx))


def wrap_functions(tree: Tree, shape: Shape, dtype: Any) -> Tree:
    """A value left in a closure would get a silent zero or an error. `shape` is that of a prox's point."""

    # Only what needs it is wrapped: a converted function is new to `jit` each time.
    def convert(node: Any) -> Any:
        if isinstance(node, Function):
            x = jnp.zeros(node.in_shape, node._takes or dtype)
            if any(needs := _inspect(node, Function.apply, x)):
                return eqx.tree_at(lambda A: A.matvec, node, _wrap(node.matvec, needs, x))
        elif is_opaque(node):
            x, step = jnp.zeros(shape, dtype), jnp.ones((), dtype)
            if any(needs := _inspect(node, lambda f, x, step: (f(x), f.prox(x, step)), x, step)):
                return _WrappedProx(_wrap(node, needs, x), _wrap(node.prox, needs, x, step, symmetric=True))
        return node

    return jax.tree.map(convert, tree, is_leaf=is_opaque)
