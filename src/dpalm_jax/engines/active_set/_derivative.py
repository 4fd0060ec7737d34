"""The derivative's linear system, by the factor of the last working set.

It is the quadratic program on that set whose linear term and corners are the right-hand side.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax._reduce import anywhere, statistics, stored, tied, while_loop
from ..._jax._staging import Batch
from ..._model._form import StandardForm, Vector
from .._base import WorkingSet
from ..conic._conversion import conic_lift
from ._basis import Basis
from ._lanes import Numbers, Vectors, picked, together
from ._matrices import SmallKKT
from ._set_up import given_program

_PASSES = 6


class _WorkingSetRefinement(NamedTuple):
    unknowns: Float[Array, "2 n lanes"]  # x and u
    gradient: Vectors  # of each coordinate's function, with its multiplier
    residuals: Float[Array, "2 n lanes"]  # the dual and the primal
    error: Numbers
    passes: Numbers


def solve_on_working_sets(
    forms: Batch, sets: WorkingSet, rhs: Float[Array, "items y"], aim: Numbers
) -> tuple[Float[Array, "items y"], Numbers]:
    """The (dx, dν) for which P dx + dg + Aᵀdν and A dx − ds are `rhs`, and its relative error."""
    dtype: Any = aim.dtype

    def lifted_rhs(form: StandardForm, rhs: Vector) -> Vector:
        return conic_lift(form, dtype).lifted_rhs(rhs.astype(dtype), form.n)

    given = given_program(forms, dtype)
    kkt, is_variable, n = given.kkt, given.is_variable, given.kkt.n
    assert isinstance(kkt, SmallKKT)
    numbers = stored(sets.numbers.T.astype(dtype))
    held, unit = numbers[:n], numbers[n + n * n :]
    scale = jnp.where(is_variable, unit, 1 / unit)
    r, curvature = together(forms.map(lifted_rhs, rhs).T * scale, given.curvature * unit**2)
    slope, corners = jnp.where(is_variable, -r, -curvature * r), jnp.where(held < n, 0, picked(r, held))
    kkt = stored(kkt.scaled(scale))
    dual = kkt.on_variables(slope) if kkt.has_curved_rows else slope[:n]
    given_residuals = together(dual, corners)
    data = kkt, kkt.hessian(curvature), numbers, curvature, slope, given_residuals

    def refined(state: _WorkingSetRefinement) -> _WorkingSetRefinement:
        kkt, H, numbers, curvature, slope, (_, corners) = tied(data, state.unknowns)
        basis, going = Basis(numbers[n : n + n * n].reshape(n, n, -1), numbers[:n]), state.error > aim
        dx, du = basis.solve(H, *state.residuals)
        x, u = unknowns = stored(state.unknowns + jnp.where(going, jnp.stack([dx, du]), 0))
        y = kkt.values(x)
        gradient = stored(slope + curvature * y + basis.spread(u, kkt.size))
        dual, primal = residuals = together(
            kkt.coupled(x) + kkt.on_variables(gradient), corners - basis.collect(y)
        )
        sizes = [jnp.abs(v) for v in (dual, primal, dx, du, slope[: kkt.n], corners, x, u, H.diagonal * x)]
        broken, *sizes = statistics([0 * (dual + primal)], sizes)
        on_dual, on_primal, in_x, in_u, of_slope, of_corners, of_x, of_u, of_Hx = sizes
        tiny = jnp.finfo(dtype).tiny
        of_gradient, of_x = of_slope + of_u + of_Hx + tiny, of_x + of_corners + tiny
        # Where x is not unique a residual stays, and where it is ill-determined a small one proves little.
        error = jnp.fmin(
            jnp.maximum(on_dual / of_gradient, on_primal / of_x), jnp.maximum(in_x / of_x, in_u / of_gradient)
        )
        error = jnp.where(going, error + broken, state.error)
        return _WorkingSetRefinement(unknowns, gradient, residuals, error, state.passes + 1)

    start = _WorkingSetRefinement(
        jnp.zeros_like(given_residuals), slope, given_residuals, aim + jnp.inf, 0 * aim
    )
    end = while_loop(lambda state: anywhere((state.error > aim) & (state.passes < _PASSES)), refined, start)
    z = (jnp.concatenate([end.unknowns[0], end.gradient[kkt.n :]]) * scale).T
    return forms.map(lambda form, z: conic_lift(form, dtype).lowered(z, form.n, form.m), z), end.error
