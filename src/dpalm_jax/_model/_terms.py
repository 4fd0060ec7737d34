"""The terms that tie the variables together."""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import prox
from .._inputs import (
    FINITE_COMPLEX,
    LOWER_BOUND,
    UPPER_BOUND,
    Check,
    Checked,
    Rule,
    is_sparse,
    known,
)
from ..operators._base import Operator, Shape
from ..operators._matrices import as_operand, as_operator

_NO_BOUND = 1e20  # how other solvers, and their files, write infinity


def _is_blocks(A: Any) -> bool:
    """A tuple is one operator a block, unless it is a matrix written as rows of plain numbers."""
    if isinstance(A, list):
        return any(a is None or isinstance(a, Operator) or is_sparse(a) for a in A)
    return isinstance(A, tuple) and not all(isinstance(a, (int, float)) for a in A)


def _is_nested(entry: Any) -> bool:
    """Whether one entry of `A` has blocks of its own. A tuple or list of rows is a matrix."""

    def is_operand(a: Any) -> bool:
        return a is None or isinstance(a, Operator) or getattr(a, "ndim", 0) == 2 or _is_nested(a)

    return isinstance(entry, Mapping) or (isinstance(entry, (tuple, list)) and any(map(is_operand, entry)))


def _checked_blocks(A: Any, label: str) -> Any:
    def checked(name: Any, entry: Any) -> Any:
        convert = _checked_blocks if _is_nested(entry) else as_operand
        return None if entry is None else convert(entry, f"{label}[{name!r}]")

    if isinstance(A, Mapping):
        return {name: checked(name, entry) for name, entry in A.items()}
    return tuple(checked(index, entry) for index, entry in enumerate(A))


def _listed(A: Any) -> list[Any]:
    if not isinstance(A, (tuple, dict)):
        return [A]
    return [operand for entry in (A.values() if isinstance(A, dict) else A) for operand in _listed(entry)]


class Term(Checked):
    """A condition or a cost on Ax − b."""

    A: eqx.AbstractVar[Any]
    _default_rule: ClassVar[Rule] = FINITE_COMPLEX

    @abc.abstractmethod
    def _offset(self) -> Float[Array, "..."] | None:
        """b, or None for zero."""

    @abc.abstractmethod
    def _function(self) -> prox.Prox | None:
        """What Ax − b costs, or None where it must be zero."""

    @abc.abstractmethod
    def _row_shape(self) -> Shape:
        """The shape of Ax − b."""

    def _operators(self) -> tuple[Operator | None, ...]:
        return tuple(None if operand is None else as_operator(operand) for operand in _listed(self.A))

    def _operands(self, A: Any) -> Any:
        label = self._label("A")
        if not (isinstance(A, Mapping) or _is_blocks(A)):
            return as_operand(A, label)
        operands = _checked_blocks(A, label)
        sizes = [as_operator(operand)._sizes for operand in _listed(operands) if operand is not None]
        if len({rows for rows, _ in sizes}) != 1:
            raise ValueError(
                f"{label} has blocks of shapes {sizes}. Give at least one block an operator, "
                "and give all of them the same number of rows."
            )
        return operands

    def _shape_with(self, *vectors: Float[Array, "..."]) -> Shape:
        """The shape that A gives its rows, unless that is flat and a vector has more axes."""
        shapes = [operator.out_shape for operator in self._operators() if operator is not None]
        return max([*shapes, *(vector.shape for vector in vectors)], key=len)

    def _row_vector(self, name: str, value: Any) -> Float[Array, "..."]:
        """A scalar, or one entry a row."""
        if value is None:
            raise TypeError(
                f"{self._label(name)} is None, but A is given. Pass {name}, or leave the term out."
            )
        vector, shape = self._array(name, value), self._shape_with()
        rows = math.prod(shape)
        if vector.ndim and vector.size != rows:
            raise ValueError(
                f"{self._label(name)} has shape {vector.shape}, but A has {rows} rows. "
                f"To solve a batch, map over {name} with jax.vmap."
            )
        is_column_or_row = vector.ndim == 2 and 1 in vector.shape
        return vector.reshape(shape) if is_column_or_row else vector


class _TermWithOffset(Term):
    A: Any
    b: Float[Array, "..."]

    def __init__(self, A: Any, b: Any) -> None:
        self.A = self._operands(A)
        self.b = self._row_vector("b", b)

    def _offset(self) -> Float[Array, "..."]:
        return self.b

    def _row_shape(self) -> Shape:
        return self._shape_with(self.b)


class Equal(_TermWithOffset):
    """Ax = b."""

    def _function(self) -> None:
        return None


class AtLeast(_TermWithOffset):
    """Ax ≥ b. An entry of b that is −1e20 or less, such as −inf, leaves its row free."""

    _rules: ClassVar[dict[str, Rule]] = {"b": LOWER_BOUND}

    def _offset(self) -> Float[Array, "..."]:
        return jnp.where(self.b <= -_NO_BOUND, 0, self.b)

    def _function(self) -> prox.Prox:
        lower = jnp.where(self.b <= -_NO_BOUND, -jnp.inf, jnp.zeros_like(self.b))
        return prox.Box(_shaped(lower, self._row_shape()), jnp.inf)


class AtMost(_TermWithOffset):
    """Ax ≤ b. An entry of b that is 1e20 or more, such as inf, leaves its row free."""

    _rules: ClassVar[dict[str, Rule]] = {"b": UPPER_BOUND}

    def _offset(self) -> Float[Array, "..."]:
        return jnp.where(self.b >= _NO_BOUND, 0, self.b)

    def _function(self) -> prox.Prox:
        upper = jnp.where(self.b >= _NO_BOUND, jnp.inf, jnp.zeros_like(self.b))
        return prox.Box(-jnp.inf, _shaped(upper, self._row_shape()))


def _shaped(vector: Float[Array, "..."], shape: Shape) -> Float[Array, "..."]:
    return vector.reshape(shape) if vector.ndim else vector


_CROSSED = "Between: lower must not exceed upper; swap or correct the bounds."


class Between(Term):
    """lower ≤ Ax ≤ upper. Bounds may be equal. From −1e20 down, and from 1e20 up, they are infinite."""

    A: Any
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    _rules: ClassVar[dict[str, Rule]] = {"lower": LOWER_BOUND, "upper": UPPER_BOUND}

    def __init__(self, A: Any, lower: Any, upper: Any) -> None:
        self.A = self._operands(A)
        self.lower = self._row_vector("lower", lower)
        self.upper = self._row_vector("upper", upper)
        low, high = known(lower), known(upper)
        if low is not None and high is not None and np.any(low.ravel() > high.ravel()):
            raise ValueError(_CROSSED)

    def _relations(self) -> list[Check]:
        return [Check(jnp.all(self.lower.ravel() <= self.upper.ravel()), _CROSSED)]

    def _offset(self) -> None:
        return None

    def _row_shape(self) -> Shape:
        return self._shape_with(self.lower, self.upper)

    def _function(self) -> prox.Prox:
        shape = self._row_shape()
        return prox.Box(_shaped(self.lower, shape), _shaped(self.upper, shape))


def require_prox(value: Any, label: str) -> prox.Prox:
    if not isinstance(value, prox.Prox):
        raise TypeError(f"{label} must be an instance of a class from dpalm_jax.prox; got {value!r}.")
    return value


class InSet(_TermWithOffset):
    """Ax − b lies in `set`, one of the sets in `prox`. It has the shape of b, where A gives it none."""

    set: prox.Prox

    def __init__(self, A: Any, b: Any, set: prox.Prox) -> None:
        super().__init__(A, b)
        self.set = require_prox(set, self._label("set"))

    def _function(self) -> prox.Prox:
        return self.set


class Penalty(_TermWithOffset):
    """Adds `function(Ax − b)` to the objective."""

    function: prox.Prox

    def __init__(self, A: Any, b: Any, function: prox.Prox) -> None:
        super().__init__(A, b)
        self.function = require_prox(function, self._label("function"))

    def _function(self) -> prox.Prox:
        return self.function


class Soft(Checked):
    """A term that may give way, with no weight to tune.

    The answer has the least Euclidean violation of the soft terms under the hard ones and, among such points,
    the least objective. If all terms can be met, the problem is solved as if this one were hard.
    `Solution.violation` tells by how much each row gave way.
    """

    term: Term

    def __init__(self, term: "Term | Soft") -> None:
        term = term.term if isinstance(term, Soft) else term
        if isinstance(term, Penalty):
            raise TypeError("Soft: term is a Penalty, which is a cost and cannot be violated. Drop the Soft.")
        if not isinstance(term, Term):
            raise TypeError(
                "Soft: term must be one Equal, AtLeast, AtMost, Between or InSet; got "
                f"{type(term).__name__}. Wrap each of several terms, and state a set as InSet(A, b, set)."
            )
        self.term = term
