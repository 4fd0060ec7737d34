"""Learn the rules of 4 × 4 sudoku from solved puzzles, and score the model on unseen ones.

    python -m benchmarks.sudoku path/to/sudoku_4x4.npz

The data and the form of the model are from OptNet (B. Amos and J. Z. Kolter, 2017). A board is 64 numbers,
one for each cell and digit. The model is a QP whose equalities start as random numbers: it is told how many
there are, and nothing about rows, columns or boxes. The exit status is 1 below 99% of boards.
"""

import argparse
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax.layers import ProblemLayer

TRAINING, EQUALITIES, TARGET = 9000, 40, 0.99


def load(path):
    """The training puzzles and their answers, then the test puzzles that are not among them, and theirs."""
    with np.load(path) as data:
        puzzles, answers = (data[name].reshape(-1, 64).astype(np.float32) for name in ("features", "labels"))
    seen = {puzzle.tobytes() for puzzle in puzzles[:TRAINING]}
    unseen = [i for i in range(TRAINING, len(puzzles)) if puzzles[i].tobytes() not in seen]
    return puzzles[:TRAINING], answers[:TRAINING], puzzles[unseen], answers[unseen]


def board_problem(puzzle, A, log_point):
    """Agree with the clues as far as the learned equalities allow. A positive point keeps them feasible."""
    b = jnp.matmul(A, jnp.exp(log_point), precision="highest")
    return dp.Problem(
        prox.SquaredDistance(0.0, 0.1) + prox.Linear(-puzzle) + prox.NonNegative(), dp.Equal(A, b)
    )


def orthonormal(model):
    """The same equalities with orthonormal rows, so that the learning rate keeps its meaning."""
    U, _, Vt = jnp.linalg.svd(model.params["A"], full_matrices=False)
    return eqx.tree_at(lambda model: model.params["A"], model, jnp.matmul(U, Vt, precision="highest"))


def right_boards(boards, answers):
    digits, wanted = (np.reshape(each, (-1, 16, 4)).argmax(-1) for each in (boards, answers))
    return np.all(digits == wanted, axis=1)


def train(puzzles, answers, steps, batch, seed):
    rng = np.random.default_rng(seed)
    params = {
        "A": np.float32(rng.standard_normal((EQUALITIES, 64))),
        "log_point": np.full(64, -1, np.float32),
    }
    model = orthonormal(ProblemLayer(board_problem, params, throw=False))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.015, steps), b2=0.99)

    @jax.jit
    def step(model, state, puzzles, answers):
        def loss(model):
            boards = jax.vmap(model)(puzzles)
            return jnp.mean((boards - answers) ** 2), boards

        (value, boards), gradient = jax.value_and_grad(loss, has_aux=True)(model)
        updates, state = optimiser.update(gradient, state)
        return orthonormal(eqx.apply_updates(model, updates)), state, value, boards

    state, start = optimiser.init(model), time.perf_counter()
    for i in range(steps):
        chosen = rng.choice(len(puzzles), batch, replace=False)
        model, state, value, boards = step(model, state, puzzles[chosen], answers[chosen])
        if i % 100 == 0 or i == steps - 1:
            right, seconds = right_boards(boards, answers[chosen]).mean(), time.perf_counter() - start
            print(f"step {i:4}  loss {value:.5f}  boards right {right:4.0%}  {seconds:.0f} s", flush=True)
    return model


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="an .npz file of one-hot features and labels")
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if not arguments.data.is_file():
        parser.error(f"{arguments.data} is not a file. Give the path of sudoku_4x4.npz.")

    puzzles, answers, test_puzzles, test_answers = load(arguments.data)
    model = train(puzzles, answers, arguments.steps, arguments.batch, arguments.seed)
    solutions = jax.jit(jax.vmap(model.solve))(test_puzzles)
    right = right_boards(solutions.x, test_answers)
    print(solutions)
    print(f"{right.sum()} of {len(right)} unseen boards wholly right ({right.mean():.2%})")
    return int(right.mean() < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
