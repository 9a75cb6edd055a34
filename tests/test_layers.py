import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "ssm_jax"
# Lowest first. A layer may import itself and those before it.
LAYERS = [
    {"errors", "progress"},
    {"numerics"},
    {"dist"},
    {"core"},
    {"models"},
    {"filters"},
    {"io"},
    {"inference"},
    {"forecasting"},
    {"checks"},
    {"datasets"},
    {"plot"},
    {"report"},
    {"cli"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported_layers(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("ssm_jax."))


def test_imports_point_downward():
    upward = [
        f"{file.relative_to(PACKAGE)} imports {layer}"
        for file in PACKAGE.rglob("*.py")
        if (own := file.relative_to(PACKAGE).parts[0].removesuffix(".py")) != "__init__"
        for layer in imported_layers(file)
        if RANK.get(layer, len(LAYERS)) > RANK[own]
    ]
    assert not upward
