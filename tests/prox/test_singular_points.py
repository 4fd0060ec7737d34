"""Points where automatic differentiation of the obvious formula is NaN or wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpalm_jax import prox

from .cases import CASES, Cubic, smoothed
from .probes import probe, quick_jit


def with_spectrum(shape, values, symmetric):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(n, n)))[0][:, : len(values)] for n in shape)
    return U * values @ (U if symmetric else V).T


SPECTRA = [
    ("PSDCone", [2, 2, -1, -1]),
    ("PSDCone", [1, 1, 1, 1]),
    ("NegLogDet", [1, 1, -2]),
    ("NegLogDet", [0, 0, 0]),
    ("Nuclear", [2, 2, 0]),
    ("Nuclear", [2, 0, 0]),
    ("Nuclear", [2, 2, 2]),
    ("Nuclear", [0, 0, 0]),
    ("NuclearBall", [3, 3, 0]),
    ("NuclearBall", [4, 0.5, 0.5]),
    ("NuclearBall", [0, 0, 0]),
    pytest.param("spectral ball", [2, 2], marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("name", "values"), SPECTRA)
@pytest.mark.parametrize("exactly", [True, False])
def test_repeated_and_zero_spectra(name, values, exactly):
    p = probe(name)
    v = with_spectrum(p.shape, values, symmetric=name in ("PSDCone", "NegLogDet"))
    if exactly:
        v = np.zeros(p.shape)
        np.fill_diagonal(v, values)
    p.check_derivatives(p.pack(v, 1.0), np.random.default_rng(0))


@pytest.mark.parametrize(
    ("name", "v"),
    [
        *(
            (name, 0)
            for name in ("L1", "L2Norm", "LInfNorm", "GroupL2", "L1Ball", "L2Ball", "Simplex", "Huber")
        ),
        *(
            (name, 0)
            for name in ("Logistic", "NegativeEntropy", "LogBarrier", "ball barrier", "cone barrier")
        ),
        ("LInfNorm", [2, -2, 2, 0]),
        ("L1Ball", [2, -2, 0, 0]),
        ("Conjugate", [1, 1, 1, -3]),
        ("SecondOrderCone", [[1, 0, 0], [-1, 0, 0], [0, 1, 0]]),
        ("cone barrier", [-1, 0, 0]),
        ("box barrier", [0.1, 0.4, 0.2, 0]),
        ("PowerCone", [[0, 1, 1], [1, -1, 0.5], [0, 0, 1]]),
        ("PowerCone", [[1, 1, 0], [-1, -1, 0], [-1, 0, 1]]),
        ("ExponentialCone", [[0, 1, 0], [1, 0, 0], [1, 0, 1], [-1, -1, 1], [-1, -1, -1], [0, 1, -1]]),
    ],
)
def test_zeros_and_ties_where_the_prox_is_smooth(name, v):
    p = probe(name)
    p.check_derivatives(p.pack(np.broadcast_to(v, p.shape), 1.0), np.random.default_rng(0))


@pytest.mark.parametrize(
    ("name", "f", "v"),
    [
        ("NonNegative", prox.NonNegative(), [0, 0, 0, 0]),
        ("Box", prox.Box(np.zeros(4), np.ones(4)), [0, 1, 0, 1]),
        ("Hinge", prox.Hinge(np.ones(4)), [0, 1, 0, 1]),
        ("L1", prox.L1(np.ones(4)), [[1, -1, 1, -1]] * 2),
        ("L2Ball", prox.L2Ball(1), [1, 0, 0, 0]),
        ("Simplex", prox.Simplex(1), [[1, 0], [0, -1]]),
        ("SecondOrderCone", prox.SecondOrderCone(), [[0, 0, 0], [1, 1, 0], [-1, 1, 0]]),
        ("PSDCone", prox.PSDCone(), np.diag([1, 0, 0, -1])),
    ],
)
def test_kinks_have_a_one_sided_jacobian(name, f, v):
    jacobian = probe(name).jacobian(v, 1.0, f)[:, : np.size(v)]
    values = np.linalg.eigvalsh(jacobian)
    if name == "PSDCone":  # the pair of eigenvalues 1 and −1 has the true slope ½
        values = np.delete(values, np.argmin(np.abs(values - 0.5)))
    assert_allclose(values, np.round(values), atol=1e-12)


def test_the_power_cone_beside_its_edge():
    # At (x, y, 0) with y < 0, the slope in z is 0 for alpha < ½, x/(x + 2|y|) at ½, and 1 above.
    jacobian = probe("PowerCone").jacobian([[1, -1, 0]] * 3, 1.0)[:, :9]
    assert_allclose(jacobian, np.diag([1, 0, 0, 1, 0, 1 / 3, 1, 0, 1]), atol=1e-10)


@pytest.mark.parametrize("barrier", [False, True])
def test_equal_and_infinite_bounds(barrier):
    def project(v, lower, upper):
        box = prox.Box(lower, upper)
        return (smoothed(box) if barrier else box).prox(v, 1.0)

    arguments = np.array([[0, 1, 2, 5], [1, 1, 1, -np.inf], [1, 1, 1, np.inf]])
    x, jacobians = quick_jit(lambda *a: (project(*a), jax.jacrev(project, (0, 1, 2))(*a)))(*arguments)
    assert_allclose(x, [1, 1, 1, 5], rtol=0)
    assert_allclose(jacobians, [np.diag(d) for d in ([0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 1, 0])])


@pytest.mark.parametrize(
    "name", ["L1", "L2Norm", "LInfNorm", "GroupL2", "Nuclear", "Hinge", "Huber", "Logistic"]
)
@pytest.mark.parametrize("entry", [0.0, 1.0])
def test_a_zero_weight_is_the_identity(name, entry):
    p = probe(name)
    f, v = jax.tree.map(jnp.zeros_like, p.f), np.full(p.shape, entry)
    assert_allclose(p.prox(v, 1.0, f), v, atol=1e-14)
    assert_allclose(p.jacobian(v, 1.0, f)[:, : v.size], np.eye(v.size), atol=1e-14)


@pytest.mark.parametrize(
    "name", ["L1Ball", "L2Ball", "Simplex", "NuclearBall", "ball barrier", "simplex barrier"]
)
@pytest.mark.parametrize("entry", [0.0, 1.0])
def test_a_zero_radius_is_a_point(name, entry):
    p = probe(name)
    f, v = jax.tree.map(lambda a: a * (a < 1), p.f), np.full(p.shape, entry)  # mu is below one and stays
    assert_allclose(p.prox(v, 1.0, f), 0, atol=1e-14)
    jacobian = p.jacobian(v, 1.0, f)
    assert np.isfinite(jacobian).all()
    assert_allclose(jacobian[:, : v.size], 0, atol=1e-14)


@pytest.mark.parametrize(
    "f", [prox.NonNegative(), prox.LogBarrier(), prox.NegativeEntropy(), prox.L1() + prox.Box(0, 5)]
)
def test_a_zero_factor_keeps_the_domain(f):
    def run(c, v):
        x = (c * f).prox(v, 1.0)
        return (c * f)._cost(x) + jnp.sum(x), (x, (c * f)(x), (c * f)(v))

    gradients, (x, inside, outside) = quick_jit(jax.grad(run, (0, 1), has_aux=True))(
        0.0, np.array([-1.0, 2.0])
    )
    assert_allclose(x, [0, 2], atol=1e-15)
    assert (inside, outside) == (0, np.inf)
    assert np.isfinite(gradients[0])
    assert_allclose(gradients[1], [0, 1])


def test_a_zero_factor_never_gives_a_users_prox_a_zero_step():
    f = 0 * Cubic(jnp.asarray(1.0))
    assert np.isfinite(f.prox([-1.0, 2.0], 1.0)).all()
    assert (f([1.0]), f([-1.0])) == (0, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PSDCone", "Nuclear"])
def test_every_nesting_gives_the_same_second_derivative_inside_a_scan(name):
    p = probe(name)
    v = with_spectrum(p.shape, [2, 2, -1, -1] if name == "PSDCone" else [2, 2, 0], name == "PSDCone")
    rng = np.random.default_rng(0)
    d, weights = rng.normal(size=(2, *p.shape))

    def along(s):
        x, _ = jax.lax.scan(lambda x, _: (p.f.prox(x, 1.0), None), v + s * d, length=1)
        return jnp.sum(weights * x)

    h = 1e-4
    expected = np.vdot(weights, p.prox(v + h * d, 1.0) - 2 * p.prox(v, 1.0) + p.prox(v - h * d, 1.0)) / h**2
    for outer, inner in [(jax.grad, jax.grad), (jax.grad, jax.jacfwd), (jax.jacfwd, jax.jacfwd)]:
        assert quick_jit(outer(inner(along)))(0.0) == pytest.approx(expected, abs=1e-5)


def test_nuclear_costs_one_decomposition_and_its_linearisation_four_products():
    v, f = np.ones((5, 4)), CASES["Nuclear"].f
    linear = jax.linearize(lambda v: f.prox(v, 1.0), v)[1]
    assert jax.jit(linear).lower(v).as_text().count("dot_general") == 4
    program = jax.jit(jax.value_and_grad(lambda v: f.prox(v, 1.0).sum())).lower(v).as_text()
    assert program.count("@lapack") == 1
