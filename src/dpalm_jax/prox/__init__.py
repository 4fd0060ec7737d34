"""Convex functions and sets, each with a value `f(x)` and a proximal operator `f.prox(v, step)`."""

from ._base import Prox
from .calculus import _complex, _sum  # noqa: F401  (they implement complex arguments, and `f + g`)
from .calculus._conjugate import Conjugate
from .calculus._scaled_shifted import Shifted
from .functions._eigen import NegLogDet, PSDCone
from .functions._kinked import L1, ElasticNet, Hinge, Huber, Pinball
from .functions._linear import Linear, SquaredDistance, Zero
from .functions._logarithmic import LogBarrier, Logistic, NegativeEntropy
from .functions._norms import GroupL2, L2Norm, LInfNorm
from .functions._nuclear import Nuclear, NuclearBall
from .functions._quadratic import LeastSquares, Quadratic
from .functions._smooth import Smooth
from .sets._balls import L1Ball, L2Ball
from .sets._boxes import Box, NonNegative
from .sets._cones import SecondOrderCone
from .sets._exponential import ExponentialCone
from .sets._planes import Halfspace, Hyperplane
from .sets._power import PowerCone
from .sets._simplex import Simplex
from .sets._sublevel import Sublevel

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
