import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.core.problem import prepare
from ssm_jax.numerics.compile import jit
from tests.cases import series
from tests.models.helpers import assert_mean, row, seen_density

Z, Y = np.float64(20.0), np.float64(17.0)
CLASSES = np.array([2.0, 5.0, 3.0])
S2 = np.log1p(9 / 400)


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (models.Poisson(), stats.poisson(20).logpmf(17)),
        (models.NegativeBinomial(5), stats.nbinom(5, 0.2).logpmf(17)),
        (models.Normal(2), stats.norm(20, 2).logpdf(17)),
        (models.Normal(sd_column="se"), stats.norm(20, 3).logpdf(17)),
        (models.Normal(4, sd_column="se"), stats.norm(20, 5).logpdf(17)),
        (models.StudentT(2, df=3), stats.t(3, 20, 2).logpdf(17)),
        (models.LogNormal(0.2), stats.lognorm(0.2, scale=20).logpdf(17)),
        (
            models.LogNormal(sd_column="se"),
            stats.lognorm(S2**0.5, scale=20 * np.exp(-S2 / 2)).logpdf(17),
        ),
        (models.Binomial(0.7), stats.binom(20, 0.7).logpmf(17)),
        (models.Calibrated(0.5, 4, 2), stats.norm(14, 2).logpdf(17)),
        (
            models.Calibrated(0.5, 1, 0.3, log=True),
            stats.lognorm(0.3, scale=np.e * 20**0.5).logpdf(17),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_densities_against_scipy(observation, expected):
    assert seen_density(observation, Z, row(se=3), Y) == pytest.approx(expected)


@jit
def _detected(observation, z):
    return jnp.exp(observation.observe(z, row()).log_prob(jnp.arange(45.0)))


@given(z=st.floats(0, 40), detection=st.sampled_from([0.0, 1e-3, 0.4, 0.999, 1.0]))
def test_detection_of_a_real_abundance_is_a_mixture_of_binomials(z, detection):
    lower, upper = (stats.binom(z // 1 + i, detection).pmf(range(45)) for i in (0, 1))
    got = _detected(models.Binomial(detection), np.float64(z))
    np.testing.assert_allclose(got, lower * (1 - z % 1) + upper * (z % 1), atol=1e-9)


@jit
def _draws(observation, x):
    return observation.observe(x, row(n=50)).sample(jax.random.key(0), (20_000,))


def test_detection_keeps_the_mean():
    assert_mean(_draws(models.Binomial(0.5), np.float64(2.3)), 1.15)


def test_class_counts_against_scipy():
    y = np.array([4.0, 9.0, 0.0])
    got = seen_density(models.Multinomial(), CLASSES, row(), y)
    assert got == pytest.approx(stats.multinomial(13, CLASSES / 10).logpmf(y))
    assert seen_density(models.Multinomial(), CLASSES, row(), y * np.nan) == 0
    assert seen_density(models.Multinomial(), CLASSES, row(), y * 0) == pytest.approx(0)
    overdispersed = models.DirichletMultinomial(30)
    got = seen_density(overdispersed, CLASSES, row(), y)
    assert got == pytest.approx(stats.dirichlet_multinomial(3 * CLASSES, 13).logpmf(y))
    got = seen_density(overdispersed, CLASSES * [1, 1, 0], row(), y)
    assert got == pytest.approx(stats.betabinom(13, 60 / 7, 150 / 7).logpmf(4))
    assert seen_density(overdispersed, CLASSES * [0, 1, 1], row(), y) == -np.inf


def test_drawing_class_counts_needs_their_total():
    draws = np.asarray(_draws(models.Multinomial(total="n"), CLASSES))
    assert np.all(draws.sum(1) == 50)
    assert_mean(draws, 5 * CLASSES)
    with pytest.raises(ssm.ModelError, match="give total="):
        _draws(models.Multinomial(), CLASSES)
    data = series(young=[1, 2], old=[3, 3], n=[4, 6])
    with pytest.raises(ssm.DataError, match="add up to 5 at time 2"):
        models.Multinomial(total="n").with_defaults(data, np.c_[data["young"], data["old"]])


def test_choosing_what_is_observed():
    state = {"abundance": CLASSES, "prey": Z}
    assert models.Poisson(of="prey").abundance(state) == 20
    assert models.Poisson(of=1).abundance(state) == 5
    assert models.Poisson(of=np.sum).abundance(CLASSES) == 10
    with pytest.raises(ssm.ModelError, match="mean 'prey'"):
        models.Poisson(of="pray").abundance(state)
    with pytest.raises(ssm.ModelError, match=r"of=3, but the state has shape \(3,\)"):
        models.Poisson(of=3).abundance(CLASSES)


def test_replicates_and_streams_each_have_their_own_gaps():
    data = series(
        first=[12, np.nan, np.nan],
        second=[15, 9, np.nan],
        index=[np.nan, 11.0, 8.0],
        se=[np.nan, 2.0, 1.0],
    )
    streams = {("first", "second"): models.Binomial(0.6), "index": models.Normal(sd_column="se")}
    model = ssm.Model(models.Exponential(r=-np.log(2), sigma=0, initial=24), streams)
    expected = stats.binom([24, 24, 12], 0.6).logpmf([12, 15, 9]).sum()
    expected += stats.norm([12, 6], [2, 1]).logpdf([11, 8]).sum()
    result = ssm.particle_filter(model, data, num_particles=2, key=0)
    assert result.log_likelihood == pytest.approx(expected)


def test_a_negative_known_error_is_named():
    model = ssm.Model(models.Exponential(), {"y": models.LogNormal(sd_column="se")})
    with pytest.raises(ssm.DataError, match=r"'se' is -1 at time 2"):
        prepare(model, series(y=[5, 6], se=[1, -1]))


def test_exact_rows_give_the_transition_density_and_a_blank_one_is_integrated_out():
    z = np.array([5.0, 14.0, np.nan, 19.0, 23.0])
    model = ssm.Model(models.Ricker(a=1.5, b=-0.07, sigma=0.25, initial=5), {"z": ssm.Exact()})

    def density(before, after):
        return stats.lognorm.pdf(after, 0.25, scale=before * np.exp(1.5 - 0.07 * before))

    def run(key):
        result = ssm.particle_filter(model, series(z=z), num_particles=200, key=key)
        return result.log_likelihood_increments, result.mean

    increments, mean = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 100))
    exact = np.log([1, density(5, 14), 1, density(19, 23)])
    np.testing.assert_allclose(increments[0, np.array([0, 1, 2, 4])], exact, atol=1e-9)
    bridge = integrate.quad(lambda x: density(14, x) * density(x, 19), 1, 150)[0]
    assert_mean(np.exp(increments[:, 3]), bridge)
    np.testing.assert_allclose(np.delete(mean[0], 2), np.delete(z, 2))
