"""A guess of the active set: the piece of its function that each coordinate lies on."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import stored
from ..._linear._kkt import Lanes
from ._program import Mask, Program

# Where a coordinate lies. Without a kink, a free one is BELOW it.
AT_LOWER, BELOW, AT_KINK, ABOVE, AT_UPPER = range(5)


class Guess(NamedTuple):
    """A guess, and a point, which `on_corners` moves exactly onto its corners."""

    y: Lanes
    nu: Lanes
    piece: Lanes

    @property
    def held(self) -> Mask:
        return (self.piece != BELOW) & (self.piece != ABOVE)


def on_corners(program: Program, guess: Guess) -> Guess:
    y, nu, piece = guess
    piece = stored(jnp.where(program.fixed, AT_LOWER, piece).astype(y.dtype))
    y = y if program.kink is None else jnp.where(piece == AT_KINK, program.kink, y)
    y = jnp.clip(y, program.lower, program.upper)
    return Guess(
        jnp.where(piece == AT_LOWER, program.lower, jnp.where(piece == AT_UPPER, program.upper, y)), nu, piece
    )


def piece_at(program: Program, y: Lanes) -> Array:
    inside = BELOW
    if program.kink is not None and program.jump is not None:
        inside += (program.jump > 0) * ((y >= program.kink).astype(jnp.int32) + (y > program.kink))
    return jnp.where(y <= program.lower, AT_LOWER, jnp.where(y >= program.upper, AT_UPPER, inside))


def of_point(program: Program, y: Lanes, nu: Lanes) -> Guess:
    return Guess(y, nu, piece_at(program, y))
