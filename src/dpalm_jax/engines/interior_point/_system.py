"""The Newton system of the optimality conditions

    dual      = ∇f(y) + Σ cones' gradients − g = 0,   g = (−Px − Aᵀν, ν)
    violation = Ax + offset − s = 0
    slack ∘ multiplier = floor + μ,   for each cone.

Eliminating the cones' slacks and multipliers leaves the diagonal S = ∇²f + Σ cones' curvatures. A step that
removes a `share` of the residuals has S dy − dg = r, with r = −share · dual − Σ cones' eliminated(rhs). So

    [ P + S + ρ      Aᵀ     ] [ dx ]   [ r                         ]
    [     A      −1/S − δ   ] [ dν ] = [ r / S − share · violation ],     ds = (r + dν) / S.

S is infinite where a coordinate is held: on an equality, and on a corner of an active set. So an interior
step, a polishing step on an active set, and the paper's step from zero (S = 1), which places the first
interior point, differ only in S. Each lane takes the kind that it needs.

The ridges make the step one of the proximal method of multipliers, centred on the iterate. They are
ρ = primal_ridge · c² and δ = dual_ridge / c², where c = `Program.rescaling` is 1 unless |g| is an outlier.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._loop import select
from ..._jax._reduce import stored
from ..._linear._kkt import Lanes, PerLane
from ..._linear._refine import Misses, refined_solve
from ..._precision import precision
from ..conic._guess import ABOVE, Guess
from ..conic._program import Program
from ..conic.cones._base import Change, Flags, Floors, Gap, Pair
from ..conic.cones._stack import ScaledStack
from ..conic.cones._sublevel import Tangents


class Iterate(NamedTuple):
    y: Lanes
    nu: Lanes  # zero on the variables
    pairs: tuple[Pair, ...]  # of each cone
    kappa: PerLane  # zero outside the embedding


class StepKind(NamedTuple):
    """What each lane is to do."""

    first: Flags  # the paper's step from zero
    polishing: Flags  # a step on the active set
    warm: Flags | None  # that of a warm start, which may be far from the solution
    resets_dual: Flags  # that step starts from ν = 0, and so finds the least multipliers
    embedded: Flags
    refines: Flags  # each solve
    dual_to_primal_ratio: PerLane  # ‖ν‖ / ‖x‖
    inverse_gradient_limit: PerLane  # a gradient beyond the limit is an outlier, due to a huge cost
    steepest: PerLane  # the first step leaves larger slopes to the multipliers of their bounds
    primal_ridge: PerLane
    dual_ridge: PerLane
    last_length: PerLane
    gap: Gap
    floors: Floors | None
    damping: PerLane | None = None  # a proximal weight on the coordinates of smooth terms
    reserve: PerLane | None = None  # the least slack of a smooth inequality, in multiples of its g


class Direction(NamedTuple):
    dy: Lanes
    solution: Lanes  # of the linear system, in which a cone's rows are scaled
    changes: tuple[Change, ...]  # of each cone

    def nu_change(self, is_variable: Array) -> Lanes:
        on_cones = [-c.pair.multiplier.reshape(-1, self.dy.shape[1]) for c in self.changes if c.scaled]
        plain = jnp.where(is_variable, 0, self.solution)
        return jnp.concatenate([plain[: len(plain) - sum(map(len, on_cones))], *on_cones])


class NewtonSystem:
    """The system at one iterate, factored."""

    def __init__(
        self, program: Program, at: Iterate, guess: Guess, request: StepKind, data_dtype: Any
    ) -> None:
        self.program, is_variable, first, polishing = (
            program,
            program.is_variable,
            request.first,
            request.polishing,
        )
        self.may_be_warm = request.warm is not None
        origin = jnp.clip(0, program.lower, program.upper), 0
        y, nu = select(first, origin, select(polishing, (guess.y, guess.nu * ~request.resets_dual), at[:2]))
        held = program.fixed | (polishing & guess.held)
        gradient, curvature = program._replace(smooth=None).derivatives(y)
        if program.smooth is not None:  # the origin may lie outside its domain
            gradient, curvature = select(
                first, (gradient - program.slope_at_bounds, curvature), program.derivatives(y)
            )
        elif program.has_active_sets:
            gradient -= jnp.where(first, program.slope_beyond(request.steepest), 0)
        if program.jump is not None:
            gradient += jnp.where(first, 0.5, polishing & (guess.piece == ABOVE)) * program.jump
        # A row that is free has S = 0, and so no multiplier but its gradient.
        self.y, self.nu = y, nu = stored((y, jnp.where(polishing & ~held & ~is_variable, gradient, nu)))

        coupling = program.coupling(program.unknowns(y, nu))
        self.g = jnp.where(is_variable, -coupling, nu)
        self.violation = jnp.where(is_variable, 0, coupling + program.offset - y)
        pairs = zip(program.cones, at.pairs, strict=True)
        self.cones = [
            cone.linearised(pair, y, self.violation, request.floors, ~(first | polishing))
            for cone, pair in pairs
        ]
        self.tangents = [cone for cone in self.cones if isinstance(cone, Tangents)]
        dual = gradient + sum(cone.gradient for cone in self.cones) - self.g
        is_rounding = jnp.abs(dual) <= 4 * jnp.finfo(y.dtype).eps * jnp.abs(self.g)
        self.dual = stored(jnp.where(held | is_rounding, 0, dual))

        self.unscaled, added = program.kkt, jnp.zeros_like(y)
        if program.smooth is not None and program.smooth.matrix is not None:
            matrix, added = program.smooth.matrix(y, program.inequality_pairs(at.pairs))
            unused = first | (program.relaxation > 0)
            self.unscaled, added = matrix.where(~unused, program.kkt), jnp.where(unused, 0, added)
        self.curvature = curvature + added
        self.diagonal = self.curvature + first + sum(cone.curvature for cone in self.cones)
        if program.smooth is not None and request.damping is not None:
            self.diagonal += program.smooth.on * request.damping
        self.huge = precision(y.dtype).huge
        limited = jnp.clip(jnp.where(held, jnp.inf, self.diagonal), 1 / self.huge, self.huge)
        self.weights = stored(jnp.where(is_variable, limited, jnp.where(held, 0, -1 / limited)))
        scalings = [cone.scaling.on_rows for cone in self.cones if isinstance(cone, ScaledStack)]
        self.kkt = self.unscaled.transformed(program.stacks, scalings)
        indefinite = 4 * jnp.finfo(data_dtype).eps * curvature  # what rounding may have taken from P
        rescaling = program.rescaling(y, nu, self.g, request.inverse_gradient_limit) ** 2
        # Pivoting loses nothing to a cone's rows. A ridge for them would stop x far short of an optimum
        # that is not attained, which is common with matrix inequalities.
        is_spared = self.kkt.pivots and any(stack.kind == "semidefinite" for stack in program.stacks)
        lost = self.kkt.pivot_rounding(() if is_spared else program.stacks, added)
        self.ridges = jnp.where(
            is_variable,
            request.primal_ridge * rescaling + indefinite + lost,
            -request.dual_ridge / rescaling * ~program.in_cone,
        )
        self.ratio = request.dual_to_primal_ratio * rescaling
        self.factor = self.kkt.factor(self.weights + self.ridges - program.row_relaxation)

    def direction(
        self, rhs: Sequence[Array], share: PerLane, near: Lanes, refines: Flags, corrects: Flags | None
    ) -> tuple[Direction, Misses]:
        """For the cones' right-hand sides, with the ridge centred on a solution that is `near`.

        Where it `corrects`, it solves for the difference from that, which also undoes the factor's rounding.
        """
        program, is_variable, weights = self.program, self.program.is_variable, self.weights
        eliminated = sum(cone.eliminated(c, share) for cone, c in zip(self.cones, rhs, strict=True))
        r = stored(-share * self.dual - eliminated)
        on_rows = -r * weights - jnp.where(program.in_cone, 0, share * self.violation)
        whole = jnp.where(is_variable, r, on_rows) + self.ridges * near
        if corrects is not None:

            def residual() -> Lanes:
                return jnp.where(
                    corrects, whole - self.kkt.product(near) - (weights + self.ridges) * near, whole
                )

            whole = jax.lax.cond(corrects.any(), residual, lambda: whole)
        solution, misses = refined_solve(
            self.kkt, weights, self.ridges, self.ratio, self.factor, whole, refines
        )
        solution = solution if corrects is None else solution + jnp.where(corrects, near, 0)
        dy = jnp.where(is_variable, jnp.where(weights >= self.huge, 0, solution), -(r + solution) * weights)
        # Dividing by a cone's scaling or a tiny curvature would lose digits.
        if program.curved or program.smooth:
            ds = program.kkt.product(jnp.where(is_variable, dy, 0)) + share * self.violation
            dy = jnp.where(weights <= -1, ds - program.row_relaxation * solution, dy)
        dy = stored(dy)
        changes = tuple(cone.change(c, share, dy, solution) for cone, c in zip(self.cones, rhs, strict=True))
        return Direction(dy, solution, changes), misses
