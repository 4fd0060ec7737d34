"""Models that are convex for fixed parameters but not DPP, against CVXPY's answers and their differences."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax.cvxpy import CvxpyLayer

cp = pytest.importorskip("cvxpy")

from .test_meaning import read  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning", "ignore:.*conv")

ROOT = np.array([[1.0, 0.3, -0.2], [0.1, 0.8, 0.4], [-0.5, 0.2, 1.1]])
PARAMETERS = {
    "y": ([1.0, -2, 3], {}),
    "mu": ([0.3, 0.5, -0.4], {}),
    "w": ([0.5, 1.2, 0.8], {"nonneg": True}),
    "gamma": (0.7, {"nonneg": True}),
    "s": (1.6, {"pos": True}),
    "t": (-1.3, {}),
    "A": (ROOT[::-1] + 0.2, {}),
    "P": (ROOT @ ROOT.T, {"PSD": True}),
    "N": (-ROOT.T @ ROOT, {"NSD": True}),
}

# Each maps x and the parameters to costs and constraints. All have the further cost ‖x − y‖².
MODELS = {
    "weighted lasso": lambda x, p: [p.gamma * cp.norm1(cp.multiply(p.w, x))],
    "elastic net": lambda x, p: [p.gamma * (p.s * cp.norm1(x) + cp.sum_squares(x) / p.s)],
    "a ridge": lambda x, p: [p.gamma * cp.sum_squares(p.A @ x - p.mu)],
    "proximal step": lambda x, p: [p.s / 2 * cp.sum_squares(x - p.mu), cp.norm(x - p.w) / p.s],
    "weighted fit": lambda x, p: [cp.sum_squares(cp.multiply(cp.sqrt(p.w), p.A @ x - p.mu))],
    "standard scores": lambda x, p: [cp.sum_squares((x - p.mu) / p.w), x / p.s <= 0.5],
    "a computed limit": lambda x, p: [x <= cp.exp(p.t) * cp.norm(p.mu, 1)],
    "risk aversion": lambda x, p: [p.gamma * cp.quad_form(x, p.P) - p.mu @ x, cp.sum(x) == 1],
    "a risk limit": lambda x, p: [cp.quad_form(x, p.P) <= p.s**2],
    "tracking": lambda x, p: [cp.quad_form(x - p.mu, p.P), cp.quad_form(x, cp.diag(p.w)) / p.s],
    "concave forms": lambda x, p: [-p.s * cp.quad_form(x, p.N), cp.quad_form(x - p.mu, p.N) >= -p.gamma],
    "a form in an atom": lambda x, p: [cp.pos(p.gamma * cp.quad_form(x, p.P) - 1), cp.quad_form(x, p.P)],
    "a Gram matrix": lambda x, p: [cp.quad_form(x, p.A.T @ p.A, assume_PSD=True)],
    "two steps of dynamics": lambda x, p: [cp.abs(p.A @ (p.A @ x + p.mu)) <= 1],
    "a barrier function": lambda x, p: [2 * p.mu @ p.A @ x >= -p.gamma * (cp.sum_squares(p.mu) - 1)],
    "transaction costs": lambda x, p: [p.w @ cp.abs(x - p.mu), p.gamma * cp.sum(cp.huber(x - p.w, p.s / 4))],
    "a temperature": lambda x, p: [p.s * cp.log_sum_exp(x / p.s), -p.gamma * cp.sum(cp.entr(x + p.w))],
    "logistic regression": lambda x, p: [p.w @ cp.logistic(-cp.multiply(p.mu, p.A @ x))],
    "a utility": lambda x, p: [p.gamma * cp.log(p.w @ x) >= p.s / 2],
    "deconvolution": lambda x, p: [cp.sum_squares(cp.convolve(p.mu[:2], x - p.w) - 1)],
    "a Kronecker product": lambda x, p: [cp.sum_squares(cp.kron(p.A[:2], cp.diag(x - p.mu)[:, :2]) - 1)],
    "ordered weights": lambda x, p: [cp.dotsort(x - p.mu, p.w), cp.quad_over_lin(x, p.s * p.gamma)],
    "a moving divisor": lambda x, p: [cp.quad_over_lin(x[1:], x[0] + p.s), cp.quad_over_lin(x, p.s) <= 2],
    "a weighted ball": lambda x, p: [p.gamma * cp.sum_squares(x - p.mu) + cp.square(x[0]) / p.s <= 1],
}


def built(names):
    """The sum of these models, each with three entries of X; its parameters; and X."""
    leaves = {
        name: cp.Parameter(np.shape(value), name, value=np.array(value), **attributes)
        for name, (value, attributes) in PARAMETERS.items()
    }
    X, p = cp.Variable(3 * len(names)), types.SimpleNamespace(**leaves)
    xs = [X[3 * i : 3 * i + 3] for i in range(len(names))] if names[1:] else [X]
    parts = [part for name, x in zip(names, xs, strict=True) for part in MODELS[name](x, p)]
    costs = [part for part in parts if isinstance(part, cp.Expression)]
    cost = sum(costs) + sum(cp.sum_squares(x - p.y) for x in xs)
    problem = cp.Problem(cp.Minimize(cost), [part for part in parts if isinstance(part, cp.Constraint)])
    return problem, problem.parameters(), X


def answer(problem, parameters, variable, values, **options):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve("SCS", eps=1e-11, ignore_dpp=True, **options)
    return np.append(variable.value, problem.solution.opt_val)


def check_value_and_derivative(problem, parameters, variable, tolerance, gp=False):
    values, rng, step = [parameter.value for parameter in parameters], np.random.default_rng(0), 1e-4
    directions = [rng.standard_normal(parameter.shape) for parameter in parameters]
    directions = [d + d.T if d.ndim == 2 else d for d in directions]
    below, at, above = (
        answer(
            problem, parameters, variable, [v + h * d for v, d in zip(values, directions, strict=True)], gp=gp
        )
        for h in (-step, 0, step)
    )
    layer = CvxpyLayer(problem, parameters, [variable], gp=gp)

    def results(*values):
        (x,), solution = layer.solve(*values)
        return jnp.append(x, solution.objective)

    arrays = [[jnp.asarray(each, float) for each in side] for side in (values, directions)]
    got, slope = jax.jit(lambda arrays: jax.jvp(results, *arrays))(arrays)
    np.testing.assert_allclose(got, at, atol=tolerance, rtol=tolerance)
    np.testing.assert_allclose(slope, (above - below) / (2 * step), atol=10 * tolerance, rtol=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_both_routes_read_it_as_cvxpy_solves_it(name):
    problem, parameters, X = built([name])
    values = [parameter.value for parameter in parameters]
    expected = answer(problem, parameters, X, values)
    for parameter in parameters:
        parameter.value = None
    for atoms in (True, False):
        np.testing.assert_allclose(
            np.append(*read(problem, parameters, X, values, atoms)), expected, atol=1e-4
        )


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_the_derivatives_of_many_in_one_model():
    check_value_and_derivative(*built(list(MODELS)[:15]), 1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_the_derivative_of_each(name):
    check_value_and_derivative(*built([name]), 1e-4)


@pytest.mark.slow
def test_a_geometric_program():
    x, a, power = cp.Variable(2, pos=True), cp.Parameter(2, pos=True, value=[0.5, 2]), cp.Parameter(value=0.7)
    limits = [(a[0] * x[0]) ** power + x[1] / (a[0] + a[1]) <= a[1] ** power]
    problem = cp.Problem(cp.Maximize(cp.prod(x)), limits)
    check_value_and_derivative(problem, [a, power], x, 1e-4, gp=True)


def test_products_keep_a_qp_small():
    names = "weighted lasso", "standard scores", "a computed limit", "risk aversion", "elastic net", "a ridge"
    for name in names:
        problem, parameters, X = built([name])
        layer = CvxpyLayer(problem, parameters, [X])
        assert layer._model.program.sizes[0] == 3, layer.routes()
        assert "cone" not in layer.routes()
        terms = layer._cone_model.problem([each.value for each in parameters], float).constraints
        assert not any(isinstance(term, dp.InSet) for term in terms)


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_form_in_a_constraint_may_be_singular_or_in_mixed_units():
    """The nearest point to (3, 4) with xᵀPx ≤ 1, and the gradient of x₀ in P. The last P is indefinite."""
    x, P = cp.Variable(2), cp.Parameter((2, 2))
    cost, limit = cp.sum_squares(x - np.array([3, 4])), cp.quad_form(x, P, assume_PSD=True) <= 1
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [limit]), [P], [x], solver_args={"throw": False})
    matrices = np.array(
        [np.diag([1, 0]), np.ones((2, 2)), np.diag([1e8, 1e-8]), np.zeros((2, 2)), [[1, 2], [2, 1]]]
    )

    def first(P):
        (x,), solution = layer.solve(P)
        return x[0], (x, solution.status)

    gradients, (xs, status) = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(jnp.asarray(matrices))
    assert list(status) == [0, 0, 0, 0, dp.Status.INVALID_DATA]
    np.testing.assert_allclose(xs[:4], [[1, 4], [0, 1], [1e-4, 4], [3, 4]], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(gradients[0], [[-0.5, -2], [-2, -8]], rtol=1e-2)
    np.testing.assert_allclose(gradients[3:], 0, atol=1e-4)


def test_a_value_outside_the_domain_of_an_atom_is_found():
    x, s = cp.Variable(), cp.Parameter(name="s")
    problem = cp.Problem(cp.Minimize(cp.square(x / s) + cp.log(s + 1) * x))
    inputs = CvxpyLayer(problem, [s], [x])._model.inputs
    for value, culprits in ((1.0, []), (0.0, ["1 / s"]), (-2.0, ["log(s + 1.0)"])):
        passed = inputs.screened([jnp.asarray(value)], float)[1]
        messages = [demand.message for demand, ok in zip(inputs.demands, passed, strict=True) if not ok]
        assert [message.split(": ")[1].split(" must")[0] for message in messages] == culprits


def test_an_atom_without_a_formula_is_named():
    x, P = cp.Variable(), cp.Parameter((2, 2), PSD=True)
    with pytest.raises(ValueError, match="applies the atom von_neumann_entr to parameters"):
        CvxpyLayer(cp.Problem(cp.Minimize(cp.square(cp.von_neumann_entr(P) * x - 1))), [P], [x])


def atoms_of(M, v, P, s):
    yield from (f(M) for f in (cp.abs, cp.exp, cp.logistic, cp.huber, cp.pos, cp.neg, cp.square, cp.tv))
    yield from (f(v) for f in (cp.log, cp.log1p, cp.entr, cp.sqrt, cp.inv_pos, cp.xexp, cp.loggamma))
    yield from (f(v) for f in (cp.geo_mean, cp.harmonic_mean, cp.inv_prod, cp.log_normcdf, cp.std, cp.var))
    yield from (f(P) for f in (cp.log_det, cp.lambda_max, cp.lambda_min, cp.tr_inv))
    yield from (cp.norm(M, p) for p in (1, 2, "inf", "fro", "nuc"))
    for axis in (None, 0, 1):
        yield from (f(M, axis=axis) for f in (cp.max, cp.min, cp.log_sum_exp, cp.norm1, cp.norm_inf, cp.prod))
        yield from (f(M, axis=axis, keepdims=True) for f in (cp.sum_squares, cp.pnorm, cp.ptp))
    yield from (f(M, axis) for f in (cp.cumsum, cp.cummax, cp.cumprod) for axis in (0, 1))
    yield from (f(v, s) for f in (cp.kl_div, cp.rel_entr, cp.maximum, cp.minimum, cp.power, cp.quad_over_lin))
    yield from (cp.pnorm(v, p) for p in (3, 0.5, -1))
    yield from (cp.sum_largest(M, 2), cp.sum_smallest(M, 3), cp.lambda_sum_largest(P, 2), cp.dotsort(M, v))
    yield from (cp.matrix_frac(v, P), cp.quad_form(v, P), cp.geo_mean(v, [1, 2, 4]), cp.huber(M, s))
    yield from (cp.kron(M, P), cp.convolve(v, v), cp.outer(v, v), M / v, M @ P @ v, cp.trace(P @ P))
    yield from (cp.exp(each) for each in (cp.diag(v), cp.upper_tri(P), cp.vstack([M, P]).T, M[::-1, [0, 2]]))
    yield from (cp.exp(each) for each in (cp.reshape(M, (3, 2), order="F"), cp.diff(P), cp.diag(P, 1)))


def test_atoms_of_parameters_have_the_values_that_cvxpy_gives_them():
    values = ROOT[:2], np.array([0.5, 1.2, 0.8]), ROOT @ ROOT.T, np.array(0.6)
    attributes = {}, {"pos": True}, {"PSD": True}, {"pos": True}
    parameters = [cp.Parameter(v.shape, value=v, **a) for v, a in zip(values, attributes, strict=True)]
    atoms = list(atoms_of(*parameters))
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.hstack([cp.vec(atom, order="C") for atom in atoms]) * x <= 0])
    model = CvxpyLayer(problem, parameters, [x], atoms=False, canon_backend="SCIPY")._model
    got = jax.jit(lambda values: -model.problem(values, jnp.float64).constraints[0].A[:, 0])(values)
    for atom, part in zip(atoms, np.split(got, np.cumsum([atom.size for atom in atoms])), strict=False):
        np.testing.assert_allclose(part, np.ravel(atom.value), atol=1e-9, err_msg=str(atom))
