"""The Laplace maximum of linked volatilities, for `make gpu-bench`.

One series is too narrow for a GPU, so the parameters are shared by simulated sites.
"""

import warnings

import numpy as np

from benchmarks import Outcome, Run

PHI, SIGMA, MU, CORRELATION = 0.9, 0.4, -1.0, 0.5


def returns(seed: int, assets: int, sites: int, rows: int) -> np.ndarray:
    """Shaped `(sites, rows, assets)`."""
    rng = np.random.default_rng(seed)
    states = [rng.normal(0, SIGMA / np.sqrt(1 - PHI**2), (sites, assets))]
    for _ in range(rows - 1):
        states.append(rng.normal(PHI * states[-1], SIGMA))
    correlation = np.where(np.eye(assets), 1.0, CORRELATION)
    standard = rng.multivariate_normal(np.zeros(assets), correlation, (sites, rows))
    return np.exp((MU + np.stack(states, axis=1)) / 2) * standard


def with_ssm_jax(assets: int, sites: int, rows: int) -> Run:
    import pandas as pd

    import ssm_jax as ssm
    from benchmarks.reference_models import volatilities

    model = volatilities.model(assets)
    site, day = np.divmod(np.arange(sites * rows), rows)
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)

    def run(seed: int) -> Outcome:
        values = returns(seed, assets, sites, rows).reshape(-1, assets)
        table = pd.DataFrame(values, columns=model.columns_of(model.streams[0]))
        data = ssm.Data(table.assign(site=site, day=day), time="day", site="site")
        best = ssm.mle(model, data, "laplace", starts={}, draws=1, progress=False, key=seed)
        return Outcome(sites * rows, {"sigma": best.estimate["sigma"]})

    return run
