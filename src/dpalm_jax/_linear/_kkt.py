"""The one system behind every Newton step and every derivative.

    [ P + D₁    Aᵀ  ] [ x ]   [ a ]
    [    A     −D₂  ] [ ν ] = [ c ]

D₁ and D₂ are positive and diagonal: the *weights*, which include P's own diagonal. A block of D₂, as a cone
has, is brought to that form by transforming the cone's rows of A. The matrix is quasi-definite, so its
unknowns can be eliminated in any order. A vector holds one item in each column, a *lane*, so that XLA
vectorises over items.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model._lifting import ConeStack

Lanes = Float[Array, "unknowns lanes"]
PerLane = Float[Array, " lanes"]
Solve = Callable[[Lanes], Lanes]
# Given which cone each leading entry belongs to, it maps (cones, length, columns, lanes) to the same shape.
RowMap = Callable[[np.ndarray | slice, Array], Array]


def with_stacks(vector: Lanes, stacks: Sequence[ConeStack], pieces: Sequence[Array | float]) -> Lanes:
    """`vector` with `pieces` on the rows of `stacks`, which are its last."""
    if not stacks:
        return vector
    full = [
        jnp.broadcast_to(p, (s.count, s.length, vector.shape[1])) for s, p in zip(stacks, pieces, strict=True)
    ]
    return jnp.concatenate(
        [vector[: stacks[0].start], *(piece.reshape(-1, vector.shape[1]) for piece in full)]
    )


def largest_in_cone(vector: Lanes, stacks: Sequence[ConeStack]) -> Lanes:
    """`vector` with the largest entry of each cone across that cone."""
    return with_stacks(vector, stacks, [stack.of(vector).max(axis=1, keepdims=True) for stack in stacks])


class KKTMatrix(eqx.Module):
    """The matrix without its diagonal. Its leaves are the entries, so `jax.tree.map` acts on each."""

    if TYPE_CHECKING:  # a type checker would take an abstract variable for a constructor's argument
        n: int = eqx.field(init=False)
        size: int = eqx.field(init=False)
    else:
        n: eqx.AbstractVar[int]
        size: eqx.AbstractVar[int]

    @property
    def is_variable(self) -> Bool[Array, "unknowns 1"]:
        return jnp.asarray(np.arange(self.size)[:, None] < self.n)

    @abc.abstractmethod
    def product(self, z: Lanes) -> Lanes: ...

    @abc.abstractmethod
    def scaled(self, scale: Lanes) -> Self:
        """With rows and columns multiplied by `scale`."""

    def magnitudes(self, z: Lanes) -> Lanes:
        """The sum of the sizes of the terms in `product(z)`."""
        return jax.tree.map(jnp.abs, self).product(jnp.abs(z))


class KKTSolver(KKTMatrix):
    """A matrix that can be factored for any weights."""

    @abc.abstractmethod
    def without_quadratic(self) -> Self: ...

    @abc.abstractmethod
    def factor(self, weights: Lanes) -> Solve:
        """A solver for the system with this diagonal, signs included. A breakdown gives NaN."""

    @property
    def gram_side(self) -> int:
        """Of the Gram matrix that a factor forms, if it does."""
        return 0

    @property
    def pivots(self) -> bool:
        """Whether a factor chooses its order by the entries, and so squares no row."""
        return False

    def transformed(self, stacks: Sequence[ConeStack], maps: Sequence[RowMap]) -> Self:
        """With the rows of each cone mapped."""
        assert not stacks
        return self

    def where(self, chosen: Bool[Array, " lanes"], other: "KKTSolver") -> Self:
        return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), self, other)

    def pivot_rounding(self, stacks: Sequence[ConeStack], added: Lanes) -> Lanes:
        """What rounding may take from a pivot that has gained the cones' scaled rows, and `added`."""
        if stacks:
            in_cones = with_stacks(jnp.zeros_like(added), stacks, [1.0] * len(stacks))
            added += jax.tree.map(jnp.square, self).product(in_cones)
        return 10 * jnp.finfo(added.dtype).eps * added
