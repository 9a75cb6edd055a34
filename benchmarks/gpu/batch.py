"""Simulated series in one call, for `make gpu-bench`."""

import warnings

import numpy as np

from benchmarks import Outcome, Run

ROWS, HORIZON, DRAWS = 32, 5, 2000
# Each side takes its series from the top of one table, and the first few are compared.
SERIES, COMPARED = 10_000, 4


def counts(series: int) -> np.ndarray:
    """Negative binomial counts of Gompertz populations, `(series, rows)`."""
    rng = np.random.default_rng(0)
    level, slope = rng.uniform(2, 7, series), rng.uniform(0.2, 0.9, series)
    sigma, size = rng.lognormal(-1.2, 0.4, series), rng.lognormal(3, 0.7, series)
    logs = [rng.normal(level, sigma)]
    for _ in range(ROWS - 1):
        logs.append(rng.normal(level + slope * (logs[-1] - level), sigma))
    return rng.negative_binomial(size, size / (size + np.exp(logs))).T


def with_ssm_jax(series: int) -> Run:
    import pandas as pd

    import ssm_jax as ssm

    streams = {"count": ssm.models.NegativeBinomial()}
    model = ssm.Model(ssm.models.Gompertz(), streams, sites="separate")
    site, year = np.divmod(np.arange(series * ROWS), ROWS)
    table = pd.DataFrame({"site": site, "year": year, "count": counts(SERIES)[:series].ravel()})
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        data = ssm.Data(table, time="year", site="site")
        fit = ssm.fit(model, data, "importance", keep="final", progress=False, key=seed)
        ssm.forecast(fit, horizon=HORIZON, draws=DRAWS, progress=False, key=seed)
        # `by_series` would add its diagnostics to the time.
        notes = fit.settings["series"]
        by_chain = fit.params["sigma"][..., :COMPARED].mean(axis=1)
        values = {f"sigma of series {n}": means for n, means in enumerate(by_chain.T)}
        values["Share in doubt"] = len(notes["doubt"] | notes["failure"]) / series
        return Outcome(series, values)

    return run
