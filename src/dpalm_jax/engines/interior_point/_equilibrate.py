"""Units in which A's rows and columns have norms near 1, and x and ν are of one size."""

import jax.numpy as jnp

from ..._jax._reduce import statistics, stored
from ..._linear._balance import Hints, balance, exp2, log2, power_of_two, rough_units
from ..._linear._kkt import KKTSolver, Lanes, PerLane
from ...prox.forms._piecewise import Piecewise
from ..conic._program import Program, SmoothTerms, in_units
from ..conic.cones._stack import Curved

_HAIR = 1e-5


def equilibrated(
    kkt: KKTSolver, pieces: Piecewise, offset: Lanes, smooth: SmoothTerms | None, curved: tuple[Curved, ...]
) -> Program:
    given = Program.of(kkt, pieces, offset, smooth, curved)
    curvature = given.curvature
    shift, sign = jnp.where(given.in_cone, 0, offset), jnp.where(kkt.is_variable, 1, -1).astype(offset.dtype)
    cost, nearness = given.steepness, given.nearness
    A, logs = rough_units(kkt, Hints(curvature, cost, jnp.where(nearness > 0, 1 / nearness, 0)), given.stacks)
    logs = sign * balance(A, jnp.where(kkt.is_variable, curvature, 0), given.stacks, logs)
    unit = stored(power_of_two(logs + _log_gauge(in_units(given, exp2(logs), shift))))
    scaled = in_units(given, unit, shift)._replace(kkt=kkt.scaled(jnp.where(kkt.is_variable, unit, 1 / unit)))
    return scaled._replace(
        **stored({name: getattr(scaled, name) for name in ("bounds", "curvature", "slope")})
    )


def _log_gauge(program: Program) -> PerLane:
    """The logarithm of the unit that makes a guess of the solution's size equal one of its gradient's."""
    nearness, slope, is_variable = program.nearness, program.steepness, program.is_variable
    counts = [(v > 0).astype(slope.dtype) for v in (nearness, slope, program.curvature)]
    farthest = jnp.maximum(*jnp.where(jnp.isfinite(program.bounds), jnp.abs(program.bounds), 0))
    bounded, sloped, bent, near, log_slopes, log_bends, log_units, demanded, steepest, farthest = statistics(
        [*counts, nearness, log2(slope), log2(program.curvature), log2(program.unit) * is_variable],
        [program.demands, slope, farthest],
    )
    # What keeps y from zero tells its size. Failing that the bounds do, by a mean that ignores far ones.
    size = jnp.where(demanded > 0, demanded, jnp.where(near > 0, bounded / near, jnp.inf))
    pull = jnp.where(sloped > 0, exp2(log_slopes / sloped), 0)
    bend = jnp.where(bent > 0, exp2(log_bends / bent), 0)
    # Limits are zeros but for a hair if both the user's units and the other data suggest a far larger size.
    roomy = jnp.minimum(
        exp2(-log_units / max(program.kkt.n, 1)), jnp.maximum(farthest, jnp.where(bent > 0, pull / bend, 0))
    )
    size = jnp.where(size < _HAIR * roomy, roomy, size)
    pull = steepest if program.curved else pull  # a start in a cone must not fall short of the solution
    weights = [] if program.barrier is None else [program.barrier.max(axis=0)]
    weights += [cone.barrier.max(axis=(0, 1)) for cone in program.curved if cone.barrier is not None]
    pull += sum(weights) / size
    return -log2(pull / size + bend) / 2
