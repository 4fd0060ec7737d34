"""Common problems, each returned as a `Problem`."""

from ._control import optimal_control, shifted
from ._programs import linear_program, quadratic_program
from ._recovery import basis_pursuit, matrix_completion, robust_pca, total_variation
from ._stages import Trajectory
from ._transport import optimal_transport

__all__ = [
    "Trajectory",
    "basis_pursuit",
    "linear_program",
    "matrix_completion",
    "optimal_control",
    "optimal_transport",
    "quadratic_program",
    "robust_pca",
    "shifted",
    "total_variation",
]
