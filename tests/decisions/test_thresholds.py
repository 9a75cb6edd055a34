import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.decisions.thresholds import threshold_rule
from tests import cases

GOAL = ssm.Goal(above=80, below=125)


def swept(fit, column, levels, goal=GOAL, **request):
    def action(level):
        return ssm.Action(inputs={column: level})

    return ssm.sweep(fit, action, levels, goal=goal, probability=0.9, draws=400, **request)


@pytest.mark.slow
def test_the_rule_works_in_the_units_of_an_index_and_keeps_its_last_known_error():
    process = models.Exponential(r=0.2, sigma=0.05, removals="cull", removal_weight=2.0)
    index = models.Normal(sd_column="sd", catchability=0.01)
    data = cases.series(y=[0.9, 1.0, np.nan], sd=[0.5, 0.02, np.nan], cull=[0, 0, 0])
    rng = np.random.default_rng(0)
    states = rng.normal(100, 10, 400)
    fit = ssm.Fit.from_draws(ssm.Model(process, {"y": index}), data, final_state=states)
    request = {"horizon": 5, "inputs": {"cull": 0}, "key": 0}
    sweep = swept(fit, "cull", range(20), **request)
    assert sweep.least is None
    rule = threshold_rule(fit, sweep, "cull", **request)

    n, seen, culls = np.tile(states, 100), np.ones(40_000), []
    for _ in range(5):
        culls.append(
            rule.search.best["share"] * np.maximum(seen - rule.search.best["threshold"], 0)
        )
        n = (n - 2 * culls[-1]) * rng.lognormal(0.2, 0.05, n.shape)
        seen = rng.normal(0.01 * n, 0.02)
    error, culls = np.sqrt(1 / 4000 + 1 / n.size), np.mean(culls, axis=0)
    # It removes no more than it must, so the limit binds.
    assert abs(np.mean((n > 80) & (n < 125)) - 0.9 - 0.6 / np.sqrt(2000)) < 4 * 0.3 * error
    assert abs(rule.mean - culls.mean()) < 4 * culls.std() * error
    assert threshold_rule(fit, sweep, "r", **request) is None


@pytest.mark.slow
def test_a_lower_limit_asks_for_the_largest_catch_in_either_order_of_levels():
    process = models.SurplusProduction(catch="catch", r=0.6, K=200.0, sigma=0.1)
    model = ssm.Model(process, {"y": models.LogNormal(sigma_obs=0.05, catchability=0.1)})
    state = {"abundance": [100.0], "log_B_MSY": [np.log(100)], "catch_over_MSY": [1.0]}
    fit = ssm.Fit.from_draws(model, cases.series(y=[10, 10], catch=[30, 30]), final_state=state)
    request = {"horizon": 8, "inputs": {"catch": 30}, "key": 0}
    goal = ssm.Goal(above=60, variable="biomass")
    falling, rising = (
        threshold_rule(fit, swept(fit, "catch", levels, goal, **request), "catch", **request)
        for levels in ([50, 40], [40, 50])
    )
    assert rising.mean == falling.mean
    # Near the largest steady catch, r K / 4.
    assert 25 < falling.mean < 35
