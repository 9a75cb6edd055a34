"""Run one chain of JAGS from its own command line."""

import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def _in_r(value: Any) -> str:
    if isinstance(value, str):
        return f'"{value}"'
    array = np.asarray(value, float)
    cells = ", ".join("NA" if np.isnan(x) else f"{x:.17g}" for x in array.ravel("F"))
    return f"structure(c({cells}), .Dim=c{array.shape})" if array.ndim > 1 else f"c({cells})"


def sample(
    model: str,
    data: Mapping[str, Any],
    start: Mapping[str, Any],
    monitor: Sequence[str],
    *,
    warmup: int,
    draws: int,
    thin: int = 1,
    seed: int,
) -> dict[str, np.ndarray]:
    """The monitored nodes by JAGS's names, each `(1, draws / thin)`. NaN is written as NA."""
    start = {**start, ".RNG.name": "base::Mersenne-Twister", ".RNG.seed": seed + 1}
    script = [
        "model in model.bug",
        "data in data.R",
        "compile, nchains(1)",
        "parameters in start.R",
        "initialize",
        f"adapt {warmup}",
        *(f"monitor {name}, thin({thin})" for name in monitor),
        f"update {draws}",
        "coda *",
        "exit\n",
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(model)
        (folder / "script").write_text("\n".join(script))
        for file, values in (("data.R", data), ("start.R", start)):
            (folder / file).write_text("".join(f'"{k}" <- {_in_r(v)}\n' for k, v in values.items()))
        done = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True)
        if done.returncode or not (folder / "CODAindex.txt").exists():
            raise RuntimeError(done.stdout + done.stderr)
        names = [line.split()[0] for line in (folder / "CODAindex.txt").read_text().splitlines()]
        table = pd.read_csv(folder / "CODAchain1.txt", sep=r"\s+", header=None, usecols=[1])
    return dict(zip(names, table.to_numpy().reshape(len(names), 1, -1), strict=True))
