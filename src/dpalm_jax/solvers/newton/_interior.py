"""A point inside the bounds and the cones, and how the bounds enter a Newton step.

A coordinate has two *sides*, its bounds, each with a gap and a multiplier. A kink adds two more: the parts of
y − kink above and below zero, whose multipliers add up to the jump in slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linear._kkt import Lanes, PerLane, with_stacks
from ..._reduce import statistics
from ._cones import Scaling, SecondOrder, Semidefinite, dot
from ._curved_cones import Exponential, Power
from ._program import Program

Sides = Float[Array, "sides unknowns lanes"]

CONES: dict[str, type[Scaling]] = {
    "second_order": SecondOrder,
    "semidefinite": Semidefinite,
    "exponential": Exponential,
    "power": Power,
}


class Interior(NamedTuple):
    y: Lanes
    nu: Lanes  # zero on the variables
    gap: Sides  # 1 where a side is absent
    multiplier: Sides  # 0 there


def present(program: Program) -> Bool[Array, "sides unknowns lanes"]:
    sides = [jnp.isfinite(program.lower), jnp.isfinite(program.upper)]
    return jnp.stack(sides + ([] if program.jump is None else [program.jump > 0] * 2)) & ~program.fixed


def _distances(program: Program, y: Lanes) -> Sides:
    beyond = [] if program.kink is None else [jnp.maximum(sign * (y - program.kink), 0) for sign in (1, -1)]
    return jnp.stack([y - program.lower, program.upper - y, *beyond])


def side_floors(program: Program) -> Sides | float:
    """Where gap · multiplier must end up."""
    if program.barrier is None:
        return 0.0
    return jnp.stack(
        [program.barrier] * 2 + [jnp.zeros_like(program.barrier)] * (2 * (program.jump is not None))
    )


def cone_centres(program: Program) -> list[tuple[Array, float]]:
    pairs = zip(program.stacks, program.alphas, strict=True)
    return [CONES[stack.kind].centre(stack.length, per_cone(alpha)) for stack, alpha in pairs]


def per_cone(values: Array | None) -> Array | None:
    return None if values is None else values.T[:, None]


def cone_barriers(program: Program) -> list[Array | float]:
    return [0.0 if weights is None else weights.T[:, None] for weights in program.cone_barriers]


def excess(program: Program, at: Interior) -> tuple[PerLane, PerLane]:
    """The duality gap beyond what the barriers keep, and the degree that it is spread over."""
    products = jnp.maximum(at.gap * at.multiplier - side_floors(program), 0)
    total, degree = statistics([sum(products), sum(present(program).astype(at.y.dtype))])  # type: ignore
    for stack, (_, each), floor in zip(
        program.stacks, cone_centres(program), cone_barriers(program), strict=True
    ):
        total += jnp.maximum(-dot(stack.of(at.y), stack.of(at.nu)) - each * floor, 0).sum(axis=(0, 1))
        degree += each * stack.count
    return total, jnp.maximum(degree, 1)


def centred(program: Program, y: Lanes, nu: Lanes, size: PerLane) -> Interior:
    """An interior point near y, with every gap at least `size` and every product alike."""
    there, centres = present(program), [size * centre.astype(y.dtype) for centre, _ in cone_centres(program)]
    gap = jnp.where(there, jnp.maximum(_distances(program, y), 0) + size, 1)
    multiplier = size**2 / gap
    if program.jump is not None:
        multiplier = multiplier.at[2:].set(program.jump / 2)
    y, nu = (with_stacks(v, program.stacks, [sign * c for c in centres]) for v, sign in ((y, 1), (nu, -1)))
    return Interior(y, nu, gap, jnp.where(there, multiplier, 0))


def sides_model(program: Program, at: Interior, wanted: Sides) -> tuple[Lanes, Lanes, Sides]:
    """After a step dy toward the `wanted` products, the sides add pull + stiffness · dy to the gradient.

    Also each multiplier at dy = 0.
    """
    there, (gap, multiplier) = present(program), (at.gap, at.multiplier)
    still = jnp.where(
        there[:2], (wanted[:2] - multiplier[:2] * (_distances(program, at.y)[:2] - gap[:2])) / gap[:2], 0
    )
    pull, stiffness = still[1] - still[0], multiplier[0] / gap[0] + multiplier[1] / gap[1]
    if program.kink is None:
        return pull, stiffness, still
    give = 1 / (gap[2] / multiplier[2] + gap[3] / multiplier[3])
    taken = multiplier[3] + give * (
        at.y - program.kink - wanted[2] / multiplier[2] + wanted[3] / multiplier[3]
    )
    give, taken = (jnp.where(there[2], v, 0) for v in (give, taken))
    return pull + taken, stiffness + give, jnp.concatenate([still, taken[None], give[None]])


def sides_change(program: Program, at: Interior, wanted: Sides, dy: Lanes) -> tuple[Sides, Sides]:
    there, still, move = present(program), sides_model(program, at, wanted)[2], jnp.stack([dy, -dy])
    gap = _distances(program, at.y)[:2] + move - at.gap[:2]
    multiplier = still[:2] - at.multiplier[:2] / at.gap[:2] * move - at.multiplier[:2]
    if program.kink is not None:
        shift = still[2] + still[3] * dy - at.multiplier[3]
        shifts = jnp.stack([-shift, shift])
        gap = jnp.concatenate([gap, (wanted[2:] - at.gap[2:] * shifts) / at.multiplier[2:] - at.gap[2:]])
        multiplier = jnp.concatenate([multiplier, shifts])
    return jnp.where(there, gap, 0), jnp.where(there, multiplier, 0)
