"""How hard to compile. A small problem solved outside `jit` waits for the compiler, not for the solver."""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

from ._jax._memory_maps import make_room
from ._model._problem import Problem
from ._patterns import is_known

Result = TypeVar("Result")

_SMALL = 2**11  # numbers in the data, variables and rows


class Compiled(Generic[Result]):
    """A function under `jit`, with and without XLA's optimisation of machine code."""

    def __init__(self, function: Callable[..., Result]) -> None:
        @functools.wraps(function)
        def traced(*arguments: Any) -> Result:
            make_room()
            return function(*arguments)

        self._optimised = eqx.filter_jit(traced)
        self._hurried = eqx.filter_jit(traced, compiler_options={"xla_backend_optimization_level": 0})  # type: ignore

    def suited_to(self, problem: Problem, arguments: Any) -> Callable[..., Result]:
        return (
            self._hurried if _is_outermost_on_cpu(arguments) and _size(problem) <= _SMALL else self._optimised
        )


def _is_outermost_on_cpu(arguments: Any) -> bool:
    """Only the outermost `jit` takes options. One around known data still traces a new array."""
    arrays = filter(eqx.is_array, jax.tree.leaves(arguments))
    return all(map(is_known, arrays)) and jax.default_backend() == "cpu" and is_known(jax.device_put(0))


def _size(problem: Problem) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(problem) if eqx.is_array(leaf)]
    return sum(map(math.prod, [*shapes, *problem._shapes, *(term._row_shape() for term in problem._terms)]))
