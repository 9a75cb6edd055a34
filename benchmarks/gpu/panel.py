"""`models.automatic` on simulated monthly series, from table to quantiles, for `make gpu-bench`."""

import warnings

from benchmarks import Outcome, Run
from benchmarks.cases.streaming import HORIZON, simulated


def with_ssm_jax(series: int) -> Run:
    import ssm_jax as ssm

    table = simulated(series)
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        data = ssm.Data(table, "ds", site="unique_id")
        fit = ssm.fit(ssm.models.automatic(data), data, keep="final", progress=False, key=seed)
        future = ssm.forecast(fit, horizon=HORIZON, draws=1000, progress=False, key=seed)
        low, high = future.quantiles([0.1, 0.9]).to_numpy().T
        return Outcome(series, {"Relative width": ((high - low) / (high + low))[::HORIZON]})

    return run
