"""What the operations of a sparse factor cost, by platform and version of JAX, in nanoseconds an item."""

from typing import NamedTuple

import jax
import numpy as np

from .._reduce import VECTOR_LANES

# From this version XLA's CPU back end compiles a loop over a list into one kernel. Before it, each pass
# launches several.
_FUSES_LOOPS = jax.__version_info__ >= (0, 12, 1)
_CACHED_FACTOR = 2**16  # numbers an item, up to which a wide group's factors stay in the cache
_LAUNCHED_LANES = 128  # beyond which the launches are a small part of a pass
_QUOTIENT_TERMS = 6  # an entry of a factor in lanes. Storing quotients gains nothing at 4, and a tenth at 8


class Costs(NamedTuple):
    """They decide where the tail starts and how the lists are cut."""

    update: float  # one term of a list
    loop: float  # one pass of the loop over a list
    stores_quotients_from: float = np.inf  # terms for each entry of L, from which it pays to divide only once


def list_costs(platform: str, lanes: int) -> Costs:
    """For a batch of `lanes` items, which may be more than go in one group."""
    if platform != "cpu":  # a pass is a launch of some ten microseconds, whatever its size
        return Costs(0.02, 1e4 / min(lanes, 1024))
    update = 0.4 if lanes >= 4 else 1.3
    if not _FUSES_LOOPS:
        return Costs(update, 2e3 / min(lanes, _LAUNCHED_LANES))
    return Costs(update, 3.0, _QUOTIENT_TERMS) if lanes >= 4 else Costs(update, 20.0)


def suitable_lanes(platform: str, batch: int, numbers: int) -> int:
    """How many items of a batch to factor together, if each stores so many `numbers`."""
    if platform != "cpu":
        return batch
    if not _FUSES_LOOPS:
        return min(batch, _LAUNCHED_LANES)
    return min(batch, VECTOR_LANES if batch >= VECTOR_LANES and numbers <= _CACHED_FACTOR else 8)
