import subprocess
import sys

import pytest

pytest.importorskip("cvxpy")

PROGRAM = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import cvxpy as cp
import numpy as np
from jax.sharding import AxisType, PartitionSpec
from dpalm_jax.cvxpy import CvxpyLayer

x, y, h = cp.Variable(2), cp.Parameter(2), cp.Parameter(2, nonneg=True)
layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x <= cp.sqrt(h)]), [y, h], [x])
with jax.set_mesh(jax.make_mesh((2,), ("devices",), axis_types=(AxisType.Explicit,))):
    values = jax.device_put((np.float32([[1, 5], [3, -2]]), np.float32([4, 9])), PartitionSpec("devices"))
    value, (in_y, in_h) = jax.value_and_grad(lambda values: layer(*values)[0].sum())(values)
got = [value, *np.asarray(in_y).ravel(), *np.asarray(in_h)]
np.testing.assert_allclose(got, [4, 1, 0, 0, 1, 1 / 4, 1 / 6], atol=1e-3)
"""


@pytest.mark.slow
def test_a_batch_and_a_shared_parameter_may_be_sharded():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr[-3000:]
