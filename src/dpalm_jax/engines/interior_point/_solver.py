"""Newton steps for a group of standard forms: the way into their scaled program, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax._reduce import statistics
from ..._jax._staging import Batch
from ..._linear._assemble import BackEnd
from ..._linear._balance import log2, power_of_two
from ..._linear._kkt import KKTSolver, Lanes, PerLane
from ..._model._form import Part, StandardForm, Vector
from ..._model._lifting import Lifted
from ..._model._residuals import Point
from ..._model._solution import Status
from .._base import Linearisation
from ..conic._conversion import Outcome, conic_lift, from_scaled, to_scaled, vectors_of
from ..conic._guess import of_point, on_corners
from ..conic._program import Program, SmoothTerms
from ..conic.cones._base import Flags
from ..conic.cones._nonsymmetric import ExponentialScaling, PowerScaling
from ..conic.cones._stack import Curved, Scaling
from ..conic.cones._sublevel import SmoothInequalities
from ..conic.cones._symmetric import RotatedScaling, SecondOrderScaling, SemidefiniteScaling
from ._equilibrate import equilibrated
from ._local_scales import LocalTerms
from ._loop import NewtonState, newton_loop
from ._state import Counts, Goal

SCALINGS: dict[str, type[Scaling]] = {
    "second_order": SecondOrderScaling,
    "rotated": RotatedScaling,
    "semidefinite": SemidefiniteScaling,
    "exponential": ExponentialScaling,
    "power": PowerScaling,
}
_TRUSTED = 0.05  # how far off centre a point may be, for its weights to give the derivative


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


def _local_terms(forms: Batch, program: Program) -> LocalTerms:
    def of_item(form: StandardForm, y: Vector, multipliers: Vector) -> Array:
        return conic_lift(form, y.dtype).local_terms(y, multipliers)

    def terms(y: Lanes, multipliers: Array) -> Array:
        found = forms.map(of_item, (y * program.unit + program.shift).T, multipliers.T)
        return jnp.moveaxis(found, 0, -1) * jnp.stack([*[program.unit] * 3, program.unit**2])

    return terms


def _program(forms: Batch, example: Lifted, back_end: BackEnd, dtype: Any) -> Program:
    def arrays(form: StandardForm) -> tuple[Any, ...]:
        lifted = conic_lift(form, dtype)
        pieces, offset = vectors_of(form, lifted, dtype)
        for term in lifted.smooth:  # a NaN ends the steps at once
            if term.users is not None:
                pieces = pieces._replace(slope=jnp.where(term.users.seems_convex(), pieces.slope, jnp.nan))
        return back_end.entries(lifted, dtype)[0], (pieces, offset), lifted.barriers, lifted.alphas

    entries, vectors, barriers, alphas = forms.map(arrays)
    curved = tuple(
        Curved(stack, SCALINGS[stack.kind], per_cone(barrier), per_cone(alpha))
        for stack, barrier, alpha in zip(example.stacks, barriers, alphas, strict=True)
    )
    kkt, smooth = back_end.assemble(entries, example.A._sizes[1]), _smooth(forms, back_end, example)
    pieces, offset = jax.tree.map(jnp.transpose, vectors)
    return equilibrated(kkt, pieces, offset, smooth, curved)


def _sided(form: StandardForm, lifted: Lifted) -> tuple[int, int] | None:
    """The coordinates without the free variables that lead them and the equalities that end them."""
    if lifted.T is not None or lifted.smooth:
        return None

    def has_sides(part: Part) -> bool:
        piece = part.piecewise()
        if piece is None or not (isinstance(piece.lower, float) and isinstance(piece.upper, float)):
            return True
        return piece.jump is not None or (piece.lower != piece.upper and piece[:2] != (-np.inf, np.inf))

    ends = np.cumsum([0, *(part.size for part in form.parts)])
    sided = [i for i, part in enumerate(form.parts) if part.size and has_sides(part)]
    return (int(ends[sided[0]]), int(ends[sided[-1] + 1])) if sided else (0, 1)


def _linearisation(
    program: Program, end: NewtonState, held: Array, form: StandardForm, curved_size: int
) -> Linearisation:
    """In units that suit the solution, since a huge cost on a variable at rest misleads the first guess."""
    (y, gradient, diagonal, inequalities), is_variable = end.best, program.is_variable
    curvature = jnp.where(held, 0, program.derivatives(y)[1])
    curvatures = curvature
    if end.scales is not None:  # only the Lagrangian has a set's curvature
        curvatures = (
            jnp.where(held, 0, program.curvature + end.scales.curvature) if program.sublevels else curvatures
        )
    curved, log_curvatures, primal, dual = statistics(
        [(curvatures > 0).astype(y.dtype), log2(curvatures)],
        [jnp.abs(y) * is_variable, jnp.abs(gradient) * ~is_variable],
    )
    gradient_scale = end.progress.gradient_scale
    dual = jnp.minimum(dual, gradient_scale)
    common_unit = power_of_two(
        -jnp.where(curved > 0, log_curvatures / curved, log2(jnp.where(primal > 0, dual / primal, 0))) / 2
    )
    is_trusted = end.progress.best.derivative_error <= _TRUSTED
    if form.has_active_sets:
        return Linearisation(
            jnp.where(is_trusted | (y.dtype == jnp.float64), program.unit * common_unit, jnp.nan).T,
            None,
            None,
        )
    if program.curved:  # one cone can hold units that are far apart. Suit the largest, and shrink the others
        common_unit = jnp.maximum(
            common_unit, power_of_two(log2(primal / gradient_scale) / 2) * (primal * gradient_scale > 0)
        )
    inverse_limit = jnp.where(primal > 0, 1 / jnp.maximum(gradient_scale, primal / common_unit**2), 0)
    rescaling = jnp.where(
        program.in_cone, 1, program.rescaling(y, gradient, gradient * ~is_variable, inverse_limit)
    )
    unit = common_unit / power_of_two(log2(rescaling))
    if diagonal is None:  # only the lifted program has corners, as for Huber's function
        diagonal = jnp.where(held, jnp.inf, curvature)
    diagonal = jnp.where(is_trusted, diagonal * unit**2, jnp.nan)
    pair = jnp.stack([y / unit, -gradient * unit])[:, len(y) - curved_size :]
    pair = pair if inequalities is None else jnp.concatenate([pair, inequalities], axis=1)
    return Linearisation.of((program.unit * unit).T, diagonal.T, jnp.moveaxis(pair, -1, 0), form.dtype)


def newton_solve(
    forms: Batch,
    back_end: BackEnd,
    tolerance: PerLane,
    finest: PerLane,
    limit: Counts,
    start: tuple[Point, Flags] | None,
) -> Outcome:
    """Solve in the float type of `tolerance`, from the active set of `start` where it has a flag."""
    form, dtype = forms.example, tolerance.dtype
    example = conic_lift(form, dtype)
    program = _program(forms, example, back_end, dtype)._replace(sided=_sided(form, example))
    warm = None if start is None else (*to_scaled(program, start[0]), start[1])
    local_terms = _local_terms(forms, program) if any(term.users for term in example.smooth) else None
    end = newton_loop(program, Goal.of(program, tolerance, finest, limit, form.dtype), warm, local_terms)
    score, status = end.progress.best, end.progress.status

    found = of_point(program, *end.best[:2])
    found = found._replace(piece=on_corners(program, found).piece)
    point, ray = from_scaled(forms, program, found, end.ray)
    return Outcome(
        point,
        jnp.where(end.mode.has_ray | end.mode.relaxed, jnp.inf, score.error),
        jnp.where((status == Status.SOLVED) & (score.error > tolerance), Status.MAX_STEPS, status),
        end.progress.steps,
        ray,
        _linearisation(program, end, found.held, form, example.curved_size),
    )
