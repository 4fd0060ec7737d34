"""How a problem is solved. The thresholds that choose its path apply here, before anything is allocated."""

from ._back_ends import convexity_back_end, sparse_back_end
from ._choices import (
    MEMORY_LIMIT,
    Call,
    Engine,
    LinearSolver,
    LinearStep,
    NewtonDtype,
    Options,
    Plan,
    Strategy,
    Wishes,
)
from ._linear_step import linear_step
from ._plan import make_plan, schedule, step_name

__all__ = [
    "MEMORY_LIMIT",
    "Call",
    "Engine",
    "LinearSolver",
    "LinearStep",
    "NewtonDtype",
    "Options",
    "Plan",
    "Strategy",
    "Wishes",
    "convexity_back_end",
    "linear_step",
    "make_plan",
    "schedule",
    "sparse_back_end",
    "step_name",
]
