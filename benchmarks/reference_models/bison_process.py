"""The bison's process, for tests and benchmarks. It loads JAX, so peers must not import it."""

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import Distribution

import ssm_jax as ssm
from ssm_jax import dist


class Bison(ssm.Process):
    """Gompertz growth after removals, driven by snow."""

    r: ssm.Scalar
    b: ssm.Scalar
    b1: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u: ssm.Row) -> Distribution:
        return dist.TruncatedNormal(342.0, 191.63, low=0.0)

    def step(self, z: Array, u: ssm.Row) -> Distribution:
        m = jnp.log(jnp.maximum(z - u["removal"], 1.0))
        return dist.LogNormal(m + self.r + self.b * m + self.b1 * u["snow"], self.sigma)


def with_published_priors() -> Bison:
    return Bison(
        r=ssm.param(dist.Normal(0.1, 0.02)),
        b=ssm.param(dist.TruncatedNormal(0.0, 2.0, low=-2.0, high=2.0)),
        b1=ssm.param(dist.Normal(0, 100)),
        sigma=ssm.param(dist.Uniform(0, 5)),
    )
