"""Minima, statuses and gradients against closed forms. The programs are one batch, failures included."""

import jax
import numpy as np
import pytest

from dpalm_jax import Status

from ..helpers import close
from .polynomials import TERMS, program, solved_together

CIRCLE = {"xx": 1, "yy": 1, "one": -1}
BOWL = {"xx": 1, "yy": 1}
ROSENBROCK = {"xxxx": 100, "xxy": -200, "yy": 100, "xx": 1, "x": -2, "one": 1}
HALF = np.sqrt(0.5)


def times(factor, function):
    return {term: factor * coefficient for term, coefficient in function.items()}


# The program, and the magnitudes of its minimiser. NaN stands for any.
MINIMA = {
    "a line on a circle": (program({"x": 3, "y": 4}, (1, 0), [CIRCLE]), (0.6, 0.8)),
    "a line on a disc": (program({"x": 3, "y": 4}, at_most=[CIRCLE]), (0.6, 0.8)),
    "a start where the row has no gradient": (program({"x": 3, "y": 4}, equal=[CIRCLE]), (0.6, 0.8)),
    "a row given twice": (program({"x": 3, "y": 4}, (2, 1), [CIRCLE, times(2, CIRCLE)]), (0.6, 0.8)),
    "a tiny objective": (program({"x": 3e-7, "y": 4e-7}, (2, 1), [CIRCLE]), (0.6, 0.8)),
    "a huge objective": (program({"x": 3e8, "y": 4e8}, (2, 1), at_most=[CIRCLE]), (0.6, 0.8)),
    "a tiny row": (program({"x": 3, "y": 4}, (2, 1), at_most=[times(1e-7, CIRCLE)]), (0.6, 0.8)),
    "a huge row": (program({"x": 3, "y": 4}, (2, 1), [times(1e7, CIRCLE)]), (0.6, 0.8)),
    "a far start": (program({"x": 3, "y": 4}, (3e3, -1e4), [CIRCLE]), (0.6, 0.8)),
    "an absent row": (program({"x": 3, "y": 4}, at_most=[CIRCLE, {"one": -1e30}]), (0.6, 0.8)),
    "Rosenbrock's valley": (program(ROSENBROCK, (-1.2, 1)), (1, 1)),
    "Maratos's example": (program({"xx": 2, "yy": 2, "x": -1}, (0.8, 0.6), [CIRCLE]), (1, 0)),
    "a maximum between bounds": (program({"xx": -1, "yy": 1}, lower=-1, upper=1), (1, 0)),
    "a maximum in a box": (program({"xx": -1, "yy": -1}, lower=-1, upper=1), (1, 1)),
    "a saddle off the axes": (program({"xy": 1}, lower=-1, upper=1), (1, 1)),
    "a saddle without bounds": (program({"xx": 1, "yy": -2, "yyyy": 1}, (1, 0)), (0, 1)),
    "a maximum without curvature": (program({"xxxx": -1, "yy": 1}, lower=-1, upper=1), (1, 0)),
    "the maximum on a circle": (program({"x": 1}, (1, 0), [CIRCLE]), (1, 0)),
    "a saddle on an active row": (program({"xx": 2, "yy": 1}, (2, 0), at_most=[times(-1, CIRCLE)]), (0, 1)),
    "an indefinite Hessian": (program({"xy": -1}, (3, 0), [{"x": 1, "y": 1, "one": -2}]), (1, 1)),
    "a ring of minima": (program({"xxxx": 1, "xxyy": 2, "yyyy": 1, "xx": -2, "yy": -2}), (np.nan, np.nan)),
    "a start on a plateau": (program(BOWL, equal=[{"xxyy": 1, "one": -1}]), (1, 1)),
    "a step into NaN": (program({"x": 1, "log": -1, "yy": 1}, (30, 1)), (1, 0)),
    "a start outside the bounds": (program({"x": 1, "log": -1, "yy": 1}, (-5, 9), lower=2, upper=3), (2, 2)),
    "a fixed variable": (program({"x": 1}, equal=[CIRCLE], lower=(-2, 0.6), upper=(2, 0.6)), (0.8, 0.6)),
    "a bound without a force": (program(BOWL, (1, 1), lower=0), (0, 0)),
    "only equations": (program({}, (2, 1), [CIRCLE, {"x": 1, "y": -1}]), (HALF, HALF)),
    "a bound and a circle": (program({"x": 1, "y": 2}, at_most=[CIRCLE], lower=(-2, -0.6)), (0.8, 0.6)),
}
FAILURES = {
    "discs apart": (
        program(BOWL, (0, 2), at_most=[CIRCLE, {**CIRCLE, "x": -6, "one": 8}]),
        "LOCALLY_INFEASIBLE",
    ),
    "no real root": (program({"x": 1}, (1, 2), [{**BOWL, "one": 1}]), "LOCALLY_INFEASIBLE"),
    "a circle outside the box": (program({"x": 1}, equal=[CIRCLE], lower=2), "LOCALLY_INFEASIBLE"),
    "parallel lines": (program(BOWL, equal=[{"x": 1}, {"x": 1, "one": -1}]), "LOCALLY_INFEASIBLE"),
    "a slope": (program({"x": 1, "yy": 1}), "UNBOUNDED"),
    "a free saddle": (program({"xx": 1, "yy": -1}), "UNBOUNDED"),
    "a slope on a line": (program({"x": -1}, equal=[{"x": 1, "y": -1}], lower=0), "UNBOUNDED"),
    "NaN at the start": (program({"x": 1, "log": -1}, (-1, 0)), "NUMERICAL_ERROR"),
    "NaN in the data": (program({"xx": np.nan}), "NUMERICAL_ERROR"),
    "a NaN start": (program(BOWL, (np.nan, 0)), "INVALID_DATA"),
    "crossed bounds": (program(BOWL, lower=1, upper=0), "INVALID_DATA"),
}
_result = solved_together({name: case[0] for name, case in (MINIMA | FAILURES).items()})


@pytest.fixture(params=["float64", pytest.param("float32", marks=[pytest.mark.x64_off, pytest.mark.lengthy])])
def dtype(request):
    return request.param


@pytest.fixture
def tolerance(dtype):
    return 1e-5 if dtype == "float64" else 1e-3


@pytest.mark.parametrize("name", MINIMA)
def test_it_finds_a_minimum(name, dtype, tolerance):
    solution, gradient = _result(name, dtype)
    expected = np.array(MINIMA[name][1])
    assert solution.status == Status.SOLVED and solution.x.dtype == dtype
    close(np.where(np.isnan(expected), np.nan, np.abs(solution.x)), expected, tolerance)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize("name", ["the maximum on a circle", "a ring of minima"])
def test_it_leaves_a_maximum_that_looks_like_the_minimum(name, dtype, tolerance):
    close(_result(name, dtype)[0].objective, -1, tolerance)


@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_has_its_status_a_finite_point_and_no_derivative(name, dtype):
    solution, gradient = _result(name, dtype)
    assert Status(solution.status).name == FAILURES[name][1]
    assert np.isfinite(solution.x).all()
    assert not any(leaf.any() for leaf in jax.tree.leaves(gradient))


def test_an_infeasible_program_ends_at_its_least_violation(dtype, tolerance):
    solution, _ = _result("discs apart", dtype)
    close(solution.x, [1.5, 0], tolerance)
    close(solution.primal_residual, 1.25, tolerance)
    close(_result("a slope", dtype)[0].certificate.x, [-1, 0])


@pytest.mark.parametrize(("name", "rows"), [("a line on a circle", "equal"), ("a line on a disc", "at_most")])
def test_a_derivative_that_is_all_from_the_rows_curvature(name, rows, dtype, tolerance):
    """The minimiser of aᵀx on ‖x‖² + b = 0 is −√(−b) a / ‖a‖, and the value is −√(−b) ‖a‖."""
    solution, gradient = _result(name, dtype)
    close(gradient["f"][1:3], [-16 / 125, 12 / 125], tolerance)
    close(gradient[rows][0, TERMS.index("one")], 0.3, tolerance)
    close(solution.dual[rows == "at_most"][0], -2.5, tolerance)
    assert not gradient["x0"].any() and solution.dual.inequalities[1] == 0


def test_the_derivative_with_a_row_given_twice(dtype, tolerance):
    close(_result("a row given twice", dtype)[1]["f"][1:3], [-16 / 125, 12 / 125], tolerance)


def test_the_derivative_with_an_indefinite_hessian(dtype, tolerance):
    """a x − x y on x + y = 2 is least at x = 1 − a / 2."""
    close(_result("an indefinite Hessian", dtype)[1]["f"][1:3], [-0.5, 0.5], tolerance)


@pytest.mark.parametrize("name", ["a bound and a circle", "a fixed variable"])
def test_the_derivative_in_a_bound(name, dtype, tolerance):
    """x² + y² = 1, with y at its bound."""
    solution, gradient = _result(name, dtype)
    close(gradient["lower"] + gradient["upper"], [0, -solution.x[1] / solution.x[0]], tolerance)
