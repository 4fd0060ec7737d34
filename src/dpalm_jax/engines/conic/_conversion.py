"""From a group of standard forms to their cone program, and from its solution back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax._staging import Batch
from ..._linear._kkt import Lanes, PerLane
from ..._model._form import StandardForm, Vector
from ..._model._lifting import Lifted, conic_forms, lift, places
from ..._model._prepare import cast
from ..._model._residuals import Point
from ...operators._matrices import Grid, join
from ...prox.forms._piecewise import Piecewise
from .._base import Linearisation, WorkingSet
from ._guess import AT_KINK, AT_LOWER, AT_UPPER, Guess
from ._program import Program


class Outcome(NamedTuple):
    point: Point
    error: PerLane  # relative
    status: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]
    ray: Array  # (x, ν)
    linearisation: Linearisation | WorkingSet


def conic_lift(form: StandardForm, dtype: Any) -> Lifted:
    form = cast(form, dtype)
    conics = conic_forms(form)
    assert conics is not None
    return lift(form, conics)


def vectors_of(form: StandardForm, lifted: Lifted, dtype: Any) -> tuple[Piecewise, Vector]:
    """Each coordinate's function, with q and P's diagonal in it, and its offset."""
    (m, n), P, pieces = lifted.A._sizes, lifted.P, lifted.pieces

    def padded(v: Vector) -> Vector:
        return join([v.astype(dtype), jnp.zeros(m + n - len(v), dtype)], dtype)

    if isinstance(P, Grid):
        pieces = pieces._replace(curvature=pieces.curvature + padded(P.diagonal(dtype)))
    offset = join([jnp.zeros(n, dtype), lifted.offset], dtype)
    return pieces._replace(slope=pieces.slope + padded(form.q)), offset


def to_scaled(program: Program, point: Point) -> tuple[Lanes, Lanes]:
    """y and the gradient, of a standard form that lifting leaves as it is."""
    y, gradient = cast(point, program.unit.dtype)
    return (y.T - program.shift) / program.unit, gradient.T * program.unit


def _lowered(form: StandardForm, lifted: Lifted, y: Vector, own: Vector, nu: Vector) -> Point:
    """`own` is the gradient on the standard form's variables."""
    if lifted.T is None:
        return Point(y, jnp.concatenate([own, nu]))
    n, dtype = form.n, y.dtype
    rows = form.pieces(jnp.concatenate([y[:n], form.A.apply(y[:n]) - form.b]))
    kept = zip(places(form, conic_forms(form) or ()), rows, strict=True)
    gradient = lifted.T.transpose_apply(nu)[: n + form.m] + join([own, jnp.zeros(form.m, dtype)], dtype)
    return Point(join([row if place is None else y[place] for place, row in kept], dtype), gradient)


def from_scaled(forms: Batch, program: Program, found: Guess, ray: Lanes) -> tuple[Point, Array]:
    """Each item's point and its ray (x, ν), in its standard form. `found.nu` is the whole gradient."""
    unit, dtype = program.unit, found.y.dtype

    def one(
        form: StandardForm, y: Vector, gradient: Vector, piece: Array, ray: Vector
    ) -> tuple[Point, Array]:
        form, lifted = cast(form, dtype), conic_lift(form, dtype)
        n, pieces, first_row = form.n, lifted.pieces, lifted.A._sizes[1]
        # The shift of a row rounds, and the derivative must find it exactly on its corner.
        for code, corner in ((AT_LOWER, pieces.lower), (AT_UPPER, pieces.upper), (AT_KINK, pieces.kink)):
            y = y if code == AT_KINK and pieces.jump is None else jnp.where(piece == code, corner, y)
        own = gradient[:n] - (form.q + (0 if form.P is None else form.P.diagonal(dtype) * y[:n]))
        nu = ray[first_row:]
        nu = nu if lifted.T is None else lifted.T.transpose_apply(nu)[n : n + form.m]
        return _lowered(form, lifted, y, own, gradient[first_row:]), jnp.concatenate([ray[:n], nu])

    ray = jnp.where(program.is_variable, ray * unit, ray / unit)
    unscaled = found.y * unit + program.shift, found.nu / unit, found.piece, ray
    return forms.map(one, *jax.tree.map(jnp.transpose, unscaled))
