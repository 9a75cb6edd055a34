"""Time and memory as a Parquet file grows from 10,000 monthly series to 100,000."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload
from benchmarks.cases.command import COMMAND

ROWS, HORIZON = 36, 6


def simulated(series: int):
    import pandas as pd

    rng, shape = np.random.default_rng(0), (series, ROWS)
    level, size, noise = rng.uniform([[4], [0], [0.02]], [[8], [0.4], [0.2]], (3, series))[
        ..., None
    ]
    season = size * np.sin(np.pi * np.arange(ROWS) / 6 + rng.uniform(0, 7, (series, 1)))
    logs = level + season + noise * (rng.normal(size=shape) + rng.normal(0, 0.3, shape).cumsum(1))
    months = pd.date_range("2022-01-01", periods=ROWS, freq="MS")
    index = pd.MultiIndex.from_product([range(series), months], names=["unique_id", "ds"])
    return index.to_frame(index=False).assign(y=np.exp(logs).ravel())


def with_the_command(series: int) -> Run:
    import pandas as pd

    from benchmarks.processes import cores

    def run(seed: int) -> Outcome:
        out = Path(folder.name, str(seed))
        command = [*COMMAND, "stream", table, f"--out={out}", "--devices=1"]
        jobs = [
            subprocess.Popen(
                [*command, f"--horizon={HORIZON}", f"--share={n + 1}/{len(cores())}"],
                preexec_fn=lambda core=core: os.sched_setaffinity(0, {core}),
            )
            for n, core in enumerate(cores())
        ]
        if sum(abs(job.wait()) for job in jobs):
            raise RuntimeError("A job failed.")
        fitted = (pd.read_parquet(out / "series")["failure"] == "").sum()
        return Outcome(int(fitted), {"Share fitted": fitted / series})

    folder = tempfile.TemporaryDirectory()
    simulated(series).to_parquet(table := Path(folder.name, "table.parquet"))
    return run


CASE = Case(
    title="Streamed series",
    method=f"""`ssm-jax stream` fits `models.automatic` to a Parquet file of simulated series of
        {ROWS} months and forecasts {HORIZON} more, in one job on each core, with start and
        compilation counted. The memory is that of the largest process.""",
    unit="series",
    sides=[Side("ssm_jax", with_the_command, compiles=False)],
    workloads=[Workload(f"{n:,} series", {"series": n}, float64=False) for n in (10_000, 100_000)],
    rounds=1,
)
