"""Tests for degeneracy, by probing the linearised optimality conditions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model._corners import Corners
from .._model._residuals import Point, residual
from ..engines._base import Answer, prox_steps
from ..engines._optimum import Optimum
from ..operators._function import probe
from ._tangent_solve import tangent_solve

Flag = Bool[Array, ""]


def examine(optimum: Optimum) -> tuple[Flag, Flag, Flag, Answer]:
    """Whether the solution is on a kink, whether x and the dual can move freely, and a trial solve."""
    (form, factor), point, steps = optimum.task[:2], optimum.point, prox_steps(optimum.task, optimum.beta)
    n, corners, direction = form.n, Corners.at(form.parts, point), probe(point.y.shape, form.dtype)
    scale = factor.scale * factor.objective_scale
    dual_scale = optimum.beta / scale

    # For a random z along the graph, M Kz is z without its part in the null space of K.
    linear = jax.linearize(lambda point: corners.nearest(form.parts, point, steps), point)[1]
    move = linear(Point(direction * scale, jnp.where(corners.held, direction * dual_scale, 0)))
    unknowns = jnp.concatenate([move.y[:n], move.gradient[n:]])
    answer = tangent_solve(optimum, form.couple(unknowns) + jnp.concatenate([move.gradient[:n], -move.y[n:]]))
    x_free = jnp.abs((unknowns - answer.z) / scale)[:n].max() > 1e-2
    dual_free = jnp.abs((unknowns - answer.z) / dual_scale)[n:].max(initial=0) > 1e-2

    # The prox's input is known only to about the residual, so a kink within a multiple of that is at it.
    p = point.y + steps * point.gradient
    error = residual(form, point) / jnp.concatenate([dual_scale[:n], scale[n:]])
    size = jnp.maximum(jnp.abs(point.y / scale), jnp.abs(point.gradient / dual_scale)).max()
    radius = 30 * jnp.abs(error).max() + jnp.finfo(form.dtype).eps ** 0.6 * size
    nudge = radius * scale * jnp.sign(direction)
    ahead, behind = (
        jax.jvp(lambda p: form.prox(p, steps), (p + by,), (jnp.sign(direction),))[1] for by in (nudge, -nudge)
    )
    return jnp.abs(ahead - behind).max() > 0.05, x_free, dual_free, answer
