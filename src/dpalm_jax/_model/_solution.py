"""What a solve returns."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import known


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these."""

    SOLVED = 0
    """Each residual, and the duality gap, meets the tolerance against its own terms."""
    MAX_STEPS = 1
    """The step limit came first, or rounding stopped the progress. x is the best iterate."""
    INFEASIBLE = 2
    """No point meets the constraints; `Solution.certificate.dual` is the proof."""
    UNBOUNDED = 3
    """The objective falls without end along `Solution.certificate.x`."""
    INVALID_DATA = 4
    """A traced input broke a rule, such as a NaN or a negative weight, or the factor is stale."""
    NUMERICAL_ERROR = 5
    """The iterates overflowed or became NaN."""
    NO_DERIVATIVE = 6
    """x is solved, but the barrier problem of `Smoothed` was not. It shows only while differentiating."""
    LOCALLY_INFEASIBLE = 7
    """From `minimize`: x violates the constraints least among nearby points. Another start may meet them."""


class Certificate(eqx.Module):
    """The proof behind `INFEASIBLE` or `UNBOUNDED`, with its largest entry 1. Otherwise all zeros.

    Attributes:
        x: For `UNBOUNDED`, a direction that keeps every constraint and lowers the objective.
        dual: For `INFEASIBLE`, multipliers y, shaped like `Solution.dual`, for which the constraints
            demand more of yᵀAx than any x in the objective's domain gives.
    """

    x: Any
    dual: Any


class WarmStart(eqx.Module):
    """The rest of the last iterate, in the standard form's order."""

    slack: Float[Array, " m"]
    gradient: Float[Array, " n+m"]
    beta: Float[Array, ""]


class Solution(eqx.Module):
    """The result of `solve`. Under `vmap` every field has the batch axis in front.

    Attributes:
        x: The minimiser, shaped like the objective and exactly inside each block's own set.
        dual: The derivative of the optimal value in each term's right-hand side, shaped like `constraints`.
        objective: The optimal value.
        status: An integer that compares with `Status`.
        steps: The steps taken, Newton steps included.
        primal_residual: The largest violation of a constraint, on the unscaled data.
        dual_residual: The largest entry of the Lagrangian's gradient, on the unscaled data.
        certificate: The proof of infeasibility or unboundedness.
    """

    x: Any
    dual: Any
    objective: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    primal_residual: Float[Array, ""]
    dual_residual: Float[Array, ""]
    certificate: Certificate
    _warm_start: WarmStart

    @property
    def solved(self) -> Bool[Array, ""]:
        """Whether `status` is `SOLVED`."""
        return self.status == Status.SOLVED

    @property
    def violation(self) -> Any:
        """By how much each row of a `Soft` term gave way: never negative, and differentiable like x.

        It is shaped like `dual`, with zeros for the other terms.
        """
        return jax.tree.map(lambda dual: jnp.zeros_like(dual.real), self.dual)

    def __repr__(self) -> str:
        fields = (self.status, self.steps, self.objective, self.primal_residual, self.dual_residual)
        values = [known(field) if eqx.is_array(field) else None for field in fields]
        concrete = [value for value in values if value is not None]
        if len(concrete) < len(fields) or concrete[0].dtype.kind != "i" or not concrete[0].size:
            return eqx.tree_pformat(self)
        status, steps, objective, primal, dual = concrete
        blocks = [
            f"{'' if type(self.x) is tuple else jax.tree_util.keystr(path, simple=True, separator='.')}"
            f"={block.dtype}{list(block.shape)}".removeprefix("=")
            for path, block in jax.tree.leaves_with_path(self.x)
        ]
        x = blocks[0] if eqx.is_array(self.x) else f"({', '.join(blocks)})"
        residuals = f"primal_residual={primal.max():.1e}, dual_residual={dual.max():.1e}"
        if not status.ndim:
            name = next((each.name for each in Status if status == each), "FAILED")
            return f"Solution({name}, steps={steps}, objective={objective:.6g}, {residuals}, x={x})"
        counts = ", ".join(f"{n} {each.name}" for each in Status if (n := np.sum(status == each)))
        return f"Solution({counts}, steps={steps.min()}..{steps.max()}, worst {residuals}, x={x})"


class SoftSolution(Solution):
    """Of a problem with soft terms. It is a class of its own, so that stored solutions keep their fields."""

    _shift: Any  # the s of each term, for which Ax − b − s is in its set

    @property
    def violation(self) -> Any:
        return jax.tree.map(jnp.abs, self._shift)
