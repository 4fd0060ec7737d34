"""What a plan is made of."""

import dataclasses
from typing import Any, Literal, NamedTuple

from .._linear._assemble import BackEnd

LinearSolver = Literal["auto", "dense", "sparse", "closed_form", "cg"]
NewtonDtype = Literal["auto", "float32"]
EngineName = Literal["active set", "interior point", "balanced ALM", "Newton-CG"]
MEMORY_LIMIT = 2**31


class Options(NamedTuple):
    linear_solver: LinearSolver = "auto"
    memory_limit: int = MEMORY_LIMIT
    newton_dtype: NewtonDtype = "auto"
    engine: EngineName | None = None  # if the user names one


class Wishes(NamedTuple):
    """What the call asks for, besides the problem."""

    steps: bool = False  # it brings a factor, or a start that only the paper's steps can use
    tolerance: bool = False  # it sets one, which may be beyond the reach of an interior point
    factor: bool = False  # the paper's steps must be possible, even if the solve takes none
    derivative: bool = False  # that alone is wanted, of a point that comes without a working set
    own_matrices: bool = False  # the call is seen to be in a `vmap` over a matrix


class Call(NamedTuple):
    """What is known only when the program is lowered. The default is where the paper's steps gain most."""

    batch: int = 4096
    shared: bool = True  # whether the items share their matrices
    platform: str = "cpu"


class LinearStep(NamedTuple):
    method: str  # "spectral", "gram", "sparse", "cg", "rows", "columns" (closed forms) or "none"
    store: bool  # whether it keeps a dense scaled copy of A
    dtype: Any
    may_fix_beta: bool = False  # where the items have matrices of their own
    probed: bool = False  # conjugate gradients are preconditioned in the Fourier or the cosine basis


class Route(NamedTuple):
    """The engines that a solve and its derivative go through."""

    lead: EngineName
    finish: EngineName | None  # takes the items that the lead leaves
    derivative: EngineName  # solves the derivative's linear system
    refactors: bool = False  # whether a new factor, where one fits, takes the systems that it leaves


PIVOTS = Route("active set", None, "active set")
NEWTON = Route("interior point", None, "interior point")
NEWTON_THEN_STEPS = Route("interior point", "balanced ALM", "interior point", refactors=True)
NEWTON_CG = Route("Newton-CG", None, "Newton-CG")
STEPS_THEN_PIVOTS = Route("balanced ALM", "active set", "balanced ALM", refactors=True)
STEPS_THEN_NEWTON = Route("balanced ALM", "interior point", "balanced ALM", refactors=True)
STEPS = Route("balanced ALM", None, "balanced ALM", refactors=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What is decided while the call is traced. It holds for every batch and platform."""

    options: Options
    wishes: Wishes
    step: LinearStep
    route: Route
    handover: int = 0  # the paper's steps before the finish, or before the first semismooth steps
    may_skip_steps: bool = False  # an LP or QP goes by `NEWTON` in a call too small to pay for their factor
    back_ends: tuple[BackEnd, ...] = ()  # that Newton steps may use
    lifted_sizes: tuple[int, int] = (0, 0)  # the lifted program's rows and variables
    pairs: int = 0  # of slacks and multipliers, that Newton steps keep for the derivative


class BatchPlan(NamedTuple):
    """A plan, filled in for one batch and platform."""

    call: Call
    route: Route
    handover: int
    back_end: BackEnd | None
    newton_dtype: Any  # of pivots, Newton steps and the derivative's factor
    step_group: int  # how many items take the paper's steps together
    newton_group: int  # and how many take pivots or Newton steps, or are factored
