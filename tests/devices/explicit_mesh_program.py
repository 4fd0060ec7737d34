"""Solves on two devices whose mesh has explicit axes, as `jax.make_mesh` makes them, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

jax.config.update("jax_num_cpu_devices", 2)

import dpalm_jax as dp  # noqa: E402
from dpalm_jax import operators, prox  # noqa: E402

mesh = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Explicit,))
A, B = np.float32([[0, 1, 0, 2], [4, 0, 1, 0]]), np.float32([[1, 2], [0, -1], [3, 1], [2, 2]])
INVERSE = np.linalg.pinv(A)


class Distance(prox.Prox):
    y: jax.Array

    def __call__(self, x):
        return jnp.sum((x - self.y) ** 2) / 2

    def prox(self, v, step):
        return (v + step * self.y) / (1 + step)


def placed(array, *axes):
    return jax.device_put(array, NamedSharding(mesh, Spec(*axes)))


def total(A, b):
    return dp.solve(dp.Problem(prox.SquaredDistance(), dp.Equal(A, b)), throw=False).x.sum()


def with_own_functions(y, A, b):
    matvec = operators.Function(lambda x: A @ (x + jnp.zeros(4)), 4)
    return dp.solve(dp.Problem(Distance(y), dp.Equal(matvec, b)), throw=False).x


with jax.set_mesh(mesh):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total, 1), (None, 0)))(
        placed(A), placed(B, "devices")
    )
    x = jax.jit(with_own_functions)(placed(np.zeros(4, np.float32), "devices"), placed(A, "devices"), B[0])
np.testing.assert_allclose(values, B @ INVERSE.sum(axis=0), atol=1e-4)
np.testing.assert_allclose(gradients, [INVERSE.sum(axis=0)] * len(B), atol=1e-4)
np.testing.assert_allclose(x, INVERSE @ B[0], atol=1e-3)


def logits(p):
    """softplus is a call of its own, which `vmap` must batch along the mesh's axis."""
    by_solve = dp.solve(dp.Problem(prox.Smooth(jax.nn.softplus) + prox.Linear(-p)), throw=False)
    by_minimize = dp.minimize(lambda x: jnp.sum(jax.nn.softplus(x) - p * x), jnp.zeros(2), throw=False)
    return by_solve.x, by_minimize.x


shares = np.float32([[0.3, 0.5], [0.9, 0.2]])
with jax.set_mesh(mesh):
    found = jax.jit(jax.vmap(logits))(placed(shares, "devices"))
np.testing.assert_allclose(found, [np.log(shares / (1 - shares))] * 2, atol=1e-3)

layer = dp.layers.ProjectionLayer(dp.Equal(A, B[0]))
with jax.set_mesh(mesh):
    turned = dp.Problem(
        prox.SquaredDistance(), dp.Equal(placed(1j * A, None, "devices"), placed(B[0], "devices"))
    )
    np.testing.assert_allclose(dp.solve(turned).x, -1j * INVERSE @ B[0], atol=1e-4)
    sparse = operators.sparsify(lambda d: 3 * jnp.diag(d)[::-1])(placed(B[0], "devices"))
    np.testing.assert_allclose(sparse.values, [6, 3])
    jax.eval_shape(lambda: layer(jnp.zeros(4)))
np.testing.assert_allclose(layer(jax.device_put(jnp.zeros(4), jax.devices()[1])), INVERSE @ B[0], atol=1e-4)
print("sharded results agree")
