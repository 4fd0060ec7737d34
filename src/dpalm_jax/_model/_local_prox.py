"""The prox of a coupled `Smooth` or `Sublevel` near a solution, where its result is known.

A derivative needs only the prox's own derivatives. So nothing is searched for, and no rounding of the input
p = y + step · gradient can change which inequalities are active. With f all of the part's cost, y solves

    y − p + step (∇f(y) + Jᵀλ) = 0   on the entries that no bound holds,        g(y) − (t / λ) λ = constant.

The second equation is the central path's, with the ratio t / λ of slack to multiplier at which the Newton
steps ended: all but zero for an active inequality, and huge for the others. After other steps it is one of
those limits. Each g is divided by its steepest slope σ, and the unknown is the length u = step σ λ, so that
the units of g do not matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._jax._products import matmul
from .._precision import precision
from ..operators._matrices import join, split
from ..prox.forms._conic import Conic
from ..prox.forms._piecewise import Piecewise
from ..prox.numerics._arrays import largest, nonzero
from ..prox.numerics._coupled_newton import inverse_hessian, stationary, typical_curvature
from ._form import Part, Vector
from ._residuals import Point

Values = Float[Array, " inequalities"]
Unknown = tuple[Vector, Values]  # y and u

_INACTIVE = 1e12  # the largest ratio of slack to multiplier, both as lengths


class LocalProx(NamedTuple):
    y: Vector
    side: Vector  # −1 where the lower bound holds y, 1 where the upper does, and otherwise 0
    hessian: Float[Array, "n n"] | None  # of f + Σ λ g, on the other entries, if it is stored
    curvature: Float[Array, ""]  # its size
    jacobian: Float[Array, "inequalities n"]  # of g / σ, likewise
    slopes: Values  # σ
    slacks: Values  # t / σ
    multipliers: Values  # σ λ
    usual_step: Float[Array, ""]  # that the units of the Newton steps suggest, or else the solver's own

    def __call__(self, part: Part, p: Vector, steps: Vector) -> Vector:
        step = steps[0]
        y, _ = stationary(_conditions, _inverse, (self.y, step * self.multipliers), (self, part, p, step))
        return self.held(y, _form_of(part, p.dtype))

    def held(self, y: Vector, form: Conic) -> Vector:
        own = form.own or Piecewise()
        return jnp.where(self.side == 0, y, jnp.where(self.side < 0, own.lower, own.upper))

    def compliance(self, step: Array) -> Values:
        return jnp.fmin(self.slacks / (step * self.multipliers), _INACTIVE)


Known = tuple[LocalProx | None, ...]  # for each part, or empty


class PathEnd(NamedTuple):
    """What Newton steps have left. The interior point's are in its lifted program."""

    places: list[slice | None]  # of the parts
    unit: Vector
    pair: Array | None  # ends with the slacks and multipliers
    arrived: Array | None  # whether they came near the solution, if other steps may have found it instead


def coupled_form(part: Part, dtype: Any) -> Conic | None:
    """The conic form of a coupled `Smooth` or `Sublevel`."""
    if part.function is None or part.separable or not part.size:
        return None
    form = part.function._conic(part.shape, dtype)
    return form if form and form.users else None


def is_large(part: Part, dtype: Any) -> bool:
    """Whether it is a coupled `Smooth` or `Sublevel` whose Hessian is known only by products."""
    form = coupled_form(part, dtype)
    return bool(form and form.users and form.users.is_large)


def inequality_count(part: Part, dtype: Any) -> int:
    form = coupled_form(part, dtype)
    return form.inequalities.count if form and form.inequalities else 0


def bound_sides(y: Vector, own: Piecewise) -> Vector:
    """−1 where y is on its lower bound, 1 where it is on its upper, and otherwise 0."""
    margin = 2 * jnp.finfo(y.dtype).eps * jnp.abs(y)
    return jnp.where(y - margin <= own.lower, -1, jnp.where(y + margin >= own.upper, 1, 0)).astype(y.dtype)


def normal_of(g: Callable[[Vector], Values], y: Vector, multipliers: Values) -> Vector:
    """Jᵀλ. Where the gradient of g is NaN, as a norm's is at zero, zero is a subgradient."""
    size = nonzero(largest(jax.lax.stop_gradient(multipliers)))  # so that no overflow passes for that NaN
    (normal,) = jax.vjp(g, y)[1](multipliers / size)
    return size * jnp.where(jnp.isnan(normal), 0, normal)


def _lagrangian_gradient(form: Conic, multipliers: Values, y: Vector) -> Vector:
    """Of f + Σ λ g, but for a constant."""
    assert form.users is not None
    gradient = form.users.gradient(y) + (form.own or Piecewise()).curvature * y
    return (
        gradient
        if form.inequalities is None
        else gradient + normal_of(form.inequalities.values, y, multipliers)
    )


def _form_of(part: Part, dtype: Any) -> Conic:
    form = coupled_form(part, dtype)
    assert form is not None
    return form


def _conditions(unknown: Unknown, local: LocalProx, part: Part, p: Vector, step: Array) -> Unknown:
    (y, u), form = unknown, _form_of(part, p.dtype)
    assert form.users is not None
    x, own = local.held(y, form), form.own or Piecewise()
    move, values = step * (form.users.gradient(x) + own.slope + own.curvature * x), u
    if form.inequalities is not None:
        g, J = form.inequalities.linearised(x)
        move, values = (
            move + matmul(u, J / local.slopes[:, None]),
            g / local.slopes - local.compliance(step) * u,
        )
    return y + jnp.where(local.side == 0, move - p, 0), values


def _inverse(
    _: Unknown, local: LocalProx, part: Part, p: Vector, step: Array
) -> Callable[[Unknown], Unknown]:
    """By the Schur complement of I + step H. Active inequalities may be redundant."""
    if local.hessian is None:
        gradient = partial(_lagrangian_gradient, _form_of(part, p.dtype), local.multipliers / local.slopes)
        solve = inverse_hessian(lambda y: step * gradient(y), local.y, local.side == 0)
    else:
        factor = jnp.linalg.cholesky(jnp.eye(len(p), dtype=p.dtype) + step * local.hessian)
        solve = partial(cho_solve, (factor, True))
    if not len(local.slopes):
        return lambda right: (solve(right[0]), right[1])
    images = jax.vmap(solve)(local.jacobian)
    schur = matmul(images, local.jacobian.T) + jnp.diag(local.compliance(step))
    units = nonzero(jnp.sqrt(jnp.diagonal(schur)))
    inverse = jnp.linalg.pinv(schur / jnp.outer(units, units), hermitian=True) / jnp.outer(units, units)

    def apply(right: Unknown) -> Unknown:
        change = matmul(inverse, matmul(images, right[0]) - right[1])
        return solve(right[0]) - matmul(change, images), change

    return apply


def _estimated_pair(form: Conic, point: Point, free: Array, step: Array) -> Array:
    """Slacks and multipliers from a point and its normal. An inequality that all but holds is active."""
    assert form.inequalities is not None and form.users is not None
    inequalities, dtype = form.inequalities, form.users.dtype
    (y, normal), (g, J) = point, inequalities.linearised(point.y)
    J, normal = jnp.where(free[None] & jnp.isfinite(J), J, 0), jnp.where(free, normal, 0)
    slopes = nonzero(jnp.max(jnp.abs(J), axis=1))
    is_nearest, tolerance = jnp.arange(len(g)) == jnp.argmax(g / slopes), precision(dtype).tolerance
    weights = jnp.where(is_nearest, 1 / slopes, 0)
    if form.users.is_large:
        radius = 1 / typical_curvature(lambda y: normal_of(inequalities.values, y, weights), y)
    else:
        radius = 1 / largest(inequalities.hessian(y, weights))
    # Some inequality must account for a normal, so the nearest gets the benefit of the doubt.
    length = largest(y) + step * largest(normal) / jnp.where(is_nearest, tolerance**1.5, 1)
    is_active = -g / slopes <= tolerance * jnp.fmin(length, radius) + 4 * jnp.finfo(dtype).eps * largest(y)
    multipliers = matmul(normal, jnp.linalg.pinv(jnp.where(is_active[:, None], J / slopes[:, None], 0)))
    is_active &= multipliers > 0
    return jnp.stack(
        [jnp.where(is_active, 0, jnp.abs(g) + slopes), jnp.where(is_active, multipliers / slopes, 0)]
    )


@jax.jit
@jax.default_matmul_precision("highest")
def _at(part: Part, point: Point, pair: Array | None, arrived: Array | None, usual_step: Array) -> LocalProx:
    y, form = point.y, _form_of(part, point.y.dtype)
    assert form.smooth is not None and form.users is not None
    side = bound_sides(y, own := form.own or Piecewise())
    J, slacks, multipliers = jnp.zeros((0, len(y)), y.dtype), y[:0], y[:0]
    if form.inequalities is not None:
        if pair is None or arrived is not None:
            normal = Point(y, point.gradient - own.slope - own.curvature * y)
            estimate = _estimated_pair(form, normal, side == 0, usual_step)
            pair = estimate if pair is None or arrived is None else jnp.where(arrived, pair, estimate)
        slacks, multipliers = pair
        J = form.inequalities.linearised(y)[1]
    # What is not finite belongs to a solve that failed, whose derivative is zero.
    if form.users.is_large:
        free = side == 0
        gradient = partial(_lagrangian_gradient, form, multipliers)
        curvature = typical_curvature(lambda x: jnp.where(free, gradient(jnp.where(free, x, y)), 0), y)
        H, curvature = None, jnp.nan_to_num(curvature, posinf=0)
    else:
        H = form.smooth(y)[1] + jnp.diag(jnp.zeros_like(y) + own.curvature)
        H += 0 if form.inequalities is None else form.inequalities.hessian(y, multipliers)
        H = jnp.where(jnp.outer(side == 0, side == 0) & jnp.isfinite(H), H, 0)
        curvature = largest(jnp.diagonal(H))
    J = jnp.where((side == 0)[None] & jnp.isfinite(J), J, 0)
    slopes = nonzero(jnp.max(jnp.abs(J), axis=1))
    return LocalProx(
        y, side, H, curvature, J / slopes[:, None], slopes, slacks / slopes, multipliers * slopes, usual_step
    )


def local_proxes(parts: tuple[Part, ...], point: Point, steps: Vector, path: PathEnd | None = None) -> Known:
    forms = [coupled_form(part, steps.dtype) for part in parts]
    if not any(forms):
        return ()
    found, (point, steps) = [], jax.lax.stop_gradient((point, steps))
    counts = [inequality_count(part, steps.dtype) for part in parts]
    pieces = (split(v, tuple(part.size for part in parts)) for v in (*point, steps))
    for index, (part, form, y, gradient, step) in enumerate(zip(parts, forms, *pieces, strict=True)):
        pair, usual = None, largest(step)
        if form and path:
            usual = largest(path.unit[path.places[index] or slice(0)]) ** 2
            if path.pair is not None:
                pair = path.pair[:, path.pair.shape[1] - sum(counts[index:]) :][:, : counts[index]]
        found.append(
            form
            and _at(
                eqx.combine(jax.lax.stop_gradient(eqx.filter(part, eqx.is_array)), part),
                Point(y, gradient),
                pair,
                path.arrived if path else None,
                usual,
            )
        )
    return tuple(found)


def local_steps(parts: tuple[Part, ...], known: Known, steps: Vector) -> Vector:
    """`steps`, with those of the `known` parts near the inverse of the problem's curvature there.

    A far shorter one magnifies the rounding of the prox's tangent. A longer one makes I + step H singular.
    """
    if not known:
        return steps

    def suited(local: LocalProx | None, step: Vector) -> Vector:
        if local is None:
            return step
        return 1 / (local.curvature + 1 / jnp.maximum(step, local.usual_step))

    return join(list(map(suited, known, split(steps, tuple(part.size for part in parts)))), steps.dtype)
