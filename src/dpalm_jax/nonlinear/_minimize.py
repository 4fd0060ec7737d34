"""`minimize`: the loop and the derivative rule joined, and failures raised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._inputs import NON_NEGATIVE, as_array, known
from .._jax._errors import raise_if
from .._jax._loop import without_gradient
from .._jax._meshes import with_automatic_axes
from .._jax._tracing import Traced, trace
from .._model._solution import Certificate, Solution, Status, WarmStart
from .._precision import precision
from ._arguments import OnVector, TreeShape, bound_leaves, check_order, flat, float_type, real_arrays
from ._derivative import differentiable
from ._ending import Ending
from ._hessian import in_lanes
from ._loop import Job, run
from ._program import SmoothProgram
from ._sparsity import Colouring, colouring_of
from ._start import InitialGuess

_FAILURES = {
    Status.MAX_STEPS: "no local minimum was reached. Raise max_steps, start nearer, loosen rtol and atol, or "
    "use float64. The functions must be smooth: write a kink, such as abs or max, with a new variable and "
    "inequalities.",
    Status.UNBOUNDED: "the objective keeps falling as x grows. Bound the variables that "
    "Solution.certificate.x moves.",
    Status.INVALID_DATA: "x0 is not finite, a bound or a tolerance is NaN, or lower exceeds upper.",
    Status.NUMERICAL_ERROR: "a function or one of its first two derivatives is not finite at the start. "
    "Start inside the functions' domain, or state that with lower and upper.",
    Status.LOCALLY_INFEASIBLE: "no point near the last one meets the constraints. They may conflict, or "
    "another start may meet them.",
}
_OPT_OUT = " Pass throw=False to get each item's status instead of this error."


class Multipliers(NamedTuple):
    """`Solution.dual` of `minimize`: the optimal value's derivative in each right-hand side.

    Attributes:
        equalities: Shaped like what `equalities` returns, or None without it.
        inequalities: Likewise. Each is at most zero, and zero where its constraint is not active.
    """

    equalities: Any
    inequalities: Any


def minimize(
    f: Callable[[Any], ArrayLike],
    x0: Any,
    equalities: Callable[[Any], Any] | None = None,
    inequalities: Callable[[Any], Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = 500,
    init: Solution | None = None,
    throw: bool = True,
) -> Solution:
    """A local minimum of f(x), with equalities(x) = 0, inequalities(x) ≤ 0 and lower ≤ x ≤ upper.

    The functions must be twice differentiable, and need not be convex. The solution is differentiable in the
    bounds and in all that the functions hold or close over, under any nesting of `jit`, `vmap`, `grad`, `jvp`
    and `scan`.

    Args:
        f: From a pytree like `x0` to a number.
        x0: The start, a pytree of arrays. It need not be feasible. It sets the float type.
        equalities: From x to a pytree of arrays, which may be empty.
        inequalities: Likewise.
        lower: A number or a pytree like `x0`, whose leaves broadcast. None or -inf is no bound. The functions
            are called only within the bounds.
        upper: Likewise.
        rtol: The tolerance on each residual, against its own terms: 1e-6 in float64, 1e-4 in float32.
        atol: The same, where x is near zero. If you tighten one of the two, the other follows.
        max_steps: The limit on the number of Newton steps.
        init: An earlier solution with the same shapes, to start from. If it failed or is all zeros,
            `x0` is used.
        throw: Whether to raise, naming the cause, unless the problem is solved. With `False` each item has
            its own status and a finite x, and one that is not solved has a derivative of exactly zero.
    """
    x0 = real_arrays(x0, "x0")
    x, dtype = TreeShape.of(x0), float_type(x0)
    if not x.size:
        raise ValueError("x0 has no entries. Give a start for each variable.")
    bounds = bound_leaves(lower, "lower", x, -jnp.inf), bound_leaves(upper, "upper", x, jnp.inf)
    check_order(*bounds)
    vector = jax.ShapeDtypeStruct((x.size,), dtype)
    functions = trace(OnVector(f, equalities, inequalities, x), vector)
    shapes = _Shapes(x, *map(TreeShape.of, jax.eval_shape(lambda x: functions(x), vector)[1:]))
    _check_init(init, shapes)
    if (limit := known(max_steps)) is not None and (limit.ndim or not 1 <= limit < 2**31 or limit % 1):
        raise ValueError(f"max_steps must be a whole number from 1 to 2**31 - 1; got {max_steps!r}.")
    tolerances = [
        t if t is None else as_array(t, name, NON_NEGATIVE) for name, t in (("rtol", rtol), ("atol", atol))
    ]
    if any(t is not None and t.ndim for t in tolerances):
        raise ValueError(
            "rtol and atol must be scalars. To give each item its own, map over them with jax.vmap."
        )
    colouring = colouring_of(functions, shapes.equalities.size, shapes.inequalities.size)
    settings = *tolerances, jnp.asarray(max_steps, jnp.int32)
    return with_automatic_axes(
        _minimize, functions, x0, bounds, init, settings, shapes, colouring, bool(throw)
    )


class _Shapes(NamedTuple):
    x: TreeShape
    equalities: TreeShape
    inequalities: TreeShape

    def unflatten(self, point: Array) -> tuple[Any, Multipliers]:
        x, equalities, inequalities = jnp.split(point, [self.x.size, self.x.size + self.equalities.size])
        dual = Multipliers(
            self.equalities.unflatten(-equalities), self.inequalities.unflatten(0 - inequalities)
        )
        return self.x.unflatten(x), dual


def _check_init(init: Any, shapes: _Shapes) -> None:
    if init is None:
        return
    if not (isinstance(init, Solution) and isinstance(init.dual, Multipliers)):
        raise TypeError("init must be an earlier Solution of minimize. To start from a point, pass it as x0.")
    for name, wanted, given in zip(shapes._fields, shapes, (init.x, *init.dual), strict=True):
        if TreeShape.of(given) != wanted:
            raise ValueError(
                f"init has {name} of shapes {TreeShape.of(given)}, but the problem has {wanted}. Pass a "
                "solution of a problem with the same shapes; map over a batch of solutions with jax.vmap."
            )


def _guess(x0: Array, init: Solution | None, rows: int) -> InitialGuess:
    cold = InitialGuess(x0, jnp.zeros(rows, x0.dtype), jnp.zeros_like(x0), jnp.array(False))
    if init is None:
        return cold
    x, y, z = (flat(part, x0.dtype) for part in (init.x, init.dual, init._warm_start.gradient))
    usable = (
        (init.status <= Status.MAX_STEPS)
        & (init._warm_start.beta > 0)
        & jnp.isfinite(x.sum() + y.sum() + z.sum())
    )
    return jax.tree.map(lambda a, b: jnp.where(usable, a, b), InitialGuess(x, -y, z, usable), cold)


def _tolerances(rtol: Array | None, atol: Array | None, dtype: Any) -> list[Array]:
    default = jnp.asarray(precision(dtype).tolerance, dtype)
    for given in (rtol, atol):
        default = (
            default
            if given is None
            else jnp.where(given > 0, jnp.minimum(default, given.astype(dtype)), default)
        )
    return [
        jnp.maximum(default if t is None else t.astype(dtype), 8 * jnp.finfo(dtype).eps) for t in (rtol, atol)
    ]


@eqx.filter_jit
@jax.default_matmul_precision("highest")
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _minimize(
    functions: Traced,
    x0: Any,
    bounds: tuple[list[Any], list[Any]],
    init: Solution | None,
    settings: tuple[Array | None, Array | None, Array],
    shapes: _Shapes,
    colouring: Colouring | None,
    throw: bool,
) -> Solution:
    dtype = functions.dtype
    lower, upper = (flat(list(map(jnp.broadcast_to, side, shapes.x.shapes)), dtype) for side in bounds)
    program = SmoothProgram(functions, lower, upper, shapes.equalities.size, shapes.inequalities.size)
    guess, (rtol, atol) = _guess(flat(x0, dtype), init, program.m), _tolerances(*settings[:2], dtype)
    is_valid = jnp.all((lower <= upper) & jnp.isfinite(jnp.clip(guess.x, lower, upper))) & jnp.isfinite(
        rtol + atol
    )
    fixed, job = without_gradient((program, Job(lower, upper, guess, rtol, atol, settings[2], is_valid)))
    ending: Ending = in_lanes(run, fixed, colouring, job, Ending.unstarted(guess.x, guess.y, settings[2]))

    point, objective = differentiable(program, ending, colouring=colouring)
    status = ending.status
    if throw:
        messages = [f"{status.name}: {message}{_OPT_OUT}" for status, message in _FAILURES.items()]
        cause = jnp.argmax(jnp.stack([status == each for each in _FAILURES]))
        point, objective, status = raise_if(
            (point, objective, status), status != Status.SOLVED, messages, cause
        )
    ray = jnp.where(status == Status.UNBOUNDED, ending.x / jnp.maximum(jnp.abs(ending.x).max(), 1), 0)
    return Solution(
        *shapes.unflatten(point),
        objective=objective,
        status=status,
        steps=ending.steps,
        primal_residual=ending.primal_residual,
        dual_residual=ending.dual_residual,
        certificate=Certificate(*shapes.unflatten(jnp.pad(ray, (0, program.m)))),
        # A positive β tells a solution from the tree of zeros that starts a `scan`.
        _warm_start=WarmStart(jnp.zeros(0, dtype), ending.z, jnp.ones((), dtype)),
    )
