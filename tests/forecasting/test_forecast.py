import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from tests import cases
from tests.forecasting import linear
from tests.forecasting.linear import DRAWS, fit_of


def ahead(fit, rain, **options):
    return ssm.forecast(fit, horizon=3, inputs={"rain": rain}, draws=DRAWS, key=0, **options)


def test_states_observations_and_probabilities_match_the_normal():
    fit, rain = fit_of([0.5] * 2, 0.4, 2.0), [1.0, -1.0, 3.0]
    mean = np.array([1.7, 0.15, 2.175])
    variance = 0.16 * np.cumsum(0.25 ** np.arange(3))
    for stream, sd in [(None, np.sqrt(variance)), ("y", np.sqrt(variance + 0.36))]:
        future = ahead(fit, rain, stream=stream)
        table = future.summary()
        assert table.index.tolist() == [2002, 2003, 2004]
        assert table.columns.tolist() == ["mean", "sd", "q025", "q50", "q975"]
        assert (abs(table["mean"] - mean) < 4 * sd / np.sqrt(DRAWS)).all()
        assert (abs(table["sd"] - sd) < 4 * sd / np.sqrt(2 * DRAWS)).all()
        between = np.diff(stats.norm(mean, sd).cdf([[0.0], [2.0]]), axis=0)[0]
        assert (abs(future.probability(above=0, below=2) - between) < 2 / np.sqrt(DRAWS)).all()


def test_each_draw_keeps_its_state_with_its_parameters():
    future = ahead(fit_of([2.0, 0.5], 0.0, [1.0, 4.0]), 0.0)
    assert {tuple(path) for path in future.draws} == {(2, 4, 8), (2, 1, 0.5)}


def test_each_draw_takes_one_whole_member():
    members = np.array([[1.0, 2, 3], [10, 20, 30], [-1, -2, -3]])
    paths = ahead(fit_of([0.0] * 2, 0.0, 0.0), ssm.Ensemble(members)).draws / linear.EFFECT
    found, counts = np.unique(paths.round(9), axis=0, return_counts=True)
    np.testing.assert_array_equal(found, members[[2, 0, 1]])
    assert stats.chisquare(counts).pvalue > 1e-3


class Follows(ssm.Process):
    def initial(self, u):
        return {"gap": 0.0, "lagged": 0.0, "clock": jnp.zeros(2)}

    def step(self, x, u):
        clock = jnp.stack([u.t, u.dt])
        return {"gap": u["a"] - u["b"], "lagged": u.previous("a"), "clock": clock}


def test_named_members_pair_up_and_rows_know_their_past():
    frame = pd.DataFrame(
        {"week": pd.to_datetime(["2020-01-06", "2020-01-13"]), "a": [4, 5], "b": 0}
    )
    state = {"gap": [0.0], "lagged": [0.0], "clock": [[0.0, 0.0]]}
    fit = ssm.Fit.from_draws(ssm.Model(Follows(), {}), ssm.Data(frame, "week"), final_state=state)
    runs = pd.DataFrame({"p": 1.0, "q": 2.0}, pd.date_range("2020-01-06", periods=9, freq="7D"))
    inputs = {"a": ssm.Ensemble(runs), "b": ssm.Ensemble(runs[["q", "p"]])}
    future = ssm.forecast(fit, horizon=2, inputs=inputs, draws=50, key=0)
    assert (future.draws["gap"] == 0).all()
    assert {tuple(path) for path in future.draws["lagged"]} == {(5, 1), (5, 2)}
    np.testing.assert_array_equal(future.draws["clock"][0], [[14, 7], [21, 7]])
    assert future.summary().loc[("clock[0]", "2020-01-27"), "mean"] == 21


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, r"'rain'.*year 2002"),
        ({"rain": [1.0, 2.0]}, r"'rain' has no value for year 2004"),
        ({"rain": [1.0, np.nan, 2.0]}, r"'rain' has no value for year 2003"),
        ({"rain": pd.Series({2002: 1.0, 2004: 1.0})}, r"'rain' has no value for year 2003"),
        ({"rain": pd.Series([1.0, 2.0, 3.0])}, "index"),
        ({"rain": ssm.Ensemble([[1, 2, 3], [1, np.nan, 3]])}, "year 2003 in member 2"),
        ({"rain": ssm.Ensemble(np.ones((3, 20)))}, "20 values a member"),
        ({"rain": np.ones((5, 3))}, "Ensemble"),
        ({"Rain": 1.0}, "Did you mean 'rain'"),
    ],
)
def test_bad_inputs_are_named(inputs, message):
    with pytest.raises(ssm.DataError, match=message):
        ssm.forecast(fit_of(0.5, 0.4, 2.0), horizon=3, inputs=inputs, key=0)


def test_overflow_is_counted_and_reported():
    model = ssm.Model(cases.AR1(0.0, ssm.param(dist.Normal(0, 1)), 0.1), {"y": cases.Census()})
    params = {"c": [0.5, 0.5, 0.5, 1e200]}
    fit = ssm.Fit.from_draws(model, cases.series(y=[1]), params=params, final_state=np.ones(4))
    with pytest.warns(ssm.ReliabilityWarning, match="100 of 400 draws overflowed.*time 2"):
        future = ssm.forecast(fit, horizon=3, stream="y", draws=400, key=0)
    assert future.num_failed.tolist() == [100, 100, 100]
    assert np.nanmin(future.draws) >= 0
    assert np.isfinite(future.summary()).all().all()


def test_sites_that_ended_early_catch_up_before_the_total():
    frame = pd.DataFrame({"park": [*"aaabb"], "year": [2000, 2001, 2002, 1999, 2000], "y": 1.0})
    model = ssm.Model(
        cases.AR1(ssm.param(dist.Normal(), sites="separate"), 1.0, 0.0), {"y": cases.Noisy()}
    )
    data = ssm.Data(frame, "year", site="park")
    fit = ssm.Fit.from_draws(model, data, params={"a": [[1, 10]]}, final_state=[[0, 100]])
    mean = ssm.forecast(fit, horizon=2, draws=2, key=0).summary()["mean"].unstack()
    assert mean.columns.tolist() == [2003, 2004]
    assert mean.loc[["a", "b", "total"]].to_numpy().tolist() == [[1, 2], [130, 140], [131, 142]]


@pytest.mark.parametrize(
    ("params", "state", "message"),
    [
        ({"c": [1.0]}, [1.0], "no draws of 'sigma'"),
        ({"c": [1.0], "sigma": [1.0], "sigma2": [1.0]}, [1.0], "no parameter 'sigma2'"),
        ({"c": [1.0], "sigma": [1.0]}, [1.0, 2.0], "must all agree"),
        ({"c": [np.nan], "sigma": [1.0]}, [1.0], "nan"),
    ],
)
def test_from_draws_refuses_what_does_not_fit(params, state, message):
    with pytest.raises(ValueError, match=message):
        ssm.Fit.from_draws(linear.model(), linear.data(), params=params, final_state=state)


def test_simulation_matches_the_prior_predictive_moments():
    model = ssm.Model(cases.AR1(a=ssm.param(dist.Normal(0.3, 0.4))), {"y": cases.Noisy()})
    drawn = ssm.simulate(model, 2, draws=DRAWS, key=0)
    state_variance = 0.4**2 + (0.7 * 0.8) ** 2 + 0.5**2
    y = np.asarray(drawn.observations["y"])
    assert stats.kstest(y[:, 0], stats.norm(1.0, 1.0).cdf).pvalue > 1e-3
    assert stats.kstest(y[:, 1], stats.norm(1.0, np.sqrt(state_variance + 0.36)).cdf).pvalue > 1e-3
    slope = np.polyfit(drawn.params["a"], drawn.states[:, 1], 1)[0]
    assert abs(slope - 1) < 4 * 0.75 / 0.4 / np.sqrt(DRAWS)
    np.testing.assert_array_equal(drawn.draw(3).to_frame()["y"], y[3])
    with pytest.raises(IndexError, match="no draw 20000"):
        drawn.draw(DRAWS)
    with pytest.raises(ValueError, match="only one"):
        drawn.draw(3).draw(0)


def test_simulation_at_fixed_values_works_under_vmap():
    model = ssm.Model(cases.AR1(a=ssm.param(dist.Normal())), {"y": cases.Noisy()})
    states = jax.vmap(lambda a: ssm.simulate(model, 3, params={"a": a}, key=0).states)(
        jnp.eye(2)[0]
    )
    np.testing.assert_allclose(states[0] - states[1], [0, 1, 1.7], atol=1e-12)
