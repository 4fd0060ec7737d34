"""The affine structure at the top of a CVXPY expression."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from jaxtyping import Float, Int

from ._affine import NO_BOUND, as_index

Expression = Any


def is_linear_atom(expression: Expression) -> bool:
    """Whether it is a linear map of its arguments, with no variables or rows of its own in cone form."""
    return isinstance(expression, AffAtom) and type(expression) not in CANON_METHODS


def operands(expression: Expression) -> list[Expression]:
    """The leaves and the nonlinear atoms of which the expression is an affine function."""
    if is_linear_atom(expression):
        return [operand for argument in expression.args for operand in operands(argument)]
    return [expression]


def with_arguments(atom: Expression, arguments: list[Expression]) -> Expression:
    is_same = all(new is old for new, old in zip(arguments, atom.args, strict=True))
    return atom if is_same else atom.copy(arguments)


def dense(value: Any) -> Float[np.ndarray, "..."]:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


def fixed_value(expression: Expression) -> np.ndarray | None:
    """Its value, if that is finite and depends on no variable or parameter."""
    if expression.variables() or expression.parameters():
        return None
    value = dense(expression.value)
    return value if np.all(np.abs(value) < NO_BOUND) else None


def _number(expression: Expression) -> float | None:
    """The fixed value that all its entries share, unless that is zero."""
    value = fixed_value(expression)
    return float(value.flat[0]) if value is not None and value.any() and np.ptp(value) == 0 else None


def summands(expression: Expression, factor: float = 1.0) -> list[tuple[float, Expression]]:
    """The expression as Σ factor · summand. A summand may have a smaller shape, and is then broadcast."""
    kind, arguments = type(expression), expression.args
    if kind in (AddExpression, Promote):
        return [summand for argument in arguments for summand in summands(argument, factor)]
    if kind is NegExpression:
        return summands(arguments[0], -factor)
    if kind is DivExpression and (number := _number(arguments[1])):
        return summands(arguments[0], factor / number)
    if kind is multiply:
        for one, other in (arguments, arguments[::-1]):
            if number := _number(one):
                return summands(other, factor * number)
    return [(factor, expression)]


def total(parts: list[tuple[float, Expression]], shape: tuple[int, ...]) -> Expression:
    """The inverse of `summands`."""
    return sum((factor * summand for factor, summand in parts), cp.Constant(np.zeros(shape)))


def along_axis(reduced: Expression, atom: Expression) -> Expression:
    """An expression shaped like `atom`, repeated along the axes that the atom reduces."""
    shape = atom.args[0].shape
    if reduced.size == 1:
        return cp.reshape(reduced, (), order="F")
    index = np.arange(reduced.size).reshape(atom.shape, order="F")
    index = np.broadcast_to(index if atom.keepdims else np.expand_dims(index, atom.axis), shape)
    return cp.reshape(cp.vec(reduced, order="F")[index.ravel(order="F")], shape, order="F")


def is_symmetric(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def kept_entries(leaf: Any) -> Int[np.ndarray, " k"]:
    """The entries that CVXPY keeps of a leaf, in its order, as positions in the row-major flattening."""
    position = np.arange(leaf.size).reshape(leaf.shape)
    if is_symmetric(leaf):
        position = position[(..., *np.triu_indices(leaf.shape[-1]))]
    elif leaf.attributes["diag"]:
        position = np.diagonal(position)
    elif leaf.sparse_idx is not None:
        position = position[leaf.sparse_idx]
    return as_index(position.ravel(order="F"))
