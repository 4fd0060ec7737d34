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
from dpalm_jax._inputs import screen
from dpalm_jax._model._lower import lower
from dpalm_jax._model._prepare import prepare
from dpalm_jax.operators import Sparse
from dpalm_jax.operators._matrices import Dense, Grid, stored

M = np.array([[1.0, 0, 2, 0], [0, 3, 0, -1]])
OTHER = np.array([[0, 1.0, 0, 2], [4, 0, 1, 0]])
B = np.array([1.0, 2.0])
WIDE, OTHER_WIDE = (np.pad(A, ((0, 0), (0, 61))) for A in (M, OTHER))  # just large enough to be static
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
    def patterns(matrix):
        A, seen = KINDS[kind](matrix), []
        jax.jit(lambda problem: seen.append(inside_solve(problem).A._pattern()))(least_norm(A))
        jax.jit(lambda b: seen.append(inside_solve(least_norm(A, b)).A._pattern()))(B)
        return [entries(pattern) for pattern in seen]

    own, full = entries(np.nonzero(M)), entries(np.nonzero(M + 9))
    assert patterns(WIDE) == [own, own]
    assert patterns(M) == [own if kind == "sparse" else full, own]


def test_a_small_term_does_not_hide_the_pattern_of_a_problem():
    P, A = scipy.sparse.eye_array(500), scipy.sparse.csr_array(M)
    problem = dp.Problem((prox.Quadratic(P), prox.L1()), dp.Equal((None, A), B))

    @jax.jit
    def stored_matrix(problem):
        assert dp.strategy(problem, dp.AdaptiveALM(linear_solver="sparse")).finish == "sparse"
        A = lower(problem, jnp.float64, extract=True).A
        return jnp.zeros(A._sizes).at[A._pattern()].add(A._values(float))

    assert_array_equal(stored_matrix(problem)[:, 500:], M)


@pytest.mark.parametrize("extract", [True, False])
def test_no_bcoo_is_left_in_the_standard_form(extract):
    A, P = BCOO.fromdense(M), scipy.sparse.csr_array(M.T @ M)
    form = inside_solve(dp.Problem(prox.Quadratic(P) + 2 * prox.LeastSquares(A, B), dp.Equal(A, B)), extract)
    assert not any(isinstance(n, BCOO) for n in jax.tree.leaves(form, is_leaf=lambda n: isinstance(n, BCOO)))


def test_dense_matrices_of_one_shape_share_a_program():
    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((2, 200, 600)) * (rng.random((2, 200, 600)) < 0.02)
    first, second = (jax.tree.flatten(prepare(least_norm(A, 1))) for A in matrices)
    assert first[1] == second[1] and list(map(np.shape, first[0])) == list(map(np.shape, second[0]))


def test_a_huge_dense_matrix_that_is_mostly_zero_is_thinned():
    assert inside_solve(least_norm(np.eye(2049), 1)).A._count == 2049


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


@pytest.mark.parametrize("M", [M, WIDE])
def test_a_term_keeps_a_bcoo(M):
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


@pytest.mark.parametrize(
    "choose",
    [
        lambda flag, first, second: jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second),
        lambda flag, first, second: jax.lax.cond(flag, lambda: first, lambda: second),
    ],
)
def test_a_choice_between_small_patterns(choose):
    problems = [least_norm(scipy.sparse.csr_array(A)) for A in (M, OTHER)]
    chosen = jax.jit(lambda *arguments: dense_matrix(choose(*arguments)))
    assert_array_equal([chosen(flag, *problems) for flag in (True, False)], [M, OTHER])


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_static_patterns_compare_by_value(jit):
    problems, traces = [least_norm(scipy.sparse.csr_array(A)) for A in (WIDE, OTHER_WIDE, 2 * WIDE)], []
    dense = jit(lambda problem: traces.append(None) or dense_matrix(problem))
    assert_array_equal([dense(problem) for problem in problems], [WIDE, OTHER_WIDE, 2 * WIDE])
    assert len(traces) == 2
    with pytest.raises(ValueError, match="sparse pattern"):
        jax.tree.map(jnp.add, *problems[:2])
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems[::2])
    assert_array_equal(jax.vmap(dense_matrix)(stacked), [WIDE, 2 * WIDE])
    replaced = eqx.tree_at(lambda p: p.constraints.A.indices, problems[0], jnp.argwhere(OTHER_WIDE))
    assert jax.tree.structure(replaced) == jax.tree.structure(problems[1])


@pytest.mark.parametrize("matrix", [M, WIDE])
def test_a_scan_rebuilds_a_term_on_the_same_pattern(matrix):
    def double(term, _):
        return dp.Equal(BCOO((2 * term.A.data, term.A.indices), shape=term.A.shape), term.b), None

    term = dp.Equal(scipy.sparse.csr_array(matrix), B)
    for run in (lambda f: f, jax.jit):
        assert_array_equal(run(lambda t: jax.lax.scan(double, t, length=2)[0])(term).A.todense(), 4 * matrix)


def passes_the_checks(problem):
    return jnp.stack([check.passed for check in screen(prepare(problem))[1]]).all()


def test_indices_replaced_under_jit_are_never_misread():
    problem = least_norm(scipy.sparse.csr_array(WIDE))
    passes = jax.jit(
        lambda new: passes_the_checks(eqx.tree_at(lambda p: p.constraints.A.indices, problem, new))
    )
    assert passes(np.argwhere(M)) and not passes(np.argwhere(OTHER))


@pytest.mark.parametrize("matrix", [M, WIDE])
def test_an_average_keeps_its_indices_and_a_multiple_is_noticed(matrix):
    problem = least_norm(scipy.sparse.csr_array(matrix))
    average = jax.tree.map(lambda leaf: 0.7 * leaf + 0.3 * leaf, problem)
    for run in (lambda f: f, jax.jit):
        assert_allclose(run(dense_matrix)(average), matrix)
        assert run(passes_the_checks)(average)
        assert not run(passes_the_checks)(jax.tree.map(lambda leaf: 0.5 * leaf, problem))
