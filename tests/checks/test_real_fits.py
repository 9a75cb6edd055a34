import dataclasses

import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import checks, models
from ssm_jax.fitting.methods.diagnostics import effective_sample_size
from tests import cases
from tests.outside import reference

pytestmark = pytest.mark.validate


def test_the_bison_discrepancy_p_value_is_the_authors():
    fit = ssm.fit(*cases.bison()[:2], progress=False, key=0)
    draws = fit.shape[0] * fit.shape[1]
    # His statistic divides each square by the count, and takes in 1970, which the fit leaves out.
    whole = fit.data.with_frame(fit.data.to_frame().fillna({"count": 342}))
    his = {"scaled": lambda y, expected: np.sum((y - expected) ** 2 / y)}
    check = checks.posterior_predictive(
        dataclasses.replace(fit, data=whole), statistics=his, draws=draws, key=1
    )
    place = "count", "scaled"
    exceeds = (check.replicated[place] > check.observed[place]).to_numpy(float).reshape(fit.shape)
    # His 30,000 draws are taken to be worth 3,000.
    error = exceeds.std() * np.sqrt(1 / effective_sample_size(exceeds, rank=False) + 1 / 3000)
    published = reference("bison_published.csv").loc["pvalue", "mean"]
    assert abs(check.summary().loc[place, "p_value"] - published) < 4 * error


def test_poisson_counts_pass_and_overdispersed_ones_are_caught():
    rng, rate = np.random.default_rng(0), np.exp(3 + cases.ar1_path(40))
    process = models.Gompertz()
    model = ssm.Model(process, {("a", "b"): models.Poisson()})

    def findings(spread):
        a, b = rng.poisson(rate * spread, (2, 40))
        fit = ssm.fit(model, cases.series(a=a, b=b), progress=False, key=0)
        return (
            checks.posterior_predictive(fit, key=1).findings + checks.residuals(fit, key=2).findings
        )

    assert findings(1.0) == ()
    found = " ".join(findings(rng.gamma(10, 0.1, (2, 40))))
    assert "squared discrepancy of 'a' is higher" in found and "'b' vary more" in found


def test_updating_lets_nothing_leak():
    table = ssm.datasets.lynx().head(33)
    model = ssm.Model(models.Gompertz(drivers=["sunspots"]), {"lynx": models.LogNormal(0.2)})

    def run(factor):
        change = np.where(table["year"] > 1851, factor, 1)
        later = table.assign(lynx=table["lynx"] * change, sunspots=table["sunspots"] * change)
        data = ssm.Data(later, time="year")
        return ssm.backtest(model, data, origins=[1850, 1851], horizon=2, progress=False, key=0)

    first, second = run(1), run(3)
    assert "update" in first.fit.settings and first.fit.data.times[-1] == 1851
    for origin in (1850, 1851):
        np.testing.assert_array_equal(*(r.forecasts[origin].draws["lynx"] for r in (first, second)))
    assert not first.scores["crps"].equals(second.scores["crps"])
