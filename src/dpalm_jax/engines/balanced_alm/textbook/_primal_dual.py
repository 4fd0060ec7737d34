"""The primal-dual method (Chambolle and Pock, 2011)."""

from typing import ClassVar

from jaxtyping import ArrayLike

from ...._inputs import POSITIVE, Rule
from ...._linear._step import Scalar
from ...._model._form import Vector
from ..._factor import Factor
from ._fixed import FixedSolver, PaperIterate, PaperProblem


class PrimalDual(FixedSolver):
    """A prox step and an extrapolated multiplier step. Needs no factor, but rs > ρ(AᵀA).

    Args:
        r: The weight of the prox term.
        s: The weight of the multiplier's proximal term.
    """

    r: Scalar
    s: Scalar
    _default_rule: ClassVar[Rule] = POSITIVE

    def __init__(self, r: ArrayLike, s: ArrayLike) -> None:
        self.r, self.s = self._scalar("r", r), self._scalar("s", s)

    def _step(
        self, plain: PaperProblem, factor: Factor, w: PaperIterate
    ) -> tuple[PaperIterate, PaperIterate, Vector]:
        y, gradient = plain.prox(w.y + w.Ct_dual / self.r, 1 / self.r)
        Cy = plain.apply(y)
        dual = plain.project(w.dual - (2 * Cy - w.Cy - plain.b) / self.s)
        following = PaperIterate(y, dual, Cy, plain.transpose_apply(dual))
        return following, following, gradient
