"""A batch on every core. Subprocesses, since devices are fixed at start-up."""

import jax
import jax.numpy as jnp
import pytest

import dpalm_jax as dp
from dpalm_jax._jax import _parallel

from .test_sharding import run_together, spare_port

PROGRAM = "tests.devices.parallel_program"


def test_on_one_device_it_is_vmap():
    programs = (jax.make_jaxpr(each(jnp.dot, (None, 1))) for each in (dp.parallel_vmap, jax.vmap))
    assert len({str(program(jnp.ones(2), jnp.ones((2, 5)))) for program in programs}) == 1


@pytest.mark.parametrize(("quota", "cores"), [("250000 100000", 3), ("max 100000", 8), (None, 8)])
def test_cores_are_those_that_the_process_and_its_container_may_use(quota, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(_parallel.os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(_parallel, "_CPU_QUOTA", tmp_path / "cpu.max")
    if quota:
        (tmp_path / "cpu.max").write_text(quota)
    assert _parallel._usable_cores() == cores


@pytest.mark.lengthy
def test_three_devices():
    (output,) = run_together([], program=PROGRAM)
    assert "parallel results agree" in output, output


@pytest.mark.slow
def test_two_processes():
    port = spare_port()
    for output in run_together([port, "0"], [port, "1"], program=PROGRAM):
        assert "parallel results agree" in output, output
