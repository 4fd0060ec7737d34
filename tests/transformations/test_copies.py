"""Layers, factors and solutions survive copying, pickle, `scan` and Orbax."""

import copy
import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax.layers import ProblemLayer, ProjectionLayer, QPLayer, SparseCodingLayer

pytestmark = pytest.mark.x64_off

A = np.float32([[0, 1, 0, 2], [4, 0, 1, 0]])
OTHER = np.float32([[1, 0, 2, 0], [0, 3, 0, -1]])
LARGE = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(199, 200), dtype="float32")


def build(y, A):
    return dp.Problem(prox.SquaredDistance(y) + prox.NonNegative(), dp.Equal(A, 1))


def head(x):
    return x[:2]


def numbered(function, *arguments):
    """What the function returns, with other numbers in it, since nothing here needs a compiled solve."""
    like = eqx.filter_eval_shape(lambda: function(*arguments))
    return jax.tree.map(lambda leaf: jnp.asarray(np.arange(leaf.size).reshape(leaf.shape), leaf.dtype), like)


MAKERS = {
    "sparse parameter": lambda: ProblemLayer(
        build, {"A": scipy.sparse.csr_array(A)}, derivative=dp.Smoothed(1)
    ),
    "large parameter": lambda: ProblemLayer(build, {"A": LARGE}),
    "fixed data": lambda: ProblemLayer(build, {"y": 1.0}, {"A": LARGE}),
    "projection": lambda: ProjectionLayer(dp.Equal(A, 1), prox.Box(0, 1)),
    "qp": lambda: QPLayer(3, 2, key=jax.random.key(0)),
    "sparse coding": lambda: SparseCodingLayer(2, 3, key=jax.random.key(0)),
    "dense factor": lambda: numbered(dp.factorize, build(0, A)),
    "sparse factor": lambda: numbered(dp.factorize, build(0, LARGE)),
    "factor of a function": lambda: numbered(
        dp.factorize, build(0, operators.Function(head, 4)), dp.AdaptiveALM(linear_solver="cg")
    ),
    "solution": lambda: numbered(dp.solve, build(0, A)),
}


@functools.cache
def made(name):
    return MAKERS[name]()


def scanned(tree):
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.scan(lambda carry, _: (carry, None), arrays, length=1)[0], rest)


def assert_same(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    jax.tree.map(assert_array_equal, tree, other)


@pytest.mark.parametrize("name", MAKERS)
def test_a_copy_is_the_same_tree(name):
    tree = made(name)
    for duplicate in (copy.deepcopy(tree), pickle.loads(pickle.dumps(tree)), scanned(tree)):
        assert_same(duplicate, tree)


@pytest.fixture
def through_orbax(tmp_path):
    checkpoint = pytest.importorskip("orbax.checkpoint")

    def restored(tree, skeleton):
        with checkpoint.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "tree", tree)
            checkpointer.wait_until_finished()
            return checkpointer.restore(tmp_path / "tree", skeleton)

    return restored


@pytest.mark.parametrize("name", ["qp", "fixed data"])
def test_orbax_restores_the_arrays_that_it_can_store(name, through_orbax):
    arrays, rest = eqx.partition(made(name), lambda leaf: eqx.is_array(leaf) and leaf.size > 0)
    restored = through_orbax(arrays, jax.tree.map(jnp.zeros_like, arrays))
    assert_same(eqx.combine(restored, rest), made(name))


@pytest.mark.parametrize("name", ["large parameter", "sparse factor", "solution"])
def test_orbax_restores_a_whole_tree(name, through_orbax):
    assert_same(through_orbax(made(name), jax.eval_shape(lambda: made(name))), made(name))


@pytest.mark.parametrize("columns", [0, 100])
def test_orbax_restores_a_sparse_parameter_with_its_own_pattern(columns, through_orbax):
    matrices = [np.pad(matrix, ((0, 0), (0, columns))) for matrix in (A, OTHER)]
    layer = through_orbax(*(ProblemLayer(build, {"A": scipy.sparse.csr_array(M)}) for M in matrices))
    assert_array_equal(jax.jit(lambda layer: layer.params["A"].todense())(layer), matrices[0])
