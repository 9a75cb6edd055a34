"""`mle(method="laplace")`, against the Kalman filter, dense algebra, quadrature and TMB."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ssm_jax as ssm
from benchmarks.reference_models import theta_logistic_process as theta_logistic
from ssm_jax import dist, models
from tests import oracles
from tests.cases import AR1, Census, Noisy, ar1_path, gaussian_series, series
from tests.filters.models import assert_mean
from tests.maximum_likelihood.models import Sum, maximum, mle_despite_doubts, positive, real
from tests.outside import shared_table

COUNTS = np.random.default_rng(1).poisson(np.exp(ar1_path(30))).astype(float)
COUNTS[7] = np.nan
POISSON = ssm.Model(AR1(a=real(), sigma=positive()), {"y": Census()})
START = {"a": 0.0, "sigma": 1.0}


def by_laplace(model, data, **options):
    return mle_despite_doubts(model, data, "laplace", **{"draws": 20, "key": 0} | options)


def dense(a, sigma, y=COUNTS):
    return oracles.laplace_poisson(y, a=a, sigma=sigma)[0]


def true(a, sigma, y=COUNTS):
    return oracles.poisson(y, a=a, sigma=sigma)[0]


def assert_is_the_top(result, log_likelihood, start, tolerance=1e-3):
    """Within a share of a standard error, as neither side has Monte Carlo error."""
    place, height, covariance = maximum(log_likelihood, start)
    table, se = result.summary(), np.sqrt(np.diag(covariance))
    np.testing.assert_array_less(np.abs(table["estimate"] - place), tolerance * se)
    np.testing.assert_allclose(table["se"], se, rtol=tolerance)
    assert abs(result.log_likelihood - height) < tolerance / 10


@pytest.fixture(scope="module")
def on_counts():
    return by_laplace(POISSON, series(y=COUNTS), starts=START, draws=1000)


@pytest.mark.slow
def test_counts_have_the_dense_approximations_maximum(on_counts):
    assert_is_the_top(on_counts, dense, [0.3, 0.5])
    assert not on_counts.doubts and "Laplace's; sampled" in str(on_counts)


@pytest.mark.slow
def test_the_sampled_error_is_the_gap_to_quadrature(on_counts):
    check, estimate = on_counts.settings["laplace"], on_counts.estimate
    assert abs(check["error"] - (true(**estimate) - dense(**estimate))) < 4 * check["error_se"]
    assert check["error_se"] < 0.1


@pytest.mark.slow
def test_each_path_is_drawn_given_its_parameters(on_counts):
    a, sigma = (on_counts.params[name][0, :300] for name in START)
    means = [oracles.poisson(COUNTS, a=x, sigma=s)[1] for x, s in zip(a, sigma, strict=True)]
    assert_mean(on_counts.states[0, :300] - np.array(means), 0.0)


@pytest.mark.slow
def test_a_loaded_result_profiles_the_laplace_likelihood(on_counts, tmp_path):
    on_counts.save(tmp_path / "top.nc")
    loaded = ssm.load(tmp_path / "top.nc", model=POISSON)
    assert loaded.settings["laplace"] == on_counts.settings["laplace"]
    found = loaded.profile("sigma", progress=False, key=1)
    for end in (found.lower, found.upper):
        best = optimize.minimize_scalar(lambda a, end=end: -dense(a, end), (0.2, 0.4))
        assert abs(on_counts.log_likelihood + best.fun - stats.chi2.ppf(0.95, 1) / 2) < 0.02
    with pytest.raises(ValueError, match="its own search"):
        loaded.profile("sigma", method=ssm.IF2(), key=1)


@pytest.mark.validate
def test_float32_and_searched_starts_give_the_same_maximum(float32):
    result = by_laplace(POISSON, series(y=COUNTS))
    assert_is_the_top(result, dense, [0.3, 0.5], tolerance=0.03)
    assert not result.doubts and len(result.starts) == 8


@pytest.mark.validate
def test_a_linear_gaussian_model_has_the_kalman_maximum_and_no_error():
    y = gaussian_series(60)
    y[[0, 20, 21]] = np.nan
    model = ssm.Model(AR1(a=real(), sigma=positive()), {"y": Noisy(positive())})
    result = by_laplace(model, series(y=y), starts=START)

    def kalman(a, sigma, tau):
        return oracles.gaussian(y, a=a, sigma=sigma, tau=tau)[0]

    assert_is_the_top(result, kalman, [0.3, 0.5, 0.6])
    assert abs(result.settings["laplace"]["error"]) < 1e-9 and not result.doubts


@pytest.mark.validate
def test_sites_of_unequal_length_add_up():
    y = {"north": COUNTS[:18], "south": COUNTS[18:]}
    frame = pd.DataFrame([(s, t, k) for s in y for t, k in enumerate(y[s])], columns=[*"sty"])
    result = by_laplace(POISSON, ssm.Data(frame, time="t", site="s"), starts=START)
    assert_is_the_top(result, lambda *x: sum(dense(*x, each) for each in y.values()), [0.3, 0.5])
    exact = sum(true(**result.estimate, y=each) for each in y.values())
    check = result.settings["laplace"]
    assert abs(result.log_likelihood + check["error"] - exact) < 4 * check["error_se"] < 0.4


@pytest.mark.validate
def test_the_theta_logistic_has_tmbs_maximum(precision):
    data = ssm.Data(shared_table("data/published/theta_logistic.csv"), time="t")
    result = by_laplace(theta_logistic.model(), data, starts={})
    table, se = result.summary(), np.array([0.2214, 0.4496, 0.0533, 0.3539, 0.1340])
    # The figures have four decimals, and the first state's wide normal is not quite flat.
    share = 2e-3 if precision == "float64" else 0.05
    gaps = table["estimate"] - [-2.6033, 0.7626, 6.7250, -4.7496, -3.1889]
    np.testing.assert_array_less(np.abs(gaps), share * se)
    np.testing.assert_allclose(table["se"], se, rtol=share)
    assert abs(result.log_likelihood + theta_logistic.TO_FLAT + 2.971193) < share / 10
    assert not result.doubts


class Seasons(ssm.Process):
    """A drifting level, beside 11 monthly effects and a law's that stay as they start."""

    sigma: ssm.Scalar

    def initial(self, u):
        return {"level": dist.Normal(2.0, 30.0), "effects": dist.Normal(jnp.zeros(12), 30.0)}

    def step(self, x, u):
        return {"level": dist.Normal(x["level"], self.sigma), "effects": x["effects"]}


class Killed(ssm.Observation):
    def observe(self, x, u):
        months = (jnp.arange(1, 12) == u["month"]) - 1.0 * (u["month"] == 12)
        effect = months @ x["effects"][:11] + u["law"] * x["effects"][11]
        return dist.Poisson(jnp.exp(x["level"] + effect))


@pytest.mark.validate
def test_the_van_drivers_have_the_published_maximum():
    table = shared_table("data/published/van_drivers.csv")
    data = series(**{name: table[name] for name in ("van_killed", "month", "law")})
    model = ssm.Model(Seasons(positive(0.1)), {"van_killed": Killed()})
    result = by_laplace(model, data, starts={}, draws=400)
    flat = result.log_likelihood + 13 * np.log(30 * np.sqrt(2 * np.pi))
    assert abs(result.estimate["sigma"] - 0.02440) < 2e-5 and abs(flat + 488.8707) < 2e-3
    assert_mean(result.states["effects"][0, :, -1, 11], -0.278)
    assert not result.doubts


@pytest.mark.validate
def test_a_bias_is_measured_and_warned_of():
    # Mostly zeros, from a wide state: each row's posterior is far from normal.
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(-2.0, 1.5, 200))).astype(float)
    model = ssm.Model(AR1(a=real(), c=0.0, sigma=positive()), {"y": Census()})
    result = by_laplace(model, series(y=y), starts=START)
    z, weights = np.polynomial.hermite_e.hermegauss(150)

    def by_quadrature(a, sigma):
        fits = stats.poisson.pmf(y[1:, None], np.exp(a + sigma * z))
        return np.log(fits @ weights / weights.sum()).sum()

    table, check = result.summary(), result.settings["laplace"]
    shifts = (maximum(by_quadrature, [-2, 1.5])[0] - table["estimate"]) / table["se"]
    assert any("biased" in doubt and "cloning" in doubt for doubt in result.doubts)
    # The check is one Newton step, so it has the sign and the size, but no more.
    ratios = pd.Series(check["shift"]) / shifts
    assert ((ratios > 0.5) & (ratios < 2)).all()


class Squared(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x**2, 0.3)


class Mirrored(AR1):
    def initial(self, u):
        return dist.Normal(0.0, 2.0)


@pytest.mark.validate
def test_a_second_mode_of_the_path_is_warned_of():
    y = (2 + np.cumsum(np.random.default_rng(0).normal(0, 0.15, 20))) ** 2
    model = ssm.Model(Mirrored(a=0.0, c=1.0, sigma=positive()), {"y": Squared()})
    result = by_laplace(model, series(y=y), starts={"sigma": 0.3})
    assert result.settings["laplace"]["other_mode"] == pytest.approx(0.5)
    assert "another mode" in result.doubts[0]


@pytest.mark.validate
def test_a_boundary_and_a_flat_direction_are_warned_of():
    result = by_laplace(POISSON, series(y=np.full(30, 3.0)), starts=START)
    assert list(result.summary()["note"]) == ["", "boundary"]
    model = ssm.Model(Sum(real(), real(), positive()), {"y": Census()})
    result = by_laplace(model, series(y=COUNTS), starts=START)
    assert list(result.summary()["note"]) == ["not estimable", "not estimable", ""]


def test_a_discrete_model_is_refused():
    sir = models.SIR(ssm.param(dist.LogNormal()), 0.5, population=763)
    with pytest.raises(ssm.ModelError, match=r'"laplace" cannot fit .* not a smooth.* Use "if2"\.'):
        ssm.mle(ssm.Model(sir, {"y": models.Poisson(of="I")}), series(y=[1, 3]), "laplace", key=0)


@jax.custom_jvp
def without_a_derivative(x):
    return x


@without_a_derivative.defjvp
def _refuse(primals, tangents):
    raise NotImplementedError


class Opaque(AR1):
    def step(self, x, u):
        return dist.Normal(without_a_derivative(self.a) + self.c * x, self.sigma)


class NotANumber(AR1):
    def step(self, x, u):
        return dist.Normal(self.a + self.c * x + jnp.sqrt(self.a - self.a), self.sigma)


@pytest.mark.validate
@pytest.mark.parametrize("process", [Opaque, NotANumber])
def test_differences_stand_in_for_a_gradient_that_does_not_exist(process):
    model = ssm.Model(process(a=real(), sigma=positive()), {"y": Census()})
    assert_is_the_top(by_laplace(model, series(y=COUNTS), starts=START), dense, [0.3, 0.5])
