"""A jaxpr that compares by value, so that `jit` knows a function again when it is traced anew."""

import enum
import functools
import hashlib
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.experimental.checkify import checkify
from jax.extend.core import Literal
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from .._eager import eagerly
from ._context import equations, is_jaxpr, self_contained

_CALLS_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_LITERALS_WIDEN = jax.__version_info__ < (0, 10)  # when a jaxpr is run again in 64-bit mode
_PLAIN = (numbers.Number, str, type(None), np.dtype, enum.Enum, jax.sharding.Sharding)


def wide_types(enabled: bool) -> Any:
    """A context in which 64-bit mode is on or off."""
    switch = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # type: ignore
    return switch(enabled)


def _explicit_meshes(jaxpr: Any) -> list[Any]:
    meshes = [jax.sharding.get_abstract_mesh(), *(variable.aval.sharding.mesh for variable in jaxpr.invars)]
    return [mesh for mesh in meshes if mesh.explicit_axes]


class Equations:
    """The equations of `function(*arguments)`. Its inputs are closed-over arrays, then those of both.

    Attributes:
        source: The function without its arrays. None if it closes over a tracer, which must not be kept.
        types: The shape and type of each argument.
        wide: Whether 64-bit mode was on.
        has_rules: Whether it calls a `custom_jvp` or `custom_vjp`, whose rules are still Python code.
        checks: The effects of its calls of `checkify.check`.
    """

    def __init__(self, jaxpr: Any, constants: Sequence[Any], results: Any, source: Any, types: Any) -> None:
        self.wide = jnp.result_type(float) == jnp.float64
        self.jaxpr = _with_typed_literals(jaxpr) if _LITERALS_WIDEN and not self.wide else jaxpr
        self.types, self._closed_over = types, len(constants)
        self._explicit = frozenset(name for mesh in _explicit_meshes(jaxpr) for name in mesh.explicit_axes)
        self._results = jax.tree.structure(results)
        is_kept = not any(isinstance(constant, Tracer) for constant in constants)
        self.source = source if is_kept else None
        calls = [each for each in equations(self.jaxpr) if each.primitive.name in _CALLS_WITH_RULES]
        self.has_rules = bool(calls)
        self.is_reverse_only = any(call.primitive.name == "custom_vjp_call" for call in calls)
        self.rules_have_closures = any(call.params["num_consts"] for call in calls)
        checks = [each for each in equations(self.jaxpr) if each.primitive.name == "check"]
        self.checks = frozenset(effect for check in checks for effect in check.effects)
        self.effects, self._discards_checks = frozenset(self.jaxpr.effects), False
        code: list[Any] = []
        self._key = self.wide, self._explicit, self._results, _description(self.jaxpr, code)
        self._hash = hash(self._key)
        # Equations do not show what a callback or a custom rule does. Like `jit`, trust the same function.
        self._origin = None if not code else jax.tree.flatten(source) if is_kept else object()

    @classmethod
    def of(cls, source: Any, held: Any, types: Any) -> tuple["Equations", list[Array]]:
        """The program of the function whose arrays are `held`, and the arrays that it closes over."""

        def call(held: Any, arguments: Any) -> Any:
            return eqx.combine(held, source)[0](*arguments)

        with jax.default_matmul_precision("highest"):
            jaxpr, closed_over, results = self_contained(call, held, types)
            # `vmap` along an explicit axis cannot batch a call whose arguments are on no mesh.
            if meshes := _explicit_meshes(jaxpr):
                whole = NamedSharding(meshes[0], PartitionSpec())
                placed = jax.tree.map(lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=whole), types)
                jaxpr, closed_over, results = self_contained(call, held, placed)
        with eagerly():  # a copy, since a NumPy array may change
            constants = [each if isinstance(each, jax.Array) else jnp.array(each) for each in closed_over]
        return cls(jaxpr, closed_over, results, source, types), constants

    def without_checks(self) -> "Equations":
        if not self.checks:
            return self
        program = object.__new__(Equations)
        vars(program).update(vars(self))
        program.checks, program.effects = frozenset(), self.effects - self.checks
        program._discards_checks, program._key = True, (self._key, "without checks")
        return program

    def __call__(self, constants: Sequence[Array], *inputs: Any) -> Any:
        pairs = zip([*constants, *jax.tree.leaves(inputs)], self.jaxpr.invars, strict=True)
        arrays = [x if x.dtype == v.aval.dtype else x.astype(v.aval.dtype) for x, v in pairs]

        def run(*arrays: Array) -> list[Array]:
            call = functools.partial(eval_jaxpr, self.jaxpr, [])
            results = checkify(call)(*arrays)[1] if self._discards_checks else call(*arrays)
            return [jnp.asarray(result) for result in results]

        # A solve leaves the layouts on a mesh to the compiler, but these equations may state theirs.
        axes = tuple(name for name in jax.sharding.get_abstract_mesh().auto_axes if name in self._explicit)
        layouts = tuple(variable.aval.sharding.spec for variable in self.jaxpr.invars)
        with wide_types(self.wide):
            call: Any = jax.sharding.explicit_axes(run, axes=axes, in_sharding=layouts) if axes else run
            return self._results.unflatten(call(*arrays))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Equations) and (self._key, self._origin) == (other._key, other._origin)
        )

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.eqns)} equations>"

    def __deepcopy__(self, memo: Any) -> "Equations":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Equations"], tuple[Any, ...]]:
        if self.source is None:
            raise TypeError("A function that closed over a traced value cannot be pickled. Make it a field.")
        held = [
            (v.aval.shape, v.aval.dtype, v.aval.weak_type) for v in self.jaxpr.invars[self._closed_over :]
        ]
        return _traced_again, (self.source, held, self.types, self.wide)


def _traced_again(source: Any, inputs: list[Any], types: Any, wide: bool) -> Equations:
    """A jaxpr cannot be pickled, but the function that gave it can."""
    supply = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in inputs)
    held = jax.tree.map(lambda leaf: next(supply) if leaf is ARRAY else None, source)
    with wide_types(wide):
        return Equations.of(source, held, types)[0]


class _Place(enum.Enum):
    ARRAY = enum.auto()


ARRAY = _Place.ARRAY  # stands for an array in a function's `source`


def _with_typed_literals(jaxpr: Any) -> Any:
    """With NumPy's scalars in place of Python's."""
    if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:  # it is closed
        return jaxpr.replace(jaxpr=_with_typed_literals(jaxpr.jaxpr))

    def typed(value: Any) -> Any:
        if isinstance(value, Literal) and isinstance(value.val, (int, float, complex)):
            return Literal(np.asarray(value.val, value.aval.dtype), value.aval)  # type: ignore
        return _with_typed_literals(value) if is_jaxpr(value) else value

    def parameter(value: Any) -> Any:
        holds_jaxprs = any(map(is_jaxpr, jax.tree.leaves(value, is_leaf=is_jaxpr)))
        return jax.tree.map(typed, value, is_leaf=is_jaxpr) if holds_jaxprs else value

    eqns = [
        e.replace(invars=list(map(typed, e.invars)), params={k: parameter(v) for k, v in e.params.items()})
        for e in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=eqns, outvars=list(map(typed, jaxpr.outvars)))


def _description(jaxpr: Any, code: list[Any]) -> Hashable:
    """Equal for equal jaxprs. What has no value to compare, such as a callback, is put in `code`."""
    numbering: dict[Any, int] = {}

    def atoms(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (a.aval, _digest(a.val) if isinstance(a, Literal) else numbering.setdefault(a, len(numbering)))
            for a in atoms
        )

    def describe(value: Any) -> Hashable:
        if is_jaxpr(value):
            return _description(getattr(value, "jaxpr", value), code), describe(getattr(value, "consts", ()))
        if isinstance(value, (tuple, list)):
            return tuple(map(describe, value))
        if isinstance(value, _PLAIN):
            return value
        if hasattr(value, "__array__") and getattr(value, "is_fully_addressable", True):
            return _digest(value)
        code.append(value)
        return None

    def parameters(equation: Any) -> Hashable:
        is_jit = equation.primitive.name == "jit"  # its placeholders for layouts have only names
        return tuple(
            (name, repr(value) if is_jit and not is_jaxpr(value) else describe(value))
            for name, value in equation.params.items()
        )

    return (
        atoms([*jaxpr.constvars, *jaxpr.invars]),
        tuple((e.primitive, atoms(e.invars), parameters(e), atoms(e.outvars)) for e in jaxpr.eqns),
        atoms(jaxpr.outvars),
    )


def _digest(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with eagerly():
            value = jax.random.key_data(value)
    return hashlib.sha256(np.asarray(value).tobytes()).digest()
