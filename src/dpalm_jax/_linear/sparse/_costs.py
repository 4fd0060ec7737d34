"""What the operations of a sparse factor cost, by platform and version of JAX, in nanoseconds an item."""

from typing import NamedTuple

import jax
import numpy as np

from ..._jax._reduce import VECTOR_LANES

# From this version XLA's CPU back end compiles a loop over a list into one kernel. Before it, each pass
# launches several.
_FUSES_LOOPS = jax.__version_info__ >= (0, 12, 1)
_CACHED_FACTOR = 2**16  # numbers an item, up to which a wide group's factors stay in the cache
_MEDIUM_FACTOR = 2**19  # numbers an item, beyond which a wide group would take much memory
_LARGE_FACTOR = 2**22  # numbers, from which one item's tiles are work enough for a pass
_LAUNCHED_LANES = 128  # beyond which the launches are a small part of a pass
_FEW_GROUPS = 4  # from which the last one's empty lanes are at most a fifth of all
_QUOTIENT_TERMS = 6  # an entry of a factor in lanes. Storing quotients gains nothing at 4, and a tenth at 8


class Costs(NamedTuple):
    """They decide where the tail starts and how the lists are cut."""

    update: float  # one term of a list
    loop: float  # one pass of the loop over a list
    stores_quotients_from: float = np.inf  # terms for each entry of L, from which it pays to divide only once


class TileCosts(NamedTuple):
    diagonal: float  # to factor a tile
    below: float  # to solve for one
    update: float  # to subtract a product of two from a third
    product: float  # of one with a vector
    factor_pass: float
    solve_pass: float


def tail_cost(size: np.ndarray | int) -> np.ndarray:
    """Of a dense LU and three solves with it."""
    return np.where(size, 1e4 + 12.0 * np.square(size) + 0.012 * np.power(size, 3.0), 0)


def tile_costs(side: int, costs: Costs) -> TileCosts:
    area, launches = side**2, max(costs.loop, 2e3)  # a loop that calls LAPACK is never one kernel
    return TileCosts(
        diagonal=0.5 * area * side,
        below=area * (5 + 0.1 * side),
        update=area * (3 + 0.08 * side),
        product=1.5 * area,
        factor_pass=(10 + side) * launches,
        solve_pass=3 * launches,
    )


def list_costs(platform: str, lanes: int) -> Costs:
    """For a batch of `lanes` items, which may be more than go in one group."""
    if platform != "cpu":  # a pass is a launch of some ten microseconds, whatever its size
        return Costs(0.02, 1e4 / min(lanes, 1024))
    launches = 0.0 if _FUSES_LOOPS else 400.0 / min(lanes, VECTOR_LANES)
    if lanes < 4:
        return Costs(1.3, 20.0 + launches)
    return Costs(0.4 if lanes >= VECTOR_LANES // 2 else 0.8, 3.0 + launches, _QUOTIENT_TERMS)


def suitable_lanes(platform: str, batch: int, numbers: int) -> int:
    """How many items of a batch to factor together, if each stores so many `numbers`."""
    if platform != "cpu":
        return batch
    if numbers > _LARGE_FACTOR:
        return 1
    if batch < VECTOR_LANES or numbers > _MEDIUM_FACTOR:
        lanes = 8
    else:  # a wide group leaves the cache, but shares the launches of a loop that is not fused
        lanes = VECTOR_LANES // 2 if _FUSES_LOOPS and numbers > _CACHED_FACTOR else VECTOR_LANES
    while not _FUSES_LOOPS and lanes < _LAUNCHED_LANES and lanes * numbers <= 2 * _CACHED_FACTOR:
        lanes *= 2
    if lanes == VECTOR_LANES < batch < _FEW_GROUPS * lanes:  # a last group costs as much as a full one
        lanes = -(-batch // (batch // lanes))
    return min(batch, lanes)
