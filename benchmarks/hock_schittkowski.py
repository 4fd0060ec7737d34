"""`minimize` on Hock and Schittkowski's problems from their given starts, beside SciPy's SLSQP.

python -m benchmarks.hock_schittkowski [odd | even | NUMBER ...] [--float32] [--as-packaged]

A problem counts if it is `SOLVED`, feasible to 1e-6, and within 1e-5 of the published value or of a feasible
result of SLSQP's, or below it (1e-3 for both in float32). The problems are those of the package sif2jax.
Where its version 0.0.8 departs from the book, the book holds, unless you ask for them `--as-packaged`.
"""

import argparse
import importlib
import importlib.util
import re
import sys
import types
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import dpalm_jax as dp

from .harness.timing import describe_machine, header, row

# The book's optimum of the heat problems. The package has a value that no feasible point attains, or none.
_BOOK_VALUES = dict.fromkeys(range(88, 93), 1.36265681)
# The inequalities that the package states as g ≤ 0, where all its others are g ≥ 0.
_REVERSED = dict.fromkeys((101, 102, 103), (0, 1, 2, 3, 4)) | {108: (*range(9), 12)}


def problems():
    """By number, those that sif2jax exports. Its packages are not run, since that takes a minute."""
    root, found = Path(importlib.util.find_spec("sif2jax").origin).parent, {}
    for file in sorted(root.rglob("__init__.py")):
        package = ".".join(file.parent.relative_to(root.parent).parts)
        sys.modules[package] = types.ModuleType(package)
        sys.modules[package].__path__ = [str(file.parent)]
        for number in re.findall(r"^from \.hs(\d+) import", file.read_text("utf-8"), re.MULTILINE):
            found[int(number)] = f"{package}.hs{number}"
    return {number: found[number] for number in sorted(found) if number <= 119}


def arguments(problem, reversed_rows=()):
    def rows(x, kind):
        return ravel_pytree(problem.constraint(x)[kind] if hasattr(problem, "constraint") else None)[0]

    def inequalities(x):
        values = rows(x, 1)
        return jnp.where(np.isin(np.arange(values.size), reversed_rows), values, -values)

    lower, upper = getattr(problem, "bounds", None) or (-np.inf, np.inf)
    return {
        "f": lambda x: problem.objective(x, problem.args),
        "x0": jnp.asarray(problem.y0, float),
        "equalities": lambda x: rows(x, 0),
        "inequalities": inequalities,
        "lower": lower,
        "upper": upper,
    }


def slsqp(f, x0, equalities, inequalities, lower, upper):
    """Its point, and a function that gives the objective and the violation anywhere."""
    lower, upper = (np.broadcast_to(bound, x0.shape) for bound in (lower, upper))

    def values(x):
        return f(x), equalities(x), -inequalities(x)

    both = jax.jit(lambda x: (values(x), jax.jacfwd(values)(x)))

    def part(order, index):
        return lambda x: np.array(both(x)[order][index], float)

    def judge(x):
        objective, equal, positive = (part(0, index)(np.asarray(x)) for index in range(3))
        return float(objective), np.max(np.r_[0, np.abs(equal), -positive, lower - x, x - upper])

    kinds = [(kind, i) for kind, i in (("eq", 1), ("ineq", 2)) if part(0, i)(np.asarray(x0)).size]
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            part(0, 0),
            np.clip(np.asarray(x0, float), lower, upper),
            jac=part(1, 0),
            method="SLSQP",
            bounds=scipy.optimize.Bounds(lower, upper),
            constraints=[{"type": kind, "fun": part(0, i), "jac": part(1, i)} for kind, i in kinds],
            options={"maxiter": 500, "ftol": 1e-10},
        )
    return result.x, judge


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("chosen", nargs="*", default=["odd", "even"])
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--as-packaged", action="store_true")
    options = parser.parse_args()
    book_values, reversed_rows = ({}, {}) if options.as_packaged else (_BOOK_VALUES, _REVERSED)
    jax.config.update("jax_enable_x64", not options.float32)
    feasible, near = (1e-3, 1e-3) if options.float32 else (1e-6, 1e-5)
    describe_machine()
    header("Problem", "Status", "Steps", "Objective", "Violation", "Published", "SLSQP", "Counts")
    counts, steps, wrongly_solved = [], [], 0
    for number, module in problems().items():
        if not {str(number), ("even", "odd")[number % 2]} & set(options.chosen):
            continue
        problem = getattr(importlib.import_module(module), f"HS{number}")()
        given = arguments(problem, reversed_rows.get(number, ()))
        solution = dp.minimize(**given, throw=False)
        theirs, judge = slsqp(**given)
        (objective, violation), (peer, peer_violation) = judge(np.asarray(solution.x)), judge(theirs)
        published = book_values.get(number, problem.expected_objective_value)
        goals = [
            np.nan if published is None else float(published),
            peer if peer_violation <= feasible else np.nan,
        ]
        is_good = any(objective <= goal + near * max(1, abs(goal)) for goal in goals)
        counts.append(bool(solution.solved and violation <= feasible and is_good))
        wrongly_solved += bool(solution.solved and not violation <= feasible)
        steps.append(int(solution.steps))
        figures = f"{objective:.7g}", f"{violation:.0e}", *(f"{goal:.7g}" for goal in goals)
        row(number, dp.Status(int(solution.status)).name, steps[-1], *figures, "yes" if counts[-1] else "NO")
    print(f"\n{sum(counts)} of {len(counts)} count. {wrongly_solved} are SOLVED while infeasible.")
    print(f"The median is {np.median(steps):.0f} steps.")


if __name__ == "__main__":
    main()
