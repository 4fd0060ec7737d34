"""The lasso with a learned dictionary."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import Problem, prox
from ._base import Layer, as_input, as_options, as_size
from ._storage import Constant


class SparseCodingLayer(Layer):
    """Maps a signal y to the code x that minimises ½‖Dx − y‖² + weight ‖x‖₁, and learns D and the weight.

    Args:
        in_size: The length of a signal.
        out_size: The length of a code, which is the number of atoms.
        weight: The first value of the weight. Larger gives sparser codes.
        dtype: The parameters' type. By default, JAX's default float.
        key: The random key for the atoms.
        **options: Keywords of `dpalm_jax.solve`, such as `rtol` or `derivative`.

    Attributes:
        atoms: The columns of D, before they are scaled to length 1.
        log_weight: The logarithm of the weight.
    """

    atoms: Float[Array, "in_size out_size"]
    log_weight: Float[Array, ""]
    _options: Constant = eqx.field(static=True)

    def __init__(
        self,
        in_size: int,
        out_size: int,
        *,
        weight: float = 0.1,
        dtype: Any = float,
        key: PRNGKeyArray,
        **options: Any,
    ) -> None:
        shape = (
            as_size(in_size, "SparseCodingLayer: in_size"),
            as_size(out_size, "SparseCodingLayer: out_size"),
        )
        if not 0 < weight < math.inf:
            raise ValueError(f"SparseCodingLayer: weight must be finite and positive; got {weight!r}.")
        self.atoms = jax.random.normal(key, shape, dtype) / shape[0] ** 0.5
        self.log_weight = jnp.array(math.log(weight), self.atoms.dtype)
        self._options = as_options(self, options)

    @property
    def dictionary(self) -> Float[Array, "in_size out_size"]:
        """D. Its columns have length 1, or training could escape the penalty by lengthening them."""
        squares = jnp.sum(self.atoms**2, axis=0, keepdims=True)
        return self.atoms * jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))

    @property
    def weight(self) -> Float[Array, ""]:
        """The weight of the ℓ₁ norm."""
        return jnp.exp(self.log_weight)

    def problem(self, y: ArrayLike) -> Problem:
        """The lasso for the signal `y`."""
        y = as_input(y, "SparseCodingLayer: y", self.atoms.shape[:1])
        return Problem(prox.LeastSquares(self.dictionary, y) + prox.L1(self.weight))
