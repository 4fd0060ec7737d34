"""What the layers share: their options, and the way they are called."""

import abc
import inspect
import numbers
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .. import Problem, Solution, solve
from .._inputs import FINITE, as_array
from ._storage import Constant, is_concrete

_OPTIONS = tuple(sorted(inspect.signature(solve).parameters.keys() - {"problem", "init", "factor"}))


class Layer(eqx.Module):
    """A module whose output is the minimiser of a problem built from its input."""

    _options: eqx.AbstractVar[Constant]

    @abc.abstractmethod
    def problem(self, *inputs: Any, **named: Any) -> Problem:
        """The problem that the layer solves for these inputs."""

    def solve(self, *inputs: Any, **options: Any) -> Solution:
        """The whole `Solution`, with its status and duals.

        Args:
            *inputs: One item's inputs. Map over a batch with `jax.vmap`.
            **options: Keywords of `dpalm_jax.solve`, such as `init`. They override the layer's own.
        """
        return solve(self.problem(*inputs), **(self._options.value | options))

    def __call__(self, *inputs: Any, key: PRNGKeyArray | None = None, **options: Any) -> Any:
        """The minimiser, `self.solve(*inputs, **options).x`. `key` is ignored; it is for `Sequential`."""
        return self.solve(*inputs, **options).x


def as_options(owner: Layer, options: dict[str, Any]) -> Constant:
    """Options are static, so that a step size or a barrier's weight is neither trained nor stored."""
    label = type(owner).__name__
    for name, value in options.items():
        if name not in _OPTIONS:
            raise TypeError(
                f"{label}: {name} is not an option of a layer. The options are {', '.join(_OPTIONS)}; "
                "pass init or factor with each call."
            )
        if not is_concrete(value):
            raise TypeError(f"{label}: {name} is traced. Pass it with each call, as in layer(x, {name}=...).")
    return Constant(options)


def as_size(value: Any, label: str, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{label} must be a Python integer of at least {least}; got {value!r}.")
    return int(value)


def as_input(value: Any, label: str, shape: tuple[int, ...]) -> Float[Array, "..."]:
    array = as_array(value, label, FINITE)
    if array.shape != shape:
        raise ValueError(
            f"{label} has shape {array.shape}, but the layer takes {shape}. For a batch, use jax.vmap(layer)."
        )
    return array
