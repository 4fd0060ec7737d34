"""Optimal transport between two discrete distributions."""

from typing import Any

import jax.numpy as jnp

from .. import Equal, Problem, operators, prox
from .._inputs import NON_NEGATIVE, as_array
from ._recovery import require_matrix


def optimal_transport(cost: Any, a: Any = None, b: Any = None, epsilon: Any = None) -> Problem:
    """Minimise ⟨cost, X⟩ over the plans X ≥ 0 with row sums `a` and column sums `b`.

    The masses default to uniform ones, and must have the same total. With `epsilon`, the objective has
    the entropic term epsilon Σ X log X as well.
    """
    cost = require_matrix(cost, "optimal_transport: cost")
    masses = []
    for name, mass, size in zip("ab", (a, b), cost.shape, strict=True):
        mass = (
            jnp.full(size, 1 / size)
            if mass is None
            else as_array(mass, f"optimal_transport: {name}", NON_NEGATIVE)
        )
        if mass.size != size:
            raise ValueError(
                f"optimal_transport: {name} has shape {mass.shape}, but cost has shape {cost.shape}. "
                f"Give it {size} entries."
            )
        masses.append(mass.ravel())
    if epsilon is None:
        domain = prox.NonNegative()
    else:
        domain = prox.NegativeEntropy(as_array(epsilon, "optimal_transport: epsilon", NON_NEGATIVE))
    return Problem(
        prox.Linear(cost) + domain, Equal(operators.Marginals(cost.shape), jnp.concatenate(masses))
    )
