"""`f + g`. It keeps its parts as the user wrote them, and merges them each time it is used."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from ..._inputs import Check, known
from .._base import Prox, Traits, add
from .._builtin import Interval, agree, check_function, contains, interval, prox_of
from ..forms._conic import Conic
from ..forms._piecewise import Piecewise
from ..functions._linear import Zero
from ..functions._logarithmic import LogBarrier
from ..functions._plain import with_plain_functions_traced
from ..numerics._arrays import Argument, Flag, Scalar, Shape
from ._decompose import decompose
from ._scaled_shifted import AbstractSum
from ._summands import intersect, summands

_DISJOINT = "f + g: the bounds of the terms leave no point; a lower bound exceeds an upper bound."


class Sum(AbstractSum):
    """x ↦ Σ part(x)."""

    parts: tuple[Prox, ...]

    def _label(self, name: str) -> str:
        return f"f + g: {name}"

    @property
    def _traits(self) -> Traits:
        axes, is_set, restricted, homogeneous = zip(*(part._traits for part in self.parts), strict=True)
        return Traits(None if None in axes else max(axes), all(is_set), any(restricted), all(homogeneous))

    def _interval(self) -> Interval | None:
        intervals = [bounds for part in self.parts if (bounds := interval(part))]
        return intersect(intervals) if len(intervals) == len(self.parts) else None

    def _relations(self) -> list[Check]:
        bounded = [term for term in summands(self) if term.f._traits.restricted]
        intervals = [bounds for term in bounded if (bounds := interval(term.function()))]
        if len(intervals) < 2:
            return []
        lower, upper = jnp.broadcast_arrays(*intersect(intervals))
        empty = jnp.any(lower > upper)
        for term in bounded:
            if isinstance(term.f, LogBarrier):  # its domain leaves out its bound
                empty |= jnp.any(jnp.equal(*jnp.broadcast_arrays(term.shift(jnp.asarray(0.0)), upper)))
        return [Check(~empty, _DISJOINT)]

    def _shape(self) -> Shape | None:
        return agree(self, [part._shape() for part in self.parts])

    def _check_shape(self, shape: Shape) -> None:
        for part in self.parts:
            part._check_shape(shape)

    def _contains(self, x: Argument) -> Flag:
        return reduce(jnp.logical_and, [contains(part, x) for part in self.parts])

    def _cost(self, x: Argument) -> Scalar:
        return reduce(jnp.add, [part._cost(x) for part in self.parts])

    def _merged(self, shape: Shape) -> Prox | None:
        """The sum up to a constant, as one function with an exact prox."""
        parts = decompose(self, shape, extract=False)
        if parts.split:
            return None
        return Zero() if parts.own is None else parts.own

    def _prox(self, v: Argument, step: Array) -> Argument:
        merged = with_plain_functions_traced(self, v)._merged(v.shape)
        if merged is None:
            names = " + ".join(type(term.f).__name__ for term in summands(self))
            raise ValueError(
                f"The prox of {names} has no closed form. Put the sum in a Problem, which splits it: "
                "solve(Problem(f + SquaredDistance(v, 1 / step))).x is its prox."
            )
        return prox_of(merged, v, step)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        # The domain of the sum lies in that of any of its parts.
        return (decompose(self, d.shape, extract=True).own or Zero())._support(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        merged = self._merged(d.shape)
        return super()._recession(d) if merged is None else merged._recession(d)

    def _piecewise(self) -> Piecewise | None:
        merged = self._merged(self._shape() or ()) if self._traits.separable else None
        return None if merged is None else merged._piecewise()

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        merged = self._merged(shape)
        return None if merged is None else merged._conic(shape, dtype)

    def _with_barrier(self, mu: Scalar) -> Prox:
        return Sum(tuple(part._with_barrier(mu) for part in self.parts))


@add.register
def _add(f: Prox, g: Any) -> Prox:
    if isinstance(g, (int, float)) and g == 0:
        return f
    g = check_function("f + g: each term", g)
    total = Sum(tuple(part for h in (f, g) for part in (h.parts if isinstance(h, Sum) else (h,))))
    try:
        checks = total._relations()
    except (TypeError, ValueError):  # shapes that do not fit, which `_check_shape` explains once x is known
        return total
    for check in checks:
        passed = known(check.passed)
        if passed is not None and not passed:
            raise ValueError(check.message)
    return total
