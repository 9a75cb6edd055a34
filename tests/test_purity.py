"""The pure folders of docs/architecture.md work on arrays and pytrees, and touch nothing else.

This reads their source. What it cannot see, such as a branch on an array's value, fails under `jit`
in the tests of the algorithms.
"""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ssm_jax"
PURE = [
    "dist",
    "filters.discrete",
    "filters.gaussian",
    "filters.particle",
    "samplers",
    "simulation",
]
LIBRARIES = ["blackjax", "equinox", "jax", "jaxtyping", "numpyro", "scipy.special"]
STANDARD = "abc collections copy dataclasses functools inspect itertools math typing"
# These make constants and indices. `asarray`, which fetches an array from a device, is not here.
NUMPY = (
    "arange array clip concatenate exp eye finfo flatnonzero full gradient inf int32 minimum "
    "ndarray ones outer random.default_rng stack tri uint32 vstack zeros"
)
# The pure parts of the layers below, which also hold drivers.
OWN = {
    "errors": "ModelError require_count suggest",
    "core": "auxiliary.term dynamics laws model parameters row sites.site_axis state_transform "
    "sites.state_augmentation sites.unlinking.GivenEffects sites.unlinking.noise_name "
    "tracing.feedback tracing.finite_states traits",
    "numerics": "compile.is_traced hardware.is_cpu jaxprs linalg loops mesh.AXIS mesh.in_blocks "
    "mesh.round_up random reductions single_kernel sobol sorting trees wide_scan",
}
ALLOWED = [
    *LIBRARIES,
    *STANDARD.split(),
    *(f"numpy.{name}" for name in NUMPY.split()),
    *(f"ssm_jax.{name}" for name in PURE),
    *(f"ssm_jax.{layer}.{name}" for layer, names in OWN.items() for name in names.split()),
]
ON_THE_HOST = [
    "equinox.debug",
    "equinox.error_if",
    "equinox.filter_pure_callback",
    "jax.block_until_ready",
    "jax.debug",
    "jax.device_get",
    "jax.experimental.io_callback",
    "jax.pure_callback",
    "ssm_jax.numerics.reductions.in_blocks",
]
METHODS, BUILT_IN = {"block_until_ready", "item", "tolist"}, {"input", "open", "print"}
# The missing cells of a table that is not traced set the length of a position, which is static.
EXCEPTIONS = {("centred.py", "numpy")}


def is_within(name, parents):
    return any(f"{name}.".startswith(f"{parent}.") for parent in parents)


def impurities(source):
    """The full names of what some source uses and pure code may not."""
    nodes, imported = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                root = alias.name.partition(".")[0]
                imported[alias.asname or root] = alias.name if alias.asname else root
        elif isinstance(node, ast.ImportFrom):
            imported |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}

    def full_name(node):
        if isinstance(node, ast.Attribute):
            return (owner := full_name(node.value)) and f"{owner}.{node.attr}"
        return imported.get(node.id) if isinstance(node, ast.Name) else None

    owners = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    used = {full_name(node) for node in nodes if node not in owners} - {None}
    found = {name for name in used if not is_within(name, ALLOWED) or is_within(name, ON_THE_HOST)}
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    found |= {f.attr for f in called if isinstance(f, ast.Attribute)} & METHODS
    return found | {f.id for f in called if isinstance(f, ast.Name)} & BUILT_IN


@pytest.mark.parametrize("folder", PURE)
def test_a_pure_folder_touches_only_arrays(folder):
    files = list(PACKAGE.joinpath(*folder.split(".")).rglob("*.py"))
    assert files
    found = {(file.name, name) for file in files for name in impurities(file.read_text("utf-8"))}
    assert not found - EXCEPTIONS


@pytest.mark.parametrize(
    ("source", "culprit"),
    [
        ("import pandas as pd\npd.Series(x)", "pandas.Series"),
        ("from threading import Thread\nThread()", "threading.Thread"),
        ("import warnings\nwarnings.warn('')", "warnings.warn"),
        ("def f():\n    from ssm_jax import errors\n    errors.warn('')", "ssm_jax.errors.warn"),
        ("from ssm_jax.progress import Progress\nProgress(True)", "ssm_jax.progress.Progress"),
        (
            "from ssm_jax.filters.smoothing import smooth\nsmooth",
            "ssm_jax.filters.smoothing.smooth",
        ),
        ("from ssm_jax.numerics.compile import jit\njit(f)", "ssm_jax.numerics.compile.jit"),
        ("import numpy as np\nnp.asarray(x) + np.arange(3)", "numpy.asarray"),
        ("import jax.numpy\njax.device_get(jax.numpy.ones(1))", "jax.device_get"),
        ("from jax import debug\ndebug.callback(f)", "jax.debug.callback"),
        ("x.sum().item()", "item"),
        ("open('draws.csv')", "open"),
    ],
)
def test_each_kind_of_impurity_is_found(source, culprit):
    assert impurities(source) == {culprit}
