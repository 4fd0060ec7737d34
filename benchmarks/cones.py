"""Solve a folder of cone programs with `CvxpyLayer`, SCS and Clarabel, each at its defaults, in float64.

    python -m benchmarks.cones FOLDER [NAME ...] [--no-peers] [--limit 60] [--derivatives]

FOLDER holds .npz files for `problems/cone_files.py`, each with the `expected` outcome and its `objective`.
An answer is right if it is marked solved with that objective to 1e-4, relative to the larger of its size and
one, or is the expected certificate. Any other claim is wrong; making none is a failure. Each solve has a
process of its own. Our time is one run, with tracing and compilation apart. A peer's is its own count.

`--derivatives` instead compares the change in x along a random change of b with central differences of
SCS at a tolerance of 1e-12, relative to the largest entry. That has a meaning only where x is unique.
"""

import argparse
import collections
import multiprocessing
import time
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import dpalm_jax as dp
from dpalm_jax.cvxpy import CvxpyLayer

from .harness.timing import compiled, describe_machine, duration, header, row
from .problems.cone_files import load

ACCURACY = 1e-4
PREPARATION = 300  # seconds allowed for imports, canonicalisation and compilation
CLAIMS = ("optimal", "infeasible", "unbounded")


class Result(NamedTuple):
    status: str  # one of CLAIMS, or else why there is none
    objective: float = np.nan
    seconds: float | None = None
    compilation: float | None = None
    steps: int | None = None


def ours(path, limit, started=lambda: None):
    problem, x, cost = load(path)
    layer, start = CvxpyLayer(problem, [cost], [x]), time.perf_counter()

    def solve(cost):
        (x,), solution = layer.solve(cost, solver_args={"throw": False})
        return cost @ x, solution.status, solution.steps

    program = compiled(solve, cost.value)
    compilation = time.perf_counter() - start
    started()
    start = time.perf_counter()
    objective, status, steps = jax.device_get(program(cost.value))
    seconds, name = time.perf_counter() - start, dp.Status(int(status)).name.lower()
    return Result("optimal" if name == "solved" else name, float(objective), seconds, compilation, int(steps))


def derivative_error(path, step=1e-4):
    problem, x, offset = load(path, "b")
    layer, value = CvxpyLayer(problem, [offset], [x]), offset.value
    change = np.random.default_rng(0).standard_normal(value.shape) * np.abs(value)
    own, slope = jax.jvp(lambda b: layer(b, solver_args={"throw": False})[0], (value,), (change,))
    ends = []
    for sign in (1, -1):
        offset.value = value + sign * step * change
        problem.solve(cp.SCS, eps=1e-12, max_iters=10**6, time_limit_secs=10)
        ends.append(x.value)
    pairs = (own, (ends[0] + ends[1]) / 2), (slope, (ends[0] - ends[1]) / (2 * step))
    return [np.abs(got - expected).max() / np.abs(expected).max() for got, expected in pairs]


def _peer(path, started, solver, **options):
    problem, _, _ = load(path)
    problem.get_problem_data(solver, ignore_dpp=True)
    started()
    problem.solve(solver, ignore_dpp=True, **options)
    stats = problem.solver_stats
    # An answer that its solver calls inaccurate is still judged, and counts if it is right.
    objective = np.nan if problem.value is None else float(problem.value)
    return Result(
        problem.status, objective, (stats.setup_time or 0) + stats.solve_time, steps=stats.num_iters
    )


def scs(path, limit, started=lambda: None):
    return _peer(path, started, cp.SCS, time_limit_secs=limit)


def clarabel(path, limit, started=lambda: None):
    return _peer(path, started, cp.CLARABEL, time_limit=limit)


SOLVERS = {"Ours": ours, "SCS": scs, "Clarabel": clarabel}


def _work(solver, path, limit, pipe):
    jax.config.update("jax_enable_x64", True)
    try:
        pipe.send(SOLVERS[solver](path, limit, lambda: pipe.send(None)))
    except cp.SolverError:
        pipe.send(Result("solver error"))


def isolated(solver, path, limit):
    """The `Result` of a process that is ended if it overruns."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(solver, path, limit, sender))
    process.start()
    sender.close()
    try:
        for allowed in (PREPARATION, limit + 5):
            if not receiver.poll(allowed):
                break
            if (result := receiver.recv()) is not None:
                return result
        return Result("time limit")
    except EOFError:
        return Result("crash")
    finally:
        process.kill()
        process.join()


def judge(result, path, limit):
    """Right, wrong or failed, and the objective's relative error."""
    with np.load(path) as data:
        expected, objective = str(data["expected"]), float(data["objective"])
    error = abs(result.objective - objective) / max(1, abs(objective))
    if result.status.removesuffix("_inaccurate") == expected and (expected != "optimal" or error <= ACCURACY):
        return "right" if result.seconds <= limit else "failed", error
    return "wrong" if result.status in CLAIMS else "failed", error


def _cell(result, verdict, error):
    details = [] if result.status == "optimal" else [result.status]
    details += [f"{error:.0e}"] if np.isfinite(error) else []
    details += [] if result.seconds is None else [duration(result.seconds)]
    return f"{verdict}: {', '.join(details)}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="files without their suffix; by default all")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--derivatives", action="store_true")
    arguments = parser.parse_args()
    paths = {path.stem: path for path in sorted(arguments.folder.glob("*.npz"))}
    if not paths:
        parser.error(f"{arguments.folder} holds no .npz file")
    if unknown := set(arguments.names) - set(paths):
        parser.error(f"unknown problems {sorted(unknown)}; choose from {', '.join(paths)}")

    describe_machine()
    if arguments.derivatives:
        jax.config.update("jax_enable_x64", True)
        header("Problem", "Difference in x", "In its derivative")
        for name in arguments.names or paths:
            row(name, *(f"{figure:.0e}" for figure in derivative_error(paths[name])))
        return
    counts = {solver: collections.Counter() for solver in (["Ours"] if arguments.no_peers else SOLVERS)}
    header("Problem", "Rows × variables", "Our compilation", "Our steps", *counts)
    for name in arguments.names or paths:
        results, cells = [isolated(solver, paths[name], arguments.limit) for solver in counts], []
        for count, result in zip(counts.values(), results, strict=True):
            verdict, error = judge(result, paths[name], arguments.limit)
            count[verdict] += 1
            cells.append(_cell(result, verdict, error))
        own, size = results[0], " × ".join(map(str, np.load(paths[name])["shape"]))
        row(name, size, *(("", "") if own.steps is None else (duration(own.compilation), own.steps)), *cells)
    header("Solver", "Right", "Wrong", "Failed")
    for solver, count in counts.items():
        row(solver, count["right"], count["wrong"], count["failed"])


if __name__ == "__main__":
    main()
