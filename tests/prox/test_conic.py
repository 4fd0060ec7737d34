"""Each conic form, solved by Clarabel, gives its function's own prox."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from dpalm_jax import prox
from dpalm_jax.prox.forms._conic import with_short_cones
from dpalm_jax.prox.numerics import _cone_barriers as barriers

from .cases import CASES, LOWER, UPPER, Cubic, c, slow_but, smoothed, w, y
from .probes import quick_jit

WITHOUT_FORM = (
    *("Quadratic", "LeastSquares", "Conjugate", "Smooth", "Sublevel"),
    *("entropy on a box", "soft maximum on a box"),
    *("spectral ball", "conjugate of a loss", "shifted sparse quadratic"),
)
SOME_ZERO = np.array([0.0, 1.0, 0.0, 2.0])
COMPOSED = {
    "matrix stack": (prox.Shifted(2 * prox.NegLogDet(0.4), np.eye(2)), (3, 2, 2)),
    "matrices of order one": (prox.PSDCone(), (3, 1, 1)),
    "matrix barrier": (smoothed(prox.PSDCone()), (3, 3)),
    "scaled shifted norm": (0.7 * prox.Shifted(prox.GroupL2(), y) + prox.Linear(np.arange(8) / 8), (2, 4)),
    "scaled logistic": (prox.Shifted(3 * prox.Logistic(), 0.5), (2, 2)),
    "clipped Huber": (2 * prox.Huber(w) + prox.Box(LOWER, UPPER) + prox.SquaredDistance(y, w), (2, 4)),
    "clipped entropy": (0.5 * prox.NegativeEntropy() + prox.Box(0.1, 0.5), (4,)),
    "clipped logarithm": (prox.Shifted(prox.LogBarrier(w), -1) + prox.Box(LOWER, UPPER), (4,)),
    "conjugate of Huber": (prox.Conjugate(prox.Huber(w)), (4,)),
    "conjugate of a ball": (prox.Conjugate(prox.L1Ball(0.5)), (4,)),
    "barrier of a point": (smoothed(prox.Simplex(0.0)), (4,)),
    "zero entropy weights": (prox.NegativeEntropy(SOME_ZERO), (2, 4)),
    "zero logistic weights": (prox.Logistic(SOME_ZERO), (4,)),
    "zero group weights": (prox.GroupL2(SOME_ZERO), (4, 2)),
    "zero thresholds": (prox.Huber(SOME_ZERO), (4,)),
    "zero times a norm": (0 * prox.LInfNorm(), (4,)),
    "zero times entropy": (0 * prox.NegativeEntropy(), (4,)),
    "zero times a ball": (0 * prox.L1Ball(), (4,)),
    "zero nuclear weight": (prox.Nuclear(0.0), (2, 2)),
}
FORMS = {name: case[:2] for name, case in CASES.items() if name not in WITHOUT_FORM} | COMPOSED
QUICK = (
    *("LInfNorm", "L1Ball", "NuclearBall", "Halfspace", "ball barrier", "simplex barrier", "matrix stack"),
    *("scaled shifted norm", "scaled logistic", "clipped Huber", "clipped logarithm", "zero entropy weights"),
)


def piecewise_model(form, x):
    assert all(np.shape(field) in ((), x.shape) for field in form)
    lower, upper, curvature, slope, kink, jump, barrier = (
        np.broadcast_to(0.0 if field is None else field, x.shape) for field in form
    )
    yield curvature @ cp.square(x) / 2 + slope @ x
    if (kinked := jump > 0).any():
        yield jump[kinked] @ cp.pos(x - kink)[kinked]
    for bound, sign in ((lower, 1), (upper, -1)):
        for i in np.flatnonzero(np.isfinite(bound)):
            distance = sign * (x[i] - bound[i])
            yield -barrier[i] * cp.log(distance) if barrier[i] else distance >= 0


def cone_model(kind, v, mu, alpha):
    """Constraints, and mu times the barrier, for one cone."""
    if kind == "zero":
        return [v == 0]
    if kind == "nonnegative":
        return [-mu * cp.log(v[0]) if mu else v >= 0]
    if kind == "semidefinite":
        k = int(np.sqrt(2 * v.size))
        X, (i, j) = cp.Variable((k, k), symmetric=True), np.triu_indices(k)
        return [
            cp.multiply(X[i, j], np.where(i == j, 1, np.sqrt(2))) == v,
            -mu * cp.log_det(X) if mu else X >> 0,
        ]
    s, t = cp.Variable(), cp.Variable()
    if kind == "rotated":  # 2 v₀ v₁ − ‖v[2:]‖² ≥ s²
        rest = cp.hstack([v[2:], s]) if mu else v[2:]
        return [cp.norm(rest) <= np.sqrt(2) * cp.geo_mean(v[:2]), *([-2 * mu * cp.log(s)] if mu else [])]
    if kind == "second_order":  # v₀² − ‖v[1:]‖² ≥ s²
        return [cp.SOC(v[0], cp.hstack([v[1:], s])), -2 * mu * cp.log(s)] if mu else [cp.SOC(v[0], v[1:])]
    if kind == "exponential":
        logs = cp.log(s) + cp.log(v[1]) + cp.log(v[2])
        return [cp.ExpCone(v[0] + s, v[1], v[2]), -mu * logs] if mu else [cp.ExpCone(v[0], v[1], v[2])]
    assert kind == "power"
    logs = cp.log(t - v[2]) + cp.log(t + v[2]) + (1 - alpha) * cp.log(v[0]) + alpha * cp.log(v[1])
    return [cp.PowCone3D(v[0], v[1], t if mu else v[2], alpha), *([-mu * logs] if mu else [])]


def rows_model(rows, z):
    assert rows.offset.shape == (rows.count * rows.length,)
    assert len({*zip(rows.rows, rows.columns, strict=True)}) == len(rows.values)
    M = scipy.sparse.csr_array((rows.values, (rows.rows, rows.columns)), (len(rows.offset), z.size))
    mus, alphas = (np.broadcast_to(0.0 if a is None else a, rows.count) for a in (rows.barrier, rows.alpha))
    for cone, (mu, alpha) in enumerate(zip(mus, alphas, strict=True)):
        own = slice(cone * rows.length, (cone + 1) * rows.length)
        yield from cone_model(rows.kind, M[own] @ z + rows.offset[own], mu, alpha)


def solve_form(form, v, step, pull=0.0):
    """The prox by the form, with a further cost of `pull` times the sum of the new variables."""
    z = cp.Variable(v.size + form.extra)
    model = [part for rows in form.rows for part in rows_model(rows, z)]
    model += [] if form.own is None else piecewise_model(form.own, z[: v.size])
    model += [*piecewise_model(form.on_extra, z[v.size :]), pull * cp.sum(z[v.size :])] if form.extra else []
    costs = [part for part in model if isinstance(part, cp.Expression)]
    objective = sum(costs, cp.sum_squares(z[: v.size] - v.ravel()) / (2 * step))
    problem = cp.Problem(cp.Minimize(objective), [part for part in model if isinstance(part, cp.Constraint)])
    problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    assert problem.status == cp.OPTIMAL
    return z.value[: v.size].reshape(v.shape)


@pytest.mark.parametrize("name", slow_but(*QUICK, among=FORMS))
def test_the_form_has_the_functions_prox(name):
    (f, shape), traced = FORMS[name], []
    v = 1.5 * np.random.default_rng(1).normal(size=shape)

    def evaluate(f):
        """With the parameters traced, so that no pattern can depend on them."""
        form, x = f._conic(shape, v.dtype), f.prox(v, 0.7)
        if form.smooth:  # its tangent at the right point has the same prox
            inside = jnp.clip(x.ravel(), form.own.lower + 1e-12, form.own.upper - 1e-12)
            form = form._replace(own=form.own.tilted(0.0, form.smooth(inside)[0]), smooth=None)
        arrays, static = eqx.partition(form, lambda leaf: isinstance(leaf, jax.Array))
        traced.append(static)
        return arrays, x

    arrays, expected = jax.device_get(quick_jit(evaluate)(f))
    form = eqx.combine(arrays, traced[0])
    assert_allclose(solve_form(form, v, 0.7), expected, atol=5e-4)
    if name.startswith("zero"):  # a new variable that could grow at no cost would now do so without end
        solve_form(form, v, 0.7, pull=-1e-3)


@pytest.mark.parametrize(
    ("f", "shape"),
    [
        (prox.Shifted(prox.SecondOrderCone(), np.linspace(-1, 1, 24).reshape(2, 12)), (2, 12)),
        (prox.GroupL2([0.5, 2.0]), (2, 11)),
        (prox.L2Ball(0.5), (7,)),
    ],
)
def test_a_tree_of_short_cones_has_the_same_prox(f, shape):
    v = np.random.default_rng(1).normal(size=shape)
    form = with_short_cones(f._conic(shape, v.dtype), v.size, longest=4, branch=3)
    assert max(rows.length for rows in form.rows) <= 4
    assert_allclose(solve_form(form, v, 0.7), f.prox(v, 0.7), atol=5e-4)


@pytest.mark.parametrize("name", FORMS)
def test_the_form_has_the_dtype_asked_for(name):
    f, shape = FORMS[name]
    with jax.numpy_dtype_promotion("strict"):
        form = jax.eval_shape(
            lambda: eqx.filter(f._conic(shape, np.float32), lambda a: isinstance(a, jax.Array))
        )
    assert {leaf.dtype for leaf in jax.tree.leaves(form)} <= {np.dtype(np.float32)}


def test_functions_without_a_form_say_so():
    others = [(2 * Cubic(jnp.asarray(1.0)), (4,)), (prox.L2Ball() + prox.L1(), (4,))]
    for f, shape in [CASES[name][:2] for name in WITHOUT_FORM] + others:
        assert jax.eval_shape(lambda f=f, shape=shape: f._conic(shape, float)) is None


@pytest.mark.parametrize(
    ("f", "size"),
    [
        (prox.L1() + prox.Box(0, 1), 1),
        (prox.GroupL2(np.array([0.3, 1, 2])), 3),
        (prox.Shifted(2 * prox.GroupL2(), 0.5) + prox.SquaredDistance(1.0, 0.5), 3),
        (prox.Conjugate(prox.GroupL2() + prox.SquaredDistance()), 3),
        (smoothed(prox.SecondOrderCone()), 3),
        pytest.param(smoothed(prox.PowerCone(np.array([0.2, 0.5, 0.9]))), 3, marks=pytest.mark.slow),
        pytest.param(smoothed(prox.ExponentialCone()), 3, marks=pytest.mark.slow),
        pytest.param(prox.PSDCone() + prox.Linear(c[:3]), 9, marks=pytest.mark.slow),
        (prox.NegLogDet(0.5), 9),
    ],
)
def test_each_group_takes_a_step_of_its_own(f, size):
    rng = np.random.default_rng(0)
    v, levels = rng.normal(size=(2, 3, 3)), np.array([0.2, 3.0])
    assert f._traits.group_size(v.shape) == size
    choice = np.repeat(np.arange(v.size // size) % 2, size).reshape(v.shape)
    with_slope = quick_jit(lambda step: jax.jvp(lambda step: f.prox(v, step), (step,), (step,)))
    assert_allclose(with_slope(levels[choice]), np.where(choice, *map(with_slope, levels[::-1])), atol=1e-12)


def test_a_step_may_not_vary_within_a_group():
    assert (
        (prox.L2Norm() + prox.GroupL2())._traits.group_size((2, 3))
        == Cubic(1.0)._traits.group_size((2, 3))
        == 6
    )
    with pytest.raises(ValueError, match="same within each group of 3"):
        prox.GroupL2().prox(np.ones((2, 3)), [1.0, 2.0, 3.0])


def test_the_cones_barriers_at_their_centres_and_outside():
    alpha = jnp.asarray(0.3)
    outside = np.array([[2, 1, 3], [-1, -1, -1], [1, 0, 1], [-1, 1, 0], [1, 1, -2.0]]).T
    for barrier, inside, centre, more in (
        (barriers.exponential_barrier, barriers.inside_exponential, barriers.EXPONENTIAL_CENTRE, ()),
        (barriers.power_barrier, barriers.inside_power, barriers.power_centre(alpha), (alpha,)),
    ):
        assert_allclose(
            quick_jit(jax.grad(barrier, (0, 1, 2)))(*centre, *more), -np.array(centre), atol=1e-14
        )
        assert quick_jit(inside)(*centre, *more) and not quick_jit(inside)(*outside, *more).any()
        assert not np.isfinite(quick_jit(barrier)(*outside, *more)).any()
