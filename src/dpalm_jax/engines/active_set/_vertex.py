"""What the pivots carry: the minimiser on a working set, and the coordinate that is entering it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..conic._program import Program
from ._basis import Basis
from ._lanes import (
    Flags,
    Matrices,
    Numbers,
    Vectors,
)
from ._limits import Limits
from ._matrices import Hessian

# Each is added to a coordinate's piece. It is to be held there whatever its multiplier, as a guess or for
# good; or it is left out as redundant.
GUESSED, EQUALITY, EXCUSED = 5, 10, -5


def plain(piece: Vectors) -> Vectors:
    """Without those marks."""
    return piece - GUESSED * jnp.floor((piece + 0.5) * (1 / GUESSED))


class Columns(NamedTuple):
    """What each column of J knows of the coordinate that it holds. All is FREE on a free one."""

    held: Vectors
    corner: Vectors
    least: Vectors  # of its multiplier
    most: Vectors


class Vertex(NamedTuple):
    """The minimiser on a working set."""

    x: Vectors
    J: Matrices
    table: Float[Array, "4 n lanes"]  # `Columns`, as one array and so one kernel
    multiplier: Vectors  # of each column
    piece: Vectors  # of each coordinate

    @property
    def columns(self) -> Columns:
        return Columns(*self.table)

    @property
    def basis(self) -> Basis:
        return Basis(self.J, self.table[0])


class Setting(NamedTuple):
    program: Program
    normals: Vectors  # the rows of [I; A], end to end
    H: Hessian
    limits: Limits
    noise: Numbers  # of an entry of J, beside the norm of its column
    tolerance: Numbers
    least_size: Numbers  # how far the bounds keep y from zero


class PivotState(NamedTuple):
    vertex: Vertex
    entering: Numbers  # 2 (1 + its coordinate), and 1 more if its λ rises; or zero for none
    carried: Numbers  # how far its λ has moved
    unchecked: Flags  # a multiplier may be out of its range
    blocked: Flags  # by a conflict between the entering coordinate and the held ones
    steps_left: Numbers
    moves_left: Numbers
    running: Flags = None  # type: ignore

    def judged(self) -> "PivotState":
        unfinished = ((self.entering != 0) | self.unchecked) & ~self.blocked
        return self._replace(running=unfinished & (self.steps_left > 0) & (self.moves_left > 0))
