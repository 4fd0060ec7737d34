"""Whether a point of the program solves it, and whether a direction proves that nothing does.

Every entry is judged against the sizes of the terms that make it up, so no choice of units changes a verdict.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._linear._kkt import Lanes, PerLane, pooled, with_stacks
from ..._model._residuals import excused
from ..._precision import precision
from ..._reduce import statistics
from ._interior import Interior
from ._program import Program, demands
from ._step import Flags
from ._trial import Trial

_ROUNDINGS = 20


class Judged(NamedTuple):
    y: Lanes
    gradient: Lanes
    error: PerLane  # the largest relative residual, or the relative gap


def judge(
    program: Program,
    floors: tuple[PerLane, PerLane],
    at: Interior,
    trial: Trial,
    gap: PerLane,
    data_dtype: type,
) -> Judged:
    """The trial. With cones, which have no finite active set, the interior point and its `gap`."""
    is_variable, stacks, y = program.is_variable, program.stacks, trial.y
    least, most = program.subgradients(y)
    if stacks:
        y, sides = jnp.clip(at.y, program.lower, program.upper), at.multiplier
        own = (
            program.slope + program.curvature * y + sides[1] - sides[0] + (sides[3] if len(sides) > 2 else 0)
        )
        least, most = (
            with_stacks(jnp.where(program.fixed, far, own), stacks, [far] * len(stacks))
            for far in (-jnp.inf, jnp.inf)
        )
    z = program.unknowns(y, jnp.clip(trial.nu, least, most))
    coupling, terms = program.kkt.product(z), program.kkt.magnitudes(z)
    gradient = jnp.where(is_variable, jnp.clip(-coupling, least, most), z)
    residual = coupling + jnp.where(is_variable, gradient, program.offset - y)
    pull = jnp.abs(program.slope) + program.curvature * jnp.abs(y)
    own = jnp.where(is_variable, pull + jnp.abs(gradient), jnp.abs(y) + jnp.abs(program.offset))

    # Far bounds and huge costs on variables that they hold at rest are in neither of these.
    bent = jnp.where(is_variable, program.curvature * jnp.abs(y), 0)
    dual, primal = statistics(
        maxima=[jnp.where(side, terms + bent, 0) for side in (is_variable, ~is_variable)]
    )
    rounding = _ROUNDINGS * jnp.finfo(y.dtype).eps
    sizes = pooled(terms + own, stacks) + jnp.where(is_variable, floors[1], floors[0])
    kink, jump = program.kink, program.jump
    kinks = 0 if kink is None or jump is None else jump * jnp.maximum(y - kink, 0)
    *halves, linear, quadratic, diagonal, noise, entrywise = statistics(
        [
            *(jnp.where(side, z * residual, 0) for side in (is_variable, ~is_variable)),
            jnp.abs(program.slope * y) + kinks + (0 if program.barrier is None else program.barrier),
            jnp.where(is_variable, z, -z) * coupling,
            program.curvature * y**2,
            jnp.abs(z) * terms,
        ],
        [(jnp.abs(residual) - rounding * jnp.where(is_variable, dual, primal)) / sizes],
    )
    linear += sum(weights.sum(axis=1) for weights in program.cone_barriers if weights is not None)
    gap = jnp.abs(halves[0]) + jnp.abs(halves[1]) + (gap if stacks else 0) - excused(rounding * noise, linear)
    cost = linear + jnp.abs(quadratic + diagonal)
    error = jnp.maximum(entrywise, gap / (cost + floors[0] * floors[1]))
    # Far out along a ray, the rounding of P alone can make a minimum.
    spurious = (linear > 0) & (10 * jnp.finfo(data_dtype).eps * diagonal > cost + floors[0] * floors[1])
    return Judged(trial.y, gradient, jnp.where(jnp.isfinite(error + gap) & ~spurious, error, jnp.inf))


def certify(
    program: Program, at: Interior, candidate: Lanes, as_ray: Flags, depth: PerLane, data_dtype: type
) -> tuple[Flags, Lanes]:
    """Whether the x of `candidate` is a ray of descent (`as_ray`), or else its ν proves infeasibility.

    It must do so exactly for data that differ from these by a rounding of each entry. A test on norms would
    not do: an unstable plant is all but infeasible by norms, and is far from it entry by entry. Entries
    below the tolerance to the power `depth` are dropped as noise, which can hide a proof but never make one.
    """
    is_variable, stacks = program.is_variable, program.stacks
    tolerance = max(
        precision(data_dtype).certificate, precision(candidate.dtype).certificate * (100 if stacks else 1)
    )

    def receding(d: Lanes) -> Lanes:
        bounded = jnp.isfinite(jnp.where(d > 0, program.upper, program.lower))
        return jnp.where(bounded | (~is_variable & (program.curvature > 0)), 0, d)

    def supported(d: Lanes) -> Lanes:
        kept = jnp.where(jnp.isfinite(jnp.where(d > 0, program.upper, program.lower)), d, 0)
        return with_stacks(
            kept, stacks, [stack.of(d) for stack in stacks]
        )  # an interior ν is in the polar cone

    v = jnp.where(is_variable == as_ray, jnp.where(as_ray, receding(candidate), supported(candidate)), 0)
    (largest,) = statistics(maxima=[jnp.abs(v)])
    sizes = pooled(jnp.abs(v), stacks) / largest
    v, sizes = (jnp.where(sizes > tolerance**depth, each, 0) for each in (v / largest, sizes))
    coupling, bend = program.kkt.product(v), jnp.where(is_variable, program.curvature * v, 0)
    noise = tolerance * pooled(program.kkt.magnitudes(sizes) + jnp.abs(bend), stacks)

    # A ray moves y by d. Every feasible y has d·y = ν·offset, for the d of a multiplier.
    moved = jnp.where(jnp.abs(coupling) > noise, coupling, 0)
    d = jnp.where(is_variable == as_ray, v, jnp.where(as_ray, moved, -moved))
    strays = with_stacks(d - receding(d), stacks, [stack.of(coupling - at.y / largest) for stack in stacks])
    miss = jnp.where(as_ray, jnp.where(is_variable, coupling + bend, strays), d - supported(d))
    slope = program.slope * d + (0 if program.jump is None else program.jump * jnp.maximum(d, 0))
    bound = jnp.where(d > 0, program.upper, program.lower)
    terms = jnp.where(as_ray, slope, d * (jnp.where(jnp.isfinite(bound), bound, 0) - program.offset))
    # A datum of 1e-16 beside others of 1 is what rounding left of a zero, and `judge` would excuse it.
    data = jnp.where(as_ray, jnp.abs(program.slope), demands(program.lower, program.upper, program.offset))
    total, spread, worst, size = statistics([terms, jnp.abs(terms)], [jnp.abs(miss) - noise, data])
    return (total < -10 * tolerance * spread - _ROUNDINGS * jnp.finfo(v.dtype).eps * size) & (worst <= 0), v
