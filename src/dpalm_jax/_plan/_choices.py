"""What a strategy is made of."""

import dataclasses
from typing import Any, Literal, NamedTuple

from .._linear._assemble import BackEnd

LinearSolver = Literal["auto", "dense", "sparse", "closed_form", "cg"]
NewtonDtype = Literal["auto", "float32"]
Engine = Literal["active set", "interior point", "balanced ALM"]
MEMORY_LIMIT = 2**31


class Options(NamedTuple):
    linear_solver: LinearSolver = "auto"
    memory_limit: int = MEMORY_LIMIT
    newton_dtype: NewtonDtype = "auto"
    engine: Engine | None = None  # if the user names one


class Wishes(NamedTuple):
    """What the call asks for, besides the problem."""

    steps: bool = False  # it brings a factor, or a start that only the paper's steps can use
    tolerance: bool = False  # it sets one, which may be beyond the reach of an interior point
    factor: bool = False  # the paper's steps must be possible, even if the solve takes none
    derivative: bool = False  # that alone is wanted, of a point that comes without a working set


class Call(NamedTuple):
    """What is known only when the program is lowered."""

    batch: int = 4096
    shared: bool = True  # whether the items share their matrices
    platform: str = "cpu"


class LinearStep(NamedTuple):
    method: str  # "spectral", "gram", "sparse", "cg", "rows", "columns" (closed forms) or "none"
    store: bool  # whether it keeps a dense scaled copy of A
    dtype: Any
    may_fix_beta: bool = False  # where the items have matrices of their own


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is decided while the call is traced. It holds for every batch and platform."""

    options: Options
    wishes: Wishes
    step: LinearStep
    engine: Engine  # a piecewise quadratic batch in which the paper's steps gain nothing takes Newton steps
    back_ends: tuple[str, ...] = ()  # that Newton steps may use: "transport", "dense" or "sparse"
    lifted_sizes: tuple[int, int] = (0, 0)  # the lifted program's rows and variables
    pairs: int = 0  # of slacks and multipliers, that Newton steps keep for the derivative

    @property
    def newton_leads(self) -> bool:
        return self.engine == "interior point"


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How `AdaptiveALM` solves a problem and differentiates its solution. `dp.strategy` returns it.

    Attributes:
        engine: `"active set"`, `"interior point"`, or `"balanced ALM"` for the paper's steps.
        linear_step: How the paper's steps solve their linear system.
        first_finish: The number of those steps before Newton steps take over. After 0, they go on if Newton
            steps fail; 1 is the step from zero that places the interior point, and no other is compiled.
            The active set takes none.
        finish: The KKT solver of the Newton steps, or `"pivots"` for the active-set method.
        derivative: How the derivative's linear system is solved, and what that falls back on.
        newton_dtype: The float type of both.
        step_group: How many items take the paper's steps together.
        newton_group: How many take Newton steps, or pivots, together.
        advice: What would be faster, if the matrices are stored dense but are mostly zero.
    """

    engine: str
    linear_step: str
    first_finish: int
    finish: str
    derivative: str
    newton_dtype: str
    step_group: int
    newton_group: int
    _back_end: BackEnd | None = dataclasses.field(repr=False, compare=False)
    advice: str = ""

    @property
    def _takes_steps(self) -> bool:
        """Otherwise the one step from zero is taken with the factor of the Newton steps."""
        return self.first_finish != 1
