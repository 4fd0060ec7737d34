"""CVXPY's canonicalisation, run when the layer is built and read into NumPy arrays."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.scopes import quad_form_dpp_scope
from jaxtyping import Int

from ._affine import CONSTANT, Entries, as_index
from ._atoms import Found
from ._attributes import demands
from ._blocks import fold
from ._checks import check_leaves, check_lists, check_problem, check_rules_for_parameters
from ._expressions import is_symmetric, kept_entries
from ._form import ConeForm, Cones, with_roots, without_epigraphs
from ._model import ABSENT, Inputs, Model, Output, Source
from ._normal import Normal
from ._program import ProblemBuilder
from ._rewrite import Rewritten, rewritten, unchanged
from ._routes import describe
from ._squares import with_scaled_squares
from ._terms import AtomTerm, stacked

_PROGRAM = "param_prob"


class _Target(ConicSolver):
    """Tells CVXPY which cones to reduce to, and stops before it asks for the parameters' values."""

    SUPPORTED_CONSTRAINTS = [cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D]
    EXP_CONE_ORDER = [0, 1, 2]
    REQUIRES_CONSTR = False
    # Otherwise CVXPY 1.10 may choose a back end that does not give the data as maps of the parameters.
    REQUIRES_PARAM_TENSORS = True

    def name(self) -> str:
        return "DPALM_JAX"

    def import_solver(self) -> None:
        pass

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        if not isinstance(problem, ParamConeProg):
            raise ValueError(
                "CvxpyLayer: this canon_backend does not give the data as linear maps of the parameters. "
                'Pass canon_backend="SCIPY" or "COO".'
            )
        return {_PROGRAM: self.format_constraints(problem, self.EXP_CONE_ORDER)}, {}

    def solve_via_data(self, *args: Any, **kwargs: Any) -> Any:
        raise cp.SolverError("This target only canonicalises. Call the CvxpyLayer to solve.")


def canonicalize(
    problem: Any, parameters: Any, variables: Any, gp: bool, verbose: bool, backend: str | None, atoms: bool
) -> tuple[Model, Model]:
    """The model that a call solves, and the same in plain cone form."""
    check_problem(problem, gp)
    check_lists(parameters, variables)
    outputs = {variable.id for variable in variables}
    normal = Normal(problem, outputs, gp, atoms=False)
    check_rules_for_parameters(normal.problem, gp)
    check_leaves(problem, normal, parameters, variables)
    plain = _Canonical(unchanged(normal.problem), gp, verbose, backend)
    cones = plain.model(normal.problem, _inputs(normal, parameters), variables, compact=False)
    if not atoms:
        return cones, cones
    reduced = plain
    if not gp:  # the atoms of a geometric program are not those of its convex form
        is_dpp = problem.is_dpp()  # then there is no product to restate for this route
        normal = normal if is_dpp else Normal(problem, outputs, gp, atoms=True)
        rewriting = rewritten(normal.problem, outputs)
        if rewriting.found or rewriting.replacements or not is_dpp:
            reduced = _Canonical(rewriting, gp, False, backend)
    return reduced.model(normal.problem, _inputs(normal, parameters), variables, compact=True), cones


def _inputs(normal: Normal, parameters: Any) -> Inputs:
    formulas = normal.derived.formulas
    # The first demand, that there is no NaN, is one that every array of the user's meets in `solve`.
    given = [demands(p, f"CvxpyLayer: parameter {i} ({p.name()})")[1:] for i, p in enumerate(parameters)]
    used = {parameter.id: parameter for parameter in normal.problem.parameters()}
    derived = [demands(used[key], f"CvxpyLayer: {used[key].name()}") for key in formulas if key in used]
    return Inputs(
        tuple((parameter.name(), parameter.shape) for parameter in parameters),
        tuple(parameter.id for parameter in parameters),
        formulas,
        tuple(itertools.chain(*given, *derived)),
    )


class _Canonical:
    """A problem in cone form, and where its variables and constraints went."""

    def __init__(self, rewriting: Rewritten, gp: bool, verbose: bool, backend: str | None) -> None:
        # The scope lets the matrix of a quad_form in the objective be a parameter.
        with contextlib.nullcontext() if gp else quad_form_dpp_scope():
            data, self._chain, _ = rewriting.problem.get_problem_data(
                _Target(), gp=gp, verbose=verbose, canon_backend=backend
            )
        self._rewriting, self._program, self._gp = rewriting, data[_PROGRAM], gp
        self._variable_ids = self._chain.compose_var_id_map()
        self._constraint_ids = self._chain.compose_constr_id_map()
        lowered = self._program.constraints
        starts = itertools.accumulate((each.size for each in lowered), initial=0)
        self._lowered = {each.id: (each, start) for each, start in zip(lowered, starts, strict=False)}

    def model(self, problem: Any, inputs: Inputs, variables: Any, compact: bool) -> Model:
        """A `compact` one states bounds and functions of single variables on those variables."""
        rewriting = self._rewriting
        sources, source_of, index_of = _sources(rewriting.problem.parameters(), self._program, self._chain)
        outputs = [self._output(variable, problem) for variable in variables]
        duals = _joined([output.positions for output in outputs if output.is_dual])
        form = self._form(source_of, index_of, len(sources))
        form = with_roots(form, _joined([self._rows(constraint) for constraint in rewriting.squared]))
        form = without_epigraphs(
            form,
            _joined([self._rows(constraint) for constraint, _ in rewriting.epigraphs]),
            _joined([self._columns(variable) for _, variable in rewriting.epigraphs]),
        )
        primals = _joined([output.positions for output in outputs if not output.is_dual])
        form = with_scaled_squares(form, primals, duals)
        folded = fold(form, duals, compact)
        program = ProblemBuilder(form, folded, duals, compact)
        return Model(
            program,
            inputs,
            sources,
            tuple(output.renumbered(program) for output in outputs),
            maximize=isinstance(problem.objective, cp.Maximize),
            gp=self._gp,
            routes=describe(problem, rewriting, self._rows, folded.on_variables, program.sizes),
        )

    def _form(self, source_of: np.ndarray, index_of: np.ndarray, sources: int) -> ConeForm:
        def entries(tensor: Any, height: int) -> Entries:
            """A tensor's rows are the matrix's entries, column-major, and its columns the parameters'."""
            tensor = scipy.sparse.coo_array((0, 0) if tensor is None else tensor)
            column, row = np.divmod(tensor.row.astype(np.int64), max(height, 1))
            every = Entries(row, column, source_of[tensor.col], index_of[tensor.col], tensor.data)
            return every.where(tensor.data != 0)

        program, found = self._program, self._rewriting.found
        n, m, dims = program.x.size, program.constr_size, program.cone_dims
        stacks = [(c.num_cones(), c.args[0].shape[-1]) for c in program.constraints if isinstance(c, cp.PSD)]
        signs, is_constraint, is_variable = np.ones(m), np.ones(m, bool), np.ones(n, bool)
        for each in found:
            is_variable[self._columns(each.placeholder)] = False
            for carrier in filter(None, (each.argument, each.reference)):
                rows = self._rows(carrier.constraint)
                signs[rows], is_constraint[rows] = carrier.sign, False
        rows = entries(program.A, m).scaled(signs)
        return ConeForm(
            P=entries(program.P, n),
            cost=entries(program.q, 1).transposed(),
            A=rows.where(rows.column < n),
            b=rows.where(rows.column == n),
            cones=Cones(dims.zero, dims.nonneg, list(dims.soc), stacks, dims.exp, list(dims.p3d)),
            terms=stacked([self._term(each) for each in found]),
            is_variable=is_variable,
            is_constraint=is_constraint,
            sources=sources,
        )

    def _term(self, found: Found) -> AtomTerm:
        rows, weights = self._rows(found.argument.constraint), self._columns(found.placeholder)
        if found.kind.name == "GroupL2":
            rows = (rows if found.axis is None else np.moveaxis(rows, found.axis, -1)).reshape(
                weights.size, -1
            )
        return AtomTerm(found.kind, rows, weights, found.reference and self._rows(found.reference.constraint))

    def _rows(self, constraint: Any) -> Int[np.ndarray, "..."]:
        """Those of an equality or inequality, in its shape. None are left of one that has no entries."""
        identifier = self._constraint_ids.get(constraint.id, constraint.id)
        start = self._lowered[identifier][1] if constraint.size else 0
        return start + np.arange(constraint.size).reshape(constraint.shape, order="F")

    def _columns(self, variable: Any) -> Int[np.ndarray, "..."]:
        (identifier,) = self._variable_ids.get(variable.id, [variable.id])
        kept, index = kept_entries(variable), np.full(variable.size, ABSENT)
        if len(kept):
            index[kept] = self._program.var_id_to_col[identifier] + np.arange(len(kept))
        index = index.reshape(variable.shape)
        return np.maximum(index, index.swapaxes(-1, -2)) if is_symmetric(variable) else index

    def _output(self, variable: Any, problem: Any) -> Output:
        for constraint in problem.constraints:
            for which, dual in enumerate(constraint.dual_variables):
                if dual.id == variable.id:
                    (stated,) = self._rewriting.replacements.get(constraint.id, [constraint])
                    rows = self._dual_rows(stated, which)
                    return Output(rows.reshape(variable.shape, order="F"), is_dual=True)
        return Output(self._columns(variable), is_dual=False)

    def _dual_rows(self, constraint: Any, which: int) -> Int[np.ndarray, "..."]:
        """The rows that hold `constraint.dual_variables[which]`."""
        lowered, start = self._lowered.get(self._constraint_ids.get(constraint.id, constraint.id), (None, 0))
        duals = constraint.dual_variables
        if lowered is None or (lowered.size, len(lowered.dual_variables)) != (
            sum(d.size for d in duals),
            len(duals),
        ):
            raise ValueError(
                f"CvxpyLayer: variables has a dual of {constraint}, which CVXPY replaces by other "
                "constraints. Leave that dual out, or state the constraint in the six basic cones."
            )
        rows = start + np.arange(lowered.size)
        if isinstance(constraint, cp.SOC):
            cones = rows.reshape(constraint.args[0].size, -1)
            return cones[:, 0] if which == 0 else cones[:, 1:] if constraint.axis == 1 else cones[:, 1:].T
        return rows[which :: len(duals)]


def _joined(arrays: Sequence[np.ndarray]) -> Int[np.ndarray, " _"]:
    return np.concatenate([np.zeros(0, int), *(array.ravel() for array in arrays)])


def _sources(parameters: Sequence[Any], program: Any, chain: Any) -> tuple[tuple[Source, ...], Any, Any]:
    """Each parameter of the cone program in the user's terms; and the source and index of each column."""
    origins = {p.id: Source(p.id, kept_entries(p), logarithm=False) for p in parameters}
    for reduction in chain.reductions:
        for old, (new,) in reduction.param_id_map.items():
            logarithm = origins[old].logarithm or isinstance(reduction, Dgp2Dcp)
            origins[new] = origins[old]._replace(logarithm=logarithm)
    for parameter in program.parameters:
        if parameter.id == origins[parameter.id].parameter:  # not reduced to its kept entries, as in a bound
            entries = np.arange(parameter.size).reshape(parameter.shape).ravel(order="F")
            origins[parameter.id] = origins[parameter.id]._replace(entries=as_index(entries))
    source_of, index_of = (
        np.full(program.total_param_size + 1, CONSTANT),
        np.zeros(program.total_param_size + 1, int),
    )
    for source, parameter in enumerate(program.parameters):
        columns = program.param_id_to_col[parameter.id] + np.arange(parameter.size)
        source_of[columns], index_of[columns] = source, np.arange(parameter.size)
    return tuple(origins[parameter.id] for parameter in program.parameters), source_of, index_of
