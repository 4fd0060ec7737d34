"""Plots of what `history` records. They need Matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from . import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence"]

_LABELS = {
    "residual": "larger of the two residuals",
    "primal_residual": "primal residual",
    "dual_residual": "dual residual",
    "objective": "objective",
    "measure": "measure",
}


def convergence(
    histories: History | Mapping[Any, History],
    quantity: Literal["residual", "primal_residual", "dual_residual", "objective", "measure"] = "residual",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a quantity against the number of steps.

    Args:
        histories: A result of `history`, or a dict of them by their labels in the legend. A history made
            under `jax.vmap` gives one line an item, all in one colour.
        quantity: A field of `History`, or `"residual"` for the larger of the two residuals. The axis is
            logarithmic, except for the objective and for a measure with negative values.
        ax: Where to draw. By default, in a new figure.

    Returns:
        The axes that were drawn on.
    """
    named = histories if isinstance(histories, Mapping) else {None: histories}
    if not named or not all(isinstance(history, History) for history in named.values()):
        raise TypeError(
            "convergence: histories must be a result of dpalm_jax.history, or a dict of one or more. "
            "A Solution has no record of its steps."
        )
    if quantity not in _LABELS:
        raise ValueError(f"convergence: quantity must be one of {list(_LABELS)}; got {quantity!r}.")
    curves = {name: _curves(history, quantity) for name, history in named.items()}
    ax = _new_axes() if ax is None else ax
    for name, (steps, values) in curves.items():
        opacity = max(0.2, len(steps) ** -0.5)
        (first,) = ax.plot(steps[0], values[0], label=None if name is None else str(name), alpha=opacity)
        ax.plot(steps[1:].T, values[1:].T, color=first.get_color(), alpha=opacity)
    drawn = np.concatenate([values.ravel() for _, values in curves.values()])
    if quantity != "objective" and np.any(drawn > 0) and not np.any(drawn < 0):
        ax.set_yscale("log")
    ax.set(xlabel="steps", ylabel=_LABELS[quantity])
    ax.grid(alpha=0.3)
    if isinstance(histories, Mapping):
        ax.legend()
    return ax


def _curves(history: History, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """The steps and the values, with a row for each item."""
    steps = np.asarray(history.steps)
    if quantity == "residual":
        values = np.maximum(history.primal_residual, history.dual_residual)
    else:
        values = getattr(history, quantity)
    if not isinstance(values, (jax.Array, np.ndarray)) or values.shape != steps.shape:
        raise ValueError(
            'convergence: quantity="measure" needs one number at each check. '
            "Give history a measure that returns a scalar."
        )
    return steps.reshape(-1, steps.shape[-1]), np.asarray(values).reshape(-1, steps.shape[-1])


def _new_axes() -> "Axes":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "dpalm_jax.plot needs Matplotlib. Install it with: pip install matplotlib"
        ) from error
    return plt.subplots(layout="constrained")[1]
