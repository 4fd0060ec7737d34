"""What a function takes from the transformations around its call: Refs, and the names of mapped axes.

Neither is there any more when the solver is lowered. So both are read during the call, and become inputs.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.extend.core import Literal
from jax.ref import AbstractRef

_WRITES = (
    "A function in the problem writes to a Ref that it closes over, but a solver calls it any number of "
    "times. Write before or after the solve, or make the Ref inside the function."
)
_COUPLES = (
    "A function in the problem applies {} along a mapped axis to a value that depends on its argument, "
    "which joins the problems of several items. State them as one problem."
)


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_jaxprs(equation: Any) -> list[Any]:
    return list(filter(is_jaxpr, jax.tree.leaves(equation.params, is_leaf=is_jaxpr)))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of loops, branches and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def is_ref(value: Any) -> bool:
    return isinstance(getattr(value, "aval", None), AbstractRef)


def self_contained(call: Callable[..., Any], held: Any, types: Any) -> tuple[Any, list[Any], Any]:
    """The jaxpr of `call(held, arguments)`, the arrays that are its first inputs, and its results' types."""
    closed, results = jax.make_jaxpr(call, return_shape=True)(held, types)
    if any(
        _names_an_axis(e) for outer in closed.jaxpr.eqns for j in inner_jaxprs(outer) for e in equations(j)
    ):
        with jax.disable_jit():  # which inlines calls, and unrolls `scan`
            closed = jax.make_jaxpr(lambda *arguments: call(*arguments))(held, types)
    jaxpr, constants = _open(closed), list(closed.consts)
    has_refs = any(map(is_ref, constants))
    if has_refs and any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects):
        raise TypeError(_WRITES)
    if has_refs or any(map(_names_an_axis, jaxpr.eqns)):
        jaxpr, constants = _read_now(jaxpr, constants, jax.tree.leaves(held))
    if has_refs:
        jaxpr, constants = _with_own_refs(jaxpr, constants)
    return jaxpr, constants, results


def _open(closed: Any) -> Any:
    return closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])


def _names_an_axis(equation: Any) -> bool:
    axes = equation.params.get("axes") or ()
    return "axis_name" in equation.params or any(isinstance(axis, str) for axis in axes)


def _read_now(jaxpr: Any, constants: list[Any], held: list[Any]) -> tuple[Any, list[Any]]:
    """Evaluates each equation that names an axis or reads a Ref, unless the arguments reach it."""
    known = jaxpr.invars[: len(constants) + len(held)]
    ready, early, late, found = set(known), [], [], []
    for equation in jaxpr.eqns:
        is_ready = all(isinstance(atom, Literal) or atom in ready for atom in equation.invars)
        reads = _names_an_axis(equation) or equation.primitive.name == "get"
        if is_ready and (reads or not equation.effects):
            early.append(equation)
            ready.update(equation.outvars)
        if is_ready and reads:
            found += equation.outvars
        elif _names_an_axis(equation):
            raise TypeError(_COUPLES.format(equation.primitive.name))
        else:
            late.append(equation)

    def part(inputs: list[Any], eqns: list[Any], outputs: list[Any]) -> Any:
        effects = {effect for equation in eqns for effect in equation.effects}
        return jaxpr.replace(invars=inputs, eqns=eqns, outvars=outputs, effects=effects)

    values = eval_jaxpr(part(known, early, found), [], *constants, *held)
    return part([*found, *jaxpr.invars], late, jaxpr.outvars), [*values, *constants]


def _with_own_refs(jaxpr: Any, constants: list[Any]) -> tuple[Any, list[Any]]:
    """With each Ref's value as an input. The function copies it to a new Ref for reads that are left."""
    values = [constant[...] if is_ref(constant) else constant for constant in constants]
    used = {id(atom) for equation in jaxpr.eqns for atom in equation.invars}

    def call(*inputs: Any) -> list[Any]:
        pairs = zip(inputs, jaxpr.invars, strict=True)
        return eval_jaxpr(
            jaxpr, [], *(jax.new_ref(x) if is_ref(v) and id(v) in used else x for x, v in pairs)
        )

    closed = jax.make_jaxpr(call)(*values, *(variable.aval for variable in jaxpr.invars[len(values) :]))
    return _open(closed), [*closed.consts, *values]
