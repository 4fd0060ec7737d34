"""Inequalities on atoms, restated with fewer variables or on a better scale than their cone form has."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.wraps import nonneg_wrap

from ._affine import NO_BOUND
from ._atoms import is_euclidean, is_square
from ._expressions import Expression, along_axis, fixed_value, summands, total
from ._quadratic_forms import as_squares

_MAXIMA = {cp.max: cp.min, cp.maximum: cp.minimum}


def _sides(excess: Expression) -> tuple[list[tuple[float, Expression]], Expression]:
    """excess ≤ 0 as Σ factor · atom ≤ limit, with an affine limit."""
    parts = summands(excess)
    limit = total([(-factor, part) for factor, part in parts if part.is_affine()], excess.shape)
    return [(factor, part) for factor, part in parts if not part.is_affine()], limit


def as_ball(excess: Expression) -> tuple[Expression, Expression] | None:
    """Flat norms and v, if excess ≤ 0 says that their squares are at most v, which has no variables.

    CVXPY's cone would hold 1 + v and 1 − v, which rounding cannot tell apart unless v is near one.
    """
    atoms, limit = _sides(excess)
    if not atoms or limit.variables() or any(atom.shape != excess.shape for _, atom in atoms):
        return None
    roots: list[Expression] = [_roots(atom, factor) for factor, atom in atoms]
    if any(root is None for root in roots):
        return None
    stack = cp.vstack([root if root.is_convex() else -root for root in roots])
    # Only the curved roots need be non-negative for the norm to be convex. CVXPY would ask that of all.
    return cp.norm(stack if stack.is_affine() else nonneg_wrap(stack), 2, axis=0), cp.vec(limit, order="F")


def _roots(atom: Expression, factor: float) -> Expression | None:
    """A matrix with a column for each entry of factor · atom, which is that column's sum of squares."""
    z, kind = atom.args[0], type(atom)
    if squares := as_squares(atom):
        return math.sqrt(abs(factor)) * cp.reshape(squares[1], (-1, 1), order="F")
    if factor < 0:
        return None
    if is_square(atom):
        is_whole = is_euclidean(z) and z.size == 1
        roots = cp.reshape(z.args[0] if is_whole else z, (-1, atom.size), order="F")
        return math.sqrt(factor) * roots
    if kind is cp.quad_over_lin and (divisor := fixed_value(atom.args[1])) is not None and divisor > 0:
        factor /= divisor.item()
    elif kind is Sum and is_square(z):
        z = z.args[0]
    else:
        return None
    if atom.size == 1:
        return math.sqrt(factor) * cp.reshape(z, (z.size, 1), order="F")
    return math.sqrt(factor) * (z.T if _axis(atom) else z) if z.ndim == 2 else None


def _axis(atom: Expression) -> int:
    """The one axis of a matrix that the atom reduces, which may be given as a tuple."""
    return np.ravel(atom.axis).item() % 2


def restated(excess: Expression) -> list[Any] | None:
    """Constraints that mean excess ≤ 0, if it bounds one atom whose epigraph needs no variable."""
    atoms, limit = _sides(excess)
    if len(atoms) != 1 or atoms[0][1].shape != excess.shape:
        return None
    (factor, atom), kind = atoms[0], type(atoms[0][1])
    z, sign = atom.args[0], math.copysign(1, factor)
    # A limit of 1e20 must stay one, so the factor goes with the argument.
    if kind in (_MAXIMA if sign > 0 else _MAXIMA.values()):
        limit = along_axis(limit, atom) if kind in (cp.max, cp.min) else limit
        return [each for argument in atom.args for each in at_most(factor * argument, limit)]
    if sign < 0 or not z.is_affine():
        return None
    if kind in (cp.abs, cp.norm_inf):
        limit = along_axis(limit, atom) if kind is cp.norm_inf else limit
        return [factor * z <= limit, -factor * z <= limit]
    if kind is cp.norm1:
        above = cp.Variable(z.shape, nonneg=True)  # |z| = 2 max(z, 0) − z
        return [above >= z, factor * cp.sum(2 * above - z, atom.axis, atom.keepdims) <= limit]
    if is_euclidean(atom) and z.ndim <= 2 and _is_surely_finite(limit):
        heads = cp.vec(limit, order="F")
        if atom.size == 1:
            return [cp.SOC(heads, factor * cp.vec(z, order="F"))]
        return [cp.SOC(heads, factor * z, axis=_axis(atom))]
    return None


def at_most(expression: Expression, limit: Expression) -> list[Any]:
    return restated(expression - limit) or [expression <= limit]


def _is_surely_finite(limit: Expression) -> bool:
    """A cone cannot hold a limit that means no constraint."""
    return not limit.parameters() and all(np.all(abs(c.value).max() < NO_BOUND) for c in limit.constants())
