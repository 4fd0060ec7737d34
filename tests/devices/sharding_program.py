"""Solves sharded problems and checks them. Run with no argument for two devices in one process, or with
`PORT INDEX` as one of two processes."""

import re
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
else:
    jax.config.update("jax_num_cpu_devices", 2)

import dpalm_jax as dp  # noqa: E402
from benchmarks.problems.workloads import basis_pursuit, error, load  # noqa: E402
from dpalm_jax import prox  # noqa: E402
from tests.helpers import tensor_shapes  # noqa: E402

mesh = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Auto,))
A, B, _ = basis_pursuit(120, 4)


def placed(array, *axes, mesh=mesh):
    return jax.make_array_from_callback(
        array.shape, NamedSharding(mesh, Spec(*axes)), lambda index: array[index]
    )


def solve(blocks, b):
    objective = (prox.ElasticNet(0.1, 1.0),) * len(blocks)
    return dp.solve(dp.Problem(objective, dp.Equal(blocks, b)), rtol=1e-9, atol=1e-9, throw=False).x


def loss(blocks, b):
    return sum((x**3).sum() for x in solve(blocks, b))


def check(function, arguments, expected):
    """Compare this process's shards with `expected`, and return the size of the largest exchange."""
    compiled = jax.jit(jax.value_and_grad(function)).lower(*arguments).compile()
    for got, wanted in zip(jax.tree.leaves(compiled(*arguments)), expected, strict=True):
        for shard in got.addressable_shards:
            np.testing.assert_allclose(shard.data, wanted[shard.index], atol=1e-7)
    moved = re.findall(r"= (.*?) (?:all-gather|all-to-all|collective-permute)", compiled.as_text())
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(moved))
    shapes = [
        shape for shape in shapes if shape != f"{len(A)},{len(A)}"
    ]  # every device needs the Gram matrix
    return max((np.prod([int(size) for size in shape.split(",")]) for shape in shapes), default=0)


unsharded = jax.jit(jax.value_and_grad(lambda A, b: loss((A,), b)))
values, gradients = map(np.array, zip(*(unsharded(A, b) for b in B), strict=True))

halves = tuple(placed(half, None, "devices") for half in np.hsplit(A, 2))
largest = check(loss, (halves, placed(B[0])), [values[0], *np.hsplit(gradients[0], 2)])
assert largest < A.size // 8, f"{largest} entries of the {A.size} in A are moved at once"


def batch_loss(A, B):
    return jax.vmap(lambda b: loss((A,), b))(B).sum()


check(batch_loss, (placed(A), placed(B, "devices")), [values.sum(), gradients.sum(axis=0)])


def divided(function, *in_specs):
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=Spec("devices"), check_vma=False)


def solver_arrays(function, items):
    """The shapes in a program, for items that have matrices of their own."""
    return tensor_shapes(jax.jit(function).lower(np.zeros((items, 9, 5))).as_text())


losses = divided(jax.vmap(lambda A, b: loss((A,), b), (None, 0)), Spec(), Spec("devices"))
check(
    lambda A, B: losses(A, B).sum(), (placed(A), placed(B, "devices")), [values.sum(), gradients.sum(axis=0)]
)

# Idle devices do not split a batch, and each device in `shard_map` runs what one alone would.
project = jax.vmap(
    lambda G: dp.solve(dp.Problem(prox.SquaredDistance(np.ones(5)), dp.AtMost(G, 1)), throw=False).x
)
for shapes in solver_arrays(project, 32), solver_arrays(divided(project, Spec("devices")), 64):
    assert (14, 32) in shapes and not any(16 in shape for shape in shapes if 14 in shape), shapes

if len(sys.argv) == 1:
    # The paper's steps alone do not solve this one, so it needs the finish on a mesh too.
    if (path := Path(__file__).parents[3] / "shared/problems/netlib/SHARE2B.npz").exists():
        p = load(path)
        hard = jax.jit(
            lambda A: (
                dp.solve(
                    dp.Problem(prox.Linear(p.q) + prox.Box(p.lb, p.ub), dp.Between(A, p.lower, p.upper))
                ).x
            )
        )
        assert error(p, np.asarray(hard(placed(p.A.toarray())))) < 1e-5

    explicit = jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Explicit,))
    with jax.set_mesh(explicit):
        columns, items = placed(A, None, "devices", mesh=explicit), placed(B, "devices", mesh=explicit)
        assert check(lambda A, b: loss((A,), b), (columns, B[0]), [values[0], gradients[0]]) < A.size // 8
        check(batch_loss, (placed(A, mesh=explicit), items), [values.sum(), gradients.sum(axis=0)])
print("sharded results agree")
