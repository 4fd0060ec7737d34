"""Guesses of the active set: read from the path, or revised after a step on the last guess."""

from typing import Any

import jax.numpy as jnp

from ..._linear._kkt import Lanes
from ..conic._guess import ABOVE, AT_KINK, AT_LOWER, AT_UPPER, BELOW, Guess, piece_at
from ..conic._program import Mask, Program
from ..conic.cones._base import Pair

_CLEAR = 1e6  # a ratio of slack and multiplier


def of_path(program: Program, y: Lanes, nu: Lanes, before: Pair, pair: Pair) -> Guess:
    """Tapia's indicator: a side is active if its slack shrinks faster than its multiplier, in any units."""
    s, z = pair
    active = s < z
    # After a short step the indicator is noise, so it does not overrule a clear case.
    if program.has_active_sets:
        shrinks_faster = s * before.multiplier < z * before.slack
        active = (_CLEAR * s < z) | (shrinks_faster & (s < _CLEAR * z))
    piece = BELOW
    if program.jump is not None:
        piece = jnp.where(active[2] & active[3], AT_KINK, jnp.where(s[2] > s[3], ABOVE, BELOW))
    piece = jnp.where(
        active[0] & ((s[0] < s[1]) | ~active[1]), AT_LOWER, jnp.where(active[1], AT_UPPER, piece)
    )
    piece = program.orthant.padded(piece, BELOW)
    if program.barrier is not None:
        piece = jnp.where(program.barrier > 0, BELOW, piece)
    return Guess(y, nu, piece)


def revised(
    program: Program, guess: Guess, y: Lanes, nu: Lanes, gradient: Lanes, interior: Lanes, data_dtype: Any
) -> tuple[Guess, Mask]:
    """After a step on `guess`: hold what has crossed a corner, and release what has a wrong multiplier.

    What has gone all but the whole way from the `interior` point to a corner is there but for the data's
    rounding, as the zeros of a sparse recovery are. It is held too. The mask shows where a change is a
    mistake.
    """
    landed, share = False, 3 * jnp.finfo(data_dtype).eps ** 0.5
    for corner in (*program.bounds, *([] if program.kink is None else [program.kink])):
        near = jnp.abs(y - corner) < share * jnp.abs(interior - corner)
        y, landed = jnp.where(near, corner, y), landed | near
    least, most = program.subgradients(guess.y)
    reached, released = piece_at(program, y), guess.piece + (gradient > most) - (gradient < least)
    kinked = False if program.jump is None else program.jump > 0
    reached = jnp.where(kinked, jnp.clip(reached, guess.piece - 1, guess.piece + 1), reached)
    released = jnp.where(kinked | (released != ABOVE), released, BELOW)
    return Guess(y, nu, jnp.where(guess.held, released, reached)), guess.held | ~landed
