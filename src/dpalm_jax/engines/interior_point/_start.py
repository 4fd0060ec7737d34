"""The first interior point, which is placed near the end of the paper's step from zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._loop import select
from ..._jax._reduce import statistics, tied, while_loop
from ..._linear._kkt import Lanes, PerLane, with_stacks
from ..conic._program import Program
from ..conic.cones._base import Flags
from ._system import Iterate

_CONE_MARGIN = 10  # a start in a curved cone must not fall short of the solution
_STEEPEST_START = 1e3  # of a smooth term, in sizes of the start
_SHRINK, _SHRINKS = 8, 10  # of the start's margin to the bounds of a user's function


def _inside_domains(program: Program, y: Lanes, size: PerLane) -> Lanes:
    """A smooth program starts near the user's zero, since the first step has not seen its functions.

    Their coordinates are `size` inside their bounds, or 1 if they are steep there.
    """
    if program.smooth is None:
        return y

    def inside(margin: Lanes) -> Lanes:
        margin = jnp.minimum(margin, (program.upper - program.lower) / 2)
        return jnp.clip(-program.shift / program.unit, program.lower + margin, program.upper - margin)

    is_tame = jnp.abs(program.smooth.derivatives(inside(size))[0]) <= _STEEPEST_START * size
    margin = jnp.where(is_tame, size, jnp.minimum(size, 1 / program.unit))
    return inside(jnp.where(program.smooth.on, margin, 0))


def _nearer_to_zero(program: Program, y: Lanes, wanted: Flags) -> Lanes:
    """y, with a smaller margin to its bounds if zero lies within that, or the function overflows there."""
    assert program.smooth is not None
    smooth, zero = program.smooth, -program.shift / program.unit
    y = jnp.where((program.lower < zero) & (zero < program.upper), zero, y)
    nearest = jnp.clip(zero, program.lower, program.upper)

    def shrink(search: tuple[Lanes, Lanes, PerLane, Flags, Array]) -> tuple:
        y, trial, last, going, count = search
        (steepest,) = statistics(maxima=[jnp.abs(smooth.derivatives(trial)[0])])
        going &= (steepest < last / _SHRINK**2) | ~jnp.isfinite(last)
        following = nearest + (trial - nearest) / _SHRINK
        return jnp.where(going & jnp.isfinite(steepest), trial, y), following, steepest, going, count + 1

    start = y, y, jnp.full(wanted.shape, jnp.inf, y.dtype), wanted, jnp.int32(0)
    return while_loop(lambda search: search[3].any() & (search[4] < _SHRINKS), shrink, start)[0]


def _centred(
    program: Program, y: Lanes, nu: Lanes, size: PerLane, steepest: PerLane, probes: Flags | None
) -> Iterate:
    """A point near (y, ν) on which every product of a slack and its multiplier is size²."""
    y = _inside_domains(program, y, size)
    y = y if probes is None else _nearer_to_zero(program, y, probes)
    pairs = tuple(cone.centred(y, size) for cone in program.cones)
    if program.smooth is not None or program.has_active_sets:
        slope = program.slope_at_bounds if program.smooth else program.slope_beyond(steepest)
        y, bounds = program.orthant.pressed(y, pairs[0], slope)
        pairs = bounds, *pairs[1:]
    # ds = (r + dν) / S would be all rounding on a row with a far bound, unless ν is as small as its
    # multiplier.
    nu = jnp.where(
        program.fixed | program.is_variable,
        0 if program.smooth else nu,
        program.derivatives(y)[0] + program.orthant.gradient(pairs[0]),
    )
    y = with_stacks(y, program.stacks, [pair.slack for pair in program.of_curved(pairs)])
    return Iterate(
        y,
        with_stacks(nu, program.stacks, [-pair.multiplier for pair in program.of_curved(pairs)]),
        pairs,
        0 * size,
    )


def started(
    program: Program, at: Iterate, size: PerLane, wanted: Flags, steepest: PerLane, is_users: bool
) -> tuple[Iterate, PerLane]:
    """The iterate and the size of its start, with both new where `wanted`."""

    def place(state: tuple[Iterate, PerLane, Array]) -> tuple[Iterate, PerLane, Array]:
        at, size, _ = state
        square = sum(statistics([at.y**2, at.nu**2]))
        rms = jnp.sqrt(square / len(at.y)) * (_CONE_MARGIN if program.curved else 1)
        size = jnp.where(wanted, jnp.where(rms > 0, rms, 1), size)
        start = _centred(tied(program, size), at.y, at.nu, size, steepest, wanted if is_users else None)
        return select(wanted, start, at), size, jnp.array(False)

    # A loop of at most one turn, since a `cond` would copy the iterate at every step.
    return jax.lax.while_loop(lambda state: state[2], place, (at, size, wanted.any()))[:2]
