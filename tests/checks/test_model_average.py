"""The average of fits as one fit, against the closed form of a mixture of lognormals."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.checks import model_average
from tests import cases

DATA, DRAWS = cases.series(y=[90, 110, 100]), 20_000
WEIGHTS = {"steady": 0.75, "growing": 0.25}


def fit_of(r, sigma, size, draws):
    process = models.Exponential(r=ssm.param(dist.Normal(), name="r"), sigma=sigma)
    model = ssm.Model(process, {"y": models.NegativeBinomial(size=ssm.param(dist.LogNormal()))})
    params = {"r": np.full(draws, r), "size": np.full(draws, size)}
    fit = ssm.Fit.from_draws(model, DATA, params=params, final_state=np.full(draws, 100.0))
    return fit.but(states=np.full((1, draws, 3), 100.0))


@pytest.fixture(scope="module")
def average():
    fits = {"steady": fit_of(0.0, 0.1, 1e3, 2000), "growing": fit_of(0.5, 0.3, 2.0, 3000)}
    return model_average.average(fits, WEIGHTS, [0])


def assert_share(is_below, chance):
    assert abs(is_below.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / DRAWS)


def test_a_forecast_is_the_mixture(average):
    logs = np.log(ssm.forecast(average, horizon=1, draws=DRAWS, key=0).draws[:, 0] / 100)
    for x in (-0.1, 0.1, 0.4, 0.9):
        assert_share(logs < x, stats.norm.cdf(x, [0, 0.5], [0.1, 0.3]) @ [0.75, 0.25])


def test_counts_have_the_error_of_the_model_that_is_picked(average):
    counts = ssm.forecast(average, horizon=1, stream="y", draws=DRAWS, key=0).draws[:, 0]
    z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    means, sizes = 100 * np.exp([0, 0.5] + z * [0.1, 0.3]), np.array([1e3, 2])
    for y in (40, 100, 300):
        each = stats.nbinom.cdf(y, sizes, sizes / (sizes + means)).mean(axis=0)
        assert_share(counts <= y, each @ [0.75, 0.25])


def test_doubt_about_the_model_is_a_parameters(average):
    terms = ssm.partition(average, horizon=1, quantity=None, split="model", key=0)
    between = 0.75 * 0.25 * (100 * np.expm1(0.5)) ** 2
    assert terms.terms["parameter[model]"].iloc[0] == pytest.approx(between, rel=1e-3)


def test_an_action_reaches_every_model(average):
    action = ssm.Action(params={"r": 0.2, "sigma": 0.0}, rule=lambda n, u: jnp.minimum(n, 50))
    each = {"fixed": model_average.on_every_model(action, average)}
    found = ssm.scenarios(average, each, horizon=1, key=0)["fixed"]
    np.testing.assert_allclose(found.draws, 50 * np.exp(0.2), rtol=1e-6)


def test_a_rule_for_an_input_reads_the_counts_but_no_one_models_state(average):
    def for_the_average(rule):
        return model_average.on_every_model(ssm.Action(inputs={"cull": rule}), average).inputs[
            "cull"
        ]

    assert for_the_average(lambda x, u: u["y"] / 2)({}, {"y": 10}) == 5
    with pytest.raises(ssm.ModelError, match="but not the state"):
        for_the_average(lambda x, u: x / 2)({}, {})


def test_a_model_with_all_the_weight_is_the_average():
    fits = {"a": fit_of(0.0, 0.1, 1.0, 10), "b": fit_of(0.0, 0.1, 1.0, 10)}
    assert model_average.average(fits, {"a": 1e-9, "b": 1.0}, [0]) is fits["b"]
