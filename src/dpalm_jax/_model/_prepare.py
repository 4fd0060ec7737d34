"""Give a problem one float type, make every array that it depends on a leaf, and its patterns static."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

from .._inputs import known, widest
from .._jax._tracing import Traced, is_traced
from .._patterns import PatternedBCOO
from ..operators import Function, Selection
from ..operators._sparse import from_bcoo, thinned
from ..prox import LeastSquares, Quadratic
from ._closures import is_opaque, trace_functions
from ._problem import Problem
from ._terms import Term

Tree = TypeVar("Tree")


def _keeps_its_types(node: Any) -> bool:
    return isinstance(node, (Function, Traced))


def _is_real(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def data_dtype(problem: Problem) -> Any:
    """The widest float type in the data, and at least float32.

    Python scalars and integers do not count. Nor does what a closure holds, which only tracing would show.
    """
    nodes = jax.tree.leaves(problem, is_leaf=_keeps_its_types)
    functions = [node for node in nodes if isinstance(node, Function)]
    arrays = filter(_is_real, nodes + [function.gram for function in functions])
    widths = [function._width for function in functions if function._width is not None]
    return widest(*arrays, *widths, *(node.dtype for node in nodes if is_traced(node)))


def cast(tree: Tree, dtype: Any) -> Tree:
    def convert(node: Any) -> Any:
        if isinstance(node, Function) and node.gram is not None:
            return eqx.tree_at(lambda A: A.gram, node, convert(node.gram))
        return jnp.asarray(node, dtype) if _is_real(node) else node

    return jax.tree.map(convert, tree, is_leaf=_keeps_its_types)


def _map_instances(function: Callable[[Any], Any], tree: Tree, kind: Any) -> Tree:
    """Apply `function` to the outermost nodes of this kind, but not inside the user's own functions."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind) or is_opaque(node),
    )


def _thin(owner: Term | Quadratic | LeastSquares) -> Any:
    def convert(matrix: Any) -> Any:
        if isinstance(matrix, (tuple, dict)):
            return jax.tree.map(convert, matrix, is_leaf=lambda node: node is not matrix)
        return thinned(matrix) if eqx.is_inexact_array(matrix) and matrix.ndim == 2 else matrix

    def field(path: tuple[Any, ...], value: Any) -> Any:
        if path[0].name in ("A", "P", "F"):
            return convert(value)
        return _map_instances(_thin, value, (Quadratic, LeastSquares))

    return jax.tree.map_with_path(field, owner, is_leaf=lambda node: node is not owner)


def _find_patterns(problem: Problem) -> Problem:
    """Make static what is known of where the matrices have entries, before `jit` hides it."""
    problem = jax.tree.map(
        lambda node: PatternedBCOO.of(node) if _is_plain_matrix(node) else node,
        problem,
        is_leaf=lambda node: isinstance(node, BCOO),
    )
    problem = _map_instances(_as_sparse_if_known, problem, PatternedBCOO)
    problem = _map_instances(Selection._pin, problem, Selection)
    thin = _map_instances(_thin, problem, (Term, Quadratic, LeastSquares))
    # The entries of a matrix of integers have lost their weak type.
    return thin if data_dtype(thin) == data_dtype(problem) else cast(thin, data_dtype(problem))


def _as_sparse_if_known(matrix: PatternedBCOO) -> Any:
    """Other indices stay a leaf, for `screen` to check."""
    indices = known(matrix._index_leaf)
    return from_bcoo(matrix) if indices is not None and indices.dtype.kind in "iu" else matrix


def _is_plain_matrix(node: Any) -> bool:
    return isinstance(node, BCOO) and node.ndim == node.n_sparse == 2


def without_bcoo(problem: Problem) -> Problem:
    """With an operator for each BCOO that only this library reads."""
    return _map_instances(from_bcoo, problem, BCOO)


def _trace_functions(problem: Problem) -> Problem:
    if not any(map(is_opaque, jax.tree.leaves(problem, is_leaf=is_opaque))):
        return problem
    dtype = data_dtype(problem)
    problem = cast(problem, dtype)
    pairs = zip(problem._functions, problem._shapes, strict=True)
    functions = [trace_functions(function, shape, dtype) for function, shape in pairs]
    terms = [trace_functions(term, term._row_shape(), dtype) for term in problem._terms]
    return problem._with(functions, terms, problem._shapes)


def prepare(problem: Problem) -> Problem:
    """What must happen outside `jit`, while closures and known values can still be told from the rest."""
    return _trace_functions(_find_patterns(problem))
