"""Give a problem one float type, and make every array that it depends on a leaf."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from ..operators import Function
from ..operators._base import Shape
from ..prox import Prox
from ._problem import Problem

Tree = TypeVar("Tree")


def data_dtype(problem: Problem) -> Any:
    """The widest float type in the data, and at least float32. Python scalars and integers do not count."""
    leaves = [leaf for leaf in jax.tree.leaves(problem) if eqx.is_inexact_array(leaf)]
    return jnp.promote_types(jnp.result_type(float, *leaves), jnp.float32)


def cast(tree: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


class _HoistedProx(Prox):
    """A user's function with the traced values that it closed over as leaves."""

    value: Callable[..., Array]
    operator: Callable[..., Array]

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, ""]:
        return self.value(x)

    def prox(self, v: Float[Array, "*shape"], step: ArrayLike) -> Float[Array, "*shape"]:
        return self.operator(v, step)


class _Hoisted(eqx.Module):
    """A traced function. It converts its arguments to the type that it was traced with."""

    function: Callable[..., Array]
    dtype: Any = eqx.field(static=True)

    def __call__(self, *arguments: ArrayLike) -> Array:
        return self.function(*(jnp.array(argument, self.dtype) for argument in arguments))


def _closes_over_tracer(owner: Any, call: Callable[..., Any], *arguments: Array) -> bool:
    arrays, rest = eqx.partition(owner, eqx.is_array)
    traced = jax.make_jaxpr(lambda arrays, *a: call(eqx.combine(arrays, rest), *a))(arrays, *arguments)
    return any(isinstance(constant, Tracer) for constant in traced.consts)


def _hoist(function: Callable[..., Array], *arguments: Array) -> _Hoisted:
    # The lambda hides the function's own leaves, so that they are hoisted with the rest.
    return _Hoisted(eqx.filter_closure_convert(lambda *a: function(*a), *arguments), arguments[0].dtype)


def _is_opaque(node: Any) -> bool:
    is_users_prox = isinstance(node, Prox) and not type(node).__module__.startswith("dpalm_jax.")
    return is_users_prox or isinstance(node, Function)


def _hoist_within(tree: Tree, shape: Shape, dtype: Any) -> Tree:
    # Only what does close over a tracer is converted: a converted function is new to `jit` each time.
    def convert(node: Any) -> Any:
        if isinstance(node, Function):
            x = jnp.zeros(node.in_shape, dtype)
            if _closes_over_tracer(node, Function.apply, x):
                return eqx.tree_at(lambda A: A.matvec, node, _hoist(node.matvec, x))
        elif _is_opaque(node):
            x, step = jnp.zeros(shape, dtype), jnp.ones((), dtype)
            if _closes_over_tracer(node, lambda f, x, step: (f(x), f.prox(x, step)), x, step):
                return _HoistedProx(_hoist(node, x), _hoist(node.prox, x, step))
        return node

    return jax.tree.map(convert, tree, is_leaf=_is_opaque)


def hoist_closures(problem: Problem) -> Problem:
    """Derivative rules see only leaves: a value left in a closure would get a silent zero or an error."""
    if not any(map(_is_opaque, jax.tree.leaves(problem, is_leaf=_is_opaque))):
        return problem
    dtype = data_dtype(problem)
    problem = cast(problem, dtype)
    with jax.default_matmul_precision("highest"):
        pairs = zip(problem._functions, problem._shapes, strict=True)
        functions = [_hoist_within(function, shape, dtype) for function, shape in pairs]
        terms = [_hoist_within(term, term._row_shape(), dtype) for term in problem._terms]
    return Problem(problem._like_objective(functions), problem._like_constraints(terms), problem.shape)
