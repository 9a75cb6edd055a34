from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.checks import scores
from ssm_jax.fitting.methods.method import Method
from ssm_jax.storage.draws import Sample
from tests import cases
from tests.checks import exact

QUIET = {"refit": True, "progress": False, "key": 0}


def test_scores_match_the_closed_forms():
    y = cases.gaussian_series(20)
    y[[12, 15]] = np.nan
    months = pd.date_range("2000-01-01", periods=20, freq="MS")
    data = ssm.Data(pd.DataFrame({"month": months, "y": y}).dropna(), time="month")
    # The second origin is absent from the table, and the third's horizon runs past its end.
    origins = [months[9], "2001-01-01", months[18]]
    options = {"horizon": 3, "period": 2, "method": exact.Conjugate()}
    result = ssm.backtest(exact.MODEL, data, origins=origins, **options, **QUIET)
    own = result.scores.query("forecaster == 'model'")
    assert [months.get_loc(time) for time in own["time"]] == [10, 11, 13, 14, 19]
    for row in own.itertuples():
        mean, sd = exact.predicted(y[: months.get_loc(row.origin) + 1], row.horizon)
        assert row.observed == y[months.get_loc(row.origin) + row.horizon]
        # The sd of one draw's part in each is about 1 or less.
        error = 4 / np.sqrt(4000)
        assert abs(row.crps - scoringrules.crps_normal(row.observed, mean, sd)) < error * sd
        assert abs(row.log_score + stats.norm.logpdf(row.observed, mean, sd)) < 2 * error
        assert abs(row.pit - stats.norm.cdf(row.observed, mean, sd)) < error / 2

    second = result.scores[result.scores["time"] == months[11]].set_index("forecaster")
    season = y[1:10:2]
    for name, mean, sd in [
        ("persistence", y[9], np.sqrt(2 * np.mean(np.diff(y[:10]) ** 2))),
        ("climatology", season.mean(), season.std(ddof=1) * np.sqrt(1.2)),
    ]:
        assert second.loc[name, "log_score"] == pytest.approx(-stats.norm.logpdf(y[11], mean, sd))
        crps = scoringrules.crps_normal(y[11], mean, sd)
        assert second.loc[name, "crps"] == pytest.approx(crps, abs=1e-3)
    table = result.summary().loc[1]
    assert table["n"].tolist() == [3, 3, 3]
    assert np.allclose(table["model_skill"], 1 - table.loc["model", "crps"] / table["crps"])
    assert "persistence" in repr(result) and "<table" in result._repr_html_()


class FromPrior(Method):
    """Draws that depend on every default, at little cost."""

    name: ClassVar[str] = "prior"

    def run(self, problem, draws, chains, key, context):
        made = ssm.simulate(problem.model, problem.data, draws=200, key=key)
        return Sample(*jax.tree.map(lambda x: np.asarray(x)[None], (made.params, made.states)))


@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.slow
def test_nothing_after_an_origin_reaches_its_forecast_unless_it_is_known():
    table = ssm.datasets.lynx().head(12)
    process = models.Gompertz(drivers=["sunspots"], b=-0.5)
    model = ssm.Model(process, {"lynx": models.LogNormal()})

    def run(changed=(), **options):
        later = table.assign(
            **{c: table[c] * np.where(table["year"] > 1828, 3, 1) for c in changed}
        )
        data, options = ssm.Data(later, time="year"), options | QUIET
        result = ssm.backtest(model, data, origins=1828, horizon=2, method=FromPrior(), **options)
        return result.forecasts[1828].draws["lynx"], result

    (plain, first), (other, second) = run(), run(["lynx", "sunspots"])
    np.testing.assert_array_equal(plain, other)
    assert first.scores["q975"].equals(second.scores["q975"])
    assert (first.scores["crps"] != second.scores["crps"]).all()
    assert "'sunspots' were drawn from its past" in first.notes[0]
    known = run(known="sunspots")[0]
    np.testing.assert_array_equal(known, run(["lynx"], known="sunspots")[0])
    assert not np.allclose(known, run(["sunspots"], known="sunspots")[0])

    real, ends = table.set_index("year")["sunspots"], []
    members = ssm.Ensemble(pd.concat([real] * 1000, axis=1))
    given = run(inputs=lambda past: ends.append(past.times[-1]) or {"sunspots": members})[0]
    np.testing.assert_array_equal(known, given)
    assert ends == [1828]


class Truth(Method):
    name: ClassVar[str] = "truth"
    fit: ssm.Fit

    def run(self, problem, draws, chains, key, context):
        rows = np.minimum(np.arange(len(problem.data)), np.array(problem.data.lengths)[:, None] - 1)
        return Sample(
            self.fit.params, jax.tree.map(lambda x: x[:, :, [[0], [1]], rows], self.fit.states)
        )


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective):ssm_jax.ReliabilityWarning")
def test_sites_vectors_and_exact_streams(herd):
    options = {"horizon": 2, "known": "rain", "method": Truth(herd), **QUIET}
    result = ssm.backtest(exact.herd(20), herd.data, origins=[1955, 1957], **options)
    own = result.scores.query("forecaster == 'model'").set_index(["park", "variable", "time"])
    assert own.loc["S"].index.unique("time").tolist() == [1956]
    level = herd.data["level/m"][1]
    expected = -stats.laplace.logpdf(level[54], level[53], 0.5)
    assert own.loc[("S", "level/m", 1956), "log_score"] == pytest.approx(expected)
    rate = herd.states["classes"][0, 0, 0, 57, 1] * np.exp(
        herd.params["growth"][0, 0, 0]
        + 0.01 * herd.data["rain"][0, 58]
        + 0.1 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    )
    mass = stats.poisson.pmf(herd.data["old"][0, 58], rate)
    error = 4 * stats.variation(mass) / np.sqrt(4000)
    assert abs(own.loc[("N", "old", 1958), "log_score"] + np.log(mass.mean())) < error
    assert any("'a' no log score" in note for note in result.notes)
    assert result.summary().index.names == ["variable", "horizon", "forecaster"]
    assert len(result.forecasts[1955].summary()) == 2 * 5 * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 5}, "origin 5 is not a time of the table, whose year runs from 1900 to 1959"),
        ({"origins": 1959}, "last time"),
        ({"origins": 1901}, r"year 1902 \(park S\), after the first origin"),
        ({"origins": []}, "at least one origin"),
        ({"origins": 1950, "known": "rian"}, "Did you mean 'rain'"),
        ({"origins": 1950, "known": "rain", "inputs": {"rain": 0}}, "both known= and inputs="),
        ({"origins": 1950, "horizon": 0}, "horizon must be"),
    ],
)
def test_bad_requests_fail_before_any_fit(herd, options, message):
    with pytest.raises(ValueError, match=message):
        ssm.backtest(exact.herd(20), herd.data, method="none", key=0, **options)


@given(st.lists(st.integers(0, 6), min_size=3, max_size=8, unique=True))
def test_a_count_baselines_probabilities_are_those_of_its_draws(counts):
    simple = scores.Baselines(np.arange(len(counts)), np.array(counts, float), "count", 2000)
    for count in (0, 1, 4):
        made = simple.persistence(len(counts), count)
        assert np.exp(made.log_density) == pytest.approx(np.mean(made.draws == count), abs=1e-3)
    assert np.isfinite(simple.persistence(len(counts), 1e9).log_density)


def test_a_positive_baseline_is_lognormal():
    y = np.array([1.0, 4.0, 2.0, 9.0])
    made = scores.Baselines(np.arange(4), y, "positive", 1001).climatology(y > 0, 3.0)
    law = stats.lognorm(np.log(y).std(ddof=1) * np.sqrt(1.25), scale=stats.gmean(y))
    assert made.log_density == pytest.approx(law.logpdf(3.0))
    assert np.median(made.draws) == pytest.approx(law.median())


def test_the_pit_of_counts_is_uniform():
    rng = np.random.default_rng(0)
    made = [scores.Prediction(rng.poisson(0.5, 50) * 1.0, 0.0) for _ in range(500)]
    pit = [scores.score(each, float(rng.poisson(0.5)), rng.uniform())["pit"] for each in made]
    assert stats.kstest(pit, "uniform")[1] > 1e-3


def test_interval_scores_and_scores_on_the_log_scale():
    law, y = stats.lognorm(0.8, scale=5.0), 17.0
    draws = law.ppf((np.arange(20_000) + 0.5) / 20_000)
    found = scores.score(scores.Prediction(draws, 0.0), y, 0.5, "positive")
    alphas = np.array([0.02, 0.05, *np.arange(1, 10) / 10])
    low, high = law.ppf(alphas / 2), law.ppf(1 - alphas / 2)
    intervals = high - low + 2 / alphas * (np.maximum(low - y, 0) + np.maximum(y - high, 0))
    assert found["wis"] == pytest.approx((12 / 2 + np.sum(alphas / 2 * intervals)) / 11.5, rel=1e-3)
    exact_crps = scoringrules.crps_normal(np.log(y), np.log(5.0), 0.8)
    assert found["crps_log"] == pytest.approx(exact_crps, rel=1e-3)
    assert np.isnan(scores.score(scores.Prediction(draws, 0.0), y, 0.5)["wis_log"])


class Known(Method):
    """Every site's state is its last row's time."""

    name: ClassVar[str] = "known"

    def run(self, problem, draws, chains, key, context):
        return Sample({}, np.broadcast_to(problem.rows.t, (1, 8, *problem.rows.t.shape)))


@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_sites_can_have_origins_of_their_own():
    class Yearly(ssm.Process):
        def initial(self, u):
            return ssm.dist.Normal(0.0, 1.0)

        def step(self, x, u):
            return x + 1.0

    years = {"old": [1, 2, 3, 4, 6, 7], "new": [20, 21, 22, 23, 24, 25]}
    table = pd.concat({k: pd.DataFrame({"year": t}) for k, t in years.items()}, names=["site"])
    data = ssm.Data(table.assign(y=table["year"] + 0.5), time="year", site="site")
    model, origins = ssm.Model(Yearly(), {"y": cases.Noisy(1e-3)}), {"old": [3, 5], "new": [22, 24]}
    result = ssm.backtest(model, data, origins=origins, horizon=2, method=Known(), **QUIET)
    own = result.scores.query("forecaster == 'model'")
    assert own[["origin", "time", "horizon"]].to_numpy().tolist() == [
        *([3, 4, 1], [22, 23, 1], [22, 24, 2]),
        *([5, 6, 1], [5, 7, 2], [24, 25, 1]),
    ]
    np.testing.assert_allclose(own[["crps", "wis"]], 0.5, atol=0.01)
    with pytest.raises(ssm.DataError, match="At site new: The origin 3 is not"):
        ssm.backtest(model, data, origins={"old": 3, "new": 3}, **QUIET)
