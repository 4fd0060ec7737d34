"""Recovery of sparse, low-rank and piecewise-constant signals, real or complex."""

from typing import Any

import jax.numpy as jnp

from .. import Equal, InSet, Penalty, Problem, operators, prox
from .._inputs import FINITE_COMPLEX, NON_NEGATIVE, NOT_NAN, Rule, as_array

_ANYTHING = Rule(lambda a: (a == a) | (a != a), "be numbers", allows_complex=True)


def basis_pursuit(A: Any, b: Any, noise: Any = None) -> Problem:
    """Minimise ‖x‖₁ subject to Ax = b, or to ‖Ax − b‖₂ ≤ noise."""
    if noise is None:
        return Problem(prox.L1(), Equal(A, b))
    return Problem(prox.L1(), InSet(A, b, prox.L2Ball(as_array(noise, "basis_pursuit: noise", NON_NEGATIVE))))


def require_matrix(value: Any, label: str, **rule: Rule) -> Any:
    matrix = as_array(value, label, **rule)
    if matrix.ndim != 2:
        raise ValueError(
            f"{label} has shape {matrix.shape}, but must be a matrix. "
            "To solve a batch, map over it with jax.vmap."
        )
    return matrix


def matrix_completion(M: Any, mask: Any, noise: Any = None) -> Problem:
    """Minimise the nuclear norm of X subject to X = M where `mask` is true, or within `noise` of it in ‖·‖₂.

    The other entries of M are ignored, and may be NaN.
    """
    M = require_matrix(M, "matrix_completion: M", rule=_ANYTHING)
    observed = as_array(mask, "matrix_completion: mask", NOT_NAN) != 0
    if observed.shape != M.shape:
        raise ValueError(
            f"matrix_completion: mask has shape {observed.shape}, but M has {M.shape}. "
            "Give each entry one flag."
        )
    A, b = (
        operators.Diagonal(observed),
        as_array(jnp.where(observed, M, 0), "matrix_completion: M, where mask is true,", FINITE_COMPLEX),
    )
    if noise is None:
        return Problem(prox.Nuclear(), Equal(A, b))
    return Problem(
        prox.Nuclear(), InSet(A, b, prox.L2Ball(as_array(noise, "matrix_completion: noise", NON_NEGATIVE)))
    )


def robust_pca(M: Any, weight: Any = None) -> Problem:
    """Minimise ‖L‖_* + weight ‖S‖₁ subject to L + S = M. `Solution.x` is (L, S).

    `weight` defaults to 1 / √(the longer side of M).
    """
    M = require_matrix(M, "robust_pca: M", rule=FINITE_COMPLEX)
    weight = as_array(max(M.shape) ** -0.5 if weight is None else weight, "robust_pca: weight", NON_NEGATIVE)
    identity = operators.Identity(M.shape)
    return Problem((prox.Nuclear(), prox.L1(weight)), Equal((identity, identity), M))


def total_variation(y: Any, weight: Any = 1.0, *, isotropic: bool = True) -> Problem:
    """Minimise ½‖x − y‖² + weight Σ ‖∇x‖, for a signal, an image or a volume y.

    ∇x is the vector of forward differences at each entry. Its norm is ‖·‖₂, or ‖·‖₁ if not `isotropic`.
    """
    y = as_array(y, "total_variation: y", FINITE_COMPLEX)
    weight = as_array(weight, "total_variation: weight", NON_NEGATIVE)
    norm = prox.GroupL2(weight) if isotropic and y.ndim > 1 else prox.L1(weight)
    return Problem(prox.SquaredDistance(y), Penalty(operators.FiniteDifference(y.shape), 0.0, norm))
