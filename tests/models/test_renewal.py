import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ssm_jax as ssm
from ssm_jax import models
from tests.cases import series
from tests.models.helpers import assert_mean

GENERATION = np.array([0, 0.2, 0.5, 0.3])
DELAYS = {"cases": [0.1, 0.6, 0.3], "deaths": [0, 0, 0, 0, 0.5, 0.5]}


def infections_by_hand(numbers, first_reports, delay):
    """`numbers` is `(rows, ...)`. The result has 6 rows of history, the last of them row 1."""
    rate = optimize.brentq(
        lambda r: numbers[0].flat[0] * GENERATION @ np.exp(-r * np.arange(4)) - 1, -2, 2
    )
    size = first_reports / (delay @ np.exp(-rate * np.arange(len(delay))))
    found = [np.full_like(numbers[0], size * np.exp(-rate * ago)) for ago in range(5, -1, -1)]
    for number in numbers[1:]:
        found.append(number * sum(GENERATION[k] * found[-k] for k in (1, 2, 3)))
    return np.array(found)


def test_two_delays_and_a_driver_against_a_loop(precision):
    closed = np.array([0.0, 0, 0, 1, 1, 1, 1, 1])
    settings = {"drivers": ["closed"], "effect_closed": -1.0, "standardise": False}
    epidemic = models.Renewal(GENERATION, delay=DELAYS, R=2.0, sigma=0, initial=50, **settings)
    model = ssm.Model(epidemic, {name: models.Poisson(of=name) for name in DELAYS})
    states = ssm.simulate(model, series(closed=closed), key=0).states
    infections = infections_by_hand(2 * np.exp(-closed), 50, DELAYS["cases"])
    np.testing.assert_allclose(states["R"], 2 * np.exp(-closed), rtol=1e-5)
    for name, delay in DELAYS.items():
        np.testing.assert_allclose(states[name], np.convolve(infections, delay)[5:13], rtol=1e-4)


@pytest.mark.slow
def test_a_wandering_r_has_the_likelihood_and_posterior_of_quadrature():
    y, delay = np.array([20.0, 35, 28]), DELAYS["cases"]
    z, weights = special.roots_hermitenorm(80)
    steps, weights = np.meshgrid(0.4 * z, 0.4 * z), np.outer(weights, weights) / (2 * np.pi)
    numbers = 1.3 * np.exp(np.cumsum([0 * steps[0], *steps], axis=0))
    infections = infections_by_hand(numbers, 20, delay)
    for t in range(3):
        weights = weights * stats.poisson.pmf(
            y[t], sum(delay[k] * infections[5 + t - k] for k in range(3))
        )
    epidemic = models.Renewal(GENERATION, delay=delay, R=1.3, sigma=0.4, initial=20)
    model = ssm.Model(epidemic, {"y": models.Poisson()})
    found = ssm.particle_filter(model, series(y=y), num_particles=40_000, key=0)
    # About 20,000 particles are effective, and the posterior sd of R is about 0.5.
    assert found.log_likelihood == pytest.approx(np.log(weights.sum()), abs=0.03)
    assert found.mean["R"][-1] == pytest.approx(np.average(numbers[2], weights=weights), abs=0.015)


@pytest.mark.slow
def test_counts_that_infect_feed_on_themselves_and_obey_contact():
    y = np.array([10.0, 4, 9, 12])
    model = ssm.Model(
        models.Renewal(GENERATION, cases="y", R=1.5, sigma=0), {"y": models.Poisson()}
    )
    result = ssm.particle_filter(model, series(y=y), num_particles=2, key=0)
    means = np.r_[10, 1.5 * np.convolve(y, GENERATION)[1:4]]
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(y, means).sum())

    last = {name: np.asarray(x)[-1:] for name, x in result.mean.items()}
    fit = ssm.Fit.from_draws(model, series(y=y), final_state=last)
    fewer = {"fewer": ssm.Action(params={"contact": 0.5})}
    compared = ssm.scenarios(fit, fewer, horizon=3, stream="y", progress=False, key=0)
    for future, number in zip(compared.forecasts.values(), (1.5, 0.75), strict=True):
        expected = list(y)
        for _ in range(3):
            expected.append(number * GENERATION[1:] @ expected[:-4:-1])
        assert_mean(future.draws, expected[4:])


def test_a_series_is_read_by_its_lags():
    assert models.Renewal(pd.Series([0.75, 0.25], [3, 1])).generation == (0, 0.25, 0, 0.75)


@pytest.mark.parametrize(
    ("generation", "options", "words"),
    [
        ([0.5, 0.5], {}, "put a 0 first"),
        ([0, 0.5, 0.2], {}, "add up to 0.7"),
        ([0, 1.2, -0.2], {}, "-0.2 at lag 2"),
        ([0, 1], {"delay": [1], "cases": "y"}, "no delay"),
        ([0, 1], {"delay": {"R": [1]}}, "Name each delay"),
        ([0, 1], {"sigm": 1}, "Did you mean 'sigma'"),
    ],
)
def test_slips_are_refused(generation, options, words):
    with pytest.raises(ssm.ModelError, match=words):
        models.Renewal(generation, **options)


def test_a_case_that_nobody_caused_is_named():
    model = ssm.Model(models.Renewal([0, 1], cases="y"), {"y": models.Poisson()})
    with pytest.raises(ssm.DataError, match=r"'y' is 3 at .* no earlier case"):
        ssm.fit(model, series(y=[2, 0, 3]), key=0)
