"""What else a training step costs: float32, matrix gradients, warm starts, compilation, memory and growth.

python -m benchmarks.costs
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp

from .harness import qp_solvers
from .harness.timing import best_time, compiled, describe_machine, duration, header, program_bytes, row
from .problems.workloads import basis_pursuit
from .speed import measure, qp_data, training_step, weights_for


def variants():
    header(
        "shared-100", "Time", "Errors in x and the gradient", "Memory", "Compilation", "Moreau's time over it"
    )
    data = qp_data("shared-100", 0)
    exact, every = qp_solvers.exact(data, weights_for(data)), (1, 3, 5, 0, 2, 4)
    tenfold = tuple(M if k % 2 == 0 else jnp.tile(M, (10, 1)) for k, M in enumerate(data))
    cases = {
        "float64": (data, {}, every[:3]),
        "float32": (tuple(M.astype("float32") for M in data), {}, every[:3]),
        "gradients in P, G and A too": (data, {}, every),
        "max_steps=1,000,000": (data, {"max_steps": 1_000_000}, every[:3]),
        "ten times the batch": (tenfold, {}, every[:3]),
    }
    peer = {
        chosen: measure(training_step(qp_solvers.moreau_active_set(data, 1e-6), data, chosen), data, exact)[0]
        for chosen in (every[:3], every)
    }
    for name, (inputs, options, chosen) in cases.items():
        jax.clear_caches()
        start = time.perf_counter()
        step = training_step(qp_solvers.dpalm(inputs, **options), inputs, chosen)
        compilation = time.perf_counter() - start
        if inputs is tenfold:
            seconds, errors, ratio = best_time(step, weights_for(inputs), *inputs, budget=3)[1], "", ""
        else:
            seconds, x_error, gradient_error = measure(step, inputs, exact)
            errors, ratio = f"{x_error:.0e}, {gradient_error:.0e}", f"{peer[chosen] / seconds:.1f}×"
        row(
            name,
            duration(seconds),
            errors,
            f"{program_bytes(step) / 2**20:.1f} MiB",
            duration(compilation),
            ratio,
        )


def control_sequence(states=8, inputs=4, horizon=20, length=100):
    """Closed-loop control of a random linear system with bounded inputs: one QP a time step, under scan."""
    rng = np.random.default_rng(0)
    F, B = np.linalg.qr(rng.standard_normal((states, states)))[0], 0.3 * rng.standard_normal((states, inputs))
    powers = [np.linalg.matrix_power(F, k) for k in range(horizon + 1)]
    forced = np.block(
        [[powers[i - j] @ B if j <= i else 0 * B for j in range(horizon)] for i in range(horizon)]
    )
    P, pull = forced.T @ forced + np.eye(inputs * horizon), forced.T @ np.vstack(powers[1:])
    start, noise = jnp.asarray(5 * rng.standard_normal(states)), 0.05 * rng.standard_normal((length, states))

    def problem(P, state):
        return dp.problems.quadratic_program(P, pull @ state, lb=-0.2, ub=0.2)

    def rollout(reuse, warm):
        def run(P, factor, first):
            def step(carry, disturbance):
                # Tying P to the state keeps XLA from hoisting the factorisation out of the loop by itself.
                tied, (state, last) = jax.lax.optimization_barrier((P, carry))
                solution = dp.solve(
                    problem(tied, state), factor=factor if reuse else None, init=last if warm else None
                )
                return (F @ state + B @ solution.x[:inputs] + disturbance, solution), solution.steps

            return jax.lax.scan(step, (start, first), noise)[1]

        return run

    header(f"{length} control steps, {len(P)} variables", "Time a solve", "Steps a solve")
    arguments = P, dp.factorize(problem(P, start)), dp.solve(problem(P, start))
    for name, options in {
        "cold": (False, False),
        "factor reused": (True, False),
        "and warm start": (True, True),
    }.items():
        steps, seconds = best_time(compiled(rollout(*options), *arguments), *arguments)
        row(name, duration(seconds / length), f"{steps.mean():.0f}")


def step_time(problem, matrices, vectors, limits):
    """The time of one step for the whole batch, checks included: the slope between two step limits.

    Both lie before the first Newton step.
    """

    def run(steps, matrices, vectors):
        def solve(*vectors):
            return dp.solve(problem(*matrices, *vectors), rtol=0, atol=0, max_steps=steps, throw=False).x

        return jax.vmap(solve)(*vectors)

    program = compiled(run, jnp.int32(0), matrices, vectors)
    times = [
        [best_time(program, jnp.int32(steps), matrices, vectors)[1] for steps in limits] for _ in range(3)
    ]
    short, long = np.min(times, axis=0)
    return (long - short) / (limits[1] - limits[0])


def product_time(batch, rows, columns, dtype):
    """The time of one step's bare products: a batch through a matrix, and back through its transpose."""
    there = jnp.ones((rows, columns), dtype) / rows

    def products(x, there, back):
        return jax.lax.fori_loop(0, 50, lambda _, x: jnp.maximum(x @ there @ back, 1), x)

    arguments = jnp.ones((batch, rows), dtype), there, there.T / columns
    return best_time(compiled(products, *arguments), *arguments)[1] / 50


def read_time(size):
    """The time to read `size` bytes from memory, at the better of a sum's and a product's rate."""
    matrix, vector = np.ones((8192, 8192), "float32"), np.ones(8192, "float32")
    on_device = jnp.asarray(matrix)
    seconds = min(best_time(np.dot, matrix, vector)[1], best_time(compiled(jnp.sum, on_device), on_device)[1])
    return seconds * size / matrix.nbytes


def machine_limit():
    header("Workload", "A step", "The machine's limit", "Ratio")

    def report(name, seconds, limit, kind):
        row(name, duration(seconds), f"{duration(limit)}, {kind}", f"{seconds / limit:.2f}")

    def qp(P, G, A, q, h, b):
        return dp.problems.quadratic_program(P, q, G, h, A, b)

    for name, limits in (("shared-100", (20, 60)), ("shared-500", (20, 220))):
        P, q, G, h, A, b = qp_data(name, 0)
        seconds = step_time(qp, (P, G, A), (q, h, b), limits)
        report(name, seconds, product_time(len(q), len(G), len(G), "float64"), "bare products")
    A, B, _ = map(jnp.asarray, basis_pursuit(500, 256))
    seconds = step_time(dp.problems.basis_pursuit, (A,), (B,), (15, 195))
    report("recovery-500x256", seconds, product_time(256, 500, 250, "float32"), "bare products")
    A, B, _ = map(jnp.asarray, basis_pursuit(4000))
    seconds = step_time(dp.problems.basis_pursuit, (A,), (B,), (15, 195))
    # A step reads a float32 matrix of A's shape twice.
    report("recovery-4000", seconds, read_time(2 * 4 * A.size), "memory traffic")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    variants()
    control_sequence()
    machine_limit()
