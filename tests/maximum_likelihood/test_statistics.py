"""The statistics that are worked out on the host, on surfaces and draws whose truth is known."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax.maximum_likelihood import curvature, estimability, if2
from ssm_jax.maximum_likelihood.coordinates import Coordinates
from ssm_jax.maximum_likelihood.estimator import Trace
from ssm_jax.maximum_likelihood.profile import smooth_profile
from ssm_jax.maximum_likelihood.surface import LogLikelihood

NAMES = ["a", "b", "s"]
ALL = np.ones(3, bool)
COORDINATES = Coordinates(NAMES, NAMES, ["a", "b", "log(s)"], ~ALL, None, np.zeros(3), np.ones(3))
INFORMATION = np.array([[50.0, 45, 5], [45, 50, 0], [5, 0, 20]])


def clone_draws(information, prior_mean=0.0, prior_precision=0.1):
    """Exact draws for a normal likelihood that peaks at 0, under a normal prior."""
    rng, found = np.random.default_rng(0), {}
    for count in (1, 4, 16):
        covariance = np.linalg.inv(count * information + prior_precision * np.eye(3))
        mean = covariance @ np.full(3, prior_precision * prior_mean)
        found[count] = rng.multivariate_normal(mean, covariance, (4, 2000))
    return found


def test_clones_give_the_inverse_information_and_falling_variances():
    draws = clone_draws(INFORMATION)
    shape = estimability.from_clones(draws, ALL)
    assert not shape.flat.size
    whitened = shape.root.T @ INFORMATION @ shape.root
    np.testing.assert_allclose(whitened, np.eye(3), atol=4 * np.sqrt(2 / 8000))
    table = {k: np.array(v) for k, v in estimability.diagnostics(draws, NAMES).items()}
    falling = np.isfinite(table["expected"])
    np.testing.assert_allclose(table["value"][falling], table["expected"][falling], rtol=0.1)
    assert table["value"][table["statistic"] == "r_squared"].max() < 0.005
    heavy = estimability.diagnostics({1: draws[1] ** 3}, NAMES)
    assert heavy["value"][heavy["statistic"].index("r_squared")] > 0.1


@given(st.sampled_from([-3, -2, -1, -0.5, 0.5, 1, 2, 3]))
def test_the_estimable_combination_is_named(weight):
    seen = np.array([[1, weight, 0], [0, 0, 1]])
    shape = estimability.from_clones(clone_draws(50 * seen.T @ seen), ALL)
    size = "" if abs(weight) == 1 else f"{abs(weight)} "
    assert estimability.describe_flat(shape.flat, COORDINATES) == (
        "a and b are not estimable separately, but near the estimate "
        f"a {'-' if weight < 0 else '+'} {size}b is"
    )


def test_an_unused_parameter_is_named_alone():
    shape = estimability.from_clones(clone_draws(np.diag([50.0, 50, 0])), ALL)
    assert estimability.describe_flat(shape.flat, COORDINATES) == "s is not estimable"


def test_the_priors_pull_is_the_true_bias():
    draws = clone_draws(50 * np.eye(3), prior_mean=3, prior_precision=20)
    log_prior = -10 * np.sum((draws[16].reshape(-1, 3) - 3) ** 2, axis=1)
    pull = estimability.prior_pull(draws, log_prior, estimability.from_clones(draws, ALL))
    np.testing.assert_allclose(pull, 3 * 20 / 820 * np.sqrt(50), rtol=0.1)


@given(st.lists(st.floats(-6, 1), min_size=3, max_size=3))
def test_a_noisy_surface_is_measured_in_any_units(exponents):
    units, rng, key = 10.0 ** np.array(exponents), np.random.default_rng(0), jax.random.key(0)

    class Bowl:
        def log_likelihoods(self, points, key):
            z = points / units
            return -0.5 * np.sum(z @ INFORMATION * z, axis=1) + 0.05 * rng.normal(size=len(z))

    level, at = LogLikelihood(0.0, 0.0, 0.05), np.zeros(3)
    scales = curvature.probe_scales(Bowl(), COORDINATES._replace(spread=ALL * 9), at, level, key)
    np.testing.assert_allclose(scales / units, np.diag(INFORMATION) ** -0.5, rtol=0.1)
    root = curvature.from_quadratic_fit(Bowl(), at, scales, ALL, level, key).root / units[:, None]
    np.testing.assert_allclose(root.T @ INFORMATION @ root, np.eye(3), atol=0.25)


@pytest.mark.parametrize("run_sd", [3.0, 100.0])
def test_the_noise_of_a_poor_filter_is_not_taken_for_curvature(run_sd):
    rng, key, at = np.random.default_rng(0), jax.random.key(0), np.zeros(3)

    class Bowl:
        def log_likelihoods(self, points, key):
            return -0.5 * np.sum(points**2, axis=1) + run_sd * rng.normal(size=len(points))

    # The log of a mean of such runs lies well above a usual one.
    level, wide = LogLikelihood(1.5 * run_sd, run_sd, run_sd), COORDINATES._replace(spread=ALL * 99)
    scales = np.array([curvature.probe_scales(Bowl(), wide, at, level, key) for _ in range(100)])
    # A probe stops at a bend of 2.3 sd, which noise of 0.87 sd reaches 0.7% of the time, and it
    # makes about three probes before the true bend shows.
    assert np.mean(np.abs(np.log(scales)) > np.log(2)) < 0.02 + 4 * np.sqrt(0.02 / scales.size)


def test_if_one_start_is_noisy_each_ends_at_its_best_passes():
    # It climbs, stays at the top of 0 for 20 passes, and then freezes 30 units down.
    course, wobble = np.repeat([-9.0, 0.0, 1.0], [22, 20, 60]), (-1.0) ** np.arange(102)
    heights = np.array([0.1 * wobble, 0.5 * wobble, 0.5 * wobble, np.full(102, -np.inf)])

    def measure(points, number):
        found = np.where(points[:, 0] < -5, np.nan, -30 * points[:, 0] ** 2)
        return np.where(np.arange(4) == 2, -np.inf, found)

    ends = if2.averaged(Trace(np.tile(course[:, None], (4, 1, 1)), heights), measure)
    np.testing.assert_allclose(ends[:, 0], [0, 0, 1, 1], atol=1e-4)


def test_passes_that_only_noise_tells_apart_are_averaged():
    rng = np.random.default_rng(0)
    trace = Trace(rng.normal(size=(400, 100, 1)), 5 * rng.normal(size=(400, 100)))
    ends = if2.averaged(trace, lambda points, _: 5 * rng.normal(size=len(points)))
    # Lognormal weights leave about 100 / e passes; the best stretch alone would be 5.
    assert np.mean(ends**2) < np.e / 100 * (1 + 4 * np.sqrt(2 / ends.size))


@pytest.mark.parametrize("passes", [1, 14, 100])
def test_a_short_or_quiet_search_ends_at_the_mean_of_its_last_fifth(passes):
    course = np.arange(passes)
    heights = (-1.0) ** course * (0.1 if passes == 100 else 9.0)
    end = if2.averaged(Trace(course[None, :, None], heights[None]), pytest.fail)
    assert end == {1: 0, 14: 12.5, 100: 89.5}[passes]


def test_a_noisy_profile_is_widened_by_more_than_noise_moves_it():
    rng, x, fine = np.random.default_rng(0), np.linspace(-4, 4, 16), np.linspace(-4, 4, 401)
    noisy = [
        smooth_profile(x, -0.5 * x**2 + 0.5 * e, 0.95, False) for e in rng.normal(size=(150, 16))
    ]
    inside = [fine[curve(fine) >= curve(fine).max() - cutoff] for curve, cutoff in noisy]
    # Noise moves the interval. With a standard error of 1, its squared half-width is z^2 (1 + v),
    # and it keeps its coverage if v is at least the variance of that move.
    moved = np.mean([each[[0, -1]].mean() ** 2 for each in inside])
    added = np.mean([2 * cutoff / stats.chi2.ppf(0.95, 1) - 1 for _, cutoff in noisy])
    # No smoother beats a quadratic through all the points, and a local one costs a few times that.
    least = 0.5**2 / np.sum(x**2)
    assert least < moved < added < 10 * least


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ssm.Cloning, {"clones": (4, 2)}),
        (ssm.Cloning, {"clones": 1.5}),
        (ssm.Cloning, {"sampler": "pmmh"}),
        (ssm.IF2, {"cooling": 0}),
        (ssm.IF2, {"perturbation": {"a": -1}}),
        (ssm.Gradient, {"optimiser": "adam"}),
        (ssm.Gradient, {"after": "if2"}),
    ],
)
def test_bad_settings_are_refused(kind, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        kind(**options)
