"""A `Problem` that a layer built, solved by SCS. That checks the layer's reading with no compilation."""

import cvxpy as cp
import numpy as np

import dpalm_jax as dp
from dpalm_jax.prox.calculus._summands import summands


def dense(A):
    if not isinstance(A, dp.operators.Sparse):
        return np.asarray(A)
    matrix = np.zeros(A.shape)
    matrix[A.rows, A.columns] = A.values
    return matrix


def unpacked(z, side):
    i, j = np.triu_indices(side)
    basis = np.zeros((len(i), side, side))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    return cp.reshape(cp.vec(z, order="C") @ basis.reshape(len(i), -1), (side, side), order="C")


def stated(f, z, rules):
    """f(z) as an expression. Its constraints go to `rules`."""

    def weighted(values, weight=None):
        return cp.sum(cp.multiply(np.asarray(f.weight if weight is None else weight), values))

    match type(f).__name__:
        case "Sum" | "Shifted":
            return sum(stated(g, z - np.asarray(0 if at is None else at), rules) for g, _, at in summands(f))
        case "Linear":
            return weighted(z, f.c)
        case "Quadratic":
            P = dense(f.P)
            return cp.quad_form(z, cp.psd_wrap(np.diag(P) if P.ndim == 1 else P)) / 2 + weighted(z, f.q)
        case "SquaredDistance":
            return weighted(cp.square(z - np.asarray(f.target))) / 2
        case "Power":
            rules.append(z >= 0)
            return weighted(cp.power(z, f.p, approx=False)) * (-1 if 0 < f.p < 1 else 1)
        case "AbsolutePower":
            return weighted(cp.power(cp.abs(z), f.p))
        case "OnTriangles" if not f._traits.is_set:
            return -float(f.f.weight) * cp.log_det(unpacked(z, f.side))
        case "OnTriangles":
            rules.append(unpacked(z, f.side) >> 0)
        case "Box":
            for sign, bound in ((1, f.lower), (-1, f.upper)):
                bound = np.broadcast_to(bound, z.shape)
                rules += [sign * (z[i] - bound[i]) >= 0 for i in np.flatnonzero(np.isfinite(bound))]
        case "SecondOrderCone":
            z = cp.reshape(z, (-1, z.shape[-1]), order="C")
            rules.append(cp.SOC(z[:, 0], z[:, 1:], axis=1))
        case "ExponentialCone":
            rules.append(cp.ExpCone(*(z[..., i] for i in range(3))))
        case "PowerCone":
            rules.append(cp.PowCone3D(*(z[..., i] for i in range(3)), np.asarray(f.alpha)))
        case "PSDCone":
            rules.append(cp.reshape(z, z.shape[-2:], order="C") >> 0)
        case name:
            return weighted(WEIGHTED[name](z))
    return 0


WEIGHTED = {
    "L1": cp.abs,
    "Hinge": cp.pos,
    "Exponential": cp.exp,
    "Logistic": cp.logistic,
    "NegativeEntropy": lambda z: -cp.entr(z),
    "LogBarrier": lambda z: -cp.log(z),
    "GroupL2": lambda z: cp.norm(z, axis=z.ndim - 1),
    "LInfNorm": cp.norm_inf,
    "Nuclear": cp.normNuc,
}


def solved_by_scs(problem):
    """The flat minimiser and the optimal value."""
    blocks, rules = [cp.Variable(shape) for shape in problem._shapes], []
    cost = sum(stated(f, x, rules) for f, x in zip(problem._functions, blocks, strict=True))
    for term in problem._terms:
        cells = zip(term.A if isinstance(term.A, tuple) else [term.A], blocks, strict=True)
        z = cp.reshape(sum(dense(A) @ x for A, x in cells if A is not None), term.b.shape, order="C")
        z = z - np.asarray(term.b)
        if isinstance(term, (dp.Equal, dp.AtLeast)):
            rules.append(z == 0 if isinstance(term, dp.Equal) else z >= 0)
        else:
            cost += stated(term._function(), z, rules)
    value = optimal_value(cp.Problem(cp.Minimize(cost), rules))
    return np.concatenate([x.value for x in blocks]), value


def optimal_value(problem):
    """The solver's own. CVXPY would evaluate the objective at a point that may be just outside its domain."""
    with np.errstate(invalid="ignore"):
        problem.solve("SCS", eps=1e-9)
    return problem.solution.opt_val
