"""The atoms of a CVXPY objective that are functions of ours.

Each is replaced by a *placeholder*, a new variable, and its argument is stated as a *carrier*, a constraint
that is never enforced. CVXPY then canonicalises as usual. The placeholder's cost is the function's weight,
and the carrier's rows are its argument, both affine in the parameters.
"""

from collections import Counter
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox

from ._expressions import Expression, fixed_value, is_linear_atom, operands, summands, total, with_arguments
from ._quadratic_forms import as_squares
from ._terms import Kind

# Of a function that takes no stack of arguments. Each is a term of its own, and adds to the compile time.
_MOST_UNSTACKED = 4
_UNSTACKED = {cp.norm_inf: "LInfNorm", cp.normNuc: "Nuclear", cp.log_det: "NegLogDet"}
_ENTRYWISE = {cp.abs: "L1", cp.exp: "Exponential", cp.logistic: "Logistic"}
_NEGATED = {cp.entr: "NegativeEntropy", cp.log: "LogBarrier"}
_HUBER = type(cp.huber(0))  # `cp.huber` is a class in CVXPY 1.9 and a function in 1.10


class Carrier(NamedTuple):
    """A constraint whose rows are `sign` times an expression, or its epigraph's variable if not affine."""

    constraint: Any
    sign: int


class Found(NamedTuple):
    """A function of ours in the model, in CVXPY's objects."""

    kind: Kind
    placeholder: Any
    argument: Carrier
    origin: Expression  # the user's atom
    axis: int | None = None  # of a norm
    reference: Carrier | None = None  # of a relative entropy


def is_square(atom: Expression) -> bool:
    return type(atom) in (Power, PowerApprox) and atom.p_used == 2


def is_euclidean(atom: Expression) -> bool:
    return type(atom) in (Pnorm, PnormApprox) and atom.p == 2


class Reader:
    """Replaces atoms, and collects the functions and the constraints that take their place."""

    def __init__(self, objective: Expression) -> None:
        self.found: list[Found] = []
        self.constraints: list[Any] = []
        self.left: list[Expression] = []  # the atoms that stay with CVXPY
        self.linear: list[Expression] = []  # those that are linear in the halves of their argument
        self._seen: dict[int, tuple[Expression, Expression]] = {}  # holds the atom, to keep its id in use
        self._origin: Expression = None
        atoms = operands(objective)
        self._counts = Counter(map(type, atoms))
        self._halves: dict[int, tuple[Expression, Expression]] = {}
        for atom in atoms:
            if (inner := _under_low_power(atom)) is not None:
                self._split(inner)

    def replaced(self, expression: Expression) -> Expression:
        """The expression, with a placeholder for each atom of ours that enters it linearly."""
        if not expression.size or expression.is_affine():
            return expression
        if is_linear_atom(expression):
            return with_arguments(expression, list(map(self.replaced, expression.args)))
        if id(expression) not in self._seen:
            self._origin = expression
            is_readable = expression.variables() and all(argument.size for argument in expression.args)
            new = self._read(expression) if is_readable else None
            self.left += [expression] * (new is None)
            self._seen[id(expression)] = expression, expression if new is None else new
        return self._seen[id(expression)][1]

    def _read(self, atom: Expression) -> Expression | None:
        kind, z = type(atom), atom.args[0]
        if kind in _ENTRYWISE:
            return self._absolute(z) if kind is cp.abs else self._term(Kind(_ENTRYWISE[kind]), z)
        if kind in _NEGATED:
            return -self._term(Kind(_NEGATED[kind]), z)
        if kind is cp.log1p:
            return -self._term(Kind("LogBarrier"), z + 1)
        if kind is cp.norm1:
            return cp.sum(self._absolute(z), atom.axis, atom.keepdims)
        if kind is cp.quad_over_lin and (divisor := fixed_value(atom.args[1])) is not None and divisor > 0:
            return cp.sum(self._square(z), atom.axis, atom.keepdims) / divisor.item()
        # CVXPY takes the form of a variable as it is, but would add variables and rows for any other.
        if not isinstance(z, cp.Variable) and (squares := as_squares(atom)):
            return squares[0] * cp.sum(self._square(squares[1]))
        if kind in (Power, PowerApprox):
            return self._power(atom)
        if kind in (cp.maximum, cp.minimum) and len(atom.args) == 2:
            sign = 1 if kind is cp.maximum else -1
            larger = self._maximum(*(argument if sign > 0 else -argument for argument in atom.args))
            return None if larger is None else sign * larger
        if kind is _HUBER:
            outlier = cp.Variable(z.shape)
            return self._square(z - outlier) + 2 * atom.M * self._absolute(outlier)
        if kind in (cp.kl_div, cp.rel_entr):
            return self._divergence(atom)
        if is_euclidean(atom):
            return self._term(Kind("GroupL2"), z, atom.shape, atom.axis)
        fits = atom.size == 1 and (kind is cp.norm_inf or (z.ndim == 2 and 1 not in z.shape))
        if kind in _UNSTACKED and fits and self._counts[kind] <= _MOST_UNSTACKED:
            return (-1 if kind is cp.log_det else 1) * self._term(Kind(_UNSTACKED[kind]), z, atom.shape)
        return None

    def _term(self, kind: Kind, z: Expression, shape: Any = None, axis: int | None = None) -> Expression:
        placeholder = cp.Variable(z.shape if shape is None else shape)
        self.found.append(Found(kind, placeholder, self._carrier(z), self._origin, axis))
        return placeholder

    def _carrier(self, z: Expression) -> Carrier:
        # CVXPY's rules allow an argument that is not affine only where its epigraph can stand for it.
        sign = 1 if z.is_concave() else -1
        self.constraints.append(cp.NonNeg(z if sign > 0 else -z))
        return Carrier(self.constraints[-1], sign)

    def _square(self, z: Expression) -> Expression:
        return self._term(Kind("SquaredDistance"), z)

    def _absolute(self, z: Expression) -> Expression:
        if id(z) not in self._halves:
            return self._term(Kind("L1"), z)
        self.linear.append(self._origin)
        return sum(self._halves[id(z)])

    def _split(self, z: Expression) -> tuple[Expression, Expression]:
        """z as a difference of non-negative variables. Where |z| has a cost, their sum is |z|."""
        if id(z) not in self._halves:
            above, below = (cp.Variable(z.shape, nonneg=True) for _ in range(2))
            self.constraints.append(z == above - below)
            self._halves[id(z)] = above, below
        return self._halves[id(z)]

    def _power(self, atom: Expression) -> Expression | None:
        z, p = atom.args[0], atom.p_used
        if p is None or p in (0, 1):
            return None
        if (inner := _under_low_power(atom)) is not None:
            # Newton steps on |z|ᵖ overshoot zero, where its curvature is infinite. A bound holds them back.
            return sum(self._term(Kind("Power", float(p)), half) for half in self._split(inner))
        is_absolute = p > 1 and type(z) is cp.abs and z.args[0].is_affine()
        z = z.args[0] if is_absolute else z
        if p == 2:
            return self._square(z)
        is_even = p > 1 and p % 2 == 0 and (type(atom) is Power or _is_power_of_two(p))
        if is_absolute or is_even:
            return self._term(Kind("AbsolutePower", float(p)), z)
        if (
            p > 1
            and type(atom) is PowerApprox
            and _is_power_of_two(Fraction(p).numerator)
            and not z.is_nonneg()
        ):
            return None  # CVXPY documents the domain z ≥ 0, but its cones for these exponents allow any z
        return (-1 if 0 < p < 1 else 1) * self._term(Kind("Power", float(p)), z)

    def _maximum(self, a: Expression, b: Expression) -> Expression | None:
        """max(a, b) = b + max(a − b, 0). A parameter might be infinite, so it cannot serve as b."""
        if fixed_value(a) is not None:
            a, b = b, a
        if fixed_value(b) is None and not all(each.variables() and each.is_affine() for each in (a, b)):
            return None
        excess = a - b
        parts = summands(excess)
        curved = [(factor, part) for factor, part in parts if not part.is_affine()]
        if len(curved) == 1 and type(curved[0][1]) is cp.abs and curved[0][1].args[0].is_affine():
            rest = total([part for part in parts if part[1].is_affine()], excess.shape)
            if rest.is_nonpos():  # then at most one of rest ± z is positive
                z = curved[0][0] * curved[0][1].args[0]
                return b + self._term(Kind("Hinge"), rest + z) + self._term(Kind("Hinge"), rest - z)
        return b + self._term(Kind("Hinge"), excess)

    def _divergence(self, atom: Expression) -> Expression | None:
        x, y = atom.args
        if y.variables() or not y.is_affine() or x.shape != atom.shape:
            return None
        value = self._term(Kind("RelativeEntropy"), x)
        self.found[-1] = self.found[-1]._replace(reference=self._carrier(y + np.zeros(x.shape)))
        return value + y - x if type(atom) is cp.kl_div else value


def _is_power_of_two(number: Any) -> bool:
    return number == int(number) and int(number).bit_count() == 1


def _under_low_power(atom: Expression) -> Expression | None:
    """The affine z, if the atom is |z|ᵖ with 1 < p < 2."""
    if type(atom) not in (Power, PowerApprox) or not 1 < (atom.p_used or 0) < 2 or not atom.size:
        return None
    z = atom.args[0]
    return z.args[0] if type(z) is cp.abs and z.args[0].is_affine() and z.variables() else None
