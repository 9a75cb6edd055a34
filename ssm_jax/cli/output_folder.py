"""The output folder. A run's files gather in `unfinished/`, and move up when all are written."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ssm_jax.core import weeks
from ssm_jax.forecasting.results.export import write_csv

RESULTS = (
    "fit.nc",
    "summary.csv",
    "forecast.csv",
    "partition.csv",
    "partition_log.csv",
    "forecast.png",
    "goals.csv",
    "scenarios.csv",
    "sweep.csv",
    "backtest.csv",
    "series.csv",
    "quantiles.csv",
    "sums.csv",
    "hub.csv",
    "reference_points.csv",
    "stock_status.csv",
    "report.html",
)


def require_writable(folder: Path) -> None:
    """Make the folder, and write to it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            # An empty file would fit on a full disk.
            probe.write(bytes(2**16))
            probe.flush()
    except OSError as error:
        raise OSError(f"Cannot write to the folder {folder}: {error.strerror}.") from error


class Folder:
    """Until `publish`, the results of an earlier run are untouched."""

    def __init__(self, path: str, inputs: Iterable[str]) -> None:
        self.path = Path(path).expanduser()
        self.unfinished = self.path / "unfinished"
        self.written: list[str] = []
        self.checkpoints: list[Path] = []
        require_writable(self.path)
        sources = {Path(each).expanduser().resolve() for each in inputs}
        for target in (self.path / name for name in RESULTS):
            if target.is_dir() or target.resolve() in sources:
                what = "a folder" if target.is_dir() else "an input of this run"
                raise OSError(f"The results would replace {target}, {what}. Give another --out.")
        require_writable(self.unfinished)

    def file(self, name: str) -> Path:
        """Where to write one of the `RESULTS`."""
        self.written.append(name)
        return self.unfinished / name

    def checkpoint_for(self, signature: str) -> Path:
        """Each fit has its own, so that a changed command neither resumes nor erases another."""
        self.checkpoints.append(self.unfinished / f"checkpoint-{signature}")
        return self.checkpoints[-1]

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Write a CSV file, with weeks as weeks."""
        dated = [c for c in table.select_dtypes("datetime") if weeks.label(table[c].iloc[0])]
        write_csv(table.assign(**{c: table[c].map(weeks.label) for c in dated}), self.file(name))

    def publish(self) -> list[str]:
        """Move the files up. Returns those of an earlier run that are still beside them."""
        for name in self.written:
            os.replace(self.unfinished / name, self.path / name)
        for checkpoint in self.checkpoints:
            shutil.rmtree(checkpoint, ignore_errors=True)
        others = [name for name in RESULTS if name not in self.written]
        for name in others:
            (self.unfinished / name).unlink(missing_ok=True)
        return [name for name in others if (self.path / name).exists()]

    def close(self) -> None:
        """Remove `unfinished/`, unless something is left in it."""
        with contextlib.suppress(OSError):
            self.unfinished.rmdir()
