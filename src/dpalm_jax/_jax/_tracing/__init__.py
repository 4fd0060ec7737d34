"""A user's function, traced while their call runs.

The solver is traced only when the program is lowered, in 64-bit mode. Python code that ran then would see
other types, other random numbers and the last value of a loop's variable. So the solver is given a jaxpr.
"""

from ._context import equations, inner_jaxprs, is_ref
from ._program import wide_types
from ._traced import Traced, effects_in, is_traced, trace, without_checks

__all__ = [
    "Traced",
    "effects_in",
    "equations",
    "inner_jaxprs",
    "is_ref",
    "is_traced",
    "trace",
    "wide_types",
    "without_checks",
]
