"""Orders in which to eliminate the nodes of a graph, and the tree of dependence that each gives.

Minimum degree usually fills least, but takes a chain from its ends, one node after another. Nested dissection
halves it again and again, so that the tree is shallow and each of its levels wide.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Int
from scipy.sparse import csgraph

from ..._patterns import Pattern

Indices = Int[np.ndarray, "..."]
Graph = scipy.sparse.csc_array
Ordering = Callable[[Graph], Indices]  # gives the place of each node


def graph_of(rows: Indices, columns: Indices, size: int) -> Graph:
    half = Graph((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), (size, size))
    return Graph(half + half.T)


def minimum_degree(graph: Graph) -> Indices:
    """SciPy offers the ordering only through a factorisation, which is kept empty."""
    dominant = (graph + scipy.sparse.diags_array(graph.sum(axis=0) + 1.0)).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return scipy.sparse.linalg.spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c


def _separators(graph: Graph) -> Indices:
    """The nodes that split each component.

    A separator is a level set of the distance from a remote node: that with the least |S| / (|A| |B|), for
    the sides A and B. A component is left whole if the separator would be larger than a side.
    """
    size, component = len(graph.indptr) - 1, csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(component)
    starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)

    def least(values: np.ndarray, groups: Indices) -> Indices:
        return np.lexsort((values, groups))[starts]

    def distance_from(sources: Indices) -> Indices:
        return csgraph.dijkstra(graph.T, indices=sources, unweighted=True, min_only=True).astype(np.int64)

    distance = distance_from(least(-distance_from(least(np.diff(graph.indptr), component)), component))
    level, (near, far) = starts[component] + distance, graph.nonzero()
    borders = np.bincount(near[distance[far] > distance[near]], minlength=size) > 0
    width = np.bincount(level[borders], minlength=size)
    reached = np.cumsum(np.bincount(level, minlength=size)) - starts[owner]
    inner, outer = reached - width, sizes[owner] - reached
    splits = (width > 0) & (width <= np.minimum(inner, outer))
    best = least(np.where(splits, width / np.maximum(inner * outer, 1), np.inf), owner)
    return np.flatnonzero(borders & splits[level] & (level == best[component]))


def nested_dissection(graph: Graph) -> Indices:
    """Separators go after the parts that they split, and the smallest parts go by minimum degree."""
    rank = minimum_degree(graph).astype(np.int64)
    left, stage = np.arange(len(rank)), np.zeros(len(rank), np.int64)
    for remaining in range(2 * len(rank).bit_length(), 0, -1):
        found = _separators(Graph(graph[left][:, left]))
        if not len(found):
            break
        stage[left[found]], left = remaining, np.delete(left, found)
    return np.argsort(np.lexsort((rank, stage)))


def _with_early(ordering: Ordering, graph: Graph, early: Pattern) -> Indices:
    """The `early` nodes, then the rest by `ordering` in what those leave."""
    if not len(early):
        return ordering(graph)
    rest = np.setdiff1d(np.arange(len(graph.indptr) - 1), early.rows)
    links = graph[:, np.unique(early.columns)][rest]
    left = Graph(graph[rest][:, rest] + links @ links.T)
    return np.argsort(np.r_[early.rows, rest[np.argsort(ordering(left))]])


def columns_of(graph: Graph, count: int) -> Iterator[tuple[set[int], int]]:
    """The rows below the diagonal in each of L's first columns, as a set that is reused, and the least."""
    below = Graph(scipy.sparse.tril(graph, -1))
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


def entries_of(graph: Graph, count: int) -> tuple[Indices, Indices]:
    """The row and the column of each entry below the diagonal in L's first columns, column by column."""
    below = [sorted(entries) for entries, _ in columns_of(graph, count)]
    columns = np.repeat(np.arange(count), [len(rows) for rows in below])
    return np.fromiter((row for each in below for row in each), np.int64, len(columns)), columns


def pairs_of(columns: Indices) -> tuple[Indices, Indices]:
    """The pairs (a, b) of entries whose product updates the factor: a ≥ b, in one column."""
    entry = np.arange(len(columns))
    partners = np.searchsorted(columns, columns, side="right") - entry
    b = np.repeat(entry, partners)
    return b + np.arange(len(b)) - np.repeat(np.cumsum(partners) - partners, partners), b


class Tree(NamedTuple):
    """An elimination tree. All but `place` go by place, and a column waits only for its descendants."""

    graph: Graph
    place: Indices  # of each node
    parent: Indices  # −1 at a root
    counts: Indices  # of entries below the diagonal of L
    level: Indices  # the longest way down to a leaf


def tree_of(graph: Graph, place: Indices) -> Tree:
    """With the full columns last. Children stay before their parents, so the fill is that of `place`."""
    size, order = len(place), np.argsort(place)
    counts, parents, widest, level = [], [], [0] * (size + 1), [0] * (size + 1)
    for column, (entries, parent) in enumerate(columns_of(graph[order][:, order], size)):
        counts.append(len(entries))
        parents.append(parent)
        widest[column] = max(widest[column], len(entries))
        widest[parent] = max(widest[parent], widest[column])
        level[parent] = max(level[parent], level[column] + 1)
    by_width = np.argsort(widest[:size], kind="stable")
    moved, order = np.r_[np.argsort(by_width), -1], order[by_width]
    by_place = (np.array(values, np.int64)[by_width] for values in (moved[parents], counts, level))
    return Tree(graph[order][:, order], moved[place], *by_place)


@functools.lru_cache(maxsize=8)
def analysis(pattern: Pattern, size: int, early: Pattern, ordering: Ordering) -> Tree:
    graph = graph_of(pattern.rows, pattern.columns, size)
    return tree_of(graph, _with_early(ordering, graph, early))
