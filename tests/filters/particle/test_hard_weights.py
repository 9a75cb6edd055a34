"""Weights of zero, impossible rows and gaps, under every scheme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.filters.particle import resampling
from tests.cases import AR1, Noisy, series

SCHEMES = resampling.SCHEMES | {"unsorted": resampling.unsorted}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_scheme_picks_a_weight_of_zero_at_an_extreme_uniform(scheme, monkeypatch, float32):
    @jax.jit
    def pick(word, weights):
        monkeypatch.setattr(resampling.random, "bits", lambda _, shape: jnp.full(shape, word))
        return SCHEMES[scheme](jax.random.key(0), weights, 5)

    for word in np.array([0, 2**32 - 1], np.uint32):
        for weights in np.array([[0, 0.5, 0, 0.5, 0], [0.1, 0.2, 0.25, 0.45, 0]]):
            counts = np.bincount(pick(word, weights), minlength=5)
            assert not counts[weights == 0].any()
            if scheme in ("systematic", "stratified"):
                assert (np.abs(counts - 5 * weights) < 1).all()


@pytest.mark.validate
@pytest.mark.parametrize("scheme", ["stratified", "multinomial", "residual"])
def test_ten_million_particles_in_float32_under_the_other_schemes(scheme, float32):
    rng, size = np.random.default_rng(0), 10**7
    weights = rng.random(size, np.float32) * (rng.random(size) < 0.6)
    ancestors = jax.jit(SCHEMES[scheme], static_argnums=2)(0, weights, size)
    counts = np.bincount(ancestors, minlength=size)
    assert not counts[weights == 0].any()
    # By place in the array, and by size of weight. Independent draws are the most variable.
    for groups in (np.arange(size) // 10**6, (10 * weights).astype(int)):
        expected = np.bincount(groups, weights) * size / weights.sum(dtype=float)
        assert (np.abs(np.bincount(groups, counts) - expected) < 4.5 * np.sqrt(expected)).all()


def test_blackjax_takes_our_resampler():
    from blackjax.smc import base

    state = base.SMCState(jnp.arange(4.0), jnp.array([0, 0.5, 0.5, 0]), {})
    still, even = (lambda keys, x, _: (x, None)), jnp.zeros_like
    step = jax.jit(lambda key: base.step(key, state, still, even, resampling.systematic)[0])
    assert step(jax.random.key(0)).particles.tolist() == [1, 1, 2, 2]


def test_the_impossible_stream_is_named_among_several():
    class FewSeen(ssm.Observation):
        def observe(self, x, u):
            return dist.Binomial(5, jax.nn.sigmoid(x))

    model = ssm.Model(AR1(), {"air": Noisy(), "ground": FewSeen()})
    with pytest.warns(ssm.ReliabilityWarning, match=r"impossible at time 2, .*'ground' is 9"):
        result = ssm.particle_filter(model, series(air=[1, 1, 1], ground=[2, 9, 2]), key=0)
    assert result.log_likelihood == -np.inf


@pytest.mark.validate
def test_two_streams_missing_in_turn_are_one_whole_stream_with_its_gradient():
    def score(streams, data):
        def estimate(tau):
            model = ssm.Model(AR1(), {name: Noisy(tau) for name in streams})
            return ssm.particle_filter(model, data, num_particles=50, key=0).log_likelihood

        return np.array(jax.jit(jax.value_and_grad(estimate))(0.6))

    whole = score("y", series(y=[1, 2, np.nan, 0]))
    split = score("ab", series(a=[1, np.nan, np.nan, 0], b=[np.nan, 2, np.nan, np.nan]))
    assert np.isfinite(whole).all()
    np.testing.assert_allclose(split, whole, rtol=1e-12)
