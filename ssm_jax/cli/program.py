"""Run a command, write its results, and turn failures into one line."""

import argparse
import dataclasses
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from ssm_jax import plot
from ssm_jax.cli.arguments import TABLE_OPTIONS, parse
from ssm_jax.cli.job import Job, job_of
from ssm_jax.core.timeline import describe
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.partition import Partition, partition
from ssm_jax.inference.fit import Fit
from ssm_jax.inference.fitting import fit
from ssm_jax.io.atomic import replacing

_FUTURE_DRAWS = 200_000


def main(words: list[str] | None = None) -> int:
    """The entry point. Returns 0, 1 after an error, or 130 after Ctrl-C; bad flags exit with 2."""
    flags = parse(words)
    _configure_jax()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _tell("Warning", message)
        try:
            _run(flags)
        except KeyboardInterrupt:
            _tell("Stopped", "interrupted.")
            return 130
        except Exception as error:
            if os.environ.get("SSM_JAX_DEBUG"):
                raise
            expected = isinstance(error, ValueError | OSError)
            hint = f"{type(error).__name__}: {error} (SSM_JAX_DEBUG=1 shows where)"
            _tell("Error", error if expected else hint)
            return 1
    return 0


def _tell(kind: str, message: object) -> None:
    options = "|".join(TABLE_OPTIONS)
    text = re.sub(rf"\b({options})=", lambda m: f"--{m[1].replace('_', '-')} ", str(message))
    print(f"{kind}: {text}", file=sys.stderr)


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # A cold run is mostly compilation, so a second one should not repeat it.
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ssm-jax"
        _require_writable(cache)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"Cannot write to the folder {folder}: {error.strerror}.") from error


def _run(flags: argparse.Namespace) -> None:
    job, out = job_of(flags), Path(flags.out)
    _require_writable(out)
    for note in job.notes:
        print(f"Note: {note}")
    key_fit, key_future = jax.random.split(jax.random.key(flags.seed))
    fitted = fit(
        job.model, job.data, flags.method, draws=flags.draws, chains=flags.chains, key=key_fit
    )
    fitted = dataclasses.replace(fitted, notes={"flags": vars(flags), "choices": job.notes})
    # Saved first: it is the costly part, and a later failure must not lose it.
    fitted.save(out / "fit.nc")
    _write_table(fitted.summary().reset_index(), out / "summary.csv")

    request: dict[str, Any] = {"horizon": flags.horizon, "inputs": job.inputs, "key": key_future}
    # The same draws for both, so that the partition's total is the forecast's variance.
    request["draws"] = _FUTURE_DRAWS
    future, parts = forecast(fitted, **request), partition(fitted, **request)
    as_time = {job.data.time: "time"}
    _write_table(future.summary().reset_index().rename(columns=as_time), out / "forecast.csv")
    _write_table(parts.to_frame().rename(columns=as_time), out / "partition.csv")
    with replacing(out / "forecast.png") as temporary:
        plot.overview(future, parts, fitted, held_out=job.held_out).savefig(temporary, dpi=130)
    print(_summary(job, fitted, future, parts))
    print(f"\nWrote summary.csv, forecast.csv, partition.csv, forecast.png and fit.nc to {out}")


def _write_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False)


def _summary(job: Job, fitted: Fit, future: Forecast, parts: Partition) -> str:
    data, (chains, draws) = job.data, fitted.shape
    errors = ", ".join(type(each).__name__ for each in job.model.observations.values())
    formats: dict[Any, Any] = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
    outlook = future.summary()
    if outlook.index.nlevels == 1 and job.held_out.index.isin(outlook.index).any():
        outlook["held out"] = job.held_out
    return "\n".join(
        [
            f"\n{type(job.model.process).__name__} process, {errors} observations, {data.time} "
            f"{describe(data.times[0])} to {describe(data.times[-1])}",
            f'Fitted by "{fitted.method}": {chains} chains of {draws:,} draws, '
            f"{'with the warnings above' if fitted.doubts else 'converged'}\n",
            fitted.summary().to_string(float_format="%.4g", formatters=formats, index_names=False),
            "\nForecast",
            outlook.to_string(float_format="%.5g", na_rep="", max_rows=24, index_names=False),
            f"\n{parts!r}",
        ]
    )
