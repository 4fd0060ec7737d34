"""The forms that users pass, and the errors for those that cannot work."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import dpalm_jax as dp
from dpalm_jax import operators, prox

from ..helpers import close, nearest_on_line

A, B, Y = np.array([[1, 1, 0], [0, 1, 2]]), np.array([1, 2]), np.array([1, 0, -1])
NEAREST = Y - np.linalg.pinv(A) @ (A @ Y - B)
FORMS = {
    "lists": lambda array: array.tolist(),
    "integers": lambda array: array,
    "jax integers": jnp.asarray,
    "pandas": lambda array: pd.DataFrame(array) if array.ndim == 2 else pd.Series(array),
    "mixed widths": lambda array: array.astype("float32" if array.ndim == 2 else "float64"),
    "columns": lambda array: array[:, None] if array is B else array,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_result(form):
    solution = dp.solve(dp.Problem(prox.SquaredDistance(form(Y)), dp.Equal(form(A), form(B))))
    assert (solution.x.dtype, solution.x.shape, solution.dual.shape) == ("float64", (3,), (2,))
    close(solution.x, NEAREST)


def test_only_the_symmetric_part_of_p_counts():
    P, q = np.array([[2.0, 2], [0, 3]]), np.array([1.0, -1])
    close(dp.solve(dp.problems.quadratic_program(P, q)).x, -np.linalg.solve((P + P.T) / 2, q))


@pytest.mark.lengthy
def test_repeated_sparse_indices_are_summed_and_each_stored_entry_has_a_gradient():
    data, indices = np.array([0.25, 0.75, 1.0]), np.array([[0, 0], [0, 0], [0, 1]])

    def second_entry(matrix):
        return dp.solve(dp.Problem(prox.SquaredDistance(), dp.Equal(matrix, 1))).x[1]

    value, gradient = jax.value_and_grad(lambda d: second_entry(BCOO((d, indices), shape=(1, 2))))(data)
    close(value, 0.5)
    close(gradient, [-0.5, -0.5, 0])
    close(second_entry(sp.coo_array((data, indices.T), shape=(1, 2))), 0.5)


@pytest.mark.lengthy
def test_blocks_matrix_shapes_and_the_structure_of_the_dual():
    target = np.arange(6.0).reshape(2, 3)
    terms = [dp.Equal((np.ones(6), -np.ones((1, 1))), 0), dp.AtMost((None, np.ones((1, 1))), 9)]
    solution = dp.solve(dp.Problem((prox.SquaredDistance(target), prox.Zero()), terms))
    close(solution.x[0], target - 1)
    close(solution.x[1], [9])
    assert isinstance(solution.dual, list)
    close(solution.dual, [[-1], [-1]])


@pytest.mark.lengthy
def test_new_values_and_new_objects_compile_once_and_leak_nothing(caplog):
    with jax.log_compiles():
        for k in range(100):
            close(
                dp.solve(nearest_on_line([k, 0.0], float(k)), rtol=1e-7 * (k + 1), atol=1e-9).x, [k, 0], 1e-4
            )
    assert sum("Compiling" in line and "_solve" in line for line in caplog.messages) == 1
    throw = jax.__version_info__ > (0, 7, 2)  # there, any call of Equinox's error_if counts as a leak
    gradient = jax.vmap(jax.grad(lambda y: dp.solve(nearest_on_line(y, 1.0), throw=throw).x[0]))
    gc.freeze()  # the check searches every live object after each of hundreds of inner traces
    try:
        with jax.checking_leaks():
            jax.make_jaxpr(gradient)(jnp.ones((2, 2)))
    finally:
        gc.unfreeze()


LINE = nearest_on_line([0.0, 0.0], 1)
MISTAKES = {
    r"b has shape \(8, 2\), but A has 2 rows.*vmap": lambda: dp.Equal(A, np.ones((8, 2))),
    r"A has shape \(4, 2, 3\).*vmap": lambda: dp.Equal(np.ones((4, 2, 3)), B),
    "b is complex": lambda: dp.AtMost(A, B * 1j),
    "b must be finite": lambda: dp.Equal(A, [1, np.nan]),
    "b is None": lambda: dp.AtMost(A, None),
    "A must be a rectangular array": lambda: dp.Equal([[1, 2], [3]], B),
    "A is a function; wrap it": lambda: dp.Equal(lambda x: x, B),
    "lower must not exceed upper": lambda: dp.Between(A, [0, 2], 1),
    "set must be an instance": lambda: dp.InSet(A, B, prox.NonNegative),
    "same number of rows": lambda: dp.Equal((A, np.eye(3)), B),
    "A is given without b": lambda: dp.problems.quadratic_program(np.eye(3), Y, A=A),
    "G and h are the A and b of AtMost: b has shape": lambda: dp.problems.linear_program(Y, A, Y),
    "lb and ub": lambda: dp.problems.linear_program(Y, lb=1, ub=0),
    "P must be positive semidefinite": lambda: dp.problems.quadratic_program([[1, 2], [2, 1]], B),
    "noise must be finite and not negative": lambda: dp.problems.basis_pursuit(A, B, -1),
    r"A has shape \(2, 3\), but x has shape \(4,\)": lambda: dp.Problem(prox.L1(), dp.Equal(A, B), 4),
    "pass shape=": lambda: dp.Problem(prox.L1()),
    "the objective has 2": lambda: dp.Problem((prox.L1(), prox.L1()), dp.Equal(A, B)),
    "constraints must be one term or a list": lambda: dp.Problem(prox.L1(), (A, B)),
    "objective must be an instance": lambda: dp.Problem(jnp.abs, dp.Equal(A, B)),
    "indices must be below 4": lambda: operators.Selection([4], 4),
    "gram has shape": lambda: operators.Function(lambda x: x, 3, gram=[1, 2]),
    "alpha must lie strictly between 0 and 2": lambda: dp.DualPrimalALM(alpha=2),
    "beta has 2 entries": lambda: dp.solve(LINE, dp.DualPrimalALM((1, 2))),
    "mu must be finite and positive": lambda: dp.Smoothed(0),
    "linear_solver must be one of": lambda: dp.AdaptiveALM(linear_solver="lu"),
    "solver must be an instance": lambda: dp.solve(LINE, dp.AdaptiveALM),
    "max_steps must be a whole number": lambda: dp.solve(LINE, max_steps=0),
    "rtol must be finite and not negative": lambda: dp.solve(LINE, rtol=-1),
    "init must be an earlier Solution": lambda: dp.solve(LINE, init=LINE),
    "derivative must be": lambda: dp.solve(LINE, derivative="implicit"),
    "factor was made for another": lambda: dp.solve(
        LINE, factor=dp.factorize(dp.problems.basis_pursuit(A, B))
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_the_argument_and_the_remedy(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
