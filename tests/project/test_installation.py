"""The README's example runs from an installed copy, outside the checkout."""

import os
import subprocess
import sys

import pytest

from ..helpers import ROOT
from .test_docs import BLOCK


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_from(source, tmp_path):
    pip, target = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "installed"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    subprocess.run([*pip, "install", "--no-deps", "--target", target, requirement], check=True)
    assert (target / "dpalm_jax" / "py.typed").exists()

    example = BLOCK.search((ROOT / "README.md").read_text("utf-8"))[1] + "\nprint(dp.__file__)"
    environment = os.environ | {"PYTHONPATH": str(target)}
    output = subprocess.check_output(
        [sys.executable, "-c", example], cwd=tmp_path, env=environment, text=True
    )
    assert str(target) in output
