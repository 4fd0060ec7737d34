"""A quadratic program whose data is all learned."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import AtMost, Equal, Problem, prox
from .._inputs import widest
from ._base import Layer, as_input, as_options, as_size
from ._storage import Constant


class QPLayer(Layer):
    """Maps q to the minimiser of ½xᵀPx + qᵀx subject to Gx ≤ h and Ax = b, and learns P, G, h, A and b.

    P = root rootᵀ + ridge I, h = G point + softplus(margin) and b = A point. So whatever values the
    parameters take, the problem is strictly convex and `point` is feasible.

    Args:
        size: The length of q and of x.
        inequalities: The number of rows of G.
        equalities: The number of rows of A, less than `size`.
        ridge: The least curvature. It is not trained.
        dtype: The parameters' type. By default, JAX's default float.
        key: The random key for G and A.
        **options: Keywords of `dpalm_jax.solve`, such as `rtol` or `derivative`.

    Attributes:
        root: A square root of P − ridge I. It starts as the identity.
        G: The inequalities' matrix.
        A: The equalities' matrix.
        point: A point that meets every constraint.
        margin: The slack of each inequality at `point`, before the softplus.
    """

    root: Float[Array, "n n"]
    G: Float[Array, "inequalities n"]
    A: Float[Array, "equalities n"]
    point: Float[Array, " n"]
    margin: Float[Array, " inequalities"]
    ridge: float = eqx.field(static=True)
    _options: Constant = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        inequalities: int = 0,
        equalities: int = 0,
        *,
        ridge: float = 1e-2,
        dtype: Any = float,
        key: PRNGKeyArray,
        **options: Any,
    ) -> None:
        size = as_size(size, "QPLayer: size")
        inequalities = as_size(inequalities, "QPLayer: inequalities", least=0)
        equalities = as_size(equalities, "QPLayer: equalities", least=0)
        if equalities >= size:
            raise ValueError(
                f"QPLayer: equalities is {equalities}, which leaves none of the {size} variables free to "
                "depend on the input. Use fewer equalities than size."
            )
        if not 0 < ridge < float("inf"):
            raise ValueError(f"QPLayer: ridge must be finite and positive; got {ridge!r}.")
        rows = jax.random.normal(key, (inequalities + equalities, size), dtype) / size**0.5
        self.root = jnp.eye(size, dtype=dtype)
        self.G, self.A = rows[:inequalities], rows[inequalities:]
        self.point, self.margin = jnp.zeros(size, dtype), jnp.zeros(inequalities, dtype)
        self.ridge = float(ridge)
        self._options = as_options(self, options)

    @jax.default_matmul_precision("highest")
    def problem(self, q: ArrayLike) -> Problem:
        """The QP with the linear cost `q`. Its constraints are a list: Gx ≤ h, then Ax = b, where present."""
        q = as_input(q, "QPLayer: q", self.point.shape)
        # Rounded to bfloat16, a P of low rank would not be convex, nor `point` feasible.
        parameters = self.root, self.G, self.A, self.point, self.margin
        root, G, A, point, margin = (array.astype(widest(*parameters)) for array in parameters)
        P = root @ root.T + self.ridge * jnp.eye(len(q), dtype=root.dtype)
        constraints = []
        if len(G):
            constraints.append(AtMost(G, G @ point + jax.nn.softplus(margin)))
        if len(A):
            constraints.append(Equal(A, A @ point))
        return Problem(prox.Quadratic(P, q), constraints)
