"""Small problems with closed forms, shared by the tests of the layers."""

import numpy as np

import dpalm_jax as dp
from dpalm_jax import prox


def shrink(y, weight, scale):
    """Its minimiser is y, soft-thresholded at weight / scale."""
    return dp.Problem(prox.SquaredDistance(y, scale) + prox.L1(weight))


def plane(seed):
    """A and b of two equalities in four variables. Exact in any float type and on any platform."""
    return np.array([[1.0, 2, 0, -1 - seed], [seed, 1, 3, 1]]), np.array([1.0, seed - 2])


def affine_projection(A, b, y):
    return y - A.T @ np.linalg.solve(A @ A.T, A @ y - b)
