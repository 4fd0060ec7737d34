"""The functions that atoms become."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import prox
from ..prox.calculus._triangle import OnTriangles
from ..prox.functions._elementary import AbsolutePower, Exponential, Power
from ._affine import Affine, Entries

Vectors = Sequence[Float[Array, " _"]]

_OF_WHOLE_ARRAYS = ("LInfNorm", "Nuclear", "NegLogDet")


class Kind(NamedTuple):
    """A function, by its name in `prox`."""

    name: str
    exponent: float | None = None

    @property
    def is_entrywise(self) -> bool:
        return self.name not in ("GroupL2", *_OF_WHOLE_ARRAYS)

    @property
    def is_on_orthant(self) -> bool:
        return self.name in ("NegativeEntropy", "RelativeEntropy", "LogBarrier", "Power")


class AtomTerm(NamedTuple):
    """A weighted function of some rows of Ax + b."""

    kind: Kind
    rows: Int[np.ndarray, "..."]
    weights: Int[np.ndarray, "..."]  # the columns whose cost they are
    reference: Int[np.ndarray, "..."] | None = None  # the rows whose b is y, in x log(x / y)

    def where(self, chosen: np.ndarray) -> "AtomTerm":
        reference = None if self.reference is None else self.reference[chosen]
        return AtomTerm(self.kind, self.rows[chosen], self.weights[chosen], reference)


def stacked(terms: list[AtomTerm]) -> list[AtomTerm]:
    """The same sum in few terms: one for each entrywise function, and one for the norms of each length."""
    groups: dict[Any, list[AtomTerm]] = {}
    for i, term in enumerate(terms):
        if term.kind.name == "GroupL2" and term.rows.shape[-1] == 1:
            term = term._replace(kind=Kind("L1"))
        if term.kind.name in _OF_WHOLE_ARRAYS:
            groups[i] = [term._replace(weights=term.weights.reshape(()))]
            continue
        tail = () if term.kind.is_entrywise else term.rows.shape[-1:]
        reference = None if term.reference is None else term.reference.ravel()
        flat = AtomTerm(term.kind, term.rows.reshape(-1, *tail), term.weights.ravel(), reference)
        groups.setdefault((term.kind, tail), []).append(flat)
    return [group[0] if len(group) == 1 else _joined(group) for group in groups.values()]


def _joined(terms: list[AtomTerm]) -> AtomTerm:
    kinds, rows, weights, references = zip(*terms, strict=True)
    reference = None if references[0] is None else np.concatenate(references)
    return AtomTerm(kinds[0], np.concatenate(rows), np.concatenate(weights), reference)


class AtomFunction(NamedTuple):
    """A term's function, for any values of the parameters."""

    kind: Kind
    weight: Affine
    reference: Affine | None
    side: int  # of a matrix

    @classmethod
    def of(cls, term: AtomTerm, cost: Entries, b: Entries, factors: Any = 1.0) -> "AtomFunction":
        weight = cost.in_rows(term.weights).scaled(factors).vector(*term.weights.shape)
        reference = None if term.reference is None else b.in_rows(term.reference).vector(len(term.reference))
        return cls(term.kind, weight, reference, len(np.atleast_1d(term.rows)))

    def __call__(self, vectors: Vectors, dtype: Any) -> prox.Prox:
        weight, (name, exponent) = self.weight(vectors, dtype), self.kind
        match name:
            case "SquaredDistance":
                return prox.SquaredDistance(0.0, 2 * weight)
            case "Exponential":
                return Exponential(jnp.asarray(weight))
            case "Power" | "AbsolutePower":
                assert exponent is not None
                return (Power if name == "Power" else AbsolutePower)(jnp.asarray(weight), exponent)
            case "NegLogDet":
                return OnTriangles(prox.NegLogDet(weight), self.side)
            case "RelativeEntropy":
                assert self.reference is not None
                return _relative_entropy(weight, self.reference(vectors, dtype))
            case _:
                return getattr(prox, name)(weight)


def _relative_entropy(weight: Any, y: Any) -> prox.Prox:
    """Σ weight x log(x / y). Where y is zero, so is x. A negative y gives a NaN, which `solve` reports."""
    is_zero = y == 0
    slope = -weight * jnp.log(jnp.where(is_zero, 1, y))
    f = prox.NegativeEntropy(jnp.where(is_zero, 0, weight)) + prox.Linear(slope)
    if isinstance(y, np.ndarray) and not is_zero.any():
        return f
    return f + prox.Box(upper=jnp.where(is_zero, 0, jnp.full_like(slope, jnp.inf)))
