"""How the time of a step and the memory of `control` grow with its horizon.

python -m benchmarks.growth
"""

import jax
import numpy as np

import dpalm_jax as dp
from dpalm_jax.operators import Sparse

from .applications import _control
from .common import best_time, compiled, describe_machine, duration, header, program_bytes, row

ITEMS = 16


def measure(horizon):
    batch = _control(np.random.default_rng(0), ITEMS, horizon, 0)
    P, A = (Sparse(M.rows, M.columns, M.values, M.shape) for M in (batch.P, batch.A))

    def steps(q, b):
        return dp.solve(dp.problems.quadratic_program(P, q, A=A, b=b, lb=batch.lb, ub=batch.ub)).steps

    program = compiled(jax.vmap(steps), batch.q, batch.b)
    taken, seconds = best_time(program, batch.q, batch.b, budget=5)
    return seconds / int(taken.max()), program_bytes(program)


def main():
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    short, long = measure(40), measure(400)
    header("", "Horizon 40", "Horizon 400", "Growth")
    row("A step", duration(short[0]), duration(long[0]), f"{long[0] / short[0]:.1f}×")
    row("Memory", *(f"{size / 2**20:.1f} MiB" for _, size in (short, long)), f"{long[1] / short[1]:.1f}×")


if __name__ == "__main__":
    main()
