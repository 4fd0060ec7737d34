"""The exact solution with the derivative of its barrier problem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._loop import select, without_gradient
from .._linear._step import Scalar
from .._model._form import StandardForm
from .._model._problem import Problem
from .._model._residuals import Point
from .._model._solution import Status
from .._plan import Options, Wishes
from ..engines._base import RUNNING
from ..engines._optimum import Optimum
from ..engines._solvers import AdaptiveALM, adaptive_view
from ..operators._matrices import join
from ._implicit import along, implicit_outputs
from ._options import Implicit

NO_PATH = (
    "Smoothed: the barrier problem was not solved, so there is no derivative. It needs a point strictly "
    "inside every bound and inequality, and no direction that loosens them at no cost. State an implied "
    "equality as Equal, bound the variables, or raise max_steps."
)


def barrier_optimum(smooth: StandardForm, exact: Optimum) -> Optimum:
    """The solution of the barrier problem. It is `usable` if that and the exact problem were solved."""
    fixed, options = without_gradient(smooth), exact.task.plan.options if exact.task.plan else Options()
    # The barriers may have split a sum, after which a closed form need not exist.
    options = options._replace(linear_solver="auto") if options.linear_solver == "closed_form" else options
    options = options._replace(engine=None)
    solver = AdaptiveALM(
        linear_solver=options.linear_solver,
        memory_limit=options.memory_limit,
        newton_dtype=options.newton_dtype,
    )
    factor, plan = solver._prepare(fixed, None, Wishes(tolerance=exact.task.tolerance.by_norms))
    task = exact.task._replace(form=fixed, factor=factor, plan=plan)
    result = solver._run(task, None, jnp.where(exact.usable, RUNNING, Status.INVALID_DATA).astype(jnp.int32))
    solved = result.status == Status.SOLVED
    point = select(solved, result.point, jax.tree.map(jnp.ones_like, result.point))
    task, beta = adaptive_view(task, point, result.beta, options, iterates=False)
    return Optimum(task, point, beta, solved, Implicit(), exact.throw, result.linearisation)


@eqx.filter_custom_jvp
def smoothed_outputs(smooth: StandardForm, exact: Optimum, problem: Problem) -> tuple[Point, Scalar, Scalar]:
    """The exact point and objective, with the tangents of `smooth`, which is solved only for them.

    The last result is 1 if that solve took place and failed, and otherwise 0.
    """
    # Empty sums: `vmap` must batch this zero whenever it batches the rule's flag, which replaces it.
    arrays = [exact.usable, *filter(eqx.is_inexact_array, jax.tree.leaves(smooth))]
    zero = jnp.concatenate([array.ravel()[:0].astype(smooth.dtype) for array in arrays]).sum()
    return exact.point, exact.task.form.value(exact.point.y), zero


@smoothed_outputs.def_jvp
@jax.default_matmul_precision("highest")
def _outputs_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    smooth, exact, problem = primals
    optimum = barrier_optimum(smooth, exact)
    failed = exact.usable & ~optimum.usable

    def outputs(smooth: StandardForm) -> tuple[Point, Scalar]:
        smoothed, objective = implicit_outputs(smooth, optimum)
        y, gradient = (_users_parts(vector, smooth, exact.task.form, problem) for vector in smoothed)
        values = Point(y, gradient), objective
        return select(optimum.usable, values, without_gradient(values))

    *values, zero = smoothed_outputs(smooth, exact, problem)
    return (*values, jnp.where(failed, 1, zero)), (*along(outputs, smooth, tangents[0]), jnp.zeros_like(zero))


def _users_parts(vector: Array, smooth: StandardForm, form: StandardForm, problem: Problem) -> Array:
    """`vector` laid out for the exact form, whose sums may have been split differently."""
    pieces = smooth.pieces(vector)
    x = join(pieces[: len(problem._functions)], form.dtype)
    s = join(pieces[len(smooth.blocks) :][: len(problem._terms)], form.dtype)
    return join(
        [x, jnp.zeros(form.n - len(x), form.dtype), s, jnp.zeros(form.m - len(s), form.dtype)], form.dtype
    )
