"""What a program written for cvxpylayers passes and expects."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax.cvxpy import CvxpyLayer
from dpalm_jax.cvxpy._options import checked, translated

cp = pytest.importorskip("cvxpy")


@pytest.fixture(scope="module")
def clipping():
    """The nearest point to y between 0 and h."""
    x, y, h = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x <= h, cp.sum(x) <= 1e300])
    return CvxpyLayer(problem, [y, h], [x], solver="MOREAU", solver_args={"device": "cpu"})


@pytest.mark.lengthy
def test_one_layer_serves_both_modes_and_takes_1e20_for_no_bound(clipping, set_x64):
    for dtype in ("float32", "float64"):
        set_x64(dtype == "float64")
        (x,) = clipping(jnp.array([2.0, 3, -1]), jnp.array([1, 1e20, np.inf]))
        np.testing.assert_allclose(x, np.array([1, 3, 0], dtype), atol=1e-3, strict=True)


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_bound_of_1e20_has_no_gradient(clipping):
    gradient = jax.grad(lambda h: clipping(jnp.array([2.0, 3, 1]), h)[0].sum())(jnp.array([1, 1e20, np.inf]))
    np.testing.assert_allclose(gradient[0], 1, atol=1e-3)
    np.testing.assert_array_equal(gradient[1:], 0)


@pytest.mark.x64_off
@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(lambda f: f, id="eager"),
        pytest.param(jax.grad, marks=pytest.mark.slow),
        pytest.param(lambda f: eqx.filter_jit(jax.grad(f)), id="filter_jit", marks=pytest.mark.slow),
    ],
)
def test_a_failed_solve_can_be_caught(clipping, transform):
    call = transform(lambda h: clipping(jnp.ones(3), h)[0].sum())
    call(jnp.ones(3))
    with pytest.raises(eqx.EquinoxRuntimeError, match="INFEASIBLE"):
        call(-jnp.ones(3))


def test_a_parameter_in_a_quadratic_form_is_the_matrix_of_the_objective():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    form = cp.quad_form(x, P)
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cp.sum(x) - 3 * form / 2)), [P], [x])
    np.testing.assert_allclose(layer._model.problem([4 * jnp.eye(2)], float).objective.P, 12 * np.eye(2))


def test_nested_settings_are_translated():
    nested = {"tol_feas": 1e-8, "diff_method": "smoothed", "diff_smoothing_mu": 0.1, "max_lu_nnz": 9}
    settings = {"solver": "ipm", "device": "cpu", "max_iter": 10**5, "ipm_settings": nested}
    options = translated(checked(settings), jnp.float64)
    assert eqx.tree_equal(options.pop("derivative"), dp.Smoothed(0.1))
    assert options == {"rtol": 1e-8, "atol": 1e-8, "max_steps": 10**5}
    with pytest.raises(
        ValueError, match=r"\['ipm_settings'\] has the unknown key 'tol_fees'. Is it 'tol_feas'"
    ):
        checked({"ipm_settings": {"tol_fees": 1}})


def test_every_setting_of_moreau_is_accepted():
    moreau = pytest.importorskip("moreau")
    groups = {"ipm_settings": moreau.IPMSettings(), "active_set_settings": moreau.ActiveSetSettings()}
    assert "solver" not in translated(checked(moreau.Settings(**groups).model_dump()), jnp.float64)
    settings = checked({"ipm_settings": moreau.IPMSettings(tol_gap_abs=1e-7)})
    assert translated(settings, jnp.float64) == {"atol": 1e-7}


def test_every_setting_of_clarabel_and_mpax_is_accepted():
    defaults = pytest.importorskip("clarabel").DefaultSettings()
    settings = {name: value for name in dir(defaults) if not callable(value := getattr(defaults, name))}
    translated(checked({name: value for name, value in settings.items() if name[0] != "_"}), jnp.float64)
    mpax = pytest.importorskip("mpax")
    for method in (mpax.raPDHG, mpax.r2HPDHG):
        translated(checked({field.name: field.default for field in dataclasses.fields(method)}), jnp.float64)


@pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="needs CVXPY 1.10")
def test_what_cannot_be_read_of_cvxpy_1_10_is_named():
    x, y = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)))
    with pytest.raises(ValueError, match='Pass canon_backend="SCIPY"'):
        CvxpyLayer(problem, [y], [x], canon_backend="DIFFENGINE")


def test_an_untested_cvxpy_is_named(monkeypatch):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x)))
    monkeypatch.setattr(cp, "__version__", "1.11.0")
    with pytest.warns(UserWarning, match="not tested with 1.11.0"):
        CvxpyLayer(problem, [], [x])
    monkeypatch.setattr(cp, "__version__", "1.8.2")
    with pytest.raises(ImportError, match="newer CVXPY"):
        CvxpyLayer(problem, [], [x])
