"""An .npz in SCS form (min c'x, Ax + s = b, s in K) as a CVXPY problem."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def _square(side):
    """Maps SCS's triangle (lower, by columns, off-diagonals times sqrt 2) to the flattened matrix."""
    i, j = np.triu_indices(side)
    weight, k = np.where(i == j, 0.5, 0.5**0.5), np.arange(len(i))
    return sp.csr_array((np.r_[weight, weight], (np.r_[i * side + j, j * side + i], np.r_[k, k])))


def load(path, parameter="c"):
    """The problem, its variable x, and the cost c or the offset b as a parameter whose value is set."""
    d = np.load(path) if not isinstance(path, dict) else path
    A = sp.csr_array((d["A_data"], d["A_indices"], d["A_indptr"]), tuple(d["shape"]))
    x, varied = cp.Variable(A.shape[1]), cp.Parameter(len(d[parameter]), value=d[parameter])
    b, c = (varied if name == parameter else d[name] for name in "bc")
    counter, constraints = itertools.count(), []

    def slack(*shape):
        rows = np.fromiter(counter, int, int(np.prod(shape)))
        return cp.reshape(b[rows] - A[rows] @ x, shape, order="C")

    if d["z"]:
        constraints.append(slack(int(d["z"])) == 0)
    if d["l"]:
        constraints.append(slack(int(d["l"])) >= 0)
    for length, run in itertools.groupby(map(int, d["q"])):
        s = slack(len(list(run)), length)
        constraints.append(cp.SOC(s[:, 0], s[:, 1:], axis=1) if length > 1 else s >= 0)
    for side in map(int, d["s"]):
        constraints.append(
            cp.reshape(_square(side) @ slack(side * (side + 1) // 2), (side, side), order="C") >> 0
        )
    if d["ep"]:
        s = slack(int(d["ep"]), 3)
        constraints.append(cp.ExpCone(s[:, 0], s[:, 1], s[:, 2]))
    if "p" in d and len(d["p"]):
        s = slack(len(d["p"]), 3)
        constraints.append(cp.PowCone3D(s[:, 0], s[:, 1], s[:, 2], d["p"]))
    return cp.Problem(cp.Minimize(c @ x), constraints), x, varied
