"""How far a step may go where functions are known only by their derivatives at the iterate."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import statistics, while_loop
from ..._linear._kkt import Lanes, PerLane
from ._system import System
from .cones._base import Flags, Pair

_HALVINGS = 60


def backtracked(system: System, dy: Lanes, length: PerLane, wanted: Flags, rounding: float) -> PerLane:
    """Halve the step until the Lagrangian's slope along it is near what its Hessian H foresaw:

        dy · (∇L(y + length dy) − ∇L(y) − length H dy) ≤ dyᵀ (H + the bounds' stiffness) dy / 2 + Σ t λ,

    with t and λ of the smooth inequalities. Each of those must also stay near its tangent.
    """
    program, y, tangents = system.program, system.y, system.tangents
    gradient, dx = program.derivatives(y)[0], jnp.where(program.is_variable, dy, 0)
    bend, terms = system.unscaled.product(dx), sum((c.gradient_terms for c in tangents), jnp.abs(gradient))
    model, size = statistics(
        [dy**2 * jnp.where(program.in_cone, 0, system.stiffness) + dx * bend, jnp.abs(dy) * terms]
    )
    foreseen = system.curvature * dy
    foreseen += 0 if system.unscaled is program.kkt else bend - program.kkt.product(dx)
    # The matrix also holds each inequality's stiffness across its boundary, which is no part of H.
    across = sum(cone.across(dy) for cone in tangents)
    allowed = jnp.abs(model - across) / 2 + rounding * size
    allowed += sum(jnp.sum(cone.pair.slack * cone.pair.multiplier, axis=(0, 1)) for cone in tangents)

    def halve(search: tuple[PerLane, Flags, Array]) -> tuple[PerLane, Flags, Array]:
        length, _, count = search
        reached, fits = program.derivatives(y + length * dy)[0], True
        (unforeseen,) = statistics([dy * (reached - gradient - length * foreseen)])
        for cone in tangents:
            rise, turn = cone.bend(length * dy)
            unforeseen += jnp.sum(cone.pair.multiplier * turn, axis=(0, 1)) / length
            fits &= jnp.all(rise <= cone.most_bend, axis=(0, 1))
        fits &= unforeseen + length * across <= allowed
        too_long = wanted & jnp.isfinite(model + size) & ~fits
        return jnp.where(too_long, length / 2, length), too_long, count + 1

    return while_loop(
        lambda search: search[1].any() & (search[2] < _HALVINGS), halve, (length, wanted, jnp.int32(0))
    )[0]


def with_bends(system: System, pairs: tuple[Pair, ...], move: Lanes) -> tuple[Pair, ...]:
    """An inequality's slack takes up its rise above the tangent. Beyond half the slack, its residual does."""
    own = zip(system.tangents, system.program.of_sublevels(pairs), strict=True)
    bent = [Pair(jnp.maximum(t - cone.bend(move)[0], t / 2), z) for cone, (t, z) in own]
    return *pairs[: len(pairs) - len(bent)], *bent
