"""Give a problem one float type, make every array that it depends on a leaf, and its patterns static."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.experimental.sparse import BCOO
from jaxtyping import Array, ArrayLike, Float

from .._patterns import PatternedBCOO
from ..operators import Function, Selection
from ..operators._base import Shape
from ..operators._sparse import from_bcoo, thinned
from ..prox import LeastSquares, Prox, Quadratic
from ._problem import Problem
from ._terms import Term

Tree = TypeVar("Tree")


def data_dtype(problem: Problem) -> Any:
    """The widest float type in the data, and at least float32. Python scalars and integers do not count."""
    leaves = [leaf for leaf in jax.tree.leaves(problem) if eqx.is_inexact_array(leaf)]
    return jnp.promote_types(jnp.result_type(float, *leaves), jnp.float32)


def cast(tree: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


class _HoistedProx(Prox):
    """A user's function with the traced values that it closed over as leaves."""

    value: Callable[..., Array]
    operator: Callable[..., Array]

    def __call__(self, x: Float[Array, "*shape"]) -> Float[Array, ""]:
        return self.value(x)

    def prox(self, v: Float[Array, "*shape"], step: ArrayLike) -> Float[Array, "*shape"]:
        return self.operator(v, step)


class _Hoisted(eqx.Module):
    """A traced function. It converts its arguments to the type that it was traced with."""

    function: Callable[..., Array]
    dtype: Any = eqx.field(static=True)

    def __call__(self, *arguments: ArrayLike) -> Array:
        return self.function(*(jnp.array(argument, self.dtype) for argument in arguments))


def _closes_over_tracer(owner: Any, call: Callable[..., Any], *arguments: Array) -> bool:
    arrays, rest = eqx.partition(owner, eqx.is_array)
    traced = jax.make_jaxpr(lambda arrays, *a: call(eqx.combine(arrays, rest), *a))(arrays, *arguments)
    return any(isinstance(constant, Tracer) for constant in traced.consts)


def _hoist(function: Callable[..., Array], *arguments: Array) -> _Hoisted:
    # The lambda hides the function's own leaves, so that they are hoisted with the rest.
    return _Hoisted(eqx.filter_closure_convert(lambda *a: function(*a), *arguments), arguments[0].dtype)


def _is_opaque(node: Any) -> bool:
    is_users_prox = isinstance(node, Prox) and not type(node).__module__.startswith("dpalm_jax.")
    return is_users_prox or isinstance(node, Function)


def _map_instances(function: Callable[[Any], Any], tree: Tree, kind: Any) -> Tree:
    """Apply `function` to the outermost nodes of this kind, but not inside the user's own functions."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind) or _is_opaque(node),
    )


def _thin(owner: Term | Quadratic | LeastSquares) -> Any:
    def convert(matrix: Any) -> Any:
        return thinned(matrix) if eqx.is_inexact_array(matrix) and matrix.ndim == 2 else matrix

    def field(path: tuple[Any, ...], value: Any) -> Any:
        if path[0].name in ("A", "P", "F"):
            return tuple(map(convert, value)) if isinstance(value, tuple) else convert(value)
        return _map_instances(_thin, value, (Quadratic, LeastSquares))

    return jax.tree.map_with_path(field, owner, is_leaf=lambda node: node is not owner)


def _find_patterns(problem: Problem) -> Problem:
    """Make static what is known of where the matrices have entries, before `jit` hides it."""
    problem = jax.tree.map(
        lambda node: PatternedBCOO.of(node) if _is_plain_matrix(node) else node,
        problem,
        is_leaf=lambda node: isinstance(node, BCOO),
    )
    problem = _map_instances(Selection._pin, problem, Selection)
    thin = _map_instances(_thin, problem, (Term, Quadratic, LeastSquares))
    # The entries of a matrix of integers have lost their weak type.
    return thin if data_dtype(thin) == data_dtype(problem) else cast(thin, data_dtype(problem))


def _is_plain_matrix(node: Any) -> bool:
    return isinstance(node, BCOO) and node.ndim == node.n_sparse == 2


def without_bcoo(problem: Problem) -> Problem:
    """With an operator for each BCOO that only this library reads."""
    return _map_instances(from_bcoo, problem, BCOO)


def _hoist_within(tree: Tree, shape: Shape, dtype: Any) -> Tree:
    # Only what does close over a tracer is converted: a converted function is new to `jit` each time.
    def convert(node: Any) -> Any:
        if isinstance(node, Function):
            x = jnp.zeros(node.in_shape, dtype)
            if _closes_over_tracer(node, Function.apply, x):
                return eqx.tree_at(lambda A: A.matvec, node, _hoist(node.matvec, x))
        elif _is_opaque(node):
            x, step = jnp.zeros(shape, dtype), jnp.ones((), dtype)
            if _closes_over_tracer(node, lambda f, x, step: (f(x), f.prox(x, step)), x, step):
                return _HoistedProx(_hoist(node, x), _hoist(node.prox, x, step))
        return node

    return jax.tree.map(convert, tree, is_leaf=_is_opaque)


def _hoist_closures(problem: Problem) -> Problem:
    """Derivative rules see only leaves: a value left in a closure would get a silent zero or an error."""
    if not any(map(_is_opaque, jax.tree.leaves(problem, is_leaf=_is_opaque))):
        return problem
    dtype = data_dtype(problem)
    problem = cast(problem, dtype)
    with jax.default_matmul_precision("highest"):
        pairs = zip(problem._functions, problem._shapes, strict=True)
        functions = [_hoist_within(function, shape, dtype) for function, shape in pairs]
        terms = [_hoist_within(term, term._row_shape(), dtype) for term in problem._terms]
    return Problem(problem._like_objective(functions), problem._like_constraints(terms), problem.shape)


def prepare(problem: Problem) -> Problem:
    """What must happen outside `jit`, while closures and known values can still be told from the rest."""
    return _hoist_closures(_find_patterns(problem))
