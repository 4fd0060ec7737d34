"""Policy: when to drop the anchor, and how to move β."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax._reduce import statistics
from ..._linear._step import Scalar
from ..._linear.dense._spectral import Spectral
from ..._model._form import Vector
from ..._precision import precision
from ...operators._matrices import after_zeros
from .._base import Task

_SUFFICIENT, _NECESSARY, _LONG = 0.4, 0.8, 0.2
_PLAIN_RELAXATION = 1.75
_PLAIN_RATE = 0.93  # a step; plain steps that gain less give way to anchored ones
_LARGEST_MOVE = 10


class Epoch(NamedTuple):
    """The run of steps since the last restart. Vectors hold the moving coordinates, normalised."""

    p: Vector  # the iterate: the input of the next prox
    anchor: Vector
    anchor_y: Vector
    age: Scalar
    anchored: Bool[Array, ""]
    first_residual: Scalar
    last_residual: Scalar


class Landing(NamedTuple):
    """Where the latest steps ended."""

    y: Vector
    gradient: Vector
    change: Vector  # the fixed-point residual of the last step
    stride: int  # the steps since the last review
    steps: Int[Array, ""]
    imbalance: Scalar  # at the last check
    primal_is_done: Bool[Array, ""]  # likewise
    may_cap_beta: bool  # no interior-point finish will follow, and no eliminated quadratic settles the dual


def begin_epoch(
    y: Vector, gradient: Vector, beta: Scalar, anchored: Bool[Array, ""], residual: Scalar
) -> Epoch:
    p = y + gradient / beta
    return Epoch(p, p, y, jnp.zeros_like(beta), anchored, residual, residual)


def relax(epoch: Epoch, p: Vector, change: Vector, reflects: Vector, age: Scalar) -> Vector:
    """Over-relax the step, or reflect it and give the anchor a weight of 1/(age + 2) (Halpern)."""
    alpha = jnp.where(reflects, jnp.where(epoch.anchored, 2, jnp.asarray(_PLAIN_RELAXATION, p.dtype)), 1)
    moved = p + alpha * change
    return moved + epoch.anchored / (age + 2) * (epoch.anchor - moved)


def beta_range(task: Task) -> Scalar | float:
    """How far β may be from 1. A factor with a quadratic in it loses accuracy further out."""
    limits, solver = precision(task.form.dtype), task.factor.step_solver
    if not isinstance(solver, Spectral):
        return limits.beta_range
    return jnp.where(solver.fixed_beta, 1, jnp.asarray(limits.spectral_beta_range, task.form.dtype))


def _is_flat(task: Task) -> Bool[Array, ""]:
    """Whether the objective has no quadratic term."""
    curvatures = [jnp.any(part.known_terms().curvature) for part in task.form.parts]
    return ~jnp.any(jnp.array([task.form.P is not None, *curvatures]))


def first_guess(task: Task) -> tuple[Scalar, Bool[Array, ""]]:
    """β as (the size of the gradient) / (the size of the solution), and whether to anchor from the start.

    Plain steps are twice as fast where the objective is curved, and spiral slowly where it is not.
    """
    form, factor = task.form, task.factor
    if isinstance(factor.step_solver, Spectral):
        return factor.step_solver.balanced_beta(), jnp.array(False)
    slope = jnp.abs(form.piecewise_field("slope")) + form.piecewise_field("jump") / 2
    slope = jnp.abs(jnp.pad(form.q, (0, form.m))) + jnp.where(form.piecewise_field("curvature") > 0, 0, slope)
    curvature = form.piecewise_field("curvature") * factor.scale**2
    gradient, solution, total, curved = statistics(
        [
            (slope * factor.scale) ** 2,
            (after_zeros(form.n, form.b) / factor.scale) ** 2,
            curvature,
            jnp.sign(curvature),
        ]
    )
    beta = jnp.where(solution > 0, jnp.sqrt(gradient / solution), 0) + total / jnp.maximum(curved, 1)
    beta = beta * factor.objective_scale**2 + float(form.P is not None)
    return jnp.where(beta > 0, jnp.clip(beta, 1 / beta_range(task), beta_range(task)), 1), _is_flat(task)


def balancing_beta(task: Task, y: Vector, gradient: Vector, fallback: Scalar) -> Scalar:
    """The β at which y and g/β, both normalised, are of one size, or `fallback` if either is zero."""
    primal, dual = statistics([y**2, gradient**2])
    ratio = jnp.clip(jnp.sqrt(dual / primal), 1 / beta_range(task), beta_range(task))
    return jnp.where((primal > 0) & (dual > 0), ratio, fallback)


def _representable(task: Task, beta: Scalar, y_size: Scalar, gradient_size: Scalar) -> Scalar:
    """The nearest β at which p = y + g/β holds both y and g to a tenth of the tolerance."""
    eps, objective_scale = jnp.finfo(beta.dtype).eps, task.factor.objective_scale
    rtol = jnp.maximum(task.tolerance.rtol, eps**0.6)
    least = eps * gradient_size / (rtol * y_size + task.tolerance.atol / objective_scale) * 10
    most = (rtol * gradient_size + task.tolerance.atol * objective_scale) / (eps * y_size) / 10
    beta = jnp.where((y_size > 0) & (gradient_size > 0), jnp.clip(beta, least, most), beta)
    return jnp.clip(beta, 1 / beta_range(task), beta_range(task))


def review(task: Task, epoch: Epoch, beta: Scalar, landing: Landing) -> tuple[Epoch, Scalar]:
    """Restart from the landing if it is time, with β nearer to the ratio of dual to primal movement."""
    y, gradient, change, stride, steps, imbalance, primal_is_done, _ = landing
    primal_move = y - epoch.anchor_y
    dual_move = gradient / beta - (epoch.anchor - epoch.anchor_y)
    *squares, y_size, gradient_size = statistics(
        [v**2 for v in (change, primal_move, dual_move, epoch.p)], [jnp.abs(y), jnp.abs(gradient)]
    )
    residual, primal, dual, size = map(jnp.sqrt, squares)

    slow = residual > _PLAIN_RATE**stride * epoch.last_residual
    restart = (
        ~epoch.anchored
        | (residual <= _SUFFICIENT * epoch.first_residual)
        | ((residual <= _NECESSARY * epoch.first_residual) & (residual > epoch.last_residual))
        | (epoch.age >= _LONG * steps.astype(beta.dtype))
    )
    noise = 10 * jnp.finfo(beta.dtype).eps * size + jnp.finfo(beta.dtype).tiny
    ratio = (dual + noise) / (primal + noise)
    # Anchored steps on a flat objective gain from a larger β. On a curved one the movement alone leaves
    # the dual residual far behind the primal, so the two are drawn together.
    anchored_bias = jnp.where(_is_flat(task), 2, jnp.sqrt(jnp.clip(imbalance, 1e-3, 1e3)))
    bias = jnp.where(epoch.anchored, anchored_bias, 1)
    move = jnp.clip(jnp.sqrt(ratio * bias), 1 / _LARGEST_MOVE, _LARGEST_MOVE)
    if landing.may_cap_beta:
        # A growing β would go on finding entries far below the tolerance, and each one upsets the dual.
        move = jnp.where(primal_is_done, jnp.minimum(move, 0.5), move)
    moved = _representable(task, beta * move, y_size, gradient_size)

    fresh = begin_epoch(y, gradient, moved, epoch.anchored | slow, residual * jnp.sqrt(beta / moved))
    continued = epoch._replace(last_residual=residual)
    return jax.tree.map(lambda a, b: jnp.where(restart, a, b), (fresh, moved), (continued, beta))
