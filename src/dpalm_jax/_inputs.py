"""What users pass, turned into arrays and checked.

A rule is stated once, on the class that holds the array. It raises at construction where the value
is known, and `screen` evaluates it inside the program where the value is traced.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array, Bool, Float

from ._jax._eager import eagerly
from ._jax._reduce import every
from ._patterns import PatternedBCOO, is_known

Tree = TypeVar("Tree")


def with_fields(module: Tree, **fields: Any) -> Tree:
    """A copy, made without the constructor's checks. Equinox would keep one from `copy.copy` for ever."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed


class Rule(NamedTuple):
    """A condition on every entry. `holds` uses only comparisons, so it runs on NumPy and JAX arrays."""

    holds: Callable[[Any], Any]
    demand: str
    stand_in: float = 1.0  # replaces a bad traced entry, so that no NaN reaches a shared gradient
    allows_complex: bool = False


FINITE = Rule(lambda a: abs(a) < np.inf, "be finite; remove its NaN and infinite entries")
ANYTHING = Rule(lambda a: True, "")
FINITE_COMPLEX = FINITE._replace(allows_complex=True)
NOT_NAN = Rule(lambda a: a == a, "not contain NaN")
NON_NEGATIVE = Rule(lambda a: (a >= 0) & (a < np.inf), "be finite and not negative")
POSITIVE = Rule(lambda a: (a > 0) & (a < np.inf), "be finite and positive")
LOWER_BOUND = Rule(lambda a: a < np.inf, "not contain NaN or +inf; use -inf for no bound", -np.inf)
UPPER_BOUND = Rule(lambda a: a > -np.inf, "not contain NaN or -inf; use inf for no bound", np.inf)


class Check(NamedTuple):
    """The outcome of one condition on traced data, and what to tell the user if it failed."""

    passed: Bool[Array, ""]
    message: str


class Checked(eqx.Module):
    """A module whose arrays obey `_rules`, by field name. Other fields obey `_default_rule`."""

    _rules: ClassVar[dict[str, Rule]] = {}
    _default_rule: ClassVar[Rule] = NOT_NAN
    _is_argument: ClassVar[bool] = False  # whether it takes its rule and its name from what holds it

    def _rule(self, name: str) -> Rule:
        return self._rules.get(name, self._default_rule)

    def _label(self, name: str) -> str:
        return f"{type(self).__name__}: {name}"

    def _array(self, name: str, value: Any) -> Float[Array, "..."]:
        """The constructor's argument `name` as a checked float array."""
        return as_array(value, self._label(name), self._rule(name))

    def _scalar(self, name: str, value: Any) -> Float[Array, ""]:
        """Like `_array`, for a single number."""
        array = self._array(name, value)
        if array.ndim:
            raise ValueError(
                f"{self._label(name)} has shape {array.shape}, but must be a scalar. "
                "To try several values, map over it with jax.vmap."
            )
        return array

    def _relations(self) -> list[Check]:
        """Conditions that join several fields, for `screen`."""
        return []


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is traced or lives on other hosts."""
    if not all(map(is_known, jax.tree.leaves(value))):
        return None
    with jax.transfer_guard("allow"):
        return np.asarray(value)


def as_array(value: Any, label: str, rule: Rule = FINITE) -> Float[Array, "..."]:
    """A float array. Integers and Python scalars are weakly typed, so they never widen other data."""
    if value is None:
        raise TypeError(f"{label} is None; pass an array of numbers.")
    if is_sparse(value):
        raise TypeError(f"{label} is a sparse matrix; pass a dense array.")
    try:
        value = _unwrapped(value)
        concrete = known(value)
        if concrete is not None and _needs_floats(concrete):
            concrete = concrete.astype(float)
            value = concrete if concrete.ndim else float(concrete)
        keeps_its_type = concrete is None or isinstance(value, (jax.Array, int, float, complex))
        array = jnp.asarray(value if keeps_its_type else narrowed(concrete))  # type: ignore
    except (TypeError, ValueError) as error:
        raise TypeError(f"{label} must be a rectangular array of numbers ({error}).") from None
    if jnp.iscomplexobj(array) and not rule.allows_complex:
        raise TypeError(
            f"{label} is complex, with shape {array.shape}, but has a meaning only for real numbers. "
            "Pass its real part or its modulus."
        )
    if concrete is not None and not np.all(rule.holds(concrete)):
        raise ValueError(f"{label} must {rule.demand}.")
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    with jax.numpy_dtype_promotion("standard"):  # the only way to a weakly typed array
        return array + 0.0


def narrowed(values: np.ndarray) -> np.ndarray:
    """In JAX's type. If JAX narrowed the user's array itself, it would keep it narrow in 64-bit mode."""
    with np.errstate(over="ignore"):
        return values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)


def _unwrapped(value: Any) -> Any:
    """The array inside a wrapper such as Flax's `nnx.Param`."""
    is_wrapper = hasattr(value, "__jax_array__") and not isinstance(value, jax.Array)
    return value.__jax_array__() if is_wrapper else value  # type: ignore


def _needs_floats(values: np.ndarray) -> bool:
    """Whether these are objects, as pandas makes of mixed types, or integers that JAX would wrap around."""
    if values.dtype.kind not in "iu":
        return values.dtype == object
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(values.dtype))
    return bool(values.min(initial=0) < limits.min or values.max(initial=0) > limits.max)


def widest(*types: Any) -> Any:
    """The float type to compute in, for arrays or types. It is at least float32; weak types do not count."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(float, *types), jnp.float32)


def is_sparse(value: Any) -> bool:
    return isinstance(value, (BCOO, BCSR)) or hasattr(value, "tocoo")


def as_matrix(value: Any, label: str, rule: Rule = FINITE) -> Float[Array, "..."] | BCOO:
    """A float array, or a two-dimensional BCOO for any sparse matrix. What is known stays so under `jit`."""
    with eagerly():
        return _as_bcoo(value, label, rule) if is_sparse(value) else as_array(value, label, rule)


def _as_bcoo(value: Any, label: str, rule: Rule) -> BCOO:
    if len(value.shape) == 1:
        value = value.reshape((1, *value.shape))
    if len(value.shape) != 2:
        raise ValueError(
            f"{label} is sparse with shape {value.shape}, but must be a matrix. "
            "To solve a batch, map over its entries with jax.vmap."
        )
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if isinstance(value, BCOO):
        if value.n_batch or value.n_dense:
            value = value.update_layout(n_batch=0, n_dense=0)
        data, indices = value.data, value.indices
    else:
        entries = value.tocoo()
        data, indices = entries.data, np.stack([entries.row, entries.col], axis=1).astype(np.int32)
    data = as_array(data, label, rule)
    if isinstance(value, PatternedBCOO):  # its indices may be traced by now
        return PatternedBCOO.of(value, data)
    return PatternedBCOO.of(BCOO((data, jnp.asarray(indices)), shape=value.shape))


def screen(tree: Tree) -> tuple[Tree, list[Check]]:
    """Evaluate every rule in `tree`, and replace the entries that break one by harmless numbers."""
    checks: list[Check] = []

    def visit(node: Any, label: str, rule: Rule) -> Any:
        if eqx.is_inexact_array(node):
            holds = rule.holds(node)
            checks.append(Check(every(holds), f"{label} must {rule.demand}."))
            return jnp.where(holds, node, rule.stand_in)
        if isinstance(node, PatternedBCOO):
            message = f"{label} had its indices altered. Change only its data, or replace the whole BCOO."
            checks.append(Check(node.is_intact(), message))
        if not isinstance(node, Checked) or node._is_argument:
            if jax.tree_util.all_leaves([node]):
                return node
            return jax.tree.map(
                lambda child: visit(child, label, rule), node, is_leaf=lambda n: n is not node
            )
        checks.extend(node._relations())
        names = {field.name for field in dataclasses.fields(node)}

        def visit_field(path: tuple[Any, ...], child: Any) -> Any:
            name = getattr(path[0], "name", "")
            return visit(child, node._label(name), node._rule(name)) if name in names else child

        return jax.tree.map_with_path(visit_field, node, is_leaf=lambda n: n is not node)

    return visit(tree, "The data", NOT_NAN), checks
