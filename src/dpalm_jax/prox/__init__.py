"""Convex functions and sets, each with a value `f(x)` and a proximal operator `f.prox(v, step)`."""

from ._balls import L2Ball
from ._base import Prox
from ._boxes import Box, NonNegative
from ._calculus import Shifted
from ._decompose import Decomposition as Decomposition
from ._decompose import decompose as decompose
from ._kinked import L1, ElasticNet, Hinge, Huber, Pinball
from ._quadratic import LeastSquares, Quadratic
from ._smooth import Linear, SquaredDistance, Zero

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "Hinge",
    "Huber",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "NonNegative",
    "Pinball",
    "Prox",
    "Quadratic",
    "Shifted",
    "SquaredDistance",
    "Zero",
]
