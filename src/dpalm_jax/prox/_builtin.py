"""What the library's own functions share: conversion of the point, and checks of shape."""

import abc
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import FINITE, Rule, known
from ..operators._pairs import from_pairs, to_pairs
from ._base import Prox, Traits
from .numerics._arrays import (
    Argument,
    Flag,
    Scalar,
    Shape,
    as_argument,
    broadcasts,
    fit,
    is_flattening,
    largest,
    margin,
    zero,
)

BATCH_HINT = "To solve a batch, map over its leading axis with jax.vmap."

Interval = tuple[Float[Array, "..."], Float[Array, "..."]]


@functools.singledispatch
def on_pairs(f: Prox, shape: Shape) -> Prox:
    """f of a complex x of `shape`, as a function of real pairs. `_complex.py` registers those that exist."""
    raise TypeError(
        f"{type(f).__name__} is defined only for real numbers, but its argument is complex. If x is meant "
        "to be real, pass real=True to Problem."
    )


def holds_complex(f: Prox) -> bool:
    """Whether a parameter is complex. What a user's own function holds is its own affair."""
    if not isinstance(f, Builtin):
        return False
    held = jax.tree.leaves(f, is_leaf=lambda node: node is not f and isinstance(node, Prox))
    return any(holds_complex(node) if isinstance(node, Prox) else jnp.iscomplexobj(node) for node in held)


class Builtin(Prox):
    """A function given as a finite `_cost` on the domain that `_contains` describes."""

    _default_rule: ClassVar[Rule] = FINITE
    _entrywise: ClassVar[tuple[str, ...]] = ()  # fields that broadcast to x
    _flat: ClassVar[tuple[str, ...]] = ()  # the same, but also accepted as a flat vector or a column
    _scalars: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # The solvers would use the inherited cost, bounds and merging rules, and ignore the override.
        if not cls.__module__.startswith(__package__ or ""):
            raise TypeError(
                f"{cls.__name__} subclasses a built-in function, which is final. "
                "Subclass prox.Prox, and hold the built-in in a field."
            )
        super().__init_subclass__(**kwargs)

    def __call__(self, x: Any) -> Scalar:
        """The value f(x), which is `inf` outside the domain."""
        x = as_argument(x)
        self._check_shape(x.shape)
        if jnp.iscomplexobj(x) or holds_complex(self):
            return on_pairs(self, x.shape)(to_pairs(x))
        return jnp.where(self._contains(x), self._cost(x), jnp.inf)

    def prox(self, v: Any, step: Any) -> Argument:
        """The minimiser of f(x) + ‖x − v‖² / (2 step), for a positive `step`."""
        v = as_argument(v)
        self._check_shape(v.shape)
        if jnp.iscomplexobj(v) or holds_complex(self):
            steps = jnp.expand_dims(jnp.asarray(step), -1)
            return from_pairs(on_pairs(self, v.shape).prox(to_pairs(v), steps))
        array = jnp.asarray(step, v.dtype)
        if array.size == 1:
            return self._prox(v, array.reshape(()))
        self._check_step(array.shape, known(step), v.shape)
        return self._prox(v, fit(array, v))

    def _check_step(self, own: Shape, values: np.ndarray | None, shape: Shape) -> None:
        grouped = self._traits.group_axes is not None
        if not (grouped and broadcasts(own, shape)):
            wanted = f"broadcast to v's shape {shape}" if grouped else "be a scalar"
            raise ValueError(f"{self._label('step')} has shape {own}, but must {wanted}. {BATCH_HINT}")
        if values is not None and (size := self._traits.group_size(shape)) > 1:
            groups = np.broadcast_to(values, shape).reshape(-1, size)
            if np.any(groups != groups[:, :1]):
                raise ValueError(
                    f"{self._label('step')} must be the same within each group of {size} entries."
                )

    @abc.abstractmethod
    def _prox(self, v: Argument, step: Float[Array, "..."]) -> Argument:
        """`prox` of checked arguments. A step of zero projects on the domain."""

    @abc.abstractmethod
    def _cost(self, x: Argument) -> Scalar: ...

    def _contains(self, x: Argument) -> Flag:
        """Whether x is in the domain, up to rounding."""
        return jnp.asarray(True)

    @property
    def _traits(self) -> Traits:
        return Traits(restricted=False)

    def _interval(self) -> Interval | None:
        """The least and greatest value of each entry, if the domain is known to be a box."""
        return None if self._traits.restricted else (jnp.asarray(-jnp.inf), jnp.asarray(jnp.inf))

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """An instance made of arrays that are already checked."""
        instance = object.__new__(cls)
        for name, value in fields.items():
            object.__setattr__(instance, name, value)
        return instance

    def _shapes(self, names: tuple[str, ...]) -> dict[str, Shape]:
        return {name: jnp.shape(value) for name in names if (value := getattr(self, name)) is not None}

    def _shape(self) -> Shape | None:
        flat = [shape[:1] if shape[1:] == (1,) else shape for shape in self._shapes(self._flat).values()]
        return agree(self, [*self._shapes(self._entrywise).values(), *flat])

    def _check_shape(self, shape: Shape) -> None:
        for name, own in self._shapes(self._scalars).items():
            if np.prod(own) != 1:
                raise ValueError(f"{self._label(name)} has shape {own}, but must be a scalar. {BATCH_HINT}")
        for name, own in self._shapes(self._entrywise + self._flat).items():
            if not (broadcasts(own, shape) or (name in self._flat and is_flattening(own, shape))):
                raise ValueError(
                    f"{self._label(name)} has shape {own}, which does not broadcast to x's shape {shape}. "
                    f"Pass a scalar or an array shaped like x. {BATCH_HINT}"
                )

    def _check_one_per_row(self, name: str, shape: Shape) -> None:
        own = jnp.shape(getattr(self, name))
        if not (broadcasts(own, shape[:-1]) or own == (*shape[:-1], 1)):
            raise ValueError(
                f"{self._label(name)} has shape {own}, but x has shape {shape}. Pass a scalar, or one "
                f"value for each vector along x's last axis: shape {shape[:-1]}. {BATCH_HINT}"
            )

    def _check_axes(self, shape: Shape, fits: bool, wanted: str) -> None:
        if not fits:
            raise ValueError(
                f"{type(self).__name__}: x has shape {shape}, but must {wanted}. "
                "In a Problem, set it with `shape`."
            )


class Separable(Builtin):
    """A sum of functions of one entry each."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=0)


class Set(Builtin):
    """The function that is 0 on a closed convex set and `inf` elsewhere."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(is_set=True, restricted=True)

    def _cost(self, x: Argument) -> Scalar:
        return zero(x)

    def _contains(self, x: Argument) -> Flag:
        return largest(x - self._prox(x, zero(x))) <= margin(largest(x))


class Cone(Set):
    """A closed convex cone."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(homogeneous=True)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return d - self._prox(d, zero(d)), zero(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return self._prox(d, zero(d)), zero(d)


class Sublinear(Builtin):
    """A finite, positively homogeneous function, such as a norm."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(homogeneous=True)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return d, self._cost(d)


def agree(f: Prox, suggestions: list[Shape | None]) -> Shape | None:
    """The suggested shape that f accepts, or else the largest, which `_check_shape` will explain."""
    shapes = sorted((s for s in suggestions if s), key=lambda s: (np.prod(s), len(s)), reverse=True)
    if len(set(shapes)) > 1:
        rank = max(map(len, shapes))
        joint = tuple(max(s[-axis] for s in shapes if len(s) >= axis) for axis in range(rank, 0, -1))
        for shape in [*shapes, joint]:
            try:
                f._check_shape(shape)
            except ValueError:
                continue
            return shape
    return shapes[0] if shapes else None


def prox_of(f: Prox, v: Argument, step: Float[Array, "..."]) -> Argument:
    """The prox of a wrapped function, for a step that a zero factor may have made zero."""
    if isinstance(f, Builtin):
        return f._prox(v, step)
    return jnp.asarray(f.prox(v, positive(step)), v.dtype)


def per_group(step: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
    """A scalar step as it is, and one shaped like v with its last `axes` axes cut to a length of one."""
    return step[(..., *[slice(1)] * axes)] if step.ndim else step


def positive(step: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(step > 0, step, step + jnp.finfo(step.dtype).eps ** 2)


def contains(f: Prox, x: Argument) -> Flag:
    return f._contains(x) if isinstance(f, Builtin) else jnp.asarray(f(x)) != jnp.inf


def interval(f: Prox) -> Interval | None:
    return f._interval() if isinstance(f, Builtin) else None


def check_function(label: str, f: Any) -> Prox:
    if not isinstance(f, Prox):
        raise TypeError(f"{label} must be an instance of prox.Prox, such as prox.L1(), not {f!r}.")
    return f
