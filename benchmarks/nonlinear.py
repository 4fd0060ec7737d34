"""`minimize` on 64 pendulums with their gradients, beside Ipopt's solves through CasADi. All in float64.

python -m benchmarks.nonlinear [--seed 0] [--qp] [--no-first-call]

The gradients are those of a weighted sum of x, in the start, gravity and the price of effort. `--qp` also
times one QP of the same pendulums through `solve`, which is what each step of an SQP method would cost.
"""

import argparse
import concurrent.futures
import multiprocessing
import time

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp

from . import training
from .harness.timing import best_time, compiled, describe_machine, duration, header, row
from .problems import pendulum
from .problems.applications import APPLICATIONS

_DIFFERENCE = 1e-7  # a longer one takes a torque that is all but at its limit across it


def _data(seed, horizon=pendulum.HORIZON):
    """Each item's start, gravity and effort, and the weights of the sum."""
    rng = np.random.default_rng(seed)
    return np.c_[pendulum.starts(rng), np.tile([5.0, 0.1], (64, 1))], rng.standard_normal((3, horizon))


def _training_step(weights):
    def loss(p):
        solution = dp.minimize(**pendulum.pendulum(p[:2], p[2], p[3], weights.shape[1]), throw=False)
        x = jnp.stack([solution.x[name] for name in ("angle", "speed", "torque")])
        return jnp.sum(weights * x), (x, solution.solved, solution.steps)

    return jax.vmap(jax.grad(loss, has_aux=True))


def _first_qp(p):
    """The pendulum, linearised at the guess."""
    step, limit = pendulum.STEP, pendulum.MOST_TORQUE
    speed = jnp.array([step * p[2], 1 - 0.1 * step])
    A, B = jnp.stack([jnp.array([1, 0]) + step * speed, speed]), np.array([[step**2], [step]])
    problem = dp.problems.optimal_control(
        A, B, p[:2], np.array([1, 0.1]), p[3], pendulum.HORIZON, input_bounds=(-limit, limit)
    )
    return dp.solve(problem, throw=False).x


def _first_call(name):
    jax.config.update("jax_enable_x64", True)
    data, weights = _data(0)
    function, arguments = jax.jit(_training_step(weights)), (data,)
    if name == "control":
        function, arguments = training.ours(APPLICATIONS[name](np.random.default_rng(0)))
    start = time.perf_counter()
    function.lower(*arguments).compile()
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--qp", action="store_true")
    parser.add_argument("--no-first-call", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    header("", "Ours", "Beside", "Ratio")

    def compare(name, ours, other):
        row(name, duration(ours), duration(other), f"{ours / other:.3g}")

    def timed(horizon):
        """On all starts, and on starts so near the top that the torque can hold each pendulum."""
        data, weights = _data(options.seed, horizon)
        step = compiled(_training_step(weights), data)
        return *best_time(step, data, budget=2), best_time(step, data * [0.7, 0.7, 1, 1])[1]

    (data, weights), ipopt = _data(options.seed), pendulum.ipopt()
    (gradients, (x, solved, steps)), seconds, held = timed(pendulum.HORIZON)
    answers, ipopt_seconds = best_time(lambda: [ipopt(p[:2], *p[2:]) for p in data], budget=2)
    compare("With gradients, beside Ipopt's solves", seconds, ipopt_seconds)
    (_, (_, long_solved, long_steps)), long_seconds, long_held = timed(10 * pendulum.HORIZON)
    compare("A horizon of 400, beside 40", long_seconds, seconds)
    compare("The same, from 0.7 times the starts", long_held, held)
    if options.qp:
        compare(
            "With gradients, beside one QP", seconds, best_time(compiled(jax.vmap(_first_qp), data), data)[1]
        )
    if not options.no_first_call:
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            compare("First call, beside that of control", *pool.map(_first_call, ["pendulum", "control"]))

    # From Ipopt's own answer, or the two ends of a difference may be different local minima.
    exact = pendulum.ipopt(1e-12, mu_init=1e-6, bound_push=1e-6, bound_frac=1e-6, bound_relax_factor=0)

    def differences(p, answer):
        def loss(p):
            return np.sum(weights * exact(p[:2], *p[2:], guess=answer))

        return [(loss(p + move) - loss(p - move)) / (2 * _DIFFERENCE) for move in _DIFFERENCE * np.eye(4)]

    slopes = np.array(list(map(differences, data, answers)))
    errors = np.linalg.norm(gradients - slopes, axis=1) / np.linalg.norm(slopes, axis=1)
    print(f"\nSolved: {solved.sum()} of 64 in {steps.min()} to {steps.max()} steps.", end=" ")
    print(f"At 400: {long_solved.sum()} in {long_steps.min()} to {long_steps.max()}.")
    print(f"The largest difference from Ipopt's x is {np.abs(x - np.array(answers)).max():.1e}.")
    print(f"Gradients against its differences: worst {errors.max():.1e}, median {np.median(errors):.1e}.")


if __name__ == "__main__":
    main()
