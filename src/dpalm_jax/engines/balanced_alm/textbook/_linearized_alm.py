"""The linearized augmented Lagrangian method."""

from typing import ClassVar

from jaxtyping import ArrayLike

from ...._inputs import POSITIVE, Rule
from ...._linear._step import Scalar
from ...._model._form import Vector
from ..._factor import Factor
from ._fixed import FixedSolver, PaperIterate, PaperProblem


class LinearizedALM(FixedSolver):
    """The ALM with its penalty linearised. Needs no factor, but r > 0.75 β ρ(AᵀA).

    Args:
        beta: The weight of the penalty on Ax − b.
        r: The weight of the prox term.
    """

    beta: Scalar
    r: Scalar
    _default_rule: ClassVar[Rule] = POSITIVE

    def __init__(self, beta: ArrayLike, r: ArrayLike) -> None:
        self.beta, self.r = self._scalar("beta", beta), self._scalar("r", r)

    def _step(
        self, plain: PaperProblem, factor: Factor, w: PaperIterate
    ) -> tuple[PaperIterate, PaperIterate, Vector]:
        descent = plain.transpose_apply(plain.project(w.dual - self.beta * (w.Cy - plain.b)))
        y, gradient = plain.prox(w.y + descent / self.r, 1 / self.r)
        Cy = plain.apply(y)
        dual = plain.project(w.dual - self.beta * (Cy - plain.b))
        following = PaperIterate(y, dual, Cy, plain.transpose_apply(dual))
        return following, following, gradient
