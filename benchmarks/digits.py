"""Softmax regression on scikit-learn's digits, with the gradient of a held-out loss in the ridge.

python -m benchmarks.digits [--float32] [variant ...]

The peer is scikit-learn's `newton-cg` on one thread, which only fits. "wide" has ten times the features, from
random ReLU units. The reference is that fit to a tolerance of 1e-12, and its central differences.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import dpalm_jax as dp
from dpalm_jax import prox

from .harness.timing import best_time, compiled, describe_machine, duration, header, program_bytes, row

RIDGE, CLASSES = 1.0, 10
# What each adds to the objective, and its constraints, for weights of this shape.
VARIANTS = {
    "plain": lambda shape: (prox.Zero(), []),
    "raw": lambda shape: (prox.Zero(), []),
    "wide": lambda shape: (prox.Zero(), []),
    "l1": lambda shape: (prox.L1(1.0), []),
    "box": lambda shape: (prox.Box(-1, 1), []),
    "rows": lambda shape: (prox.Zero(), [dp.AtMost(np.tile(np.eye(CLASSES, dtype=int), shape[0]), -1)]),
    "ball": lambda shape: (prox.Sublevel(lambda W: jnp.sum(W**4) - 100), []),
}
HAVE_A_PEER = "plain", "raw", "wide"


def digits(variant):
    """Pixels from 0 to 1, or "raw" from 0 to 16. The held-out images are noisy copies."""
    rng, (images, labels) = np.random.default_rng(0), load_digits(return_X_y=True)
    images = np.stack([images, images + 4 * rng.standard_normal(images.shape)])
    images = images if variant == "raw" else images / 16
    if variant == "wide":
        images = np.maximum(images @ rng.standard_normal((64, 640)), 0) / 320**0.5
    return *images, labels


def cross_entropy(W, features, labels):
    scores = features @ W
    return jnp.sum(
        jax.nn.logsumexp(scores, axis=1) - jnp.sum(scores * jax.nn.one_hot(labels, CLASSES), axis=1)
    )


def held_out_loss(variant):
    def loss(ridge, features, held_out, labels):
        shape = features.shape[1], CLASSES
        extra, constraints = VARIANTS[variant](shape)
        fit = prox.Smooth(lambda W: cross_entropy(W, features, labels)) + prox.SquaredDistance(0, ridge)
        solution = dp.solve(dp.Problem(fit + extra, constraints, shape), throw=False)
        return cross_entropy(solution.x, held_out, labels), solution

    return loss


def peer(features, labels, ridge=RIDGE, **options):
    model = LogisticRegression(C=1 / ridge, solver="newton-cg", fit_intercept=False, max_iter=1000, **options)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=FutureWarning):  # about `C`
        start = time.perf_counter()
        return model.fit(features, labels).coef_.T, time.perf_counter() - start


def beside_the_peer(features, held_out, labels, W, slope, seconds):
    fits = [peer(features, labels) for _ in range(3)]
    exact, above, below = (peer(features, labels, RIDGE * (1 + h), tol=1e-12)[0] for h in (0, 1e-2, -1e-2))
    with jax.enable_x64(True):
        change = float(cross_entropy(above, held_out, labels) - cross_entropy(below, held_out, labels))
    errors = (np.linalg.norm(each - exact) / np.linalg.norm(exact) for each in (W, fits[0][0]))
    least = min(taken for _, taken in fits)
    slope_error = abs(float(slope) * 2e-2 * RIDGE / change - 1)
    return (
        duration(least),
        f"{seconds / least:.1f}",
        " / ".join(f"{e:.0e}" for e in errors),
        f"{slope_error:.0e}",
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("variants", nargs="*", default=list(VARIANTS), help=", ".join(VARIANTS))
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    describe_machine()
    theirs = "scikit-learn's fit", "Ours over it", "Error of W, ours / its", "Error of gradient"
    header("Variant", "Weights", "Newton steps", "With gradient", "Memory", *theirs)
    for variant in arguments.variants:
        data = digits(variant)
        inputs = RIDGE, *map(jnp.asarray, data)
        program = compiled(jax.value_and_grad(held_out_loss(variant), has_aux=True), *inputs)
        ((_, solution), slope), seconds = best_time(program, *inputs)
        steps = solution.steps if solution.solved and np.isfinite(slope) else f"{solution.steps}, FAILED"
        ours = solution.x.size, steps, duration(seconds), f"{program_bytes(program) / 2**20:.1f} MB"
        row(
            variant,
            *ours,
            *(beside_the_peer(*data, solution.x, slope, seconds) if variant in HAVE_A_PEER else [""] * 4),
        )


if __name__ == "__main__":
    main()
