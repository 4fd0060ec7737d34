"""The items whose soft terms conflict. The others are solved as if all terms were hard, and pay nothing here.

`_model/soft` states the two stages. They are solved once, without derivatives, and then stated again from
the data to give the stored results theirs. Where the first leaves only one x, there is no second.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ._first_stage import ByNewtonSteps, Flag, first_stage, stage, stage_solution
from ._jax._loop import select, without_gradient
from ._jax._sparing import only_where
from ._jax._tracing import without_checks
from ._linear._step import Scalar
from ._model._complex import Border
from ._model._form import StandardForm, Vector
from ._model._lower import lower
from ._model._prepare import cast, data_dtype
from ._model._residuals import Point
from ._model._solution import Status
from ._model.soft._face import Face, faces, is_clear, moved_back, problem_on_faces
from ._model.soft._regions import regions
from ._model.soft._violation import LeastViolation, is_boxed
from ._outputs import differentiated, has_derivative, run
from ._setup import Request, Setup, completed
from .derivatives._options import Derivative, Implicit, Smoothed, Unrolled
from .engines._base import Result
from .engines.active_set._least_violation import Nearest
from .operators._matrices import join


class Stages(NamedTuple):
    """What the derivative needs of the two solves."""

    first: Result | Nearest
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
        status, ray = select(self.applies, (self.status, self.ray), (hard.status, hard.ray))
        hard = hard._replace(
            status=status, ray=ray, steps=hard.steps + jnp.where(self.applies, first.steps + second.steps, 0)
        )
        answers = self.applies & has_derivative(hard)
        derivative = Implicit() if isinstance(derivative, Unrolled) else derivative
        point, value, shift = only_where(answers, _outputs, (self.request, self.stages, derivative))
        point, objective, quality = select(
            answers, (point, value, second.quality), (hard.point, objective, hard.quality)
        )
        return hard._replace(point=point, quality=quality), objective, shift


def resolve(request: Request, setup: Setup, hard: Result) -> Resolution:
    """Without a certificate, only the first stage tells whether an unfinished solve met a conflict."""
    problem = cast(request.problem, setup.task.form.dtype)
    request = without_checks(
        request._replace(problem=problem, init=None, factor=None, report_every=0, border=Border())
    )
    proved, unsure = hard.status == Status.INFEASIBLE, hard.status == Status.MAX_STEPS
    stalled = unsure & (hard.steps < setup.task.max_steps)
    found = only_where(proved | unsure, _solve_stages, without_gradient((request, proved, stalled)))
    return Resolution(request, *found)


def _hard_form(request: Request) -> StandardForm:
    return lower(request.problem, data_dtype(request.problem), extract=request.solver._extracts)


def _padded(pieces: list[Array], size: int, form: StandardForm) -> Vector:
    return join([*pieces, jnp.zeros(size - sum(piece.size for piece in pieces), form.dtype)], form.dtype)


def _solve_stages(wanted: Flag, arguments: tuple[Request, Flag, Flag]) -> tuple[Stages, Flag, Array, Vector]:
    request, proved, stalled = arguments
    method = first_stage(request, form := _hard_form(request))
    least = method.read(first := method.solve(wanted))
    is_known = least.status == Status.SOLVED
    proved |= is_known & is_clear(method.terms, least)
    applies = wanted & (proved | (least.status == Status.INFEASIBLE) | (stalled & is_known))
    goes_on = applies & (is_known | (least.status == Status.MAX_STEPS))
    if isinstance(first, Nearest):
        held, second, direction = only_where(
            goes_on & ~first.is_unique, _solve_second, (request, least, proved)
        )
    else:
        held, second, direction = _solve_second(goes_on, (request, least, proved))
    # The second problem is feasible, and the data of both are valid.
    status = jnp.where(second.status == Status.INFEASIBLE, Status.MAX_STEPS, second.status)
    stages = Stages(first, held, second._replace(status=status))
    status = jnp.where(goes_on & (status != Status.SOLVED), status, least.status)
    status = jnp.where(status == Status.INVALID_DATA, Status.NUMERICAL_ERROR, status).astype(jnp.int32)
    ray = jnp.concatenate([_padded(direction, form.n, form), -_padded(least.certificate, form.m, form)])
    return stages, applies, status, ray


def _solve_second(
    wanted: Flag, arguments: tuple[Request, LeastViolation, Flag]
) -> tuple[list[Face], Result, list[Array]]:
    """Also returns the direction in which the objective falls, if it is unbounded."""
    request, least, proved = arguments
    blocks, terms = regions(request.problem, data_dtype(request.problem))
    held = faces(blocks, terms, least, proved)
    second = run(setup := stage(request, problem_on_faces(blocks, terms, least, held), wanted))
    return held, second, list(stage_solution(setup, second).certificate.x[: len(blocks)])


class _Answered(NamedTuple):
    x: Vector
    objective: Scalar
    rows: Vector  # shifted, and exactly on their bounds
    nu: Vector


def _outputs(
    wanted: Flag, arguments: tuple[Request, Stages, Implicit | Smoothed]
) -> tuple[Point, Scalar, list[Array]]:
    """The point, as one of the hard problem's standard form, the objective and the shifts."""
    request, (first, *_), derivative = arguments
    method = first_stage(request, form := _hard_form(request))
    least = method.read(first, derivative if isinstance(derivative, Implicit) else Implicit())
    if isinstance(method, ByNewtonSteps) and isinstance(first, Nearest):
        x = join(least.x, form.dtype)
        second = only_where(wanted & ~first.is_unique, _on_faces, (*arguments, least))
        x, objective, rows, nu = select(first.is_unique, _Answered(x, *method.at(first, x)), second)
    else:
        x, objective, rows, nu = _on_faces(wanted, (*arguments, least))
    x, n = _padded([x], form.n, form), form.n
    (y, gradient), rows = without_gradient((completed(form, x, nu), rows))
    y, gradient = [x, rows, y[n + len(nu) :]], [gradient[:n], nu, gradient[n + len(nu) :]]
    return Point(join(y, form.dtype), join(gradient, form.dtype)), objective, least.shift


def _on_faces(
    wanted: Flag, arguments: tuple[Request, Stages, Implicit | Smoothed, LeastViolation]
) -> _Answered:
    request, stages, derivative, least = arguments
    dtype = data_dtype(request.problem)
    blocks, terms = regions(request.problem, dtype)
    setup = stage(request, problem_on_faces(blocks, terms, least, stages.faces), wanted)
    if isinstance(derivative, Smoothed) and not is_boxed(blocks + terms):
        derivative = Implicit()  # a barrier needs an interior, which only the faces of boxes are given
    second, objective = differentiated(setup, stages.second, derivative, False)
    solution, form = stage_solution(setup, second), setup.task.form
    answer = _Answered(
        join(list(map(moved_back, blocks, stages.faces, solution.x)), dtype),
        objective,
        join(form.pieces(second.point.y)[len(form.blocks) :][: len(terms)], dtype),
        -join(solution.dual[: len(terms)], dtype),
    )
    # This status shows only inside the derivative, so it cannot be returned.
    factor = jnp.where(second.status == Status.NO_DERIVATIVE, jnp.nan, 1)
    return jax.tree.map(lambda output: factor * output, answer)
