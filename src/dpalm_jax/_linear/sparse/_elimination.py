"""The host's share of a sparse LDLᵀ: the cheapest plan for a pattern, and lists of its arithmetic.

The first columns, the *head*, are eliminated entry by entry, from lists. The rest, the *tail*, are so full
that dense arithmetic is faster: one LU if they are few, or else tiles.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..._patterns import Pattern
from .._rates import lu_cost
from ._costs import Costs
from ._ordering import Indices, Tree, analysis, entries_of, minimum_degree, nested_dissection, pairs_of
from ._tiling import GAP, Tiling

_ROWS = sorted({factor * 2**power for factor in (2, 3) for power in range(16)})  # that a pass may have
_TILE_SIDES = 16, 32, 64
_MOST_UPDATES = 2**23  # in the lists, which are constants of the program and slow its compilation
_WORTH_TILING = 2e6  # nanoseconds, below which tiles would not repay the kernels that they add
_DEEP = 0.25  # the share of the cost, spent in waiting for passes, from which a shallower tree may pay


def list_of(
    level: Indices, target: Indices, sources: list[Indices], spare: list[int], costs: Costs
) -> Indices:
    """Terms, in the order of their levels, as (passes, 1 + terms a row, rows + 1).

    A row sums a few terms for one target, which comes first in it. A pass holds rows of one level, so none
    reads what another writes. The gaps read `spare`, and write nowhere. The last row is a gap.
    """
    order = np.lexsort((target, level))
    level, target = level[order], target[order]
    opens = np.flatnonzero((np.diff(target, prepend=-1) != 0) | (np.diff(level, prepend=-1) != 0))
    lengths, level = np.diff(opens, append=len(order)), np.unique(level[opens], return_inverse=True)[1]

    rows_by_terms = {terms: np.bincount(level, np.ceil(lengths / terms)) for terms in (1, 2, 4)}

    def cost(terms: int, rows: int) -> float:
        passes = np.ceil(rows_by_terms[terms] / rows).sum()
        return passes * (costs.loop + costs.update * rows * (terms + 2) / 1.5)

    terms, rows = min(itertools.product(rows_by_terms, _ROWS), key=lambda shape: cost(*shape))
    needed = -(-lengths // terms)
    in_level = np.bincount(level, needed).astype(np.int64)
    padding = -in_level % rows
    first_row = np.cumsum(needed) - needed + (np.cumsum(padding) - padding)[level]
    row, term = np.divmod(np.arange(len(order)) + np.repeat(first_row * terms - opens, lengths), terms)
    table = np.empty((int(in_level.sum() + padding.sum()), 1 + terms * len(sources)), np.int32)
    table[:] = [GAP, *spare * terms]
    table[row, 0] = target
    for operand, source in enumerate(sources):
        table[row, 1 + term * len(sources) + operand] = source[order]
    passes = table.reshape(-1, rows, table.shape[1]).swapaxes(1, 2)
    return np.pad(passes, ((0, 0), (0, 0), (0, 1)), constant_values=GAP)


class EliminationPlan(NamedTuple):
    cost: float  # of a factor and three solves
    waiting: float  # the part of it that is due to the depth of the head
    tree: Tree
    head: int
    tiling: Tiling | None = None


def _plan(tree: Tree, costs: Costs) -> EliminationPlan:
    """The cheapest division of a tree into head and tail."""
    size, counts = len(tree.counts), np.r_[0.0, tree.counts]
    updates = np.cumsum(counts * (counts + 1) / 2)
    waiting = 7 * costs.loop * np.maximum.accumulate(np.r_[0, tree.level + 1])  # a solve has two sweeps
    heads = np.where(updates > _MOST_UPDATES, np.inf, costs.update * (updates + 4 * np.cumsum(counts)))
    totals = heads + waiting + lu_cost(np.arange(size, -1, -1))
    head = int(np.argmin(totals))
    best = EliminationPlan(float(totals[head]), waiting[head], tree, head)
    for side in _TILE_SIDES if best.cost > _WORTH_TILING else ():
        head = int(np.sum((np.maximum.accumulate(counts) <= side) & (updates <= _MOST_UPDATES))) - 1
        if head < size:
            tiling = Tiling(tree, head, side, costs)
            if (cost := float(heads[head] + waiting[head] + tiling.cost)) < best.cost:
                best = EliminationPlan(cost, waiting[head], tree, head, tiling)
    return best


class Lists(NamedTuple):
    """The factor is made in one array v: the diagonal, the head's columns, the tail, a 0 and a −1.

    The solves multiply by the *quotients* v[numerators] / v[pivots]: the entries of L, then those of −D⁻¹.
    If these are `stored`, they follow in v. A pass whose targets lie there does v[t] += v[a] / v[b], and the
    other passes read those in place of v[b] / v[d].

    A solve works in one array too: z, which starts as the right-hand side, then x and a 0. Its first
    `forward` passes give z = L⁻¹z, and the rest x = D⁻¹z − (Lᵀ − I)x.
    """

    slots: Indices  # of the matrix's entries
    numerators: Indices
    pivots: Indices
    tail: Indices  # its nodes, with `GAP` where a tile is not full
    tail_entries: slice
    updates: Indices  # v[t] −= v[a] · v[b] / v[d]
    solve: Indices  # z[t] −= z[s] · quotients[e]
    forward: int
    stored: bool


class Elimination:
    """Of a symmetric matrix with a full diagonal, whose entries on one side of it are `pattern`.

    `early` pairs each node that must go first with one that stands for all that have the same neighbours.
    """

    def __init__(self, pattern: Pattern, size: int, early: Pattern, costs: Costs) -> None:
        plan = _plan(analysis(pattern, size, early, minimum_degree), costs)
        if plan.tiling or plan.waiting > _DEEP * plan.cost or size - plan.head > plan.head:
            dissected = _plan(analysis(pattern, size, early, nested_dissection), costs)
            plan = min(plan, dissected, key=lambda plan: plan.cost)
        self.pattern, self.costs, self._arguments = pattern, costs, (pattern, size, early, costs)
        self.cost, _, self._tree, self._head, self.tiling = plan
        counts, tiling = plan.tree.counts[: plan.head], plan.tiling
        self._tail_entries = tiling.stored * tiling.side**2 if tiling else (size - plan.head) ** 2
        self.numbers = int(size + counts.sum() + self._tail_entries)  # that an item stores
        self.indices = int((counts * (2 * counts + 8)).sum()) + (tiling.indices if tiling else 0)  # in lists

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Elimination) and self._arguments == other._arguments

    def __hash__(self) -> int:
        return hash(self._arguments)

    @functools.cached_property
    def lists(self) -> Lists:
        tree, head, tiling, costs = self._tree, self._head, self.tiling, self.costs
        size, node = len(tree.place), np.argsort(tree.place)
        level = np.r_[tree.level[:head], np.full(size - head, size)]
        rows, columns = entries_of(tree.graph, head)
        entry, (a, b) = np.arange(len(rows)), pairs_of(columns)
        tail_entries = slice(size + len(rows), zero := size + len(rows) + self._tail_entries)

        def slot(i: Indices, j: Indices) -> Indices:
            slots = size + np.searchsorted(columns * size + rows, j * size + i)
            row, column = i[j >= head] - head, j[j >= head] - head
            inside = tiling.slot(row, column) if tiling else row * (size - head) + column
            slots[j >= head] = tail_entries.start + inside
            return np.where(i == j, node[j], slots)

        divided = np.r_[columns, :head]  # the column of each quotient
        numerators = np.r_[size + entry, np.full(head, zero + 1)]
        stored = len(b) > costs.stores_quotients_from * max(len(entry), 1)
        quotient = np.arange(len(divided)) + (zero + 2 if stored else 0)  # in the array that the solves read
        levels, targets = level[rows[b]], slot(rows[a], rows[b])
        if stored:  # a column is divided after its own level, and before the next
            levels, targets = np.r_[2 * levels, 2 * level[divided] + 1], np.r_[targets, quotient]
            sources, spare = (
                [np.r_[size + a, numerators], np.r_[quotient[b], node[divided]]],
                [zero, zero + 1],
            )
        else:
            sources, spare = [size + a, size + b, node[columns[b]]], [zero, zero, zero + 1]
        solve = list_of(
            np.r_[level[rows], 2 * size - level[divided]],
            np.r_[node[rows], size + node[divided]],
            [np.r_[node[columns], size + node[rows], node[:head]], np.r_[quotient[entry], quotient]],
            [2 * size, zero if stored else 0],
            costs,
        )
        tail = np.full(tiling.columns * tiling.side if tiling else size - head, GAP)
        tail[tiling.position if tiling else slice(None)] = node[head:]
        given = np.sort([tree.place[self.pattern.rows], tree.place[self.pattern.columns]], 0)
        return Lists(
            slot(*given[::-1]).astype(np.int32),
            numerators.astype(np.int32),
            node[divided].astype(np.int32),
            tail.astype(np.int32),
            tail_entries,
            list_of(levels, targets, sources, spare, costs),
            solve,
            int(np.sum(solve[:, 0, 0] < size)),
            stored,
        )

    @functools.cached_property
    def products(self) -> Indices:
        """The list for a product with the matrix itself, whose rows are all independent."""
        rows, columns, size = self.pattern.rows, self.pattern.columns, len(self._tree.place)
        targets, sources = np.r_[rows, columns], [np.r_[columns, rows], np.tile(np.arange(len(rows)), 2)]
        passes = list_of(np.zeros_like(targets), targets, sources, [size, 0], Costs(1, 0))
        return passes[..., :-1].swapaxes(0, 1).reshape(passes.shape[1], -1)


elimination = functools.lru_cache(maxsize=8)(Elimination)
