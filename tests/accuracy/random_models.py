"""Random models, each stated for this package and for CVXPY. Together they use every prox and every term."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp
from dpalm_jax import prox


class Function(NamedTuple):
    """`ours(w, v)` and `theirs(z, w, v)`, for a positive scalar w and an array v shaped like z.

    `theirs` gives a cost, or a list of constraints, or a cost and a list.
    """

    ours: Any
    theirs: Any
    shape: tuple = (5,)


def _square(v):
    return v[:, None] * v[None] + np.diag(np.arange(1, len(v) + 1, dtype=v.dtype))


def _flat(z):
    return cp.vec(z, order="C")


FUNCTIONS = {
    "Zero": Function(lambda w, v: prox.Zero(), lambda z, w, v: 0),
    "Linear": Function(lambda w, v: prox.Linear(v), lambda z, w, v: v @ z),
    "Quadratic": Function(
        lambda w, v: prox.Quadratic(_square(v), v), lambda z, w, v: cp.quad_form(z, _square(v)) / 2 + v @ z
    ),
    "SquaredDistance": Function(
        lambda w, v: prox.SquaredDistance(v, w), lambda z, w, v: w * cp.sum_squares(z - v) / 2
    ),
    "LeastSquares": Function(
        lambda w, v: prox.LeastSquares(_square(v)[:3], v[:3]),
        lambda z, w, v: cp.sum_squares(_square(v)[:3] @ z - v[:3]) / 2,
    ),
    "L1": Function(lambda w, v: prox.L1(w), lambda z, w, v: w * cp.norm1(z)),
    "L2Norm": Function(lambda w, v: prox.L2Norm(w), lambda z, w, v: w * cp.norm2(z)),
    "LInfNorm": Function(lambda w, v: prox.LInfNorm(3 * w), lambda z, w, v: 3 * w * cp.norm_inf(z)),
    "GroupL2": Function(
        lambda w, v: prox.GroupL2(2 * w), lambda z, w, v: 2 * w * cp.sum(cp.norm(z, axis=1)), (3, 2)
    ),
    "ElasticNet": Function(
        lambda w, v: prox.ElasticNet(w, 2 * w), lambda z, w, v: w * (cp.norm1(z) + cp.sum_squares(z))
    ),
    "Nuclear": Function(lambda w, v: prox.Nuclear(3 * w), lambda z, w, v: 3 * w * cp.normNuc(z), (3, 2)),
    "Smooth": Function(
        lambda w, v: prox.Smooth(lambda z: w * jax.nn.logsumexp(z)), lambda z, w, v: w * cp.log_sum_exp(z)
    ),
    "Sublevel": Function(
        lambda w, v: prox.Sublevel(lambda z: jnp.sum(z**4) - 1 - w), lambda z, w, v: [cp.sum(z**4) <= 1 + w]
    ),
    "Huber": Function(lambda w, v: prox.Huber(w), lambda z, w, v: cp.sum(cp.huber(z, w)) / 2),
    "Hinge": Function(lambda w, v: prox.Hinge(w), lambda z, w, v: w * cp.sum(cp.pos(z))),
    "Pinball": Function(
        lambda w, v: prox.Pinball(w / 2), lambda z, w, v: cp.sum(cp.maximum(w / 2 * z, (w / 2 - 1) * z))
    ),
    "Logistic": Function(lambda w, v: prox.Logistic(w), lambda z, w, v: w * cp.sum(cp.logistic(z))),
    "NegativeEntropy": Function(
        lambda w, v: prox.NegativeEntropy(w), lambda z, w, v: -w * cp.sum(cp.entr(z))
    ),
    "LogBarrier": Function(lambda w, v: prox.LogBarrier(w), lambda z, w, v: -w * cp.sum(cp.log(z))),
    "NegLogDet": Function(
        lambda w, v: prox.NegLogDet(w), lambda z, w, v: (-w * cp.log_det(z), [z == z.T]), (3, 3)
    ),
    "NonNegative": Function(lambda w, v: prox.NonNegative(), lambda z, w, v: [z >= 0]),
    "Box": Function(lambda w, v: prox.Box(-w, 1 + v**2), lambda z, w, v: [z >= -w, z <= 1 + v**2]),
    "Simplex": Function(lambda w, v: prox.Simplex(2 + w), lambda z, w, v: [z >= 0, cp.sum(z) == 2 + w]),
    "L1Ball": Function(lambda w, v: prox.L1Ball(3 + w), lambda z, w, v: [cp.norm1(z) <= 3 + w]),
    "L2Ball": Function(lambda w, v: prox.L2Ball(1 + w), lambda z, w, v: [cp.norm2(z) <= 1 + w]),
    "NuclearBall": Function(
        lambda w, v: prox.NuclearBall(2 + w), lambda z, w, v: [cp.normNuc(z) <= 2 + w], (2, 3)
    ),
    "Halfspace": Function(lambda w, v: prox.Halfspace(v, -w), lambda z, w, v: [v @ z <= -w]),
    "Hyperplane": Function(lambda w, v: prox.Hyperplane(v, w), lambda z, w, v: [v @ z == w]),
    "SecondOrderCone": Function(lambda w, v: prox.SecondOrderCone(), lambda z, w, v: [cp.SOC(z[0], z[1:])]),
    "PSDCone": Function(lambda w, v: prox.PSDCone(), lambda z, w, v: [z >> 0, z == z.T], (3, 3)),
    "ExponentialCone": Function(lambda w, v: prox.ExponentialCone(), lambda z, w, v: [cp.ExpCone(*z)], (3,)),
    "PowerCone": Function(
        lambda w, v: prox.PowerCone(w / 2), lambda z, w, v: [cp.PowCone3D(*z, w / 2)], (3,)
    ),
    "Shifted": Function(lambda w, v: prox.Shifted(w * prox.L1(), v), lambda z, w, v: w * cp.norm1(z - v)),
    "Conjugate": Function(
        lambda w, v: prox.Conjugate(prox.L2Norm(1 + w)), lambda z, w, v: [cp.norm2(z) <= 1 + w]
    ),
}

# The functions added to ½‖x − y‖², then each term: a kind of row, or the function that Ax − b goes into.
MODELS = [
    (["Zero"], ["Equal", "Huber"]),
    (["Linear", "NonNegative"], ["AtMost", "Equal"]),
    (["Quadratic", "Box"], ["Between"]),
    (["LeastSquares", "L1"], ["AtLeast"]),
    (["L2Norm", "Box"], ["Equal"]),
    (["LInfNorm"], ["Between", "SquaredDistance"]),
    (["GroupL2"], ["Equal", "Hinge"]),
    (["ElasticNet"], ["L2Ball"]),
    (["Nuclear"], ["Equal"]),
    (["Pinball"], ["Logistic", "AtMost"]),
    (["NegativeEntropy"], ["Equal"]),
    (["LogBarrier", "L1"], ["AtMost"]),
    (["NegLogDet"], ["Equal"]),
    (["Simplex"], ["AtLeast", "L1"]),
    (["L1Ball", "Halfspace"], ["Equal"]),
    (["NuclearBall"], ["Between"]),
    (["Hyperplane", "Quadratic"], ["SecondOrderCone"]),
    (["PSDCone"], ["Equal"]),
    (["Shifted"], ["ExponentialCone", "Quadratic"]),
    (["Conjugate"], ["PowerCone"]),
    (["Smooth"], ["AtMost"]),
    (["Sublevel"], ["Equal"]),
]
ROWS = {"Equal": 1, "AtLeast": 3, "AtMost": 3, "Between": 3}


def _shape(name):
    return (ROWS[name],) if name in ROWS else FUNCTIONS[name].shape


def _interior(name):
    """A point strictly inside the function's domain, for any of the parameters that `draw` gives."""
    shape = _shape(name)
    cones = {
        "SecondOrderCone": np.eye(5)[0],
        "ExponentialCone": np.array([-1.0, 1, 1]),
        "PowerCone": np.array([1.0, 1, 0]),
    }
    return cones.get(name, np.eye(*shape) / 2 if len(shape) == 2 else np.full(shape, 0.55))


def draw(model, seed):
    """The arrays of one instance: every one of them is differentiated."""
    own, terms = model
    rng, inside = np.random.default_rng(seed), _interior(own[0])

    def parameters(name):
        return {"w": rng.uniform(0.5, 1, ()), "v": rng.standard_normal(_shape(name))}

    data = {
        "y": 2 * rng.standard_normal(inside.shape),
        "own": [parameters(name) for name in own],
        "terms": [],
    }
    for name in terms:
        A = rng.standard_normal((math.prod(_shape(name)), inside.size))
        margin = {"Equal": 0, "AtLeast": 0.5, "AtMost": -0.5, "Between": 0.3}.get(name)
        b = A @ inside.ravel() - (_interior(name) if margin is None else margin)
        data["terms"].append({"A": A, "b": b, **parameters(name)})
    return data


def ours(model, data):
    own, terms = model
    objective = sum(
        (FUNCTIONS[name].ours(**p) for name, p in zip(own, data["own"], strict=True)),
        prox.SquaredDistance(data["y"]),
    )
    constraints = []
    for name, term in zip(terms, data["terms"], strict=True):
        A, b, w, v = (term[key] for key in "Abwv")
        if name in ROWS:
            constraints.append(dp.Between(A, b, b + w) if name == "Between" else getattr(dp, name)(A, b))
        else:
            function = FUNCTIONS[name].ours(w, v)
            constraints.append((dp.InSet if name.endswith(("Cone", "Ball")) else dp.Penalty)(A, b, function))
    return dp.Problem(objective, constraints, jnp.shape(data["y"]))


def theirs(model, data):
    """x and the optimal value, flat, from CVXPY."""
    own, terms = model
    x = cp.Variable(data["y"].shape)
    pieces = [cp.sum_squares(x - data["y"]) / 2]
    pieces += [
        FUNCTIONS[name].theirs(x, float(p["w"]), p["v"]) for name, p in zip(own, data["own"], strict=True)
    ]
    for name, term in zip(terms, data["terms"], strict=True):
        z, w = term["A"] @ _flat(x) - term["b"], float(term["w"])
        rows = {"Equal": [z == 0], "AtLeast": [z >= 0], "AtMost": [z <= 0], "Between": [z >= 0, z <= w]}
        pieces.append(rows[name] if name in ROWS else FUNCTIONS[name].theirs(z, w, term["v"]))
    pieces = [each for piece in pieces for each in (piece if isinstance(piece, tuple) else [piece])]
    cost = sum(piece for piece in pieces if not isinstance(piece, list))
    problem = cp.Problem(cp.Minimize(cost), [c for piece in pieces if isinstance(piece, list) for c in piece])
    # An interior-point method leaves x on a curved cone too inexact to take differences of.
    problem.solve(cp.SCS, eps=1e-12, max_iters=100_000)
    return np.append(x.value, problem.solution.opt_val)
