"""The host's share of a sparse LDLᵀ: an order, the pattern of the factor, and lists of its arithmetic.

Columns are eliminated one by one until so few are left, and those so full, that LAPACK is faster: the *tail*.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Int

from .._patterns import Pattern
from ._costs import Costs

Indices = Int[np.ndarray, "..."]


def tail_cost(size: Indices | int) -> np.ndarray:
    """Of a dense LU and three solves with it, in nanoseconds."""
    return np.where(size, 1e4 + 12.0 * np.square(size) + 0.012 * np.power(size, 3.0), 0)


def _minimum_degree(graph: scipy.sparse.csc_array) -> Indices:
    """The place of each node. SciPy offers the ordering only through a factorisation, which is kept empty."""
    dominant = (graph + scipy.sparse.diags_array(graph.sum(axis=0) + 1.0)).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return scipy.sparse.linalg.spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c


def _order(graph: scipy.sparse.csc_array, early: Pattern) -> Indices:
    """The place of each node: the `early` ones, then the rest by minimum degree in what those leave."""
    if not len(early):
        return _minimum_degree(graph)
    rest = np.setdiff1d(np.arange(len(graph.indptr) - 1), early.rows)
    links = graph[:, np.unique(early.columns)][rest]
    left = scipy.sparse.csc_array(graph[rest][:, rest] + links @ links.T)
    return np.argsort(np.r_[early.rows, rest[np.argsort(_minimum_degree(left))]])


def _columns(graph: scipy.sparse.csc_array, place: Indices, count: int) -> Iterator[tuple[set[int], int]]:
    """The rows below the diagonal in each of L's first columns, as a set that is reused, and the least."""
    order = np.argsort(place)
    below = scipy.sparse.csc_array(scipy.sparse.tril(graph[order][:, order], -1))
    starts, rows, inherited = below.indptr.tolist(), below.indices.tolist(), {}
    for column in range(count):
        entries = inherited.pop(column, set())
        entries.discard(column)
        entries.update(rows[starts[column] : starts[column + 1]])  # type: ignore
        parent = column + 1 if column + 1 in entries else min(entries, default=-1)
        yield entries, parent
        smaller, larger = sorted((inherited.get(parent, set()), entries), key=len)
        larger |= smaller
        inherited[parent] = larger


def list_of(
    level: Indices, target: Indices, sources: list[Indices], spare: list[int], costs: Costs
) -> Indices:
    """Terms, in the order of their levels, as (passes, 1 + terms a row, rows).

    A row sums a few terms for one target, which comes first in it. A pass holds rows of one level, so none
    reads what another writes. The gaps read `spare`, and go to its first place.
    """
    order = np.lexsort((target, level))
    level, target = level[order], target[order]
    opens = np.flatnonzero((np.diff(target, prepend=-1) != 0) | (np.diff(level, prepend=-1) != 0))
    lengths, level = np.diff(opens, append=len(order)), np.unique(level[opens], return_inverse=True)[1]

    def cost(terms: int, rows: int) -> float:
        passes = np.ceil(np.bincount(level, np.ceil(lengths / terms)) / rows).sum()
        return passes * (costs.loop + costs.update * rows * (terms + 1) * 0.8)

    terms, rows = min(((t, 2**r) for t in (1, 2, 4) for r in range(1, 17)), key=lambda shape: cost(*shape))
    needed = -(-lengths // terms)
    in_level = np.bincount(level, needed).astype(np.int64)
    padding = -in_level % rows
    first_row = np.cumsum(needed) - needed + (np.cumsum(padding) - padding)[level]
    row, term = np.divmod(np.arange(len(order)) + np.repeat(first_row * terms - opens, lengths), terms)
    table = np.empty((int(in_level.sum() + padding.sum()), 1 + terms * len(sources)), np.int32)
    table[:] = [spare[0], *spare * terms]
    table[row, 0] = target
    for operand, source in enumerate(sources):
        table[row, 1 + term * len(sources) + operand] = source[order]
    return np.ascontiguousarray(table.reshape(-1, rows, table.shape[1]).swapaxes(1, 2))


class Lists(NamedTuple):
    """The factor is one array: the diagonal, the columns, the tail as a square, a 0 and a 1.

    With `quotients`, the entries of L follow. A pass whose targets lie there sets v[t] = v[a] / v[b], and the
    other passes read those in place of v[b] / v[d]. The solves read them there too, which spares a copy.
    """

    slots: Indices  # of the matrix's entries
    pivots: Indices  # the node of each entry's column
    tail: Indices  # its nodes
    updates: Indices  # v[t] −= v[a] · v[b] / v[d]
    forward: Indices  # z[t] −= z[s] · L[e]
    backward: Indices
    quotients: bool


@functools.lru_cache(maxsize=8)
def _analysis(pattern: Pattern, size: int, early: Pattern) -> tuple[scipy.sparse.csc_array, Indices, Indices]:
    """The graph, each node's place in the order of elimination, and the count of each column of L."""
    half = scipy.sparse.csc_array((np.ones(len(pattern)), (pattern.rows, pattern.columns)), (size, size))
    graph = (half + half.T).tocsc()
    place, counts, widest = _order(graph, early), [], [0] * (size + 1)
    for column, (entries, parent) in enumerate(_columns(graph, place, size)):
        counts.append(len(entries))
        widest[column] = max(widest[column], len(entries))
        widest[parent] = max(widest[parent], widest[column])
    # Children stay before their parents, so the fill is the same, and the full columns come last.
    order = np.argsort(widest[:size], kind="stable")
    return graph, np.argsort(order)[place], np.array(counts)[order]


class Elimination:
    """Of a symmetric matrix with a full diagonal, whose entries on one side of it are `pattern`.

    `early` pairs each node that must go first with one that stands for all that have the same neighbours.
    """

    def __init__(self, pattern: Pattern, size: int, early: Pattern, costs: Costs) -> None:
        self.pattern, self.costs = pattern, costs
        self._graph, self._place, counts = _analysis(pattern, size, early)
        counts = np.r_[0.0, counts]
        entries, updates = np.cumsum(counts), np.cumsum(counts * (counts + 1) / 2)
        totals = costs.update * (updates + 4 * entries) + tail_cost(np.arange(size, -1, -1))
        self._head = int(np.argmin(totals))
        self.cost = float(totals[self._head])
        self.numbers = int(size + entries[self._head] + (size - self._head) ** 2)  # that an item stores
        self.indices = int(4 * updates[self._head] + 6 * entries[self._head])  # that the lists hold

    @functools.cached_property
    def lists(self) -> Lists:
        head, size, node = self._head, len(self._place), np.argsort(self._place)
        below, level = [], [0] * (size + 1)
        for column, (entries, parent) in enumerate(_columns(self._graph, self._place, head)):
            below.append(sorted(entries))
            level[parent] = max(level[parent], level[column] + 1)
        counts, level = np.array([len(rows) for rows in below], np.int64), np.array(level[:size])
        level[head:] = size
        columns = np.repeat(np.arange(head), counts)
        rows = np.fromiter((row for each in below for row in each), np.int64, len(columns))
        keys, square = columns * size + rows, size + len(rows)
        zero, entry = square + (size - head) ** 2, np.arange(len(rows))

        def slot(i: Indices, j: Indices) -> Indices:
            inside = square + (i - head) * (size - head) + j - head
            return np.where(
                i == j, node[j], np.where(j < head, size + np.searchsorted(keys, j * size + i), inside)
            )

        # Each entry of a column meets itself and those below it.
        partners = np.cumsum(counts)[columns] - entry
        b = np.repeat(entry, partners)
        a = b + np.arange(len(b)) - np.repeat(np.cumsum(partners) - partners, partners)
        given, costs = (
            np.sort([self._place[self.pattern.rows], self._place[self.pattern.columns]], 0),
            self.costs,
        )
        levels, targets = level[rows[b]], slot(rows[a], rows[b])
        quotients = len(b) > costs.stores_quotients_from * max(len(entry), 1)
        if quotients:  # a column is divided after its own level, and before the next
            levels, targets = np.r_[2 * levels, 2 * level[columns] + 1], np.r_[targets, zero + 2 + entry]
            sources, spare = [size + np.r_[a, entry], np.r_[zero + 2 + b, node[columns]]], [zero, zero + 1]
        else:
            sources, spare = [size + a, size + b, node[columns[b]]], [zero, zero, zero + 1]
        first = zero + 2 if quotients else 0  # of L's entries, in the array that the solves read
        return Lists(
            slot(*given[::-1].astype(np.int64)).astype(np.int32),
            node[columns].astype(np.int32),
            node[head:].astype(np.int32),
            list_of(levels, targets, sources, spare, costs),
            list_of(level[rows], node[rows], [node[columns], first + entry], [size, first], costs),
            list_of(size - level[columns], node[columns], [node[rows], first + entry], [size, first], costs),
            quotients,
        )

    @functools.cached_property
    def products(self) -> Indices:
        """The list for a product with the matrix itself, whose rows are all independent."""
        rows, columns, size = self.pattern.rows, self.pattern.columns, len(self._place)
        targets, sources = np.r_[rows, columns], [np.r_[columns, rows], np.tile(np.arange(len(rows)), 2)]
        passes = list_of(np.zeros_like(targets), targets, sources, [size, 0], Costs(1, 0))
        return passes.swapaxes(0, 1).reshape(passes.shape[1], -1)


elimination = functools.lru_cache(maxsize=8)(Elimination)
