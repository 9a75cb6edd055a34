"""Run one chain of CmdStan from its own command line."""

import fcntl
import hashlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import peers


def compiled(program: str, folder: Path = peers.ROOT / ".cache" / "stan") -> Path:
    """The program's executable, which is built once and kept."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"model_{hashlib.sha256(program.encode()).hexdigest()[:12]}"
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            path.with_suffix(".stan").write_text(program)
            home = Path(str(shutil.which("stanc"))).resolve().parents[1]
            fastest = ["STAN_NO_RANGE_CHECKS=true", "STANCFLAGS=--O1"]
            subprocess.run(["make", "-s", "-C", str(home), *fastest, str(path)], check=True)
    return path


def sample(
    executable: Path,
    data: Mapping[str, Any],
    start: Mapping[str, Any],
    monitor: Sequence[str],
    *,
    draws: int,
    dense: bool,
    seed: int,
) -> dict[str, np.ndarray]:
    """The monitored variables, each `(1, draws)`, after 1,000 iterations of warm-up."""
    metric = "dense_e" if dense else "diag_e"
    command = (
        f"sample num_samples={draws} algorithm=hmc metric={metric} data file=data.json "
        f"init=start.json random seed={seed + 1} output file=draws.csv refresh=0"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, values in (("data.json", data), ("start.json", start)):
            (folder / file).write_text(json.dumps(values, default=lambda x: x.tolist()))
        done = subprocess.run([executable, *command.split()], cwd=folder, capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stdout + done.stderr)
        table = pd.read_csv(folder / "draws.csv", comment="#", usecols=list(monitor))
    return {name: table[name].to_numpy()[None] for name in monitor}
