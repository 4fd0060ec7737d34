"""`checkpoint-0.1.eqx` holds `contents(0)` as version 0.1 wrote it. Never replace it: add another."""

import io
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax.layers import ProblemLayer, ProjectionLayer, QPLayer, SparseCodingLayer, _projection

from .examples import affine_projection, plane, shrink

STORED = Path(__file__).with_name("checkpoint-0.1.eqx")
Y = np.array([0.9, -1.4, 0.2, 2.0])


def counting(layer, start):
    """The layer with known parameters, where its own are random."""
    leaves, structure = jax.tree.flatten(layer)
    numbered = [
        start + i + jnp.arange(a.size, dtype=a.dtype).reshape(a.shape) / 8 for i, a in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, numbered)


def contents(seed):
    key, projection = jax.random.key(0), ProjectionLayer(dp.Equal(*plane(seed)))
    return (
        ProblemLayer(shrink, {"weight": 0.5 + seed}, {"scale": np.full(4, 2.0 + seed)}),
        counting(QPLayer(3, 2, 1, key=key), seed),
        counting(SparseCodingLayer(2, 3, key=key), seed),
        projection,
        projection.solve(Y),
    )


@pytest.fixture(scope="module", params=["stored", "fresh"])
def loaded(request):
    file = io.BytesIO(STORED.read_bytes() if request.param == "stored" else b"")
    if request.param == "fresh":
        eqx.tree_serialise_leaves(file, contents(0))
        file.seek(0)
    result = eqx.tree_deserialise_leaves(file, contents(1))
    assert not file.read()
    return result


def test_parameters_and_fixed_data_are_restored(loaded):
    general, quadratic, sparse, _, _ = loaded
    assert general.params["weight"] == 0.5
    np.testing.assert_array_equal(general.fixed["scale"], np.full(4, 2.0))
    fields = quadratic.root, quadratic.G, quadratic.A, quadratic.point, quadratic.margin
    assert [field.ravel()[1] for field in fields] == [0.125, 1.125, 2.125, 3.125, 4.125]
    assert (sparse.atoms[1, 2], sparse.log_weight) == (0.625, 1)


def test_a_projection_follows_the_loaded_data(loaded):
    np.testing.assert_allclose(loaded[3](Y), affine_projection(*plane(0), Y), atol=1e-5)
    assert eqx.tree_equal(loaded[3], ProjectionLayer(dp.Equal(*plane(0))))


def test_a_solution_is_restored_and_starts_a_solve(loaded):
    projection, solution = loaded[3:]
    A, b = plane(0)
    assert solution.solved
    np.testing.assert_allclose(solution.x, affine_projection(A, b, Y), atol=1e-5)
    np.testing.assert_allclose(solution.dual, np.linalg.solve(A @ A.T, b - A @ Y), atol=1e-5)
    assert projection.solve(Y, init=solution, rtol=1e-4, atol=1e-4).steps == 0


def reloaded(layer, skeleton):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, layer)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, skeleton)


def test_a_layer_loaded_into_an_abstract_skeleton_factorises_once(monkeypatch):
    skeleton = eqx.filter_eval_shape(lambda A, b: ProjectionLayer(dp.Equal(A, b)), *plane(3))
    with pytest.raises(ValueError, match="was traced"):
        skeleton(Y)
    layer, factors = reloaded(ProjectionLayer(dp.Equal(*plane(2))), skeleton), []

    def recorded(*arguments):
        factors.append(dp.factorize(*arguments))
        return factors[-1]

    monkeypatch.setattr(_projection, "factorize", recorded)
    eqx.filter_eval_shape(jax.vmap(lambda y: layer(y)), np.ones((2, 4)))
    np.testing.assert_allclose(layer(Y), affine_projection(*plane(2), Y), atol=1e-5)
    assert len(factors) == 1


def two_entries(columns, width=4):
    return dp.operators.Sparse([0, 0], columns, [3.0, -1.0], (1, width))


def test_a_sparse_matrix_in_fixed_data_keeps_its_own_pattern():
    def layer(*where):
        return ProblemLayer(
            shrink, fixed={"term": dp.Equal(two_entries(*where), 1), "other": two_entries([2, 2])}
        )

    skeleton = layer([1, 2])
    assert skeleton.fixed["term"].A.columns.tolist() == [1, 2]
    fixed = reloaded(layer([3, 0]), skeleton).fixed
    np.testing.assert_array_equal(fixed["term"].A.todense(), [[-1, 0, 0, 3]])
    np.testing.assert_array_equal(fixed["other"].todense(), [[0, 0, 2, 0]])
    with pytest.raises(ValueError, match="sparse pattern of shape"):
        _ = reloaded(layer([3, 5], 6), skeleton).fixed


def test_a_checkpoint_without_patterns_takes_those_of_the_model():
    values_alone = ProblemLayer(shrink, fixed={"A": np.array([5.0, 7.0])})
    loaded = reloaded(values_alone, ProblemLayer(shrink, fixed={"A": two_entries([1, 2])}))
    np.testing.assert_array_equal(loaded.fixed["A"].todense(), [[0, 5, 7, 0]])


def test_fixed_data_of_another_shape_is_refused():
    small, large = (ProblemLayer(shrink, fixed={"scale": np.ones(n)}) for n in (3, 4))
    with pytest.raises(ValueError, match="same shapes"):
        reloaded(small, large)(Y)
