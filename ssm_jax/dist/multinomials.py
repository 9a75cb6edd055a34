"""The multinomial, Dirichlet-multinomial and Euler-multinomial distributions.

The classes lie along the last axis.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from ssm_jax.dist import quantiles
from ssm_jax.dist.inversion import DrawnFromNoise, is_count
from ssm_jax.dist.saddlepoint import log_negative_binomial, log_poisson


def _classes_first(law: nd.Distribution, values: ArrayLike) -> Array:
    return jnp.moveaxis(jnp.broadcast_to(jnp.asarray(values, float), law.shape()), -1, 0)


def _draw_multinomial(z: Array, total_count: ArrayLike, weights: Array) -> Array:
    return jnp.moveaxis(quantiles.multinomial(z, jnp.floor(total_count), weights), 0, -1)


def _adds_up(counts: Array, total: Array) -> Array:
    # Float32 cannot hold every total above 2^24.
    rounding = jnp.where(total > 2**24, counts.shape[-1] * jnp.finfo(total.dtype).eps * total, 0.0)
    return is_count(counts).all(-1) & (jnp.abs(counts.sum(-1) - total) <= rounding)


def _log_multinomial(counts: Array, total: Array, probs: ArrayLike) -> Array:
    """The multinomial log-probability, as that of independent Poisson counts given their sum."""
    return log_poisson(counts, total[..., None] * probs).sum(-1) - log_poisson(total, total)


class Multinomial(DrawnFromNoise, nd.MultinomialProbs):
    """`total_count` individuals, each put in a class by `probs` or by the softmax of `logits`.

    The cost of a draw does not grow with the total, so `total_count_max` is not needed.
    """

    def __init__(
        self,
        total_count: ArrayLike = 1,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
        *,
        total_count_max: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if logits is not None and probs is None:
            probs = jax.nn.softmax(jnp.asarray(logits, float))
        elif probs is None or logits is not None:
            raise ValueError("Multinomial takes exactly one of probs and logits.")
        super().__init__(
            probs, total_count, total_count_max=total_count_max, validate_args=validate_args
        )

    @property
    def _noises_each(self) -> int:
        return self.event_shape[0] - 1

    def _draw(self, z: Array) -> Array:
        return _draw_multinomial(z, self.total_count, _classes_first(self, self.probs))

    def log_prob(self, value: ArrayLike) -> Array:
        counts, total = jnp.asarray(value, float), jnp.asarray(self.total_count, float)
        # Weights that do not sum to 1 are normalised, as they are in a draw.
        probs = self.probs / jnp.sum(self.probs, -1, keepdims=True)
        return jnp.where(_adds_up(counts, total), _log_multinomial(counts, total, probs), -jnp.inf)


class DirichletMultinomial(DrawnFromNoise, nd.DirichletMultinomial):
    """A multinomial whose probabilities are drawn from `Dirichlet(concentration)`."""

    @property
    def _noises_each(self) -> int:
        return 3 * self.event_shape[0] - 1

    def _draw(self, z: Array) -> Array:
        shape, k = _classes_first(self, self.concentration), self.event_shape[0]
        # On the log scale, since with small concentrations every gamma draw may underflow.
        logits = quantiles.log_gamma_ratio(z[:k], z[k : 2 * k], shape) + jnp.log1p(shape)
        return _draw_multinomial(z[2 * k :], self.total_count, jax.nn.softmax(logits, axis=0))

    def log_prob(self, value: ArrayLike) -> Array:
        counts, total = jnp.asarray(value, float), jnp.asarray(self.total_count, float)
        sizes = jnp.asarray(self.concentration, float)
        # Independent negative binomial counts, given their sum.
        each = log_negative_binomial(counts, self.mean, sizes)
        log_prob = each.sum(-1) - log_negative_binomial(total, total, sizes.sum(-1))
        return jnp.where(_adds_up(counts, total), log_prob, -jnp.inf)


class EulerMultinomial(DrawnFromNoise, nd.Distribution):
    """How many of `total_count` individuals leave by each of several routes in a time `dt`.

    Each stays with probability `exp(-sum(rates) dt)`, or else takes a route in proportion to its
    rate (Bretó, He, Ionides & King 2009). Those who stay are not part of the value. If
    `total_count` is not whole, its fraction follows the expected flow.

    Args:
        total_count: The individuals at the start, `(...)`.
        rates: Per individual and unit of time, `(..., routes)`.
        dt: The length of the step, `(...)`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "total_count": constraints.nonnegative,
        "rates": constraints.independent(constraints.nonnegative, 1),
        "dt": constraints.nonnegative,
    }
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(
        self,
        total_count: ArrayLike,
        rates: ArrayLike,
        dt: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.total_count, self.rates, self.dt = total_count, jnp.asarray(rates, float), dt
        if not self.rates.ndim or not self.rates.shape[-1]:
            raise ValueError("EulerMultinomial takes a vector of rates, one for each route.")
        batch = jnp.broadcast_shapes(jnp.shape(total_count), self.rates.shape[:-1], jnp.shape(dt))
        super().__init__(batch, self.rates.shape[-1:], validate_args=validate_args)

    @property
    def _noises_each(self) -> int:
        return self.event_shape[0]

    @property
    def _total(self) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.total_count, float), self.batch_shape)

    @property
    def _hazards(self) -> list[Array]:
        return [rate * self.dt for rate in _classes_first(self, self.rates)]

    @property
    def _probs(self) -> Array:
        """The probability of each route, and last that of staying."""
        routes, staying = quantiles.exit_probabilities(self._hazards)
        return jnp.stack([*routes, staying], axis=-1)

    @property
    def mean(self) -> Array:
        return self._total[..., None] * self._probs[..., :-1]

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self._probs[..., :-1])

    def _draw(self, z: Array) -> Array:
        return jnp.stack(quantiles.euler_multinomial(list(z), self._total, self._hazards), axis=-1)

    def log_prob(self, value: ArrayLike) -> Array:
        counts = jnp.asarray(value, float)
        staying = self._total - counts.sum(-1)
        counts = jnp.broadcast_to(counts, staying.shape + self.event_shape)
        everyone = jnp.concatenate([counts, staying[..., None]], axis=-1)
        log_prob = _log_multinomial(everyone, self._total, self._probs)
        return jnp.where(is_count(counts).all(-1) & (staying >= 0), log_prob, -jnp.inf)
