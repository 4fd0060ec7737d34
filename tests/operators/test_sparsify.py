"""`sparsify` against the dense matrix that it stands for, and `optimal_control` against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import dpalm_jax as dp
from dpalm_jax.operators import sparsify

from ..helpers import tensor_shapes

V = np.random.default_rng(0).uniform(0.5, 1.5, (3, 2, 2))
SHIFT = np.eye(3, k=-1)


def in_a_python_loop(v):
    M = jnp.eye(6, 8)
    for t in range(3):
        M = M.at[2 * t : 2 * t + 2, 2 * t + 2 : 2 * t + 4].set(-v[t])
    return M


def in_a_fori_loop(v):
    def place(t, M):
        return jax.lax.dynamic_update_slice(M, jnp.tanh(v[t]), (2 * t, 2 * t))

    return jax.lax.fori_loop(0, 3, place, jnp.zeros((6, 6), v.dtype))


def in_a_scan(v):
    def place(M, step):
        M = M.at[step[0], step[0] + 1].add(step[1].sum())
        return M, M.sum(axis=0)

    M, sums = jax.lax.scan(place, jnp.zeros((3, 4), v.dtype), (jnp.arange(3), v), reverse=True)
    return jnp.vstack([M, sums])


FILLS = {
    "python loop": in_a_python_loop,
    "fori_loop": in_a_fori_loop,
    "scan": in_a_scan,
    "kron": lambda v: jnp.eye(6) - 2 * jnp.kron(SHIFT, v[0]),
    "block_diag": lambda v: jax.scipy.linalg.block_diag(*v).T / v.sum(),
    "block": lambda v: jnp.block([[v[0], jnp.zeros((2, 2))], [jnp.diag(v[1, 0]), jnp.triu(v[2]) ** 2]])[::-1],
    "repeated indices": lambda v: jnp.zeros((3, 3)).at[np.array([0, 1, 0, 7]), 1].add(v[:2].ravel()[:4]),
    "rows by index": lambda v: jnp.tile(jnp.diag(v[:, 0, 0]), 2)[np.array([2, 0, 2])],
    "product": lambda v: SHIFT @ jnp.diag(v[:, 0, 0]) @ SHIFT + jnp.eye(3),
    "traced choice": lambda v: (
        jnp.where(np.arange(3)[:, None] < 2 * v[0, 0, 0], jnp.eye(3), 0) + SHIFT * v[1, 1, 1]
    ),
    "jacobian": lambda v: jax.jacfwd(lambda x: jnp.sin(x[1:]) * x[:-1])(v.ravel()),
    "constant": lambda v: SHIFT,
    "nothing": lambda v: jnp.zeros((2, 3)) * v.sum(),
}
DENSE_FILLS = {
    "an unknown operation": lambda v: jnp.linalg.inv(jnp.diag(v[0, 0])),
    "a function that moves zero": lambda v: jnp.exp(jnp.diag(v[0, 0])),
    "a power of zero": lambda v: jax.lax.integer_pow(jnp.diag(v[0, 0]), 0),
    "a traced index": lambda v: jnp.zeros((2, 2)).at[jnp.argmax(v[0, 0]), 0].set(v[1, 0, 0]),
    "an index out of range": lambda v: jnp.diag(v[0, 0]).at[np.array([0, 5])].get(mode="fill", fill_value=3),
    "a custom rule": lambda v: jax.nn.relu(jnp.diag(v[0, 0])),
    "random numbers": lambda v: jax.random.normal(jax.random.key(0), (2, 2)) * v[0],
}


@pytest.mark.parametrize("name", FILLS | DENSE_FILLS)
def test_the_matrix_its_derivative_and_its_pattern(name):
    fill, found = (FILLS | DENSE_FILLS)[name], []

    def through_sparse(v):
        found.append(sparsify(fill)(v))
        return found[0].todense()

    got, expected = jax.jit(lambda v: [jax.jvp(f, (v,), (v**2,)) for f in (through_sparse, fill)])(V)
    assert_allclose(got, expected, atol=1e-14)
    pattern = np.zeros(found[0].shape, bool)
    pattern[found[0].rows, found[0].columns] = True
    may_be_nonzero = np.eye(3) + SHIFT if name == "traced choice" else expected[0]
    assert_array_equal(pattern, (may_be_nonzero != 0) | (name in DENSE_FILLS))


@pytest.mark.parametrize(
    "update",
    [
        lambda at: at.apply(jnp.cos),
        lambda at: at.max(1.0),
        lambda at: at.multiply(3.0),
        lambda at: at.subtract(2.0),
    ],
    ids=["apply", "max", "multiply", "subtract"],
)
def test_an_indexed_update_is_not_taken_for_set(update):
    def fill(v):
        return update(jnp.diag(v).at[1])

    assert_allclose(sparsify(fill)(V[0, 0]).todense(), fill(V[0, 0]), atol=1e-14)


def test_zeros_among_the_arguments_stay_in_the_pattern():
    def fill(v, scale, size):
        return scale * jnp.diag(v[:size])

    assert sparsify(fill)(np.zeros(4), 0.0, size=3).rows.tolist() == [0, 1, 2]


@pytest.mark.x64_off
def test_a_batch_and_its_gradient_never_hold_the_dense_matrix():
    def loss(v, scale):
        return jnp.sum(sparsify(lambda v: scale * in_a_python_loop(v))(v).values ** 2)

    gradients, batch = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None))), np.float32([V, 2 * V])
    in_v, in_scale = gradients(batch, 3.0)
    assert_allclose(in_v, 18 * batch, rtol=1e-6)
    assert_allclose(in_scale, 6 * (6 + np.sum(batch**2, axis=(1, 2, 3))), rtol=1e-6)
    assert not any(shape[-2:] == (6, 8) for shape in tensor_shapes(gradients.lower(batch, 3.0).as_text()))


def test_a_fill_must_give_one_matrix():
    with pytest.raises(ValueError, match=r"fill returned shape \(3, 2, 2\).*jax.vmap"):
        sparsify(jnp.sin)(V)


def condensed(A, B, x0, c):
    """The states as F u + g, with the inputs u flattened."""
    (T, n, m), rows = B.shape, []
    state = np.c_[np.zeros((n, T * m)), x0]
    for t in range(T):
        state = A[t] @ state + np.c_[np.zeros((n, t * m)), B[t], np.zeros((n, (T - t - 1) * m)), c[t]]
        rows.append(state)
    return np.vstack(rows)[:, :-1], np.vstack(rows)[:, -1]


@pytest.mark.lengthy
def test_optimal_control_that_varies_in_time_agrees_with_bounded_least_squares():
    rng, (T, n, m) = np.random.default_rng(0), (5, 3, 2)
    A, B, c, targets = (0.7 * rng.standard_normal(s) for s in ((T, n, n), (T, n, m), (T, n), (T, n)))
    x0, root, limits = rng.standard_normal(n), rng.standard_normal((n, n)), rng.uniform(0.2, 0.6, (T, m))
    Q, final = np.array([1.0, 2, 3]), root.T @ root
    q = -np.r_[Q * targets[:-1], [final @ targets[-1]]]

    def reference(x0):
        F, g = condensed(A, B, x0, c)
        W = scipy.linalg.block_diag(*[np.diag(Q**0.5)] * (T - 1), root)
        stacked = np.r_[W @ F, 0.1**0.5 * np.eye(T * m)], np.r_[W @ (targets.ravel() - g), np.zeros(T * m)]
        u = scipy.optimize.lsq_linear(*stacked, (-limits.ravel(), 0.5), method="bvls", tol=1e-14).x
        return np.c_[(F @ u + g).reshape(T, n), u.reshape(T, m)]

    def plan(x0):
        problem = dp.problems.optimal_control(
            A, B, x0, Q, 0.1, c=c, q=q, Q_final=final, input_bounds=(-limits, 0.5), state_bounds=(None, 100)
        )
        x = dp.solve(problem).x
        return jnp.hstack([x.states, x.inputs])

    got, slope = jax.jit(lambda x0: jax.jvp(plan, (x0,), (np.ones(n),)))(x0)
    assert np.isclose(got[:, n:], -limits).any()
    assert_allclose(got, reference(x0), atol=1e-6)
    assert_allclose(slope, (reference(x0 + 1e-6) - reference(x0 - 1e-6)) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("horizon", [1, 2])
def test_optimal_control_names_its_blocks_and_starts_from_its_own_solution(horizon):
    problem = dp.problems.optimal_control(np.eye(2), [[0], [1]], [1, 0], np.eye(2), 1, horizon)
    x = jax.eval_shape(lambda: dp.solve(problem, init=dp.solve(problem)).x)
    assert (x.states.shape, x.inputs.shape) == ((horizon, 2), (horizon, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": None}, "horizon is None"),
        ({"A": np.ones((3, 2, 2))}, r"A has shape \(3, 2, 2\).*\(4, 2, 2\)"),
        ({"B": np.ones(2)}, "a column for each input"),
        ({"x0": np.ones((8, 2))}, "jax.vmap"),
        ({"Q": np.ones((4, 2))}, r"Q has shape \(4, 2\)"),
        ({"R": -1}, "R must be finite and not negative"),
        ({"input_bounds": 1.0}, "input_bounds must be a pair"),
        ({"state_bounds": (np.zeros(3), None)}, r"state_bounds\[0\] has shape"),
    ],
)
def test_optimal_control_names_a_mistake(changes, message):
    given = {"A": np.eye(2), "B": np.ones((2, 1)), "x0": np.ones(2), "Q": 1, "R": 1, "horizon": 4}
    with pytest.raises((TypeError, ValueError), match=message):
        dp.problems.optimal_control(**given | changes)
