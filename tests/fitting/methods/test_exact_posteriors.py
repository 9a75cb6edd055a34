"""Every method against quadrature, on a linear Gaussian model and on a skewed count model."""

import functools

import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases, oracles
from tests.outside import assert_agrees, by_row

pytestmark = pytest.mark.usefixtures("optimised")
METHODS = {
    "hmc": "hmc",
    "hmc-centred": ssm.HMC(parameterisation="centred"),
    "pmmh": "pmmh",
    "correlated_pmmh": "correlated_pmmh",
    "pgas": "pgas",
    "smc": "smc",
    "smc2": "smc2",
    "hmc-marginal": ssm.HMC(parameterisation="marginal"),
    "auto": "auto",
}
SERIES = {
    "counts": [0, 1, np.nan, 0, 5, 2, 0, 0],
    "gaussian": [1.9, 0.2, np.nan, 1.1, 2.6, 1.5, 0.4, 0.9],
    "counts-two-rows": [0, 4],
    "gaussian-one-row": [2.5],
}
# The other pairs are left to `make validate`.
MARKS = {
    ("hmc", "counts"): (),
    ("pmmh", "counts"): (),
    ("smc", "gaussian"): pytest.mark.slow,
    ("smc2", "counts"): pytest.mark.slow,
}


def model_of(series):
    process = cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5)), sigma=ssm.param(dist.Gamma(4.0, 8.0)))
    return ssm.Model(process, {"y": cases.Census() if "counts" in series else cases.Noisy()})


@functools.cache
def exact(series):
    def log_prior(a, sigma):
        return stats.norm.logpdf(a, 0.3, 0.5) + stats.gamma.logpdf(sigma, 4, scale=1 / 8)

    grids = {"a": np.linspace(-2.2, 2.8, 21), "sigma": np.linspace(0.04, 2.44, 31)}
    solve = oracles.poisson if "counts" in series else oracles.gaussian
    return oracles.posterior(solve, SERIES[series], grids, log_prior)


@pytest.mark.parametrize(
    ("method", "series"),
    [
        pytest.param(m, s, marks=MARKS.get((m, s), pytest.mark.validate))
        for m in METHODS
        for s in SERIES
        if m != "hmc-marginal" or "gaussian" in s
    ],
)
def test_posterior_and_smoothed_states(method, series):
    fit = ssm.fit(model_of(series), cases.series(y=SERIES[series]), METHODS[method], key=0)
    table, log_evidence = exact(series)
    assert_agrees(fit.params | by_row("x", fit.states), table)
    if method in ("auto", "hmc-marginal"):
        assert fit.settings["parameterisation"] == "marginal"
    if "smc" in method or method == "auto":
        # With one Gaussian row the evidence is exact, and only rounding is left.
        assert abs(fit.log_evidence - log_evidence) < 4 * fit.log_evidence_se + 1e-9 < 0.5
