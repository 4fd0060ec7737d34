"""The transforms of imaging: Fourier, convolution and wavelets. All treat the array as periodic."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._inputs import FINITE_COMPLEX, as_array
from ._algebra import Product
from ._base import Operator, Shape, Transform, as_complex, as_shape, squared_moduli
from ._structured import Diagonal

Values = Inexact[Array, "..."]
_MOST_MOMENTS = 10  # beyond which the roots that give the filter lose too many digits


def _as_axes(axes: Sequence[int] | None, shape: Shape, name: str) -> tuple[int, ...]:
    if not shape or 0 in shape:
        raise ValueError(f"{name}: shape is {shape}, but needs axes that are not empty.")
    rank = len(shape)
    axes = range(rank) if axes is None else axes
    valid = isinstance(axes, Sequence) and all(isinstance(a, int) and -rank <= a < rank for a in axes)
    if not valid or not 0 < len(axes) == len({axis % rank for axis in axes}):
        raise ValueError(f"{name}: axes must be a tuple of distinct axes of shape {shape}; got {axes!r}.")
    return tuple(sorted(axis % rank for axis in axes))


class _Orthonormal(Operator):
    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    def _gram(self) -> ArrayLike:
        return 1.0

    def _normal(self) -> ArrayLike:
        return 1.0


class FFT(_Orthonormal):
    """x ↦ `jnp.fft.fftn(x, axes=axes, norm="ortho")`, on arrays of `shape`. Frequency zero comes first."""

    in_shape: Shape = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: int | Sequence[int], axes: Sequence[int] | None = None) -> None:
        self.in_shape = as_shape(shape, "FFT: shape")
        self.axes = _as_axes(axes, self.in_shape, "FFT")

    def apply(self, x: Values) -> Values:
        return jnp.fft.fftn(x, axes=self.axes) * math.prod(self.in_shape[a] for a in self.axes) ** -0.5

    def transpose_apply(self, y: Values) -> Values:
        return self.apply(y)

    @property
    def _is_complex(self) -> bool:
        return True

    @property
    def _transform(self) -> Transform:
        return Transform("fourier", self.in_shape, self.axes)


class MaskedFFT(Product):
    """x ↦ mask ⊙ FFT(x), on arrays shaped like `mask`. Give its data zeros where the mask is zero.

    The mask may be traced, batched and differentiated. For the measured entries alone, write
    `Selection(mask) @ FFT(mask.shape)`.
    """

    def __init__(self, mask: ArrayLike, axes: Sequence[int] | None = None) -> None:
        self.outer = Diagonal(as_array(mask, "MaskedFFT: mask", FINITE_COMPLEX))
        self.inner = FFT(self.outer.in_shape, _as_axes(axes, self.outer.in_shape, "MaskedFFT"))


class Convolution(Operator):
    """x ↦ kernel ∗ x, on arrays of `shape`, as `scipy.ndimage.convolve(x, kernel, mode="wrap")`.

    The kernel has as many axes as x, and its centre at index `size // 2` of each. It is differentiable.
    """

    kernel: Values
    in_shape: Shape = eqx.field(static=True)

    def __init__(self, kernel: ArrayLike, shape: int | Sequence[int]) -> None:
        self.kernel, self.in_shape = self._array("kernel", kernel), as_shape(shape, "Convolution: shape")
        sizes = zip(self.kernel.shape, self.in_shape, strict=False)
        if not 0 < self.kernel.ndim == len(self.in_shape) or not all(0 < own <= size for own, size in sizes):
            raise ValueError(
                f"Convolution: kernel has shape {self.kernel.shape}, but x has shape {self.in_shape}. Give "
                "the kernel as many axes, none of them longer; one of length 1 leaves that axis alone."
            )

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    def _centred(self, dtype: Any) -> Values:
        """The kernel in x's shape and precision, with its centre first."""
        kernel = self.kernel.astype(jnp.promote_types(dtype, jnp.complex64) if self._is_complex else dtype)
        padded = jnp.pad(
            kernel, [(0, size - own) for own, size in zip(kernel.shape, self.in_shape, strict=True)]
        )
        return jnp.roll(padded, [-(own // 2) for own in kernel.shape], range(kernel.ndim))

    def apply(self, x: Values) -> Values:
        kernel = self._centred(jnp.result_type(x, 1.0))
        if jnp.iscomplexobj(kernel):
            return jnp.fft.ifftn(jnp.fft.fftn(kernel) * jnp.fft.fftn(as_complex(x)))
        return jnp.fft.irfftn(jnp.fft.rfftn(kernel) * jnp.fft.rfftn(x), self.in_shape, range(kernel.ndim))

    @property
    def _basis(self) -> Transform:
        return Transform("fourier", self.in_shape, tuple(range(len(self.in_shape))))

    @property
    def _eigenbasis(self) -> Transform:
        return self._basis

    def _eigenvalues(self, dtype: Any) -> Float[Array, "..."]:
        return squared_moduli(jnp.fft.fftn(self._centred(dtype)))


def _daubechies(moments: int) -> np.ndarray:
    """The low-pass filter h of least phase, with 2 · moments taps.

    |H|² = 2 cos²ᵖ(ω/2) P(sin²(ω/2)) with P(y) = Σ C(p − 1 + k, k) yᵏ over k < p. Each root y of P gives a
    pair z, 1/z with z + 1/z = 2 − 4y, and H takes the one inside the unit circle.
    """
    middles = 1 - 2 * np.roots([math.comb(moments - 1 + k, k) for k in reversed(range(moments))]) + 0j
    roots = middles + np.sqrt(middles**2 - 1)
    taps = np.poly([*np.where(abs(roots) < 1, roots, 1 / roots), *[-1] * moments]).real
    return taps * math.sqrt(2) / taps.sum()


class Wavelet(_Orthonormal):
    """The orthonormal Daubechies wavelet transform of an array of `shape`.

    The result has the same shape. Each level halves the leading corner along `axes`: its averages go in the
    first half, and its details in the second.

    Args:
        shape: The shape of x. Along `axes`, each size must be a multiple of 2 ** levels.
        levels: How often to halve.
        moments: The vanishing moments, from 1 to 10. The filter has twice as many taps, and 1 is Haar's.
        axes: The axes to transform; by default all.
    """

    in_shape: Shape = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    moments: int = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Sequence[int],
        levels: int = 3,
        *,
        moments: int = 2,
        axes: Sequence[int] | None = None,
    ) -> None:
        self.in_shape, self.levels, self.moments = as_shape(shape, "Wavelet: shape"), levels, moments
        self.axes = _as_axes(axes, self.in_shape, "Wavelet")
        if not isinstance(moments, int) or not 1 <= moments <= _MOST_MOMENTS:
            raise ValueError(
                f"Wavelet: moments must be an integer from 1 to {_MOST_MOMENTS}; got {moments!r}."
            )
        if not isinstance(levels, int) or levels < 1:
            raise ValueError(f"Wavelet: levels must be a positive integer; got {levels!r}.")
        if any(self.in_shape[axis] % 2**levels for axis in self.axes):
            raise ValueError(
                f"Wavelet: shape is {self.in_shape}, but {levels} levels need multiples of {2**levels}. "
                "Pad the array, or take fewer levels."
            )

    def apply(self, x: Values) -> Values:
        return self._analyse(jnp.asarray(x), self.levels)

    def _analyse(self, x: Values, levels: int) -> Values:
        for axis in self.axes:
            x = self._halve(x, axis)
        if levels == 1:
            return x
        corner = tuple(slice(size // 2 if axis in self.axes else None) for axis, size in enumerate(x.shape))
        return x.at[corner].set(self._analyse(x[corner], levels - 1))

    def _halve(self, x: Values, axis: int) -> Values:
        """Σₖ h[k] x[2i + k] for the low-pass filter, then for the high-pass one."""
        low = _daubechies(self.moments)
        high = low[::-1] * (-1) ** np.arange(len(low))
        phases = jnp.unstack(x.reshape(*x.shape[:axis], -1, 2, *x.shape[axis + 1 :]), axis=axis + 1)
        shifted = [jnp.roll(phases[k % 2], -(k // 2), axis) for k in range(len(low))]
        bands = [sum(tap * each for tap, each in zip(h.tolist(), shifted, strict=True)) for h in (low, high)]
        return jnp.concatenate(bands, axis)  # type: ignore
