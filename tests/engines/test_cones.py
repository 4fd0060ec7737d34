"""Cone programs that the paper's steps alone do not solve, and the interior-point finish on every cone."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from benchmarks import cones, cvxpy_layer
from dpalm_jax import prox
from dpalm_jax.cvxpy import CvxpyLayer
from dpalm_jax.engines.balanced_alm import _tangents

from ..accuracy.random_models import MODELS, draw, ours, theirs
from ..helpers import PUBLIC_PROBLEMS, clarabel, close, compiled_kernels, needs_public_problems, sampled

pytestmark = pytest.mark.slow


@needs_public_problems
@pytest.mark.parametrize(
    "name", sampled(["control1", "hinf9", "demb761", "gp_dave_1", "isil01", "infd1"], 1, 2, 5)
)
def test_a_public_cone_program(name):
    path = PUBLIC_PROBLEMS / "conic" / f"{name}.npz"
    assert cones.judge(cones.ours(path, np.inf), path, np.inf)[0] == "right"


@needs_public_problems
@pytest.mark.parametrize(
    ("name", "statuses"),
    # Rounding decides whether the residuals of qap6 meet the tolerance.
    [("hinf1", ["optimal"]), ("qap6", ["optimal", "max_steps"])],
)
def test_an_optimum_that_is_not_attained_is_approached(name, statuses):
    path = PUBLIC_PROBLEMS / "conic" / f"{name}.npz"
    result = cones.ours(path, np.inf)
    assert result.status in statuses and cones.judge(result, path, np.inf)[1] < 1e-4


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-5), ("float32", 1e-3)])
def test_a_log_sum_exp_of_a_thousand_terms(dtype, tolerance, set_x64):
    set_x64(dtype == "float64")
    rng = np.random.default_rng(0)
    A, b, x = rng.standard_normal((1000, 9)), cp.Parameter(1000), cp.Variable(9)
    cost, b.value = cp.log_sum_exp(A @ x + b) + 1e-4 * cp.norm1(x), 5 * rng.standard_normal(1000)
    _, solution = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [b], [x]).solve(b.value.astype(dtype))
    close(solution.objective, clarabel(cost).value, tolerance)


@pytest.mark.parametrize(
    "model",
    sampled([MODELS[i] for i in (4, 6, 9, 10, 12, 15, 18, 19)], 3, 4, 7),
    ids=lambda m: "-".join(m[0] + m[1]),
)
def test_the_finish_serves_models_written_with_prox(model):
    data = draw(model, 0)
    # So few steps leave all but the first twenty to the finish.
    solution = dp.solve(ours(model, data), max_steps=50)
    close(jnp.append(solution.x, solution.objective), theirs(model, data), 2e-4)


@pytest.mark.parametrize("name", sampled(["second_order", "semidefinite"], 1))
def test_the_factored_derivative_takes_no_rounding_for_data(name, monkeypatch):
    """Turning a cone's rows to its prox's eigenvectors leaves rounding where there should be zeros."""
    monkeypatch.setattr(_tangents, "_ITERATIONS_BEFORE_FACTORING", 1)
    rng = np.random.default_rng(0)
    problem, parameters, (variable,), (value,) = cvxpy_layer.MODELS[name](rng, cvxpy_layer.JUDGED)
    layer, change = CvxpyLayer(problem, parameters, [variable]), rng.standard_normal(value.shape)
    settings = {
        "init": layer.solve(value)[1]
    }  # a start leads to the paper's steps, and so to the prox's Jacobian
    _, slope = jax.jvp(lambda v: layer(v, solver_args=settings)[0], (value,), (change,))
    ahead, behind = (
        cvxpy_layer.reference(problem, parameters, variable, [value + t * change]) for t in (1e-5, -1e-5)
    )
    close(slope, (ahead - behind) / 2e-5, 1e-3)


def test_smoothing_an_exponential_cone():
    def top(cost, derivative):
        problem = dp.Problem(
            prox.Linear(jnp.stack([0, 0, cost])) + prox.ExponentialCone(), dp.Equal(np.eye(2, 3), [0, 1])
        )
        return dp.solve(problem, derivative=derivative).x[2]

    # With x = 0 and y = 1, the barrier problem is min cz − μ log log z − μ log z.
    z, mu = 1.5, 0.1
    cost = mu * (1 / (z * np.log(z)) + 1 / z)
    bend = mu * ((np.log(z) + 1) / (z * np.log(z)) ** 2 + 1 / z**2)
    close(jax.value_and_grad(top)(cost, dp.Smoothed(mu)), [1, -1 / bend], 1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-4), ("float32", 2e-3)])
def test_a_long_cone_over_free_variables_is_solved_by_a_sparse_factor(dtype, tolerance, set_x64):
    set_x64(dtype == "float64")
    rng, x, cost = np.random.default_rng(0), cp.Variable(300), cp.Parameter(300)
    bend = cp.diff(x, 2) - 1e-3 * rng.standard_normal(298)
    problem = cp.Problem(cp.Minimize(cost @ x), [cp.norm(bend) <= 0.1, cp.abs(x) <= 1])
    costs = rng.standard_normal((8, 300)) * np.geomspace(0.1, 10, 8)[:, None]
    (found,) = CvxpyLayer(problem, [cost], [x])(costs.astype(dtype), solver_args={"max_steps": 400})
    for cost.value, own in zip(costs, found, strict=True):
        close(cost.value @ own, problem.solve(cp.CLARABEL), tolerance)


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older versions of XLA fuse differently")
def test_the_number_of_kernels_which_sets_the_time_to_compile():
    A = np.random.default_rng(0).standard_normal((6, 10))

    def first(y):
        problem = dp.Problem(prox.SquaredDistance(y) + prox.NonNegative(), dp.InSet(A, 1, prox.L2Ball(2.0)))
        return dp.solve(problem, throw=False).x[0]

    assert compiled_kernels(jax.vmap(jax.grad(first)), np.ones((64, 10))) <= 575
