"""The pattern of a function that fills a matrix, from its trace.

The trace is run with each array as one of: a constant, which the host holds; a traced array, any entry of
which may be nonzero; or `Placed`, which tells for each entry where its value is kept, or that it is zero.
Operations that move entries move only those places, on the host. So the program never builds the matrix.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Int

from .._jax._eager import eagerly
from .._jax._meshes import with_automatic_axes
from .._jax._tracing import is_ref
from .._patterns import is_known
from ._sparse import Sparse

_ALL = slice(None)
# The operands that hold entries. The others say where those go, and must be constants.
_MOVES = {
    **dict.fromkeys(["broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice"], _ALL),
    **dict.fromkeys(["split", "squeeze", "stack", "tile", "transpose", "unstack"], _ALL),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
_KEEP_ZERO = [
    *("abs", "asin", "asinh", "atan", "atanh", "conj", "convert_element_type", "erf", "expm1", "imag"),
    *("log1p", "neg", "real", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "tan", "tanh"),
]
# Where an entrywise result may be nonzero, given where its operands may.
_ENTRYWISE = {
    **dict.fromkeys([*_KEEP_ZERO, "div", "integer_pow"], lambda first, *_: first),
    **dict.fromkeys(["complex", "max", "min"], np.logical_or),
    "mul": np.logical_and,
    "select_n": lambda _, *cases: functools.reduce(np.logical_or, cases),
}
_SUMS = "cumsum", "dot_general", "reduce_sum"  # which keep their dense arithmetic


class Placed(NamedTuple):
    places: Int[np.ndarray, "..."]  # in the pool of values; 0 for an entry that is zero
    dtype: Any


Value = np.ndarray | Array | Placed


def _on_host(function: Callable[..., Any], *operands: Any, **parameters: Any) -> Any:
    with eagerly():
        return jax.tree.map(np.asarray, function(*operands, **parameters))


def _nonzero(value: Value) -> np.ndarray:
    if isinstance(value, Placed):
        return value.places != 0
    return value != 0 if isinstance(value, np.ndarray) else np.broadcast_to(True, value.shape)


def _constant_if_known(value: Any) -> Value:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(value) if is_known(value) and not (is_key or is_ref(value)) else value


class _Interpreter:
    def __init__(self) -> None:
        self._pool: list[Any] = [None]  # vectors, of which the first stands for the zero
        self._starts = [0, 1]

    def _kept(self, values: Any, where: np.ndarray) -> Placed:
        """An array with these values `where` it is not zero."""
        places = np.zeros(where.shape, np.int32)
        places[where] = self._starts[-1] + np.arange(len(values))
        self._pool.append(values)
        self._starts.append(self._starts[-1] + len(values))
        return Placed(places, values.dtype)

    def _placed(self, value: Value) -> Placed:
        if isinstance(value, Placed):
            return value
        where = np.asarray(_nonzero(value))
        return self._kept(value[where] if isinstance(value, np.ndarray) else value.ravel(), where)

    def entries(self, value: Value, where: np.ndarray) -> Array:
        """The vector `value[where]`, with `value` broadcast."""
        places, dtype = self._placed(value)
        places = np.broadcast_to(places, where.shape)[where]
        used, vector = np.unique(np.searchsorted(self._starts, places, "right") - 1, return_inverse=True)
        vectors = [self._pool[index] if index else np.zeros(1, dtype) for index in used]
        if not vectors:
            return jnp.zeros(0, dtype)
        shifts = np.cumsum([0, *map(len, vectors[:-1])]) - np.array(self._starts)[used]
        return jnp.concatenate(vectors)[(places + shifts[vector]).astype(np.int32)]

    def _dense(self, value: Value) -> Any:
        if not isinstance(value, Placed):
            return value
        return self.entries(value, np.ones(value.places.shape, bool)).reshape(value.places.shape)

    def run(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, map(_constant_if_known, closed.consts), strict=True))
        values.update(zip(jaxpr.invars, arguments, strict=True))
        last_use = {id(atom): equation for equation in jaxpr.eqns for atom in equation.invars}
        last_use.update({id(atom): None for atom in jaxpr.outvars})

        def read(atom: Any) -> Value:
            return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else values[atom]  # type: ignore

        for equation in jaxpr.eqns:
            results = self._apply(jaxpr, equation, [read(atom) for atom in equation.invars])
            for atom in equation.invars:  # each version of a matrix that is being filled is as large as it
                if not isinstance(atom, Literal) and last_use[id(atom)] is equation:
                    values.pop(atom, None)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, jaxpr: Any, equation: Any, operands: list[Value]) -> list[Value]:
        def evaluate(*operands: Any) -> list[Value]:
            given = dict(zip(map(id, equation.invars), operands, strict=True))
            inputs = list({id(v): v for v in equation.invars if not isinstance(v, Literal)}.values())
            alone = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
            return jax.core.eval_jaxpr(alone, [], *(given[id(v)] for v in inputs))  # type: ignore

        if equation.primitive.name == "jit":
            return self.run(equation.params["jaxpr"], operands)
        if all(isinstance(value, np.ndarray) for value in operands) and not equation.effects:
            with eagerly():
                return [_constant_if_known(result) for result in evaluate(*operands)]
        return self._with_zeros(equation, operands) or evaluate(*map(self._dense, operands))

    def _with_zeros(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """The results of an operation that keeps some of its operands' zeros. None for any other."""
        name, parameters, bind = equation.primitive.name, equation.params, equation.primitive.bind
        if name == "scatter" and parameters["update_jaxpr"] is not None:  # `.at[].apply`, not `.at[].set`
            return None
        moved = range(len(operands))[_MOVES[name]] if name in _MOVES else range(len(operands))
        if all(not isinstance(operands[i], Placed) and _nonzero(operands[i]).all() for i in moved):
            return None
        if name in _MOVES and all(isinstance(v, np.ndarray) or i in moved for i, v in enumerate(operands)):
            return self._move(equation, operands, moved)
        if name in ("add", "add_any", "sub"):
            return [self._add(*operands, subtracts=name == "sub")]
        if name in _ENTRYWISE and parameters.get("y", 1) > 0:  # y is the exponent of `integer_pow`
            where = np.broadcast_to(
                _ENTRYWISE[name](*map(_nonzero, operands)), equation.outvars[0].aval.shape
            )
            return [self._kept(bind(*(self.entries(v, where) for v in operands), **parameters), where)]
        if name in _SUMS:
            counting = {"preferred_element_type": None} if name == "dot_general" else {}
            counts = _on_host(
                bind, *(_nonzero(v).astype(np.float32) for v in operands), **parameters | counting
            )
            where = np.asarray(counts > 0)
            return [self._kept(self.entries(bind(*map(self._dense, operands), **parameters), where), where)]
        if name == "scatter-add" and isinstance(operands[1], np.ndarray):
            return [self._scatter_add(parameters, operands[0], operands[1], operands[2])]
        return self._scan(equation, operands) if name == "scan" else None

    def _move(self, equation: Any, operands: list[Value], moved: range) -> list[Value] | None:
        name, parameters = equation.primitive.name, equation.params
        places = [self._placed(v).places if i in moved else v for i, v in enumerate(operands)]
        if name == "scatter":
            results = _on_host(_scatter, parameters, *places)
        else:
            filling = {"fill_value": -1} if name == "gather" else {}
            results = _on_host(equation.primitive.bind, *places, **parameters | filling)
        results = jax.tree.leaves(results)
        if name == "gather" and np.any(results[0] < 0):  # an index is out of range
            return None
        return [Placed(result, equation.outvars[0].aval.dtype) for result in results]

    def _add(self, left: Value, right: Value, subtracts: bool = False) -> Placed:
        left, right = self._placed(left), self._placed(right)
        a, b = np.broadcast_arrays(left.places, right.places)
        where = np.asarray((b != 0) & (subtracts | (a != 0)))  # elsewhere an operand is the result
        places = np.where(a != 0, a, b)
        if where.any():
            terms = self.entries(left, where), self.entries(right, where)
            places[where] = self._kept((jnp.subtract if subtracts else jnp.add)(*terms), where).places[where]
        return Placed(places, left.dtype)

    def _scatter_add(self, parameters: dict, total: Value, indices: np.ndarray, updates: Value) -> Value:
        """Updates that meet in one entry are added in turn."""
        places, dtype = self._placed(updates)
        waiting = np.where(places != 0, 1 + np.arange(places.size, dtype=np.int32).reshape(places.shape), 0)
        blank = np.zeros(_nonzero(total).shape, np.int32)
        while (landed := _on_host(_scatter, parameters, blank, indices, waiting, jax.lax.scatter_max)).any():
            total = self._add(total, Placed(np.r_[0, places.ravel()].astype(np.int32)[landed], dtype))
            waiting = np.where(np.isin(waiting, landed[landed != 0]), 0, waiting)
        return total

    def _scan(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """A loop that carries a matrix with zeros is unrolled."""
        body, length = equation.params["jaxpr"], equation.params["length"]

        def not_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        carried = not_stacked(equation.outvars, body.jaxpr.outvars)
        end = not_stacked(equation.invars, body.jaxpr.invars)
        constants, carry, outputs = operands[: end - carried], operands[end - carried : end], {}
        if not length or not any(mask.ndim > 1 and not mask.all() for mask in map(_nonzero, carry)):
            return None
        for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
            sliced = [
                Placed(np.asarray(v.places[turn]), v.dtype) if isinstance(v, Placed) else v[turn, ...]
                for v in operands[end:]
            ]
            results = self.run(body, [*constants, *carry, *sliced])
            carry, outputs[turn] = results[:carried], [self._placed(v) for v in results[carried:]]
        stacks = zip(*(outputs[turn] for turn in range(length)), strict=True)
        return [*carry, *(Placed(np.stack([v.places for v in stack]), stack[0].dtype) for stack in stacks)]


def _scatter(
    parameters: dict, array: Any, indices: Any, updates: Any, kind: Callable[..., Array] = jax.lax.scatter
) -> Array:
    return kind(array, indices, updates, parameters["dimension_numbers"], mode=parameters["mode"])


def sparsify(fill: Callable[..., Any]) -> Callable[..., Sparse]:
    """From a function that returns a matrix, one that returns the same matrix as a `Sparse`.

    The pattern comes from the structure of the trace, so it holds for all values of the arguments. An entry
    is left out if constants alone make it zero, as those of `jnp.zeros`, `jnp.eye` and untraced arrays that
    `fill` closes over do. Zero times anything counts as zero. The result of an operation that is not known to
    keep zeros counts as dense. Arrays and floats among the arguments are traced, and the rest are static.
    """

    def sparse(*arguments: Any, **keywords: Any) -> Sparse:
        def is_data(leaf: Any) -> bool:
            return eqx.is_array(leaf) or isinstance(leaf, (float, complex))

        data, static = eqx.partition((arguments, keywords), is_data)

        def matrix(data: Any) -> Any:
            arguments, keywords = eqx.combine(data, static)
            result = fill(*arguments, **keywords)
            if not eqx.is_array(result) or result.ndim != 2:
                found = f"shape {result.shape}" if eqx.is_array(result) else f"a {type(result).__name__}"
                raise ValueError(
                    f"sparsify: fill returned {found}, but must return one matrix as an array. For a batch, "
                    "map over the function that sparsify returns with jax.vmap."
                )
            return result

        def entries(data: Any) -> Sparse:
            interpreter = _Interpreter()
            (result,) = interpreter.run(
                jax.make_jaxpr(matrix)(data), list(map(jnp.asarray, jax.tree.leaves(data)))
            )
            where = _nonzero(result)
            return Sparse(*np.nonzero(where), interpreter.entries(result, where), where.shape)  # type: ignore

        return with_automatic_axes(entries, data)

    return sparse
