"""The parts of the SMC samplers, what they refuse, and the table of models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.filters import Bootstrap, ParticleFilter, rows_of
from ssm_jax.filters.particle.conditional_smc import Conditional, ConditionalRows
from ssm_jax.filters.particle.genealogy import trajectory_until
from ssm_jax.fitting.methods.smc_population import Population, by_run
from ssm_jax.samplers.waste_free import Members
from tests import cases, oracles
from tests.storage.test_checkpoint import crash_at_every_step
from tests.storage.test_checkpoint import model as with_prior


def tempered(prior_sd, seed):
    """N(0, prior_sd) times a likelihood of exp(-x^2 / 2), with exact draws for moves."""
    rng, shape = np.random.default_rng(seed), (8, 400)

    def members(power):
        x = rng.normal(size=np.prod(shape)) / np.sqrt(prior_sd**-2 + power)
        return Members(x[:, None], 0 * x, 0 * x, -(x**2) / 2, {}, None)

    first = jax.tree.map(lambda leaf: by_run(leaf, shape[0]), members(0))
    population = Population.of(first, jax.random.key(seed))
    while population.power < 1:
        population.raise_power()
        population.replace(members(population.power), 1.0)
    estimate, error = population.evidence()
    return (estimate + 0.5 * np.log1p(prior_sd**2)) / error


@given(st.floats(-1, 20))
def test_tempering_finds_the_evidence_under_any_vague_prior(log10_sd):
    assert abs(tempered(10**log10_sd, 0)) < 4


def test_the_standard_error_is_honest():
    scores = np.array([tempered(100.0, seed) for seed in range(100)])
    # The root mean square of 100 normal scores has an sd of 0.07; the error may be a little large.
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.25


def test_a_poor_run_keeps_its_own_particles():
    gain = np.array([[0.0, -1e3], [-2e3, -3e3]])
    members = Members(np.arange(4).reshape(2, 2, 1), 0 * gain, 0 * gain, gain, {}, None)
    population = Population.of(members, jax.random.key(0))
    population.reweight(1.0)
    assert population.resampled(2).position.ravel().tolist() == [0, 0, 2, 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_tempered_smc_resumes_from_every_stage(tmp_path):
    vague = with_prior(prior_sd=100.0, observation=cases.Noisy)
    fit, _ = crash_at_every_step(tmp_path, model=vague, method="smc", draws=31)
    assert fit.shape == (2, 31)
    assert fit.settings["stages"] > 2


@pytest.mark.slow
def test_conditioning_with_three_particles_keeps_the_smoothing_law():
    y, chains = [0, 6, np.nan, 1], 20_000
    model, rows = rows_of(ssm.Model(cases.AR1(), {"y": cases.Census()}), cases.series(y=[*y, 50]))

    def chain(key):
        def sweep(path, key):
            held = ConditionalRows(rows, path, jnp.ones(5, int))
            loop = ParticleFilter(Conditional(Bootstrap(model)), 3, 1)
            return trajectory_until(loop, key, held, jnp.array(4)).path, None

        return jax.lax.scan(sweep, jnp.ones(5), jax.random.split(key, 80))[0]

    paths = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))[:, :4]
    _, mean, sd = oracles.poisson(np.array(y))
    assert np.all(np.abs(paths.mean(axis=0) - mean) < 4 * stats.sem(paths))
    assert np.all(np.abs(paths.std(axis=0) / sd - 1) < 4 / np.sqrt(2 * chains))


@pytest.mark.parametrize("method", ["smc", "hmc", "pgas"])
def test_a_method_that_cannot_serve_names_one_that_can(method):
    sir = models.SIR(ssm.param(dist.LogNormal()), 0.5, population=763)
    model = ssm.Model(sir, {"y": models.Poisson(of="I")})
    with pytest.raises(ssm.ModelError, match=f'"{method}" cannot fit .* Use "pmmh".*"smc2"'):
        ssm.fit(model, cases.series(y=[1, 3]), method, key=0)


def test_an_improper_prior_has_no_evidence():
    flat = ssm.param(dist.ImproperUniform(dist.constraints.real, (), ()))
    model = ssm.Model(cases.AR1(a=flat), {"y": cases.Noisy()})
    with pytest.raises(ssm.ModelError, match=r'improper prior .* Use "hmc"'):
        ssm.fit(model, cases.series(y=[1, 3]), "smc2", key=0)


def with_evidence(value, error, y=(1, 2)):
    model = ssm.Model(cases.AR1(), {"y": cases.Noisy()})
    fit = ssm.Fit.from_draws(model, cases.series(y=y), final_state=np.zeros(4))
    return dataclasses.replace(fit, log_evidence=value, log_evidence_se=error)


def test_models_are_ranked_by_evidence():
    fits = {"poor": with_evidence(-900 - np.log(3), 0.04), "good": with_evidence(-900.0, 0.03)}
    table = ssm.compare(fits)
    assert list(table.index) == ["good", "poor"]
    np.testing.assert_allclose(table.iloc[:, 2:], [[0, 0, 0.75], [-np.log(3), 0.05, 0.25]])
    with pytest.raises(ssm.ModelError, match="'chains' has no log evidence"):
        ssm.compare(fits | {"chains": with_evidence(None, None)})
    with pytest.raises(ssm.DataError, match="different observations"):
        ssm.compare(fits | {"logged": with_evidence(-3.0, 0.1, np.log([1, 2]))})
