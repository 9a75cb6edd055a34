"""Rules that read simulated counts or set an input, and what they take."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core.problem import prepare
from ssm_jax.forecasting.rule_reads import RuleReads
from tests import cases
from tests.cases import written

DRAWS = 4000
STILL = written(step=lambda self, x, u: x)


def fit_of(model, state=0.0, **columns):
    return ssm.Fit.from_draws(model, cases.series(**columns), final_state=np.full(4, state))


def weigh(fit, actions, **options):
    return ssm.scenarios(fit, actions, **{"horizon": 4, "draws": DRAWS, "key": 0} | options)


def test_a_cull_of_what_the_last_count_exceeds_agrees_with_a_simulation_in_numpy():
    rng = np.random.default_rng(0)
    rates, states = rng.normal(0.1, 0.02, 500), rng.normal(500, 20, 500)
    table = pd.DataFrame({"year": [2022, 2023, 2024], "count": [410, 455, 500]})
    model = ssm.Model(models.Exponential(sigma=0.08), {"count": models.NegativeBinomial(size=20)})
    data = ssm.Data(table, time="year")
    fit = ssm.Fit.from_draws(model, data, params={"r": rates}, final_state=states)
    rule = ssm.Action(
        rule=lambda n, u: jnp.maximum(n - jnp.maximum(u.previous("count") - 450, 0), 1)
    )
    result = ssm.scenarios(fit, {"cull": rule}, goals=ssm.Goal(below=550), horizon=5, key=1)

    n, count, taken = np.tile(states, (400, 1)), 500, 0
    for _ in range(5):
        left = np.maximum(n - np.maximum(count - 450, 0), 1)
        taken, n = taken + n - left, left * np.exp(rates + 0.08 * rng.normal(size=n.shape))
        count = rng.negative_binomial(20, 20 / (20 + n))
    error, p = np.sqrt(1 / 10_000 + 1 / n.size), np.mean(n < 550)
    assert abs(result.probabilities.iloc[1, 0] - p) < 4 * error * np.sqrt(p * (1 - p))
    harvest = result.expected_utility(lambda path: path.taken.sum(), costs={"cull": 100})
    assert abs(harvest.loc["cull", "difference"] + 100 - taken.mean()) < 4 * error * taken.std()
    assert harvest.loc["no action"].tolist() == [0, 0, 0, 0]


def test_a_rule_sees_the_table_and_then_the_draws_of_the_forecast_stream(precision):
    fit = fit_of(STILL, y=[5, 7, np.nan, 9, np.nan])
    actions = {
        "last": ssm.Action(rule=lambda x, u: u.previous("y")),
        "late": ssm.Action(rule=jax.jit(lambda x, u: u.previous("y", lag=3))),
    }
    states, seen = weigh(fit, actions), weigh(fit, actions, stream="y")
    for name, table in {"last": [9], "late": [7, 9, 9]}.items():
        counts = np.c_[np.tile(table, (DRAWS, 1)), seen[name].draws][:, :4]
        np.testing.assert_allclose(states[name].draws, counts, atol=1e-5)
    # Every action meets the same errors, which are those of a plain forecast.
    errors = ssm.forecast(fit, horizon=4, stream="y", draws=DRAWS, key=0).draws
    assert stats.kstest(errors.ravel(), stats.norm(0, 0.6).cdf).pvalue > 1e-3
    for name in seen.forecasts:
        np.testing.assert_allclose(seen[name].draws - states[name].draws, errors, atol=1e-5)


def test_a_rule_and_a_step_read_the_same_count():
    fit = fit_of(written(step=lambda self, x, u: x + u.previous("y")), 3.0, y=[1, 2])
    result = weigh(fit, {"undo": ssm.Action(rule=lambda x, u: x - u.previous("y"))})
    assert result["no action"].draws[:, -1].std() > 1
    np.testing.assert_allclose(result["undo"].draws, 3.0)


@pytest.mark.slow
def test_nobody_sees_the_counts_by_which_a_site_catches_up():
    table = {"t": [1, 2, 1, 2, 3], "y": [6, 8, 1, 2, 3], "pond": list("aabbb")}
    data = ssm.Data(table, "t", site="pond")
    fit = ssm.Fit.from_draws(STILL, data, final_state=np.zeros((4, 2)))
    rule = ssm.Action(rule=lambda x, u: 10 * u.previous("y") + u.previous("y", 2))
    result = weigh(fit, {"rule": rule}, horizon=1, draws=4)
    np.testing.assert_allclose(result["rule"].draws[..., 0], [[88, 32, 120]] * 4)
    taken = result.derive(lambda path: path.taken)["rule"]
    np.testing.assert_allclose(taken.draws[..., 0], [[-88, -32, -120]] * 4)
    assert result.expected_utility(lambda path: path.taken.sum()).loc["rule", "utility"] == -120


@given(st.lists(st.sampled_from([np.nan, 1.0, 2.0, 3.0]), max_size=6), st.integers(1, 5))
def test_a_blank_takes_the_last_value_before_it(values, lag):
    problem = prepare(STILL, cases.series(y=np.ones(len(values) + 1), z=[*values, 4.0]))
    filled = pd.Series([*values, 4.0]).ffill().dropna().tolist()[::-1]
    if lag > len(filled):
        with pytest.raises(ssm.DataError, match="no value so early"):
            RuleReads(lags={"z": lag}).past(problem, {})
    else:
        assert list(RuleReads(lags={"z": lag}).past(problem, {})["z"]) == filled[:lag]


def test_a_rule_sets_the_removals_and_no_more_is_taken_than_is_there():
    process = models.Exponential(r=0.0, sigma=0, removals="cull")
    fit = fit_of(ssm.Model(process, {"y": models.Poisson()}), 100.0, y=[90, 100], cull=[5, 20])
    actions = {
        "doubling": ssm.Action(inputs={"cull": lambda n, u: 2 * u.previous("cull")}),
        "late": ssm.Action(inputs={"cull": lambda n, u: u["price"] * n}, start=4),
        "both": ssm.Action(inputs={"cull": lambda n, u: 10}, rule=lambda n, u: n - u["cull"]),
        "erratic": ssm.Action(inputs={"cull": lambda n, u: dist.Uniform(0, 10)}),
    }
    result = weigh(fit, actions, horizon=3, inputs={"cull": 1, "price": [9, 1 / 3, 0.5]})
    found = result.derive(lambda path: {"quota": path.inputs["cull"], "taken": path.taken})
    expected = {
        "no action": [1] * 3,
        "doubling": [40, 60, 0],
        "late": [1, 33, 33],
        "both": [20] * 3,
    }
    for name, taken in expected.items():
        np.testing.assert_allclose(found[name].draws["taken"], [taken] * DRAWS)
    assert found["doubling"].summary().loc["quota", "mean"].tolist() == [40, 80, 160]
    assert stats.kstest(found["erratic"].draws["taken"].ravel() / 10, "uniform").pvalue > 1e-3


def test_a_step_that_reads_the_last_rows_input_gets_the_rules():
    model = written(step=lambda self, x, u: x - u.previous("catch"))
    quota = ssm.Action(inputs={"catch": lambda x, u: x / 10})
    result = weigh(fit_of(model, 100.0, y=[1], catch=[5]), {"quota": quota}, inputs={"catch": 0})
    np.testing.assert_allclose(result["quota"].draws[0], [95, 85, 75.5, 67])
    with pytest.raises(ssm.ModelError, match=r"path\.inputs"):
        result.expected_utility(lambda path: path.taken.sum())
    with pytest.raises(ValueError, match="one number for the whole"):
        result.expected_utility(lambda path: path.quantity)
    with pytest.raises(ValueError, match="use expected_utility"):
        result.derive(lambda path: path.quantity.sum())
    with pytest.raises(ValueError, match="cannot be simulated again"):
        pickle.loads(pickle.dumps(result)).derive(lambda path: path.quantity)


@pytest.mark.slow
def test_a_utility_follows_its_closure_and_a_rule_that_changed_is_noticed():
    now = {"cull": 1.0, "price": 1.0}
    result = weigh(fit_of(STILL, y=[1]), {"cull": ssm.Action(rule=lambda x, u: x - now["cull"])})

    def income(path):
        return now["price"] * path.taken.sum()

    for now["price"] in (1.0, 3.0):
        assert result.expected_utility(income).loc["cull", "utility"] == 4 * now["price"]
    now["cull"] = 2.0
    with pytest.warns(ssm.ReliabilityWarning, match="other draws"):
        result.derive(lambda path: path.taken)


@pytest.mark.slow
def test_a_partition_counts_the_error_that_a_rule_passes_on_as_process_error():
    action = ssm.Action(rule=lambda x, u: x - 0.5 * u.previous("y"))
    parts = ssm.partition(fit_of(STILL, y=[1]), horizon=2, action=action, progress=False, key=0)
    np.testing.assert_allclose(parts.terms["process"], [0, 0.09], rtol=4 * np.sqrt(2 / 40_000))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"rule": lambda x, u: u["y"]}, r"before that row's y is observed. Read u.previous"),
        ({"rule": lambda x, u: u.previous("Y")}, "no column 'Y'. Did you mean 'y'"),
        ({"rule": lambda x, u: u.previous("y", 3)}, "no value so early"),
        ({"rule": lambda x, u: u.previous("y", 0)}, "lag must be a whole number"),
        ({"rule": eqx.Partial(lambda n, x, u: u.previous("y", n), np.array(1))}, "a fixed whole"),
        ({"rule": lambda x, u: u["price"]}, "A rule reads the input 'price'"),
        ({"inputs": {"cull": lambda x, u: x}}, "reads no input 'cull'"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises((ValueError, ssm.ModelError), match=message):
        weigh(fit_of(STILL, y=[1, 2]), {"one": ssm.Action(**action)})


def test_a_sweep_traces_its_rule_once_or_else_gives_it_each_levels_value():
    traced = []

    def cull(level):
        def rule(x, u):
            traced.append(level)
            return x - level

        return ssm.Action(rule=rule)

    def branching(level):
        return ssm.Action(rule=lambda x, u: x - level if level < 5 else x - 5)

    fit = fit_of(STILL, 10.0, y=[1])
    options = {"goal": ssm.Goal(below=3.5), "probability": 1, "horizon": 2, "draws": 4, "key": 0}
    assert ssm.sweep(fit, cull, range(30), **options).least == 4
    assert len(traced) < 10
    assert ssm.sweep(fit, branching, [3, 9], **options).scenarios["9"].draws[0, -1] == 0
