"""The cost model's constants: nanoseconds on one CPU core in float64. `python -m benchmarks.costs` fits them.

Every cost is a count of operations times these rates. It need only be right to a factor of two or so.
"""

from typing import NamedTuple

import numpy as np


class Rates(NamedTuple):
    call: float  # of a LAPACK routine, whatever its size
    flop: float  # in a large factorisation
    thin_flop: float  # in a product of matrices with a side of some 32
    streamed: float  # an entry of a matrix, in its product with one vector
    elementwise: float  # an entry, in one pass over an array
    eigh_entry: float  # an entry of a matrix, in the tridiagonal part of its eigendecomposition
    root: float  # an entry of a prox that has to find a root
    term: float  # of a sparse factor's list, v[t] −= v[a] · v[b], for an item alone
    term_in_lanes: float  # the same, for each item of a wide group
    loop: float  # one pass of the loop over such a list


RATES = Rates(
    call=2e3,
    flop=0.018,
    thin_flop=0.035,
    streamed=0.3,
    elementwise=1.5,
    eigh_entry=100,
    root=50,
    term=1.3,
    term_in_lanes=0.4,
    loop=20,
)


def lu_cost(side: np.ndarray | int, rates: Rates = RATES) -> np.ndarray:
    """Of assembling a dense matrix, its LU, and three solves."""
    side = np.asarray(side, float)
    return np.where(side, 5 * rates.call + 8 * rates.elementwise * side**2 + 2 / 3 * rates.flop * side**3, 0)


def eigh_cost(side: float, rates: Rates = RATES) -> float:
    return rates.call + rates.eigh_entry * side**2 + 16 * rates.flop * side**3
