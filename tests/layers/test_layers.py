import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax.layers import ProblemLayer, ProjectionLayer, QPLayer, SparseCodingLayer

from .examples import affine_projection, plane, shrink

KEY = jax.random.key(0)
Y = np.array([0.9, -1.4, 0.2, 2.0])


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_problem_layer_gives_the_soft_threshold_and_its_gradient():
    layer = ProblemLayer(shrink, {"weight": 1}, {"scale": np.full(4, 2.0)})

    def total(layer):
        x = layer(Y)
        return jnp.sum(x), x

    gradient, x = eqx.filter_jit(eqx.filter_grad(total, has_aux=True))(layer)
    np.testing.assert_allclose(x, [0.4, -0.9, 0, 1.5], atol=1e-6)
    np.testing.assert_allclose(gradient.params["weight"], -0.5, atol=1e-6)
    assert len(jax.tree.leaves(gradient)) == 1


def test_a_module_as_build_is_trained():
    class Build(eqx.Module):
        weight: jax.Array

        def __call__(self, y):
            return shrink(y, self.weight, 1.0)

    assert jax.tree.leaves(ProblemLayer(Build(jnp.array(0.5)))) == [0.5]


def test_fixed_data_keeps_its_values_and_kinds():
    fixed = {
        "A": scipy.sparse.eye_array(3),
        "bounds": np.float32([-np.inf, 0.1]),
        "n": 3,
        "rows": np.arange(2),
    }
    kept = ProblemLayer(shrink, fixed=fixed).fixed
    np.testing.assert_array_equal(kept["A"].todense(), np.eye(3))
    np.testing.assert_array_equal(kept["bounds"], fixed["bounds"], strict=True)
    assert kept["n"] == 3 and list(kept["rows"]) == [0, 1]


@pytest.mark.x64_off
def test_qp_layer_matches_slsqp_wherever_its_parameters_go():
    layer = QPLayer(4, 6, 1, dtype=jnp.float32, key=KEY)
    rng, call = np.random.default_rng(0), jax.jit(QPLayer.__call__)
    for scale in (0.0, 0.3, 3.0):
        moved = jax.tree.map(lambda a, s=scale: jnp.float32(s * rng.standard_normal(a.shape)), layer)
        root, G, A, point, margin = (np.float64(leaf) for leaf in jax.tree.leaves(moved))
        P = root @ root.T + 0.01 * np.eye(4)
        constraints = [scipy.optimize.LinearConstraint(G, ub=G @ point + np.logaddexp(0, margin))]
        constraints += [scipy.optimize.LinearConstraint(A, A @ point, A @ point)] if scale else []
        expected = scipy.optimize.minimize(
            lambda x, P=P: (x @ P @ x / 2 + Y @ x, P @ x + Y),
            point,
            jac=True,
            constraints=constraints,
            tol=1e-12,
        )
        x = call(moved, jnp.float32(Y))
        assert x.dtype == jnp.float32
        np.testing.assert_allclose(x, expected.x, rtol=2e-3, atol=2e-3)


def test_qp_layer_leaves_out_absent_constraints():
    assert QPLayer(4, key=KEY).problem(Y).constraints == []
    assert [type(term) for term in QPLayer(4, equalities=1, key=KEY).problem(Y).constraints] == [dp.Equal]


@pytest.mark.lengthy
def test_sparse_codes_are_optimal_and_their_gradient_matches_differences():
    layer = SparseCodingLayer(4, 7, weight=0.3, key=KEY, rtol=1e-10, atol=1e-10)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def loss(layer):
        x = layer(Y)
        return jnp.sum(x**2), x

    (_, x), gradient = loss(layer)
    D = np.asarray(layer.atoms) / np.linalg.norm(layer.atoms, axis=0)
    correlation = D.T @ (Y - D @ x)
    assert 0 < np.count_nonzero(x) <= 4 and np.abs(correlation).max() < 0.3 + 1e-7
    np.testing.assert_allclose(correlation[x != 0], 0.3 * np.sign(x[x != 0]), atol=1e-7)

    direction = jax.tree.map(lambda a: jax.random.normal(jax.random.key(1), a.shape), layer)
    ahead, behind = (
        loss(jax.tree.map(lambda a, d, t=t: a + t * d, layer, direction))[0][0] for t in (1e-5, -1e-5)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction)))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-3)


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_projection_of_a_batch_with_shifted_right_hand_sides():
    A, b = plane(0)
    rng = np.random.default_rng(1)
    ys, shifts = rng.standard_normal((3, 4)), rng.standard_normal((3, 2))
    layer = ProjectionLayer([dp.Equal(A, b), dp.Between(np.eye(4), -50, 50)])
    xs = jax.vmap(lambda y, shift: layer(y, [shift, None]))(ys, shifts)
    expected = [affine_projection(A, b + shift, y) for y, shift in zip(ys, shifts, strict=True)]
    np.testing.assert_allclose(xs, expected, atol=1e-5)


@pytest.mark.x64_off
def test_a_shift_moves_both_bounds_and_keeps_a_set():
    layer = ProjectionLayer([dp.Between(np.eye(4), -1, np.arange(4)), dp.InSet(np.eye(4), 0, prox.L2Ball(2))])
    between, ball = layer.problem(Y, [np.ones(4), 3]).constraints
    np.testing.assert_array_equal(between.lower, np.zeros(4))
    np.testing.assert_array_equal(between.upper, [1, 2, 3, 4])
    assert ball.b == 3 and ball.set.radius == 2


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_float32_projection_in_a_sequential_and_its_jacobian():
    layer = ProjectionLayer(dp.Equal(np.ones((1, 4), np.float32), 1), prox.NonNegative())
    jacobian = jax.jit(jax.jacfwd(lambda y: eqx.nn.Sequential([layer])(y)))(
        jnp.float32([0.9, -1.4, 0.2, 0.7])
    )
    support = np.array([1, 0, 0, 1])
    assert jacobian.dtype == jnp.float32
    np.testing.assert_allclose(jacobian, np.diag(support) - np.outer(support, support) / 2, atol=1e-3)


def test_projection_without_rows_or_in_a_wider_type_traces():
    assert eqx.filter_eval_shape(ProjectionLayer(set=prox.Simplex(), shape=4), Y).shape == (4,)
    narrow = ProjectionLayer(dp.Equal(np.ones((1, 4), np.float32), 1))
    assert eqx.filter_eval_shape(narrow, Y).dtype == jnp.float64


def test_equal_layers_share_one_trace():
    traces = []
    run = eqx.filter_jit(lambda layer: traces.append(None))
    for mu in (0.1, 0.1, 0.2):
        run(ProjectionLayer(dp.Equal(*plane(0)), derivative=dp.Smoothed(mu)))
    assert len(traces) == 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ProblemLayer(shrink(Y, 1, 1)), "build must be a function"),
        (lambda: ProblemLayer(shrink, Y), "params must be a dict"),
        (lambda: ProblemLayer(shrink, {"scale": 1}, {"scale": 1}), "both params and fixed"),
        (lambda: ProblemLayer(shrink, {"weight": np.nan}), r"params\['weight'\] must not contain NaN"),
        (lambda: ProblemLayer(lambda y: y)(Y), "Return the Problem"),
        (lambda: ProblemLayer(shrink, tolerance=1), "tolerance is not an option"),
        (lambda: jax.jit(lambda t: ProblemLayer(shrink, rtol=t))(0.1), "rtol is traced"),
        (lambda: QPLayer(0, key=KEY), "size must be"),
        (lambda: QPLayer(3, 1, 3, key=KEY), "fewer equalities"),
        (lambda: QPLayer(3, ridge=0, key=KEY), "ridge must be"),
        (lambda: QPLayer(4, key=KEY)(np.ones((2, 4))), "q has shape .* jax.vmap"),
        (lambda: SparseCodingLayer(4, 5, weight=-1, key=KEY), "weight must be"),
        (lambda: SparseCodingLayer(3, 5, key=KEY)(Y), "y has shape"),
        (lambda: ProjectionLayer(prox.Simplex()), "Pass a set as set="),
        (lambda: ProjectionLayer(dp.Equal(*plane(0)), dp.Equal(*plane(1))), "as one list"),
        (lambda: ProjectionLayer(dp.Penalty(*plane(0), prox.L1())), "has a Penalty"),
        (lambda: ProjectionLayer(dp.Equal(*plane(0)))(Y, np.ones(3)), "shift has shape"),
        (lambda: ProjectionLayer([dp.Equal(*plane(0))])(Y, np.ones(2)), "shift must be a list of 1"),
    ],
)
@pytest.mark.x64_off
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
