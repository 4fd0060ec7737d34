"""A differentiable convex optimisation layer in pure JAX."""

from . import operators, prox
from ._inspect import Diagnosis, History, diagnose, history, strategy
from ._jax._parallel import parallel_vmap, use_all_cores
from ._model._problem import Problem
from ._model._solution import Certificate, Solution, Status
from ._model._terms import AtLeast, AtMost, Between, Equal, InSet, Penalty, Soft
from ._plan import Strategy
from ._solve import cold_start, factorize, solve
from .derivatives._options import Implicit, Smoothed, Unrolled
from .engines._factor import Factor
from .engines._solvers import ActiveSet, AdaptiveALM, InteriorPoint, RestartedALM
from .engines.balanced_alm.textbook._balanced import BalancedALM
from .engines.balanced_alm.textbook._dual_primal import DualPrimalALM
from .engines.balanced_alm.textbook._linearized_alm import LinearizedALM
from .engines.balanced_alm.textbook._primal_dual import PrimalDual
from .nonlinear import minimize

# isort: split
# The conveniences are written against the names above.
from . import cvxpy, layers, losses, plot, problems

__all__ = [
    "ActiveSet",
    "AdaptiveALM",
    "AtLeast",
    "AtMost",
    "BalancedALM",
    "Between",
    "Certificate",
    "Diagnosis",
    "DualPrimalALM",
    "Equal",
    "Factor",
    "History",
    "Implicit",
    "InSet",
    "InteriorPoint",
    "LinearizedALM",
    "Penalty",
    "PrimalDual",
    "Problem",
    "RestartedALM",
    "Smoothed",
    "Soft",
    "Solution",
    "Status",
    "Strategy",
    "Unrolled",
    "cold_start",
    "cvxpy",
    "diagnose",
    "factorize",
    "history",
    "layers",
    "losses",
    "minimize",
    "operators",
    "parallel_vmap",
    "plot",
    "problems",
    "prox",
    "solve",
    "strategy",
    "use_all_cores",
]
