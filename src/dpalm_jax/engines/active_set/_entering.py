"""The choice of the coordinate that enters the working set, and of the corner that it moves to."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..conic._guess import ABOVE, AT_KINK, AT_LOWER, AT_UPPER, BELOW
from ..conic._program import Program
from ._lanes import (
    Flags,
    Numbers,
    Vectors,
    label_of_largest,
    picked,
    places,
)
from ._vertex import EQUALITY, GUESSED

_FAR = 1e30  # a violation that no other exceeds


class Entering(NamedTuple):
    """It starts with the fields of `Columns`."""

    coordinate: Numbers
    corner: Numbers
    least: Numbers
    most: Numbers
    sign: Numbers
    piece: Numbers  # that it moves to
    start: Numbers  # its λ before
    is_forced: Numbers

    @property
    def forced(self) -> Flags:
        return self.is_forced > 0


def most_violated(program: Program, y: Vectors, piece: Vectors) -> Numbers:
    """Equalities come first, then a guess. A coordinate that just touches is held too, for the derivative."""
    lower, upper, free = program.lower, program.upper, piece == BELOW
    if program.kink is not None and program.jump is not None:
        lower, free = jnp.where(piece == ABOVE, program.kink, lower), free | (piece == ABOVE)
        upper = jnp.where((piece == BELOW) & (program.jump > 0), program.kink, upper)
    over, under, forced = y - upper, lower - y, piece >= GUESSED
    violation = jnp.where(over > under, over, under)
    score = jnp.where(forced, piece * _FAR, jnp.where(free, jnp.where(violation > _FAR, _FAR, violation), -1))
    labels = 2 * places(len(y), np.int32) + 2 + ((over > under) | forced)
    return label_of_largest(score, labels, 2 * len(y) + 2)


def decoded(entering: Numbers) -> tuple[Numbers, Flags]:
    half = jnp.floor(entering / 2)
    return half - 1, entering > 2 * half


def described(program: Program, pieces: Vectors, entering: Numbers) -> Float[Array, "8 lanes"]:
    """The fields of `Entering`."""
    coordinate, rises = decoded(entering)
    present, jump = picked(pieces, coordinate), jnp.zeros_like(entering)
    forced, is_equality = (present >= GUESSED) & rises, present == EQUALITY
    piece = jnp.where(rises, AT_UPPER, AT_LOWER)
    if program.jump is not None:
        jump = picked(program.jump, coordinate)
        piece = jnp.where((jump > 0) & (rises == (present == BELOW)), AT_KINK, piece)
    piece = jnp.where(forced, jnp.where(is_equality, AT_LOWER, present - GUESSED), piece)
    corner = picked(
        program.bounds.reshape(2 * len(pieces), -1), coordinate + len(pieces) * (piece == AT_UPPER)
    )
    if program.kink is not None:
        corner = jnp.where(piece == AT_KINK, picked(program.kink, coordinate), corner)
    fields = Entering(
        coordinate=coordinate,
        corner=corner,
        least=jnp.where(piece == AT_LOWER, -jnp.inf, jnp.where(piece == AT_UPPER, jump, 0)),
        most=jnp.where((piece == AT_UPPER) | is_equality, jnp.inf, jnp.where(piece == AT_KINK, jump, 0)),
        sign=jnp.where(rises, 1, -1).astype(entering.dtype),
        piece=piece,
        start=jnp.where(present == ABOVE, jump, 0),
        is_forced=forced.astype(entering.dtype),
    )
    return jnp.stack(fields)
