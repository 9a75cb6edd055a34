"""The public kernels on a Feynman-Kac model of a user's own, against quadrature.

The target is skewed: a few small counts of an autoregression, whose intercept is unknown.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm, poisson
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, samplers
from ssm_jax.filters.particle import conditional_smc
from tests import cases, oracles
from tests.filters.models import assert_mean

pytestmark = pytest.mark.usefixtures("optimised")
Y, CHAINS = np.array([0.0, 4, 1, 0, 2]), 1500


class Counts(ssm.filters.FeynmanKac):
    """`cases.AR1` and `cases.Census`, moved by a proposal that is too wide, and drawn by key."""

    a: jax.Array

    def law(self, previous):
        return (1.0, 0.8) if previous is None else (self.a + 0.7 * previous, 0.5)

    def log_density(self, previous, x, y):
        return norm.logpdf(x, *self.law(previous)) + poisson.logpmf(y, jnp.exp(x))

    def log_weight(self, previous, x, y):
        mean, sd = self.law(previous)
        return self.log_density(previous, x, y) - norm.logpdf(x, mean, 1.3 * sd)

    def drawn(self, key, count, previous, y):
        mean, sd = self.law(previous)
        x = mean + 1.3 * sd * jax.random.normal(key, (count,))
        return x, self.log_weight(previous, x, y)

    def initial(self, key, num_particles, y):
        return self.drawn(key, num_particles, None, y)

    def move(self, key, particles, y):
        return self.drawn(key, len(particles), particles, y)


class Intercept(samplers.Target):
    def log_prior(self, position):
        return norm.logpdf(position[0], 0.3, 0.5)

    def feynman_kac(self, position):
        return Counts(position[0])


TARGET, WALK = Intercept(jnp.asarray(Y)), samplers.random_walk(0.5)
MODEL = ssm.Model(cases.AR1(a=ssm.param(dist.Normal(0.3, 0.5))), {"y": cases.Census()})


@functools.cache
def exact():
    grid = {"a": np.linspace(-2.2, 2.8, 41)}
    return oracles.posterior(oracles.poisson, Y, grid, lambda a: stats.norm.logpdf(a, 0.3, 0.5))


def assert_posterior(positions, paths):
    """Of independent draws."""
    draws, table = np.column_stack([positions, paths]), exact()[0]
    assert_mean(draws, table["mean"].to_numpy())
    assert_mean((draws - table["mean"].to_numpy()) ** 2, table["sd"].to_numpy() ** 2)


def last_states(kernel, steps=80):
    def chain(key):
        keys = jax.random.split(key, steps + 1)
        first = kernel.init(jnp.zeros(1), keys[0])
        return jax.lax.scan(lambda state, key: (kernel.step(key, state)[0], None), first, keys[1:])[
            0
        ]

    return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS))


def skewed_proposal(key, position):
    """Independent of the position, and not symmetric."""
    new = 1.0 - jax.random.gumbel(key, (1,))
    return new, (dist.Gumbel().log_prob(1 - position) - dist.Gumbel().log_prob(1 - new))[0]


def gibbs(target, resampler, update=None):
    path = samplers.ancestor_sampling(3, resampler)
    return samplers.particle_gibbs(target, path, update or samplers.metropolis_update(WALK))


def guided(model):
    return ssm.filters.Guided(model, lambda model, x, u: dist.Normal(0.5 * x + 0.1 * u["y"], 0.7))


def of_model(**options):
    return ssm.particle_target(MODEL, cases.series(y=Y), **options)


KERNELS = {
    "pmmh": lambda: samplers.pmmh(TARGET, skewed_proposal, 6, resampler="stratified"),
    "correlated": lambda: samplers.correlated_pmmh(TARGET, WALK, 6, 0.7),
    "gibbs": lambda: gibbs(TARGET, "systematic"),
    "gibbs-hmc": lambda: gibbs(TARGET, "multinomial", samplers.hmc_update(jnp.eye(1), 0.1)),
    "gibbs-mala": lambda: samplers.particle_gibbs(
        TARGET, samplers.particle_mala(4, 0.3, "systematic"), samplers.metropolis_update(WALK)
    ),
    "gibbs-mgrad": lambda: samplers.particle_gibbs(
        of_model(), samplers.particle_mgrad(4, jnp.arange(1, 6)), samplers.metropolis_update(WALK)
    ),
    "gibbs-guided": lambda: gibbs(of_model(feynman_kac=guided), "multinomial"),
    "gibbs-noise": lambda: gibbs(
        of_model(), "systematic", samplers.metropolis_update(WALK, "noise")
    ),
    "correlated-model": lambda: samplers.correlated_pmmh(of_model(), WALK, 6, 0.7),
    "pmmh-auxiliary": lambda: samplers.pmmh(
        of_model(feynman_kac=lambda model: ssm.filters.Guided(model, "auto", "auto")), WALK, 4
    ),
}
QUICK = ("pmmh", "correlated", "gibbs")


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k in QUICK else pytest.mark.validate) for k in KERNELS]
)
def test_a_chain_settles_on_the_posterior(name):
    state = last_states(KERNELS[name]())
    assert_posterior(state.position, state.path)


def assert_replicates(run):
    """Each replicate gives an evidence and one draw."""
    log_evidence, positions, paths = jax.jit(lambda keys: jax.lax.map(run, keys))(
        jax.random.split(jax.random.key(0), 200)
    )
    assert_mean(np.exp(log_evidence - exact()[1]), 1)
    assert_posterior(positions, paths)


def prior_draws(key, count):
    return 0.3 + 0.5 * jax.random.normal(key, (count, 1))


@pytest.mark.parametrize(
    "target",
    [
        pytest.param(lambda: TARGET, marks=pytest.mark.slow),
        pytest.param(of_model, marks=pytest.mark.validate),
    ],
    ids=["by its key", "by conditioning"],
)
def test_smc2_finds_the_posterior_and_the_evidence(target):
    kernel = samplers.smc2(target(), 4, chain_length=10)

    def run(key):
        keys = jax.random.split(key, 4)

        def advance(carry):
            return kernel.step(jax.random.fold_in(keys[2], carry[1]), carry[0])[0], carry[1] + 1

        first = kernel.init(prior_draws(keys[0], 600), keys[1])
        last = jax.lax.while_loop(lambda c: ~c[0].is_finished, advance, (first, 0))[0]
        one = jax.random.choice(keys[3], 600, p=last.weights)
        return last.log_evidence, last.particles.position[one], last.particles.trajectory.path[one]

    assert_replicates(run)


@pytest.mark.slow
def test_tempering_takes_another_kernel_as_its_move():
    def move(key, states, power):
        step = samplers.pmmh(TARGET, WALK, 4, power=power).step
        return jax.vmap(step)(jax.random.split(key, 600), states)[0]

    kernel = samplers.tempered_smc(move)

    def run(key):
        keys = jax.random.split(key, 4)

        def advance(carry):
            state, info = kernel.step(jax.random.fold_in(keys[2], carry[2]), carry[0])
            return state, carry[1] + info.log_evidence_increment, carry[2] + 1

        init = jax.vmap(samplers.pmmh(TARGET, WALK, 4).init)
        first = kernel.init(init(prior_draws(keys[0], 600), jax.random.split(keys[1], 600)))
        last, log_evidence, _ = jax.lax.while_loop(
            lambda c: c[0].power < 1, advance, (first, 0.0, 0)
        )
        one = jax.random.choice(keys[3], 600, p=last.weights)
        return log_evidence, last.particles.position[one], last.particles.path[one]

    assert_replicates(run)


def test_blackjax_runs_a_kernel():
    from blackjax.util import run_inference_algorithm

    kernel, start = samplers.pmmh(TARGET, WALK, 6), jnp.zeros(1)
    _, (states, info) = run_inference_algorithm(
        jax.random.key(0), kernel, 30, initial_position=start
    )
    np.testing.assert_array_equal(np.diff(states.position[:, 0]) != 0, info.accepted[1:])
    assert info.accepted.any()


@jax.jit
def offspring(weights, keys):
    def one(key):
        keys = jax.random.split(key)
        first = jax.random.choice(keys[0], 5, p=weights / weights.sum())
        return first, conditional_smc.conditional_systematic(keys[1], weights, first)

    return jax.vmap(one)(keys)


@given(st.lists(st.sampled_from([0.0, 0.01, 0.3, 1.0, 4.0]), min_size=5, max_size=5).filter(any))
def test_conditional_systematic_resampling_averages_to_the_plain_scheme(weights):
    weights = np.array(weights)
    first, ancestors = offspring(weights, jax.random.split(jax.random.key(0), 2000))
    np.testing.assert_array_equal(ancestors[:, 0], first)
    counts, due = (
        (np.asarray(ancestors)[..., None] == np.arange(5)).sum(1),
        5 * weights / weights.sum(),
    )
    assert np.all(np.abs(counts - due) < 1 + 1e-6)
    # A count takes two neighbouring values, so its sd is at most a half.
    assert np.all(np.abs(counts.mean(axis=0) - due) < 4.5 * 0.5 / np.sqrt(2000))


@given(st.sampled_from([1e-6, 1.0, 1e25]))
def test_a_fitted_proposal_has_the_weighted_moments_at_any_scale(scale):
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(50, 2)) @ [[1, 0.5], [0, 2]], rng.random(50)
    given = np.r_[scale * points, [[np.nan, np.inf]]].astype("f"), np.r_[weights, 0].astype("f")
    fitted = jax.jit(samplers.Proposal.fitted)(*given)
    factor = np.asarray(fitted.factor, float) / scale
    np.testing.assert_allclose(fitted.mean / scale, np.average(points, 0, weights), atol=1e-5)
    np.testing.assert_allclose(factor @ factor.T, np.cov(points.T, ddof=0, aweights=weights), 1e-4)


def test_what_a_kernel_lacks_is_named():
    class Plain(ssm.filters.FeynmanKac):
        def initial(self, key, num_particles, y):
            return jnp.zeros((num_particles, 2)), jnp.zeros(num_particles)

        def move(self, key, particles, y):
            return particles, particles[:, 0]

    class Bare(Intercept):
        def feynman_kac(self, position):
            return Plain()

    def first_step(kernel):
        key = jax.random.key(0)
        jax.eval_shape(lambda: kernel.step(key, kernel.init(jnp.zeros(1), key)))

    with pytest.raises(NotImplementedError, match="Plain must define log_weight"):
        first_step(gibbs(Bare(Y), "multinomial"))
    with pytest.raises(
        ssm.ModelError, match=r"Plain are not shaped like the model's state.*path_of"
    ):
        first_step(samplers.pmmh(of_model(feynman_kac=lambda model: Plain()), WALK, 4))
    with pytest.raises(ssm.ModelError, match=r"mGRAD.*steps of an ssm.Model, not those of Counts"):
        first_step(samplers.particle_gibbs(TARGET, samplers.particle_mgrad(4, 1.0)))
    with pytest.raises(ValueError, match="not by 'stratified'"):
        samplers.ancestor_sampling(4, ssm.filters.stratified)
    with pytest.raises(ValueError, match="multiple of 20"):
        samplers.smc2(TARGET, 4).init(jnp.zeros((30, 1)), 0)
