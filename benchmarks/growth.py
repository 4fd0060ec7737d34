"""How time and memory grow: `control` with its horizon, and `obstacle`, whose factor fills in, with its grid.

    python -m benchmarks.growth [--sides 90 140 200 280] [--no-control]

Each grid is solved in a process of its own, in float64 on one device. Its peak memory is that of the process,
compiler included, before PIQP runs. PIQP's time includes its set-up, and it runs at a tolerance of 1e-10.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time

import jax
import numpy as np

import dpalm_jax as dp
from dpalm_jax.operators import Sparse

from .harness.timing import (
    best_time,
    compiled,
    describe_machine,
    duration,
    header,
    program_bytes,
    relative_error,
    row,
)
from .problems.applications import _control
from .problems.workloads import obstacle

ITEMS = 16


def measure_control(horizon):
    batch = _control(np.random.default_rng(0), ITEMS, horizon, 0)
    P, A = (Sparse(M.rows, M.columns, M.values, M.shape) for M in (batch.P, batch.A))

    def steps(q, b):
        return dp.solve(dp.problems.quadratic_program(P, q, A=A, b=b, lb=batch.lb, ub=batch.ub)).steps

    program = compiled(jax.vmap(steps), batch.q, batch.b)
    taken, seconds = best_time(program, batch.q, batch.b, budget=5)
    return seconds / int(taken.max()), program_bytes(program)


def measure_obstacle(side):
    """A row of the table."""
    import piqp

    jax.config.update("jax_enable_x64", True)
    (P, q, lb), start = obstacle(side), time.perf_counter()
    solve = jax.jit(lambda q: dp.solve(dp.problems.quadratic_program(P, q, lb=lb), throw=False))
    jax.block_until_ready(solve(q))
    first_call = time.perf_counter() - start
    solution, seconds = best_time(solve, q)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    def peer():
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
        solver.setup(P.tocsc(), q, x_l=lb)
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x.copy()

    x, peer_seconds = best_time(peer)
    outcome = f"{dp.Status(int(solution.status)).name} in {solution.steps} steps"
    times = *map(duration, (first_call, seconds, peer_seconds)), f"{seconds / peer_seconds:.1f}"
    return side, side**2, outcome, *times, f"{relative_error(solution.x, x):.0e}", f"{peak / 1e9:.2f} GB"


def control_table():
    short, long = measure_control(40), measure_control(400)
    header("", "Horizon 40", "Horizon 400", "Growth")
    row("A step", duration(short[0]), duration(long[0]), f"{long[0] / short[0]:.1f}×")
    row("Memory", *(f"{size / 2**20:.1f} MiB" for _, size in (short, long)), f"{long[1] / short[1]:.1f}×")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sides", type=int, nargs="*", default=[90, 140, 200, 280])
    parser.add_argument("--no-control", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    times = "First call", "Ours", "PIQP", "Ours over PIQP's"
    header("Side", "Variables", "Outcome", *times, "Difference in x", "Peak memory")
    for side in arguments.sides:  # before this process grows, since a child inherits its peak
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row(*process.submit(measure_obstacle, side).result())
    if not arguments.no_control:
        control_table()


if __name__ == "__main__":
    main()
