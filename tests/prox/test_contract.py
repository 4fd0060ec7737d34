"""What every function must satisfy."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dpalm_jax import prox
from dpalm_jax._inputs import screen

from .cases import CASES, MEMBERS, USUAL, slow_but
from .probes import probe, quick_jit

every_case = pytest.mark.parametrize("name", slow_but(*USUAL))


def test_every_export_has_a_case():
    assert set(prox.__all__) == {*MEMBERS, "Prox"}
    assert all(type(case.f) is getattr(prox, name) for name, case in MEMBERS.items())


@every_case
@settings(max_examples=15, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), step=st.floats(0.2, 5), size=st.floats(0.3, 3))
def test_contract(name, seed, step, size):
    p, rng = probe(name), np.random.default_rng(seed)
    v = size * rng.normal(size=p.shape)
    x = p.prox(v, step)
    value = p.value(x)
    assert np.isfinite(value)

    for distance in (1e-2, 1, 10):
        other_v = v + distance * rng.normal(size=p.shape)
        other = p.prox(other_v, step)
        # x is the minimiser exactly when (v − x)/step is a subgradient there.
        assert p.value(other) >= value + np.vdot(v - x, other - x) / step - 1e-9
        assert np.vdot(other - x, other - x) <= np.vdot(other - x, other_v - v) + 1e-12

        d = rng.normal(size=p.shape)
        e, bound = p.support(d)
        assert np.isfinite(bound) and np.vdot(e, p.prox(v + 100 * distance * e, step)) <= bound + 1e-8
        e, slope = p.recession(d)
        assert np.isfinite(slope) and p.value(x + 10 * distance * e) <= value + 10 * distance * slope + 1e-8

    p.check_derivatives(p.pack(v, step), rng)


@every_case
def test_prox_and_value_agree_with_cvxpy(name):
    p, x = probe(name), cp.Variable(CASES[name].shape)
    v = 1.5 * np.random.default_rng(1).normal(size=p.shape)
    model = CASES[name].model(x)
    objective = sum((part for part in model if isinstance(part, cp.Expression)), cp.Constant(0))
    constraints = [part for part in model if isinstance(part, cp.Constraint)]
    problem = cp.Problem(cp.Minimize(objective + cp.sum_squares(x - v) / (2 * 0.7)), constraints)
    problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    ours = p.prox(v, 0.7)
    np.testing.assert_allclose(ours, x.value, atol=3e-4)
    assert p.value(ours) + np.sum((ours - v) ** 2) / (2 * 0.7) == pytest.approx(problem.value, abs=1e-6)

    x.value = 10 * v
    if any(np.max(constraint.violation()) > 0.1 for constraint in constraints):
        assert p.value(10 * v) == np.inf


def extremes(shape):
    rng = np.random.default_rng(2)
    pairs = [(size, step) for size in (0, 1e-8, 1, 1e8) for step in (1e-8, 1, 1e8)]
    return np.stack([size * rng.normal(size=shape) for size, _ in pairs]), np.array(
        [step for _, step in pairs]
    )


@every_case
def test_derivatives_are_finite_at_zero_and_at_extreme_scales(name):
    p = probe(name)
    for v, step in zip(*extremes(p.shape), strict=True):
        z = p.pack(v, step)
        results = p.derivatives(z, np.ones_like(z), np.ones(v.size + 1))
        assert all(np.isfinite(part).all() for part in results), (v, step)


@pytest.mark.parametrize("name", slow_but("Box", "L2Ball", "PSDCone", "NegativeEntropy", "norms and boxes"))
def test_float32_under_jit_and_vmap(name):
    p = probe(name)
    vs, steps = (array.astype(np.float32) for array in extremes(p.shape))

    def evaluate(f, v, step):
        x, tangent = jax.jvp(f.prox, (v, step), (v, step))
        others = jax.eval_shape(lambda: (f(x), f._cost(x), f._support(x), f._recession(x)))
        assert {leaf.dtype for leaf in jax.tree.leaves(others)} == {np.dtype(np.float32)}
        return x, tangent

    xs, tangents = quick_jit(jax.vmap(evaluate, (None, 0, 0)))(p.f, vs, steps)
    assert xs.dtype == tangents.dtype == np.float32
    assert np.isfinite(tangents).all()
    for x, v, step in zip(np.asarray(xs), vs, steps, strict=True):
        wide = p.prox(v, step)
        np.testing.assert_allclose(x, wide, atol=2e-5 * (1 + np.abs(v).max() + np.abs(wide).max()))


SEPARABLE = [name for name, case in CASES.items() if case.f._traits.separable]


@pytest.mark.parametrize("name", slow_but(*set(SEPARABLE) & set(USUAL), among=SEPARABLE))
def test_separable_functions_take_a_step_for_each_entry(name):
    p, rng = probe(name), np.random.default_rng(3)
    v, steps = rng.normal(size=p.shape), np.array([0.1, 1.0, 3.0, 20.0])
    expected = np.stack([p.prox(v, step)[..., i] for i, step in enumerate(steps)], axis=-1)
    np.testing.assert_allclose(quick_jit(lambda: p.f.prox(v, steps))(), expected, atol=1e-12)


PIECEWISE = (
    *("Zero", "Linear", "SquaredDistance", "L1", "ElasticNet", "Hinge", "Pinball", "Box", "NonNegative"),
    *("LogBarrier", "Shifted", "diagonal quadratic", "conjugate of a norm", "norms and boxes"),
    *("box barrier", "orthant barrier"),
)


@every_case
def test_piecewise_form_is_the_function_up_to_a_constant(name):
    p, rng = probe(name), np.random.default_rng(4)
    form = p.f._piecewise()
    assert (form is not None) == (name in PIECEWISE)
    if form is None:
        return
    lower, upper, curvature, slope, kink, jump, barrier = (np.asarray(0.0 if a is None else a) for a in form)

    def value(x):
        if np.any((x < lower) | (x > upper)):
            return np.inf
        logs = sum(np.log(np.where(np.isfinite(s) & (barrier > 0), s, 1)) for s in (x - lower, upper - x))
        return np.sum(curvature * x**2 / 2 + slope * x + jump * np.maximum(x - kink, 0) - barrier * logs)

    vs = 2 * rng.normal(size=(8, *p.shape))
    assert np.ptp([value(x) - p.value(x) for x in (p.prox(v, 0.5) for v in vs)]) < 1e-10
    assert [value(v) == np.inf for v in vs] == [p.value(v) == np.inf for v in vs]


@every_case
def test_products_ask_for_the_highest_precision_and_nothing_calls_the_host(name):
    p = probe(name)
    z = p.pack(np.zeros(p.shape), 1.0)
    text = p._derivatives.lower(z, z, np.ones(np.prod(p.shape) + 1)).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_valid_data_passes_every_traced_check():
    functions = [case.f for case in CASES.values()]
    assert quick_jit(lambda fs: jnp.stack([check.passed for check in screen(fs)[1]]).all())(functions)


def test_parameters_can_be_mapped_over():
    balls = prox.L2Ball([1.0, 2.0, 10.0])
    xs = eqx.filter_vmap(lambda f: f.prox([3, 4], 1))(balls)
    np.testing.assert_allclose(xs, [[0.6, 0.8], [1.2, 1.6], [3, 4]])
