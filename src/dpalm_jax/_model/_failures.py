"""The messages of a solve that fails, among them one for each set of terms that may conflict."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ._names import members, paths
from ._problem import Problem

_OPT_OUT = " Pass throw=False to get each item's status instead of this error."
_CODES = 2**29  # with one more bit, and the other causes, they fit in an int32


@dataclasses.dataclass(frozen=True)
class Failures(Sequence[str]):
    """A compiled program raises by an index. Past the `causes`, its digits are the terms that conflict."""

    causes: tuple[str, ...]
    terms: tuple[str, ...]

    @classmethod
    def of(cls, causes: Sequence[str], problem: Problem) -> "Failures":
        pairs = zip(paths(problem.constraints), members(problem.constraints), strict=True)
        names = (
            f"constraints{path} ({type(term).__name__})" if path else f"its {type(term).__name__}"
            for path, term in pairs
        )
        return cls(tuple(causes), tuple(names))

    @property
    def _digits(self) -> int:
        return min(len(self.terms), int(math.log(_CODES, max(len(self.terms), 1) + 1)))

    def index_of_conflict(self, conflicts: Bool[Array, " terms"]) -> Int[Array, ""]:
        rank = jnp.cumsum(conflicts, dtype=jnp.int32) - 1
        powers = jnp.asarray(np.r_[(len(self.terms) + 1) ** np.arange(self._digits), 0], jnp.int32)
        digits = jnp.where(conflicts, jnp.arange(1, len(self.terms) + 1, dtype=jnp.int32), 0)
        code = jnp.sum(digits * powers[jnp.clip(rank, 0, self._digits)], dtype=jnp.int32)
        return len(self.causes) + 2 * code + (rank >= self._digits).any().astype(jnp.int32)

    def __len__(self) -> int:
        return len(self.causes) + 2 * (len(self.terms) + 1) ** self._digits

    def __getitem__(self, index: Any) -> Any:
        if index < len(self.causes):
            return self.causes[index] + _OPT_OUT
        if index >= len(self):
            raise IndexError(index)
        (code, has_more), names = divmod(index - len(self.causes), 2), []
        while code:
            code, digit = divmod(code, len(self.terms) + 1)
            names.append(self.terms[digit - 1])
        cause = "The sets in its objective do not meet."
        if names:
            cause = (
                f"No x in the objective's domain meets {' and '.join(names + ['further terms'] * has_more)}. "
                "Solution.certificate.dual shows the rows that conflict, and Soft(term) lets a term give way."
            )
        return f"INFEASIBLE: the problem is infeasible. {cause}{_OPT_OUT}"
