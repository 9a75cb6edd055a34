"""`ssm.forecast_draws`, against closed forms, quadrature and `ssm.forecast`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from tests import oracles
from tests.cases import AR1, Census, Noisy, series, written
from tests.core.sites import panels
from tests.filters.models import COUNTS, GAUSSIAN, Y, assert_mean
from tests.forecasting import linear

ONE_ROW = series(y=[1.0])


class Delayed(ssm.Process):
    """With no noise, so that a forecast shows which times and inputs it read."""

    def initial(self, u):
        return dist.Normal(0.0, 1.0)

    def step(self, x, u):
        return x + u["rain"] + 10 * u.previous("rain") + u.t * u.dt + u["year"]


@pytest.mark.slow
def test_a_fit_gives_the_draws_of_the_forecast():
    fit = linear.fit(50)
    asked = {"horizon": 3, "inputs": {"rain": linear.rain(3)}, "stream": "y", "draws": 128}
    ours = ssm.forecast_draws(fit.model, fit.data, fit, **asked, key=4)
    theirs = ssm.forecast(fit, **asked, progress=False, key=4)
    np.testing.assert_allclose(ours.draws, theirs.draws, rtol=1e-12)
    np.testing.assert_allclose(ours.log_weights, -np.log(128))


def test_gradients_of_moments_are_those_of_the_closed_form(float32):
    def square(c, sigma, x, rain, key):
        params, asked = {"c": c, "sigma": sigma}, {"horizon": 2, "inputs": {"rain": rain}}
        found = ssm.forecast_draws(
            linear.model(), linear.data(), x, params=params, **asked, draws=50, key=key
        )
        return jnp.mean(found.draws[:, 1] ** 2)

    def exact(c, sigma, x, rain):
        mean = c * (c * x + linear.EFFECT * rain[0]) + linear.EFFECT * rain[1]
        return mean**2 + sigma**2 * (1 + c**2)

    at, free = (0.8, 0.4, 2.0, jnp.array([1.0, -0.5])), (0, 1, 2, 3)
    each = jax.vmap(jax.value_and_grad(square, free), (None, None, None, None, 0))
    found, expected = jax.jit(each)(*at, jnp.arange(200)), jax.value_and_grad(exact, free)(*at)
    jax.tree.map(assert_mean, found, expected)


@pytest.mark.validate
def test_a_gradient_passes_through_the_weights_of_a_filter_of_counts():
    def ahead(c, key):
        model, data = ssm.Model(AR1(c=c), {"y": Census()}), series(y=COUNTS)
        filtered = ssm.particle_filter(model, data, num_particles=2000, key=key)
        draws, log_weights = ssm.forecast_draws(model, data, filtered, horizon=1, key=key + 1000)
        return jnp.exp(log_weights) @ draws[:, 0]

    def exact(c):
        return oracles.poisson(np.append(COUNTS, np.nan), c=c)[1][-1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ahead), (None, 0)))(0.7, jnp.arange(100))
    assert_mean(values, exact(0.7))
    assert_mean(slopes, (exact(0.7001) - exact(0.6999)) / 2e-4)


@pytest.mark.validate
def test_a_posterior_brings_its_parameters_and_weights():
    model = ssm.Model(AR1(a=ssm.param(dist.Normal(0.0, 0.5))), {"y": Noisy()})
    found = ssm.posterior(model, series(y=Y), draws=2048, key=0)
    draws, log_weights = ssm.forecast_draws(model, series(y=Y), found, horizon=2, key=1)
    grid = {"a": np.linspace(-2.5, 2.5, 51)}
    table = oracles.posterior(oracles.gaussian, [*Y, np.nan, np.nan], grid, lambda a: -2 * a**2)[0]
    mean, sd = table.iloc[-1]
    assert abs(np.exp(log_weights) @ draws[:, 1] - mean) < 4.5 * sd / np.sqrt(found.ess)
    np.testing.assert_allclose(log_weights, found.log_weights, atol=1e-12)


def test_copies_share_a_weight_and_an_impossible_draw_spoils_no_gradient():
    def ahead(c):
        model, weights = ssm.Model(AR1(0.0, c, 0.0), {"y": Noisy()}), jnp.log(jnp.array([1, 0, 3]))
        start = jnp.array([2.0, jnp.nan, 6.0])
        found = ssm.forecast_draws(
            model, ONE_ROW, start, log_weights=weights, horizon=1, draws=7, key=0
        )
        return jnp.exp(found.log_weights) @ found.draws[:, 0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(ahead))(0.5), (2.5, 5.0))


@pytest.mark.parametrize("is_traced", [False, True])
def test_each_site_goes_on_from_its_own_last_time_and_inputs(is_traced):
    table = {"site": list("aaabb"), "year": [2, 4, 6, 2, 4], "y": 1.0, "rain": [1, 2, 3, 4, 5]}
    model, data = ssm.Model(Delayed(), {"y": Noisy()}), ssm.Data(table, "year", site="site")

    def ahead(data, rain):
        inputs = {"rain": {"a": rain, "b": 0.0}}
        return ssm.forecast_draws(model, data, np.zeros(2), horizon=2, inputs=inputs, key=0).draws

    found = (jax.jit(ahead) if is_traced else ahead)(data, np.array([0.5, 0.25]))
    steps = [[0.5 + 30 + 3 * 8, 0.25 + 5 + 3 * 10], [50 + 3 * 6, 3 * 8]]
    np.testing.assert_allclose(found[0], np.cumsum(steps, axis=1))


def test_traced_times_are_refused_where_their_labels_matter():
    def ahead(data):
        inputs = {"rain": pd.Series([1.0, 2.0], [1, 2])}
        params = {"c": 0.5, "sigma": 0.1}
        return ssm.forecast_draws(
            linear.model(), data, 0.0, params=params, horizon=2, inputs=inputs, key=0
        )

    with pytest.raises(ssm.DataError, match="close over the table"):
        jax.jit(ahead)(linear.data())


@pytest.mark.validate
def test_the_particles_of_each_site_keep_their_weights():
    table = {"site": list("aabb"), "year": [1, 2, 1, 2], "y": [3.0, 3.0, -1.0, -1.0]}
    data = ssm.Data(table, "year", site="site")
    model = ssm.Model(AR1(0.0, 1.0, 0.0), {"y": Noisy()})
    filtered = ssm.particle_filter(model, data, num_particles=50, jitter=0, key=0)
    draws, log_weights = ssm.forecast_draws(model, data, filtered, horizon=1, key=1)
    np.testing.assert_allclose((np.exp(log_weights) * draws[..., 0]).sum(0), filtered.mean[:, -1])


@pytest.mark.slow
def test_linked_sites_need_one_weight_for_a_draw():
    model, data = ssm.Model(panels.GoodYears(), {"y": panels.Seen()}), panels.table()
    particles = np.zeros((len(data.sites), 4))
    state = ssm.filters.FilterState(*[particles] * len(ssm.filters.FilterState._fields))
    assert ssm.forecast_draws(model, data, state, horizon=1, key=0).log_weights.shape == (4,)
    state = state._replace(log_weights=np.eye(*particles.shape))
    with pytest.raises(ssm.ModelError, match="several blocks"):
        ssm.forecast_draws(model, data, state, horizon=1, key=0)


def slope(make, start=1.0, **options):
    def loss(theta):
        x = start(theta) if callable(start) else start
        return ssm.forecast_draws(make(theta), ONE_ROW, x, horizon=2, **options, key=0).draws.sum()

    return jax.jit(jax.grad(loss))(0.7)


def counted(theta):
    return ssm.Model(AR1(c=theta), {"y": Census()})


def births(self, x, u):
    return dist.Poisson(self.c * x)


def coin(self, key, x, u):
    return x + jax.random.bernoulli(key, self.c)


def with_method(theta, **method):
    return ssm.Model(type("Mine", (AR1,), method)(c=theta), {"y": Noisy()})


@pytest.mark.parametrize(
    ("make", "options", "culprit"),
    [
        (counted, {"stream": "y"}, "Stream 'y'"),
        (lambda c: with_method(c, step=births), {}, "Mine"),
        (lambda c: with_method(c, simulate=coin), {}, "Mine"),
        (lambda _: with_method(0.7, step=births), {"start": lambda x: x}, "Mine"),
    ],
)
def test_a_gradient_through_a_discrete_draw_is_refused(make, options, culprit):
    with pytest.raises(ssm.ModelError, match=f"{culprit} makes a discrete draw"):
        slope(make, **options)


def test_discrete_draws_that_do_not_depend_on_the_parameter_are_allowed():
    class Shocked(AR1):
        def initial(self, u):
            return {"level": dist.Normal(0.0, 1.0), "shocks": dist.Poisson(3.0)}

        def step(self, x, u):
            return {"level": x["level"] + self.c * x["shocks"], "shocks": dist.Poisson(3.0)}

    def level(c):
        model = written(lambda self, x, u: dist.Normal(x["level"])).with_process(Shocked(c=c))
        start = {"level": 0.0, "shocks": 1}
        found = ssm.forecast_draws(model, ONE_ROW, start, horizon=2, draws=500, key=0)
        return found.draws["level"][:, 1]

    assert_mean(jax.jit(jax.jacfwd(level))(0.7), 1 + 3)


def test_a_changed_quantity_is_not_served_from_the_cache():
    factor = [1.0]

    def quantity(x):
        return factor[0] * x

    def ahead():
        return ssm.forecast_draws(GAUSSIAN, ONE_ROW, 1.0, horizon=1, quantity=quantity, key=0).draws

    first, factor[0] = ahead(), 2.0
    np.testing.assert_allclose(ahead(), 2 * first)


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (np.zeros((3, 2)), {}, "must hold the model's state"),
        ({"x": 1.0}, {}, "must hold the model's state"),
        (np.zeros(3), {"params": {"c": np.ones(4), "sigma": 1}}, "numbers of draws must agree"),
        (np.zeros(3), {"log_weights": np.zeros((3, 2))}, r"log_weights has the shape \(3, 2\)"),
        (0.0, {"params": {"c": 1.0}}, "sigma has only a prior"),
        (0.0, {"inputs": {}}, "reads the input 'rain'"),
        (0.0, {"stream": "z"}, "no stream 'z'"),
    ],
)
def test_mistakes_are_named(start, options, message):
    usual = {"params": {"c": 0.5, "sigma": 1.0}, "inputs": {"rain": 0.0}, "horizon": 2, "key": 0}
    with pytest.raises((ssm.DataError, ssm.ModelError), match=message):
        ssm.forecast_draws(linear.model(), linear.data(), start, **usual | options)
