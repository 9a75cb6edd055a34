"""Every Python example in the README and the manual runs, and every link leads somewhere."""

import re
from contextlib import nullcontext
from pathlib import Path

import jax
import pytest

import ssm_jax as ssm
from tests.gallery import pages

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = [page for page in PAGES if pages.gallery.examples(page)]
# The warnings that a page itself explains.
WARNINGS = {
    "uk-gas.md": "sigma_level is on a boundary",
    "volatilities.md": "Laplace's approximation",
}


@pytest.mark.docs
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page):
    expected = WARNINGS.get(page.name)
    try:
        with pytest.warns(ssm.ReliabilityWarning, match=expected) if expected else nullcontext():
            pages.run(page)
    finally:
        jax.clear_caches()


def test_links_lead_to_files():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert not [
        page.name for page in (ROOT / "docs").glob("*.md") if f"docs/{page.name}" not in readme
    ]


@pytest.mark.parametrize("page", [p for p in PAGES if p.name != "api.md"], ids=lambda p: p.name)
def test_no_python_block_is_left_unrun(page):
    """Only an unindented block marked `python` is run. The API reference shows signatures."""
    fences = re.findall(r"(?im)^[ >]*(?:```+|~~~+) *\{?(?:i?py|code).*", page.read_text("utf-8"))
    assert fences == ["```python"] * len(pages.gallery.examples(page))
