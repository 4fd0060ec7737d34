"""Models that CVXPY accepts keep their meaning on both routes, against closed forms and CVXPY's own solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpalm_jax.cvxpy import CvxpyLayer

cp = pytest.importorskip("cvxpy")

from cvxpy.transforms.indicator import indicator  # noqa: E402
from cvxpy.transforms.partial_optimize import partial_optimize  # noqa: E402
from cvxpy.transforms.suppfunc import SuppFunc  # noqa: E402

from .restated import solved_by_scs  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TARGET, LEVEL = np.array([1.0, -2, 3]), np.array(1.5)


def read(problem, parameters, variable, values, atoms):
    """The variable and the optimal value, with SCS in place of our solver."""
    model = CvxpyLayer(problem, parameters, [variable], atoms=atoms)._model
    x, value = solved_by_scs(model.problem(values, np.float64))
    value += model.program.offset(model._vectors(values, np.float64), np.float64)
    return x[model.outputs[0].positions], -value if model.maximize else value


def least_bound(z, weight=1):
    """|z| as the value of a problem."""
    t = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(weight * t), [z <= t, -z <= t]), opt_vars=[t])


def one_constraint_in_two_problems(x, h):
    t = cp.Variable()
    ball = cp.square(t) <= h
    parts = [cp.Problem(cp.Minimize(cp.abs(t - x[i])), [ball]) for i in range(2)]
    return [partial_optimize(part, opt_vars=[t]) for part in parts]


def support_of_a_ball(z):
    u = cp.Variable(3)
    return SuppFunc(u, [cp.norm(u) <= 1])(z)


# Each maps x and a parameter h to costs and constraints: as the layer gets them, and then in plain terms.
CASES = {
    "a ball listed twice": (
        lambda x, h: [x[0] == 0.5, (ball := cp.sum_squares(x) <= h), ball],
        lambda x, h: [x[0] == 0.5, cp.sum_squares(x) <= h],
    ),
    "an epigraph listed twice": (
        lambda x, h: [(t := cp.Variable()), (above := cp.norm1(x) <= t), above, (low := cp.abs(x) <= h), low],
        lambda x, h: [cp.norm1(x), cp.abs(x) <= h],
    ),
    "powers of a parameter": (
        lambda x, h: [cp.square(h), cp.power(h, 1), cp.square(cp.abs(h - 4))],
        lambda x, h: [cp.Constant(h**2 + h + (h - 4) ** 2)],
    ),
    "roots of every curvature": (
        lambda x, h: [cp.square(cp.pos(x[0])) + cp.square(cp.minimum(x[1], 0)) + cp.square(x[2] - 5) <= h],
    ),
    "balls along a tuple of axes": (
        lambda x, h: [cp.sum(cp.square(cp.vstack([x, 2 * x])), axis=(0,)) <= h],
        lambda x, h: [5 * cp.square(x) <= h],
    ),
    "a zero form": (
        lambda x, h: [cp.quad_form(x - h, np.zeros((3, 3))), cp.quad_form(x - h, np.zeros((3, 3))) <= h],
        lambda x, h: [],
    ),
    "a perspective": (
        lambda x, h: [cp.perspective(cp.sum_squares(x - 1), s := cp.Variable(nonneg=True)), h * s],
        lambda x, h: [cp.quad_over_lin(x - (s := cp.Variable()), s), h * s],
    ),
    "a perspective with a parameter": (
        lambda x, h: [cp.perspective(cp.sum(cp.square(x - h)) + h, s := cp.Variable(nonneg=True)), s <= 2],
        lambda x, h: [cp.quad_over_lin(x - h * (s := cp.Variable()), s), h * s, s <= 2],
    ),
    "a concave perspective": (
        lambda x, h: [cp.perspective(cp.log(x[1]), s := cp.Variable(nonneg=True)) >= 0.1, s == h],
        lambda x, h: [x[1] >= h * np.exp(0.1 / h)],
    ),
    "a problem in the objective": (
        lambda x, h: [least_bound(x[0]), cp.square(cp.pos(least_bound(x[1] - h, 2)))],
        lambda x, h: [cp.abs(x[0]), 4 * cp.square(x[1] - h)],
    ),
    "a problem in a constraint": (
        lambda x, h: [least_bound(x[2]) <= h],
        lambda x, h: [cp.abs(x[2]) <= h],
    ),
    "one constraint in two problems": (
        one_constraint_in_two_problems,
        lambda x, h: [cp.sum(cp.pos(cp.abs(x[:2]) - h**0.5))],
    ),
    "a problem in a product": (
        lambda x, h: [h * least_bound(x[2] - h * h, h)],
        lambda x, h: [h * h * cp.abs(x[2] - h * h)],
    ),
    "a computed threshold": (lambda x, h: [cp.sum(cp.huber(x, h * h / 4))],),
    "computed bounds": (
        lambda x, h: [x == cp.Variable(3, bounds=[-cp.sqrt(h), h * h])],
        lambda x, h: [x >= -(h**0.5), x <= h * h],
    ),
    "a perspective of products": (
        lambda x, h: [
            cp.perspective(h * cp.quad_form(x - h, h * np.eye(3), True), s := cp.Variable(nonneg=True)),
            s <= 2,
        ],
        lambda x, h: [h * h * cp.quad_over_lin(x - h * (s := cp.Variable()), s), s <= 2],
    ),
    "an indicator": (
        lambda x, h: [indicator([cp.sum_squares(x) <= h, x >= 0])],
        lambda x, h: [cp.sum_squares(x) <= h, x >= 0],
    ),
    "a support function": (
        lambda x, h: [support_of_a_ball(x - h), support_of_a_ball(h * np.ones(3))],
        lambda x, h: [cp.norm(x - h), cp.Constant(h * 3**0.5)],
    ),
    "a running sum of a parameter": (lambda x, h: [cp.cumsum(h * np.ones(3)) @ x],),
}


def stated(parts, x, y):
    costs = [part for part in parts if isinstance(part, cp.Expression)]
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    return cp.Problem(cp.Minimize(sum(costs, cp.sum_squares(x - y))), constraints)


@pytest.mark.parametrize("name", CASES)
def test_both_routes_read_it_as_cvxpy_solves_it(name):
    x, y, h = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True, value=7.0)
    plain = stated(CASES[name][-1](x, float(LEVEL)), x, TARGET)
    plain.solve("SCS", eps=1e-9)
    expected = x.value
    problem = stated([*CASES[name][0](x, h), x[0] <= 100 * h], x, y)
    for atoms in (True, False):
        got, value = read(problem, [y, h], x, [TARGET, LEVEL], atoms)
        np.testing.assert_allclose(got, expected, atol=1e-4)
        np.testing.assert_allclose(value, plain.value, atol=1e-5)


def test_a_symmetric_parameter_may_be_a_bound():
    S = cp.Parameter((3, 3), symmetric=True)
    X, given = cp.Variable((3, 3), bounds=[S, None]), np.add.outer(TARGET, TARGET)
    got, _ = read(cp.Problem(cp.Minimize(cp.sum_squares(X))), [S], X, [given], True)
    np.testing.assert_allclose(got, np.maximum(given, 0), atol=1e-5)


def test_a_parameter_in_the_exponent_of_a_cone_is_refused():
    x, alpha = cp.Variable(3), cp.Parameter(value=0.3)
    problem = cp.Problem(cp.Maximize(x[2]), [cp.PowCone3D(x[0], x[1], x[2], alpha), x[:2] <= alpha])
    with pytest.raises(ValueError, match="parameter in the exponent"):
        CvxpyLayer(problem, [alpha], [x])


def test_the_settings_of_cvxpy_are_accepted():
    x = cp.Variable()
    settings = {"use_quad_obj": False, "ignore_dpp": True, "enforce_dpp": False, "requires_grad": True}
    assert not CvxpyLayer(cp.Problem(cp.Minimize(x**2)), [], [x], solver_args=settings)._solver_args


@pytest.mark.lengthy
def test_a_cone_that_cvxpy_reduces_has_its_duals():
    w, z, p, alpha = cp.Variable(3), cp.Variable(), cp.Parameter(3), np.array([0.2, 0.3, 0.5])
    cone, given = cp.PowConeND(w, z, alpha), np.array([1.0, 4, 2])
    mean = np.prod(given**alpha)
    cones, cost, expected = [cone], -z, [alpha * mean / given, [-1]]
    if hasattr(cp, "RSOC"):  # the least t with 2 t u ≥ |v|², for u = 1 and v = p, is |p|² / 2
        t = cp.Variable()
        cones, cost = [cone, cp.RSOC(t, 1, p)], t - z
        expected += [1, given @ given / 2, -given]
    duals = [dual for each in cones for dual in each.dual_variables]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [*cones, w == p]), [p], duals)
    for got, wanted in zip(jax.jit(layer)(jnp.asarray(given)), expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-3)
