"""A problem as the user states it."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx

from ..operators._base import Shape, as_shape
from ..prox import Prox
from ._terms import Term, require_prox


def _blocks(values: Sequence[Any], like: Any) -> tuple:
    """A plain tuple, unless `like` is one by which a ready-made problem names its blocks."""
    return like._make(values) if hasattr(like, "_names_blocks") else tuple(values)


class Problem(eqx.Module):
    """Minimise Σ objective_i(x_i) subject to `constraints`. A pytree.

    Args:
        objective: One function from `prox`, or a tuple of them, one a block.
        constraints: One term or a list of terms. With blocks, each term's `A` is a tuple, with `None`
            for a block that the term leaves out.
        shape: The shape of x, or a tuple of shapes for blocks. It is needed only where no operator or
            parameter tells it. A matrix acts on the row-major flattening.
        real: Where any of the data is complex, so is x, unless this is true. For blocks it may be a tuple.
    """

    objective: Prox | tuple[Prox, ...]
    constraints: Term | list[Term] | tuple[Term, ...]
    _shapes: tuple[Shape, ...] = eqx.field(static=True)
    _real: tuple[bool, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        objective: Prox | Sequence[Prox],
        constraints: Term | Sequence[Term] = (),
        shape: Any = None,
        *,
        real: bool | Sequence[bool] = False,
    ) -> None:
        self.objective = _blocks(objective, objective) if isinstance(objective, (tuple, list)) else objective  # type: ignore
        self.constraints = () if constraints is None else constraints  # type: ignore
        if not self._functions:
            raise ValueError("Problem: objective is empty; pass prox.Zero() for a feasibility problem.")
        for function in self._functions:
            require_prox(function, "Problem: objective")
        for term in self._terms:
            self._check_term(term)
        self._shapes = tuple(self._block_shape(i, given) for i, given in enumerate(self._given_shapes(shape)))
        flags = real if isinstance(real, Sequence) else [real] * len(self._functions)
        if len(flags) != len(self._functions) or not all(isinstance(flag, bool) for flag in flags):
            raise ValueError(
                f"Problem: real is {real!r}; pass True, False or a tuple with one of them a block."
            )
        self._real = tuple(flags)

    @property
    def shape(self) -> Shape | tuple[Shape, ...]:
        """The shape of x, or of each block."""
        return self._like_objective(self._shapes)

    @property
    def _functions(self) -> tuple[Prox, ...]:
        return self.objective if isinstance(self.objective, tuple) else (self.objective,)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return tuple(self.constraints) if isinstance(self.constraints, (tuple, list)) else (self.constraints,)

    def _like_objective(self, values: Sequence[Any]) -> Any:
        return _blocks(values, self.objective) if isinstance(self.objective, tuple) else values[0]

    def _like_constraints(self, values: Sequence[Any]) -> Any:
        if isinstance(self.constraints, Term):
            return values[0]
        return list(values) if isinstance(self.constraints, list) else tuple(values)

    def _check_term(self, term: Any) -> None:
        if not isinstance(term, Term):
            raise TypeError(
                "Problem: constraints must be one term or a list of terms, such as Equal(A, b); "
                f"got {type(term).__name__}."
            )
        operators, blocks = len(term._operators()), len(self._functions)
        if operators != blocks:
            raise ValueError(
                f"{term._label('A')} has {operators} block(s), but the objective has {blocks}. Pass a tuple "
                "with one operator a block, and None for a block that the term leaves out."
            )

    def _given_shapes(self, shape: Any) -> list[Shape | None]:
        blocks = len(self._functions)
        if shape is None:
            return [None] * blocks
        if not isinstance(self.objective, tuple):
            return [as_shape(shape, "Problem: shape")]
        if not isinstance(shape, Sequence) or len(shape) != blocks:
            raise ValueError(f"Problem: shape is {shape!r}; pass a tuple of {blocks} shapes, one a block.")
        return [None if each is None else as_shape(each, "Problem: shape") for each in shape]

    def _block_shape(self, block: int, given: Shape | None) -> Shape:
        function = self._functions[block]
        acting = [(term, A) for term in self._terms if (A := term._operators()[block]) is not None]
        name = f"block {block}" if isinstance(self.objective, tuple) else "x"
        shape, hint = given, function._shape()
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
