import gc
import importlib.metadata
import os
import pathlib

# Most of the suite's time is the compilation of small programs. Users' programs are optimised, and so round
# differently: with OPTIMISED=1 the tests' are too.
if not os.environ.get("OPTIMISED"):
    flags = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
    if importlib.metadata.version("jaxlib").startswith("0.7."):  # its older emitters take half the time
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)

# Tracing makes millions of objects that live on, and Python would search them for cycles again and again.
gc.set_threshold(100_000, 20, 100)

# Test workers share the cores, and a BLAS thread that waits for a busy core stalls its call.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

import dpalm_jax as dp  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def set_x64(request):
    """64-bit mode is on, unless the test is marked `x64_off`. A test may call this to switch it.

    JAX remembers how it narrowed a NumPy array. So with the mode off, traced code should use a float32 copy
    of an array that other tests share.
    """

    def switch(enabled):
        # Not a context manager: JAX has moved that, and it does not reach the threads of callbacks.
        jax.config.update("jax_enable_x64", enabled)

    switch(request.node.get_closest_marker("x64_off") is None)
    yield switch
    switch(True)


@pytest.fixture(
    params=[
        dp.ActiveSet(),
        pytest.param(dp.InteriorPoint(), marks=pytest.mark.slow),
        pytest.param(dp.RestartedALM(), marks=[pytest.mark.slow, pytest.mark.exhaustive]),
    ],
    ids=lambda solver: type(solver).__name__,
)
def engine(request, monkeypatch):
    """Each engine in turn is the default solver. Otherwise a small LP or QP would reach only the first."""
    for function in (dp.solve, dp.diagnose):
        monkeypatch.setattr(function, "__defaults__", (request.param,))
    return request.param


@pytest.fixture(autouse=True)
def reseed(request):
    """What a test draws from its module's `RNG` must not depend on the tests that its worker ran before."""
    if hasattr(request.module, "RNG"):
        request.module.RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program holds some memory maps, and Linux allows a process about 65,000."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()
