import re
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import prox

ROOT = Path(__file__).parent.parent
PUBLIC_PROBLEMS = ROOT.parent / "shared" / "problems"
needs_public_problems = pytest.mark.skipif(not PUBLIC_PROBLEMS.is_dir(), reason="no public problem sets")

each_engine = pytest.mark.usefixtures("engine")

TIGHT = {"rtol": 1e-9, "atol": 1e-9}
# error_if raises this bare, and XLA's own runtime error under jit.
SOLVE_ERROR = (RuntimeError, ValueError)


def sampled(cases, *kept):
    """Parameters, of which those at other indices than `kept` are exhaustive."""
    return [
        pytest.param(case, marks=[] if i in kept else pytest.mark.exhaustive) for i, case in enumerate(cases)
    ]


def import_nnx():
    """Flax reads JAX's private names, so an installed Flax may not import on the newest JAX."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def nearest_on_line(y, b):
    """The point nearest to y with x₁ + x₂ = b."""
    return dp.Problem(prox.SquaredDistance(y), dp.Equal([1.0, 1.0], b))


def clarabel(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12, max_iter=500)
    return problem


def equations(jaxpr):
    """Every equation, those of loops and branches included."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params, is_leaf=_is_jaxpr):
            if _is_jaxpr(inner):
                yield from equations(inner)


def _is_jaxpr(value):
    return hasattr(value, "eqns")


def lowered_text(function, *arguments, platform="cpu"):
    """The solver is traced only when it is lowered, so a jaxpr does not show it."""
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def tensor_shapes(text):
    return {tuple(map(int, shape.split("x"))) for shape in re.findall(r"tensor<(\d+(?:x\d+)*)x[a-z]", text)}


def compiled_kernels(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text().count(" fusion(")
