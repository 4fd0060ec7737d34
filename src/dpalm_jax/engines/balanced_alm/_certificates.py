"""Proofs of infeasibility and unboundedness, read from the direction in which the iterates drift.

A computed direction is never exact. What it proves is that no solution lies within some distance, and it
is accepted only if that distance is far beyond the size of the data and of the iterate, and if each entry of
what it misses is small beside the terms that make up that entry.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax._loop import select
from ..._jax._reduce import statistics
from ..._linear._step import Normalised, Scalar
from ..._linear.iterative._conjugate_gradients import iterated_inverse
from ..._model._form import Part, StandardForm, Vector, pooled
from ..._model._residuals import Point, Sizes
from ..._model._solution import Status
from ..._precision import precision
from ...operators._matrices import after_zeros, join, split
from .._base import RUNNING, Task
from ._progress import StepState, restarted


class DriftProof(NamedTuple):
    infeasible: Bool[Array, ""]
    descends: Bool[Array, ""]
    ray: Vector  # (x, ν), with the half that proves nothing set to zero


def _support(part: Part, d: Array) -> tuple[Array, Scalar | float]:
    if part.function is None:
        return (d if part.is_slack else jnp.zeros_like(d)), 0.0
    return part.function._support(d)


def _recession(part: Part, d: Array) -> tuple[Array, Scalar | float]:
    if part.function is None:
        return (jnp.zeros_like(d) if part.is_slack else d), 0.0
    return part.function._recession(d)


def _nearest(
    rule: Callable[[Part, Array], tuple[Array, Scalar | float]], parts: tuple[Part, ...], d: Vector
) -> tuple[Vector, Scalar]:
    pieces = split(d, tuple(part.size for part in parts))
    pairs = [
        rule(part, piece.reshape(part.shape)) for part, piece in zip(parts, pieces, strict=True) if part.size
    ]
    return join([e for e, _ in pairs], d.dtype), jnp.asarray(sum(value for _, value in pairs), d.dtype)


def _cleaned(parts: tuple[Part, ...], d: Vector, weight: Vector) -> tuple[Vector, Vector]:
    """d without the groups that are mere noise, and the square of each entry's size."""
    sizes = pooled(parts, (d * weight) ** 2)
    kept = sizes * precision(d.dtype).reach ** 2 > sizes.max(initial=0)
    return jnp.where(kept, d, 0), jnp.where(kept, sizes / weight**2, 0)


def _is_rounding(parts: tuple[Part, ...], miss: Vector, squared_terms: Vector) -> Bool[Array, ""]:
    return jnp.all(miss**2 * precision(miss.dtype).reach ** 2 <= 100 * pooled(parts, squared_terms))


def _infeasible(form: StandardForm, sizes: Sizes, nu: Vector, size: Scalar) -> tuple[Bool[Array, ""], Vector]:
    """Any feasible point has −νᵀb = ⟨−Aᵀν, x⟩ + ⟨ν, s⟩, which the domains' support functions bound."""
    n, eps = form.n, jnp.finfo(form.dtype).eps
    scale = sizes.scale
    nu, squares = _cleaned(form.slacks, nu, scale[n:])
    nu, slack_support = _nearest(_support, form.slacks, nu)
    d = -form.A.transpose_apply(nu)
    e, block_support = _nearest(_support, form.blocks, d)
    (miss,) = statistics([jnp.abs(d - e) * scale[:n]])
    demand, length, spread = statistics([-nu * form.b, jnp.abs(nu) * scale[n:], jnp.abs(nu * form.b)])
    margin = demand - slack_support - block_support
    rounding = 100 * eps * (spread + jnp.abs(slack_support) + jnp.abs(block_support))
    reach = precision(form.dtype).reach
    proved = (margin > (reach * miss + 10 * eps * length) * size + rounding) & (reach * miss <= length)
    return proved & _is_rounding(form.blocks, d - e, sizes.A_squared.transpose_apply(squares)), nu


def purified(form: StandardForm, scale: Vector, nu: Vector) -> Vector:
    """ν, corrected on its own rows by least squares, so that Aᵀν vanishes where no bound can take it up."""
    n, nu = form.n, _nearest(_support, form.slacks, _cleaned(form.slacks, nu, scale[form.n :])[0])[0]
    d = -form.A.transpose_apply(nu)
    columns = jnp.where(d != _nearest(_support, form.blocks, d)[0], scale[:n], 0)
    B = Normalised(form.A, jnp.where(nu != 0, 1 / scale[n:], 0), columns)
    tolerance = 100 * float(jnp.finfo(nu.dtype).eps)
    inverse = iterated_inverse(lambda v: B.apply(B.transpose_apply(v)), lambda v: v, tolerance)
    return nu + B.left * inverse(B.apply(columns * d))


def _descends(form: StandardForm, sizes: Sizes, dx: Vector, size: Scalar) -> tuple[Bool[Array, ""], Vector]:
    """Along (dx, A dx) every function must grow at most linearly, and the sum of the slopes be negative."""
    n, eps = form.n, jnp.finfo(form.dtype).eps
    scale = sizes.scale
    dx, squares = _cleaned(form.blocks, dx, 1 / scale[:n])
    dx, block_slope = _nearest(_recession, form.blocks, dx)
    d = form.A.apply(dx)
    e, slack_slope = _nearest(_recession, form.slacks, d)
    (miss,) = statistics([jnp.abs(d - e) / scale[n:]])
    terms = [form.q * dx, jnp.abs(dx) / scale[:n], dx * form.curvature(dx), (dx / scale[:n]) ** 2]
    slope, length, curvature, square = statistics(terms)
    descent = -(slope + block_slope + slack_slope)
    reach = precision(form.dtype).reach
    proved = (descent > (reach * miss + 100 * eps * length) * size) & (reach * miss <= length)
    proved &= _is_rounding(form.slacks, d - e, sizes.A_squared.apply(squares))
    if form.P is not None:
        stiffest = jnp.max(form.P.diagonal(form.dtype) * scale[:n] ** 2)
        flat = (curvature <= 10 * eps * stiffest * square) & (
            descent**2 * stiffest >= 100 * curvature * size**2
        )
        proved &= flat
    return proved, dx


def prove(task: Task, point: Point, drift: Vector) -> DriftProof:
    form, scale, n = task.form, task.factor.scale, task.form.n
    primal = jnp.maximum(jnp.abs(point.y), after_zeros(n, jnp.abs(form.b))) / scale
    dual = jnp.maximum(jnp.abs(point.gradient), jnp.pad(jnp.abs(form.q), (0, form.m))) * scale
    primal_size, dual_size = statistics(maxima=[primal, dual])
    infeasible, nu = _infeasible(form, task.factor.sizes, drift[n:], primal_size)
    descends, dx = _descends(form, task.factor.sizes, drift[:n], dual_size)
    descends &= ~infeasible
    return DriftProof(
        infeasible, descends, jnp.concatenate([jnp.where(descends, dx, 0), jnp.where(infeasible, nu, 0)])
    )


def accept(task: Task, progress: StepState, proof: DriftProof) -> StepState:
    """End an infeasible solve. After a ray, start afresh: unbounded needs a feasible point as well."""
    result = progress.result
    open_ended = (result.status == RUNNING) | (result.status == Status.MAX_STEPS)
    infeasible = open_ended & proof.infeasible
    new_ray = (result.status == RUNNING) & proof.descends & ~progress.has_ray
    result = result._replace(
        status=jnp.where(infeasible, Status.INFEASIBLE, result.status).astype(jnp.int32),
        ray=jnp.where(infeasible | new_ray, proof.ray, result.ray),
    )
    progress = progress._replace(result=result)
    zeros = jnp.zeros_like(result.point.y)
    afresh = progress._replace(
        result=result._replace(point=Point(zeros, zeros), beta=jnp.ones_like(result.beta)),
        residual=after_zeros(task.form.n, -task.form.b),
        has_ray=jnp.array(True),
    )
    return select(new_ray, restarted(task, afresh), progress)
