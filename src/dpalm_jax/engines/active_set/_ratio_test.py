"""How far the entering multiplier moves, and what ends the move.

With w = Jᵀnormal = (d, r), d on the free columns and r on the held ones, the length t is the least of

    full    = violation / dᵀd,              where the coordinate reaches its corner and is added,
    partial = min (u − end of range) / r,   where a held multiplier leaves its range and is dropped,
    across  = the width of a kink's range,  where the coordinate crosses its kink.

If d = 0 the normal depends on the held ones. If t is then infinite too, they conflict with it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._precision import precision
from ._entering import Entering
from ._lanes import (
    Flags,
    Numbers,
    Vectors,
    largest,
    largest_and_place,
    together,
    total,
)
from ._vertex import PivotState, Setting

STAY, BLOCK, EXCUSE, CROSS, ADD, RELEASE, DROP = range(7)
_ALL_BUT_DEPENDENT = 32  # times the noise. Such a row is redundant if it also holds already


class _Move(NamedTuple):
    kind: Numbers
    length: Numbers  # t
    column: Numbers  # that is added or dropped, or −1
    moves_x: Flags
    # For w = Jᵀnormal = (d, r), with d on the free columns:
    curvature: Numbers  # dᵀd
    norm: Numbers  # ‖d‖


def ratio_test(
    setting: Setting, state: PivotState, entering: Entering, normal: Vectors, w: Vectors, noise: Vectors
) -> _Move:
    limits, x, u, at = setting.limits, state.vertex.x, state.vertex.multiplier, state.vertex.columns
    free = at.held < 0
    d, r = jnp.where(free, w, 0), jnp.where(~free & (jnp.abs(w) > noise), w, 0)
    ratio = (u - jnp.where(r > 0, at.least, at.most)) / r
    ratio = jnp.where(r == 0, jnp.inf, jnp.where(ratio > 0, ratio, 0))
    excess = jnp.where(u < at.least, at.least - u, u - at.most)
    ratio = jnp.where(state.unchecked[None] & ~free & (excess > 0), -excess, ratio)
    partial, leaving = largest_and_place(-ratio)
    sums = d * d, normal * x, jnp.abs(normal * x), r * at.corner, jnp.abs(r * at.corner)
    curvature, value, terms, implied, spread, independence, size, pivot = together(
        *map(total, sums),
        largest(jnp.abs(d) / noise),
        largest(jnp.abs(x)),
        largest_and_place(jnp.abs(d))[1],
    )

    # A dependent row is the combination r of the held ones, so their corners tell its violation exactly.
    corner, forced, eps = entering.sign * entering.corner, entering.forced, jnp.finfo(x.dtype).eps
    violation, conflict, spread = entering.sign * value - corner, implied - corner, spread + jnp.abs(corner)
    independent, floor = independence > 1, 20 * eps * setting.least_size
    rounding = max(limits.factor_noise / 5, 2 * limits.data)
    releases = (partial > 0) & ~forced
    holds = (violation <= limits.rounding * terms + 20 * eps * size) & ~forced
    full = jnp.where(independent, jnp.where(holds, 0, violation / curvature), jnp.inf)
    partial = jnp.where(forced | (holds & independent), jnp.inf, -partial)
    across = jnp.where(forced, jnp.inf, entering.most - entering.least - state.carried)
    length = jnp.minimum(full, jnp.minimum(partial, across))

    # The margin of a conflict is twice the certificate's, so that one which is found here is proved there.
    margin = 2 * jnp.maximum(3 * precision(limits.data_dtype).certificate, setting.tolerance / 10)
    redundant = jnp.where(
        independent,
        (independence <= _ALL_BUT_DEPENDENT) & (jnp.abs(violation) <= rounding * (terms + spread)),
        forced | (conflict <= jnp.where(jnp.isinf(length), margin, rounding) * spread + floor),
    )
    kind = jnp.full_like(length, DROP)
    for applies, overriding in (
        (across == length, CROSS),
        (full == length, ADD),
        (~jnp.isfinite(length), BLOCK),
        (redundant, EXCUSE),
        (state.entering == 0, STAY),
        (releases, RELEASE),
        (~state.running, STAY),
    ):
        kind = jnp.where(applies, overriding, kind)
    return _Move(
        kind,
        length=jnp.where(
            (kind >= CROSS) & (kind != RELEASE), length, jnp.where(kind == EXCUSE, -state.carried, 0)
        ),
        column=jnp.where(kind == ADD, pivot, jnp.where(kind >= RELEASE, leaving, -1)),
        moves_x=independent,
        curvature=curvature,
        norm=jnp.sqrt(curvature),
    )
