import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ssm_jax import dist
from ssm_jax.dist import noise
from ssm_jax.dist.saddlepoint import deviance, log_negative_binomial, log_poisson, stirling_error
from tests.dist.marks import float64_is_long

DRAWS = 200_000


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


FAMILIES = {
    "Poisson": (stats.poisson, [(1e-3,), (0.7,), (5.9,), (6.1,), (80,), (1e4,), (1e7,)]),
    "Binomial": (
        stats.binom,
        [(1, 0.3), (3, 0.9), (12, 0.5), (40, 0.2), (1e4, 0.999), (1e7, 1e-7), (1e7, 0.4)],
    ),
    "NegativeBinomial2": (
        negative_binomial,
        [(0.01, 1), (3, 0.05), (3, 1e5), (50, 2), (1e3, 19), (1e6, 0.5), (1e6, 1e6)],
    ),
    "Gamma": (
        lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        [(0.1, 1), (0.35, 100), (1, 1), (7.5, 0.01), (300, 2), (1e6, 1e6)],
    ),
}


def columns(family):
    return np.array(FAMILIES[family][1], float).T


@pytest.mark.parametrize("family", FAMILIES)
@float64_is_long
def test_goodness_of_fit(family, precision):
    exact, cases = FAMILIES[family]
    sample = jax.jit(lambda *a: getattr(dist, family)(*a).sample(jax.random.key(0), (DRAWS,)))
    draws = sample(*columns(family))
    assert draws.shape == (DRAWS, len(cases)) and draws.dtype == precision
    for case, column in zip(cases, np.asarray(draws, float).T, strict=True):
        law = exact(*case)
        edges = np.unique(law.ppf([1e-3, *np.linspace(0.02, 0.98, 49), 1 - 1e-3]))
        edges = edges[law.sf(edges) > 0]
        expected = DRAWS * np.diff(law.cdf(edges), prepend=0, append=1)
        seen = np.bincount(np.searchsorted(edges, column), minlength=len(expected))
        assert stats.chisquare(seen, expected).pvalue > 1e-4, case


@pytest.mark.parametrize("family", FAMILIES)
def test_log_prob_matches_scipy(family, precision):
    arguments = columns(family).astype(precision).astype(float)
    law = FAMILIES[family][0](*arguments)
    values = law.ppf(np.c_[[1e-3, 0.1, 0.5, 0.9, 1 - 1e-6]]).astype(precision).astype(float)
    found = jax.jit(lambda y, *a: getattr(dist, family)(*a).log_prob(y))(values, *arguments)
    expected = law.logpdf(values) if family == "Gamma" else law.logpmf(values)
    # In float32 a mean of 1e6 is itself rounded, by 1e-4 of an sd.
    np.testing.assert_allclose(found, expected, atol=1e-3 if precision == "float32" else 1e-6)


def test_poisson_log_prob_at_ten_million(float32):
    assert jax.jit(dist.Poisson(1e7).log_prob)(1e7) == pytest.approx(-8.978, abs=1e-3)


@float64_is_long
def test_poisson_dispersion_at_huge_rates(precision):
    rates = np.array([1e6, 1e7, 1e8])
    sample = jax.jit(lambda rate: dist.Poisson(rate).sample(jax.random.key(1), (DRAWS,)))
    errors = (np.asarray(sample(rates), float) - rates) / np.sqrt(rates)
    np.testing.assert_allclose(errors.mean(0), 0, atol=4 / np.sqrt(DRAWS))
    np.testing.assert_allclose(errors.var(0), 1, atol=4 * np.sqrt(2 / DRAWS))


@float64_is_long
def test_binomial_edges_under_vmap(precision):
    n, p = (grid.ravel() for grid in np.meshgrid([0, 3, 10**7], [0, 1e-12, 1]))

    def one(key, n, p):
        law = dist.Binomial(n, p)
        draws = law.sample(key, (100,))
        return draws, law.log_prob(draws[0]), law.log_prob(draws[0] + 1 - 2 * p)

    draws, certain, other = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 9), n, p)
    assert (np.where(p == 1, n, 0) == np.asarray(draws).T).all()
    np.testing.assert_allclose(certain, np.where(p == 1, 0, -n * p), atol=2e-6)
    assert (np.asarray(other)[p != 1e-12] == -np.inf).all()


def test_binomial_logits_keep_a_tiny_complement(float32):
    found = jax.jit(lambda: dist.Binomial(10, logits=30.0).log_prob(9))()
    assert found == pytest.approx(np.log(10) - 30, rel=1e-5)
    with pytest.raises(ValueError, match="exactly one"):
        dist.Binomial(10, 0.5, 0.0)


def test_binomial_with_a_fractional_total_keeps_its_mean():
    sample = jax.jit(lambda n: dist.Binomial(n, 0.3).sample(jax.random.key(0), (DRAWS,)))
    draws = np.asarray(sample(2.5))
    assert set(draws) == {0, 1, 2}
    assert abs(draws.mean() - 0.75) < 4 * stats.sem(draws)


def test_overflow_gives_nan_and_never_a_count(float32):
    @jax.jit
    def draws(mean):
        laws = dist.Poisson(mean), dist.NegativeBinomial2(mean, 2.0), dist.Binomial(mean, 0.5)
        return [law.sample(jax.random.key(0)) for law in laws]

    for found in draws(np.array([np.inf, np.nan, -1.0, 1e30])):
        assert np.isnan(found[:3]).all() and 1e27 < found[3] < 1e32


@float64_is_long
def test_impossible_values_and_limits(precision):
    @jax.jit
    def log_probs(y, mean):
        laws = [dist.Poisson(mean), *(dist.NegativeBinomial2(mean, s) for s in (jnp.inf, 2.0))]
        return jnp.stack([law.log_prob(y) for law in laws])

    found = log_probs(np.array([-1, 0.5, 1, 1, 0, 3]), np.array([2, 2, 0, np.inf, 0, 2]))
    assert (found[:, :4] == -np.inf).all() and (found[:, 4] == 0).all()
    np.testing.assert_allclose(found[:2, 5], stats.poisson.logpmf(3, 2), rtol=1e-5)


@float64_is_long
def test_gradients_of_log_probs(precision):
    def total(mean, p, y):
        laws = dist.Poisson(mean), dist.NegativeBinomial2(mean, 2.0), dist.Binomial(5, p)
        return sum(law.log_prob(y) for law in laws)

    mean, p, y = np.array([[0, 1.5, 1.5, 4], [0, 0.2, 0.2, 0.5], [0, 0, 3, 5]])
    by_mean, by_p = jax.jit(jax.vmap(jax.grad(total, (0, 1))))(mean, p, y)
    expected = 2 * y / np.maximum(mean, 1e-9) - 1 - (y + 2) / (mean + 2)
    np.testing.assert_allclose(by_mean, expected, rtol=1e-4)
    np.testing.assert_allclose(by_p, y / np.maximum(p, 1e-9) - (5 - y) / (1 - p), rtol=1e-4)


def test_gamma_draws_have_the_gradient_of_their_mean():
    def draws(shape):
        return dist.Gamma(shape, 2.0).sample(jax.random.key(0), (DRAWS,))

    shape = np.array([0.3, 5.0])
    slopes = np.asarray(jax.jit(lambda a: jax.jvp(draws, (a,), (np.ones(2),))[1])(shape))
    assert (abs(slopes.mean(0) - 0.5) < 4 * stats.sem(slopes)).all()


@float64_is_long
def test_a_vague_gamma_stays_inside_its_support(precision):
    law = dist.Gamma(0.001, 0.001)
    assert np.isfinite(jax.jit(lambda: law.log_prob(law.sample(jax.random.key(0), (500,))))()).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_behaves_as_numpyro_does(family):
    ours, theirs = (getattr(module, family)(*columns(family)) for module in (dist, nd))
    leaves, structure = jax.tree.flatten(ours)
    ours = jax.tree.unflatten(structure, leaves)
    assert isinstance(ours, type(theirs)) and ours.shape() == theirs.shape()
    assert noise.is_smooth(ours) == (family == "Gamma")
    np.testing.assert_allclose(noise.noise_free(ours), theirs.mean)
    np.testing.assert_allclose(ours.variance, theirs.variance)


@given(st.floats(-3, 3), st.floats(-0.9, 3))
def test_saddlepoint_pieces(log_x, excess):
    x = 10**log_x
    stirling = special.gammaln(x + 1) - (x + 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi)
    assert jax.jit(stirling_error)(x) == pytest.approx(stirling, abs=1e-11)
    found = jax.jit(deviance)(1 + excess, excess)
    assert found == pytest.approx(excess - np.log1p(excess), rel=1e-10, abs=1e-17)


def test_closed_form_derivatives_match_digamma():
    grid = np.meshgrid([0, 1, 6.5, 400.0], [0.3, 350.0], [0.01, 3, 50, 1e4])
    k, mean, size = (axis.ravel() for axis in grid)
    psi = special.digamma

    @jax.jit
    @jax.vmap
    def slopes(k, mean, size):
        by_size = jax.grad(log_negative_binomial, 2)
        return (
            jax.grad(log_poisson)(k, mean),
            jax.grad(log_negative_binomial)(k, mean, size),
            *jax.jvp(lambda size: by_size(k, mean, size), (size,), (1.0,)),
        )

    spread = size + mean
    expected = (
        np.log(mean) - psi(k + 1),
        psi(k + size) - psi(k + 1) + np.log(mean / spread),
        psi(k + size) - psi(size) + np.log(size / spread) + (mean - k) / spread,
        special.polygamma(1, k + size)
        - special.polygamma(1, size)
        + mean / (size * spread)
        - (mean - k) / spread**2,
    )
    np.testing.assert_allclose(slopes(k, mean, size), expected, rtol=1e-8, atol=1e-12)
