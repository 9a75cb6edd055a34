"""NumPyro's other count distributions, with log-densities that hold at large counts in float32.

Their arguments and draws are NumPyro's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike

from ssm_jax.dist.inversion import is_count
from ssm_jax.dist.saddlepoint import log_binomial, log_negative_binomial, log_poisson


class _Accurate:
    """In float32, replaces NumPyro's log-density, which subtracts terms of size `k log k`."""

    def _log_prob(self: Any, k: Array) -> Array:
        raise NotImplementedError

    def log_prob(self, value: ArrayLike) -> Array:
        plain = jnp.asarray(super().log_prob(value))  # type: ignore[misc]
        if plain.dtype == jnp.float64:
            return plain
        k = jnp.asarray(value, float)
        possible = is_count(k) & (k <= self._most)
        # Without validation NumPyro gives a fraction a density too.
        return jnp.where(possible | (plain > -jnp.inf), self._log_prob(k), -jnp.inf)

    @property
    def _most(self) -> Any:
        return jnp.inf


class _OfTrials(_Accurate):
    @property
    def _most(self: Any) -> Array:
        return jnp.asarray(self.total_count, float)


class _Poisson(_Accurate, nd.Poisson):
    def _log_prob(self, k: Array) -> Array:
        return log_poisson(k, jnp.asarray(self.rate, float))


class _GammaMixed(_Accurate):
    def _log_prob(self: Any, k: Array) -> Array:
        return log_negative_binomial(k, self.mean, jnp.asarray(self.concentration, float))


class GammaPoisson(_GammaMixed, nd.GammaPoisson):
    """Poisson counts whose rate is `Gamma(concentration, rate)`."""


class NegativeBinomialProbs(_GammaMixed, nd.NegativeBinomialProbs):
    """Successes, each with probability `probs`, before `total_count` failures."""


class NegativeBinomialLogits(_GammaMixed, nd.NegativeBinomialLogits):
    """Successes, each with log-odds `logits`, before `total_count` failures."""


class _NegativeBinomial2(_GammaMixed, nd.NegativeBinomial2):
    pass


def NegativeBinomial(
    total_count: ArrayLike,
    probs: ArrayLike | None = None,
    logits: ArrayLike | None = None,
    *,
    validate_args: bool | None = None,
) -> nd.GammaPoisson:
    """`NegativeBinomialProbs` or `NegativeBinomialLogits`."""
    if probs is not None:
        return NegativeBinomialProbs(total_count, probs, validate_args=validate_args)
    if logits is None:
        raise ValueError("NegativeBinomial takes one of probs and logits.")
    return NegativeBinomialLogits(total_count, logits, validate_args=validate_args)


class BinomialProbs(_OfTrials, nd.BinomialProbs):
    """Successes in `total_count` trials, each with probability `probs`."""

    def _log_prob(self, k: Array) -> Array:
        return log_binomial(k, self._most, self.probs, 1 - self.probs)


class BinomialLogits(_OfTrials, nd.BinomialLogits):
    """Successes in `total_count` trials, each with log-odds `logits`."""

    def _log_prob(self, k: Array) -> Array:
        logits = jnp.asarray(self.logits, float)
        return log_binomial(k, self._most, jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits))


class BetaBinomial(_OfTrials, nd.BetaBinomial):
    """Successes in `total_count` trials whose probability is beta."""

    def _log_prob(self, k: Array) -> Array:
        a, b = (jnp.asarray(each, float) for each in (self.concentration1, self.concentration0))
        n = self._most
        # Two independent negative binomial counts, given their sum.
        failures = log_negative_binomial(n - k, n * b / (a + b), b)
        failures -= log_negative_binomial(n, n, a + b)
        return log_negative_binomial(k, n * a / (a + b), a) + failures


class _WithPoissonBase:
    def __init__(
        self: Any, gate: ArrayLike, rate: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(gate, rate, validate_args=validate_args)  # type: ignore[call-arg]
        self.base_dist = _Poisson(self.rate, validate_args=validate_args).expand(self.batch_shape)


class ZeroInflatedPoisson(_WithPoissonBase, nd.ZeroInflatedPoisson):
    """0 with probability `gate`, and otherwise a Poisson count."""


class HurdlePoisson(_WithPoissonBase, nd.HurdlePoisson):
    """0 with probability `gate`, and otherwise a Poisson count that is not 0."""


def ZeroInflatedNegativeBinomial2(
    mean: ArrayLike,
    concentration: ArrayLike,
    *,
    gate: ArrayLike | None = None,
    gate_logits: ArrayLike | None = None,
    validate_args: bool | None = None,
) -> nd.Distribution:
    """0 with probability `gate`, and otherwise a `NegativeBinomial2` count."""
    counts = _NegativeBinomial2(mean, concentration, validate_args=validate_args)
    return nd.ZeroInflatedDistribution(
        counts, gate=gate, gate_logits=gate_logits, validate_args=validate_args
    )


def HurdleNegativeBinomial2(
    gate: ArrayLike, mean: ArrayLike, concentration: ArrayLike, *, validate_args: bool | None = None
) -> nd.Distribution:
    """0 with probability `gate`, and otherwise a `NegativeBinomial2` count that is not 0."""
    law = nd.HurdleNegativeBinomial2(gate, mean, concentration, validate_args=validate_args)
    counts = _NegativeBinomial2(mean, concentration, validate_args=validate_args)
    law.base_dist = counts.expand(law.batch_shape)
    return law
