"""Count distributions, with NumPyro's arguments and log-densities accurate at any count."""

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike

from ssm_jax.dist.saddlepoint import deviance, stirling_error


def _only_at_counts(value: Array, log_prob: Array) -> Array:
    return jnp.where((value >= 0) & (value == jnp.floor(value)), log_prob, -jnp.inf)


@jax.custom_jvp
def _log(x: Array) -> Array:
    """A logarithm whose gradient stays finite at 0, where a zero count does not use it."""
    return jnp.log(x)


_log.defjvps(lambda tangent, _, x: tangent / jnp.where(x > 0, x, 1.0))


class Poisson(nd.Poisson):
    """Poisson counts with mean `rate`."""

    def log_prob(self, value: ArrayLike) -> Array:
        value, rate = jnp.asarray(value, float), jnp.asarray(self.rate, float)
        k = jnp.where(value > 0, value, 1.0)
        mean = jnp.where(value > 0, rate, 1.0)
        constant = -0.5 * jnp.log(2 * jnp.pi * k) - stirling_error(k)
        if rate.dtype == jnp.float64:
            # Good to 1e-7 at counts of 1e8, and XLA removes the log of a rate written exp(x).
            positive = constant + k * (1 - jnp.log(k)) + k * _log(rate) - rate
        else:
            positive = constant - k * deviance(mean / k, (mean - k) / k)
        log_prob = jnp.where(value > 0, positive, -rate)
        return _only_at_counts(value, jnp.where(rate < 0, jnp.nan, log_prob))


class NegativeBinomial2(nd.NegativeBinomial2):
    """Counts with the given `mean` and variance `mean + mean^2 / concentration`."""

    pytree_data_fields = ("_mean",)

    def __init__(
        self, mean: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self._mean = mean
        super().__init__(mean, concentration, validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(self._mean, float), self.batch_shape)

    def log_prob(self, value: ArrayLike) -> Array:
        value, size = jnp.asarray(value, float), jnp.asarray(self.concentration, float)
        k = jnp.where(value > 0, value, 1.0)
        mean = jnp.where(value > 0, self.mean, 1.0)
        total, gap = size + k, (k - mean) / (size + mean)
        positive = (
            stirling_error(total)
            - stirling_error(size)
            - stirling_error(k)
            + 0.5 * jnp.log(size / total / (2 * jnp.pi * k))
            - size * deviance(total / (size + mean), gap)
            - k * deviance(total / (size + mean) * mean / k, -gap * size / k)
        )
        log_prob = jnp.where(value > 0, positive, -size * jnp.log1p(self.mean / size))
        return _only_at_counts(value, jnp.where(self.mean < 0, jnp.nan, log_prob))
