"""Hard constraints on a network's output."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import AdaptiveALM, Between, Factor, InSet, Penalty, Problem, Solution, factorize, prox, solve
from .._inputs import as_array
from .._model._names import children
from .._model._prepare import data_dtype
from .._model._terms import Soft, Term
from ._base import Layer, as_input, as_options
from ._storage import Constant, Frozen, is_concrete


class ProjectionLayer(Layer):
    """Maps y to the nearest point that meets `constraints` and lies in `set`. It has nothing to train.

    It factorises once, at its first call or trace, and keeps the factor. A checkpoint holds the constraints
    but not the factor, which a loaded layer makes anew.

    Args:
        constraints: One term, or a list or dictionary of terms, as in `Problem`.
        set: A set from `prox`, such as a `Box`. The output is exactly inside it, while `constraints` hold
            to the tolerance.
        shape: The shape of y, where no operator tells it.
        **options: Keywords of `dpalm_jax.solve`, such as `rtol` or `derivative`.

    Attributes:
        shape: The shape of the input and of the output.
    """

    _data: Frozen
    shape: tuple[int, ...] = eqx.field(static=True)
    _options: Constant = eqx.field(static=True)

    def __init__(
        self, constraints: Any = (), set: prox.Prox | None = None, *, shape: Any = None, **options: Any
    ) -> None:
        if isinstance(constraints, prox.Prox):
            raise TypeError(
                "ProjectionLayer: constraints must be terms such as Equal(A, b). Pass a set as set=."
            )
        if set is not None and not isinstance(set, prox.Prox):
            raise TypeError(
                f"ProjectionLayer: set must be a set from dpalm_jax.prox; got {type(set).__name__}. "
                "Pass several terms as one list."
            )
        region = Problem(prox.Zero() if set is None else set, constraints, shape)
        if any(isinstance(term, Penalty) for term in region._terms):
            raise TypeError(
                "ProjectionLayer: constraints has a Penalty, which is a cost. Use a ProblemLayer."
            )
        self._data = Frozen((region.constraints, set))
        self.shape = region.shape  # type: ignore
        self._options = as_options(self, options)

    def problem(self, y: ArrayLike, shift: Any = None) -> Problem:
        """The projection of `y`.

        Args:
            y: The point to project.
            shift: What to add to the right-hand sides, for constraints that depend on the input: an array
                for one term, a list with an array or `None` for each, or a dictionary for those that have
                names. The factor still serves.
        """
        constraints, set = self._data.thaw()
        y = as_input(y, "ProjectionLayer: y", self.shape)
        return _projection(y, _shifted(constraints, shift), set)

    def solve(self, *inputs: Any, **options: Any) -> Solution:
        """The whole `Solution` for `y` and, optionally, `shift`. `options` override the layer's own."""
        problem, options = self.problem(*inputs), self._options.value | options
        solver = options.get("solver", AdaptiveALM())
        if "factor" not in options and self._data.packed is not None and is_concrete(solver):
            options["factor"] = self._factor(solver, data_dtype(problem))
        return solve(problem, **options)

    def _factor(self, solver: Any, dtype: Any) -> Factor:
        def compute() -> Factor:
            return factorize(_projection(jnp.zeros(self.shape, dtype), *self._data.thaw()), solver)

        return self._data.once((self._data.structure, self.shape, Constant(solver), dtype), compute)


def _projection(y: Float[Array, "..."], constraints: Any, set: prox.Prox | None) -> Problem:
    distance = prox.SquaredDistance(y)
    return Problem(distance if set is None else distance + set, constraints, y.shape)


def _shifted(constraints: Any, shift: Any, label: str = "ProjectionLayer: shift") -> Any:
    if shift is None:
        return constraints
    if isinstance(constraints, Soft):
        return Soft(_shifted(constraints.term, shift, label))
    if isinstance(constraints, Term):
        return _shifted_term(constraints, shift, label)
    terms, structure = children(constraints), jax.tree.structure(constraints, lambda n: n is not constraints)
    if isinstance(constraints, (list, tuple)) and not isinstance(shift, Mapping):
        if not isinstance(shift, (list, tuple)) or len(shift) != len(terms):
            raise ValueError(
                f"{label} must be a list of {len(terms)}, like constraints, with None for a term that stays."
            )
        shift = dict(zip(terms, shift, strict=True))
    if not isinstance(shift, Mapping) or shift.keys() - terms.keys():
        raise ValueError(f"{label} must be a dictionary with some of the constraints' names: {list(terms)}.")
    return structure.unflatten(
        [_shifted(term, shift.get(name), f"{label}[{name!r}]") for name, term in terms.items()]
    )


def _shifted_term(term: Any, shift: Any, label: str) -> Any:
    shift = as_array(shift, label)
    sides = (term.lower, term.upper) if isinstance(term, Between) else (term.b,)
    for side in sides:
        if side.ndim and shift.ndim and shift.size != side.size:
            raise ValueError(
                f"{label} has shape {shift.shape}, but the right-hand side has {side.shape}. "
                "For a batch, use jax.vmap(layer)."
            )
    moved = [side + (shift.reshape(side.shape) if side.ndim and shift.ndim else shift) for side in sides]
    return type(term)(term.A, *moved, *([term.set] if isinstance(term, InSet) else []))
