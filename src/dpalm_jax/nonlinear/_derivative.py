"""The derivative of a local minimum, by the implicit function theorem.

Near a solution, the active bounds and rows stay active. With G = (∇f + Aᵀy, c), the other variables and the
active rows' multipliers then solve G = 0 on their own entries, whatever the data θ. So

    [ H  Aᵀ ] [ dx ]
    [ A  0  ] [ dy ] = − ∂G/∂θ dθ − ∂G/∂x d(active bounds)

on those entries. H is the exact Hessian of the Lagrangian, with the rows' curvature, and may be indefinite.
The rule is itself differentiable, which gives higher derivatives.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax._loop import without_gradient
from .._linear._kkt import Lanes
from .._model._solution import Status
from .._precision import precision
from ._convexify import least_convex
from ._ending import Ending
from ._hessian import Evaluator, in_lanes
from ._optimality import term_scales
from ._program import SmoothProgram
from ._sparsity import Colouring
from ._system import ShiftedSystem

Outputs = tuple[Float[Array, " n+m"], Float[Array, ""]]


@eqx.filter_custom_jvp
def differentiable(program: SmoothProgram, ending: Ending, *, colouring: Colouring | None) -> Outputs:
    """The ending's (x, y) and f, as functions of the program. Unless solved, their derivative is zero."""
    f = program.values(ending.x)[0]
    return jnp.concatenate([ending.x, ending.y]), jnp.where(jnp.isnan(f), jnp.inf, f)


@differentiable.def_jvp
@jax.default_matmul_precision("highest")
def _differentiable_jvp(
    primals: Any, tangents: Any, *, colouring: Colouring | None
) -> tuple[Outputs, Outputs]:
    program, ending = primals
    outputs = point, _ = differentiable(program, ending, colouring=colouring)
    solved, n = ending.status == Status.SOLVED, program.n
    free = solved & jnp.concatenate([~(ending.at_lower | ending.at_upper), ending.active])
    # A failed item's derivatives may be NaN. In reverse, this mask drops them before items are summed.
    change = jax.tree.map(lambda tangent: jnp.where(solved, tangent, 0), tangents[0])
    is_moving = jax.tree.map(lambda _, tangent: tangent is not None, program, change)
    moving, still = eqx.partition(program, is_moving)

    def along(function: Any, point_change: Array) -> Any:
        return jax.jvp(
            lambda data, p: function(eqx.combine(data, still), p), (moving, point), (change, point_change)
        )[1]

    held = jnp.zeros(n, point.dtype)
    for active, bound in ((ending.at_lower, change.lower), (ending.at_upper, change.upper)):
        held = held if bound is None else jnp.where(active, bound, held)
    held = jnp.pad(held, (0, program.m))
    rhs = jnp.where(free, -along(lambda program, p: program.conditions(p)[0], held), 0)

    def product(vector: Array) -> Array:
        image = jax.jvp(lambda p: program.conditions(p)[0], (point,), (jnp.where(free, vector, 0),))[1]
        return jnp.where(free, image, vector)

    def solve(_: Any, rhs: Array) -> Array:
        fixed, at = without_gradient((program, point))
        return jnp.where(free, in_lanes(_solve_active, fixed, colouring, (at, free, rhs), rhs), rhs)

    total = held + jnp.where(free, jax.lax.custom_linear_solve(product, rhs, solve, symmetric=True), 0)
    slope = along(lambda program, p: program.values(p[:n])[0], total)
    return outputs, (total, jnp.where(solved, slope, 0))


def _solve_active(evaluator: Evaluator, data: tuple[Lanes, Bool[Array, "n+m lanes"], Lanes]) -> Lanes:
    point, free, rhs = data
    x, y = jnp.split(point, [evaluator.programs.example.n])
    model = evaluator.model(x, y, jnp.ones((1 + len(y), x.shape[1]), x.dtype))
    # At a bound a derivative may be infinite, as that of √x is, but it is not part of the system.
    model = jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), model)
    size = jnp.maximum(1, jnp.abs(x))
    gradient_scale = term_scales(model, y, size, jnp.zeros_like(model.f))[0]
    gradient_scale = jnp.where(jnp.any(free[: len(x)] & (gradient_scale > 0), axis=0), gradient_scale, 1)

    def factor(share: Array) -> ShiftedSystem:
        return ShiftedSystem.of(
            model, share * gradient_scale / size, jnp.zeros_like(y), gradient_scale, size, ~free
        )

    system = least_convex(factor, jnp.zeros_like(model.f))
    return system.solve(model, rhs, accuracy=100 * precision(x.dtype).finest, most_passes=30)
