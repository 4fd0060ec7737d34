"""What a CVXPY problem and its lists of leaves must be."""

from typing import Any

import cvxpy as cp
from cvxpy.utilities.scopes import quad_form_dpp_scope

from ._expressions import is_symmetric
from ._normal import Normal


def check_problem(problem: Any, gp: bool) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"CvxpyLayer: problem must be a cvxpy.Problem; got {type(problem).__name__}.")
    if not problem.variables():
        raise ValueError("CvxpyLayer: problem has no variables. Compute a constant in JAX instead.")
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise ValueError(
            "CvxpyLayer: problem is mixed-integer, so it is not convex and has no derivative. "
            "Relax its integer and boolean variables to intervals."
        )
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters(), *problem.constants())):
        raise ValueError("CvxpyLayer: problem is complex. Write it in its real and imaginary parts.")
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        hint = " It is a geometric program: pass gp=True." if not gp and problem.is_dgp() else ""
        raise ValueError(
            f"CvxpyLayer: problem is not {'DGP' if gp else 'DCP'}, nor DPP: CVXPY cannot show that "
            f"it is convex.{hint or ' Rewrite it with its atoms, and declare the signs of the parameters.'}"
        )


def check_rules_for_parameters(problem: Any, gp: bool) -> None:
    """Of the normal form. Beyond these rules, CVXPY would freeze the parameters at their present values."""
    context = "dgp" if gp else "dcp"
    with quad_form_dpp_scope():
        culprits = [] if problem.objective.is_dpp(context) else [problem.objective]
    culprits += [part for part in (*problem.constraints, *problem.variables()) if not part.is_dpp(context)]
    if culprits:
        raise ValueError(
            f"CvxpyLayer: problem cannot be made affine in its parameters (DPP), because of: "
            f"{'; '.join(map(str, culprits))}. Give each argument there that has parameters a variable or a "
            "parameter of its own."
        )


def check_lists(parameters: Any, variables: Any) -> None:
    for name, leaves, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(leaves, (list, tuple)) or not all(isinstance(leaf, kind) for leaf in leaves):
            raise ValueError(f"CvxpyLayer: {name} must be a list or tuple of cvxpy.{kind.__name__} objects.")


def check_leaves(problem: cp.Problem, normal: Normal, parameters: Any, variables: Any) -> None:
    if sorted(p.id for p in parameters) != sorted(normal.parameters):
        raise ValueError(
            f"CvxpyLayer: parameters is {[p.name() for p in parameters]}, but the problem has "
            f"{[p.name() for p in normal.parameters.values()]}. List each of those once, in any order."
        )
    for parameter in parameters:
        if parameter.ndim > 2 and is_symmetric(parameter):
            raise ValueError(
                f"CvxpyLayer: parameters has {parameter.name()}, a stack of symmetric matrices, which CVXPY "
                "cannot canonicalise. Declare it without symmetric, PSD and NSD."
            )
    duals = [dual for constraint in normal.problem.constraints for dual in constraint.dual_variables]
    known = {variable.id for variable in (*problem.variables(), *duals)}
    for variable in variables:
        if variable.id not in known:
            raise ValueError(
                f"CvxpyLayer: variables has {variable.name()}, which is not in the problem. List only its "
                "variables and entries of its constraints' dual_variables."
            )
