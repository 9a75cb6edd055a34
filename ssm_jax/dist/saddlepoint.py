"""Poisson, binomial and negative binomial log-densities that stay accurate at large counts.

The usual formulas subtract terms of size k log k. Loader's saddle-point form ("Fast and accurate
computation of binomial probabilities", 2000) cancels them analytically, and leaves two small
functions: `stirling_error` and `deviance`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssm_jax.dist.derivatives import Partials, with_derivatives
from ssm_jax.numerics.random import polynomial

_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_STIRLING_DERIVATIVE = tuple(
    c * power for c, power in zip(_STIRLING, range(11, 0, -2), strict=True)
)
_SHIFT = 8
# A negative binomial of this size is a Poisson, and the square of the size does not overflow.
_POISSON_SIZE = 1e18


@jax.jit
def stirling_error(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log x! - log(sqrt(2 pi x) (x/e)^x)` for real `x > 0`."""
    is_small = x < _SHIFT
    small = jnp.where(is_small, x, 1.0)
    large = jnp.where(is_small, x + _SHIFT, x)
    shifted = small + _SHIFT
    rising = jnp.ones_like(small)
    for k in range(1, _SHIFT + 1):
        rising = rising * (small + k)
    # log x! = log (x + 8)! - log((x + 1) ... (x + 8)) moves x to where the series is accurate.
    shift = (small + 0.5) * jnp.log(shifted / small) + jnp.log(shifted**_SHIFT / rising) - _SHIFT
    return polynomial(_STIRLING, (1 / large) ** 2) / large + jnp.where(is_small, shift, 0.0)


@jax.jit
def deviance(ratio: Float[Array, "..."], excess: Float[Array, "..."]) -> Float[Array, "..."]:
    """`excess - log(ratio)`, given `excess = ratio - 1` worked out without cancellation."""
    double = ratio.dtype == jnp.float64
    near = jnp.abs(excess) < (0.01 if double else 0.1)
    small = jnp.where(near, excess, 0.0)
    series = small**2 * polynomial([(-1) ** k / k for k in range(9, 1, -1)], small)
    return jnp.where(near, series, excess - jnp.log(ratio))


@jax.jit
def _digamma_less_log(x: Array) -> Array:
    """`digamma(x) - log(x)` for `x > 0`, by the derivative of `stirling_error`."""
    is_small = x < _SHIFT
    small = jnp.where(is_small, x, 1.0)
    inverse = 1 / jnp.where(is_small, x + _SHIFT, x)
    shift = jnp.log(1 + _SHIFT / small) - sum(1 / (small + k) for k in range(_SHIFT))
    series = inverse * (0.5 + inverse * polynomial(_STIRLING_DERIVATIVE, inverse**2))
    return jnp.where(is_small, shift, 0.0) - series


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1.0)


def _poisson_partials(count: Array, rate: Array) -> Partials:
    after = jnp.maximum(count, 0) + 1
    return (
        lambda: jnp.log(_positive(rate) / after) - _digamma_less_log(after),
        lambda: count / _positive(rate) - 1,
    )


def _negative_binomial_partials(count: Array, mean: Array, size: Array) -> Partials:
    size, k = jnp.minimum(size, _POISSON_SIZE), jnp.maximum(count, 0)
    total, spread = size + k, size + mean
    return (
        lambda: (
            jnp.log(total / spread * _positive(mean) / (k + 1))
            + (_digamma_less_log(total) - _digamma_less_log(k + 1))
        ),
        lambda: size * (k / _positive(mean) - 1) / spread,
        lambda: (
            (_digamma_less_log(total) - _digamma_less_log(size))
            - deviance(total / spread, (k - mean) / spread)
        ),
    )


@with_derivatives(_poisson_partials)
def log_poisson(count: Float[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(rate^count exp(-rate) / count!)` for real `count >= 0`."""
    k = jnp.where(count > 0, count, 1.0)
    constant = -0.5 * jnp.log(2 * jnp.pi * k) - stirling_error(k)
    if rate.dtype == jnp.float64:
        # Good to 1e-7 at counts of 1e8, and XLA removes the log of a rate written exp(x).
        positive = constant + k * (1 - jnp.log(k)) + k * jnp.log(rate) - rate
    else:
        mean = jnp.where(count > 0, rate, 1.0)
        positive = constant - k * deviance(mean / k, (mean - k) / k)
    log_prob = jnp.where((count > 0) & (rate != jnp.inf), positive, -rate)
    return jnp.where(rate < 0, jnp.nan, log_prob)


def log_binomial(count: Array, trials: Array, success: Any, failure: Any) -> Float[Array, "..."]:
    """The binomial log-probability, as that of two independent Poisson counts given their sum."""
    failures = log_poisson(trials - count, trials * failure) - log_poisson(trials, trials)
    return log_poisson(count, trials * success) + failures


@with_derivatives(_negative_binomial_partials)
def log_negative_binomial(
    count: Float[Array, "..."], mean: Float[Array, "..."], size: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The log-probability of `count >= 0`, where the variance is `mean + mean^2 / size`."""
    size = jnp.minimum(size, _POISSON_SIZE)
    k, centre = jnp.where(count > 0, count, 1.0), jnp.where(count > 0, mean, 1.0)
    total, gap = size + k, (k - centre) / (size + centre)
    positive = (
        stirling_error(total)
        - stirling_error(size)
        - stirling_error(k)
        + 0.5 * jnp.log(size / total / (2 * jnp.pi * k))
        - size * deviance(total / (size + centre), gap)
        - k * deviance(total / (size + centre) * centre / k, -gap * size / k)
    )
    log_prob = jnp.where((count > 0) & (mean != jnp.inf), positive, -size * jnp.log1p(mean / size))
    return jnp.where(mean < 0, jnp.nan, log_prob)
