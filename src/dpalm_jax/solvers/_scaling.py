"""Equilibration. The data is never rescaled: the scale becomes the step that each coordinate takes."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._model._form import Part, StandardForm, Vector, pooled
from ..operators import Operator

_PASSES = 4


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
