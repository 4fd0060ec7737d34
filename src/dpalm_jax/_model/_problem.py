"""A problem as the user states it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx

from .._inputs import with_fields
from ..operators._base import Shape, as_shape
from ..prox import Prox
from ._names import by_block, is_member, like, members, nested, paths
from ._terms import Soft, Term, require_prox


class Problem(eqx.Module):
    """Minimise Σ objective_i(x_i) subject to `constraints`. A pytree.

    Args:
        objective: One function from `prox`, or a tuple, dictionary or other pytree of them, one a block.
        constraints: One term, or a list, dictionary or other pytree of terms. With blocks, each term's `A` is
            a dictionary that names the blocks it touches, or a tuple with `None` for each of the others.
        shape: The shape of x, or those of the blocks, given like `A`. It is needed only where no operator or
            parameter tells it. A matrix acts on the row-major flattening.
        real: Where any of the data is complex, so is x, unless this is true. It too may be given by block.
    """

    objective: Any
    constraints: Any
    _shapes: tuple[Shape, ...] = eqx.field(static=True)
    _real: tuple[bool, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, objective: Any, constraints: Any = (), shape: Any = None, *, real: Any = False
    ) -> None:
        self.objective = tuple(objective) if isinstance(objective, list) else objective
        self.constraints = () if constraints is None else constraints
        if not self._functions:
            raise ValueError("Problem: objective is empty; pass prox.Zero() for a feasibility problem.")
        for function, path in zip(self._functions, paths(self.objective), strict=True):
            require_prox(function, f"Problem: objective{path}")
        for term in members(self.constraints):
            if not isinstance(term, (Term, Soft)):
                raise TypeError(
                    "Problem: constraints must be one term or a list or dictionary of terms, such as "
                    f"Equal(A, b); got {type(term).__name__}."
                )
        terms, shapes = self._terms, by_block(self.objective, shape, "Problem: shape", "shape")
        self._shapes = tuple(self._block_shape(i, given, terms) for i, given in enumerate(shapes))
        self._real = self._flags(real)

    @property
    def shape(self) -> Any:
        """The shape of x, or of each block."""
        return self._like_objective(self._shapes)

    @property
    def _functions(self) -> tuple[Prox, ...]:
        return tuple(members(self.objective))

    @property
    def _terms(self) -> tuple[Term, ...]:
        """Each as if it were hard, with one operand a block."""
        terms = (term.term if isinstance(term, Soft) else term for term in members(self.constraints))
        return tuple(map(self._in_order, terms))

    @property
    def _soft(self) -> tuple[bool, ...]:
        return tuple(isinstance(term, Soft) for term in members(self.constraints))

    def _like_objective(self, values: Sequence[Any]) -> Any:
        return like(self.objective, values)

    def _like_constraints(self, values: Sequence[Any]) -> Any:
        return like(self.constraints, values)

    def _with(self, functions: Sequence[Prox], terms: Sequence[Term], shapes: Sequence[Shape]) -> "Problem":
        """Under the same names, with others in place of `_functions`, `_terms` and `_shapes`."""

        def named(old: Term | Soft, new: Term) -> Term | Soft:
            if isinstance(new.A, tuple):
                new = with_fields(new, A=nested(self.objective, new.A))
            return with_fields(old, term=new) if isinstance(old, Soft) else new

        constraints = self._like_constraints(list(map(named, members(self.constraints), terms)))
        return Problem(self._like_objective(functions), constraints, self._like_objective(shapes))

    def _in_order(self, term: Term) -> Term:
        label, A = term._label("A"), term.A
        if not is_member(self.objective):
            is_bare = isinstance(self.objective, tuple) and not isinstance(A, (tuple, Mapping))
            A = tuple(by_block(self.objective, (A,) if is_bare else A, label, "operator"))
        elif isinstance(A, Mapping):
            raise ValueError(
                f"{label} names the blocks {list(A)}, but the objective is one function. Make it a "
                "dictionary with those names, or pass the matrix alone."
            )
        elif isinstance(A, tuple):
            A = tuple(by_block((self.objective,), A, label, "operator"))
        if isinstance(A, tuple) and any(isinstance(operand, (tuple, Mapping)) for operand in A):
            raise ValueError(
                f"{label} is nested more deeply than the objective. Give each block one operator."
            )
        return with_fields(term, A=A)

    def _flags(self, real: Any) -> tuple[bool, ...]:
        if isinstance(real, bool):
            flags = [real] * len(self._functions)
        elif isinstance(real, Sequence) and len(real) == 1 and is_member(self.objective):
            flags = real
        else:
            flags = by_block(self.objective, real, "Problem: real", "flag")
        if not all(isinstance(flag, bool | None) for flag in flags):
            raise ValueError(f"Problem: real is {real!r}; pass True, False or one of them for each block.")
        return tuple(map(bool, flags))

    def _block_shape(self, block: int, given: Any, terms: Sequence[Term]) -> Shape:
        function, path = self._functions[block], paths(self.objective)[block]
        acting = [(term, A) for term in terms if (A := term._operators()[block]) is not None]
        name = f"block {block}" if path == f"[{block}]" else f"x{path}"
        shape, hint = None if given is None else as_shape(given, "Problem: shape"), function._shape()
        if shape is None and acting:
            shape = max((A.in_shape for _, A in acting), key=len)
            # A matrix tells only the size. A column stays a column's worth of entries, not a matrix.
            if len(shape) == 1 and hint and math.prod(hint) == shape[0] and max(hint) < shape[0]:
                shape = hint
        if shape is None:
            shape = hint
        if shape is None:
            raise ValueError(f"Problem: nothing tells the shape of {name}; pass shape=.")
        for term, A in acting:
            if A._sizes[1] != math.prod(shape):
                raise ValueError(
                    f"{term._label('A')} has shape {A._sizes}, but {name} has shape {shape}. "
                    f"Give A {math.prod(shape)} columns, one an entry."
                )
        function._check_shape(shape)
        return shape
