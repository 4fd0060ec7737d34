"""The closed-form step with free variables and quadratic parts eliminated exactly.

A part ½κ‖y‖² + ⟨slope, y⟩ needs no prox: with κ in place of β as its penalty, the linear step minimises over
it exactly. So with Π the penalties, and C the rows of [I; Â] that are left, a step is ADMM's:

    x = (Πₓ + ÂᵀΠₛÂ)⁻¹ (βCᵀ shift + what the residual adds),    response = Cx.

Each part has one scale and one penalty, so that matrix is diagonal wherever ÂᵀÂ is. For total variation
behind an FFT, a step then costs two FFTs, and its vectors hold the differences alone. Where only probes tell
of ÂᵀÂ, that diagonal preconditions conjugate gradients, which are skipped if it fits to rounding.
"""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..._inputs import with_fields
from ..._model._form import Part, StandardForm
from ...operators._matrices import Dense, Grid, after_zeros, join, split
from ...operators._sparse import Coordinates
from .._step import Map, Normalised, Responses, Scalar, Spans, StepSolve, StepSolver, Vector
from ..iterative._conjugate_gradients import fine_tolerance, iterated_inverse
from ..iterative._probing import ProbedGram
from ._gram import column_inverse, lines_of

# Shares of β. A part without curvature gets the proximal term ½ _RIDGE β ‖y − last checked y‖², whose
# error later checks remove. Along a null space, `_FLOOR` keeps rounding from moving it far.
_RIDGE, _FLOOR = 1e-5, 3e-3
_STEP_TOLERANCE = 1e-2  # of conjugate gradients, relative to the move since the last check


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


def can_probe(form: StandardForm) -> bool:
    """Whether some operator is known only by its products, and one scale a part would lose nothing."""
    cells, columns = form.A.operators, lines_of(form.A, by_rows=False)
    is_stored = any(isinstance(cell, (Dense, Coordinates)) for cell in cells)
    is_uneven = any(jnp.ndim(part.known_terms().curvature) for part in form.parts)
    is_open = form.P is None and form.A._count is None and all(columns)
    return is_open and not (is_stored or is_uneven) and can_condense(form)


class Condensed(StepSolver):
    """For operators whose AᵀA has a closed form, or was probed. Each problem makes its own."""

    grid: Grid
    scales: tuple[Scalar, ...]  # the square root of each part's step
    curvatures: tuple[Scalar | None, ...]  # normalised, or None for a part that moves
    probed: ProbedGram | None
    sizes: tuple[int, ...] = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(self, form: StandardForm, sqrt_step: Vector, probed: ProbedGram | None = None) -> None:
        self.probed, self.tolerance = probed, _STEP_TOLERANCE
        self.grid, self.sizes = form.A, tuple(part.size for part in form.parts)
        self.scales = tuple(piece[0] for piece in split(sqrt_step, self.sizes))
        pairs = zip(map(_curvature, form.parts), self.scales, strict=True)
        self.curvatures = tuple(None if kappa is None else kappa * scale**2 for kappa, scale in pairs)

    def precise(self) -> StepSolver:
        return with_fields(self, tolerance=fine_tolerance(self.scales[0].dtype))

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
        on_rows = weights[len(self._blocks) :]
        if self.probed is None:
            inverse = column_inverse(self.grid, diagonal, on_rows, floors)
        else:
            inverse = self._probed_inverse(self.probed, diagonal, weights, floors)
        shrink = self._spread([1 / scale for scale in self.scales], self._blocks)
        return lambda v: shrink * inverse(shrink * v)

    def _probed_inverse(
        self, probed: ProbedGram, diagonal: Vector, weights: list[Scalar], floors: Sequence[ArrayLike]
    ) -> Map:
        count, A = len(self._blocks), self.grid
        on_rows = self._spread(weights, range(count, len(self.sizes)))
        estimate = probed.inverse(weights[:count], weights[count:], floors)

        def product(x: Vector) -> Vector:
            return diagonal * x + A.transpose_apply(on_rows * A.apply(x))

        return iterated_inverse(product, estimate, self.tolerance, probed.is_exact)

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

    def _transposed_image(self, shift: Vector) -> Vector:
        """Cᵀ shift."""
        rows, count = self._rows(self._slacks(moving=True)), self.grid.in_shape[0]
        return self.placed(shift)[:count] + rows.transpose_apply(shift[len(shift) - rows.out_shape[0] :])

    def coupling(self, beta: Scalar, shared: bool) -> Map:
        """The symmetric map from a shift of the moving coordinates to their response."""
        inverse = self._inverse(beta)
        return lambda shift: self._image(inverse(beta * self._transposed_image(shift)))

    def step_from(self, residual: Vector, misfit: Vector) -> Responses:
        # A moving row's residual acts like a shift. The rest acts through `constant`, which β does not touch.
        n, eliminated = self.grid.in_shape[0], self._slacks(moving=False)
        gap = self.moving(after_zeros(n, residual[n:]))
        residuals, misfits = split(residual, self.sizes), split(misfit, self.sizes)
        kappas = [0.0 if kappa is None else kappa for kappa in self.curvatures]
        on_rows = join([misfits[i] - kappas[i] * residuals[i] for i in eliminated], residual.dtype)
        constant = misfit[:n] - residual[:n] + self._rows(eliminated).transpose_apply(on_rows)

        def landing(beta: Scalar) -> Map:
            inverse = self._inverse(beta)
            return lambda shift: inverse(constant + beta * self._transposed_image(shift - gap))

        def moving(beta: Scalar) -> Map:
            land = landing(beta)
            return lambda shift: gap + self._image(land(shift))

        def waiting(beta: Scalar, shift: Vector) -> Vector:
            x = landing(beta)(shift)
            return jnp.concatenate([x, self.A.apply(x) + residual[n:]])

        return Responses(moving, waiting)
