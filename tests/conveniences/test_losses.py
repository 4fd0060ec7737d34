"""The losses of decision-focused learning, on the simplex, where each has a closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import dpalm_jax as dp
from dpalm_jax import losses, prox

from ..helpers import SOLVE_ERROR, TIGHT, close, lowered_text

RNG = np.random.default_rng(0)
GUESSES, COSTS = RNG.standard_normal((2, 8, 4))
BEST = np.eye(4)[COSTS.argmin(axis=1)]


def cheapest(cost, total=1.0):
    return dp.problems.linear_program(cost, A=np.ones(len(cost)), b=total, lb=0)


def values_and_gradients(loss, *arguments):
    return jax.jit(jax.vmap(jax.value_and_grad(loss)))(*arguments)


@pytest.mark.x64_off
def test_spo_plus_and_that_a_failure_shows_in_its_own_item_alone():
    def loss(guess, cost, best, total):
        return losses.spo_plus(
            functools.partial(cheapest, total=total), guess, cost, solution=best, throw=False
        )

    guesses, best, totals = np.float32(GUESSES), np.float32(BEST), np.ones(8, np.float32)
    totals[0], guesses[1, 0], best[2, 0] = -1, np.nan, np.nan
    values, gradients = values_and_gradients(loss, guesses, np.float32(COSTS), best, totals)
    assert np.isnan(values[:3]).all() and not gradients[:3].any()
    mirrored = 2 * GUESSES - COSTS
    close(values[3:], (np.sum(mirrored * BEST, axis=1) - mirrored.min(axis=1))[3:], 1e-4)
    close(gradients[3:], 2 * (BEST - np.eye(4)[mirrored.argmin(axis=1)])[3:], 1e-4)


@pytest.mark.slow
def test_an_item_with_a_nan_cost_leaves_the_shared_gradients_alone():
    def loss(guess, weight, cost):
        def build(c):  # x = −weight · c, so the regret is weight² ‖guess − cost‖² / 2
            return dp.Problem(prox.Linear(weight * c) + prox.SquaredDistance())

        return losses.regret(build, guess, cost, solution=-2 * jnp.nan_to_num(cost), throw=False)

    def mean(guess, weight):
        costs = np.array([COSTS[0], [1, np.nan, 0, np.inf]])
        return jnp.nanmean(jax.vmap(loss, (None, None, 0))(guess, weight, costs))

    in_guess, in_weight = jax.jit(jax.grad(mean, (0, 1)))(GUESSES[0], 2.0)
    close(in_guess, 4 * (GUESSES[0] - COSTS[0]))
    close(in_weight, 2 * np.sum((GUESSES[0] - COSTS[0]) ** 2))


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_smooth_regulariser_is_not_called_on_the_edge_of_its_domain():
    def loss(guess):
        entropy = prox.Smooth(lambda x: x * jnp.log(x)) + prox.NonNegative()
        return losses.fenchel_young(cheapest, guess, solution=[0, 0, 1, 0], regulariser=entropy)

    value, gradient = jax.jit(jax.value_and_grad(loss))(np.float32(GUESSES[0]))
    close(value, -scipy.special.log_softmax(-GUESSES[0])[2], 1e-3)
    close(gradient, np.eye(4)[2] - scipy.special.softmax(-GUESSES[0]), 1e-3)


@pytest.mark.slow
def test_regret_counts_penalties_and_every_block():
    def build(cost):  # a maximisation, in which x = cost / 2 and the second block is its copy
        identity = dp.operators.Identity(4)
        terms = [dp.Equal((identity, -identity), 0), dp.Penalty((None, np.eye(4)), 0, prox.SquaredDistance())]
        return dp.Problem((prox.Linear(-cost), prox.SquaredDistance()), terms)

    values, gradients = values_and_gradients(functools.partial(losses.regret, build, **TIGHT), GUESSES, COSTS)
    close(values, np.sum((GUESSES - COSTS) ** 2, axis=1) / 4)
    close(gradients, (GUESSES - COSTS) / 2)


@pytest.mark.slow
def test_fenchel_young_with_entropy_is_the_cross_entropy():
    def loss(guess, best):
        def build(cost):
            return dp.Problem(prox.Linear(cost), dp.Equal(np.ones(4), 1))

        return losses.fenchel_young(build, guess, solution=best, regulariser=prox.NegativeEntropy(), **TIGHT)

    values, gradients = values_and_gradients(loss, GUESSES, BEST)
    close(values, -np.sum(BEST * scipy.special.log_softmax(-GUESSES, axis=1), axis=1))
    close(gradients, BEST - scipy.special.softmax(-GUESSES, axis=1))


@pytest.mark.slow
def test_fenchel_young_is_quadratic_while_no_bound_is_active_and_a_failure_raises():
    loss = jax.jit(lambda guess, total: losses.fenchel_young(lambda c: cheapest(c, total), guess, COSTS[0]))
    guess = GUESSES[0] / 20
    close(loss(guess, 1.0), np.sum((BEST[0] - (1 / 4 - guess + guess.mean())) ** 2) / 2, 1e-5)
    with pytest.raises(SOLVE_ERROR, match="INFEASIBLE"):
        loss(guess, -1.0).block_until_ready()


@pytest.mark.slow
def test_the_perturbed_gradient_is_the_chance_of_the_wrong_choice():
    def loss(guess):
        options = {"key": jax.random.key(0), "scale": 0.5, "samples": 4000}
        return losses.perturbed_fenchel_young(cheapest, guess, solution=[1, 0], **options)

    value, gradient = jax.jit(jax.value_and_grad(loss))(jnp.array([0.0, 0.3]))
    spread = 0.5 * 2**0.5  # of the difference between the two costs
    chance = scipy.stats.norm.cdf(-0.3 / spread)
    close(gradient, [chance, -chance], 0.025)  # three standard errors
    close(value, spread * scipy.stats.norm.pdf(0.3 / spread) - 0.3 * chance, 0.02)


@pytest.mark.slow
def test_a_gradient_adds_no_loop_to_the_solves():
    def loss(guess):
        return losses.spo_plus(cheapest, guess, COSTS[0])

    plain, with_gradient = (lowered_text(f, GUESSES[0]) for f in (loss, jax.value_and_grad(loss)))
    assert with_gradient.count("stablehlo.while") <= plain.count("stablehlo.while")


REFUSED = {
    "spo_plus: build must be a function": lambda: losses.spo_plus(cheapest(COSTS[0]), GUESSES[0], COSTS[0]),
    "regret: guess has shape.*vmap": lambda: losses.regret(cheapest, GUESSES, COSTS[0]),
    "fenchel_young: cost is None": lambda: losses.fenchel_young(cheapest, GUESSES[0]),
    "solution has blocks of shapes": lambda: losses.fenchel_young(cheapest, GUESSES[0], solution=BEST),
    "regulariser must be": lambda: losses.fenchel_young(cheapest, GUESSES[0], COSTS[0], regulariser=0.1),
    "samples must be": lambda: losses.perturbed_fenchel_young(
        cheapest, GUESSES[0], COSTS[0], key=jax.random.key(0), samples=0
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
