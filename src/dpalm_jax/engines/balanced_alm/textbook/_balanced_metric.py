"""The multiplier step of the two balanced methods, in the metric M = Σ A_i A_iᵀ / β_i + δI."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool

from ...._inputs import Check
from ...._linear._step import Scalar
from ...._linear.dense._gram import Matrix, safe_cholesky
from ...._model._form import StandardForm, Vector
from ...._plan import MEMORY_LIMIT, Options, linear_step
from ..._factor import Factor, build_step_solver, unscaled_factor
from ._fixed import FixedSolver, PaperProblem, has_slack_block


class BalancedSolver(FixedSolver):
    beta: eqx.AbstractVar[Scalar | tuple[Scalar, ...]]
    delta: eqx.AbstractVar[Scalar]

    def _steps(self, form: StandardForm) -> Vector:
        """1/β for each coordinate of y. Blocks that the problem did not name take the first β."""
        betas = list(self.beta) if isinstance(self.beta, tuple) else [self.beta]
        betas += betas[:1] * (len(form.parts) - len(betas))
        return jnp.concatenate(
            [jnp.full(part.size, 1 / b, form.dtype) for part, b in zip(form.parts, betas, strict=True)]
        )

    def _sqrt_step(self, form: StandardForm) -> Vector:
        steps = self._steps(form)
        slack_steps = jnp.where(form.spread(has_slack_block), steps, 0)[form.n :] + self.delta
        return jnp.sqrt(jnp.concatenate([steps[: form.n], slack_steps]))

    def _factorize(self, form: StandardForm) -> Factor:
        sqrt_step, chosen = self._sqrt_step(form), linear_step(form, Options(), adaptive=False)
        if not any(part.sign for part in form.slacks):
            step_solver = build_step_solver(form, form.A, sqrt_step, chosen)
            assert step_solver is not None
            return unscaled_factor(form, sqrt_step, step_solver.precise(), chosen)
        if form.m * max(form.m, form.n) * form.dtype.itemsize > MEMORY_LIMIT:
            raise ValueError(
                f"constraints: {type(self).__name__} needs dense matrices for ≥ and ≤ rows, and "
                f"{form.m} × {form.n} is too large. Use AdaptiveALM."
            )
        return unscaled_factor(form, sqrt_step, None, chosen)

    def _accepts(self, factor: Factor) -> bool:
        return not factor.scaled and factor.step.method != "none"

    def _factor_checks(self, form: StandardForm, factor: Factor) -> list[Check]:
        message = "factor is stale: it was made with another beta or delta. Call factorize with this solver."
        return [Check(jnp.allclose(factor.sqrt_step, self._sqrt_step(form), atol=0), message)]


def balanced_dual(plain: PaperProblem, factor: Factor, dual: Vector, violation: Vector) -> Vector:
    """argmin over Λ of ½(λ′ − λ)ᵀM(λ′ − λ) + λ′ᵀ violation."""
    form, sqrt_step = plain.form, factor.sqrt_step
    if factor.step_solver is not None:
        rows = sqrt_step[form.n :]
        _, nu = factor.step_solver.factor(jnp.ones((), form.dtype))(
            jnp.zeros(form.n, form.dtype), violation / rows
        )
        return dual + nu / rows
    half = form.A._to_dense(form.dtype) * sqrt_step[None, : form.n]
    M = half @ half.T + jnp.diag(sqrt_step[form.n :] ** 2)
    linear = violation - M @ dual
    free = _free_multipliers(*jax.lax.stop_gradient((M, linear, dual)), plain.sign, plain.absent)
    return plain.project(_solve_on(M, linear, free))


def _solve_on(M: Matrix, linear: Vector, free: Bool[Array, " m"]) -> Vector:
    """The minimiser of ½λᵀMλ + linearᵀλ among the λ that are zero outside `free`."""
    masked = jnp.where(free[:, None] & free[None], M, jnp.eye(len(M), dtype=M.dtype))
    return -cho_solve((safe_cholesky(masked), True), jnp.where(free, linear, 0))


def _free_multipliers(
    M: Matrix, linear: Vector, guess: Vector, sign: Vector, absent: Bool[Array, " m"]
) -> Bool[Array, " m"]:
    """The support of the sign-constrained minimiser, by block principal pivoting.

    All wrong rows swap at once while that lowers their number; otherwise only the last does (Murty's
    rule), which ends for any positive definite M.
    """
    m = len(M)

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        free, _, fewest, tries, count = state
        dual = _solve_on(M, linear, free)
        rounding = 8 * jnp.finfo(M.dtype).eps * (jnp.abs(M) @ jnp.abs(dual) + jnp.abs(linear))
        wrong = jnp.where(free, sign * dual < 0, sign * (M @ dual + linear) < -rounding) & ~absent
        number = jnp.sum(wrong, dtype=jnp.int32)
        tries = jnp.where(number < fewest, 3, tries - 1)
        last = jnp.arange(m) == m - 1 - jnp.argmax(wrong[::-1])
        return free ^ (wrong & ((tries > 0) | last)), number, jnp.minimum(fewest, number), tries, count + 1

    many, zero = jnp.int32(m + 1), jnp.int32(0)
    start = ((sign == 0) | (guess * sign > 0)) & ~absent, many, many, zero, zero
    return jax.lax.while_loop(lambda state: (state[1] > 0) & (state[4] < 100 + 50 * m), pivot, start)[0]
