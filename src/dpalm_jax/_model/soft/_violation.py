"""The first stage: the least violation, as a problem, and what its solution says of the user's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._inputs import with_fields
from ...operators import Identity, Operator, adjoint
from ...operators._matrices import Dense, split
from ...prox import Box, SquaredDistance, Zero
from ...prox.functions._support import BoxSupport
from .._problem import Problem
from .._solution import SoftSolution, Solution, Status
from .._terms import Equal, InSet, Penalty, Term
from ._regions import Confinement


class LeastViolation(NamedTuple):
    x: list[Array]  # one point that has it
    shift: list[Array]  # s, for each term
    # For each region, the blocks' first: the multipliers of its box (positive above) and of its sets.
    on_boxes: list[Array]
    on_sets: list[list[Array]]
    status: Int[Array, ""]
    certificate: list[Array]  # for each term, if the hard ones conflict


Reader = Callable[[Solution], LeastViolation]


def is_boxed(regions: Sequence[Confinement]) -> bool:
    return not any(region.sets for region in regions)


def violation_problem(blocks: list[Confinement], terms: list[Confinement]) -> tuple[Problem, Reader]:
    """The problem, and how to read its solution."""
    has_dual = is_boxed(blocks + terms) and any(term.is_soft and term.box for term in terms)
    return (_dual if has_dual else _primal)(blocks, terms)


def _primal(blocks: list[Confinement], terms: list[Confinement]) -> tuple[Problem, Reader]:
    """A block for each s. Each set, and each box on rows, is a term, and so has its own multiplier."""
    soft = [j for j, term in enumerate(terms) if term.is_soft]
    rows: list[list[Term]] = []
    for j, region in enumerate(blocks + terms, start=-len(blocks)):
        A = (*region.cells, *(-Identity(region.shape) if k == j else None for k in soft))
        sets = [Box._of(lower=region.box[0], upper=region.box[1])] if region.box and j >= 0 else []
        own: list[Term] = [InSet(A, region.b, each) for each in (*sets, *region.sets)]
        rows.append([Equal(A, region.b)] if region.functions is None else own)
    functions = [Box._of(lower=block.box[0], upper=block.box[1]) if block.box else Zero() for block in blocks]
    shapes = [block.shape for block in blocks] + [terms[j].shape for j in soft]

    def read(solution: Solution) -> LeastViolation:
        nu = [[-dual for dual in duals] for duals in solution.dual]
        sizes = tuple(block.b.size for block in blocks)
        pairs = zip(split(solution._warm_start.gradient, sizes), blocks, strict=True)
        on_boxes = [gradient.reshape(block.shape) for gradient, block in pairs]
        on_boxes += [
            own[0] if term.box else 0 * term.b for own, term in zip(nu[len(blocks) :], terms, strict=True)
        ]
        shifts = dict(zip(soft, solution.x[len(blocks) :], strict=True))
        proofs = zip(solution.certificate.dual[len(blocks) :], terms, strict=True)
        return LeastViolation(
            list(solution.x[: len(blocks)]),
            [shifts.get(j, jnp.zeros_like(term.b)) for j, term in enumerate(terms)],
            on_boxes,
            [own[len(own) - len(region.sets) :] for own, region in zip(nu, blocks + terms, strict=True)],
            solution.status,
            [sum([] if term.is_soft else own, 0 * term.b) for own, term in proofs],
        )

    return Problem(functions + [SquaredDistance()] * len(soft), rows, shapes), read


def _transposed(A: Operator | None) -> Operator | None:
    return Dense(A.matrix.T) if isinstance(A, Dense) else A and adjoint(A)


def _dual(blocks: list[Confinement], terms: list[Confinement]) -> tuple[Problem, Reader]:
    """Where all that binds is boxes, and σ is a box's support function:

        minimise  ½‖y_soft‖² + σ_rows(−y) + σ_blocks(Aᵀy),    and then  s = −y_soft.

    It has no variable for x, which is the multiplier of Aᵀy. Without hard rows it is strictly convex, which
    makes it three times as fast as the primal on a safety filter.
    """
    bound = {j: term.box for j, term in enumerate(terms) if term.box}
    functions = []
    for j, (lower, upper) in bound.items():
        support = BoxSupport._of(lower=-(upper + terms[j].b), upper=-(lower + terms[j].b))
        functions.append(support + SquaredDistance() if terms[j].is_soft else support)
    columns: dict[int, Term] = {}
    for i, block in enumerate(blocks):
        A = tuple(_transposed(terms[j].cells[i]) for j in bound)
        if any(cell is not None for cell in A):
            columns[i] = Equal(A, jnp.zeros((), block.b.dtype))
            if block.box:
                lower, upper = (each.reshape(columns[i]._row_shape()) for each in block.box)
                columns[i] = Penalty(A, 0.0, BoxSupport._of(lower=lower, upper=upper))

    def by_term(y: Sequence[Array], keeps: Callable[[Confinement], Any]) -> list[Array]:
        found = dict(zip(bound, y, strict=True))
        return [found[j] if j in found and keeps(term) else 0 * term.b for j, term in enumerate(terms)]

    def read(solution: Solution) -> LeastViolation:
        x, normals = [block.b for block in blocks], [block.b for block in blocks]
        rows = split(solution._warm_start.slack, tuple(blocks[i].b.size for i in columns))
        for i, dual, normal in zip(columns, solution.dual, rows, strict=True):
            x[i], normals[i] = -dual.reshape(blocks[i].shape), normal.reshape(blocks[i].shape)
        nu, status = [-y for y in solution.x], solution.status
        status = jnp.where(status == Status.INFEASIBLE, Status.NUMERICAL_ERROR, status)  # y = 0 is feasible
        return LeastViolation(
            x,
            by_term(nu, lambda term: term.is_soft),
            normals + by_term(nu, lambda _: True),
            [[] for _ in blocks + terms],
            jnp.where(status == Status.UNBOUNDED, Status.INFEASIBLE, status),
            by_term(solution.certificate.x, lambda term: not term.is_soft),
        )

    return Problem(functions, list(columns.values()), [terms[j].shape for j in bound]), read


def as_hard(problem: Problem, solution: Solution) -> Problem:
    """With each soft term moved by as much as it gave way in `solution`, which then solves it."""
    if not any(problem._soft) or not isinstance(solution, SoftSolution):
        return problem

    def moved(term: Term, is_soft: bool, s: Array) -> Term:
        if not is_soft:
            return term
        b = (
            s
            if (offset := term._offset()) is None
            else s + (offset.reshape(s.shape) if offset.ndim else offset)
        )
        function = term._function()
        return with_fields(term, b=b) if function is None else InSet(term.A, b, function)

    terms = list(map(moved, problem._terms, problem._soft, jax.tree.leaves(solution._shift)))
    return problem._with(problem._functions, terms, problem._shapes)
