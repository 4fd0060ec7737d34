"""Common problems, each returned as a `Problem`."""

from ._programs import linear_program, quadratic_program
from ._recovery import basis_pursuit, matrix_completion, robust_pca, total_variation
from ._transport import optimal_transport

__all__ = [
    "basis_pursuit",
    "linear_program",
    "matrix_completion",
    "optimal_transport",
    "quadratic_program",
    "robust_pca",
    "total_variation",
]
