"""The dual-primal balanced augmented Lagrangian method (Xu, 2021)."""

from collections.abc import Sequence
from typing import ClassVar

import jax
from jaxtyping import ArrayLike

from ...._inputs import POSITIVE, Rule
from ...._linear._step import Scalar
from ...._model._form import Vector
from ...._model._problem import Problem
from ..._factor import Factor
from ._balanced_metric import BalancedSolver, balanced_dual
from ._fixed import PaperIterate, PaperProblem

_RELAXATION = Rule(lambda a: (a > 0) & (a < 2), "lie strictly between 0 and 2")


class DualPrimalALM(BalancedSolver):
    """The multiplier first, then the prox, then relaxation. Converges for any β > 0 and δ > 0.

    It returns its last prediction (x̄, λ̄). On `AtLeast` and `AtMost` rows, λ̄ solves a sign-constrained
    quadratic program exactly.

    Args:
        beta: The weight of the prox term; a tuple gives each block its own.
        delta: The δ in M = Σ A_i A_iᵀ / β_i + δI.
        alpha: The relaxation, in (0, 2).
    """

    beta: Scalar | tuple[Scalar, ...]
    delta: Scalar
    alpha: Scalar
    _rules: ClassVar[dict[str, Rule]] = {"beta": POSITIVE, "delta": POSITIVE, "alpha": _RELAXATION}

    def __init__(
        self, beta: ArrayLike | Sequence[ArrayLike] = 10.0, delta: ArrayLike = 1e-3, alpha: ArrayLike = 1.0
    ) -> None:
        self.beta = (
            tuple(self._scalar("beta", b) for b in beta)
            if isinstance(beta, Sequence)
            else self._scalar("beta", beta)
        )
        self.delta, self.alpha = self._scalar("delta", delta), self._scalar("alpha", alpha)

    def _check(self, problem: Problem) -> None:
        if isinstance(self.beta, tuple) and len(self.beta) != len(problem._functions):
            raise ValueError(
                f"DualPrimalALM: beta has {len(self.beta)} entries, but the objective has "
                f"{len(problem._functions)} block(s). Pass one a block, or one number for all."
            )

    def _step(
        self, plain: PaperProblem, factor: Factor, w: PaperIterate
    ) -> tuple[PaperIterate, PaperIterate, Vector]:
        step = self._steps(plain.form)
        dual = balanced_dual(plain, factor, w.dual, w.Cy - plain.b)
        Ct_dual = plain.transpose_apply(dual)
        y, gradient = plain.prox(w.y + step * (2 * Ct_dual - w.Ct_dual), step)
        predicted = PaperIterate(y, dual, plain.apply(y), Ct_dual)
        return (
            jax.tree.map(lambda old, new: old + self.alpha * (new - old), w, predicted),
            predicted,
            gradient,
        )
