import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.labels import Axes
from ssm_jax.decisions.goals import window
from tests import cases
from tests.forecasting import linear
from tests.forecasting.linear import DRAWS, EFFECT, fit_of

YEARS = pd.Index([2002, 2003, 2004], name="year")
FIT = fit_of([0.5] * 2, 0.4, 2.0)
ACTIONS = {
    "dry": ssm.Action(inputs={"rain": 0.5}),
    "halved rain": ssm.Action(inputs={"rain": lambda rain: rain / 2}),
    "usual rain": ssm.Action(inputs={"rain": pd.Series(1.0, YEARS)}),
    "late dry": ssm.Action(inputs={"rain": 0.5}, start="2003", until=2003),
    "slow": ssm.Action(params={"c": 0.25}),
    "halved c": ssm.Action(params={"c": lambda c: c / 2}),
    "late slow": ssm.Action(params={"c": 0.25}, start=2004),
    "cull": ssm.Action(rule=lambda x, u: 0.8 * x),
    "cull again": ssm.Action(rule=lambda x, u: 0.8 * x),
    "never due": ssm.Action(rule=lambda x, u: jnp.where(x > 100, 0.8 * x, x)),
    "erratic": ssm.Action(rule=lambda x, u: dist.Normal(x, 0.6)),
}
GOALS = {
    "end": ssm.Goal(below=1.3),
    "at": ssm.Goal(above=1.0, below=1.6, when="2003"),
    "throughout": ssm.Goal(above=1.0, when="throughout"),
    "ever": ssm.Goal(below=1.0, when="ever", start=2003),
}


def path_law(c=0.5, rain=1.0, extra=0.0):
    """The mean and covariance of x' = c (x + extra z) + e rain + 0.4 z, from x = 2."""
    c, rain = np.broadcast_to(c, 3), np.broadcast_to(rain, 3)
    carry = np.linalg.inv(np.eye(3) - np.diag(c[1:], -1))
    noise = np.diag(0.16 + (c * extra) ** 2)
    return carry @ (EFFECT * rain + [2 * c[0], 0, 0]), carry @ noise @ carry.T


LAWS = {
    "no action": path_law(),
    "dry": path_law(rain=0.5),
    "late dry": path_law(rain=[1, 0.5, 1]),
    "slow": path_law(c=0.25),
    "late slow": path_law(c=[0.5, 0.5, 0.25]),
    "cull": path_law(c=0.4),
    "erratic": path_law(extra=0.6),
}


def exact_probabilities(mean, covariance):
    alone = stats.norm(mean, np.sqrt(np.diag(covariance)))
    return {
        "end": alone.cdf(1.3)[2],
        "at": (alone.cdf(1.6) - alone.cdf(1.0))[1],
        "throughout": stays_above(1.0, mean, covariance),
        "ever": 1 - stays_above(1.0, mean[1:], covariance[1:, 1:]),
    }


def stays_above(limit, mean, covariance):
    return stats.multivariate_normal(-mean, covariance, seed=0).cdf(np.full(len(mean), -limit))


def weigh(actions, **options):
    options = {"horizon": 3, "inputs": {"rain": 1.0}, "draws": DRAWS, "key": 0} | options
    return ssm.scenarios(FIT, actions, **options)


@pytest.fixture(scope="module")
def result():
    return weigh(ACTIONS, goals=GOALS)


@pytest.mark.parametrize("action", LAWS)
def test_goal_probabilities_and_their_net_effects_match_the_normal(result, action):
    base, table = exact_probabilities(*LAWS["no action"]), result.summary()
    for goal, p in exact_probabilities(*LAWS[action]).items():
        row, error = table.loc[goal, action], np.sqrt(p * (1 - p) / DRAWS)
        assert abs(result.probabilities.loc[action, goal] - p) < 4 * error
        # 40 batches know an error to 11%.
        assert row["mcse"] == pytest.approx(error, rel=0.45)
        assert abs(row["difference"] - (p - base[goal])) <= 4 * row["difference_mcse"]
        assert abs(row["ratio"] - p / base[goal]) <= 4 * row["ratio_mcse"]


@pytest.mark.parametrize("action", LAWS)
def test_net_effects_on_the_quantity_match_the_normal(result, action):
    table, mean, base = result.effects.loc[action], LAWS[action][0], LAWS["no action"][0]
    assert (abs(table["difference"] - (mean - base)) <= 4 * table["difference_mcse"] + 1e-12).all()
    assert (abs(table["ratio"] - mean / base) <= 4 * table["ratio_mcse"] + 1e-12).all()


def test_shared_noise_leaves_a_shift_no_error_and_a_rule_only_its_own(result):
    shift = result.effects.loc["dry"]
    np.testing.assert_allclose(shift["q025"], shift["q975"], atol=1e-12)
    gap = result["erratic"].draws[:, 0] - result["no action"].draws[:, 0]
    assert stats.kstest(gap, stats.norm(0, 0.5 * 0.6).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("dry", "halved rain"),
        ("slow", "halved c"),
        ("cull", "cull again"),
        ("no action", "usual rain"),
        ("no action", "never due"),
    ],
)
def test_identical_actions_differ_by_exactly_zero(result, one, other):
    np.testing.assert_array_equal(result[one].draws, result[other].draws)
    if one == result.baseline:
        assert (result.effects.loc[other].drop(columns="ratio") == 0).all().all()
        assert (result.summary().xs(other, level="action")["difference_mcse"] == 0).all()


def test_the_baseline_is_the_forecast(result):
    future = ssm.forecast(FIT, horizon=3, inputs={"rain": 1.0}, draws=DRAWS, key=0)
    np.testing.assert_allclose(result["no action"].draws, future.draws, atol=1e-12)


def test_extinction_risk_matches_the_normal(result):
    mean, covariance = LAWS["dry"]
    risk = [1 - stays_above(0.8, mean[:n], covariance[:n, :n]) for n in (1, 2, 3)]
    found = result["dry"].extinction_risk(0.8)
    assert (abs(found["risk"] - risk) < 4 * found["mcse"]).all()
    median = YEARS[np.searchsorted(risk, risk[-1] / 2)]
    assert result["dry"].extinction_time(0.8).iloc[0, 1:].tolist() == [2002, median, 2004]
    assert result["dry"].extinction_time(-99).iloc[0, 1:].isna().all()


def test_a_sweep_finds_the_least_that_is_enough():
    def swept(levels, probability):
        options = {"horizon": 3, "inputs": {"rain": 1.0}, "draws": DRAWS, "key": 0}

        def drained(level):
            return ssm.Action(inputs={"rain": 1 - level})

        return ssm.sweep(
            FIT, drained, levels, goal=GOALS["end"], probability=probability, **options
        )

    levels = np.arange(5) / 4
    exact = np.array([exact_probabilities(*path_law(rain=1 - x))["end"] for x in levels])
    found = swept(levels, 0.9)
    assert found.least == levels[np.argmax(exact >= 0.9)] == 0.75
    assert not found.too_close
    assert "0.75" in repr(found).splitlines()[0]
    assert swept(levels[:2], 0.9).least is None
    assert swept(levels, found.table["probability"][0.5]).too_close == [0.5]
    with pytest.raises(ValueError, match="at most 1"):
        swept(levels, 90)


def test_an_uncertain_action_keeps_each_draws_member():
    members = np.array([[1.0, 2, 3], [10, 20, 30], [-1, -2, -3]])
    action = ssm.Action(inputs={"rain": ssm.Ensemble(members + 1)}, start=2004)
    effects = weigh({"wet": action}, inputs={"rain": ssm.Ensemble(members)}).effects.loc["wet"]
    np.testing.assert_allclose(effects[["q025", "q975"]].T, [[0, 0, EFFECT]] * 2, atol=1e-12)


class Herd(ssm.Process):
    births: ssm.Scalar
    arrivals: ssm.Scalar = 0.0

    def initial(self, u):
        return {"does": 1.0, "tags": jnp.zeros(2, int)}

    def step(self, x, u):
        return {"does": x["does"] + self.births + self.arrivals - u["cull"], "tags": x["tags"]}


def test_sites_and_pytrees_and_no_action_in_the_past():
    frame = pd.DataFrame({"park": [*"aab"], "year": [2000, 2001, 2000], "cull": 0.0})
    model = ssm.Model(Herd(ssm.param(dist.Normal(), sites="separate")), {})
    state = {"does": [[10, 100]], "tags": np.full((1, 2, 2), 7)}
    data = ssm.Data(frame, "year", site="park")
    fit = ssm.Fit.from_draws(model, data, params={"births": [[1, 10]]}, final_state=state)
    action = ssm.Action(
        inputs={"cull": {"a": 0.0, "b": [5.0, 6.0]}},
        params={"births": lambda births: 2 * births, "arrivals": 0.5},
        rule=lambda x, u: x | {"tags": 0.8 * x["tags"]},
    )
    goals = [ssm.Goal(above=150, variable="does"), ssm.Goal(above=150, variable="does", site="b")]
    options = {"horizon": 2, "inputs": {"cull": 0.0}, "draws": 2, "key": 0}
    result = ssm.scenarios(fit, {"<b>": action}, goals=goals, **options)
    mean = result["<b>"].summary()["mean"]
    assert mean["a", "does"].tolist() == [12.5, 15]
    assert mean["b", "does"].tolist() == [125.5, 140]
    assert mean["b", "tags[0]"].tolist() == [6, 5]
    assert result.effects.loc[("<b>", "total", "does", 2003), "difference"] == 13
    assert result.probabilities.to_numpy().tolist() == [[0, 0], [1, 0]]
    assert result["<b>"].extinction_time(5).loc[("b", "tags[1]"), "q50"] == 2003
    assert "does at b above 150 at the end" in repr(result)
    assert "<b>" not in result._repr_html_()
    with pytest.raises(ssm.DataError, match="variable="):
        ssm.scenarios(fit, {}, goals=ssm.Goal(above=1), **options)


def test_a_draw_that_overflows_does_not_meet_a_goal():
    fit = fit_of([0.5, 1e200], 0.0, 1.0)
    options = {"horizon": 3, "inputs": {"rain": 0.0}, "draws": DRAWS, "key": 0}
    with pytest.warns(ssm.ReliabilityWarning, match="not met"):
        result = ssm.scenarios(fit, {}, goals=ssm.Goal(below=10), **options)
    assert result.probabilities.iloc[0, 0] == 0.5


@pytest.mark.parametrize(
    ("action", "goal", "message"),
    [
        ({"inputs": {"Rain": 1}}, {}, "Did you mean 'rain'"),
        ({"inputs": {"rain": [1, 2]}}, {}, "no value for year 2004"),
        ({"params": {"sigm": 1}}, {}, "Did you mean 'sigma'"),
        ({"params": {"c": [1, 2, 3]}}, {}, "one number"),
        ({"rule": lambda x, u: {"x": x}}, {}, "whole state"),
        ({"start": 2005}, {}, "no year from 2005"),
        ({}, {"when": 2001}, "no year 2001"),
        ({}, {"when": "througout"}, "Did you mean 'throughout'"),
        ({}, {"when": "throughout", "until": 2010}, "Lengthen the horizon"),
        ({}, {"start": 2003}, "go with"),
        ({}, {"above": 2}, "Nothing lies"),
        ({}, {"site": "a"}, "no site 'a'"),
    ],
)
def test_mistakes_are_named(action, goal, message):
    with pytest.raises(ValueError, match=message):
        weigh({"one": ssm.Action(**action)}, goals=ssm.Goal(below=1, **goal))


def test_a_prior_only_parameter_is_refused():
    c = ssm.param(dist.Normal, given={"loc": ssm.param(dist.Normal())})
    model = ssm.Model(linear.Linear(c, 0.1), {"y": cases.Noisy()})
    params = {"c": [1.0], "c_loc": [1.0]}
    fit = ssm.Fit.from_draws(model, linear.data(), params=params, final_state=[1.0])
    actions = {"one": ssm.Action(params={"c_loc": 0})}
    with pytest.raises(ssm.ModelError, match="only through the prior"):
        ssm.scenarios(fit, actions, horizon=1, inputs={"rain": 0}, key=0)


def test_among_dates_a_month_or_a_year_is_all_of_it():
    weeks = Axes(pd.date_range("2020-12-21", periods=8, freq="7D", name="week"), np.ones(8, bool))
    assert window(ssm.Goal(below=1, when="ever", until=2020), weeks).sum() == 2
    assert window(ssm.Goal(below=1, when="ever", start=2021, until="2021-01"), weeks).sum() == 4
    with pytest.raises(ssm.DataError, match="covers 4 times"):
        window(ssm.Goal(below=1, when="2021-01"), weeks)


@given(st.integers(0, 999), st.floats(-2, 2))
def test_ever_below_is_the_opposite_of_always_above(seed, limit):
    draws = np.random.default_rng(seed).normal(size=(50, 3))
    future = ssm.Forecast(draws, Axes(YEARS, np.ones(3, bool)))
    ever = ssm.Goal(below=limit, when="ever").met(future)
    assert (ever != ssm.Goal(above=limit, when="throughout").met(future)).all()
    assert future.extinction_risk(limit)["risk"].iloc[-1] == pytest.approx(ever.mean())
