"""Refinement: from a regularised factor to the solution of the system itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._reduce import statistics
from ._kkt import KKTSolver, Lanes, Solve


class Guess(NamedTuple):
    z: Lanes
    coupling: Lanes  # the matrix without its diagonal, times z


class _State(NamedTuple):
    guess: Guess
    earlier: tuple[tuple[Lanes, ...], ...]  # directions, their couplings, and their images of norm 1
    going: Bool[Array, " lanes"]
    passes: Int[Array, ""]


def refine(
    kkt: KKTSolver,
    weights: Lanes,
    solve: Solve,
    rhs: Lanes,
    guess: Guess,
    is_short: Callable[[Guess], Bool[Array, " lanes"]],
    going: Bool[Array, " lanes"],
    limit: ArrayLike,
    memory: int,
    longest: Array | float = jnp.inf,
) -> tuple[Guess, Bool[Array, " lanes"]]:
    """Improve `guess` in the lanes that are `going`, while it `is_short`. Returns which still are.

    Plain refinement all but stalls along a direction that is softer than the regularisation. Conjugate
    residuals take one long step there instead, of at most `longest` times the plain one.
    """
    norm = jax.lax.rsqrt(1 + jnp.abs(weights))
    noise = jnp.finfo(rhs.dtype).eps ** 2

    def improve(state: _State) -> _State:
        (z, coupling), earlier = state.guess, state.earlier
        residual = rhs - coupling - weights * z
        direction = solve(residual)
        pull = kkt.product(direction)
        new = direction, pull, norm * (pull + weights * direction)
        for share, old in zip(statistics([new[2] * old[2] for old in earlier]), earlier, strict=True):
            new = jax.tree.map(lambda a, b, share=share: a - share * b, new, old)
        along, square, size = statistics([new[2] * norm * residual, new[2] ** 2, new[0] ** 2])
        moves = state.going & (square > noise * size)  # otherwise the image is rounding, or NaN
        unit = jax.lax.rsqrt(square)
        length = jnp.where(moves, jnp.clip(along / square, -longest, longest) / unit, 0)
        new = jax.tree.map(lambda v: jnp.where(moves, v * unit, 0), new)
        guess, earlier = Guess(z + length * new[0], coupling + length * new[1]), (*earlier[1:], new)
        return _State(guess, earlier, state.going & is_short(guess), state.passes + 1)

    start = _State(guess, ((jnp.zeros_like(rhs),) * 3,) * memory, going, jnp.int32(0))
    end = jax.lax.while_loop(lambda state: state.going.any() & (state.passes < limit), improve, start)
    return end.guess, end.going
