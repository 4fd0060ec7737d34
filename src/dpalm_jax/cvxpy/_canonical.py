"""CVXPY's canonicalisation, run once and read into NumPy arrays. No other file here imports CVXPY."""

import contextlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.scopes import quad_form_dpp_scope
from jaxtyping import Int

from ._affine import CONSTANT, Entries, as_index
from ._model import ABSENT, Model, Output, Source
from ._program import ConeProgram, Cones

_PROGRAM = "param_prob"


class _Target(ConicSolver):
    """Tells CVXPY which cones to reduce to, and stops before it asks for the parameters' values."""

    SUPPORTED_CONSTRAINTS = [cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D]
    REQUIRES_CONSTR = False

    def name(self) -> str:
        return "DPALM_JAX"

    def import_solver(self) -> None:
        pass

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {_PROGRAM: self.format_constraints(problem, [0, 1, 2])}, {}

    def solve_via_data(self, *args: Any, **kwargs: Any) -> Any:
        raise cp.SolverError("This target only canonicalises. Call the CvxpyLayer to solve.")


def canonicalize(
    problem: Any, parameters: Any, variables: Any, gp: bool, verbose: bool, backend: str | None
) -> Model:
    _check_problem(problem, gp)
    _check_leaves(problem, parameters, variables)
    # A copy, since CVXPY caches the result on the problem.
    copy = cp.Problem(problem.objective, problem.constraints)
    # The scope lets the matrix of a quad_form in the objective be a parameter.
    with contextlib.nullcontext() if gp else quad_form_dpp_scope():
        data, chain, _ = copy.get_problem_data(_Target(), gp=gp, verbose=verbose, canon_backend=backend)  # type: ignore
    program = data[_PROGRAM]  # type: ignore
    sources, source_of, index_of = _sources(parameters, program, chain)

    def entries(tensor: Any, height: int) -> Entries:
        """A tensor's rows are the matrix's entries, column-major. Its columns are the parameters' entries."""
        tensor = scipy.sparse.coo_array((0, 0) if tensor is None else tensor)
        column, row = np.divmod(tensor.row.astype(np.int64), max(height, 1))
        return Entries(row, column, source_of[tensor.col], index_of[tensor.col], tensor.data).where(
            tensor.data != 0
        )

    n, dims = program.x.size, program.cone_dims
    stacks = [(c.num_cones(), c.args[0].shape[-1]) for c in program.constraints if isinstance(c, cp.PSD)]
    cones = Cones(dims.zero, dims.nonneg, list(dims.soc), stacks, dims.exp, list(dims.p3d))
    rows = entries(program.A, program.constr_size)
    return Model(
        ConeProgram(n, entries(program.P, n), entries(program.q, 1), rows, cones),
        tuple((parameter.name(), parameter.shape) for parameter in parameters),
        sources,
        tuple(_output(variable, problem, program, chain) for variable in variables),
        maximize=isinstance(problem.objective, cp.Maximize),
        gp=gp,
    )


def _check_problem(problem: Any, gp: bool) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"CvxpyLayer: problem must be a cvxpy.Problem; got {type(problem).__name__}.")
    if not problem.variables():
        raise ValueError("CvxpyLayer: problem has no variables. Compute a constant in JAX instead.")
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise ValueError(
            "CvxpyLayer: problem is mixed-integer, so it is not convex and has no derivative. "
            "Relax its integer and boolean variables to intervals."
        )
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters(), *problem.constants())):
        raise ValueError("CvxpyLayer: problem is complex. Write it in its real and imaginary parts.")
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        hint = " It is a geometric program: pass gp=True." if not gp and problem.is_dgp() else ""
        raise ValueError(
            f"CvxpyLayer: problem is not {'DGP' if gp else 'DCP'}, so it is not DPP: CVXPY cannot show that "
            f"it is convex.{hint or ' Rewrite it with its atoms, and declare the signs of the parameters.'}"
        )
    is_dpp = problem.is_dpp("dgp") if gp else problem.is_dpp(quad_form_dpp="qp")  # type: ignore
    nested = [] if gp else [part for part in _conic_parts(problem.objective.expr) if not part.is_dpp()]
    if nested or not is_dpp:
        parts = nested if is_dpp else (problem.objective, *problem.constraints)
        culprits = [str(part) for part in parts if not part.is_dpp("dgp" if gp else "dcp")]
        raise ValueError(
            f"CvxpyLayer: problem is not DPP, because of: {'; '.join(culprits)}. Its data must be affine in "
            "the parameters. Make a product or another function of parameters a parameter of its own, and "
            "compute its value in JAX."
        )


def _conic_parts(expression: Any) -> list[Any]:
    """What becomes cones in an objective. There, CVXPY would freeze the matrix of a quad_form."""
    if isinstance(expression, QuadForm) or (
        isinstance(expression, AffAtom) and type(expression) not in CANON_METHODS
    ):
        return [part for argument in expression.args for part in _conic_parts(argument)]
    return [expression]


def _check_leaves(problem: cp.Problem, parameters: Any, variables: Any) -> None:
    for name, leaves, kind in (
        ("parameters", parameters, cp.Parameter),
        ("variables", variables, cp.Variable),
    ):
        if not isinstance(leaves, (list, tuple)) or not all(isinstance(leaf, kind) for leaf in leaves):
            raise ValueError(f"CvxpyLayer: {name} must be a list or tuple of cvxpy.{kind.__name__} objects.")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        raise ValueError(
            f"CvxpyLayer: parameters is {[p.name() for p in parameters]}, but the problem has "
            f"{[p.name() for p in problem.parameters()]}. List each of those once, in any order."
        )
    for parameter in parameters:
        if parameter.ndim > 2 and _is_symmetric(parameter):
            raise ValueError(
                f"CvxpyLayer: parameters has {parameter.name()}, a stack of symmetric matrices, which CVXPY "
                "cannot canonicalise. Declare it without symmetric, PSD and NSD."
            )
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    known = {variable.id for variable in (*problem.variables(), *duals)}
    for variable in variables:
        if variable.id not in known:
            raise ValueError(
                f"CvxpyLayer: variables has {variable.name()}, which is not in the problem. List only its "
                "variables and entries of its constraints' dual_variables."
            )


def _is_symmetric(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _kept_entries(leaf: Any) -> Int[np.ndarray, " k"]:
    """The entries that CVXPY keeps of a leaf, in its order, as positions in the row-major flattening."""
    position = np.arange(leaf.size).reshape(leaf.shape)
    if _is_symmetric(leaf):
        position = position[(..., *np.triu_indices(leaf.shape[-1]))]
    elif leaf.attributes["diag"]:
        position = np.diagonal(position)
    elif leaf.sparse_idx is not None:
        position = position[leaf.sparse_idx]
    return as_index(position.ravel(order="F"))


def _sources(parameters: Sequence[Any], program: Any, chain: Any) -> tuple[tuple[Source, ...], Any, Any]:
    """Each parameter of the cone program in the user's terms; and the source and index of each column."""
    origins = {p.id: Source(i, _kept_entries(p), logarithm=False) for i, p in enumerate(parameters)}
    for reduction in chain.reductions:
        for old, (new,) in reduction.param_id_map.items():
            logarithm = origins[old].logarithm or isinstance(reduction, Dgp2Dcp)
            origins[new] = origins[old]._replace(logarithm=logarithm)
    source_of, index_of = (
        np.full(program.total_param_size + 1, CONSTANT),
        np.zeros(program.total_param_size + 1, int),
    )
    for source, parameter in enumerate(program.parameters):
        columns = program.param_id_to_col[parameter.id] + np.arange(parameter.size)
        source_of[columns], index_of[columns] = source, np.arange(parameter.size)
    return tuple(origins[parameter.id] for parameter in program.parameters), source_of, index_of


def _output(variable: Any, problem: cp.Problem, program: Any, chain: Any) -> Output:
    for constraint in problem.constraints:
        for which, dual in enumerate(constraint.dual_variables):
            if dual.id == variable.id:
                rows = _dual_rows(constraint, which, program, chain)
                return Output(as_index(rows.reshape(variable.shape, order="F")), is_dual=True)
    (identifier,) = chain.compose_var_id_map().get(variable.id, [variable.id])
    kept, index = _kept_entries(variable), np.full(variable.size, ABSENT)
    if len(kept):
        index[kept] = program.var_id_to_col[identifier] + np.arange(len(kept))
    index = as_index(index.reshape(variable.shape))
    return Output(
        np.maximum(index, index.swapaxes(-1, -2)) if _is_symmetric(variable) else index, is_dual=False
    )


def _dual_rows(constraint: Any, which: int, program: Any, chain: Any) -> Int[np.ndarray, "..."]:
    """The rows that hold `constraint.dual_variables[which]`."""
    identifier, start = chain.compose_constr_id_map().get(constraint.id, constraint.id), 0
    for lowered in program.constraints:
        same_size = lowered.size == sum(dual.size for dual in constraint.dual_variables)
        same_kind = len(lowered.dual_variables) == len(constraint.dual_variables)
        if lowered.id == identifier and same_size and same_kind:
            break
        start += lowered.size
    else:
        raise ValueError(
            f"CvxpyLayer: variables has a dual of {constraint}, which CVXPY replaces by other constraints. "
            "Leave that dual out, or state the constraint in the six basic cones."
        )
    rows = start + np.arange(lowered.size)
    if isinstance(constraint, cp.SOC):
        cones = rows.reshape(constraint.args[0].size, -1)
        return cones[:, 0] if which == 0 else cones[:, 1:] if constraint.axis == 1 else cones[:, 1:].T
    return rows[which :: len(constraint.dual_variables)]
