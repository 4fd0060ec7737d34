"""The two ways to the least violation of the soft terms: Newton steps on x, or a problem for an engine."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._inputs import Check, with_fields
from ._model._form import StandardForm, Vector
from ._model._problem import Problem
from ._model._solution import Solution
from ._model.soft._regions import Confinement, regions
from ._model.soft._violation import LeastViolation, is_boxed, violation_problem
from ._outputs import differentiated, run
from ._setup import Request, Setup, finite_point, set_up, solution_of
from .derivatives._options import Implicit
from .engines._base import Result
from .engines._solvers import ActiveSet, AdaptiveALM
from .engines.active_set._least_violation import BoxedRows, Nearest, differentiable, nearest, solve_on_sides
from .operators._matrices import join, split

Flag = Bool[Array, ""]

_LARGEST_GRAM = 2**16  # products in AᵀA, which each Newton step forms


def stage(request: Request, problem: Problem, wanted: Flag) -> Setup:
    """On the user's engine. The paper's own methods, and a closed form, suit only the user's problem."""
    solver = request.solver if isinstance(request.solver, AdaptiveALM) else AdaptiveALM()
    solver = with_fields(solver, linear_solver="auto") if solver.linear_solver == "closed_form" else solver
    setup = set_up(request._replace(problem=problem, solver=solver), for_one_run=True)
    return setup._replace(checks=[*setup.checks, Check(wanted, "")])


def stage_solution(setup: Setup, result: Result) -> Solution:
    return solution_of(setup.problem, setup.task.form, result, result.beta)


@dataclasses.dataclass(frozen=True)
class ByEngine:
    request: Request
    blocks: list[Confinement]
    terms: list[Confinement]

    def solve(self, wanted: Flag) -> Result:
        setup = stage(self.request, violation_problem(self.blocks, self.terms)[0], wanted)
        result = run(setup)
        return result._replace(point=finite_point(setup.task.form, result))

    def read(self, found: Result, derivative: Implicit | None = None) -> LeastViolation:
        problem, read = violation_problem(self.blocks, self.terms)
        setup = stage(self.request, problem, jnp.array(True))
        return read(
            stage_solution(setup, differentiated(setup, found, derivative, False)[0] if derivative else found)
        )


@dataclasses.dataclass(frozen=True)
class ByNewtonSteps:
    """For a small problem whose only hard limits are bounds on x, such as a safety filter."""

    request: Request
    blocks: list[Confinement]
    terms: list[Confinement]
    form: StandardForm

    @property
    def _rows(self) -> BoxedRows:
        def side(region: Confinement, index: int) -> Array:
            return region.b + (region.box[index] if region.box else (-jnp.inf, jnp.inf)[index])

        sides = (
            join([side(region, i) for region in self.blocks + self.terms], self.form.dtype) for i in (0, 1)
        )
        return BoxedRows(self.form.A._to_dense(self.form.dtype)[: sum(t.b.size for t in self.terms)], *sides)

    def solve(self, wanted: Flag) -> Nearest:
        return nearest(self._rows, jnp.where(wanted, self.request.max_steps, 0).astype(jnp.int32))

    def read(self, found: Nearest, derivative: Implicit | None = None) -> LeastViolation:
        z, every = differentiable(self._rows, found) if derivative else found.z, self.blocks + self.terms
        s, count = found.z[self.form.n :], len(self.blocks)

        def pieces(vector: Vector) -> list[Array]:
            flat = split(vector, tuple(region.b.size for region in every))
            return [piece.reshape(region.shape) for piece, region in zip(flat, every, strict=True)]

        normals = jnp.where(found.side != 0, jnp.concatenate([-s @ self._rows.A, s]), 0)
        nothing = [jnp.zeros_like(term.b) for term in self.terms]
        return LeastViolation(
            pieces(z)[:count], pieces(z)[count:], pieces(normals), [[] for _ in every], found.status, nothing
        )

    def at(self, found: Nearest, x: Vector) -> tuple[Array, Vector, Vector]:
        """At a unique x: the objective, the shifted rows, and the least multipliers that balance it."""
        form, rows, n = self.form, self._rows, self.form.n
        m = len(rows.A)
        objective, slope = jax.value_and_grad(
            lambda x: form.value(jnp.concatenate([x, form.A.apply(x) - form.b]))
        )(x)
        rhs = jax.lax.stop_gradient(jnp.concatenate([-slope, jnp.zeros(m, form.dtype)]))
        z = jnp.clip(rows.A @ found.z[:n], rows.lower[n:], rows.upper[n:]) - form.b[:m]
        return objective, z, solve_on_sides(rows, found.side, rhs)[n:]


def first_stage(request: Request, form: StandardForm) -> Any:
    """`form` is that of the hard problem."""
    (blocks, terms), solver = regions(request.problem, form.dtype), request.solver
    options = solver._options
    is_open = (
        type(solver) in (AdaptiveALM, ActiveSet) and options.linear_solver == options.newton_dtype == "auto"
    )
    is_filter = is_boxed(blocks + terms) and all(term.is_soft and not term.functions for term in terms)
    is_small = (
        0 < form.m * form.n**2 <= _LARGEST_GRAM and form.has_active_sets and len(form.blocks) == len(blocks)
    )
    return (
        ByNewtonSteps(request, blocks, terms, form)
        if is_open and is_filter and is_small
        else ByEngine(request, blocks, terms)
    )
