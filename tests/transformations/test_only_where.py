"""Work for some items of a batch, against `jnp.where`, under each transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpalm_jax._jax._sparing import only_where

from ..helpers import close


def work(_, arguments):
    x, w = arguments
    return jnp.sin(w @ x)


def sparing(x, w):
    return only_where(x[0] > 0, work, (x, w))


def plain(x, w):
    return jnp.where(x[0] > 0, work(None, (x, w)), 0)


def batched(f):
    return jax.vmap(f, (0, None))


def total(f):
    return lambda x, w: jnp.sum(f(x, w) ** 2)


TRANSFORMATIONS = {
    "one item": lambda f: lambda x, w: jax.grad(total(f))(jnp.abs(x[0]), w),
    "grad of vmap": lambda f: jax.grad(total(batched(f)), (0, 1)),
    "vmap of jacfwd": lambda f: batched(jax.jacfwd(f, 1)),
    "hessian of vmap": lambda f: jax.hessian(total(batched(f)), 1),
    "reverse twice": lambda f: jax.grad(total(jax.grad(total(batched(f)), 1)), 1),
    "nested": lambda f: lambda x, w: batched(batched(f))(x.reshape(10, -1, 3), w),
    "empty": lambda f: lambda x, w: batched(f)(x[:0], w),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_it_agrees_with_where(name):
    rng = np.random.default_rng(0)
    x, w = rng.standard_normal((90, 3)), rng.standard_normal((2, 3))
    jax.tree.map(close, *(jax.jit(TRANSFORMATIONS[name](f))(x, w) for f in (sparing, plain)))
