"""The numbers by which the active-set method tells rounding from substance."""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Limits(NamedTuple):
    """Each is relative to the terms of what it bounds."""

    rounding: float  # of a sum, after many updates of the factor
    factor_noise: float  # of an entry of J, beside the norm of its column
    first_level: float  # of the proximal ridge, beside gradient / length
    last_level: float
    farthest: float  # that the unconstrained minimiser may be without a ridge, beside the length
    data_dtype: Any

    @property
    def data(self) -> float:
        """The rounding of the user's data."""
        return float(jnp.finfo(self.data_dtype).eps)

    @classmethod
    def of(cls, dtype: Any, data_dtype: Any) -> "Limits":
        if dtype == jnp.float64:
            return cls(1e-13, 1e-11, 1e-6, 1e-14, 1e8, data_dtype)
        return cls(5e-7, 1e-5, 1e-2, 1e-6, 1e4, data_dtype)
