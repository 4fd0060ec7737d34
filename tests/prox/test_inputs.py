"""Forms that users pass, and mistakes that they make."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from dpalm_jax import prox
from dpalm_jax._inputs import screen

from .probes import quick_jit

# Each builds a function that is valid for 0.5, and invalid for the number beside it.
INVALID = [
    (prox.L1, -1, "L1: weight"),
    (prox.L1, np.nan, "L1: weight"),
    (prox.Linear, np.inf, "Linear: c"),
    (prox.L2Ball, -1, "L2Ball: radius"),
    (prox.Simplex, -1, "Simplex: total"),
    (prox.Huber, -1, "Huber: threshold"),
    (prox.Pinball, 1.5, "Pinball: quantile"),
    (prox.PowerCone, 1, "PowerCone: alpha"),
    (lambda a: prox.ElasticNet(1, a), -1, "ElasticNet: l2"),
    (lambda a: prox.Quadratic([1, a]), -1, "Quadratic: P"),
    (lambda a: prox.Quadratic([[1, 0], [0, a]]), -1, "Quadratic: P"),
    (lambda a: prox.Box(a, 1), 2, "Box: lower"),
    (lambda a: prox.Box(a, np.inf), np.inf, "Box: lower"),
    (lambda a: prox.Halfspace([a, 0], 1), 0, "Halfspace: a"),
    (lambda a: prox.Hyperplane([a, 0], 1), 0, "Hyperplane: a"),
    (lambda a: a * prox.L1(), -1, "factor c"),
    (lambda a: prox.Shifted(prox.L1(), a), np.nan, "Shifted: offset"),
    (lambda a: prox.Box(-2, a) + prox.L1() + prox.NonNegative(), -1, "no point"),
    (lambda a: 2 * prox.Shifted(prox.NonNegative(), a) + prox.Box(0, 1), 2, "no point"),
    (lambda a: prox.Box(-2, a) + prox.NegativeEntropy(), -1, "no point"),
    (lambda a: prox.Box(-2, a) + prox.LogBarrier(), 0, "no point"),
    (lambda a: prox.Conjugate(prox.L1()) + prox.Box(a, 3), 2, "no point"),
]


@pytest.mark.parametrize(("build", "bad", "message"), INVALID)
def test_bad_values_raise_when_known_and_fail_a_check_when_traced(build, bad, message):
    with pytest.raises(ValueError, match=message):
        build(bad)
    passes = quick_jit(lambda a: jnp.stack([check.passed for check in screen(build(a))[1]]).all())
    assert passes(0.5) and not passes(float(bad))


@pytest.mark.parametrize(
    ("f", "shape", "message"),
    [
        (prox.L1(np.ones(3)), (4,), r"L1: weight has shape \(3,\).*\(4,\)"),
        (prox.SquaredDistance(np.ones((5, 4))), (4,), "target.*jax.vmap"),
        (prox.Box(np.zeros((4, 1)), 1), (4,), "Box: lower"),
        (prox.L2Ball(np.ones(4)), (4,), "radius.*scalar"),
        (prox.Quadratic(np.eye(3)), (4,), "Quadratic: P"),
        (prox.Quadratic(np.ones((5, 4, 4))), (4,), "Quadratic: P.*jax.vmap"),
        (prox.Quadratic(np.eye(4), np.ones((5, 4))), (4,), "Quadratic: q"),
        (prox.LeastSquares(np.ones((2, 3)), [1, 2]), (4,), "LeastSquares: F"),
        (prox.LeastSquares(np.ones((2, 4)), [1, 2, 3]), (4,), "LeastSquares: y"),
        (prox.GroupL2(np.ones(2)), (3, 2), "GroupL2: weight"),
        (prox.PowerCone([0.2, 0.3]), (3,), "PowerCone: alpha"),
        (prox.ExponentialCone(), (4,), "length 3"),
        (prox.PSDCone(), (2, 3), "square"),
        (prox.Nuclear(), (4,), "matrix"),
        (prox.Simplex(), (0,), "one entry"),
        (prox.Shifted(prox.L1(), np.ones((2, 4))), (4,), "Shifted: offset"),
        (np.ones(4) * prox.L1(), (4,), "factor c.*scalar"),
        (prox.Box(np.zeros(3), 1) + prox.Box(np.zeros(4), 1), (4,), "Box: lower"),
    ],
)
def test_shapes_that_do_not_fit(f, shape, message):
    for call in (f, lambda v: f.prox(v, 1.0)):
        with pytest.raises(ValueError, match=message):
            call(np.ones(shape))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: prox.L1() + 1, TypeError, "prox.Prox"),
        (lambda: prox.L1() * prox.L1(), TypeError, "product"),
        (lambda: prox.Conjugate(prox.L1), TypeError, "instance"),
        (lambda: prox.Hinge()([1j]), TypeError, "complex"),
        (lambda: prox.Box([0, 0], [1, 1, 1]), ValueError, r"\(2,\).*\(3,\)"),
        (lambda: prox.L2Ball().prox([1, 2], [1, 2]), ValueError, "step.*scalar"),
    ],
)
def test_misuse(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_member_cannot_be_subclassed():
    with pytest.raises(TypeError, match="Subclass prox.Prox"):

        class Mine(prox.L1):
            pass


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, pytest.param(BCOO.fromdense, marks=pytest.mark.slow)]
)
def test_semidefiniteness_is_judged_after_scaling(form):
    scales = np.outer([1e2, 1e-2], [1e2, 1e-2])
    prox.Quadratic(form(scales * [[1, 1 + 1e-8], [1 + 1e-8, 1]]))
    prox.Quadratic(form(np.array([[1, 1 + 1e-5], [1 + 1e-5, 1]], np.float32)))
    prox.Quadratic(form(np.array([[1.0, 9.0], [-9.0, 0.0]])))
    prox.Quadratic(form(np.zeros((2, 2))))
    for indefinite in (scales * [[1, 1.001], [1.001, 1]], np.array([[0.0, 1.0], [0.0, 1.0]])):
        with pytest.raises(ValueError, match="P must be positive semidefinite"):
            prox.Quadratic(form(indefinite))


def test_a_large_sparse_matrix_gets_the_cheap_tests():
    def tridiagonal(diagonal):
        return scipy.sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(50_000, 50_000))

    prox.Quadratic(tridiagonal(2.0))
    with pytest.raises(ValueError, match="semidefinite"):
        prox.Quadratic(tridiagonal(0.5))


def test_repeated_and_padded_sparse_entries():
    P = BCOO((jnp.array([1.0, 2.0, 7.0]), jnp.array([[0, 0], [0, 0], [2, 2]])), shape=(2, 2))
    assert_allclose(quick_jit(lambda f: f.prox([4, 4], 1))(prox.Quadratic(P)), [1, 4])


def test_lists_integers_and_columns():
    assert_allclose(prox.L1(1).prox([3, -2, 0], 1), [2, -1, 0])
    assert prox.Linear([[1], [2]])._shape() == (2,)
    assert prox.Linear([[1], [2]])([3, 4]) == 11
    assert prox.LeastSquares([1, 2], [[1]])([3, 4]) == 50
    assert (np.float64(2) * prox.L1())([-1]) == (jnp.asarray(2) * prox.L1())([-1]) == 2


def test_default_parameters_never_widen_the_data():
    f = prox.SquaredDistance() + 2 * prox.L1() + prox.Box(0, 1)
    assert all(leaf.weak_type for leaf in jax.tree.leaves(f))


def test_new_values_do_not_retrace():
    traces = []

    @quick_jit
    def run(f):
        traces.append(None)
        return f.prox(jnp.ones(2), 1.0)

    with jax.checking_leaks():
        for value in (0.1, 0.2, 1):
            run(value * prox.L1(value) + prox.Box(0, value))
    assert len(traces) == 1
