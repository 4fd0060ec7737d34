import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import plot

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture(scope="module")
def history():
    problem = dp.problems.basis_pursuit(np.array([[1.0, 2.0]]), np.array([2.0]))
    return dp.history(problem, dp.PrimalDual(3.0, 3.0), steps=12, measure=lambda solution: solution.x[0] - 5)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_one_history_shows_the_larger_residual(history, ax):
    assert plot.convergence(history, ax=ax) is ax
    (line,) = ax.lines
    np.testing.assert_array_equal(line.get_xdata(), np.arange(1, 13))
    np.testing.assert_array_equal(
        line.get_ydata(), np.maximum(history.primal_residual, history.dual_residual)
    )
    assert ax.get_yscale() == "log" and ax.get_legend() is None


def test_a_dict_has_a_legend_and_a_batch_has_one_colour(history, ax):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), history)
    plot.convergence({"one": history, "batch": batch}, "dual_residual", ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "batch"]
    assert [line.get_color() == ax.lines[0].get_color() for line in ax.lines] == [True, False, False, False]
    assert len({line.get_color() for line in ax.lines}) == 2


@pytest.mark.parametrize("quantity", ["objective", "measure"])
def test_what_may_be_negative_has_a_linear_axis(history, ax, quantity):
    plot.convergence(history, quantity, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), getattr(history, quantity))
    assert ax.get_yscale() == "linear"


def test_a_figure_is_made_if_none_is_given(history):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    figure = plot.convergence(history).figure
    assert figure is plt.gcf()
    plt.close(figure)


def test_mistakes_are_named(history, ax):
    for wrong in (history.solution, {}, [history]):
        with pytest.raises(TypeError, match="histories must be"):
            plot.convergence(wrong, ax=ax)
    with pytest.raises(ValueError, match="quantity must be one of"):
        plot.convergence(history, "gap", ax=ax)
    with pytest.raises(ValueError, match="returns a scalar"):
        plot.convergence(eqx.tree_at(lambda h: h.measure, history, None), "measure", ax=ax)


def test_missing_matplotlib_is_named(history, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.convergence(history)


def test_importing_loads_no_extra():
    code = (
        "import sys, dpalm_jax.cvxpy, dpalm_jax.plot; assert not {'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
