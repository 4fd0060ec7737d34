"""One step of Mehrotra's predictor and corrector, in the homogeneous self-dual embedding where asked.

The embedding adds two unknowns, τ and κ. With the iterate divided by τ after each step, all that is left of
it is a `growth` dτ. That adds itself to the share of the residuals that the step removes, adds −2 dτ (slack ∘
multiplier − floor) to each cone's right-hand side, and is fixed by

    (gap + κ) dτ = dy · dual − dν · violation + Σ d multiplier · (its slack's residual) =: pairing.

A step of length α then moves the iterate by α / (1 + α dτ), which lets it run off along a certificate.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._loop import select
from ..._jax._reduce import statistics, stored_together, while_loop
from ..._linear._kkt import Lanes, PerLane
from ..._linear._refine import Misses
from ..conic._guess import Guess
from ..conic._program import Program
from ..conic.cones._base import Change, Flags, OffCentre, Reach
from ..conic.cones._stack import ScaledStack
from ._safeguard import Damping, backtracked, next_damping, with_curvature
from ._system import Direction, Iterate, NewtonSystem, StepKind

# The solves of one step, which are turns of one loop so that the solve is compiled once. Only the embedding
# needs the first two, to learn how the pairing depends on dτ, and the last, to correct dτ. A warm start
# takes the last too, to undo its ridge once more.
_WITHOUT_GROWTH, _WITH_GROWTH, _PREDICTOR, _CORRECTOR, _LAST = range(5)
_TO_BOUNDARY = 0.99


class Step(NamedTuple):
    moved: Iterate
    gradient: Lanes  # on held coordinates: what the step asks of their subgradients
    solution: Lanes  # of the last linear system
    near: Lanes  # what its ridge was centred on
    length: PerLane
    off_centre: OffCentre  # an estimate
    misses: Misses  # of the last solve. Its rounding is NaN if the step is
    damping: Damping | None  # for the next step


class _Given(NamedTuple):
    """What the turns need of a request. It travels with them, or XLA would make a kernel of each number."""

    inside: Flags
    last_centring: PerLane  # the last turn that centres the ridge on the solution before, or −1
    refines: Flags
    kappa: PerLane  # zero outside the embedding
    gap: PerLane  # with κ
    degree: PerLane
    last_length: PerLane


class _Turn(NamedTuple):
    number: Int[Array, ""]
    direction: Direction
    near: Lanes  # the solution that its ridge was centred on
    rhs: tuple[Array, ...]  # of each cone's complementarity, without the growth
    reach: Reach
    given: _Given
    growth: PerLane
    pairing: PerLane
    pairing_slope: PerLane  # in the growth
    share: PerLane  # of the residuals to remove, without the growth
    kappa_rhs: PerLane
    misses: Misses


def _length(inverse_length: PerLane, to_boundary: Any = 1.0) -> PerLane:
    return to_boundary / jnp.maximum(inverse_length, to_boundary)


def _centring(predictor: _Turn, is_curved: bool) -> tuple[PerLane, PerLane]:
    """The share of μ to keep, from how far the predictor got, and the weight of its second-order term."""
    given, length = predictor.given, _length(predictor.reach.inverse_length)
    left = jnp.clip(1 - length + length**2 * predictor.reach.second_order / given.gap, 0, 1)
    # That term is a full step's, and would swamp the rest where only a short one fits.
    trust = jnp.minimum(4 * length, 1) ** 2
    if is_curved:  # there even a short step cuts the gap, and off centre the term misleads in a long one too
        left, trust = jnp.maximum(left, 1 - length), trust * jnp.minimum(3 * given.last_length, 1) ** 2
    return jnp.where(given.inside & (given.gap > 0), left**3, 0), trust


def _take_turn(system: NewtonSystem, affine: tuple[Array, ...], embeds: Array, last: _Turn) -> _Turn:
    index, given, corrects = last.number, last.given, last.number == _CORRECTOR
    kappa, gap, (centring, trust) = given.kappa, given.gap, _centring(last, bool(system.program.curved))
    mu = centring * gap / given.degree
    kappa_rhs = jnp.where(
        corrects, mu - kappa + trust * kappa * last.growth * (1 + last.growth), last.kappa_rhs
    )
    # Residuals that fell faster than the gap would send the point off along any face that has no end.
    share = jnp.where(corrects, 1 - centring, last.share)
    secant = last.growth + (last.pairing - gap * last.growth) / (gap - last.pairing_slope)
    growth = jnp.where(kappa > 0, jnp.where(index <= _WITH_GROWTH, index, secant), 0)
    aims = stored_together((mu, trust, last.growth, share, growth, kappa_rhs))
    predicted, (share, growth, kappa_rhs) = zip(system.cones, last.direction.changes, strict=True), aims[3:]

    def corrected() -> tuple[Array, ...]:
        return tuple(
            cone.complementarity_rhs(aims[0], change, aims[2], aims[1]) for cone, change in predicted
        )

    # Curved cones have too much to compute for the turns that do not use it.
    rhs = (
        jax.lax.cond(corrects, corrected, lambda: last.rhs)
        if system.program.curved
        else select(corrects, corrected(), last.rhs)
    )
    grown = [c + 2 * growth * a for c, a in zip(rhs, affine, strict=True)]
    # On an active set every turn has the same system, so the corrector can undo what the ridge did.
    near = jnp.where(
        (index >= _CORRECTOR) & (index <= given.last_centring), last.direction.solution, last.near
    )
    is_warm = (given.last_centring == _LAST) & (index >= _CORRECTOR) if system.may_be_warm else None
    direction, misses = system.direction(grown, share + growth, near, given.refines, is_warm)

    changes = list(zip(system.cones, direction.changes, strict=True))

    def paired() -> PerLane:
        of_rows = direction.nu_change(system.program.is_variable) * system.violation
        of_cones = sum(cone.pairing(change) for cone, change in changes)
        return jnp.add(*statistics([direction.dy * system.dual - of_rows, jnp.asarray(of_cones)]))

    pairing = jax.lax.cond(embeds, paired, lambda: last.pairing)
    reaches = [cone.reach(change, growth) for cone, change in changes]
    kappa_change = kappa_rhs - kappa * growth
    blocked = jnp.where(kappa > 0, jnp.maximum(-growth, -kappa_change / kappa), 0)
    reach = functools.reduce(Reach.joined, reaches, Reach(growth * kappa_change, blocked))
    slope = jnp.minimum(pairing - last.pairing, gap / 2)
    slope = jnp.where(index == _WITH_GROWTH, slope, last.pairing_slope)
    return _Turn(
        index + 1, direction, near, rhs, reach, given, growth, pairing, slope, share, kappa_rhs, misses
    )


def _turns(system: NewtonSystem, at: Iterate, request: StepKind) -> _Turn:
    (_, excess, degree), zero, nothing = request.gap, jnp.zeros_like(at.kappa), jnp.zeros_like(at.y)
    kappa = jnp.where(request.embedded, jnp.where(at.kappa > 0, at.kappa, excess / jnp.maximum(degree, 1)), 0)
    warm = request.warm is not None and request.warm
    given = _Given(
        inside=~(request.first | request.polishing),
        last_centring=jnp.where(request.polishing & ~request.refines, zero + _CORRECTOR + warm, -1),
        refines=request.refines,
        kappa=kappa,
        gap=excess + kappa,
        degree=jnp.maximum(degree + request.embedded, 1),
        last_length=request.last_length,
    )
    affine = tuple(cone.complementarity_rhs(zero, None, zero, zero) for cone in system.cones)
    pairs = zip(system.cones, jax.tree.map(jnp.zeros_like, at.pairs), strict=True)
    still = Direction(
        nothing, nothing, tuple(Change(p, p if isinstance(c, ScaledStack) else None) for c, p in pairs)
    )
    embeds = request.embedded.any()
    start = _Turn(
        jnp.where(embeds, _WITHOUT_GROWTH, _PREDICTOR).astype(jnp.int32),
        still,
        nothing,
        affine,
        Reach(zero, zero),
        given,
        zero,
        zero,
        zero,
        zero + 1,
        -kappa,
        Misses(zero, zero),
    )
    last = jnp.where((request.embedded | warm).any(), _LAST, _CORRECTOR)
    return while_loop(
        lambda turn: turn.number <= last,
        functools.partial(_take_turn, system, affine, embeds),
        start,
    )


def newton_step(program: Program, at: Iterate, guess: Guess, request: StepKind, data_dtype: Any) -> Step:
    system = NewtonSystem(program, at, guess, request, data_dtype)
    end = _turns(system, at, request)
    direction, given, inverse_length = end.direction, end.given, end.reach.inverse_length

    # A short step would end at a cone's boundary far from its centre, and the next would be shorter still.
    to_boundary = _TO_BOUNDARY - (0.09 * (1 - _length(inverse_length)) if program.curved else 0)
    length = jnp.where(given.inside, _length(inverse_length, to_boundary), 1)
    move, damping = length / (1 + length * end.growth), None
    if program.smooth is not None:
        rounding, weight = 10 * float(jnp.finfo(data_dtype).eps), request.damping
        shortened, curvature = backtracked(
            system, direction.dy, move, given.inside, rounding, weight is not None
        )
        damping = None if weight is None else next_damping(weight, shortened / move, curvature)
        length, move = length * shortened / move, shortened
    kappa = jnp.where(given.kappa > 0, given.kappa + move * (end.kappa_rhs - 2 * given.kappa * end.growth), 0)
    misses = end.misses._replace(
        rounding=end.misses.rounding + 0 * (end.pairing + end.reach.second_order + move)
    )
    length, move, kappa, misses = stored_together((length, move, kappa, misses))

    changes = direction.dy, direction.nu_change(program.is_variable), tuple(c.pair for c in direction.changes)
    y, nu, pairs = jax.tree.map(lambda v, d: v + move * d, (system.y, system.nu, at.pairs), changes)
    pairs = with_curvature(system, pairs, move * direction.dy, request.reserve)
    off_centre = OffCentre(*[jnp.zeros_like(length)] * 2)
    if not program.has_active_sets:
        before = jax.tree.map(
            lambda *each: functools.reduce(jnp.maximum, each), *(c.off_centre() for c in system.cones)
        )
        off_centre = OffCentre(
            *(off * (1 - length + jnp.minimum(off, 1)) for off in before)
        )  # a full step squares it
    gradient = jnp.where(program.is_variable, system.g + system.weights * direction.solution, nu)
    return Step(
        Iterate(y, nu, pairs, kappa),
        gradient,
        direction.solution,
        end.near,
        length,
        off_centre,
        misses,
        damping,
    )
