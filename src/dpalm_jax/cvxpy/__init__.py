"""CVXPY models as differentiable JAX functions. It needs the `cvxpy` extra."""

from ._layer import CvxpyLayer

__all__ = ["CvxpyLayer"]
