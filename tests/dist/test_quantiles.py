"""The exact error of each sampler, from where its draws jump as the noise grows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ssm_jax.dist import quantiles

MEANS = [1e-9, 1e-3, 0.1, 1, 2, 3, 4, 5, 5.5, 5.999, *np.arange(6, 9, 0.25), 10, 14, 20, 50, 1e3]
PROBS = [1e-6, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.45, 0.5]
LARGEST_VARIANCE = {"float32": 1e6, "float64": 1e8}


def total_variations(quantile, laws, arguments):
    """The distance of `quantile(Z, *arguments[i])` from `laws[i]`, found by bisection."""
    counts = [np.arange(max(law.ppf(1e-10) - 1, 0), law.isf(1e-10) + 1) for law in laws]
    sizes = [len(k) for k in counts]

    @jax.jit
    def last_noise_at_or_under(k, *arguments):
        def halve(_, bounds):
            middle = (bounds[0] + bounds[1]) / 2
            under = quantile(middle, *arguments) <= k
            return jnp.where(under, middle, bounds[0]), jnp.where(under, bounds[1], middle)

        return jax.lax.fori_loop(0, 45, halve, (jnp.full_like(k, -9), jnp.full_like(k, 9)))[0]

    z = last_noise_at_or_under(np.concatenate(counts), *np.repeat(arguments, sizes, axis=0).T)
    cdfs = np.split(special.ndtr(np.asarray(z, float)), np.cumsum(sizes)[:-1])
    gaps = (cdf - law.cdf(k) for cdf, law, k in zip(cdfs, laws, counts, strict=True))
    return np.array([np.abs(np.diff(gap, prepend=0, append=0)).sum() / 2 for gap in gaps])


def test_poisson_total_variation(precision):
    rates = [*MEANS, 1e5, LARGEST_VARIANCE[precision]]
    errors = total_variations(quantiles.poisson, list(map(stats.poisson, rates)), np.c_[rates])
    assert errors.max() < 5e-5, dict(zip(rates, errors, strict=True))


def test_binomial_total_variation(precision):
    cases = [(n, m / n) for m in MEANS for n in {max(np.ceil(m / p), 1) for p in PROBS}]
    cases = [(n, p) for n, p in cases if n <= 2**24]
    cases += [(n, p) for n in range(1, 40) for p in (0.25, 0.5, 0.6, 0.97)]
    cases += [(4 * LARGEST_VARIANCE[precision], 0.5)]
    laws = [stats.binom(*case) for case in cases]
    errors = total_variations(quantiles.binomial, laws, [(n, p, 1 - p) for n, p in cases])
    assert errors.max() < 5e-5, (cases[errors.argmax()], errors.max())


def test_gamma_total_variation():
    """A draw combines two quantiles, so its error is at most the sum of theirs."""
    z, shape = np.linspace(-8, 8, 2001), np.geomspace(1e-3, 1e6, 60)[:, None]
    boosted = np.exp(quantiles.log_gamma_ratio(z, 8.5, shape)) * (shape + 1)
    exponential = quantiles.log_gamma_ratio(0.0, 8.5, 1.0) - quantiles.log_gamma_ratio(0.0, -z, 1.0)
    for draws, law in [(boosted, stats.gamma(shape + 1)), (exponential, stats.expon())]:
        assert np.abs(np.diff(law.cdf(draws) - special.ndtr(z))).sum(-1).max() / 2 < 1.5e-5
    assert (np.diff(boosted) > 0).all()


def test_rare_counts_keep_their_relative_accuracy(precision):
    for rate, count in [(1e-9, 0), (1e-3, 1), (0.5, 7), (3.0, 15)]:
        z = -special.ndtri(stats.poisson.sf(count, rate) * np.array([1.01, 0.99]))
        assert quantiles.poisson(z, rate).tolist() == [count, count + 1]


NOISE = np.linspace(-9, 9, 4001)


@given(st.floats(-4, 9))
def test_poisson_rises_with_the_noise(log_rate):
    draws = np.asarray(quantiles.poisson(NOISE, 10**log_rate))
    assert draws[0] >= 0 and (np.diff(draws) >= 0).all() and (draws == draws.round()).all()


def test_binomial_rises_with_the_noise_and_stays_in_range():
    p = np.linspace(0, 1, 101)[:, None]
    for n in [*range(0, 60, 3), 100, 300, 10**4, 10**9]:
        draws = np.asarray(quantiles.binomial(NOISE[::4], float(n), p, 1 - p))
        assert (np.diff(draws) >= 0).all() and draws.min() >= 0 and draws.max() <= n, n


@pytest.mark.parametrize("bad", [np.inf, np.nan, -1.0])
def test_an_invalid_argument_gives_nan(bad, precision):
    assert np.isnan(quantiles.poisson(0.0, bad))
    assert np.isnan(quantiles.binomial(0.0, bad, 0.5, 0.5))
    assert np.isnan(quantiles.binomial(0.0, 5.0, bad, 1 - bad))
