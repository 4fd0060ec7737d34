"""Goldfarb and Idnani's pivots, for  minimise ½xᵀHx + qᵀx + Σ jump max(y − kink, 0),  lower ≤ y ≤ upper.

Here y = (x, Ax). Each coordinate has a multiplier λ, and Hx + q + Σ λ · normal = 0 at all times. A free
coordinate has λ = 0 below its kink and λ = jump above it. One that is held on a corner has λ in a range:

    (−∞, 0] on its lower bound,    [0, jump] on its kink,    [jump, ∞) on its upper bound.

A pivot takes the free coordinate that is furthest beyond its segment, and moves its λ by t. Then x moves by
−t ZZᵀnormal, and the held multipliers u by −t Yᵀnormal. It ends where the coordinate reaches its corner and
is added, where its own λ has crossed the kink's range, or where some u reaches the end of its range and is
dropped. Adding and dropping are each one update of J, of rank two.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._jax._reduce import anywhere, stored, stored_together, tied, while_loop
from ..conic._guess import ABOVE, BELOW
from ._basis import FREE
from ._entering import Entering, decoded, described, most_violated
from ._lanes import (
    Flags,
    Numbers,
    Vectors,
    picked,
    places,
    times,
    together,
    total,
    transposed_times,
)
from ._matrices import SmallKKT
from ._ratio_test import ADD, BLOCK, EXCUSE, RELEASE, ratio_test
from ._vertex import EXCUSED, PivotState, Setting, Vertex

_MOVES = 20  # for each coordinate, after which pivots that change nothing count as a cycle


def _pivot(setting: Setting, state: PivotState) -> PivotState:
    program, H, limits = setting.program, setting.H, setting.limits
    (x, J, table, u, pieces), at, kkt = state.vertex, state.vertex.columns, program.kkt
    assert isinstance(kkt, SmallKKT)
    description = stored(described(program, pieces, state.entering))
    entering, free = Entering(*description), at.held < 0
    normal = stored(picked(setting.normals, entering.coordinate[None] * kkt.n + places(kkt.n, x.dtype)))
    blur = max(limits.rounding, 8 * limits.data) * jnp.abs(normal) + setting.noise
    w, noise = together(
        entering.sign * transposed_times(J, normal),
        transposed_times(jnp.abs(J), blur) + jnp.finfo(x.dtype).tiny,
    )
    move = stored_together(ratio_test(setting, state, entering, normal, w, noise))
    adds, drops, releases = move.kind == ADD, move.kind >= RELEASE, move.kind == RELEASE

    here, t = places(len(x), x.dtype) == move.column, move.length
    d, r = jnp.where(free & move.moves_x, w, 0), jnp.where(free, 0, w)
    z, column = together(times(J, d), times(J, here.astype(x.dtype)))
    overlap = stored(transposed_times(J, H.times(column)))
    u -= t * r
    end = jnp.where(jnp.abs(u - at.least) <= jnp.abs(u - at.most), at.least, at.most)
    size, leaving, end, excess, entry = together(
        *(total(jnp.where(here, v, 0)) for v in (overlap, at.held, end, u - end, w))
    )

    # Adding reflects Z so that one column carries all of d. Dropping makes Y conjugate to the freed column.
    norm = jnp.where(entry < 0, -move.norm, move.norm)
    reflection = d / (move.curvature + norm * entry)
    of_z = jnp.where(
        adds, (jnp.where(here, entering.sign, -r) / move.curvature - jnp.where(here, 0, reflection)), 0
    )
    freed = jnp.where(here, jnp.sqrt(overlap), jnp.where(free, 0, -overlap)) / size
    of_column = jnp.where(adds, jnp.where(here, 0, -norm * reflection), jnp.where(drops, freed, 0))
    of_z, of_column = stored(jnp.stack([of_z, of_column]))
    J = jnp.where(here[None], 0, J) + z[:, None] * of_z[None] + column[:, None] * of_column[None]
    x = stored(x - t * z + jnp.where(releases, excess * column / size, 0))

    carried, excused = state.carried + t, move.kind == EXCUSE
    unchecked = releases | (entering.forced & state.unchecked) | (excused & (state.carried > 0))
    unchecked = jnp.where(state.running, unchecked, state.unchecked)
    u -= jnp.where(releases, excess * overlap / size, 0)
    u = jnp.where(
        unchecked | state.blocked, u, jnp.where(u < at.least, at.least, jnp.where(u > at.most, at.most, u))
    )
    u = jnp.where(move.kind == BLOCK, jnp.where(jnp.abs(r) > noise, -r, 0), u)
    u = jnp.where(here & adds, entering.start + entering.sign * carried, jnp.where(free | here, 0, u))
    table = jnp.where(here[None], jnp.where(adds, description[: len(table), None], FREE), table)

    side = jnp.where(entering.start > 0, ABOVE, BELOW)
    piece = jnp.where(excused, jnp.where(entering.forced, BELOW, side + EXCUSED), ABOVE + BELOW - side)
    coordinates, done = places(len(pieces), x.dtype), (move.kind >= EXCUSE) & (move.kind <= RELEASE)
    arrives = coordinates == jnp.where(done & ~releases, entering.coordinate, -1)
    pieces = jnp.where(arrives, jnp.where(adds, entering.piece, piece), pieces)
    pieces = stored(jnp.where((coordinates == leaving) & drops, jnp.where(end > 0, ABOVE, BELOW), pieces))
    return PivotState(
        Vertex(x, J, table, u, pieces),
        entering=jnp.where(done, most_violated(program, kkt.values(x), pieces), state.entering),
        carried=jnp.where(done, 0, carried),
        unchecked=unchecked,
        blocked=state.blocked | (move.kind == BLOCK),
        steps_left=state.steps_left - (releases | ((t > 0) & ~entering.forced)),
        moves_left=state.moves_left - state.running,
    )


class Pivoted(NamedTuple):
    vertex: Vertex
    steps: Numbers
    finished: Flags  # no coordinate is violated, and no multiplier is out of its range
    blocked: Flags
    entering: Vectors  # ±1 on that coordinate. Where blocked, it and the multipliers combine normals to zero


def pivoted(setting: Setting, vertex: Vertex, y: Vectors, unchecked: Flags, allowed: Numbers) -> Pivoted:
    """After at most the `allowed` steps. Moves that leave x and the multipliers as they are do not count."""
    zero = jnp.zeros_like(allowed)
    entering = most_violated(setting.program, y, vertex.piece)
    start = PivotState(vertex, entering, zero, unchecked, zero > 0, allowed, zero + _MOVES * (len(y) + 1))
    end = while_loop(
        lambda state: anywhere(state.running),
        lambda state: _pivot(tied(setting, state.carried), state).judged(),
        start.judged(),
    )
    coordinate, rises = decoded(end.entering)
    entering = jnp.where(places(len(y), y.dtype) == coordinate, jnp.where(rises, 1, -1), zero)
    finished = (end.entering == 0) & ~end.unchecked
    return Pivoted(end.vertex, allowed - end.steps_left, finished, end.blocked, entering)
