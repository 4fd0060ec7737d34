"""Linear maps with structure, for problems too large for a dense matrix."""

from ._algebra import adjoint, concatenate, stack
from ._base import Operator
from ._function import Function
from ._sparse import Sparse
from ._sparsify import sparsify
from ._structured import Diagonal, FiniteDifference, Identity, Marginals, Selection
from ._transforms import FFT, Convolution, MaskedFFT, Wavelet

__all__ = [
    "FFT",
    "Convolution",
    "Diagonal",
    "FiniteDifference",
    "Function",
    "Identity",
    "Marginals",
    "MaskedFFT",
    "Operator",
    "Selection",
    "Sparse",
    "Wavelet",
    "adjoint",
    "concatenate",
    "sparsify",
    "stack",
]
