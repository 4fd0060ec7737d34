"""One `safety_filter` solve at a time in a `scan`, as in a control loop, beside ElastiQP.

python -m benchmarks.control_loop [--seeds 5]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp

from .harness.timing import best_time, compiled, describe_machine, header, row
from .problems.applications import safety_filter

STEPS = 1000


def ours(q, G, h):
    problem = dp.Problem(dp.prox.SquaredDistance(-q) + dp.prox.Box(-1, 1), dp.AtMost(G, h))
    return dp.solve(problem, throw=False).x


def elastiqp(q, G, h):
    from elastiqp.jax import solve

    eye = jnp.eye(len(q))
    return solve(eye, q, jnp.concatenate([G, eye, -eye]), jnp.concatenate([h, jnp.ones(2 * len(q))]), 1e4).x


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    programs, times, difference = {}, [], 0
    for seed in range(parser.parse_args().seeds):
        batch = safety_filter(np.random.default_rng(seed), STEPS)
        items = jax.device_put((batch.q, batch.G.dense(), batch.h))
        for side in (ours, elastiqp) if not programs else ():
            programs[side] = compiled(lambda items, side=side: jax.lax.map(lambda i: side(*i), items), items)
        (x, own), (theirs, other) = (best_time(program, items) for program in programs.values())
        times.append((own, other))
        difference = max(difference, np.abs(x - theirs).max())
    own, other = 1e6 / STEPS * np.median(times, axis=0)
    header("Ours", "ElastiQP", "Ratio", "Largest difference in x")
    row(f"{own:.1f} µs", f"{other:.1f} µs", f"{other / own:.2f}", f"{difference:.0e}")


if __name__ == "__main__":
    main()
