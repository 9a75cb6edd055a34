"""The engine for many parameters, made to fit a few, against quadrature; and its mirror images."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from benchmarks.reference_models import factor_model
from ssm_jax import dist, models
from ssm_jax.core.problem import prepare
from ssm_jax.samplers.importance import mirrors, short_chains
from tests.fitting.methods import test_importance
from tests.samplers.importance import grids


def found_for(model, data):
    problem = prepare(model, data)
    found = jax.jit(lambda key: mirrors.find(problem.model, problem.rows, key))(jax.random.key(0))
    reflections = {tuple(np.flatnonzero(each)) for each in np.asarray(found.reflections)} - {()}
    return reflections, tuple(np.flatnonzero(found.is_anchor))


def test_each_factor_has_a_reflection_which_negates_its_loadings():
    model, data = factor_model.by_hand(factor_model.simulated(6, 3, 2), 2)
    # After the two `phi` come the loadings, row by row.
    assert found_for(model, data) == ({(2, 3, 5), (4, 6)}, ())


def test_anchors_and_the_factors_coupling_are_reflected_too(float32):
    data = ssm.Data.from_arrays(dict(zip("abc", factor_model.simulated(6, 3, 2).T, strict=True)))
    model = models.dynamic_factors(list("abc"), 2, autoregressive=True)
    assert found_for(model, data) == ({(1, 2, 4, 5, 7), (1, 2, 6, 8)}, (4, 6))


def test_the_bridge_gives_the_mass_of_a_skewed_density():
    rng, target, proposal = np.random.default_rng(0), stats.gamma(2), stats.norm(2, 2)
    ratios = [
        7 + target.logpdf(x) - proposal.logpdf(x)
        for x in (law.rvs((32, 256), random_state=rng) for law in (target, proposal))
    ]
    found, error = jax.jit(short_chains._bridged)(*ratios)
    assert abs(found - 7) < 4 * error < 0.05


@pytest.fixture
def by_gradients(monkeypatch):
    monkeypatch.setattr(ssm.Process, "needs_gradient_moves", True)


class Pair(ssm.Observation):
    first: ssm.Scalar
    second: ssm.Scalar

    def observe(self, x, u):
        return dist.Normal(jnp.stack([self.first, self.second]) * x[0], 0.5)


def pair_likelihood(y, first, second):
    mean, variance, total = 0.0, 4.0, 0.0
    for row in y:
        for value, loading in zip(row, np.broadcast_arrays(first[:, None], second), strict=True):
            spread, error = loading**2 * variance + 0.25, value - loading * mean
            total = total + stats.norm.logpdf(error, 0, np.sqrt(spread))
            mean, variance = mean + variance * loading * error / spread, variance * 0.25 / spread
        mean, variance = 0.8 * mean, 0.64 * variance + 1
    return total


# The first loading is near 0, so an anchor there leaves two modes, and so does a lopsided prior.
PRIORS = {
    "anchored": (dist.HalfNormal(1.0), stats.halfnorm(), 0.0),
    "lopsided": (dist.Normal(0.0, 1.0), stats.norm(), -0.4),
}


@pytest.mark.validate
@pytest.mark.parametrize("name", PRIORS)
def test_mirror_images_get_their_shares_of_the_mass(name, by_gradients, precision):
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(40):
        x.append(0.8 * x[-1] + rng.normal())
    y, (prior, by_scipy, lowest) = rng.normal(np.outer(x[1:], [0.03, 1.0]), 0.5), PRIORS[name]
    centre = 0.5 * (name == "lopsided")
    observation = Pair(ssm.param(prior), ssm.param(dist.Normal(centre, 1.0)))
    model = ssm.Model(factor_model.Factors(np.array([0.8])), {"y": observation})
    fit = ssm.fit(model, ssm.Data.from_arrays({"y": y}), "importance", progress=False, key=0)
    first = grids.Axis(np.linspace(lowest, 0.4, 201), by_scipy)
    second = grids.Axis(np.linspace(-2.2, 2.2, 441), stats.norm(centre))
    log_likelihood = pair_likelihood(y, first.points, second.points)
    negative = grids.assert_right(fit, log_likelihood, first=first, second=second)[:, :220].sum()
    assert 0.03 < min(negative, 1 - negative) < 0.45 and fit.log_evidence_se < 0.05
    grids.assert_probability(fit.params["second"] < 0, negative, "the share of an image")


@pytest.mark.validate
def test_weights_make_the_posterior_of_skewed_counts_exact(by_gradients):
    fit = test_importance.fit(method="importance")
    assert not fit.doubts
    test_importance.assert_exact(fit)
