"""Linear-quadratic control over a horizon, with bounds."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import Equal, Problem, operators, prox
from .._inputs import FINITE, LOWER_BOUND, NON_NEGATIVE, UPPER_BOUND, Rule, as_array


class Trajectory(NamedTuple):
    """The `Solution.x` of `optimal_control`.

    Attributes:
        states: x₁ to x_T, one a row.
        inputs: u₀ to u_{T−1}.
    """

    states: Any
    inputs: Any


def _array(value: Any, name: str, rule: Rule = FINITE) -> Float[Array, "..."]:
    return as_array(value, f"optimal_control: {name}", rule)


def _in_time(value: Any, name: str, shape: tuple[int, ...], rule: Rule = FINITE) -> Float[Array, "T ..."]:
    """One value for each step, from as many or from one. A number may stand for a vector."""
    array = _array(value, name, rule)
    if array.shape not in (shape, shape[1:]) and (array.ndim or len(shape) > 2):
        raise ValueError(
            f"optimal_control: {name} has shape {array.shape}, but must have {shape[1:]}, or {shape} to vary "
            "in time. To solve a batch, map over it with jax.vmap."
        )
    return jnp.broadcast_to(array, shape)


def _block_diagonal(blocks: Float[Array, "T m n"]) -> tuple[np.ndarray, np.ndarray, Array]:
    step, row, column = np.indices(blocks.shape).reshape(3, -1)
    return step * blocks.shape[1] + row, step * blocks.shape[2] + column, blocks.ravel()


def _weights(value: Any, name: str, horizon: int, size: int) -> Float[Array, "T ..."]:
    """A matrix for each step, or its diagonal."""
    if _array(value, name).ndim < 2:
        return _in_time(value, name, (horizon, size), NON_NEGATIVE)
    return _in_time(value, name, (horizon, size, size))


def _with_final(Q: Float[Array, "T ..."], final: Float[Array, "1 ..."]) -> Float[Array, "T ..."]:
    if Q.ndim != final.ndim:
        Q, final = (
            W if W.ndim == 3 else W[..., None] * jnp.eye(W.shape[1], dtype=bool)[None] for W in (Q, final)
        )
    return jnp.concatenate([Q[:-1], final])


def _stage_costs(weights: Array, name: str, slope: Any, bounds_name: str, bounds: Any) -> prox.Prox:
    shape, P = weights.shape[:2], weights.ravel()
    if weights.ndim == 3:
        P = operators.Sparse(*_block_diagonal(weights), (shape[0] * shape[1],) * 2)
    cost = prox.Quadratic(P, None if slope is None else _in_time(slope, name, shape).ravel())
    if bounds is None:
        return cost
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(f"optimal_control: {bounds_name} must be a pair (lower, upper). Either may be None.")
    lower, upper = bounds
    return cost + prox.Box(
        _in_time(-np.inf if lower is None else lower, f"{bounds_name}[0]", shape, LOWER_BOUND),
        _in_time(np.inf if upper is None else upper, f"{bounds_name}[1]", shape, UPPER_BOUND),
    )


def optimal_control(
    A: Any,
    B: Any,
    x0: Any,
    Q: Any,
    R: Any,
    horizon: int | None = None,
    *,
    c: Any = None,
    q: Any = None,
    r: Any = None,
    Q_final: Any = None,
    state_bounds: Any = None,
    input_bounds: Any = None,
) -> Problem:
    """Minimise Σ ½xₜ₊₁ᵀQxₜ₊₁ + qᵀxₜ₊₁ + ½uₜᵀRuₜ + rᵀuₜ subject to xₜ₊₁ = Axₜ + Buₜ + c, for 0 ≤ t < horizon.

    `Solution.x` is a `Trajectory`, with `states` and `inputs`. Every array but `x0` and `Q_final` may have a
    leading axis of length `horizon`, and then varies in time. `Solution.dual` is flat, step after step.

    Args:
        A: The dynamics, n × n.
        B: The effect of the inputs, n × m.
        x0: The present state.
        Q: The weight of the states: a positive semidefinite matrix, its diagonal, or a number. One that
            varies in time is a stack of matrices.
        R: The same for the inputs.
        horizon: The number of steps. It may be left out if A or B varies in time.
        c: The offset of the dynamics.
        q: The slope of the states' cost. To track a reference, pass −Q times it.
        r: The same for the inputs.
        Q_final: The weight of the last state, in place of Q.
        state_bounds: A pair (lower, upper), each a number, a vector or None.
        input_bounds: The same for the inputs.
    """
    A, B, x0 = _array(A, "A"), _array(B, "B"), _array(x0, "x0")
    if x0.ndim != 1 or B.ndim < 2:
        raise ValueError(
            f"optimal_control: x0 has shape {x0.shape} and B has {B.shape}, but x0 must be a vector, and B a "
            "matrix with a column for each input. To solve a batch, map over them with jax.vmap."
        )
    horizon = next((len(M) for M in (A, B) if M.ndim == 3), None) if horizon is None else horizon
    if not isinstance(horizon, numbers.Integral) or horizon < 1:
        raise ValueError(f"optimal_control: horizon is {horizon!r}; pass a positive Python integer.")
    T, n, m = int(horizon), len(x0), B.shape[-1]
    A, B = _in_time(A, "A", (T, n, n)), _in_time(B, "B", (T, n, m))
    Q, R = _weights(Q, "Q", T, n), _weights(R, "R", T, m)
    if Q_final is not None:
        Q = _with_final(Q, _weights(Q_final, "Q_final", 1, n))

    # Row by row, xₜ₊₁ − Axₜ − Buₜ = c, with Ax₀ on the right.
    (rows, columns, values), diagonal = _block_diagonal(-A[1:]), np.arange(T * n)
    values = jnp.concatenate([jnp.ones_like(values, shape=T * n), values])
    by_states = operators.Sparse(np.r_[diagonal, rows + n], np.r_[diagonal, columns], values, (T * n, T * n))
    by_inputs = operators.Sparse(*_block_diagonal(-B), (T * n, T * m))
    offset = jnp.pad(jnp.matmul(A[0], x0, precision="highest"), (0, (T - 1) * n))
    offset = offset if c is None else offset + _in_time(c, "c", (T, n)).ravel()
    costs = Trajectory(
        _stage_costs(Q, "q", q, "state_bounds", state_bounds),
        _stage_costs(R, "r", r, "input_bounds", input_bounds),
    )
    return Problem(costs, Equal((by_states, by_inputs), offset), shape=((T, n), (T, m)))
