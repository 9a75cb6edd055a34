"""The Poisson, binomial, negative binomial and gamma distributions, with NumPyro's arguments.

Draws are floats, so that an invalid or overflowing argument gives NaN and never a count.
Log-densities stay accurate at large counts in float32.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike

from ssm_jax.dist import quantiles
from ssm_jax.dist.inversion import DrawnFromNoise, is_count
from ssm_jax.dist.saddlepoint import log_binomial, log_negative_binomial, log_poisson


class Poisson(DrawnFromNoise, nd.Poisson):
    """Poisson counts with mean `rate`."""

    def _draw(self, z: Array) -> Array:
        return quantiles.poisson(z[0], self.rate)

    def log_prob(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, float)
        log_prob = log_poisson(value, jnp.asarray(self.rate, float))
        return jnp.where(is_count(value), log_prob, -jnp.inf)


class Binomial(DrawnFromNoise, nd.BinomialProbs):
    """Successes in `total_count` trials, each with probability `probs` or log-odds `logits`.

    If `total_count` is not whole, as when a forecast starts from a mean state, a draw takes the
    whole trials and raises the probability (up to 1) so that the mean is kept.
    """

    pytree_data_fields = ("_complement",)

    def __init__(
        self,
        total_count: ArrayLike = 1,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if logits is not None and probs is None:
            logits = jnp.asarray(logits, float)
            probs, self._complement = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
        elif probs is not None and logits is None:
            self._complement = 1 - probs  # type: ignore[assignment]
        else:
            raise ValueError("Binomial takes exactly one of probs and logits.")
        super().__init__(probs, total_count, validate_args=validate_args)

    def _draw(self, z: Array) -> Array:
        n, p, q = quantiles.as_floats(self.total_count, self.probs, self._complement)
        whole = jnp.floor(n)
        extra = jnp.minimum(p * (n - whole) / jnp.maximum(whole, 1), jnp.abs(q))
        return quantiles.binomial(z[0], whole, p + extra, q - extra)

    def log_prob(self, value: ArrayLike) -> Array:
        k, n = jnp.asarray(value, float), jnp.asarray(self.total_count, float)
        log_prob = log_binomial(k, n, self.probs, self._complement)
        return jnp.where(is_count(k) & (k <= n), log_prob, -jnp.inf)


class NegativeBinomial2(DrawnFromNoise, nd.NegativeBinomial2):
    """Counts with the given `mean` and variance `mean + mean^2 / concentration`."""

    pytree_data_fields = ("_mean",)
    _noises_each = 3

    def __init__(
        self, mean: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self._mean = mean
        super().__init__(mean, concentration, validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(self._mean, float), self.batch_shape)

    @property
    def variance(self) -> Array:
        return self.mean + self.mean**2 / self.concentration

    def _draw(self, z: Array) -> Array:
        rate = self.mean * quantiles.unit_mean_gamma(z[0], z[1], self.concentration)
        return quantiles.poisson(z[2], jnp.where(self.mean < 0, jnp.nan, rate))

    def log_prob(self, value: ArrayLike) -> Array:
        value, size = jnp.asarray(value, float), jnp.asarray(self.concentration, float)
        return jnp.where(is_count(value), log_negative_binomial(value, self.mean, size), -jnp.inf)


class Gamma(DrawnFromNoise, nd.Gamma):
    """The gamma distribution with shape `concentration` and mean `concentration / rate`.

    Draws are differentiable in the noise and both arguments. One that would underflow is the
    smallest positive number.
    """

    smooth: ClassVar[bool] = True
    _noises_each = 2

    def _draw(self, z: Array) -> Array:
        shape, rate = quantiles.as_floats(self.concentration, self.rate)
        draw = (shape + 1) / rate * jnp.exp(quantiles.log_gamma_ratio(z[0], z[1], shape))
        return jnp.where(rate > 0, jnp.maximum(draw, jnp.finfo(draw.dtype).tiny), jnp.nan)

    def log_prob(self, value: ArrayLike) -> Array:
        plain = jnp.asarray(super().log_prob(value))
        if plain.dtype == jnp.float64:
            return plain
        # At a large shape the plain formula subtracts terms of size shape * log(shape).
        large = (self.concentration > 30) & jnp.isfinite(plain)
        shape, rate, x = (jnp.where(large, v, 1.0) for v in (self.concentration, self.rate, value))
        return jnp.where(large, log_poisson(shape, rate * x) + jnp.log(shape / x), plain)
