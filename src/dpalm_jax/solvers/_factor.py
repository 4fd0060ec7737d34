"""Everything that depends on the matrices alone: the scaling and the factorisation."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inputs import Check
from .._linear._closed_form import ClosedForm
from .._linear._dense import DenseGram
from .._linear._iterative import ConjugateGradient
from .._linear._metric import Metric, Normalised, Scalar
from .._linear._plan import Plan
from .._linear._projector import Projector
from .._linear._spectral import Spectral
from .._model._form import StandardForm, Vector
from ..operators import Function, Operator
from ..operators._function import probe
from ..operators._matrices import Dense, for_loops
from ..prox._semidefinite import INDEFINITE, traced_slack
from ._scaling import equilibrate

# The step of an equality's slack (the paper's δ) and of a free variable, relative to the others. The
# further from 1, the more exact the linear step, and the worse the condition of what it factors.
_RELATIVE_STEPS = {
    ("gram", "float64", "float64"): (1e-6, 1e3),  # by (method, the data's type, the metric's type)
    ("gram", "float64", "float32"): (1e-5, 3e1),
    ("gram", "float32", "float32"): (1e-3, 3e1),
    ("spectral", "float64", "float64"): (1e-7, 1e7),
    ("spectral", "float32", "float32"): (1e-3, 1e3),
    ("cg", "float64", "float64"): (1e-2, 1e1),
    ("cg", "float32", "float32"): (1e-2, 1e1),
}


class Factor(eqx.Module):
    """The scaling and factorisation of a problem's matrices, from `factorize`. Treat it as opaque."""

    unit: Vector  # the scale of each coordinate of (x, s)
    root: Vector  # the square root of each coordinate's prox step at β = 1
    gauge: Scalar  # root / unit, on the coordinates that have a prox
    metric: Metric | None
    convex: Bool[Array, ""]
    fingerprint: Vector
    plan: Plan = eqx.field(static=True)
    layout: tuple[Any, ...] = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)


def layout(form: StandardForm) -> tuple[Any, ...]:
    """What must be the same in two problems for one's factor to serve the other."""
    parts = tuple((part.size, part.is_slack, part.function is None, part.separable) for part in form.parts)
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
        size = jnp.abs(factor.fingerprint) + jnp.concatenate([quadratic, factor.unit[form.n :]])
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


def _is_convex(P: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether P is positive semidefinite, up to the rounding that real data has."""
    diagonal = jnp.diagonal(P)
    floor = jnp.finfo(P.dtype).eps * len(P) * diagonal.max() + jnp.finfo(P.dtype).tiny ** 0.5
    shifted = P + jnp.diag(traced_slack(P.dtype) * diagonal + floor)
    return jnp.isfinite(jnp.sum(jnp.diagonal(jax.lax.linalg.cholesky(shifted, symmetrize_input=False))))


def build_metric(form: StandardForm, A: Operator, root: Vector, plan: Plan) -> tuple[Metric, Bool[Array, ""]]:
    """The metric for these steps, and whether P passed the test of convexity that it can afford."""
    n = form.n
    scaled = Normalised(A, 1 / root[n:], root[:n])
    P = None if form.P is None else Normalised(form.P, root[:n], root[:n])
    if plan.method == "spectral" and P is not None:
        ends = itertools.accumulate(part.size for part in form.parts)
        pairs = zip(form.parts, ends, strict=True)
        spans = tuple(
            (end - part.size, end) for part, end in pairs if part.function is not None and part.size
        )
        dense = P._to_dense(form.dtype)
        convex = _is_convex(dense)
        # The dependence also orders the two LAPACK calls: JAX 0.10.2 hangs if they run side by side.
        return Spectral(
            jnp.where(convex, dense, 0), scaled._to_dense(form.dtype), spans, plan.may_fix_beta
        ), convex
    if plan.method == "cg":
        diagonal = jnp.zeros(n, form.dtype) if form.P is None else form.P.diagonal(form.dtype)
        return ConjugateGradient(scaled, P, diagonal * root[:n] ** 2), jnp.all(diagonal >= 0)
    # LAPACK would gather a sharded A.
    if plan.may_project and all(slack.function is None for slack in form.slacks) and not form.spans_devices:
        return Projector(scaled), jnp.array(True)
    if plan.method == "gram":
        return DenseGram(
            for_loops(scaled._to_dense(plan.dtype)) if plan.store else scaled, plan.dtype
        ), jnp.array(True)
    return ClosedForm(scaled, form.A, plan.method == "rows"), jnp.array(True)


def scaled_factor(form: StandardForm, plan: Plan) -> Factor:
    """Equilibrate, then factor."""
    if plan.method == "gram" and len(form.blocks) > 1 and form.spans_devices:
        # Joining sharded blocks side by side would move them between devices.
        plan = plan._replace(store=False, dtype=form.dtype)
    A = form.A if form.A._is_dense or not plan.store else Dense(form.A._to_dense(form.dtype))
    closed = plan.method in ("rows", "columns")
    unit = equilibrate(form, A, uniform_blocks=closed and form.m > 0, uniform_slacks=plan.method == "columns")
    gauge = jnp.ones((), form.dtype)
    if form.P is not None:
        # So that β = 1 weighs the quadratic and the constraints alike.
        curvature: Scalar = jnp.mean(form.P.diagonal(form.dtype) * unit[: form.n] ** 2)
        gauge = jax.lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
    equality, free = _RELATIVE_STEPS["gram" if closed else plan.method, str(form.dtype), str(plan.dtype)]
    steps = form.spread(
        lambda part: 1.0 if part.function is not None else equality if part.is_slack else free
    )
    root = gauge * unit * jnp.sqrt(steps)
    metric, convex = build_metric(form, A, root, plan)
    return Factor(unit, root, gauge, metric, convex, fingerprint(form), plan, layout(form), scaled=True)


def unscaled_factor(form: StandardForm, root: Vector, metric: Metric | None, plan: Plan) -> Factor:
    one = jnp.ones((), form.dtype)
    unit = jnp.sqrt(
        jnp.concatenate(
            [jnp.ones(form.n, form.dtype), form.A._squared(form.dtype).apply(jnp.ones(form.n, form.dtype))]
        )
    )
    return Factor(
        unit, root, one, metric, jnp.array(True), fingerprint(form), plan, layout(form), scaled=False
    )
