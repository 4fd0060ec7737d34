"""Time `CvxpyLayer` beside cvxpylayers on Moreau: the solutions of a batch and their gradients, in float64.

    python -m benchmarks.cvxpy_layer [--all] [--cones] [--seed 0] [--accuracy 1e-4] [model ...]

Each side runs under jit at the loosest tolerance, in powers of ten, at which its solutions meet the accuracy.
That error is the worst over the first items, relative to their largest entry, and is judged by a tight solve
in CVXPY. The gradient's is that of its slope along a random direction, against central differences of such
solves. A first call includes compilation, and the other times do not: they are medians of calls in
turns. For a QP, Moreau's time is that of the faster of its two methods that meets the accuracy.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
from cvxpylayers.jax import CvxpyLayer as PeerLayer

from dpalm_jax.cvxpy import CvxpyLayer

from .harness.timing import describe_machine, duration, header, row
from .problems.cvxpy_models import APPLICATIONS, MODELS

TOLERANCES = [10.0**-k for k in range(3, 11)]
JUDGED = 8  # items, each of which is solved three times
DIFFERENCE = 1e-5  # the relative change in each parameter


def reference(problem, parameters, variable, values):
    results = []
    for item in range(JUDGED):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value if value.shape == parameter.shape else value[item]
        if problem.is_qp():
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        else:  # on curved cones, an interior-point method gives x to half the digits of its tolerance
            problem.solve(cp.SCS, eps=1e-11, max_iters=200_000)
        results.append(variable.value)
    return np.array(results)


def differentiated(layer, settings=lambda tolerance: None):
    @jax.jit
    def run(values, weights, tolerance):
        x, pull_back = jax.vjp(lambda *v: layer(*v, solver_args=settings(tolerance))[0], *values)
        return x, pull_back(weights)

    return run


def ours(model, atoms):
    layer = CvxpyLayer(*model()[:3], atoms=atoms)
    run = differentiated(layer, lambda tolerance: {"rtol": tolerance, "atol": tolerance})
    return lambda tolerance: run


def moreau(model, method):
    def run_at(tolerance):
        # From a new copy of the problem, since cvxpylayers permutes the data that a problem caches.
        problem, parameters, variables, _ = model()
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        options = {"solver": method, "ipm_settings": settings}
        # CVXPY hands Moreau the cones on bare variables apart from the rows. Its active set needs rows.
        kinds = frozenset() if method == "active_set" else MOREAU.DIR_CONE_KINDS
        with mock.patch.object(MOREAU, "DIR_CONE_KINDS", kinds):
            layer = PeerLayer(problem, parameters, variables, solver="MOREAU", solver_args=options)
        return differentiated(layer)

    return run_at


class Measurement(NamedTuple):
    seconds: Callable[[], float]  # of one more call
    first_call: float
    errors: str
    is_accurate: bool


def compare(name, arguments):
    """The time and the measurement of our layer, of the peer's, and if asked for of ours in cone form."""

    def model():
        return MODELS[name](np.random.default_rng(arguments.seed))

    problem, parameters, (variable,), values = model()
    rng, batch = (
        np.random.default_rng(1),
        max(len(v) for v, p in zip(values, parameters, strict=True) if v.ndim > p.ndim),
    )
    weights = rng.standard_normal((batch, *variable.shape))
    judged = np.concatenate([weights[:JUDGED], 0 * weights[JUDGED:]])
    directions = [value * rng.standard_normal(value.shape) for value in values]
    ahead, expected, behind = (
        reference(problem, parameters, variable, [v + t * d for v, d in zip(values, directions, strict=True)])
        for t in (DIFFERENCE, 0, -DIFFERENCE)
    )
    terms = weights[:JUDGED] * (ahead - behind) / (2 * DIFFERENCE)
    values, weights, judged = jax.tree.map(jnp.asarray, (values, weights, judged))

    def measure(run_at):
        def timed(weights):
            start = time.perf_counter()
            return jax.block_until_ready(run(values, weights, tolerance)), time.perf_counter() - start

        calls = []
        for tolerance in TOLERANCES:
            run = run_at(tolerance)
            (x, gradients), seconds = timed(judged)
            calls.append(seconds)
            if (error := np.abs(x[:JUDGED] - expected).max() / np.abs(expected).max()) <= arguments.accuracy:
                break
        slope_error = abs(sum(map(np.vdot, gradients, directions)) - terms.sum()) / np.linalg.norm(terms)
        errors = f"{error:.0e} / {slope_error:.0e}"
        return Measurement(lambda: timed(weights)[1], calls[0], errors, error <= arguments.accuracy)

    peers = [measure(moreau(model, method)) for method in ("ipm", "active_set")[: 1 + problem.is_qp()]]
    sides = [measure(ours(model, atoms)) for atoms in (True, False)[: 1 + arguments.cones]] + peers
    # In turns, since a machine's speed drifts. A turn's first call meets the other side's threads and cache.
    turns = [[[side.seconds() for _ in range(2)][1] for side in sides] for _ in range(arguments.repeats)]
    timed = list(zip(np.median(turns, axis=0), sides, strict=True))
    peer = min(timed[-len(peers) :], key=lambda each: (not each[1].is_accurate, each[0]))
    return [timed[0], peer, *timed[1 : -len(peers)]]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}; by default the first six")
    parser.add_argument("--all", action="store_true", help="every model")
    parser.add_argument("--cones", action="store_true", help="also time atoms=False")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--accuracy", type=float, default=1e-4)
    parser.add_argument("--repeats", type=int, default=15)
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"unknown models {sorted(unknown)}; choose from {', '.join(MODELS)}")

    jax.config.update("jax_enable_x64", True)
    describe_machine()
    columns = (
        "Ours",
        "Moreau",
        "Ratio",
        "Our error: x / gradient",
        "Its error",
        "Our first call",
        "Its first call",
    )
    header("Model", *columns, *["Ours in cone form"] * arguments.cones)
    ratios = []
    for name in arguments.models or (MODELS if arguments.all else [f.__name__ for f in APPLICATIONS]):
        seconds, (own, peer, *_) = zip(*compare(name, arguments), strict=True)
        ratios.append(seconds[1] / seconds[0])
        times = [duration(each) for each in seconds]
        first_calls = [duration(each.first_call) for each in (own, peer)]
        ratio = f"{ratios[-1]:.2f}" + ("" if own.is_accurate and peer.is_accurate else " (accuracy missed)")
        row(name, *times[:2], ratio, own.errors, peer.errors, *first_calls, *times[2:])
    print(f"\nGeometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
