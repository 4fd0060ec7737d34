"""The functions and their exact derivatives for a group of items, with one item in each lane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax._batching import by_device, in_groups
from .._jax._staging import Batch, staged
from .._linear._kkt import Lanes, PerLane
from .._linear.dense._kkt import DenseKKT
from .._linear.sparse._costs import list_costs, suitable_lanes
from .._linear.sparse._elimination import Elimination, elimination
from .._linear.sparse._ldl import SparseKKT
from .._patterns import Pattern
from ._program import SmoothProgram
from ._sparsity import Colouring


class LocalModel(NamedTuple):
    """The program to second order at a point (x, y)."""

    f: PerLane
    c: Lanes
    gradient: Lanes  # of the Lagrangian
    diagonal: Lanes  # of its Hessian H
    matrix: DenseKKT | SparseKKT  # the rest of [[H, Aᵀ], [A, 0]]

    def of_columns(self, x: Lanes) -> tuple[Lanes, Lanes]:
        """|H| |x| and |A| |x|."""
        sums = self.matrix.magnitudes(jnp.concatenate([x, jnp.zeros_like(self.c)]))
        return sums[: len(x)] + jnp.abs(self.diagonal * x), sums[len(x) :]

    def of_rows(self, y: Lanes) -> Lanes:
        """|A|ᵀ |y|."""
        return self.matrix.magnitudes(jnp.concatenate([jnp.zeros_like(self.gradient), y]))[: self.matrix.n]


class Evaluator(NamedTuple):
    """The programs of a group. `weights` multiply f and the rows."""

    programs: Batch
    colouring: Colouring | None
    elimination: Elimination | None
    dtype: Any  # the solver's, which is float64 where the platform has it

    def lanes(self, batch: Batch) -> Any:
        """Each array of a batch in the solver's type, with its items last."""

        def convert(array: Array) -> Array:
            is_float = jnp.issubdtype(array.dtype, jnp.floating)
            return jnp.moveaxis(array.astype(self.dtype) if is_float else array, 0, -1)

        return jax.tree.map(convert, batch.map(lambda arrays: arrays))

    def values(self, x: Lanes, weights: Lanes) -> tuple[PerLane, Lanes]:
        f, c = self.programs.map(SmoothProgram.values, x.T)
        return weights[0] * f, weights[1:] * c.T

    def model(self, x: Lanes, y: Lanes, weights: Lanes) -> LocalModel:
        n, size, colouring = len(x), len(x) + len(y), self.colouring
        seeds = np.zeros((colouring.count, size), bool) if colouring else np.eye(n, size, dtype=bool)
        if colouring:
            seeds[colouring.seeds.rows, colouring.seeds.columns] = True

        def expand(program: SmoothProgram, point: Array, weights: Array) -> tuple[Array, Array, Array]:
            def along(seed: Array) -> Any:
                return jax.jvp(lambda p: program.conditions(p, weights), (point,), (seed,), has_aux=True)

            return jax.vmap(along, out_axes=(None, 0, None))(jnp.asarray(seeds, self.dtype))

        conditions, products, f = self.programs.map(expand, jnp.concatenate([x, y]).T, weights.T)
        if colouring is None or self.elimination is None:
            H, own = products[..., :n], np.eye(n, dtype=bool)
            diagonal = jnp.where(own, H, 0).sum(axis=1).T
            matrix = DenseKKT(jnp.where(own, 0, H), products[..., n:].mT, "columns")
        else:
            places = colouring.sources.rows * size + colouring.sources.columns
            diagonal, below = jnp.split(products.reshape(len(f), -1).T[places], [n])
            matrix = SparseKKT(n, size, below, below, self.elimination, ())._with(below)
        return LocalModel(f, conditions.T[n:], conditions.T[:n], diagonal, matrix)


def in_lanes(
    work: Callable[[Evaluator, Any], Any],
    program: SmoothProgram,
    colouring: Colouring | None,
    data: Any,
    like: Any,
) -> Any:
    """One item's share of `work(evaluator, data)`, which takes and returns arrays with the items last."""

    def on_device(batch: Batch) -> Any:
        plan, lanes = None, suitable_lanes(batch.platform, batch.size, size**2)
        if colouring:
            # A group waits for its slowest item, which may take ten times the steps of the rest. A large
            # program fills a CPU's vectors by itself.
            lanes = 1 if batch.platform == "cpu" else batch.size
            costs, nothing = list_costs(batch.platform, lanes), Pattern(np.zeros(0), np.zeros(0))
            plan = elimination(colouring.below, size, nothing, costs)

        def on_group(group: Batch, _: None) -> Any:
            evaluator = Evaluator(group.part(lambda pair: pair[0]), colouring, plan, jnp.result_type(float))
            results = work(evaluator, evaluator.lanes(group.part(lambda pair: pair[1])))
            return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), results)

        return in_groups(on_group, batch, None, lanes)

    size = program.n + program.m  # `on_device` outlives the trace, so it must not hold the program
    return staged(by_device(on_device), (program, data), like)
