import operator
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax.cvxpy import CvxpyLayer
from dpalm_jax.cvxpy._options import translated

cp = pytest.importorskip("cvxpy")

from . import models  # noqa: E402


def nearest(relation):
    """The point nearest y with aᵀx in `relation` to b. The optimal value is a maximum, with a constant."""
    x, y, a, b = cp.Variable(3), cp.Parameter(3, name="y"), cp.Parameter(3, name="a"), cp.Parameter(name="b")
    plane = relation(a @ x, b)
    problem = cp.Problem(cp.Maximize(b + 2 - cp.sum_squares(x - y) / 2), [plane])
    return CvxpyLayer(problem, [y, a, b], [x, plane.dual_variables[0]], solver="SCS")


@pytest.fixture(scope="module")
def projection():
    return nearest(operator.eq)


def canonical(model, values=None, atoms=False):
    values = [jnp.asarray(value) for value in (model.values if values is None else values)]
    return CvxpyLayer(*model[:3], atoms=atoms)._model.problem(values, jnp.float64)


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_a_mixed_batch_in_float32_with_a_failed_item_and_a_warm_start():
    projection = nearest(operator.le)  # an inequality, so that a cold start takes a pivot
    ys = np.float32([[1, 2, 3], [0, 1, -1], [np.nan, 0, 0]])
    a, b = np.float32([1, 2, -1]), 0.5

    @jax.jit
    def run(ys, init):
        return projection.solve(ys, a, b, solver_args={"throw": False, "eps": 1e-12, "init": init})

    cold = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(run, ys, None)[1])
    (xs, duals), solution = run(ys, cold)
    multiplier = (ys[:2] @ a - b) / 6
    assert xs.dtype == jnp.float32 and list(solution.status) == [0, 0, dp.Status.INVALID_DATA]
    np.testing.assert_allclose(xs[:2], ys[:2] - np.outer(multiplier, a), atol=1e-4)
    np.testing.assert_allclose(duals[:2], multiplier, atol=1e-4)
    np.testing.assert_allclose(solution.objective[:2], b + 2 - 3 * multiplier**2, atol=1e-4)
    (again, _), warm = run(ys, solution)
    np.testing.assert_allclose(again[:2], ys[:2] - np.outer(multiplier, a), atol=1e-4)
    assert np.all(warm.steps[:2] < solution.steps[:2])


@pytest.mark.x64_off
def test_forward_mode_under_vmap(projection):
    a, bs = np.array([1.0, 2, -1]), np.array([0.5, 2])
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda y, b: projection(y, a, b)[0]), (None, 0)))(np.ones(3), bs)
    np.testing.assert_allclose(jacobians, [np.eye(3) - np.outer(a, a) / 6] * 2, atol=1e-5)


def test_a_batch_leaves_untouched_matrices_unbatched():
    model = models.quadratic_program(np.random.default_rng(0))
    layer, (b, q, G) = CvxpyLayer(*model[:3]), map(jnp.asarray, model.values)

    def matrices(b, q, G):
        problem = layer._model.problem([b, q, G], jnp.float64)
        return problem.objective.P, *(term.A for term in problem.constraints)

    # vmap refuses an out_axis of None for a result that is batched.
    jax.vmap(matrices, (0, 0, None), None)(jnp.stack([b, b]), jnp.stack([q, q]), G)
    jax.vmap(matrices, (None, None, 0), (None, None, 0))(b, q, jnp.stack([G, G]))


def test_rows_are_grouped_and_a_diagonal_stays_diagonal():
    rng = np.random.default_rng(0)
    problem = canonical(models.lasso(rng))
    assert problem.objective.P.ndim == 1
    assert [type(term) for term in problem.constraints] == [dp.Equal, dp.AtLeast]
    problem = canonical(models.norms_of_several_lengths(rng))
    assert [(term.b.size, term.b.shape[-1]) for term in problem.constraints] == [(18, 9), (3, 3)]
    cones = [term for term in canonical(models.softmax(rng)).constraints if isinstance(term, dp.InSet)]
    assert [(type(term.set), term.b.shape) for term in cones] == [(prox.ExponentialCone, (4, 3))]


@pytest.mark.lengthy
def test_a_large_model_is_sparse():
    n = 200
    x, y, d = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(d, x) - y) + cp.sum_squares(cp.diff(x))))
    values = np.sin(np.arange(n) / 9), np.linspace(1, 2, n)
    (term,) = canonical(models.Model(problem, [y, d], [x], values), atoms=True).constraints
    assert isinstance(term.A, dp.operators.Sparse)
    D = np.diff(np.eye(n), axis=0)
    expected = np.linalg.solve(np.diag(values[1] ** 2) + D.T @ D, values[0] * values[1])
    np.testing.assert_allclose(CvxpyLayer(problem, [y, d], [x])(*values)[0], expected, atol=1e-5)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:.*sparse")
@pytest.mark.x64_off
def test_attributes_of_variables_and_parameters():
    pattern = ([0, 1, 1], [2, 0, 1])
    diagonal, sparse = cp.Variable((2, 2), diag=True), cp.Variable((2, 3), sparsity=pattern)
    stack, negative, x = cp.Variable((2, 2, 2), symmetric=True), cp.Variable(2, nonpos=True), cp.Variable(2)
    D, S = cp.Parameter((2, 2), diag=True), cp.Parameter((2, 3), sparsity=pattern)
    T, P = cp.Parameter((2, 2, 2)), cp.Parameter((2, 2), PSD=True)
    gaps = [diagonal - D, sparse - S, stack - T, negative - np.array([1, -2])]
    cost = sum(map(cp.sum_squares, gaps)) + cp.quad_form(x, P) / 2 - cp.sum(x)
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cost)),
        [D, S, T, P],
        [diagonal, sparse, stack, negative, x],
        canon_backend="SCIPY",
    )
    D, S, T = np.diag([2.0, 3]), np.array([[0.0, 0, 4], [5, 6, 0]]), np.arange(8.0).reshape(2, 2, 2)
    P = np.array([[2.0, 1], [1, 3]])
    expected = D, S, (T + T.swapaxes(1, 2)) / 2, [0, -2], scipy.linalg.solve(P, np.ones(2))
    for result, wanted in zip(layer(D, S, T, P), expected, strict=True):
        np.testing.assert_allclose(result, wanted, atol=1e-4)


@pytest.mark.lengthy
def test_the_duals_of_stacked_cones_follow_cvxpy():
    rng = np.random.default_rng(0)
    t, X, E, W, M = (cp.Variable(shape) for shape in (2, (2, 3), (3, 2), (3, 2), (2, 2)))
    constraints = [
        cp.SOC(t, X, axis=1),
        cp.ExpCone(E[0], E[1], E[2]),
        cp.PowCone3D(W[0], W[1], W[2], 0.4),
        M >> 0,
    ]
    cost = sum(cp.sum_squares(v - rng.standard_normal(v.shape)) for v in (t, X, E, W, M))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    variables = [M, *(dual for constraint in constraints for dual in constraint.dual_variables)]
    results = CvxpyLayer(problem, [], variables)()
    problem.solve("SCS", eps=1e-10)
    for result, variable in zip(results, variables, strict=True):
        np.testing.assert_allclose(result, variable.value, atol=1e-4, strict=True)


def test_settings_of_other_solvers_are_translated():
    settings = {"eps": 1e-8, "eps_abs": 1e-9, "max_iters": 50, "solve_method": "SCS"}
    assert translated(settings, jnp.float64) == {"rtol": 1e-8, "atol": 1e-9, "max_steps": 10_000}
    assert translated({"rtol": 1e-7, "eps": 1e-9}, jnp.float32) == {"rtol": 1e-7, "atol": 1e-5}


def test_mistakes_in_a_model_are_named():
    x, p, z = cp.Variable(name="x"), cp.Parameter(name="p"), cp.Variable(pos=True)
    fine = cp.Problem(cp.Minimize(cp.square(x - p)))
    mistakes = {
        "not DCP": (cp.Problem(cp.Maximize(cp.square(x - p))), [p], [x]),
        "pass gp=True": (cp.Problem(cp.Minimize(z * z * z + 1 / z)), [], [z]),
        "mixed-integer": (cp.Problem(fine.objective, [x == cp.Variable(integer=True)]), [p], [x]),
        "complex": (cp.Problem(cp.Minimize(cp.abs(cp.Variable(complex=True) - p))), [p], []),
        "no variables": (cp.Problem(cp.Minimize(p)), [p], []),
        "List each of those once": (fine, [p, p], [x]),
        "parameters must be a list": (fine, p, [x]),
        "not in the problem": (fine, [p], [z]),
        "must be a cvxpy.Problem": (fine.objective, [p], [x]),
    }
    for message, arguments in mistakes.items():
        with pytest.raises((TypeError, ValueError), match=message):
            CvxpyLayer(*arguments)


@pytest.mark.x64_off
def test_mistakes_in_a_call_are_named(projection):
    v = np.ones(3)
    mistakes = {
        "got 2 values": (v, v),
        r"parameter 1 \(a\) has shape \(4,\)": (v, np.ones(4), 1),
        r"parameter 0 \(y\) must not contain NaN": (v * np.nan, v, 1),
        "batch sizes differ": (np.ones((2, 3)), v, np.ones(5)),
    }
    for message, values in mistakes.items():
        with pytest.raises(ValueError, match=message):
            projection(*values)
    with pytest.raises(ValueError, match="unknown key 'tol'"):
        projection(v, v, 1, solver_args={"tol": 1})


def test_missing_cvxpy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="pip install"):
        CvxpyLayer(None, [], [])
