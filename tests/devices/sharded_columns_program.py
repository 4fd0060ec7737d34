"""One matrix with its columns on two devices, at the sizes that take each of the direct engines."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

jax.config.update("jax_num_cpu_devices", 2)

import dpalm_jax as dp  # noqa: E402
from dpalm_jax import prox  # noqa: E402
from dpalm_jax._jax._reduce import statistics  # noqa: E402

mesh = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Auto,))
columns = NamedSharding(mesh, PartitionSpec(None, "devices"))

vector = jax.device_put(jnp.arange(6.0)[None], columns)[0]
assert jax.jit(lambda v: statistics([v], [v])[1])(vector) == 5  # XLA drops the sum, and reduces what is left


def first(A, b):
    x = dp.solve(dp.Problem(prox.SquaredDistance() + prox.Box(-9, 9), dp.Equal(A, b))).x
    return x[0], x


for shape in (3, 8), (10, 48):
    A, b = np.float32(np.random.default_rng(0).normal(size=shape)), np.ones(shape[0], np.float32)
    gradient, x = jax.jit(jax.grad(first, 1, has_aux=True))(jax.device_put(A, columns), b)
    np.testing.assert_allclose(x, np.linalg.pinv(A) @ b, atol=1e-4)
    np.testing.assert_allclose(gradient, np.linalg.pinv(A)[0], atol=1e-4)
print("sharded results agree")
