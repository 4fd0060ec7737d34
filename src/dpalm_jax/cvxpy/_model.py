"""A canonicalised model: from the user's parameters to the user's variables, in JAX alone."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import Problem, Solution, solve
from .._jax._errors import raise_if
from ._affine import as_index
from ._attributes import Demand
from ._formulas import Formula, evaluate
from ._program import ProblemBuilder

ABSENT = -1


class Inputs(NamedTuple):
    """The user's parameters, and those that are computed from them."""

    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # the name and shape of each of the user's
    ids: tuple[int, ...]
    formulas: dict[int, Formula]
    demands: tuple[Demand, ...]  # in the order of `ids` and `formulas`

    def screened(self, values: Sequence[Any], dtype: Any) -> tuple[dict[int, Array], list[Bool[Array, ""]]]:
        """Every value by id, and whether each demand is met. A value that breaks one is replaced by ones."""
        every, passed = dict(zip(self.ids, values, strict=True)), []
        for identifier in (*self.ids, *self.formulas):
            formula = self.formulas.get(identifier)
            value = every[identifier] if formula is None else evaluate(formula, every, dtype)
            for demand in self.demands:
                if demand.parameter == identifier:
                    passed.append(jnp.all(demand.holds(jax.lax.stop_gradient(jnp.asarray(value)))))
                    value = jnp.where(passed[-1], value, 1)
            every[identifier] = value.astype(dtype)
        return every, passed

    def verdict(self, passed: list[Bool[Array, ""]], dtype: Any, throw: bool) -> Float[Array, ""]:
        """Zero, or NaN if a demand is not met. As part of the cost, that makes `solve` report the item."""
        failed = ~jnp.stack(passed)
        cost = jnp.where(failed.any(), jnp.nan, jnp.zeros((), dtype))
        if not throw:
            return cost
        messages = [f"INVALID_DATA: {demand.message}" for demand in self.demands]
        return raise_if(cost, failed.any(), messages, failed.argmax())


class Source(NamedTuple):
    """How a parameter of the cone program follows from one of the `Inputs`."""

    parameter: int  # its id
    entries: Int[np.ndarray, " k"]  # positions in the row-major flattening
    logarithm: bool


class Output(NamedTuple):
    """Where a variable's entries are in x or in the multipliers. `ABSENT` marks a structural zero."""

    positions: Int[np.ndarray, "..."]
    is_dual: bool

    def renumbered(self, program: ProblemBuilder) -> "Output":
        """From the rows and columns of CVXPY's form to those of the program."""
        place = program.place_of_row if self.is_dual else program.place_of_column
        return self._replace(
            positions=as_index(np.where(self.positions == ABSENT, ABSENT, place[self.positions]))
        )


# Compared by identity, so that it can be a static argument of `jit`.
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    program: ProblemBuilder
    inputs: Inputs
    sources: tuple[Source, ...]
    outputs: tuple[Output, ...]
    maximize: bool
    gp: bool
    routes: str

    def problem(self, values: Sequence[Float[Array, "..."]], dtype: Any) -> Problem:
        return self.program.problem(self._vectors(values, dtype), dtype)

    def solve(
        self, values: Sequence[Float[Array, "..."]], dtype: Any, init: Any, options: dict[str, Any]
    ) -> tuple[tuple[Float[Array, "..."], ...], Solution]:
        """One item's outputs, and the program's solution, with a flat x and the user's objective."""
        every, passed = self.inputs.screened(values, dtype)
        program, vectors = self.program, self._flattened(every, dtype)
        verdict = self.inputs.verdict(passed, dtype, options.get("throw", True)) if passed else None
        if isinstance(init, Solution) and program.is_solved_by(init):
            init = eqx.tree_at(lambda s: s.x, init, program.blocks_of(init.x))
        solution = solve(program.problem(vectors, dtype, verdict), init=init, **options)
        objective = solution.objective + program.offset(vectors, dtype)
        objective = -objective if self.maximize else objective
        flat = (jnp.concatenate(jax.tree.leaves(x)) for x in (solution.x, solution.certificate.x))
        solution = eqx.tree_at(
            lambda s: (s.objective, s.x, s.certificate.x),
            solution,
            (jnp.exp(objective) if self.gp else objective, *flat),
        )
        return tuple(self._read(output, solution, vectors) for output in self.outputs), solution

    def _vectors(self, values: Sequence[Float[Array, "..."]], dtype: Any) -> list[Float[Array, " _"]]:
        return self._flattened(self.inputs.screened(values, dtype)[0], dtype)

    def _flattened(self, values: dict[int, Array], dtype: Any) -> list[Float[Array, " _"]]:
        vectors = []
        for source in self.sources:
            vector = values[source.parameter].ravel()[source.entries]
            vectors.append(_logarithm(vector) if source.logarithm else vector)
        for derive in self.program.derived:
            vectors.append(derive(vectors, dtype))
        return vectors

    def _read(self, output: Output, solution: Solution, vectors: list[Array]) -> Float[Array, "..."]:
        if output.is_dual:
            return self.program.multipliers(solution.dual, vectors)[output.positions]
        value = jnp.where(output.positions == ABSENT, 0, solution.x[output.positions])
        return jnp.exp(value) if self.gp else value


def _logarithm(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """NaN where an entry is not positive, which `solve` reports, but with a derivative of zero there."""
    positive = vector > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, vector, 1)), jnp.nan)
