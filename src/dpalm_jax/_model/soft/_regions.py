"""Where each block and each term of a problem may lie, apart from what it costs there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...operators import Identity, Operator
from ...operators._base import Shape
from ...prox import Box, NonNegative, Prox
from ...prox._builtin import Builtin, Interval, interval
from ...prox.calculus._scaled_shifted import Scaled
from ...prox.calculus._summands import intersect, summands
from ...prox.functions._plain import OnBox
from .._problem import Problem


class Confinement(NamedTuple):
    """z = Ax − b lies in `box` and in each of `sets`. For a block, z is the block itself."""

    cells: tuple[Operator | None, ...]  # of A, one a block
    b: Array  # shaped like z
    box: Interval | None  # likewise
    sets: tuple[Prox, ...]
    functions: tuple[Prox, ...] | None  # the summands on z, but for plain boxes. None for an equality
    is_soft: bool

    @property
    def shape(self) -> Shape:
        return self.b.shape

    def at(self, x: Sequence[Array]) -> Array:
        pairs = zip(self.cells, x, strict=True)
        return sum((A._times(block).reshape(self.shape) for A, block in pairs if A is not None), -self.b)

    def row_norms(self) -> Array:
        squared = (A._squared(self.b.dtype) for A in self.cells if A is not None)
        sums = (A.apply(jnp.ones(A.in_shape, self.b.dtype)).reshape(self.shape) for A in squared)
        return jnp.sqrt(sum(sums, jnp.zeros_like(self.b)))


def _full(value: Any, shape: Shape, dtype: Any) -> Array:
    array, zeros = jnp.asarray(value, dtype), jnp.zeros(shape, dtype)
    return array.reshape(shape) if array.size == zeros.size else jnp.broadcast_to(array, shape)


def _domain(f: Prox, dtype: Any) -> Prox:
    """With a factor of zero, a prox projects on the domain. A user's prox is promised a positive step."""
    factor = 0 if isinstance(summands(f)[0].f, Builtin) else jnp.finfo(dtype).eps ** 2
    return f if f._traits.is_set else Scaled._of(c=jnp.asarray(factor, dtype), f=f)


def _region(cells: Sequence[Operator | None], b: Array, function: Prox | None, is_soft: bool) -> Confinement:
    if function is None:
        return Confinement(tuple(cells), b, (jnp.zeros_like(b), jnp.zeros_like(b)), (), None, is_soft)
    boxes, sets, functions = [], [], []
    for summand in summands(function):
        f, traits = summand.function(), summand.f._traits
        if type(summand.f) not in (Box, NonNegative):
            functions.append(f)
        if not traits.restricted or (isinstance(summand.f, OnBox) and not traits.is_set):
            continue
        if traits.separable and (bounds := interval(f)):
            boxes.append(tuple(_full(bound, b.shape, b.dtype) for bound in bounds))
        else:
            sets.append(_domain(f, b.dtype))
    return Confinement(
        tuple(cells), b, intersect(boxes) if boxes else None, tuple(sets), tuple(functions), is_soft
    )


def regions(problem: Problem, dtype: Any) -> tuple[list[Confinement], list[Confinement]]:
    """Those of the blocks, and those of the terms."""
    blocks, terms, shapes = [], [], problem._shapes
    for i, (function, shape) in enumerate(zip(problem._functions, shapes, strict=True)):
        cells = [Identity(shape) if j == i else None for j in range(len(shapes))]
        blocks.append(_region(cells, jnp.zeros(shape, dtype), function, False))
    for term, is_soft in zip(problem._terms, problem._soft, strict=True):
        b = _full(0 if (offset := term._offset()) is None else offset, term._row_shape(), dtype)
        terms.append(_region(term._operators(), b, term._function(), is_soft))
    return blocks, terms
