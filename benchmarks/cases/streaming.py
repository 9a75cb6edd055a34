"""Time and memory as a table grows from 1,000 series to 100,000."""

import tempfile
import warnings

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload

ROWS, HORIZON = 30, 5


def with_ssm_jax(series: int, jobs: int) -> Run:
    import pandas as pd

    import ssm_jax as ssm

    rng = np.random.default_rng(0)
    steps = rng.normal(rng.normal(0, 0.03, series), rng.uniform(0.05, 0.3, series), (ROWS, series))
    counts = rng.poisson(np.exp(rng.normal(4, 1, series) + steps.cumsum(axis=0))).T
    site, year = np.divmod(np.arange(counts.size), ROWS)
    table = pd.DataFrame({"site": site, "year": year, "count": counts.ravel()})
    model = ssm.Model(ssm.models.Exponential(), {"count": ssm.models.Poisson()}, sites="separate")
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int, table: pd.DataFrame = table) -> Outcome:
        data, options = ssm.Data(table, time="year", site="site"), {"progress": False, "key": seed}
        with tempfile.TemporaryDirectory() as folder:
            found = ssm.forecast_series(
                model, data, folder, horizon=HORIZON, share=(0, jobs), **options
            )
        sound = (found["ess"] >= 400) & (found["doubt"] == "")
        return Outcome(len(found), {"Share with an ESS of 400 and no doubt": sound.mean()})

    run(0, table[site < 2])
    return run


CASE = Case(
    title="Streamed series",
    method=f"""`ssm.forecast_series` fits `Exponential` with Poisson error to simulated series of
        {ROWS} counts, forecasts {HORIZON} years and writes Parquet, in float64. **The larger table
        is not fitted whole:** one job of 50 reads all of it, and does its own share of 2,048
        series. Two series compile the engine beforehand; all else is counted.""",
    unit="series",
    sides=[Side("ssm_jax", with_ssm_jax, compiles=False)],
    workloads=[
        Workload("1,024 series", {"series": 1024, "jobs": 1}),
        Workload("100,000 series, one job of 50", {"series": 100_000, "jobs": 50}),
    ],
    rounds=1,
)
