"""A batch and a single problem across devices. Subprocesses, since devices are fixed at start-up."""

import socket
import subprocess
import sys

import pytest

from ..helpers import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


def spare_port():
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        return str(spare.getsockname()[1])


def run_together(*argument_lists, program="tests.devices.sharding_program"):
    command = [sys.executable, "-m", program]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*command, *arguments], cwd=ROOT, **output) for arguments in argument_lists]
    try:
        return [process.communicate(timeout=1000)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.exhaustive
def test_two_devices():
    (output,) = run_together([])
    assert "sharded results agree" in output, output


def test_a_mesh_with_explicit_axes():
    (output,) = run_together([], program="tests.devices.explicit_mesh_program")
    assert "sharded results agree" in output, output


def test_a_small_matrix_with_sharded_columns():
    (output,) = run_together([], program="tests.devices.sharded_columns_program")
    assert "sharded results agree" in output, output


def test_two_processes():
    port = spare_port()
    for output in run_together([port, "0"], [port, "1"]):
        assert "sharded results agree" in output, output
