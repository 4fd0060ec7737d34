"""One Newton step: Mehrotra's from an interior point, or one on a guess of the active set.

Both solve one KKT system, and differ only in its weights. So each lane takes the kind that it needs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._linear._kkt import Lanes, PerLane, with_stacks
from ..._linear._refine import Guess, refine
from ..._precision import precision
from ..._reduce import statistics
from .._loop import select
from ._cones import dot
from ._interior import (
    CONES,
    Interior,
    Sides,
    centred,
    cone_barriers,
    cone_centres,
    excess,
    per_cone,
    side_floors,
    sides_change,
    sides_model,
)
from ._program import Program
from ._trial import Trial, revised, snapped

Flags = Bool[Array, " lanes"]

_TO_BOUNDARY = 0.99


class Order(NamedTuple):
    """What each lane is to do."""

    exact: Flags  # step on the trial's active set
    first: Flags  # take the paper's step from zero, and place the interior point by it
    going: Flags
    mu: PerLane
    ridges: Lanes  # what the factor adds to the diagonal
    refinements: Array
    last_length: PerLane
    least_size: PerLane  # of the interior point after a first step
    centres: Flags  # keep μ and the residuals, and only move to the central path
    first_mu: PerLane
    infeasibility: PerLane  # the share of the first interior point's residuals that is left


class _Direction(NamedTuple):
    change: Interior
    scaled: list[tuple[Array, Array]]  # the cones' changes
    lengths: tuple[PerLane, PerLane]  # how far the primal and the dual side can go, up to a little over 1


class Stepped(NamedTuple):
    interior: Interior
    trial: Trial
    off_centre: PerLane  # how far the cones with a barrier were from their centres before the step
    length: PerLane
    kept: PerLane  # the share of the residuals
    sound: Flags  # the factor did not break down


def _moved(at: Interior, change: Interior, primal: PerLane, dual: PerLane) -> Interior:
    return Interior(
        *(a + length * d for a, length, d in zip(at, (primal, dual, primal, dual), change, strict=True))
    )


def _homogeneous_mu(program: Program, at: Interior, order: Order) -> PerLane:
    """The μ that the homogeneous self-dual path has at these residuals, for a point of this size.

    A point that outgrows its start at a lower μ is pressed against the cones' boundaries, and stops there.
    """
    pairs = list(zip(program.stacks, cone_centres(program), strict=True))
    trace = sum(
        dot(centre.astype(at.y.dtype), s.of(at.y - at.nu)).sum(axis=(0, 1)) for s, (centre, _) in pairs
    )
    size, left = jnp.sqrt(order.first_mu), order.infeasibility
    mu = left * size * (trace / sum(s.count * degree for s, (_, degree) in pairs) - left * size)
    return jnp.where(order.first, 0, mu)


def _corrector_aims(
    program: Program, at: Interior, predicted: _Direction, order: Order
) -> tuple[PerLane, PerLane, PerLane]:
    """The next μ, the share of the residuals to keep, and the weight of the second-order term."""
    direct = order.exact | order.first
    lengths = [jnp.minimum(length, 1) for length in predicted.lengths]
    total, degree = excess(program, _moved(at, predicted.change, *lengths))
    centring = jnp.where(direct | (order.mu <= 0), 0, jnp.minimum(total / degree / order.mu, 1) ** 3)
    # The second-order term is that of a full step, and would swamp the rest where only a short one fits.
    trust = jnp.minimum(4 * jnp.minimum(*lengths), 1) ** 2
    # Residuals that fell faster than the gap would send the point off along any face that has no end.
    target, kept = centring * order.mu, jnp.minimum(centring, 0.9)
    if program.stacks:
        # From an infeasible point even a short step cuts the gap, and so its length decides.
        kept = jnp.where(direct, 0, jnp.maximum(centring, (1 - lengths[0]) ** 3))
        target = kept * jnp.clip(_homogeneous_mu(program, at, order), order.mu, 10 * order.mu)
        trust *= jnp.minimum(3 * order.last_length, 1) ** 2  # off centre, it misleads even in a long step
        kept, target, trust = select(
            order.centres, (1 + 0 * kept, order.mu, 0 * trust), (kept, target, trust)
        )
    return target, kept, trust


def newton_step(program: Program, at: Interior, trial: Trial, order: Order) -> Stepped:
    is_variable, stacks, huge = program.is_variable, program.stacks, precision(at.y.dtype).huge
    direct, zeros = order.exact | order.first, jnp.zeros_like(at.y)
    y = jnp.where(
        order.first, jnp.clip(0, program.lower, program.upper), jnp.where(order.exact, trial.y, at.y)
    )
    held = program.fixed | (order.exact & trial.held)
    plain = program.slope + program.curvature * y
    gradient, curvature = select(order.exact, program.smooth(y), (plain, program.curvature))
    if program.jump is not None and trial.above is not None:
        gradient += jnp.where(order.first, 0.5, order.exact & trial.above) * program.jump
    nu = jnp.where(order.exact, jnp.where(held, trial.nu, gradient), jnp.where(order.first, 0, at.nu))
    coupling = program.kkt.product(program.unknowns(y, nu))
    force, violation = jnp.where(is_variable, -coupling, nu) - gradient, coupling + program.offset - y

    floors = side_floors(program) + jnp.zeros_like(at.gap)
    stiffness = curvature + jnp.where(direct, order.first, sides_model(program, at, floors)[1])
    compliance = jnp.where(held, 0, 1 / jnp.maximum(stiffness, 1 / huge))
    weights = with_stacks(
        jnp.where(is_variable, jnp.where(held, huge, stiffness), -compliance), stacks, [-1.0] * len(stacks)
    )
    scalings = [
        CONES[stack.kind].at(
            *select(order.first, (centre.astype(y.dtype),) * 2, (stack.of(at.y), -stack.of(at.nu))),
            per_cone(alpha),  # type: ignore
        )
        for stack, alpha, (centre, _) in zip(stacks, program.alphas, cone_centres(program), strict=True)
    ]
    kkt = program.kkt.transformed(stacks, [scaling.on_rows for scaling in scalings])
    solve = kkt.factor(weights + with_stacks(order.ridges, stacks, [0.0] * len(stacks)))
    misses = [
        s.apply(stack.of(violation)[:, :, None])[:, :, 0] for s, stack in zip(scalings, stacks, strict=True)
    ]

    unbalanced = (
        force + at.multiplier[0] - at.multiplier[1] - (0 if program.jump is None else at.multiplier[3])
    )

    def right_side(wanted: Sides, drives: list[Array], kept: PerLane | float) -> tuple[Lanes, Lanes]:
        push = jnp.where(
            held, 0, force - jnp.where(direct, 0, sides_model(program, at, wanted)[0] + kept * unbalanced)
        )
        rhs = jnp.where(is_variable, push, push * compliance - (1 - kept) * violation)
        return with_stacks(
            rhs,
            stacks,
            [d * ~order.first - (1 - kept) * miss for d, miss in zip(drives, misses, strict=True)],
        ), push

    def direction(
        wanted: Sides, drives: list[Array], push: Lanes, z: Lanes, kept: PerLane | None
    ) -> _Direction:
        dy, dnu = (
            jnp.where(is_variable, jnp.where(held, 0, z), (push + z) * compliance),
            jnp.where(is_variable, 0, z),
        )
        scaled = [(drive + stack.of(z), -stack.of(z)) for drive, stack in zip(drives, stacks, strict=True)]
        changes = [scaling.unscaled(*pair) for scaling, pair in zip(scalings, scaled, strict=True)]
        if stacks and kept is not None:
            # Near the boundary, undoing the scaling loses the digits that the rows must hold to.
            ds = program.kkt.product(jnp.where(is_variable, dy, 0)) + (1 - kept) * violation
            changes = [(stack.of(ds), dz) for stack, (_, dz) in zip(stacks, changes, strict=True)]
            scaled = [
                (s.apply(c[0][:, :, None])[:, :, 0], pair[1])
                for s, c, pair in zip(scalings, changes, scaled, strict=True)
            ]
        dy, dnu = (
            with_stacks(dy, stacks, [c[0] for c in changes]),
            with_stacks(dnu, stacks, [-c[1] for c in changes]),
        )
        gap, multiplier = sides_change(program, at, wanted, dy)
        shrinking = -gap / at.gap, -multiplier / jnp.where(at.multiplier > 0, at.multiplier, 1)
        hastes = statistics(maxima=[functools.reduce(jnp.maximum, sides) for sides in shrinking])
        if stacks:
            on_cones = [scaling.haste(*pair) for scaling, pair in zip(scalings, scaled, strict=True)]
            hastes = [functools.reduce(jnp.maximum, hastes + on_cones)] * 2
        primal, dual = (1 / jnp.maximum(haste, _TO_BOUNDARY) for haste in hastes)
        return _Direction(Interior(dy, dnu, gap, multiplier), scaled, (primal, dual))

    cone_floors = [
        floor + jnp.zeros_like(stack.of(y)[:, :1])
        for floor, stack in zip(cone_barriers(program), stacks, strict=True)
    ]
    drives = [scaling.drive(floor, None) for scaling, floor in zip(scalings, cone_floors, strict=True)]
    off_centre = functools.reduce(
        jnp.maximum,
        (
            jnp.where(t > 0, jnp.sqrt(dot(d, d) / t), 0).max(axis=(0, 1))
            for d, t, b in zip(drives, cone_floors, program.cone_barriers, strict=True)
            if b is not None
        ),
        zeros[0],
    )
    rhs, push = right_side(floors, drives, 0.0)
    predicted = direction(floors, drives, push, solve(rhs), None)

    target, kept, trust = _corrector_aims(program, at, predicted, order)
    wanted = floors + target - trust * predicted.change.gap * predicted.change.multiplier
    drives = [
        scaling.drive(floor + target, (trust * ds, dz))
        for scaling, floor, (ds, dz) in zip(scalings, cone_floors, predicted.scaled, strict=True)
    ]
    rhs, push = right_side(wanted, drives, kept)
    z = solve(rhs)

    def refined() -> Lanes:
        norm = jax.lax.rsqrt(1 + jnp.abs(weights))

        def is_short(guess: Guess) -> Flags:
            left, given = statistics(
                maxima=[jnp.abs(v) * norm for v in (rhs - guess.coupling - weights * guess.z, rhs)]
            )
            return left > 1e-8 * given

        return refine(
            kkt, weights, solve, rhs, Guess(z, kkt.product(z)), is_short, order.going, order.refinements, 1
        )[0].z

    z = jax.lax.cond(order.refinements > 0, refined, lambda: z)
    change, _, lengths = direction(wanted, drives, push, z, kept)
    # A short step would end at a cone's boundary far from its centre, and the next would be shorter still.
    share = _TO_BOUNDARY - (0.09 * (1 - jnp.minimum(lengths[0], 1)) if stacks else 0)
    moved = _moved(at, change, *(share * length for length in lengths))
    y, nu = y + change.y, nu + change.nu
    square, broken = statistics(
        [y**2 + nu**2, 0 * (moved.y + moved.nu + sum(moved.gap) + sum(moved.multiplier))]
    )
    size = jnp.sqrt(square / len(y)) * (10 if stacks else 1)
    sound = jnp.isfinite(square + jnp.where(direct, 0, broken))
    start = centred(program, y, nu, jnp.maximum(jnp.where(size > 0, size, 1), order.least_size))
    following = select(order.exact | ~sound, at, select(order.first, start, moved))
    guess = snapped(program, at, following)
    if not stacks:
        wanted_gradient = jnp.where(is_variable, huge * z - coupling, nu)  # where a weight is huge
        guess = select(order.exact, revised(program, trial, y, nu, wanted_gradient), guess)
    return Stepped(
        following, guess, off_centre, jnp.minimum(*lengths), 1 - share * lengths[0] * (1 - kept), sound
    )
