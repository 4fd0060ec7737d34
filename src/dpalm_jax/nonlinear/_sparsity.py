"""The pattern of the KKT matrix, and the few products with vectors that give all of its entries.

Columns that share no row get one *colour*, and are found by one product. A full row, such as that of a
budget or of a free final time, would allow no two together. The matrix is symmetric, so such a *hub* is read
from its column instead, which has a colour of its own.
"""

import dataclasses
import functools
import hashlib
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._jax._tracing import Traced
from .._patterns import Pattern, is_known
from ._dependence import Dependent, TooDense, constant, jacobian_pattern
from ._program import SmoothProgram

_FEW_VARIABLES = 24  # up to which the analysis is not worth its time
_FULL = 0.25  # the share of entries from which dense arithmetic is faster


@dataclasses.dataclass(frozen=True)
class Colouring:
    below: Pattern  # the entries below the diagonal
    sources: Pattern  # the colour and the row of the product that holds each: H's diagonal, then `below`
    seeds: Pattern  # the colour of each column that has one
    count: int


def colouring_of(functions: Traced, equalities: int, inequalities: int) -> Colouring | None:
    """None if the matrix is best taken as dense."""
    bound: Any = np.ones(functions.program.types[0].shape, functions.dtype)  # which no pattern depends on
    program = SmoothProgram(functions, bound, bound, equalities, inequalities)
    return None if program.n <= _FEW_VARIABLES else _analysed(_Outline(program))


class _Outline:
    """What a pattern depends on: the equations, and the known indices and matrices with zeros."""

    def __init__(self, program: SmoothProgram) -> None:
        arrays, self.rest = eqx.partition(program, eqx.is_array)
        leaves, self.structure = jax.tree.flatten(arrays)
        self.types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self.values = [np.array(leaf) if _shapes_a_pattern(leaf) else None for leaf in leaves]
        self.n, self.size, self.dtype = program.n, program.n + program.m, program.lower.dtype
        digests = (None if v is None else hashlib.sha256(v.tobytes()).digest() for v in self.values)
        self._key = program.functions.program, tuple(digests)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Outline) and self._key == other._key

    def pattern(self) -> Any:
        def product(leaves: list[Any], point: Any, vector: Any) -> Any:
            program = eqx.combine(self.structure.unflatten(leaves), self.rest)
            return jax.jvp(lambda point: program.conditions(point)[0], (point,), (vector,))[1]

        point = jax.ShapeDtypeStruct((self.size,), self.dtype)
        pairs = zip([*self.types, point], [*self.values, None], strict=True)
        others = [Dependent(like.shape) if value is None else constant(value) for like, value in pairs]
        return jacobian_pattern(jax.make_jaxpr(product)(self.types, point, point), others, self.size)


def _shapes_a_pattern(leaf: Any) -> bool:
    if not is_known(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return False
    return not jnp.issubdtype(leaf.dtype, jnp.inexact) or (leaf.ndim == 2 and not np.asarray(leaf).all())


@functools.lru_cache(maxsize=16)
def _analysed(outline: _Outline) -> Colouring | None:
    try:
        pattern = outline.pattern()
    except (TooDense, RecursionError):
        return None
    n, size = outline.n, outline.size
    diagonal = sp.diags(np.arange(size) < n, dtype=bool)
    pattern = sp.csr_matrix(pattern + pattern.T + diagonal)
    pattern.eliminate_zeros()
    return None if pattern[:, :n].nnz > _FULL * n * size else _coloured(pattern, n)


def _coloured(pattern: Any, n: int) -> Colouring:
    size, lengths = pattern.shape[0], np.diff(pattern[:, :n].indptr)
    order = np.argsort(-lengths, kind="stable")
    hubs = order[
        : np.argmin(np.arange(size) + lengths[order])
    ]  # a row needs a colour for each of its entries
    is_hub, colours = np.isin(np.arange(size), hubs), np.full(size, -1)
    colours[hubs] = np.arange(len(hubs))
    taken: list[set[int]] = [set() for _ in range(size)]
    for column in np.flatnonzero(~is_hub[:n]):
        rows = pattern.indices[pattern.indptr[column] : pattern.indptr[column + 1]]
        neighbours = [taken[row] for row in rows[~is_hub[rows]]]
        used = set().union(*neighbours)
        colours[column] = colour = next(c for c in itertools.count(len(hubs)) if c not in used)
        for each in neighbours:
            each.add(colour)
    below = Pattern(*sp.tril(pattern[:, :n], -1, "csr").nonzero())
    rows, columns = np.r_[:n, below.rows], np.r_[:n, below.columns]
    sources = Pattern(colours[np.where(is_hub[rows], rows, columns)], np.where(is_hub[rows], columns, rows))
    (seeded,) = np.nonzero(colours >= 0)
    return Colouring(below, sources, Pattern(colours[seeded], seeded), int(colours.max()) + 1)
