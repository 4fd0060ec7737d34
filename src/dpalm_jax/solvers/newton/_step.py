"""One Newton step on the optimality conditions

    dual       = ∇f(y) + Σ cones' gradients − force = 0,   force = (−Px − Aᵀν, ν)
    violation  = Ax + offset − s = 0
    slack ∘ multiplier = floor + μ,   for each cone.

Each cone eliminates its own changes, and leaves a stiffness S and a pull on each coordinate of y. For a step
that removes a `share` of the residuals, S dy − d force = push, with push = −share · dual − Σ pull. So

    [ P + S    Aᵀ  ] [ dx ]   [ push                         ]
    [   A    −1/S  ] [ dν ] = [ push / S − share · violation ],     ds = (push + dν) / S.

S is infinite where a coordinate is held: on an equality, and on a corner of an active set. So an interior
step, a step on an active set, and the paper's step from zero (S = 1), which places the first interior point,
differ only in S. Each lane takes the kind that it needs. The factor adds a ridge to S and to 1/S, which makes
the step one of the proximal method of multipliers, centred on the iterate.

The homogeneous self-dual embedding adds two unknowns, τ and κ. With the iterate divided by τ after each step,
all that is left of it is a `growth` dτ, which adds itself to `share`, adds −2 dτ (slack ∘ multiplier − floor) to
each cone's right-hand side, and is fixed by

    (gap + κ) dτ = dy · dual − dν · violation + Σ d multiplier · (its slack's residual) =: pairing.

A step of length α then moves the iterate by α / (1 + α dτ), which lets it run off along a certificate.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._linear._kkt import Lanes, PerLane
from ..._linear._refine import refined_solve
from ..._precision import precision
from ..._reduce import statistics, stored, stored_together, while_loop
from .._loop import select
from ._active_set import ABOVE, ActiveSet
from ._program import Mask, Program
from .cones._base import Change, Flags, Floors, Gap, Linearised, OffCentre, Pair, Reach
from .cones._stack import Scaled

# The solves of one step, which are turns of one loop so that the solve is compiled once. Only the embedding
# needs the first two, to learn how the pairing depends on dτ, and the last, to correct dτ.
_WITHOUT_GROWTH, _WITH_GROWTH, _PREDICTOR, _CORRECTOR, _LAST = range(5)
_TO_BOUNDARY = 0.99
_HALVINGS = 60


class Iterate(NamedTuple):
    y: Lanes
    nu: Lanes  # zero on the variables
    pairs: tuple[Pair, ...]  # of each cone
    kappa: PerLane  # zero outside the embedding


class Request(NamedTuple):
    """What each lane is to do."""

    first: Flags  # the paper's step from zero
    exact: Flags  # a step on the active set
    embedded: Flags
    careful: Flags  # refine each solve
    primal_ridge: PerLane
    dual_ridge: PerLane
    last_length: PerLane
    gap: Gap
    floors: Floors | None


class Step(NamedTuple):
    moved: Iterate
    length: PerLane
    gradient: Lanes  # on held coordinates: what the step asks of their subgradients
    off_centre: OffCentre  # an estimate
    inaccuracy: PerLane  # of the factor, in the lanes that are careful
    finite: Flags


class _Turn(NamedTuple):
    index: Int[Array, ""]
    dy: Lanes
    solution: Lanes
    rhs: tuple[Array, ...]  # of each cone's complementarity, without the growth
    changes: tuple[Change, ...]
    growth: PerLane
    pairing: PerLane
    pairing_slope: PerLane  # in the growth
    second_order: PerLane
    inverse_length: PerLane
    share: PerLane  # of the residuals to remove, without the growth
    kappa_rhs: PerLane
    inaccuracy: PerLane


class System:
    """The Newton system at one iterate, factored."""

    def __init__(
        self, program: Program, at: Iterate, guess: ActiveSet, request: Request, data_dtype: Any
    ) -> None:
        is_variable, inside, huge = (
            program.is_variable,
            ~(request.first | request.exact),
            precision(at.y.dtype).huge,
        )
        self.program, self.request = program, request
        mu = request.gap.excess / jnp.maximum(request.gap.degree, 1)
        self.kappa = jnp.where(request.embedded, jnp.where(at.kappa > 0, at.kappa, mu), 0)
        y, nu = select(
            request.first,
            (jnp.clip(0, program.lower, program.upper), 0),
            select(request.exact, guess[:2], at[:2]),
        )
        self.held: Mask = program.fixed | (request.exact & guess.held)
        plain = program._replace(smooth=None).derivatives(y)
        gradient, curvature = (
            select(request.first, plain, program.derivatives(y)) if program.smooth else plain
        )
        if program.jump is not None:
            gradient += jnp.where(request.first, 0.5, request.exact & (guess.piece == ABOVE)) * program.jump
        # A row that is free has S = 0, and so no multiplier but its gradient.
        self.y, self.nu = y, nu = stored(
            (y, jnp.where(request.exact & ~self.held & ~is_variable, gradient, nu))
        )
        coupling = program.kkt.product(program.unknowns(y, nu))
        self.force = jnp.where(is_variable, -coupling, nu)
        self.violation = jnp.where(is_variable, 0, coupling + program.offset - y)
        self.cones: list[Linearised] = [
            cone.linearised(pair, y, self.violation, request.floors, inside)
            for cone, pair in zip(program.cones, at.pairs, strict=True)
        ]
        self.dual = stored(
            jnp.where(self.held, 0, gradient + sum(c.gradient for c in self.cones) - self.force)
        )
        self.stiffness = curvature + request.first + sum(cone.stiffness for cone in self.cones)
        self.weights = stored(_weights(is_variable, jnp.where(self.held, jnp.inf, self.stiffness), huge))
        self.scaled = [cone for cone in self.cones if isinstance(cone, Scaled)]
        self.unscaled = program.kkt
        if program.smooth is not None and program.smooth.matrix is not None:
            self.unscaled = program.smooth.matrix(y).where(~request.first, program.kkt)
        self.kkt = self.unscaled.transformed(program.stacks, [cone.scaling.on_rows for cone in self.scaled])
        indefinite = 4 * jnp.finfo(data_dtype).eps * curvature  # what rounding may have taken from P
        self.ridges = jnp.where(
            is_variable, request.primal_ridge + indefinite, -request.dual_ridge * ~program.in_cone
        )
        self.factor = self.kkt.factor(self.weights + self.ridges)

    def direction(
        self, rhs: list[Array], share: PerLane, last: Lanes
    ) -> tuple[Lanes, Lanes, tuple[Change, ...], PerLane]:
        """dy, the system's solution, and the cones' changes."""
        program, is_variable = self.program, self.program.is_variable
        pull = sum(cone.pull(c, share) for cone, c in zip(self.cones, rhs, strict=True))
        push = stored(-share * self.dual - pull)
        on_rows = -push * self.weights - jnp.where(program.in_cone, 0, share * self.violation)
        # On an active set every turn has the same system, so a later one can undo the ridge's effect on the `last`.
        whole = jnp.where(is_variable, push, on_rows) + jnp.where(
            self.request.exact & ~self.request.careful, self.ridges * last, 0
        )
        solution, inaccuracy = refined_solve(
            self.kkt, self.weights, self.ridges, self.factor, whole, self.request.careful
        )
        dy = jnp.where(is_variable, solution * ~self.held, -(push + solution) * self.weights)
        if (
            self.scaled or program.smooth
        ):  # dividing by a cone's scaling or a tiny curvature would lose digits
            ds = program.kkt.product(jnp.where(is_variable, dy, 0)) + share * self.violation
            dy = jnp.where(self.weights <= -1, ds, dy)
        dy = stored(dy)
        return (
            dy,
            solution,
            tuple(cone.change(c, share, dy, solution) for cone, c in zip(self.cones, rhs, strict=True)),
            inaccuracy,
        )

    def nu_change(self, solution: Lanes, changes: tuple[Change, ...]) -> Lanes:
        on_cones = [-change.pair.multiplier.reshape(-1, solution.shape[1]) for change in changes[1:]]
        plain = jnp.where(self.program.is_variable, 0, solution)
        return jnp.concatenate([plain[: len(plain) - sum(map(len, on_cones))], *on_cones])


def _weights(is_variable: Array, stiffness: Lanes, huge: float) -> Lanes:
    """The diagonal of the Newton system."""
    return jnp.where(is_variable, jnp.minimum(stiffness, huge), -1 / jnp.maximum(stiffness, 1 / huge))


def _length(inverse_length: PerLane, to_boundary: Any = 1.0) -> PerLane:
    return to_boundary / jnp.maximum(inverse_length, to_boundary)


def _advance(system: System, affine: list[Array], last: _Turn) -> _Turn:
    request, index, kappa = system.request, last.index, system.kappa
    gap, direct = request.gap.excess + kappa, request.first | request.exact

    # Mehrotra's choice of the next μ, from how far the predictor got.
    length, corrects = _length(last.inverse_length), index == _CORRECTOR
    left = jnp.clip(1 - length + length**2 * last.second_order / gap, 0, 1)
    if system.scaled:  # from an infeasible point even a short step cuts the gap, and so its length decides
        left = jnp.maximum(left, 1 - length)
    centring = jnp.where(direct | ~(gap > 0), 0, left**3)
    mu = centring * gap / jnp.maximum(request.gap.degree + request.embedded, 1)
    # The second-order term is that of a full step, and would swamp the rest where only a short one fits.
    trust = jnp.minimum(4 * length, 1) ** 2
    if system.scaled:
        trust *= jnp.minimum(3 * request.last_length, 1) ** 2
    kappa_rhs = jnp.where(
        corrects, mu - kappa + trust * kappa * last.growth * (1 + last.growth), last.kappa_rhs
    )
    # Residuals that fell faster than the gap would send the point off along any face that has no end.
    share = jnp.where(corrects, 1 - centring, last.share)

    secant = last.growth + (last.pairing - gap * last.growth) / (gap - last.pairing_slope)
    growth = jnp.where(request.embedded & ~direct, jnp.where(index <= _WITH_GROWTH, index, secant), 0)
    mu, trust, share, growth, kappa_rhs = stored_together((mu, trust, share, growth, kappa_rhs))
    predictions = list(zip(system.cones, last.changes, strict=True))
    rhs = jax.lax.cond(
        corrects,
        lambda: tuple(c.complementarity_rhs(mu, d, last.growth, trust) for c, d in predictions),
        lambda: last.rhs,
    )
    grown = [c + 2 * growth * a for c, a in zip(rhs, affine, strict=True)]
    dy, solution, changes, inaccuracy = system.direction(grown, share + growth, last.solution * corrects)

    others = dy * system.dual - system.nu_change(solution, changes) * system.violation
    reaches = [cone.reach(change, growth, others) for cone, change in zip(system.cones, changes, strict=True)]
    reach = functools.reduce(
        lambda a, b: Reach(a[0] + b[0], a[1] + b[1], jnp.maximum(a.inverse_length, b.inverse_length)), reaches
    )
    pairing = reach.pairing
    kappa_change = kappa_rhs - kappa * growth
    on_embedding = jnp.where(request.embedded, jnp.maximum(-growth, -kappa_change / kappa), 0)
    return _Turn(
        index + 1,
        dy,
        solution,
        rhs,
        changes,
        growth,
        pairing,
        jnp.where(index == _WITH_GROWTH, jnp.minimum(pairing - last.pairing, gap / 2), last.pairing_slope),
        reach.second_order + growth * kappa_change,
        jnp.maximum(reach.inverse_length, on_embedding),
        share,
        kappa_rhs,
        inaccuracy,
    )


def _backtracked(system: System, dy: Lanes, length: PerLane, rounding: float) -> PerLane:
    """Halve the step until the smooth terms bend along it little more than their Hessian has said."""
    program, y = system.program, system.y
    gradient, curvature = program.derivatives(y)
    dx = jnp.where(program.is_variable, dy, 0)
    bend = system.unscaled.product(dx)
    (model,) = statistics([dy**2 * jnp.where(program.in_cone, 0, system.stiffness) + dx * bend])
    foreseen = curvature * dy + (0 if system.unscaled is program.kkt else bend - program.kkt.product(dx))

    def halve(search: tuple[PerLane, Flags, Array]) -> tuple[PerLane, Flags, Array]:
        length, _, count = search
        reached = program.derivatives(y + length * dy)[0]
        unforeseen, size = statistics([dy * (reached - gradient - length * foreseen), jnp.abs(dy * gradient)])
        too_long = ~(unforeseen <= model / 2 + rounding * size) & ~system.request.first
        too_long &= jnp.isfinite(model)
        return jnp.where(too_long, length / 2, length), too_long, count + 1

    start = length, length > 0, jnp.int32(0)
    return while_loop(lambda search: search[1].any() & (search[2] < _HALVINGS), halve, start)[0]


def newton_step(program: Program, at: Iterate, guess: ActiveSet, request: Request, data_dtype: Any) -> Step:
    system, zero, embeds = (
        System(program, at, guess, request, data_dtype),
        jnp.zeros_like(at.kappa),
        request.embedded.any(),
    )
    affine = [cone.complementarity_rhs(zero, None, zero, zero) for cone in system.cones]
    nothing = jnp.zeros_like(at.y)
    changes = [
        Change(*[jax.tree.map(jnp.zeros_like, pair)] * (1 + (i > 0))) for i, pair in enumerate(at.pairs)
    ]
    start = _Turn(
        jnp.where(embeds, _WITHOUT_GROWTH, _PREDICTOR).astype(jnp.int32),
        *(
            nothing,
            nothing,
            tuple(affine),
            tuple(changes),
            zero,
            zero,
            zero,
            zero,
            zero,
            zero + 1,
            -system.kappa,
            zero,
        ),
    )
    end = while_loop(
        lambda turn: turn.index <= jnp.where(embeds, _LAST, _CORRECTOR),
        functools.partial(_advance, system, affine),
        start,
    )

    # A short step would end at a cone's boundary far from its centre, and the next would be shorter still.
    to_boundary = _TO_BOUNDARY - (0.09 * (1 - _length(end.inverse_length)) if system.scaled else 0)
    length = jnp.where(request.first | request.exact, 1, _length(end.inverse_length, to_boundary))
    move = length / (1 + length * end.growth)
    if program.smooth is not None:
        shortened = _backtracked(system, end.dy, move, 10 * float(jnp.finfo(data_dtype).eps))
        length, move = length * shortened / move, shortened
    length, move = stored_together((length, move))
    changes = Iterate(
        end.dy,
        system.nu_change(end.solution, end.changes),
        tuple(change.pair for change in end.changes),
        jnp.where(request.embedded, end.kappa_rhs - 2 * system.kappa * end.growth, 0),
    )
    moved = jax.tree.map(
        lambda v, d: v + move * d, Iterate(system.y, system.nu, at.pairs, system.kappa), changes
    )
    off_centre = OffCentre(zero, zero)
    if not program.has_active_sets:
        before = (
            functools.reduce(jnp.maximum, each)
            for each in zip(*(c.off_centre() for c in system.cones), strict=True)
        )
        off_centre = OffCentre(
            *(off * (1 - length + jnp.minimum(off, 1)) for off in before)
        )  # a full step squares it
    gradient = jnp.where(program.is_variable, system.force + system.weights * end.solution, moved.nu)
    return Step(
        moved,
        length,
        gradient,
        off_centre,
        end.inaccuracy,
        jnp.isfinite(end.pairing + end.second_order + move),
    )
