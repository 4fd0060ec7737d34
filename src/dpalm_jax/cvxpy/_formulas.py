"""Functions of a model's parameters alone, evaluated in JAX."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float

from .._precision import precision
from ..prox.numerics._arrays import nonzero, safe_sqrt

Value = Float[Array, "..."]


class Formula(NamedTuple):
    """An operation of `ENTRYWISE`, `WHOLE` or "gather", on formulas, constants and the ids of parameters."""

    operation: str
    arguments: tuple["Formula | np.ndarray | int", ...]
    shape: tuple[int, ...]
    options: Mapping[str, Any]


@jax.default_matmul_precision("highest")
def evaluate(formula: Formula | np.ndarray | int, values: Mapping[int, Value], dtype: Any) -> Value:
    """Its value. Where that is not finite it has no derivative, so that no NaN reaches a shared gradient."""
    if isinstance(formula, int):
        return values[formula]
    if isinstance(formula, np.ndarray):
        with np.errstate(over="ignore"):
            return jnp.asarray(formula.astype(dtype))
    operation, shape, options = formula.operation, formula.shape, formula.options
    arguments = [evaluate(argument, values, dtype) for argument in formula.arguments]
    if operation == "gather":  # position 0 is a zero, and the arguments' entries follow
        return jnp.concatenate([jnp.zeros(1, dtype), *map(jnp.ravel, arguments)])[options["positions"]]
    if operation in ENTRYWISE:
        function, arguments = ENTRYWISE[operation], [jnp.broadcast_to(a, shape) for a in arguments]
        value = function(*map(jax.lax.stop_gradient, arguments))
        finite = jnp.isfinite(value)
        return jnp.where(finite, function(*(jnp.where(finite, a, 0.5) for a in arguments)), value)
    function = functools.partial(WHOLE[operation], **options)
    value = function(*map(jax.lax.stop_gradient, arguments)).reshape(shape)
    finite = jnp.isfinite(value).all()
    guarded = function(*(jnp.where(finite, a, jax.lax.stop_gradient(a)) for a in arguments))
    # The finite entries beside an infinite one would lose their derivatives, so they are reported too.
    return jnp.where(finite, guarded.reshape(shape), value if value.size == 1 else jnp.nan)


def _folded(function: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    return lambda *arguments: functools.reduce(function, arguments)


def _huber(x: Value, M: Value) -> Value:
    return jnp.where(jnp.abs(x) <= M, x * x, M * (2 * jnp.abs(x) - M))


def _matmul(a: Value, b: Value) -> Value:
    with jax.numpy_rank_promotion("allow"):
        return a @ b if a.ndim and b.ndim else a * b


def _pnorm(x: Value, p: float, axis: Any) -> Value:
    if p == 2:
        return safe_sqrt(jnp.sum(x * x, axis))
    total = jnp.sum((jnp.abs(x) if p >= 1 else x) ** p, axis)
    return jnp.where(total == 0, 0, nonzero(total) ** (1 / p))


def _sum_largest(x: Value, k: float, axis: Any) -> Value:
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    x = jnp.moveaxis(x, axes, range(-len(axes), 0))
    descending = -jnp.sort(-x.reshape(*x.shape[: x.ndim - len(axes)], -1))
    return _matmul(descending, jnp.clip(k - jnp.arange(descending.shape[-1], dtype=x.dtype), 0, 1))


def _dotsort(x: Value, w: Value) -> Value:
    return jnp.sort(x.ravel()) @ jnp.sort(jnp.pad(w.ravel(), (0, x.size - w.size)))


def _cumulative(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda x, axis: function(x.ravel(), 0) if axis is None else function(x, axis % x.ndim)


def _whitened(X: Value, P: Value) -> Value:
    """L⁻¹X, where P = LLᵀ. It is NaN unless P is positive definite."""
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(P), X, lower=True)


def _factor(P: Value) -> Value:
    """F with FᵀF = P, or NaN unless P is semidefinite up to rounding.

    Cholesky's method needs a definite matrix, so the diagonal grows by the size of that rounding: each entry
    in its own units, unless P is semidefinite only in those of the largest.
    """
    P, identity, eps = (P + P.T) / 2, jnp.eye(len(P), dtype=P.dtype), jnp.finfo(P.dtype).eps
    fixed = jax.lax.stop_gradient(P)
    diagonal = jnp.diagonal(fixed)
    largest = jnp.broadcast_to(nonzero(jnp.abs(diagonal).max()), diagonal.shape)
    units = jnp.sqrt(jnp.stack([jnp.where(diagonal > 0, diagonal, largest), largest]))
    values = jnp.linalg.eigvalsh(jnp.nan_to_num(fixed[None] / units[:, :, None] / units[:, None, :]))
    size, deficit = jnp.maximum(values[:, -1], 1), jnp.maximum(-values[:, 0], 0)
    which = jnp.where(deficit[0] <= 8 * len(P) * eps * size[0], 0, 1)
    unit, size, deficit = units[which], size[which], deficit[which]
    shift = jnp.where(deficit <= len(P) * precision(P.dtype).tolerance, deficit + 4 * eps * size, jnp.nan)
    return jnp.linalg.cholesky(P / jnp.outer(unit, unit) + shift * identity).T * unit[None]


ENTRYWISE: dict[str, Callable[..., Value]] = {
    "AddExpression": _folded(jnp.add),
    "NegExpression": jnp.negative,
    "multiply": jnp.multiply,
    "DivExpression": jnp.divide,
    "reciprocal": lambda x: jnp.where(x == 0, jnp.nan, 1 / x),
    "maximum": _folded(jnp.maximum),
    "minimum": _folded(jnp.minimum),
    "Power": jnp.power,
    "PowerApprox": jnp.power,
    "huber": _huber,
    "HuberAtom": _huber,
    "logistic": jax.nn.softplus,
    "xexp": lambda x: x * jnp.exp(x),
    "one_minus_pos": lambda x: 1 - x,
    "normcdf": jax.scipy.special.ndtr,
    "sign": lambda x: jnp.where(x > 0, 1, -jnp.ones_like(x)),
    "ceil": lambda x: jnp.ceil(jnp.round(x, 4)),  # CVXPY first rounds to four decimals
    "floor": lambda x: jnp.floor(jnp.round(x, 4)),
    **{name: getattr(jax.scipy.special, name) for name in ("entr", "kl_div", "rel_entr")},
    **{name: getattr(jnp, name) for name in ("abs", "exp", "log", "log1p", "sin", "cos", "tan")},
    **{name: getattr(jnp, name) for name in ("atan", "atan2", "sinh", "tanh", "asinh", "atanh")},
}

WHOLE: dict[str, Callable[..., Value]] = {
    "MulExpression": _matmul,
    "factor": _factor,
    "kron": jnp.kron,
    "conv": lambda a, b: jnp.convolve(a.ravel(), b.ravel()),
    "convolve": lambda a, b: jnp.convolve(a.ravel(), b.ravel()),
    "Trace": lambda X: jnp.trace(X, axis1=-2, axis2=-1),
    "Sum": jnp.sum,
    "Prod": jnp.prod,
    "max": jnp.max,
    "min": jnp.min,
    "cumsum": _cumulative(jnp.cumsum),
    "cumprod": _cumulative(jnp.cumprod),
    "cummax": _cumulative(jax.lax.cummax),
    "norm1": lambda x, axis: jnp.sum(jnp.abs(x), axis),
    "norm_inf": lambda x, axis: jnp.max(jnp.abs(x), axis),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "log_sum_exp": jax.nn.logsumexp,
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
    "GeoMean": lambda x, w: jnp.prod(x.ravel(order="F") ** w),
    "GeoMeanApprox": lambda x, w: jnp.prod(x.ravel(order="F") ** w),
    "quad_over_lin": lambda x, y, axis: jnp.sum(x * x, axis) / y.reshape(()),
    "QuadForm": lambda x, P: x.ravel() @ P @ x.ravel(),
    "MatrixFrac": lambda X, P: jnp.sum(_whitened(X, P) ** 2),
    "tr_inv": lambda P: jnp.sum(_whitened(jnp.eye(len(P), dtype=P.dtype), P) ** 2),
    "log_det": lambda P: 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(P)))),
    "lambda_max": lambda X: jnp.linalg.eigvalsh(X)[..., -1],
    "lambda_sum_largest": lambda X, k: _sum_largest(jnp.linalg.eigvalsh(X), k, -1),
    "sigma_max": lambda X: jnp.linalg.svdvals(X)[..., 0],
    "normNuc": lambda X: jnp.linalg.svdvals(X).sum(-1),
    "eye_minus_inv": lambda X: jnp.linalg.inv(jnp.eye(len(X), dtype=X.dtype) - X),
    "gmatmul": lambda X, A: jnp.exp(_matmul(A, jnp.log(X))),
}
