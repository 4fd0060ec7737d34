"""What a CVXPY problem and its lists of leaves must be."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.utilities.scopes import quad_form_dpp_scope

from ._expressions import is_linear_atom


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
            f"CvxpyLayer: problem is not {'DGP' if gp else 'DCP'}, so it is not DPP: CVXPY cannot show that "
            f"it is convex.{hint or ' Rewrite it with its atoms, and declare the signs of the parameters.'}"
        )


def check_rules_for_parameters(problem: Any, gp: bool) -> None:
    is_dpp = problem.is_dpp("dgp") if gp else problem.is_dpp(quad_form_dpp="qp")
    nested = [] if gp else [part for part in _conic_parts(problem.objective.expr) if not part.is_dpp()]
    if nested or not is_dpp:
        context = "dgp" if gp else "dcp"
        with quad_form_dpp_scope():
            culprits = [] if problem.objective.is_dpp(context) else [str(problem.objective)]
        culprits = culprits or list(map(str, nested))
        culprits += [str(part) for part in problem.constraints if not part.is_dpp(context)]
        culprits += [
            f"the bounds [{', '.join(map(str, variable.bounds))}] of {variable.name()}"
            for variable in problem.variables()
            if not variable.is_dpp(context)
        ]
        raise ValueError(
            f"CvxpyLayer: problem is not DPP, because of: {'; '.join(culprits)}. Its data must be affine in "
            "the parameters. Make a product or another function of parameters a parameter of its own, and "
            "compute its value in JAX."
        )


def _conic_parts(expression: Any) -> list[Any]:
    """What becomes cones in an objective. There, CVXPY would freeze the matrix of a quad_form."""
    if isinstance(expression, QuadForm) or is_linear_atom(expression):
        return [part for argument in expression.args for part in _conic_parts(argument)]
    return [expression]


def check_leaves(problem: cp.Problem, parameters: Any, variables: Any) -> None:
    for name, leaves, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(leaves, (list, tuple)) or not all(isinstance(leaf, kind) for leaf in leaves):
            raise ValueError(f"CvxpyLayer: {name} must be a list or tuple of cvxpy.{kind.__name__} objects.")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        raise ValueError(
            f"CvxpyLayer: parameters is {[p.name() for p in parameters]}, but the problem has "
            f"{[p.name() for p in problem.parameters()]}. List each of those once, in any order."
        )
    for parameter in parameters:
        if parameter.ndim > 2 and is_symmetric(parameter):
            raise ValueError(
                f"CvxpyLayer: parameters has {parameter.name()}, a stack of symmetric matrices, which CVXPY "
                "cannot canonicalise. Declare it without symmetric, PSD and NSD."
            )
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    known = {variable.id for variable in (*problem.variables(), *duals)}
    for variable in variables:
        if variable.id not in known:
            raise ValueError(
                f"CvxpyLayer: variables has {variable.name()}, which is not in the problem. List only its "
                "variables and entries of its constraints' dual_variables."
            )


def is_symmetric(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))
