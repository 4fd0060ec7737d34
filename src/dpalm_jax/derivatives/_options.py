"""The ways to differentiate a solution."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import ArrayLike

from .._inputs import POSITIVE, Checked, Rule
from .._linear._step import Scalar


class Implicit(Checked):
    """The exact derivative, from the optimality conditions. Its memory does not grow with the steps.

    Args:
        rtol: The relative residual that its linear solve aims at. By default a tenth of the solve's.
        max_steps: The limit on that solve's iterations. With one given, no dense solve follows a failure.
    """

    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(self, *, rtol: float | None = None, max_steps: int | None = None) -> None:
        if rtol is not None and not 0 < rtol < 1:
            raise ValueError(f"Implicit: rtol must lie between 0 and 1; got {rtol!r}.")
        if max_steps is not None and not (isinstance(max_steps, int) and max_steps > 0):
            raise ValueError(f"Implicit: max_steps must be a positive integer; got {max_steps!r}.")
        self.rtol, self.max_steps = rtol, max_steps


class Smoothed(Checked):
    """The exact solution, with the derivative of the problem whose bounds and inequalities are log barriers.

    An LP's solution is piecewise constant in its cost, so this is the way to train through one.

    Args:
        mu: The weight of the barriers, in the objective's units. Smaller is nearer to the exact derivative.
    """

    mu: Scalar
    _default_rule: ClassVar[Rule] = POSITIVE

    def __init__(self, mu: ArrayLike) -> None:
        self.mu = self._scalar("mu", mu)


class Unrolled(Checked):
    """The derivative of the steps that were taken, also in the solver's own parameters and in `init`.

    A solve that starts from `init` and meets its tolerance has the exact derivative instead.
    """


Derivative = Implicit | Smoothed | Unrolled
