"""Fit the rates of the cost model on this machine, and print them beside those in use. Run it when idle.

python -m benchmarks.costs

The rates choose the engine, the KKT solver and the dense tail of a sparse factor. Only their ratios matter.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.linalg import lu_factor, lu_solve

from dpalm_jax import prox
from dpalm_jax._linear._rates import RATES, Rates, eigh_cost, lu_cost
from dpalm_jax._linear.sparse._ldl import _run

from .harness.timing import best_time, compiled, describe_machine, header, row

RNG = np.random.default_rng(0)
TERMS = 4 / 1.5  # that `list_of` counts for a row of two
ZERO = Rates(*[0.0] * len(RATES))


def nanoseconds(step, state, *data, repeats=200):
    """Of one `step`, in a loop whose every pass waits for the last."""

    def run(state, *data):
        return jax.lax.fori_loop(0, repeats, lambda i, state: step(i, state, *data), state)

    arguments = jax.device_put((state, *data))
    return 1e9 * best_time(compiled(run, *arguments), *arguments, budget=0.3)[1] / repeats


def fit(model, measure, sizes, *names):
    """The rates with these names for which `model(size, rates)` has the least relative errors."""
    counts = np.array([[model(size, ZERO._replace(**{name: 1})) for name in names] for size in sizes], float)
    times = np.array([measure(size) for size in sizes])
    return dict(zip(names, scipy.optimize.nnls(counts / times[:, None], np.ones(len(sizes)))[0], strict=True))


def lu(side):
    def step(_, z, M):
        factor = lu_factor(M * z[0] + jnp.diag(side + z**2))
        return jnp.tanh(functools.reduce(lambda z, _: lu_solve(factor, z + 1), range(3), z))

    return nanoseconds(step, np.ones(side), RNG.standard_normal((side, side)), repeats=2 + 4000 // side**2)


def eigh(side):
    def step(_, z, M):
        return jnp.linalg.eigh(M + jnp.diag(z))[1][0]

    return nanoseconds(step, np.ones(side), RNG.standard_normal((side, side)), repeats=20)


def product(width, side=256):
    """For each entry of the matrix and each vector."""
    vectors, M = np.ones((width, side)), np.linalg.qr(RNG.standard_normal((side, side)))[0]
    return nanoseconds(lambda _, v, M: v @ M, vectors, M) / (width * side**2)


def root(size=2**12):
    entropy = prox.NegativeEntropy()
    return (
        nanoseconds(lambda _, v, c: entropy.prox(v + c, 1.0), *RNG.uniform(size=(2, size)), repeats=20) / size
    )


def list_pass(rows, lanes=1, entries=2**12, passes=500):
    """Of the sparse factor's own loop, with two terms a row, for each item."""
    lists = np.sort(RNG.integers(entries, size=(passes, 7, rows + 1)))
    lists[:, 0] += entries  # no pass reads what another writes, so that the numbers stay finite
    return nanoseconds(
        lambda _, v: _run(lists, v, lambda v: (v, v, v)), np.ones((2 * entries, lanes)), repeats=2
    ) / (passes * lanes)


def fitted():
    return Rates(
        **fit(lu_cost, lu, (4, 16, 64, 256, 1024), "call", "elementwise", "flop"),
        eigh_entry=fit(eigh_cost, eigh, (8, 16, 32, 64), "call", "eigh_entry", "flop")["eigh_entry"],
        **fit(lambda rows, r: r.loop + r.term * TERMS * rows, list_pass, (4, 32, 1024), "loop", "term"),
        term_in_lanes=list_pass(256, lanes=32) / (TERMS * 256),
        thin_flop=product(32) / 2,
        streamed=product(1),
        root=root(),
    )


def main():
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    header("Rate", "In use, ns", "Fitted, ns", "Ratio")
    for name, used, found in zip(Rates._fields, RATES, fitted(), strict=True):
        row(name, f"{used:.3g}", f"{found:.3g}", f"{found / used:.2f}")


if __name__ == "__main__":
    main()
