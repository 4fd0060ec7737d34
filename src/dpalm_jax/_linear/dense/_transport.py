"""The KKT system of optimal transport, reduced to the shorter side of the plan."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._kkt import KKTSolver, Lanes, Solve
from ._gram import Matrix, row_products, safe_cholesky
from ._kkt import by_item


class TransportKKT(KKTSolver):
    """For an A that sums a plan's rows and its columns. What it factors is no larger than the plan."""

    in_rows: Float[Array, "rows columns lanes"]  # each variable's entry in the sum of its row
    in_columns: Float[Array, "rows columns lanes"]

    @property
    def n(self) -> int:
        return self.in_rows[..., 0].size

    @property
    def size(self) -> int:
        return self.n + sum(self.in_rows.shape[:2])

    def _parts(self, z: Lanes) -> tuple[Array, Array, Array]:
        rows = self.n + len(self.in_rows)
        return z[: self.n].reshape(self.in_rows.shape), z[self.n : rows, None], z[None, rows:]

    def product(self, z: Lanes) -> Lanes:
        x, rows, columns = self._parts(z)
        on_plan = (self.in_rows * rows + self.in_columns * columns).reshape(self.n, -1)
        return jnp.concatenate([on_plan, (self.in_rows * x).sum(axis=1), (self.in_columns * x).sum(axis=0)])

    def without_quadratic(self) -> "TransportKKT":
        return self

    def scaled(self, scale: Lanes) -> "TransportKKT":
        x, rows, columns = self._parts(scale)
        return TransportKKT(self.in_rows * x * rows, self.in_columns * x * columns)

    def factor(self, weights: Lanes) -> Solve:
        n, (rows, columns, _), top = self.n, self.in_rows.shape, self._parts(weights)[0]
        diagonal = (jax.tree.map(jnp.square, self).product(1 / weights) - weights)[n:]
        links, long, short = self.in_rows * self.in_columns / top, slice(None, rows), slice(rows, None)
        if rows < columns:
            links, long, short = links.swapaxes(0, 1), short, long

        def factor(W: Matrix, d: Array) -> tuple:
            return W, d[long], safe_cholesky(jnp.diag(d[short]) - row_products(W.T * jax.lax.rsqrt(d[long])))

        def solve(factors: tuple, r: Array) -> Array:
            W, d, L = factors
            on_short = cho_solve((L, True), r[short] - (r[long] / d) @ W)
            return jnp.concatenate([(r[long] - W @ on_short) / d, on_short][:: -1 if rows < columns else 1])

        on_sums = by_item(factor, solve, jnp.moveaxis(links, -1, 0), diagonal.T)

        def whole(rhs: Lanes) -> Lanes:
            nu = jnp.concatenate([jnp.zeros_like(rhs[:n]), on_sums((self.product(rhs / weights) - rhs)[n:])])
            return jnp.where(self.is_variable, (rhs - self.product(nu)) / weights, nu)

        return whole
