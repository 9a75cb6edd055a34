"""The output folder. A run's files gather in `unfinished/`, and move up when all are written."""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ssm_jax.core.calendars import weeks
from ssm_jax.errors import Message, Option
from ssm_jax.forecasting.export import write_csv
from ssm_jax.io.atomic import replacing
from ssm_jax.io.locks import exclusive
from ssm_jax.specification.options import PROCESSES
from ssm_jax.storage.netcdf import is_a_fit

RESULTS = (
    "fit.nc",
    *(f"fit_{name}.nc" for name in PROCESSES),
    "models.csv",
    "summary.csv",
    "forecast.csv",
    "shares.csv",
    "advice.csv",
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
# By name, the digests of the files that runs have written here. Only those are ever replaced.
_MANIFEST, _LOCK = ".ssm-jax.json", ".ssm-jax.lock"
_ANOTHER = Message("another ", Option("out"), ".")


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

    def __init__(self, path: str | os.PathLike, inputs: Iterable[str]) -> None:
        self.path = Path(path).expanduser()
        self.unfinished = self.path / "unfinished"
        self.written: list[str] = []
        self.checkpoints: list[Path] = []
        require_writable(self.path)
        sources = {Path(each).expanduser().resolve() for each in inputs}
        for target in (self.path / name for name in RESULTS):
            if target.is_dir() or target.resolve() in sources:
                what = "a folder" if target.is_dir() else "an input of this run"
                raise OSError(
                    Message(f"The results would replace {target}, {what}.", " Give ", _ANOTHER)
                )
        with contextlib.ExitStack() as stack:
            busy = OSError(
                Message(f"Another run is writing to {self.path}. Wait, or give ", _ANOTHER)
            )
            stack.enter_context(exclusive(self.path / _LOCK, busy))
            self._manifest = self._claimed()
            require_writable(self.unfinished)
            self._lock = stack.pop_all()

    def _claimed(self) -> dict[str, list[str]]:
        """The manifest, after refusing a folder in which the user's own files are in the way."""
        present = [name for name in RESULTS if (self.path / name).exists()]
        if (self.path / _MANIFEST).exists():
            manifest, foreign = json.loads((self.path / _MANIFEST).read_bytes()), []
        else:
            # Runs before 0.2.0 kept no manifest. Their files have no digests, and are set aside.
            manifest = {name: [] for name in present if is_a_fit(self.path / "fit.nc")}
            is_ours = is_a_fit(self.unfinished / "fit.nc")
            foreign = [self.unfinished / name for name in RESULTS if not is_ours]
        foreign += [self.path / name for name in present if name not in manifest]
        for file in filter(Path.exists, foreign):
            raise OSError(
                Message(
                    f"The results would replace {file}, which no run wrote. Move it, or give ",
                    _ANOTHER,
                )
            )
        self._record(manifest)
        return manifest

    def _record(self, manifest: dict[str, list[str]]) -> None:
        with replacing(self.path / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest, indent=1), "utf-8")

    def _set_aside(self, file: Path) -> str:
        """Keep a file that has been edited, or put here, since a run wrote it."""
        names = (file.with_stem(f"{file.stem}.kept-{n}") for n in itertools.count(1))
        file.rename(kept := next(name for name in names if not name.exists()))
        return f"Note: {file} is not as a run left it, so it is kept as {kept.name}."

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
        dated = [c for c in table.select_dtypes("datetime") if any(map(weeks.label, table[c][:1]))]
        write_csv(table.assign(**{c: table[c].map(weeks.label) for c in dated}), self.file(name))

    def publish(self) -> list[str]:
        """Move the files up. Returns lines that say what was written, and what was kept."""
        said = []
        old = {
            name: _digest(self.path / name) for name in self.written if (self.path / name).exists()
        }
        for name in [name for name in old if old[name] not in self._manifest.get(name, ())]:
            said.append(self._set_aside(self.path / name))
            del old[name]
        # With both digests, a kill among the moves leaves every file known.
        for name in self.written:
            self._manifest[name] = [_digest(self.unfinished / name), *filter(None, [old.get(name)])]
        self._record(self._manifest)
        for name in self.written:
            os.replace(self.unfinished / name, self.path / name)
        for checkpoint in self.checkpoints:
            shutil.rmtree(checkpoint, ignore_errors=True)
        others = [name for name in RESULTS if name not in self.written]
        for name in others:
            (self.unfinished / name).unlink(missing_ok=True)
        said.append(f"\nWrote {', '.join(self.written)} to {self.path}")
        if earlier := [name for name in others if (self.path / name).exists()]:
            said.append(f"Left there from an earlier run: {', '.join(earlier)}")
        return said

    def close(self) -> None:
        """Remove `unfinished/`, unless something is left in it, and let other runs in."""
        with self._lock, contextlib.suppress(OSError):
            self.unfinished.rmdir()


def _digest(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
