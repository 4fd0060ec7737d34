"""Sums: what merges, what splits, and that the parts add up to the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from dpalm_jax import prox
from dpalm_jax.operators import Sparse
from dpalm_jax.prox.calculus._decompose import decompose
from dpalm_jax.prox.numerics._arrays import matvec

from .cases import SKEW, Cubic, F, P, c, smoothed, w, y
from .probes import quick_jit

SPARSE = scipy.sparse.csr_array(P + SKEW)
USER = Cubic(jnp.asarray(1.0))
X = np.array([0.1, 0.4, 0.2, 0.3])

# The function, its value at X, and the number of split parts with and without extraction.
SUMS = {
    "nothing": (prox.Zero() + prox.Zero(), 0, 0, 0),
    "linear": (
        sum([prox.Linear(c), 2 * prox.Shifted(prox.Linear(w[:, None]), y)]),
        c @ X + 2 * w @ (X - y),
        0,
        0,
    ),
    "dense and diagonal": (
        prox.Quadratic(P, c) + prox.SquaredDistance(y, w) + prox.Quadratic(SPARSE),
        X @ P @ X + c @ X + w @ (X - y) ** 2 / 2,
        *(0, 0),
    ),
    "shifted sparse": (
        3 * prox.Shifted(prox.Quadratic(SPARSE, c) + prox.Quadratic(SPARSE) + prox.Box(-9, 9), y),
        3 * (X - y) @ (P @ (X - y) + c),
        *(0, 1),
    ),
    "least squares": (
        2 * prox.Shifted(prox.LeastSquares(scipy.sparse.csr_array(F), y[:2]), c) + prox.Linear(c),
        np.sum((F @ (X - c) - y[:2]) ** 2) + c @ X,
        *(1, 0),
    ),
    "lasso": (prox.LeastSquares(F, y[:2]) + prox.L1(), np.sum((F @ X - y[:2]) ** 2) / 2 + 1, 1, 1),
    "elastic": (prox.ElasticNet(2, w) + prox.L1(w) + prox.NonNegative(), 2 + w @ (X**2 / 2 + X), 0, 0),
    "two kinks": (prox.L1() + prox.Shifted(prox.L1(), y), 1 + np.abs(X - y).sum(), 1, 1),
    "uneven curvature": (prox.Simplex() + prox.Quadratic(w), w @ X**2 / 2, 1, 1),
    "even curvature": (prox.Simplex() + prox.Quadratic(2.0), X @ X, 0, 0),
    "curvature finds a host": (prox.Simplex() + prox.Quadratic(w) + prox.Hinge(), w @ X**2 / 2 + 1, 1, 1),
    "one object twice": (sum([prox.Huber()] * 2) + prox.Box(0, 1), X @ X, 1, 1),
    "user": (USER + prox.SquaredDistance(y) + prox.Box(0, 1), np.sum(X**3 / 3 + (X - y) ** 2 / 2), 1, 1),
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("extract", [True, False])
def test_the_parts_add_up(name, extract):
    f, expected, *splits = SUMS[name]

    def total(f, x):
        parts = decompose(f, x.shape, extract=extract)
        assert len(parts.split) == splits[not extract]
        assert extract or (parts.P is None and parts.q is None)
        value = parts.constant + (0 if parts.own is None else parts.own(x))
        if parts.P is not None:
            value += x.ravel() @ matvec(parts.P, x.ravel()) / 2
        if parts.q is not None:
            assert parts.q.shape == x.shape
            value += jnp.vdot(parts.q, x)
        return f(x), value + sum(
            g(x if F is None else matvec(F, x.ravel()) - offset) for F, offset, g in parts.split
        )

    assert_allclose(quick_jit(total)(f, X), expected, atol=1e-12)


def test_matrices_stay_sparse_unless_one_is_dense():
    assert isinstance(decompose(SUMS["shifted sparse"][0], (4,), extract=True).P, Sparse)
    parts = decompose(SUMS["dense and diagonal"][0], (4,), extract=True)
    assert parts.own is None
    assert_allclose(parts.P, 2 * P + SKEW + np.diag(w))


def test_flat_parameters_act_on_the_flattened_point():
    f = prox.Quadratic(w, c) + prox.Linear(y[:, None]) + prox.Box(np.zeros((2, 2)), 9)
    assert f._shape() == (2, 2)
    assert_allclose(f.prox(X.reshape(2, 2), 1).ravel(), np.clip((X - c - y) / (1 + w), 0, 9))


def test_what_must_hold_exactly_stays_on_the_block():
    ranked = [prox.L2Ball(), prox.LogBarrier(), USER, prox.L2Norm()]
    for start, expected in enumerate(ranked):
        assert decompose(sum(reversed(ranked[start:])), (4,), extract=True).own is expected


def test_a_sum_without_a_closed_form_points_to_a_problem():
    with pytest.raises(ValueError, match=r"L1 \+ L2Ball.*Problem"):
        (prox.L1() + prox.L2Ball()).prox(X, 1.0)
    with pytest.raises(ValueError, match="Conjugate.*Problem"):
        prox.Conjugate(prox.L1() + prox.L2Ball()).prox(X, 1.0)


def test_gradients_have_the_users_structure():
    f = prox.L1(0.1) + 2.0 * prox.L1(0.2)
    gradient = quick_jit(jax.grad(lambda f: f.prox([3.0], 1.0)[0]))(f)
    assert jax.tree.structure(gradient) == jax.tree.structure(f)
    assert_allclose(jax.tree.leaves(gradient), [-1, -0.2, -2])


@pytest.mark.parametrize("factor", [0, 5])
def test_a_barrier_keeps_its_weight_under_scaling_and_shifts(factor):
    f = smoothed(factor * prox.Shifted(prox.NonNegative() + prox.Linear(1), -1) + prox.Zero())
    assert f([1.0]) == pytest.approx(2 * factor - 0.3 * np.log(2))


def test_the_semidefinite_barrier_is_a_log_determinant():
    assert smoothed(prox.PSDCone())(P) == pytest.approx(-0.3 * np.linalg.slogdet(P)[1])


def test_hard_bounds_and_a_barrier_have_no_joint_piecewise_form():
    assert (prox.LogBarrier() + prox.Box(-1, 1))._piecewise() is None
