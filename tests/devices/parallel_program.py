"""Checks `parallel_vmap`. Run with no argument for one process, or with `PORT INDEX` as one of two."""

import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equinox.internal import unvmap_any
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dpalm_jax as dp
from dpalm_jax._jax import _parallel
from dpalm_jax._jax._errors import raise_if
from dpalm_jax._jax._meshes import on_any_device

_parallel._usable_cores = lambda: 3  # whatever the machine has
assert dp.use_all_cores() == 3
alone = len(sys.argv) == 1
if not alone:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
assert (jax.local_device_count(), jax.device_count()) == (3, 3 if alone else 6)
assert dp.use_all_cores() == 3  # as when a notebook's cell runs again
_parallel._usable_cores = lambda: 2
with pytest.raises(RuntimeError, match="too late.*before any array"):
    dp.use_all_cores()

rng = np.random.default_rng(jax.process_index())


def agree(got, expected, tolerance=1e-5):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance), got, expected)


def check_like_vmap(f, in_axes, *arguments, **keywords):
    agree(dp.parallel_vmap(f, in_axes)(*arguments, **keywords), jax.vmap(f, in_axes)(*arguments, **keywords))


if alone:
    for size in (0, 1, 2, 6, 7):
        data = {"x": rng.random((4, size), np.float32), "shared": (jnp.arange(4.0), "text")}
        check_like_vmap(
            lambda data, key, *, shift: (data["x"] @ data["shared"][0] + shift, jax.random.normal(key), 1.0),
            ({"x": -1, "shared": None}, 0),
            data,
            jax.random.split(jax.random.key(0), size),
            shift=jnp.arange(float(size)),
        )
    cube, network = rng.random((4, 2, 5), np.float32), eqx.nn.MLP(5, 2, 3, 1, key=jax.random.key(0))
    check_like_vmap(network, 0, cube[:, 0])
    check_like_vmap(lambda M: M @ jnp.ones(5), 0, BCOO.fromdense(cube, n_batch=1))
    agree(dp.parallel_vmap(dp.parallel_vmap(jnp.sum))(cube), cube.sum(axis=2))
    agree(jax.vmap(dp.parallel_vmap(jnp.sum))(cube), cube.sum(axis=2))
    assert len(dp.parallel_vmap(jnp.sin)(jnp.ones(6)).devices()) == 3
    with pytest.raises(ValueError, match="inconsistent sizes"):
        dp.parallel_vmap(jnp.add)(jnp.ones(3), jnp.ones(4))

    def halvings(x):
        """Each turn asks the other devices, as a solve that may raise does."""
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2 + on_any_device(x < 0), x)

    with pytest.warns(UserWarning, match="throw=False"):
        agree(dp.parallel_vmap(halvings)(jnp.array([1.0, 3, 40])), np.array([1, 0.75, 0.625]))

    def in_a_branch(x):
        """Equinox makes the condition a scalar under vmap, which still differs among the devices."""
        return jax.lax.cond(unvmap_any(x > 2), lambda: x + on_any_device(x < 0), lambda: x)

    def over_budget(x):
        return eqx.error_if(x, x > 5, "over the budget") + on_any_device(x < 0)

    def in_a_shared_loop(turns, x):
        return jax.lax.fori_loop(0, turns, lambda _, x: x / 2 + on_any_device(x < 0), x)

    xs, tally = jnp.arange(4.0), jax.new_ref(jnp.array(2.0))
    for f, options, arguments in [
        (in_a_branch, {}, [xs]),
        (over_budget, {}, [xs]),
        (lambda x: x - jax.lax.pmean(x, "items"), {"axis_name": "items"}, [xs]),
        (lambda x: (x, 1.0), {"out_axes": (0, None)}, [xs]),
        (lambda x, flag: x if flag else -x, {"in_axes": (0, None)}, [xs, jnp.array(False)]),
        (lambda x, names: x * len(names), {"in_axes": (0, None)}, [xs, {"a", "b"}]),
        (lambda x: x * tally[...], {}, [xs]),
    ]:
        with pytest.warns(UserWarning, match="on one device"):
            agree(dp.parallel_vmap(f, **options)(*arguments), jax.vmap(f, **options)(*arguments))
    with warnings.catch_warnings(action="ignore"), pytest.raises(Exception, match="over the budget"):
        jax.block_until_ready(dp.parallel_vmap(over_budget)(2 * xs))

    warnings.simplefilter("error", UserWarning)
    assert len(dp.parallel_vmap(in_a_shared_loop, (None, 0))(jnp.array(2), jnp.ones(6)).devices()) == 3
    agree(dp.parallel_vmap(lambda x: (x, x), 0, (0, -1))(cube), (cube, np.moveaxis(cube, 0, -1)))

    # Committed arrays, as Orbax restores them, meet the results again.
    weight, items = jax.device_put((jnp.array(3.0), xs), jax.devices()[1])
    scaled = dp.parallel_vmap(jnp.multiply, (None, 0))
    agree(scaled(weight, items) - items, 2 * xs)
    agree(weight - jax.grad(lambda weight: (scaled(weight, xs) - items).sum())(weight), -3)
    for axis_type in AxisType.Explicit, AxisType.Auto:
        mesh = jax.make_mesh((2,), ("data",), axis_types=(axis_type,), devices=jax.devices()[:2])
        sharded = jax.device_put(xs, NamedSharding(mesh, PartitionSpec("data")))
        agree(scaled(2.0, sharded), 2 * xs)
        checked = jax.jit(lambda x: raise_if(x, x > 3, ["too much"]))
        for mapped in dp.parallel_vmap(checked), jax.vmap(checked), jax.jit(jax.vmap(checked)):
            agree(mapped(sharded), xs)
            with pytest.raises(Exception, match="too much"):
                jax.block_until_ready(mapped(sharded + 1))

    # Outside parallel_vmap too, every device raises.
    def then_checked(xs):
        total = scaled(2.0, xs).sum()
        return scaled(raise_if(total, total > 0, ["too much"]), xs).sum()

    with pytest.raises(Exception, match="too much"):
        jax.block_until_ready(jax.jit(then_checked)(xs))


def through_a_solve(d, y):
    """The nearest point to y with d·x ≤ 1, entry by entry."""
    return dp.solve(
        dp.Problem(dp.prox.SquaredDistance(y), dp.AtMost(dp.operators.sparsify(jnp.diag)(d), 1))
    ).x


def step(nearest):
    def loss(d, ys):
        return jnp.sum(nearest(d, ys) ** 2)

    def both_modes(d, ys):
        gradients = jax.value_and_grad(loss, (0, 1))(d, ys)
        return gradients, jax.jvp(loss, (d, ys), (d, ys))[1] if alone else None

    return jax.jit(both_modes)


# Each process has a batch of its own size, which the devices do not divide.
d, ys = rng.uniform(1, 2, 4).astype("float32"), 2 * rng.random((7 + jax.process_index(), 4), np.float32)
divided = step(dp.parallel_vmap(through_a_solve, (None, 0)))
agree(divided(d, ys), step(lambda d, ys: jnp.minimum(ys, 1 / d))(d, ys), 1e-3)
if alone:  # a failure on one device is raised, and does not leave the others waiting for its gradient
    with pytest.raises(Exception, match="INVALID_DATA"):
        jax.block_until_ready(divided(d, np.where(np.arange(7)[:, None] == 4, np.nan, ys)))
print("parallel results agree")
