"""Large structured problems, each solved and differentiated once in a process of its own.

python -m benchmarks.scale [CASE ...] [--growth]

`--growth` compares the time of a step and the program's memory at a tenth of the size and at the full size.
"""

import argparse
import math
import resource
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

import dpalm_jax as dp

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


class Case(NamedTuple):
    problem: Any  # from `data`, which the gradient is taken in
    data: Any
    loss: Any  # from a Solution
    tolerance: float
    judge: Any  # from a Solution: our accuracy in words, and the peer's name, time and accuracy


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def weighted_sum(x):
    return jnp.sum(x * jnp.cos(jnp.arange(x.size, dtype=x.dtype)).reshape(x.shape))


def recovery(share):
    n, rng = scipy.fft.next_fast_len(round(2**20 * share)), np.random.default_rng(0)
    rows, signal = np.sort(rng.choice(n, n // 4, replace=False)), np.zeros(n)
    signal[rng.choice(n, n // 50, replace=False)] = rng.standard_normal(n // 50)
    b = scipy.fft.dct(signal, norm="ortho")[rows]
    A = dp.operators.Function(lambda x: jax.scipy.fft.dct(x, norm="ortho")[rows], n, gram=1)

    def transpose(y):
        full = np.zeros(n)
        full[rows] = y
        return scipy.fft.idct(full, norm="ortho")

    def judge(solution):
        from spgl1 import spg_bp

        same = LinearOperator(
            (len(rows), n), lambda x: scipy.fft.dct(x, norm="ortho")[rows], transpose, dtype=float
        )
        for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
            (x, *_), seconds = timed(
                spg_bp, same, b, opt_tol=tolerance, bp_tol=tolerance / 100, iter_lim=2000
            )
            if relative_error(x, signal) < 1e-4:
                break
        return (
            f"error {relative_error(solution.x, signal):.0e}",
            "SPGL1",
            seconds,
            f"error {relative_error(x, signal):.0e}",
        )

    return Case(lambda b: dp.problems.basis_pursuit(A, b), b, lambda s: weighted_sum(s.x), 1e-4, judge)


def denoising(share, weight=0.1):
    from skimage import data, restoration

    side = round(512 * share**0.5)
    noisy = data.camera()[:side, :side] / 255 + 0.1 * np.random.default_rng(0).standard_normal((side, side))

    def objective(x):
        down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return np.sum((x - noisy) ** 2) / 2 + weight * np.hypot(down, right).sum()

    def judge(solution):
        ours = objective(np.asarray(solution.x, float))
        for steps in (100 * 2**k for k in range(8)):
            x, seconds = timed(restoration.denoise_tv_chambolle, noisy, weight, eps=0, max_num_iter=steps)
            if objective(x) <= ours:
                break
        return f"objective {ours:.3f}", "scikit-image", seconds, f"objective {objective(x):.3f}"

    return Case(
        lambda y: dp.problems.total_variation(y, weight), noisy, lambda s: weighted_sum(s.x), 1e-3, judge
    )


def transport(share):
    points = round(1000 * share**0.5)
    source, target = np.random.default_rng(0).standard_normal((2, points, 2))
    cost = np.sum((source[:, None] - target[None] - 1) ** 2, axis=2)

    def judge(solution):
        import ot

        exact, seconds = timed(ot.emd2, [], [], cost, numItermax=10**7)
        violation = f"marginals within {solution.primal_residual * points:.0e}"
        return f"cost off by {abs(solution.objective / exact - 1):.0e}, {violation}", "POT", seconds, "exact"

    return Case(dp.problems.optimal_transport, cost, lambda s: s.objective, 1e-6, judge)


def robust_pca(share):
    side, rng = round(500 * share**0.5), np.random.default_rng(0)
    low_rank = rng.standard_normal((side, 10)) @ rng.standard_normal((10, side))
    outliers = (rng.uniform(size=low_rank.shape) < 0.05) * rng.uniform(-50, 50, low_rank.shape)

    def judge(solution):
        return f"error {relative_error(solution.x[0].ravel(), low_rank.ravel()):.0e}", "", None, ""

    return Case(dp.problems.robust_pca, low_rank + outliers, lambda s: weighted_sum(s.x[0]), 1e-4, judge)


CASES = {case.__name__: case for case in (recovery, denoising, transport, robust_pca)}


def run(name):
    case = CASES[name](1)
    data = jnp.asarray(case.data)

    def solve(data):
        solution = dp.solve(case.problem(data), rtol=case.tolerance, atol=case.tolerance / 100)
        return case.loss(solution), solution

    (_, pull_back, solution), forward = best_time(
        compiled(lambda data: jax.vjp(solve, data, has_aux=True), data), data, budget=1e-9
    )
    one = jnp.ones((), data.dtype)
    (gradient,), backward = best_time(
        compiled(lambda f, one: f(one), pull_back, one), pull_back, one, budget=1e-9
    )
    assert np.isfinite(gradient).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    accuracy, peer, seconds, their_accuracy = case.judge(solution)
    theirs = f"{peer}: {duration(seconds)}, {their_accuracy}" if peer else "none"
    row(name, solution.steps, duration(forward), duration(backward), f"{peak:.2f} GiB", accuracy, theirs)


def update_time(n):
    """The time of a bare update of four vectors, which shows what leaving the cache costs by itself."""

    def updates(*vectors):
        return jax.lax.fori_loop(
            0, 100, lambda _, v: [x - v[i - 1] / 2 for i, x in enumerate(v)], list(vectors)
        )

    vectors = [jnp.ones(n)] * 4
    return best_time(compiled(updates, *vectors), *vectors)[1]


def growth(name):
    figures = []
    for share in (0.1, 1):
        case = CASES[name](share)

        def solve(data, steps, case=case):
            return dp.solve(case.problem(data), rtol=0, atol=0, max_steps=steps, throw=False)

        data = jnp.asarray(case.data)
        program = compiled(solve, data, jnp.int32(0))
        short, long = (best_time(program, data, jnp.int32(steps))[1] for steps in (15, 60))
        n = math.prod(case.problem(data).shape)
        figures.append((n * math.log(n), (long - short) / 45, program_bytes(program), update_time(n)))
    (_, seconds, size, _), ratios = figures[1], np.divide(figures[1], figures[0])
    row(name, duration(seconds), f"{size / 2**20:.0f} MiB", *(f"{ratio:.1f}×" for ratio in ratios))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--growth", action="store_true")
    parser.add_argument("--here", action="store_true", help="run in this process, and print only the rows")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.growth:
        header(
            "Case",
            "A step",
            "Memory",
            "Growth of n log n",
            "of a step's time",
            "of memory",
            "of a bare update",
        )
        for name in (name for name in arguments.cases if name != "robust_pca"):
            growth(name)
    elif arguments.here:
        for name in arguments.cases:
            run(name)
    else:
        describe_machine()
        header("Case", "Steps", "Solve", "Gradient", "Peak memory", "Accuracy", "Peer")
        for name in arguments.cases:
            subprocess.run([sys.executable, "-m", __spec__.name, "--here", name], check=True, timeout=1800)


if __name__ == "__main__":
    main()
