"""A CVXPY problem, rewritten so that its cone form holds only what has no function of ours."""

from collections import Counter
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.constraints.nonpos import Inequality
from cvxpy.utilities.scopes import dpp_scope

from ._atoms import Found, Reader
from ._expressions import Expression, fixed_value, operands, summands
from ._limits import as_ball, at_most, restated


class Rewritten(NamedTuple):
    problem: Any
    found: list[Found]
    left: list[Expression]  # the objective's atoms that stay with CVXPY
    linear: list[Expression]  # those that became linear
    replacements: dict[int, list[Any]]  # by the id of a constraint of the user's
    squared: list[Any]  # inequalities whose limit stands for its square root
    epigraphs: list[tuple[Any, Any]]  # an inequality that only defines a variable, and that variable


def unchanged(problem: Any) -> Rewritten:
    # A copy, since CVXPY caches its canonicalisation on the problem.
    copy = cp.Problem(problem.objective, problem.constraints)
    left = [atom for atom in operands(problem.objective.expr) if not atom.is_affine()]
    return Rewritten(copy, [], left, [], {}, [], [])


def rewritten(problem: Any, outputs: set[int]) -> Rewritten:
    """`outputs` has the ids of the variables and duals that must stay."""
    with dpp_scope():  # in which a parameter counts as affine, and not as constant
        reader = Reader(problem.objective.expr)
        objective = type(problem.objective)(reader.replaced(problem.objective.expr))
        left, candidates = list(reader.left), _in_one_constraint(problem) - outputs
        replacements, squared, epigraphs = {}, [], []
        for constraint in problem.constraints:
            if type(constraint) is not Inequality or not constraint.size or constraint.expr.is_affine():
                continue
            excess, needs_dual = constraint.expr, constraint.dual_variables[0].id in outputs
            if ball := as_ball(excess):
                norm, square = ball[0], fixed_value(ball[1])
                if needs_dual or square is None or square.min() < 0:
                    squared.append(norm <= ball[1])
                    replacements[constraint.id] = squared[-1:]
                else:
                    replacements[constraint.id] = at_most(norm, cp.Constant(square**0.5))
            elif needs_dual:
                continue
            elif (variable := _defined_by(excess, candidates, problem.objective.expr)) is not None and (
                new := reader.replaced(excess)
            ) is not excess:
                epigraphs.append((new <= 0, variable))
                replacements[constraint.id] = [epigraphs[-1][0]]
            elif constraints := restated(excess):
                replacements[constraint.id] = constraints
    constraints = [new for old in problem.constraints for new in replacements.get(old.id, [old])]
    new = cp.Problem(objective, constraints + reader.constraints)
    return Rewritten(new, reader.found, left, reader.linear, replacements, squared, epigraphs)


def _in_one_constraint(problem: Any) -> set[int]:
    """The ids of the plain variables that are in one constraint, and in the objective only linearly."""
    uses = Counter(variable.id for constraint in problem.constraints for variable in constraint.variables())
    parts = operands(problem.objective.expr)
    curved = {variable.id for part in parts if part.args for variable in part.variables()}
    linear = {part.id for part in parts if isinstance(part, cp.Variable) and not part.num_attributes}
    return {identifier for identifier in linear - curved if uses[identifier] == 1}


def _defined_by(excess: Expression, candidates: set[int], objective: Expression) -> Any:
    """A variable t among the candidates, if excess = c ∘ t + g, with no t in g.

    Then the inequality's multiplier is known, −cost / c, and g moves to the objective with that weight.
    """
    parts = [part for _, part in summands(excess)]
    for part in parts:
        factors = part.args if type(part) in (multiply, DivExpression) else [part]
        t = next((each for each in factors if isinstance(each, cp.Variable)), None)
        if t is None or t.id not in candidates or t.shape != excess.shape:
            continue
        if any((c := fixed_value(each)) is not None and not c.all() for each in factors):
            continue
        costs = [each for _, each in summands(objective) if _has(each, t)]
        # Were both to vary, they might vanish together, and leave an ordinary constraint.
        both_vary = part.parameters() and any(each.parameters() for each in costs)
        if sum(_has(each, t) for each in parts) == 1 and not both_vary:
            return t
    return None


def _has(expression: Expression, variable: Any) -> bool:
    return any(each.id == variable.id for each in expression.variables())
