"""The implicit function theorem on the optimality conditions.

A solution is a pair (y, g) = point(p, θ), at a p where the residual G(p, θ) vanishes. So
dp = −G′⁻¹ ∂G, and dy and dg follow by the chain rule. The rule is written in forward mode with a
`custom_linear_solve`, which JAX can transpose and differentiate again: every mode and order comes from it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linear._step import Scalar
from .._meshes import on_any_device
from .._model._form import StandardForm, Vector
from .._model._residuals import Point, residual
from ._tangent_solve import Optimum, tangent_solve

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
def implicit_point(form: StandardForm, optimum: Optimum) -> Point:
    """The optimum's point, which solves `form`, as a differentiable function of the form."""
    return optimum.point


def _stored(vector: Vector) -> Vector:
    """A matrix's gradient is an outer product. XLA would compute its factors anew for every entry."""
    return jax.lax.optimization_barrier(vector)


def conditions(optimum: Optimum, form: StandardForm, p: Vector) -> tuple[Point, Vector]:
    point = Point(*map(_stored, optimum.corners.point(form.parts, p, optimum.steps)))
    return point, residual(form, point)


@implicit_point.def_jvp
@jax.default_matmul_precision("highest")
def _implicit_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    form, optimum = primals
    point = implicit_point(form, optimum)
    p = optimum.corners.coordinate(point, optimum.steps)

    def solver(transposed: bool) -> Callable[[Any, Vector], Vector]:
        def solve(_: Any, rhs: Vector) -> Vector:
            # A cotangent that is NaN already is the caller's, and passes through.
            finite = jnp.isfinite(rhs).all()
            answer = tangent_solve(optimum, jnp.where(optimum.usable & finite, rhs, 0), transposed)
            x = _stored(jnp.where(optimum.usable, jnp.where(answer.settled & finite, answer.x, jnp.nan), 0))
            failed = optimum.usable & ~answer.settled
            return eqx.error_if(x, on_any_device(failed), _FAILED) if optimum.throw else x

        return solve

    direct, rhs = along(lambda form: conditions(optimum, form, p), form, tangents[0])
    _, linear = jax.linearize(lambda p: conditions(optimum, form, p), p)
    dp = jax.lax.custom_linear_solve(lambda v: linear(v)[1], -rhs, solver(False), solver(True))
    return point, jax.tree.map(jnp.add, direct, linear(dp)[0])


@eqx.filter_custom_jvp
def optimal_value(form: StandardForm, point: Point, optimum: Optimum) -> Scalar:
    """The objective at `point`. Its first derivative is the Lagrangian's, and needs no linear solve."""
    return form.value(point.y)


@optimal_value.def_jvp
@jax.default_matmul_precision("highest")
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    form, point, optimum = primals
    n, p = form.n, optimum.corners.coordinate(point, optimum.steps)

    def lagrangian(form: StandardForm) -> Scalar:
        # Through p, so that y follows a bound or a radius that moves.
        y = _stored(optimum.corners.point(form.parts, p, optimum.steps).y)
        violation = form.A.apply(y[:n]) - form.b - y[n:]
        return form.value(y) + jnp.sum(_stored(point.gradient[n:]) * violation)

    return optimal_value(form, point, optimum), along(lagrangian, form, tangents[0])
