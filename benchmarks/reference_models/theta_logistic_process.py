"""The theta-logistic, for tests and benchmarks. It loads JAX, so peers must not import it."""

import math

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution

import ssm_jax as ssm
from ssm_jax import dist

_WIDE = 100.0
# What the log-likelihood gains if the first state's wide normal becomes a flat density of 1.
TO_FLAT = math.log(_WIDE * math.sqrt(2 * math.pi))


class ThetaLogistic(ssm.Process):
    """Log abundance, whose growth falls as a power of abundance."""

    log_r0: ssm.Scalar
    log_theta: ssm.Scalar
    log_k: ssm.Scalar
    log_q: ssm.Scalar

    def initial(self, u: ssm.Row) -> Distribution:
        return dist.Normal(3.0, _WIDE)

    def step(self, x: Array, u: ssm.Row) -> Distribution:
        crowding = jnp.exp(jnp.exp(self.log_theta) * (x - self.log_k))
        return dist.Normal(x + jnp.exp(self.log_r0) * (1 - crowding), jnp.exp(self.log_q / 2))


class Logged(ssm.Observation):
    """Normal error, of variance `exp(log_r)`."""

    log_r: ssm.Scalar

    def observe(self, x: Array, u: ssm.Row) -> Distribution:
        return dist.Normal(x, jnp.exp(self.log_r / 2))


def model() -> ssm.Model:
    """Its priors only say where to search."""
    *process, error = (ssm.param(dist.Normal(mean, 2.0)) for mean in (0.0, 0.0, 6.0, 0.0, 0.0))
    return ssm.Model(ThetaLogistic(*process), {"y": Logged(error)})
