"""Count right answers on folders of public LPs and QPs, beside OSQP, SCS, PIQP and qpax.

python -m benchmarks.robustness FOLDER [FOLDER ...] [--large] [--disguise SEED ...] [--float32] [--no-peers]

A folder holds .npz files as `workloads.load` reads them; an optimum of NaN marks an infeasible problem.
"""

import argparse
import collections
import functools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from .harness.timing import describe_machine, header, row, save
from .problems.public import MAX_STEPS, PEERS, TIME_LIMIT, disguised, run_dpalm
from .problems.workloads import error, load

SMALL = 2000
OUTCOMES = ("right", "inexact", "wrong", "failed")


def judge(problem, x, status, right_up_to):
    """ "wrong" is a false claim, and "inexact" an answer marked solved that is neither right nor wrong."""
    if np.isnan(problem.optimum):
        return {"infeasible": "right", "solved": "wrong", "unbounded": "wrong"}.get(status, "failed")
    if status != "solved":
        return "wrong" if status in ("infeasible", "unbounded") else "failed"
    miss = error(problem, x)
    return "right" if miss <= right_up_to else "inexact" if miss <= 100 * right_up_to else "wrong"


def profile(times):
    """The share of problems that each solver gets right within a factor of the fastest."""
    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    fastest = np.min(list(times.values()), axis=0)
    factors = np.geomspace(1, 1e4, 200)
    for name, seconds in times.items():
        within = np.isfinite(seconds)[:, None] & (np.array(seconds)[:, None] <= np.outer(fastest, factors))
        axis.semilogx(factors, within.mean(axis=0), label=name)
    axis.set(xlabel="time over the fastest solver's", ylabel="share of problems right", ylim=(0, 1.02))
    axis.legend()
    save(figure, "profile")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--large", action="store_true", help=f"n + m > {SMALL}, passed as sparse matrices")
    parser.add_argument("--sparse", action="store_true", help="pass the small ones as sparse matrices too")
    parser.add_argument("--disguise", type=int, nargs="+", default=[], help="also permuted and rescaled")
    parser.add_argument("--max-steps", type=int, default=MAX_STEPS)
    parser.add_argument("--float32", action="store_true", help="default tolerances; right is 1e-3, not 1e-5")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=list(PEERS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    describe_machine()

    storage = "sparse" if arguments.large or arguments.sparse else "dense"
    ours = functools.partial(run_dpalm, storage=storage, max_steps=arguments.max_steps)
    solvers = {"dpalm_jax": ours} | (
        {} if arguments.no_peers else {name: PEERS[name] for name in arguments.peers}
    )
    counts, times = collections.defaultdict(collections.Counter), collections.defaultdict(list)
    for folder in arguments.folders:
        for path in sorted(folder.glob("*.npz")):
            problem = load(path)
            if (sum(problem.A.shape) > SMALL) != arguments.large:
                continue
            runs = [(name, run, problem) for name, run in solvers.items()]
            runs += [
                (f"dpalm_jax, disguise {seed}", ours, disguised(problem, seed)) for seed in arguments.disguise
            ]
            cells = []
            for name, run, problem in runs:
                x, status, seconds = run(problem)
                outcome = judge(problem, x, status, 1e-3 if arguments.float32 else 1e-5)
                if outcome == "right" and seconds > TIME_LIMIT and not arguments.large:
                    outcome = "failed"
                counts[folder.name, name][outcome] += 1
                times[name].append(seconds if outcome == "right" else np.inf)
                cells.append(f"{name} {outcome} ({status}, {seconds:.3g} s)")
            print(f"{path.stem}: {', '.join(cells)}", flush=True)

    header("Set", "Solver", *OUTCOMES)
    for key, count in counts.items():
        row(*key, *(count[outcome] for outcome in OUTCOMES))
    if "PIQP" in times:
        both = np.array([times["dpalm_jax"], times["PIQP"]])
        ratios = np.divide(*both[:, np.isfinite(both).all(axis=0)])
        print(f"\nOur time over PIQP's: median {np.median(ratios):.1f}, worst {ratios.max():.1f}")
    if len(solvers) > len(PEERS) and times:
        profile({name: times[name] for name in solvers})


if __name__ == "__main__":
    main()
