"""The implicit function theorem on the optimality conditions.

A solution is a pair u = (y, g) at which F(u, θ) vanishes: the residual of the linear conditions, and the
defect from the graph of the subdifferential. So du = −F′⁻¹ ∂F. The rule is written in forward mode with a
`custom_linear_solve`, which JAX can transpose and differentiate again: every mode and order comes from it.

Both F′ and its transpose reduce to one symmetric solve z = M r, which gives the (dx, dν) along the graph that
changes the residual by r. With K = [[P, Aᵀ], [A, 0]], the rest of that change is (dg, −ds) = r − Kz.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._errors import raise_if
from .._jax._reduce import stored
from .._linear._step import Scalar
from .._model._form import StandardForm, Vector
from .._model._residuals import Point, residual
from ..engines._optimum import Optimum
from ._tangent_solve import tangent_solve

Pair = tuple[Vector, Vector]

_FAILED = (
    "The linear solve for the derivative did not converge, so the derivative would be wrong. Tighten the "
    "solve's tolerances, use float64, or pass derivative=Implicit(max_steps=...) with a higher limit. "
    "dpalm_jax.diagnose reports each item."
)


def along(function: Callable[[StandardForm], Any], form: StandardForm, tangent: Any) -> Any:
    """The tangent of `function`, computed only from the arrays that have one."""
    if not jax.tree.leaves(tangent):
        return jax.tree.map(jnp.zeros_like, function(form))
    moves = jax.tree.map(lambda _, t: t is not None, form, tangent, is_leaf=lambda leaf: leaf is None)
    leaves, structure = jax.tree.flatten(form, is_leaf=lambda leaf: leaf is None)
    flags, tangents = structure.flatten_up_to(moves), structure.flatten_up_to(tangent)

    def of_moving(*moving: Array) -> Any:
        supply = iter(moving)
        return function(
            structure.unflatten(
                [next(supply) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
            )
        )

    primals = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    return jax.jvp(of_moving, primals, [t for t in tangents if t is not None])[1]


@eqx.filter_custom_jvp
def _implicit_point(form: StandardForm, optimum: Optimum) -> tuple[Point, Vector]:
    """The optimum's point and its (x, ν), as differentiable functions of the form that it solves."""
    return optimum.point, _mixed(form.n, *optimum.point)


def implicit_outputs(form: StandardForm, optimum: Optimum) -> tuple[Point, Scalar]:
    """The point and the objective. Of the point, only x and ν carry derivatives: the user sees no more."""
    point, z = _implicit_point(form, optimum)
    y, gradient = optimum.point
    return Point(_mixed(form.n, z, y), _mixed(form.n, gradient, z)), _optimal_value(form, point, optimum)


def _checked_solve(optimum: Optimum, rhs: Vector) -> Vector:
    z, _, settled = tangent_solve(optimum, rhs)
    z = stored(jnp.where(optimum.usable, z, 0))
    return raise_if(z, optimum.usable & ~settled, [_FAILED]) if optimum.throw else z


def _change(optimum: Optimum, z: Vector, r: Vector) -> Point:
    """The (dy, dg) that holds z and changes the residual by r. Solving for (z, r) spares this product."""
    form = optimum.task.form
    # As a tangent, so that a user's product is transposed by its own rule.
    rest = r - jax.jvp(form.couple, (jnp.zeros(z.shape, z.dtype),), (z,))[1]
    return Point(_mixed(form.n, z, -rest), _mixed(form.n, rest, z))


def _solve(optimum: Optimum, across: Pair, r: Vector, defect: Vector) -> Pair:
    """A change across the graph gives the defect, and one along it what is left of r."""
    z, rest = (defect * unit for unit in across)
    return z + _checked_solve(optimum, r - optimum.task.form.couple(z) - rest), r


def _solve_transposed(optimum: Optimum, across: Pair, on_z: Vector, on_r: Vector) -> Pair:
    w, (z, rest) = _checked_solve(optimum, on_z), across
    return on_r + w, z * (on_z - optimum.task.form.couple(w)) - rest * w


def _tied(first: Vector, second: Vector) -> Pair:
    """JAX cannot transpose or differentiate a solve of which one half is constant. XLA cuts the tie."""
    return jnp.where(False, second, first), jnp.where(False, first, second)


def _mixed(n: int, on_variables: Vector, on_rows: Vector) -> Vector:
    return jnp.where(jnp.arange(len(on_rows)) < n, on_variables, on_rows)


@_implicit_point.def_jvp
@jax.default_matmul_precision("highest")
def _implicit_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    form, optimum = primals
    point, z = _implicit_point(form, optimum)
    corners, steps = optimum.corners, optimum.steps

    def conditions(form: StandardForm, point: Point) -> Pair:
        # A matrix's gradient is an outer product. XLA would compute its factors anew for every entry.
        return residual(form, stored(point)), corners.defect(form.parts, point, steps)

    on_rows, on_graph = along(lambda form: conditions(form, point), form, tangents[0])
    linear = jax.linearize(lambda point: conditions(form, point), point)[1]
    # The z and the (dg, −ds) of a change across the graph, which changes the defect by 1.
    dy, dg = corners.unit_change(steps)
    across = _mixed(form.n, dy, dg), _mixed(form.n, dg, -dy)
    unknowns: Any = jax.lax.custom_linear_solve(
        lambda unknowns: linear(_change(optimum, *unknowns)),
        _tied(-on_rows, -on_graph),
        lambda _, rhs: _solve(optimum, across, *rhs),
        lambda _, cotangent: _solve_transposed(optimum, across, *cotangent),
    )
    dz, r = _tied(*unknowns)
    return (point, z), (_change(optimum, dz, r), dz)


@eqx.filter_custom_jvp
def _optimal_value(form: StandardForm, point: Point, optimum: Optimum) -> Scalar:
    """The objective at `point`. Its first derivative is the Lagrangian's, and needs no linear solve."""
    return form.value(point.y)


@_optimal_value.def_jvp
@jax.default_matmul_precision("highest")
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    form, point, optimum = primals
    n = form.n

    def lagrangian(form: StandardForm) -> Scalar:
        # The nearest point follows a bound that moves.
        y = stored(optimum.corners.nearest(form.parts, point, optimum.steps).y)
        violation = form.A.apply(y[:n]) - form.b - y[n:]
        return form.value(y) + jnp.sum(stored(point.gradient[n:]) * violation)

    return _optimal_value(form, point, optimum), along(lagrangian, form, tangents[0])
