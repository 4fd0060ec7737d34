"""Products of parameters with expressions that hold parameters too, restated within CVXPY's rules (DPP).

Those allow a product only of a factor that is affine in the parameters and one that has none.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.wraps import nonneg_wrap, nsd_wrap, psd_wrap
from cvxpy.atoms.quad_form import QuadForm

from ._atoms import is_square
from ._expressions import Expression, is_linear_atom, summands, total, with_arguments
from ._parameters import Derived
from ._quadratic_forms import as_squares


class ProductRewriter:
    """Restates atoms whose arguments follow the rules already.

    Args:
        derived: Takes the new parameters.
        stand_in: Gives a new variable that can take the place of an expression.
        atoms: Whether the result is for the route that reads atoms as functions.
    """

    def __init__(self, derived: Derived, stand_in: Callable[[Expression], Expression], atoms: bool) -> None:
        self._derived, self._stand_in, self._atoms = derived, stand_in, atoms

    def restated(self, atom: Expression) -> Expression:
        """An atom that has both variables and parameters."""
        kind, (a, b) = type(atom), [*atom.args, None][:2]
        if kind is DivExpression and b.parameters():
            return self._product(multiply(self._derived.reciprocal(b), a))
        if kind is cp.quad_over_lin and b.parameters():
            if b.variables():
                return atom.copy([a, self._stand_in(b)])
            weight = cp.reshape(self._derived.reciprocal(nonneg_wrap(b)), (), order="F")
            return self._product(multiply(weight, atom.copy([a, cp.Constant(1.0)])))
        if kind is cp.kron:
            left = np.kron(_positions(a), np.ones(b.shape, int))
            right = np.kron(np.ones(a.shape, int), _positions(b))
            return self._product(multiply(_entries(a, left), _entries(b, right)))
        if kind in (conv, convolve):
            lag = np.subtract.outer(np.arange(atom.size), np.arange(b.size))
            padded = cp.hstack([cp.vec(a, order="F"), np.zeros(1)])
            toeplitz = _entries(padded, np.where((lag >= 0) & (lag < a.size), lag, a.size))
            return cp.reshape(self._product(toeplitz @ cp.vec(b, order="F")), atom.shape, order="F")
        if kind in (multiply, MulExpression):
            return self._product(atom)
        # CVXPY refuses quad_form(x − target, Q) wherever it allows the matrix of a form to be a parameter.
        if squares := as_squares(atom):
            return squares[0] * cp.sum_squares(squares[1])
        if kind is QuadForm or (kind is cp.dotsort and b.parameters()):
            return with_arguments(atom, [self._without_parameters(a), b])
        return atom

    def for_cones(self, expression: Expression) -> Expression:
        """With squares for each form whose matrix has parameters, which only an objective's P can hold."""
        if is_linear_atom(expression):
            return with_arguments(expression, list(map(self.for_cones, expression.args)))
        if type(expression) is not QuadForm or not expression.variables():
            return expression
        z, P = expression.args
        if not P.parameters():
            return expression
        sign, z = 1 if expression.is_convex() else -1, z if z.is_affine() else self._stand_in(z)
        return sign * cp.sum_squares(self._derived.factor(P, sign) @ cp.vec(z, order="F"))

    def _product(self, atom: Expression) -> Expression:
        """p (f(x) + q + g(x, q)) = p (f(x) + t) + p q, where t stands for g, unless g can take p in."""
        if not all(argument.parameters() for argument in atom.args):
            return atom
        at = 0 if atom.args[0].variables() else 1
        other, p = atom.args[at], atom.args[1 - at]

        def times_p(parts: list[tuple[float, Expression]]) -> Expression:
            arguments = [self._derived.affine(p), total(parts, other.shape)]
            return atom.copy(arguments if at else arguments[::-1])

        free, fixed, terms = [], [], []
        for factor, part in summands(other):
            if not part.variables() and part.parameters():
                fixed.append((factor, part))
            elif type(atom) is multiply and (term := self._weighted(factor * p, part)) is not None:
                terms.append(term)
            else:
                free.append((factor, self._without_parameters(part)))
        terms += [times_p(free)] if free else []
        terms += [self._derived.parameter(times_p(fixed))] if fixed else []
        return sum(terms, cp.Constant(np.zeros(atom.shape)))

    def _weighted(self, weight: Expression, part: Expression) -> Expression | None:
        """weight ∘ part, if the part has a factor with parameters that can take the weight."""
        if not part.parameters():
            return None
        if type(part) is multiply:
            factor, rest = sorted(part.args, key=lambda argument: bool(argument.variables()))
            return self._product(cp.multiply(self._derived.affine(cp.multiply(weight, factor)), rest))
        if type(part) is QuadForm and weight.size == 1:
            weight = cp.reshape(weight, (), order="F")
            wrap: Any = psd_wrap if (weight * part).is_convex() else nsd_wrap
            return QuadForm(part.args[0], wrap(self._derived.affine(weight * part.args[1])))
        return None

    def _without_parameters(self, expression: Expression) -> Expression:
        if not expression.parameters():
            return expression
        # In cone form, a variable for the argument of a square keeps a QP a QP. The other route needs none,
        # since it moves the atoms of an epigraph to the objective.
        is_quadratic = type(expression) in (Sum, cp.quad_over_lin) or is_square(expression)
        others = expression.args[1:]
        if is_quadratic and not (
            self._atoms or expression.is_affine() or any(a.parameters() for a in others)
        ):
            return expression.copy([self._without_parameters(expression.args[0]), *others])
        return self._stand_in(expression)


def _positions(expression: Expression) -> np.ndarray:
    return np.arange(expression.size).reshape(expression.shape, order="F")


def _entries(expression: Expression, positions: np.ndarray) -> Expression:
    """An array of its entries, by their column-major positions."""
    chosen = cp.vec(expression, order="F")[positions.ravel(order="F")]
    return cp.reshape(chosen, positions.shape, order="F")
