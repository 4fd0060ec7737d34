"""Compressed sensing of a photograph, with the measurements learned through the solver.

Each 8 × 8 patch is measured 20 times and recovered by basis pursuit in a DCT basis. The measurement matrix
starts random, is trained on the left of the photograph, and is scored on its middle.

    python examples/demo.py [--steps 120] [--output demo.png]
"""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_sample_image

import dpalm_jax as dp

SIDE, MEASUREMENTS, BATCH = 8, 20, 64


def to_patches(image):
    rows, columns = (size // SIDE for size in image.shape)
    return image.reshape(rows, SIDE, columns, SIDE).swapaxes(1, 2).reshape(-1, SIDE**2)


def to_image(patches, shape):
    rows, columns = (size // SIDE for size in shape)
    return patches.reshape(rows, columns, SIDE, SIDE).swapaxes(1, 2).reshape(shape)


def recover(sensor, patches):
    """Measure every patch and recover it. The whole batch shares one factorisation."""
    cosines = jax.scipy.fft.dct(jnp.eye(SIDE), norm="ortho", axis=0)
    basis = jnp.kron(cosines, cosines)

    def solve(measured):
        return dp.solve(dp.problems.basis_pursuit(sensor @ basis.T, measured), throw=False)

    solutions = jax.vmap(solve)(patches @ sensor.T)
    return solutions.x @ basis, solutions.solved


def train(sensor, patches, steps):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    @jax.jit
    def update(sensor, state, batch):
        def loss(sensor):
            return jnp.mean((recover(sensor, batch)[0] - batch) ** 2)

        value, gradient = jax.value_and_grad(loss)(sensor)
        # A patch on the edge of a change of support has a huge gradient, so only the direction is used.
        change, state = optimiser.update(gradient / jnp.linalg.norm(gradient), state)
        return optax.apply_updates(sensor, change), state, value

    state, rng, losses = optimiser.init(sensor), np.random.default_rng(0), []
    for step in range(1, steps + 1):
        sensor, state, value = update(sensor, state, patches[rng.choice(len(patches), BATCH)])
        losses.append(value)
        if step % 10 == 0:
            print(f"  step {step:3}/{steps}   training PSNR {psnr(np.mean(losses[-10:])):.2f} dB", flush=True)
    return sensor


def psnr(mean_square_error):
    return -10 * np.log10(mean_square_error)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--output", default="demo.png")
    arguments, start = parser.parse_args(), time.perf_counter()

    photograph = (load_sample_image("china.jpg").mean(axis=2) / 255).astype("float32")
    seen, unseen = photograph[:424, :240], photograph[64:384, 240:560]
    pictures, recover_all = {"Original, never trained on": unseen}, jax.jit(recover)

    def score(name, sensor):
        patches, solved = recover_all(sensor, to_patches(unseen))
        image = to_image(np.asarray(patches), unseen.shape)
        quality = psnr(np.mean((image - unseen) ** 2))
        print(f"{name}: PSNR {quality:.2f} dB on unseen patches ({solved.sum()} of {len(solved)} solved)")
        pictures[f"{name}: {quality:.1f} dB"] = image

    print(
        f"Recovering {SIDE**2} pixels from {MEASUREMENTS} measurements, in one vmap. Compiling...", flush=True
    )
    sensor = jax.random.normal(jax.random.key(0), (MEASUREMENTS, SIDE**2)) / SIDE
    score("Random measurements", sensor)
    print("Training the measurement matrix through the solver. Compiling...", flush=True)
    score("Learned measurements", train(sensor, to_patches(seen), arguments.steps))

    figure, axes = plt.subplots(1, 3, figsize=(13, 4.6), layout="constrained")
    for axis, (title, image) in zip(axes, pictures.items(), strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output, dpi=110)
    print(f"Wrote {arguments.output} after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
