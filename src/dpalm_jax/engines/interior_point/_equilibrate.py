"""Units in which A's rows and columns have norms near 1, and x and ν are of one size."""

import jax
import jax.numpy as jnp

from ..._jax._reduce import statistics, stored
from ..._linear._balance import Hints, balance, exp2, has_plain_units, log2, power_of_two, rough_units
from ..._linear._kkt import KKTSolver, Lanes, PerLane
from ...prox.forms._piecewise import Piecewise
from ..conic._program import Program, SmoothTerms, in_units
from ..conic.cones._stack import Curved

_NEGLIGIBLE = 1e-5


def equilibrated(
    kkt: KKTSolver, pieces: Piecewise, offset: Lanes, smooth: SmoothTerms | None, curved: tuple[Curved, ...]
) -> Program:
    given = Program.of(kkt, pieces, offset, smooth, curved)
    curvature = given.curvature
    shift, sign = jnp.where(given.in_cone, 0, offset), jnp.where(kkt.is_variable, 1, -1).astype(offset.dtype)
    cost, inverse_bounds = given.slope_size, given.inverse_bounds
    is_plain = has_plain_units(kkt, curvature)
    as_given = kkt.without_quadratic(), jnp.zeros_like(cost)

    def repaired() -> tuple[KKTSolver, Lanes]:
        A, logs = rough_units(
            kkt, Hints(curvature, cost, jnp.where(inverse_bounds > 0, 1 / inverse_bounds, 0)), given.stacks
        )
        return A.where(~is_plain, as_given[0]), jnp.where(is_plain, 0, logs)

    A, logs = jax.lax.cond(is_plain.all(), lambda: as_given, repaired)
    logs = sign * balance(A, jnp.where(kkt.is_variable, curvature, 0), given.stacks, logs)
    unit = stored(power_of_two(logs + _log_common_unit(in_units(given, exp2(logs), shift))))
    scaled = in_units(given, unit, shift)._replace(kkt=kkt.scaled(jnp.where(kkt.is_variable, unit, 1 / unit)))
    return scaled._replace(
        **stored({name: getattr(scaled, name) for name in ("bounds", "curvature", "slope")})
    )


def _log_common_unit(program: Program) -> PerLane:
    """log₂ of (gradient / size + curvature)^−½, the factor on all units that makes y as large as ν.

    The three are estimates from the data.
    """
    inverse_bounds, slope, is_variable = program.inverse_bounds, program.slope_size, program.is_variable
    counts = [(v > 0).astype(slope.dtype) for v in (inverse_bounds, slope, program.curvature)]
    farthest = jnp.maximum(*jnp.where(jnp.isfinite(program.bounds), jnp.abs(program.bounds), 0))
    bounded, sloped, curved, near, log_slopes, log_curvatures, log_units, imposed, steepest, farthest = (
        statistics(
            [*counts, inverse_bounds, log2(slope), log2(program.curvature), log2(program.unit) * is_variable],
            [program.distance_from_zero, slope, farthest],
        )
    )
    # What keeps y from zero tells its size. Failing that the bounds do, by a mean that ignores far ones.
    size = jnp.where(imposed > 0, imposed, jnp.where(near > 0, bounded / near, jnp.inf))
    gradient = jnp.where(sloped > 0, exp2(log_slopes / sloped), 0)
    curvature = jnp.where(curved > 0, exp2(log_curvatures / curved), 0)
    # Bounds are rounded zeros if both the user's units and the other data suggest a far larger size.
    suggested = jnp.minimum(
        exp2(-log_units / max(program.kkt.n, 1)),
        jnp.maximum(farthest, jnp.where(curved > 0, gradient / curvature, 0)),
    )
    size = jnp.where(size < _NEGLIGIBLE * suggested, suggested, size)
    # A start in a cone must not fall short of the solution.
    gradient = steepest if program.curved else gradient
    weights = [] if program.barrier is None else [program.barrier.max(axis=0)]
    weights += [cone.barrier.max(axis=(0, 1)) for cone in program.curved if cone.barrier is not None]
    gradient += sum(weights) / size
    return -log2(gradient / size + curvature) / 2
