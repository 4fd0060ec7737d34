"""Sparse matrices: the operator, what is known of a pattern under each transformation, and checkpoints."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._model._lower import lower
from dpalm_jax._model._prepare import prepare
from dpalm_jax.operators import Sparse
from dpalm_jax.operators._matrices import Dense, Grid, stored

M = np.array([[1.0, 0, 2, 0], [0, 3, 0, -1]])
OTHER = np.array([[0, 1.0, 0, 2], [4, 0, 1, 0]])
B = np.array([1.0, 2.0])
KINDS = {
    "scipy": scipy.sparse.csr_array,
    "bcoo": BCOO.fromdense,
    "bcsr": BCSR.fromdense,
    "rows of a bcoo": lambda A: BCOO.fromdense(A, n_batch=1),
    "padded bcoo": lambda A: BCOO.fromdense(A, nse=np.count_nonzero(A) + 2),
    "sparse": lambda A: Sparse(*np.nonzero(A), A[np.nonzero(A)], A.shape),
}


def least_norm(A, b=B):
    return dp.Problem(prox.SquaredDistance(0.0), dp.Equal(A, b))


def inside_solve(problem, extract=True):
    """The standard form as a solver sees it, with every leaf abstract."""
    return eqx.filter_eval_shape(lower, prepare(problem), jnp.float64, extract=extract)


def entries(pattern):
    return sorted(zip(*map(np.ndarray.tolist, pattern), strict=True))


@pytest.mark.parametrize(
    "operator",
    [
        Dense(jnp.asarray(M)),
        Sparse([0, 1, 0], [2, 0, 2], [1.0, 2.0, 4.0], (2, 3)),
        Sparse([], [], [], (2, 3)),
        -2 * operators.Identity((2, 2)),
        operators.Diagonal(M),
        operators.FiniteDifference(4),
        operators.FiniteDifference((2, 1, 3)),
        operators.Marginals((2, 3)),
        operators.Selection(np.array([[0, -1], [2, 2]]), (2, 2)),
        Grid(
            ((Dense(jnp.asarray(M)), None), (operators.Identity(4), operators.Marginals((1, 3)))),
            (2, 4),
            (4, 3),
        ),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_the_pattern_and_values_give_the_products(operator):
    pattern = operator._pattern()
    matrix = scipy.sparse.coo_array((operator._values(float), pattern), operator._sizes).toarray()
    x, y = (np.cos(np.arange(size)) for size in operator._sizes[::-1])
    assert operator._count == len(pattern[0])
    assert_allclose(operator.apply(jnp.reshape(x, operator.in_shape)).ravel(), matrix @ x, atol=1e-14)
    assert_allclose(
        operator.transpose_apply(jnp.reshape(y, operator.out_shape)).ravel(), y @ matrix, atol=1e-14
    )
    assert_allclose(operator._squared(float)._to_dense(float), matrix**2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [0], [1.0], 3), "shape is"),
        (([0, 1], [0], [1.0], (2, 2)), "rows has 2 entries"),
        (([0], [2], [1.0], (2, 2)), "columns runs from"),
        (([-1], [0], [1.0], (2, 2)), "rows runs from"),
        (([0.5], [0], [1.0], (2, 2)), "vector of integers"),
        (([0], [0], [[1.0], [2.0]], (2, 2)), "jax.vmap"),
        (([0], [0], [np.nan], (2, 2)), "values must be finite"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Sparse(*arguments)


def test_traced_indices_are_refused():
    with pytest.raises(TypeError, match="rows is traced"):
        jax.jit(lambda rows: Sparse(rows, [0], [1.0], (2, 2)))(np.array([0]))


@pytest.mark.parametrize("kind", KINDS)
def test_the_pattern_is_known_under_jit(kind):
    A, seen = KINDS[kind](M), []
    jax.jit(lambda problem: seen.append(inside_solve(problem).A._pattern()))(least_norm(A))
    jax.jit(lambda b: seen.append(inside_solve(least_norm(A, b)).A._pattern()))(B)
    assert [entries(pattern) for pattern in seen] == [entries(np.nonzero(M))] * 2


@pytest.mark.parametrize("extract", [True, False])
def test_no_bcoo_is_left_in_the_standard_form(extract):
    A, P = BCOO.fromdense(M), scipy.sparse.csr_array(M.T @ M)
    form = inside_solve(dp.Problem(prox.Quadratic(P) + 2 * prox.LeastSquares(A, B), dp.Equal(A, B)), extract)
    assert not any(isinstance(n, BCOO) for n in jax.tree.leaves(form, is_leaf=lambda n: isinstance(n, BCOO)))


def test_a_known_dense_matrix_that_is_mostly_zero_is_thinned():
    eye, counts = np.eye(32), []

    def count(A, b):
        objective = prox.Quadratic(A) + prox.SquaredDistance(b, np.arange(32)) + prox.LeastSquares(A, b)
        form = inside_solve(dp.Problem(objective + prox.L2Ball(), dp.AtMost(A, b)))
        counts.append((form.n, form.m, form.P._count, form.A._count))

    jax.jit(lambda b: count(eye, b))(np.ones(32))
    jax.jit(count)(eye, np.ones(32))
    count(eye + 1, np.ones(32))
    assert counts == [(32, 64, 32, 64), (32, 64, 1024, 2048), (32, 64, 1024, 2048)]


def test_a_selection_has_a_pattern_unless_it_is_traced():
    def pattern(indices):
        return inside_solve(least_norm(operators.Selection(indices, 4))).A._pattern()

    assert entries(pattern(np.array([3, 1]))) == [(0, 3), (1, 1)]
    assert jax.jit(pattern)(np.array([3, 1])) is None


@pytest.mark.parametrize("traced", [False, True])
def test_padding_is_ignored_and_negative_indices_wrap(traced):
    def products(indices):
        A = BCOO((jnp.array([[1.0, 7.0], [2.0, 3.0]]), indices), shape=(2, 3))
        operator = stored(dp.Equal(A, 0).A)
        return operator.apply(jnp.ones(3)), operator.transpose_apply(jnp.ones(2))

    Ax, Aty = (jax.jit(products) if traced else products)(np.array([[[0], [3]], [[1], [-1]]]))
    assert_array_equal(Ax, [1, 5])
    assert_array_equal(Aty, [1, 2, 3])


def test_a_term_keeps_a_bcoo():
    A = dp.Equal(scipy.sparse.csr_array(M), B).A
    assert isinstance(A, BCOO)
    assert_array_equal(A.data, [1, 2, 3, -1])
    assert_array_equal((2 * A.T) @ B, 2 * M.T @ B)
    assert jax.tree.structure(jax.tree.map(jnp.zeros_like, A)) == jax.tree.structure(A)


def test_a_batch_of_sparse_values_is_solved_and_differentiated():
    def x(scale):
        A = Sparse(*np.nonzero(M), scale * M[np.nonzero(M)], M.shape)
        P = scipy.sparse.eye_array(4)
        return dp.solve(dp.Problem(prox.Quadratic(P), dp.Equal(A, B))).x

    scales, expected = np.array([1.0, 2.0]), np.linalg.pinv(M) @ B
    values, slopes = jax.vmap(lambda s: jax.jvp(x, (s,), (1.0,)))(scales)
    assert_allclose(values, np.outer(1 / scales, expected), atol=1e-5)
    assert_allclose(slopes, np.outer(-1 / scales**2, expected), atol=1e-5)


@pytest.mark.parametrize("abstract", [False, True])
def test_loaded_indices_win_over_the_skeletons(abstract):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, (BCOO.fromdense(OTHER), jnp.asarray(B)))  # the leaves of format 1
    skeleton = dp.Equal(BCOO.fromdense(M), B)
    if abstract:
        skeleton = eqx.filter_eval_shape(dp.Equal, BCOO.fromdense(M), B)
    dense = jax.jit(lambda term: stored(term.A).todense())
    assert_array_equal(dense(dp.Equal(BCOO.fromdense(M), B)), M)
    for _ in range(2):
        file.seek(0)
        skeleton = eqx.tree_deserialise_leaves(file, skeleton)
        assert_array_equal(dense(skeleton), OTHER)


def dense_matrix(problem):
    return stored(problem.constraints.A).todense()


@pytest.mark.parametrize("kind", ["scipy", "bcoo"])
def test_different_patterns_stack(kind):
    first, second = least_norm(KINDS[kind](M)), least_norm(KINDS[kind](OTHER))

    def stack(*problems):
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)

    for stacked in (stack(first, second, first), jax.jit(stack)(first, second, first)):
        assert stacked.constraints.A.pattern is None
        assert_array_equal(jax.lax.map(dense_matrix, stacked), [M, OTHER, M])
    assert jax.eval_shape(lambda p: jax.lax.map(lambda p: dp.solve(p).x, p), stacked).shape == (3, 4)
    assert stack(first, first).constraints.A.pattern == first.constraints.A.pattern


def test_a_choice_between_patterns_has_none_and_leaves_its_sources_alone():
    @jax.jit
    def choose(flag, first, second):
        chosen = jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)
        assert chosen.constraints.A.pattern is None
        assert None not in (first.constraints.A.pattern, second.constraints.A.pattern)
        return dense_matrix(chosen)

    problems = [least_norm(scipy.sparse.csr_array(A)) for A in (M, OTHER)]
    assert_array_equal([choose(flag, *problems) for flag in (True, False)], [M, OTHER])


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_jit_tells_patterns_apart_after_they_were_combined(jit):
    problems, traces = [least_norm(scipy.sparse.csr_array(A)) for A in (M, OTHER)], []
    dense = jit(lambda problem: traces.append(None) or dense_matrix(problem))
    for _ in range(2):
        assert_array_equal([dense(problem) for problem in problems], [M, OTHER])
        jax.tree.map(lambda a, b: a, *problems)
    for chosen, expected in enumerate([M, OTHER]):
        problem = jax.tree.map(lambda *leaves, chosen=chosen: leaves[chosen], *problems)
        assert_array_equal(dense(problem), expected)
    assert len(traces) == 2
    with pytest.raises(TypeError, match="pytree"):
        jax.jit(dense_matrix).lower(problems[0]).compile()(problems[1])
    assert jax.tree.structure(problems[0]) != jax.tree.structure(problems[1])


def test_traced_indices_of_another_pattern_are_noticed():
    A = dp.Equal(scipy.sparse.csr_array(M), B).A
    holds = jax.jit(lambda indices: eqx.tree_at(lambda A: A.indices, A, indices).has_its_pattern())
    assert holds(np.argwhere(M)) and not holds(np.argwhere(OTHER))


@pytest.mark.slow
def test_indices_replaced_under_jit_are_never_misread():
    @jax.jit
    def status(indices):
        problem = eqx.tree_at(lambda p: p.constraints.A.indices, least_norm(A), indices)
        return dp.solve(problem, throw=False).status

    A = scipy.sparse.csr_array(M)
    assert status(np.argwhere(M)) == dp.Status.SOLVED
    assert status(np.argwhere(OTHER)) == dp.Status.INVALID_DATA
