"""Quadratic forms with a constant matrix, as sums of squares."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.quad_form import QuadForm, decomp_quad

from ._expressions import Expression


def as_squares(atom: Expression) -> tuple[int, Expression] | None:
    """A sign and a vector whose sum of squares, with that sign, is the atom, if it is such a form."""
    if type(atom) is not QuadForm or atom.args[1].parameters() or not atom.args[0].is_affine():
        return None
    z = cp.vec(atom.args[0], order="F")
    P: Any = atom.args[1].value
    # The factorisation drops small pivots, so it must not see the units of z.
    units = np.sqrt(np.abs(P.diagonal()))
    inverse = scipy.sparse.diags_array(1 / np.where(units > 0, units, 1))
    scale, positive, negative = decomp_quad(inverse @ P @ inverse)
    if bool(np.prod(positive.shape)) == bool(np.prod(negative.shape)):
        return None
    sign, factor = (1, positive) if np.prod(positive.shape) else (-1, negative)
    return sign, (factor.T @ scipy.sparse.diags_array(units * np.sqrt(scale))) @ z
