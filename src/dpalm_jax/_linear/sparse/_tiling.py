"""The host's share of a tiled LDLᵀ: which columns share a tile, which tiles are stored, and in what passes.

The tiles are square and of one size, so the factor is a sparse one whose entries are small dense matrices.
"""

import functools
import heapq
import itertools
from typing import NamedTuple

import numpy as np

from ..._patterns import Pattern
from ._costs import Costs, tile_costs
from ._ordering import Indices, Tree, entries_of, graph_of, pairs_of, tree_of

GAP = np.iinfo(np.int32).max  # an index beyond any array: a scatter drops it, and a gather takes the last


def _groups(parent: Indices, side: int) -> list[list[int]]:
    """The nodes of a forest in groups of at most `side`, children first.

    A group is the top of one subtree, or whole subtrees that hang from one group. Either way its columns
    have their rows in common, or among those of the group above.
    """
    children, sizes = [[] for _ in range(len(parent) + 1)], [1] * (len(parent) + 1)
    for node, above in enumerate(parent.tolist()):
        children[above].append(node)
        sizes[above] += sizes[node]
    groups, forests = [], [children[-1]]
    while forests:
        packs, room = [], 0
        for root in forests.pop():
            if sizes[root] > room:
                packs.append([])
                room = side
            packs[-1].append(root)
            room -= sizes[root]
        for roots in packs:
            group, frontier = [], sorted((-sizes[root], root) for root in roots)
            while frontier and len(group) < side:
                group.append(heapq.heappop(frontier)[1])
                for child in children[group[-1]]:
                    heapq.heappush(frontier, (-sizes[child], child))
            groups.append(sorted(group))
            forests.append([root for _, root in sorted(frontier)])
    return groups[::-1]


def _pipeline(needs: list[Indices], widths: tuple[int, ...]) -> Indices:
    """How far each of several queues has got after each pass, which takes up to `widths` from each in turn.

    A job waits until the queue before its own, or for the first queue the last, has got to what it `needs`.
    """
    done = [0] * len(needs)
    history = [tuple(done)]
    while any(count < len(need) for count, need in zip(done, needs, strict=True)):
        for queue, (need, width) in enumerate(zip(needs, widths, strict=True)):
            done[queue] = min(done[queue] + width, int(need.searchsorted(done[queue - 1], side="right")))
        history.append(tuple(done))
    return np.array(history)


def _passes(jobs: list[Indices], needs: list[Indices], costs: list[float], overhead: float) -> list[Indices]:
    """Each queue of `jobs` as (passes, operands, width), in the widths that cost least."""
    needs = [np.maximum.accumulate(need) for need in needs]
    widths = tuple(max(1, len(need) // len(needs[0])) for need in needs)

    @functools.cache
    def cost(widths: tuple[int, ...]) -> float:
        return len(_pipeline(needs, widths)) * (overhead + np.dot(costs, widths))

    def neighbours() -> list[tuple[int, ...]]:
        return list(itertools.product(*((max(1, width // 2), width, 2 * width) for width in widths)))

    while cost(best := min(neighbours(), key=cost)) < cost(widths):
        widths = best
    tables = []
    for queue, done, width in zip(jobs, _pipeline(needs, widths).T, widths, strict=True):
        taken = done[:-1, None] + np.arange(width)
        padded = np.c_[queue, np.full(len(queue), GAP)].astype(np.int32)
        tables.append(padded[:, np.where(taken < done[1:, None], taken, -1)].swapaxes(0, 1))
    return tables


class Schedule(NamedTuple):
    factor: list[Indices]  # diagonal tiles (k); tiles below them (ik, k); updates (ij, ik, jk, k)
    solve: list[Indices]  # diagonal tiles (k); tiles below them (ik, i, k)


class Tiling:
    """Of the columns from `head` on. Diagonal tiles are stored first, then the others, then one of zeros."""

    def __init__(self, tree: Tree, head: int, side: int, costs: Costs) -> None:
        self.side, self._costs = side, tile_costs(side, costs)
        groups = _groups(np.maximum(tree.parent[head:] - head, -1), side)
        tile, self.columns = np.full(len(tree.parent) + 1, -1), len(groups)
        offset = np.zeros(len(tree.parent) - head, np.int64)
        for index, group in enumerate(groups):
            tile[head:][group], offset[group] = index, np.arange(len(group))
        for column in range(head - 1, -1, -1):  # it passes its rows on to its nearest ancestor in a tile
            tile[column] = tile[tree.parent[column]]
        rows, columns = tree.graph.nonzero()
        links = (rows >= head) & (rows > columns)
        graph = graph_of(tile[rows[links]], tile[columns[links]], self.columns)
        tiles = tree_of(graph, np.arange(self.columns))
        order = np.argsort(tiles.level, kind="stable")  # so that neighbours in a queue are independent
        self._graph = tiles.graph[order][:, order]
        self.position = np.argsort(order)[tiles.place[tile[head:-1]]] * side + offset  # of each column

        below, updates = int(tiles.counts.sum()), int((tiles.counts * (tiles.counts + 1) // 2).sum())
        self.stored, self.indices, each = self.columns + below + 1, 4 * updates + 5 * below, self._costs
        self.cost = (
            np.dot([each.diagonal, each.below, each.update], [self.columns, below, updates])
            + 6 * each.product * (self.columns + below)
            + (tiles.level.max() + 1) * (each.factor_pass + 6 * each.solve_pass)
        )
        self._identity = Pattern(*self._graph.nonzero()), self.position.tobytes(), self._costs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tiling) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @functools.cached_property
    def _below(self) -> tuple[Indices, Indices]:
        return entries_of(self._graph, self.columns)

    def _tile(self, i: Indices, j: Indices) -> Indices:
        rows, columns = self._below
        found = np.searchsorted(columns * self.columns + rows, j * self.columns + i)
        return np.where(i == j, j, self.columns + found)

    def slot(self, i: Indices, j: Indices) -> Indices:
        """Where the entry in row i and column j of the tail is stored."""
        (tile_i, i), (tile_j, j) = (np.divmod(self.position[index], self.side) for index in (i, j))
        return (self._tile(tile_i, tile_j) * self.side + i) * self.side + j

    @functools.cached_property
    def schedule(self) -> Schedule:
        (i, k), each = self._below, self._costs
        diagonal, below, (a, b) = np.arange(self.columns), self.columns + np.arange(len(k)), pairs_of(k)

        def after_last(targets: Indices) -> Indices:
            needs = np.zeros(self.columns, np.int64)
            np.maximum.at(needs, targets, 1 + np.arange(len(targets)))
            return needs

        updates = np.stack([self._tile(i[a], i[b]), below[a], below[b], k[b]])
        factor = _passes(
            [diagonal[None], np.stack([below, k]), updates],
            [after_last(i[b]), k + 1, a + 1],
            [each.diagonal, each.below, each.update],
            each.factor_pass,
        )
        solve = _passes(
            [diagonal[None], np.stack([below, i, k])],
            [after_last(i), k + 1],
            [each.product] * 2,
            each.solve_pass,
        )
        return Schedule(factor, solve)
