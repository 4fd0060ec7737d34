"""Equilibration. The data is never rescaled: the scale becomes the step that each coordinate takes."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import ArrayLike

from .._model._form import Part, StandardForm, Vector, pooled
from ..operators import Operator
from ..operators._base import probe

_PASSES = 4
_LIGHT, _LIGHTEST = 1e-3, 1e-8  # of the mean curvature
_PROBES, _PROJECTION_STEPS, _LOOSE = 3, 100, 1e-4


def _positive_or_one(values: Vector) -> Vector:
    return jnp.where(values > 0, values, 1)


def _relative(values: Vector) -> Vector:
    """`values` over the mean of those that are not zero."""
    return values / _positive_or_one(
        jnp.sum(values) / jnp.maximum(jnp.sum(values > 0), 1).astype(values.dtype)
    )


def _curvature(form: StandardForm) -> Vector | None:
    """The diagonal of the objective's Hessian, where it differs between the coordinates of a block."""

    def uneven(part: Part) -> ArrayLike:
        piece = None if part.is_slack else part.piecewise()
        return piece.curvature if piece is not None and jnp.ndim(piece.curvature) else 0.0

    if form.P is None and not any(jnp.ndim(uneven(part)) for part in form.parts):
        return None
    diagonal = form.spread(uneven)
    return diagonal[: form.n] + (0 if form.P is None else form.P.diagonal(form.dtype))


def equilibrate(form: StandardForm, squared: Operator, uniform_blocks: bool, uniform_slacks: bool) -> Vector:
    """A scale for each coordinate of (x, s), in which rows of A have norm 1 and its columns are alike."""
    curvature = _curvature(form)

    def row_squares(columns: Vector) -> Vector:
        return _positive_or_one(pooled(form.slacks, squared.apply(columns), uniform_slacks))

    def balance(index: int, columns: Vector) -> Vector:
        weight = _relative(columns * squared.transpose_apply(1 / row_squares(columns)))
        if curvature is not None:
            weight = (weight + _relative(columns * curvature)) / 2
        weight = _positive_or_one(pooled(form.blocks, weight, uniform_blocks))
        # Full passes drift apart on a sparse pattern that cannot be balanced, so later ones go halfway.
        return columns / jnp.where(index < 2, weight, jnp.sqrt(weight))

    columns = jnp.ones(form.n, form.dtype)
    if len(form.blocks) > 1 or (
        all(block.group_size < block.size or block.separable for block in form.blocks) and not uniform_blocks
    ):
        columns = jax.lax.fori_loop(0, _PASSES, balance, columns)
    return jnp.sqrt(jnp.concatenate([columns, row_squares(columns)]))


def _is_open(part: Part) -> bool:
    """Whether it is a block with neither bounds nor kinks, or rows that have no cost and may be slack."""
    if part.is_slack:
        return part.function is not None and part.function._traits.is_set
    piece = part.piecewise()
    if piece is None or piece.jump is not None:
        return False
    return all(isinstance(bound, float) and math.isinf(bound) for bound in (piece.lower, piece.upper))


def with_light_directions(form: StandardForm, scale: Vector) -> Vector:
    """`scale`, widened for the variables of light weight that can move without moving a heavy one.

    Along such a direction the only curvature is the light weight w, so steps would hardly move and a residual
    would hardly show it. Its scale grows by 1/√w. A light variable that rows tie to heavy ones keeps its own.
    """
    curvature, n = _curvature(form), form.n
    if curvature is None or not any(map(_is_open, form.blocks)):
        return scale
    (columns, rows), is_open = jnp.split(scale, [n]), form.spread(_is_open)
    weight, ties = _relative(curvature * columns**2), ~is_open[n:] / rows**2
    light = is_open[:n] & (weight > 0) & (weight < _LIGHT)
    probes, on_light = probe((_PROBES, n), form.dtype), light * columns

    def penalised(v: Vector) -> Vector:
        """(I + BᵀB / ε) v, for the tying rows B on the light variables. Its inverse projects on null(B)."""
        return v + on_light * form.A.transpose_apply(ties * form.A.apply(on_light * v)) / _LOOSE

    free = jax.vmap(lambda z: cg(penalised, light * z, maxiter=_PROJECTION_STEPS)[0])(probes)
    is_loose = jnp.mean(free**2, axis=0) > _LOOSE
    added = jnp.where(is_loose, columns / jnp.sqrt(jnp.maximum(weight, _LIGHTEST)), 0)
    on_rows = jnp.mean(jax.vmap(form.A.apply)(added[None] * probes) ** 2, axis=0)
    return jnp.sqrt(scale**2 + jnp.concatenate([added**2, pooled(form.slacks, on_rows)]))
