"""The way from a standard form and back, for a batch."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..._jax._batching import in_groups
from ..._jax._staging import Batch
from ..._model._residuals import Point
from ..._model._solution import Status
from ...operators._matrices import after_zeros
from ...prox.numerics._arrays import largest, nonzero
from .._base import RUNNING, Answer, Engine, Item, LastRound, Result, unstarted
from ..balanced_alm._certificates import prove, purified
from ._copies import Copies
from ._derivative import solve_tangent
from ._lagrangian import AugmentedLagrangian
from ._loop import final_point, minimised
from ._metric import Preconditioned


@dataclasses.dataclass(frozen=True)
class NewtonCGEngine(Engine):
    def solve(self, items: Batch) -> Result:
        return in_groups(lambda group, _: group.map(_solve), items, None, self.schedule.step_group)

    def solve_tangents(self, systems: Batch) -> Answer:
        return in_groups(lambda group, _: group.map(solve_tangent), systems, None, self.schedule.step_group)


def _solve(item: Item) -> Result:
    task, start, given_status = item
    copies, result, n = Copies(task.form), unstarted(task, given_status), task.form.n
    L, (y, gradient) = AugmentedLagrangian(copies.form), (start or result).point
    first, unit = Point(copies.variables(y), copies.extended(gradient)), copies.variables(task.factor.scale)
    end = minimised(L, task, unit, first, given_status)
    point = Point(*map(copies.restored, final_point(L, end, task.tolerance.by_norms)))

    status = jnp.where(end.policy.status == RUNNING, Status.MAX_STEPS, end.policy.status)
    ray = result.ray
    if task.form.m:  # without a solution, the multipliers run off along a certificate
        drift = jnp.where(status == Status.MAX_STEPS, end.drift[L.n :], 0)
        drift = purified(task.form, task.factor.scale, drift / nonzero(largest(drift)))
        proof = prove(task, point, after_zeros(n, drift))
        status, ray = jnp.where(proof.infeasible, Status.INFEASIBLE, status), proof.ray
    is_convex = jnp.stack([c.users.seems_convex() for c in L.coupled if c and c.users]).all()
    status = jnp.where(is_convex, status, Status.NUMERICAL_ERROR)
    status = jnp.where(given_status == RUNNING, status, given_status).astype(jnp.int32)

    lam = end.at.multipliers.on_inequalities[np.argsort(copies.sources())]
    lengths = Preconditioned(L).lengths(end.scales.unit).at[: L.n].set(end.scales.unit)
    pair = jnp.stack([(lam == 0).astype(lam.dtype), lam])
    return result._replace(
        point=point,
        status=status,
        steps=end.steps,
        beta=end.scales.level * task.factor.objective_scale**2,
        ray=ray,
        linearisation=LastRound(copies.restored(lengths), end.scales.level, end.policy.sigma, pair),
    )
