"""A layer around any function that builds a problem."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import Problem
from .._inputs import NOT_NAN, as_array, as_matrix, is_sparse
from .._patterns import PatternedBCOO
from ._base import Layer, as_options
from ._storage import Constant, Frozen, TrainableBCOO


class _Static(eqx.Module):
    """A bare function would be a leaf, which `jax.jit` and Orbax refuse."""

    func: Callable[..., Problem] = eqx.field(static=True)

    def __call__(self, *inputs: Any, **named: Any) -> Problem:
        return self.func(*inputs, **named)


class ProblemLayer(Layer):
    """Solves `build(*inputs, **params, **fixed)`.

    Args:
        build: A function that returns a `Problem`. If it is an Equinox module, its arrays are trained too.
        params: The arguments of `build` to train, by name: numbers, arrays or pytrees of them. Of a sparse
            matrix, the stored entries are trained.
        fixed: The arguments of `build` to leave as they are, by name: arrays, sparse matrices, operators,
            terms or other pytrees. Checkpoints include them.
        **options: Keywords of `dpalm_jax.solve`, such as `rtol` or `derivative`.

    Attributes:
        build: The function.
        params: The trained arguments.
    """

    build: Callable[..., Problem]
    params: dict[str, Any]
    _fixed: Frozen
    _options: Constant = eqx.field(static=True)

    def __init__(
        self,
        build: Callable[..., Problem],
        params: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if not callable(build):
            raise TypeError(
                f"ProblemLayer: build must be a function that returns a Problem; got {type(build).__name__}."
            )
        params, fixed = _by_name(params, "params"), _by_name(fixed, "fixed")
        if both := sorted(params.keys() & fixed.keys()):
            raise ValueError(f"ProblemLayer: {both} are in both params and fixed. Keep each name in one.")
        self.build = _Static(build) if jax.tree_util.all_leaves([build]) else build
        self.params = {name: _trainable(value, f"params[{name!r}]") for name, value in sorted(params.items())}
        self._fixed = Frozen({name: _storable(value, f"fixed[{name!r}]") for name, value in fixed.items()})
        self._options = as_options(self, options)

    @property
    def fixed(self) -> dict[str, Any]:
        """The arguments that are not trained."""
        return self._fixed.thaw()

    def problem(self, *inputs: Any) -> Problem:
        """The problem that the layer solves for these inputs."""
        problem = self.build(*inputs, **self.params, **self.fixed)
        if not isinstance(problem, Problem):
            raise TypeError(
                f"ProblemLayer: build returned {type(problem).__name__}. Return the Problem, and the layer "
                "will solve it."
            )
        return problem


def _by_name(arguments: Any, name: str) -> dict[str, Any]:
    if arguments is None:
        return {}
    if not isinstance(arguments, Mapping) or not all(isinstance(key, str) for key in arguments):
        raise TypeError(
            f"ProblemLayer: {name} must be a dict from the names of build's arguments to their values, "
            f"such as {{'A': A}}; got {type(arguments).__name__}."
        )
    return dict(arguments)


def _trainable(value: Any, name: str) -> Any:
    """Numbers become float arrays, since anything else would silently get no gradient."""
    label = f"ProblemLayer: {name}"

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, eqx.Module):
            return jax.tree.map(as_trainable, leaf, is_leaf=is_sparse)
        if is_sparse(leaf):
            matrix: Any = as_matrix(leaf, label)
            return TrainableBCOO.of(matrix, convert(matrix.data))
        array = as_array(leaf, label, NOT_NAN)
        # A weak type would turn strong at the first update, and the step would be compiled again.
        return jnp.array(array, array.dtype)

    def as_trainable(node: Any) -> Any:
        return TrainableBCOO.of(node) if isinstance(node, PatternedBCOO) else node

    return jax.tree.map(convert, value, is_leaf=lambda node: isinstance(node, eqx.Module) or is_sparse(node))


def _storable(value: Any, name: str) -> Any:
    """SciPy's matrices become BCOO, which a checkpoint can hold."""
    return jax.tree.map(lambda a: as_matrix(a, f"ProblemLayer: {name}") if is_sparse(a) else a, value)
