"""Fixed-lag smoothing, against quadrature and against tracing every stored ancestor."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax.filters import FeynmanKac, ParticleFilter, fixed_lag
from tests import oracles
from tests.cases import Noisy, series
from tests.filters import models
from tests.filters.models import COUNTS, GAUSSIAN, POISSON, Y, assert_mean


class Walk(FeynmanKac):
    def initial(self, key, num_particles, row):
        return self.move(key, jnp.zeros(num_particles), row)

    def move(self, key, particles, row):
        x = particles + jax.random.normal(key, particles.shape)
        return x, -0.5 * (row - x) ** 2


def test_each_row_is_traced_back_from_so_many_rows_later():
    assert_traced_back(11, 3)


@pytest.mark.validate
@settings(max_examples=8)
@given(st.integers(1, 12), st.integers(0, 5))
@example(3, 0)
@example(4, 9)
def test_any_lag_and_any_length(count, lag):
    assert_traced_back(count, lag)


def assert_traced_back(count, lag):
    loop, rows = ParticleFilter(Walk(), 20), np.sin(np.arange(count))

    @jax.jit
    def run():
        history = loop.run(0, rows, lambda state, info: (state, info))[1]
        return fixed_lag(loop, 0, rows, lag, lambda x: {"both": jnp.stack([x, x**2])}), history

    found, (states, infos) = jax.device_get(run())
    np.testing.assert_allclose(found.log_likelihood_increments, infos.log_likelihood_increment)
    for row in range(count):
        last, index = min(row + lag, count - 1), np.arange(20)
        for later in range(last, row, -1):
            index = infos.ancestors[later][index]
        x, weights = states.particles[row][index], states.weights[last] / states.total[last]
        np.testing.assert_allclose(found.mean["both"][row], [weights @ x, weights @ x**2])
        assert found.sd["both"][row, 0] ** 2 == pytest.approx(weights @ (x - weights @ x) ** 2)
        assert found.ess[row] == pytest.approx(1 / sum(np.bincount(index, weights) ** 2))


@pytest.mark.slow
def test_memory_grows_only_by_the_results():
    def used(count):
        run = jax.jit(lambda rows: fixed_lag(ParticleFilter(Walk(), 1000), 0, rows, 5))
        return run.lower(np.zeros(count)).compile().memory_analysis().temp_size_in_bytes

    assert used(1020) - used(20) < 1000 * 100


def test_counts_agree_with_quadrature_on_the_rows_up_to_the_lag():
    def run(key):
        return ssm.smooth(POISSON, series(y=COUNTS), lag=2, num_particles=2000, key=key)

    found = jax.device_get(jax.vmap(run)(np.arange(50)))
    exact = np.array([np.array(oracles.poisson(COUNTS[: t + 3])[1:])[:, t] for t in range(8)])
    assert (found.method, found.paths) == ("genealogy", None)
    assert_mean(found.smoothed_mean, exact[:, 0])
    assert_mean(found.smoothed_sd, exact[:, 1])


@pytest.mark.validate
def test_a_simulator_at_sites_of_unequal_lengths(float32):
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    model, data = ssm.Model(models.Simulated(), {"y": Noisy()}), ssm.Data(frame, "t", site="site")
    run = jax.vmap(lambda key: ssm.smooth(model, data, lag=7, key=key).smoothed_mean)
    means = run(np.arange(50))
    assert_mean(means[:, 0], oracles.gaussian(Y)[1])
    assert_mean(means[:, 1, :3], oracles.gaussian(Y[:3])[1])


@pytest.mark.slow
def test_too_long_a_lag_is_reported():
    data = series(y=np.random.default_rng(0).poisson(3, 200))
    with pytest.warns(ssm.ReliabilityWarning, match="distinct particles.*shorter lag"):
        ssm.smooth(POISSON, data, lag=150, num_particles=100, key=0)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"lag": 2}, TypeError, "pass key="),
        ({"lag": 1.5, "key": 0}, (TypeError, ValueError), "lag must be"),
        ({"lag": 2, "method": "mcmc", "key": 0}, ValueError, "lag= is for"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        ssm.smooth(GAUSSIAN, series(y=Y), **options)
