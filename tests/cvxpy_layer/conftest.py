import jax
import pytest


@pytest.fixture(autouse=True, scope="package")
def quick_compilation():
    """These problems are tiny, so nearly all of a test's time would go to optimising its code."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
