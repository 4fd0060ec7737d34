"""Where the active set stops winning: a batch's solutions and gradients on each engine, in float64.

python -m benchmarks.engines [FAMILY ...]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp
from dpalm_jax import prox

from .harness.timing import best_time, compiled, describe_machine, duration, header, row

ITEMS = 256
ENGINES = dp.ActiveSet(), dp.InteriorPoint(), dp.RestartedALM()


def _dense(rng, n, rows, items=()):
    root = rng.standard_normal((*items, n, n))
    P = root @ root.swapaxes(-1, -2) / n + 0.1 * np.eye(n)
    matrices = P, rng.standard_normal((*items, rows, n)), rng.standard_normal((*items, n // 5, n))
    h = rng.uniform(0, 1, rows)
    return (lambda q, P, G, A: dp.problems.quadratic_program(P, q, G, h, A, np.zeros(n // 5))), n, matrices


def _deviations(rng, rows):
    def problem(y, F):
        return dp.Problem(prox.SquaredDistance(np.zeros(8)), dp.Penalty(F, y, prox.L1()))

    return problem, rows, (rng.standard_normal((ITEMS, rows, 8)),)


# Each draws a function from a vector and matrices to a problem, that vector's length, and the matrices.
FAMILIES = {
    "own": ("variables", (16, 32, 48, 64), lambda rng, n: _dense(rng, n, n, (ITEMS,))),
    "shared": ("variables", (16, 24, 32, 48), lambda rng, n: _dense(rng, n, n)),
    "rows": ("rows on 12 variables", (1024,), lambda rng, rows: _dense(rng, 12, rows, (ITEMS,))),
    "kinks": ("rows in an L1 penalty", (128, 1024), _deviations),
}


def seconds(solver, problem, vectors, matrices):
    def weighted(vector, matrices):
        solution = dp.solve(problem(vector, *matrices), solver, throw=False)
        return solution.x @ jnp.cos(jnp.arange(len(solution.x))), solution.solved

    step = jax.vmap(jax.grad(weighted, has_aux=True), (0, 0 if matrices[0].ndim == 3 else None))
    (_, solved), time = best_time(compiled(step, vectors, matrices), vectors, matrices)
    return duration(time) + ("" if solved.all() else f", {np.sum(~solved)} failed")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", default=list(FAMILIES), help=", ".join(FAMILIES))
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    header("Family", "Size", *(type(solver).__name__ for solver in ENGINES))
    for name in parser.parse_args().families:
        unit, sizes, draw = FAMILIES[name]
        for size in sizes:
            problem, length, matrices = draw(rng := np.random.default_rng(0), size)
            data = jax.device_put((rng.standard_normal((ITEMS, length)), matrices))
            row(name, f"{size} {unit}", *(seconds(solver, problem, *data) for solver in ENGINES))


if __name__ == "__main__":
    main()
