"""`solver_args`, translated into the keywords of `solve`."""

import difflib
import enum
import inspect
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from .. import Smoothed, solve
from ._foreign import GROUPS, IGNORED, LIMITS, TOLERANCES, TRANSLATED

_KEYWORDS = inspect.signature(solve).parameters
_OWN = tuple(sorted(_KEYWORDS.keys() - {"problem", "factor"}))
_KNOWN = frozenset((*_OWN, *TOLERANCES, *LIMITS, *GROUPS, *TRANSLATED, *IGNORED))


def checked(solver_args: Any, label: str = "solver_args") -> dict[str, Any]:
    """The settings that matter, with those of each group among the rest."""
    if solver_args is None:
        return {}
    if hasattr(solver_args, "model_dump"):  # one of Moreau's objects
        solver_args = solver_args.model_dump(exclude_unset=True)
    if not isinstance(solver_args, Mapping):
        raise TypeError(f"CvxpyLayer: {label} must be a dict; got {type(solver_args).__name__}.")
    settings: dict[str, Any] = {}
    for name, value in solver_args.items():
        if name not in _KNOWN:
            similar = "".join(f" Is it {n!r}?" for n in difflib.get_close_matches(str(name), _KNOWN, 1, 0.8))
            raise ValueError(
                f"CvxpyLayer: {label} has the unknown key {name!r}.{similar} "
                f"Remove it, or use one of {', '.join(_OWN)}."
            )
        if name in GROUPS:
            settings |= checked(value, f"{label}[{name!r}]")
        elif name == "solver" and (value is None or isinstance(value, (str, enum.Enum))):
            continue  # the name of another method
        elif name in _OWN or (name not in IGNORED and value is not None):
            settings[name] = value
    return settings


def translated(solver_args: dict[str, Any], dtype: Any) -> dict[str, Any]:
    """The keywords for `solve`. Its own names are taken as they are, and win over the others."""
    # Code for cvxpylayers solves in float64 whatever its data, so it may ask for more than `dtype` can give.
    floor = 1e-10 if dtype == jnp.float64 else 1e-5
    options: dict[str, Any] = {}
    for name, value in solver_args.items():
        for tolerance in TOLERANCES.get(name, ()):
            options[tolerance] = max(floor, min(value, options.get(tolerance, value)))
        if name in LIMITS:
            # Another method's iterations are no measure of these steps, so its limit can only raise ours.
            options["max_steps"] = int(min(max(value, _KEYWORDS["max_steps"].default), 2**31 - 1))
    if solver_args.get("diff_method") == "smoothed":
        options["derivative"] = Smoothed(solver_args.get("diff_smoothing_mu", 1e-4))  # Moreau's default
    if "raise_on_error" in solver_args:
        options["throw"] = solver_args["raise_on_error"]
    return options | {name: value for name, value in solver_args.items() if name in _OWN}
