"""The balanced augmented Lagrangian method (He and Yuan, 2021)."""

from typing import ClassVar

from jaxtyping import ArrayLike

from ...._inputs import POSITIVE, Rule
from ...._linear._step import Scalar
from ...._model._form import Vector
from ..._factor import Factor
from ._balanced_metric import BalancedSolver, balanced_dual
from ._fixed import PaperIterate, PaperProblem


class BalancedALM(BalancedSolver):
    """The prox first, then the multiplier. Converges for any β > 0 and δ > 0.

    Args:
        beta: The weight of the prox term.
        delta: The δ in M = AAᵀ / β + δI.
    """

    beta: Scalar
    delta: Scalar
    _default_rule: ClassVar[Rule] = POSITIVE

    def __init__(self, beta: ArrayLike = 10.0, delta: ArrayLike = 1e-3) -> None:
        self.beta, self.delta = self._scalar("beta", beta), self._scalar("delta", delta)

    def _step(
        self, plain: PaperProblem, factor: Factor, w: PaperIterate
    ) -> tuple[PaperIterate, PaperIterate, Vector]:
        y, gradient = plain.prox(w.y + w.Ct_dual / self.beta, 1 / self.beta)
        Cy = plain.apply(y)
        dual = balanced_dual(plain, factor, w.dual, 2 * Cy - w.Cy - plain.b)
        following = PaperIterate(y, dual, Cy, plain.transpose_apply(dual))
        return following, following, gradient
