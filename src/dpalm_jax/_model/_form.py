"""The standard form that every solver and derivative works on.

    minimise  ½xᵀPx + qᵀx + Σ f_i(x_i) + Σ g_j(s_j)   subject to   Ax − b = s

The blocks x_i and the slacks s_j are *parts* of one flat vector y = (x, s). A part's function has an
exact prox. A block without one is free, and a slack without one is zero: an equality. The slack's
gradient is the multiplier ν of the constraint, and the user's dual is −ν.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax._meshes import automatic_devices
from ..operators._base import Shape
from ..operators._matrices import Grid, join, split
from ..prox import Prox
from ..prox.calculus._merged import Tilted
from ..prox.forms._piecewise import Piecewise

Vector = Float[Array, " _"]


class Part(eqx.Module):
    function: Prox | None
    shape: Shape = eqx.field(static=True)
    is_slack: bool = eqx.field(static=True)
    sign: int = eqx.field(static=True, default=0)  # the sign of the dual: 1 for ≥ rows and −1 for ≤ rows

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def separable(self) -> bool:
        return self.function is None or self.function._traits.separable

    @property
    def group_size(self) -> int:
        """The function is a sum over consecutive groups of this many entries, such as a stack's cones."""
        return 1 if self.function is None or not self.size else self.function._traits.group_size(self.shape)

    def prox(self, v: Vector, step: Vector) -> Vector:
        if self.function is None or not self.size:
            return jnp.zeros_like(v) if self.is_slack else v
        step = step.reshape(self.shape) if self.separable or self.group_size < self.size else step[0]
        return self.function.prox(v.reshape(self.shape), step).ravel().astype(v.dtype)

    def piecewise(self) -> Piecewise | None:
        if self.function is None:
            return Piecewise(0.0, 0.0) if self.is_slack else Piecewise()
        return self.function._piecewise()

    @property
    def has_corners(self) -> bool:
        """Whether the function is piecewise quadratic, with hard bounds."""
        return (piece := self.piecewise()) is not None and piece.barrier is None

    @property
    def has_quadratic_term(self) -> bool:
        """As far as types tell. A function without one states its curvature as the Python number 0."""
        f = self.function
        summands = () if f is None else (f.f, *f.smooth) if isinstance(f, Tilted) else (f,)
        pieces = (each._piecewise() for each in summands)
        return any(piece is not None and not isinstance(piece.curvature, float) for piece in pieces)

    def known_terms(self) -> Piecewise:
        """As much of the function as is piecewise quadratic."""
        if (piece := self.piecewise()) is None and isinstance(self.function, Tilted):
            return Piecewise().tilted(*self.function._coefficients())
        return piece or Piecewise()


def prox_of(parts: tuple[Part, ...], v: Vector, step: Vector) -> Vector:
    """The prox of `parts`, laid end to end. `step` is constant across each group."""
    sizes = tuple(part.size for part in parts)
    pieces = zip(parts, split(v, sizes), split(step, sizes), strict=True)
    return join([part.prox(piece, steps) for part, piece, steps in pieces], v.dtype)


def pooled(parts: tuple[Part, ...], values: Vector, whole: bool = False) -> Vector:
    """`values`, averaged across each group of `parts`, or across each `whole` part."""
    lengths = [part.size if whole else part.group_size for part in parts]
    if max(lengths, default=0) <= 1:
        return values
    pieces = zip(split(values, tuple(part.size for part in parts)), lengths, strict=True)
    groups = [piece.reshape(-1, length) for piece, length in pieces if piece.size]
    return join(
        [jnp.broadcast_to(each.mean(axis=1, keepdims=True), each.shape) for each in groups], values.dtype
    )


class StandardForm(eqx.Module):
    P: Grid | None
    q: Float[Array, " n"]
    constant: Float[Array, ""]
    A: Grid
    b: Float[Array, " m"]
    blocks: tuple[Part, ...]
    slacks: tuple[Part, ...]

    @property
    def n(self) -> int:
        return self.A.in_shape[0]

    @property
    def m(self) -> int:
        return self.A.out_shape[0]

    @property
    def dtype(self) -> Any:
        return self.q.dtype

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.blocks + self.slacks

    def pieces(self, y: Vector) -> list[Array]:
        """y cut into its parts, each in its own shape."""
        flat = split(y, tuple(part.size for part in self.parts))
        return [piece.reshape(part.shape) for part, piece in zip(self.parts, flat, strict=True)]

    def spread(self, value: Callable[[Part], Any]) -> Vector:
        """A vector like y that holds `value(part)` across each part."""
        pieces = []
        for part in self.parts:
            piece = value(part)
            piece = jnp.asarray(piece, bool if isinstance(piece, (bool, np.bool_)) else self.dtype)
            pieces.append(jnp.broadcast_to(piece, part.shape))
        return join(pieces, self.dtype)

    def prox(self, v: Vector, step: Vector) -> Vector:
        return prox_of(self.parts, v, step)

    def pooled(self, values: Vector) -> Vector:
        """`values`, averaged across each group."""
        return pooled(self.parts, values)

    def curvature(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Px."""
        return jnp.zeros_like(x) if self.P is None else self.P.transpose_apply(x)

    def couple(self, z: Vector) -> Vector:
        """[[P, Aᵀ], [A, 0]] z."""
        x, nu = z[: self.n], z[self.n :]
        return jnp.concatenate([self.curvature(x) + self.A.transpose_apply(nu), self.A.apply(x)])

    def value(self, y: Vector, Px: Float[Array, " n"] | None = None) -> Float[Array, ""]:
        """The objective at a y that `prox` returned."""
        Px = self.curvature(y[: self.n]) if Px is None else Px
        total = self.constant + jnp.sum(y[: self.n] * (Px / 2 + self.q))
        for part, piece in zip(self.parts, self.pieces(y), strict=True):
            if part.function is not None and part.size and not part.function._traits.is_set:
                total += part.function._cost(piece).astype(self.dtype)
        return total

    @property
    def spans_devices(self) -> bool:
        """Whether a matrix lives on a mesh of several devices. Tracing does not show its layout there."""
        matrices = [leaf for leaf in jax.tree.leaves(self.A) if eqx.is_array(leaf) and leaf.ndim == 2]
        meshes = (jax.typeof(matrix).sharding.mesh for matrix in matrices)
        return any(automatic_devices(mesh, mesh.manual_axes) > 1 for mesh in meshes)

    @property
    def is_piecewise(self) -> bool:
        return all(part.piecewise() is not None for part in self.parts)

    @property
    def has_active_sets(self) -> bool:
        """Whether one linear solve on the right active set gives the solution."""
        return all(part.has_corners for part in self.parts)

    @property
    def has_quadratic_term(self) -> bool:
        return self.P is not None or any(part.has_quadratic_term for part in self.parts)

    @property
    def is_polyhedral(self) -> bool:
        """Whether every part is piecewise linear, so that the Jacobian of the prox is a projection."""
        return all(
            piece is not None and piece.barrier is None and isinstance(piece.curvature, float)
            for piece in (part.piecewise() for part in self.parts)
        )

    def piecewise_field(self, name: str) -> Vector:
        """A field of every part's `known_terms`, with zero where there is none."""

        def field(part: Part) -> Any:
            value = getattr(part.known_terms(), name)
            return 0.0 if value is None else value

        return self.spread(field)
