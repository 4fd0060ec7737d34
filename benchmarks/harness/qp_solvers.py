"""Each differentiable QP solver as a batched function (P, q, G, h, A, b) -> x, and the exact answer.

A maker takes the data, for its shapes, and one of its settings. Settings run from fastest to most accurate.
"""

import dataclasses
import functools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp

_MOREAU_SOLVERS = []  # a compiled program holds its solver only weakly


def _mapped(solve, data):
    return jax.vmap(solve, (None if data[0].ndim == 2 else 0, 0) * 3)


def dpalm(data, setting=None, **options):
    return _mapped(lambda *item: dp.solve(dp.problems.quadratic_program(*item), **options).x, data)


def _moreau(data, **settings):
    import moreau
    from moreau.jax import Solver

    (batch, n), inequalities, equalities = data[1].shape, data[3].shape[1], data[5].shape[1]
    m = equalities + inequalities
    solver = Solver(
        n, m, np.arange(n + 1) * n, np.tile(np.arange(n), n), np.arange(m + 1) * n, np.tile(np.arange(n), m),
        cones=moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=inequalities),
        settings=moreau.Settings(batch_size=batch, device="cpu", **settings),
    )  # fmt: skip
    _MOREAU_SOLVERS.append(solver)

    def solve(P, q, G, h, A, b):
        return solver.solve(P.ravel(), jnp.concatenate([A, G]).ravel(), q, jnp.concatenate([b, h])).x

    return _mapped(solve, data)


def moreau_active_set(data, setting):
    import moreau

    return _moreau(
        data, solver="active_set", active_set_settings=moreau.ActiveSetSettings(primal_tol=setting)
    )


def moreau_interior(data, setting):
    import moreau

    settings = moreau.IPMSettings(
        tol_gap_abs=setting, tol_gap_rel=setting, tol_feas=setting, diff_method="exact"
    )
    return _moreau(data, solver="ipm", ipm_settings=settings)


def qpax(data, setting):
    from qpax import solve_qp_primal

    def solve(P, q, G, h, A, b):
        return solve_qp_primal(P, q, A, b, G, h, solver_tol=setting, target_kappa=setting)

    return _mapped(solve, data)


def jaxopt(data, setting):
    with warnings.catch_warnings(action="ignore"):
        from jaxopt import OSQP, linear_solve

    # Its default solve for the derivative stops at errors near 0.1 here.
    solve = functools.partial(linear_solve.solve_normal_cg, tol=setting / 1000, maxiter=20_000)
    solver = OSQP(
        tol=setting, eq_qp_solve="lu", check_primal_dual_infeasability=False, implicit_diff_solve=solve
    )
    return _mapped(
        lambda P, q, G, h, A, b: (
            solver.run(params_obj=(P, q), params_eq=(A, b), params_ineq=(G, h)).params.primal
        ),
        data,
    )


def cvxpylayers(data, setting):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    shared = data[0].ndim == 2
    x = cp.Variable(data[1].shape[1])
    q, h, b = vectors = [cp.Parameter(vector.shape[1]) for vector in data[1::2]]
    if shared:
        (P, G, A), matrices = map(np.asarray, data[::2]), []
        root = np.linalg.cholesky(P).T
    else:
        root, G, A = matrices = [cp.Parameter(matrix.shape[1:]) for matrix in data[::2]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= h, A @ x == b])
    layer = CvxpyLayer(problem, vectors + matrices, [x], solver="DIFFCP")
    options = {
        "eps": setting,
        "mode": "dense",
        "n_jobs_forward": os.cpu_count(),
        "n_jobs_backward": os.cpu_count(),
    }

    def solve(P, q, G, h, A, b):
        matrices = () if shared else (jnp.linalg.cholesky(P).swapaxes(1, 2), G, A)
        return layer(q, h, b, *matrices, solver_args=options)[0]

    solve.traceable = False
    return solve


def mpax(data, setting):
    """The solve alone, as a lower bound: it has no implicit derivative of x."""
    from mpax import create_qp, raPDHG

    solver = raPDHG(eps_abs=setting, eps_rel=setting, iteration_limit=20_000)

    def solve(*item):
        P, q, G, h, A, b = jax.lax.stop_gradient(item)
        free = jnp.full_like(q, jnp.inf)
        problem = create_qp(P, q, A, b, -G, -h, -free, free, use_sparse_matrix=False)
        return solver.optimize(dataclasses.replace(problem, is_lp=False)).primal_solution

    return _mapped(solve, data)


def pinet(data, setting):
    """Only for P = I and a shared h: the projection of −q.

    A setting is the steps forward, those backward, and whether the latter are fixed-point steps.
    """
    os.environ["PINET_RUNTIME_CHECK"] = "0"
    import pinet as p

    _, _, G, h, A, b = data
    layer = p.Project(
        eq_constraint=p.EqualityConstraint(A[None], b[:1, :, None], method="pinv", var_b=True),
        ineq_constraint=p.AffineInequalityConstraint(
            G[None] / 10, jnp.full_like(h[:1, :, None], -jnp.inf), h[:1, :, None] / 10
        ),
    )

    def solve(P, q, G, h, A, b):
        point = p.ProjectionInstance(x=-q[..., None], eq=p.EqualityConstraintsSpecification(b=b[..., None]))
        return layer.call(
            y_raw=point, sigma=1.0, omega=1.7, n_iter=setting[0], n_iter_bwd=setting[1], fpi=setting[2]
        )[0].x[..., 0]

    return solve


PEERS = {
    "Moreau, active set": (moreau_active_set, [1e-6, 1e-9]),
    "Moreau, interior point": (moreau_interior, [1e-8, 1e-11]),
    "qpax": (qpax, [1e-8, 1e-11]),
    "JAXopt": (jaxopt, [1e-6, 1e-8]),
    "cvxpylayers": (cvxpylayers, [1e-7, 1e-9]),
    "MPAX, solve only": (mpax, [1e-7]),
    "pinet": (pinet, [(500, 300, True), (600, 300, True), (800, 400, True), (1000, 600, True)]),
}


def exact(data, weights):
    """x and the gradient of ⟨weights, x⟩ in (q, h, b): a KKT solve on an active set that is then verified."""
    import piqp

    results = []
    for i, weight in enumerate(weights):
        P, q, G, h, A, b = (np.asarray(M if k % 2 == 0 and M.ndim == 2 else M[i]) for k, M in enumerate(data))
        solver = piqp.DenseSolver()
        solver.setup(*(np.asfortranarray(M) for M in (P, q, A, b, G)), None, h)
        solver.solve()
        active, n = solver.result.z_u > h - G @ solver.result.x, len(q)
        for _ in range(20):
            C = np.r_[A, G[active]]
            kkt = np.block([[P, C.T], [C, np.zeros((len(C), len(C)))]])
            solution, adjoint = np.linalg.solve(
                kkt, np.c_[np.r_[-q, b, h[active]], np.pad(weight, (0, len(C)))]
            ).T
            wrong = ~active & (G @ solution[:n] > h)
            wrong[active] = solution[n + len(b) :] < 0
            if not wrong.any():
                break
            active ^= wrong
        assert not wrong.any(), "no exact solution was found"
        by_h = np.zeros_like(h)
        by_h[active] = adjoint[n + len(b) :]
        results.append((solution[:n], -adjoint[:n], by_h, adjoint[n : n + len(b)]))
    return [np.stack(each) for each in zip(*results, strict=True)]
