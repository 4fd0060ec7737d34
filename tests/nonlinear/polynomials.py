"""Programs in two variables whose functions are given by coefficients, so one compiled solve fits all."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp

TERMS = "one", "x", "y", "xx", "xy", "yy", "xxx", "xxy", "xxxx", "xxyy", "yyyy", "log"


def evaluate(table, point):
    """Terms that could overflow or be NaN are taken at 1 unless they are used."""
    (x, y), (u, v) = point, jnp.where(table[..., 6:-1].any(), point, 1)
    powers = [jnp.ones_like(x), x, y, x * x, x * y, y * y, u**3, u * u * v, u**4, (u * v) ** 2, v**4]
    return table @ jnp.stack([*powers, jnp.log(jnp.where(table[..., -1].any(), x, 1))])


def program(f, x0=(0, 0), equal=(), at_most=(), lower=-np.inf, upper=np.inf):
    """Each function maps names of `TERMS` to coefficients. A row that is left out reads 0 = 0 or −1 ≤ 0."""

    def table(rows, filler):
        rows = [*rows, filler, filler][:2]
        return np.array([[row.get(term, 0) for term in TERMS] for row in rows], float)

    vectors = {"x0": x0, "lower": lower, "upper": upper}
    tables = {"f": table([f], {})[0], "equal": table(equal, {}), "at_most": table(at_most, {"one": -1})}
    return tables | {name: np.broadcast_to(np.array(value, float), 2) for name, value in vectors.items()}


def minimize(data, **options):
    def function(name):
        return lambda x: evaluate(data[name], x)

    functions = function("equal"), function("at_most")
    return dp.minimize(function("f"), data["x0"], *functions, data["lower"], data["upper"], **options)


@jax.jit
@jax.vmap
def _solve_and_differentiate(data):
    def first(data):
        solution = minimize(data, throw=False)
        return solution.x[0], solution

    return jax.grad(first, has_aux=True)(data)[::-1]


def solved_together(programs):
    """A function from a name and a float type to that program's solution, and the gradient of its x."""

    @functools.cache
    def batch(dtype):
        data = jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *programs.values())
        return jax.tree.map(np.asarray, _solve_and_differentiate(data))

    return lambda name, dtype: jax.tree.map(lambda leaf: leaf[list(programs).index(name)], batch(dtype))
