"""The reading of atoms on unusual shapes, constants and nestings, against CVXPY's own solve."""

import numpy as np
import pytest
import scipy.sparse

cp = pytest.importorskip("cvxpy")

from .test_atoms import check_reading  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

SHAPE = (2, 3, 2)
RAMP = np.linspace(0.2, 0.9, 12).reshape(SHAPE)
BAND = scipy.sparse.csr_array(np.eye(3) * 2 + np.eye(3, k=1) + np.eye(3, k=-1))

# Each maps an array X, its slices M (3 × 2) and x (3), and a parameter h = 0.5, to costs and constraints.
CASES = {
    "axes": lambda X, M, x, h: [
        cp.sum_squares(X, axis=(0, 2)) @ RAMP[0, :, 0],
        cp.sum(cp.norm1(X, axis=-1, keepdims=True)),
    ],
    "norms on an axis": lambda X, M, x, h: [
        cp.sum(cp.multiply(RAMP[0, :, :1], cp.norm(M, axis=-1, keepdims=True)))
    ],
    "whole norms": lambda X, M, x, h: [
        cp.pnorm(X, 2),
        cp.norm(M, "fro"),
        cp.mixed_norm(M, 2, 1),
        cp.norm(M, 1),
    ],
    "norms of one entry": lambda X, M, x, h: [
        cp.pnorm(x[:1], 2),
        cp.sum(cp.norm(M[:, :1], axis=1)),
        cp.norm_inf(M[:, :1], axis=0)[0],
    ],
    "many norms": lambda X, M, x, h: [cp.norm_inf(x - k / 4) / 5 for k in range(5)],
    "maxima": lambda X, M, x, h: [
        cp.max(X, axis=(0, 1)) <= [0.3, 0.6],
        cp.min(X, axis=-1, keepdims=True) >= -RAMP[..., :1],
    ],
    "broadcasts": lambda X, M, x, h: [
        cp.sum(cp.maximum(x[0], RAMP)),
        cp.abs(x[1]) <= RAMP[0],
        cp.abs(M) <= RAMP[0, 0],
    ],
    "promoted atoms": lambda X, M, x, h: [
        cp.sum(cp.norm(x) + M) / 9,
        cp.sum_squares(x) <= np.array([0.5, 0.2]),
    ],
    "matrix of balls": lambda X, M, x, h: [cp.square(M) <= RAMP[0] * h, cp.sum_squares(X, axis=1) <= 1],
    "scalars": lambda X, M, x, h: [
        cp.abs(x[0]),
        cp.huber(x[1], h),
        cp.exp(x[2]),
        cp.square(x[0] - h) <= h / 9,
    ],
    "empty": lambda X, M, x, h: [cp.sum(cp.abs(x[:0])), x[:0] <= 1, cp.abs(x[:0]) <= 1],
    "sparse form": lambda X, M, x, h: [cp.quad_form(x - h, BAND), cp.quad_form(M[:, 1], -BAND) >= -h],
    "singular form": lambda X, M, x, h: [
        cp.quad_form(x, np.ones((3, 3))),
        cp.quad_form(M[:, 1:], np.diag([1.0, 0, 2])) <= h,
    ],
    "sparse constants": lambda X, M, x, h: [cp.sum(cp.maximum(M, BAND[:, :2])), cp.abs(M) <= BAND[:, :2]],
    "atoms of parameters": lambda X, M, x, h: [cp.square(h), cp.pos(x[0] + cp.exp(h) - 2), x <= cp.sqrt(h)],
    "zero weights": lambda X, M, x, h: [
        -0 * cp.log(x[0]),
        np.array([0, 1, 0]) @ -cp.entr(x),
        np.array([0, 0, 1]) @ cp.exp(x),
    ],
    "one atom twice": lambda X, M, x, h: [(fee := cp.norm1(x)), h * fee, fee <= 0.4],
    "running sums": lambda X, M, x, h: [cp.sum(cp.cumsum(cp.abs(x))) / 3, cp.trace(cp.diag(cp.exp(x)))],
    "nested": lambda X, M, x, h: [cp.exp(cp.norm(x)), cp.norm(cp.pos(M), "fro"), cp.max(cp.exp(x)) <= 1.2],
    "constant limits": lambda X, M, x, h: [cp.maximum(x, h, 0.1) <= 0.6, cp.pos(M) <= 0.7, cp.neg(x) <= 0.1],
    "a weighted threshold": lambda X, M, x, h: [h * cp.sum(cp.huber(x, 0.1)), cp.sum(cp.huber(M, h)) <= 0.3],
    "a moving domain": lambda X, M, x, h: [-cp.sum(cp.entr(x - h)), x <= 0.7, cp.sum(cp.kl_div(M[:, 1], h))],
    "epigraphs": lambda X, M, x, h: [
        (t := cp.Variable(2)) @ [1, 2],
        t / 2 >= cp.square(x[:2]) + cp.log_sum_exp(M) - h,
    ],
}
if hasattr(cp, "RSOC"):  # What CVXPY 1.10 added
    CASES |= {
        "a scaled huber": lambda X, M, x, h: [cp.sum(cp.huber(M, 0.3, x[0])), cp.sum(cp.huber(x, h, 2))],
        "rotated cones": lambda X, M, x, h: [cp.RSOC(x[0], h, M[:, 0]), cp.RSOC(x, X[1, :, 1], M, axis=1)],
        "norms on an inner axis": lambda X, M, x, h: [
            cp.sum(cp.multiply(RAMP[:, :1], cp.norm(X, axis=1, keepdims=True))),
            cp.norm(X, axis=(-1,)) <= RAMP[..., 0],
        ],
        "norms of slices": lambda X, M, x, h: [
            cp.norm(X, "nuc", axis=(1, 2)) @ [0.2, 0.4],
            cp.norm(X, "fro", axis=(2, 0)) <= [0.5, 1, 0.7],
        ],
    }


@pytest.mark.parametrize("name", CASES)
def test_it_is_read_as_cvxpy_solves_it(name):
    X, Y, h = cp.Variable(SHAPE), cp.Parameter(SHAPE), cp.Parameter(nonneg=True)
    parts = CASES[name](X, X[0], X[1, :, 0], h)
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    cost = sum((part for part in parts if isinstance(part, cp.Expression)), cp.sum_squares(X - Y) + h)
    target = np.random.default_rng(0).normal(0.5, 1, SHAPE)
    check_reading(cp.Problem(cp.Minimize(cost), constraints), [Y, h], [X], [target, np.array(0.5)])
