"""How a problem is solved. The thresholds that choose its path apply here, before anything is allocated.

Costs are nanoseconds an item, fitted on a CPU. They need only be right to a factor of two or so.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from ._linear._assemble import BackEnd
from ._linear._closed_form import closed_form_side, is_lone_marginals
from ._linear._costs import list_costs, suitable_lanes
from ._linear._elimination import elimination, tail_cost
from ._linear._sparse import Layout
from ._model._form import StandardForm
from ._model._lifting import Lifted, conic_forms, grouped_forms, lift, with_pattern
from .operators import Operator
from .operators._matrices import Dense

LinearSolver = Literal["auto", "dense", "sparse", "closed_form", "cg"]
NewtonDtype = Literal["auto", "float32"]

MEMORY_LIMIT = 2**31
_DENSE_SIDE = 5000  # of a dense factor for operators that are not dense
_DENSE_ENTRIES = 2**25  # of a dense copy of them
_SMALL_ENTRIES = 2**14  # below this a dense product beats a structured one, whose every piece is a kernel
_NARROW_ENTRIES = 2**16, 2**21  # from which steps run in float32, with and without a piecewise objective
_PATTERN_ENTRIES = 2**22  # that the host will analyse; a full pattern only up to `_FULL_PATTERN`
_FULL_PATTERN = 2**15
_LIST_INDICES = 2**26  # the lists are constants of the program, and slow its compilation
_CLOSED_FORM_SIZE = 2**14  # beyond which the analysis would take longer than steps that have a closed form
_PIVOTED_SIZE = 2500  # up to which a dense Newton step pivots, unless one side is much the smaller
_SLOWEST_NEWTON_STEP = 2e10
_NEWTON_STEPS, _DENSE_STEPS, _SPARSE_STEPS = 13, 100, 1000  # that a solve is expected to take
_BRIEF = 2e6  # a call this short is not worth the time to compile the paper's steps as well
_CENTRAL_WORTH = (
    3  # how much slower than steps an interior point may be, for a derivative that units cannot upset
)
_STEP_NAMES = {"rows": "closed form", "columns": "closed form", "gram": "dense"}


class Options(NamedTuple):
    linear_solver: LinearSolver = "auto"
    memory_limit: int = MEMORY_LIMIT
    newton_dtype: NewtonDtype = "auto"


class Wishes(NamedTuple):
    """What the call asks for, besides the problem."""

    steps: bool = False  # it brings a factor, or a start that only the paper's steps can use
    tolerance: bool = False  # it sets one, which may be beyond the reach of an interior point
    factor: bool = False  # the paper's steps must be possible, even if the solve takes none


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
    back_ends: tuple[str, ...]  # that Newton steps may use: "transport", "dense" or "sparse"
    newton_leads: bool  # otherwise it does only for a piecewise quadratic batch in which steps gain nothing
    lifted_sizes: tuple[int, int]  # of the Newton steps' program: its coordinates, and its `curved_size`


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How `AdaptiveALM` solves a problem and differentiates its solution. `dp.strategy` returns it.

    Attributes:
        linear_step: How the paper's steps solve their linear system.
        first_finish: The number of those steps before Newton steps take over. After 0, they go on if Newton
            steps fail; 1 is the step from zero that places the interior point, and no other is compiled.
        finish: The KKT solver of the Newton steps.
        derivative: That of the derivative, and the one to fall back on.
        newton_dtype: The float type of both.
        step_group: How many items take the paper's steps together.
        newton_group: How many take Newton steps together.
        advice: What would be faster, if the matrices are stored dense but are mostly zero.
    """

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


def _refuse(choice: str, needed: float, limit: int, sizes: tuple[int, int]) -> ValueError:
    return ValueError(
        f'linear_solver="{choice}" needs {needed / 2**30:.3g} GiB for {sizes[0]} rows and {sizes[1]} '
        "variables, "
        f'above the memory limit of {limit / 2**30:.3g} GiB. Use linear_solver="cg" or "auto", or raise '
        "memory_limit."
    )


def sparse_back_end(P: Operator | None, A: Operator, stacks: Any = (), call: Call | None = None) -> BackEnd:
    call = call or Call()
    layout, costs = Layout(P, A, stacks), list_costs(call.platform, call.batch)
    found = elimination(layout.pattern, layout.size, layout.early, costs)
    cost = found.cost + 6 * costs.update * len(layout.pattern)
    # A derivative repeats the eigenvectors of each of several groups for every column that the group meets.
    pairs = zip(stacks, layout.cones, strict=True)
    turns = sum(
        len(columns) * s.length**2 for s, columns in pairs if s.kind.startswith("part") and s.count > 1
    )
    return BackEnd("sparse", cost + turns, found.numbers + found.indices // 2 + turns, layout, found)


def _is_worth_analysing(P: Operator | None, A: Operator, stacks: Any = ()) -> bool:
    (m, n), counts = A._sizes, [M._count for M in (P, A) if M is not None]
    if None in counts or (count := sum(filter(None, counts))) > _PATTERN_ENTRIES:
        return False
    blocks = sum(stack.count * stack.length * min(n, stack.length) for stack in stacks)
    return max(count, blocks) <= _FULL_PATTERN or (
        4 * max(count, blocks) <= (m + n) * n and blocks <= _PATTERN_ENTRIES
    )


def _fits(back_end: BackEnd, dtype: Any, options: Options) -> bool:
    listed = back_end.elimination is None or back_end.elimination.indices <= _LIST_INDICES
    return listed and back_end.numbers * jnp.dtype(dtype).itemsize <= options.memory_limit


def linear_step(form: StandardForm, options: Options, adaptive: bool = True) -> LinearStep:
    """A method that is not `adaptive` differentiates its factor, and so keeps it dense and wide."""
    A, P, dtype, method = form.A, form.P, form.dtype, options.linear_solver
    m, n = A._sizes
    dense_bytes = (min(m, n) ** 2 if P is None else n * max(m, n)) * dtype.itemsize
    side = closed_form_side(A) if P is None else None
    if method == "auto":
        if P is None:
            affordable, entries = A._is_dense or min(m, n) <= _DENSE_SIDE, min(m, n) ** 2
        else:
            affordable, entries = (
                (P._is_dense and A._is_dense) or (n <= _DENSE_SIDE and m * n <= _DENSE_ENTRIES),
                n * n,
            )
        method = (
            "closed_form" if side else "dense" if affordable and dense_bytes <= options.memory_limit else "cg"
        )
        if (
            adaptive
            and not side
            and (method == "cg" or entries > _SMALL_ENTRIES)
            and _is_worth_analysing(P, A)
        ):
            sparse = sparse_back_end(P, A)
            assert sparse.elimination is not None
            cheaper = method == "cg" or 10 * sparse.elimination.numbers < entries
            method = "sparse" if cheaper and _fits(sparse, dtype, options) else method
    elif method == "sparse":
        if any(M._count is None for M in (P, A) if M is not None):
            raise ValueError(
                'linear_solver="sparse": the pattern of a matrix is not known. Pass SciPy matrices or '
                "operators.Sparse in place of a Function or of a BCOO with traced indices, or use "
                'linear_solver="auto".'
            )
        if not _fits(sparse := sparse_back_end(P, A), dtype, options):
            raise _refuse(method, sparse.numbers * dtype.itemsize, options.memory_limit, (m, n))
    if method == "closed_form":
        if side is None:
            raise ValueError(
                'linear_solver="closed_form": these operators have no closed form together. '
                'Declare a gram on operators.Function, or use linear_solver="auto".'
            )
        return LinearStep(side, False, dtype)
    if method != "dense":
        return LinearStep(method, False, dtype)
    if dense_bytes > options.memory_limit:
        raise _refuse(method, dense_bytes, options.memory_limit, (m, n))
    if P is not None or not m * n:
        return LinearStep("rows" if P is None else "spectral", P is not None, dtype)
    # Joining sharded blocks side by side would move them between devices, and LAPACK would gather them.
    store = (A._is_dense or m * n <= _SMALL_ENTRIES) and not (form.spans_devices and len(form.blocks) > 1)
    narrow = adaptive and store and m <= n and m * n >= _NARROW_ENTRIES[not form.is_piecewise]
    return LinearStep("gram", store, jnp.dtype("float32" if narrow else dtype))


def convexity_back_end(form: StandardForm, memory_limit: int) -> BackEnd | None:
    """What factors P to show that it is convex, or None if that needs more than the limit."""
    P, n, candidates = form.P, form.n, []
    assert P is not None
    no_rows = Dense(np.zeros((0, n)))  # type: ignore
    if P._is_dense or n <= _DENSE_SIDE:
        candidates.append(BackEnd("whole", float(tail_cost(n)) / 2, n * n))
    if not P._is_dense and _is_worth_analysing(P, no_rows):
        candidates.append(sparse_back_end(P, no_rows, call=Call(batch=1)))
    allowed = [each for each in candidates if _fits(each, form.dtype, Options(memory_limit=memory_limit))]
    return min(allowed, key=lambda each: each.cost, default=None)


def _dense_back_end(lifted: Lifted, on_mesh: bool) -> BackEnd:
    (m, n), P = lifted.A._sizes, lifted.P
    pattern = None if P is None or P._is_dense else P._pattern()
    diagonal = P is None or (pattern is not None and bool(np.all(pattern[0] == pattern[1])))
    side = m if diagonal and m < n else n
    # On a mesh the rows' Gram matrix is a sum over the shards, where the whole system would gather them.
    if (m + n <= min(3 * side, _PIVOTED_SIZE) and not (on_mesh and side < n)) or not side:
        return BackEnd("whole", float(tail_cost(m + n)) + 3.0 * m * n, (m + n) ** 2)
    cost = float(tail_cost(side)) * 0.7 + m * n * (4 + 0.025 * side)
    return BackEnd("rows" if side < n else "columns", cost, max(side**2, m * n))


def _kinds(form: StandardForm, lifted: Lifted, options: Options) -> list[str]:
    """The direct solvers that the options allow, and that are worth pricing."""
    (m, n), choice, kinds = lifted.A._sizes, options.linear_solver, []
    if lifted.T is None and lifted.P is None and is_lone_marginals(form.A):
        kinds.append("transport")
    if choice != "sparse" and m * n <= _DENSE_ENTRIES:
        kinds.append("dense")
    if choice != "dense" and not (form.spans_devices and form.A._is_dense):
        is_worth_it = _is_worth_analysing(*_with_patterns(lifted, form.dtype), lifted.stacks)
        if choice == "sparse" or (is_worth_it and ("transport" not in kinds or n <= _CLOSED_FORM_SIZE)):
            kinds.append("sparse")
    return kinds


def _with_patterns(lifted: Lifted, dtype: Any) -> tuple[Operator | None, Operator]:
    P, A, (m, n) = lifted.P, lifted.A, lifted.A._sizes
    return (P and with_pattern(P, dtype), with_pattern(A, dtype)) if (m + n) * n <= _FULL_PATTERN else (P, A)


def _priced(kind: str, form: StandardForm, lifted: Lifted, call: Call) -> BackEnd:
    """A direct solver, with all that a Newton step costs besides."""
    (m, n), stacks = lifted.A._sizes, lifted.stacks
    if kind == "transport":
        back_end = BackEnd("transport", 20.0 * n + float(tail_cost(math.isqrt(n))), 2 * n)
    elif kind == "dense":
        back_end = _dense_back_end(lifted, form.spans_devices)
    else:
        back_end = sparse_back_end(*_with_patterns(lifted, form.dtype), stacks, call)
    besides = 25.0 * (m + n)
    for cone, count, length, _ in stacks:
        if cone == "semidefinite":
            besides += count * (4e4 + 1e3 * length + (2 * length) ** 1.5 * (3 + 0.1 * min(n, 10 * length)))
        else:  # a derivative decomposes the Jacobian of each group's prox
            besides += count * (
                2e3 + 100 * length**2 + 0.3 * length**3 if cone.startswith("part") else 100 * length
            )
    return back_end._replace(cost=back_end.cost + besides)


def _affordable(form: StandardForm, lifted: Lifted, options: Options) -> tuple[str, ...]:
    priced = {kind: _priced(kind, form, lifted, Call()) for kind in _kinds(form, lifted, options)}
    return tuple(
        kind
        for kind, each in priced.items()
        if _fits(each, "float64", options) and each.cost <= _SLOWEST_NEWTON_STEP
    )


def _cheapest(kinds: Sequence[str], form: StandardForm, lifted: Lifted, call: Call) -> BackEnd:
    return min((_priced(kind, form, lifted, call) for kind in kinds), key=lambda each: each.cost)


def _step_cost(form: StandardForm, step: LinearStep, call: Call) -> tuple[float, float]:
    """Of one of the paper's steps, and of the factor that they need."""
    (m, n), product = form.A._sizes, 0.06 if call.shared and call.batch >= 16 else 0.3
    moving = sum(part.size for part in form.parts if part.function is not None)
    vectors = 6.0 * (m + n) + sum(
        part.size * (60 + 5 * min(part.group_size, 10**4) ** 0.5)
        for part in form.parts
        if not part.piecewise()
    )
    if step.method == "spectral":
        side = min(moving, n)
        factoring = 2e4 + 0.2 * (n**3 + side**3) + 100 * side**2
        return vectors + product * (2 * moving * side + (m + n) * n / 3), factoring
    if step.method == "gram":
        entries = m * n if step.store else 10 * (form.A._count or m * n)
        factoring = 0.03 * min(m, n) ** 2 * (m + n)
        return vectors + 2 * product * (entries + min(m, n) ** 2) * step.dtype.itemsize / 8, factoring
    if step.method == "sparse":
        if any(
            M._count is None for M in (form.P, form.A) if M is not None
        ):  # only the user's factor knows it
            return 10 * vectors, 0
        sparse = sparse_back_end(form.P, form.A, call=call)
        assert sparse.elimination is not None
        return vectors + 4 * sparse.elimination.numbers, sparse.cost
    return 2 * vectors + (0 if step.method != "cg" else 100 * (form.A._count or 10 * n)), 0


def _may_factor(form: StandardForm, step: LinearStep, options: Options) -> bool:
    """Whether Newton steps and the derivative may look for a direct solver at all."""
    (m, n), A = form.A._sizes, form.A
    if options.linear_solver == "cg" or (not form.is_piecewise and (A._count or m * n) > _PATTERN_ENTRIES):
        return False
    is_transport = form.is_piecewise and is_lone_marginals(A)
    if step.method in ("rows", "columns") and not is_transport and m + n > _CLOSED_FORM_SIZE:
        return False
    # Joining blocks that may be sharded would move them between devices.
    return not (form.spans_devices and len(form.blocks) > 1 and A._is_dense and m < n)


def _solve_costs(form: StandardForm, plan: Plan, lifted: Lifted, call: Call) -> tuple[float, float]:
    """Of a solve by Newton steps, and by the paper's. On a CPU, so that no platform has other phases."""
    call, step = call._replace(platform="cpu"), plan.step
    per_step, factoring = _step_cost(form, step, call)
    structured = step.method == "sparse" or not (form.A._is_dense or step.method in ("rows", "columns"))
    steps = per_step * (_SPARSE_STEPS if structured and form.m else _DENSE_STEPS)
    steps += 0 if plan.wishes.steps else factoring / (call.batch if call.shared else 1)
    return _NEWTON_STEPS * _cheapest(plan.back_ends, form, lifted, call).cost, steps


def make_plan(form: StandardForm, options: Options, wishes: Wishes, given: LinearStep | None = None) -> Plan:
    """`given` is the linear step of the user's factor."""
    if options.newton_dtype == "float32" and form.dtype != "float32":
        raise ValueError(
            'AdaptiveALM: newton_dtype="float32" needs float32 data. Convert the data, or leave it "auto".'
        )
    step = given or linear_step(form, options)
    conics = conic_forms(form) if _may_factor(form, step, options) else None
    lifted = None if conics is None else lift(form, conics)
    if lifted is None or not (back_ends := _affordable(form, lifted, options)):
        return Plan(options, wishes, step, (), False, (0, 0))
    plan = Plan(options, wishes, step, back_ends, False, (sum(lifted.A._sizes), lifted.curved_size))
    newton, steps = _solve_costs(form, plan, lifted, Call())  # the batch in which steps gain most
    if form.has_active_sets:
        leads, needs_steps = newton <= steps, wishes.factor
    else:  # whatever the batch, so that an item's answer does not depend on it
        leads = not wishes.steps and newton <= max(_CENTRAL_WORTH * steps, _BRIEF / 2)
        needs_steps = wishes.factor or wishes.tolerance
    if given is None and leads and not needs_steps:
        step = LinearStep("none", False, form.dtype)
    elif given is None and not wishes.factor:
        # Newton steps make up for a poor β. In float32 the factor for a fixed one would be too inexact.
        step = step._replace(may_fix_beta=form.is_polyhedral and form.dtype == "float64")
    return dataclasses.replace(plan, step=step, newton_leads=leads)


def _first_finish(form: StandardForm, plan: Plan, lifted: Lifted | None, call: Call) -> int:
    if plan.newton_leads:
        return 0 if plan.wishes.tolerance and not form.has_active_sets else 1
    # A factor does not make it later, since the last item of a batch keeps a whole group stepping.
    m, n = form.A._sizes
    latest = min(max((m + n) // 3, 200) if form.P is None else max(m + n, 300), 1000)
    if lifted is None:
        return latest
    newton, steps = _solve_costs(form, plan, lifted, call)
    if form.has_active_sets and (
        newton <= steps or (newton * call.batch <= _BRIEF and not plan.wishes.steps)
    ):
        return 1
    return int(np.clip(newton / _step_cost(form, plan.step, call)[0] / 2, 200, latest))


def _step_group(form: StandardForm, call: Call) -> int:
    """On a CPU a group should stay in the cache. An accelerator is busy only with the whole batch."""
    m, n = form.A._sizes
    if call.platform != "cpu":
        group = call.batch
    elif call.shared:
        group = max(32, min((m + n) // 16, 256), 2**13 // (m + n), call.batch // 32)
    else:
        group = max(1, 2**16 // max(m * n + (0 if form.P is None else n * n), 1))
    return -(-call.batch // max(1, call.batch // group))  # so that no group is all but empty


def _newton_group(back_end: BackEnd | None, room: int, call: Call, for_all: bool) -> int:
    """At most `room` items fit. Newton steps are `for_all`, or for the few that the paper's steps leave."""
    if call.platform != "cpu":
        lanes = call.batch
    elif back_end is None or back_end.name != "sparse":
        lanes = 1
    elif not for_all:  # lanes share the reading of the lists, but wait for each other
        lanes = 4
    else:
        lanes = suitable_lanes(call.platform, call.batch, back_end.numbers)
    return min(lanes, room, call.batch)


def schedule(form: StandardForm, plan: Plan, call: Call, by_modes: bool = False) -> Strategy:
    """The plan, filled in for one batch and platform.

    `by_modes`, the back end is that of a derivative which decomposes the Jacobian of each prox.
    """
    options, narrow = plan.options, call.platform == "other" or plan.options.newton_dtype == "float32"
    dtype = form.dtype if narrow else jnp.dtype("float64")
    lifted, kinds = lift(form, conic_forms(form) or ()) if plan.back_ends else None, plan.back_ends
    first_finish = _first_finish(form, plan, lifted, call)
    if by_modes and not form.has_active_sets:
        lifted = lift(form, grouped_forms(form)) if _may_factor(form, plan.step, options) else None
        kinds, first_finish = (
            () if lifted is None else _affordable(form, lifted, options),
            max(first_finish, 2),
        )
    if first_finish > 1 and form.is_piecewise and form.A._is_dense and "dense" in kinds:
        kinds = ["dense"]  # few items get this far, and LAPACK compiles faster than lists
    back_end = _cheapest(kinds, form, lifted, call) if kinds and lifted else None

    finish, room = "matrix-free", call.batch
    if back_end is not None:
        finish = back_end.name if back_end.name in ("sparse", "transport") else "dense"
        room = max(1, options.memory_limit // (back_end.numbers * dtype.itemsize))
    derivative = finish if first_finish <= 1 else f"iterative, then {finish}"
    return Strategy(
        linear_step=finish if first_finish == 1 else _STEP_NAMES.get(plan.step.method, plan.step.method),
        first_finish=first_finish,
        finish=finish,
        derivative="iterative" if back_end is None else derivative,
        newton_dtype=str(dtype),
        step_group=_step_group(form, call),
        newton_group=_newton_group(back_end, room, call, for_all=first_finish <= 1),
        _back_end=back_end,
    )
