import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.forecasting import projection
from ssm_jax.uncertainty import centres
from tests import cases
from tests.forecasting import linear
from tests.forecasting.linear import EFFECT

SIZE = 4000
NORMAL = stats.zscore(stats.norm.ppf((np.arange(SIZE) + 0.5) / SIZE))
SHUFFLED = np.random.default_rng(0).permutation(NORMAL)


def assert_near(parts, time, **expected):
    for name, value in expected.items():
        found, error = parts.terms.loc[time, name], parts.mcse.loc[time, name]
        assert abs(found - value) <= 4 * error + 1e-12, name


def test_analytic_and_simulated_agree_on_a_linear_model_with_small_variances():
    c, x = 0.8 + 0.002 * NORMAL, 2 + 0.01 * (0.8 * SHUFFLED - 0.6 * NORMAL)
    fit = linear.fit_of(c, 0.005, x)
    rain = ssm.Ensemble([[0.99, 0.99], [1.01, 1.01]])
    analytic, simulated = (
        ssm.partition(fit, horizon=2, inputs={"rain": rain}, method=method, key=0)
        for method in ("analytic", "factorial")
    )
    # x2 = c^2 x + (1 + c) e rain + c s z1 + s z2
    by_x, by_c = 0.8**2, 2 * 0.8 * x.mean() + EFFECT
    spread = np.cov(np.tile(x, 10), np.tile(c, 10))
    exact = [by_x**2 * spread[0, 0], by_c**2 * spread[1, 1], 2 * by_x * by_c * spread[0, 1]]
    found = analytic.terms.loc[2003, ["initial", "parameter", "initial:parameter"]]
    np.testing.assert_allclose(found, exact, rtol=1e-9)
    assert_near(analytic, 2003, driver=(1.8 * EFFECT * 0.01) ** 2, process=1.64 * 0.005**2)
    np.testing.assert_allclose(analytic.terms.sum(axis=1), analytic.total)
    # What first order leaves out is smaller by the relative spread, under 1%.
    np.testing.assert_allclose(analytic.shares, simulated.shares[analytic.terms.columns], atol=0.01)
    np.testing.assert_allclose(analytic.total, simulated.total, rtol=0.01)


class Squared(ssm.Process):
    def initial(self, u):
        return dist.Normal()

    def step(self, x, u):
        return dist.Poisson(x**2)


def test_they_part_on_a_nonlinear_model_with_counts():
    x = 2 + 2 * SHUFFLED
    fit = ssm.Fit.from_draws(ssm.Model(Squared(), {}), cases.series(y=[1]), final_state=x)
    analytic = ssm.partition(fit, horizon=1, method="analytic", key=0)
    simulated = ssm.partition(fit, horizon=1, key=0)
    assert analytic.terms.loc[2, "initial"] == pytest.approx((2 * 2) ** 2 * 4, rel=1e-4)
    assert simulated.terms.loc[2, "initial"] == pytest.approx(np.var(x**2), rel=1e-4)
    assert simulated.total[2] > 1.4 * analytic.total[2]
    assert_near(analytic, 2, process=4)


class Scaled(ssm.Observation):
    gain: ssm.Scalar
    tau: ssm.Scalar

    def observe(self, x, u):
        return dist.Normal(self.gain * x, self.tau)


@pytest.mark.parametrize("method", ["nested", "analytic"])
def test_split_sources_and_observation_error_under_an_action(method):
    c, sigma, gain, tau = (ssm.param(dist.HalfNormal()) for _ in range(4))
    model = ssm.Model(linear.Linear(c, sigma), {"y": Scaled(gain, tau)})
    rng = np.random.default_rng(1)
    sizes = {"c": (0.8, 0.2), "sigma": (0.4, 0.1), "gain": (2.0, 0.3), "tau": (0.5, 0.3)}
    params = {name: abs(rng.normal(*size, 40_000)) for name, size in sizes.items()}
    fit = ssm.Fit.from_draws(model, linear.data(), params=params, final_state=np.full(40_000, 4))
    parts = ssm.partition(
        fit,
        horizon=1,
        inputs={"rain": 0.0},
        stream="y",
        action=ssm.Action(rule=lambda x, u: x / 2, inputs={"rain": linear.rain(1)}),
        method=method,
        split=["parameter", "rain"],
        key=0,
    )
    # y = gain (2 c + e rain + sigma z) + tau z
    by_c, by_rain, noise, mean = 0.4**2, (EFFECT * 0.6) ** 2, 0.4**2 + 0.1**2, 1.6 + EFFECT
    nested = method == "nested"
    gain_squared = 4 + 0.09 * nested
    expected = {
        "initial": 0,
        "parameter[c]": 4 * by_c,
        "parameter[gain]": 0.09 * (mean**2 + by_c * nested),
        "driver[rain]": gain_squared * by_rain,
        "process": gain_squared * noise,
        "observation": 0.5**2 + 0.3**2,
    }
    assert parts.sources == tuple(expected)
    assert_near(parts, 2002, **expected)
    assert (parts.shapley is None) == nested
    np.testing.assert_allclose(parts.shares.sum(axis=1), 1)
    assert "parameter[gain]" in repr(parts)


class Regimes(ssm.Process):
    """Stays in its regime, but for a small chance of entering the last."""

    weights: ssm.Scalar

    def initial(self, u):
        return {"regime": dist.Categorical(jnp.ones(3) / 3), "level": 0.0, "sum": 1.0}

    def step(self, x, u):
        moves = 0.9 * jnp.eye(3)[x["regime"]] + jnp.array([0, 0, 0.1])
        level = jnp.array([1.0, 50.0, 3.0])[x["regime"]]
        return {"regime": dist.Categorical(moves), "level": level, "sum": self.weights.sum()}


@pytest.mark.slow
def test_categories_and_simplexes_are_held_at_values_they_can_take():
    regime = np.where(stats.norm.ppf(0.6) > SHUFFLED, 0, 2)
    model = ssm.Model(Regimes(ssm.param(dist.Dirichlet(np.ones(3)))), {})
    state = {"regime": regime, "level": 0 * NORMAL, "sum": 0 * NORMAL}
    weights = np.random.default_rng(0).dirichlet([0.3] * 3, SIZE)
    fit = ssm.Fit.from_draws(
        model, cases.series(y=[1]), params={"weights": weights}, final_state=state
    )
    options = {"horizon": 2, "centre": "median", "quantity": lambda x: x["level"] * x["sum"]}
    order = ["process", "initial", "parameter", "driver"]
    parts = ssm.partition(fit, method="nested", order=order, key=0, **options)
    # From the likeliest regime, 0, the level is 3 rather than 1 one time in ten.
    assert_near(parts, 3, process=4 * 0.1 * 0.9, initial=4 * (0.46 * 0.54 - 0.09), parameter=0)
    with pytest.raises(ssm.ModelError, match="category"):
        ssm.partition(fit, method="analytic", key=0, **options)


def test_the_centre_of_correlation_factors_is_one_too():
    angles = np.array([0.2, 0.5, 1.4])
    factors = np.array([[[1, 0], [np.sin(a), np.cos(a)]] for a in angles])
    model = ssm.Model(Regimes(ssm.param(dist.LKJCholesky(2))), {})
    state = dict.fromkeys(["regime", "level", "sum"], np.zeros(3))
    fit = ssm.Fit.from_draws(
        model, cases.series(y=[1]), params={"weights": factors}, final_state=state
    )
    future, _ = projection.project(fit, fit.problem(), 1, {}, projection.Target(None, None), 0)
    factor = centres.centre_of(*centres.with_float_states(future), "mean").params["weights"]
    np.testing.assert_allclose(np.diag(factor @ factor.T), 1)
    assert factor[1, 0] == pytest.approx(np.tanh(np.arctanh(np.sin(angles)).mean()))


def test_a_ready_made_model_with_sites_in_single_precision(float32):
    frame = {"park": [*"aabb"], "year": [2000, 2001] * 2, "count": 100.0}
    process = models.Exponential(r=ssm.param(dist.Normal(), sites="separate"), sigma=0.1)
    model = ssm.Model(process, {"count": models.Poisson()})
    params = {"r": 0.05 * np.c_[NORMAL, SHUFFLED]}
    data = ssm.Data(pd.DataFrame(frame), "year", site="park")
    fit = ssm.Fit.from_draws(model, data, params=params, final_state=np.tile([100, 200], (SIZE, 1)))
    parts = ssm.partition(fit, horizon=1, stream="count", method="analytic", key=0)
    lognormal = np.exp(0.01) * np.expm1(0.01)
    assert_near(parts, ("b", 2002), parameter=100, process=200**2 * lognormal, observation=200)
    assert_near(parts, ("total", 2002), process=50_000 * lognormal, observation=300)


def test_heavy_tails_are_reported():
    fit = ssm.Fit.from_draws(
        ssm.Model(Squared(), {}), cases.series(y=[1]), final_state=np.exp(3 * SHUFFLED - 6)
    )
    with pytest.warns(ssm.ReliabilityWarning) as caught:
        ssm.partition(fit, horizon=1, key=0)
    first, second = (str(each.message) for each in caught)
    assert 'centre="median"' in first
    assert "extreme draws" in second


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "analytical"}, "Did you mean 'analytic'"),
        ({"order": ["initial"]}, "goes with"),
        ({"method": "nested", "order": ["initial"]}, "name each of"),
        ({"split": "sigma"}, "'sigma' is neither"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.partition(linear.fit(), horizon=2, inputs={"rain": linear.rain(2)}, key=0, **options)
