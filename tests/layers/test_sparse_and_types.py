"""Sparse matrices and other types in layers. `checkpoint-0.1-sparse.eqx` holds `contents(STORED)`."""

import copy
import io
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax._model._prepare import data_dtype
from dpalm_jax.layers import ProblemLayer, ProjectionLayer, QPLayer
from dpalm_jax.operators._matrices import stored

from .examples import affine_projection

STORED = np.array([[0, 1.0, 0, 2], [4, 0, 1, 0]], np.float32)
OTHER = np.array([[1.0, 0, 2, 0], [0, 3, 0, -1]], np.float32)
WIDE, OTHER_WIDE = (np.pad(A, ((0, 0), (0, 61))) for A in (STORED, OTHER))  # whose patterns are static
B, Y = np.float32([1, 2]), np.float32([0.9, -1.4, 0.2, 2.0])


def build(y, A, G=None):
    return dp.Problem(prox.SquaredDistance(y), [dp.Equal(A, B)] + ([] if G is None else [dp.AtMost(G, 99)]))


def contents(matrix):
    A = scipy.sparse.csr_array(matrix)
    return ProblemLayer(build, {"A": A}, {"G": 2 * A}), ProjectionLayer(dp.Equal(A, B), prox.Box(-9, 9))


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_optax_trains_the_stored_entries():
    layer = ProblemLayer(build, {"A": scipy.sparse.csr_array(STORED.astype(int))})
    optimiser, traces = optax.adamw(0.01), []
    state = optimiser.init(eqx.filter(layer, eqx.is_array))

    @eqx.filter_jit
    def step(layer, state):
        traces.append(None)
        gradient = eqx.filter_grad(lambda layer: jnp.sum(layer(Y) ** 2))(layer)
        updates, state = optimiser.update(gradient, state, eqx.filter(layer, eqx.is_array))
        return eqx.apply_updates(layer, updates), state, gradient

    def loss(A):
        return jnp.sum((Y - A.T @ jnp.linalg.solve(A @ A.T, A @ Y - B)) ** 2)

    layer, state, gradient = step(layer, state)
    expected = np.where(STORED, jax.grad(loss)(jnp.asarray(STORED)), 0)
    assert_allclose(gradient.params["A"].data, expected[STORED != 0], atol=2e-3)
    assert_allclose(layer.params["A"].todense(), STORED - 0.01 * np.sign(expected), atol=1e-4)
    step(layer, state)
    assert isinstance(layer.params["A"], BCOO) and len(traces) == 1


def sparse_layer(matrix):
    return ProblemLayer(build, {"A": scipy.sparse.csr_array(matrix)})


def matrix_of(layer):
    return stored(layer.problem(0.0).constraints[0].A).todense()


@pytest.mark.parametrize("x64", [False, True])
def test_sparse_parameters_pass_through_plain_jit(x64, set_x64):
    set_x64(x64)
    traces = []

    @jax.jit
    def double(layer):
        traces.append(layer.params["A"].pattern)
        return eqx.tree_at(lambda layer: layer.params["A"].data, layer, replace_fn=lambda data: 2 * data)

    for matrix in (WIDE, OTHER_WIDE, STORED, OTHER):
        layer = double(double(sparse_layer(matrix)))
        assert_array_equal(layer.params["A"].todense(), 4 * matrix)
    assert [pattern is None for pattern in traces] == [False, False, True]
    assert_array_equal(jax.jit(matrix_of).lower(layer).compile()(layer), 4 * OTHER)
    assert jax.eval_shape(lambda layer: layer(Y), layer).shape == (4,)
    gradient = jax.grad(lambda layer: matrix_of(layer).sum(), allow_int=True)(layer)
    assert_array_equal(gradient.params["A"].data, np.ones(4))


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
@pytest.mark.parametrize(
    ("matrix", "selected"), [(STORED, eqx.is_array), (WIDE, eqx.is_array), (WIDE, eqx.is_inexact_array)]
)
def test_the_optax_loop_keeps_its_structure(jit, matrix, selected):
    layer, optimiser = sparse_layer(matrix), optax.adamw(0.01)

    def step(carry, _):
        layer, state = carry
        gradient = eqx.filter_grad(lambda layer: matrix_of(layer).sum())(layer)
        updates, state = optimiser.update(gradient, state, eqx.filter(layer, selected))
        new = eqx.apply_updates(layer, updates)
        return (jax.tree.map(lambda a, b: jnp.where(state[0].count > 0, a, b), new, layer), state), None

    start = layer, optimiser.init(eqx.filter(layer, selected))
    layer, _ = jit(lambda carry: jax.lax.scan(step, carry, length=2)[0])(start)
    assert_allclose(layer.params["A"].todense(), matrix - 0.02 * (matrix != 0), atol=1e-4)


@pytest.mark.parametrize("second", [STORED, OTHER])
def test_layers_with_sparse_parameters_combine(second):
    layers = sparse_layer(STORED), sparse_layer(second)
    for stack in (jnp.stack, np.stack):
        stacked = jax.tree.map(lambda *leaves, stack=stack: stack(leaves), *layers)
        assert_array_equal(jax.vmap(matrix_of)(stacked), [STORED, second])
    choose = jax.jit(lambda flag: matrix_of(jax.tree.map(lambda a, b: jnp.where(flag, a, b), *layers)))
    assert_array_equal([choose(True), choose(False)], [STORED, second])


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        jax.device_get,
        jax.device_put,
        lambda layer: jax.tree.map(np.asarray, layer),
        lambda layer: jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), layer),
        lambda layer: jax.tree.map(lambda leaf: leaf[0], jax.tree.map(lambda leaf: leaf[None], layer)),
        lambda layer: jax.tree.map(lambda leaf: pickle.loads(pickle.dumps(leaf)), layer),
    ],
)
def test_a_copy_of_a_layer_keeps_its_indices(duplicate):
    assert_array_equal(duplicate(sparse_layer(STORED)).params["A"].indices, np.argwhere(STORED))


def test_a_term_among_the_parameters_has_a_gradient_like_its_tree_of_zeros():
    layer = ProblemLayer(build, {"term": dp.Equal(BCOO.fromdense(STORED), B)})
    gradient = eqx.filter_grad(lambda layer: layer.params["term"].A.todense().sum())(layer)
    total = jax.tree.map(jnp.add, jax.tree.map(jnp.zeros_like, eqx.filter(layer, eqx.is_array)), gradient)
    assert_array_equal(total.params["term"].A.data, np.ones(4))
    assert "BCOO" in repr(layer)


def reloaded(tree, skeleton):
    eqx.tree_serialise_leaves(file := io.BytesIO(), tree)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, skeleton)


def test_a_checkpoint_with_another_static_pattern_is_restored_or_refused():
    (general, projection), (other_general, other_projection) = contents(WIDE), contents(OTHER_WIDE)
    assert_array_equal(jax.jit(matrix_of)(reloaded(sparse_layer(WIDE), sparse_layer(2 * WIDE))), WIDE)
    with pytest.raises(ValueError, match="sparse pattern"):
        reloaded(general, other_general)
    loaded = reloaded(projection, other_projection)
    assert_array_equal(eqx.filter_jit(lambda: loaded.problem(WIDE[0]).constraints.A.todense())(), WIDE)
    skeleton = eqx.filter_eval_shape(lambda A: ProblemLayer(build, {"A": A}), BCOO.fromdense(OTHER_WIDE))
    assert_array_equal(jax.jit(matrix_of)(reloaded(sparse_layer(WIDE), skeleton)), WIDE)


@pytest.mark.x64_off
@pytest.mark.parametrize("skeleton", ["concrete", "abstract", "traced"])
@pytest.mark.parametrize("source", ["stored", "fresh"])
def test_a_checkpoint_brings_its_own_pattern(source, skeleton):
    file = io.BytesIO(Path(__file__).with_name("checkpoint-0.1-sparse.eqx").read_bytes())
    if source == "fresh":
        eqx.tree_serialise_leaves(file := io.BytesIO(), contents(STORED))
        file.seek(0)

    def from_traced(A):
        return ProblemLayer(build, {"A": A}, {"G": A}), ProjectionLayer(dp.Equal(A, B), prox.Box(-9, 9))

    like = {
        "concrete": lambda: contents(OTHER),
        "abstract": lambda: eqx.filter_eval_shape(lambda: contents(OTHER)),
        "traced": lambda: eqx.filter_eval_shape(from_traced, BCOO.fromdense(OTHER)),
    }[skeleton]()
    general, projection = eqx.tree_deserialise_leaves(file, like)
    assert not file.read()

    @eqx.filter_jit
    def matrices(layer):
        return [
            stored(term.A).todense()
            for term in jax.tree.leaves(layer.problem(Y).constraints, is_leaf=is_term)
        ]

    assert_array_equal(matrices(contents(OTHER)[0]), [OTHER, 2 * OTHER])
    assert_array_equal(matrices(general), [STORED, 2 * STORED])
    assert_array_equal(matrices(projection), [STORED])
    if source == "stored":
        assert_allclose(projection(Y), affine_projection(STORED, B, Y), atol=1e-3)


def is_term(node):
    return isinstance(node, (dp.Equal, dp.AtMost))


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_a_bfloat16_qp_with_a_root_of_low_rank_stays_convex():
    layer = QPLayer(8, dtype=jnp.bfloat16, key=jax.random.key(0))
    column, row = np.random.default_rng(0).standard_normal((2, 8))
    layer = eqx.tree_at(lambda layer: layer.root, layer, jnp.asarray(np.outer(column, row), jnp.bfloat16))
    root = np.asarray(layer.root, float)
    expected = -np.linalg.solve(root @ root.T + 0.01 * np.eye(8), np.ones(8))
    assert_allclose(eqx.filter_jit(layer)(jnp.ones(8, jnp.bfloat16)), expected, rtol=1e-2, atol=0.1)


@pytest.mark.parametrize("box", [(0, 1), (0.0, [1, 2, 3, 4])])
def test_python_numbers_in_a_layer_do_not_widen_its_input(box):
    general = ProblemLayer(
        lambda y, box: dp.Problem(prox.SquaredDistance(y) + box), fixed={"box": prox.Box(*box)}
    )
    projection = ProjectionLayer(dp.Equal([1, 1, 1, 1], 1), prox.Box(*box))
    for layer in (general, projection):
        assert data_dtype(layer.problem(Y)) == "float32"
        assert data_dtype(layer.problem(np.float64(Y))) == "float64"
    assert_array_equal(general.fixed["box"].upper, box[1])
    assert eqx.filter_eval_shape(general, Y).dtype == "float32"


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_a_random_key_is_fixed_data(impl):
    layers = [
        ProblemLayer(build, fixed={"key": jax.random.split(jax.random.key(i, impl=impl))}) for i in (0, 1)
    ]
    eqx.tree_serialise_leaves(file := io.BytesIO(), layers[0])
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, layers[1])
    expected = jax.random.normal(jax.random.split(jax.random.key(0, impl=impl))[1])
    assert_allclose(eqx.filter_jit(lambda layer: jax.random.normal(layer.fixed["key"][1]))(loaded), expected)
