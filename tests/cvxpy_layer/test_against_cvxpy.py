"""Every cone and attribute on variables of several axes, against CVXPY's own solve."""

import jax
import numpy as np
import pytest

from dpalm_jax.cvxpy import CvxpyLayer

from ..helpers import sampled

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")

CUBE, STACK = (2, 3, 2), (2, 3, 3)
RAMP = np.arange(12.0).reshape(CUBE) / 12


def second_order(axis):
    def build(X):
        flat = cp.reshape(X, (3, 4), order="C")
        return [cp.SOC(flat[0], flat[1:]) if axis == 0 else cp.SOC(flat[:, 0], flat[:, 1:], axis=1)]

    return build


# The shape, the attributes, and the constraints on such a variable.
CASES = {
    "zero": (CUBE, {}, lambda X: [cp.sum(X, axis=1) == 1]),
    "inequality": (CUBE, {}, lambda X: [X <= RAMP]),
    "second order by columns": (CUBE, {}, second_order(0)),
    "second order by rows": (CUBE, {}, second_order(1)),
    "semidefinite": (STACK, {}, lambda X: [X >> 0]),
    "semidefinite on two axes": ((2, 3, 2, 2), {}, lambda X: [X << 0]),
    "semidefinite stacks and a matrix": ((4, 2, 2), {}, lambda X: [X[:3] >> 0, X[3] << 0]),
    "semidefinite of side one": ((3, 1, 1), {}, lambda X: [X >> 0]),
    "largest eigenvalue": (STACK, {"symmetric": True}, lambda X: [cp.lambda_max(X) <= np.array([0.1, -0.4])]),
    "least eigenvalue": (STACK, {"symmetric": True}, lambda X: [cp.lambda_min(X) >= np.array([0.1, -0.4])]),
    "exponential": ((3, *CUBE), {}, lambda X: [cp.ExpCone(X[0], X[1] + 3, X[2] + 3)]),
    "power": ((3, *CUBE), {}, lambda X: [cp.PowCone3D(X[0] + 1, X[1] + 1, 2 * X[2], 0.2 + RAMP / 2)]),
    "power of matrices": (
        (3, 2, 3),
        {},
        lambda X: [cp.PowCone3D(X[0] + 1, X[1] + 1, X[2], 0.2 + RAMP[..., 0] / 2)],
    ),
    "power in n dimensions": (
        (4, 2),
        {},
        lambda X: [cp.PowConeND(X[:3] + 1, 3 * X[3], np.array([[0.2, 0.5], [0.3, 0.1], [0.5, 0.4]]))],
    ),
    "entrywise atoms": (CUBE, {}, lambda X: [cp.exp(X) + cp.abs(X) <= 1.5 + RAMP]),
    "squares": (CUBE, {}, lambda X: [cp.square(X) <= 0.1 + RAMP]),
    "PSD": (STACK, {"PSD": True}, None),
    "NSD": ((2, 2, 2, 2), {"NSD": True}, None),
    "symmetric": (STACK, {"symmetric": True}, None),
    "nonneg": (CUBE, {"nonneg": True}, None),
    "nonpos": (CUBE, {"nonpos": True}, None),
    "pos": (CUBE, {"pos": True}, None),
    "neg": (CUBE, {"neg": True}, None),
    "bounds": (CUBE, {"bounds": [-RAMP, np.where(RAMP > 0.5, np.inf, RAMP + 0.1)]}, None),
    "sparsity": (CUBE, {"sparsity": ([1, 0, 1], [2, 1, 0], [0, 1, 1])}, None),
    "diag": ((3, 3), {"diag": True}, None),
}
# CVXPY returns the duals of this in another order than the matrices.
NO_DUAL = ("semidefinite on two axes",)


def compare(names):
    rng, variables, parameters, constraints, duals = np.random.default_rng(0), [], [], [], []
    for name in names:
        shape, attributes, constrain = CASES[name]
        variables.append(cp.Variable(shape, name=name, **attributes))
        parameters.append(cp.Parameter(shape, value=rng.standard_normal(shape)))
        own = constrain(variables[-1]) if constrain else []
        constraints += own
        duals += [] if name in NO_DUAL else [dual for each in own for dual in each.dual_variables]
    cost = sum(cp.sum_squares(X - Y) for X, Y in zip(variables, parameters, strict=True))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    layer = CvxpyLayer(problem, parameters, variables + duals, solver_args={"eps": 1e-8})
    results = layer(*(parameter.value for parameter in parameters))
    problem.solve("SCS", eps=1e-10)
    for result, variable in zip(results, variables + duals, strict=True):
        expected = variable.value.toarray() if hasattr(variable.value, "toarray") else variable.value
        tolerance = 1e-5 if jax.config.jax_enable_x64 else 5e-3
        np.testing.assert_allclose(result, expected, atol=tolerance, err_msg=variable.name())


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_the_attributes_and_stacks_in_one_model():
    compare([name for name, (_, attributes, _) in CASES.items() if attributes or name == "semidefinite"])


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(CASES, 0, 1, 2, 6, 10, 11, 13))
def test_each_alone(name):
    compare([name])


@pytest.mark.slow
def test_a_semidefinite_stack_has_its_negative_eigenvalues_moved_to_the_dual():
    shape = (2, 3, 2, 2)
    X, Y = cp.Variable(shape), cp.Parameter(shape)
    cone, target = X >> 0, np.random.default_rng(0).standard_normal(shape)
    target = target + target.mT
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y) / 2), [cone])
    nearest, dual = CvxpyLayer(problem, [Y], [X, cone.dual_variables[0]])(target)
    values, vectors = np.linalg.eigh(target)
    expected = vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT
    np.testing.assert_allclose(nearest, expected, atol=1e-4)
    np.testing.assert_allclose(dual, expected - target, atol=1e-4)


def test_a_stack_of_symmetric_parameters_is_refused():
    X, Y = cp.Variable(STACK), cp.Parameter(STACK, symmetric=True, name="Y")
    with pytest.raises(ValueError, match="parameters has Y, a stack of symmetric"):
        CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - Y))), [Y], [X])
