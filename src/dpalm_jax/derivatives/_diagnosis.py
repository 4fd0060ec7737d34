"""Tests for degeneracy, by probing the linearised optimality conditions."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model._residuals import point_at, residual
from ..operators._function import probe
from ..solvers._jacobian import Linearised
from ..solvers._progress import normalised_residual, prox_steps
from ._tangent_solve import Answer, Site, tangent_solve

Flag = Bool[Array, ""]


def examine(site: Site) -> tuple[Flag, Flag, Flag, Answer]:
    """Whether p is on a kink of the prox, whether x and the dual can move freely, and a trial solve."""
    task, form, n = site.task, site.task.form, site.task.form.n
    system, factor = Linearised(task, site.beta, site.p), task.factor
    eps = jnp.finfo(form.dtype).eps

    # A move of equal size in every equilibrated variable and multiplier, in normalised coordinates.
    stretch = factor.root / factor.unit / factor.gauge
    relative = site.beta / system.penalty
    scale = jnp.concatenate([1 / stretch[:n], (stretch * relative)[n:]])
    direction = scale * probe(site.p.shape, form.dtype)

    # The solve returns the part of a direction that the conditions see. The rest is free.
    answer = tangent_solve(site, system.apply(direction), transposed=False)
    unseen = direction - answer.x
    seen_by_y = system.D(unseen)
    x_free = jnp.abs(seen_by_y / scale)[:n].max() > 1e-2
    dual_free = jnp.abs((unseen - seen_by_y) / scale)[n:].max(initial=0) > 1e-2

    # p is known only to about its fixed-point residual, so a kink within a multiple of that is at p.
    point = point_at(form, site.p, prox_steps(task, site.beta))
    error = system.precondition(normalised_residual(task, residual(form, point)))
    radius = 30 * jnp.abs(error).max() + eps**0.6 * jnp.abs(site.p / factor.root / scale).max()
    nudge = radius * factor.root * jnp.sign(direction)
    ahead, behind = (
        Linearised(task, site.beta, site.p + move).D(jnp.sign(direction)) for move in (nudge, -nudge)
    )
    return jnp.abs(ahead - behind).max() > 0.05, x_free, dual_free, answer
