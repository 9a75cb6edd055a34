"""The peers, and the environments they run in."""

import dataclasses
import functools
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from benchmarks.case import BenchmarkError, Peer

ROOT = Path(__file__).parents[1]

# It pins a NumPy that has no wheels for later Pythons.
PARTICLES = Peer("particles", ("particles==0.4",), pythons=("3.12", "3.11"))
PYPOMP = Peer("pypomp", ("pypomp==1.2.0",), uses_jax=True, pythons=("3.12", "3.13", "3.14"))
CUTHBERT = Peer("cuthbert", ("cuthbert==0.1.1",), uses_jax=True)
SMCX = Peer("smcx", ("smcx==2.1.0",), uses_jax=True)
STATSFORECAST = Peer("statsforecast", ("statsforecast==2.1.1",))
DAPPER = Peer("dapper", ("dapper==1.8.1",), pythons=("3.12", "3.13", "3.14"))
JAGS = Peer("JAGS", command="jags")
STAN = Peer("Stan", command="stanc", asks_version=("--version",))
TMB = Peer("TMB", command="Rscript", asks_version=("-e", 'cat(format(packageVersion("TMB")))'))

# DAPPER makes folders as it is imported, by default in the home folder.
DAPPER_ENV = {"DAPPER_DATA_ROOT": str(ROOT / ".cache"), "MPLBACKEND": "Agg"}
DEVICE_FOR_EACH_CORE = {"JAX_NUM_CPU_DEVICES": str(os.cpu_count())}


@functools.cache
def gpu() -> str | None:
    """The name of the GPU that this environment's JAX uses, if any."""
    if not shutil.which("nvidia-smi"):
        return None
    script = "import jax; d = jax.devices()[0]; print(d.device_kind * (d.platform == 'gpu'))"
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip() or None


def interpreter(peer: Peer | None) -> str:
    """The Python that runs a peer's sides, installed first if need be."""
    if peer and peer.command and not shutil.which(peer.command):
        raise BenchmarkError(f"{peer.name} is not installed: no `{peer.command}` is on the PATH.")
    if peer is None or not peer.requirements:
        return sys.executable
    ready = peer.python or _python_in(os.environ.get("SSM_JAX_PEERS"), peer)
    return ready or _install(peer, ROOT / ".cache" / f"peer_{peer.name}")


def if_installed(peer: Peer) -> Peer | None:
    """The peer with a Python that has it, if there is one. Nothing is fetched."""
    folders = os.environ.get("SSM_JAX_PEERS"), ROOT / ".cache"
    found = [_python_in(folder, peer) for folder in folders]
    found.insert(1, importlib.util.find_spec(peer.name) and sys.executable)
    return next((dataclasses.replace(peer, python=python) for python in found if python), None)


def _python_in(folder: str | Path | None, peer: Peer) -> str | None:
    python = Path(folder or "").absolute() / f"peer_{peer.name}" / "bin" / "python"
    return str(python) if folder and python.exists() else None


def shared(name: str) -> Path:
    """A file that is not ours to ship."""
    if not (path := Path(os.environ.get("SSM_JAX_SHARED", ROOT.parent / "shared"), name)).exists():
        raise BenchmarkError(f"{path} is not ours to ship: set SSM_JAX_SHARED to its folder.")
    return path


def _base_python(peer: Peer) -> str:
    """This Python if the peer installs on it, or else one from the PATH."""
    if not peer.pythons or sysconfig.get_python_version() in peer.pythons:
        return sys.executable
    for command, version in ((shutil.which(f"python{v}"), v) for v in peer.pythons):
        if command:
            # pyenv's shims run only the version that is selected.
            found = subprocess.run(
                [command, "-c", "import sys; print(sys.executable)"],
                env={**os.environ, "PYENV_VERSION": version},
                capture_output=True,
                text=True,
            )
            if not found.returncode:
                return found.stdout.strip()
    raise BenchmarkError(f"{peer.name} needs Python {' or '.join(peer.pythons)} on the PATH.")


def _install(peer: Peer, folder: Path) -> str:
    requirements = [*peer.requirements, *(["jax[cuda13]"] if peer.uses_jax and gpu() else [])]
    python, stamp = str(folder / "bin" / "python"), folder / "requirements.txt"
    if not stamp.exists() or stamp.read_text().splitlines() != requirements:
        print(f"Installing {' '.join(requirements)}", flush=True)
        for command in (
            [_base_python(peer), "-m", "venv", "--clear", str(folder)],
            [python, "-m", "pip", "install", "--quiet", *requirements],
        ):
            if subprocess.run(command).returncode:
                raise BenchmarkError(
                    f"Could not install {peer.name} with pip. Make an environment named "
                    f"peer_{peer.name} yourself, and set SSM_JAX_PEERS to the folder it is in."
                )
        stamp.write_text("\n".join(requirements))
    return python


def command_version(peer: Peer) -> str:
    """The first version number that a peer's command prints when it is given no input."""
    command = [str(peer.command), *peer.asks_version]
    banner = subprocess.run(command, input="", capture_output=True, text=True).stdout
    found = re.search(r"\d+(\.\d+)+", banner)
    return found.group() if found else "(version unknown)"
