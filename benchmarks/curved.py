"""Count the planted problems with a curved function or a cone that are right, loud or silently wrong.

    python -m benchmarks.curved [FAMILY ...] [--routes native atoms cones] [--items 10000] [--float32]

Each problem of `problems/curved.py` is solved alone and in a batch, and gets the worse verdict of the two.
The verdicts and limits are those of `planted.py`, with the error in x taken relative to x without its offset,
after allowing for what rounding the data can do. Of `smoothed_lp` only the derivative is known.
"""

import argparse
import functools
import math

import jax
import numpy as np

from .harness.timing import describe_machine
from .planted import VERDICTS, Outcome, report, verdicts
from .problems.curved import FAMILIES, draw
from .problems.curved_models import in_cvxpy, native

ROUTES = ("native", "atoms", "cones")
BATCH = 32  # the solver's own plan for a batch starts here


def solver(name, route):
    """(data, weights) -> x, gradient and status, of one item."""
    example = jax.tree.map(lambda array: array[0], draw(name, 0, 1).data)
    solve = (
        functools.partial(native, name) if route == "native" else in_cvxpy(name, example, route == "atoms")
    )

    def run(data, weights):
        def of_vectors(q, b, h):
            return solve(data._replace(q=q, b=b, h=h))

        x, pull_back, status = jax.vjp(of_vectors, *data[:3], has_aux=True)
        return x, jax.numpy.concatenate(pull_back(weights)), status

    return run


def in_batch(run):
    return jax.jit(jax.vmap(run))


def alone(run):
    return jax.jit(lambda *batch: jax.lax.map(lambda item: run(*item), batch))


def judge(name, route, program, seed, dtype):
    """The `Outcome` of each item of one draw."""
    items = draw(name, seed, BATCH, dtype)
    x, gradient, status = jax.device_get(program(items.data, (items.weights * items.data.unit).astype(dtype)))
    with np.errstate(invalid="ignore", over="ignore"):
        miss = np.maximum(abs(x * items.data.unit.astype(float) - items.x) - 2 * items.noise[:, None], 0)
        x_error = np.max(miss / (1 + items.signal), axis=1) * (name != "smoothed_lp")
        miss = np.einsum("bij,bj->bi", items.to_plain, gradient) - items.gradient
        gradient_error = abs(miss).max(axis=1) / (1 + abs(items.gradient).max(axis=1))
    columns = items.disguise, *verdicts(status, x_error, gradient_error, dtype), x_error, gradient_error
    cells = zip(*(column.tolist() for column in columns), strict=True)
    return [Outcome(name, seed, index, route, *each) for index, each in enumerate(cells)]


def outcomes(name, route, seeds, dtype=np.float64, ways=(alone, in_batch)):
    run = solver(name, route)
    programs = [way(run) for way in ways]
    return [
        max(each, key=lambda outcome: VERDICTS.index(outcome.verdict))
        for seed in seeds
        for each in zip(*(judge(name, route, program, seed, dtype) for program in programs), strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}; by default all")
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=ROUTES)
    parser.add_argument("--items", type=int, default=10_000, help="in all, shared among families and routes")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--show", type=int, default=10, help="how many items of each failing verdict to list")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"unknown families {sorted(unknown)}; choose from {', '.join(FAMILIES)}")

    jax.config.update("jax_enable_x64", not arguments.float32)
    describe_machine()
    cases = [(name, route) for name in arguments.families or FAMILIES for route in arguments.routes]
    draws, results = math.ceil(arguments.items / len(cases) / BATCH), []
    for index, case in enumerate(cases):
        seeds = range(index * draws, (index + 1) * draws)
        results += outcomes(*case, seeds, np.float32 if arguments.float32 else np.float64)
        jax.clear_caches()
    report(results, arguments.show)


if __name__ == "__main__":
    main()
