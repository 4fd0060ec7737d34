"""Total variation behind a masked FFT in float32, beside Chambolle-Pock in JAX and in PyProximal.

python -m benchmarks.imaging [--functions] [side ...]

Each peer takes the steps that it needs to come as near to the solution as dpalm_jax did, with the best of
three step sizes, and never tests for convergence. The solution is from a long run of ADMM in NumPy and
float64, and the gradient in the weight from its central differences. With `--functions`, the same model in
plain `Function`s stands beside our operator classes instead.
"""

import argparse
import functools
import importlib.util
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import dpalm_jax as dp
from dpalm_jax import operators, prox

from .harness.timing import best_time, compiled, describe_machine, duration, header, program_bytes, row

WEIGHT = 0.01
SETTINGS = {"`rtol=1e-2`": {"rtol": 1e-2}, "`rtol=1e-3`": {"rtol": 1e-3}, "default": {}}
PRIMAL_STEPS = 8**-0.5, 1.0, 0.1  # the first equals the dual step
PEER_LIMIT, STRIDE = 10_000, 10
HAS_PYPROXIMAL = importlib.util.find_spec("pyproximal") is not None


def undersampled_image(side, seed=0):
    """A complex image, the mask of the measured rows of its FFT, and noisy data that is zero elsewhere."""
    rng, (r, c) = np.random.default_rng(seed), np.mgrid[:side, :side] / side - 0.5
    head, bright, dark = np.hypot(r / 0.45, c / 0.35), np.hypot(r - 0.1, c), np.hypot(r + 0.2, c - 0.1)
    image = (0.6 * (head < 1) + 0.4 * (bright < 0.12) - 0.3 * (dark < 0.08)) * np.exp(1j * (r + 2 * c * c))
    rows = (np.abs(np.fft.fftfreq(side)) < 0.06) | (rng.random(side) < 0.25)
    mask = np.outer(rows, np.ones(side))
    data = mask * np.fft.fft2(image, norm="ortho")
    data[rows] += 0.01 * rng.standard_normal((rows.sum(), side, 2)) @ [1, 1j]
    return image, mask, data


def differences(x, xp=np):
    return xp.stack([xp.roll(x, -1, 0) - x, xp.roll(x, -1, 1) - x])


def transposed_differences(p, xp=np):
    return xp.roll(p[0], 1, 0) - p[0] + xp.roll(p[1], 1, 1) - p[1]


def on_ball(p, radius, xp=np):
    return p / xp.maximum(1, xp.sqrt((p.real**2 + p.imag**2).sum(axis=0)) / radius)


def admm(mask, data, weight, penalties, start=None, steps=1000):
    """x, and the slack and the multiplier to start from again."""
    line = 4 * np.sin(np.pi * np.arange(len(mask)) / len(mask)) ** 2
    slack, multiplier = start or np.zeros((2, 2, *mask.shape), complex)
    for rho in penalties:
        for _ in range(steps):
            pull = scipy.fft.fft2(transposed_differences(rho * slack - multiplier), norm="ortho")
            x = scipy.fft.ifft2((data + pull) / (mask + rho * np.add.outer(line, line)), norm="ortho")
            point = multiplier + rho * (1.8 * differences(x) - 0.8 * slack)
            multiplier = on_ball(point, weight)
            slack = (point - multiplier) / rho
    return x, (slack, multiplier)


def reference(image, mask, data):
    x, end = admm(mask, data, WEIGHT, (1, 5, 25, 100))
    sides = [admm(mask, data, WEIGHT * (1 + h), (0.3, 1, 5, 25), end, 400)[0] for h in (3e-3, -3e-3)]
    above, below = (np.sum(abs(each - image) ** 2) for each in sides)
    return x, (above - below) / (6e-3 * WEIGHT)


def chambolle_pock(mask, data, tau, steps, state=None):
    """The data term is in the primal prox, so a step takes two FFTs. It starts from the zero-filled image."""

    def step(_, state):
        x, ahead, p = state
        p = on_ball(p + differences(ahead, jnp) / (8 * tau), WEIGHT, jnp)
        spectrum = jnp.fft.fft2(x - tau * transposed_differences(p, jnp), norm="ortho")
        following = jnp.fft.ifft2((spectrum + tau * data) / (1 + tau * mask), norm="ortho")
        return following, 2 * following - x, p

    start = jnp.fft.ifft2(data, norm="ortho")
    return jax.lax.fori_loop(0, steps, step, state or (start, start, 0 * differences(start, jnp)))


def peer_errors(mask, data, exact, tau):
    advance, state, errors = jax.jit(chambolle_pock), None, []
    for _ in range(PEER_LIMIT // STRIDE):
        state = advance(mask, data, tau, STRIDE, state)
        errors.append(distance(state[0], exact))
    return np.array(errors)


def pyproximal_run(mask, data, tau, steps):
    import pylops
    import pyproximal

    shape = mask.shape

    class Fidelity(pyproximal.ProxOperator):
        def __call__(self, x):
            return np.sum(abs(mask * scipy.fft.fft2(x.reshape(shape), norm="ortho") - data) ** 2) / 2

        def prox(self, x, tau):
            spectrum = scipy.fft.fft2(x.reshape(shape), norm="ortho")
            return scipy.fft.ifft2((spectrum + tau * data) / (1 + tau * mask), norm="ortho").ravel()

    gradient = pylops.FunctionOperator(
        lambda x: differences(x.reshape(shape)).ravel(),
        lambda p: transposed_differences(p.reshape(2, *shape)).ravel(),
        2 * mask.size,
        mask.size,
        dtype=data.dtype,
    )
    start = scipy.fft.ifft2(data, norm="ortho").ravel()
    solve = pyproximal.optimization.primaldual.PrimalDual
    norms = pyproximal.L21(2, WEIGHT)
    return solve(Fidelity(), norms, gradient, start, tau, 1 / (8 * tau), niter=steps).reshape(shape)


def distance(x, exact):
    return float(np.linalg.norm(np.asarray(x) - exact) / np.linalg.norm(exact))


def classes(mask):
    return operators.MaskedFFT(mask), operators.FiniteDifference(mask.shape, periodic=True)


def functions(mask):
    return (
        operators.Function(lambda x: mask * jnp.fft.fft2(x, norm="ortho"), mask.shape),
        operators.Function(lambda x: jnp.moveaxis(differences(x, jnp), 0, -1), mask.shape),
    )


def loss(weight, image, mask, data, settings, written_as=classes):
    scanner, gradient = written_as(mask)
    terms = [dp.Penalty(scanner, data, prox.SquaredDistance()), dp.Penalty(gradient, 0, prox.GroupL2(weight))]
    solution = dp.solve(dp.Problem(prox.Zero(), terms), throw=False, **settings)
    return jnp.sum(abs(solution.x - image) ** 2), solution


def megabytes(count):
    return f"{count / 2**20:.3g} MB"


def compare(side, seed):
    image, mask, data = undersampled_image(side, seed)
    exact, slope = reference(image, mask, data)
    image, mask, data = image.astype(np.complex64), mask.astype(np.float32), data.astype(np.complex64)
    curves = {tau: peer_errors(mask, data, exact, tau) for tau in PRIMAL_STEPS}
    peer = compiled(chambolle_pock, mask, data, 1.0, 1)

    @functools.cache
    def programs(*names):  # settings with the same names share theirs
        arguments = WEIGHT, image, mask, data, dict.fromkeys(names, 1e-2)
        return compiled(loss, *arguments), compiled(jax.value_and_grad(loss, has_aux=True), *arguments)

    for name, settings in SETTINGS.items():
        bare, full = programs(*settings)
        (_, solution), seconds = best_time(bare, WEIGHT, image, mask, data, settings)
        (_, gradient), with_gradient = best_time(full, WEIGHT, image, mask, data, settings)
        error = distance(solution.x, exact)
        counts = {tau: np.argmax(curve <= error) + 1 for tau, curve in curves.items() if curve.min() <= error}
        tau = min(counts, key=counts.get) if counts else min(curves, key=lambda tau: curves[tau].min())
        steps, sign = (STRIDE * int(counts[tau]), "") if counts else (PEER_LIMIT, "over ")
        row(
            side,
            name,
            solution.steps if solution.solved else f"{solution.steps}, NOT SOLVED",
            f"{error:.1e}",
            duration(seconds),
            f"{with_gradient / seconds:.1f}",
            f"{abs(gradient / slope - 1):.1e}",
            f"{sign}{steps}",
            f"{sign}{best_time(peer, mask, data, tau, steps)[1] / seconds:.1f}",
            pyproximal_cell(mask, data, tau, steps, exact, seconds, sign),
        )
    memory = [*map(program_bytes, (bare, full, peer))]
    return memory + ([pyproximal_bytes(mask, data)] if HAS_PYPROXIMAL else [])


def compare_operators(side, seed):
    image, mask, data = undersampled_image(side, seed)
    exact, slope = reference(image, mask, data)
    arguments = WEIGHT, image.astype(np.complex64), mask.astype(np.float32), data.astype(np.complex64), {}
    for written_as in (classes, functions):
        bare = functools.partial(loss, written_as=written_as)
        (_, solution), seconds = best_time(compiled(bare, *arguments), *arguments)
        full = compiled(jax.value_and_grad(bare, has_aux=True), *arguments)
        (_, gradient), with_gradient = best_time(full, *arguments)
        steps = solution.steps if solution.solved else f"{solution.steps}, NOT SOLVED"
        times = duration(seconds), f"{with_gradient / seconds:.1f}"
        error, slope_error = distance(solution.x, exact), abs(gradient / slope - 1)
        row(side, written_as.__name__, steps, f"{error:.1e}", *times, f"{slope_error:.1e}")


def pyproximal_cell(mask, data, tau, steps, exact, seconds, sign):
    if not HAS_PYPROXIMAL:
        return "not installed"
    pyproximal_run(mask, data, tau, 1)  # its imports
    start = time.perf_counter()
    x = pyproximal_run(mask, data, tau, steps)
    return f"{sign}{(time.perf_counter() - start) / seconds:.1f} (error {distance(x, exact):.1e})"


def pyproximal_bytes(mask, data):
    tracemalloc.start()
    pyproximal_run(mask, data, 1.0, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sides", nargs="*", type=int, default=[64, 256])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--functions", action="store_true")
    arguments = parser.parse_args()
    describe_machine()
    ours = "Steps", "Error of x", "Solve", "With gradient / solve", "Error of gradient"
    if arguments.functions:
        header("Side", "Operators", *ours)
        for side in arguments.sides:
            compare_operators(side, arguments.seed)
        return
    header("Side", "Setting", *ours, "Chambolle-Pock's steps", "Its time / ours", "PyProximal's / ours")
    memory = {side: compare(side, arguments.seed) for side in arguments.sides}
    header("Side", "Memory of a solve", "With gradient", "Chambolle-Pock", "PyProximal")
    for side, counts in memory.items():
        row(side, *map(megabytes, counts))


if __name__ == "__main__":
    main()
