"""Time a training step, the solution and its gradients, on the batches of `problems/applications.py`.

    python -m benchmarks.training [NAME ...] [--seeds 5] [--no-peer] [--all-cores]
    python -m benchmarks.training [NAME ...] --float32 100000 [--newton-dtype float32]

The gradients are those of a weighted sum of x, in every array that each item has of its own. Times are in
float64, without compilation, and are medians over the seeds. The peer is the faster of Moreau's two methods
at its defaults. Errors are the worst of a sample of items against an exact solve, in the 2-norm and
relative to the exact answer. `--no-peer` needs neither Moreau nor PIQP, and without PIQP gives no errors.
`--all-cores` times ours under `dp.parallel_vmap` as well as on one device.

`--float32 N` instead draws N items with 64-bit mode off and counts the failures. Its errors are against the
exact solve of the rounded data.
"""

import argparse
import functools
import importlib.util
import inspect
import math
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp

from .harness.exact import exact
from .harness.timing import best_time, describe_machine, duration, header, row
from .problems.applications import APPLICATIONS, FURTHER, SMALL, Batch, Matrix

BATCHES = APPLICATIONS | FURTHER | SMALL
LARGEST_FOR_ACTIVE_SET = 200  # variables; Moreau's active-set method is dense
_MOREAU_SOLVERS = []  # a compiled program holds its solver only weakly


class Step(NamedTuple):
    x: jax.Array
    gradients: dict[str, jax.Array]
    status: jax.Array | None  # Moreau has none under jit


class Timing(NamedTuple):
    seconds: float
    first_call: float  # tracing and compilation
    errors: tuple[float, float]
    solved: int | None


def arguments_of(batch, dtype):
    """The items' own arrays and the shared ones, by name, and the weights of the sum."""
    arrays = {name: a.values if isinstance(a, Matrix) else a for name, a in batch._asdict().items()}
    own, shared = ({k: a for k, a in arrays.items() if a.ndim == ndim} for ndim in (2, 1))
    weights = np.random.default_rng(0).standard_normal(batch.q.shape)
    return jax.tree.map(lambda array: jnp.asarray(array, dtype), (own, shared, weights))


def _training_step(solve, mapping=jax.vmap):
    """`solve` maps one item's arrays to its x and status."""
    layer = mapping(lambda item, shared: solve(**item, **shared), (0, None))

    def step(own, shared, weights):
        x, pull_back, status = jax.vjp(lambda own: layer(own, shared), own, has_aux=True)
        return Step(x, pull_back(weights)[0], status)

    return jax.jit(step)


def _operator(pattern, values):
    if len(pattern.rows) == math.prod(pattern.shape):
        return values.reshape(pattern.shape)
    return dp.operators.Sparse(pattern.rows, pattern.columns, values, pattern.shape)


def ours(batch, dtype=np.float64, mapping=jax.vmap, operator=_operator, **options):
    """A jitted function that returns a `Step`, and its arguments. `options` go to `solve`."""

    def solve(P, q, G, h, A, b, lb, ub):
        problem = dp.problems.quadratic_program(
            operator(batch.P, P),
            q,
            *((operator(batch.G, G), h) if len(h) else (None, None)),
            *((operator(batch.A, A), b) if len(b) else (None, None)),
            lb if np.isfinite(batch.lb).any() else None,
            ub if np.isfinite(batch.ub).any() else None,
        )
        solution = dp.solve(problem, throw=False, **options)
        return solution.x, solution.status

    return _training_step(solve, mapping), arguments_of(batch, dtype)


def peer(batch, method):
    """The same as `ours` for Moreau's "ipm" or "active_set", with each finite bound as a row."""
    import moreau
    from moreau.jax import Solver

    items, n = batch.q.shape
    below, above = np.flatnonzero(np.isfinite(batch.lb)), np.flatnonzero(np.isfinite(batch.ub))
    equalities, general = batch.A.shape[0], batch.A.shape[0] + batch.G.shape[0]
    m = general + len(below) + len(above)
    rows = np.r_[batch.A.rows, equalities + batch.G.rows, general:m]
    solver = Solver(
        n, m, np.searchsorted(batch.P.rows, np.arange(n + 1)), batch.P.columns,
        np.searchsorted(rows, np.arange(m + 1)), np.r_[batch.A.columns, batch.G.columns, below, above],
        cones=moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities),
        settings=moreau.Settings(batch_size=items, device="cpu", solver=method),
    )  # fmt: skip
    _MOREAU_SOLVERS.append(solver)

    def solve(P, q, G, h, A, b, lb, ub):
        values = jnp.concatenate([A, G, -jnp.ones(len(below)), jnp.ones(len(above))])
        return solver.solve(P, values, q, jnp.concatenate([b, h, -lb[below], ub[above]])).x, None

    return _training_step(solve), arguments_of(batch, np.float64)


def rounded(batch, dtype):
    def round_one(array):
        if isinstance(array, Matrix):
            return array._replace(values=round_one(array.values))
        return array.astype(dtype).astype(float)

    return Batch(*map(round_one, batch))


def references(batch, weights, sample):
    """The exact answers of `sample` items, by index; none without PIQP."""
    if importlib.util.find_spec("piqp") is None:
        return {}
    items = np.unique(np.linspace(0, len(batch.q) - 1, sample).astype(int))
    return {item: exact(batch, item, weights[item]) for item in items}


def errors(batch, step, answers, weights):
    """The worst relative errors in x and in the unique entries of the gradient. NaN counts as infinite."""
    if not answers:
        return np.nan, np.nan
    step, found = jax.tree.map(lambda array: np.asarray(array, float), step), []
    if "P" in step.gradients:  # only its symmetric part has a meaning
        mirror = np.lexsort((batch.P.rows, batch.P.columns))
        step.gradients["P"] = (step.gradients["P"] + step.gradients["P"][:, mirror]) / 2
    for item, (x, gradients) in answers.items():
        got = np.concatenate([gradient[item] for gradient in step.gradients.values()])
        wanted = np.concatenate([gradients[name] for name in step.gradients])
        unique = ~np.isnan(wanted)
        # At a vertex the gradient in q is zero, so that an error cannot be relative to it alone.
        unconstrained = np.linalg.norm(weights[item]) / np.abs(batch.P.values).max()
        size = max(np.linalg.norm(wanted[unique]), 1e-3 * unconstrained)
        x_error = np.linalg.norm(step.x[item] - x) / np.linalg.norm(x)
        found.append((x_error, np.linalg.norm((got - wanted)[unique]) / size))
    return tuple(np.max(np.where(np.isnan(found), np.inf, found), axis=0))


def succeeded(step):
    """For each item, whether it is solved and has a finite gradient."""
    finite = [np.isfinite(gradient).all(axis=1) for gradient in step.gradients.values()]
    return (np.asarray(step.status) == dp.Status.SOLVED) & np.all(finite, axis=0)


def _program(make, batch, cache):
    """The compiled step and the time that took. Seeds that draw the same patterns share it."""
    key = b"".join(index.tobytes() for matrix in (batch.P, batch.G, batch.A) for index in matrix[:2])
    if key not in cache:
        cache.clear()
        start = time.perf_counter()
        function, arguments = make(batch)
        cache[key] = function.lower(*arguments).compile(), time.perf_counter() - start
    return cache[key]


def measure(name, seeds, sample, with_peer, size=(), cores=1):
    """A `Timing` over all the seeds for each side, by its name, and the batch's shape."""
    runs, caches = {}, {}
    for seed in range(seeds):
        batch = BATCHES[name](np.random.default_rng(seed), *size)
        arguments = arguments_of(batch, np.float64)
        weights = np.asarray(arguments[2])
        answers = references(batch, weights, sample)
        makers = {"ours": ours}
        if cores > 1:
            makers["on cores"] = functools.partial(ours, mapping=dp.parallel_vmap)
        if with_peer:
            makers["interior point"] = functools.partial(peer, method="ipm")
            if batch.q.shape[1] <= LARGEST_FOR_ACTIVE_SET:
                makers["active set"] = functools.partial(peer, method="active_set")
        for side, make in makers.items():
            program, first_call = _program(make, batch, caches.setdefault(side, {}))
            jax.block_until_ready(program(*arguments))
            step, seconds = best_time(program, *arguments)
            solved = None if step.status is None else int(succeeded(step).sum())
            timing = Timing(seconds, first_call, errors(batch, step, answers, weights), solved)
            runs.setdefault(side, []).append(timing)
    return {side: _over_seeds(timings) for side, timings in runs.items()}, batch.q.shape


def _over_seeds(timings):
    seconds, first_calls, found, solved = zip(*timings, strict=True)
    total = None if solved[0] is None else sum(solved)
    return Timing(float(np.median(seconds)), float(np.median(first_calls)), np.max(found, axis=0), total)


def _pair(found):
    return "not judged" if np.isnan(found[0]) else f"{found[0]:.0e} / {found[1]:.0e}"


def _ahead_after(own, other):
    if own.seconds >= other.seconds:
        return "never"
    return max(1, math.ceil((own.first_call - other.first_call) / (other.seconds - own.seconds)))


def compare(names, seeds, sample, with_peer, size, cores):
    columns = ["Batch", "Items × variables", "Solved", "First call", "Ours", "Our error: x / gradient"]
    columns += ["Moreau", "Its method", "Its error", "Ratio", "Ahead after"] if with_peer else []
    if cores > 1:
        columns += [f"Ours on {cores} cores", *([f"Ratio on {cores} cores"] if with_peer else [])]
    header(*columns)
    ratios, ratios_on_cores = [], []
    for name in names:
        sides, (items, n) = measure(name, seeds, sample, with_peer, size, cores)
        own, divided = sides.pop("ours"), sides.pop("on cores", None)
        cells = [name, f"{items} × {n}", f"{own.solved} of {seeds * items}", duration(own.first_call)]
        cells += [duration(own.seconds), _pair(own.errors)]
        if sides:
            method, other = min(sides.items(), key=lambda side: side[1].seconds)
            ratios.append(other.seconds / own.seconds)
            cells += [duration(other.seconds), method, _pair(other.errors), f"{ratios[-1]:.2f}"]
            cells.append(_ahead_after(own, other))
        if divided is not None:
            lost = own.solved - divided.solved
            cells.append(duration(divided.seconds) + (f", {lost} fewer solved" if lost > 0 else ""))
            if sides:
                ratios_on_cores.append(other.seconds / divided.seconds)
                cells.append(f"{ratios_on_cores[-1]:.2f}")
        row(*cells)
    if ratios:
        print(f"\nGeometric mean of Moreau's time over ours: {np.exp(np.mean(np.log(ratios))):.2f}")
        if ratios_on_cores:
            print(f"The same on {cores} cores: {np.exp(np.mean(np.log(ratios_on_cores))):.2f}")
        print('"Ahead after" counts the training steps that repay our longer first call.')
        print(f"Moreau's active set is skipped as too slow beyond {LARGEST_FOR_ACTIVE_SET} variables.")


def count_failures(names, total, sample, size, solver):
    """Each batch gets a share of `total` in proportion to its size, and all but the longest at least 1000."""
    sizes = {name: inspect.signature(BATCHES[name]).parameters["batch"].default for name in names}
    make = functools.partial(ours, dtype=np.float32, solver=solver)
    header("Batch", "Items", "Failures", "By status", "Judged", "Worst error: x / gradient")
    drawn = failed = 0
    for name in names:
        least = 1 if name == "control_long" else min(1000, total)
        wanted = max(least, total * sizes[name] / sum(sizes.values()))
        statuses, found, judged, cache, items = [], [], 0, {}, size[0] if size else sizes[name]
        draws = math.ceil(wanted / items)
        for seed in range(draws):
            batch = rounded(BATCHES[name](np.random.default_rng(seed), items), np.float32)
            arguments = arguments_of(batch, np.float32)
            step, weights = _program(make, batch, cache)[0](*arguments), np.asarray(arguments[2])
            statuses += np.asarray(step.status)[~succeeded(step)].tolist()
            answers = references(batch, weights, sample)
            found.append(errors(batch, step, answers, weights))
            judged += len(answers)
        labels = [dp.Status(status).name if status else "no gradient" for status in statuses]
        kinds = ", ".join(f"{labels.count(label)} {label}" for label in sorted(set(labels)))
        row(name, draws * items, len(statuses), kinds, judged, _pair(np.max(found, axis=0)))
        drawn, failed = drawn + draws * items, failed + len(statuses)
    print(f"\n{failed} failures in {drawn} items")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BATCHES)}; by default the first nine")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sample", type=int, default=8, help="items judged in each batch drawn")
    parser.add_argument("--batch", type=int, help="items in a batch, in place of each application's own")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--all-cores", action="store_true")
    parser.add_argument("--float32", type=int, metavar="N")
    parser.add_argument("--newton-dtype", choices=["auto", "float32"], default="auto", help="with --float32")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BATCHES):
        parser.error(f"unknown batches {sorted(unknown)}; choose from {', '.join(BATCHES)}")

    jax.config.update("jax_enable_x64", arguments.float32 is None)
    cores = dp.use_all_cores() if arguments.all_cores else 1
    describe_machine()
    names, size = arguments.names or list(APPLICATIONS), (arguments.batch,) if arguments.batch else ()
    if arguments.float32 is None:
        compare(names, arguments.seeds, arguments.sample, not arguments.no_peer, size, cores)
    else:
        solver = dp.AdaptiveALM(newton_dtype=arguments.newton_dtype)
        count_failures(names, arguments.float32, arguments.sample, size, solver)


if __name__ == "__main__":
    main()
