"""Count the planted problems that come out right, fail loudly, or are silently wrong.

    python -m benchmarks.planted [FAMILY ...] [--items 10000] [--float32]

The problems of `problems/planted.py` are solved with default options and `throw=False`. An item is loud if
its status is not SOLVED or its gradient has a NaN. It is silently wrong if it is called infeasible or
unbounded, or if x or the gradient in q, h, b, lb and ub is off, in the unscaled problem's units, by more than
1e-4 and 1e-3 in float64, or 2e-3 and 5e-2 in float32. A wrong x marked SOLVED counts whatever its gradient.
"""

import argparse
import collections
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp

from .harness.timing import describe_machine, header, row
from .problems.planted import FAMILIES, LIMITS, Matrices, Vectors, draw, errors

VERDICTS = RIGHT, LOUD, WRONG = "right", "loud", "silently wrong"
ENGINES = {"default": dp.AdaptiveALM(), "interior": dp.InteriorPoint(), "steps": dp.RestartedALM()}
BATCH = 25  # small, since the items of a shared batch have one kind and one scaling


class Outcome(NamedTuple):
    """`draw(family, seed, batch, dtype)` has this item at `index`."""

    family: str
    seed: int
    index: int
    kind: str
    scaling: str
    verdict: str
    status: str
    x_error: float
    gradient_error: float


@functools.cache
def program(name, solver=None):
    """The jitted (matrices, vectors, half-widths, weights) -> x, gradient and status, of a family."""
    family, options = FAMILIES[name], {"solver": solver} if solver else {}

    def stated(matrices, join):
        P, G, A = matrices
        return (P, join([G, A, -A]), A[:0]) if family.bands else matrices

    patterns = Matrices(*stated(family.matrices(np.random.default_rng(0)), np.concatenate))

    def operator(matrix, pattern):
        rows, columns = np.nonzero(pattern)
        if family.sparse and len(rows):
            return dp.operators.Sparse(rows, columns, matrix[rows, columns], pattern.shape)
        return matrix

    def solve(matrices, vectors, half_width):
        (P, G, A), (q, h, b, lb, ub) = map(operator, stated(matrices, jnp.concatenate), patterns), vectors
        if family.bands:
            h, A, b = jnp.concatenate([h, half_width + b, half_width - b]), None, None
        rest = (*((G, h) if len(h) else (None, None)), A, b, lb, ub)
        if patterns.P.any():
            problem = dp.problems.quadratic_program(P, q, *rest)
        else:
            problem = dp.problems.linear_program(q, *rest)
        solution = dp.solve(problem, throw=False, **options)
        return solution.x, solution.status

    @jax.jit
    def run(matrices, vectors, half_width, weights):
        if family.shared:
            matrices = Matrices(*(matrix[0] for matrix in matrices))
        mapped = jax.vmap(solve, (None if family.shared else 0, 0, 0))
        x, pull_back, status = jax.vjp(lambda v: mapped(matrices, v, half_width), vectors, has_aux=True)
        return x, pull_back(weights)[0], status

    return run


def verdicts(status, x_error, gradient_error, dtype):
    """Each item's verdict, and the name of its status."""
    (x_limit, gradient_limit), solved = LIMITS[dtype], status == dp.Status.SOLVED
    wrong = np.isin(status, [dp.Status.INFEASIBLE, dp.Status.UNBOUNDED])
    wrong |= solved & (~(x_error <= x_limit) | (gradient_error > gradient_limit))
    found = np.where(wrong, WRONG, np.where(solved & ~np.isnan(gradient_error), RIGHT, LOUD))
    return found, np.array([dp.Status(each).name for each in status])


def judge(name, seed, batch=BATCH, dtype=np.float64, solver=None):
    """The `Outcome` of each item of one draw."""
    items = draw(name, seed, batch, dtype)
    weights = (items.weights * items.scales.variables).astype(dtype)
    run = program(name, solver)
    x, gradient, status = jax.device_get(run(items.matrices, items.vectors, items.half_width, weights))
    with np.errstate(invalid="ignore", over="ignore"):
        gradient = Vectors(*map(np.multiply, gradient, items.scales.of_vectors()))
        x_error, gradient_error = errors(x * items.scales.variables, gradient, items.x, items.gradient)
    columns = items.kind, items.scaling, *verdicts(status, x_error, gradient_error, dtype)
    cells = zip(*(column.tolist() for column in (*columns, x_error, gradient_error)), strict=True)
    return [Outcome(name, seed, index, *each) for index, each in enumerate(cells)]


def outcomes(name, items, dtype=np.float64, batch=BATCH, solver=None):
    """Those of at least `items` items of a family."""
    seeds = range(math.ceil(items / batch))
    return [each for seed in seeds for each in judge(name, seed, batch, dtype, solver)]


def _table(results, *fields):
    header(*(field.capitalize() for field in (*fields, *VERDICTS)))
    groups = collections.defaultdict(collections.Counter)
    for result in results:
        groups[tuple(getattr(result, field) for field in fields)][result.verdict] += 1
    for group, counts in sorted(groups.items()):
        row(*group, *(counts[verdict] for verdict in VERDICTS))


def report(results, show):
    _table(results, "family", "kind")
    _table(results, "scaling")
    for verdict in (LOUD, WRONG):
        failed = [result for result in results if result.verdict == verdict]
        print(f"\n{verdict.capitalize()}: {len(failed)} of {len(results)}, {len(failed) / len(results):.2%}")
        for result in failed[:: max(1, len(failed) // max(1, show))][:show]:
            print(" ", result)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}; by default all")
    parser.add_argument("--items", type=int, default=10_000, help="in all, shared among the families")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--engine", choices=ENGINES, default="default")
    parser.add_argument("--show", type=int, default=10, help="how many items of each failing verdict to list")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown families {sorted(unknown)}; choose from {', '.join(FAMILIES)}")

    jax.config.update("jax_enable_x64", not arguments.float32)
    describe_machine()
    names, dtype = arguments.families or list(FAMILIES), np.float32 if arguments.float32 else np.float64
    items, solver = arguments.items / len(names), ENGINES[arguments.engine]
    results = [each for name in names for each in outcomes(name, items, dtype, solver=solver)]
    report(results, arguments.show)


if __name__ == "__main__":
    main()
