import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.core import laws
from ssm_jax.core.problem import prepare
from ssm_jax.numerics.compile import jit
from tests import oracles
from tests.cases import gaussian_series, series
from tests.models.helpers import (
    assert_mean,
    moved,
    noise_free,
    path_density,
    ready,
    row,
    step_density,
    step_draws,
)

Z = np.float64(30.0)


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        (models.Exponential, {"r": 0.2}, 30 * np.exp(0.2)),
        (models.Gompertz, {"a": 1.0, "b": -0.3}, np.e * 30**0.7),
        (models.Ricker, {"a": 1.0, "b": -0.02}, 30 * np.exp(0.4)),
        (models.Ricker, {"r": 1.0, "K": 50}, 30 * np.exp(0.4)),
        (models.ThetaLogistic, {"r": 0.5, "K": 60, "theta": 2}, 30 * np.exp(0.375)),
        (models.BevertonHolt, {"r": np.log(3), "K": 60}, 45.0),
    ],
)
def test_growth_rules(kind, values, expected):
    process = ready(kind(**values, sigma=0.1))
    assert moved(process, Z, row(), np.array([2.0])) == pytest.approx(expected * np.exp(0.2))


def test_drivers_removals_and_second_lag_against_scipy():
    rain, cull, z = np.array([3.0, 9, 4, 8]), np.array([np.nan, 5, np.nan, 2]), [20.0, 25, 31, 28]
    data = series(count=[18, np.nan, 35, 30], rain=rain, cull=cull)
    values = {"a": 0.9, "b": -0.2, "b2": -0.1, "effect_rain": 0.3, "interaction_rain": -0.05}
    process = models.Gompertz(
        drivers=["rain"],
        interactions=["rain"],
        removals="cull",
        lags=2,
        initial=dist.Uniform(0, 50),
    )
    problem = prepare(ssm.Model(process, {"count": models.Poisson()}), data)
    assert set(problem.model.space.names) == {*values, "sigma"}
    z, previous = np.array(z), np.array([17.0, *z[:-1]])
    path = {"abundance": z, "previous": previous}
    got = path_density(problem.model, values | {"sigma": 0.2}, problem.rows, path)

    m, x = np.log(z[:-1] - [5, 0, 2]), stats.zscore(rain, ddof=1)[1:]
    location = 0.8 * m + 0.9 - 0.1 * np.log(previous[:-1]) + (0.3 - 0.05 * m) * x
    steps = stats.lognorm.logpdf(z[1:], 0.2, scale=np.exp(location)).sum()
    counts = stats.poisson.logpmf([18, 35, 30], z[[0, 2, 3]]).sum()
    assert got == pytest.approx(steps + counts - 2 * np.log(50))
    fixed = problem.model.with_params(values | {"sigma": 0.2}).process
    state = {"abundance": Z, "previous": Z / 2}
    assert noise_free(fixed, state, row(rain=1, cull=4))["previous"] == 30


def test_gompertz_likelihood_is_that_of_a_linear_gaussian_model():
    log_y = gaussian_series(12)
    process = models.Gompertz(a=0.3, b=-0.3, sigma=0.5, initial=dist.LogNormal(1.0, 0.8))
    model = ssm.Model(process, {"y": models.LogNormal(0.6)})

    def estimate(key):
        return ssm.particle_filter(model, series(y=np.exp(log_y)), key=key).log_likelihood

    estimates = jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), 100))
    assert_mean(np.exp(estimates + log_y.sum() - oracles.gaussian(log_y)[0]), 1.0)


@pytest.mark.parametrize("noise", ["median", "mean"])
def test_the_stationary_start_is_left_as_it_is_by_a_step(noise):
    process = ready(models.Gompertz(a=1.2, b=-0.3, sigma=0.4, initial="stationary", noise=noise))

    def two_rows(key):
        first, second = jax.random.split(key)
        x = laws.sample(process.initial(row()), first)
        return jnp.log(jnp.stack([x, laws.sample(process.step(x, row()), second)]))

    logs = jax.jit(jax.vmap(two_rows))(jax.random.split(jax.random.key(0), 100_000))
    mean = (1.2 - 0.08 * (noise == "mean")) / 0.3
    assert_mean(logs, mean)
    assert_mean((logs - mean) ** 2, 0.16 / 0.51)


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"sigma": 0.3, "noise": "mean"}, 900 * np.expm1(0.09)),
        ({"sigma": 12.0, "noise": "moments"}, 144.0),
        ({"sigma": 0, "demographic": True}, 30.0),
        ({"sigma": 0.3, "noise": "mean", "demographic": True}, 30 + 900 * np.expm1(0.09)),
    ],
)
def test_moments_of_the_noise(options, variance):
    process = ready(models.Exponential(r=0.0, **options))
    draws = np.asarray(step_draws(process, Z, row(), 100_000))
    assert_mean(draws, 30)
    assert_mean((draws - 30) ** 2, variance)
    assert np.all(draws % 1 == 0) == options.get("demographic", False)
    assert noise_free(process, Z, row()) == pytest.approx(30)


def test_autocorrelated_errors_have_the_stationary_ar1_likelihood():
    z = np.array([10.0, 14, 12, 19, 25, 22])
    process = models.Exponential(r=0.1, sigma=0.2, rho=0.6, initial=10.0)
    model = ssm.Model(process, {"z": ssm.Exact()})
    got = ssm.particle_filter(model, series(z=z), num_particles=2, key=0).log_likelihood
    covariance = 0.04 / 0.64 * 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    errors = stats.multivariate_normal(cov=covariance).logpdf(np.diff(np.log(z)) - 0.1)
    assert got == pytest.approx(errors - np.log(z[1:]).sum())


@given(z=st.floats(0, 1e4), excess=st.floats(0, 1e4), noise=st.floats(-6, 6))
def test_removing_everything_is_extinction_for_good(z, excess, noise):
    process = ready(models.Gompertz(a=2.0, b=-1.5, sigma=0.3, removals="cull"))
    dead = moved(process, np.float64(z), row(cull=z + excess), np.array([noise]))
    assert dead == 0
    assert moved(process, np.float64(dead), row(cull=0), np.array([noise])) == 0


def test_extinction_has_a_density_and_finite_gradients(precision):
    process = ready(models.Gompertz(a=2.0, b=-1.5, sigma=0.3, removals="cull"))
    density = [
        step_density(process, Z, row(cull=c), np.float64(z)) for c in (40, 0) for z in (0, 5)
    ]
    assert density[:3] == [0, -np.inf, -np.inf]
    assert np.isfinite(density[3])
    assert jax.jit(jax.grad(lambda z: moved(process, z, row(cull=40), np.ones(1))))(Z) == 0


def test_a_floor_keeps_the_population_alive():
    process = ready(models.Exponential(r=0.5, sigma=0.1, removals="cull", floor=2))
    assert noise_free(process, Z, row(cull=99)) == pytest.approx(2 * np.exp(0.5))


@jit
def _log_path_at(model, rows, key):
    fixed = model.with_params(model.space.sample(key))
    process, u = fixed.process, jax.tree.map(lambda leaf: leaf[1], rows)
    x = laws.draw(process.initial(u), laws.Noise(jnp.array([0.3, -0.4, 0.2])))
    z = process.quantity(laws.draw(process.step(x, u), laws.Noise(jnp.array([0.5, 0.1]))))
    return jnp.log(jnp.stack([z, fixed.observations["count"].observe(z, u).variance ** 0.5]))


@pytest.mark.parametrize(
    "process",
    [
        models.Gompertz(drivers=["rain"], interactions=["rain"], lags=2),
        models.Ricker(drivers=["rain"], interactions=["rain"], standardise=False),
        models.ThetaLogistic(drivers=["rain"], noise="moments"),
        pytest.param(models.Trend(drivers=["rain"], season=2.5), marks=pytest.mark.slow),
    ],
    ids=lambda process: type(process).__name__,
)
def test_default_priors_do_not_depend_on_units(process):
    count, rain = np.array([0.3, np.nan, 0.8, 1.1]), np.array([1.0, 0.4, -1.2, 0.1])
    results = []
    for data in (series(count=count, rain=rain), series(count=1e6 * count, rain=900 + 250 * rain)):
        model = ssm.Model(process, {"count": models.Normal()}).with_defaults(data)
        rows = ssm.Row(data.t, data.t, {"rain": data["rain"]}, {})
        results.append(_log_path_at(model, rows, jax.random.key(0)))
    np.testing.assert_allclose(results[1] - results[0], np.log(1e6), rtol=1e-8)


def test_defaults_are_frozen_once_set():
    model = ssm.Model(models.Ricker(drivers=["rain"]), {"count": models.NegativeBinomial()})
    first = model.with_defaults(series(count=[4, 0, 9], rain=[1, 2, 6]))
    assert first.space.names == ("b", "a", "effect_rain", "sigma", "size")
    assert first.with_defaults(series(count=[4, 0, 9, 900], rain=[1, 2, 6, 50])) is first


def test_defaults_can_be_taken_from_traced_data():
    def scaling(rain):
        data = ssm.Data.from_arrays({"count": rain + 1, "rain": rain})
        model = ssm.Model(models.Ricker(drivers=["rain"]), {"count": models.Normal()})
        process = model.with_defaults(data).process
        return *process.scaling["rain"], process.b.prior.below

    assert jax.jit(scaling)(np.array([1.0, 3.0, 5.0])) == pytest.approx((3, 2, 0.7 / 4))


def test_a_constant_driver_is_refused():
    with pytest.raises(ssm.DataError, match="'rain' is 2 at every step"):
        ready(models.Gompertz(drivers=["rain"]), rain=[2, 2, 2])


def test_without_counts_the_start_must_be_given():
    with pytest.raises(ssm.ModelError, match="give initial="):
        ready(models.Gompertz(), count=[np.nan] * 3)
    process = ready(models.Ricker(initial=50), count=[np.nan] * 3)
    assert process.b.prior.below == pytest.approx(0.7 / 50)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (models.Gompertz, {"drivers": ["rain"], "effect_rian": 1}, "mean 'effect_rain'"),
        (models.Gompertz, {"b": dist.Normal(0, 1)}, "wrap its prior"),
        (models.Gompertz, {"lags": 3}, "1 or 2"),
        (models.Gompertz, {"lags": 1, "b2": 0.1}, "needs lags=2"),
        (models.Gompertz, {"b": 0.1, "initial": "stationary"}, "-2 < b < 0"),
        (models.Gompertz, {"lags": 2, "initial": "stationary"}, "one lag"),
        (models.Ricker, {"initial": "stationary"}, "Only Gompertz"),
        (models.Ricker, {"a": 1, "K": 10}, "not a mixture"),
        (models.Ricker, {"K": -3}, "above 0"),
        (models.Ricker, {"interactions": ["rain"]}, "among the drivers"),
        (models.Exponential, {"noise": "means"}, "mean 'mean'"),
        (models.Exponential, {"sigma": -1}, "at least 0"),
        (models.Exponential, {"rho": 1.0}, "between -1 and 1"),
        (models.Exponential, {"rho": 0.5, "demographic": True}, "no demographic"),
    ],
)
def test_slips_are_refused(kind, options, message):
    with pytest.raises(ssm.ModelError, match=message):
        kind(**options)
