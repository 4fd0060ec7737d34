"""One compiled program for each case, which every test of that case reuses."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .cases import CASES

# The programs are tiny, so compiling them is nearly the whole cost of these tests.
_OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 8):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
quick_jit = functools.partial(jax.jit, compiler_options=_OPTIONS)


class Derivatives(NamedTuple):
    outputs: np.ndarray  # the prox, then the cost there
    forward: np.ndarray
    reverse: np.ndarray
    second: np.ndarray


class Probe:
    """A case as a function of one vector z: the point, the step and every parameter."""

    def __init__(self, f, shape):
        self.f, self.shape = f, shape
        self.parameters, static = eqx.partition(f, eqx.is_inexact_array)
        _, unravel = ravel_pytree((jnp.zeros(shape), jnp.ones(()), self.parameters))

        def outputs(z):
            v, step, parameters = unravel(z)
            g = eqx.combine(parameters, static)
            x = g.prox(v, step)
            return jnp.append(x, g._cost(x))

        def derivatives(z, dz, weights):
            def pull_back(z):
                value, transpose = jax.vjp(outputs, z)
                return value, transpose(weights)[0]

            (value, reverse), (forward, second) = jax.jvp(pull_back, (z,), (dz,))
            return value, forward, reverse, second

        self.outputs = outputs
        self._derivatives = quick_jit(derivatives)
        self._inspect = quick_jit(lambda x: (f(x), f._support(x), f._recession(x)))

    def pack(self, v, step, f=None):
        parameters = self.parameters if f is None else eqx.filter(f, eqx.is_inexact_array)
        return np.concatenate([np.ravel(leaf) for leaf in (v, step, *jax.tree.leaves(parameters))]).astype(
            float
        )

    def derivatives(self, z, dz, weights):
        return Derivatives(*map(np.asarray, self._derivatives(z, dz, weights)))

    def prox(self, v, step, f=None):
        z = self.pack(v, step, f)
        return self.derivatives(z, np.ones_like(z), np.ones(np.size(v) + 1)).outputs[:-1].reshape(self.shape)

    def jacobian(self, v, step, f=None):
        """Of the flattened prox, in all of z."""
        z = self.pack(v, step, f)
        return np.stack(
            [self.derivatives(z, np.ones_like(z), row).reverse for row in np.eye(np.size(v) + 1)[:-1]]
        )

    def value(self, x):
        return float(self._inspect(x)[0])

    def support(self, d):
        return tuple(map(np.asarray, self._inspect(d)[1]))

    def recession(self, d):
        return tuple(map(np.asarray, self._inspect(d)[2]))

    def check_derivatives(self, z, rng):
        """Forward, reverse and second derivatives along a random direction in all of z."""
        dz, weights = rng.normal(size=z.size), rng.normal(size=np.prod(self.shape) + 1)
        h = 1e-6
        here, ahead, behind = (self.derivatives(z + s * dz, dz, weights) for s in (0, h, -h))
        slope = (ahead.outputs - behind.outputs) / (2 * h)
        np.testing.assert_allclose(here.forward, slope, rtol=1e-5, atol=1e-6, equal_nan=False)
        np.testing.assert_allclose(here.reverse @ dz, weights @ slope, rtol=1e-5, atol=1e-6, equal_nan=False)
        bend = (ahead.reverse - behind.reverse) / (2 * h)
        np.testing.assert_allclose(here.second, bend, rtol=1e-4, atol=1e-4, equal_nan=False)


@functools.cache
def probe(name):
    return Probe(CASES[name].f, CASES[name].shape)
