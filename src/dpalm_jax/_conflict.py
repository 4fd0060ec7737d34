"""The items whose soft terms conflict. The others are solved as if all terms were hard, and pay nothing here.

`_model/soft` states the two stages. They are solved once, without derivatives, and then stated again from
the data to give the stored results theirs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ._inputs import Check
from ._jax._loop import select, without_gradient
from ._jax._sparing import only_where
from ._jax._tracing import without_checks
from ._linear._step import Scalar
from ._model._complex import Border
from ._model._form import StandardForm, Vector
from ._model._lower import lower
from ._model._prepare import data_dtype
from ._model._problem import Problem
from ._model._residuals import Point
from ._model._solution import Solution, Status
from ._model._terms import with_fields
from ._model.soft._face import Face, faces, is_clear, moved_back, problem_on_faces
from ._model.soft._regions import regions
from ._model.soft._violation import LeastViolation, is_boxed, violation_problem
from ._outputs import differentiated, has_derivative, run
from ._setup import Request, Setup, completed, finite_point, set_up, solution_of
from .derivatives._options import Derivative, Implicit, Smoothed, Unrolled
from .engines._base import Result
from .engines._solvers import AdaptiveALM
from .operators._matrices import join

Flag = Bool[Array, ""]


class Stages(NamedTuple):
    """What the derivative needs of the two solves."""

    first: Result
    faces: list[Face]
    second: Result


class Resolution(NamedTuple):
    """One item's two stages. They are zeros unless it may have a conflict."""

    request: Request
    stages: Stages
    applies: Flag  # they take the place of the hard solve
    status: Int[Array, ""]
    ray: Vector

    def aside(self, hard: Result) -> Result:
        """The hard solve's result, which needs no derivative where it is replaced."""
        return hard._replace(status=jnp.where(self.applies, Status.INFEASIBLE, hard.status))

    def merged(
        self, hard: Result, objective: Scalar, derivative: Derivative
    ) -> tuple[Result, Scalar, list[Array]]:
        """The result and the objective of whichever applies, and each term's shift."""
        first, _, second = self.stages
        answers = self.applies & has_derivative(first) & has_derivative(second)
        derivative = Implicit() if isinstance(derivative, Unrolled) else derivative
        *outputs, shift = only_where(answers, _outputs, (self.request, self.stages, derivative))
        point, objective, quality = select(
            answers, (*outputs, second.quality), (hard.point, objective, hard.quality)
        )
        steps = hard.steps + jnp.where(self.applies, first.steps + second.steps, 0)
        status, ray = select(self.applies, (self.status, self.ray), (hard.status, hard.ray))
        return (
            hard._replace(point=point, quality=quality, status=status, steps=steps, ray=ray),
            objective,
            shift,
        )


def resolve(request: Request, setup: Setup, hard: Result) -> Resolution:
    """Without a certificate, only the first stage tells whether an unfinished solve met a conflict."""
    request = without_checks(
        request._replace(problem=setup.problem, init=None, factor=None, report_every=0, border=Border())
    )
    proved, unsure = hard.status == Status.INFEASIBLE, hard.status == Status.MAX_STEPS
    stalled = unsure & (hard.steps < setup.task.max_steps)
    found = only_where(proved | unsure, _solve_stages, without_gradient((request, proved, stalled)))
    return Resolution(request, *found)


def _stage(request: Request, problem: Problem, wanted: Flag) -> Setup:
    """On the user's engine. The paper's own methods, and a closed form, suit only the user's problem."""
    solver = request.solver if isinstance(request.solver, AdaptiveALM) else AdaptiveALM()
    solver = with_fields(solver, linear_solver="auto") if solver.linear_solver == "closed_form" else solver
    setup = set_up(request._replace(problem=problem, solver=solver), for_one_run=True)
    return setup._replace(checks=[*setup.checks, Check(wanted, "")])


def _solution(setup: Setup, result: Result) -> Solution:
    return solution_of(setup.problem, setup.task.form, result, result.beta)


def _hard_form(request: Request) -> StandardForm:
    return lower(request.problem, data_dtype(request.problem), extract=request.solver._extracts)


def _padded(pieces: list[Array], size: int, form: StandardForm) -> Vector:
    return join([*pieces, jnp.zeros(size - sum(piece.size for piece in pieces), form.dtype)], form.dtype)


def _solve_stages(wanted: Flag, arguments: tuple[Request, Flag, Flag]) -> tuple[Stages, Flag, Array, Vector]:
    request, proved, stalled = arguments
    form = _hard_form(request)
    blocks, terms = regions(request.problem, form.dtype)
    problem, read = violation_problem(blocks, terms)
    first = run(setup := _stage(request, problem, wanted))
    least: LeastViolation = read(_solution(setup, first._replace(point=finite_point(setup.task.form, first))))
    is_known, is_hard = least.status == Status.SOLVED, least.status == Status.INFEASIBLE
    proved |= is_known & is_clear(terms, least)
    applies = wanted & (proved | is_hard | (stalled & is_known))

    held = faces(blocks, terms, least, proved)
    goes_on = applies & has_derivative(first)
    second = run(setup := _stage(request, problem_on_faces(blocks, terms, least, held), goes_on))
    # The second problem is feasible, and the data of both are valid.
    status = jnp.where(second.status == Status.INFEASIBLE, Status.MAX_STEPS, second.status)
    status = jnp.where(goes_on & (is_known | (status != Status.SOLVED)), status, least.status)
    status = jnp.where(status == Status.INVALID_DATA, Status.NUMERICAL_ERROR, status).astype(jnp.int32)
    direction = _padded(list(_solution(setup, second).certificate.x[: len(blocks)]), form.n, form)
    ray = jnp.concatenate([direction, -_padded(least.certificate, form.m, form)])
    return Stages(first, held, second), applies, status, ray


def _outputs(
    wanted: Flag, arguments: tuple[Request, Stages, Implicit | Smoothed]
) -> tuple[Point, Scalar, list[Array]]:
    """The point, as one of the hard problem's standard form, the objective and the shifts."""
    request, stages, derivative = arguments
    form = _hard_form(request)
    blocks, terms = regions(request.problem, form.dtype)
    exact = derivative if isinstance(derivative, Implicit) else Implicit()
    problem, read = violation_problem(blocks, terms)
    setup = _stage(request, problem, wanted)
    least = read(_solution(setup, differentiated(setup, stages.first, exact, False)[0]))

    setup = _stage(request, problem_on_faces(blocks, terms, least, stages.faces), wanted)
    # A barrier needs an interior, which only the faces of boxes are given.
    second, objective = differentiated(
        setup, stages.second, derivative if is_boxed(blocks + terms) else exact, False
    )
    solution = _solution(setup, second)
    x = _padded(list(map(moved_back, blocks, stages.faces, solution.x)), form.n, form)
    nu = -join(solution.dual[: len(terms)], form.dtype)
    y, gradient = without_gradient(completed(form, x, nu))
    # The rows as the second stage has them: shifted, and exactly on their bounds.
    rows = setup.task.form.pieces(stages.second.point.y)[len(setup.task.form.blocks) :][: len(terms)]
    y = join([x, *rows, y[form.n + len(nu) :]], form.dtype)
    point = Point(y, jnp.concatenate([gradient[: form.n], nu, gradient[form.n + len(nu) :]]))
    # This status shows only inside the derivative, so it cannot be returned.
    factor = jnp.where(second.status == Status.NO_DERIVATIVE, jnp.nan, 1)
    return jax.tree.map(lambda output: factor * output, (point, objective, least.shift))
