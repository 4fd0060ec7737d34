"""The exact solution with the derivative of its barrier problem."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear._metric import Scalar
from .._model._form import StandardForm
from .._model._problem import Problem
from .._model._residuals import Point
from .._model._solution import Status
from ..operators._matrices import join
from ..solvers._adaptive import AdaptiveALM, adaptive_view
from ..solvers._base import RUNNING, Task
from ..solvers._loop import select, without_gradient
from ._implicit import Setting, along, implicit_point, optimal_value
from ._options import Implicit

_NO_PATH = (
    "Smoothed: the barrier problem was not solved, so there is no derivative. It needs a point strictly "
    "inside every bound and inequality, and no direction that loosens them at no cost. State an implied "
    "equality as Equal, bound the variables, or raise max_steps."
)


class Exact(NamedTuple):
    task: Task
    point: Point
    usable: Bool[Array, ""]
    problem: Problem
    throw: bool


@eqx.filter_custom_jvp
def smoothed_outputs(smooth: StandardForm, exact: Exact) -> tuple[Point, Scalar]:
    """The exact point and objective, with the tangents of `smooth`, which is solved only for them."""
    return exact.point, exact.task.form.value(exact.point.y)


@smoothed_outputs.def_jvp
@jax.default_matmul_precision("highest")
def _outputs_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    smooth, exact = primals
    fixed, solver = without_gradient(smooth), AdaptiveALM()
    task = exact.task._replace(form=fixed, factor=solver._factorize(fixed))
    status = jnp.where(exact.usable, RUNNING, Status.INVALID_DATA).astype(jnp.int32)
    result = solver._run(task, solver._begin(task, None, status)).result
    solved = result.status == Status.SOLVED
    point = select(solved, result.point, jax.tree.map(jnp.ones_like, result.point))
    if exact.throw:
        point = eqx.error_if(point, exact.usable & ~solved, _NO_PATH)
    setting = Setting(*adaptive_view(task, point, result.beta), solved, Implicit(), exact.throw)

    def outputs(smooth: StandardForm) -> tuple[Point, Scalar]:
        smoothed = implicit_point(smooth, point, setting)
        y, gradient = (_users_parts(vector, smooth, exact) for vector in smoothed)
        values = Point(y, gradient), optimal_value(smooth, smoothed, setting)
        return select(solved, values, without_gradient(values))

    return smoothed_outputs(smooth, exact), along(outputs, smooth, tangents[0])


def _users_parts(vector: Array, smooth: StandardForm, exact: Exact) -> Array:
    """`vector` laid out for the exact form, whose sums may have been split differently."""
    form, pieces = exact.task.form, smooth.pieces(vector)
    x = join(pieces[: len(exact.problem._functions)], form.dtype)
    s = join(pieces[len(smooth.blocks) :][: len(exact.problem._terms)], form.dtype)
    return join(
        [x, jnp.zeros(form.n - len(x), form.dtype), s, jnp.zeros(form.m - len(s), form.dtype)], form.dtype
    )
