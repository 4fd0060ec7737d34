"""Newton steps for a group of standard forms: the way into their scaled program, and back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax._reduce import statistics
from ..._jax._staging import Batch
from ..._linear._assemble import BackEnd
from ..._linear._balance import log2, power_of_two
from ..._linear._kkt import KKTSolver, Lanes, PerLane
from ..._model._form import StandardForm, Vector
from ..._model._lifting import Lifted, conic_forms, lift, places
from ..._model._prepare import cast
from ..._model._residuals import Point
from ..._model._solution import Status
from ...operators._matrices import join
from .._base import Linearisation, WorkingSet
from ._crossover import AT_KINK, AT_LOWER, AT_UPPER, of_point, on_corners
from ._local_scales import LocalTerms
from ._loop import NewtonState, newton_loop
from ._policy import Counts, Goal
from ._program import Program, SmoothTerms, equilibrated
from .cones._base import Flags
from .cones._nonsymmetric import ExponentialScaling, PowerScaling
from .cones._stack import Curved, Scaling
from .cones._sublevel import SmoothInequalities
from .cones._symmetric import RotatedScaling, SecondOrderScaling, SemidefiniteScaling

SCALINGS: dict[str, type[Scaling]] = {
    "second_order": SecondOrderScaling,
    "rotated": RotatedScaling,
    "semidefinite": SemidefiniteScaling,
    "exponential": ExponentialScaling,
    "power": PowerScaling,
}
_TRUSTED = 0.05  # how far off centre a point may be, for its weights to give the derivative


class Outcome(NamedTuple):
    point: Point
    error: PerLane  # relative
    status: Counts
    steps: Counts
    ray: Array  # (x, ν)
    linearisation: Linearisation | WorkingSet


def conic_lift(form: StandardForm, dtype: Any) -> Lifted:
    form = cast(form, dtype)
    conics = conic_forms(form)
    assert conics is not None
    return lift(form, conics)


def per_cone(values: Float[Array, "lanes cones"] | None) -> Float[Array, "cones 1 lanes"] | None:
    return None if values is None else values.T[:, None]


def _sublevel(forms: Batch, index: int, place: slice) -> SmoothInequalities:
    def of_item(form: StandardForm, y: Vector) -> tuple[Vector, Array]:
        return conic_lift(form, y.dtype).sublevels[index][1].linearised(y)

    def evaluate(y: Lanes) -> tuple[Lanes, Array]:
        g, J = forms.map(of_item, y[place].T)
        return g.T, jnp.moveaxis(J, 0, -1)

    return SmoothInequalities(place, evaluate, 2 * float(jnp.finfo(forms.example.dtype).eps))


def _smooth(forms: Batch, back_end: BackEnd, example: Lifted) -> SmoothTerms | None:
    if not example.smooth:
        return None
    on = np.zeros((sum(example.A._sizes), 1), bool)
    for term in example.smooth:
        on[term.place] = True

    def of_item(form: StandardForm, y: Vector) -> tuple[Vector, Vector]:
        totals = jnp.zeros_like(y), jnp.zeros_like(y)
        for place, derivatives, coupled, *_ in conic_lift(form, y.dtype).smooth:
            first, second = derivatives(y[place])
            padded = (
                jnp.pad(v, (place.start, len(y) - place.stop))
                for v in (first, jnp.diag(second) if coupled else second)
            )
            totals = jax.tree.map(jnp.add, totals, tuple(padded))
        return totals

    def entries_of(form: StandardForm, y: Vector, pair: Array) -> tuple[Any, Vector]:
        lifted, diagonal = conic_lift(form, y.dtype).with_hessians(y, pair)
        return back_end.entries(lifted, y.dtype)[0], diagonal

    def matrix(y: Lanes, pairs: Array) -> tuple[KKTSolver, Lanes]:
        entries, diagonal = forms.map(entries_of, y.T, jnp.moveaxis(pairs, -1, 0))
        return back_end.assemble(entries, example.A._sizes[1]), diagonal.T

    return SmoothTerms(
        jnp.asarray(on),
        lambda y: jax.tree.map(jnp.transpose, forms.map(of_item, y.T)),
        matrix if example.is_coupled else None,
        tuple(_sublevel(forms, index, place) for index, (place, _) in enumerate(example.sublevels)),
    )


def _local_terms(forms: Batch, program: Program) -> LocalTerms | None:
    if not any(term.users for term in conic_lift(forms.example, program.unit.dtype).smooth):
        return None

    def of_item(form: StandardForm, y: Vector, multipliers: Vector) -> Array:
        return conic_lift(form, y.dtype).local_terms(y, multipliers)

    def terms(y: Lanes, multipliers: Array) -> Array:
        found = forms.map(of_item, (y * program.unit + program.shift).T, multipliers.T)
        return jnp.moveaxis(found, 0, -1) * jnp.stack([*[program.unit] * 3, program.unit**2])

    return terms


def _program(forms: Batch, back_end: BackEnd, dtype: Any) -> Program:
    example = conic_lift(forms.example, dtype)
    n = example.A._sizes[1]

    def arrays(form: StandardForm) -> tuple[Any, ...]:
        lifted = conic_lift(form, dtype)
        entries, diagonal = back_end.entries(lifted, dtype)
        pieces, q = (
            lifted.pieces,
            join([form.q.astype(dtype), jnp.zeros(len(diagonal) - form.n, dtype)], dtype),
        )
        for term in lifted.smooth:  # a NaN ends the steps at once
            q = q if term.users is None else jnp.where(term.users.seems_convex(), q, jnp.nan)
        pieces = pieces._replace(curvature=pieces.curvature + diagonal, slope=pieces.slope + q)
        return (
            entries,
            (pieces, join([jnp.zeros(n, dtype), lifted.offset], dtype)),
            lifted.barriers,
            lifted.alphas,
        )

    entries, vectors, barriers, alphas = forms.map(arrays)
    curved = tuple(
        Curved(stack, SCALINGS[stack.kind], per_cone(barrier), per_cone(alpha))
        for stack, barrier, alpha in zip(example.stacks, barriers, alphas, strict=True)
    )
    pieces, offset = jax.tree.map(jnp.transpose, vectors)
    return equilibrated(
        back_end.assemble(entries, n), pieces, offset, _smooth(forms, back_end, example), curved
    )


def from_scaled(forms: Batch, y: Lanes, gradient: Lanes, piece: Array | None) -> Point:
    """From the lifted program to each item's standard form. A point has a `piece`, and a ray has none."""
    dtype = y.dtype

    def one(form: StandardForm, y: Vector, gradient: Vector, piece: Array | None) -> Point:
        form, lifted = cast(form, dtype), conic_lift(form, dtype)
        n, pieces, first_row = form.n, lifted.pieces, lifted.A._sizes[1]
        own, nu = gradient[:n], gradient[first_row:]
        if (
            piece is not None
        ):  # the shift of a row rounds, and the derivative must find it exactly on its corner
            for code, corner in ((AT_LOWER, pieces.lower), (AT_UPPER, pieces.upper), (AT_KINK, pieces.kink)):
                y = y if code == AT_KINK and pieces.jump is None else jnp.where(piece == code, corner, y)
            own -= form.q + (0 if form.P is None else form.P.diagonal(dtype) * y[:n])
        if lifted.T is None:
            return Point(y, jnp.concatenate([own, nu]))
        rows = form.pieces(jnp.concatenate([y[:n], form.A.apply(y[:n]) - form.b]))
        kept = zip(places(form, conic_forms(form) or ()), rows, strict=True)
        gradient = lifted.T.transpose_apply(nu)[: n + form.m] + join([own, jnp.zeros(form.m, dtype)], dtype)
        return Point(join([row if place is None else y[place] for place, row in kept], dtype), gradient)

    return forms.map(one, *jax.tree.map(jnp.transpose, (y, gradient, piece)))


def _linearisation(program: Program, end: NewtonState, held: Array, form: StandardForm) -> Linearisation:
    """In units that suit the solution, since a huge cost on a variable at rest misleads the first guess."""
    (y, gradient, stiffness, inequalities), is_variable = end.best, program.is_variable
    curvature = jnp.where(held, 0, program.derivatives(y)[1])
    bends = curvature
    if end.scales is not None:  # only the Lagrangian has a set's curvature
        bends = jnp.where(held, 0, program.curvature + end.scales.curvature) if program.sublevels else bends
    bent, log_bends, primal, dual = statistics(
        [(bends > 0).astype(y.dtype), log2(bends)],
        [jnp.abs(y) * is_variable, jnp.abs(gradient) * ~is_variable],
    )
    force = end.progress.force
    dual = jnp.minimum(dual, force)
    gauge = power_of_two(
        -jnp.where(bent > 0, log_bends / bent, log2(jnp.where(primal > 0, dual / primal, 0))) / 2
    )
    is_trusted = end.progress.best.doubt <= _TRUSTED
    if form.has_active_sets:
        return Linearisation(
            jnp.where(is_trusted | (y.dtype == jnp.float64), program.unit * gauge, jnp.nan).T, None, None
        )
    if program.curved:  # one cone can hold units that are far apart. Suit the largest, and shrink the others
        gauge = jnp.maximum(gauge, power_of_two(log2(primal / force) / 2) * (primal * force > 0))
    per_usual = jnp.where(primal > 0, 1 / jnp.maximum(force, primal / gauge**2), 0)
    outsize = jnp.where(program.in_cone, 1, program.outsize(y, gradient, gradient * ~is_variable, per_usual))
    gauge /= power_of_two(log2(outsize))
    if stiffness is None:  # only the lifted program has corners, as for Huber's function
        stiffness = jnp.where(held, jnp.inf, curvature)
    stiffness = jnp.where(is_trusted, stiffness * gauge**2, jnp.nan)
    curved_size = conic_lift(form, y.dtype).curved_size
    pair = jnp.stack([y / gauge, -gradient * gauge])[:, len(y) - curved_size :]
    pair = pair if inequalities is None else jnp.concatenate([pair, inequalities], axis=1)
    return Linearisation.of((program.unit * gauge).T, stiffness.T, jnp.moveaxis(pair, -1, 0), form.dtype)


def newton_solve(
    forms: Batch,
    back_end: BackEnd,
    tolerance: PerLane,
    finest: PerLane,
    limit: Counts,
    start: tuple[Point, Flags] | None,
) -> Outcome:
    """Solve in the float type of `tolerance`, from the active set of `start` where it has a flag."""
    dtype, n, data_dtype = tolerance.dtype, forms.example.n, forms.example.dtype
    program, warm = _program(forms, back_end, dtype), None
    unit, shift, is_variable = program.unit, program.shift, program.is_variable
    if start is not None:
        (y, gradient), has_start = cast(start[0], dtype), start[1]
        warm = (y.T - shift) / unit, gradient.T * unit, has_start
    goal = Goal.of(program, tolerance, finest, limit, data_dtype)
    end = newton_loop(program, goal, warm, _local_terms(forms, program))
    score, status = end.progress.best, end.progress.status

    y, gradient, *_ = end.best
    corners = on_corners(program, of_point(program, y, gradient))
    point = from_scaled(forms, y * unit + shift, gradient / unit, corners.piece)
    ray = from_scaled(
        forms, jnp.where(is_variable, end.ray * unit, 0), jnp.where(is_variable, 0, end.ray / unit), None
    )
    return Outcome(
        point,
        jnp.where(end.mode.has_ray, jnp.inf, score.error),
        jnp.where((status == Status.SOLVED) & (score.error > tolerance), Status.MAX_STEPS, status),
        end.progress.steps,
        jnp.concatenate([ray.y[:, :n], ray.gradient[:, n:]], axis=1),
        _linearisation(program, end, corners.held, forms.example),
    )
