"""What the attributes of a CVXPY parameter demand of its value.

CVXPY's rules rely on them to show that a model is convex. With a value that breaks one, the cone program
is another problem. Each test allows for rounding, and runs on NumPy and JAX arrays.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs import widest
from .._precision import precision

Value = Float[Array | np.ndarray, "..."]

_ZERO = 1e-10  # CVXPY's own tolerance
_LARGEST_LOOP = 32


class Demand(NamedTuple):
    """A condition on a parameter's value. It `holds` if all that it returns is true, also for a batch."""

    parameter: int
    holds: Callable[[Value], Any]
    message: str


def demands(parameter: Any, label: str) -> list[Demand]:
    has = parameter.attributes
    found: list[tuple[Callable[..., Any], str]] = [(_is_number, "not be NaN; check the domains of its atoms")]
    if has["nonneg"] or has["pos"]:
        found.append((functools.partial(_is_between, 0.0, np.inf), "not be negative"))
    if has["nonpos"] or has["neg"]:
        found.append((functools.partial(_is_between, -np.inf, 0.0), "not be positive"))
    if has["bounds"] is not None:
        lower, upper = (each.toarray() if hasattr(each, "toarray") else each for each in has["bounds"])
        found.append((functools.partial(_is_between, lower, upper), "be within its bounds"))
    if has["diag"] or parameter.sparse_idx is not None:
        limit = np.zeros(parameter.shape)
        limit[np.diag_indices(len(limit)) if has["diag"] else parameter.sparse_idx] = np.inf
        demand = "be diagonal" if has["diag"] else "be zero outside its sparsity pattern"
        found.append((functools.partial(_is_between, -limit, limit), demand))
    for name, demand in (("integer", "hold whole numbers"), ("boolean", "hold only 0 and 1")):
        if has[name] is not False:
            # CVXPY rounds the entries that have the attribute.
            probe = type(parameter)(parameter.shape, **{name: has[name]})
            chosen = np.reshape(probe.project(np.full(parameter.shape, 0.25)) == 0, parameter.shape)
            found.append((functools.partial(_is_whole, chosen, name == "boolean"), demand))
    for name, sign, word in (("PSD", 1, "positive"), ("NSD", -1, "negative")):
        if has[name]:
            found.append((functools.partial(_is_semidefinite, sign), f"be {word} semidefinite"))
    return [Demand(parameter.id, holds, f"{label} must {demand}.") for holds, demand in found]


def _is_number(value: Value) -> Any:
    return value == value


def _is_between(lower: Any, upper: Any, value: Value) -> Any:
    xp, eps = value.__array_namespace__(), jnp.finfo(widest(value.dtype)).eps
    slack = _ZERO + 8 * eps * xp.minimum(xp.max(abs(value), initial=0), 1)
    with np.errstate(over="ignore"):
        lower, upper = (np.broadcast_to(np.asarray(b, value.dtype), value.shape) for b in (lower, upper))
    return (value * (1 + 4 * eps * xp.sign(value)) + slack >= lower) & (
        value * (1 - 4 * eps * xp.sign(value)) - slack <= upper
    )


def _is_whole(chosen: Bool[np.ndarray, "..."], is_boolean: bool, value: Value) -> Any:
    nearest = value.round().clip(0, 1) if is_boolean else value.round()
    return np.broadcast_to(~chosen, value.shape) | (abs(value - nearest) <= _ZERO)


def _largest(matrix: Value) -> Any:
    return abs(matrix).max((-2, -1), keepdims=True, initial=0)


def _is_semidefinite(sign: int, matrix: Value) -> Any:
    """Whether sign · M + tolerance · ‖M‖ · I is definite, for the M that the upper triangle gives."""
    xp, dtype = matrix.__array_namespace__(), widest(matrix.dtype)
    matrix = sign * (xp.triu(matrix) + xp.triu(matrix, 1).mT).astype(dtype)
    norm = _largest(abs(matrix).sum(-1, keepdims=True))
    shift = precision(dtype).tolerance * norm + _ZERO
    if isinstance(matrix, np.ndarray):
        return np.isfinite(norm).all() and np.linalg.eigvalsh(matrix)[..., :1, None] >= -shift
    return _is_definite(matrix + shift * jnp.eye(len(matrix), dtype=dtype))


def _is_definite(matrix: Float[Array, "n n"]) -> Bool[Array, " n"]:
    """Whether each pivot is positive. A small matrix avoids LAPACK, whose batched calls can deadlock."""
    if len(matrix) > _LARGEST_LOOP:
        return jnp.diagonal(jnp.linalg.cholesky(matrix)) > 0

    def eliminate(rest: Float[Array, "n n"], k: Array) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
        return rest - jnp.outer(rest[k], rest[k] / rest[k, k]), rest[k, k] > 0

    return jax.lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1]
