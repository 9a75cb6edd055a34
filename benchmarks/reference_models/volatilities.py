"""Skaug & Yu's (2014) linked volatilities. It loads JAX, so peers must not import it."""

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution

import ssm_jax as ssm
from ssm_jax import dist


class Volatilities(ssm.Process):
    """Each asset's log variance, less its mean: independent stationary autoregressions."""

    phi: Array
    sigma: Array

    def initial(self, u: ssm.Row) -> Distribution:
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def step(self, x: Array, u: ssm.Row) -> Distribution:
        return dist.Normal(self.phi * x, self.sigma)


class Returns(ssm.Observation):
    """Jointly normal, with a constant correlation matrix."""

    mu: Array
    correlation: Array

    def observe(self, x: Array, u: ssm.Row) -> Distribution:
        sd = jnp.exp((self.mu + x) / 2)
        return dist.MultivariateNormal(0.0, jnp.outer(sd, sd) * self.correlation)


def model(size: int = 3) -> ssm.Model:
    """For the columns `y1`, `y2` and so on. Its priors only say where to search."""
    priors = dist.Beta(9.0, 1.0), dist.HalfNormal(0.5), dist.Normal(0.0, 2.0)
    phi, sigma, mu = (ssm.param(prior.expand([size])) for prior in priors)
    columns = tuple(f"y{number + 1}" for number in range(size))
    correlation = ssm.param(dist.LKJ(size)) if size > 1 else jnp.ones((1, 1))
    return ssm.Model(Volatilities(phi, sigma), {columns: Returns(mu, correlation)})
