"""Several reductions in one pass."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# A single pass adds in order, so it is slower and less accurate on long vectors than XLA's tree of sums.
_LONG = 2**13
VECTOR_LANES = 32  # XLA's CPU back end unrolls a shorter last axis, and then does not vectorise it


def statistics(
    sums: Sequence[Float[Array, "n *lanes"]] = (), maxima: Sequence[Float[Array, "n *lanes"]] = ()
) -> list[Float[Array, "*lanes"]]:
    """Each sum along the first axis, then each maximum with zero, without a gradient.

    XLA's CPU back end compiles three kernels for every reduction, but one for all of these together.
    """
    vectors = jax.lax.stop_gradient(jnp.broadcast_arrays(*sums, *maxima))
    count = len(sums)  # `combine` outlives the trace, so it must not hold the vectors
    if len(vectors[0]) > _LONG:
        return [v.sum(axis=0) if i < count else v.max(axis=0, initial=0) for i, v in enumerate(vectors)]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [a + b if i < count else jnp.maximum(a, b) for i, (a, b) in pairs]

    def by_lanes(*vectors: Array) -> list[Array]:
        return jax.lax.reduce(list(vectors), [jnp.zeros((), v.dtype) for v in vectors], combine, (0,))

    def by_rows(*vectors: Array) -> list[Array]:
        """A reduction takes one lane at a time on a CPU, where this takes all of them."""
        zeros = [jnp.zeros(v.shape[1:], v.dtype) for v in vectors]
        return jax.lax.scan(lambda totals, rows: (combine(totals, rows), None), zeros, vectors)[0]

    if vectors[0].ndim == 2 and vectors[0].shape[1] >= VECTOR_LANES:
        return jax.lax.platform_dependent(*vectors, cpu=by_rows, default=by_lanes)
    return by_lanes(*vectors)
