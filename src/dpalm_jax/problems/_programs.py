"""Linear and quadratic programs, in the argument order of qpsolvers."""

from typing import Any

import numpy as np

from .. import AtMost, Equal, Problem, prox


def quadratic_program(
    P: Any, q: Any, G: Any = None, h: Any = None, A: Any = None, b: Any = None, lb: Any = None, ub: Any = None
) -> Problem:
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    `Solution.dual` lists the duals of Gx ≤ h and of Ax = b, for those that are given. Each is the derivative
    of the optimal value in its right-hand side, which is the negative of qpsolvers' multiplier.
    """
    return _program("quadratic_program", prox.Quadratic(P, q), G, h, A, b, lb, ub)


def linear_program(
    q: Any, G: Any = None, h: Any = None, A: Any = None, b: Any = None, lb: Any = None, ub: Any = None
) -> Problem:
    """Minimise qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub. Duals are as in `quadratic_program`."""
    return _program("linear_program", prox.Linear(q), G, h, A, b, lb, ub)


def _program(name: str, objective: prox.Prox, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any) -> Problem:
    constraints = []
    for term, matrix, vector, (matrix_name, vector_name) in ((AtMost, G, h, "Gh"), (Equal, A, b, "Ab")):
        if (matrix is None) != (vector is None):
            given, missing = (matrix_name, vector_name) if vector is None else (vector_name, matrix_name)
            raise ValueError(f"{name}: {given} is given without {missing}. Pass both or neither.")
        if matrix is not None:
            try:
                constraints.append(term(matrix, vector))
            except (TypeError, ValueError) as error:
                raise type(error)(
                    f"{name}: {matrix_name} and {vector_name} are the A and b of {error}"
                ) from None
    if lb is not None or ub is not None:
        try:
            objective += prox.Box(-np.inf if lb is None else lb, np.inf if ub is None else ub)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: lb and ub are the lower and upper of {error}") from None
    return Problem(objective, constraints)
