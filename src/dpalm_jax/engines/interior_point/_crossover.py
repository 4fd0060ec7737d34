"""Guesses of the active set: read from the path, or revised after a step on the last guess."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._reduce import stored
from ..._linear._kkt import Lanes
from ._program import Mask, Program
from .cones._base import Pair
from .cones._orthant import padded

# Where a coordinate lies. Without a kink, a free one is BELOW it.
AT_LOWER, BELOW, AT_KINK, ABOVE, AT_UPPER = range(5)
_CLEAR = 1e6  # a ratio of slack and multiplier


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


def _piece_at(program: Program, y: Lanes) -> Array:
    inside = BELOW
    if program.kink is not None and program.jump is not None:
        inside += (program.jump > 0) * ((y >= program.kink).astype(jnp.int32) + (y > program.kink))
    return jnp.where(y <= program.lower, AT_LOWER, jnp.where(y >= program.upper, AT_UPPER, inside))


def of_point(program: Program, y: Lanes, nu: Lanes) -> Guess:
    return Guess(y, nu, _piece_at(program, y))


def of_path(program: Program, y: Lanes, nu: Lanes, before: Pair, pair: Pair) -> Guess:
    """Tapia's indicator: a side is active if its slack shrinks faster than its multiplier, in any units."""
    s, z = pair
    active = s < z
    if (
        program.has_active_sets
    ):  # after a short step the indicator is noise, so it does not overrule a clear case
        shrinks_faster = s * before.multiplier < z * before.slack
        active = (_CLEAR * s < z) | (shrinks_faster & (s < _CLEAR * z))
    piece = BELOW
    if program.jump is not None:
        piece = jnp.where(active[2] & active[3], AT_KINK, jnp.where(s[2] > s[3], ABOVE, BELOW))
    piece = jnp.where(
        active[0] & ((s[0] < s[1]) | ~active[1]), AT_LOWER, jnp.where(active[1], AT_UPPER, piece)
    )
    piece = padded(piece, len(y), BELOW)
    if program.barrier is not None:
        piece = jnp.where(program.barrier > 0, BELOW, piece)
    return Guess(y, nu, piece)


def revised(
    program: Program, guess: Guess, y: Lanes, nu: Lanes, gradient: Lanes, interior: Lanes, data_dtype: Any
) -> tuple[Guess, Mask]:
    """After a step on `guess`: hold what has crossed a corner, and release what is pulled away from one.

    What has gone all but the whole way from the `interior` point to a corner is there but for the data's
    rounding, as the zeros of a sparse recovery are. It is held too. The mask shows where a change is a
    mistake.
    """
    landed, share = False, 3 * jnp.finfo(data_dtype).eps ** 0.5
    for corner in (*program.bounds, *([] if program.kink is None else [program.kink])):
        near = jnp.abs(y - corner) < share * jnp.abs(interior - corner)
        y, landed = jnp.where(near, corner, y), landed | near
    least, most = program.subgradients(guess.y)
    reached, released = _piece_at(program, y), guess.piece + (gradient > most) - (gradient < least)
    kinked = False if program.jump is None else program.jump > 0
    reached = jnp.where(kinked, jnp.clip(reached, guess.piece - 1, guess.piece + 1), reached)
    released = jnp.where(kinked | (released != ABOVE), released, BELOW)
    return Guess(y, nu, jnp.where(guess.held, released, reached)), guess.held | ~landed
