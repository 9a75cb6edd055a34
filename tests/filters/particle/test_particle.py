import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.filters import Bootstrap, FeynmanKac, ParticleFilter
from ssm_jax.numerics import trees
from tests import oracles
from tests.cases import AR1, Noisy, series
from tests.filters import models
from tests.filters.models import COUNTS, GAUSSIAN, POISSON, Y, assert_mean, replicated, written


@pytest.mark.parametrize(
    ("resampler", "threshold"),
    [
        *(("systematic", threshold) for threshold in (0, 0.5, 1)),
        ("stratified", 0.5),
        ("multinomial", 1),
        ("residual", 0.5),
    ],
)
def test_the_likelihood_is_unbiased(resampler, threshold):
    result = replicated(GAUSSIAN, series(y=Y), resampler=resampler, ess_threshold=threshold)
    assert_mean(np.exp(result.log_likelihood - oracles.gaussian(Y)[0]), 1)
    share = np.mean(result.resampled[:, 1:])
    assert 0 < share < 1 if threshold == 0.5 else share == threshold


def test_a_skewed_filter_agrees_with_quadrature(precision):
    result = replicated(POISSON, series(y=COUNTS), num_particles=100)
    log_likelihood, mean, _ = oracles.poisson(COUNTS)
    ratio = np.exp(np.asarray(result.log_likelihood) - log_likelihood)
    assert result.mean.dtype == precision
    assert_mean(ratio, 1)
    assert_mean(ratio * (result.mean[:, -1] - mean[-1]), 0)


def test_a_pytree_state_with_streams_missing_in_turn_agrees_with_statsmodels():
    result, exact = replicated(models.LAGGED, models.LAGGED_DATA), models.lagged_by_statsmodels()
    ratio = np.exp(result.log_likelihood - exact.llf)
    assert_mean(ratio, 1)
    assert_mean(ratio * (result.mean["past"][:, -1] - exact.filtered_state[1, -1]), 0)
    np.testing.assert_allclose(result.log_likelihood_increments[:, 4], 0, atol=1e-14)


def test_a_process_that_can_only_be_simulated_is_filtered():
    result = replicated(ssm.Model(models.Simulated(), {"y": Noisy()}), series(y=Y))
    assert_mean(np.exp(result.log_likelihood - oracles.gaussian(Y)[0]), 1)


def test_an_exact_stream_is_latent_only_where_it_is_missing():
    result = replicated(ssm.Model(AR1(), {"y": ssm.Exact()}), series(y=Y))
    assert_mean(np.exp(result.log_likelihood - oracles.gaussian(Y, tau=0)[0]), 1)
    np.testing.assert_allclose(result.mean[0, 4:], Y[4:])


def test_sites_have_their_own_parameters_lengths_and_noise():
    frame = pd.DataFrame({"t": [*range(8), 2, 3, 4], "site": [*"aaaaaaaabbb"], "y": [*Y, *Y[:3]]})
    model = ssm.Model(AR1(a=ssm.param(dist.Normal(), sites="separate")), {"y": Noisy()})
    result = replicated(model, ssm.Data(frame, "t", site="site"), params={"a": [0.3, 0.6]})
    exact = [oracles.gaussian(Y)[0], oracles.gaussian(Y[:3], a=0.6)[0]]
    assert_mean(np.exp(result.log_likelihood_increments.sum(-1) - np.array([exact])), 1)
    assert_mean(np.exp(result.log_likelihood - sum(exact)), 1)


def test_it_maps_over_parameters_and_series_and_its_gradient_is_the_score():
    model = ssm.Model(AR1(c=ssm.param(dist.Normal())), {"y": Noisy()})

    def estimate(c, y, key):
        data, options = ssm.Data.from_arrays({"y": y}), {"num_particles": 50, "ess_threshold": 1}
        return ssm.particle_filter(model, data, params={"c": c}, key=key, **options).log_likelihood

    cases = [(0.7, Y), (0.2, Y[::-1])]
    c, y = (np.repeat(np.array(each), 2000, axis=0) for each in zip(*cases, strict=True))
    results = jax.jit(jax.vmap(jax.value_and_grad(estimate)))(c, y, np.arange(4000))
    for (c, y), value, slope in zip(cases, *np.reshape(results, (2, 2, -1)), strict=True):
        low, exact, high = (oracles.gaussian(y, c=c + h)[0] for h in (-1e-5, 0, 1e-5))
        assert_mean(np.exp(value - exact), 1)
        assert_mean(np.exp(value - exact) * slope, (high - low) / 2e-5)


def test_the_gradient_at_several_sites_is_their_score():
    model = ssm.Model(AR1(c=ssm.param(dist.Normal())), {"y": Noisy()})
    data = ssm.Data(
        {"s": [*"a" * 8, *"b" * 3], "t": np.r_[:8, :3], "y": np.r_[Y, Y[:3]]}, "t", site="s"
    )

    def estimate(c, key):
        options = {"num_particles": 50, "ess_threshold": 1, "key": key}
        return ssm.particle_filter(model, data, params={"c": c}, **options).log_likelihood

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(0.7, np.arange(2000))
    low, exact, high = (
        sum(oracles.gaussian(y, c=0.7 + h)[0] for y in (Y, Y[:3])) for h in (-1e-5, 0, 1e-5)
    )
    assert_mean(np.exp(value - exact) * slope, (high - low) / 2e-5)


def test_rows_taken_at_once_in_halves_or_one_by_one_give_the_same_result():
    rows, loop = prepare(GAUSSIAN, series(y=Y)).rows, ParticleFilter(Bootstrap(GAUSSIAN), 50)
    run, step = (
        jax.jit(lambda r, state=None: loop.run(3, r, state=state)[0]),
        eqx.filter_jit(loop.step),
    )
    half = run(trees.take(rows, slice(4)))
    stepped = half
    for t in range(4, 8):
        stepped = step(3, stepped, trees.take(rows, t))[0]
    for state in (run(trees.take(rows, slice(4, None)), half), stepped):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), state, run(rows))


class Given(FeynmanKac):
    """Particles that are their own numbers, with each row's log-weights read from the row."""

    def initial(self, key, num_particles, row):
        return jnp.arange(num_particles), row

    def move(self, key, particles, row):
        return particles, row


def test_impossible_particles_are_counted_and_never_chosen():
    rows = np.array([[0, np.nan, 0, 0], [-np.inf, np.inf, 0, 0], [0, 0, 0, 0.0]])
    state, info = ParticleFilter(Given(), 4, 1).run(0, rows, lambda _, info: info)
    assert info.num_impossible.tolist() == [1, 2, 0]
    assert 1 not in info.ancestors[1]
    assert info.ancestors[2].tolist() == [2, 2, 3, 3]
    assert state.log_likelihood == pytest.approx(np.log(3 / 4 * 2 / 4))


def test_a_users_resampler_is_used_and_checked():
    def reverse(key, weights, count):
        return jnp.arange(count)[::-1]

    state, _ = ParticleFilter(Given(), 4, 1, reverse).run(0, np.zeros((2, 4)))
    assert state.particles.tolist() == [3, 2, 1, 0]
    with pytest.raises(TypeError, match="4 integer indices"):
        ParticleFilter(Given(), 4, 1, lambda key, weights, n: weights).run(0, np.zeros((2, 4)))


def test_a_state_that_overflows_has_no_weight_and_leaves_the_mean_finite():
    model = written(lambda x, u: dist.Normal(jnp.where(x > 1, jnp.nan, x), 1e-9))
    result = ssm.particle_filter(model, series(y=[np.nan, np.nan]), num_particles=10_000, key=0)
    assert abs(result.num_impossible[1] - 5000) < 4.5 * 50
    kept = stats.truncnorm(-np.inf, 0, 1, 0.8)
    assert result.mean[1] == pytest.approx(kept.mean(), abs=4.5 * kept.std() / 5000**0.5)


def test_an_impossible_or_outlying_value_is_named():
    model = written(lambda x, u: dist.Normal(x, 0.1), lambda x, u: dist.Normal(x, u["sd"]))
    with pytest.warns(ssm.ReliabilityWarning, match="impossible at time 2, where 'y' is 1e\\+200"):
        result = ssm.particle_filter(model, series(y=[1, 1e200, 1], sd=[1, 1, 1]), key=0)
    assert result.log_likelihood == -np.inf
    assert np.isfinite(result.log_likelihood_increments[2])
    with pytest.warns(ssm.ReliabilityWarning, match="weight at time 3, where 'y' is 9.*proposal"):
        ssm.particle_filter(model, series(y=[1, 1, 9], sd=[1, 1, 0.01]), key=0)


def working_memory(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


def test_memory_does_not_grow_with_rows_times_particles():
    def mean(y):
        data = ssm.Data.from_arrays({"y": y})
        return ssm.particle_filter(GAUSSIAN, data, num_particles=10_000, key=0).mean

    assert working_memory(mean, np.zeros(1000)) < 30 * 10_000 * 8


def test_a_gradient_keeps_no_sub_step():
    def estimate(rate):
        def step(x, u):
            return dist.Normal(jax.lax.fori_loop(0, 20, lambda _, x: jnp.sin(rate * x), x), 0.1)

        return ssm.particle_filter(written(step), series(y=np.zeros(600)), key=0).log_likelihood

    assert working_memory(jax.grad(estimate), 0.9) < 6 * 600 * 1000 * 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 0}, "num_particles"),
        ({"ess_threshold": 500}, "from 0 to 1"),
        ({"resampler": "sistematic"}, "Did you mean 'systematic'"),
        ({"store": "all"}, "store='all'"),
        ({"proposal": "optimal"}, "proposal must be"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ssm.particle_filter(GAUSSIAN, series(y=Y), key=0, **options)
