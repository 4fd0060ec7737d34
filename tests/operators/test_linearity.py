"""A user's map is solved as what it is, or refused: never taken for a matrix that it is not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._inputs import screen
from dpalm_jax._model._complex import real_problem
from dpalm_jax._model._prepare import prepare

from ..helpers import SOLVE_ERROR, close

Z = np.array([0.5 - 1j, 2 + 0.25j, -1 + 3j])


class Subclass(operators.Operator):
    matvec: object = eqx.field(static=True)
    in_shape = out_shape = (3,)

    def apply(self, x):
        return self.matvec(x)


KINDS = pytest.mark.parametrize(
    "kind", [lambda f: operators.Function(f, 3), Subclass], ids=["Function", "subclass"]
)
NOT_LINEAR = {
    "affine": lambda x: x - 1,
    "a small offset in one row": lambda x: x.at[1].add(1e-4),
    "abs": jnp.abs,
    "clipped far out": lambda x: jnp.clip(x, -10, 10),
    "slightly curved": lambda x: x + 1e-2 * x**2,
}
LINEAR = {
    "zero": jnp.zeros_like,
    "half precision inside": lambda x: jnp.cumsum(x.astype(jnp.bfloat16)).astype(x.dtype),
    "an iterative solve": lambda x: jax.scipy.sparse.linalg.cg(lambda v: 3 * v + v.sum(), x)[0],
}


@KINDS
@pytest.mark.x64_off
@pytest.mark.parametrize("name", NOT_LINEAR | LINEAR)
def test_only_a_linear_map_passes_the_checks(name, kind):
    problem = prepare(dp.Problem(prox.L1(), dp.Equal(2 * kind((NOT_LINEAR | LINEAR)[name]), 0)))
    failed = [check.message for check in screen(problem)[1] if not check.passed]
    assert ["must be linear" in message for message in failed] == [True] * (name in NOT_LINEAR)


@pytest.mark.slow
def test_an_affine_function_is_refused_by_name():
    with pytest.raises(SOLVE_ERROR, match="INVALID_DATA: Function: matvec must be linear"):
        dp.solve(dp.Problem(prox.SquaredDistance(), dp.Equal(operators.Function(lambda x: x[1:] + 2, 3), 0)))


def real_matrix(function):
    """Of a map between complex vectors, on their pairs."""
    columns = np.array([function(unit * e) for e in np.eye(3) for unit in (1 + 0j, 1j)], complex)
    return columns.view(float).T


ON_COMPLEX = {  # the function, and what it stands for
    "conj": (jnp.conj, np.conj),
    "real part": (lambda x: jnp.cumsum(x).real, lambda x: np.cumsum(x).real),
    "imaginary part": (jax.jit(lambda x: x + x.imag), lambda x: x + x.imag),
    "conj with a complex result": (lambda x: 1j * x.conj(), lambda x: 1j * x.conj()),
    "a real matrix": (jnp.cumsum, np.cumsum),
    "one that refuses complex numbers": (lambda x: jnp.fft.irfft(jnp.fft.rfft(x), 3), lambda x: x),
    "one that would cast them": (lambda x: jnp.zeros(3).at[::-1].set(x), lambda x: x[::-1]),
}


@KINDS
@pytest.mark.parametrize("name", ON_COMPLEX)
def test_the_solver_sees_what_a_function_does_to_complex_numbers(name, kind):
    function, meant = ON_COMPLEX[name]
    A, matrix = kind(function), real_matrix(meant)
    scaled = real_matrix(lambda x: (1 - 2j) * meant(Z * x))
    for operator, expected in (
        (A, matrix),
        ((1 - 2j) * A @ operators.Diagonal(Z), scaled),
        (operators.adjoint(A), matrix.T),
    ):
        problem, _ = real_problem(dp.Problem(prox.SquaredDistance(Z), dp.Equal(operator, 0)))
        seen, pairs = prepare(problem).constraints.A, jnp.asarray(Z.view(float).reshape(3, 2))
        close(seen.apply(pairs).ravel(), expected @ Z.view(float))
        close(seen.transpose_apply(pairs).ravel(), Z.view(float) @ expected)


@pytest.mark.slow
def test_a_condition_on_the_real_part_leaves_the_imaginary_part_free():
    problem = dp.Problem(prox.SquaredDistance(Z), dp.Equal(operators.Function(jnp.real, 3), 4.0))
    close(dp.solve(problem).x, 4 + 1j * Z.imag, 1e-5)
