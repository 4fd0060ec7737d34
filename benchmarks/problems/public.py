"""Problems in the public sets' format, stated for this package and for the peers."""

import time

import jax
import numpy as np
import scipy.sparse as sp

import dpalm_jax as dp
from dpalm_jax import prox

from ..harness.timing import best_time, compiled
from .workloads import PublicProblem

TOLERANCE, MAX_STEPS, TIME_LIMIT = 1e-6, 100_000, 60


def disguised(p: PublicProblem, seed: int) -> PublicProblem:
    """The same problem with rows and columns permuted, and rescaled by factors from 0.1 to 10."""
    rng, (m, n) = np.random.default_rng(seed), p.A.shape
    rows, columns = rng.permutation(m), rng.permutation(n)
    r, c = 10 ** rng.uniform(-1, 1, m), 10 ** rng.uniform(-1, 1, n)
    return p._replace(
        P=sp.csr_matrix(sp.diags(c) @ p.P[columns][:, columns] @ sp.diags(c)),
        q=c * p.q[columns],
        A=sp.csr_matrix(sp.diags(r) @ p.A[rows][:, columns] @ sp.diags(c)),
        lower=r * p.lower[rows],
        upper=r * p.upper[rows],
        lb=p.lb[columns] / c,
        ub=p.ub[columns] / c,
    )


def as_problem(p: PublicProblem, storage: str) -> dp.Problem:
    P, A = (M.toarray() if storage == "dense" else M for M in (p.P, p.A))
    cost = prox.Quadratic(P, p.q) if p.P.nnz else prox.Linear(p.q)
    return dp.Problem(cost + prox.Box(p.lb, p.ub), dp.Between(A, p.lower, p.upper))


_PROGRAMS = {}


def _timed(function, *arguments):
    """The result and its time, compilation aside. Problems of one shape in a row share a program."""
    key = function, jax.tree.structure(arguments), tuple(leaf.shape for leaf in jax.tree.leaves(arguments))
    if _PROGRAMS.get(function, (None,))[0] != key:
        jax.clear_caches()  # or the programs of a whole set would use up the process's memory maps
        _PROGRAMS[function] = key, compiled(function, *arguments)
    return best_time(_PROGRAMS[function][1], *arguments, budget=0.05)


def _dpalm(problem, max_steps):
    tolerance = TOLERANCE if jax.config.jax_enable_x64 else None
    return dp.solve(problem, rtol=tolerance, atol=tolerance, max_steps=max_steps, throw=False)


def run_dpalm(p, storage="dense", max_steps=MAX_STEPS):
    """Each `run_` function returns x, a status of "solved", "infeasible" or another word, and the time."""
    solution, seconds = _timed(_dpalm, as_problem(p, storage), np.int32(max_steps))
    return np.asarray(solution.x, float), dp.Status(int(solution.status)).name.lower(), seconds


def _stacked(p):
    """Every constraint as lower ≤ Cx ≤ upper."""
    C = sp.vstack([p.A, sp.eye(len(p.q))]).tocsr()
    return C, np.r_[p.lower, p.lb], np.r_[p.upper, p.ub]


def _one_sided(p):
    """G, h, A and b of Gx ≤ h and Ax = b."""
    C, lower, upper = _stacked(p)
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    return sp.vstack([C[above], -C[below]]), np.r_[upper[above], -lower[below]], C[equal], lower[equal]


def run_osqp(p):
    import osqp

    C, lower, upper = _stacked(p)
    start, solver = time.perf_counter(), osqp.OSQP()
    options = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "max_iter": MAX_STEPS, "time_limit": TIME_LIMIT}
    solver.setup(p.P.tocsc(), p.q, C.tocsc(), lower, upper, polishing=True, verbose=False, **options)
    result = solver.solve(raise_error=False)
    return result.x, result.info.status.removeprefix("primal "), time.perf_counter() - start


def run_scs(p):
    import scs

    G, h, A, b = _one_sided(p)
    data = {"P": sp.triu(p.P).tocsc(), "c": p.q, "A": sp.vstack([A, G]).tocsc(), "b": np.r_[b, h]}
    options = {
        "eps_abs": TOLERANCE,
        "eps_rel": TOLERANCE,
        "max_iters": MAX_STEPS,
        "time_limit_secs": TIME_LIMIT,
    }
    start = time.perf_counter()
    result = scs.solve(data, {"z": len(b), "l": len(h)}, verbose=False, **options)
    return result["x"], result["info"]["status"], time.perf_counter() - start


def run_piqp(p):
    import piqp

    equal = p.lower == p.upper
    start, solver = time.perf_counter(), piqp.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, TOLERANCE)
    A, G = p.A[equal].tocsc(), p.A[~equal].tocsc()
    solver.setup(p.P.tocsc(), p.q, A, p.lower[equal], G, p.lower[~equal], p.upper[~equal], p.lb, p.ub)
    status = solver.solve().name.lower().removeprefix("piqp_").removeprefix("primal_")
    return solver.result.x, status, time.perf_counter() - start


def _qpax(P, q, G, h, A, b):
    import qpax

    # Its default back end does not report convergence at this tolerance, even on a right answer.
    x, *_, converged, _ = qpax.solve_qp(P, q, A, b, G, h, backend="i", solver_tol=TOLERANCE, max_iter=100)
    return x, converged


def run_qpax(p):
    G, h, A, b = _one_sided(p)
    if not len(h):  # it needs an inequality
        G, h = sp.csr_matrix((1, len(p.q))), np.ones(1)
    (x, converged), seconds = _timed(_qpax, p.P.toarray(), p.q, G.toarray(), h, A.toarray(), b)
    return np.asarray(x), "solved" if converged else "failed", seconds


PEERS = {"OSQP": run_osqp, "SCS": run_scs, "PIQP": run_piqp, "qpax": run_qpax}
