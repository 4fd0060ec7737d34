"""A canonicalised model: from the user's parameters to the user's variables, in JAX alone."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import Problem, Solution, solve
from ._program import ConeProgram

ABSENT = -1


class Source(NamedTuple):
    """How a parameter of the cone program follows from one of the user's."""

    parameter: int
    entries: Int[np.ndarray, " k"]  # positions in the row-major flattening
    logarithm: bool


class Output(NamedTuple):
    """Where a variable's entries are in x or in the multipliers. `ABSENT` marks a structural zero."""

    positions: Int[np.ndarray, "..."]
    is_dual: bool


# Compared by identity, so that it can be a static argument of `jit`.
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    program: ConeProgram
    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # the name and shape of each
    sources: tuple[Source, ...]
    outputs: tuple[Output, ...]
    maximize: bool
    gp: bool

    def problem(self, values: Sequence[Float[Array, "..."]], dtype: Any) -> Problem:
        return self.program.problem(self._vectors(values, dtype), dtype)

    def solve(
        self, values: Sequence[Float[Array, "..."]], dtype: Any, options: dict[str, Any]
    ) -> tuple[tuple[Float[Array, "..."], ...], Solution]:
        """One item's outputs, and the cone program's solution with the objective in the user's terms."""
        solution = solve(self.problem(values, dtype), **options)
        objective = solution.objective + self.program.offset(self._vectors(values, dtype), dtype)
        objective = -objective if self.maximize else objective
        solution = eqx.tree_at(lambda s: s.objective, solution, jnp.exp(objective) if self.gp else objective)
        return tuple(self._read(output, solution) for output in self.outputs), solution

    def _vectors(self, values: Sequence[Float[Array, "..."]], dtype: Any) -> list[Float[Array, " _"]]:
        vectors = []
        for source in self.sources:
            vector = values[source.parameter].astype(dtype).ravel()[source.entries]
            vectors.append(_logarithm(vector) if source.logarithm else vector)
        return vectors

    def _read(self, output: Output, solution: Solution) -> Float[Array, "..."]:
        if output.is_dual:
            return self.program.multipliers(solution.dual)[output.positions]
        value = jnp.where(output.positions == ABSENT, 0, solution.x[output.positions])
        return jnp.exp(value) if self.gp else value


def _logarithm(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """NaN where an entry is not positive, which `solve` reports, but with a derivative of zero there."""
    positive = vector > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, vector, 1)), jnp.nan)
