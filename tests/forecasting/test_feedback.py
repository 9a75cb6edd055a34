"""No value is made up, leaked or reused: observed columns that the model reads, blanks, plates."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from tests import cases
from tests.cases import written

DRAWS = 4000


def assert_normal(draws, mean, sd):
    assert np.all(abs(np.mean(draws, axis=0) - mean) < 4.5 * sd / np.sqrt(len(draws)))
    assert np.all(abs(np.std(draws, axis=0) / sd - 1) < 4.5 / np.sqrt(2 * len(draws)))


def driven():
    """The state is half the last observation, so `y` is an autoregression with sd 0.6."""
    return written(initial=lambda self, u: 0.0, step=lambda self, x, u: 0.5 * u.previous("y"))


def spread(steps):
    return 0.6 * np.sqrt(np.cumsum(0.25 ** np.arange(steps)))


def test_a_step_feeds_on_the_simulated_observations_not_the_tables():
    made = ssm.simulate(driven(), cases.series(y=[9, 50, np.nan, -50]), draws=DRAWS, key=1)
    y = made.observations["y"]
    np.testing.assert_allclose(made.states[:, 1:], 0.5 * y[:, :-1])
    assert_normal(y, 0, spread(4))


def test_a_site_that_ended_early_catches_up_on_its_own_draws():
    table = {"t": [1, 2, 1, 2, 3], "y": [0, 8, 0, 0, -4], "pond": list("aabbb")}
    data = ssm.Data(table, "t", site="pond")
    fit = ssm.Fit.from_draws(driven(), data, final_state=np.zeros((4, 2)))
    draws = ssm.forecast(fit, horizon=2, stream="y", draws=DRAWS, progress=False, key=2).draws
    assert_normal(draws[:, 0], np.array([2, 1]), spread(3)[1:])
    assert_normal(draws[:, 1], np.array([-2, -1]), spread(2))


@pytest.mark.slow
def test_checks_and_partitions_feed_too():
    data = cases.series(y=[9, 50, -50])
    assert_normal(ssm.checks.prior_predictive(driven(), data, key=3).replicates["y"], 0, spread(3))
    fit = ssm.Fit.from_draws(driven(), data, final_state=np.zeros(4))
    found = ssm.partition(fit, horizon=2, stream="y", progress=False, key=4)
    for source, right in {"process": 0.09, "observation": 0.36}.items():
        assert abs(found.terms[source].iloc[1] - right) < 4.5 * right * np.sqrt(2 / 40_000)


class Echo(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(2 * u["y"], 0.3)


def echoed():
    """`echo` comes first, but reads `y`."""
    return ssm.Model(
        cases.AR1(ssm.param(dist.Normal(0, 1e-3)), 0.0, 0.8), {"echo": Echo(), "y": cases.Noisy()}
    )


def test_a_stream_is_drawn_after_one_that_it_reads():
    seen = ssm.simulate(echoed(), 2, draws=DRAWS, key=5).observations
    assert_normal(seen["echo"] - 2 * seen["y"], 0, 0.3)


def test_a_stream_that_reads_itself_is_simulated_with_a_warning():
    model = written(observe=lambda self, x, u: dist.Normal(x, 0.1 * u["y"]))
    with pytest.warns(ssm.ReliabilityWarning, match="'y' is observed.*the table's values"):
        ssm.simulate(model, cases.series(y=[1, 2]), key=0)


@pytest.mark.validate
def test_a_backtest_does_not_see_the_future_of_a_stream_unless_it_is_known():
    y = np.random.default_rng(0).normal(size=12)
    data, options = cases.series(y=y, echo=2 * y), {"origins": [9], "horizon": 3, "key": 0}
    for more, law in [
        ({}, stats.norm(0, np.hypot(2, 0.3))),
        ({"known": "y", "streams": "echo"}, stats.norm(2 * y[9:], 0.3)),
    ]:
        scores = ssm.backtest(echoed(), data, progress=False, **options, **more).scores
        found = scores.query("forecaster == 'model' and variable == 'echo'")["log_score"]
        # A mean of 4,000 kernels of sd 0.3, at a density of at least 0.08.
        error = np.sqrt(1 / (2 * np.sqrt(np.pi) * 0.3 * 0.08) / DRAWS)
        np.testing.assert_allclose(found, -law.logpdf(2 * y[9:]), atol=4 * error)


def test_only_the_inputs_of_missing_columns_may_be_blank():
    def observe(self, x, u):
        return dist.Normal(x, jnp.stack([u["a_sd"], u["b_sd"]]))

    model = written(observe, stream=("a", "b"))
    table = {"a": [1, 2, 3], "b": [1, np.nan, 3], "a_sd": [1, 2, 1], "b_sd": [1, np.nan, 1]}
    prepare(model, cases.series(**table))
    with pytest.raises(ssm.DataError, match="'a_sd' is blank at time 2") as raised:
        prepare(model, cases.series(**table | {"a_sd": [1, np.nan, 1]}))
    assert (raised.value.column, raised.value.time) == ("a_sd", 2)


def test_a_factor_counts_once_in_nested_and_subsampled_plates():
    def joint():
        with numpyro.plate("outer", 2), numpyro.plate("inner", 10, subsample_size=3):
            ssm.numpyro_factor("series", written(), cases.series(y=[0.4]))

    found = numpyro.infer.util.log_density(numpyro.handlers.seed(joint, 0), (), {}, {})[0]
    assert found == pytest.approx(stats.norm(1, 1).logpdf(0.4))
