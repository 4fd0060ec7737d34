"""The direct solvers of the Newton steps: which are allowed, and what each costs."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._linear._assemble import BackEnd
from .._linear._rates import RATES, eigh_cost, lu_cost
from .._linear.closed_form._gram import is_lone_marginals
from .._linear.sparse._costs import list_costs
from .._linear.sparse._elimination import elimination
from .._linear.sparse._ldl import Layout
from .._model._form import StandardForm
from .._model._lifting import ConeStack, Lifted, with_pattern
from ..operators import Operator
from ..operators._matrices import Dense
from ._choices import Call, LinearStep, Options

DENSE_SIDE = 5000  # of a dense factor for operators that are not dense
DENSE_ENTRIES = 2**25  # of a dense copy of them
_PATTERN_ENTRIES = 2**22  # that the host will analyse; a full pattern only up to `_FULL_PATTERN`
_FULL_PATTERN = 2**15
_LIST_INDICES = 2**26  # the lists are constants of the program, and slow its compilation
_CLOSED_FORM_SIZE = 2**14  # beyond which the analysis would take longer than steps that have a closed form
_PIVOTED_SIZE = 2500  # up to which a dense Newton step pivots, unless one side is much the smaller
_SLOWEST_NEWTON_STEP = 2e10  # nanoseconds
_PRODUCTS, _PASSES = 6, 16  # in a Newton step: with its matrix, and over its vectors


def kind_of(back_end: BackEnd) -> str:
    return back_end.name if back_end.name in ("sparse", "transport") else "dense"


def _unanalysed(P: Operator | None, A: Operator, stacks: Any) -> BackEnd:
    """A sparse back end without its elimination, which depends on the call."""
    layout = Layout(P, A, stacks)
    # A derivative repeats the eigenvectors of each of several groups for every column that the group meets.
    pairs = zip(stacks, layout.cones, strict=True)
    repeated = sum(
        len(columns) * s.length**2 for s, columns in pairs if s.kind.startswith("part") and s.count > 1
    )
    return BackEnd("sparse", repeated, repeated, layout)


def _for_call(back_end: BackEnd, call: Call) -> BackEnd:
    """With the elimination that suits this call, and its cost, if the back end is sparse."""
    if (layout := back_end.layout) is None:
        return back_end
    costs = list_costs(call.platform, call.batch)
    found = elimination(layout.pattern, layout.size, layout.early, costs)
    return back_end._replace(
        cost=back_end.cost + found.cost + _PRODUCTS * costs.update * len(layout.pattern),
        numbers=back_end.numbers + found.numbers + found.indices // 2,
        elimination=found,
    )


def sparse_back_end(P: Operator | None, A: Operator, call: Call | None = None) -> BackEnd:
    return _for_call(_unanalysed(P, A, ()), call or Call())


def is_worth_analysing(P: Operator | None, A: Operator, stacks: Any = ()) -> bool:
    (m, n), counts = A._sizes, [M._count for M in (P, A) if M is not None]
    if None in counts or (count := sum(filter(None, counts))) > _PATTERN_ENTRIES:
        return False
    blocks = sum(stack.count * stack.length * min(n, stack.length) for stack in stacks)
    return max(count, blocks) <= _FULL_PATTERN or (
        4 * max(count, blocks) <= (m + n) * n and blocks <= _PATTERN_ENTRIES
    )


def fits(back_end: BackEnd, dtype: Any, options: Options) -> bool:
    listed = back_end.elimination is None or back_end.elimination.indices <= _LIST_INDICES
    return listed and back_end.numbers * jnp.dtype(dtype).itemsize <= options.memory_limit


def convexity_back_end(form: StandardForm, memory_limit: int) -> BackEnd | None:
    """What factors P to show that it is convex, or None if that needs more than the limit."""
    P, n, candidates = form.P, form.n, []
    assert P is not None
    no_rows = Dense(np.zeros((0, n)))  # type: ignore
    if P._is_dense or n <= DENSE_SIDE:
        candidates.append(BackEnd("whole", float(lu_cost(n)) / 2, n * n))
    if not P._is_dense and is_worth_analysing(P, no_rows):
        candidates.append(sparse_back_end(P, no_rows, call=Call(batch=1)))
    allowed = [each for each in candidates if fits(each, form.dtype, Options(memory_limit=memory_limit))]
    return min(allowed, key=lambda each: each.cost, default=None)


def _dense_back_end(lifted: Lifted, on_mesh: bool) -> BackEnd:
    (m, n), P = lifted.A._sizes, lifted.P
    pattern = None if P is None or P._is_dense else P._pattern()
    diagonal = P is None or (pattern is not None and bool(np.all(pattern[0] == pattern[1])))
    side = m if diagonal and m < n else n
    # On a mesh the rows' Gram matrix is a sum over the shards, where the whole system would gather them.
    if (m + n <= min(3 * side, _PIVOTED_SIZE) and not (on_mesh and side < n)) or not side:
        return BackEnd("whole", float(lu_cost(m + n)) + 2 * RATES.elementwise * m * n, (m + n) ** 2)
    # A Gram matrix, and its Cholesky factor.
    cost = m * n * (3 * RATES.elementwise + 4 / 3 * RATES.flop * side) + 2 / 3 * float(lu_cost(side))
    return BackEnd("rows" if side < n else "columns", cost, max(side**2, m * n))


def _kinds(form: StandardForm, lifted: Lifted, options: Options) -> list[str]:
    """The direct solvers that the options allow, and that are worth pricing."""
    (m, n), choice, kinds = lifted.A._sizes, options.linear_solver, []
    if lifted.T is None and lifted.P is None and is_lone_marginals(form.A):
        kinds.append("transport")
    if choice != "sparse" and m * n <= DENSE_ENTRIES:
        kinds.append("dense")
    if choice != "dense" and not (form.spans_devices and form.A._is_dense):
        is_worth_it = is_worth_analysing(*_with_patterns(lifted, form.dtype), lifted.stacks)
        if choice == "sparse" or (is_worth_it and ("transport" not in kinds or n <= _CLOSED_FORM_SIZE)):
            kinds.append("sparse")
    return kinds


def _with_patterns(lifted: Lifted, dtype: Any) -> tuple[Operator | None, Operator]:
    P, A, (m, n) = lifted.P, lifted.A, lifted.A._sizes
    return (P and with_pattern(P, dtype), with_pattern(A, dtype)) if (m + n) * n <= _FULL_PATTERN else (P, A)


def _cone_cost(stack: ConeStack, n: int) -> float:
    """Of one cone in a Newton step, beside the factor."""
    if stack.kind == "semidefinite":  # its scaling and step lengths, and WᵀXW for each column X that it has
        side, columns = math.sqrt(2 * stack.length), min(n, 10 * stack.length)
        return 15 * RATES.call + 5 * eigh_cost(side) + 3 * RATES.thin_flop * side**3 * columns
    # A derivative decomposes the Jacobian of each group's prox.
    return eigh_cost(stack.length) if stack.kind.startswith("part") else 2 * RATES.root * stack.length


def _priced(kind: str, form: StandardForm, lifted: Lifted) -> BackEnd:
    """A direct solver, with all that a Newton step costs besides."""
    (m, n), stacks = lifted.A._sizes, lifted.stacks
    if kind == "transport":
        back_end = BackEnd(
            "transport", _PASSES * RATES.elementwise * n + float(lu_cost(math.isqrt(n))), 2 * n
        )
    elif kind == "dense":
        back_end = _dense_back_end(lifted, form.spans_devices)
    else:
        back_end = _unanalysed(*_with_patterns(lifted, form.dtype), stacks)
    cost = back_end.cost + _PASSES * RATES.elementwise * (m + n)
    cost += sum(stack.count * _cone_cost(stack, n) for stack in stacks)
    # A matrix inequality often has no attained optimum, and a Gram matrix keeps too few digits to get near.
    is_matrix_inequality = back_end.name == "columns" and any(s.kind == "semidefinite" for s in stacks)
    if is_matrix_inequality and lu_cost(m + n) <= cost:
        return BackEnd("whole", cost, (m + n) ** 2)
    return back_end._replace(cost=cost)


def affordable(form: StandardForm, lifted: Lifted, options: Options) -> tuple[BackEnd, ...]:
    """The back ends for `cheapest` to choose from."""

    def is_affordable(back_end: BackEnd) -> bool:
        back_end = _for_call(back_end, Call())
        return fits(back_end, "float64", options) and back_end.cost <= _SLOWEST_NEWTON_STEP

    return tuple(
        filter(is_affordable, (_priced(kind, form, lifted) for kind in _kinds(form, lifted, options)))
    )


def cheapest(back_ends: Sequence[BackEnd], call: Call) -> BackEnd:
    return min((_for_call(each, call) for each in back_ends), key=lambda each: each.cost)


def may_factor(form: StandardForm, step: LinearStep, options: Options) -> bool:
    """Whether Newton steps and the derivative may look for a direct solver at all."""
    (m, n), A = form.A._sizes, form.A
    if options.linear_solver == "cg" or (not form.is_piecewise and (A._count or m * n) > _PATTERN_ENTRIES):
        return False
    is_transport = form.is_piecewise and is_lone_marginals(A)
    if step.method in ("rows", "columns") and not is_transport and m + n > _CLOSED_FORM_SIZE:
        return False
    # Joining blocks that may be sharded would move them between devices.
    return not (form.spans_devices and len(form.blocks) > 1 and A._is_dense and m < n)
