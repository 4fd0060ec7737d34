"""The derivative's linear system, by the KKT solver of the Newton steps.

At a solution, each coordinate's function has dg = curvature · dy, with an infinite curvature on a
corner. So the system is that of a last Newton step. Where Newton steps ended on the central path, it has
their own weights and cone scalings, which no choice of units can upset. Otherwise a function that is not
separable has a curvature along each eigenvector of its prox's Jacobian.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._staging import Batch
from ..._linear._assemble import BackEnd
from ..._linear._balance import Hints, balance, log2, mean, power_of_two, rough_units
from ..._linear._kkt import KKTSolver, Lanes, PerLane, with_stacks
from ..._linear._verified import Rounding, verified_solve
from ..._model._corners import curvatures, prox_jacobian
from ..._model._form import Part, StandardForm, Vector
from ..._model._lifting import Lifted, grouped_forms, lift
from ..._model._residuals import Point
from ..._precision import precision
from ...operators._matrices import join, split
from .._base import Linearisation
from ..conic._conversion import conic_lift
from ._solver import SCALINGS, per_cone

# On the central path, what is singular at the solution is as far from it as μ is from 0.
_CENTRAL_ROUNDING = 1e-9


class TangentSystem(NamedTuple):
    """One item's linearised conditions: P dx + dg + Aᵀdν and A dx − ds are `rhs`."""

    form: StandardForm
    point: Point
    steps: Vector  # of the prox
    linearisation: Linearisation | None
    rhs: Vector
    aim: Array


class _EquilibratedSystem(NamedTuple):
    """The lifted system in units in which it is equilibrated, and with each group's rows transformed."""

    kkt: KKTSolver
    curvature: Lanes
    ridge: Lanes | float
    inward: Callable[[Lanes], Lanes]  # for a right-hand side
    outward: Callable[[Lanes], Lanes]  # its transpose, for the solution


def _lanes(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def _on_central_path(
    systems: Batch, back_end: BackEnd, lifted_of: Callable[[TangentSystem], Lifted]
) -> _EquilibratedSystem:
    example, dtype = lifted_of(systems.example), systems.example.rhs.dtype

    def arrays(system: TangentSystem) -> tuple[Any, ...]:
        lifted, known = lifted_of(system), system.linearisation
        assert known is not None
        (pair, inequalities), added = jnp.split(known.pair, [lifted.curved_size], axis=1), 0 * known.unit
        if lifted.is_coupled:
            lifted, added = lifted.with_hessians(pair[0] * known.unit, inequalities)
        vectors = *known[:2], added * known.unit**2, pair
        return back_end.entries(lifted, dtype)[0], vectors, lifted.alphas

    entries, vectors, alphas = systems.map(arrays)
    kkt, (unit, curvature, added, pair), stacks = (
        back_end.assemble(entries, example.A._sizes[1]),
        _lanes(vectors),
        example.stacks,
    )
    first, scale = kkt.size - len(pair[0]), jnp.where(kkt.is_variable, unit, 1 / unit)
    scalings = []
    for stack, alpha in zip(stacks, alphas, strict=True):
        own = stack._replace(start=stack.start - first)
        scalings.append(SCALINGS[stack.kind].at(own.of(pair[0]), own.of(pair[1]), per_cone(alpha)))

    def mapped(vector: Lanes, function: Callable[[Any, Array], Array]) -> Lanes:
        return with_stacks(
            vector, stacks, [function(T, s.of(vector)) for T, s in zip(scalings, stacks, strict=True)]
        )

    plain = jnp.arange(kkt.size)[:, None] < (stacks[0].start if stacks else kkt.size)
    kkt = kkt.scaled(scale).transformed(stacks, [scaling.on_rows for scaling in scalings])
    ridge = jnp.where(plain, precision(dtype).derivative_ridge + kkt.pivot_rounding(stacks, added), 0)
    return _EquilibratedSystem(
        kkt,
        curvature + added + ~plain,
        ridge,
        lambda rhs: mapped(rhs * scale, lambda T, v: T.times(v)),
        lambda z: scale * mapped(z, lambda T, v: T.unscaled(v, v)[1]),
    )


def _modes(part: Part, point: Point, steps: Vector, rounding: float) -> tuple[Vector, Array | None]:
    """The curvatures of a part, and the directions in each group that they belong to."""
    if part.has_corners or not part.size:
        return curvatures((part,), point), None
    length = part.group_size
    jacobian = prox_jacobian((part,), point, steps)
    if part.separable:
        gains, vectors = jacobian(jnp.ones_like(steps)), None
    else:
        columns = jax.vmap(jacobian)(jnp.tile(jnp.eye(length, dtype=steps.dtype), part.size // length))
        gains, vectors = jnp.linalg.eigh(jnp.nan_to_num(columns.reshape(length, -1, length).swapaxes(0, 1)))
        gains = jnp.where(jnp.abs(gains - 0.5) > 0.5 - rounding, jnp.round(gains), gains).ravel()
    return jnp.maximum(1 - gains, 0) / (steps * jnp.maximum(gains, 0)), vectors


def _turned(Q: Array, groups: Any, rows: Array) -> Array:
    if len(Q) == 1:  # it may be long, and so is not repeated for each column
        return jnp.einsum("ijl,kjcl->kicl", Q[0], rows)
    return jnp.einsum("kijl,kjcl->kicl", Q[groups], rows)


def _log_common_unit(is_variable: Array, unknowns: Lanes, diagonal: Lanes) -> Lanes:
    """Without a diagonal, as in an LP, only the solution tells how the units of x compare with those of ν."""
    x, nu = (mean(log2(unknowns), side & (unknowns != 0)) for side in (is_variable, ~is_variable))
    return jnp.where(is_variable, 1, -1) * jnp.where((diagonal > 0).any(axis=0), 0, (x - nu) / 2)


def _by_modes(
    systems: Batch, back_end: BackEnd, lifted_of: Callable[[TangentSystem], Lifted], rounding: float
) -> _EquilibratedSystem:
    example, dtype, n = lifted_of(systems.example), systems.example.rhs.dtype, systems.example.form.n
    stacks = example.stacks

    def arrays(system: TangentSystem) -> tuple[Any, ...]:
        form, sizes = system.form, tuple(part.size for part in system.form.parts)
        if form.has_active_sets:
            curvature, rotations = curvatures(form.parts, system.point), []
        else:
            cut = zip(form.parts, *(split(v, sizes) for v in (*system.point, system.steps)), strict=True)
            modes = [(part, *_modes(part, Point(y, g), steps, rounding / 10)) for part, y, g, steps in cut]
            own = [c if Q is None else jnp.zeros_like(c) for part, c, Q in modes if not part.is_slack]
            own += [c for part, c, Q in modes if part.is_slack and Q is None]
            curvature = join(own + [c for _, c, Q in modes if Q is not None], dtype)
            rotations = [jnp.moveaxis(Q, 1, 2) for *_, Q in modes if Q is not None]
        entries, diagonal = back_end.entries(lifted_of(system), dtype)
        unknowns = jnp.concatenate([system.point.y[:n], system.point.gradient[n:]])
        unit = None if system.linearisation is None else system.linearisation.unit
        # In an LP only the costs tell a stray entry from a unit.
        cost = form.q + form.piecewise_field("slope")[:n] if form.has_active_sets else 0 * form.q
        slope = jnp.pad(cost, (0, len(curvature) - n))
        return entries, (curvature + diagonal, slope, rotations, unknowns, unit)

    entries, vectors = systems.map(arrays)
    kkt, (curvature, slope, rotations, unknowns, unit) = back_end.assemble(entries, n), _lanes(vectors)
    is_variable, maps = kkt.is_variable, [functools.partial(_turned, Q) for Q in rotations]
    if unit is None:  # equilibrate what is left without the variables on corners and the rows that are slack
        diagonal = jnp.where(is_variable, curvature, 1 / curvature)
        present = jnp.isfinite(diagonal)
        left = kkt.scaled(with_stacks(present.astype(dtype), stacks, [1.0] * len(stacks)))
        zeros = jnp.zeros_like(curvature)
        sizes = unknowns * present if example.T is None else zeros
        hints = Hints(jnp.where(jnp.isfinite(curvature), curvature, 0), slope * present, sizes)
        # Before the rotation, which leaves rounding in place of zeros.
        left, logs = rough_units(left, hints, stacks)
        logs = balance(left.transformed(stacks, maps), jnp.where(present, diagonal, 0), stacks, logs)
        if example.T is None:
            logs += _log_common_unit(
                is_variable,
                jnp.where(present, unknowns / power_of_two(logs), 0),
                jnp.where(present, diagonal, 0),
            )
        unit = power_of_two(jnp.where(is_variable, logs, -logs))
    scale = jnp.where(is_variable, unit, 1 / unit)

    def rotated(vector: Lanes, subscripts: str) -> Lanes:
        pieces = [jnp.einsum(subscripts, Q, s.of(vector)) for Q, s in zip(rotations, stacks, strict=True)]
        return with_stacks(vector, stacks, pieces)

    # A Gram matrix has entries of 1 / ridge, and a null vector is found only if the ridge outweighs the
    # margin that its factor adds for their rounding. Float32 has no room for that.
    least_ridge = math.sqrt(20 * kkt.gram_side * jnp.finfo(jnp.float64).eps)
    return _EquilibratedSystem(
        kkt.transformed(stacks, maps).scaled(scale),
        curvature * unit**2,
        max(precision(dtype).derivative_ridge, least_ridge),
        lambda rhs: scale * rotated(rhs, "kijl,kjl->kil"),
        lambda z: rotated(z * scale, "kjil,kjl->kil"),
    )


def direct_solve(systems: Batch, back_end: BackEnd, data_dtype: Any) -> tuple[Array, PerLane]:
    """Each item's (dx, dν), and its residual over what its aim allows."""
    dtype, n, known = systems.example.rhs.dtype, systems.example.form.n, systems.example.linearisation
    central, eps = known is not None and known.digits is not None, float(jnp.finfo(data_dtype).eps)
    entries = max(30 * eps, _CENTRAL_ROUNDING if central else 1e-12)
    rounding = Rounding(entries, 4 * eps if systems.example.form.has_active_sets else entries)

    def lifted_of(system: TangentSystem) -> Lifted:
        return conic_lift(system.form, dtype) if central else lift(system.form, grouped_forms(system.form))

    def lifted_rhs(system: TangentSystem) -> tuple[Vector, Array]:
        return lifted_of(system).lifted_rhs(system.rhs, n), system.aim

    def lowered(system: TangentSystem, z: Vector) -> Vector:
        return lifted_of(system).lowered(z, n, system.form.m)

    if central:
        scaled = _on_central_path(systems, back_end, lifted_of)
    else:
        scaled = _by_modes(systems, back_end, lifted_of, entries)
    rhs, aim = _lanes(systems.map(lifted_rhs))
    weights = jnp.where(scaled.kkt.is_variable, scaled.curvature, -1 / scaled.curvature)
    z, excess = verified_solve(scaled.kkt, weights, scaled.ridge, scaled.inward(rhs), aim, rounding)
    return systems.map(lowered, scaled.outward(z).T), excess
