"""From the user's pytrees to flat vectors, with errors that name the argument."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import known


@dataclasses.dataclass(frozen=True)
class TreeShape:
    """How a pytree of arrays lies in one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "TreeShape":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(tuple(np.shape(leaf)) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Float[Array, " size"]) -> Any:
        pieces = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1].tolist())
        return self.structure.unflatten(
            [p.reshape(shape) for p, shape in zip(pieces, self.shapes, strict=False)]
        )

    def __str__(self) -> str:
        return str(self.structure.unflatten([list(shape) for shape in self.shapes]))


def flat(tree: Any, dtype: Any) -> Float[Array, " size"]:
    leaves = [jnp.asarray(leaf).astype(dtype).ravel() for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros(0, dtype), *leaves])


def real_arrays(tree: Any, name: str) -> Any:
    def convert(leaf: Any) -> Any:
        if not eqx.is_array_like(leaf) or jnp.iscomplexobj(leaf):
            found = "complex numbers" if eqx.is_array_like(leaf) else f"a {type(leaf).__name__}"
            raise TypeError(
                f"{name} must be real arrays, or a pytree of them; got {found}. Leave the rest out, "
                "and write a complex number as two real ones."
            )
        return leaf if eqx.is_array(leaf) else np.asarray(leaf)

    return jax.tree.map(convert, tree)


def float_type(x0: Any) -> Any:
    dtype = jnp.result_type(float, *jax.tree.leaves(x0))
    return jnp.promote_types(dtype, jnp.float32)


def bound_leaves(bound: Any, name: str, x: TreeShape, absent: float) -> list[Any]:
    """A leaf for each of x's. One of `bound` may stand for a branch of x, and None for no bound."""
    like = x.structure.unflatten(range(len(x.shapes)))
    try:
        try:
            leaves = x.structure.flatten_up_to(bound)
        except ValueError:
            leaves = []

            def repeat(leaf: Any, branch: Any) -> None:
                leaves.extend([leaf] * len(jax.tree.leaves(branch)))

            jax.tree.map(repeat, bound, like, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f"{name} must be a number or a pytree like x0, which is {x}; got {jax.tree.structure(bound)}. "
            "Give None for a part without a bound."
        ) from None
    leaves = [
        absent if leaf is None else jnp.asarray(leaf) if isinstance(leaf, (list, tuple)) else leaf
        for leaf in leaves
    ]
    for leaf, shape in zip(leaves, x.shapes, strict=True):
        if not eqx.is_array_like(leaf) or jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} must hold a real array for each of x0's, which is {x}; got {leaf!r}.")
        sizes = np.shape(leaf)
        if len(sizes) > len(shape) or any(
            a not in (1, b) for a, b in zip(sizes[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(
                f"{name} has a leaf of shape {sizes}, which does not broadcast to x0's {shape}. To solve a "
                "batch, map over it with jax.vmap."
            )
    return real_arrays(leaves, name)


def check_order(lower: list[Any], upper: list[Any]) -> None:
    for low, high in zip(map(known, lower), map(known, upper), strict=True):
        if (
            low is not None
            and high is not None
            and not np.all((low <= high) & (low < np.inf) & (high > -np.inf))
        ):
            raise ValueError("lower must be at most upper, and neither NaN. Give -inf and inf for no bound.")


class OnVector(eqx.Module):
    """The user's three functions as one, of a flat x."""

    f: Callable[[Any], Any]
    equalities: Callable[[Any], Any] | None
    inequalities: Callable[[Any], Any] | None
    x: TreeShape = eqx.field(static=True)

    def __check_init__(self) -> None:
        for name in ("f", "equalities", "inequalities"):
            function = getattr(self, name)
            if not callable(function) and (name == "f" or function is not None):
                raise TypeError(
                    f"{name} must be a function of x; got a {type(function).__name__}."
                    + (" For several constraints, return a tuple from one function." if name != "f" else "")
                )

    def __call__(self, vector: Float[Array, " n"]) -> tuple[Array, Any, Any]:
        def result(name: str) -> Any:
            function = getattr(self, name)
            tree = real_arrays(
                None if function is None else function(self.x.unflatten(vector)), f"What {name} returns"
            )
            if any(leaf.dtype == bool for leaf in jax.tree.leaves(tree)):
                raise TypeError(
                    f"{name} returned a comparison. Return a difference: a - b for a <= b or a == b."
                )
            return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(vector.dtype), tree)

        f = result("f")
        if not eqx.is_array(f) or f.size != 1:
            raise ValueError(
                f"f must return one number; got {TreeShape.of(f)}. Sum its terms, or map over a batch "
                "with jax.vmap."
            )
        return f.reshape(()), result("equalities"), result("inequalities")
