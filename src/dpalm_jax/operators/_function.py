"""A map known only by its product with a vector."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._inputs import NON_NEGATIVE, NOT_NAN, Rule
from ._base import Operator, Shape, as_shape


def probe(shape: Shape, dtype: Any) -> Float[Array, "..."]:
    """A fixed array of unit variance that looks random to any operator."""
    # An integer hash: jax.random would take longer to compile than the rest of a small solve.
    bits = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return (((bits >> 8).astype(dtype) / 2**23 - 1) * 3**0.5).reshape(shape)


def _try_types(matvec: Callable[[Array], Array], shape: Shape) -> tuple[str | None, Any]:
    """The one float type that `matvec` takes, as a convolution does, or else None; and what it returns."""
    usual = list(dict.fromkeys([jnp.result_type(float).name, "float32"]))
    results, errors = {}, []
    for dtype in (*usual, "bfloat16", "float16"):
        if dtype in usual or not results:
            try:
                results[dtype] = jax.eval_shape(lambda dtype=dtype: matvec(jnp.zeros(shape, dtype)))
            except (TypeError, ValueError) as error:
                errors.append(error)
    if not results:
        raise errors[0]
    dtype = next(iter(results))
    return dtype if errors else None, results[dtype]


class LineaxProduct(eqx.Module):
    operator: Any

    def __call__(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        # Lineax traced its function when it was built, at the default precision of products. Transposing it
        # twice gives the same map, with products at the precision that is set now.
        x = x.astype(self.operator.in_structure().dtype)
        y, transpose = jax.vjp(self.operator.mv, jnp.zeros_like(x))
        return jax.vjp(transpose, jnp.zeros_like(y))[1]((x,))[0]


class Function(Operator):
    """x ↦ matvec(x), for a linear JAX function of arrays of `in_shape`. JAX derives its transpose.

    A scalar or vector `gram` declares that AAᵀ is that diagonal, which gives the linear step a closed
    form. Arrays that `matvec` holds or closes over are differentiable, and keep their types.
    """

    matvec: Callable[[Array], Array]
    gram: Float[Array, "..."] | None
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    _takes: str | None = eqx.field(static=True, repr=False)  # the type of x, if `matvec` insists on one
    _width: str | None = eqx.field(static=True, repr=False)  # the type that it counts as in a problem's data
    _rules: ClassVar[dict[str, Rule]] = {"gram": NON_NEGATIVE, "matvec": NOT_NAN}

    def __init__(
        self, matvec: Callable[[Array], Array], in_shape: int | Sequence[int], gram: ArrayLike | None = None
    ) -> None:
        if not callable(matvec):
            raise TypeError("Function: matvec must be callable. Pass a matrix to the constraint directly.")
        self.matvec = matvec
        self.in_shape = as_shape(in_shape, "Function: in_shape")
        self._takes, result = _try_types(matvec, self.in_shape)
        if not isinstance(result, jax.ShapeDtypeStruct) or not jnp.issubdtype(result.dtype, jnp.floating):
            raise TypeError(
                f"Function: matvec must return one real array, but returns {result}. "
                "Concatenate several results, or the real and imaginary parts."
            )
        self.out_shape = result.shape
        # A solve in a wider type than the function's would ask for more digits than it gives.
        is_narrow = result.dtype != jnp.result_type(float)
        self._width = result.dtype.name if is_narrow or isinstance(matvec, LineaxProduct) else None
        self.gram = None if gram is None else self._array("gram", gram)
        if self.gram is not None and self.gram.ndim and self.gram.size != result.size:
            raise ValueError(
                f"Function: gram has shape {self.gram.shape}, but matvec returns shape {result.shape}. "
                "Pass a scalar, or the diagonal of A Aᵀ."
            )

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.matvec(x.astype(self._takes or x.dtype)).astype(x.dtype)

    def _squared(self, dtype: Any) -> Operator:
        norms = self._gram()
        if norms is None:
            norms = jnp.mean(self.apply(probe(self.in_shape, dtype)) ** 2)
        return _EvenRows(totals=jnp.broadcast_to(norms, self.out_shape), in_shape=self.in_shape)

    def _gram(self) -> ArrayLike | None:
        return self.gram if self.gram is None or not self.gram.ndim else self.gram.reshape(self.out_shape)


class _EvenRows(Operator):
    """The map whose row i spreads `totals[i]` evenly over its entries."""

    totals: Float[Array, "..."]
    in_shape: Shape = eqx.field(static=True)

    @property
    def out_shape(self) -> Shape:
        return self.totals.shape

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.totals * jnp.mean(x)

    def _squared(self, dtype: Any) -> Operator:
        return _EvenRows(totals=self.totals**2 / self._sizes[1], in_shape=self.in_shape)
