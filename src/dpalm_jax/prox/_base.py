"""The base class of every function and set, and what the solvers may ask of one."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._inputs import Checked


class Piecewise(NamedTuple):
    """A separable function that an interior-point method can follow. Each field broadcasts to x.

    f(x) = Σ ½ curvature x² + slope x + jump max(x − kink, 0) − barrier (log(x − lower) + log(upper − x))
    on lower ≤ x ≤ upper, up to a constant. Infinite and equal bounds have no barrier term.
    """

    lower: ArrayLike = -jnp.inf
    upper: ArrayLike = jnp.inf
    curvature: ArrayLike = 0.0
    slope: ArrayLike = 0.0
    kink: ArrayLike = 0.0
    jump: ArrayLike | None = None  # None: no kink
    barrier: ArrayLike | None = None  # None: hard bounds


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
        from ._sum import add  # the calculus builds on this class

        return add(self, other)

    __radd__ = __add__  # `sum` starts from 0

    def __mul__(self, factor: Any) -> "Prox":
        from ._calculus import Scaled

        return Scaled(factor, self)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that `numpy_scalar * f` reaches __rmul__

    # What follows lets the solvers do better. Each default is safe for any convex function.

    @property
    def _separable(self) -> bool:
        """Whether f is a sum over entries, so that `prox` accepts a step shaped like v."""
        return False

    @property
    def _is_set(self) -> bool:
        """Whether f is 0 on a set and `inf` elsewhere."""
        return False

    def _shape(self) -> tuple[int, ...] | None:
        """The shape of x that the parameters suggest, if any."""
        return None

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise a ValueError, naming the argument and the remedy, unless f applies to x of this shape."""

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

    def _with_barrier(self, mu: Float[Array, ""]) -> "Prox":
        """f with its bounds and inequalities replaced by a log barrier of weight mu."""
        return self
