"""Time `CvxpyLayer` against two back ends of cvxpylayers on a batch: a solve and a gradient, in float64.

    python -m benchmarks.cvxpy_layer [--batch 128] [--accuracy 1e-4] [--no-diffcp] [model ...]

Each side runs at the loosest tolerance, in powers of ten, at which its solutions meet the accuracy. Errors
are the worst item's, relative to the largest entry. Solutions are judged by SCS at a tolerance of 1e-11,
and gradients by its central differences along a random direction. Compilation is not timed. Moreau
runs under jit, and chooses its method for a QP; diffcp, with SCS, cannot run under jit.
"""

import argparse
import time
from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
from cvxpylayers.interfaces import moreau_if
from cvxpylayers.jax import CvxpyLayer as PeerLayer

from dpalm_jax.cvxpy import CvxpyLayer

from .common import header, row

TOLERANCES = [10.0**-k for k in range(3, 11)]
JUDGED = 16  # items; SCS solves each three times


def quadratic(rng, batch):
    x, q, h = cp.Variable(50), cp.Parameter(50), cp.Parameter(50)
    cost = cp.sum_squares(rng.standard_normal((50, 50)) / 7 @ x) + cp.sum_squares(x) / 10 + q @ x
    problem = cp.Problem(cp.Minimize(cost), [rng.standard_normal((50, 50)) @ x <= h])
    return problem, [q, h], x, [rng.standard_normal((batch, 50)), rng.uniform(0.1, 1, (batch, 50))]


def least_squares(rng, batch):
    """Each item has its own matrix, so nothing is shared."""
    x, A, b = cp.Variable(20), cp.Parameter((30, 20)), cp.Parameter(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])
    return problem, [A, b], x, [rng.standard_normal((batch, 30, 20)), rng.standard_normal((batch, 30))]


def second_order(rng, batch):
    w, mean = cp.Variable(30), cp.Parameter(30)
    risk = cp.norm((np.eye(30) + rng.standard_normal((30, 30)) / 10) @ w)
    problem = cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, w >= 0, risk <= 0.35])
    return problem, [mean], w, [rng.uniform(0, 1, (batch, 30))]


def semidefinite(rng, batch):
    X, S = cp.Variable((6, 6), PSD=True), cp.Parameter((6, 6))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - S)), [cp.diag(X) == 1])
    return problem, [S], X, [rng.standard_normal((batch, 6, 6))]


def exponential(rng, batch):
    x, y = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Maximize(y @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.15])
    return problem, [y], x, [rng.standard_normal((batch, 20))]


# There is no power cone here: diffcp cannot differentiate one.
MODELS = {f.__name__: f for f in (quadratic, least_squares, second_order, semidefinite, exponential)}


def reference(problem, parameters, variable, values):
    results = []
    for item in list(zip(*values, strict=True))[:JUDGED]:
        for parameter, value in zip(parameters, item, strict=True):
            parameter.value = value
        problem.solve(cp.SCS, eps=1e-11, max_iters=200_000)
        results.append(variable.value)
    return np.array(results)


def item_sums(array):
    return np.reshape(array, (len(array), -1)).sum(axis=1)[:JUDGED]


def relative_error(result, expected):
    return np.abs(result[:JUDGED] - expected).max() / np.abs(expected).max()


def moreau_cones(dims, convert=moreau_if._cvxpy_dims_to_moreau_cones):
    """With the semidefinite cones, which cvxpylayers 1.2 leaves out."""
    cones = convert(dims)
    cones.psd_dims = list(dims.get("s", ()))
    return cones


def compare(name, batch, accuracy, repeats, with_diffcp):
    rng = np.random.default_rng(0)
    problem, parameters, variable, values = MODELS[name](rng, batch)
    weights = rng.standard_normal((batch, *variable.shape))
    directions = [rng.standard_normal(value.shape) for value in values]
    ahead, expected, behind = (
        reference(problem, parameters, variable, [v + t * d for v, d in zip(values, directions, strict=True)])
        for t in (1e-6, 0, -1e-6)
    )
    slopes = item_sums(weights[:JUDGED] * (ahead - behind) / 2e-6)
    values, weights = jax.tree.map(jnp.asarray, (values, weights))

    def differentiated(layer, settings):
        def run(values, tolerance):
            x, pull_back = jax.vjp(lambda *v: layer(*v, solver_args=settings(tolerance))[0], *values)
            return x, pull_back(weights)

        return run

    def measure(run_for):
        for tolerance in TOLERANCES:
            run = run_for(tolerance)
            x, gradients = run(values, tolerance)
            if (error := relative_error(x, expected)) <= accuracy:
                break
        slope = sum(item_sums(g * d) for g, d in zip(gradients, directions, strict=True))
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            jax.block_until_ready(run(values, tolerance))
            times.append(time.perf_counter() - start)
        return np.median(times), f"{error:.0e} / {relative_error(slope, slopes):.0e}"

    def build(layer, **options):
        """From a new copy of the problem, since cvxpylayers permutes the data that a problem caches."""
        problem, parameters, variable, _ = MODELS[name](np.random.default_rng(0), batch)
        return layer(problem, parameters, [variable], **options)

    def moreau(tolerance):
        """It takes its settings when the layer is built."""
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        method = "auto" if problem.is_qp() else "ipm"  # "auto" would take the active set for a small SDP
        # CVXPY 1.9 hands Moreau the cones on bare variables apart from the rows; cvxpylayers 1.2 drops those.
        with (
            mock.patch.object(MOREAU, "DIR_CONE_KINDS", frozenset(), create=True),
            mock.patch.object(moreau_if, "_cvxpy_dims_to_moreau_cones", moreau_cones),
        ):
            layer = build(
                PeerLayer, solver="MOREAU", solver_args={"solver": method, "ipm_settings": settings}
            )
        return jax.jit(differentiated(layer, lambda _: None))

    own = jax.jit(differentiated(build(CvxpyLayer), lambda t: {"rtol": t, "atol": t}))
    ours, our_errors = measure(lambda _: own)
    peers = [measure(moreau)]
    if with_diffcp:
        diffcp = differentiated(build(PeerLayer, solver="DIFFCP"), lambda t: {"eps": t})
        peers.append(measure(lambda _: diffcp))
    cells = [name, f"{1e3 * ours:.1f}", our_errors]
    for theirs, their_errors in peers:
        cells += [f"{1e3 * theirs:.1f}", f"{theirs / ours:.1f}", their_errors]
    return cells


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}; by default all")
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--accuracy", type=float, default=1e-4)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--no-diffcp", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"unknown models {sorted(unknown)}; choose from {', '.join(MODELS)}")

    jax.config.update("jax_enable_x64", True)
    peers = ["Moreau"] if arguments.no_diffcp else ["Moreau", "diffcp"]
    columns = [column for peer in peers for column in (f"{peer}, ms", "Ratio", "Its error")]
    header("Model", "dpalm_jax, ms", "Our error: x / gradient", *columns)
    for name in arguments.models or MODELS:
        row(*compare(name, arguments.batch, arguments.accuracy, arguments.repeats, not arguments.no_diffcp))


if __name__ == "__main__":
    main()
