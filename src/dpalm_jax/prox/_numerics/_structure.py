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
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    ceil clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    igamma igammac integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg not
    one_minus_square or polygamma pow pvary reduce_precision rem reshape round rsqrt select_n sign sin sinh
    sqrt square squeeze stop_gradient sub tan tanh xor zeta
    """.split()  # noqa: SIM905
)
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


class _Reads(enum.IntEnum):
    """What of x each entry of an array depends on."""

    NOTHING = 0
    OWN_ENTRY = 1
    OTHER_ENTRIES = 2


def is_entrywise(function: Callable[[Array], Array], x: jax.ShapeDtypeStruct) -> bool:
    """Whether each entry of the result depends on that of x alone. What is not recognised counts as not."""
    jaxpr, size = jax.make_jaxpr(function)(x).jaxpr, math.prod(x.shape)
    return size == 1 or _follow(jaxpr, [_Reads.OWN_ENTRY], size)[0] <= _Reads.OWN_ENTRY


def _follow(jaxpr: Any, inputs: Sequence[_Reads], size: int) -> list[_Reads]:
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
        else:
            keeps_order = (
                name in _ENTRYWISE and parameters.get("dimensions" if name == "reshape" else "") is None
            )
            is_aligned = keeps_order and equation.outvars[0].aval.size == size
            results = [most if is_aligned else _Reads.OTHER_ENTRIES] * len(equation.outvars)
        reads.update(zip(equation.outvars, results, strict=True))
    return of(jaxpr.outvars)
