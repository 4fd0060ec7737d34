"""The user's own functions and operators, each replaced by its trace."""

from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from .._inputs import Check
from .._jax._tracing import Traced, is_traced, trace
from ..operators import Operator
from ..operators._base import Shape
from ..operators._function import linearity_check
from ..prox import Prox

Tree = TypeVar("Tree")


class _TracedProx(Prox):
    value: Traced
    operator: Traced

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, ""]:
        return self.value(x)

    def prox(self, v: Float[Array, "*shape"], step: ArrayLike) -> Float[Array, "*shape"]:
        return self.operator(v, step)


class _TracedOperator(Operator):
    product: Traced
    transposed: Traced | None
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    @property
    def _is_complex(self) -> bool:
        return False  # whatever it holds: a complex map has become a `Function` of pairs

    def _relations(self) -> list[Check]:
        return [linearity_check(self.product, "An Operator's apply")]

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.product(x).astype(x.dtype)

    def transpose_apply(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        return super().transpose_apply(y) if self.transposed is None else self.transposed(y).astype(y.dtype)


class _Method(eqx.Module):
    """A bound method that is a pytree and can be pickled."""

    owner: Any
    name: str = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Array:
        return getattr(self.owner, self.name)(*arguments)


def _is_users(node: Any, *methods: str) -> bool:
    """Whether one of these methods was written outside this library."""
    owners = (next(base for base in type(node).__mro__ if name in vars(base)) for name in methods)
    return not all(owner.__module__.startswith("dpalm_jax.") for owner in owners)


def _is_users_prox(node: Any) -> bool:
    return isinstance(node, Prox) and _is_users(node, "__call__", "prox")


def _is_users_operator(node: Any) -> bool:
    return isinstance(node, Operator) and _is_users(node, "apply", "transpose_apply")


def is_opaque(node: Any) -> bool:
    """Whether the node runs the user's code. A class of ours that holds some has a method `_traced`."""
    holds_code = isinstance(node, (Prox, Operator)) and hasattr(node, "_traced")
    return holds_code or is_traced(node) or _is_users_prox(node) or _is_users_operator(node)


def trace_functions(tree: Tree, shape: Shape, dtype: Any) -> Tree:
    """With the user's code traced now, on `dtype`. `shape` is that of a prox's point."""

    def like(shape: Shape) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    def linear(operator: Operator, method: str, shape: Shape) -> Traced:
        return trace(_Method(operator, method), like(shape), jacobian="constant")

    def convert(node: Any) -> Any:
        if _is_users_prox(node):
            operator = trace(_Method(node, "prox"), like(shape), like(()), jacobian="symmetric")
            return _TracedProx(trace(node, like(shape)), operator)
        if _is_users_operator(node):
            product = linear(node, "apply", node.in_shape)
            is_derived = type(node).transpose_apply is Operator.transpose_apply
            transposed = None if is_derived else linear(node, "transpose_apply", node.out_shape)
            shapes = {"in_shape": tuple(node.in_shape), "out_shape": tuple(node.out_shape)}
            return _TracedOperator(product=product, transposed=transposed, **shapes)
        return node._traced(shape, dtype) if is_opaque(node) and not is_traced(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_opaque)
