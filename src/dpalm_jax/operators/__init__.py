"""Linear maps with structure, for problems too large for a dense matrix."""

from ._base import Operator
from ._function import Function
from ._sparse import Sparse
from ._structured import Diagonal, FiniteDifference, Identity, Marginals, Selection

__all__ = [
    "Diagonal",
    "FiniteDifference",
    "Function",
    "Identity",
    "Marginals",
    "Operator",
    "Selection",
    "Sparse",
]
