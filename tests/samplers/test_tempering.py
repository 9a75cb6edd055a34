"""The pure stage of tempered SMC, against closed forms."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_jax.samplers import tempering
from ssm_jax.samplers.tempering import Moved, Tempered

COUNT = 4000


class Particles(NamedTuple):
    x: jax.Array
    log_likelihood: jax.Array


@functools.partial(jax.jit, static_argnames=("runs", "num_resampled"))
def tempered(prior_sd, possible, runs, num_resampled):
    """N(0, prior_sd) times exp(-x^2 / 2), with exact draws for moves.

    A draw from the prior is impossible but for a chance of `possible`, whatever its `x`.
    """

    def advance(carry):
        state, log_evidence, stages = carry

        def move(key, ancestors, power):
            assert len(ancestors.x) == (num_resampled or COUNT)
            x = jax.random.normal(key, (COUNT,)) / jnp.sqrt(prior_sd**-2 + power)
            is_possible = (stages > 0) | (jnp.arange(COUNT) < possible * COUNT)
            failed = jnp.where(jnp.arange(COUNT) % 2, jnp.nan, -jnp.inf)
            return Moved(Particles(x, jnp.where(is_possible, -(x**2) / 2, failed)))

        key = jax.random.fold_in(jax.random.key(0), stages)
        state, info = tempering.tempered_smc(move, runs=runs, num_resampled=num_resampled).step(
            key, state
        )
        return state, log_evidence + info.log_evidence_increment, stages + 1

    blank = jnp.zeros(COUNT)
    first = Tempered(Particles(blank, blank), blank + 1 / COUNT, blank[0]), blank[0], 0
    return jax.lax.while_loop(lambda c: (c[0].power < 1) & (c[2] < 100), advance, first)


@pytest.mark.parametrize(("runs", "num_resampled"), [(1, None), (4, 200)])
@pytest.mark.parametrize(("prior_sd", "possible"), [(3.0, 1.0), (3.0, 0.25), (1e15, 1.0)])
def test_stages_reach_the_posterior_and_its_evidence(prior_sd, possible, runs, num_resampled):
    state, log_evidence, stages = tempered(prior_sd, possible, runs, num_resampled)
    assert state.power == 1
    # Weights that keep half of the effective size have a relative variance of 1.
    error = np.sqrt((stages - 1 + 1 / possible) / COUNT)
    assert abs(log_evidence - np.log(possible) + np.log1p(prior_sd**2) / 2) < 4 * error
    variance = state.weights @ state.particles.x**2
    assert abs(variance * (1 + prior_sd**-2) - 1) < 4 * np.sqrt(2 / (COUNT / 2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e2, 1e30])
def test_a_rise_halves_the_effective_size_of_the_possible_particles(scale, dtype):
    possible = (-scale * np.linspace(0, 1, 100)).astype(dtype)
    every = np.r_[possible, np.tile(np.array([np.nan, -np.inf], dtype), 450)]
    weights = np.exp(jax.jit(tempering.next_increment)(every, 1.0) * possible)
    # The bisection stops within a sixth of the rise.
    assert 49.9 < weights.sum() ** 2 / np.sum(weights**2) < 59


@jax.jit
def stage_without_a_move(log_likelihood, is_mixed):
    state = Tempered(Particles(jnp.zeros(4), log_likelihood), jnp.full(4, 0.25), jnp.array(0.3))
    kernel = tempering.tempered_smc(lambda _, same, power: Moved(same, is_mixed))
    return kernel.step(jax.random.key(0), state)


def test_the_power_waits_until_the_particles_have_mixed():
    state, (log_mean, *_) = stage_without_a_move(-np.arange(4.0), False)
    np.testing.assert_allclose([state.power, log_mean, *state.weights], [0.3, 0, *[0.25] * 4])


def test_impossible_data_have_an_evidence_of_zero():
    state, (log_mean, *_) = stage_without_a_move(np.full(4, -np.inf), True)
    assert log_mean == -np.inf
    np.testing.assert_allclose(state.weights, 0.25)


def test_runs_are_resampled_apart_unless_one_has_died_out():
    weights = np.array([[0, 1e-30, 0], [0, 0, 0], [0.5, 0, 0.5]]).ravel()
    chosen = jax.jit(tempering.resample, static_argnums=(2, 3))(jax.random.key(0), weights, 6, 3)
    assert chosen.tolist() == [1, 1, 6, 8, 6, 8]
