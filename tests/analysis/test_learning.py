import dataclasses

import numpy as np
import numpyro.distributions as nd
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.analysis.learning import advice_for, tables_of
from ssm_jax.reporting import advice
from tests import cases

ERROR, SIGMA = 0.2, 0.1


def growing(start, rate, site=None):
    """The log of the abundance and the growth rate are independent normals, with these sds."""
    rng, shape = np.random.default_rng(0), (8000, 2) if site else 8000
    table = pd.DataFrame({"year": [2022, 2023, 2024], "count": 100.0})
    table = pd.concat([table.assign(**{site: name}) for name in "ab"]) if site else table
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
    found = advised(growing(0.3, 0.03, "source"))
    assert "at every site now would narrow the interval of the total for 2027" in next(
        advice.narrowing(found)
    )
    shares = tables_of(found)["shares"].groupby(["site", "time"])["share"].sum()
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


def test_a_count_that_shows_the_whole_state_is_not_said_to_miss_most_of_it():
    # A high state goes with a low rate, so the state's Shapley share exceeds what it would remove.
    a, b = np.random.default_rng(0).normal(size=(2, 8000))
    fit = growing(0.3, 0.03)
    drawn = {"params": {"r": 0.08 * b - 0.06 * a}, "final_state": np.exp(5 + 0.3 * a)}
    found = advised(ssm.Fit.from_draws(fit.model, fit.data, **drawn), 3)
    exact = 0.12**2 / (0.12**2 + 0.24**2 + 3 * SIGMA**2)
    count = found.gains.set_index("kind").loc["perfect count"]
    assert abs(found.by_state - exact) < 4 * count["mcse"]
    assert "cannot show" not in next(advice.narrowing(found))


class WithoutMean(ssm.Observation):
    def observe(self, x, u):
        return nd.TruncatedCauchy(x, 20.0, low=0.0)


class WithoutDraws(ssm.Observation):
    class Density(nd.Distribution):
        support, pytree_data_fields = nd.constraints.real, ("loc",)

        def __init__(self, loc):
            self.loc = loc
            super().__init__(np.shape(loc))

        def log_prob(self, y):
            return -abs(y - self.loc)

    def observe(self, x, u):
        return self.Density(x)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("observation", "surveys"),
    [(WithoutMean(), {"another count", "later counts"}), (WithoutDraws(), set())],
)
def test_a_survey_that_cannot_be_simulated_is_not_weighed(observation, surveys):
    usual = growing(0.3, 0.03)
    model = ssm.Model(usual.model.process, {"count": observation})
    drawn = {"params": usual.params, "final_state": usual.final_state}
    fit = dataclasses.replace(usual, model=model.with_defaults(usual.data), **drawn)
    assert set(advised(fit).gains["kind"]) == {"parameter", *surveys}
    with pytest.raises(ssm.ModelError, match="survey of 'count' cannot be simulated"):
        ssm.removable_variance(fit, horizon=1, survey=ssm.Survey(cv=0), progress=False, key=0)


@pytest.mark.validate
def test_separate_sites_split_their_total_at_the_first_time_and_the_last():
    rng, table = np.random.default_rng(0), pd.DataFrame({"year": 2024, "herd": [*"ab"], "y": 9.0})
    model = ssm.Model(cases.AR1(ssm.param(dist.Normal()), 1.0, 1.0), {"y": cases.Noisy()})
    fit = ssm.Fit.from_draws(
        ssm.Model(model.process, model.observations, sites="separate"),
        ssm.Data(pd.concat([table.assign(year=2023), table]), "year", site="herd"),
        params={"a": rng.normal(size=(8000, 2))},
        final_state=rng.normal(0, 2, (8000, 2)),
    )
    found = advice_for(fit, None, 24_000, horizon=3, inputs=None, key=0).shares
    shares, errors = (x.loc["total"].dropna() for x in (found, found.mcse))
    assert list(shares.index) == [2025, 2027]
    exact = np.array([[4 / 6, 1 / 6, 0, 1 / 6], [4 / 16, 9 / 16, 0, 3 / 16]])
    assert (abs(shares - exact) <= 4 * errors).all(axis=None)


@pytest.mark.validate
def test_a_dated_forecast_that_is_sure_to_reach_zero_is_reported(tmp_path):
    table = pd.DataFrame({"when": pd.date_range("2024", periods=3, freq="MS"), "n": 300, "cull": 0})
    process = models.Exponential(r=0.0, sigma=0.01, removals="cull")
    fit = ssm.Fit.from_draws(
        ssm.Model(process, {"n": models.Poisson()}),
        ssm.Data(table, "when"),
        final_state=np.random.default_rng(0).normal(300, 5, 2000),
    )
    report = ssm.Analysis(fit=fit, inputs={"cull": 100}).run(tmp_path, progress=False)
    assert report.tables["forecast"]["q975"].iloc[-1] == 0
    assert pd.read_csv(tmp_path / "advice.csv").empty
