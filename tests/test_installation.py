import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.validate
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(source, tmp_path):
    def run(*words, **options):
        return subprocess.run(words, check=True, cwd=tmp_path, text=True, **options)

    pip = (sys.executable, "-m", "pip", "--quiet")
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", str(ROOT))
        package = str(next(tmp_path.glob("*.whl")))
    else:
        package = f"git+{ROOT.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", "site", package)
    environment = {"PYTHONPATH": str(tmp_path / "site"), "XDG_CACHE_HOME": str(ROOT / ".cache")}
    where = "import importlib.util as u; print(u.find_spec('ssm_jax').origin)"
    assert str(tmp_path) in run(sys.executable, "-c", where, env=environment, stdout=-1).stdout
    said = run(sys.executable, "site/bin/ssm-jax", "demo", env=environment, stdout=-1).stdout
    assert "converged" in said
