"""Inputs that are easy to misread: large numbers, other types, and the user's own functions."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax import export
from jax.experimental.sparse import BCOO

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._inputs import screen
from dpalm_jax._model._lower import lower
from dpalm_jax._model._prepare import cast, data_dtype, prepare

from ..helpers import close, import_nnx

A = np.array([[1.0, 2, 0, -1], [0, 1, 3, 1]])
B = np.array([1.0, -2])
Y = np.array([0.9, -1.4, 0.2, 2.0])


def least_norm(A, b):
    return dp.Problem(prox.SquaredDistance(), dp.Equal(A, b))


def solve_dtype(problem):
    return data_dtype(prepare(problem))


@pytest.mark.x64_off
@pytest.mark.parametrize("large", [3_000_000_000, -(2**40), 10**30])
def test_large_integers_do_not_wrap(large):
    close(dp.Equal([1, 1], [large]).b, [float(large)])
    close(dp.Equal([1, 1], large).b, float(large))
    close(dp.Equal(np.array([[1, large]]), 1).A, [[1, float(large)]])
    close(prox.Box(0, abs(large)).upper, float(abs(large)))


@pytest.mark.x64_off
@pytest.mark.parametrize("dtype", [np.int64, np.uint32, np.uint64])
def test_large_integers_in_a_sparse_matrix_do_not_wrap(dtype):
    close(dp.Equal(scipy.sparse.csr_array(np.array([[1, 3e9]], dtype)), 1).A.todense(), [[1, 3e9]])


@pytest.mark.parametrize("sparse", [scipy.sparse.coo_array, BCOO.fromdense])
def test_a_sparse_vector_is_one_row(sparse):
    close(dp.Equal(sparse(A[0]), 1).A.todense(), A[:1])
    close(prox.LeastSquares(sparse(A[0]), 1)(Y), (A[0] @ Y - 1) ** 2 / 2)


def test_a_flax_parameter_is_an_array():
    nnx = import_nnx()

    def product(matrix, b):
        term = dp.Equal(matrix, b)
        return jnp.sum(term.A @ Y - term.b) + prox.LeastSquares(matrix, b)(np.zeros(4))

    gradient = jax.grad(product)(nnx.Param(jnp.asarray(A)), nnx.Param(jnp.asarray(B)))
    close(jax.tree.leaves(gradient)[0], [Y, Y])
    close(product(nnx.Param(jnp.asarray(A)), B), np.sum(A @ Y - B) + B @ B / 2)


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_a_bound_of_1e20_is_none_and_has_no_gradient():
    def x(h):
        objective = prox.Quadratic(np.array([[2.0, 1], [1, 2]]), [-5, -5])
        terms = [
            dp.AtMost(np.eye(2), h),
            dp.AtLeast(np.ones(2), -h[1]),
            dp.Between([1, -1], -h[1], 10 * h[1]),
        ]
        return dp.solve(dp.Problem(objective, terms)).x

    value, pull_back = jax.vjp(x, jnp.array([1, 1e20]))
    close(value, [1, 2], 1e-3)
    (gradient,) = pull_back(jnp.array([0.0, 1.0]))
    close(gradient[0], -0.5, 1e-3)
    assert gradient[1] == 0


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_a_convolution_by_fft_is_solved_and_differentiated():
    kernel = np.array([2, 0.5, 0, 0.25], np.float32)

    def x(kernel):
        spectrum = jnp.fft.rfft(kernel)
        convolution = operators.Function(lambda x: jnp.fft.irfft(spectrum * jnp.fft.rfft(x), 4), 4)
        return dp.solve(least_norm(convolution, Y), dp.AdaptiveALM(linear_solver="cg")).x

    value, gradient = jax.jit(jax.value_and_grad(lambda kernel: x(kernel)[0]))(kernel)
    inverse = np.linalg.inv(scipy.linalg.circulant(kernel))
    close(value, inverse[0] @ Y, 1e-3)
    close(gradient, -inverse[0] @ scipy.linalg.circulant(inverse @ Y), 1e-3)


@pytest.mark.parametrize("vector", ["float32", "float64"])
@pytest.mark.parametrize("matrix", ["bfloat16", "float32", "float64"])
def test_the_type_of_a_solve_does_not_depend_on_what_a_function_holds(matrix, vector):
    def products(M):
        for matvec in (lambda x: M @ x, jax.tree_util.Partial(jnp.matmul, M)):
            problem = prepare(least_norm(operators.Function(matvec, 4), B.astype(vector)))
            assert data_dtype(problem) == vector
            yield cast(problem, vector).constraints.A.apply(jnp.ones(4, vector))

    M = jnp.asarray(A, matrix)
    for product in (*products(M), *jax.jit(lambda M: list(products(M)))(M)):
        np.testing.assert_array_equal(product, A.sum(axis=1).astype(vector), strict=True)


@pytest.mark.slow
def test_a_float32_convolution_layer_in_64_bit_mode():
    layer = eqx.nn.Conv1d(1, 1, 3, use_bias=False, dtype=jnp.float32, key=jax.random.key(0))
    a, b, c = np.ravel(layer.weight)

    def problem(layer):
        return least_norm(operators.Function(lambda x: layer(x), (1, 4)), 1)

    x = eqx.filter_jit(lambda layer: dp.solve(problem(layer)).x)(layer)
    assert x.dtype == solve_dtype(problem(layer)) == "float32"
    close(x[0], np.linalg.pinv([[a, b, c, 0], [0, a, b, c]]) @ np.ones(2), 1e-3)


@pytest.mark.x64_off
@pytest.mark.slow
def test_a_lineax_function_is_lowered_at_the_highest_precision():
    lineax = pytest.importorskip("lineax")

    def x(M):
        operator = lineax.FunctionLinearOperator(lambda x: M @ x, jax.ShapeDtypeStruct((4,), M.dtype))
        return dp.solve(least_norm(operator, B), dp.AdaptiveALM(linear_solver="cg"), throw=False).x.sum()

    exported = export.export(jax.jit(jax.value_and_grad(x)), platforms=["cuda"])(jnp.asarray(A))
    products = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@jax.custom_vjp
def shrink(v, threshold):
    return v - jnp.clip(v, -threshold, threshold)


def _shrink_forward(v, threshold):
    x = shrink(v, threshold)
    return x, x


shrink.defvjp(_shrink_forward, lambda x, g: (jnp.where(x == 0, 0, g), -jnp.sum(jnp.sign(x) * g)))


class Shrinkage(prox.Prox):
    weight: jax.Array

    def __call__(self, x):
        return self.weight * jnp.sum(jnp.abs(x))

    def prox(self, v, step):
        return shrink(v, step * self.weight)


@pytest.mark.lengthy
@pytest.mark.parametrize("jacobian", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_a_prox_with_a_custom_vjp_is_solved_and_differentiated(jacobian):
    def x(y, weight):
        x = dp.solve(dp.Problem(Shrinkage(weight) + prox.Quadratic(np.eye(4), -y))).x
        return x, x

    (in_y, in_weight), value = jax.jit(jacobian(x, (0, 1), has_aux=True))(Y, 0.5)
    close(value, [0.4, -0.9, 0, 1.5], 1e-5)
    close(in_y, np.diag([1, 1, 0, 1]), 1e-5)
    close(in_weight, [-1, 1, 0, -1], 1e-5)


@pytest.mark.slow
def test_a_prox_that_calls_the_host_in_both_directions_is_solved():
    def on_host(function, *arrays):
        like = jax.ShapeDtypeStruct(arrays[0].shape, arrays[0].dtype)
        return jax.pure_callback(function, like, *arrays, vmap_method="broadcast_all")

    @jax.custom_vjp
    def positive(v):
        return on_host(lambda v: np.maximum(v, 0), v)

    positive.defvjp(
        lambda v: (positive(v), v),
        lambda v, g: (on_host(lambda g, v: np.where(np.asarray(v) > 0, g, 0), g, v),),
    )

    class Orthant(prox.Prox):
        def __call__(self, x):
            return jnp.where(jnp.all(x >= 0), 0.0, jnp.inf)

        def prox(self, v, step):
            return positive(v)

    close(dp.solve(dp.Problem(Orthant() + prox.Quadratic(np.eye(4), -Y))).x, np.maximum(Y, 0), 1e-5)


@pytest.mark.slow
def test_a_hessian_with_sparse_matrices_and_conjugate_gradients():
    P = np.diag([1.0, 2, 3, 4]) + 0.5

    def loss(q):
        objective = prox.Quadratic(scipy.sparse.csr_array(P), q)
        problem = dp.Problem(objective, dp.Penalty(scipy.sparse.csr_array(A), B, prox.SquaredDistance()))
        return jnp.sum(dp.solve(problem, dp.AdaptiveALM(linear_solver="cg")).x ** 2) / 2

    inverse = np.linalg.inv(P + A.T @ A)
    close(jax.jit(jax.hessian(loss))(Y), inverse @ inverse, 1e-4)


@pytest.mark.parametrize("extract", [True, False])
def test_problems_are_built_and_lowered_under_strict_promotion(extract):
    def form(y):
        sparse = scipy.sparse.csr_array(A.astype(int))
        terms = [
            dp.Equal(sparse, [1, 2]),
            dp.AtMost(2 * operators.Selection([0, 1], 4), np.float32([1, np.inf])),
            dp.Between(operators.Diagonal([True, False, True, True]), -1, y),
            dp.Penalty(operators.FiniteDifference(4), 0, prox.L1()),
            dp.AtLeast(operators.Function(lambda x: np.float32(A) @ x, 4), -9),
        ]
        objective = prox.Quadratic(sparse.T @ sparse) + prox.LeastSquares(A, B) + prox.SquaredDistance(y)
        problem = prepare(dp.Problem(objective, terms))
        form = lower(screen(cast(problem, data_dtype(problem)))[0], jnp.float64, extract=extract)
        dp.problems.optimal_transport(np.float32(A), b=y**2)
        dp.problems.matrix_completion(A, A > 0)
        return form.A._squared(form.dtype).transpose_apply(form.A.apply(form.q))

    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(form, Y).dtype == "float64"


def test_one_numpy_array_serves_both_modes(set_x64):
    b, programs = np.array([0.1, 0.2]), []
    for dtype in ("float32", "float64"):
        set_x64(dtype == "float64")
        programs.append(jax.jit(lambda shift: dp.Equal(A, b).b + shift))
        np.testing.assert_array_equal(programs[-1](0.0), b.astype(dtype), strict=True)
    np.testing.assert_array_equal(jnp.asarray(b), b, strict=True)
