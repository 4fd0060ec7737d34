"""Losses for a model that predicts the cost of a problem.

`build` maps a cost to a `Problem`. Its objective must be affine in the cost, and its constraints must not
depend on it. Each loss is then the gap f(x) − min f of one decision x in one such problem, so the gradient of
the three convex ones in `guess` needs only the solves themselves.

Each takes one item: map over a batch with `jax.vmap`. Further keywords go to `solve`. A failed solve raises,
or with `throw=False` makes that item's loss NaN and its gradient zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from . import InSet, Penalty, Problem, Solution, prox, solve
from ._inputs import FINITE_COMPLEX, NON_NEGATIVE, as_array, screen
from ._jax._errors import raise_if
from ._model._complex import real_problem
from ._model._names import by_block
from ._model._prepare import cast, data_dtype, prepare, without_bcoo
from ._model._terms import require_prox
from .operators._pairs import to_pairs
from .prox.calculus._decompose import decompose
from .prox.numerics._arrays import matvec

__all__ = ["fenchel_young", "perturbed_fenchel_young", "regret", "spo_plus"]

Build = Callable[[Array], Problem]
Loss = Float[Array, ""]
Decision = tuple[tuple[Array, ...], Bool[Array, ""]]  # the blocks of x, and whether they are a solution


def regret(build: Build, guess: ArrayLike, cost: ArrayLike, *, solution: Any = None, **options: Any) -> Loss:
    """How much more the decision for `guess` costs than the best one: ⟨cost, x(guess) − x(cost)⟩ for an LP.

    For an LP its exact derivative in `guess` is zero. To train on it, pass `derivative=Smoothed(mu)`.

    Args:
        build: From a cost to a `Problem`.
        guess: The predicted cost.
        cost: The true cost.
        solution: x(cost), or its `Solution`, if that is known. It saves one of the two solves.
        **options: Those of `solve`.
    """
    guess, cost, finite = _costs("regret", guess, cost, options)
    true = _built("regret", build, cost)
    best, found = _true_decision("regret", build, cost, solution, true, options)
    chosen, solved = _decision(solve(_built("regret", build, guess), **options))
    valid = finite & found & solved
    return jnp.where(valid, _objective(true, chosen, valid) - _objective(true, best, valid), jnp.nan)


def spo_plus(
    build: Build, guess: ArrayLike, cost: ArrayLike, *, solution: Any = None, **options: Any
) -> Loss:
    """Elmachtoub and Grigas's SPO+: for an LP, ⟨2 guess − cost, x(cost) − x(2 guess − cost)⟩.

    It is convex in `guess`, at least the regret, and zero at `guess = cost`. For an LP its gradient is
    2 (x(cost) − x(2 guess − cost)). The problem must stay bounded for costs of either sign.

    Args:
        build: From a cost to a `Problem`.
        guess: The predicted cost.
        cost: The true cost.
        solution: x(cost), or its `Solution`, if that is known. It saves one of the two solves.
        **options: Those of `solve`.
    """
    guess, cost, finite = _costs("spo_plus", guess, cost, options)
    problem = _built("spo_plus", build, 2 * guess - cost)
    return _gap(problem, _true_decision("spo_plus", build, cost, solution, problem, options), finite, options)


def fenchel_young(
    build: Build,
    guess: ArrayLike,
    cost: ArrayLike | None = None,
    *,
    solution: Any = None,
    regulariser: prox.Prox | None = None,
    **options: Any,
) -> Loss:
    """The Fenchel-Young loss: for an LP, ⟨guess, x*⟩ + Ω(x*) − min (⟨guess, x⟩ + Ω(x)), with x* = x(cost).

    It is convex and smooth in `guess`. For an LP its gradient is x* less the minimiser.

    Args:
        build: From a cost to a `Problem`.
        guess: The predicted cost.
        cost: The true cost. It is not needed beside `solution`.
        solution: x*, or its `Solution`: any feasible decision to imitate.
        regulariser: A strictly convex Ω, added to each block. By default ½‖x‖².
        **options: Those of `solve`.
    """
    name = "fenchel_young"
    guess, cost, finite = _costs(name, guess, cost, options, needs_cost=solution is None)
    regulariser = prox.SquaredDistance() if regulariser is None else regulariser
    require_prox(regulariser, f"{name}: regulariser")
    plain = _built(name, build, guess)
    objective = plain._like_objective([function + regulariser for function in plain._functions])
    problem = Problem(objective, plain.constraints, plain.shape, real=plain._like_objective(plain._real))
    return _gap(problem, _true_decision(name, build, cost, solution, problem, options), finite, options)


def perturbed_fenchel_young(
    build: Build,
    guess: ArrayLike,
    cost: ArrayLike | None = None,
    *,
    key: PRNGKeyArray,
    solution: Any = None,
    scale: ArrayLike = 1.0,
    samples: int = 4,
    **options: Any,
) -> Loss:
    """The Fenchel-Young loss of a perturbed problem: for an LP, the mean of ⟨c, x* − x(c)⟩.

    Here c = guess + scale · Z for standard normal Z, and x* = x(cost). The gradient is x* less the mean of
    x(c). The value leaves out the implied regulariser at x*, which `guess` does not change.

    Args:
        build: From a cost to a `Problem`.
        guess: The predicted cost.
        cost: The true cost. It is not needed beside `solution`.
        key: The random key. Give each item and each step its own.
        solution: x*, or its `Solution`: any feasible decision to imitate.
        scale: The noise's standard deviation.
        samples: How many perturbed problems to solve, as one batch.
        **options: Those of `solve`.
    """
    name = "perturbed_fenchel_young"
    guess, cost, finite = _costs(name, guess, cost, options, needs_cost=solution is None)
    if not isinstance(samples, int) or samples < 1:
        raise ValueError(f"{name}: samples must be a positive Python integer; got {samples!r}.")
    scale = as_array(scale, f"{name}: scale", NON_NEGATIVE)
    if scale.shape not in ((), guess.shape):
        raise ValueError(f"{name}: scale has shape {scale.shape}; pass a scalar, or shape {guess.shape}.")
    target = _true_decision(name, build, cost, solution, _built(name, build, guess), options)
    noise = jax.random.normal(key, (samples, *guess.shape), guess.dtype)
    gaps = jax.vmap(lambda z: _gap(build(guess + scale * z), target, finite, options))(noise)
    return jnp.where(jnp.isnan(gaps).any(), jnp.nan, gaps.mean())


def _costs(
    name: str, guess: Any, cost: Any, options: dict[str, Any], needs_cost: bool = True
) -> tuple[Array, Any, Bool[Array, ""]]:
    """Both, and whether they are finite. A NaN in `build` would reach the gradient of its weights."""
    guess = as_array(guess, f"{name}: guess", FINITE_COMPLEX)
    if cost is not None or needs_cost:
        cost = as_array(cost, f"{name}: cost", FINITE_COMPLEX)
        if cost.shape != guess.shape:
            raise ValueError(
                f"{name}: guess has shape {guess.shape}, but cost has {cost.shape}. "
                "For a batch, map over both with jax.vmap."
            )
    costs = guess, cost if needs_cost else None
    finite = jnp.stack([jnp.isfinite(each).all() for each in jax.tree.leaves(costs)]).all()
    costs = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 1), costs)
    if options.get("throw", True):
        message = f"INVALID_DATA: {name}: guess and cost must be finite. Pass throw=False to get NaN."
        costs = raise_if(costs, ~finite, [message])
    return *costs, finite


def _built(name: str, build: Build, cost: Any) -> Problem:
    problem = build(cost) if callable(build) else None
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{name}: build must be a function from a cost to a Problem, such as "
            "lambda c: problems.linear_program(c, A=A, b=b, lb=0)."
        )
    return problem


def _decision(solution: Solution) -> Decision:
    return tuple(jax.tree.leaves(solution.x)), solution.solved


def _true_decision(
    name: str, build: Build, cost: Any, solution: Any, like: Problem, options: dict[str, Any]
) -> Decision:
    if solution is None:
        return _decision(solve(build(cost), **options))
    if isinstance(solution, Solution):
        blocks, solved = _decision(solution)
    else:
        given = by_block(like.objective, solution, f"{name}: solution", "array")
        blocks = tuple(as_array(block, f"{name}: solution", FINITE_COMPLEX) for block in given)
        solved = jnp.array([jnp.isfinite(block).all() for block in blocks]).all()
    if (shapes := tuple(block.shape for block in blocks)) != like._shapes:
        raise ValueError(
            f"{name}: solution has blocks of shapes {shapes}, but the problem's are {like._shapes}. "
            "For a batch, map over it with jax.vmap."
        )
    if options.get("throw", True):
        message = f"{name}: solution is not finite, or its status is not SOLVED. Pass throw=False to get NaN."
        blocks = raise_if(blocks, ~solved, [message])
    return tuple(jnp.where(solved, block, 0) for block in blocks), solved


def _gap(problem: Problem, decision: Decision, finite: Bool[Array, ""], options: dict[str, Any]) -> Loss:
    (x, found), best = decision, solve(problem, **options)
    valid = finite & found & best.solved
    return jnp.where(valid, _objective(problem, x, valid) - best.objective, jnp.nan)


@jax.default_matmul_precision("highest")
def _objective(problem: Problem, x: tuple[Array, ...], valid: Bool[Array, ""]) -> Loss:
    """The functions and the penalties at a feasible x. Unless it is `valid`, x gets no gradient."""
    problem, border = real_problem(problem)
    flags = border.blocks or (False,) * len(x)
    problem = prepare(problem)
    blocks = [to_pairs(block) if flag else block for block, flag in zip(x, flags, strict=True)]
    dtype = data_dtype(problem)
    problem, _ = screen(cast(problem, dtype))
    blocks = [jnp.where(valid, block, jax.lax.stop_gradient(block)).astype(dtype) for block in blocks]
    problem = without_bcoo(problem)
    costs = [_cost(function, block) for function, block in zip(problem._functions, blocks, strict=True)]
    for term in problem._terms:
        if isinstance(term, (Penalty, InSet)):
            pairs = zip(term._operators(), blocks, strict=True)
            rows = sum(A._times(block).ravel() for A, block in pairs if A is not None) - term.b.ravel()
            costs.append(_cost(term._function(), rows.reshape(term._row_shape())))
    return jnp.stack(costs).sum()


def _cost(function: prox.Prox, x: Array) -> Loss:
    """From the parts that the solver sees, in which a `Smooth` is kept inside the bounds beside it."""
    parts, flat = decompose(function, x.shape, extract=True), x.ravel()
    cost = jnp.asarray(parts.constant, x.dtype)
    cost += 0 if parts.P is None else jnp.sum(flat * matvec(parts.P, flat)) / 2
    cost += 0 if parts.q is None else jnp.sum(parts.q * x)
    cost += 0 if parts.own is None else parts.own._cost(x)
    for F, offset, outer in parts.split:
        rows = x if F is None else matvec(F, flat)
        cost += outer._cost(rows if offset is None else rows - offset)
    return cost
