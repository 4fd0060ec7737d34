"""Every decision between two Newton steps: when the multipliers move, how σ grows, and when to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from ..._linear._step import Scalar
from ..._model._solution import Status
from ...prox.numerics._arrays import Flag, largest, nonzero
from .._base import RUNNING
from ..balanced_alm._progress import AIM
from ._metric import Scales
from ._step import NewtonStep, Subproblem, largest_term

_FIRST_SIGMA, _GROWTH, _EXPECTED_GAIN = 10.0, 5.0, 0.2  # σ grows after a round that gains less
_LONGEST_ROUND = 20  # Newton steps
_LOOSEST_FORCING = 0.1
_STALE = 10  # a fall of the level in one step
_OFFSET = 100  # |x| over this counts as a length, even if x is all offset
_PATIENCE = 100  # Newton steps in which the error must halve


class RoundPolicy(NamedTuple):
    sigma: Scalar
    radius: Scalar
    forcing: Scalar
    direction: Scalar  # the size of the last
    violation: Scalar  # at the end of the last round
    age: Int[Array, ""]  # of this round. Zero after a step that ends one
    best: Scalar  # the error when it last halved
    stalls: Int[Array, ""]  # the steps since then
    reference: Scalar  # the objective's gradient at a cold start, or when |x| last doubled
    status: Int[Array, ""]

    @classmethod
    def first(cls, reference: Scalar, status: Array, dtype: DTypeLike) -> "RoundPolicy":
        sigma, far, forcing = jnp.array([_FIRST_SIGMA, jnp.inf, _LOOSEST_FORCING / 3], dtype)
        return cls(sigma, far, forcing, far, far, jnp.int32(0), far, jnp.int32(0), reference, status)


class _Lengths(NamedTuple):
    """Each is the largest entry, in `scales.unit`."""

    x: Scalar
    terms: Scalar  # of the gradient, over the level
    inner: Scalar  # √(|f| / level) an entry, which bounds the terms that cancel inside ∇f
    violation: Scalar  # of the constraints and of complementarity
    typical: Scalar  # |x| without its offset
    rounding: Scalar  # of x
    noise: Scalar  # what rounding inside f and g may add

    @classmethod
    def of(cls, step: NewtonStep, problem: Subproblem) -> "_Lengths":
        (unit, level), at, n, eps = step.scales, step.at, len(step.x), jnp.finfo(step.x.dtype).eps
        x, terms = largest(step.x / unit), largest_term(at, problem.units) / level
        inner = jnp.sqrt(at.value / level / n)
        typical = jnp.minimum(x, terms + inner + x / _OFFSET)
        noise = 2 * eps * n**0.5 * jnp.where(step.is_curved, terms + inner, typical)
        return cls(x, terms, inner, problem.violation(at.multipliers), typical, 4 * eps * x, noise)


def _is_solved(step: NewtonStep, sizes: _Lengths, policy: RoundPolicy, tau: Scalar, is_free: bool) -> Flag:
    """By the length of the steps to come, which neither the units nor an offset of x disguise."""
    eps = jnp.finfo(tau.dtype).eps
    # Each step without progress makes more rounding credible, up to the tolerance.
    credible = jnp.minimum(eps * 2 ** jnp.minimum(policy.stalls, 60).astype(tau.dtype), tau)
    allowed = jnp.maximum(AIM * tau, credible) * sizes.typical + sizes.rounding
    allowed += jnp.where(policy.stalls > 1, sizes.noise, 0)
    if is_free:
        remaining = step.direction * jnp.fmin(10 * step.after / step.before, 1)
    else:  # a step across a penalty is short and lowers the gradient, however far x has to go along it
        remaining = jnp.maximum(step.direction, policy.direction / 30)
    cancelled = jnp.minimum(credible, 30 * eps) * (sizes.terms + sizes.inner)
    is_rounding = step.before <= cancelled + jnp.where(step.is_curved & is_free, sizes.rounding / 2, 0)
    # Far out along a ray, the rounding of x would excuse any gradient.
    has_fallen = (
        step.after <= policy.reference / step.scales.level / 30 + tau * sizes.terms + 30 * eps * sizes.inner
    )
    return ((remaining <= allowed) | is_rounding) & (sizes.violation <= allowed) & has_fallen


def _next_radius(step: NewtonStep, sizes: _Lengths, sigma: Scalar, tau: Scalar) -> Scalar:
    """Wider after a full step. Never so small that the damping could pass for convergence."""
    moved, radius = step.length * step.direction, step.radius
    wider = jnp.minimum(jnp.maximum(4 * radius, 10 * moved), radius + 1e6 * (moved + sizes.x))
    narrower = jnp.minimum(radius, jnp.sqrt(radius) * jnp.sqrt(3 * moved))
    least = 10 * sigma * (AIM * tau * sizes.typical + sizes.rounding + sizes.noise)
    return jnp.maximum(
        jnp.where(step.length >= 0.5, wider, narrower), jnp.maximum(least, 10 * tau * sizes.typical)
    )


def next_policy(
    policy: RoundPolicy,
    step: NewtonStep,
    problem: Subproblem,
    x: Array,
    last: Scales,
    tau: Scalar,
    is_free: bool,
) -> RoundPolicy:
    """After a step from x, with penalties for the `last` scales. What `is_free` has no multipliers."""
    sizes, eps, sigma = _Lengths.of(step, problem), jnp.finfo(x.dtype).eps, policy.sigma
    violation, floor = sizes.violation, sizes.rounding + sizes.noise
    error = jnp.maximum(step.after / sigma, violation) / nonzero(sizes.x + sizes.terms + sizes.inner)
    has_gained, has_doubled = error < policy.best / 2, sizes.x > 2 * largest(x / step.scales.unit)
    policy = policy._replace(
        best=jnp.where(has_gained, error, policy.best),
        stalls=jnp.where(has_gained, 0, policy.stalls + 1),
        reference=jnp.where(
            has_doubled, jnp.maximum(step.terms, sizes.terms) * step.scales.level, policy.reference
        ),
    )

    # A round ends once the gradient is small beside the change of the multipliers, σ · violation.
    ends = (step.after <= sigma * violation / 10) | (policy.age >= _LONGEST_ROUND)
    ends |= step.direction <= floor
    # The multipliers would keep the mistake of a penalty that was guessed, or is out of date.
    ends &= jnp.isfinite(policy.radius) & (
        (last.level < _STALE * step.scales.level) | (policy.age >= _LONGEST_ROUND)
    )
    is_slow = (
        ends & (step.length >= 0.5) & (violation > jnp.maximum(_EXPECTED_GAIN * policy.violation, 3 * floor))
    )
    # The multipliers carry the rounding of z times ρ.
    bearable = sizes.terms / nonzero(sizes.rounding)
    stiffest = jnp.where(bearable > 0, jnp.clip(eps**-0.4, tau * bearable, bearable / 100), eps**-0.4)
    grown = jnp.where(is_slow & (sigma < stiffest), _GROWTH * sigma, sigma)
    # Under too stiff a penalty the steps crawl along a curved boundary.
    sigma = jnp.where(policy.age < _LONGEST_ROUND, grown, jnp.maximum(sigma / _GROWTH, _FIRST_SIGMA))

    # Eisenstat and Walker's rule. Under a penalty, σ times as much of the residual lies across it as along.
    gain = jnp.fmin(step.after / step.before, 1)
    forcing = (
        jnp.clip(gain / 2, eps**0.25, _LOOSEST_FORCING) if is_free else jnp.maximum(0.3 / sigma, 100 * eps)
    )

    status = jnp.where(policy.stalls >= _PATIENCE, Status.MAX_STEPS, RUNNING)
    status = jnp.where(_is_solved(step, sizes, policy, tau, is_free), Status.SOLVED, status)
    is_sound = jnp.isfinite(step.direction + step.after + violation) & ~step.is_concave
    return policy._replace(
        sigma=sigma,
        radius=_next_radius(step, sizes, sigma, tau),
        forcing=forcing,
        direction=step.direction,
        violation=jnp.where(ends, violation, policy.violation),
        age=jnp.where(ends, 0, policy.age + 1),
        status=jnp.where(is_sound, status, Status.NUMERICAL_ERROR).astype(jnp.int32),
    )
