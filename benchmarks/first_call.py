"""The time of a first call, which traces and compiles, beside qpax's. Each is in a process of its own,
and is the median of three.

python -m benchmarks.first_call
"""

import concurrent.futures
import functools
import multiprocessing
import time

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp
from dpalm_jax import prox

from . import training
from .harness import qp_solvers
from .harness.timing import describe_machine, duration, header, row
from .problems.applications import APPLICATIONS
from .speed import qp_data, training_step


def _dense_step(side):
    data = qp_data("shared-100", 0)
    solve = qp_solvers.dpalm(data) if side == "ours" else qp_solvers.qpax(data, 1e-6)
    return lambda: training_step(solve, data)


def _entropy_step(side):
    def first_share(cost):
        rows = [dp.Equal(np.ones(20), 1), dp.AtMost(np.tri(20), np.linspace(0.2, 2, 20))]
        return dp.solve(dp.Problem(prox.Linear(cost) + prox.NegativeEntropy(), rows)).x[0]

    return lambda: jax.jit(jax.vmap(jax.grad(first_share))).lower(jnp.zeros((128, 20))).compile()


def _second_order_step(side):
    risk = np.eye(30) + np.random.default_rng(0).standard_normal((30, 30)) / 10

    def first_weight(returns):
        rows = [dp.Equal(np.ones(30), 1), dp.InSet(risk, 0, prox.L2Ball(0.35))]
        return dp.solve(dp.Problem(prox.Linear(-returns) + prox.NonNegative(), rows)).x[0]

    return lambda: jax.jit(jax.vmap(jax.grad(first_weight))).lower(jnp.zeros((128, 30))).compile()


def _application(name, side):
    function, arguments = training.ours(APPLICATIONS[name](np.random.default_rng(0)))
    return lambda: function.lower(*arguments).compile()


def _bare_solve(side):
    from qpax import solve_qp

    P, q, G, h, A, b = (M[0] if k % 2 else M for k, M in enumerate(qp_data("shared-20", 0)))
    if side == "ours":
        return lambda: dp.solve(dp.problems.quadratic_program(P, q, G, h, A, b)).x
    return lambda: solve_qp(P, q, A, b, G, h)[0]


CASES = {
    "A training step on shared-100": _dense_step,
    **{
        f"One on {name}": functools.partial(_application, name)
        for name in ("safety_filter", "control", "power_flow")
    },
    "One with a second-order cone": _second_order_step,
    "One with entropy": _entropy_step,
    "A bare solve of one item of shared-20": _bare_solve,
}


def _seconds(case, side):
    jax.config.update("jax_enable_x64", True)
    call = CASES[case](side)
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def main():
    describe_machine()
    header("First call", "Ours", "qpax", "Ours over qpax")
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for case, make in CASES.items():
            # Its step on shared-100 is the yardstick. The sides take turns, since a machine's speed drifts.
            sides = (case, "ours"), (case if make is _bare_solve else next(iter(CASES)), "qpax")
            runs = [[pool.submit(_seconds, *side).result() for side in sides] for _ in range(3)]
            ours, theirs = np.median(runs, axis=0)
            row(case, duration(ours), duration(theirs), f"{ours / theirs:.1f}×")


if __name__ == "__main__":
    main()
