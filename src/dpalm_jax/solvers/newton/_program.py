"""A group of problems as one equilibrated cone program, and its points in the standard form's terms.

The unknowns are z = (x, ν), and a point is y = (x, s). Both have an item in each lane, and are scaled so that
x and ν are of one size. The offset of a row that is in no cone moves into its bounds, so that s is never huge
merely because a bound is far away.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._linear._assemble import BackEnd
from ..._linear._balance import balance, exp2, log2, mean_log, rough_units
from ..._linear._kkt import KKTSolver, Lanes, PerLane
from ..._model._form import StandardForm, Vector
from ..._model._lifting import Lifted, Stack, conic_forms, lift
from ..._model._prepare import cast
from ..._model._residuals import Point, smallest_data
from ..._reduce import statistics
from ..._staging import Batch, each
from ...operators._matrices import join

Mask = Bool[Array, "unknowns lanes"]


class Program(eqx.Module):
    kkt: KKTSolver
    lower: Lanes
    upper: Lanes
    curvature: Lanes
    slope: Lanes
    kink: Lanes | None
    jump: Lanes | None
    barrier: Lanes | None
    offset: Lanes  # of the cones' rows
    cone_barriers: tuple[Array | None, ...]  # (lanes, cones), like `alphas`
    alphas: tuple[Array | None, ...]
    stacks: tuple[Stack, ...] = eqx.field(static=True)

    @property
    def is_variable(self) -> Mask:
        return self.kkt.is_variable

    @property
    def fixed(self) -> Mask:
        return self.lower == self.upper

    def unknowns(self, y: Lanes, nu: Lanes) -> Lanes:
        return jnp.where(self.is_variable, y, nu)

    def at_corner(self, y: Lanes) -> Mask:
        """Where the function has no derivative."""
        corner = (y == self.lower) | (y == self.upper)
        return corner if self.jump is None else corner | ((y == self.kink) & (self.jump > 0))

    def smooth(self, y: Lanes) -> tuple[Lanes, Lanes]:
        """The gradient and the curvature at y, without the kink."""
        gradient, curvature = self.slope + self.curvature * y, self.curvature
        if self.barrier is None:
            return gradient, curvature
        below, above = (
            jnp.where((self.barrier > 0) & ~self.fixed, 1 / gap, 0)
            for gap in (y - self.lower, self.upper - y)
        )
        return gradient + self.barrier * (above - below), curvature + self.barrier * (above**2 + below**2)

    def subgradients(self, y: Lanes) -> tuple[Lanes, Lanes]:
        """The least and the greatest at y."""
        least = most = self.smooth(y)[0]
        if self.kink is not None and self.jump is not None:
            least += jnp.where(y > self.kink, self.jump, 0)
            most += jnp.where(y >= self.kink, self.jump, 0)
        return jnp.where(y <= self.lower, -jnp.inf, least), jnp.where(y >= self.upper, jnp.inf, most)

    def floors(self) -> tuple[PerLane, PerLane]:
        floors = smallest_data([self.lower, self.upper, self.offset], self.slope, self.jump, self.curvature)
        # A side without data, as in a feasibility problem, has a solution of zero there.
        fallback = jnp.where(sum(floors) > 0, jnp.minimum(sum(floors), 1e-2), 1e-2)
        primal, dual = (jnp.where(floor > 0, floor, fallback) for floor in floors)
        return primal, dual


class Scales(NamedTuple):
    unit: Lanes  # of y; the gradient's is the inverse
    shift: Lanes  # y in the standard form's terms, less y here


def _lifted(form: StandardForm, dtype: Any) -> tuple[StandardForm, Lifted]:
    form = cast(form, dtype)
    conics = conic_forms(form)
    assert conics is not None
    return form, lift(form, conics)


def program_of(forms: Batch, back_end: BackEnd, dtype: Any) -> tuple[Program, Scales]:
    example = _lifted(forms.example, dtype)[1]
    (_, n), stacks = example.A._sizes, example.stacks

    def arrays(form: StandardForm) -> tuple[Any, ...]:
        form, lifted = _lifted(form, dtype)
        entries, diagonal = back_end.entries(lifted, dtype)
        pieces, q = lifted.pieces, join([form.q, jnp.zeros(len(diagonal) - form.n, dtype)], dtype)
        pieces = pieces._replace(curvature=pieces.curvature + diagonal, slope=pieces.slope + q)
        return (
            entries,
            (pieces, join([jnp.zeros(n, dtype), lifted.offset], dtype)),
            (lifted.barriers, lifted.alphas),
        )

    entries, vectors, (barriers, alphas) = forms.map(arrays)
    kkt, (pieces, offset) = back_end.assemble(entries, n), jax.tree.map(jnp.transpose, vectors)
    is_variable, in_cone = (
        kkt.is_variable,
        jnp.arange(kkt.size)[:, None] >= (stacks[0].start if stacks else kkt.size),
    )
    shift = jnp.where(in_cone, 0, offset)
    lower, upper, slope = pieces.lower - shift, pieces.upper - shift, pieces.slope + pieces.curvature * shift

    scale = balance(kkt, jnp.where(is_variable, pieces.curvature, 0), stacks, rough_units(kkt, slope, stacks))
    unit = jnp.where(is_variable, scale, 1 / scale)
    slopes = jnp.abs(slope) + (0 if pieces.jump is None else pieces.jump)
    unit *= _gauge(
        lower / unit,
        upper / unit,
        (offset - shift) / unit,
        slopes * unit,
        pieces.curvature * unit**2,
        bool(stacks),
    )
    kink = None if pieces.jump is None else (pieces.kink - shift) / unit
    program = Program(
        kkt.scaled(jnp.where(is_variable, unit, 1 / unit)),
        *(lower / unit, upper / unit, pieces.curvature * unit**2, slope * unit),
        *(kink, None if pieces.jump is None else pieces.jump * unit, pieces.barrier, (offset - shift) / unit),
        *(barriers, alphas, stacks),
    )
    return program, Scales(unit, shift)


def demands(lower: Lanes, upper: Lanes, offset: Lanes) -> Lanes:
    """How far the data keep each unknown from zero. A far bound does not count."""
    return jnp.abs(jnp.clip(0, lower, upper)) + jnp.abs(offset)


def _gauge(
    lower: Lanes, upper: Lanes, offset: Lanes, slope: Lanes, curvature: Lanes, has_cones: bool
) -> PerLane:
    """The power of two that brings a guess of the solution's size and of its gradient's together."""
    nearness = jnp.add(*(jnp.where(bound == 0, 0, 1 / jnp.abs(bound)) for bound in (lower, upper)))
    bounded, near, pulls, bends = statistics(
        [(nearness > 0).astype(slope.dtype), nearness], [slope, curvature]
    )
    # What keeps y from zero tells its size. Failing that the bounds do, by a mean that ignores far ones.
    (demanded,) = statistics(maxima=[demands(lower, upper, offset)])
    size = jnp.where(demanded > 0, demanded, jnp.where(near > 0, bounded / near, jnp.inf))
    pull, bend = (exp2(mean_log(log2(v), v > 0)) for v in (slope, curvature))
    pull = pulls if has_cones else pull  # a start in a cone must not fall short of the solution
    beta = jnp.where(pulls > 0, pull / size, 0) + jnp.where(bends > 0, bend, 0)
    return exp2(jnp.round(-log2(beta) / 2))


def lowered(
    forms: Batch, program: Program, scales: Scales, y: Lanes, gradient: Lanes, is_ray: bool = False
) -> Point:
    """A point of the program in each item's standard form, exactly on the corners that it is on."""
    dtype = y.dtype
    corners = [y == program.lower, y == program.upper] + ([] if program.kink is None else [y == program.kink])

    def one(form: StandardForm, y: Vector, gradient: Vector, corners: list[Array]) -> Point:
        form, lifted = _lifted(form, dtype)
        n, pieces, first_row = form.n, lifted.pieces, lifted.A._sizes[1]
        x, own, s, nu = y[:n], gradient[:n], y[first_row:], gradient[first_row:]
        if not is_ray:
            for there, corner in zip(corners, (pieces.lower, pieces.upper, pieces.kink), strict=False):
                s = jnp.where(there[first_row:], jnp.asarray(corner)[first_row:], s)
            own -= form.q + (0 if form.P is None else form.P.diagonal(dtype) * x)
        if lifted.T is None:
            return Point(jnp.concatenate([x, s]), jnp.concatenate([own, nu]))
        gradient = lifted.T.transpose_apply(nu)[: n + form.m] + join([own, jnp.zeros(form.m, dtype)], dtype)
        values, used = form.pieces(jnp.concatenate([x, form.A.apply(x) - form.b])), 0
        for index, (part, conic) in enumerate(zip(form.parts, conic_forms(form) or (), strict=True)):
            if part.is_slack and conic.own is not None:
                values[index], used = s[used : used + part.size].reshape(part.shape), used + part.size
            if conic.rows and not is_ray:
                values[index] = part.onto_domain(values[index])
        return Point(join(values, dtype), gradient)

    y = y * scales.unit + (0 if is_ray else scales.shift)
    return forms.map(one, *jax.tree.map(jnp.transpose, (y, gradient / scales.unit, corners)))


def raised(forms: Batch, program: Program, scales: Scales, points: Point) -> tuple[Lanes, Lanes]:
    """y and ν of points of a standard form that is piecewise quadratic."""
    y, gradient = each(lambda point: cast(point, scales.unit.dtype), forms.size, points)
    return jnp.clip(
        (y.T - scales.shift) / scales.unit, program.lower, program.upper
    ), gradient.T * scales.unit
