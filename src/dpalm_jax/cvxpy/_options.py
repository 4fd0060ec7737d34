"""`solver_args`, translated into the keywords of `solve`."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from .. import solve

_KEYWORDS = inspect.signature(solve).parameters
_OWN = tuple(sorted(_KEYWORDS.keys() - {"problem", "factor"}))
_TOLERANCES = {
    "eps": ("rtol", "atol"),
    "eps_rel": ("rtol",),
    "eps_abs": ("atol",),
    "tol_feas": ("rtol", "atol"),
    "tol_gap_rel": ("rtol",),
    "tol_gap_abs": ("atol",),
}
_LIMITS = ("max_iters", "max_iter")
# Settings of the solvers behind cvxpylayers that say how to work, not what to return.
_IGNORED = (
    "acceleration_interval",
    "acceleration_lookback",
    "adaptive_scale",
    "alpha",
    "eps_infeas",
    "mode",
    "n_jobs_backward",
    "n_jobs_forward",
    "normalize",
    "rho_x",
    "scale",
    "solve_method",
    "use_indirect",
    "verbose",
)


def checked(solver_args: Any) -> dict[str, Any]:
    if solver_args is None:
        return {}
    if not isinstance(solver_args, Mapping):
        raise TypeError(f"CvxpyLayer: solver_args must be a dict; got {type(solver_args).__name__}.")
    for name in solver_args:
        if name not in (*_OWN, *_TOLERANCES, *_LIMITS, *_IGNORED):
            raise ValueError(
                f"CvxpyLayer: solver_args has the unknown key {name!r}. "
                f"Remove it, or use one of {', '.join(_OWN)}."
            )
    return dict(solver_args)


def translated(solver_args: dict[str, Any], dtype: Any) -> dict[str, Any]:
    """The keywords for `solve`. Its own names are taken as they are, and win over the others."""
    # Code for cvxpylayers solves in float64 whatever its data, so it may ask for more than `dtype` can give.
    floor = 1e-10 if dtype == jnp.float64 else 1e-5
    options: dict[str, Any] = {}
    for name, value in solver_args.items():
        for tolerance in _TOLERANCES.get(name, ()):
            options[tolerance] = max(floor, min(value, options.get(tolerance, value)))
        if name in _LIMITS:
            # Another method's iterations are no measure of these steps, so its limit can only raise ours.
            options["max_steps"] = max(value, _KEYWORDS["max_steps"].default)
    return options | {name: value for name, value in solver_args.items() if name in _OWN}
