"""Functions of complex arrays, as functions of real pairs. The inner product is Re Σ x̄ y."""

import abc
from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ...operators._pairs import real_matrix, to_pairs
from .._base import Prox, Traits
from .._builtin import Builtin, holds_complex, on_pairs, per_group
from ..forms._conic import Conic
from ..functions._kinked import L1, ElasticNet, Huber
from ..functions._linear import Linear, SquaredDistance, Zero
from ..functions._norms import GroupL2, L2Norm, LInfNorm
from ..functions._nuclear import Nuclear, NuclearBall
from ..functions._quadratic import LeastSquares
from ..numerics._arrays import Argument, Flag, Scalar, Shape, row_norms, unflatten
from ..sets._balls import L1Ball, L2Ball
from ._scaled_shifted import Scaled, Shifted
from ._sum import Sum


class _Wrapper(Builtin):
    """A function of pairs that is `f` of another array, with no bounds that the solver could read."""

    f: Builtin

    @property
    def _traits(self) -> Traits:
        return self.f._traits._replace(group_axes=None, homogeneous=False)

    @abc.abstractmethod
    def _argument(self, x: Argument) -> Argument: ...

    def _contains(self, x: Argument) -> Flag:
        return self.f._contains(self._argument(x))

    def _cost(self, x: Argument) -> Scalar:
        return self.f._cost(self._argument(x))

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        # The only sets here are balls, which are bounded in every direction.
        return (d, self.f._support(self._argument(d))[1]) if self._traits.is_set else super()._support(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return (d, self._cost(d)) if self.f._traits.homogeneous else super()._recession(d)


class _OfGroups(_Wrapper):
    """`GroupL2`, with both parts of a group's entries in that group."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=2)

    def _argument(self, x: Argument) -> Argument:
        return x.reshape(*x.shape[:-2], 2 * x.shape[-2])

    def _prox(self, v: Argument, step: Array) -> Argument:
        return self.f._prox(self._argument(v), per_group(step, 2)[..., 0] if step.ndim else step).reshape(
            v.shape
        )

    def _conic(self, shape: Shape, dtype: DTypeLike) -> Conic | None:
        return self.f._conic((*shape[:-2], 2 * shape[-2]), dtype)


class _OfModuli(_Wrapper):
    """z ↦ f(|z|), for an f that ignores signs. Its prox keeps each entry's phase."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(group_axes=1 if self.f._traits.separable else None)

    def _argument(self, x: Argument) -> Argument:
        return row_norms(x)[..., 0]

    def _prox(self, v: Argument, step: Array) -> Argument:
        # Just off zero, the ratio below is the prox's slope there, which its derivative needs.
        moduli = jnp.maximum(self._argument(v), jnp.finfo(v.dtype).tiny ** 0.4)
        return v * (self.f._prox(moduli, step[..., 0] if step.ndim else step) / moduli)[..., None]


class _OfEmbedding(_Wrapper):
    """A + iB ↦ f([[A, −B], [B, A]]) / 2. That real matrix has each singular value of A + iB twice."""

    def _argument(self, x: Argument) -> Argument:
        A, B = jnp.unstack(x, axis=-1)
        return jnp.block([[A, -B], [B, A]])

    def _cost(self, x: Argument) -> Scalar:
        return super()._cost(x) / 2

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        direction, bound = super()._support(d)
        return direction, bound / 2

    def _prox(self, v: Argument, step: Array) -> Argument:
        (m, n, _), E = v.shape, self.f._prox(self._argument(v), step)
        return jnp.stack([E[:m, :n] + E[m:, n:], E[m:, :n] - E[:m, n:]], axis=-1) / 2


def _paired(values: Any, shape: Shape) -> Float[Array, "*shape 2"]:
    return to_pairs(jnp.broadcast_to(values, shape))


@on_pairs.register
def _unchanged(f: Zero | L2Norm | L2Ball, shape: Shape) -> Prox:
    return f


@on_pairs.register
def _l1(f: L1, shape: Shape) -> Prox:
    return GroupL2._of(weight=f.weight)


@on_pairs.register
def _group_l2(f: GroupL2, shape: Shape) -> Prox:
    return _OfGroups(f)


@on_pairs.register
def _of_moduli(f: ElasticNet | Huber | L1Ball | LInfNorm, shape: Shape) -> Prox:
    return _OfModuli(f)


@on_pairs.register
def _nuclear(f: Nuclear | NuclearBall, shape: Shape) -> Prox:
    return _OfEmbedding(f if isinstance(f, Nuclear) else NuclearBall._of(radius=2 * f.radius))


@on_pairs.register
def _linear(f: Linear, shape: Shape) -> Prox:
    return Linear._of(c=_paired(unflatten(f.c, shape), shape))


@on_pairs.register
def _squared_distance(f: SquaredDistance, shape: Shape) -> Prox:
    weight = jnp.broadcast_to(f.weight[..., None], (*shape, 2)) if f.weight.ndim else f.weight
    return SquaredDistance._of(target=_paired(f.target, shape), weight=weight)


@on_pairs.register
def _least_squares(f: LeastSquares, shape: Shape, complex_input: bool = True) -> Prox:
    return LeastSquares._of(F=real_matrix(f.F, complex_input), y=to_pairs(f._target()).ravel())


@on_pairs.register
def _scaled(f: Scaled, shape: Shape) -> Prox:
    return Scaled._of(c=f.c, f=on_pairs(f.f, shape))


@on_pairs.register
def _shifted(f: Shifted, shape: Shape) -> Prox:
    return Shifted._of(f=on_pairs(f.f, shape), offset=_paired(f.offset, shape))


@on_pairs.register
def _sum(f: Sum, shape: Shape) -> Prox:
    return Sum(tuple(on_pairs(part, shape) for part in f.parts))


def on_reals(f: Prox, shape: Shape) -> Prox:
    """f of a real x, with real data."""
    if not holds_complex(f):
        return f
    if isinstance(f, LeastSquares):
        return _least_squares(f, shape, complex_input=False)
    if isinstance(f, Scaled):
        return Scaled._of(c=f.c, f=on_reals(f.f, shape))
    if isinstance(f, Sum):
        return Sum(tuple(on_reals(part, shape) for part in f.parts))
    raise TypeError(
        f"{type(f).__name__} has complex data, but Problem was told that its x is real. Pass the data's real "
        "part, or move the function to Penalty(Identity(shape), 0, function)."
    )
