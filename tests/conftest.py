import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Importing and tracing make many objects, and little garbage.
gc.set_threshold(50_000)
os.environ.setdefault("MPLBACKEND", "Agg")
# Tests patch the library and count its traces. Those of the cache turn it on for themselves.
os.environ["SSM_JAX_CACHE"] = "off"
if jax.__version_info__[:2] == (0, 10):
    # The older code generator compiles twice as fast, and compilation is most of a test's time.
    # Splitting a program among threads costs more than it saves when every core runs tests.
    # XLA aborts on a flag that it does not know, so these stay with the version they were tried on.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
jax.config.update("jax_enable_x64", True)
# Many tests compile the same small programs.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Only a profiler reads the Python stack that is otherwise recorded with each operation.
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

LONG_RUNS = {"slow", "validate", "docs"}


def pytest_collection_finish(session):
    # Each full collection would otherwise visit everything that was imported.
    gc.freeze()
    # A quick test runs its programs for far less time than it would take to optimise them. This is
    # settled for the whole run, as a program that is in memory is not compiled again.
    if not any(mark.name in LONG_RUNS for item in session.items for mark in item.iter_markers()):
        jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def optimised():
    """Full optimisation, for a module whose quick tests run longer than they compile."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def on_cpu():
    """For a test of the CPU's own branches, on a machine that has a GPU."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    # A process can map only so many compiled programs.
    yield
    jax.clear_caches()
