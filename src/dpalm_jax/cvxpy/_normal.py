"""A CVXPY problem in a normal form, from which each route starts.

It has the same meaning, and is a plain tree of atoms, with each constraint once. It follows CVXPY's rules for
parameters (DPP): in a part that did not, each function of parameters has become a parameter of its own.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.cones import Cone
from cvxpy.expressions.constants.parameter import is_param_affine
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from ._atoms import is_square
from ._expressions import Expression, is_linear_atom, with_arguments
from ._parameters import Derived, no_formula
from ._products import ProductRewriter

_BASIC_CONES = (cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D)


class Normal:
    """The normal form of a problem, for the route that reads its `atoms` or for cone form.

    Attributes:
        problem: The result.
        parameters: The user's, by id, with those that CVXPY overlooks inside `perspective` and `suppfunc`.
        derived: The new parameters.
    """

    def __init__(self, problem: Any, outputs: set[int], gp: bool, atoms: bool) -> None:
        self.parameters = {parameter.id: parameter for parameter in problem.parameters()}
        self.derived = Derived(gp)
        self._products = ProductRewriter(self.derived, self._stand_in, atoms)
        self._outputs, self._gp = outputs, gp
        self._constraints: list[Any] = []
        self._ids: set[int] = set()
        self._variables: dict[int, Any] = {}
        self._seen: dict[Any, tuple[Any, Any]] = {}  # holds the node, to keep its id in use
        (objective,) = self._arguments(problem.objective)
        for constraint in problem.constraints:
            self._add(constraint)
        self.problem = cp.Problem(type(problem.objective)(objective), self._constraints)

    def _add(self, constraint: Any) -> None:
        if id(constraint) in self._seen:
            return
        self._seen[id(constraint)] = constraint, None
        if isinstance(alpha := getattr(constraint, "alpha", None), cp.Expression) and alpha.parameters():
            raise ValueError(
                f"CvxpyLayer: problem has a parameter in the exponent of {constraint}. "
                "Make that a constant, and build a layer for each value."
            )
        arguments = self._for_cones(self._arguments(constraint))
        duals = constraint.dual_variables
        is_reduced = isinstance(constraint, Cone) and type(constraint) not in _BASIC_CONES
        if is_reduced and any(dual.id in self._outputs for dual in duals):
            # CVXPY reduces this cone to others. With u in it, the multiplier of u = a is its dual.
            copies = [cp.Variable(argument.shape) for argument in arguments]
            for u, argument, dual in zip(copies, arguments, duals, strict=True):
                self._constraints.append(u == argument)
                self._constraints[-1].dual_variables = [dual]
            new = constraint.copy(copies)
        else:
            new = constraint.copy(list(arguments))
            new.dual_variables = duals
        if new.id in self._ids:  # a copy, as `partial_optimize` makes, keeps the id of its original
            new.constr_id = get_id()
        self._ids.add(new.id)
        self._constraints.append(new)

    def _arguments(self, part: Any) -> list[Expression]:
        """Those of an objective or a constraint."""
        is_dpp = part.is_dpp("dgp" if self._gp else "dcp")
        return [self._expression(argument, is_dpp) for argument in part.args]

    def _for_cones(self, expressions: list[Expression]) -> list[Expression]:
        return expressions if self._gp else list(map(self._products.for_cones, expressions))

    def _expression(self, node: Expression, is_dpp: bool) -> Expression:
        """`is_dpp` is of the part that holds it. There, CVXPY can take atoms of parameters as they are."""
        if isinstance(node, cp.Variable):
            return self._variable(node)
        if isinstance(node, cp.Parameter) and node.id not in self.derived.formulas:
            self.parameters[node.id] = node
        if (id(node), is_dpp) not in self._seen:
            self._seen[id(node), is_dpp] = node, (self._geometric if self._gp else self._convex)(node, is_dpp)
        return self._seen[id(node), is_dpp][1]

    def _variable(self, variable: Any) -> Expression:
        """With bounds that are affine in the parameters."""
        if variable.is_dpp("dgp" if self._gp else "dcp") or not variable.parameters():
            return variable
        if variable.id not in self._variables:
            attributes = dict(variable.attributes)
            attributes["bounds"] = [
                self._expression(bound, False) if isinstance(bound, cp.Expression) else bound
                for bound in attributes["bounds"]
            ]
            self._variables[variable.id] = cp.Variable(
                variable.shape, variable.name(), variable.id, **attributes
            )
        return self._variables[variable.id]

    def _convex(self, node: Expression, is_dpp: bool) -> Expression:
        if isinstance(node, (PartialProblem, indicator)):
            inner = (
                node.args[0] if isinstance(node, PartialProblem) else cp.Problem(cp.Minimize(0), node.args)
            )
            for constraint in inner.constraints:
                self._add(constraint)
            return self._arguments(inner.objective)[0]
        if hasattr(node, "f_recession"):
            return self._perspective(node, is_dpp)
        if not node.args:
            return node
        arguments = [self._expression(argument, is_dpp) for argument in node.args]
        if isinstance(node, SuppFuncAtom):  # which hides the parameters of its argument
            (z,) = arguments
            if z.parameters() and not z.variables() and not is_dpp:
                raise no_formula(node)
            return SuppFuncAtom(self._stand_in(z) if z.parameters() else z, node._parent)
        node = with_arguments(node, arguments if is_linear_atom(node) else self._for_cones(arguments))
        if (M := getattr(node, "M", None)) is not None and M.args:  # of `huber`, which is not among its args
            node = node.copy()
            node.M = self._expression(M, False)
        if type(node) is QuadForm and _is_zero(node.args[1]):
            return 0 * cp.sum(node.args[0])
        if not node.parameters():
            return node
        if node.variables():
            return self._products.restated(node)
        if is_param_affine(node):
            is_kept = is_linear_atom(node) or type(node) is special_index
        else:  # CVXPY would freeze a square in the objective at its present value
            is_kept = is_dpp and not is_square(node)
        return node if is_kept else self.derived.parameter(node)

    def _geometric(self, node: Expression, is_dpp: bool) -> Expression:
        if not node.args:
            return node
        node = with_arguments(node, [self._expression(argument, is_dpp) for argument in node.args])
        if is_dpp or not node.parameters():
            return node
        if not node.variables():
            return self.derived.parameter(node)
        # What is left to break the rules is a parameter in both an exponent and its base.
        return node if node.is_dpp("dgp") else with_arguments(node, list(map(self._stand_in, node.args)))

    def _stand_in(self, e: Expression) -> Expression:
        """A variable that equals the expression, or bounds it. In a DCP problem, that bound is as good."""
        t = cp.Variable(e.shape, pos=self._gp)
        is_convex = e.is_log_log_convex() if self._gp else e.is_convex()
        is_concave = e.is_log_log_concave() if self._gp else e.is_concave()
        self._add(t == e if is_convex and is_concave else e <= t if is_convex else t <= e)
        return t if self._gp else _signed(t, e)

    def _perspective(self, atom: Expression, is_dpp: bool) -> Expression:
        """s f(x / s), from the cone form of f: each a(x) = Ax + b in that becomes Ax + b s."""
        sign = 1 if atom.f.is_convex() else -1
        s = cp.reshape(self._expression(atom.args[0], is_dpp), (), order="F")
        outer, self._constraints, self._seen = (self._constraints, self._seen), [], {}
        (f,) = self._for_cones([self._expression(atom.f, False)])
        for variable in atom.f.variables():
            for bound in variable.domain if variable.bounds is not None else []:
                self._add(bound)
        cone, _ = Dcp2Cone().apply(cp.Problem(cp.Minimize(sign * f), self._constraints))
        self._constraints, self._seen = outer

        def scaled(a: Expression) -> Expression:
            zeros = {id(variable): cp.Constant(np.zeros(variable.shape)) for variable in a.variables()}
            return a + (s - 1) * a.tree_copy(zeros)

        for constraint in cone.constraints:
            self._add(constraint.copy(list(map(scaled, constraint.args))))
        value = self._expression(sign * scaled(cone.objective.expr), False)
        return _signed(cp.reshape(value, atom.shape, order="F"), atom)


def _is_zero(matrix: Expression) -> bool:
    return not matrix.parameters() and not abs(matrix.value).max()


def _signed(new: Expression, old: Expression) -> Expression:
    """With the sign of what it replaces, on which the monotonicity of an atom around it may rest."""
    return nonneg_wrap(new) if old.is_nonneg() else nonpos_wrap(new) if old.is_nonpos() else new
