"""A Newton step for QPs with a dense P: a jump to the solution that the present active set would have.

It works on the moving coordinates with one matrix for the whole batch, so it is cheap enough to try early.
"""

import jax
import jax.numpy as jnp

from ..._linear._minres import minres
from ..._linear._spectral import Spectral
from .._base import Task
from .._loop import select
from ._progress import NEVER, Progress, moving_pair, moving_prox, normalised_residual
from ._restart import begin_epoch

_FORCING = 1e-6
_EARLIEST = 40


def first_active_set_step(task: Task) -> int:
    """The steps before the first jump: about what it costs."""
    moving = sum(stop - start for start, stop in task.step_solver.spans)
    return max(moving + 20, _EARLIEST)


def active_set_step(task: Task, progress: Progress) -> Progress:
    """Let the steps go on from the Newton point, if its fixed-point residual is clearly smaller."""
    metric, result = task.step_solver, progress.result
    assert isinstance(metric, Spectral)
    # Tied to what this changes, or XLA would lift the jump out of its loop and run it when none is due.
    point, residual, epoch = jax.lax.optimization_barrier((result.point, progress.residual, progress.epoch))
    beta, (y, gradient) = metric.balanced_beta(), moving_pair(task, point)
    prox, W, p = moving_prox(task, beta), metric.coupling(beta, shared=True), y + gradient / beta
    change = metric.step_from(normalised_residual(task, residual), jnp.zeros_like(residual)).moving(beta)(
        jnp.zeros_like(y)
    )
    size = jnp.linalg.norm(change)

    # The fixed-point residual has the Jacobian −(D − W)(2D − I), and 2D − I is its own inverse.
    _, D = jax.linearize(prox, p)
    reflected = minres(lambda v: D(v) - W(v), change, _FORCING * size, len(p) // 2 + 2).x
    move = 2 * D(reflected) - reflected
    landed = prox(p + move)
    left = jnp.linalg.norm(change - (landed - y) + W(2 * (landed - y) - move))

    unknown = jnp.full_like(size, jnp.inf)
    fresh = begin_epoch(landed, beta * (p + move - landed), result.beta, epoch.anchored, unknown)
    wait = jnp.clip(result.steps - _EARLIEST, 1, NEVER - result.steps)
    return progress._replace(
        epoch=select(left < size / 2, fresh, epoch), next_active_set_step=result.steps + wait
    )
