"""The implicit function theorem on the optimality conditions.

A solution is y = prox(p, θ), g = (p − y) / step, at a p where the residual G(p, θ) vanishes. So
dp = −G′⁻¹ ∂G, and dy and dg follow by the chain rule. The rule is written in forward mode with a
`custom_linear_solve`, which JAX can transpose and differentiate again: every mode and order comes from it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear._metric import Scalar
from .._model._form import StandardForm, Vector
from .._model._residuals import Point, point_at, residual
from ..solvers._base import Task
from ..solvers._progress import normalised_residual, prox_steps
from ._options import Implicit
from ._tangent_solve import Site, tangent_solve

_FAILED = (
    "The linear solve for the derivative did not converge, so the derivative would be wrong. Tighten the "
    "solve's tolerances, use float64, or pass derivative=Implicit(max_steps=...) with a higher limit. "
    "dpalm_jax.diagnose reports each item."
)


class Setting(NamedTuple):
    """All that the rule needs besides the form and the point. None of it carries a gradient."""

    task: Task
    beta: Scalar
    usable: Bool[Array, ""]  # otherwise the derivative is zero
    options: Implicit
    throw: bool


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
def implicit_point(form: StandardForm, point: Point, setting: Setting) -> Point:
    """`point`, which solves `form`, as a differentiable function of the form."""
    return point


@implicit_point.def_jvp
@jax.default_matmul_precision("highest")
def _implicit_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    form, solved, setting = primals
    point = implicit_point(form, solved, setting)
    task, root = setting.task, setting.task.factor.root
    steps = prox_steps(task, setting.beta)
    p = point.y + steps * point.gradient

    def conditions(form: StandardForm, p: Vector) -> tuple[Point, Vector]:
        point = point_at(form, p, steps)
        return point, normalised_residual(task, residual(form, point))

    site = Site(task, setting.beta, solved.y + steps * solved.gradient, setting.options)

    def solver(transposed: bool) -> Callable[[Any, Vector], Vector]:
        def solve(_: Any, rhs: Vector) -> Vector:
            answer = tangent_solve(site, jnp.where(setting.usable, rhs, 0), transposed)
            x = jnp.where(setting.usable, answer.x, 0)
            # A cotangent that is NaN already is the caller's, and passes through.
            failed = setting.usable & ~answer.settled & jnp.isfinite(rhs).all()
            return eqx.error_if(x, failed, _FAILED) if setting.throw else x

        return solve

    direct, rhs = along(lambda form: conditions(form, p), form, tangents[0])
    _, linear = jax.linearize(lambda p: conditions(form, p), p)
    dp = jax.lax.custom_linear_solve(lambda v: linear(root * v)[1], -rhs, solver(False), solver(True))
    return point, jax.tree.map(jnp.add, direct, linear(root * dp)[0])


def optimal_value(form: StandardForm, point: Point, setting: Setting) -> Scalar:
    """The objective at `point`. Its first derivative is the Lagrangian's, and needs no linear solve."""
    return _value(form, point, prox_steps(setting.task, setting.beta))


@eqx.filter_custom_jvp
def _value(form: StandardForm, point: Point, steps: Vector) -> Scalar:
    return form.value(point.y)


@_value.def_jvp
@jax.default_matmul_precision("highest")
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    form, point, steps = primals
    n = form.n

    def lagrangian(form: StandardForm) -> Scalar:
        # Through the prox, so that y follows a bound or a radius that moves.
        y = form.prox(point.y + steps * point.gradient, steps)
        violation = form.A.apply(y[:n]) - form.b - y[n:]
        return form.value(y) + jnp.sum(point.gradient[n:] * violation)

    return _value(form, point, steps), along(lagrangian, form, tangents[0])
