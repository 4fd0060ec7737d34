"""Linear-quadratic control over a horizon."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import Between, Equal, Problem, Soft, Solution, operators, prox
from .._inputs import FINITE, LOWER_BOUND, NON_NEGATIVE, UPPER_BOUND, Rule, as_array
from ..operators._matrices import split
from ._stages import Entries, StagedSparse, Trajectory, at_every_stage, at_the_end, band, each_term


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


def _bounds(value: Any, name: str, shape: tuple[int, ...]) -> tuple[Array, Array]:
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise TypeError(f"optimal_control: {name} must be a pair (lower, upper). Either may be None.")
    lower, upper = value
    return (
        _in_time(-np.inf if lower is None else lower, f"{name}[0]", shape, LOWER_BOUND),
        _in_time(np.inf if upper is None else upper, f"{name}[1]", shape, UPPER_BOUND),
    )


def _square(size: int, *entries: Entries) -> operators.Sparse:
    rows, columns, values = zip(*entries, strict=True)
    return operators.Sparse(
        np.concatenate(rows), np.concatenate(columns), jnp.concatenate(values), (size, size)
    )


def _stage_costs(weights: Array, **given: Any) -> prox.Prox:
    """`given` is the slope, the reference and the bounds, each under its name."""
    shape, (slope, reference, bounds) = weights.shape[:2], given.items()
    P = weights.ravel() if weights.ndim == 2 else _square(shape[0] * shape[1], band(weights))
    q = None if slope[1] is None else _in_time(slope[1], slope[0], shape)
    if reference[1] is None:
        cost = prox.Quadratic(P, None if q is None else q.ravel())
    else:
        cost = prox.Shifted(prox.Quadratic(P), _in_time(reference[1], reference[0], shape))
        cost = cost if q is None else cost + prox.Linear(q)
    return cost if bounds[1] is None else cost + prox.Box(*_bounds(bounds[1], bounds[0], shape))


def _rate_costs(W: Array, previous: Array | None) -> prox.Prox:
    """Σ ½ΔuₜᵀWΔuₜ. The rates of u are those of u − u₋₁, of which the first is its first row."""
    first = [] if previous is None else [band(W[:1])]
    later = band(W[1:], 1, 1), band(W[1:]), band(-W[1:], 1, 0), band(-W[1:], 0, 1)
    cost = prox.Quadratic(_square(W.shape[0] * W.shape[1], *first, *later))
    return cost if previous is None else prox.Shifted(cost, jnp.broadcast_to(previous, W.shape[:2]))


def _rate_limits(lower: Array, upper: Array, previous: Array | None) -> Between:
    ones = jnp.ones_like(lower)
    differences = StagedSparse(lower.shape, lower.shape, band(ones), band(-ones[1:], 1))
    first = (-np.inf, np.inf) if previous is None else (lower[0] + previous, upper[0] + previous)
    return Between(
        (None, differences),
        *(
            jnp.concatenate([jnp.broadcast_to(head, rest.shape[1:])[None], rest[1:]])
            for head, rest in zip(first, (lower, upper), strict=True)
        ),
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
    reference: Any = None,
    input_reference: Any = None,
    R_rate: Any = None,
    rate_bounds: Any = None,
    u_previous: Any = None,
    stage: Any = None,
    terminal: Any = None,
    soft_state_bounds: Any = None,
) -> Problem:
    """Minimise Σ ½xₜ₊₁ᵀQxₜ₊₁ + qᵀxₜ₊₁ + ½uₜᵀRuₜ + rᵀuₜ subject to xₜ₊₁ = Axₜ + Buₜ + c, for 0 ≤ t < horizon.

    `Solution.x` is a `Trajectory`, with `states` and `inputs`. Every array but `x0`, `Q_final` and
    `u_previous` may have a leading axis of length `horizon`, and then varies in time.

    The dynamics are one term, whose dual is flat, step after step. With any of `rate_bounds`, `stage`,
    `terminal` and `soft_state_bounds`, the constraints are a dictionary with those names and `"dynamics"`.

    Args:
        A: The dynamics, n × n.
        B: The effect of the inputs, n × m.
        x0: The present state.
        Q: The weight of the states: a positive semidefinite matrix, its diagonal, or a number. One that
            varies in time is a stack of matrices.
        R: The same for the inputs.
        horizon: The number of steps. It may be left out if A or B varies in time.
        c: The offset of the dynamics.
        q: The slope of the states' cost.
        r: The same for the inputs.
        Q_final: The weight of the last state, in place of Q.
        state_bounds: A pair (lower, upper), each a number, a vector or None.
        input_bounds: The same for the inputs.
        reference: The states to track: Q then weighs x less this.
        input_reference: The same for the inputs and R.
        R_rate: The weight of the rates uₜ − uₜ₋₁, given like R.
        rate_bounds: A pair (lower, upper) for the rates.
        u_previous: The input u₋₁ that was applied last. Without it, the first rate is free and costs nothing.
        stage: Rows on each (xₜ, uₜ), such as `AtMost((C, D), h)`: a term or a pytree of them, each of which
            may be `Soft`. One with None for D holds for x₁ to x_T. To vary in time, `jax.vmap` its class.
        terminal: A set from `prox` for x_T, or terms on x_T, which may be `Soft`.
        soft_state_bounds: Like `state_bounds`, but they give way where they cannot be met.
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

    previous = None if u_previous is None else _array(u_previous, "u_previous")
    if previous is not None and previous.shape not in ((), (m,)):
        raise ValueError(f"optimal_control: u_previous has shape {previous.shape}, but must have {(m,)}.")
    costs = Trajectory(
        _stage_costs(Q, q=q, reference=reference, state_bounds=state_bounds),
        _stage_costs(R, r=r, input_reference=input_reference, input_bounds=input_bounds),
    )
    if R_rate is not None:
        costs = costs._replace(inputs=costs.inputs + _rate_costs(_weights(R_rate, "R_rate", T, m), previous))

    # Row by row, xₜ₊₁ − Axₜ − Buₜ = c, with Ax₀ on the right.
    by_states = StagedSparse((T * n,), (T, n), band(jnp.ones_like(A, shape=(T, n))), band(-A[1:], 1))
    offset = jnp.pad(jnp.matmul(A[0], x0, precision="highest"), (0, (T - 1) * n))
    offset = offset if c is None else offset + _in_time(c, "c", (T, n)).ravel()
    terms: dict[str, Any] = {"dynamics": Equal((by_states, StagedSparse((T * n,), (T, m), band(-B))), offset)}
    if rate_bounds is not None:
        terms["rate_bounds"] = _rate_limits(*_bounds(rate_bounds, "rate_bounds", (T, m)), previous)
    if stage is not None:
        terms["stage"] = each_term(at_every_stage, stage, x0, T, m)
    if terminal is not None:
        terms["terminal"] = each_term(at_the_end, terminal, T, n)
    if soft_state_bounds is not None:
        limits = _bounds(soft_state_bounds, "soft_state_bounds", (T, n))
        terms["soft_state_bounds"] = Soft(Between((operators.Identity((T, n)), None), *limits))
    return Problem(costs, terms if len(terms) > 1 else terms["dynamics"])


def shifted(solution: Solution) -> Solution:
    """A solution of `optimal_control` one step on, with its last step repeated: the `init` of the next solve.

    The multipliers move too. Those of a terminal set, or of a further term without a row for each step, stay.
    """
    if not isinstance(solution, Solution) or not isinstance(solution.x, Trajectory):
        raise TypeError("shifted: solution must be a Solution of optimal_control, whose x is a Trajectory.")
    if solution.status.ndim:
        raise ValueError("shifted: solution is a batch. Map over it with jax.vmap.")
    states, start = solution.x.states, solution._warm_start

    def later(values: Array) -> Array:
        if values.size != states.size and not (values.ndim > 1 and len(values) == len(states)):
            return values
        steps = values.reshape(len(states), -1)
        return jnp.concatenate([steps[1:], steps[-1:]]).reshape(values.shape)

    def later_pieces(vector: Array, like: Any) -> Array:
        leaves = jax.tree.leaves(like)
        sizes = [leaf.size for leaf in leaves]
        *pieces, rest = split(vector, (*sizes, len(vector) - sum(sizes)))
        moved = [later(piece.reshape(leaf.shape)).ravel() for piece, leaf in zip(pieces, leaves, strict=True)]
        return jnp.concatenate([*moved, rest])

    start = dataclasses.replace(
        start,
        slack=later_pieces(start.slack, solution.dual),
        gradient=later_pieces(start.gradient, (solution.x, solution.dual)),
    )
    x, dual = jax.tree.map(later, (solution.x, solution.dual))
    return dataclasses.replace(solution, x=x, dual=dual, _warm_start=start)
