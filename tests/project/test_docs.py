"""The Python blocks of the README and of each page run, top to bottom."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import dpalm_jax as dp

from ..helpers import ROOT, import_nnx

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if BLOCK.search(page.read_text("utf-8"))]


@pytest.fixture
def users_settings(set_x64):
    set_x64(False)
    with jax.numpy_rank_promotion("allow"):
        yield


def assert_holds_answers(namespace):
    """An example without an assertion of its own must still leave answers, not NaN or a failed solve."""
    for name, value in namespace.items():
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
            assert not jnp.isnan(value).any(), name
        if isinstance(value, dp.Solution):
            assert jnp.any(value.status <= dp.Status.MAX_STEPS), name


@pytest.mark.lengthy
def test_the_readme_runs_as_a_script():
    """In a process of its own, since it sets up the devices."""
    script = "\n".join(BLOCK.findall((ROOT / "README.md").read_text("utf-8")))
    script += "assert jnp.isfinite(loss) and jnp.isfinite(gradient).all() and gradient.any()"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=500)


def marked(page):
    """Flax may import only on the older JAX, which runs no slow test."""
    mark = pytest.mark.lengthy if "from flax" in page.read_text("utf-8") else pytest.mark.slow
    return pytest.param(page, marks=mark, id=page.name)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_the_examples_run(page, users_settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    text = page.read_text("utf-8")
    blocks = BLOCK.findall(text)
    assert len(blocks) == len(re.findall(r"``` *py", text)), "an indented or misspelt block would not run"
    for block in blocks:
        if "flax" in block:
            assert_holds_answers(namespace)  # before the rest may be skipped
            import_nnx()
        exec(compile(block, page.name, "exec"), namespace)
    assert_holds_answers(namespace)
