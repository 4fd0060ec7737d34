"""The second stage: the least objective among the points of least violation.

Those points lie on the faces that the first stage's multipliers expose. Stating the faces as equalities gives
the problem an interior within them, and multipliers even where a plane only touches a ball.

The equalities are redundant, so rounding would make them conflict, by its size times the condition of
those that an engine keeps. The variable is therefore d = x − centre, with a point of least violation as the
centre. Then their right-hand sides are exactly zero.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._patterns import Pattern
from ..._precision import precision
from ...operators import Identity, Sparse
from ...prox import Box, Prox, Shifted, Zero
from .._problem import Problem
from .._terms import Equal, Penalty, Term
from ._regions import Confinement
from ._violation import LeastViolation, is_boxed

_FARTHEST_CENTRE = 100  # times the size of the violated rows. One further out would round x away
_LARGEST_FACE = 2**20  # entries in the equalities of one curved set


class Face(NamedTuple):
    """Of one region. None of it carries a gradient."""

    z: Array  # at the centre, less the shift
    side: Array  # −1 where z is held on its lower bound, 1 on its upper, and 0 where it is free
    touches: list[Bool[Array, " groups"]]  # for each set, which of its groups are held on their boundary


@jax.custom_jvp
def with_value(value: Array, like: Array) -> Array:
    """`value`, with the derivatives of `like`."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[1]))


def _largest(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.abs(array).ravel() for array in arrays]).max(initial=0)


def _groups(set: Prox, z: Array) -> Array:
    return z.reshape(-1, max(set._traits.group_size(z.shape), 1))


def is_clear(terms: list[Confinement], least: LeastViolation) -> Bool[Array, ""]:
    """Whether the violation is more than an inexact first stage could leave on a feasible problem."""
    soft = [term for term in terms if term.is_soft]
    size = _largest([term.row_norms() for term in soft]) * _largest(least.x)
    return _largest(least.shift) > math.sqrt(precision(size.dtype).tolerance) * size


def faces(
    blocks: list[Confinement], terms: list[Confinement], least: LeastViolation, proved: Bool[Array, ""]
) -> list[Face]:
    """For each region. Unless the conflict is `proved`, the multipliers may be noise, and hold nothing."""
    regions, boxed = blocks + terms, is_boxed(blocks + terms)
    norms, tolerance = [region.row_norms() for region in regions], precision(blocks[0].b.dtype).tolerance
    normals = [
        [nu * norm for nu in (box, *sets)]
        for norm, box, sets in zip(norms, least.on_boxes, least.on_sets, strict=True)
    ]
    # A bound that is not held stays an inequality, so the threshold errs on that side. On a central path,
    # multiplier times distance is the tolerance.
    share = 10 * tolerance if boxed else math.sqrt(tolerance)
    noise = jnp.where(proved, share * _largest(jax.tree.leaves(normals)), jnp.inf)

    def face(region: Confinement, z: Array, normal: list[Array]) -> Face:
        side = jnp.zeros_like(z)
        for set in region.sets:
            z = set.prox(z, jnp.ones((), z.dtype)).astype(z.dtype)
        if region.box:
            lower, upper = region.box
            side += ((normal[0] > noise) & (upper < jnp.inf)).astype(z.dtype)
            side -= ((normal[0] < -noise) & (lower > -jnp.inf)).astype(z.dtype)
            z = jnp.where(side > 0, upper, jnp.where(side < 0, lower, jnp.clip(z, lower, upper)))
        pairs = zip(region.sets, normal[1:], strict=True)
        return Face(z, side, [jnp.abs(_groups(set, nu)).max(axis=1) > noise for set, nu in pairs])

    found = list(map(face, blocks, least.x, normals))
    centre = [each.z for each in found]
    rows = [term.at(centre) - s for term, s in zip(terms, least.shift, strict=True)]
    found += map(face, terms, rows, normals[len(blocks) :])
    if not boxed:
        return found

    # A coordinate that the first stage leaves open may rest on a far bound. The centre is then zero.
    violated = list(zip(terms, least.shift, found[len(blocks) :], norms[len(blocks) :], strict=True))
    size = _largest(
        [jnp.where(s != 0, jnp.abs(own.z + term.b) + jnp.abs(s), 0) for term, s, own, _ in violated]
    )
    reach = _largest(centre) * _largest([jnp.where(s != 0, norm, 0) for _, s, _, norm in violated])
    at_zero = [block.b for block in blocks] + [-term.b - s for term, s, *_ in violated]
    is_near = reach <= _FARTHEST_CENTRE * size
    return [own._replace(z=jnp.where(is_near, own.z, z)) for own, z in zip(found, at_zero, strict=True)]


def _held(region: Confinement, face: Face) -> Prox:
    """The region's function, with the bounds that are held made equal."""
    functions = list(region.functions or ())
    if region.box:
        lower, upper = region.box
        functions.append(
            Box._of(
                lower=jnp.where(face.side > 0, upper, lower), upper=jnp.where(face.side < 0, lower, upper)
            )
        )
    return functools.reduce(operator.add, functions)


def _is_curved(set: Prox, like: Array) -> bool:
    """A polyhedron needs no equalities to have multipliers."""
    conic = set._conic(like.shape, like.dtype) if set._traits.is_set and like.size else None
    is_curved = conic and (
        conic.inequalities or any(r.kind not in ("zero", "nonnegative") for r in conic.rows)
    )
    return bool(is_curved) and like.size * set._traits.group_size(like.shape) <= _LARGEST_FACE


def _normals(set: Prox, z: Array, nu: Array, touches: Array) -> Sparse:
    """I − J, for the Jacobian J of the projection at z + tν. Its null space lies along the face."""
    (count, length), one = _groups(set, z).shape, jnp.ones((), z.dtype)
    reach, normal = (jnp.abs(_groups(set, jax.lax.stop_gradient(v))).max(axis=1) for v in (z, nu))
    t = jnp.where(touches, 1 + reach / jnp.where(touches, normal, 1), 0)
    outside = z + (t[:, None] * _groups(set, nu)).reshape(z.shape)

    def column(unit: Array) -> Array:
        direction = jnp.tile(unit, count).reshape(z.shape)
        return _groups(set, direction - jax.jvp(lambda p: set.prox(p, one), (outside,), (direction,))[1])

    N = jax.vmap(column, out_axes=2)(jnp.eye(length, dtype=z.dtype))
    # Equilibration would blow a row of rounding up into a constraint.
    is_row = touches[:, None] & (jnp.abs(N).max(axis=2) > jnp.finfo(z.dtype).eps ** (2 / 3))
    group, row, place = np.indices(N.shape).reshape(3, -1)
    pattern = Pattern(group * length + row, group * length + place)
    return Sparse._of(pattern, jnp.where(is_row[..., None], N, 0).ravel().astype(z.dtype), (z.size, z.size))


def problem_on_faces(
    blocks: list[Confinement], terms: list[Confinement], least: LeastViolation, faces: list[Face]
) -> Problem:
    """In d. Its first blocks and terms are the user's."""
    centre, shifts = [face.z for face in faces[: len(blocks)]], [block.b for block in blocks] + least.shift
    curved = [
        (region, _normals(set, region.at(least.x) - s, nu, touches))
        for region, s, face, multipliers in zip(blocks + terms, shifts, faces, least.on_sets, strict=True)
        for set, nu, touches in zip(region.sets, multipliers, face.touches, strict=True)
        if _is_curved(set, region.b)
    ]
    rows: list[Term] = []
    for term, s, face in zip(terms, least.shift, faces[len(blocks) :], strict=True):
        A, b = term.cells + (None,) * len(curved), -with_value(face.z, term.at(centre) - s)
        rows.append(Equal(A, b) if term.functions is None else Penalty(A, b, _held(term, face)))
    # N A (x − x₁) = 0. A further block w = Ad spares the product N A, which would hide a sparse pattern.
    for k, (region, N) in enumerate(curved):
        before, after = (None,) * k, (None,) * (len(curved) - k - 1)
        gap = N.apply((region.at(least.x) - region.at(centre)).ravel())
        rows.append(Equal((*region.cells, *before, -Identity(region.shape), *after), 0 * region.b))
        rows.append(Equal((None,) * len(blocks) + (*before, N, *after), with_value(jnp.zeros_like(gap), gap)))
    functions = [
        Shifted._of(f=_held(block, face), offset=-face.z) for block, face in zip(blocks, faces, strict=False)
    ]
    shapes = [region.shape for region in (*blocks, *(region for region, _ in curved))]
    return Problem(functions + [Zero()] * len(curved), rows, shapes)


def moved_back(block: Confinement, face: Face, d: Array) -> Array:
    """x, exactly on the bounds that d is on."""
    x = value = face.z + d
    if block.box:
        lower, upper = block.box
        value = jnp.where(
            d <= lower - face.z, lower, jnp.where(d >= upper - face.z, upper, jnp.clip(x, lower, upper))
        )
    return with_value(value, x)
