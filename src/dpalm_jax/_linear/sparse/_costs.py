"""What the operations of a sparse factor cost, by platform and version of JAX, in nanoseconds an item."""

from typing import NamedTuple

import jax
import numpy as np

from ..._jax._reduce import VECTOR_LANES
from .._rates import RATES

# From this version XLA's CPU back end compiles a loop over a list into one kernel. Before it, each pass
# launches several.
_FUSES_LOOPS = jax.__version_info__ >= (0, 12, 1)
_LAUNCHES = 20  # times the cost of a pass that is fused
_FEWEST_LANES, _LOOP_IN_LANES = 4, 0.15  # that share a pass, and each one's share of its cost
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


# An estimate, not a fit: a pass is a launch of some ten microseconds, which up to so many items share.
_ON_ACCELERATOR, _ACCELERATOR_LANES = Costs(update=0.02, loop=1e4), 1024


def tile_costs(side: int, costs: Costs) -> TileCosts:
    one_pass, product = RATES.elementwise * side**2, 2 * RATES.thin_flop * side**3
    launch = max(costs.loop, RATES.call)  # a loop that calls LAPACK is never one kernel
    return TileCosts(
        diagonal=one_pass * side / 3,  # column by column
        below=4 * one_pass + product,
        update=2 * one_pass + product,
        product=one_pass,
        factor_pass=(10 + side) * launch,
        solve_pass=3 * launch,
    )


def list_costs(platform: str, lanes: int) -> Costs:
    """For a batch of `lanes` items, which may be more than go in one group."""
    if platform != "cpu":
        return _ON_ACCELERATOR._replace(loop=_ON_ACCELERATOR.loop / min(lanes, _ACCELERATOR_LANES))
    launches = 0.0 if _FUSES_LOOPS else _LAUNCHES * RATES.loop / min(lanes, VECTOR_LANES)
    if lanes < _FEWEST_LANES:
        return Costs(RATES.term, RATES.loop + launches)
    term = RATES.term_in_lanes * (1 if lanes >= VECTOR_LANES // 2 else 2)
    return Costs(term, _LOOP_IN_LANES * RATES.loop + launches, _QUOTIENT_TERMS)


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
