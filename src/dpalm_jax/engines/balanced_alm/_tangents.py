"""The derivative's systems of a batch by iteration, and whether each answer can be trusted."""

import functools

import jax.numpy as jnp

from ..._jax._batching import Stage, run_stages
from ..._jax._loop import repeat
from ..._jax._reduce import statistics
from ..._jax._staging import Batch
from ..._model._form import Vector
from .._base import Answer, mended
from .._optimum import Optimum
from ._derivative import KrylovRefinement, refined
from ._jacobian import FixedPointJacobian, is_polyhedral_qp
from ._progress import normalised_residual

_ITERATIONS, _ITERATIONS_BEFORE_FACTORING = 5000, 300
_WIDEST_UNITS = 1e4  # a ratio of two scales, beyond which a factor is preferred

System = tuple[Optimum, Vector]
State = tuple[Vector, KrylovRefinement]  # with the normalised right-hand side


def _start(system: System) -> State:
    optimum, rhs = system
    # Where z is not unique, an iteration would let it follow entries that no solution needs to.
    rhs = normalised_residual(optimum.task, jnp.where(optimum.absorbs, 0, rhs))
    return rhs, KrylovRefinement.start(rhs)


def _refine(limit: int, symmetric: bool, system: System, state: State) -> State:
    optimum, (rhs, refinement) = system[0], state
    jacobian = FixedPointJacobian(optimum.task, optimum.beta, optimum.point)
    return rhs, refined(jacobian, rhs, refinement, optimum.aim, limit, symmetric)


def _answer(is_last: bool, system: System, state: KrylovRefinement) -> Answer:
    optimum, (form, factor) = system[0], system[0].task[:2]
    dy, dg = FixedPointJacobian(optimum.task, optimum.beta, optimum.point).change(state.dp)
    z = jnp.where(jnp.arange(len(dy)) < form.n, dy * factor.sqrt_step, dg / factor.sqrt_step)
    if is_last:
        return Answer(
            z,
            state.error,
            (state.stationary | (state.error <= optimum.acceptable)) & jnp.isfinite(state.error),
        )
    # Norms do not undo units that are far apart, and then a small residual says little.
    scale = factor.scale[: form.n]
    largest, inverse_least = statistics(maxima=[scale, 1 / scale])
    is_trusted = largest * inverse_least <= _WIDEST_UNITS
    if optimum.handed_over is not None:  # nor does one in a metric that the solve gave up on
        is_trusted &= ~optimum.handed_over
    return Answer(z, state.error, is_trusted & (state.strict_error <= optimum.aim))


def by_iteration(systems: Batch, group: int, is_last: bool) -> Answer:
    """By MINRES where that applies. If it `is_last`, the items that it leaves go on by least squares."""
    task, options = (optimum := systems.example[0]).task, optimum.options
    limit = (options.max_steps or _ITERATIONS) if is_last else _ITERATIONS_BEFORE_FACTORING
    symmetric = task.form.P is None or is_polyhedral_qp(task)
    refine = functools.partial(_refine, limit, symmetric)
    stage = Stage(lambda state: state[1].refining, lambda items, states: items.map(refine, states), group)
    end = run_stages([stage], systems, systems.map(_start), once=True)[1]
    answers = systems.map(functools.partial(_answer, is_last), end)

    def least_squares(system: System) -> Answer:
        refine = functools.partial(_refine, limit, False, system)
        return _answer(True, system, repeat(lambda state: state[1].refining, refine, _start(system))[1])

    if symmetric and is_last:
        return mended(answers, systems, lambda items: items.map(least_squares), group)
    return answers
