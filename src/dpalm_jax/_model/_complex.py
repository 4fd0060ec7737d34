"""The border between complex problems and the solver, which is real.

A complex array goes in as pairs, with a last axis for its two parts, and comes back the same way. Both ways
are ordinary JAX, so gradients follow its convention for complex numbers.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._inputs import with_fields
from ..operators._pairs import from_pairs, real_operand, to_pairs
from ..prox._builtin import holds_complex, on_pairs
from ..prox.calculus._complex import on_reals
from ._problem import Problem
from ._solution import Certificate, SoftSolution, Solution
from ._terms import Equal, InSet, Penalty, Term


class Border(eqx.Module):
    """Which blocks of x, and which terms' rows, are complex. Both are empty for a real problem."""

    blocks: tuple[bool, ...] = eqx.field(static=True, default=())
    terms: tuple[bool, ...] = eqx.field(static=True, default=())

    def inward(self, solution: Solution) -> Solution:
        """A solution of the user's problem as one of the real problem. Real entries may stand for complex."""
        flags = self.blocks + self.terms
        arrays = jax.tree.leaves((solution.x, solution.dual))
        if any(jnp.iscomplexobj(array) and not any(flags[i : i + 1]) for i, array in enumerate(arrays)):
            raise TypeError(
                "The earlier solution is complex where this problem is real. Pass a solution of a problem "
                "with the same terms and types."
            )
        return self._converted(to_pairs, solution)

    def outward(self, solution: Solution) -> Solution:
        return self._converted(from_pairs, solution)

    def _converted(self, convert: Callable[[Array], Array], solution: Solution) -> Solution:
        if not self.blocks:
            return solution

        def converted(holder: Any) -> tuple[Any, Any]:
            arrays, structure = jax.tree.flatten((holder.x, holder.dual))
            flags = iter(self.blocks + self.terms)
            return structure.unflatten([convert(array) if next(flags, False) else array for array in arrays])

        (x, dual), proof = converted(solution), converted(solution.certificate)
        if isinstance(solution, SoftSolution):
            shift = converted(dataclasses.replace(solution, dual=solution._shift))[1]
            solution = dataclasses.replace(solution, _shift=shift)
        return dataclasses.replace(solution, x=x, dual=dual, certificate=Certificate(*proof))


def _has_complex_data(term: Term) -> bool:
    return (
        any(A is not None and A._is_complex for A in term._operators())
        or jnp.iscomplexobj(getattr(term, "b", 0.0))
        or (isinstance(term, (InSet, Penalty)) and holds_complex(term._function()))
    )


def _real_term(term: Term, blocks: tuple[bool, ...]) -> Term:
    if not isinstance(term, (Equal, InSet, Penalty)):
        raise TypeError(
            f"{type(term).__name__} needs an order, which complex numbers lack, but its Ax is complex. "
            "If A and x are meant to be real, pass real=True to Problem; to bound a modulus, use InSet."
        )
    shape, operands = term._row_shape(), term.A if isinstance(term.A, tuple) else (term.A,)
    A = tuple(None if a is None else real_operand(a, flag) for a, flag in zip(operands, blocks, strict=True))
    b = term.b.reshape(shape) if term.b.ndim else jnp.broadcast_to(term.b, shape)
    fields: dict[str, Any] = {"A": A if isinstance(term.A, tuple) else A[0], "b": to_pairs(b)}
    if not isinstance(term, Equal):
        term._function()._check_shape(shape)
        fields["set" if isinstance(term, InSet) else "function"] = on_pairs(term._function(), shape)
    return with_fields(term, **fields)  # the constructor would take a single pair for a row vector


def real_problem(problem: Problem) -> tuple[Problem, Border]:
    """The same problem in real numbers, and how its solution differs."""
    has_data = [_has_complex_data(term) for term in problem._terms]
    if not (any(has_data) or any(map(holds_complex, problem._functions))):
        return problem, Border()
    blocks = tuple(not real for real in problem._real)
    rows = tuple(
        own or any(A is not None and flag for A, flag in zip(term._operators(), blocks, strict=True))
        for term, own in zip(problem._terms, has_data, strict=True)
    )
    terms = [
        _real_term(term, blocks) if flag else term for term, flag in zip(problem._terms, rows, strict=True)
    ]
    variables = list(zip(problem._functions, problem._shapes, blocks, strict=True))
    functions = [(on_pairs if flag else on_reals)(f, shape) for f, shape, flag in variables]
    shapes = [shape + (2,) * flag for _, shape, flag in variables]
    return problem._with(functions, terms, shapes), Border(blocks, rows)
