"""Table 5.1 and Figure 5.1 of Xu (2021): steps of the four methods to recover a sparse signal.

python -m benchmarks.paper [--sizes N ...] [--only table | curves]
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import svds

import dpalm_jax as dp

from .harness.timing import best_time, compiled, describe_machine, header, row, save
from .problems.workloads import basis_pursuit

METHODS = {
    "Dual-primal": lambda rho: dp.DualPrimalALM(10, 1e-3, 1),
    "Balanced": lambda rho: dp.BalancedALM(10, 1e-3),
    "Primal-dual": lambda rho: dp.PrimalDual(jnp.sqrt(rho + 1e-3), jnp.sqrt(rho + 1e-3)),
    "Linearized": lambda rho: dp.LinearizedALM(0.01, 0.01 * rho + 1e-3),
}
PAPER = {
    100: (93, 94, 298, 359),
    200: (98, 99, 302, 325),
    300: (88, 89, 327, 369),
    400: (102, 103, 366, 369),
    500: (107, 107, 402, 389),
    800: (109, 110, 391, 404),
    1000: (160, 161, 373, 371),
    2000: (181, 183, 429, 421),
    3000: (123, 123, 455, 448),
    4000: (191, 192, 493, 493),
    5000: (116, 120, 499, 518),
    8000: (129, 137, 516, 598),
    10000: (183, 184, 533, 652),
}
ACCURACY, LIMIT = 1e-7, 10_000


def instance(n, seed):
    A, (b,), (signal,) = basis_pursuit(n, seed=seed)
    rho = svds(A, 1, tol=1e-4, return_singular_vectors=False)[0] ** 2
    return tuple(map(jnp.asarray, (A, b, signal, rho)))


def error_of(signal):
    return lambda solution: jnp.linalg.norm(solution.x - signal) / jnp.linalg.norm(signal)


def steps_to_accuracy(method, A, b, signal, rho):
    """The paper stops on the error, which a solver cannot know. So the history goes on in short runs."""
    problem, solver = dp.problems.basis_pursuit(A, b), method(rho)
    factor, stretch = dp.factorize(problem, solver), 25

    def run(init):
        return dp.history(problem, solver, steps=stretch, measure=error_of(signal), init=init, factor=factor)

    def go_on(state):
        return run(state[0].solution), state[1] + stretch

    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(run, None))
    last, before = jax.lax.while_loop(
        lambda state: (state[1] < 0) | ((state[0].measure.min() >= ACCURACY) & (state[1] < LIMIT)),
        go_on,
        (nothing, -stretch),
    )
    return before + jnp.argmax(last.measure < ACCURACY) + 1


def table(sizes):
    header("n", "Seeds", *METHODS)
    count = jax.jit(steps_to_accuracy, static_argnums=0)
    for n in sizes:
        seeds = 9 if n <= 1000 else 5 if n <= 4000 else 1
        instances = (instance(n, seed) for seed in range(seeds))
        steps = np.array([[count(method, *data) for method in METHODS.values()] for data in instances])
        spreads = [f" ({each.min()}–{each.max()})" if seeds > 1 else "" for each in steps.T]
        row(
            n,
            seeds,
            *(
                f"{np.median(each):.0f}{spread} / {paper}"
                for each, spread, paper in zip(steps.T, spreads, PAPER[n], strict=True)
            ),
        )


def curves():
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for (by_steps, by_time), n in zip(axes, (300, 3000), strict=True):
        A, b, signal, rho = instance(n, seed=0)
        problem = dp.problems.basis_pursuit(A, b)
        for name, method in METHODS.items():
            solver = method(rho)
            factor, set_up = best_time(compiled(dp.factorize, problem, solver), problem, solver)

            def record(problem, solver, factor, signal=signal):
                return dp.history(problem, solver, steps=500, measure=error_of(signal), factor=factor)

            history, seconds = best_time(compiled(record, problem, solver, factor), problem, solver, factor)
            style = {"label": name, "linestyle": "--" if name == "Balanced" else "-"}
            by_steps.semilogy(history.steps, history.measure, **style)
            by_time.semilogy(set_up + seconds * history.steps / 500, history.measure, **style)
        for axis, label in ((by_steps, "steps"), (by_time, "seconds, factorisation included")):
            axis.set(title=f"n = {n}", xlabel=label, ylabel="relative error", ylim=(ACCURACY, 2))
    axes[0, 0].legend()
    save(figure, "paper")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=list(PAPER), choices=list(PAPER))
    parser.add_argument("--only", choices=["table", "curves"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    if arguments.only != "curves":
        table(arguments.sizes)
    if arguments.only != "table":
        curves()


if __name__ == "__main__":
    main()
