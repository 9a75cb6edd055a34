import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases

DRAWS = 20_000
ACT = {"act": ssm.Action(inputs={"act": 1})}


class Gain(ssm.Process):
    """Acting gains `p1 - p2`, and may gain the last state, the rain and noise too."""

    p1: ssm.Scalar
    p2: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(0.0, 1.0)

    def step(self, x, u):
        gain = x + self.p1.sum() - self.p2 + u["rain"]
        return dist.Normal(
            u["act"] * gain + (1 - u["act"]) * x * u["keep"], 1e-9 + self.sigma * u["act"]
        )


def weigh(p1, p2, state=0.0, sigma=0.0, rain=0.0, keep=0.0, actions=ACT, **options):
    priors = ssm.param(dist.Normal(np.zeros(np.shape(p1)[1:]), 1)), ssm.param(dist.Normal())
    model = ssm.Model(Gain(*priors, sigma), {"y": cases.Noisy()})
    data = cases.series(y=[0], act=[0], rain=[0], keep=[0])
    p2, state = np.broadcast_arrays(p2, state, np.zeros(len(p1)))[:2]
    fit = ssm.Fit.from_draws(model, data, params={"p1": p1, "p2": p2}, final_state=state)
    options = {"horizon": 1, "draws": DRAWS, "key": 0} | options
    return ssm.scenarios(fit, actions, inputs={"act": 0, "rain": rain, "keep": keep}, **options)


def last(path):
    return path.quantity[-1]


def worth(mean, sd):
    """Of learning a normal part of the gain from acting."""
    return sd * stats.norm.pdf(mean / sd) - abs(mean) * stats.norm.sf(abs(mean) / sd)


def assert_gains(found, expected):
    for name, gain in expected.items():
        row = found.table.loc[name]
        assert abs(row["gain"] - gain) <= 4 * row["mcse"] <= 0.06, name


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_the_example_of_the_r_package_voi(precision):
    z = normal(2, DRAWS)
    survey = ssm.Survey(parameter="p1", sd=10**-0.5)
    found = weigh(1 + z[0], 2 * z[1]).value_of_information(last, survey=survey)
    published = {"parameter[p1]": 0.0833, "parameter[p2]": 0.3956, "survey": 0.0723}
    assert_gains(found, published | dict.fromkeys(["foresight", "everything", "parameter"], 0.4798))
    assert found.best == "act"
    assert found.table.loc[["initial", "driver"]].to_numpy().tolist() == [[0, 0, 0]] * 2
    changes = found.table.loc["parameter[p2]", "changes"]
    assert changes == pytest.approx(stats.norm.sf(0.5), abs=0.02)
    assert "'act'" in repr(found)


@pytest.mark.slow
def test_everything_leaves_out_the_noise_and_each_source_tells_of_those_correlated_with_it():
    z, rain = normal(3, DRAWS), stats.zscore(stats.norm.ppf((np.arange(400) + 0.5) / 400))
    state = 0.6 * z[0] + 0.8 * z[1]
    result = weigh(z[0], 0.0, state, sigma=2.0, rain=ssm.Ensemble(rain[:, None]))
    surveys = {"count": ssm.Survey(), "perfect": ssm.Survey(cv=0)}
    found = result.value_of_information(last, costs={"act": 0.5}, survey=surveys)
    variances = {"foresight": 8.2, "everything": 4.2, "driver": 1, "parameter[p1]": 1.6**2}
    variances |= {"initial": 1.6**2, "survey[perfect]": 1.6**2, "survey[count]": 1.6**2 / 1.36}
    assert_gains(found, {name: worth(0.5, np.sqrt(v)) for name, v in variances.items()})
    assert found.best == "no action"


@pytest.mark.slow
def test_a_goal_on_a_skewed_posterior_agrees_with_quadrature():
    rate = stats.lognorm(0.8)
    goal, p1 = ssm.Goal(above=0.5, below=2), np.exp(0.8 * normal(DRAWS))
    found = weigh(p1, 0.0, sigma=0.4, goals=goal).value_of_information(costs={"act": 0.4})

    def advantage(p):
        return np.diff(stats.norm.cdf([0.5, 2], p, 0.4))[0] - 0.4

    now = integrate.quad(lambda p: advantage(p) * rate.pdf(p), 0, 40, points=[1, 3])[0]
    informed = integrate.quad(lambda p: max(advantage(p), 0) * rate.pdf(p), 0, 4, limit=200)[0]
    gain = informed - max(now, 0)
    assert_gains(
        found, {"everything": gain, "parameter[p1]": gain, "foresight": 0.6 * (now + 0.4) - now}
    )


def test_many_numbers_that_tell_nothing_gain_nothing_at_a_tie():
    """Maximising fits to the same draws would gain about `2 sqrt(30 / draws / 2 pi)`, or 0.07."""
    p1 = normal(4000, 30)
    result = weigh(p1 - p1.mean(axis=1, keepdims=True), 0.0, sigma=2.0, draws=4000)
    table = result.value_of_information(last).table.drop("foresight")
    assert (table["gain"] <= np.minimum(4 * table["mcse"], 0.035)).all()


@pytest.mark.slow
def test_everything_holds_more_numbers_than_a_regression_could():
    p1 = normal(2000, 1001) / np.sqrt(1001)
    with pytest.warns(ssm.ReliabilityWarning, match="too many to regress on"):
        found = weigh(p1, 0.0, sigma=0.5, draws=4000).value_of_information(last)
    assert (
        abs(found.table.loc["everything", "gain"] - worth(0, 1)) < 4 * found.table["mcse"].iloc[1]
    )
    assert np.isnan(found.table.loc["parameter", "gain"])


@pytest.mark.slow
def test_a_survey_must_come_before_the_choice():
    late = {"act": ssm.Action(inputs={"act": 1}, start=3)}
    result = weigh(np.zeros(DRAWS), 0.0, normal(DRAWS), keep=1.0, actions=late, horizon=2)

    def utility(path):
        return jnp.where(path.inputs["act"][-1] == 1, path.quantity[-1], 0.3)

    found = result.value_of_information(utility, survey=ssm.Survey(times=["now", 2], sd=1))
    assert_gains(found, {"survey": worth(0.3, np.sqrt(2 / 3))})
    with pytest.raises(ssm.DataError, match="actions differ from 3 on"):
        result.value_of_information(utility, survey=ssm.Survey(times=3))
    with pytest.raises(ValueError, match="no single goal"):
        result.value_of_information()
    with pytest.raises(ValueError, match="Did you mean 'act'"):
        result.value_of_information(utility, costs={"Act": 1})
    with pytest.raises(ValueError, match="infinite or undefined"):
        result.value_of_information(lambda path: jnp.log(path.quantity[-1]))


def test_nothing_is_gained_where_one_action_is_always_the_best():
    found = weigh(np.exp(normal(200)), 0.0, draws=400).value_of_information(last)
    assert found.best == "act"
    assert not found.table.to_numpy().any()


def test_an_input_that_is_uncertain_only_under_an_action_can_be_learned():
    rain = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    actions = {"act": ssm.Action(inputs={"act": 1, "rain": ssm.Ensemble(rain)})}
    found = weigh(np.full(100, 0.2), 0.0, actions=actions).value_of_information(last)
    assert_gains(found, dict.fromkeys(["driver", "driver[rain]", "everything"], worth(0.2, 1)))
