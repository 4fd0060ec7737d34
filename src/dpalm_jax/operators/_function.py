"""A map known only by its product with a vector."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._inputs import NON_NEGATIVE, NOT_NAN, Check, Rule
from .._jax._tracing import Traced, is_traced, trace
from ._base import Operator, Shape, as_complex, as_shape
from ._base import probe as probe
from ._holomorphy import mixes_parts

_STRETCH = -64.0  # a power of two, which rounds nothing
_NONLINEAR = 0.05  # of the result. It allows for half precision, and for an iterative solve inside


def linearity_check(product: Traced, label: str) -> Check:
    """Whether f(0) = 0 and f(c (x + y)) = c (f(x) + f(y)), for one x and y. NaN passes."""
    product, like = jax.lax.stop_gradient(product), product.program.types[0]
    x, y = probe((2, *like.shape), jnp.float32).astype(like.dtype)
    at_zero, at_x, at_y, at_sum = jax.lax.map(product, jnp.stack([0 * x, x, y, _STRETCH * (x + y)]))
    size = jnp.abs(at_x) + jnp.abs(at_y)
    is_shifted = jnp.abs(at_zero) > 4 * jnp.finfo(size.dtype).eps * size
    is_curved = jnp.abs(at_sum / _STRETCH - at_x - at_y) > _NONLINEAR * size.max(initial=0)
    message = f"{label} must be linear, but is affine or nonlinear. Move a constant to the right-hand side."
    return Check(~jnp.any(is_shifted | is_curved), message)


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
    _returns_complex: bool = eqx.field(static=True, repr=False)
    _rules: ClassVar[dict[str, Rule]] = {"gram": NON_NEGATIVE, "matvec": NOT_NAN}

    def __init__(
        self, matvec: Callable[[Array], Array], in_shape: int | Sequence[int], gram: ArrayLike | None = None
    ) -> None:
        if not callable(matvec):
            raise TypeError("Function: matvec must be callable. Pass a matrix to the constraint directly.")
        self.matvec = matvec
        self.in_shape = as_shape(in_shape, "Function: in_shape")
        self._takes, result = _try_types(matvec, self.in_shape)
        if not isinstance(result, jax.ShapeDtypeStruct) or not jnp.issubdtype(result.dtype, jnp.inexact):
            raise TypeError(
                f"Function: matvec must return one array, but returns {result}. Concatenate several results."
            )
        self.out_shape = result.shape
        self._returns_complex = jnp.issubdtype(result.dtype, jnp.complexfloating)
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
        if self._returns_complex:  # a solve sees it only as a real function of pairs: see `_pairs.py`
            return self.matvec(x)
        if jnp.iscomplexobj(x) and self._mixes_parts:
            return as_complex(self.matvec(x))
        return self.matvec(x.astype(self._takes or x.dtype)).astype(x.dtype)

    def _traced(self, _: Shape, dtype: Any) -> "Function":
        if is_traced(self.matvec):
            return self
        x = jax.ShapeDtypeStruct(self.in_shape, self._takes or dtype)
        return eqx.tree_at(lambda A: A.matvec, self, trace(self.matvec, x, jacobian="constant"))

    @property
    def _is_complex(self) -> bool:
        return self._returns_complex

    @property
    def _mixes_parts(self) -> bool:
        return not is_traced(self.matvec) and mixes_parts(self.matvec, self.in_shape, self._takes or float)

    def _relations(self) -> list[Check]:
        return (
            [linearity_check(self.matvec, self._label("matvec"))] if isinstance(self.matvec, Traced) else []
        )

    def _gram(self) -> ArrayLike | None:
        return self.gram if self.gram is None or not self.gram.ndim else self.gram.reshape(self.out_shape)
