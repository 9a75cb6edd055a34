"""Growth multiplies: its causes add on the log scale, and its mean may lie far above its median."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.forecasting.projection import Logarithm
from tests.cases import series

SCORES = stats.norm.ppf((np.arange(100) + 0.5) / 100)


def growing(sigma):
    """Every start with every rate, so that the two are exactly uncorrelated."""
    start, rate = (x.ravel() for x in np.meshgrid(100 * np.exp(0.4 * SCORES), 0.1 * SCORES))
    process = models.Exponential(r=ssm.param(dist.Normal()), sigma=sigma)
    model = ssm.Model(process, {"n": models.Poisson()})
    return ssm.Fit.from_draws(model, series(n=[90, 100]), params={"r": rate}, final_state=start)


@pytest.mark.slow
def test_the_partition_of_the_logarithm():
    parts = ssm.partition(growing(0.25), horizon=8, quantity=Logarithm(1e-9), key=0)
    steps = np.arange(1, 9)
    exact = {"initial": 0.16 * SCORES.var(), "parameter": 0.01 * SCORES.var() * steps**2}
    for source, variance in exact.items():
        np.testing.assert_allclose(parts.terms[source], variance, rtol=1e-3)
    assert (abs(parts.terms["process"] - 0.0625 * steps) < 4 * parts.mcse["process"]).all()
    assert "log scale" in repr(parts)


@pytest.mark.slow
def test_interactions_that_rule_even_the_log_scale_are_told():
    class Product(ssm.Process):
        b: ssm.Scalar

        def initial(self, u):
            return dist.LogNormal()

        def step(self, x, u):
            return x**self.b

    # log x = b log x0, and both factors have a median of 0, so neither does anything alone.
    # Monte Carlo errors come from batches of consecutive draws, so the grid is shuffled.
    order = np.random.default_rng(0).permutation(len(SCORES) ** 2)
    start, b = (x.ravel()[order] for x in np.meshgrid(np.exp(SCORES), SCORES))
    model = ssm.Model(Product(ssm.param(dist.Normal())), {"n": models.Poisson()})
    fit = ssm.Fit.from_draws(model, series(n=[1, 1]), params={"b": b}, final_state=start)
    with pytest.warns(ssm.ReliabilityWarning, match="Even on the log scale, up to 100%"):
        ssm.partition(fit, horizon=1, quantity=jnp.log, centre="median", key=0)


@pytest.mark.slow
def test_a_mean_far_above_its_median_is_said_to_be():
    # The ratio is about exp(h sigma^2 / 2): 2.7 at time 3, 7.4 at time 4 and 20 at time 5.
    ssm.forecast(growing(2**0.5), horizon=1, key=0)
    with pytest.warns(ssm.ReliabilityWarning, match="From time 5 a few extreme draws dominate"):
        ssm.forecast(growing(2**0.5), horizon=4, draws=200_000, key=0)
