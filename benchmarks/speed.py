"""Time to solve and differentiate, beside every peer, at equal accuracy.

python -m benchmarks.speed [WORKLOAD ...] [--seeds 5] [--peers NAME ...]

Every peer runs on seed 0, where its fastest setting that is accurate enough is found. The fastest accurate
peer then runs on all seeds. A peer's time on a large workload is scaled up from its first items, if those
show that it is more than three times slower than the fastest so far.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dpalm_jax as dp

from .harness import qp_solvers
from .harness.timing import best_time, compiled, describe_machine, duration, header, relative_error, row, save
from .problems.workloads import QP_BATCHES, basis_pursuit, qp_batch

RECOVERY = {"recovery-4000": (4000, 1), "recovery-500x256": (500, 256)}
X_ERROR, GRADIENT_ERROR, RECOVERY_ERROR = 1e-6, 1e-4, 1e-7


def qp_data(name, seed):
    """`projection-100` is `shared-100` with P = I, and one h for the batch as pinet needs."""
    if name in QP_BATCHES:
        return tuple(map(jnp.asarray, qp_batch(name, seed)))
    _, q, G, h, A, _ = qp_batch("shared-100", seed)
    rng = np.random.default_rng(seed)
    b = 0.1 * rng.standard_normal(q.shape) @ A.T
    return tuple(map(jnp.asarray, (np.eye(100), q, G, np.broadcast_to(rng.uniform(0, 1, 50), h.shape), A, b)))


def weights_for(data):
    return jnp.asarray(np.random.default_rng(0).standard_normal(data[1].shape), data[1].dtype)


def training_step(solve, data, differentiated=(1, 3, 5)):
    """A function of (weights, *data) that gives x and the gradients of ⟨weights, x⟩."""

    def step(weights, *data):
        def of_chosen(*chosen):
            replaced = dict(zip(differentiated, chosen, strict=True))
            return solve(*(replaced.get(k, array) for k, array in enumerate(data)))

        x, pull_back = jax.vjp(of_chosen, *(data[k] for k in differentiated))
        return x, *pull_back(weights)

    return compiled(step, weights_for(data), *data) if getattr(solve, "traceable", True) else step


def measure(step, data, exact, gradients=3):
    """The time, the largest error in x, and the largest error in the gradient over its largest entry."""
    jax.block_until_ready(step(weights_for(data), *data))  # a peer may set itself up on its first call
    result, seconds = best_time(step, weights_for(data), *data)
    got, wanted = (np.concatenate(each[1 : 1 + gradients], axis=1) for each in (result, exact))
    return (
        seconds,
        np.abs(result[0] - exact[0][: len(got)]).max(),
        np.abs(got - wanted[: len(got)]).max() / np.abs(wanted).max(),
    )


def accurate(outcome):
    return outcome[1] <= X_ERROR and outcome[2] <= GRADIENT_ERROR


def try_peer(name, data, exact, to_beat):
    """The peer's step at its best setting, its outcome, and whether the time was scaled up."""
    make, settings = qp_solvers.PEERS[name]
    gradients, batch = 1 if name == "pinet" else 3, len(data[1])  # pinet has no gradient in h
    few = tuple(M if k % 2 == 0 and M.ndim == 2 else M[: max(2, batch // 16)] for k, M in enumerate(data))
    for setting in settings:
        step = training_step(make(few, setting), few)
        seconds, *errors = measure(step, few, exact, gradients)
        outcome, scaled = (seconds * batch / len(few[1]), *errors), True
        if outcome[0] < max(3 * to_beat, 1.0):
            step = training_step(make(data, setting), data)
            outcome, scaled = measure(step, data, exact, gradients), False
        if accurate(outcome) or scaled:
            break
    return lambda data, exact: measure(step, data, exact, gradients), outcome, scaled


def compare_qp(name, seeds, peers):
    data = qp_data(name, 0)
    exact = qp_solvers.exact(data, weights_for(data))
    ours, rival, fastest = training_step(qp_solvers.dpalm(data), data), None, (np.inf,)
    header(name, "Time", "Error in x", "Error in the gradient")
    for peer in (peer for peer in peers if peer != "pinet" or name not in QP_BATCHES):
        try:
            rerun, outcome, scaled = try_peer(peer, data, exact, fastest[0])
        except Exception as error:  # a peer that is missing or fails must not end the run
            row(peer, f"{type(error).__name__}: {str(error).splitlines()[0][:80]}", "", "")
            continue
        row(peer, "≈ " * scaled + duration(outcome[0]), f"{outcome[1]:.0e}", f"{outcome[2]:.0e}")
        if accurate(outcome) and not scaled and outcome[0] < fastest[0]:
            rival, fastest = (peer, rerun), outcome
    if rival is None:
        raise SystemExit(f"No peer reached the accuracy on {name}. Install the benchmark extra.")
    results = []
    for seed in range(seeds):
        if seed:
            data = qp_data(name, seed)
            exact = qp_solvers.exact(data, weights_for(data))
        # pinet holds its matrices, so it is built anew for each seed.
        rerun = try_peer("pinet", data, exact, np.inf)[0] if rival[0] == "pinet" else rival[1]
        # The machine's speed drifts, so the two take turns where that is affordable.
        turns = [
            (*measure(ours, data, exact), rerun(data, exact)[0]) for _ in range(3 if fastest[0] < 0.5 else 1)
        ]
        results.append(np.min(turns, axis=0))
    seconds, x_errors, gradient_errors, theirs = np.transpose(results)
    return rival[0], seconds, theirs, f"{x_errors.max():.0e}, {gradient_errors.max():.0e}"


def compare_recovery(name, seeds):
    from spgl1 import spg_bp

    def recover(A, B):
        solve = lambda b: dp.solve(dp.problems.basis_pursuit(A, b)).x  # noqa: E731
        return jax.vmap(solve)(B)

    results, ours = [], None
    for seed in range(seeds):
        A, B, signals = basis_pursuit(*RECOVERY[name], seed)
        arguments = jnp.asarray(A), jnp.asarray(B)
        ours = ours or compiled(recover, *arguments)
        x, seconds = best_time(ours, *arguments, budget=2)
        theirs = their_error = 0
        for b, signal in zip(B, signals, strict=True):
            # Each item gets the loosest tolerance that is enough for it, and only that run is counted.
            attempts = []
            for tolerance in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
                start = time.perf_counter()
                found = spg_bp(A, b, opt_tol=tolerance, bp_tol=tolerance / 100, iter_lim=10_000)[0]
                attempts.append(time.perf_counter() - start)
                if (miss := relative_error(found, signal)) < RECOVERY_ERROR:
                    break
            theirs += attempts[-1] if miss < RECOVERY_ERROR else min(attempts)
            their_error = max(their_error, miss)
        results.append((seconds, relative_error(x, signals), theirs, their_error))
    seconds, errors, theirs, their_errors = np.transpose(results)
    return f"SPGL1 (error {their_errors.max():.0e})", seconds, theirs, f"{errors.max():.0e}"


def main():
    names = [*QP_BATCHES, "projection-100", *RECOVERY]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peers", nargs="+", default=list(qp_solvers.PEERS), choices=list(qp_solvers.PEERS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    results = {
        name: compare_recovery(name, arguments.seeds)
        if name in RECOVERY
        else compare_qp(name, arguments.seeds, arguments.peers)
        for name in arguments.workloads
    }
    header(
        "Workload",
        "dpalm_jax",
        "Its worst errors",
        "Fastest accurate peer",
        "Its time",
        "Median ratio",
        "Worst ratio",
    )
    figure, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for name, (peer, ours, theirs, errors) in results.items():
        ratios = theirs / ours
        row(
            name,
            duration(np.median(ours)),
            errors,
            peer,
            duration(np.median(theirs)),
            f"{np.median(ratios):.1f}×",
            f"{ratios.min():.1f}×",
        )
        axis.semilogx(ratios, [name] * len(ratios), "o", color="C0", alpha=0.6)
    axis.axvline(1, color="grey")
    axis.set(xlabel="times faster than the fastest peer, one point a seed")
    axis.invert_yaxis()
    if list(results) == names:
        save(figure, "speed")


if __name__ == "__main__":
    main()
