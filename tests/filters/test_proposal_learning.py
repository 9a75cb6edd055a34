import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from tests import oracles
from tests.cases import AR1, Noisy, ar1_path, series
from tests.filters import models
from tests.filters.models import COUNTS, POISSON, Y, assert_mean, replicated, written

pytestmark = pytest.mark.usefixtures("optimised")
PRECISE = ssm.Model(AR1(), {"y": Noisy(0.1)})


class Regression(eqx.Module):
    """It starts as `AR1`'s own step."""

    weights: jax.Array = eqx.field(default_factory=lambda: jnp.array([0.3, 0.7, 0.0, np.log(0.5)]))

    def __call__(self, model, x, u):
        a, b, c, log_sd = self.weights
        return dist.Normal(a + b * x + c * u["y"], jnp.exp(log_sd))


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, model, x, u):
        step = model.process.step(x, u)
        shift, log_scale = self.layers(jnp.stack([x, jnp.log1p(u["y"])]))
        return dist.Normal(step.loc + shift, step.scale * jnp.exp(log_scale))


def learned(*arguments, **options):
    return ssm.learn_proposal(*arguments, progress=False, key=0, **options)


@pytest.mark.slow
def test_the_bound_nears_the_kalman_likelihood_and_the_variance_falls(float32):
    y = ar1_path(20) + 0.1 * np.random.default_rng(1).normal(size=20)
    y[-1] = np.nan
    data, exact = series(y=y), oracles.gaussian(y, tau=0.1)[0]
    proposal, bounds = learned(PRECISE, data, Regression(), iterations=990)
    before, after = (
        replicated(PRECISE, data, 16, proposal=each).log_likelihood for each in (None, proposal)
    )
    assert bounds.shape == (990,)
    assert after.var() < before.var() / 30
    assert_mean(np.exp(after - exact), 1)
    # The locally optimal proposal leaves a gap of about 0.7^2 * 0.01 / 0.26 / (2 * 4) for each row.
    assert bounds[0] < exact - 10
    assert exact - 0.1 < bounds[-100:].mean() < exact
    # Its precision is 4 + 100, of which the data's share is the second term.
    assert proposal.weights[2] == pytest.approx(100 / 104, abs=0.05)
    assert np.exp(proposal.weights[3]) == pytest.approx(104**-0.5, rel=0.1)


@pytest.mark.validate
def test_a_network_learns_a_skewed_target_at_sites_of_unequal_length():
    y = [*COUNTS, *COUNTS[4:7]]
    data = ssm.Data(
        pd.DataFrame({"t": [*range(8), 2, 3, 4], "s": [*"a" * 8, *"bbb"], "y": y}), "t", site="s"
    )
    exact = oracles.poisson(COUNTS)[0] + oracles.poisson(COUNTS[4:7])[0]
    network = Network(eqx.nn.MLP(2, 2, 8, 1, jnp.tanh, key=jax.random.key(0)))
    proposal, bounds = learned(
        POISSON,
        data,
        network,
        num_particles=16,
        num_filters=8,
        iterations=500,
        optimiser=optax.adam(0.01),
    )
    before, after = (
        replicated(POISSON, data, 16, proposal=each).log_likelihood for each in (None, proposal)
    )
    assert_mean(np.exp(after - exact), 1)
    assert after.var() < before.var() / 2
    assert (exact + before.mean()) / 2 < bounds[-100:].mean() < exact


def test_the_gradient_is_the_slope_at_a_fixed_key():
    model, rows = ssm.filters.rows_of(PRECISE, series(y=Y))

    def bound(weights):
        loop = ssm.filters.ParticleFilter(ssm.filters.Guided(model, Regression(weights)), 8)
        return ssm.filters.variational_bound(loop, 0, rows)

    both, at = jax.jit(jax.value_and_grad(bound)), Regression().weights
    slopes = [(both(at + h)[0] - both(at - h)[0]) / 2e-7 for h in 1e-7 * np.eye(4)]
    np.testing.assert_allclose(both(at)[1], slopes, rtol=1e-5)


@pytest.mark.slow
def test_steps_without_a_gradient_are_skipped_and_reported():
    class Kinked(Regression):
        def __call__(self, model, x, u):
            return dist.Normal(x + jnp.sqrt(self.weights[2]), 1.0)

    with pytest.warns(ssm.ReliabilityWarning, match="not finite in 100% of the steps"):
        proposal, _ = learned(PRECISE, series(y=Y), Kinked(), iterations=3)
    np.testing.assert_array_equal(proposal.weights, Kinked().weights)


DISCRETE = written(lambda x, u: dist.Poisson(x + 1.0), initial=lambda u: dist.Poisson(3.0))
SIMULATED = ssm.Model(models.Simulated(), {"y": Noisy()})


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (PRECISE, {"proposal": lambda model, x, u: None}, TypeError, "arrays to train"),
        (PRECISE, {"optimiser": 0.1}, TypeError, "Optax"),
        (PRECISE, {"iterations": 0}, ValueError, "iterations"),
        (DISCRETE, {}, ssm.ModelError, "Written are discrete"),
        (written(lambda x, u: 0.5 * x), {}, ssm.ModelError, "not random"),
        (SIMULATED, {}, ssm.ModelError, "transition density"),
    ],
)
def test_what_cannot_be_trained_is_refused(model, options, error, message):
    with pytest.raises(error, match=message):
        learned(model, series(y=Y), **{"proposal": Regression(), **options})
