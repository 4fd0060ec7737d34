"""Time `CvxpyLayer` against cvxpylayers on a batch: one solve and one gradient, in float64.

    python -m benchmarks.cvxpy_layer [--batch 128] [--accuracy 1e-4] [model ...]

Each side runs at the loosest tolerance, in powers of ten, at which its solutions meet the accuracy. Errors
are the worst item's, relative to the largest entry. Solutions are judged by SCS at a tolerance of 1e-11,
and gradients by its central differences along a random direction. Compilation is not timed.
"""

import argparse
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer as PeerLayer

from dpalm_jax.cvxpy import CvxpyLayer

TOLERANCES = [10.0**-k for k in range(3, 11)]
JUDGED = 16  # items; SCS solves each three times


def quadratic(rng, batch):
    x, q, h = cp.Variable(50), cp.Parameter(50), cp.Parameter(50)
    cost = cp.sum_squares(rng.standard_normal((50, 50)) / 7 @ x) + cp.sum_squares(x) / 10 + q @ x
    problem = cp.Problem(cp.Minimize(cost), [rng.standard_normal((50, 50)) @ x <= h])
    return problem, [q, h], x, [rng.standard_normal((batch, 50)), rng.uniform(0.1, 1, (batch, 50))]


def least_squares(rng, batch):
    """Each item has its own matrix, so nothing is shared."""
    x, A, b = cp.Variable(20), cp.Parameter((30, 20)), cp.Parameter(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])
    return problem, [A, b], x, [rng.standard_normal((batch, 30, 20)), rng.standard_normal((batch, 30))]


def second_order(rng, batch):
    w, mean = cp.Variable(30), cp.Parameter(30)
    risk = cp.norm((np.eye(30) + rng.standard_normal((30, 30)) / 10) @ w)
    problem = cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, w >= 0, risk <= 0.35])
    return problem, [mean], w, [rng.uniform(0, 1, (batch, 30))]


def semidefinite(rng, batch):
    X, S = cp.Variable((6, 6), PSD=True), cp.Parameter((6, 6))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - S)), [cp.diag(X) == 1])
    return problem, [S], X, [rng.standard_normal((batch, 6, 6))]


def exponential(rng, batch):
    x, y = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Maximize(y @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.15])
    return problem, [y], x, [rng.standard_normal((batch, 20))]


# There is no power cone here: the default back end of cvxpylayers cannot differentiate one.
MODELS = {f.__name__: f for f in (quadratic, least_squares, second_order, semidefinite, exponential)}


def reference(problem, parameters, variable, values):
    results = []
    for item in list(zip(*values, strict=True))[:JUDGED]:
        for parameter, value in zip(parameters, item, strict=True):
            parameter.value = value
        problem.solve(cp.SCS, eps=1e-11, max_iters=200_000)
        results.append(variable.value)
    return np.array(results)


def item_sums(array):
    return np.reshape(array, (len(array), -1)).sum(axis=1)[:JUDGED]


def relative_error(result, expected):
    return np.abs(result[:JUDGED] - expected).max() / np.abs(expected).max()


def compare(name, batch, accuracy, repeats):
    rng = np.random.default_rng(0)
    problem, parameters, variable, values = MODELS[name](rng, batch)
    weights = rng.standard_normal((batch, *variable.shape))
    directions = [rng.standard_normal(value.shape) for value in values]
    ahead, expected, behind = (
        reference(problem, parameters, variable, [v + t * d for v, d in zip(values, directions, strict=True)])
        for t in (1e-6, 0, -1e-6)
    )
    slopes = item_sums(weights[:JUDGED] * (ahead - behind) / 2e-6)
    values, weights = jax.tree.map(jnp.asarray, (values, weights))

    def differentiated(layer, settings):
        def run(values, tolerance):
            x, pull_back = jax.vjp(lambda *v: layer(*v, solver_args=settings(tolerance))[0], *values)
            return x, pull_back(weights)

        return run

    def measure(run):
        for tolerance in TOLERANCES:
            x, gradients = run(values, tolerance)
            if (error := relative_error(x, expected)) <= accuracy:
                break
        slope = sum(item_sums(g * d) for g, d in zip(gradients, directions, strict=True))
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            jax.block_until_ready(run(values, tolerance))
            times.append(time.perf_counter() - start)
        return np.median(times), f"{error:.0e} / {relative_error(slope, slopes):.0e}"

    arguments = problem, parameters, [variable]
    ours, our_errors = measure(
        jax.jit(differentiated(CvxpyLayer(*arguments), lambda t: {"rtol": t, "atol": t}))
    )
    # Its default solver, diffcp with SCS, cannot run under jit.
    theirs, their_errors = measure(differentiated(PeerLayer(*arguments), lambda t: {"eps": t}))
    return name, f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.1f}", our_errors, their_errors


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}; by default all")
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--accuracy", type=float, default=1e-4)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"unknown models {sorted(unknown)}; choose from {', '.join(MODELS)}")

    jax.config.update("jax_enable_x64", True)
    print("| Model | dpalm_jax, ms | cvxpylayers, ms | Ratio | Our error: x / gradient | Theirs |")
    print("|---|---|---|---|---|---|")
    for name in arguments.models or MODELS:
        row = compare(name, arguments.batch, arguments.accuracy, arguments.repeats)
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
