"""Gradient ascent on exact likelihoods, and what can be done with its result."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ssm_jax as ssm
from tests import oracles
from tests.cases import AR1, Noisy, ar1_path, gaussian_series, series, written
from tests.maximum_likelihood.models import Sum, maximum, mle_despite_doubts, positive, real

MODEL = ssm.Model(AR1(a=real(), sigma=positive()), {"y": Noisy()})
Y = np.where(np.arange(40) == 9, np.nan, gaussian_series(40))


def log_likelihood(a, sigma):
    return oracles.gaussian(Y, a=a, sigma=sigma)[0]


@pytest.fixture(scope="module")
def result():
    return ssm.mle(MODEL, series(y=Y), progress=False, key=0)


def test_the_estimate_and_its_covariance_are_scipys(result):
    place, height, covariance = maximum(log_likelihood, [0.3, 0.5])
    table, se = result.summary(), np.sqrt(np.diag(covariance))
    assert (result.method, result.log_likelihood_se, result.doubts) == ("gradient", 0, ())
    np.testing.assert_allclose(table["estimate"], place, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose([result.log_likelihood, result.aic], [height, 4 - 2 * height])
    # The interval of a positive parameter is symmetric on the log scale.
    z = np.array([-1.96, 1.96])
    wanted = [place[0] + z * se[0], place[1] * np.exp(z * se[1] / place[1])]
    np.testing.assert_allclose(table[["lower", "upper"]], wanted, rtol=1e-3)


def test_draws_are_normal_and_each_path_is_drawn_given_the_data(result):
    table, a, sigma = result.summary(), result.params["a"][0], result.params["sigma"][0]
    estimate, se = table.loc["sigma", ["estimate", "se"]]
    assert (
        stats.kstest(np.log(sigma), stats.norm(np.log(estimate), se / estimate).cdf).pvalue > 1e-3
    )
    solved = [oracles.gaussian(Y, a=x, sigma=y) for x, y in zip(a[:300], sigma, strict=False)]
    for row in (9, -1):
        mean, sd = np.array([(each[1][row], each[2][row]) for each in solved]).T
        assert stats.kstest((result.states[0, :300, row] - mean) / sd, "norm").pvalue > 1e-3


def test_it_feeds_a_forecast_and_a_partition(result):
    expected = result.params["a"] + 0.7 * result.final_state
    sd = np.sqrt(expected.var() + np.mean(result.params["sigma"] ** 2))
    first = ssm.forecast(result, horizon=1, draws=4000, key=1).summary().iloc[0]
    assert abs(first["mean"] - expected.mean()) < 4 * sd / np.sqrt(4000)
    total = ssm.partition(result, horizon=1, draws=4000, key=2).total
    assert np.ravel(total)[0] == pytest.approx(sd**2, rel=4 * np.sqrt(2 / 4000))


def test_the_profile_interval_is_scipys(result):
    def fall(sigma):
        best = optimize.minimize_scalar(lambda a: -log_likelihood(a, sigma))
        return result.log_likelihood + best.fun - stats.chi2.ppf(0.9, 1) / 2

    found, middle = result.profile("sigma", level=0.9, points=8, key=0), result.estimate["sigma"]
    wanted = optimize.brentq(fall, 0.01, middle), optimize.brentq(fall, middle, 3)
    np.testing.assert_allclose([found.lower, found.upper], wanted, rtol=3e-3)
    with pytest.raises(ssm.ModelError, match="Did you mean 'sigma'"):
        result.profile("sigm", key=0)


@pytest.mark.validate
def test_an_intercept_is_profiled_only_under_a_plain_prior():
    data, seen = series(y=np.exp(gaussian_series(40))), {"y": ssm.Exact()}
    default = ssm.mle(ssm.Model(ssm.models.Gompertz(), seen), data, progress=False, key=0)
    with pytest.raises(ssm.ModelError, match="give it a plain one"):
        default.profile("a", key=0)
    plain = ssm.mle(ssm.Model(ssm.models.Gompertz(a=real()), seen), data, progress=False, key=0)
    interval = plain.profile("a", points=8, key=0)
    assert interval.lower < default.estimate["a"] < interval.upper


def test_it_survives_a_file_and_refuses_an_update(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc")
    assert isinstance(loaded, ssm.MaximumLikelihood) and repr(loaded) == repr(result)
    pd.testing.assert_frame_equal(loaded.starts, result.starts)
    pd.testing.assert_frame_equal(loaded.covariance, result.covariance)
    with pytest.raises(ssm.ModelError, match="Maximise again"):
        loaded.update(series(y=[*Y, 1.0]), key=0)


def test_a_variance_of_zero_is_a_boundary_with_a_one_sided_profile():
    # Values that alternate about the mean leave nothing for a persistent state to explain.
    data = series(y=1 + 0.3 * (-1.0) ** np.arange(40))
    found = mle_despite_doubts(MODEL, data, key=0)
    assert list(found.summary()["note"]) == ["", "boundary"]
    assert len(found.doubts) == 1 and "sigma is on a boundary" in found.doubts[0]
    assert (
        list(found.summary()["se"].isna()) == [False, True] and np.ptp(found.params["sigma"]) == 0
    )
    with pytest.warns(ssm.ReliabilityWarning, match="on one side"):
        interval = found.profile("sigma", points=8, key=0)
    best = optimize.minimize_scalar(
        lambda a: -oracles.gaussian(data["y"], a=a, sigma=interval.upper)[0]
    )
    assert interval.lower == 0 and found.log_likelihood + best.fun == pytest.approx(1.92, abs=0.05)


@pytest.mark.slow
def test_mirror_images_are_said_to_be_equally_high():
    model = written(lambda self, x, u: ssm.dist.Normal(x + self.tau**2, 0.6), tau=real())
    found = mle_despite_doubts(model, series(y=Y + 4), starts={"tau": [-1.0, 1.0]}, key=0)
    (doubt,) = found.doubts
    assert f"equal height, {found.log_likelihood:.2f}, which differ in tau." in doubt


def test_a_search_that_is_cut_short_says_so():
    starts = {"a": np.linspace(3, 4, 8), "sigma": 0.1}
    found = mle_despite_doubts(MODEL, series(y=Y), ssm.Gradient(iterations=1), starts=starts, key=0)
    assert any("stopped short" in doubt for doubt in found.doubts)
    assert any("different maxima, or have not converged" in doubt for doubt in found.doubts)


@pytest.mark.slow
def test_only_the_sum_is_estimable_in_float32(float32):
    x = ar1_path(40)
    model = ssm.Model(Sum(real(), real(), positive()), {"x": ssm.Exact()})
    found = mle_despite_doubts(model, series(x=x), starts={"a": [0.0, 1.0]}, key=0)
    table, steps = found.summary(), x[1:] - 0.7 * x[:-1]
    assert len(found.doubts) == 1
    assert "a and b are not estimable separately, but near the estimate a + b is" in found.doubts[0]
    assert list(table["note"]) == ["not estimable", "not estimable", ""]
    np.testing.assert_allclose(table["estimate"].iloc[:2].sum(), steps.mean(), rtol=2e-3)
    np.testing.assert_allclose(table.loc["sigma", "se"], steps.std() / np.sqrt(78), rtol=1e-2)
    total = found.params["a"] + found.params["b"]
    assert total.std() == pytest.approx(steps.std() / np.sqrt(39), rel=4 / np.sqrt(2000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "clone"}, "Did you mean 'cloning'"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"starts": {"sigm": 1.0}}, "Did you mean 'sigma'"),
        ({"starts": {"sigma": -1.0}}, "'sigma' starts at -1.0"),
        ({"starts": {"a": [1, 2], "sigma": [1, 2, 3]}}, "must all agree"),
        ({"starts": {"a": np.ones((2, 2))}}, "have shape"),
        ({"method": ssm.IF2(perturbation={"b": 0.1})}, "no parameter 'b'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.mle(MODEL, series(y=Y), **options, key=0)


def test_models_without_a_maximum_to_find_are_refused():
    with pytest.raises(ssm.ModelError, match="nothing to estimate"):
        ssm.mle(ssm.Model(AR1(), {"y": Noisy()}), series(y=Y), key=0)
    nested = ssm.param(ssm.dist.Normal, given={"loc": real(), "scale": positive()})
    with pytest.raises(ssm.ModelError, match="'a' has a hierarchical prior"):
        ssm.mle(ssm.Model(AR1(a=nested), {"y": Noisy()}), series(y=Y), key=0)


@pytest.mark.validate
def test_a_ready_made_model_has_the_maximum_of_its_plainly_written_twin():
    data = ssm.Data(ssm.datasets.lynx()[:60], time="year")

    def fitted(**coefficients):
        model = ssm.Model(ssm.models.Gompertz(**coefficients), {"lynx": ssm.models.LogNormal(0.2)})
        return ssm.mle(model, data, draws=4000, key=0)

    ready = fitted()
    plain = fitted(a=ssm.param(ssm.dist.Normal(0, 5)), b=ssm.param(ssm.dist.Normal()))
    tables = (each.summary().drop(columns="note").sort_index() for each in (ready, plain))
    np.testing.assert_allclose(*tables, rtol=1e-3)
    # Growth at the typical abundance is a small difference of the two, so it shows any bend.
    weights = np.array([1, np.log(data["lynx"]).mean()])
    growth = weights @ np.array([ready.params["a"][0], ready.params["b"][0]])
    mean = weights @ [plain.estimate["a"], plain.estimate["b"]]
    sd = np.sqrt(weights @ plain.covariance.loc[["a", "b"], ["a", "b"]] @ weights)
    assert stats.kstest(growth, stats.norm(mean, sd).cdf).pvalue > 1e-3
