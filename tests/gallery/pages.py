"""The pages of the gallery are the code that is checked."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from matplotlib import pyplot

DOCS = Path(__file__).parents[2] / "docs"
gallery = SimpleNamespace(**runpy.run_path(str(DOCS / "draw_gallery.py")))


def run(page):
    """The names that a page defines. A reader starts in float32, which a page may change."""
    page = page if isinstance(page, Path) else gallery.GALLERY / f"{page}.md"
    if None in gallery.tables_of(page).values():
        pytest.skip("needs a table that is not ours to ship; set SSM_JAX_SHARED to its folder")
    jax.config.update("jax_enable_x64", False)
    try:
        return SimpleNamespace(**gallery.run(page))
    finally:
        jax.config.update("jax_enable_x64", True)
        pyplot.close("all")
