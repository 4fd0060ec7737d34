"""A function with a domain needs its argument inside it at every step, which rows Ax − b cannot promise.

So on rows it moves to a new block of variables, and the rows become Ax − b − copy = 0.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._model._form import Part, StandardForm, Vector
from ..._model._lifting import block_diagonal
from ..._model._local_prox import coupled_form, inequality_count
from ...operators import Identity
from ...operators._matrices import Grid, join, split


class Copies:
    """`form` has the new blocks after the others."""

    def __init__(self, original: StandardForm) -> None:
        self.original = self.form = original
        conics = [coupled_form(part, original.dtype) for part in original.slacks]
        self.rows = [i for i, conic in enumerate(conics) if conic and conic.users and conic.users.has_domain]
        if not self.rows:
            return
        A, P, moved = original.A, original.P, [original.slacks[i] for i in self.rows]
        widths = A.widths + tuple(part.size for part in moved)
        cells = tuple(
            row + tuple(-Identity(A.heights[i]) if i == j else None for j in self.rows)
            for i, row in enumerate(A.cells)
        )
        self.form = StandardForm(
            P=P and block_diagonal([row[i] for i, row in enumerate(P.cells)] + [None] * len(moved), widths),
            q=jnp.concatenate([original.q, jnp.zeros(sum(widths) - original.n, original.dtype)]),
            constant=original.constant,
            A=Grid(cells, A.heights, widths),
            b=original.b,
            blocks=original.blocks + tuple(Part(part.function, part.shape, False) for part in moved),
            slacks=tuple(
                Part(None, s.shape, True) if i in self.rows else s for i, s in enumerate(original.slacks)
            ),
        )

    def _replaced(self, on_rows: Vector, pieces: list[Vector]) -> list[Vector]:
        rows = split(on_rows, self.original.A.heights)
        return [pieces[self.rows.index(i)] if i in self.rows else own for i, own in enumerate(rows)]

    def variables(self, y: Vector) -> Vector:
        """From a vector like the original's y: its x, then the rows that have a copy."""
        n = self.original.n
        rows = split(y[n:], self.original.A.heights)
        return join([y[:n], *(rows[i] for i in self.rows)], y.dtype)

    def extended(self, y: Vector) -> Vector:
        """With the rows as they are, and zero on the copies."""
        n = self.original.n
        return jnp.concatenate([y[:n], jnp.zeros(self.form.n - n, y.dtype), y[n:]])

    def restored(self, y: Vector) -> Vector:
        """From a vector like the new y: each copy takes the place of its rows."""
        n, end = self.original.n, self.form.n
        copies = split(y[n:end], tuple(self.original.A.heights[i] for i in self.rows))
        return join([y[:n], *self._replaced(y[end:], copies)], y.dtype)

    def dropped(self, y: Vector) -> Vector:
        """From a vector like the new y, without the copies."""
        return jnp.concatenate([y[: self.original.n], y[self.form.n :]])

    def sources(self) -> Int[np.ndarray, " inequalities"]:
        """For each value of the new form's `Sublevel`s, its place among the original's."""
        counts = [inequality_count(part, self.original.dtype) for part in self.original.parts]
        places, first = np.split(np.arange(sum(counts)), np.cumsum(counts)), len(self.original.blocks)
        others = [i for i in range(len(self.original.slacks)) if i not in self.rows]
        return np.concatenate(places[:first] + [places[first + i] for i in self.rows + others])
