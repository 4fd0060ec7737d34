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
import numpy as np
from jaxtyping import Array, Float

from ..._jax._reduce import stored, stored_together, tied, while_loop
from ..._precision import precision
from ..conic._guess import ABOVE, AT_KINK, AT_LOWER, AT_UPPER, BELOW
from ..conic._program import Program
from ._basis import FREE, Basis
from ._lanes import (
    Flags,
    Matrices,
    Numbers,
    Vectors,
    anywhere,
    label_of_largest,
    largest,
    largest_and_place,
    picked,
    places,
    times,
    together,
    total,
    transposed_times,
)
from ._limits import Limits
from ._matrices import Hessian, SmallKKT

# Each is added to a coordinate's piece. It is to be held there whatever its multiplier, as a guess or for
# good; or it is left out as redundant.
GUESSED, EQUALITY, EXCUSED = 5, 10, -5
_STAY, _BLOCK, _EXCUSE, _CROSS, _ADD, _RELEASE, _DROP = range(7)
_ALL_BUT_DEPENDENT = 32  # times the noise. Such a row is redundant if it also holds already
_FAR = 1e30  # a violation that no other exceeds
_MOVES = 20  # for each coordinate, after which pivots that change nothing count as a cycle


class Columns(NamedTuple):
    """What each column of J knows of the coordinate that it holds. All is FREE on a free one."""

    held: Vectors
    corner: Vectors
    least: Vectors  # of its multiplier
    most: Vectors


class Vertex(NamedTuple):
    """The minimiser on a working set."""

    x: Vectors
    J: Matrices
    table: Float[Array, "4 n lanes"]  # `Columns`, as one array and so one kernel
    multiplier: Vectors  # of each column
    piece: Vectors  # of each coordinate

    @property
    def columns(self) -> Columns:
        return Columns(*self.table)

    @property
    def basis(self) -> Basis:
        return Basis(self.J, self.table[0])


class Setting(NamedTuple):
    program: Program
    normals: Vectors  # the rows of [I; A], end to end
    H: Hessian
    limits: Limits
    noise: Numbers  # of an entry of J, beside the norm of its column
    tolerance: Numbers
    demand: Numbers  # how far the bounds keep y from zero


class _PivotState(NamedTuple):
    vertex: Vertex
    entering: Numbers  # 2 (1 + its coordinate), and 1 more if its λ rises; or zero for none
    carried: Numbers  # how far its λ has moved
    unchecked: Flags  # a multiplier may be out of its range
    blocked: Flags  # by a conflict between the entering coordinate and the held ones
    steps_left: Numbers
    moves_left: Numbers
    running: Flags = None  # type: ignore

    def judged(self) -> "_PivotState":
        unfinished = ((self.entering != 0) | self.unchecked) & ~self.blocked
        return self._replace(running=unfinished & (self.steps_left > 0) & (self.moves_left > 0))


class _Entering(NamedTuple):
    """It starts with the fields of `Columns`."""

    coordinate: Numbers
    corner: Numbers
    least: Numbers
    most: Numbers
    sign: Numbers
    piece: Numbers  # that it moves to
    start: Numbers  # its λ before
    is_forced: Numbers

    @property
    def forced(self) -> Flags:
        return self.is_forced > 0


def plain(piece: Vectors) -> Vectors:
    """Without those marks."""
    return piece - GUESSED * jnp.floor((piece + 0.5) * (1 / GUESSED))


def _most_violated(program: Program, y: Vectors, piece: Vectors) -> Numbers:
    """Equalities come first, then a guess. A coordinate that just touches is held too, for the derivative."""
    lower, upper, free = program.lower, program.upper, piece == BELOW
    if program.kink is not None and program.jump is not None:
        lower, free = jnp.where(piece == ABOVE, program.kink, lower), free | (piece == ABOVE)
        upper = jnp.where((piece == BELOW) & (program.jump > 0), program.kink, upper)
    over, under, forced = y - upper, lower - y, piece >= GUESSED
    violation = jnp.where(over > under, over, under)
    score = jnp.where(forced, piece * _FAR, jnp.where(free, jnp.where(violation > _FAR, _FAR, violation), -1))
    labels = 2 * places(len(y), np.int32) + 2 + ((over > under) | forced)
    return label_of_largest(score, labels, 2 * len(y) + 2)


def _decoded(entering: Numbers) -> tuple[Numbers, Flags]:
    half = jnp.floor(entering / 2)
    return half - 1, entering > 2 * half


def _described(program: Program, pieces: Vectors, entering: Numbers) -> Float[Array, "8 lanes"]:
    """The fields of `_Entering`."""
    coordinate, rises = _decoded(entering)
    present, jump = picked(pieces, coordinate), jnp.zeros_like(entering)
    forced, is_equality = (present >= GUESSED) & rises, present == EQUALITY
    piece = jnp.where(rises, AT_UPPER, AT_LOWER)
    if program.jump is not None:
        jump = picked(program.jump, coordinate)
        piece = jnp.where((jump > 0) & (rises == (present == BELOW)), AT_KINK, piece)
    piece = jnp.where(forced, jnp.where(is_equality, AT_LOWER, present - GUESSED), piece)
    corner = picked(
        program.bounds.reshape(2 * len(pieces), -1), coordinate + len(pieces) * (piece == AT_UPPER)
    )
    if program.kink is not None:
        corner = jnp.where(piece == AT_KINK, picked(program.kink, coordinate), corner)
    fields = _Entering(
        coordinate=coordinate,
        corner=corner,
        least=jnp.where(piece == AT_LOWER, -jnp.inf, jnp.where(piece == AT_UPPER, jump, 0)),
        most=jnp.where((piece == AT_UPPER) | is_equality, jnp.inf, jnp.where(piece == AT_KINK, jump, 0)),
        sign=jnp.where(rises, 1, -1).astype(entering.dtype),
        piece=piece,
        start=jnp.where(present == ABOVE, jump, 0),
        is_forced=forced.astype(entering.dtype),
    )
    return jnp.stack(fields)


class _Move(NamedTuple):
    kind: Numbers
    length: Numbers  # t
    column: Numbers  # that is added or dropped, or −1
    moves_x: Flags
    # For w = Jᵀnormal = (d, r), with d on the free columns:
    curvature: Numbers  # dᵀd
    norm: Numbers  # ‖d‖


def _ratio_test(
    setting: Setting, state: _PivotState, entering: _Entering, normal: Vectors, w: Vectors, noise: Vectors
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
    independent, floor = independence > 1, 20 * eps * setting.demand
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
    kind = jnp.full_like(length, _DROP)
    for applies, overriding in (
        (across == length, _CROSS),
        (full == length, _ADD),
        (~jnp.isfinite(length), _BLOCK),
        (redundant, _EXCUSE),
        (state.entering == 0, _STAY),
        (releases, _RELEASE),
        (~state.running, _STAY),
    ):
        kind = jnp.where(applies, overriding, kind)
    return _Move(
        kind,
        length=jnp.where(
            (kind >= _CROSS) & (kind != _RELEASE), length, jnp.where(kind == _EXCUSE, -state.carried, 0)
        ),
        column=jnp.where(kind == _ADD, pivot, jnp.where(kind >= _RELEASE, leaving, -1)),
        moves_x=independent,
        curvature=curvature,
        norm=jnp.sqrt(curvature),
    )


def _pivot(setting: Setting, state: _PivotState) -> _PivotState:
    program, H, limits = setting.program, setting.H, setting.limits
    (x, J, table, u, pieces), at, kkt = state.vertex, state.vertex.columns, program.kkt
    assert isinstance(kkt, SmallKKT)
    description = stored(_described(program, pieces, state.entering))
    entering, free = _Entering(*description), at.held < 0
    normal = stored(picked(setting.normals, entering.coordinate[None] * kkt.n + places(kkt.n, x.dtype)))
    blur = max(limits.rounding, 8 * limits.data) * jnp.abs(normal) + setting.noise
    w, noise = together(
        entering.sign * transposed_times(J, normal),
        transposed_times(jnp.abs(J), blur) + jnp.finfo(x.dtype).tiny,
    )
    move = stored_together(_ratio_test(setting, state, entering, normal, w, noise))
    adds, drops, releases = move.kind == _ADD, move.kind >= _RELEASE, move.kind == _RELEASE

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

    carried, excused = state.carried + t, move.kind == _EXCUSE
    unchecked = releases | (entering.forced & state.unchecked) | (excused & (state.carried > 0))
    unchecked = jnp.where(state.running, unchecked, state.unchecked)
    u -= jnp.where(releases, excess * overlap / size, 0)
    u = jnp.where(
        unchecked | state.blocked, u, jnp.where(u < at.least, at.least, jnp.where(u > at.most, at.most, u))
    )
    u = jnp.where(move.kind == _BLOCK, jnp.where(jnp.abs(r) > noise, -r, 0), u)
    u = jnp.where(here & adds, entering.start + entering.sign * carried, jnp.where(free | here, 0, u))
    table = jnp.where(here[None], jnp.where(adds, description[: len(table), None], FREE), table)

    side = jnp.where(entering.start > 0, ABOVE, BELOW)
    piece = jnp.where(excused, jnp.where(entering.forced, BELOW, side + EXCUSED), ABOVE + BELOW - side)
    coordinates, done = places(len(pieces), x.dtype), (move.kind >= _EXCUSE) & (move.kind <= _RELEASE)
    arrives = coordinates == jnp.where(done & ~releases, entering.coordinate, -1)
    pieces = jnp.where(arrives, jnp.where(adds, entering.piece, piece), pieces)
    pieces = stored(jnp.where((coordinates == leaving) & drops, jnp.where(end > 0, ABOVE, BELOW), pieces))
    return _PivotState(
        Vertex(x, J, table, u, pieces),
        entering=jnp.where(done, _most_violated(program, kkt.values(x), pieces), state.entering),
        carried=jnp.where(done, 0, carried),
        unchecked=unchecked,
        blocked=state.blocked | (move.kind == _BLOCK),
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
    entering = _most_violated(setting.program, y, vertex.piece)
    start = _PivotState(vertex, entering, zero, unchecked, zero > 0, allowed, zero + _MOVES * (len(y) + 1))
    end = while_loop(
        lambda state: anywhere(state.running),
        lambda state: _pivot(tied(setting, state.carried), state).judged(),
        start.judged(),
    )
    coordinate, rises = _decoded(end.entering)
    entering = jnp.where(places(len(y), y.dtype) == coordinate, jnp.where(rises, 1, -1), zero)
    finished = (end.entering == 0) & ~end.unchecked
    return Pivoted(end.vertex, allowed - end.steps_left, finished, end.blocked, entering)
