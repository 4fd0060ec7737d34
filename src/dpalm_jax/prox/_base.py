"""The base class of every function and set, and what the solvers may ask of one."""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._inputs import Checked
from .forms._conic import Conic
from .forms._piecewise import Piecewise


# Sums and multiples are themselves subclasses of `Prox`, so their own files register these two.
@functools.singledispatch
def add(f: Any, g: Any) -> "Prox":
    raise NotImplementedError


@functools.singledispatch
def multiply(f: Any, factor: Any) -> "Prox":
    raise NotImplementedError


class Traits(NamedTuple):
    """What a function's type and shapes tell of it. The defaults are safe for any convex function."""

    # How many last axes hold one of the independent groups that f sums over, or None if it has no groups.
    # With groups, `prox` accepts a step shaped like v that is constant within each.
    group_axes: int | None = None
    is_set: bool = False  # f is 0 on a set, and `inf` elsewhere
    restricted: bool = True  # the domain may be less than the whole space
    homogeneous: bool = False  # f(cx) = c f(x) for c > 0, so the conjugate is a set

    @property
    def separable(self) -> bool:
        """Whether f is a sum over entries."""
        return self.group_axes == 0

    def group_size(self, shape: tuple[int, ...]) -> int:
        """The flattened x falls into consecutive independent groups of this many entries."""
        return math.prod(shape if self.group_axes is None else shape[len(shape) - self.group_axes :])


class Prox(Checked):
    """A closed convex function, known by its value and its proximal operator.

    Subclass it and write `__call__` and `prox`. Its arrays are differentiable, whether they are fields
    or are closed over.
    """

    @abc.abstractmethod
    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, ""]:
        """The value f(x), which is `inf` outside the domain."""

    @abc.abstractmethod
    def prox(self, v: Float[Array, "*shape"], step: ArrayLike) -> Float[Array, "*shape"]:
        """The minimiser of f(x) + ‖x − v‖² / (2 step), for a positive scalar `step`."""

    def __add__(self, other: "Prox") -> "Prox":
        return add(self, other)

    __radd__ = __add__  # `sum` starts from 0

    def __mul__(self, factor: Any) -> "Prox":
        return multiply(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that `numpy_scalar * f` reaches __rmul__

    def _shape(self) -> tuple[int, ...] | None:
        """The shape of x that the parameters suggest, if any."""
        return None

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise a ValueError, naming the argument and the remedy, unless f applies to x of this shape."""

    # All that the engines ask of a function, beside its prox. Each default is safe for any convex function.

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _cost(self, x: Float[Array, "*shape"]) -> Float[Array, ""]:
        """f(x) for an x that `prox` returned: rounding must not put it outside the domain."""
        value = jnp.asarray(self(x), x.dtype)
        return jnp.where(value == jnp.inf, 0, value)

    def _support(self, d: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, ""]]:
        """A direction e near d in which the domain is bounded, and an upper bound on ⟨e, x⟩ over it."""
        return jnp.zeros_like(d), jnp.zeros((), d.dtype)

    def _recession(self, d: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, ""]]:
        """A direction e near d along which f grows at most linearly, and an upper bound on that slope."""
        return jnp.zeros_like(d), jnp.zeros((), d.dtype)

    def _piecewise(self) -> Piecewise | None:
        """f as a `Piecewise`, if its type always has that form."""
        return None

    def _conic(self, shape: tuple[int, ...], dtype: DTypeLike) -> Conic | None:
        """f as a `Conic`, if its type always has that form."""
        form = self._piecewise()
        return None if form is None else Conic(form.flattened(shape, dtype), 0, Piecewise(), ())

    def _with_barrier(self, mu: Float[Array, ""]) -> "Prox":
        """f with its bounds and inequalities replaced by a log barrier of weight mu."""
        return self
