"""Every number that depends on the float type."""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Precision(NamedTuple):
    tolerance: float  # the default
    ridge: float  # what a Newton step's factor first adds. Without pivoting, its square must exceed rounding
    derivative_ridge: float
    null_noise: float  # what a factor leaves in the image of a null vector
    huge: float  # a weight that holds an unknown at zero
    certificate: float  # how far each entry of the data may be from data for which a certificate is exact
    reach: float  # without Newton steps: how far beyond the data a certificate must rule out a solution
    beta_range: float  # how far β may be from 1
    spectral_beta_range: (
        float  # the same for a factor with a quadratic in it, which loses accuracy further out
    )
    cutoff: float  # singular values that an iteration takes for rounding
    finest: float  # the smallest residual that an iteration for a derivative aims at


_FLOAT64 = Precision(
    tolerance=1e-6,
    ridge=1e-8,
    derivative_ridge=3e-8,
    null_noise=2e-12,
    huge=1e100,
    certificate=1e-7,
    reach=1e6,
    beta_range=1e20,
    spectral_beta_range=1e6,
    cutoff=1e-10,
    finest=1e-11,
)
_FLOAT32 = Precision(
    tolerance=1e-4,
    ridge=1e-4,
    derivative_ridge=1e-4,
    null_noise=3e-7,
    huge=1e15,
    certificate=1e-6,
    reach=1e3,
    beta_range=1e10,
    spectral_beta_range=1e3,
    cutoff=3e-5,
    finest=1e-5,
)


def precision(dtype: Any) -> Precision:
    return _FLOAT64 if dtype == jnp.float64 else _FLOAT32


def relative_steps(method: str, dtype: Any, factor_dtype: Any) -> tuple[float, float]:
    """The step of an equality's slack (the paper's δ) and of a free variable, relative to the others.

    The further from 1, the more exact the linear step, and the worse the condition of what it factors.
    """
    wide = dtype == jnp.float64
    if method == "cg":
        return 1e-2, 1e1
    if method == "spectral":
        return (1e-7, 1e7) if wide else (1e-3, 1e3)
    return (1e-6, 1e3) if factor_dtype == jnp.float64 else (1e-5 if wide else 1e-3, 3e1)
