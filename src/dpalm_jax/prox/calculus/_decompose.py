"""Any function, as a quadratic, one part with an exact prox, and parts that need a variable of their own.

Every choice here depends on types and shapes alone, so it is the same whether or not the data is traced.
"""

import dataclasses
import math
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...operators._sparse import Thinned, diagonal_matrix, total
from .._base import Prox
from .._builtin import Builtin, Interval, interval
from ..functions._kinked import L1, ElasticNet
from ..functions._linear import Linear, SquaredDistance, Zero
from ..functions._plain import OnBox
from ..functions._quadratic import LeastSquares, Quadratic, factored
from ..numerics._arrays import Matrix, Scalar, Shape, dense, matvec, plus, sparse, unflatten
from ..sets._barrier import Barrier
from ..sets._boxes import Box, NonNegative
from ..sets._simplex import Simplex
from ._merged import Clipped, Tilted
from ._summands import Summand, intersect, summands

Split = tuple[Matrix | None, Float[Array, "..."] | None, Prox]


class Decomposition(NamedTuple):
    """f(x) = ½ xᵀPx + qᵀx + constant + own(x) + Σ g(Fx − offset), over each (F, offset, g) of `split`.

    P and F act on the flattened x, and P is as the user stored it, symmetric or not. An F of None is the
    identity, and g then sees x's shape. `own` and each g have an exact prox.
    """

    P: Matrix | None
    q: Float[Array, "*shape"] | None
    constant: Scalar | float
    own: Prox | None
    split: tuple[Split, ...]


def decompose(f: Prox, shape: Shape, *, extract: bool) -> Decomposition:
    """Merge what has an exact prox. With `extract`, linear and matrix terms are kept out of every prox."""
    f._check_shape(shape)
    parts = _SortedTerms(shape)
    for term in summands(f):
        parts.add(term)
    parts.fold_diagonals_into_dense_matrix()
    parts.confine_plain_functions()
    P = _total(parts.matrices) if parts.matrices else None
    q = jnp.broadcast_to(reduce(plus, parts.slopes), shape) if parts.slopes else None

    groups = parts.groups()
    if not extract:
        groups += [] if P is None else [factored(Quadratic._of(P=P, q=None))]
        if parts.fits and not groups:
            groups.append(_fit_as_function(parts.fits.pop(0)))
    linear = [] if extract or q is None else [Linear._of(c=q)]
    functions = _attach(groups, [*parts.diagonals, *linear])
    split = [(None, None, g) for g in functions[1:]] + [_fit_as_split(term, shape) for term in parts.fits]
    own = functions[0] if functions else None
    return Decomposition(P if extract else None, q if extract else None, parts.constant, own, tuple(split))


@dataclasses.dataclass
class _SortedTerms:
    """The terms of a sum, sorted by the rule that merges them."""

    shape: Shape
    constant: Scalar | float = 0.0
    slopes: list[Array] = dataclasses.field(default_factory=list)
    diagonals: list[SquaredDistance] = dataclasses.field(default_factory=list)
    matrices: list[Matrix] = dataclasses.field(default_factory=list)
    fits: list[Summand] = dataclasses.field(default_factory=list)
    plain: list[Summand] = dataclasses.field(default_factory=list)
    others: list[Prox] = dataclasses.field(default_factory=list)

    def add(self, term: Summand) -> None:
        f = term.f
        if type(f) is Linear:
            self._add_slope(term, f.c)
        elif type(f) is SquaredDistance:
            self._add_diagonal(term, f.weight, f.target)
        elif type(f) is Quadratic:
            if f._traits.separable:
                self._add_diagonal(term, unflatten(dense(f.P), self.shape), jnp.asarray(0.0))
            else:
                self._add_matrix(term, f)
            if f.q is not None:
                self._add_slope(term, f.q)
        elif type(f) is LeastSquares:
            self.fits.append(term)
        elif type(f) is ElasticNet:
            self._add_diagonal(term, f.l2, jnp.asarray(0.0))
            self.add(term._replace(f=L1._of(weight=f.l1)))
        elif type(f) is L1 and term.offset is None:
            self._add_l1(term.scale(f.weight))
        elif type(f) is Box or type(f) is NonNegative:
            lower, upper = f._interval()
            self._add_box(
                f if term.offset is None else Box._of(lower=term.shift(lower), upper=term.shift(upper))
            )
        elif isinstance(f, OnBox):
            self.plain.append(term)
        elif type(f) is not Zero:
            self.others.append(term.function())

    def _add_slope(self, term: Summand, c: Array) -> None:
        slope = term.scale(unflatten(c, self.shape))
        self.slopes.append(slope)
        if term.offset is not None:
            self.constant -= jnp.sum(self._full(slope) * self._full(term.offset))

    def _add_diagonal(self, term: Summand, weight: Array, target: Array) -> None:
        weight = weight.reshape(()) if weight.size == 1 else weight
        self.diagonals.append(SquaredDistance._of(target=term.shift(target), weight=term.scale(weight)))

    def _add_matrix(self, term: Summand, f: Quadratic) -> None:
        P = f.P
        self.matrices.append(jax.tree.map(lambda a: term.scale(a) if eqx.is_inexact_array(a) else a, P))
        if term.offset is not None:
            offset = _flat(term.offset, P, self.shape)
            image = term.scale(f._hessian_times(offset))
            self.slopes.append(-image.reshape(self.shape))
            self.constant += jnp.sum(image * offset) / 2

    def _add_l1(self, weight: Array) -> None:
        for index, other in enumerate(self.others):
            if type(other) is L1:
                self.others[index] = L1._of(weight=plus(other.weight, weight))
                return
        self.others.append(L1._of(weight=weight))

    def _add_box(self, box: Box | NonNegative) -> None:
        for index, other in enumerate(self.others):
            if type(other) is Box or type(other) is NonNegative:
                lower, upper = intersect([other._interval(), box._interval()])
                self.others[index] = Box._of(lower=lower, upper=upper)
                return
        self.others.append(box)

    def _full(self, parameter: Array) -> Array:
        return jnp.broadcast_to(parameter, self.shape)

    def fold_diagonals_into_dense_matrix(self) -> None:
        # A thinned matrix too, so that the parts are the same whether or not a dense P is traced.
        if not any(sparse(P) is None or isinstance(P, Thinned) for P in self.matrices):
            return
        for f in self.diagonals:
            weight, target = self._full(f.weight), self._full(f.target)
            self.matrices.append(diagonal_matrix(weight.ravel()))
            self.slopes.append(-weight * target)
            self.constant += jnp.sum(weight * target**2) / 2
        self.diagonals = []

    def confine_plain_functions(self) -> None:
        """`Smooth` and `Sublevel` are called only inside the others' bounds. `Smooth` absorbs the box."""
        bounds = [each for f in self.others if self.plain and f._traits.restricted and (each := _hull(f))]
        if any(not term.f._traits.is_set for term in self.plain):
            self.others = [f for f in self.others if type(f) is not Box and type(f) is not NonNegative]
        for term in self.plain:
            if bounds and isinstance(term.f, OnBox):
                box = [
                    each if term.offset is None else plus(each, -term.offset) for each in intersect(bounds)
                ]
                term = term._replace(f=term.f._within(*box))
            self.others.append(term.function())

    def groups(self) -> list[Prox]:
        """The other terms, the box joined to one of them, with the one that must hold exactly first."""
        groups = sorted(self.others, key=_urgency)
        box = next((f for f in groups if type(f) is Box or type(f) is NonNegative), None)
        # Only a known domain can be checked to meet the box.
        partner = next((f for f in groups if f is not box and f._traits.separable and interval(f)), None)
        if box is None or partner is None:
            return groups
        del groups[next(index for index, f in enumerate(groups) if f is partner)]  # it may occur twice
        return [Clipped(partner, box) if f is box else f for f in groups]


def _hull(f: Prox) -> Interval | None:
    """A box that holds the domain of f."""
    term = summands(f)[0]
    inner = term.f.set if isinstance(term.f, Barrier) else term.f
    return (term.shift(jnp.asarray(0.0)), jnp.asarray(jnp.inf)) if type(inner) is Simplex else interval(f)


def _urgency(f: Prox) -> int:
    """Sets, then restricted domains, then users' functions, which may hide a set."""
    if f._traits.is_set:
        return 0
    inner = summands(f)[0].f
    if not isinstance(inner, Builtin):
        return 2
    return 1 if inner._traits.restricted else 3


def _attach(groups: list[Prox], smooth: list[Linear | SquaredDistance]) -> list[Prox]:
    """Give each smooth term to the first function whose prox stays exact with it."""
    attached: list[list[Linear | SquaredDistance]] = [[] for _ in groups]
    rest: list[Linear | SquaredDistance] = []
    for f in smooth:
        uniform = isinstance(f, Linear) or f.weight.ndim == 0
        hosts = (extra for g, extra in zip(groups, attached, strict=True) if uniform or g._traits.separable)
        next(hosts, rest).append(f)
    if rest:
        groups, attached = [*groups, rest[0]], [*attached, rest[1:]]
    return [Tilted(g, tuple(extra)) if extra else g for g, extra in zip(groups, attached, strict=True)]


def _total(matrices: list[Matrix]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    entries = [each for P in matrices if (each := sparse(P)) is not None]
    return total(entries) if len(entries) == len(matrices) else reduce(jnp.add, map(dense, matrices))


def _flat(offset: Array, matrix: Matrix, shape: Shape) -> Float[Array, " n"]:
    """The offset as a vector, wide enough that a product with the matrix loses nothing."""
    dtype = jnp.result_type(offset, jax.tree.leaves(matrix)[0])
    return jnp.broadcast_to(offset, shape).reshape(math.prod(shape)).astype(dtype)


def _fit_as_function(term: Summand) -> Prox:
    assert isinstance(term.f, LeastSquares)
    return term._replace(f=factored(term.f)).function()


def _fit_as_split(term: Summand, shape: Shape) -> Split:
    assert isinstance(term.f, LeastSquares)
    F, y = term.f.F, term.f._target()
    if term.offset is not None:
        y = y + matvec(F, _flat(term.offset, F, shape))
    return F, y, SquaredDistance._of(target=jnp.asarray(0.0), weight=term.scale(jnp.asarray(1.0)))
