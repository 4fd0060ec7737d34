"""Guesses of the active set: read from an interior point, or revised after a step on the last guess."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._linear._kkt import Lanes
from ._interior import Interior, present, side_floors
from ._program import Mask, Program


class Trial(NamedTuple):
    """A point with a guess of its active set."""

    y: Lanes
    nu: Lanes
    held: Mask  # on its corner
    above: Mask | None  # on the far side of its kink


def snapped(program: Program, before: Interior, at: Interior) -> Trial:
    """The interior point with each side that looks active made so."""
    # A gap that shrinks faster than its multiplier is closing, whatever their units.
    closing = (
        at.gap < at.multiplier if program.stacks else at.gap * before.multiplier < at.multiplier * before.gap
    )
    active, y, above = present(program) & closing & (side_floors(program) == 0), at.y, None
    if program.kink is not None:
        y, above = jnp.where(active[2] & active[3], program.kink, y), at.gap[2] > at.gap[3]
    nearer = at.gap[0] < at.gap[1]
    y = jnp.where(active[0] & (nearer | ~active[1]), program.lower, jnp.where(active[1], program.upper, y))
    y = jnp.clip(y, program.lower, program.upper)
    return Trial(y, at.nu, program.at_corner(y), above)


def revised(program: Program, trial: Trial, y: Lanes, nu: Lanes, wanted: Lanes) -> Trial:
    """After a step on an active set: hold what has crossed a corner, and release what pulls away from one."""
    above, kink, corner = trial.above, program.kink, jnp.clip(y, program.lower, program.upper)
    if above is not None and kink is not None and program.jump is not None:
        crossed = (program.jump > 0) & (corner != kink) & ((corner > kink) != above) & ~trial.held
        corner = jnp.where(crossed, jnp.clip(kink, program.lower, program.upper), corner)
    least, most = program.subgradients(corner)
    released = (wanted < least) | (wanted > most)
    if above is not None and kink is not None:
        above = jnp.where(corner == kink, wanted > most, corner > kink)
    return Trial(corner, nu, jnp.where(trial.held, ~released, corner != y), above)
