"""A cone form with functions of its rows, and the changes to it that are not affine in the parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..prox.numerics._arrays import safe_sqrt
from ._affine import NO_BOUND, Affine, Entries, as_index, constants
from ._terms import AtomTerm, Vectors

Indices = Int[np.ndarray, " _"]


class Cones(NamedTuple):
    """The cones, in the order of their rows."""

    zero: int
    nonneg: int
    second_order: list[int]  # the length of each
    semidefinite: list[tuple[int, int]]  # the number and side of each stack's matrices, with a row an entry
    exponential: int
    power: list[float]  # the exponent of each


class ConeForm(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + r + Σ `terms`, subject to Ax + b in `cones`.

    Attributes:
        cost: The column (q, r). Where x has no variable, q has the weight of a term, or nothing.
        is_variable: For each column.
        is_constraint: For each row. The others are arguments of terms, or gone.
        sources: The number of vectors that the parameters give.
        derived: The further vectors that entries may refer to, each as a function of those before it.
        dual_units: For each row that is restated, its multiplier over that of the user's row.
    """

    P: Entries
    cost: Entries
    A: Entries
    b: Entries
    cones: Cones
    terms: list[AtomTerm]
    is_variable: Bool[np.ndarray, " n"]
    is_constraint: Bool[np.ndarray, " m"]
    sources: int
    derived: tuple[Callable[[Vectors, Any], Array], ...] = ()
    dual_units: Entries = constants(np.zeros(0, int), np.zeros(0))

    def with_vector(self, function: Callable[..., Array], rows: Indices) -> tuple["ConeForm", Entries]:
        """With one more derived vector, and a column that holds its entries in these rows."""
        column = constants(rows, np.ones(len(rows)))._replace(
            source=np.full(len(rows), self.sources + len(self.derived)), element=np.arange(len(rows))
        )
        return self._replace(derived=(*self.derived, function)), column


def with_roots(form: ConeForm, rows: Indices) -> ConeForm:
    """With the square root of b in these rows."""
    if not len(rows):
        return form
    form, roots = form.with_vector(functools.partial(_root, form.b.in_rows(rows).vector(len(rows))), rows)
    b = form.b.where(~np.isin(form.b.row, rows)).joined(roots)
    return form._replace(b=b, dual_units=form.dual_units.joined(roots.scaled(2)))  # d b = 2 √b d √b


def _root(square: Affine, vectors: Vectors, dtype: Any) -> Float[Array, " _"]:
    """A negative limit stays infeasible, and one that is none stays none."""
    v = jnp.asarray(square(vectors, dtype))
    is_none = v >= NO_BOUND
    return jnp.where(is_none, jnp.inf, jnp.sign(v) * safe_sqrt(jnp.abs(jnp.where(is_none, 1, v))))


def without_epigraphs(form: ConeForm, rows: Indices, columns: Indices) -> ConeForm:
    """Without rows c t + g(x) ≥ 0 and their variables t, which occur nowhere else but in the cost q t.

    Stationarity in t gives the multiplier λ = q / c, so the Lagrangian's term −λ g(x) is part of the cost.
    """
    if not len(rows):
        return form
    A, count = form.A.in_rows(rows), len(rows)
    on_t = A.column == columns[A.row]
    g = A.where(~on_t).joined(form.b.in_rows(rows))
    products = functools.partial(
        _lagrangian_terms,
        form.cost.in_rows(columns).vector(count),
        A.where(on_t).vector(count),
        Affine(g.row.shape, np.arange(len(g.row)), g),
        as_index(g.row),
    )
    form, terms = form.with_vector(products, g.column)
    is_variable, is_constraint = form.is_variable.copy(), form.is_constraint.copy()
    is_variable[columns] = is_constraint[rows] = False
    return form._replace(cost=form.cost.joined(terms), is_variable=is_variable, is_constraint=is_constraint)


def _lagrangian_terms(
    q: Affine, c: Affine, g: Affine, rows: Indices, vectors: Vectors, dtype: Any
) -> Float[Array, " _"]:
    multiplier = jnp.asarray(q(vectors, dtype)) / c(vectors, dtype)
    # With a negative one the problem has no minimum, and `solve` reports the NaN.
    return -jnp.where(multiplier < 0, jnp.nan, multiplier)[rows] * g(vectors, dtype)
