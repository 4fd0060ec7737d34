"""The path that each kind of problem takes, and the back ends behind the paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import dpalm_jax as dp
from benchmarks import training
from benchmarks.problems.applications import APPLICATIONS
from benchmarks.problems.workloads import basis_pursuit, qp_batch
from dpalm_jax import operators, prox
from dpalm_jax._linear.sparse._costs import suitable_lanes
from dpalm_jax._plan import Call, has_own_matrices, sparse_back_end
from dpalm_jax.engines import _solvers
from dpalm_jax.operators._matrices import Dense

from ..helpers import close, compiled_kernels, lowered_text, tensor_shapes

RNG = np.random.default_rng(0)


def application(name):
    batch = APPLICATIONS[name](np.random.default_rng(0), 1)
    P, G, A = (operators.Sparse(M.rows, M.columns, M.values.ravel(), M.shape) for M in batch[:6:2])
    h, b = batch.h.ravel(), batch.b.ravel()
    return dp.problems.quadratic_program(P, batch.q[0], G, h, A, b, batch.lb, batch.ub)


def dense_qp(name):
    data = qp_batch(name)
    return dp.problems.quadratic_program(*(M[0] if M.ndim == 3 or i % 2 else M for i, M in enumerate(data)))


def recovery(n):
    A, (b,), _ = basis_pursuit(n)
    return dp.problems.basis_pursuit(A, b)


class Own(prox.Prox):
    def __call__(self, x):
        return jnp.sum(x**2) / 2

    def prox(self, v, step):
        return v / (1 + step)


CHAIN = sp.diags([1.0, -1.0], [0, 1], (599, 600))
NEWTON = "sparse", False, "sparse", "sparse"
PIVOTS = "none", False, "pivots", "the last factor"
# A problem, the call, and its linear step, whether it takes more than one, its finish and its derivative.
TABLE = {
    "control": (lambda: application("control"), {"batch": 128}, NEWTON),
    "control, on a GPU": (lambda: application("control"), {"batch": 128, "platform": "gpu"}, NEWTON),
    "power flow": (lambda: application("power_flow"), {"batch": 128}, NEWTON),
    "own small matrices": (lambda: application("safety_filter"), {"batch": 4096, "shared": False}, PIVOTS),
    "one small QP": (lambda: dense_qp("shared-20"), {}, PIVOTS),
    "shared dense QPs": (
        lambda: dense_qp("shared-100"),
        {"batch": 256},
        ("spectral", True, "pivots", "iterative, then dense"),
    ),
    "own dense matrices": (lambda: dense_qp("separate-50"), {"batch": 128, "shared": False}, PIVOTS),
    "larger own dense matrices": (
        lambda: dense_qp("shared-100"),
        {"batch": 128, "shared": False},
        ("spectral", True, "pivots", "iterative, then dense"),
    ),
    "wide equalities": (
        lambda: recovery(500),
        {"batch": 256},
        ("dense", True, "dense", "iterative, then dense"),
    ),
    "transport": (
        lambda: dp.problems.optimal_transport(RNG.uniform(size=(200, 200))),
        {},
        ("transport", False, "transport", "transport"),
    ),
    "a large image": (
        lambda: dp.problems.total_variation(RNG.uniform(size=(128, 128))),
        {},
        ("closed form", True, "matrix-free", "iterative"),
    ),
    "a user's prox on sparse rows": (
        lambda: dp.Problem(Own(), dp.Equal(CHAIN, 1)),
        {},
        ("sparse", True, "matrix-free", "iterative, then dense"),
    ),
    "a large function": (
        lambda: dp.problems.basis_pursuit(operators.Function(lambda x: x[::2], 2**15), 1),
        {},
        ("cg", True, "matrix-free", "iterative"),
    ),
}


@pytest.mark.parametrize("name", TABLE)
def test_each_kind_of_problem_takes_its_path(name):
    problem, call, expected = TABLE[name]
    chosen = dp.strategy(problem(), **call)
    assert (chosen.linear_step, chosen.handover > 0, chosen.finish, chosen.derivative) == expected
    assert f"finish={chosen.finish!r}" in str(chosen)


def test_dense_matrix_inequalities_take_the_steps_only_with_a_quadratic_term():
    def engine(objective):
        cones = [dp.InSet(A, -np.eye(8), prox.PSDCone()) for A in matrices]
        return dp.strategy(dp.Problem(objective, cones), batch=32).engine

    matrices = np.random.default_rng(0).standard_normal((2, 64, 80))
    assert engine(prox.Linear(np.ones(80)) + prox.Box(-1, 1)) == "interior point"
    assert engine(prox.SquaredDistance(np.ones(80))) == "balanced ALM"


def test_the_options_of_solve_show_in_the_strategy():
    problem = dense_qp("shared-20")
    earlier = jax.eval_shape(lambda: dp.solve(problem, throw=False))
    earlier = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), earlier)
    for options in ({"rtol": 1e-9}, {"init": earlier}, {"factor": dp.factorize(problem), "throw": False}):
        assert dp.strategy(problem, **options) == dp.strategy(problem)
    solvers = dp.AdaptiveALM(), dp.ActiveSet(), dp.InteriorPoint(), dp.RestartedALM()
    engines = [dp.strategy(problem, solver).engine for solver in solvers]
    assert engines == ["active set", "active set", "interior point", "balanced ALM"]
    unrolled = dp.strategy(problem, derivative=dp.Unrolled(), max_steps=50)
    assert (unrolled.engine, unrolled.finish, unrolled.derivative) == ("balanced ALM", "none", "unrolled")
    assert dp.strategy(problem, derivative=dp.Implicit(max_steps=9)).derivative == "iterative"
    strict = dp.strategy(capped_softmax(np.zeros(20)), rtol=1e-12)
    assert (strict.engine, strict.second_engine) == ("interior point", "balanced ALM")


@pytest.mark.parametrize("derivative", [dp.Implicit(), dp.Implicit(max_steps=9)], ids=["exact", "limited"])
def test_a_solve_and_its_derivative_have_one_plan(derivative, monkeypatch):
    plans, make_plan = [], _solvers.make_plan
    monkeypatch.setattr(_solvers, "make_plan", lambda *given: plans.append(given) or make_plan(*given))

    def first(y):
        return dp.solve(
            dp.Problem(prox.SquaredDistance(y), dp.AtMost(np.tri(3, 11), 1)), derivative=derivative
        ).x[0]

    jax.eval_shape(jax.grad(first), np.ones(11))
    assert len(plans) == 1


def test_only_a_call_too_small_to_pay_for_their_factor_skips_the_papers_steps():
    problem = dp.problems.basis_pursuit(RNG.standard_normal((20, 40)), np.ones(20))
    routes = [dp.strategy(problem, batch=batch) for batch in (1, 256)]
    assert [(each.engine, each.second_engine, each.handover) for each in routes] == [
        ("interior point", "none", 0),
        ("balanced ALM", "active set", 200),
    ]


def test_a_call_sees_whether_the_nearest_vmap_maps_over_a_matrix():
    seen, y, A = [], jnp.ones((3, 40)), jnp.ones((3, 2, 40))

    def first(y, A):
        seen.append(has_own_matrices(dp.Problem(prox.SquaredDistance(y), dp.AtMost(A, 1))))
        return (A @ y)[0]

    calls = [
        (True, lambda y, A: jax.vmap(first)(y, A)),
        (True, lambda y, A: jax.vmap(jax.grad(first, 1))(y, A)),
        (True, jax.grad(lambda y, A: jax.vmap(first)(y, A).sum(), 1)),
        (False, lambda y, A: jax.vmap(first, (0, None))(y, A[0])),
        (False, lambda y, A: jax.vmap(lambda A: jax.vmap(first, (0, None))(y, A))(A)),
        (False, jax.grad(lambda y, A: jax.vmap(jax.jit(first))(y, A).sum(), 1)),
    ]
    for _, call in calls:
        jax.jit(call).lower(y, A)
    assert seen == [expected for expected, _ in calls]


def test_an_engine_refuses_what_it_cannot_do():
    small = dense_qp("shared-20")
    with pytest.raises(ValueError, match="ActiveSet: the problem must be an LP or a QP"):
        dp.solve(capped_softmax(np.zeros(20)), dp.ActiveSet())
    with pytest.raises(ValueError, match="ActiveSet: .* exceed memory_limit"):
        dp.solve(small, dp.ActiveSet(memory_limit=1000))
    with pytest.raises(ValueError, match="InteriorPoint: .* only its prox describes"):
        dp.solve(dp.Problem(Own(), dp.Equal([1, 1], 1)), dp.InteriorPoint())
    with pytest.raises(TypeError, match=r"Unrolled\(\) needs the paper's steps"):
        dp.solve(small, dp.ActiveSet(), derivative=dp.Unrolled())
    with pytest.raises(TypeError, match="history needs the paper's steps"):
        dp.history(small, dp.InteriorPoint())


def test_a_large_factor_gets_a_wide_group_only_where_its_loops_are_not_fused():
    groups = [dp.strategy(application("control"), batch=batch).newton_group for batch in (5, 20, 128)]
    assert groups == [5, 8, 16 if jax.__version_info__ >= (0, 12, 1) else 32]


def test_a_few_groups_are_widened_so_that_none_is_all_but_empty():
    problem = application("matching")
    groups = [dp.strategy(problem, batch=batch).newton_group for batch in (1, 32, 40, 70, 100, 130)]
    assert groups == [1, 32, 40, 35, 34, 32]
    for numbers in 2 ** np.arange(4, 24):
        assert all(1 <= suitable_lanes("cpu", batch, numbers) <= batch for batch in range(1, 140))


def test_fill_beyond_the_memory_limit_falls_back_or_is_refused():
    problem = application("control")
    assert dp.strategy(problem, dp.AdaptiveALM(memory_limit=10_000)).linear_step == "cg"
    with pytest.raises(ValueError, match='linear_solver="sparse" needs.*memory limit'):
        dp.strategy(problem, dp.AdaptiveALM(linear_solver="sparse", memory_limit=10_000))
    unknown = dp.problems.basis_pursuit(operators.Function(lambda x: x[:2], 4), 1)
    with pytest.raises(ValueError, match="pattern of a matrix is not known"):
        dp.solve(unknown, dp.AdaptiveALM(linear_solver="sparse"))


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 2])
def test_the_derivative_of_long_groups_stays_within_the_memory_limit(groups):
    def first(y):
        term = dp.Penalty(sp.eye(groups * 800), np.zeros((groups, 800)), prox.GroupL2(1.0))
        return dp.solve(dp.Problem(prox.SquaredDistance(y), term), throw=False).x[0]

    shapes = tensor_shapes(lowered_text(jax.grad(first), jnp.ones(groups * 800)))
    assert 8 * max(map(np.prod, shapes)) <= dp.AdaptiveALM().memory_limit


def training_step(A, b):
    def x(y):
        return dp.solve(dp.Problem(prox.SquaredDistance(y) + prox.Box(0, 1), dp.Equal(A, b)), throw=False).x

    return jax.grad(lambda y: jax.vmap(x)(y).sum())


@pytest.mark.lengthy
def test_groups_and_precision_follow_the_platform_that_is_lowered_for():
    step, y = training_step(CHAIN.astype("float32"), 0), jax.ShapeDtypeStruct((96, 600), "float32")
    texts = {platform: lowered_text(step, y, platform=platform) for platform in ("cpu", "cuda", "tpu")}
    assert "tensor<1199x32xf64>" in texts["cpu"]
    assert "tensor<1199x96xf64>" in texts["cuda"] and "tensor<1199x32x" not in texts["cuda"]
    assert "tensor<1199x96xf32>" in texts["tpu"] and "tensor<1199x96xf64>" not in texts["tpu"]


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older versions of XLA fuse differently")
@pytest.mark.parametrize("name", ["control", "power_flow"])
def test_the_number_of_kernels_which_sets_the_time_to_compile(name):
    step, arguments = training.ours(APPLICATIONS[name](np.random.default_rng(0)))
    assert compiled_kernels(step, *arguments) <= 470


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older versions of XLA fuse differently")
@pytest.mark.parametrize(("name", "most"), [("dense", 1000), ("smooth", 500)])
def test_the_number_of_kernels_off_the_sparse_path(name, most):
    step = training_step(RNG.standard_normal((100, 600)), 0)
    if name == "smooth":
        problem = lambda y: dp.Problem(prox.Linear(y) + prox.NegativeEntropy(), dp.Equal(np.ones(600), 1))  # noqa: E731
        step = jax.grad(lambda y: jax.vmap(lambda y: dp.solve(problem(y), throw=False).x[0])(y).sum())
    assert compiled_kernels(step, jnp.zeros((64, 600))) <= most


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older versions of XLA fuse differently")
def test_the_number_of_kernels_where_pivots_finish():
    P, q, G, h, A, b = qp_batch("shared-100")

    def loss(q, h, b, P, G, A):
        def solve(q, h, b):
            return dp.solve(dp.problems.quadratic_program(P, q, G, h, A, b), throw=False).x

        return jnp.sum(jax.vmap(solve)(q, h, b) ** 2)

    assert compiled_kernels(jax.grad(loss, (0, 1, 2)), q, h, b, P, G, A) <= 890


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "columns", "density", "linear_solver"),
    [(150, 400, 0.05, "sparse"), (30, 200, 1, "dense"), (200, 30, 1, "dense"), (30, 40, 1, "dense")],
    ids=["a dense tail", "by rows", "by columns", "pivoted"],
)
def test_each_back_end_gives_a_planted_solution_and_its_derivative(rows, columns, density, linear_solver):
    rng = np.random.default_rng(0)
    A = sp.random(rows, columns, density, rng=0, data_rvs=rng.standard_normal).toarray()
    x, change = rng.standard_normal((2, columns))
    active = np.arange(rows) < min(rows, columns) // 2
    y, h = x + A.T @ (active * rng.uniform(1, 2, rows)), A @ x + ~active

    def solve(y):
        problem = dp.Problem(prox.SquaredDistance(y), dp.AtMost(A, h))
        return dp.solve(problem, dp.AdaptiveALM(linear_solver=linear_solver), max_steps=62).x

    close(jax.jvp(solve, (y,), (change,)), (x, change - np.linalg.pinv(A[active]) @ A[active] @ change))


@pytest.mark.lengthy
def test_a_factor_in_lanes_that_stores_its_quotients_gives_planted_solutions_and_derivatives():
    rng = np.random.default_rng(0)
    A, (x, change) = rng.standard_normal((8, 24, 30)), rng.standard_normal((2, 8, 30))
    active = np.arange(24) < 10
    y, h = x + (active * rng.uniform(1, 2, 24)) @ A, np.einsum("kij,kj->ki", A, x) + ~active

    def problem(y, A, h):
        return dp.Problem(prox.SquaredDistance(y), dp.AtMost(A, h))

    solver = dp.AdaptiveALM(linear_solver="sparse")
    for batch, stores in (1, False), (8, True):
        assert dp.strategy(problem(y[0], A[0], h[0]), solver, batch=batch).engine == "interior point"
        assert sparse_back_end(None, Dense(A[0]), Call(batch)).elimination.lists.stored == stores
    solve = jax.vmap(lambda *item: dp.solve(problem(*item), solver).x)
    along = np.einsum("kij,kj->ki", np.linalg.pinv(A[:, active]) @ A[:, active], change)
    close(jax.jvp(lambda y: solve(y, A, h), (y,), (change,)), (x, change - along))


@pytest.mark.slow
@pytest.mark.parametrize("quadratic", [False, True])
def test_the_papers_steps_on_the_sparse_factor(quadratic):
    P = quadratic * (CHAIN.T @ CHAIN)
    objective = Own() + prox.Quadratic(P) if quadratic else Own()
    problem = dp.Problem(objective, dp.Equal(CHAIN.tocsr()[::2], 1))
    assert dp.strategy(problem).linear_step == "sparse"
    A = CHAIN.toarray()[::2]
    span = np.linalg.solve(P.toarray() + np.eye(600), A.T)
    close(dp.solve(problem).x, span @ np.linalg.solve(A @ span, np.ones(300)))


def capped_softmax(y):
    terms = [dp.Equal(np.ones(20), 1), dp.AtMost(sp.eye(20), 2)]
    return dp.Problem(prox.Linear(-y) + prox.NegativeEntropy(), terms)


def test_a_small_curved_problem_takes_newton_steps_whatever_its_batch():
    diagonal = sp.eye(36).tocsr()[::7]
    semidefinite = dp.Problem(prox.SquaredDistance(np.ones((6, 6))) + prox.PSDCone(), dp.Equal(diagonal, 1))
    for problem in (capped_softmax(np.zeros(20)), semidefinite):
        assert {dp.strategy(problem, batch=batch).engine for batch in (1, 4, 128)} == {"interior point"}


def test_a_dense_matrix_that_is_mostly_zero_gets_advice():
    def advice(A):
        return dp.strategy(dp.Problem(prox.SquaredDistance(), dp.Equal(A, 1))).advice

    assert "operators.sparsify" in advice(CHAIN.toarray()[:60, :61])
    assert advice(CHAIN) == advice(np.ones((60, 61))) == ""


@pytest.mark.slow
def test_the_papers_steps_go_on_where_newton_steps_that_came_first_fall_short():
    def solve(y, tolerance):
        def of(y):
            problem = dp.Problem(prox.SquaredDistance(y), dp.InSet(np.eye(20), 0, prox.L2Ball(1.0)))
            solution = dp.solve(problem, rtol=tolerance, atol=tolerance)
            return solution.x[0], solution.steps

        return jax.value_and_grad(of, has_aux=True)(y)

    y, run = np.random.default_rng(1).standard_normal((32, 20)), jax.jit(jax.vmap(solve, (0, None)))
    length, counts = np.linalg.norm(y, axis=1, keepdims=True), []
    x = y / length
    for tolerance in (1e-6, 1e-13):
        (first, steps), gradient = run(y, tolerance)
        close(first, x[:, 0], 10 * tolerance)
        close(gradient, (np.eye(20)[0] - x[:, :1] * x) / length, 1e-5)
        counts.append(steps)
    assert counts[0].max() < 30 and np.all(counts[0] < counts[1])
