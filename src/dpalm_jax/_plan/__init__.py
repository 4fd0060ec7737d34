"""How a problem is solved. The thresholds that choose its path apply here, before anything is allocated."""

from ._back_ends import convexity_back_end, sparse_back_end
from ._choices import (
    MEMORY_LIMIT,
    BatchPlan,
    Call,
    EngineName,
    LinearSolver,
    LinearStep,
    NewtonDtype,
    Options,
    Plan,
    Wishes,
)
from ._linear_step import linear_step
from ._plan import make_plan, with_iterative_derivative
from ._schedule import refactoring, schedule
from ._sharing import has_own_matrices
from ._strategy import Strategy, describe, step_name

__all__ = [
    "MEMORY_LIMIT",
    "Call",
    "EngineName",
    "LinearSolver",
    "LinearStep",
    "NewtonDtype",
    "Options",
    "Plan",
    "BatchPlan",
    "Strategy",
    "Wishes",
    "convexity_back_end",
    "describe",
    "has_own_matrices",
    "linear_step",
    "make_plan",
    "refactoring",
    "schedule",
    "sparse_back_end",
    "step_name",
    "with_iterative_derivative",
]
