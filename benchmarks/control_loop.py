"""One solve at a time in a `scan`, as in a control loop.

    python -m benchmarks.control_loop [filter] [warm] [--seeds 5]

`filter` times `safety_filter` beside ElastiQP. `warm` times 200 steps of model-predictive control of masses
on springs, from cold starts and with `init=` the last solution, unshifted. Each step adds Gaussian noise to
the state. The more of it, the more inputs are at their limits, and the more the active set changes.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import dpalm_jax as dp

from .harness.timing import best_time, compiled, describe_machine, duration, header, row
from .problems.applications import safety_filter

STEPS, LOOP_STEPS, LIMIT = 1000, 200, 0.5


def ours(q, G, h):
    problem = dp.Problem(dp.prox.SquaredDistance(-q) + dp.prox.Box(-1, 1), dp.AtMost(G, h))
    return dp.solve(problem, throw=False).x


def elastiqp(q, G, h):
    from elastiqp.jax import solve

    eye = jnp.eye(len(q))
    return solve(eye, q, jnp.concatenate([G, eye, -eye]), jnp.concatenate([h, jnp.ones(2 * len(q))]), 1e4).x


def beside_elastiqp(seeds):
    programs, times, difference = {}, [], 0
    for seed in range(seeds):
        batch = safety_filter(np.random.default_rng(seed), STEPS)
        items = jax.device_put((batch.q, batch.G.dense(), batch.h))
        for side in (ours, elastiqp) if not programs else ():
            programs[side] = compiled(lambda items, side=side: jax.lax.map(lambda i: side(*i), items), items)
        (x, own), (theirs, other) = (best_time(program, items) for program in programs.values())
        times.append((own, other))
        difference = max(difference, np.abs(x - theirs).max())
    own, other = 1e6 / STEPS * np.median(times, axis=0)
    header("Ours", "ElastiQP", "Ratio", "Largest difference in x")
    row(f"{own:.1f} µs", f"{other:.1f} µs", f"{other / own:.2f}", f"{difference:.0e}")


def controller(masses, horizon):
    """The plant's A and B, and the map from its state to the problem."""
    states, inputs = 2 * masses, np.kron(np.eye(masses // 2), [[1], [-1]]) if masses > 2 else np.eye(masses)
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    rates = np.eye(states + inputs.shape[1], k=masses)
    rates[masses:] = 0
    rates[masses:states, :masses], rates[masses:states, states:] = springs, inputs
    A, B = np.split(scipy.linalg.expm(0.2 * rates)[:states], [states], axis=1)
    Q, bounds = np.repeat([10.0, 1.0], masses), {"input_bounds": (-LIMIT, LIMIT), "state_bounds": (-4, 4)}
    return A, B, lambda state: dp.problems.optimal_control(A, B, state, Q, 0.1, horizon, **bounds)


def closed_loop(A, B, problem, warm):
    def step(carry, noise):
        state, last = carry
        solution = dp.solve(problem(state), init=last, throw=False)
        command = solution.x.inputs[0]
        outputs = command, solution.steps, solution.solved
        return (A @ state + B @ command + noise, solution if warm else None), outputs

    def run(state, noise):
        return jax.lax.scan(step, (state, dp.cold_start(problem(state)) if warm else None), noise)[1]

    return run


def cold_over_warm(seeds):
    header(
        *("States", "Horizon", "Engine", "Noise", "Inputs at a limit", "Steps: cold / warm", "Cold", "Warm"),
        *("Ratio", "Largest difference"),
    )
    for masses, horizon in ((6, 5), (6, 40), (2, 5), (2, 40)):
        A, B, problem = controller(masses, horizon)
        draws = [
            (rng.uniform(-1, 1, len(A)), rng.standard_normal((LOOP_STEPS, len(A))))
            for rng in map(np.random.default_rng, range(seeds))
        ]
        programs = [compiled(closed_loop(A, B, problem, warm), *draws[0]) for warm in (False, True)]
        engine = dp.strategy(problem(draws[0][0])).engine
        for level in (0.02, 0.1):
            runs = [
                [best_time(each, x, level * noise, budget=0.3) for each in programs] for x, noise in draws
            ]
            cold, warm = np.median([[seconds for _, seconds in run] for run in runs], axis=0)
            commands, steps, solved = (np.array([[r[i] for r, _ in run] for run in runs]) for i in range(3))
            assert solved.all()
            limited, difference = np.mean(np.abs(commands) == LIMIT), np.ptp(commands, axis=1).max()
            row(
                *(len(A), horizon, engine, level, f"{limited:.0%}"),
                "{:.1f} / {:.1f}".format(*steps.mean(axis=(0, 2))),
                *(duration(cold), duration(warm), f"{cold / warm:.2f}", f"{difference:.0e}"),
            )


def main():
    tables = {"filter": beside_elastiqp, "warm": cold_over_warm}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default both")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {', '.join(tables)}")
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    for name in arguments.tables or tables:
        tables[name](arguments.seeds)


if __name__ == "__main__":
    main()
