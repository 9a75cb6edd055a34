"""Every Python example in the manual of release 1bdaa19 runs unchanged."""

import subprocess
from pathlib import Path

import pytest

from tests import test_docs
from tests.gallery import pages

RELEASE = "1bdaa19"


def git(*words):
    return subprocess.run(["git", *words], cwd=test_docs.ROOT, capture_output=True, check=True)


def pages_with_examples():
    """As `commit:path`. There are none without git, or in a clone that lacks the commit."""
    try:
        git("cat-file", "-e", f"{RELEASE}^{{commit}}")
    except (OSError, subprocess.CalledProcessError):
        return []
    found = git("grep", "-l", "^```python", RELEASE, "--", "README.md", "docs/*.md")
    return found.stdout.decode().splitlines()


PAGES = pages_with_examples()


@pytest.mark.validate
@pytest.mark.skipif(not PAGES, reason=f"This checkout lacks commit {RELEASE}.")
@pytest.mark.parametrize("address", PAGES)
# Today's methods make other draws, of which a call may warn. That breaks no program.
@pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning")
def test_the_examples_of_the_release_run(address, tmp_path):
    page = tmp_path / Path(address.partition(":")[2]).name
    page.write_bytes(git("show", address).stdout)
    assert pages.gallery.examples(page)
    test_docs.test_examples_run(page)
