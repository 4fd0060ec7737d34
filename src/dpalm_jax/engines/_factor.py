"""Everything that depends on the matrices alone: the scaling and the factorisation."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._inputs import Check
from .._linear._assemble import SparseStep
from .._linear._step import Normalised, Scalar, StepSolver
from .._linear.closed_form._gram import ClosedForm
from .._linear.dense._gram import DenseGram
from .._linear.dense._spectral import Spectral
from .._linear.iterative._conjugate_gradients import ConjugateGradient
from .._linear.iterative._probing import ProbedGram
from .._model._form import StandardForm, Vector
from .._model._lifting import Lifted
from .._model._residuals import Sizes
from .._plan import Call, LinearStep, convexity_back_end, sparse_back_end
from .._precision import relative_steps
from ..operators import Function, Operator
from ..operators._function import probe
from ..operators._matrices import Dense, for_loops
from ..prox.forms._piecewise import Piecewise
from ..prox.numerics._semidefinite import INDEFINITE, has_negative_curvature, traced_slack
from ._scaling import equilibrate, with_light_directions


class Factor(eqx.Module):
    """The scaling and factorisation of a problem's matrices, from `factorize`. Treat it as opaque."""

    sizes: Sizes
    sqrt_step: Vector  # the square root of each coordinate's prox step at β = 1
    objective_scale: Scalar  # sqrt_step / scale, on the coordinates that have a prox
    step_solver: StepSolver | None
    convex: Bool[Array, ""]
    fingerprint: Vector
    step: LinearStep = eqx.field(static=True)
    layout: tuple[Any, ...] = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)

    @property
    def scale(self) -> Vector:
        return self.sizes.scale


def layout(form: StandardForm) -> tuple[Any, ...]:
    """What must be the same in two problems for one's factor to serve the other."""
    parts = tuple((part.size, part.is_slack, part.function is None, part.group_size) for part in form.parts)
    return parts, form.P is None, str(form.dtype)


def fingerprint(form: StandardForm) -> Vector:
    x = probe((form.n,), form.dtype)
    return jnp.concatenate([form.curvature(x), form.A.apply(x)])


def factor_checks(form: StandardForm, factor: Factor, reused: bool) -> list[Check]:
    checks = []
    if reused:
        change = jnp.abs(fingerprint(form) - factor.fingerprint)
        # Rounding is relative to a row's norm, which its one product may undershoot by far.
        quadratic = jnp.full(form.n, jnp.abs(factor.fingerprint[: form.n]).max(initial=0))
        size = jnp.abs(factor.fingerprint) + jnp.concatenate([quadratic, factor.scale[form.n :]])
        message = "factor is stale: a matrix has changed since it was made. Call factorize again, or omit it."
        checks.append(Check(jnp.all(change <= jnp.finfo(form.dtype).eps ** 0.6 * size), message))
    if form.P is not None:
        checks.append(Check(factor.convex, INDEFINITE))
    for operator in form.A.operators:
        if isinstance(operator, Function) and (gram := operator._gram()) is not None:
            y = probe(operator.out_shape, form.dtype)
            error = operator.apply(operator.transpose_apply(y)) - gram * y
            message = "Function: gram is not A Aᵀ. Correct it, or omit it if A Aᵀ is not diagonal."
            checks.append(Check(jnp.sum(error**2) <= 1e-6 * jnp.sum((gram * y) ** 2), message))
    return checks


def _is_convex(form: StandardForm, memory_limit: int) -> Bool[Array, ""]:
    """Whether P is positive semidefinite, up to rounding."""
    P, dtype, n = form.P, form.dtype, form.n
    if P is None:
        return jnp.array(True)
    diagonal, pattern = P.diagonal(dtype), None if P._is_dense else P._pattern()
    if pattern is not None and np.array_equal(*pattern):
        return jnp.array(True)  # `Quadratic` has checked the diagonal
    shift = (
        traced_slack(dtype) * diagonal
        + jnp.finfo(dtype).eps * n * diagonal.max()
        + jnp.finfo(dtype).tiny ** 0.5
    )
    back_end = convexity_back_end(form, memory_limit)
    if back_end is None:
        return jnp.all(diagonal >= 0) & ~has_negative_curvature(form.curvature, diagonal)
    if back_end.name != "sparse":
        L = jax.lax.linalg.cholesky(P._to_dense(dtype) + jnp.diag(shift), symmetrize_input=False)
        return jnp.isfinite(jnp.sum(jnp.diagonal(L)))
    return back_end.assemble(P._values(dtype)[None], n).is_definite((diagonal + shift)[:, None])[0]  # type: ignore


def build_step_solver(
    form: StandardForm, A: Operator, sqrt_step: Vector, step: LinearStep, convex: Any = True
) -> StepSolver | None:
    n = form.n
    scaled = Normalised(A, 1 / sqrt_step[n:], sqrt_step[:n])
    P = None if form.P is None else Normalised(form.P, sqrt_step[:n], sqrt_step[:n])
    match step.method:
        case "none":
            return None
        case "spectral":
            ends = itertools.accumulate(part.size for part in form.parts)
            pairs = zip(form.parts, ends, strict=True)
            spans = tuple(
                (end - part.size, end) for part, end in pairs if part.function is not None and part.size
            )
            # The dependence also orders the two LAPACK calls: JAX 0.10.2 hangs if they run side by side.
            assert P is not None
            dense = jnp.where(convex, P._to_dense(form.dtype), 0), scaled._to_dense(form.dtype)
            return Spectral(*dense, spans, step.may_fix_beta)
        case "sparse":
            lifted = Lifted(form.P, form.A, form.b, Piecewise())
            return SparseStep(sparse_back_end(form.P, form.A, call=Call(batch=1)), lifted, scaled)
        case "cg":
            diagonal = jnp.zeros(n, form.dtype) if form.P is None else form.P.diagonal(form.dtype)
            probed = ProbedGram(form.A, form.dtype) if step.probed else None
            return ConjugateGradient(scaled, P, diagonal * sqrt_step[:n] ** 2, probed)
        case "gram":
            return DenseGram(for_loops(scaled._to_dense(step.dtype)) if step.store else scaled, step.dtype)
    return ClosedForm(scaled, form.A, step.method == "rows")


def scaled_factor(form: StandardForm, step: LinearStep, memory_limit: int) -> Factor:
    """Equilibrate, then factor."""
    A = form.A if form.A._is_dense or not step.store else Dense(form.A._to_dense(form.dtype))
    squared, by_columns = A._squared(form.dtype), step.method == "columns" or step.probed
    closed = by_columns or step.method == "rows"
    scale = equilibrate(form, squared, uniform_blocks=closed and form.m > 0, uniform_slacks=by_columns)
    if step.method == "cg" and not step.probed:  # no factor will make up for them
        scale = with_light_directions(form, scale)
    objective_scale = jnp.ones((), form.dtype)
    if form.P is not None:
        # So that β = 1 weighs the quadratic and the constraints alike.
        curvature: Scalar = jnp.mean(form.P.diagonal(form.dtype) * scale[: form.n] ** 2)
        objective_scale = jax.lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
    equality, free = relative_steps(step.method, form.dtype, step.dtype)
    steps = form.spread(
        lambda part: 1.0 if part.function is not None else equality if part.is_slack else free
    )
    sqrt_step, convex = objective_scale * scale * jnp.sqrt(steps), _is_convex(form, memory_limit)
    sizes = Sizes(scale, squared, form.P and form.P._squared(form.dtype))
    metric = build_step_solver(form, A, sqrt_step, step, convex)
    return Factor(
        sizes, sqrt_step, objective_scale, metric, convex, fingerprint(form), step, layout(form), scaled=True
    )


def unscaled_factor(
    form: StandardForm, sqrt_step: Vector, metric: StepSolver | None, step: LinearStep
) -> Factor:
    ones, squared = jnp.ones(form.n, form.dtype), form.A._squared(form.dtype)
    sizes = Sizes(jnp.sqrt(jnp.concatenate([ones, squared.apply(ones)])), squared, None)
    one = jnp.ones((), form.dtype)
    return Factor(
        sizes, sqrt_step, one, metric, jnp.array(True), fingerprint(form), step, layout(form), scaled=False
    )
