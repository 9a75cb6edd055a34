import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm_jax as ssm
from ssm_jax import dist, kalman_filter
from ssm_jax.core.problem import prepare
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import LAGGED, LAGGED_DATA, Y, written
from tests.outside import shared_table


@pytest.mark.parametrize("method", ["standard", "square_root", "extended", "unscented"])
def test_lags_drivers_and_missing_components_agree_with_statsmodels(method):
    result, exact = (
        kalman_filter(LAGGED, LAGGED_DATA, method=method),
        models.lagged_by_statsmodels(),
    )
    for ours, theirs in [
        (result.log_likelihood_increments, exact.llf_obs),
        (result.filtered_mean["now"], exact.filtered_state[0]),
        (result.predicted_mean["past"], exact.predicted_state[1, :-1]),
        (result.filtered_sd["now"] ** 2, exact.filtered_state_cov[0, 0]),
        (result.predicted_covariance, exact.predicted_state_cov.T[:-1]),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
    assert result.log_likelihood_increments[4] == 0


@given(
    st.floats(-1.5, 1.5),
    st.floats(0, 3),
    st.floats(0.05, 3),
    st.lists(st.floats(-5, 5) | st.just(np.nan), min_size=7, max_size=7),
)
def test_the_likelihood_is_that_of_the_joint_normal(c, sigma, tau, later):
    model, y = ssm.Model(AR1(c=c, sigma=sigma), {"y": Noisy(tau)}), [0.4, *later]
    expected = oracles.gaussian(y, c=c, sigma=sigma, tau=tau)[0]
    assert kalman_filter(model, series(y=y)).log_likelihood == pytest.approx(expected, rel=1e-7)


def test_first_and_second_derivatives_survive_gaps_and_a_singular_covariance():
    model = ssm.Model(
        models.Lagged(ssm.param(dist.Normal())), {("a", "b"): models.Pair(), "c": models.Surveyed()}
    )
    rows = prepare(model, LAGGED_DATA).rows
    slope = jax.grad(lambda c: ssm.filters.kalman_log_likelihood(model.with_params({"c": c}), rows))
    first, second = jax.jit(lambda c: jax.jvp(slope, (c,), (1.0,)))(0.9)
    low, mid, high = (models.lagged_by_statsmodels(0.9 + h).llf for h in (-1e-4, 0, 1e-4))
    assert first == pytest.approx((high - low) / 2e-4, rel=1e-6)
    assert second == pytest.approx((high - 2 * mid + low) / 1e-8, rel=1e-5)


def test_a_lognormal_model_is_solved_on_the_log_scale_and_reported_on_its_own():
    model = ssm.Model(models.Gompertz(), {"y": models.Proportional()})
    result = kalman_filter(model, series(y=np.exp(Y)))
    log_likelihood, mean, sd = oracles.gaussian(Y)
    last = stats.lognorm(sd[-1], scale=np.exp(mean[-1]))
    assert result.log_likelihood == pytest.approx(log_likelihood - np.nansum(Y))
    assert (result.mean[-1], result.filtered_sd[-1]) == pytest.approx((last.mean(), last.std()))


def test_the_redstart_likelihood_is_the_published_one():
    y = np.log(shared_table("data/redstart.csv").iloc[:, -1].to_numpy(float))
    a, c, sigma = 0.3929, 0.7934, 0.09726**0.5
    model = written(
        lambda x, u: dist.Normal(a + c * x, sigma),
        lambda x, u: dist.Normal(x, 0.2315**0.5),
        lambda u: dist.Normal(a / (1 - c), sigma / (1 - c**2) ** 0.5),
    )
    assert kalman_filter(model, series(y=y)).log_likelihood == pytest.approx(-28.4959, abs=1e-4)


def test_an_exact_stream_pins_the_state_and_must_agree_with_a_known_start():
    process = written(lambda x, u: dist.Normal(0.5 * x, 1.0), initial=lambda u: 2.0).process
    model = ssm.Model(process, {"y": ssm.Exact()})
    result = kalman_filter(model, series(y=[2, np.nan, 3]))
    assert result.log_likelihood == pytest.approx(stats.norm(0.5, 1.25**0.5).logpdf(3))
    np.testing.assert_allclose(result.mean, [2, 1, 3])
    alone = jax.jit(lambda data: kalman_filter(model, data).log_likelihood)
    assert alone(series(y=[2, np.nan, 3])) == pytest.approx(result.log_likelihood)
    assert alone(series(y=[2.5, np.nan, 3])) == -np.inf
    with pytest.warns(ssm.ReliabilityWarning, match="time 1, where 'y' is 2.5"):
        assert kalman_filter(model, series(y=[2.5, np.nan, 3])).log_likelihood == -np.inf


def test_sites_of_unequal_length_add_up():
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    model = ssm.Model(AR1(a=ssm.param(dist.Normal(), sites="separate")), {"y": Noisy()})
    result = kalman_filter(model, ssm.Data(frame, "t", site="site"), params={"a": [0.3, -1.0]})
    expected = oracles.gaussian(Y)[0] + oracles.gaussian(Y[:3], a=-1.0)[0]
    assert result.log_likelihood == pytest.approx(expected)
    data = ssm.Data(frame, "t", site="site")
    alone = jax.jit(lambda a: kalman_filter(model, data, params={"a": a}).log_likelihood)
    assert alone(np.array([0.3, -1.0])) == pytest.approx(expected)


def test_a_long_precise_series_is_filtered_and_sampled_in_float32(float32):
    y = (0.1 * np.random.default_rng(0).normal(size=10_000).cumsum()).astype(np.float32)
    model, data = ssm.Model(AR1(0.0, 1.0, 0.1), {"y": Noisy(1e-4)}), series(y=y)
    exact = UnobservedComponents(y.astype(float), "llevel", loglikelihood_burn=0)
    exact.ssm.initialize_known(np.ones(1), np.full((1, 1), 0.64))
    for method in ("standard", "square_root"):
        result = kalman_filter(model, data, method=method)
        assert result.log_likelihood == pytest.approx(exact.loglike([1e-8, 0.01]), rel=1e-5)
        np.testing.assert_allclose(result.filtered_sd, 1e-4, rtol=1e-3)
    rows = prepare(model, data).rows
    path = jax.jit(lambda key: ssm.filters.simulation_smoother(model, rows, key))(jax.random.key(0))
    assert stats.kstest((np.asarray(path) - y) / 1e-4, "norm").pvalue > 1e-3


def test_the_square_root_filter_keeps_digits_that_a_covariance_cannot_hold(float32):
    model = written(
        lambda x, u: x,
        lambda x, u: dist.Normal(x[0] + x[1], 1e-2),
        lambda u: dist.Normal(0.0, 100.0).expand((2,)),
    )
    y = 1 + 1e-2 * np.random.default_rng(0).normal(size=8)
    expected = stats.multivariate_normal(np.zeros(8), 2e4 + 1e-4 * np.eye(8)).logpdf(y)
    result = kalman_filter(model, series(y=y), method="square_root")
    assert result.log_likelihood == pytest.approx(expected, abs=0.02)


def test_the_extended_filter_linearises_counts_about_the_running_mean():
    result = kalman_filter(models.POISSON, series(y=models.COUNTS), method="extended")
    mean, variance = 1.0, 0.64
    for t, count in enumerate(models.COUNTS):
        if not np.isnan(count):
            variance = 1 / (1 / variance + np.exp(mean))
            mean += variance * (count - np.exp(mean))
        assert (result.mean[t], result.filtered_sd[t] ** 2) == pytest.approx((mean, variance))
        mean, variance = 0.3 + 0.7 * mean, 0.49 * variance + 0.25


def test_the_ensemble_filter_tends_to_the_exact_one():
    def run(key):
        return kalman_filter(LAGGED, LAGGED_DATA, method="ensemble", num_members=4000, key=key)

    result, exact = jax.vmap(run)(jnp.arange(30)), models.lagged_by_statsmodels()
    models.assert_mean(result.log_likelihood, exact.llf)
    models.assert_mean(result.filtered_mean["now"], exact.filtered_state[0])
    models.assert_mean(result.filtered_sd["now"] ** 2, exact.filtered_state_cov[0, 0])
    models.assert_mean(result.predicted_sd["now"] ** 2, exact.predicted_state_cov[0, 0, :-1])


SIMULATED = ssm.Model(models.Simulated(), {"y": Noisy()})
DISCRETE = written(lambda x, u: dist.Poisson(x + 1.0), initial=lambda u: dist.Poisson(3.0))


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (models.POISSON, {}, ssm.ModelError, "stream 'y' is not normal.*particle"),
        (SIMULATED, {"method": "extended"}, ssm.ModelError, "Simulated.*ensemble"),
        (SIMULATED, {"method": "unscented"}, ssm.ModelError, "unscented.*Simulated.*ensemble"),
        (DISCRETE, {"method": "ensemble"}, ssm.ModelError, "discrete.*particle_filter"),
        (SIMULATED, {"method": "ensemble"}, TypeError, "key="),
        (SIMULATED, {"method": "squareroot"}, ValueError, "Did you mean 'square_root'"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(model, options, error, message):
    with pytest.raises(error, match=message):
        kalman_filter(model, series(y=models.COUNTS), **options)
