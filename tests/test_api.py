"""The API reference is the list of what is promised, so it must match the code."""

import importlib.metadata
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import ssm_jax as ssm

ROOT = Path(__file__).parents[1]
api = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "generate_api.py")))


def test_the_reference_is_up_to_date():
    # Compared outside the assertion, since pytest would take minutes over the difference.
    is_current = api.PAGE.read_text("utf-8") == api.page()
    assert is_current, "Run `make api`, and check that each change is one to promise."


def test_the_reference_lists_exactly_what_is_exported():
    listed = {name for names in api.TOPICS.values() for name in names.split()}
    packages = {package.__name__.removeprefix("ssm_jax.") for package in api.SUBPACKAGES}
    assert (listed - set(api.UNEXPORTED)) | packages == set(ssm.__all__)
    everything = {name for *_, things in api.sections() for name in things}
    assert set(api.MEMBERS) | api.NOT_CALLED <= everything


def test_documented_arguments_exist():
    wrong = []
    for *_, things in api.sections():
        for name, thing in things.items():
            found = re.search(r"^Args:\n((?:    .*\n?)+)", inspect.getdoc(thing) or "", re.M)
            if not found or name in api.ALIASES:
                continue
            taken = api.arguments(thing.__init__ if inspect.isclass(thing) else thing)
            documented = ", ".join(re.findall(r"^    (\w[\w, ]*):", found[1], re.M)).split(", ")
            if "**" not in taken:
                wrong += [(name, word) for word in documented if word not in re.split(r"\W", taken)]
    assert not wrong


def test_a_public_thing_needs_a_docstring():
    with pytest.raises(ValueError, match="needs a docstring"):
        list(api.entry("ssm", "bare", lambda: None))


def test_the_manual_imports_only_public_modules():
    public = {"ssm_jax", *(package.__name__ for package in api.SUBPACKAGES)}
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    for page in pages:
        imported = re.findall(r"(?:from|import) (ssm_jax[\w.]*)", page.read_text("utf-8"))
        assert set(imported) <= public, page.name


def test_the_version_is_that_of_the_installed_package():
    assert ssm.__version__ == importlib.metadata.version("ssm-jax")
