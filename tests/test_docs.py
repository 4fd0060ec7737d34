"""The Python blocks of the README and of each page run, top to bottom."""

import re

import jax
import jax.numpy as jnp
import pytest

import dpalm_jax as dp

from .helpers import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture
def users_settings(set_x64):
    set_x64(False)
    with jax.numpy_rank_promotion("allow"):
        yield


def marked(page):
    return pytest.param(page, id=page.name, marks=() if page.name == "README.md" else pytest.mark.slow)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_the_examples_run(page, users_settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    text = page.read_text("utf-8")
    blocks = BLOCK.findall(text)
    assert len(blocks) == len(re.findall(r"``` *py", text)), "an indented or misspelt block would not run"
    for block in blocks:
        if "flax" in block:
            pytest.importorskip("flax.nnx")
        exec(compile(block, page.name, "exec"), namespace)
    # An example without an assertion of its own must still leave answers, not NaN or a failed solve.
    for name, value in namespace.items():
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
            assert not jnp.isnan(value).any(), name
        if isinstance(value, dp.Solution):
            assert jnp.any(value.status <= dp.Status.MAX_STEPS), name
