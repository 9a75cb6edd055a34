import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.analysis.learning import advice_for, tables_of
from ssm_jax.reporting import advice

ERROR, SIGMA = 0.2, 0.1


def growing(start, rate, site=None):
    """The log of the abundance and the growth rate are independent normals, with these sds."""
    rng, shape = np.random.default_rng(0), (8000, 2) if site else 8000
    table = pd.DataFrame({"year": [2022, 2023, 2024], "count": 100.0})
    table = pd.concat([table.assign(herd=name) for name in "ab"]) if site else table
    process = models.Exponential(r=ssm.param(dist.Normal()), sigma=SIGMA)
    return ssm.Fit.from_draws(
        ssm.Model(process, {"count": models.LogNormal(ERROR)}),
        ssm.Data(table, "year", site=site),
        params={"r": rng.normal(0, rate, 8000)},
        final_state=rng.lognormal(5, start, shape),
    )


def advised(fit, horizon=3):
    return advice_for(fit, 1e-9, 24_000, horizon=horizon, inputs=None, key=0)


@pytest.mark.parametrize(
    ("start", "rate", "verdict"),
    [
        (0.3, 0.03, "What would help most is a perfect count now."),
        (0.05, 0.1, "What would help most is knowing the parameter r."),
        (0.04, 0.01, "No one thing that could be learned now would narrow the forecast much."),
    ],
)
def test_the_advice_has_the_numbers_of_the_closed_form(start, rate, verdict):
    found = advised(growing(start, rate))
    next_year = start**2 + rate**2 + SIGMA**2
    removed = {
        "perfect count": start**2,
        "another count": start**4 / (start**2 + ERROR**2),
        "later counts": (next_year + 2 * rate**2) ** 2 / (next_year + ERROR**2),
        "parameter": 9 * rate**2,
    }
    shares = pd.Series(removed) / (start**2 + 9 * rate**2 + 3 * SIGMA**2)
    gains = found.gains.set_index("kind").loc[shares.index]
    assert len(found.gains) == 4
    assert (abs(gains["removable_variance"] - shares) < 4 * gains["mcse"]).all()
    # Each of the two widths has an error of about 0.7%.
    np.testing.assert_allclose(gains["narrowing"], 1 - np.sqrt(1 - shares), atol=0.025)
    now, later = advice.narrowing(found)
    assert now.startswith(verdict) and "95% interval on the log scale" in now
    assert later.startswith("The usual count for 2025, once in, would narrow the interval for 2027")


@pytest.mark.slow
def test_pooled_sites_are_advised_on_their_total():
    found = advised(growing(0.3, 0.03, "herd"))
    assert "at every site now would narrow the interval of the total for 2027" in next(
        advice.narrowing(found)
    )
    shares = tables_of(found)["shares"].groupby(["herd", "year"])["share"].sum()
    assert list(shares.index) == [
        ("a", 2027),
        ("b", 2027),
        *(("total", t) for t in (2025, 2026, 2027)),
    ]
    np.testing.assert_allclose(shares, 1)


@pytest.mark.validate
def test_a_perfect_count_is_not_taken_for_the_whole_state():
    # A trend's level and swing offset each other, so the partition gives the state over 100%.
    rng = np.random.default_rng(0)
    path = np.exp(6 + np.cumsum(rng.normal(0.03, 0.12, 25))) * rng.lognormal(0, 0.05, 25)
    table = pd.DataFrame({"year": 2000 + np.arange(25), "count": rng.poisson(path)})
    asked = {"time": "year", "count": "count", "process": "trend", "horizon": 3, "key": 0}
    report = ssm.Analysis(table, **asked).run(progress=False)
    p, x = (
        {name: np.tile(np.ravel(values), 50) for name, values in each.items()}
        for each in (report.fit.params, report.fit.final_state)
    )
    now, level, slope = np.log(x["abundance"]), np.log(x["level"]), x["slope"]
    swing, noise = now - level, rng.normal(size=(3, 2, len(now)))
    ends = []
    for size in (1, 0):
        a, b, c = level, slope, swing
        for first, second in size * noise:
            a, b, c = (
                a + b,
                p["damping"] * b + p["sigma_slope"] * first,
                p["rho"] * c + p["sigma"] * second,
            )
        ends.append(a + c)
    by_count = np.polyval(np.polyfit(now, ends[0], 3), now).var() / ends[0].var()
    count = report.tables["advice"].set_index("kind").loc["perfect count"]
    process = report.tables["shares"].set_index(["time", "source"]).loc[2027, "process"]
    assert abs(count["removable_variance"] - by_count) < 4 * count["mcse"] < 0.05
    assert abs(process["share"] - (1 - ends[1].var() / ends[0].var())) < 4 * process["mcse"] < 0.08
    said = " ".join(str(report).split())
    assert f"count now would narrow the interval for 2027 by {count['narrowing']:.0%}" in said
    assert "help most is a perfect count" not in said and "a count now cannot show" in said


def test_one_of_many_sites_gets_brief_advice():
    found = advice_for(growing(0.3, 0.03), 1e-9, 24_000, True, horizon=3, inputs=None, key=0)
    assert list(found.gains["kind"]) == ["perfect count", "parameters"]
    assert list(advice.shares_of(found).index) == [2027]
    (sentence,) = advice.narrowing(found)
    assert "Knowing every parameter would narrow it" in sentence


def test_a_stream_that_was_given_up_is_not_advised():
    table = {"year": [2023, 2024], "old": [90, np.nan], "air": [95, 100], "ground": [np.nan, 99]}
    streams = {name: models.LogNormal(ERROR) for name in ("old", "air", "ground")}
    model = ssm.Model(models.Exponential(r=0.0, sigma=SIGMA), streams)
    start = np.random.default_rng(0).lognormal(5, 0.3, 8000)
    found = advised(ssm.Fit.from_draws(model, ssm.Data(table, "year"), final_state=start), 1)
    again = found.gains.set_index("kind").loc["another count"]
    exact = 0.3**4 / (0.3**2 + ERROR**2 / 2) / (0.3**2 + SIGMA**2)
    assert abs(again["removable_variance"] - exact) < 4 * again["mcse"]
    (sentence,) = advice.narrowing(found)
    assert "a perfect count of air and ground now" in sentence
