"""Equinox modules that solve a problem in their forward pass."""

from ._general import ProblemLayer
from ._projection import ProjectionLayer
from ._quadratic import QPLayer
from ._sparse_coding import SparseCodingLayer

__all__ = ["ProblemLayer", "ProjectionLayer", "QPLayer", "SparseCodingLayer"]
