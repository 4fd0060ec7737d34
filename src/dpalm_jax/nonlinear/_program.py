"""The program on flat vectors:  minimise f(x)  subject to  c_E(x) = 0,  c_I(x) ≤ 0,  lower ≤ x ≤ upper."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax._tracing import Traced

_ABSENT = -1e20  # stands for an inequality of −∞, as `x - upper` is where a limit is infinite


class SmoothProgram(eqx.Module):
    functions: Traced  # x ↦ (f, the pytree of c_E, the pytree of c_I)
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    equalities: int = eqx.field(static=True)
    inequalities: int = eqx.field(static=True)

    @property
    def n(self) -> int:
        return self.lower.shape[-1]

    @property
    def m(self) -> int:
        return self.equalities + self.inequalities

    def values(self, x: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """f, and the rows c = (c_E, c_I)."""
        f, equalities, inequalities = self.functions(x)
        rows = [row.ravel() for row in jax.tree.leaves(equalities)]
        rows += [jnp.where(row < _ABSENT, _ABSENT, row).ravel() for row in jax.tree.leaves(inequalities)]
        return f, jnp.concatenate([jnp.zeros(0, x.dtype), *rows])

    def conditions(
        self, point: Float[Array, " n+m"], weights: Float[Array, " 1+m"] | None = None
    ) -> tuple[Float[Array, " n+m"], Float[Array, ""]]:
        """The gradient (∇f + Aᵀy, c) of the Lagrangian f + yᵀc in `point` = (x, y), and f.

        Its Jacobian is the KKT matrix [[H, Aᵀ], [A, 0]]. f and the rows are first multiplied by `weights`.
        """
        weights = jnp.ones(1 + self.m, point.dtype) if weights is None else weights
        (f, c), pull_back = jax.vjp(self.values, point[: self.n])
        (gradient,) = pull_back((weights[0], weights[1:] * point[self.n :]))
        return jnp.concatenate([gradient, weights[1:] * c]), weights[0] * f
