import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def _compile_quickly():
    # These tests compile many programs and run each for milliseconds.
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
