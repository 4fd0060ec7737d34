"""Whether a program can leave one device waiting for another. On a CPU, XLA then ends the process."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from ._tracing import equations, inner_jaxprs

_CALLBACK = (
    "it has a host callback, such as Equinox's error_if, whose error would stop only one device. Pass "
    "throw=False to the library that makes it"
)
_UNEVEN = (
    "it has a solve that may raise inside a loop or branch that depends on the item. Pass throw=False to "
    "that solve"
)


class _Uneven(Exception):
    pass


def deadlock_risk(jaxpr: Any) -> str | None:
    """The cause and its remedy, for a program whose inputs are divided among the devices."""
    if any("callback" in each.primitive.name for each in equations(jaxpr)):
        return _CALLBACK
    try:
        _differing(jaxpr, [True] * len(jaxpr.invars))
    except _Uneven:
        return _UNEVEN
    return None


def _waits(jaxprs: Sequence[Any]) -> bool:
    return any(each.primitive.name == "pmax" for jaxpr in jaxprs for each in equations(jaxpr))


def _differing(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which results may differ among devices. Raises if one of those decides whether a device waits."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    differs = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and differs.get(atom, False) for atom in atoms]

    for equation in jaxpr.eqns:
        operands, name, inner = of(equation.invars), equation.primitive.name, inner_jaxprs(equation)
        if name == "while" and _waits(inner):
            _check_loop(operands, **equation.params)
        elif _waits(inner):
            if name == "cond" and operands[0]:
                raise _Uneven
            for each in inner:
                unknown = [any(operands)] * len(getattr(each, "jaxpr", each).invars)
                _differing(each, operands if name in ("jit", "shard_map") else unknown)
        differs.update(dict.fromkeys(equation.outvars, any(operands)))
    return of(jaxpr.outvars)


def _check_loop(
    operands: list[bool], *, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int, **_: Any
) -> None:
    constants = operands[cond_nconsts:][:body_nconsts]
    carry, before = operands[cond_nconsts + body_nconsts :], None
    while carry != before:
        before = carry
        carry = [a or b for a, b in zip(carry, _differing(body_jaxpr, constants + carry), strict=True)]
    if _differing(cond_jaxpr, operands[:cond_nconsts] + carry)[0]:
        raise _Uneven
