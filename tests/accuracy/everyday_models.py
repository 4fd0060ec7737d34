"""Seeded everyday losses and sets, with planted solutions and derivatives, over scales and offsets.

Each is a function ψ of z = A w, where w = (x − centre) / unit, times a weight. The kind of ψ is data, so that
one compiled solve serves them all.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logsumexp, softmax

import dpalm_jax as dp
from dpalm_jax import prox

ROWS, COLUMNS = 12, 4


class Kind(NamedTuple):
    terms: Callable  # in JAX, of z, and of y if it is a loss: ψ(z) − y · z up to a constant
    gradient: Callable  # of ψ, in NumPy
    hessian: Callable
    middle: float = 0.0  # of the planted z
    overflows: bool = False  # far from there, so that it cannot be given an offset


def _diagonal(second):
    return lambda z: np.diag(second(z) + 0 * z)


_SQUARES = (lambda z: z, _diagonal(lambda z: 1.0))
_SOFTPLUS = (expit, _diagonal(lambda z: expit(z) * expit(-z)))
_EXPONENTIAL = (np.exp, _diagonal(np.exp))
_QUARTIC = (lambda z: z**3, _diagonal(lambda z: 3 * z**2))
_SOFT_MAXIMUM = (softmax, lambda z: np.diag(softmax(z)) - np.outer(softmax(z), softmax(z)))

SEPARABLE = {
    "least squares": Kind(lambda z, y: (z - y) ** 2 / 2, *_SQUARES),
    "logistic": Kind(lambda z, y: jax.nn.softplus(z) - y * z, *_SOFTPLUS),
    "poisson": Kind(lambda z, y: jnp.exp(z) - y * z, *_EXPONENTIAL, overflows=True),
    "large counts": Kind(lambda z, y: jnp.exp(z) - y * z, *_EXPONENTIAL, 9.0, True),
    "pseudo-huber": Kind(
        lambda z, y: jnp.sqrt(1 + z**2) - y * z,
        lambda z: z / np.hypot(1, z),
        _diagonal(lambda z: np.hypot(1, z) ** -3),
    ),
    "entropy": Kind(lambda z, y: z * jnp.log(z) - z - y * z, np.log, _diagonal(np.reciprocal), 5.0),
}
COUPLED = {name: kind for name, kind in SEPARABLE.items() if name != "entropy"} | {
    "squared norm": Kind(lambda z, y: jnp.linalg.norm(z - y) ** 2 / 2, *_SQUARES),
    "log-sum-exp": Kind(lambda z, y: jax.nn.logsumexp(z) - y @ z, *_SOFT_MAXIMUM),
}
SETS = {
    "ellipsoid": Kind(lambda z: z @ z / 2, *_SQUARES),
    "norm": Kind(
        jnp.linalg.norm,
        lambda z: z / np.linalg.norm(z),
        lambda z: (np.eye(len(z)) - np.outer(z, z) / (z @ z)) / np.linalg.norm(z),
    ),
    "4-norm": Kind(lambda z: z**4 / 4, *_QUARTIC),
    "1.5-norm": Kind(
        lambda z: jnp.abs(z) ** 1.5 / 1.5,
        lambda z: np.sign(z) * np.sqrt(abs(z)),
        _diagonal(lambda z: 0.5 / np.sqrt(abs(z))),
    ),
    "exponentials": Kind(jnp.exp, *_EXPONENTIAL, overflows=True),
    "huge exponentials": Kind(jnp.exp, *_EXPONENTIAL, 30.0, True),
    "softplus": Kind(jax.nn.softplus, *_SOFTPLUS),
    "log-sum-exp": Kind(jax.nn.logsumexp, *_SOFT_MAXIMUM),
}
_VALUES = {
    "ellipsoid": lambda z: z @ z / 2,
    "norm": np.linalg.norm,
    "4-norm": lambda z: np.sum(z**4) / 4,
    "1.5-norm": lambda z: np.sum(abs(z) ** 1.5) / 1.5,
    "exponentials": lambda z: np.exp(z).sum(),
    "huge exponentials": lambda z: np.exp(z).sum(),
    "softplus": lambda z: np.logaddexp(0, z).sum(),
    "log-sum-exp": logsumexp,
}

# The unit of x, the weight of ψ, and the offset in units. "at zero" moves the solution to the origin.
DISGUISES = {
    "plain": (1, 1, 0),
    "at zero": (1, 1, None),
    "light": (1, 2**-30, 0),
    "heavy": (1, 2**30, 0),
    "small": (2**-20, 1, 0),
    "small and light": (2**-14, 2**-28, 0),
    "large": (2**14, 1, 0),
    "offset": (1, 1, 2**6),
    "far offset": (1, 1, 2**12),
}


class Item(NamedTuple):
    label: str
    data: dict
    change: dict  # of some of the data
    x: np.ndarray
    dx: np.ndarray


def _frames(kinds, variants, seed):
    """For each kind, variant and disguise: a matrix, a solution w, and the data that place it."""
    rng = np.random.default_rng(seed)
    for (index, (name, kind)), variant, disguise in itertools.product(
        enumerate(kinds.items()), variants, DISGUISES
    ):
        unit, weight, offset = DISGUISES[disguise]
        if offset and kind.overflows:
            continue
        # Few digits, so that float32 holds them. The first column is an intercept.
        A = np.round(64 * rng.standard_normal((ROWS, COLUMNS))) / 64
        A[:, 0] = 1 if kind.middle else A[:, 0]
        w = np.round(64 * rng.uniform(-0.6, 0.6, COLUMNS)) / 64 + kind.middle * np.eye(COLUMNS)[0]
        w[0] += 1 / 256
        centre = unit * (-w if offset is None else np.full(COLUMNS, float(offset)))
        data = {"kind": index, "A": A, "centre": centre, "unit": unit, "weight": weight}
        yield f"{name}, {variant}, {disguise}", name, variant, rng, w, data


def losses(kinds, seed):
    """Minimise weight · (ψ(z) − y · z), freely or with a lower bound that holds the last entry."""
    for label, name, variant, rng, w, data in _frames(kinds, ("free", "bounded"), seed):
        A, kind, unit = data["A"], kinds[name], data["unit"]
        free = np.arange(COLUMNS) < COLUMNS - (variant == "bounded")
        slope, misfit = kind.gradient(A @ w), rng.standard_normal(ROWS)
        misfit += np.linalg.pinv(A.T) @ (~free - A.T @ misfit)  # so that Aᵀ misfit is the bound's multiplier
        y, dy = slope - misfit * abs(slope).mean() / 10, rng.standard_normal(ROWS) * abs(slope).mean()
        dw, B = np.zeros(COLUMNS), A[:, free]
        dw[free] = np.linalg.solve(B.T @ kind.hessian(A @ w) @ B, B.T @ dy)
        x = data["centre"] + unit * w
        data |= {"y": y, "lower": np.where(free, -np.inf, x), "domain": 0 if name == "entropy" else -np.inf}
        yield Item(label, data, {"y": dy}, x, unit * dw)


def sets(seed, variants=("linear", "projection", "inside")):
    """Minimise cost · w + curvature ‖w‖² / 2 with ψ(z) ≤ limit. The limit, the cost and the centre move."""
    for label, name, variant, rng, w, data in _frames(SETS, variants, seed):
        A, kind, unit = data["A"], SETS[name], data["unit"]
        normal, curvature = A.T @ kind.gradient(A @ w), float(variant != "linear")
        size, active = np.linalg.norm(normal), variant != "inside"
        H = active * A.T @ kind.hessian(A @ w) @ A / size + curvature * np.eye(COLUMNS)
        cost, limit = -active * normal / size - curvature * w, _VALUES[name](A @ w) + (not active) * size
        dcost, dcentre, dlimit = *rng.standard_normal((2, COLUMNS)), rng.standard_normal()
        system = np.block([[H, active * normal[:, None] / size], [active * normal / size, 1.0 - active]])
        dw = np.linalg.solve(system, np.r_[-dcost - curvature * dcentre, dlimit])[:-1]
        # In terms of x, about the centre as it was.
        data |= {"cost": cost, "curvature": curvature, "limit": limit, "origin": data["centre"]}
        change = {"cost": dcost, "centre": unit * dcentre, "limit": size * dlimit}
        yield Item(label, data, change, data["centre"] + unit * w, unit * (dw + dcentre))


def _chosen(kinds, index, z, *others):
    """The terms of one kind. The others see a harmless z, so that no NaN of theirs reaches the gradient."""
    for k, kind in enumerate(kinds.values()):
        yield jnp.where(index == k, kind.terms(jnp.where(index == k, z, 1.25), *others), 0)


def _rows(d, x):
    return d["A"] @ ((x - d["centre"]) / d["unit"])


def coupled_loss(d):
    def f(x):
        return d["weight"] * sum(map(jnp.sum, _chosen(COUPLED, d["kind"], _rows(d, x), d["y"])))

    return dp.Problem(prox.Smooth(f) + prox.Box(d["lower"]))


def separable_loss(d):
    f = prox.Smooth(lambda z: d["weight"] * sum(_chosen(SEPARABLE, d["kind"], z, d["y"])))
    A = d["A"] / d["unit"]
    return dp.Problem(prox.Box(d["lower"]), dp.Penalty(A, A @ d["centre"], f + prox.Box(d["domain"])))


def sublevel(d):
    def g(x):
        return d["weight"] * (sum(map(jnp.sum, _chosen(SETS, d["kind"], _rows(d, x)))) - d["limit"])

    return prox.Sublevel(g)


def in_a_set(d):
    bend = prox.SquaredDistance(d["origin"], d["curvature"] / d["unit"] ** 2)
    return dp.Problem(prox.Linear(d["cost"] / d["unit"]) + bend + sublevel(d))


def solved(model, **options):
    def run(d):
        solution = dp.solve(model(d), throw=False, **options)
        return solution.x, (solution.status, solution.steps)

    return run


def projected(d):
    x = sublevel(d).prox(d["origin"] - d["unit"] * d["cost"], 1.0)
    return x, (jnp.int32(dp.Status.SOLVED), 0)


def compiled(run):
    def one(data, change):
        return jax.jvp(
            lambda moving: run(data | moving), ({k: data[k] for k in change},), (change,), has_aux=True
        )

    return jax.jit(lambda data, change: jax.lax.map(lambda item: one(*item), (data, change)))


def misses(program, items, dtype):
    """A line for each item whose status, x or derivative is wrong. An offset excuses only its rounding."""
    items, eps = list(items), np.finfo(dtype).eps
    data, change = (jax.tree.map(lambda *a: np.array(a, dtype), *(item[i] for item in items)) for i in (1, 2))
    lines, tolerance = [], 1e-4 if dtype == "float32" else 1e-6
    points, tangents, (statuses, steps) = jax.device_get(program(data, change))
    for item, x, dx, status, count in zip(items, points, tangents, statuses, steps, strict=True):
        unit = item.data["unit"]
        allowed = 3 * tolerance + 10 * eps * abs(item.x).max() / unit
        error, slope_error = abs(x - item.x).max() / unit, abs(dx - item.dx).max() / abs(item.dx).max()
        if not (status == dp.Status.SOLVED and error <= allowed and slope_error <= 2e-4 + 20 * allowed):
            name = dp.Status(status).name
            lines.append(f"{item.label}: {name} in {count}, x off by {error:.0e}, dx by {slope_error:.0e}")
    return lines
