"""New parameters that stand for functions of the user's, with the formulas that give their values."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap, nsd_wrap, psd_wrap, symmetric_wrap
from cvxpy.expressions.constants.parameter import is_param_affine

from ._affine import as_index
from ._expressions import Expression, dense, is_symmetric, kept_entries
from ._formulas import ENTRYWISE, WHOLE, Formula

# Each entry of these is an entry of an argument, or zero.
_REARRANGING = """
    index special_index reshape transpose Promote broadcast_to Hstack Vstack Concatenate diag_vec diag_mat
    upper_tri real conj
""".split()  # noqa: SIM905
# The operands that an atom keeps outside its `args`.
_OPERAND = {"Power": "p", "PowerApprox": "p", "huber": "M", "HuberAtom": "M", "gmatmul": "A"}
_OPERAND |= {"GeoMean": "w", "GeoMeanApprox": "w"}


class Derived:
    """The parameters that are computed in JAX. Each formula reads only the user's and those before it."""

    def __init__(self, gp: bool) -> None:
        self.formulas: dict[int, Formula] = {}
        self._gp = gp
        self._factors: dict[tuple[int, int], tuple[Expression, Expression]] = {}  # holds the matrix too

    def parameter(self, expression: Expression) -> Expression:
        """One with the value and the known properties of an expression that has no variables."""
        signs = {"pos": True} if self._gp else _signs(expression)
        parameter = self._defined(_formula(expression), str(expression), **signs)
        if self._gp or expression.ndim != 2 or expression.shape[0] != expression.shape[1]:
            return parameter
        if expression.is_psd() or expression.is_nsd():
            return psd_wrap(parameter) if expression.is_psd() else nsd_wrap(parameter)
        return symmetric_wrap(parameter) if expression.is_symmetric() else parameter

    def affine(self, expression: Expression) -> Expression:
        """The expression if it is affine in the parameters, or else a parameter for it."""
        return expression if is_param_affine(expression) else self.parameter(expression)

    def reciprocal(self, divisor: Expression) -> Expression:
        formula = Formula("reciprocal", (_formula(divisor),), divisor.shape, {})
        return self._defined(formula, f"1 / {divisor}", **_signs(divisor))

    def factor(self, P: Expression, sign: int) -> Expression:
        """F, with FᵀF = sign · P."""
        while isinstance(P, Wrap):
            P = P.args[0]
        if (id(P), sign) not in self._factors:
            formula = Formula("factor", (_formula(sign * P),), P.shape, {})
            self._factors[id(P), sign] = P, self._defined(formula, f"the square root of {P}")
        return self._factors[id(P), sign][1]

    def _defined(self, formula: Formula, name: str, **attributes: bool) -> Expression:
        name = " ".join(name.split())
        parameter = cp.Parameter(formula.shape, name if len(name) < 80 else f"{name[:78]}…", **attributes)
        self.formulas[parameter.id] = formula
        return parameter


def no_formula(atom: Expression) -> ValueError:
    return ValueError(
        f"CvxpyLayer: problem applies the atom {type(atom).__name__} to parameters, in {atom}, and the layer "
        "cannot compute that. Make it a parameter of its own, and compute its value in JAX."
    )


def _signs(expression: Expression) -> dict[str, bool]:
    return {"nonneg": True} if expression.is_nonneg() else {"nonpos": bool(expression.is_nonpos())}


def _formula(node: Expression) -> Any:
    if isinstance(node, cp.Parameter):
        return _as_read(node)
    if not node.parameters():
        return dense(node.value).reshape(node.shape)
    if isinstance(node, Wrap):
        return _formula(node.args[0])
    name = type(node).__name__
    is_known = name in (*_REARRANGING, *ENTRYWISE, *WHOLE) and type(node).__module__.startswith("cvxpy.")
    if not is_known or (name.startswith("GeoMean") and (node.size, node.args[0].size) != (1, len(node.w))):
        raise no_formula(node)
    arguments = [_formula(argument) for argument in node.args]
    if name in _OPERAND:
        operand = getattr(node, _OPERAND[name])
        arguments.append(_formula(operand) if isinstance(operand, cp.Expression) else dense(operand))
    if name in _REARRANGING:
        starts = np.cumsum([1, *(argument.size for argument in node.args)])
        numbered = [
            s + np.arange(float(a.size)).reshape(a.shape) for a, s in zip(node.args, starts, strict=False)
        ]
        return _gather(arguments, dense(node.numeric(numbered)).reshape(node.shape))
    options = {key: getattr(node, key) for key in ("axis", "k") if hasattr(node, key)}
    options = {} if name.startswith("GeoMean") else options
    if name.startswith("Pnorm"):
        options["p"] = float(node.p)
    return Formula(name, tuple(arguments), node.shape, options)


def _as_read(parameter: Any) -> Formula | int:
    """The parameter, from the entries that the cone program reads too."""
    kept = kept_entries(parameter)
    if len(kept) == parameter.size:
        return parameter.id
    positions = np.zeros(parameter.size, int)
    positions[kept] = kept + 1
    positions = positions.reshape(parameter.shape)
    return _gather(
        [parameter.id], np.maximum(positions, positions.mT) if is_symmetric(parameter) else positions
    )


def _gather(arguments: list[Any], positions: np.ndarray) -> Formula:
    return Formula("gather", tuple(arguments), positions.shape, {"positions": as_index(positions)})
