"""Timing, tables and plots that the benchmarks share."""

import os
import platform
import time
from pathlib import Path

import jax
import numpy as np

FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def best_time(function, *arguments, budget=1.0):
    """The result, and the shortest of up to seven calls within `budget` seconds. Compile beforehand."""
    times = []
    while len(times) < 7 and sum(times) < budget:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return result, min(times)


def compiled(function, *arguments):
    return jax.jit(function).lower(*arguments).compile()


def program_bytes(program):
    """What XLA reserves for one call: arguments, results and temporaries."""
    usage = program.memory_analysis()
    return usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes


def relative_error(x, exact):
    """The worst item's, in the 2-norm."""
    return float(np.max(np.linalg.norm(x - exact, axis=-1) / np.linalg.norm(exact, axis=-1)))


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def describe_machine():
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{os.cpu_count()} cores, {platform.machine()}, {versions}")


def save(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=100)
