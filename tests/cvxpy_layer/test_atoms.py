"""Atoms and bounds as functions of ours, against CVXPY's own solve and against the cone route."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax.cvxpy import CvxpyLayer

cp = pytest.importorskip("cvxpy")

from ..helpers import sampled  # noqa: E402
from .random_models import ATOMS, LIMITS, sampled_model  # noqa: E402
from .restated import optimal_value, solved_by_scs  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def check_reading(problem, parameters, variables, values):
    model = CvxpyLayer(problem, parameters, variables)._model
    x, value = solved_by_scs(model.problem(values, np.float64))
    value += model.program.offset(model._vectors(values, np.float64), np.float64)
    for parameter, given in zip(parameters, values, strict=True):
        parameter.value = given
    np.testing.assert_allclose(-value if model.maximize else value, optimal_value(problem), atol=1e-6)
    for output, variable in zip(model.outputs, variables, strict=True):
        if not output.is_dual:
            np.testing.assert_allclose(x[output.positions], variable.value, atol=1e-4)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_a_random_model_is_read_as_cvxpy_solves_it(seed):
    assert len(ATOMS) <= 8 * 5 and len(LIMITS) <= 8 * 3
    check_reading(*sampled_model(seed, 5, 3)[:4])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(8, 80))
def test_further_random_models_are_read_as_cvxpy_solves_them(seed):
    check_reading(*sampled_model(seed)[:4])


@pytest.mark.slow
@pytest.mark.parametrize("seed", sampled(range(19), 10))
def test_the_two_routes_agree_in_values_duals_and_gradients(seed):
    model = sampled_model(seed, 2, 1)
    rng = np.random.default_rng(seed)
    weights = [rng.standard_normal(variable.shape) for variable in model.variables]

    def results(atoms):
        layer = CvxpyLayer(*model[:3], atoms=atoms, solver_args={"eps": 1e-9})

        def loss(values):
            outputs, solution = layer.solve(*values)
            return sum(map(jnp.vdot, outputs, weights)) + solution.objective, (outputs, solution.objective)

        return jax.tree.leaves(jax.jit(jax.grad(loss, has_aux=True))(model.values))

    for ours, cones in zip(results(True), results(False), strict=True):
        np.testing.assert_allclose(ours, cones, rtol=1e-4, atol=1e-4)


def test_routes_name_each_term_and_the_size():
    x, y, h = cp.Variable(3, name="x"), cp.Parameter(3, name="y"), cp.Parameter(nonneg=True, name="h")
    cost = cp.sum_squares(x - y) + h * cp.norm1(x) + cp.tv(x) + cp.log_sum_exp(x)
    problem = cp.Problem(cp.Minimize(cost), [cp.max(cp.abs(x)) <= 2, cp.sum_squares(x) <= h, cp.sum(x) == 1])
    layer = pickle.loads(pickle.dumps(CvxpyLayer(problem, [y, h], [x])))
    assert [line.split("  ")[-1].strip() for line in layer.routes().splitlines()] == [
        *("SquaredDistance of variables", "L1 of variables", "L1 of rows", "cone form"),
        *("bounds", "ball", "rows"),
        "8 variables and 17 rows",  # log_sum_exp has 4 and 10, and the ball 1 and 4
    ]
    assert "variables  " not in (cones := CvxpyLayer(problem, [y, h], [x], atoms=False).routes())
    assert cones.count("cone form") == 6


def test_huber_needs_no_cone():
    x, y = cp.Variable(3), cp.Parameter(3)
    routes = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(cp.huber(x - y)))), [y], [x]).routes()
    assert "L1" in routes and "cone form" not in routes


def test_a_tracking_cost_is_a_function_of_its_variables():
    x, target, Q = cp.Variable((2, 3)), cp.Parameter(3), np.diag([1e6, 1, 1e-6])
    cost = cp.quad_form(x[0] - target, Q) + cp.quad_form(x[1], Q)
    model = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [target], [x])._model
    assert model.program.sizes == (6, 0)
    value = model.problem([np.ones(3)], np.float64).objective(jnp.array([1.0, 0, 1, 0, 3, 1]))
    np.testing.assert_allclose(value, 5e-6, rtol=1e-6)


def test_a_matrix_keeps_its_variables_in_one_block():
    x, y = cp.Variable(3), cp.Parameter(3)
    form = cp.quad_form(x, np.eye(3) + 0.5) - y @ x
    for penalty, rows in ((cp.norm1(x), 0), (cp.norm1(x[1:]), 2)):
        arguments = cp.Problem(cp.Minimize(form + penalty)), [y], [x]
        assert CvxpyLayer(*arguments)._model.program.sizes == (3, rows)
        check_reading(*arguments, [np.array([3.0, 1, -2])])


def test_bounds_that_may_cross_stay_rows():
    x, low, high = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    cost = cp.sum_squares(x) + cp.sum(low + high)
    cases = {
        0: (cost, [x >= 0, 2 * x <= 1, x <= 3]),
        2: (cost, [x >= low, x <= high]),
        4: (cost, [x >= 1, x <= 0]),
        3: (cost - cp.sum(cp.entr(x)), [x >= 0, x[0] <= -1, x <= high]),
    }
    for rows, (objective, constraints) in cases.items():
        layer = CvxpyLayer(cp.Problem(cp.Minimize(objective), constraints), [low, high], [x])
        assert layer._model.program.sizes == (2, rows)


def test_a_limit_of_1e20_on_an_atom_is_none():
    x = cp.Variable(3)
    limits = [2 * cp.abs(x) <= np.array([1, 1e20, np.inf]), cp.norm(x) <= 1e30, cp.sum_squares(x) <= np.inf]
    model = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(x)), limits), [], [x])._model
    problem = model.problem([], np.float64)
    box = problem.objective.parts[-1]
    assert np.isfinite(box.upper).sum() == 1 and box.upper[model.outputs[0].positions[0]] == 0.5
    assert all(np.isfinite(term.b).all() for term in problem.constraints)


def test_a_batch_of_targets_and_weights_shares_every_matrix():
    x, y, weight = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(np.ones((2, 3)) @ x) + cp.sum_squares(x - y) + weight * cp.norm(cp.diff(x))
    model = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [y, weight], [x])._model

    def matrices(*values):
        return [term.A for term in model.problem(values, jnp.float64).constraints]

    # vmap refuses an out_axis of None for a result that is batched.
    assert len(jax.vmap(matrices, out_axes=None)(jnp.ones((2, 3)), jnp.ones(2))) == 2


@pytest.mark.slow
def test_a_ball_has_the_dual_of_its_square_and_takes_any_limit():
    x, y, v = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    limit = 4 * cp.sum_squares(x) <= v
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [limit]), [y, v], [x, *limit.dual_variables]
    )
    limits = np.array([4, 1e-6, 1e20, np.inf, -1])
    (xs, duals), solution = layer.solve(np.array([3.0, 4]), limits, solver_args={"throw": False})
    assert list(solution.status) == [0, 0, 0, 0, dp.Status.INFEASIBLE]
    radii = np.minimum(np.sqrt(limits[:4]) / 2, 5)
    np.testing.assert_allclose(xs[:4], np.outer(radii, [0.6, 0.8]), rtol=1e-4)
    np.testing.assert_allclose(duals[:4], (5 / radii - 1) / 4, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_prior_of_zero_masks_an_entry():
    x, prior, c = cp.Variable(3), cp.Parameter(3), np.array([1.0, 2, -500])
    problem = cp.Problem(cp.Minimize(c @ x + cp.sum(cp.kl_div(x, prior))), [cp.sum(x) == 1])
    layer, given = CvxpyLayer(problem, [prior], [x]), np.array([0.2, 0.8, 0])
    got, tangent = jax.jit(lambda p: jax.jvp(lambda p: layer(p)[0], (p,), (given * np.eye(3)[0],)))(given)
    share = 0.2 / (0.2 + 0.8 / np.e)
    np.testing.assert_allclose(got, [share, 1 - share, 0], atol=1e-5)
    np.testing.assert_allclose(tangent, share * (1 - share) * np.array([1, -1, 0]), atol=1e-5)


@pytest.mark.slow
def test_smoothing_reaches_the_kinks_and_a_start_may_come_from_either_route():
    x, c = cp.Variable(), cp.Parameter()
    problem, mu = cp.Problem(cp.Minimize(cp.abs(x) - c * x)), 0.1
    layer = CvxpyLayer(problem, [c], [x])
    _, own = layer.solve(0.5)
    settings = {"derivative": dp.Smoothed(mu), "init": own}
    slope, cones = jax.grad(
        lambda c: (lambda xs, s: (xs[0], s))(*layer.solve(c, solver_args=settings)), has_aux=True
    )(0.5)
    # With the barrier −mu log(t² − x²) on |x| ≤ t, the minimiser is x = 2 mu c / (1 − c²).
    np.testing.assert_allclose(slope, 2 * mu * 1.25 / 0.75**2, rtol=1e-3)
    assert (own.x.shape, cones.x.shape) == ((1,), (2,))
    assert jax.eval_shape(lambda: layer.solve(0.5, solver_args={"init": cones}))[1].x.shape == (2,)


@pytest.mark.slow
def test_a_solution_of_several_blocks_is_flat_and_starts_the_next():
    x, y = cp.Variable(4), cp.Parameter(4)
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.norm1(x[:2])), [cp.sum(x) == 4]), [y], [x]
    )
    run = jax.jit(lambda init: layer.solve(np.array([[2.0, 0.2, 1, 1.5]] * 2), solver_args={"init": init}))
    cold = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(run, None)[1])
    _, first = run(cold)
    (xs,), second = run(first)
    assert first.x.shape == (2, 4) and np.all(second.steps < first.steps)
    np.testing.assert_allclose(xs, [[1.5, 0, 1, 1.5]] * 2, atol=1e-5)
