"""What a user gains from every core and from `sparsify`, and how deep a Newton step is on a GPU.

    python -m benchmarks.machine [cores] [sparsify] [passes] [--no-peer]

Times are those of a training step, as in `training.py`, on one draw. The sides take turns. The passes are
counted, not run.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp
from dpalm_jax._linear.sparse._costs import list_costs
from dpalm_jax._linear.sparse._elimination import elimination
from dpalm_jax._linear.sparse._ldl import Layout, SparseKKT
from dpalm_jax.operators import Sparse, sparsify

from . import training
from .harness.timing import describe_machine, duration, header, row
from .problems.applications import APPLICATIONS

STATES, INPUTS, HORIZON = 12, 3, 30  # of `control_learned`


def in_turns(steps, rounds=7):
    """The median time of each training step, by name. Ours must solve every item."""
    times = {name: [] for name in steps}
    for _ in range(1 + rounds):
        for name, (function, arguments) in steps.items():
            start = time.perf_counter()
            step = jax.block_until_ready(function(*arguments))
            times[name].append(time.perf_counter() - start)
            assert step.status is None or training.succeeded(step).all(), name
    return {name: np.median(seconds[1:]) for name, seconds in times.items()}


def cores():
    batch = APPLICATIONS["control"](np.random.default_rng(0), 127)
    times = in_turns({each: training.ours(batch, mapping=each) for each in (jax.vmap, dp.parallel_vmap)})
    one, several = times.values()
    header("Batch", "One device", f"{jax.local_device_count()} cores", "Gain")
    row("control, 127 items", duration(one), duration(several), f"{one / several:.2f}")


def dynamics_matrix(steps):
    """As people first write it. The variables are (u₀, x₁, u₁, x₂, ...), and `steps[t]` is −[Aₜ Bₜ]."""
    stage = STATES + INPUTS
    A = jnp.zeros((HORIZON * STATES, HORIZON * stage))
    for t in range(HORIZON):
        rows, first = slice(t * STATES, (t + 1) * STATES), t * stage
        A = A.at[rows, first + INPUTS : first + stage].set(jnp.eye(STATES))
        A = A.at[rows, max(first - STATES, 0) : first + INPUTS].set(steps[t, :, 0 if t else STATES :])
    return A


def found_sparsity(with_peer):
    batch = APPLICATIONS["control_learned"](np.random.default_rng(0))
    step, state = np.divmod(batch.A.rows, STATES)
    column = batch.A.columns - step * (STATES + INPUTS) + STATES
    learned = np.flatnonzero(column < STATES + INPUTS)

    def filled_by(fill):
        def operator(matrix, values):
            if matrix is not batch.A:
                return Sparse(matrix.rows, matrix.columns, values, matrix.shape)
            steps = jnp.zeros((HORIZON, STATES, STATES + INPUTS))
            return fill(steps.at[step[learned], state[learned], column[learned]].set(values[learned]))

        return training.ours(batch, operator=operator)

    steps = {
        "declared as `Sparse`": training.ours(batch),
        "through `sparsify`": filled_by(sparsify(dynamics_matrix)),
        "a dense array": filled_by(dynamics_matrix),
    }
    times = in_turns(steps | ({"Moreau": training.peer(batch, "ipm")} if with_peer else {}), rounds=5)
    peer, declared = times.pop("Moreau", np.nan), next(iter(times.values()))
    header("control_learned", "One device", "Over the declared form's", "Moreau's time over it")
    for name, seconds in times.items():
        row(name, duration(seconds), f"{seconds / declared:.2f}", f"{peer / seconds:.2f}")


def _turns(jaxpr):
    """Of all its loops, with an LU as one for each column."""
    total = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, equation.params.get("jaxpr")
        assert name != "while", "its turns cannot be counted"
        nested = _turns(inner) if inner else 0
        total += equation.params["length"] * max(nested, 1) if name == "scan" else nested
        total += equation.invars[0].aval.shape[-1] if name == "lu" else 0
    return total


def dependent_passes(name):
    """In one factor and two solves of an application without inequalities, as planned for a GPU."""
    batch = APPLICATIONS[name](np.random.default_rng(0))
    (lanes, n), (P, A) = batch.q.shape, (Sparse(*matrix) for matrix in (batch.P, batch.A))
    layout = Layout(P, A)
    plan = elimination(layout.pattern, layout.size, layout.early, list_costs("gpu", lanes))

    def newton_step(values, weights, rhs):
        solve = SparseKKT.of(layout, plan, n, values).factor(weights)
        return solve(solve(rhs))

    sizes = len(P.rows) + len(A.rows), layout.size, layout.size
    return _turns(jax.make_jaxpr(newton_step)(*(jax.ShapeDtypeStruct((k, lanes), float) for k in sizes)))


def passes():
    header("Batch", "Dependent passes of a Newton step for a GPU")
    for name in ("control", "control_long"):
        row(name, dependent_passes(name))


def main():
    tables = {"cores": cores, "sparsify": lambda: found_sparsity(not arguments.no_peer), "passes": passes}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--no-peer", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(tables):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {', '.join(tables)}")
    dp.use_all_cores()
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    for name in arguments.names or tables:
        tables[name]()


if __name__ == "__main__":
    main()
