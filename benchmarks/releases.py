"""List the seeded problems that a release solved and the working tree does not.

python -m benchmarks.releases [--full] [--only TEXT] [--cache FOLDER]

Each version runs in a process of its own. A release's results are cached by the problem's name and data, and
by the version of JAX. It exits with 1 if anything was lost, or if two optimal values disagree.
"""

import argparse
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

import dpalm_jax as dp

from .harness.timing import header, row
from .problems.release_cases import cases

RELEASES = ("c4ca413", "9cd4ac1", "a562bc8")
ROOT = Path(__file__).parent.parent
AGREEMENT = {"float32": 1e-2, "float64": 1e-4}  # a hundred times the default tolerance


def batches(arguments):
    """Each case, with its stacked data and its name in the cache."""
    for case in cases(arguments.full):
        label = f"{case.name}, {case.dtype}" + (f" at {case.tolerance:g}" if case.tolerance else "")
        if arguments.only in label:
            items = map(case.draw, range(case.seeds))
            data = jax.tree.map(lambda *leaves, case=case: np.stack(leaves).astype(case.dtype), *items)
            digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(data))).hexdigest()
            yield case, data, label, f"{label} {digest[:12]}"


def outcome(case, data):
    """The status and the optimal value of each seed."""
    jax.config.update("jax_enable_x64", case.dtype == "float64")

    def solve(item):
        solution = dp.solve(case.build(item), rtol=case.tolerance, atol=case.tolerance, throw=False)
        return solution.status, solution.objective

    try:
        statuses, values = jax.jit(jax.vmap(solve))(data)
        return [[dp.Status(int(s)).name, float(value)] for s, value in zip(statuses, values, strict=True)]
    except Exception as error:
        return [[f"raised {error!r:.80}", None]] * case.seeds
    finally:
        jax.clear_caches()


def read(file):
    return json.loads(file.read_text()) if file.exists() else {}


def record(arguments):
    """Solve what the file lacks, with whichever version this process has imported."""
    results = read(arguments.record)
    for case, data, _, key in batches(arguments):
        if key not in results:
            results[key] = outcome(case, data)
            arguments.record.write_text(json.dumps(results))


def results_of(source, file, arguments):
    flags = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"  # it is all compilation
    environment = os.environ | {"PYTHONPATH": str(source), "XLA_FLAGS": flags, "OPENBLAS_NUM_THREADS": "1"}
    options = ["--record", str(file), "--only", arguments.only, *["--full"] * arguments.full]
    subprocess.run([sys.executable, "-m", __spec__.name, *options], cwd=ROOT, env=environment, check=True)
    return read(file)


def released_results(commit, keys, arguments):
    file = arguments.cache.resolve() / f"{commit}-jax-{jax.__version__}.json"
    if keys <= read(file).keys():
        return read(file)
    file.parent.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
        return results_of(Path(folder) / "src", file, arguments)


def losses(before, now, agreement):
    """For each seed that was solved `before` and is not `now`, or has another value, what became of it."""
    for seed, ((old_status, old), (status, value)) in enumerate(zip(before, now, strict=True)):
        if old_status == "SOLVED" and status != "SOLVED":
            yield seed, status
        elif old_status == "SOLVED" and not abs(value - old) <= agreement * (1 + abs(old)):
            yield seed, "another optimal value"


def report(chosen, released, tree):
    """Print how many each version solves, then the losses. Return their number."""
    header("Problem", "Seeds", *released, "Tree")
    lost = {}
    for case, _, label, key in chosen:
        counts = (sum(status == "SOLVED" for status, _ in each[key]) for each in (*released.values(), tree))
        row(label, case.seeds, *counts)
        for commit, results in released.items():
            for seed, what in losses(results[key], tree[key], AGREEMENT[case.dtype]):
                lost.setdefault((label, commit, what), []).append(seed)
    if lost:
        header("Problem", "Solved by", "Now", "Seeds")
    for cells, seeds in lost.items():
        row(*cells, seeds)
    print(f"\n{sum(map(len, lost.values()))} lost.")
    return len(lost)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="every model in both widths, and a larger size")
    parser.add_argument("--only", default="", help="the problems whose label has this text")
    parser.add_argument("--cache", type=Path, default=ROOT / "build" / "releases")
    parser.add_argument("--cache-only", action="store_true", help="run the releases, and not the tree")
    parser.add_argument("--record", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.record:
        return record(arguments)
    chosen = list(batches(arguments))
    if not chosen:
        parser.error(f"no problem has {arguments.only!r} in its label")
    released = {
        commit: released_results(commit, {key for *_, key in chosen}, arguments) for commit in RELEASES
    }
    if arguments.cache_only:
        return None
    with tempfile.TemporaryDirectory() as folder:
        tree = results_of(ROOT / "src", Path(folder) / "tree.json", arguments)
    return 1 if report(chosen, released, tree) else 0


if __name__ == "__main__":
    sys.exit(main())
