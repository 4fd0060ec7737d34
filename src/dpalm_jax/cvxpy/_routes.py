"""What became of each part of a model, as a table."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints.nonpos import Inequality
from cvxpy.constraints.zero import Equality
from jaxtyping import Bool

from ._rewrite import Rewritten

_WIDTH = 56
_LINEAR = (Equality, Inequality, cp.Zero, cp.NonNeg)


def describe(
    problem: Any,
    rewriting: Rewritten,
    rows_of: Callable[[Any], np.ndarray],
    on_variables: Bool[np.ndarray, " m"],
    sizes: tuple[int, int],
) -> str:
    def place(rows: np.ndarray, moved: str, kept: str) -> list[str]:
        return [moved] * bool(on_variables[rows].any()) + [kept] * (not on_variables[rows].all())

    def route(constraint: Any) -> list[str]:
        if any(constraint is each for each, _ in rewriting.epigraphs):
            return ["moved to the objective"]
        if any(constraint is each for each in rewriting.squared):
            return ["ball"]
        if not all(argument.is_affine() for argument in constraint.args):
            return ["cone form"]
        if isinstance(constraint, _LINEAR):
            return place(rows_of(constraint), "bounds", "rows")
        return ["ball" if isinstance(constraint, cp.SOC) and constraint.args[0].is_constant() else "cone"]

    lines: dict[int, tuple[Any, list[str]]] = {}
    for found in rewriting.found:
        name, rows = found.kind.name, rows_of(found.argument.constraint)
        routes = lines.setdefault(id(found.origin), (found.origin, []))[1]
        routes += place(rows, f"{name} of variables", f"{name} of rows")
        routes += ["cone form within"] * (not found.argument.constraint.expr.is_affine())
    lines |= {id(atom): (atom, ["Linear of variables"]) for atom in rewriting.linear}
    for atom in rewriting.left:
        lines[id(atom)] = atom, ["Quadratic" if isinstance(atom, QuadForm) else "cone form"]
    for constraint in problem.constraints:
        stated = rewriting.replacements.get(constraint.id, [constraint])
        lines[id(constraint)] = constraint, [name for each in stated for name in route(each)]
    table = [f"{_short(part):{_WIDTH}}  {', '.join(dict.fromkeys(names))}" for part, names in lines.values()]
    return "\n".join([*table, f"{sizes[0]} variables and {sizes[1]} rows"])


def _short(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= _WIDTH else f"{text[: _WIDTH - 19]} … {text[-16:]}"
