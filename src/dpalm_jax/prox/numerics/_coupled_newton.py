"""The minimiser of ψ(x) + ½‖x − v‖² on a box, for a smooth convex ψ of a flat x, and its derivative.

Newton steps on the entries that no bound holds, with a backtracking search along the projected direction.
The Hessian is I + ∇²ψ. It is factored if x is short, and otherwise known by its products.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from ._arrays import Flag, Scalar, largest, nonzero
from ._roots import change_of
from ._separable_newton import centre, edges

Vector = Float[Array, " n"]
Mask = Bool[Array, " n"]

LARGEST_DENSE = 256  # the length of x up to which a Hessian is stored
_MAX_STEPS = 200
_MAX_HALVINGS = 80
_SUFFICIENT_DECREASE = 1e-4
_STALL = 0.9
_STALLS_AT_ZERO = 10  # after which x and v may be mere rounding, and no measure of the error
_TO_BOUNDARY = 0.01  # the share of its distance to a bound that an entry keeps, since ψ may be steep there
_INEXACT = 1e-3  # the relative residual that conjugate gradients leave in a Newton step


def _dot(a: Vector, b: Vector) -> Scalar:
    return jnp.sum(a * b)


def curvature_noise(gradient: Array, x: Array, typical: Array) -> Array:
    """How negative rounding may make a second derivative that is the difference of larger terms."""
    eps = jnp.finfo(x.dtype).eps
    typical = jnp.where(jnp.isfinite(typical), typical, 0)
    return eps**0.5 * jnp.abs(gradient) / (1 + jnp.abs(x)) + 100 * eps * jnp.abs(typical)


def typical_curvature(gradient: Callable[[Vector], Vector], x: Vector) -> Scalar:
    """The size of the Hessian's product with a vector of no pattern."""
    return largest(jax.jvp(gradient, (x,), (jnp.cos(jnp.arange(x.size, dtype=x.dtype) ** 2),))[1])


def is_semidefinite(hessian: Float[Array, "n n"], noise: Scalar) -> Flag:
    info = jnp.finfo(hessian.dtype)
    shift = info.eps**0.5 * jnp.abs(jnp.diagonal(hessian)) + noise + info.tiny**0.5
    return jnp.isfinite(jnp.linalg.cholesky(hessian + jnp.diag(shift))).all()


def inverse_hessian(
    gradient: Callable[[Vector], Vector], x: Vector, free: Mask, noise: Scalar | None = None
) -> Callable[[Vector], Vector]:
    """b ↦ (I + ∇²ψ)⁻¹ b on the free entries, and b on the others.

    With `noise` it serves a Newton step: it may be inexact, and is NaN if ψ curves down by more than that.
    """
    _, linear = jax.linearize(gradient, x)

    def product(p: Vector) -> Vector:
        return jnp.where(free, linear(jnp.where(free, p, 0)), 0)

    if x.size > LARGEST_DENSE:
        return partial(_conjugate_gradients, product, noise)
    identity = jnp.eye(x.size, dtype=x.dtype)
    hessian = jax.vmap(product)(identity)
    if noise is not None:
        hessian = jnp.where(is_semidefinite(hessian, noise), hessian, jnp.nan)
    # Rounding in a stiff Hessian can outweigh the identity.
    ridge = 1 + 4 * jnp.finfo(x.dtype).eps * jnp.abs(jnp.diagonal(hessian))
    return partial(cho_solve, (jnp.linalg.cholesky(hessian + jnp.diag(ridge)), True))


def _conjugate_gradients(product: Callable[[Vector], Vector], noise: Scalar | None, b: Vector) -> Vector:
    eps, size = jnp.finfo(b.dtype).eps, nonzero(largest(b))
    b = b / size
    goal = (10 * eps if noise is None else _INEXACT) ** 2 * _dot(b, b)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, p, square, steps = state
        Hp = product(p)
        curvature = _dot(p, Hp)
        if noise is not None:
            allowed = noise * _dot(p, p) + jnp.sqrt(eps * _dot(p, p) * _dot(Hp, Hp))
            curvature = jnp.where(curvature < -allowed, jnp.nan, curvature)
        length = square / (_dot(p, p) + curvature)
        residual = residual - length * (p + Hp)
        new_square = _dot(residual, residual)
        return x + length * p, residual, residual + new_square / square * p, new_square, steps + 1

    start = jnp.zeros_like(b), b, b, _dot(b, b), jnp.zeros((), jnp.int32)
    x, _, _, square, _ = jax.lax.while_loop(lambda s: (s[3] > goal) & (s[4] < 10 * b.size), advance, start)
    return size * jnp.where(square <= goal if noise is None else ~jnp.isnan(square), x, jnp.nan)


def starting_point(measure: Callable[[Vector], Scalar], v: Vector, lower: Vector, upper: Vector) -> Vector:
    """v, moved halfway to the centre of the box for as long as that lowers `measure`, or it is not finite."""
    (first, last), inside = edges(lower, upper), centre(lower, upper)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, trial, best, _, steps = state
        value = measure(trial)
        better = (value < best) | ~jnp.isfinite(best)
        return jnp.where(better, trial, x), (trial + inside) / 2, value, better, steps + 1

    x = jnp.where((first < v) & (v < last), v, inside)
    start = x, x, jnp.asarray(jnp.inf, v.dtype), jnp.asarray(True), jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(lambda s: s[3] & (s[4] < _MAX_HALVINGS), advance, start)[0]


class Minimum(NamedTuple):
    x: Vector  # NaN if ψ is concave or NaN on the way, or the steps do not converge
    side: Vector  # −1 where the lower bound holds x, 1 where the upper does, and otherwise 0
    move: Scalar  # the length of the last Newton step
    stalls: Scalar  # the number of steps that were hardly shorter than the one before
    done: Flag
    steps: Int[Array, ""]


def minimise(
    value: Callable[[Vector], Scalar],
    gradient: Callable[[Vector], Vector],
    v: Vector,
    start: Vector,
    lower: Vector,
    upper: Vector,
) -> Minimum:
    eps, (first, last) = jnp.finfo(v.dtype).eps, edges(lower, upper)
    typical = typical_curvature(gradient, centre(lower, upper))

    def advance(state: Minimum) -> Minimum:
        x, own = state.x, gradient(state.x)
        slope, scale = x - v + own, largest(x) + largest(v)
        room = jnp.where(slope > 0, x - first, last - x)
        side = jnp.where(room <= eps * largest(x) + eps**2 * scale, -jnp.sign(slope), 0)
        slope = jnp.where(side == 0, slope, 0)
        noise = curvature_noise(largest(jnp.where(side == 0, own, 0)), largest(x), typical)
        direction = -inverse_hessian(gradient, x, side == 0, noise)(slope)

        def along(length: Any) -> Vector:
            limits = first + _TO_BOUNDARY * (x - first), last - _TO_BOUNDARY * (last - x)
            return jnp.clip(x + length * direction, *limits)

        def is_rejected(length: Scalar) -> Flag:
            step = (trial := along(length)) - x
            change = value(trial) - here + _dot(step, x - v + step / 2)
            new_slope = jnp.where(side == 0, trial - v + gradient(trial), 0)
            # Near the minimum rounding hides the change in the value, but not that in the gradient.
            descends = (change <= _SUFFICIENT_DECREASE * _dot(slope, step)) | (_dot(new_slope, step) <= 0)
            shrinks = (largest(new_slope) < largest(slope) / 2) & (change <= eps**0.5 * (1 + jnp.abs(here)))
            accepted = jnp.isfinite(change) & jnp.isfinite(new_slope).all() & (descends | shrinks)
            return ~accepted & (length > 0.5**_MAX_HALVINGS) & jnp.isfinite(move + here)

        here, move = value(x), largest(direction)
        # The verdict is carried. `vmap` computes a loop's condition twice, and never ends if the two differ.
        search = jnp.full((), 2, x.dtype), jnp.asarray(True)
        length, _ = jax.lax.while_loop(lambda s: s[1], lambda s: (s[0] / 2, is_rejected(s[0] / 2)), search)
        following = along(length)
        # Beside a barrier the steps are short without being the last.
        is_clear = jnp.all(jnp.abs(direction) <= jnp.minimum(x - lower, upper - x) / 2 + eps**2 * scale)
        # Rounding within ψ sets a floor that only the steps reveal. Each stall makes a higher one credible.
        stalls = state.stalls + (is_stall := move > _STALL * state.move).astype(x.dtype)
        size = jnp.where(stalls > _STALLS_AT_ZERO / 2, scale, largest(x)) + (stalls > _STALLS_AT_ZERO).astype(
            x.dtype
        )
        stalled = is_stall & (move <= jnp.minimum(eps * 2**stalls, eps**0.5) * size)
        # An offset in x and v excuses only its own rounding.
        length = jnp.minimum(largest(x), largest(x - v) + eps**0.25 * largest(x))
        converged = ((move <= eps**0.75 * length) | stalled) & is_clear
        failed = ~jnp.isfinite(move + here)
        return Minimum(
            jnp.where(failed, jnp.nan, following), side, move, stalls, converged | failed, state.steps + 1
        )

    zero = jnp.zeros((), v.dtype)
    begin = Minimum(start, 0 * start, zero + jnp.inf, zero, jnp.asarray(False), jnp.zeros((), jnp.int32))
    end = jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MAX_STEPS), advance, begin)
    return end._replace(x=jnp.where(end.done, end.x, jnp.nan))


Equation = Callable[..., Any]  # (unknown, *parameters) -> residual, whose Jacobian is symmetric
Inverse = Callable[..., Callable[[Any], Any]]  # (unknown, *parameters) -> the product with its inverse


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def stationary(equation: Equation, inverse: Inverse, root: Any, parameters: tuple[Any, ...]) -> Any:
    """The root, with the derivatives of every order that the equation implies."""
    return root


@partial(stationary.defjvp, symbolic_zeros=True)
@jax.default_matmul_precision("highest")
def _stationary_jvp(equation: Equation, inverse: Inverse, primals: Any, tangents: Any) -> tuple[Any, Any]:
    root, parameters = stationary(equation, inverse, *primals), primals[1]
    # As one array: JAX cannot transpose a solve if part of its right-hand side is constant.
    change, unravel = ravel_pytree(change_of(partial(equation, root), parameters, tangents[1]))
    _, jacobian = jax.linearize(lambda root: equation(root, *parameters), root)
    fixed = jax.lax.stop_gradient((root, *parameters))
    motion = jax.lax.custom_linear_solve(
        lambda z: ravel_pytree(jacobian(unravel(z)))[0],
        -change,
        lambda _, b: ravel_pytree(inverse(*fixed)(unravel(b)))[0],
        symmetric=True,
    )
    return root, unravel(motion)
