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
from jax.core import Tracer
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")


class Rule(NamedTuple):
    """A condition on every entry. `holds` uses only comparisons, so it runs on NumPy and JAX arrays."""

    holds: Callable[[Any], Any]
    demand: str
    stand_in: float = 1.0  # replaces a bad traced entry, so that no NaN reaches a shared gradient


FINITE = Rule(lambda a: abs(a) < np.inf, "be finite; remove its NaN and infinite entries")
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

    def _matrix(self, name: str, value: Any) -> Float[Array, "..."] | BCOO:
        """Like `_array`, but a sparse matrix stays sparse."""
        return as_matrix(value, self._label(name), self._rule(name))

    def _relations(self) -> list[Check]:
        """Conditions that join several fields, for `screen`."""
        return []


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is traced or lives on other hosts."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, Tracer) or not getattr(leaf, "is_fully_addressable", True):
            return None
    return np.asarray(value)


def as_array(value: Any, label: str, rule: Rule = FINITE) -> Float[Array, "..."]:
    """A float array. Integers and Python scalars are weakly typed, so they never widen other data."""
    if value is None:
        raise TypeError(f"{label} is None; pass an array of numbers.")
    if is_sparse(value):
        raise TypeError(f"{label} is a sparse matrix; pass a dense array.")
    try:
        concrete = known(value)
        if concrete is not None and concrete.dtype == object:
            value = concrete = concrete.astype(float)  # pandas objects of mixed or nullable types
        keeps_its_type = concrete is None or isinstance(value, (jax.Array, int, float))
        array = jnp.asarray(value if keeps_its_type else concrete)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{label} must be a rectangular array of numbers ({error}).") from None
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"{label} is complex, with shape {array.shape}. Only real data is supported: "
            "stack the real and imaginary parts."
        )
    if concrete is not None and not np.all(rule.holds(concrete)):
        raise ValueError(f"{label} must {rule.demand}.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array + 0.0


def is_sparse(value: Any) -> bool:
    return isinstance(value, (BCOO, BCSR)) or hasattr(value, "tocoo")


def as_matrix(value: Any, label: str, rule: Rule = FINITE) -> Float[Array, "..."] | BCOO:
    """A float array, or a plain two-dimensional BCOO for any sparse matrix."""
    if not is_sparse(value):
        return as_array(value, label, rule)
    if isinstance(value, BCSR):
        value = value.to_bcoo()
    if isinstance(value, BCOO):
        if value.n_batch or value.n_dense:
            value = value.update_layout(n_batch=0, n_dense=0)
        data, indices = value.data, value.indices
    else:
        entries = value.tocoo()
        data, indices = entries.data, jnp.asarray(np.stack(entries.coords, axis=1), jnp.int32)
    if len(value.shape) != 2:
        raise ValueError(
            f"{label} is sparse with shape {value.shape}, but must be a matrix. "
            "To solve a batch, map over its entries with jax.vmap."
        )
    return BCOO((as_array(data, label, rule), indices), shape=value.shape)


def screen(tree: Tree) -> tuple[Tree, list[Check]]:
    """Evaluate every rule in `tree`, and replace the entries that break one by harmless numbers."""
    checks: list[Check] = []

    def visit(node: Any, label: str, rule: Rule) -> Any:
        if eqx.is_inexact_array(node):
            holds = rule.holds(node)
            checks.append(Check(jnp.all(holds), f"{label} must {rule.demand}."))
            return jnp.where(holds, node, rule.stand_in)
        if not isinstance(node, Checked):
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
