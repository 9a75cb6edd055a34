import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.stattools import acf

import ssm_jax as ssm
from ssm_jax import checks, dist
from ssm_jax.checks.normal_scores import position_in
from ssm_jax.checks.residual import autocorrelation
from ssm_jax.models.populations import multiplicative
from ssm_jax.numerics.compile import jit_unoptimised
from tests import cases
from tests.checks import exact

KINDS = ["observation", "process", "one_step"]
DRAWS = 20


def test_observation_and_process_residuals_are_the_standardised_errors(correct):
    x, y = correct.states.reshape(4000, -1)[::8], correct.data["y"]
    seen = checks.residuals(correct, key=0)
    np.testing.assert_allclose(seen.draws["y"], (y - x) / 0.6, atol=1e-8)
    np.testing.assert_allclose(checks.residuals(correct, raw=True, key=0).draws["y"], y - x)
    steps = checks.residuals(correct, "process", key=0).draws["state"]
    np.testing.assert_allclose(steps[:, 1:], (x[:, 1:] - 0.3 - 0.7 * x[:, :-1]) / 0.5, atol=1e-8)
    assert np.isnan(steps[:, 0]).all()
    assert seen.summary().loc[1901, "mean"] == pytest.approx(np.mean(y[1] - x[:, 1]) / 0.6)


def test_one_step_residuals_are_the_exact_innovations(correct):
    y = correct.data["y"]
    mean, sd = np.array([exact.predicted(y[:row]) for row in range(len(y))]).T
    # No paths are needed.
    found = checks.residuals(
        dataclasses.replace(correct, states=None), "one_step", draws=DRAWS, key=0
    )
    pit, expected = stats.norm.cdf(found.draws["y"]), stats.norm.cdf(y, mean, sd)
    assert np.array_equal(np.isnan(pit[0]), np.isnan(y))
    limit = stats.t.isf(1e-3 / len(y), DRAWS - 1)
    # A rank among 1,000 has a bias of up to 1/1,000.
    assert (
        np.nanmax(abs(pit.mean(0) - expected) - limit * pit.std(0, ddof=1) / np.sqrt(DRAWS)) < 1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_correct_model_passes(correct, kind):
    found = checks.residuals(correct, kind, draws=DRAWS, key=0)
    assert found.findings == () and "white noise" in repr(found) and "<table" in found._repr_html_()
    band = found.autocorrelation(1).iloc[0]
    assert band["noise_high"] - band["noise_low"] == pytest.approx(3.92 / np.sqrt(147), rel=0.1)


@pytest.mark.parametrize("kind", ["process", "one_step"])
def test_autocorrelated_process_errors_are_caught(autocorrelated, kind):
    with warnings.catch_warnings():
        # The filter may well struggle with data that the model does not suit.
        warnings.filterwarnings("ignore", "Fewer than")
        found = checks.residuals(autocorrelated, kind, draws=DRAWS, key=0)
    assert "autocorrelated: 0." in found.findings[0] and "at lag 1 " in found.findings[0]


def test_autocorrelated_observation_errors_are_caught_one_step_ahead(alternating):
    found = checks.residuals(alternating, "one_step", draws=DRAWS, key=0)
    assert "autocorrelated" in found.findings[0]


@pytest.mark.parametrize("kind", ["observation", "one_step"])
def test_overdispersion_is_caught(overdispersed, kind):
    assert "vary more" in checks.residuals(overdispersed, kind, draws=DRAWS, key=0).findings[-1]


def test_a_collapsed_filter_is_reported(correct):
    y = correct.data["y"].copy()
    y[20] = 30
    with pytest.warns(ssm.ReliabilityWarning, match="first at year 1920"):
        checks.residuals(exact.fit_to(y), "one_step", draws=DRAWS, key=0)


@jit_unoptimised
def _places(make, values):
    keys = jax.random.split(jax.random.key(0), len(values))
    return jax.vmap(lambda value, key: position_in(make(), value, key))(values, keys)


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: dist.Poisson(0.7), stats.poisson(0.7)),
        (lambda: dist.NegativeBinomial2(3.0, 0.5), stats.nbinom(0.5, 1 / 7)),
        (lambda: dist.Binomial(3, 0.2), stats.binom(3, 0.2)),
        (lambda: dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (lambda: multiplicative.LogNormal(2.0, 0.5, 1.0), stats.lognorm(0.5, scale=2 * np.e)),
        (
            lambda: dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1, 1.5], [1.5, 4]])),
            stats.multivariate_normal([0, 0], [[1, 1.5], [1.5, 4]]),
        ),
        (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
        (lambda: dist.Bernoulli(0.2), stats.bernoulli(0.2)),
    ],
)
def test_scores_of_a_laws_own_draws_are_standard_normal(make, truth):
    rng = np.random.default_rng(0)
    scores = _places(make, truth.rvs(size=3000, random_state=rng) * 1.0).score(rng)
    assert stats.kstest(scores.reshape(3000, -1)[:, -1], "norm")[1] > 1e-3


def test_scores_reach_far_into_both_tails(precision):
    place = _places(lambda: dist.Normal(0.0, 1.0), np.array([-20.0, 20.0]))
    np.testing.assert_allclose(place.score(np.random.default_rng(0)), [-20, 20], rtol=1e-6)


@given(st.integers(0, 1000), st.integers(8, 40))
def test_autocorrelation_is_the_usual_one_and_keeps_sites_apart(seed, rows):
    series = np.random.default_rng(seed).gamma(2, size=rows)
    padded = np.r_[series, np.nan, np.nan]
    for panel in ([series], [series, series], [padded, padded * np.nan]):
        np.testing.assert_allclose(
            autocorrelation(np.array([panel]), 5)[0], acf(series, nlags=5)[1:]
        )


def test_a_lag_without_pairs_has_no_autocorrelation():
    series = np.where(np.arange(20) % 2, np.nan, np.arange(20.0))
    found = checks.Residuals("observation", {"y": series[None]}, False, cases.series(y=series), {})
    assert found.autocorrelation(2)["p_value"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("kind", "options", "names"),
    [
        ("observation", {"streams": "young+old"}, ["young", "old"]),
        ("process", {}, ["classes[0]", "classes[1]", "level"]),
        pytest.param(
            "one_step",
            {"streams": ["young+old", "level/m"]},
            ["young", "old", "level/m"],
            marks=pytest.mark.validate,
        ),
    ],
)
def test_sites_vectors_counts_and_exact_streams(herd, kind, options, names):
    found = checks.residuals(herd, kind, draws=2, num_particles=2000, key=0, **options)
    assert list(found.draws) == names
    for name, values in found.draws.items():
        missing = np.isnan(herd.data[name]) if kind != "process" else ~herd.data.real_rows
        assert np.array_equal(np.isnan(values[0, :, 1:]), missing[:, 1:])
        assert stats.kstest(values[0][~np.isnan(values[0])], "norm")[1] > 1e-3
    assert found.summary().index.names == ["park", "variable", "year"]
    assert list(found.spread().index) == names


def test_what_cannot_be_given_is_named(herd, correct):
    with pytest.raises(ssm.ModelError, match=r"'level/m' .* It is exact"):
        checks.residuals(herd, streams="level/m", key=0)
    with pytest.raises(ssm.ModelError, match=r"from_draws .* no process residuals"):
        checks.residuals(dataclasses.replace(correct, states=None), "process", key=0)
    with pytest.raises(ValueError, match="Did you mean 'one_step'"):
        checks.residuals(correct, "one-step", key=0)
    steady = ssm.Model(ssm.models.Exponential(r=0.1, sigma=0), {"y": cases.Noisy()})
    fit = exact.fit_of(steady, cases.series(y=[1, 2]), np.ones((1, 2, 2)))
    with pytest.raises(ssm.ModelError, match="Exponential has no process error"):
        checks.residuals(fit, "process", key=0)
