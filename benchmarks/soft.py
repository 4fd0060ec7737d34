"""A batch of `safety_filter` with soft rows, with gradients: beside ElastiQP, and beside the same rows hard.

python -m benchmarks.soft [--batch 4096] [--seed 0]

ElastiQP takes an ℓ1 penalty with a weight, so where rows conflict its answer is another, and is not compared.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import dpalm_jax as dp

from .harness.timing import best_time, compiled, describe_machine, duration, header, row
from .problems.applications import safety_filter

ROUNDS = 5


def filtered(q, rows):
    return dp.solve(dp.Problem(dp.prox.SquaredDistance(-q) + dp.prox.Box(-1, 1), rows), throw=False).x


def hard(q, G, h):
    return filtered(q, dp.AtMost(G, h))


def soft(q, G, h):
    return filtered(q, dp.Soft(dp.AtMost(G, h)))


def elastiqp(q, G, h):
    from elastiqp.jax import solve

    eye, box = jnp.eye(len(q)), jnp.ones(2 * len(q))
    return solve(eye, q, jnp.concatenate([G, eye, -eye]), jnp.concatenate([h, box]), 1e4, target_kappa=1e-3).x


def with_conflicts(rng, G, h):
    """In a third of the items, every row is tightened by more than the best command can spare."""
    h, (rows, joints) = h.copy(), G.shape[1:]
    for i in rng.permutation(len(h))[: len(h) // 3]:
        margin = np.r_[np.zeros(joints), -1], np.c_[G[i], np.ones(rows)], h[i]
        h[i] += scipy.optimize.linprog(*margin, bounds=[(-1, 1)] * joints + [(None, None)]).fun
        h[i] -= rng.exponential(0.5)
    return h


def training_step(side):
    def loss(*data):
        x = jax.vmap(side)(*data)
        return jnp.sum(x**2), x

    return jax.grad(loss, (0, 1, 2), has_aux=True)


def stationarity(G, h, x):
    """The worst projected gradient of half the squared violation, which is zero where that is least."""
    gradient = np.einsum("bij,bi->bj", G, np.maximum(np.einsum("bij,bj->bi", G, x) - h, 0))
    return np.abs(np.clip(x - gradient, -1, 1) - x).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batch", type=int, default=4096)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    rng = np.random.default_rng(options.seed)
    batch = safety_filter(rng, options.batch)
    G = batch.G.dense()
    feasible, mixed = (jax.device_put((batch.q, G, h)) for h in (batch.h, with_conflicts(rng, G, batch.h)))
    programs, compiling = {}, {}
    for side in (soft, hard, elastiqp):
        start = time.perf_counter()
        programs[side] = compiled(training_step(side), *feasible)
        compiling[side] = time.perf_counter() - start

    def in_turns(sides, data):
        runs = [[best_time(programs[side], *data, budget=0.3) for side in sides] for _ in range(ROUNDS)]
        return [(own[0][0][1], min(each[1] for each in own)) for own in zip(*runs, strict=True)]

    header("Batch", "Soft", "Beside", "Its time", "Soft over it", "Error of x")
    (x, own), (_, other) = in_turns((soft, elastiqp), mixed)
    error = stationarity(G, np.asarray(mixed[2]), np.asarray(x))
    row(
        "a third in conflict",
        duration(own),
        "ElastiQP",
        duration(other),
        f"{own / other:.2f}",
        f"{error:.0e}",
    )
    (x, own), (theirs, other) = in_turns((soft, hard), feasible)
    error = np.abs(x - theirs).max()
    row("no conflict", duration(own), "hard rows", duration(other), f"{own / other:.2f}", f"{error:.0e}")
    print(f"\nCompiling: {compiling[soft]:.0f} s soft, {compiling[hard]:.0f} s hard")


if __name__ == "__main__":
    main()
