"""The derivative's linear system, by the KKT solver of the Newton steps.

At a solution, each coordinate's function relates the changes dy and dg by a curvature, which is infinite on a
corner. A function that is not separable does so along the eigenvectors of its prox's Jacobian.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._linear._balance import balance, exp2, log2, mean_log, rough_units
from .._linear._kkt import KKTSolver, Lanes, PerLane, with_stacks
from .._linear._refine import Guess, refine
from .._model._corners import curvatures, has_corners
from .._model._form import Part, StandardForm, Vector
from .._model._lifting import Lifted, grouped_forms, lift
from .._model._residuals import Point
from .._precision import precision
from .._reduce import statistics
from .._staging import Batch
from .._strategy import Strategy
from ..operators._matrices import join, split
from ..solvers._loop import select

Flags = Bool[Array, " lanes"]

_PLAIN_STEPS, _BOLD_STEPS, _ROUNDS, _MEMORY = 4, 12, 6, 2


class System(NamedTuple):
    """One item's linearised conditions: P dx + dg + Aᵀdν and A dx − ds are `rhs`."""

    form: StandardForm
    point: Point
    steps: Vector  # of the prox
    rhs: Vector
    aim: Array


def _modes(part: Part, point: Point, steps: Vector, rounding: float) -> tuple[Vector, Array | None]:
    """The curvatures of a part, and the directions in each group that they belong to."""
    if has_corners(part) or not part.size:
        return curvatures((part,), point), None
    length, jacobian = (
        part.group_size,
        jax.linearize(lambda p: part.prox(p, steps), point.y + steps * point.gradient)[1],
    )
    if part.separable:
        gains, vectors = jacobian(jnp.ones_like(steps)), None
    else:
        columns = jax.vmap(jacobian)(jnp.tile(jnp.eye(length, dtype=steps.dtype), part.size // length))
        gains, vectors = jnp.linalg.eigh(jnp.nan_to_num(columns.reshape(length, -1, length).swapaxes(0, 1)))
        gains = jnp.where(gains < rounding, 0, gains).ravel()
    return jnp.where(gains > 1 - rounding, 0, (1 - gains) / (steps * jnp.maximum(gains, 0))), vectors


def _lifted(system: System) -> Lifted:
    return lift(system.form, grouped_forms(system.form))


class _Round(NamedTuple):
    rhs: Lanes
    guess: Guess
    going: Flags
    bold: Flags  # the system is ill-conditioned, not singular, so refinement may take long steps
    projections: Int[Array, " lanes"]  # of the right-hand side on the matrix's range, still to come
    rounds: Int[Array, ""]


def _solve(
    kkt: KKTSolver, weights: Lanes, rhs: Lanes, aim: PerLane, rounding: float
) -> tuple[Lanes, Lanes, PerLane]:
    """The solution, the right-hand side that it meets, and its residual over what is allowed.

    Where there is no solution, what refinement leaves of the residual is a null vector, entry by entry and up
    to the data's `rounding`. Only then is it dropped, which gives the least-squares answer.
    """
    is_variable, eps, ridge = kkt.is_variable, jnp.finfo(rhs.dtype).eps, precision(rhs.dtype).derivative_ridge
    ridges = jnp.where(is_variable, ridge, -ridge)
    solve = kkt.factor(weights + ridges)
    (given,) = statistics(maxima=[jnp.abs(rhs)])

    def error(rhs: Lanes, guess: Guess) -> PerLane:
        terms = kkt.magnitudes(guess.z) + jnp.abs(weights * guess.z) + jnp.abs(rhs)
        (largest,) = statistics(maxima=[terms])
        allowed = aim * jnp.minimum(terms, given) + 20 * eps * largest + rounding * aim * given
        worst, broken = statistics(
            [0 * guess.z], [jnp.abs(rhs - guess.coupling - weights * guess.z) / allowed]
        )[::-1]
        return jnp.where(given > 0, worst, 0) + broken

    def is_null(residual: Lanes) -> Flags:
        # The factor sees only the ridge along a null vector, so this removes the residual's own rounding.
        pure = ridges * solve(residual)
        largest, removed = statistics(maxima=[jnp.abs(pure), jnp.abs(pure - residual)])

        def half(index: Array, null: Flags) -> Flags:
            v = jnp.where(is_variable == (index == 0), pure, 0) / largest
            miss = jnp.abs(kkt.product(v) + weights * v) - rounding * (
                kkt.magnitudes(v) + jnp.abs(weights * v)
            )
            size, worst = statistics(maxima=[jnp.abs(v), miss])
            return null & ((size < 100 * rounding) | (worst <= 1e3 * eps))

        return jax.lax.fori_loop(0, 2, half, removed < largest / 10)

    def advance(state: _Round) -> _Round:
        limit, longest = (
            jnp.where(state.bold.any(), _BOLD_STEPS, _PLAIN_STEPS),
            jnp.where(state.bold, jnp.inf, 2),
        )
        arguments = (
            state.guess,
            lambda guess: ~(error(state.rhs, guess) <= 1),
            state.going,
            limit,
            _MEMORY,
            longest,
        )
        guess, short = refine(kkt, weights, solve, state.rhs, *arguments)
        residual = state.rhs - guess.coupling - weights * guess.z
        null = jax.lax.cond(short.any(), lambda: short & is_null(residual), lambda: short)
        # An answer is huge along the null vector, and each fresh start from its own image cuts that down.
        projections = jnp.where(null & (state.projections < 0), 2, state.projections)
        again = state.going & (projections > 0)
        rhs, guess = select(
            again, (state.rhs - residual, jax.tree.map(jnp.zeros_like, guess)), (state.rhs, guess)
        )
        return _Round(rhs, guess, again | short, short & ~again, projections - again, state.rounds + 1)

    zeros, going = jnp.zeros_like(rhs), given > 0
    start = _Round(
        rhs, Guess(zeros, zeros), going, given < 0, jnp.full(given.shape, -1, jnp.int32), jnp.int32(0)
    )
    end = jax.lax.while_loop(lambda state: state.going.any() & (state.rounds < _ROUNDS), advance, start)
    return end.guess.z, end.rhs, jnp.where(end.going, jnp.maximum(error(end.rhs, end.guess), 1), 0)


def _turned(Q: Array, groups: Any, rows: Array) -> Array:
    if len(Q) == 1:  # it may be long, and so is not repeated for each column
        return jnp.einsum("ijl,kjcl->kicl", Q[0], rows)
    return jnp.einsum("kijl,kjcl->kicl", Q[groups], rows)


def _units_from_solution(is_variable: Array, unknowns: Lanes, diagonal: Lanes) -> Lanes:
    """Without a diagonal, as in an LP, only the solution tells how the units of x compare with those of ν."""
    x, nu = (mean_log(log2(unknowns), side & (unknowns != 0)) for side in (is_variable, ~is_variable))
    (bent,) = statistics(maxima=[diagonal])
    return exp2(jnp.where(is_variable, 1, -1) * jnp.where(bent > 0, 0, jnp.round((x - nu) / 2)))


def direct_solve(systems: Batch, strategy: Strategy, data_dtype: Any) -> tuple[Point, PerLane]:
    """Each item's (dy, dg), and its residual over its aim, or zero if it met that."""
    back_end, example = strategy._back_end, _lifted(systems.example)
    assert back_end is not None
    dtype, n, stacks = systems.example.rhs.dtype, systems.example.form.n, example.stacks
    rounding = max(float(jnp.finfo(data_dtype).eps) * 30, 1e-12)

    def arrays(system: System) -> tuple[Any, ...]:
        form, lifted, sizes = system.form, _lifted(system), tuple(part.size for part in system.form.parts)
        cut = zip(form.parts, *(split(v, sizes) for v in (*system.point, system.steps)), strict=True)
        modes = [(part, *_modes(part, Point(y, g), steps, rounding / 10)) for part, y, g, steps in cut]
        own = [c if vectors is None else jnp.zeros_like(c) for part, c, vectors in modes if not part.is_slack]
        own += [c for part, c, vectors in modes if part.is_slack and vectors is None]
        curvature = join(own + [c for _, c, vectors in modes if vectors is not None], dtype)
        rows = system.rhs[n:] if lifted.T is None else lifted.T.apply(system.rhs.at[:n].set(0))
        entries, diagonal = back_end.entries(lifted, dtype)
        vectors = [jnp.moveaxis(vectors, 1, 2) for *_, vectors in modes if vectors is not None]
        unknowns = jnp.concatenate([system.point.y[:n], system.point.gradient[n:]])
        rhs = jnp.concatenate([system.rhs[:n], rows])
        return entries, (curvature + diagonal, rhs, vectors, system.aim, unknowns)

    entries, lanes = systems.map(arrays)
    curvature, rhs, rotations, aim, unknowns = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), lanes)

    def rotated(vector: Lanes, subscripts: str) -> Lanes:
        return with_stacks(
            vector,
            stacks,
            [jnp.einsum(subscripts, Q, s.of(vector)) for Q, s in zip(rotations, stacks, strict=True)],
        )

    maps = [functools.partial(_turned, Q) for Q in rotations]
    kkt, rhs = back_end.assemble(entries, n), rotated(rhs, "kijl,kjl->kil")

    # A variable on a corner and a row that is slack drop out, and leave a 1 on the diagonal.
    diagonal = jnp.where(kkt.is_variable, curvature, 1 / curvature)
    absent = jnp.isinf(diagonal)
    diagonal, present = jnp.where(absent, 0, diagonal), (~absent).astype(dtype)
    kkt = kkt.scaled(with_stacks(present, stacks, [1.0] * len(stacks)))
    units = rough_units(kkt, rhs, stacks)  # before the rotation, which leaves rounding in place of zeros
    kkt = kkt.transformed(stacks, maps)
    scale = jnp.where(absent, 0, balance(kkt, diagonal, stacks, units))
    if example.T is None:
        scale *= _units_from_solution(kkt.is_variable, jnp.where(absent, 0, unknowns / scale), diagonal)
    weights = jnp.where(kkt.is_variable, 1, -1) * jnp.where(absent, 1, diagonal * scale**2)
    z, met, error = _solve(kkt.scaled(scale), weights, rhs * scale, aim, rounding)
    met = jnp.where(absent, rhs, met / scale)

    def change(system: System, z: Vector, met: Vector) -> Point:
        form, T = system.form, _lifted(system).T
        z, met = (
            v if T is None else jnp.concatenate([v[:n], T.transpose_apply(v[n:])[n:]]) for v in (z, met)
        )
        rest = met - form.couple(z)
        return Point(jnp.concatenate([z[:n], -rest[n:]]), jnp.concatenate([rest[:n], z[n:]]))

    return systems.map(change, *(rotated(v, "kjil,kjl->kil").T for v in (z * scale, met))), error
