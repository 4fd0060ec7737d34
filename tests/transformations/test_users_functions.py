"""A user's matvec, operator or prox acts as in any JAX function, in float32 with 64-bit mode off."""

import copy
import pickle
from contextlib import nullcontext
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._inputs import screen
from dpalm_jax._jax._tracing import trace, wide_types
from dpalm_jax._model._prepare import cast, prepare

from ..helpers import close, lowered_text

pytestmark = pytest.mark.x64_off

A = np.float32([[0, 1, 0, 2], [4, 0, 1, 0]])
B, Y = np.float32([1, 2]), np.float32([0.9, -1.4, 0.2, 2.0])
ROWS = np.array([3, 1])
KERNEL = np.float32([[[1, 2, 0.5]]])


def nearest(A, b=B, y=Y):
    return dp.Problem(prox.SquaredDistance(y), dp.Equal(A, b))


def projection(A, b=B, y=Y):
    return y - A.T @ jnp.linalg.solve(A @ A.T, A @ y - b)


def on_host(function, shape, *arrays):
    like = jax.ShapeDtypeStruct(shape, jnp.float32)
    return jax.pure_callback(
        lambda *a: function(*map(np.asarray, a)), like, *arrays, vmap_method="sequential"
    )


@jax.custom_vjp
def product_on_host(x):
    return on_host(lambda x: A @ x, (2,), x)


product_on_host.defvjp(
    lambda x: (product_on_host(x), None), lambda _, y: (on_host(lambda y: y @ A, (4,), y),)
)


def from_a_key(x):
    return jax.random.normal(jax.random.key(0), (2, 4)) @ x


MATVECS = {
    "key": from_a_key,
    "random integers": lambda x: x[jax.random.permutation(jax.random.key(1), 4)[:2]],
    "numpy indices": lambda x: x[ROWS],
    "default zeros": lambda x: jax.lax.add(jnp.zeros(2), x[:2]),
    "convolution": lambda x: jax.lax.conv(x[None, None], KERNEL, (1,), "VALID")[0, 0],
    "scan": lambda x: jax.lax.scan(lambda total, v: (0.5 * total + v,) * 2, jnp.zeros(()), x)[1][2:],
    "fft": lambda x: jnp.fft.rfft(x).real[:2],
    "jit": jax.jit(lambda x: A[:, ::-1] @ x[np.arange(4)[::-1]]),
    "callbacks in a custom_vjp": product_on_host,
}


class Wrapped(operators.Operator):
    matvec: object = eqx.field(static=True)
    in_shape = (4,)
    out_shape = (2,)

    def apply(self, x):
        return self.matvec(x)


def as_the_solver_sees(function, *arguments):
    """Late, in 64-bit mode, on float64, and batched in a loop."""
    with wide_types(True):
        stacks = [jnp.asarray(argument, jnp.float64)[None] for argument in arguments]
        results = jax.jit(jax.vmap(lambda *a: jax.lax.map(lambda _: function(*a), jnp.zeros(1))))(*stacks)
        return jax.tree.map(lambda result: np.asarray(result)[0, 0], results)


@pytest.mark.parametrize("kind", [lambda f: operators.Function(f, 4), Wrapped], ids=["Function", "subclass"])
@pytest.mark.parametrize("name", MATVECS)
def test_the_solver_sees_the_users_matrix(name, kind):
    operator = prepare(nearest(-kind(MATVECS[name]))).constraints.A

    def products(x, y):
        wide = cast(operator, jnp.float64)
        return wide.apply(x), wide.transpose_apply(y), jax.jvp(wide.apply, (x,), (x,))[1]

    product, pull_back = jax.vjp(lambda x: -MATVECS[name](x), jnp.asarray(Y))
    for seen, expected in zip(
        as_the_solver_sees(products, Y, B), [product, *pull_back(B), product], strict=True
    ):
        assert seen.dtype == "float64"
        close(seen, expected)


def shrinkage(rule, slope):
    """v ↦ v / (1 + step), whose rule reads `slope()` and closes over the step."""

    class Shrinkage(prox.Prox):
        def __call__(self, x):
            return jnp.sum(x**2) / 2

        def prox(self, v, step):
            shrink = rule(lambda v: v / (1 + step))
            if rule is jax.custom_jvp:
                shrink.defjvps(lambda t, *_: slope() * t / (1 + step))
            else:
                shrink.defvjp(lambda v: (shrink(v), None), lambda _, g: (slope() * g / (1 + step),))
            return shrink(v)

    return Shrinkage()


@pytest.mark.parametrize("rule", [jax.custom_jvp, jax.custom_vjp])
def test_a_custom_rule_is_traced_with_its_function(rule):
    functions = []
    for k in (1, 2):
        f = shrinkage(rule, lambda: k * jax.random.uniform(jax.random.key(0)))  # noqa: B023
        functions.append(prepare(dp.Problem(prox.Shifted(3 * f, 1.0), shape=4)).objective)
    for k, f in enumerate(functions, 1):
        slope = as_the_solver_sees(lambda v, f=f: jax.jvp(lambda v: f.prox(v, 1.0), (v,), (v,))[1], Y)
        close(slope, k * jax.random.uniform(jax.random.key(0)) * Y / 4)


@pytest.mark.parametrize("rule", [jax.custom_jvp, jax.custom_vjp])
def test_a_field_is_differentiated_beside_a_rule_that_closes_over_the_step(rule):
    class Scaled(eqx.Module):
        weight: jax.Array

        def __call__(self, v, step):
            return shrinkage(rule, lambda: 1).prox(self.weight * v, step)

    def total(weight):
        return jax.jit(lambda f: f(Y, 3.0).sum())(trace(Scaled(weight), Y, jnp.ones(())))

    close(jax.grad(total)(jnp.ones(4)), Y / 4)


@pytest.mark.parametrize("rule", [None, jax.custom_jvp, jax.custom_vjp])
def test_a_trace_has_second_derivatives_in_its_argument_and_its_closure(rule):
    cube = (rule or (lambda f: f))(lambda x: x**3)
    if rule is jax.custom_jvp:
        cube.defjvps(lambda t, _, x: 3 * x**2 * t)
    elif rule is jax.custom_vjp:
        cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))

    def value(x, weight):
        return trace(lambda x: jnp.sum(cube(weight * x)), x)(x)

    close(as_the_solver_sees(jax.hessian(trace(lambda x: cube(x).sum(), Y)), Y), np.diag(6 * Y), 1e-5)
    close(jax.jit(jax.grad(value, 1))(Y, 2.0), 12 * np.sum(Y**3), 1e-5)
    if rule is not jax.custom_vjp:
        (xx, xw), (_, ww) = jax.jit(jax.hessian(value, (0, 1)))(Y, 2.0)
        close(xx, np.diag(48 * Y), 1e-5)
        close(xw, 36 * Y**2, 1e-5)
        close(ww, 12 * np.sum(Y**3), 1e-5)


def structure(matvec):
    return jax.tree.structure(prepare(nearest(operators.Function(matvec, 4))))


@pytest.mark.parametrize("name", MATVECS)
def test_the_same_function_is_the_same_program(name):
    assert structure(MATVECS[name]) == structure(MATVECS[name])


def test_functions_share_a_program_only_if_their_equations_are_equal():
    assert structure(lambda x: jnp.where(B > 0, A @ x, 0)) == structure(lambda x: jnp.where(B > 0, A @ x, 0))
    makers = [
        lambda k: lambda x: k * x[:2],
        lambda k: lambda x: x[k : k + 2],
        lambda k: jax.jit(lambda x: (k * A) @ x),
        lambda k: lambda x: on_host(lambda x: k * x[:2], (2,), x),
    ]
    for make in makers:
        assert structure(make(1)) != structure(make(2))


def test_a_closure_may_hold_nan_and_no_tracer_outlives_its_trace():
    holes = np.where(A == 0, np.nan, A)
    matvec = operators.Function(lambda x: jnp.nan_to_num(holes) @ x, 4)
    assert all(check.passed for check in screen(prepare(nearest(matvec)))[1])
    with jax.checking_leaks():
        jax.eval_shape(lambda A: dp.solve(nearest(operators.Function(lambda x: A @ x, 4)), throw=False), A)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda tree: pickle.loads(pickle.dumps(tree))])
def test_a_traced_function_can_be_copied(duplicate):
    for operator in operators.Function(jax.tree_util.Partial(scaled, 2.0, A), 4), Wrapped(from_a_key):
        problem = prepare(nearest(operator))
        assert jax.tree.structure(duplicate(problem)) == jax.tree.structure(problem)
        close(duplicate(problem).constraints.A.apply(jnp.asarray(Y)), operator.apply(Y))


def scaled(factor, matrix, x):
    return factor * matrix @ x


@pytest.mark.lengthy
def test_closures_made_in_a_loop_are_solved_for_their_own_matrices():
    @jax.jit
    def both(b):
        xs = []
        for k in (1.0, 2.0):
            xs.append(dp.solve(nearest(operators.Function(lambda x: k * from_a_key(x), 4), b)).x)  # noqa: B023
        return xs

    matrix = jax.jacobian(from_a_key)(Y)
    close(both(B), [projection(matrix), projection(2 * matrix)], 1e-4)


@pytest.mark.lengthy
def test_callbacks_in_a_custom_vjp_are_solved_and_differentiated():
    def x(b):
        return dp.solve(nearest(operators.Function(product_on_host, 4), b)).x

    value, pull_back = jax.vjp(x, jnp.asarray(B))
    close(value, projection(A), 1e-4)
    close(pull_back(jnp.asarray(Y))[0], Y @ np.linalg.pinv(A), 1e-4)


class Talks(prox.Prox):
    listener: object = eqx.field(static=True)

    def __call__(self, x):
        return jnp.sum(x**2) / 2

    def prox(self, v, step):
        jax.debug.callback(lambda _: self.listener("prox"), step, ordered=True)
        return v / (1 + step)


@pytest.mark.lengthy
def test_an_ordered_effect_in_a_prox_keeps_its_place():
    heard = []

    @jax.jit
    def solve(b):
        jax.debug.callback(lambda: heard.append("before"), ordered=True)
        x = dp.solve(dp.Problem(Talks(heard.append), dp.Equal(A, b))).x
        jax.debug.callback(lambda: heard.append("after"), ordered=True)
        return x

    close(solve(B), np.linalg.pinv(A) @ B, 1e-3)
    jax.effects_barrier()
    assert (heard[0], heard[-1]) == ("before", "after") and heard.count("prox") > 5


@pytest.mark.lengthy
def test_the_gradient_of_a_batch_lowers_with_ordered_prints_and_numpy_indices():
    def x(b):
        terms = [dp.Penalty(operators.Function(MATVECS["numpy indices"], 4), b, Talks(print))]
        return dp.solve(dp.Problem(prox.SquaredDistance(Y), terms), throw=False).x.sum()

    assert "callback" in lowered_text(jax.vmap(jax.grad(x)), np.stack([B, -B]))


def test_a_lineax_operator_is_traced_in_the_users_mode():
    lineax = pytest.importorskip("lineax")
    for name in ("key", "numpy indices", "convolution"):
        operator = lineax.FunctionLinearOperator(MATVECS[name], jax.ShapeDtypeStruct((4,), jnp.float32))
        traced, matrix = prepare(nearest(operator)).constraints.A, jax.jacobian(MATVECS[name])(Y)
        close(as_the_solver_sees(traced.apply, Y), matrix @ Y)
        close(as_the_solver_sees(traced.transpose_apply, B), B @ matrix)


@pytest.mark.lengthy
def test_a_float32_convolution_is_differentiated_in_its_kernel_and_compiled_once():
    traces = []

    def convolution(kernel, x):
        traces.append(x.dtype)
        return jax.lax.conv(x[None, None], kernel, (1,), "VALID")[0, 0]

    def first(kernel):
        return dp.solve(nearest(operators.Function(lambda x: convolution(kernel, x), 4))).x[0]

    def expected(kernel):
        return projection(jax.jacobian(convolution, 1)(kernel, Y))[0]

    for i, kernel in enumerate([KERNEL, KERNEL[..., ::-1]]):
        with mock.patch("dpalm_jax._solve.set_up", side_effect=AssertionError) if i else nullcontext():
            results = jax.value_and_grad(first)(jnp.asarray(kernel))
        jax.tree.map(lambda *pair: close(*pair, 1e-4), results, jax.value_and_grad(expected)(kernel))
    assert set(traces) == {np.dtype("float32")}


@pytest.mark.lengthy
def test_a_function_is_exported_for_any_batch_size_and_maps_over_an_empty_one():
    x = jax.vmap(lambda b: dp.solve(nearest(operators.Function(MATVECS["scan"], 4), b), throw=False).x)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), jnp.float32)
    matrix = jax.jacobian(MATVECS["scan"])(Y)
    results = jax.export.export(jax.jit(x))(batch).call(np.stack([B, -B]))
    close(results, [projection(matrix, B), projection(matrix, -B)], 1e-4)
    assert x(np.zeros((0, 2), np.float32)).shape == (0, 4)
