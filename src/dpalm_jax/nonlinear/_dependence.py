"""The pattern of a Jacobian, from the trace of its product with a vector.

Each array carries a Boolean matrix: which entries of the vector each of its own entries may depend on. Only
linear operations touch the vector, so few rules are needed, and custom derivative rules are already written
out. Any operation without a rule joins all of its results to all of its operands: no entry is ever lost.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.extend.core import Literal

from .._jax._eager import eagerly

_MOST_LINKS = 2**24  # in one array's matrix
_MOST_EQUATIONS = 50_000  # in a loop that is written out
_ENTRYWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type", "copy"}
_ENTRYWISE |= {"real", "imag", "conj", "complex", "reduce_precision", "sharding_constraint", "name"}
_CALLS = {"jit", "closed_call", "core_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
# How many operands hold entries. The others say where those go.
_MOVES = dict.fromkeys(["broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split"])
_MOVES |= dict.fromkeys(["squeeze", "stack", "tile", "transpose", "unstack"])
_MOVES |= {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}


class TooDense(Exception):
    """The pattern is too full to be worth its memory."""


class Dependent(NamedTuple):
    """An array in the trace."""

    shape: tuple[int, ...]
    links: Any = None  # sparse, with a row for each entry. None if it does not depend on the vector
    value: Callable[[], np.ndarray] | None = None  # if it is a constant. Few are ever needed

    @property
    def places(self) -> np.ndarray:
        return np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)


def constant(value: Any) -> Dependent:
    return Dependent(np.shape(value), None, lambda: np.asarray(value))


def jacobian_pattern(closed: Any, others: Sequence[Dependent], size: int) -> Any:
    """For the jaxpr of (*others, vector) ↦ a vector that is linear in the last argument."""
    (result,) = _run(closed, [*others, Dependent((size,), sp.identity(size, "bool", "csr"))])
    return sp.csr_matrix((*result.shape, size), dtype=bool) if result.links is None else result.links


def _run(closed: Any, arguments: Sequence[Dependent]) -> list[Dependent]:
    jaxpr = getattr(closed, "jaxpr", closed)
    arrays = dict(zip(jaxpr.constvars, map(constant, getattr(closed, "consts", ())), strict=True))
    arrays.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Dependent:
        return constant(np.asarray(atom.val, atom.aval.dtype)) if isinstance(atom, Literal) else arrays[atom]  # type: ignore

    for equation in jaxpr.eqns:
        arrays.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[Dependent]) -> list[Dependent]:
    name, parameters = equation.primitive.name, equation.params
    shapes = [getattr(result.aval, "shape", ()) for result in equation.outvars]
    if equation.effects and any(hasattr(atom.aval, "inner_aval") for atom in equation.invars):
        raise TooDense  # what goes through a Ref leaves no trail
    if name in _CALLS:
        return _run(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
    is_still = all(operand.links is None for operand in operands)
    # A loop that the vector does not enter may still count, and leave indices for a later one.
    counts = any(
        jnp.issubdtype(result.aval.dtype, np.integer) for result in equation.outvars if name == "scan"
    )
    if name == "scan" and (counts or not is_still) and (results := _scan(equation, operands)):
        return results
    if is_still:
        if equation.effects or not all(operand.value for operand in operands):
            return [Dependent(shape) for shape in shapes]
        values = functools.cache(lambda: _on_host(equation, [each.value() for each in operands]))  # type: ignore
        return [Dependent(shape, None, lambda i=i: values()[i]) for i, shape in enumerate(shapes)]
    links = _by_rule(equation, operands, shapes)
    if links is None:
        everything = _union([_pooled(each, np.zeros(each.shape, int), 1) for each in operands])
        links = [_rows(everything, np.zeros(shape, int)) for shape in shapes]
    return list(map(Dependent, shapes, links))


def _by_rule(equation: Any, operands: list[Dependent], shapes: list[Any]) -> list[Any] | None:
    name, parameters, first = equation.primitive.name, equation.params, operands[0]
    if name in _ENTRYWISE:
        return [_union([_rows(each.links, np.broadcast_to(each.places, shapes[0])) for each in operands])]
    if name == "gather" and not operands[1].value:  # any entry along the indexed axes may be taken
        anywhere = Dependent(first.shape, _mixed(first, parameters["dimension_numbers"].start_index_map))
        return _moved(equation, [anywhere, constant(np.zeros(operands[1].shape, np.int32))])
    if name in _MOVES:
        return _moved(equation, operands)
    if name in ("reduce_sum", "cumsum", "triangular_solve"):
        if name == "triangular_solve":  # each matrix of a batch mixes only its own right-hand sides
            return None if first.links is not None else [_mixed(operands[1], (-2, -1))]
        if name == "cumsum":
            return [_mixed(first, (parameters["axis"],))]
        return [_pooled(first, _groups(first.shape, parameters["axes"]), math.prod(shapes[0]))]
    if name == "dot_general":
        return [_product(*operands, *parameters["dimension_numbers"])]
    if name in ("scatter", "scatter-add", "scatter_add", "scatter-sub"):
        return [_union([first.links, _scattered(parameters, *operands)])]
    if name == "cond":
        branches = [_run(branch, operands[1:]) for branch in parameters["branches"]]
        return [_union([each.links for each in results]) for results in zip(*branches, strict=True)]
    if name == "custom_linear_solve":
        lengths = parameters["const_lengths"]
        own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return [each.links for each in _run(parameters["jaxprs"].solve, own + operands[sum(lengths) :])]
    return None


def _on_host(equation: Any, operands: list[np.ndarray], **changes: Any) -> list[np.ndarray]:
    """The commonest moves are NumPy's, since JAX would compile each."""
    name, parameters = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape
    if name == "squeeze" or (name == "reshape" and parameters["dimensions"] is None):
        return [operands[0].reshape(shape)]
    if name == "broadcast_in_dim":
        others = [axis for axis in range(len(shape)) if axis not in parameters["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(operands[0], others), shape)]
    if name == "slice":
        strides = parameters["strides"] or [1] * len(shape)
        return [
            operands[0][tuple(map(slice, parameters["start_indices"], parameters["limit_indices"], strides))]
        ]
    if name == "concatenate":
        return [np.concatenate(operands, parameters["dimension"])]
    with eagerly():
        return list(
            map(np.asarray, jax.tree.leaves(equation.primitive.bind(*operands, **parameters | changes)))
        )


def _union(matrices: Sequence[Any]) -> Any:
    present = [matrix for matrix in matrices if matrix is not None]
    return functools.reduce(operator.add, present) if present else None


def _rows(links: Any, places: np.ndarray) -> Any:
    if links is None:
        return None
    if np.diff(links.indptr)[places.ravel()].sum() > _MOST_LINKS:
        raise TooDense
    return links[places.ravel()]


def _pooled(array: Dependent, groups: np.ndarray, count: int) -> Any:
    """The links of each group of entries. A negative group is none."""
    if array.links is None:
        return None
    (entries,) = np.nonzero(groups.ravel() >= 0)
    members = np.ones(len(entries), bool), (groups.ravel()[entries], entries)
    return sp.csr_matrix(members, (count, groups.size)) @ array.links


def _groups(shape: tuple[int, ...], axes: Sequence[int]) -> np.ndarray:
    """A number for each entry, which those share that differ only along `axes`."""
    kept = np.array(shape, int)
    kept[list(axes)] = 1
    return np.broadcast_to(np.arange(kept.prod()).reshape(kept), shape)


def _mixed(array: Dependent, axes: Sequence[int]) -> Any:
    groups = _groups(array.shape, axes)
    return _rows(_pooled(array, groups, groups.max(initial=0) + 1), groups)


def _moved(equation: Any, operands: list[Dependent]) -> list[Any] | None:
    """Runs the operation on the numbers of the entries. Number 0 depends on nothing."""
    count = _MOVES[equation.primitive.name] or len(operands)
    if not all(index.value for index in operands[count:]):
        return None
    width = next(each.links.shape[1] for each in operands if each.links is not None)
    pool: list[Any] = [sp.csr_matrix((1, width), dtype=bool)]
    numbers = []
    for each in operands[:count]:
        start = sum(links.shape[0] for links in pool)
        numbers.append(np.asarray(each.places * 0 if each.links is None else each.places + start, np.int32))
        pool += [] if each.links is None else [each.links]
    filling = {"fill_value": 0} if equation.primitive.name == "gather" else {}
    results = _on_host(equation, numbers + [index.value() for index in operands[count:]], **filling)  # type: ignore
    return [_rows(sp.vstack(pool, "csr"), result) for result in results]


def _scattered(parameters: dict, array: Dependent, indices: Dependent, updates: Dependent) -> Any:
    """The transpose of a scatter is a gather, which tells where each update lands."""
    if updates.links is None:
        return None
    if not indices.value:  # an update may land anywhere along the indexed axes
        links = _scattered(parameters, array, constant(np.zeros(indices.shape, np.int32)), updates)
        return _mixed(
            Dependent(array.shape, links), parameters["dimension_numbers"].scatter_dims_to_operand_dims
        )

    def scatter(updates: Any) -> Any:
        zeros, numbers = np.zeros(array.shape, np.float32), parameters["dimension_numbers"]
        return jax.lax.scatter_add(zeros, indices.value(), updates, numbers, mode=parameters["mode"])  # type: ignore

    if array.places.size >= 2**24:  # float32 would not count them
        raise TooDense
    with eagerly():
        gather = jax.linear_transpose(scatter, np.zeros(updates.shape, np.float32))
        targets = np.asarray(gather(np.asarray(array.places + 1, np.float32))[0]).astype(int) - 1
    return _pooled(updates, targets, array.places.size)


def _product(left: Dependent, right: Dependent, summed: Any, batched: Any) -> Any:
    """In the layout (batch, free, summed) of each factor. The zeros of a constant matrix link nothing."""

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*batched[side], *summed[side])]
        parts = batched[side], free, summed[side]
        sizes = [math.prod(array.shape[axis] for axis in part) for part in parts]
        return array.transpose([axis for part in parts for axis in part]).reshape(sizes)

    def through(array: Dependent, other: Dependent, side: int) -> Any:
        if array.links is None:
            return None
        places, width = arranged(array.places, side), arranged(other.places, 1 - side).shape[1]
        batch, free, _ = places.shape
        if other.value and len(other.shape) == 2 and batch == 1:
            mask = sp.csr_matrix(arranged(other.value() != 0, 1 - side)[0])
            if free * mask.nnz > _MOST_LINKS:
                raise TooDense
            pooled = sp.kron(sp.identity(free, "bool"), mask, "csr").astype(bool) @ _rows(array.links, places)
            order = np.arange(free * width).reshape(1, free, width)
        else:
            groups = _groups(places.shape, (2,))
            pooled = _pooled(Dependent(places.shape, _rows(array.links, places)), groups, batch * free)
            order = np.broadcast_to(np.arange(batch * free).reshape(batch, free, 1), (batch, free, width))
        return _rows(pooled, order.swapaxes(1, 2) if side else order)

    return _union([through(left, right, 0), through(right, left, 1)])


def _scan(equation: Any, operands: list[Dependent]) -> list[Dependent] | None:
    body, length = equation.params["jaxpr"], equation.params["length"]
    if not 0 < length * len(body.jaxpr.eqns) <= _MOST_EQUATIONS:
        return None

    def not_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    def item(array: Dependent, turn: int) -> Dependent:
        value = array.value and (lambda: np.asarray(array.value()[turn]))  # type: ignore
        return Dependent(array.shape[1:], _rows(array.links, array.places[turn, ...]), value)

    carried = not_stacked(equation.outvars, body.jaxpr.outvars)
    end = not_stacked(equation.invars, body.jaxpr.invars)
    fixed, carry, outputs = operands[: end - carried], operands[end - carried : end], {}
    for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
        results = _run(body, [*fixed, *carry, *(item(array, turn) for array in operands[end:])])
        # A counter is evaluated now. Left for later, it would be a recursion as deep as the loop is long.
        carry = [constant(each.value()) if each.value else each for each in results[:carried]]
        outputs[turn] = results[carried:]
    return carry + [_stacked(stack) for stack in zip(*(outputs[turn] for turn in range(length)), strict=True)]


def _stacked(arrays: Sequence[Dependent]) -> Dependent:
    shape, linked = (len(arrays), *arrays[0].shape), [each.links for each in arrays if each.links is not None]
    if all(each.value for each in arrays):
        return Dependent(shape, None, functools.cache(lambda: np.stack([each.value() for each in arrays])))  # type: ignore
    if not linked:
        return Dependent(shape)
    nothing = sp.csr_matrix(linked[0].shape, dtype=bool)
    return Dependent(shape, sp.vstack([nothing if a.links is None else a.links for a in arrays], "csr"))
