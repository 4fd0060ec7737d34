"""Convex functions and sets, each with a value `f(x)` and a proximal operator `f.prox(v, step)`."""

from . import _complex, _sum  # noqa: F401  (they implement complex arguments, and `f + g`)
from ._balls import L1Ball, L2Ball
from ._base import Prox
from ._boxes import Box, NonNegative
from ._calculus import Shifted
from ._cones import SecondOrderCone
from ._conjugate import Conjugate
from ._eigen import NegLogDet, PSDCone
from ._exponential import ExponentialCone
from ._kinked import L1, ElasticNet, Hinge, Huber, Pinball
from ._logarithmic import LogBarrier, Logistic, NegativeEntropy
from ._norms import GroupL2, L2Norm, LInfNorm
from ._nuclear import Nuclear, NuclearBall
from ._planes import Halfspace, Hyperplane
from ._power import PowerCone
from ._quadratic import LeastSquares, Quadratic
from ._simplex import Simplex
from ._smooth import Linear, SquaredDistance, Zero
from ._smooth_function import Smooth
from ._sublevel import Sublevel

__all__ = [
    "L1",
    "Box",
    "Conjugate",
    "ElasticNet",
    "ExponentialCone",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LInfNorm",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "Logistic",
    "NegLogDet",
    "NegativeEntropy",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "PSDCone",
    "Pinball",
    "PowerCone",
    "Prox",
    "Quadratic",
    "SecondOrderCone",
    "Shifted",
    "Simplex",
    "Smooth",
    "SquaredDistance",
    "Sublevel",
    "Zero",
]
