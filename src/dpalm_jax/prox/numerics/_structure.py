"""Whether a function is separable, read from the equations of its gradient."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal
from jaxtyping import Array

# Entry i of the result, in row-major order, comes from entry i of each operand that has the result's size.
_ENTRYWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp clz complex conj convert_element_type copy cos cosh digamma div eq
    eq_to erf erf_inv erfc exp exp2 expm1 floor fma fmuladd ge gt igamma igamma_grad_a igammac imag
    integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul name ne neg nextafter
    not one_minus_square or polygamma polynomial population_count pow pvary real reduce_precision
    regularized_incomplete_beta rem reshape round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square squeeze stop_gradient sub tan tanh xor zeta
    """.split()  # noqa: SIM905
)
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_PRINTS = ("debug_print", "debug_callback")


class _Reads(enum.IntEnum):
    """What of x each entry of an array depends on."""

    NOTHING = 0
    OWN_ENTRY = 1
    OTHER_ENTRIES = 2


def is_entrywise(function: Callable[[Array], Array], x: jax.ShapeDtypeStruct) -> bool:
    """Whether each entry of the result depends on that of x alone. What is not recognised counts as not."""
    (closed, result), size = jax.make_jaxpr(function, return_shape=True)(x), math.prod(x.shape)
    if math.prod(result.shape) != size:
        return False
    results = _follow(closed.jaxpr, [_Reads.OWN_ENTRY], size)
    return size == 1 or (results is not None and results[0] <= _Reads.OWN_ENTRY)


def _keeps_order(equation: Any, size: int) -> bool:
    name, parameters = equation.primitive.name, equation.params
    axes = list(parameters.get("broadcast_dimensions", ()))
    permutes = axes != sorted(axes) or (name == "reshape" and parameters["dimensions"] is not None)
    return name in _ENTRYWISE and not permutes and equation.outvars[0].aval.size == size


def _follow(jaxpr: Any, inputs: Sequence[_Reads], size: int) -> list[_Reads] | None:
    """What each result reads. None if x enters a side effect, as in a write to a Ref, and is lost to view."""
    reads = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atoms: Sequence[Any]) -> list[_Reads]:
        return [_Reads.NOTHING if isinstance(a, Literal) else reads.get(a, _Reads.NOTHING) for a in atoms]

    for equation in jaxpr.eqns:
        operands, name, parameters = of(equation.invars), equation.primitive.name, equation.params
        most = max(operands, default=_Reads.NOTHING)
        if most is _Reads.NOTHING:
            continue
        if name in _CALLS:
            inner = parameters["jaxpr" if "jaxpr" in parameters else "call_jaxpr"]
            results = _follow(getattr(inner, "jaxpr", inner), operands, size)
        elif equation.effects and name not in _PRINTS:
            results = None
        else:
            results = [most if _keeps_order(equation, size) else _Reads.OTHER_ENTRIES] * len(equation.outvars)
        if results is None:
            return None
        reads.update(zip(equation.outvars, results, strict=True))
    return of(jaxpr.outvars)
