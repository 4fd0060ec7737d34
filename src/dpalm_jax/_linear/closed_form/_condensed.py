"""The closed-form step with free variables and quadratic parts eliminated exactly.

A part ½κ‖y‖² + ⟨slope, y⟩ needs no prox: with κ in place of β as its penalty, the linear step minimises over
it exactly. So with Π the penalties, and C the rows of [I; Â] that are left, a step is ADMM's:

    x = (Πₓ + ÂᵀΠₛÂ)⁻¹ (βCᵀ shift + what the residual adds),    response = Cx.

Each part has one scale and one penalty, so that matrix is diagonal wherever ÂᵀÂ is. For total variation
behind an FFT, a step then costs two FFTs, and its vectors hold the differences alone.
"""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp

from ..._model._form import Part, StandardForm
from ...operators._matrices import Grid, after_zeros, join, split
from .._step import Map, Normalised, Responses, Scalar, Spans, StepSolve, StepSolver, Vector
from ._gram import column_inverse

# Both are shares of β. A part without curvature is pulled toward the last checked point by `_RIDGE`, which is
# an error that later checks remove. Along a null space, `_FLOOR` keeps rounding from moving it far.
_RIDGE, _FLOOR = 1e-5, 3e-3


def _curvature(part: Part) -> Scalar | float | None:
    """κ, if the types show the part to be free, or a quadratic with the same curvature in every entry."""
    if part.function is None:
        return None if part.is_slack else 0.0
    piece = part.piecewise()
    if piece is None or piece.jump is not None or piece.barrier is not None or jnp.ndim(piece.curvature):
        return None
    is_unbounded = all(
        isinstance(bound, float) and abs(bound) == jnp.inf for bound in (piece.lower, piece.upper)
    )
    return jnp.asarray(piece.curvature) if is_unbounded and not isinstance(piece.curvature, float) else None


def can_condense(form: StandardForm) -> bool:
    waits = [_curvature(part) is not None for part in form.parts]
    return any(waits) and not all(waits) and all(part.size for part in form.parts)


class Condensed(StepSolver):
    """For operators whose AᵀA has a closed form. It factors nothing, so each problem makes its own."""

    grid: Grid
    scales: tuple[Scalar, ...]  # the square root of each part's step
    curvatures: tuple[Scalar | None, ...]  # normalised, or None for a part that moves
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, form: StandardForm, sqrt_step: Vector) -> None:
        self.grid, self.sizes = form.A, tuple(part.size for part in form.parts)
        self.scales = tuple(piece[0] for piece in split(sqrt_step, self.sizes))
        pairs = zip(map(_curvature, form.parts), self.scales, strict=True)
        self.curvatures = tuple(None if kappa is None else kappa * scale**2 for kappa, scale in pairs)

    @property
    def _blocks(self) -> range:
        return range(len(self.grid.widths))

    def _slacks(self, moving: bool) -> list[int]:
        slacks = range(len(self._blocks), len(self.sizes))
        return [i for i in slacks if (self.curvatures[i] is None) == moving]

    def _spread(self, values: list[Scalar], parts: Sequence[int]) -> Vector:
        return join([jnp.full(self.sizes[i], values[i]) for i in parts], self.scales[0].dtype)

    def _rows(self, slacks: Sequence[int]) -> Normalised:
        """The rows of Â for these parts."""
        cells = tuple(self.grid.cells[i - len(self._blocks)] for i in slacks)
        grid = Grid(cells, tuple(self.sizes[i] for i in slacks), self.grid.widths)
        left = self._spread([1 / scale for scale in self.scales], slacks)
        return Normalised(grid, left, self._spread(list(self.scales), self._blocks))

    @property
    def A(self) -> Normalised:
        return self._rows(range(len(self._blocks), len(self.sizes)))

    @property
    def spans(self) -> Spans:
        parts = zip(self.sizes, itertools.accumulate(self.sizes), self.curvatures, strict=True)
        return tuple((end - size, end) for size, end, kappa in parts if kappa is None)

    def _penalties(self, beta: Scalar) -> list[Scalar]:
        return [
            beta if kappa is None else jnp.where(kappa > 0, kappa, _RIDGE * beta) for kappa in self.curvatures
        ]

    def penalty(self, beta: Scalar) -> Vector:
        return self._spread(self._penalties(beta), range(len(self.sizes)))

    def _inverse(self, beta: Scalar) -> Map:
        """Of Πₓ + ÂᵀΠₛÂ."""
        weights = [
            penalty / scale**2 for penalty, scale in zip(self._penalties(beta), self.scales, strict=True)
        ]
        diagonal = self._spread(weights, self._blocks)
        floors = [
            0.0 if kappa is None else jnp.where(kappa > 0, 0, _FLOOR * beta / scale**2)
            for kappa, scale in zip(self.curvatures[: len(self._blocks)], self.scales, strict=False)
        ]
        inverse = column_inverse(self.grid, diagonal, weights[len(self._blocks) :], floors)
        shrink = self._spread([1 / scale for scale in self.scales], self._blocks)
        return lambda v: shrink * inverse(shrink * v)

    def factor(self, beta: Scalar) -> StepSolve:
        A, inverse = self.A, self._inverse(beta)
        penalty = self._spread(self._penalties(beta), range(len(self._blocks), len(self.sizes)))

        def solve(a: Vector, c: Vector) -> tuple[Vector, Vector]:
            x = inverse(a + A.transpose_apply(penalty * c))
            return x, penalty * (A.apply(x) - c)

        return solve

    def _image(self, x: Vector) -> Vector:
        """Cx."""
        pieces = split(x, self.grid.widths)
        blocks = [pieces[i] for i in self._blocks if self.curvatures[i] is None]
        rows = self._slacks(moving=True)
        return join([*blocks, *([self._rows(rows).apply(x)] if rows else [])], x.dtype)

    def _pull(self, shift: Vector) -> Vector:
        """Cᵀ shift."""
        rows, count = self._rows(self._slacks(moving=True)), self.grid.in_shape[0]
        return self.placed(shift)[:count] + rows.transpose_apply(shift[len(shift) - rows.out_shape[0] :])

    def coupling(self, beta: Scalar, shared: bool) -> Map:
        """The symmetric map from a shift of the moving coordinates to their response."""
        inverse = self._inverse(beta)
        return lambda shift: self._image(inverse(beta * self._pull(shift)))

    def step_from(self, residual: Vector, misfit: Vector) -> Responses:
        # A moving row's residual acts like a shift. The rest acts through `force`, which β does not touch.
        n, eliminated = self.grid.in_shape[0], self._slacks(moving=False)
        gap = self.moving(after_zeros(n, residual[n:]))
        residuals, misfits = split(residual, self.sizes), split(misfit, self.sizes)
        kappas = [0.0 if kappa is None else kappa for kappa in self.curvatures]
        pulls = join([misfits[i] - kappas[i] * residuals[i] for i in eliminated], residual.dtype)
        force = misfit[:n] - residual[:n] + self._rows(eliminated).transpose_apply(pulls)

        def landing(beta: Scalar) -> Map:
            inverse = self._inverse(beta)
            return lambda shift: inverse(force + beta * self._pull(shift - gap))

        def moving(beta: Scalar) -> Map:
            land = landing(beta)
            return lambda shift: gap + self._image(land(shift))

        def waiting(beta: Scalar, shift: Vector) -> Vector:
            x = landing(beta)(shift)
            return jnp.concatenate([x, self.A.apply(x) + residual[n:]])

        return Responses(moving, waiting)
