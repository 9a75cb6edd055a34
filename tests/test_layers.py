"""The layout that docs/architecture.md describes."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "ssm_jax"
# Lowest first. A layer may import itself and those before it.
LAYERS = [
    {"errors", "progress"},
    {"numerics"},
    {"dist"},
    {"core"},
    {"io"},
    {"models"},
    {"filters"},
    {"samplers"},
    {"simulation"},
    {"storage"},
    {"fitting"},
    {"maximum_likelihood"},
    {"forecasting"},
    {"uncertainty"},
    {"decisions"},
    {"checks"},
    {"specification"},
    {"loading"},
    {"datasets"},
    {"plot"},
    {"reporting"},
    {"analysis"},
    {"cli"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# Files that play the same part in several packages.
SHARED_NAMES = {"__init__.py", "result.py"}


def imports(package):
    """For each module, those of the package that it imports, inside functions too."""
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in package.rglob("*.py")
    }

    def named(file):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import."
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    yield inner if inner in files else node.module

    return {module: set(named(file)) & set(files) for module, file in files.items()}


def require_no_circle(package):
    graphlib.TopologicalSorter(imports(package)).prepare()


def test_imports_point_downward():
    def rank(module):
        return RANK[module.split(".")[1]] if "." in module else RANK["analysis"]

    upward = [
        f"{module} imports {other}"
        for module, others in imports(PACKAGE).items()
        for other in others
        if rank(other) > rank(module)
    ]
    assert not upward


def test_no_files_import_each_other():
    require_no_circle(PACKAGE)


def test_a_circle_through_a_function_is_found(tmp_path):
    (package := tmp_path / "knot").mkdir()
    (package / "first.py").write_text("from knot import second")
    (package / "second.py").write_text("from knot.third import late")
    (package / "third.py").write_text("def late():\n    import knot.first")
    with pytest.raises(graphlib.CycleError):
        require_no_circle(package)


def test_files_have_names_of_their_own():
    counts = collections.Counter(file.name for file in PACKAGE.rglob("*.py"))
    assert {name for name, count in counts.items() if count > 1} <= SHARED_NAMES
