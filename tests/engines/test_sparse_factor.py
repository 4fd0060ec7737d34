"""The sparse LDLᵀ by itself: each of its plans against SciPy, and the size of its programs."""

import copy
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

from benchmarks.machine import dependent_passes
from benchmarks.problems.applications import APPLICATIONS
from benchmarks.problems.workloads import obstacle
from dpalm_jax._linear.sparse._costs import Costs, list_costs
from dpalm_jax._linear.sparse._elimination import elimination
from dpalm_jax._linear.sparse._ldl import Layout, SparseKKT
from dpalm_jax._linear.sparse._ordering import graph_of, minimum_degree, nested_dissection, tree_of
from dpalm_jax.operators import Sparse

LANES = 3


def kkt_of(P, A, costs, lanes=LANES):
    P, A = P.tocoo(), A.tocoo()
    layout = Layout(*(Sparse(M.row, M.col, M.data, M.shape) for M in (P, A)))
    found = elimination(layout.pattern, layout.size, layout.early, costs)
    values = np.tile(np.r_[P.data, A.data][:, None], lanes)
    return jax.jit(lambda values: SparseKKT.of(layout, found, P.shape[0], values))(values)


def application(name):
    batch = APPLICATIONS[name](np.random.default_rng(0))
    P, A = (scipy.sparse.coo_array((M.values, M[:2]), M.shape) for M in (batch.P, batch.A))
    return P, A, len(batch.q)


def membrane(side, rows):
    """A grid with some rows that join remote points."""
    rng = np.random.default_rng(0)
    return obstacle(side)[0], scipy.sparse.random_array(
        (rows, side**2), density=3 / side**2, random_state=rng
    )


def dense_rows(n, m):
    return scipy.sparse.eye_array(n), scipy.sparse.coo_array(np.random.default_rng(0).standard_normal((m, n)))


# The matrices, costs that lead to the plan, and its mark: (has a tail, in tiles, stores its quotients).
PLANS = {
    "lists": (membrane(7, 5), Costs(0.4, 3.0), (False, False, False)),
    "stored quotients": (membrane(7, 5), Costs(0.4, 3.0, 0), (False, False, True)),
    "dissected": (application("control")[:2], list_costs("gpu", 128), (False, False, False)),
    "dense tail": (dense_rows(60, 30), Costs(4.0, 3.0), (True, False, False)),
    "tiles": (membrane(40, 20), Costs(30.0, 3.0, 0), (True, True, True)),
    "tiles alone": (dense_rows(700, 90), Costs(1.3, 20.0), (True, True, False)),
}


@functools.cache
def prepared(plan):
    (P, A), costs, mark = PLANS[plan]
    kkt = kkt_of(P, A, costs)
    lists = kkt.elimination.lists
    assert (len(lists.tail) > 0, kkt.elimination.tiling is not None, lists.stored) == mark
    coupling = scipy.sparse.block_array([[P - scipy.sparse.diags_array(P.diagonal()), A.T], [A, None]])
    rng = np.random.default_rng(1)
    weights = np.r_[P.diagonal(), -np.ones(A.shape[0])][:, None] * rng.uniform(1, 2, (kkt.size, LANES))
    solve = jax.jit(lambda weights, rhs: kkt.factor(weights)(rhs))
    return kkt, solve, coupling, weights, rng.standard_normal(weights.shape)


def exact(coupling, weights, rhs):
    matrices = ((coupling + scipy.sparse.diags_array(lane)).tocsc() for lane in weights.T)
    return np.transpose([scipy.sparse.linalg.spsolve(M, b) for M, b in zip(matrices, rhs.T, strict=True)])


@pytest.mark.parametrize("plan", PLANS)
def test_a_plan_solves_and_keeps_a_breakdown_to_its_lane(plan):
    _, solve, coupling, weights, rhs = prepared(plan)
    expected = exact(coupling, weights, rhs)
    assert_allclose(solve(weights, rhs), expected, atol=1e-10)
    for broken in (0, np.nan):
        x = np.asarray(solve(weights * [1, broken, 1], rhs))
        assert_allclose(x[:, ::2], expected[:, ::2], atol=1e-10)
        assert not np.isfinite(x[:, 1]).all() or np.allclose(coupling @ x[:, 1], rhs[:, 1])


@pytest.mark.parametrize("plan", PLANS)
def test_huge_weights_fix_their_unknowns(plan):
    _, solve, coupling, weights, rhs = prepared(plan)
    free = np.random.default_rng(2).random(len(rhs)) < 0.7
    x = np.asarray(solve(np.where(free[:, None], weights, 1e40 * weights), rhs))
    assert_allclose(x[free], exact(coupling.tocsr()[free][:, free], weights[free], rhs[free]), atol=1e-10)
    assert_allclose(1e40 * (weights * x)[~free], (rhs - coupling @ x)[~free], atol=1e-9)


@pytest.mark.parametrize("plan", ["stored quotients", pytest.param("tiles alone", marks=pytest.mark.lengthy)])
def test_reverse_mode_goes_through_the_factor(plan):
    _, solve, coupling, weights, rhs = prepared(plan)
    gradient = jax.jit(jax.grad(lambda weights: jnp.vdot(rhs, solve(weights, rhs))))(weights)
    assert_allclose(gradient, -(exact(coupling, weights, rhs) ** 2), atol=1e-10)


def test_a_copy_of_a_factor_has_its_structure():
    kkt, _, _, weights, _ = prepared("tiles")
    factor = jax.eval_shape(SparseKKT.factor, kkt, weights)
    assert jax.tree.structure(copy.deepcopy(factor)) == jax.tree.structure(factor)


def test_tiles_tell_whether_a_matrix_is_definite():
    P = obstacle(40)[0]
    kkt = kkt_of(P, scipy.sparse.coo_array((0, P.shape[0])), Costs(30.0, 3.0), lanes=2)
    least = 4 - 4 * np.cos(np.pi / 41)  # eigenvalue
    assert kkt.elimination.tiling is not None
    diagonal = P.diagonal()[:, None] - least * np.array([0.99, 1.01])
    assert jax.jit(SparseKKT.is_definite)(kkt, diagonal).tolist() == [True, False]


@pytest.mark.parametrize("seed", range(4))
def test_dissection_orders_any_graph(seed):
    """Several components, lone nodes, and for odd seeds a node that meets all the others."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 200, (2, 60 * (1 + seed)))
    hub = np.arange(1, 200 if seed % 2 else 1)
    graph = graph_of(np.r_[rows[rows != columns], hub], np.r_[columns[rows != columns], 0 * hub], 200)
    assert sorted(nested_dissection(graph)) == list(range(200))


def test_dissection_makes_a_chain_shallow():
    chain = graph_of(np.arange(1, 1023), np.arange(1022), 1023)
    assert tree_of(chain, minimum_degree(chain)).level.max() > 500
    assert tree_of(chain, nested_dissection(chain)).level.max() <= 12  # log₂ is 10


@pytest.mark.parametrize(
    ("name", "most"), [("control", 350), pytest.param("control_long", 700, marks=pytest.mark.lengthy)]
)
def test_a_newton_step_for_cuda_has_few_dependent_passes(name, most):
    assert 100 < dependent_passes(name) <= most


def test_a_factor_a_solve_and_a_product_are_few_kernels():
    P, A, batch = application("control")
    kkt = kkt_of(P, A, list_costs("cpu", batch), 32)
    vector = jax.ShapeDtypeStruct((kkt.size, 32), float)
    program = jax.jit(lambda kkt, w, b: kkt.product(kkt.factor(w)(b))).lower(kkt, vector, vector).compile()
    assert program.as_text().count(" fusion(") < 35


def test_the_lists_of_a_grid_grow_little_faster_than_the_grid():
    def indices(side):
        P = obstacle(side)[0]
        return kkt_of(P, scipy.sparse.coo_array((0, side**2)), Costs(30.0, 3.0), 1).elimination.indices

    assert indices(120) < 6 * indices(60)  # entry by entry, eight times as many or more
