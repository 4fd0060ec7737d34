"""Progress lines during a long solve."""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int

from .._model._residuals import Quality


@custom_vmap
def _worst(values: tuple[Array, ...]) -> tuple[Array, ...]:
    """The values, or under `vmap` the largest of each, so that a batch prints one line."""
    return values


@_worst.def_vmap
def _worst_in_batch(
    size: int, batched: list[tuple[bool, ...]], values: tuple[Array, ...]
) -> tuple[object, object]:
    return _worst(tuple(map(jnp.max, values))), (False,) * len(values)


def _print(steps: Array, primal: Array, dual: Array) -> None:
    print(
        f"step {int(steps):>7}   primal residual {float(primal):.1e}   dual residual {float(dual):.1e}",
        flush=True,
    )


def report(every: int, before: Int[Array, ""], steps: Int[Array, ""], quality: Quality) -> None:
    """Print a line if the step count has passed a multiple of `every`, unless that is zero."""
    if every:
        due, *line = _worst((steps // every > before // every, steps, quality.primal, quality.dual))
        jax.lax.cond(due, lambda: jax.debug.callback(_print, *line), lambda: None)
