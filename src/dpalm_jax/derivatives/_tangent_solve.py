"""The derivative's symmetric solve z = M r, for one item. The plan's engines do it for the whole batch."""

import jax.numpy as jnp

from .._jax._batching import by_device
from .._jax._reduce import statistics
from .._jax._staging import staged
from .._model._form import Vector
from ..engines._base import Answer
from ..engines._optimum import Optimum
from ..engines._phases import solve_tangents


def tangent_solve(optimum: Optimum, rhs: Vector) -> Answer:
    """z = M rhs, or NaN if that is not settled. A NaN in `rhs` is the caller's, and passes through."""
    # Scaled to size 1, so that a tiny cotangent does not underflow when it is squared.
    broken, scale = statistics([0 * rhs], [jnp.abs(rhs)])
    wanted = optimum.usable & (broken == 0) & (scale > 0)
    widens = optimum.task.plan is None or optimum.task.plan.options.newton_dtype == "auto"
    system = optimum, jnp.where(wanted, rhs / scale, 0)
    z, error, settled = staged(by_device(solve_tangents), system, Answer(rhs, scale, wanted), widens)
    return Answer(jnp.where(wanted, jnp.where(settled, z * scale, jnp.nan), broken), error, settled | ~wanted)
