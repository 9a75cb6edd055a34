import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.decisions import evolution
from tests import cases

DRAWS, SIGMA = 2000, 0.2
HERD = ssm.Fit.from_draws(
    ssm.Model(models.Exponential(r=0.0, sigma=SIGMA, removals="cull"), {"y": models.Poisson()}),
    cases.series(y=[100], cull=[0]),
    final_state=np.full(4, 100.0),
)
GOAL = ssm.Goal(above=50)


def harvest(path):
    return path.taken.sum()


def constant(cull):
    return ssm.Action(inputs={"cull": cull})


def searched(action=constant, bounds=None, **options):
    usual = {"utility": harvest, "goal": GOAL, "probability": 0.9, "inputs": {"cull": 0}}
    options = usual | {"horizon": 1, "draws": DRAWS, "key": 0} | options
    return ssm.search(HERD, action, {"cull": (0, 80)} if bounds is None else bounds, **options)


def chance(cull):
    return stats.norm.sf(np.log(50 / (100 - cull)) / SIGMA)


@pytest.fixture(scope="module")
def found():
    return searched()


class Stock(ssm.Process):
    def initial(self, u):
        return 100.0

    def step(self, x, u):
        return ssm.dist.LogNormal(jnp.log(recruits(x)), SIGMA)


def recruits(escaped):
    return 3 * escaped / (1 + escaped / 50)


def test_the_search_finds_reeds_constant_escapement(optimised):
    """Reed (1979): the best of all policies takes whatever exceeds one fixed escapement."""
    years, discount, grid = 8, 0.9, np.linspace(0, 400, 4001)
    noise, weights = np.polynomial.hermite_e.hermegauss(15)
    after = recruits(grid)[:, None] * np.exp(SIGMA * noise)

    def worth_of_leaving(value):
        return discount * np.interp(after, grid, value) @ weights / weights.sum()

    best = grid
    for _ in range(years):
        gain = worth_of_leaving(best) - grid
        best, escapement = grid + np.maximum.accumulate(gain), grid[gain.argmax()]

    def exact_value(threshold, share):
        value, taken = grid, share * np.maximum(grid - threshold, 0)
        for _ in range(years):
            value = taken + np.interp(grid - taken, grid, worth_of_leaving(value))
        return np.interp(100, grid, value)

    traced = []

    def rule(threshold, share):
        traced.append(threshold)
        return ssm.Action(rule=lambda x, u: x - share * jnp.maximum(x - threshold, 0))

    def income(path):
        return discount ** np.arange(years) @ path.taken + discount**years * path.quantity[-1]

    model = ssm.Model(Stock(), {"y": cases.Noisy()})
    fit = ssm.Fit.from_draws(model, cases.series(y=[100]), final_state=[100.0])
    bounds = {"threshold": (0, 100), "share": (0, 1)}
    found = ssm.search(fit, rule, bounds, utility=income, horizon=years, draws=DRAWS, key=0)
    optimum, error = np.interp(100, grid, best), found.score["utility_mcse"]
    assert abs(found.score["utility"] - optimum) < 4 * error
    # Common random numbers rank the candidates far more finely than each one's own error.
    assert 0 <= optimum - exact_value(**found.best) < 0.2 * error
    assert exact_value(1.05 * escapement, 1) < optimum - 0.2 * error
    assert found.best["threshold"] == pytest.approx(escapement, rel=0.05)
    assert len(traced) < 15 < 100 < len(found.candidates)
    with pytest.raises(ValueError, match="no goal"):
        ssm.plot.trade_off(found)


def test_the_limit_binds_where_the_lognormal_says(found):
    error = np.sqrt(0.9 * 0.1 / DRAWS)
    assert abs(chance(found.best["cull"]) - (0.9 + np.sqrt(8) * error)) < 4 * error
    assert found.score["utility"] == pytest.approx(found.best["cull"])
    assert found.meets_limit
    exact = chance(found.frontier["cull"])
    gaps = abs(found.frontier["probability"] - exact)
    assert (gaps <= 4 * np.sqrt(exact * (1 - exact) / DRAWS) + 1 / DRAWS).all()
    assert exact.min() < 0.01 < 0.99 < exact.max()


def test_the_score_is_that_of_scenarios_and_not_of_the_search(found):
    options = {"horizon": 1, "inputs": {"cull": 0}, "draws": DRAWS, "key": 0}
    again = ssm.scenarios(HERD, {"best": found.action}, goals=GOAL, **options).summary().iloc[1]
    assert found.score["probability"] == again["probability"]
    assert found.score["probability_mcse"] == pytest.approx(again["mcse"])
    both = found.frontier.merge(found.candidates, on="cull")
    assert (both["probability_x"] != both["probability_y"]).mean() > 0.5


def test_a_limit_that_is_missed_is_said(found):
    with pytest.warns(ssm.ReliabilityWarning, match="No candidate meets.*The safest reaches"):
        safest = searched(bounds={"cull": (45, 80)})
    assert not safest.meets_limit
    assert safest.best["cull"] == pytest.approx(45, abs=0.1)
    unlucky = dataclasses.replace(found, score=found.score.replace({found.score.iloc[2]: 0.899}))
    assert not unlucky.meets_limit
    assert "fresh draws it reaches 0.899, which is within Monte Carlo error" in repr(unlucky)


def test_a_free_parameter_and_a_goal_as_the_utility(float32):
    def slowed(rate):
        return ssm.Action(params={"r": rate})

    options = {"utility": ssm.Goal(above=60, below=90), "goal": None, "probability": None}
    found = searched(slowed, {"rate": (-1, 1)}, **options)
    ends = stats.norm.cdf(np.log([0.6, 0.9]), found.best["rate"], SIGMA)
    best = 2 * stats.norm.cdf(np.log(1.5) / 2 / SIGMA) - 1
    assert best - np.diff(ends)[0] < 2 * found.score["utility_mcse"]


@pytest.mark.slow
def test_a_utility_that_is_not_finite_never_wins():
    found = searched(utility=lambda path: jnp.log(30 - harvest(path)) + jnp.log(harvest(path)))
    assert found.best["cull"] == pytest.approx(15, abs=0.05)
    with pytest.raises(ssm.ModelError, match="every candidate"):
        searched(utility=lambda path: jnp.log(0 * harvest(path)))


def test_the_trade_off_marks_the_winner_and_the_limit(found):
    lines = {line.get_label(): line for line in ssm.plot.trade_off(found).lines}
    assert lines["limit: 10%"].get_xdata()[0] == pytest.approx(0.1)
    np.testing.assert_allclose(lines["frontier"].get_ydata(), found.frontier["cull"])
    assert "<table" in found._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"cull": (5, 5)}}, "finite, rising"),
        ({"bounds": {"cull": (0, np.inf)}}, "finite, rising"),
        ({"bounds": [(0, 1)]}, "by name"),
        ({"bounds": {"utility": (0, 1)}}, "another name"),
        ({"probability": None}, "go together"),
        ({"probability": 90}, "from 0 to 1"),
        ({"utility": 3}, "function of a trajectory"),
        ({"action": lambda cull: cull}, "must return an ssm.Action"),
        ({"action": lambda cull: constant(max(cull, 0))}, "use jnp.where"),
        ({"action": lambda cull: constant([cull])}, "must be one number"),
        ({"action": lambda cull: ssm.Action(start=cull)}, "cannot be free"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError, ssm.ModelError), match=message):
        searched(**options)


@given(st.integers(1, 4), st.floats(0.1, 0.4), st.integers(0, 999))
def test_evolution_reaches_the_edge_of_a_ball(dimension, radius, seed):
    def score(points):
        inside = radius - np.linalg.norm(points - 0.5, axis=1)
        error = np.full(len(points), 0.01)
        return evolution.Tried(points, points.sum(axis=1), error, 0.5 + inside / 4, error / 10)

    tried = evolution.maximise(score, dimension, 0.5, np.random.default_rng(seed))
    assert 0 <= dimension / 2 + radius * np.sqrt(dimension) + 1e-12 - tried.utility[0] < 0.01
    best = evolution.frontier(tried)
    beaten = (tried.utility > tried.utility[best, None]) & (
        tried.probability > tried.probability[best, None]
    )
    assert 0 in best
    assert not beaten.any()
