"""The seeded problems that `releases.py` solves. They use only what the first release exports."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import dpalm_jax as dp
from dpalm_jax import operators, problems, prox
from tests.accuracy import random_models

WIDTHS = ("float32", "float64")


class Case(NamedTuple):
    """One compiled program: `build(draw(seed))` for each seed, under `vmap`."""

    name: str
    draw: Callable
    build: Callable
    dtype: str
    seeds: int
    tolerance: float | None = None


def _inequalities(rng, n):
    G, point = rng.standard_normal((n, n)), rng.uniform(0, 1, n)
    A = rng.standard_normal((n // 4, n))
    return {
        "q": rng.standard_normal(n),
        "G": G,
        "h": G @ point + rng.uniform(0, 1, n),
        "A": A,
        "b": A @ point,
    }


def _quadratic(rng, n):
    root = rng.standard_normal((n, n))
    return {"P": root @ root.T / n + 0.01 * np.eye(n), **_inequalities(rng, n)}


def _recovery(rng, n):
    A, x = rng.standard_normal((n // 2, n)), rng.standard_normal(n) * (np.arange(n) <= n // 10)
    return {"A": A, "b": A @ x}


def _low_rank(rng, n):
    return {"M": rng.standard_normal((n, 2)) @ rng.standard_normal((2, n + 1))}


def _spiked(rng, n):
    return {"M": _low_rank(rng, n)["M"] + 5 * (rng.random((n, n + 1)) < 0.05)}


def _costs(rng, shape):
    return {"cost": rng.uniform(0, 4, shape)}


def _steps(rng, shape):
    return {"y": np.cumsum(rng.random(shape) < 0.2, axis=-1) + 0.3 * rng.standard_normal(shape)}


def _completion(M, **options):
    return problems.matrix_completion(M, np.random.default_rng(0).random(M.shape) < 0.7, **options)


def _noisy(rng, n):
    return {"A": rng.standard_normal((n // 2, n)), "b": rng.standard_normal(n // 2), "noise": np.array(0.8)}


def _signal(rng, n):
    return {"y": rng.standard_normal(n)}


def _isotonic(y):
    D = scipy.sparse.diags_array([1, -1], offsets=[0, 1], shape=(len(y) - 1, len(y)), dtype=y.dtype)
    return problems.quadratic_program(scipy.sparse.eye_array(len(y), dtype=y.dtype), -y, D, 0)


class _Cubic(prox.Prox):
    def __call__(self, x):
        return jnp.sum(jnp.abs(x) ** 3) / 3

    def prox(self, v, step):
        return 2 * v / (1 + jnp.sqrt(1 + 4 * step * jnp.abs(v)))


def _own_functions(y, objective):
    smooth = operators.Function(lambda x: x[:-1:2] + 2 * x[1::2], 2 * len(y))
    return dp.Problem(objective, dp.Equal(smooth, y))


# How to draw the arguments, what to call with them, and the sizes. Only a full run takes the last size.
READY_MADE = {
    "quadratic_program": (_quadratic, problems.quadratic_program, (6, 40, 120)),
    "linear_program": (_inequalities, functools.partial(problems.linear_program, lb=0, ub=1), (6, 40, 120)),
    "basis_pursuit": (_recovery, problems.basis_pursuit, (10, 100, 400)),
    "matrix_completion": (_low_rank, _completion, (4, 12, 30)),
    "robust_pca": (_spiked, problems.robust_pca, (4, 12, 30)),
    "optimal_transport": (_costs, problems.optimal_transport, ((2, 3), (10, 30), (50, 60))),
    "total_variation": (_steps, problems.total_variation, ((30,), (8, 8), (24, 24))),
}
VARIANTS = {
    "entropic transport": (_costs, functools.partial(problems.optimal_transport, epsilon=0.1), (5, 7)),
    "noisy recovery": (_noisy, problems.basis_pursuit, 25),
    "sparse isotonic regression": (_signal, _isotonic, 200),
    "a user's matvec": (_signal, lambda y: _own_functions(y, prox.L1()), 8),
    "a user's prox and matvec": (_signal, lambda y: _own_functions(y, _Cubic()), 8),
}


def _from_arguments(name, draw, build, size, dtype, seeds, tolerance=None):
    return Case(
        f"{name} {size}",
        lambda seed: draw(np.random.default_rng(seed), size),
        lambda data: build(**data),
        dtype,
        seeds,
        tolerance,
    )


def cases(full):
    """Unless `full`, the random models and the variants take the two widths in turn."""

    def widths(i):
        return WIDTHS if full else [WIDTHS[i % 2]]

    for name, (draw, build, sizes) in READY_MADE.items():
        for size, seeds in zip(sizes if full else sizes[:-1], (32, 8, 4), strict=False):
            yield from (_from_arguments(name, draw, build, size, dtype, seeds) for dtype in WIDTHS)
    for i, (name, variant) in enumerate(VARIANTS.items()):
        for dtype in widths(i):
            yield _from_arguments(name, *variant, dtype, 40, 1e-9 if dtype == "float64" else None)
    for i, model in enumerate(random_models.MODELS):
        draw, build = (functools.partial(f, model) for f in (random_models.draw, random_models.ours))
        for dtype in widths(i):
            tolerance = 1e-9 if dtype == "float64" else None
            yield Case("-".join(model[0] + model[1]), draw, build, dtype, 32, tolerance)
