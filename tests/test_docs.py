"""The Python blocks of the README and of each page run, top to bottom."""

import re

import jax
import pytest

from .helpers import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture
def users_settings():
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")


def marked(page):
    return pytest.param(page, id=page.name, marks=() if page.name == "README.md" else pytest.mark.slow)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_the_examples_run(page, users_settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        if "flax" in block:
            pytest.importorskip("flax.nnx")
        exec(compile(block, page.name, "exec"), namespace)
    assert len(namespace) > 2
