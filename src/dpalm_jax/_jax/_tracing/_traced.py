"""A traced function as a pytree, with its derivative rules."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.interpreters import mlir
from jaxtyping import Array, ArrayLike

from ..._inputs import ANYTHING, Checked, Rule
from ._program import ARRAY, Equations, wide_types
from ._transposable import transposable

Jacobian = Literal["constant", "symmetric", "general"]


class _Known(Checked):
    """Closed-over arrays whose values were known. They are the function's own affair, NaN included."""

    arrays: list[Any]  # with None for each that was traced
    _default_rule: ClassVar[Rule] = ANYTHING


class Traced(eqx.Module):
    """What `trace` returns. Its leaves are the arrays that the function holds or closes over."""

    held: Any
    captured: list[Any]  # the closed-over tracers, with None for each array that is `known`
    known: _Known
    # The custom rules in the first argument, which is all that a solver differentiates:
    # (*arguments, tangent) ↦ (result, tangent), or for a `custom_vjp` (*arguments, cotangent) ↦ cotangent.
    rule: "Traced | None"
    program: Equations = eqx.field(static=True)
    jacobian: Jacobian = eqx.field(static=True)

    @property
    def dtype(self) -> Any:
        """The type that the first argument was traced with."""
        return self.program.types[0].dtype

    def __call__(self, *arguments: ArrayLike) -> Any:
        """The results, computed in the traced types and returned in the precision of the first argument."""
        pairs = zip(arguments, self.program.types, strict=True)
        results = self._with_rules(*(jnp.asarray(argument).astype(like.dtype) for argument, like in pairs))
        given = jnp.result_type(arguments[0])
        return results if given == self.dtype else jax.tree.map(lambda x: _as_precise(x, given), results)

    def _with_rules(self, *arguments: Array) -> Any:
        return _call(self, *arguments) if self.program.has_rules else self._run(*arguments)

    def _run(self, *arguments: Array) -> Any:
        return self.program(eqx.combine(self.captured, self.known.arrays), self.held, arguments)

    def _differentiable(self, *arguments: Array) -> Any:
        """`_run`, for the derivatives that `rule` does not cover."""
        source = self.program.source
        if source is None or not self.program.rules_have_closures:
            return self._run(*arguments)
        # A rule that closes over an array of the finished trace can no longer be called.
        with wide_types(self.program.wide), jax.default_matmul_precision("highest"):
            return eqx.combine(self.held, source)[0](*arguments)


def is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def trace(function: Callable[..., Any], *arguments: Any, jacobian: Jacobian = "general") -> Traced:
    """Trace `function` now, in the present 64-bit mode, for arrays like `arguments`.

    Args:
        function: Any callable, which may be a pytree. It may return a pytree of arrays.
        *arguments: Arrays or `jax.ShapeDtypeStruct`s.
        jacobian: What is known of the Jacobian in the first argument. It spares transposing a `custom_vjp`.
    """
    traced = _without_rule(function, arguments, jacobian)
    if not traced.program.has_rules:
        return traced
    try:
        if traced.program.is_reverse_only:
            rule = _PullBack(function), (*arguments, jax.eval_shape(traced._run, *traced.program.types))
        else:
            rule = _PushForward(function), (*arguments, arguments[0])
        return eqx.tree_at(lambda t: t.rule, traced, _without_rule(*rule), is_leaf=lambda node: node is None)
    except Exception:  # JAX raises it again if the derivative is ever needed
        return traced


def _without_rule(function: Any, arguments: Sequence[Any], jacobian: Jacobian = "general") -> Traced:
    held = eqx.filter([function], eqx.is_array)
    source = jax.tree.map(lambda leaf: ARRAY if eqx.is_array(leaf) else leaf, [function])
    types = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape, like.dtype), tuple(arguments))
    program, constants = Equations.of(source, held, types)
    captured, known = eqx.partition(constants, lambda constant: isinstance(constant, Tracer))
    return Traced(held, captured, _Known(known), None, program, jacobian)


def effects_in(tree: Any) -> frozenset[Any]:
    """The prints and callbacks of the traced functions in `tree`."""
    effects: set[Any] = set()
    for traced in filter(is_traced, jax.tree.leaves(tree, is_leaf=is_traced)):
        effects |= {*mlir.lowerable_effects.filter_in(traced.program.effects), *effects_in(traced.rule)}
    return frozenset(effects)


def without_checks(tree: Any) -> Any:
    """For work that `checkify` cannot enter. It meets the checks where the functions are called outside."""

    def convert(node: Any) -> Any:
        if not is_traced(node):
            return node
        return dataclasses.replace(node, program=node.program.without_checks(), rule=convert(node.rule))

    return jax.tree.map(convert, tree, is_leaf=is_traced)


def _as_precise(array: Array, dtype: Any) -> Array:
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    real = jnp.finfo(dtype).dtype
    return array.astype(f"complex{max(16 * real.itemsize, 64)}" if jnp.iscomplexobj(array) else real)


class _PushForward(eqx.Module):
    function: Callable[..., Any]

    def __call__(self, x: Array, *others: Array) -> Any:
        return jax.jvp(lambda x: self.function(x, *others[:-1]), (x,), others[-1:])


class _PullBack(eqx.Module):
    function: Callable[..., Any]

    def __call__(self, x: Array, *others: Any) -> Array:
        return jax.vjp(lambda x: self.function(x, *others[:-1]), x)[1](others[-1])[0]


@eqx.filter_custom_jvp
def _call(traced: Traced, *arguments: Array) -> Any:
    return traced._run(*arguments)


@_call.def_jvp
def _call_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    traced = primals[0]
    others = tangents[0].held, tangents[0].captured, tangents[2:]
    has_rule = traced.rule is not None and tangents[1] is not None and not jax.tree.leaves(others)
    with wide_types(traced.program.wide):
        if traced.program.is_reverse_only:
            return _reversed_jvp(primals, tangents, has_rule)
        if has_rule:
            return primals[0].rule._run(*primals[1:], tangents[1])
        moving, call = _as_function_of_moving(primals, tangents)
        return jax.jvp(call, (moving,), (jax.tree.leaves(tangents),))


def _as_function_of_moving(primals: Any, tangents: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The arrays that have a tangent, and the traced function's result as a function of them."""
    moving, still = eqx.partition(primals, jax.tree.map(lambda _, t: t is not None, primals, tangents))
    leaves, structure = jax.tree.flatten(moving)

    def call(leaves: Sequence[Array]) -> Any:
        return Traced._differentiable(*eqx.combine(structure.unflatten(leaves), still))

    return leaves, call


def _reversed_jvp(primals: Any, tangents: Any, has_rule: bool) -> tuple[Any, Any]:
    """The tangent of a function that has only a reverse rule."""
    result = _call(*primals)
    outputs, result_structure = jax.tree.flatten(result)
    fixed, structure = jax.tree.flatten(primals)
    moves = jax.tree.map(lambda _: True, tangents)
    wide, jacobian = primals[0].program.wide, primals[0].jacobian if has_rule else "general"

    def backward(fixed: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        traced, *arguments = primals = structure.unflatten(fixed)
        if has_rule:
            return [traced.rule._with_rules(*arguments, result_structure.unflatten(cotangents))]
        moving, call = _as_function_of_moving(primals, moves)
        with wide_types(wide):
            return jax.vjp(call, moving)[1](result_structure.unflatten(cotangents))[0]

    def forward(fixed: Sequence[Array], tangents: Sequence[Array]) -> list[Array]:
        traced, _, *others = structure.unflatten(fixed)
        if jacobian == "constant":
            return jax.tree.leaves(_call(traced, *tangents, *others))
        if jacobian == "symmetric":
            return backward(fixed, tangents)
        with wide_types(wide):  # the reverse rule is linear, and its transpose is the forward one
            _, push_forward = jax.vjp(lambda y: backward(fixed, y), [jnp.zeros(*like) for like in likes])
            return push_forward(list(tangents))[0]

    likes = [(output.shape, output.dtype) for output in outputs]
    slopes = transposable(forward, backward, fixed, jax.tree.leaves(tangents), outputs, effects_in(primals))
    return result, result_structure.unflatten(slopes)
