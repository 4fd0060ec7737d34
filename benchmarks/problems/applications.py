"""Batches of QPs shaped like those that people train through.

Each is min x'Px/2 + q'x with Ax = b, Gx <= h and lb <= x <= ub, feasible, and with one solution.
An array with a leading batch axis belongs to each item; one without is shared.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg


class Matrix(NamedTuple):
    """A fixed pattern in row-major order, with `values` of shape (entries,) or (batch, entries)."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    def dense(self) -> np.ndarray:
        full = np.zeros((*self.values.shape[:-1], *self.shape))
        full[..., self.rows, self.columns] = self.values
        return full


class Batch(NamedTuple):
    P: Matrix
    q: np.ndarray  # always (batch, n)
    G: Matrix
    h: np.ndarray
    A: Matrix
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray


def _batch(P, q, G=None, h=(), A=None, b=(), lb=-np.inf, ub=np.inf) -> Batch:
    n = q.shape[1]

    def matrix(full: np.ndarray | None) -> Matrix:
        full = np.zeros((0, n)) if full is None else full
        rows, columns = np.nonzero(full if full.ndim == 2 else np.abs(full).sum(0))
        return Matrix(rows, columns, full[..., rows, columns], full.shape[-2:])

    h, b, lb, ub = np.asarray(h, float), np.asarray(b, float), np.zeros(n) + lb, np.zeros(n) + ub
    return Batch(matrix(P), q, matrix(G), h, matrix(A), b, lb, ub)


def safety_filter(rng: np.random.Generator, batch: int = 4096) -> Batch:
    """The nearest safe command for a 7-joint arm. Adjacent collision spheres give nearly parallel rows."""
    G = np.repeat(rng.standard_normal((batch, 6, 7)), 4, axis=1) + 0.02 * rng.standard_normal((batch, 24, 7))
    safe = rng.uniform(-0.5, 0.5, (batch, 7, 1))
    h = (G @ safe)[..., 0] + rng.exponential(0.5, (batch, 24))
    return _batch(np.eye(7), -rng.standard_normal((batch, 7)), G, h, lb=-1, ub=1)


def _control(rng: np.random.Generator, batch: int, horizon: int, spread: float) -> Batch:
    masses, inputs = 6, 3
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    states, stage = 2 * masses, 2 * masses + inputs
    rates = np.zeros((stage, stage))
    rates[:masses, masses:states], rates[masses:states, :masses] = np.eye(masses), springs
    rates[masses:states, states:] = np.kron(np.eye(inputs), [[1], [-1]])
    step = scipy.linalg.expm(0.2 * rates)[:states]
    steps = np.tile(step, (horizon, 1, 1))
    if spread:
        steps = steps + spread * np.abs(step) * rng.standard_normal((batch, horizon, states, stage))
    A = np.zeros((*steps.shape[:-3], horizon * states, horizon * stage))  # x = (u0, x1, u1, x2, ...)
    for t in range(horizon):
        rows, first = slice(t * states, (t + 1) * states), t * stage
        A[..., rows, first + inputs : first + stage] = np.eye(states)
        A[..., rows, max(first - states, 0) : first + inputs] = -steps[..., t, :, 0 if t else states :]
    b = np.zeros((batch, horizon * states))
    b[:, :states] = (steps[..., 0, :, :states] @ rng.uniform(-1, 1, (batch, states, 1)))[..., 0]
    weights = np.tile(np.r_[np.full(inputs, 0.1), np.full(masses, 10.0), np.ones(masses)], horizon)
    limit = np.tile(np.r_[np.full(inputs, 0.5), np.full(masses, 4.0), np.full(masses, np.inf)], horizon)
    return _batch(
        np.diag(weights), 0.1 * rng.standard_normal((batch, len(weights))), A=A, b=b, lb=-limit, ub=limit
    )


def control(rng: np.random.Generator, batch: int = 128) -> Batch:
    """Model-predictive control of six masses on springs over 30 steps, from many starting states."""
    return _control(rng, batch, 30, 0)


def control_learned(rng: np.random.Generator, batch: int = 64) -> Batch:
    """The same with each item's own dynamics at each step, as from a network or a linearisation."""
    return _control(rng, batch, 30, 0.02)


def control_long(rng: np.random.Generator, batch: int = 8) -> Batch:
    """Shared dynamics over 400 steps: 6000 variables."""
    return _control(rng, batch, 400, 0)


def portfolio(rng: np.random.Generator, batch: int = 256) -> Batch:
    """Long-only weights of 60 assets, each item with its own daily covariance and forecast."""
    exposure = 0.004 * rng.standard_normal((batch, 60, 5)) + [0.01, 0, 0, 0, 0]
    covariance = (
        exposure @ exposure.swapaxes(1, 2) + np.eye(60) * rng.uniform(0.003, 0.02, (batch, 1, 60)) ** 2
    )
    return _batch(
        5 * covariance, -5e-4 * rng.standard_normal((batch, 60)), A=np.ones((1, 60)), b=[1], lb=0, ub=0.1
    )


def few_shot(rng: np.random.Generator, batch: int = 64) -> Batch:
    """The dual of a 5-class support vector machine on each item's own 25 examples."""
    labels = np.repeat(np.eye(5), 5, axis=0)
    features = labels @ rng.standard_normal((batch, 5, 64)) + 2 * rng.standard_normal((batch, 25, 64))
    P = np.kron(features @ features.swapaxes(1, 2), np.eye(5)) + np.eye(125)
    A = np.kron(np.eye(25), np.ones(5))
    return _batch(P, np.tile(-labels.ravel(), (batch, 1)), A=A, b=np.zeros(25), ub=0.1 * labels.ravel())


def _incidence(tails: np.ndarray, heads: np.ndarray, nodes: int) -> np.ndarray:
    return np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]


def shortest_path(rng: np.random.Generator, batch: int = 128) -> Batch:
    """A unit flow across a 12 x 12 map with predicted costs, and a small quadratic to give it a gradient."""
    cell = np.arange(144).reshape(12, 12)
    one, other = np.r_[cell[:, :-1].ravel(), cell[:-1].ravel()], np.r_[cell[:, 1:].ravel(), cell[1:].ravel()]
    tails, heads = np.r_[one, other], np.r_[other, one]
    cost = rng.uniform(0.8, 9.2, (batch, 144))[:, heads]
    A = _incidence(tails, heads, 144)
    return _batch(0.5 * np.eye(len(tails)), cost, A=A, b=np.eye(144)[0] - np.eye(144)[-1], lb=0)


def matching(rng: np.random.Generator, batch: int = 64) -> Batch:
    """A relaxed matching of 30 to 30 with predicted gains, and a small quadratic."""
    G = np.r_[np.kron(np.eye(30), np.ones(30)), np.kron(np.ones(30), np.eye(30))]
    return _batch(0.2 * np.eye(900), -rng.uniform(0, 1, (batch, 900)), G, np.ones(60), lb=0)


def power_flow(rng: np.random.Generator, batch: int = 128) -> Batch:
    """Dispatch of a 120-bus grid in megawatts and radians for many loads, with costly load shedding."""
    buses, plants, extra = 120, 30, rng.choice(112, 60, replace=False)
    tails, heads = (
        np.r_[np.arange(buses - 1), extra],
        np.r_[np.arange(1, buses), extra + rng.integers(2, 9, 60)],
    )
    incidence = _incidence(tails, heads, buses)
    flows = (100 / rng.uniform(0.02, 0.3, (len(tails), 1)) * incidence.T)[:, 1:]
    supply = np.c_[np.eye(buses)[:, rng.choice(buses, plants, replace=False)], np.eye(buses)]
    A = np.c_[supply, -incidence @ flows]
    G = np.c_[np.zeros((2 * len(tails), supply.shape[1])), np.r_[flows, -flows]]
    load = rng.uniform(10, 60, buses) * rng.uniform(0.7, 1.3, (batch, buses))
    P = np.diag(np.r_[rng.uniform(0.01, 0.1, plants), np.ones(buses), np.zeros(buses - 1)])
    q = np.tile(np.r_[rng.uniform(10, 40, plants), np.full(buses, 1000.0), np.zeros(buses - 1)], (batch, 1))
    lb = np.r_[np.zeros(plants + buses), np.full(buses - 1, -np.inf)]
    ub = np.r_[rng.uniform(100, 400, plants), np.full(2 * buses - 1, np.inf)]
    return _batch(P, q, G, np.tile(rng.uniform(60, 200, len(tails)), 2), A, load, lb, ub)


APPLICATIONS: dict[str, Callable[..., Batch]] = {
    f.__name__: f
    for f in (
        safety_filter,
        control,
        control_learned,
        control_long,
        portfolio,
        few_shot,
        shortest_path,
        matching,
        power_flow,
    )
}


def estimation(rng: np.random.Generator, batch: int = 64) -> Batch:
    """Moving-horizon estimation of five leaking tanks over 40 steps, with two seen and bounded inflows."""
    tanks, horizon = 5, 40
    leak = 0.9 * np.eye(tanks) + 0.08 * np.eye(tanks, k=-1)
    seen = np.eye(tanks)[[1, 4]]
    levels = [rng.uniform(0, 1, (batch, tanks))]
    for _ in range(horizon):
        levels.append(levels[-1] @ leak.T + np.clip(0.1 * rng.standard_normal((batch, tanks)), 0, 0.15))
    readings = np.stack(levels, axis=1) @ seen.T + 0.1 * rng.standard_normal((batch, horizon + 1, 2))
    states, inflows = (horizon + 1) * tanks, horizon * tanks  # x = (levels, inflows)
    steps = np.kron(np.eye(horizon, horizon + 1, k=1), np.eye(tanks)) - np.kron(
        np.eye(horizon, horizon + 1), leak
    )
    on_levels = np.tile(100 * np.diag(seen.T @ seen), horizon + 1) + (np.arange(states) < tanks)
    q = np.c_[-100 * (readings @ seen).reshape(batch, states), np.zeros((batch, inflows))]
    ub = np.r_[np.full(states, np.inf), np.full(inflows, 0.15)]
    lb = np.r_[np.full(states, -np.inf), np.zeros(inflows)]
    P = np.diag(np.r_[on_levels, np.full(inflows, 100.0)])
    return _batch(P, q, A=np.c_[steps, -np.eye(inflows)], b=np.zeros(inflows), lb=lb, ub=ub)


def isotonic(rng: np.random.Generator, batch: int = 256) -> Batch:
    """The rising sequence nearest to 200 noisy values."""
    values = np.sqrt(np.linspace(0, 9, 200)) + 0.5 * rng.standard_normal((batch, 200))
    return _batch(np.eye(200), -values, np.eye(199, 200) - np.eye(199, 200, k=1), np.zeros(199))


def contact(rng: np.random.Generator, batch: int = 128) -> Batch:
    """The velocities at which a 6 x 10 pack of discs does not overlap, each item with its own normals."""
    disc = np.arange(60).reshape(6, 10)
    one, other = np.r_[disc[:, :-1].ravel(), disc[:-1].ravel()], np.r_[disc[:, 1:].ravel(), disc[1:].ravel()]
    centres = np.stack(np.divmod(np.arange(60), 10), axis=1) + 0.1 * rng.standard_normal((batch, 60, 2))
    normals = centres[:, other] - centres[:, one]
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    G = (_incidence(one, other, 60).T[:, :, None] * normals[:, :, None]).reshape(batch, len(one), 120)
    masses, free = np.repeat(rng.uniform(0.5, 2, 60), 2), rng.standard_normal((batch, 120))
    return _batch(np.diag(masses), -masses * free, G, rng.exponential(0.3, (batch, len(one))))


# Of kinds that the solver was not tuned on.
FURTHER: dict[str, Callable[..., Batch]] = {f.__name__: f for f in (estimation, isotonic, contact)}


def inverse_kinematics(rng: np.random.Generator, batch: int = 2048) -> Batch:
    """The damped rates of 12 joints that best give a twist of the hand, with one foot at rest."""
    hand, foot = rng.standard_normal((batch, 6, 12)), rng.standard_normal((batch, 3, 12))
    twist = 3 * rng.standard_normal((batch, 1, 6))
    P = hand.swapaxes(1, 2) @ hand + 1e-2 * np.eye(12)
    return _batch(P, -(twist @ hand)[:, 0], A=foot, b=np.zeros(3), lb=-1, ub=1)


def allocation(rng: np.random.Generator, batch: int = 4096) -> Batch:
    """The least thrusts of eight rotors that give a force and three moments, which are within their reach."""
    angles = np.arange(8) * np.pi / 4
    effect = np.stack([np.ones(8), np.sin(angles), np.cos(angles), 0.1 * (-1.0) ** np.arange(8)])
    wanted = rng.beta(0.4, 0.4, (batch, 8)) @ effect.T
    return _batch(np.eye(8), -rng.uniform(0, 1, (batch, 8)), A=effect, b=wanted, lb=0, ub=1)


def condensed_control(rng: np.random.Generator, batch: int = 1024) -> Batch:
    """A point in the plane, steered for ten steps under limits on its speed, with the states eliminated."""
    speeds = np.kron(0.2 * np.tri(10), np.eye(2))
    positions = speeds @ speeds
    position, speed = (np.tile(rng.uniform(-most, most, (batch, 2)), 10) for most in (1.5, 0.5))
    P = 10 * positions.T @ positions + speeds.T @ speeds + 0.1 * np.eye(20)
    q = 10 * (position + speed @ speeds.T) @ positions + speed @ speeds
    return _batch(P, q, np.r_[speeds, -speeds], 0.8 - np.c_[speed, -speed], lb=-1, ub=1)


SMALL: dict[str, Callable[..., Batch]] = {
    f.__name__: f for f in (inverse_kinematics, allocation, condensed_control)
}
