"""Poisson, binomial and gamma draws as loop-free, increasing functions of standard normal noise.

Rejection samplers loop until the slowest member of a batch accepts. These take a fixed number of
elementwise operations, so they vectorise, and a small change of a parameter makes a small change
of the draw. Arguments broadcast. Counts are floats, and NaN where an argument is invalid.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ssm_jax.numerics.random import polynomial

Floats = Float[Array, "..."]

# Under this mean, the probabilities of the counts below _NUM_TERMS are summed one by one.
_SMALL_MEAN, _NUM_TERMS = 6.0, 17

# log(x / b) = sum_i P_i(s) / b^i / Q(s), for the quantile x of Gamma(b >= 1) at the normal score z,
# with s = z / sqrt(b). Highest power first; fitted by weighted least squares for |z| <= 8.5.
_LARGEST_SCORE = 8.5
_GAMMA_P = (
    (0.0003209581, -0.001423508, 0.0030664749),
    (-0.00014798972, -0.00033721388, 0.00089634079, -0.0045132098, -0.036296005),
    (1.7725303e-05, 0.00019807624, 0.00024978774, -0.015280504, -0.043162138, -0.3332931),
    (-4.2539439e-06, 0.00065097519, 0.0091991313, 0.10046053, 0.37959557, 1.0, 0.0),
)
_GAMMA_Q = (6.9974583e-05, 0.0021038531, 0.025050401, 0.16365071, 0.5462329, 1.0)


def as_floats(*values: ArrayLike) -> list[Array]:
    """Arrays of the default float type, with one shape."""
    return jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in values))


@jax.jit
def poisson(z: ArrayLike, rate: ArrayLike) -> Floats:
    """The Poisson quantile at probability `Phi(z)`."""
    z, rate = lax.stop_gradient(as_floats(z, rate))
    single = rate.astype(jnp.float32)
    count = _count(z, rate, 0.0, lambda k: single * (1 / (k + 1)))
    return _nan_unless((rate >= 0) & (rate < jnp.inf), count, z)


@jax.jit
def binomial(z: ArrayLike, n: ArrayLike, p: ArrayLike, q: ArrayLike) -> Floats:
    """The binomial quantile at `Phi(z)`, for a whole `n`. `q` is `1 - p`, to its own precision."""
    z, n, p, q = lax.stop_gradient(as_floats(z, n, p, q))
    is_mirrored, rarer = p > q, jnp.minimum(p, q)
    trials, odds = n.astype(jnp.float32), (rarer / (1 - rarer)).astype(jnp.float32)
    z = jnp.where(is_mirrored, -z, z)
    count = _count(z, n * rarer, rarer, lambda k: (trials - k) * odds * (1 / (k + 1)))
    count = jnp.minimum(count, n)
    valid = (n >= 0) & (n < jnp.inf) & (rarer >= 0)
    return _nan_unless(valid, jnp.where(is_mirrored, n - count, count), z)


def _nan_unless(valid: Array, count: Array, z: Array) -> Array:
    # XLA stores the result of a division, where it would repeat all cheaper work for each use.
    return count / jnp.where(valid & ~jnp.isnan(z), 1.0, jnp.nan)


def _count(z: Array, mean: Array, p: Any, ratio: Callable[[int], Array]) -> Array:
    """A binomial quantile for `p <= 1/2`, or Poisson if `p` is 0; `ratio(k)` is P(k + 1) / P(k)."""
    # Float32 is ample for small counts, and XLA does not vectorise erfc in float64.
    summed = _by_summing(z.astype(jnp.float32), ratio).astype(z.dtype)
    expanded = _by_expansion(z, mean, p)
    small = jnp.where(summed < _NUM_TERMS, summed, jnp.maximum(summed, expanded))
    return jnp.where(mean < _SMALL_MEAN, small, jnp.maximum(expanded, 0.0))


def _by_summing(z: Array, ratio: Callable[[int], Array]) -> Array:
    """The quantile, or `_NUM_TERMS` if it is larger.

    Summing from the top keeps rare events accurate, and the total stands in for exp and log.
    """
    terms = [jnp.ones_like(z)]
    for k in range(_NUM_TERMS):
        terms.append(terms[-1] * ratio(k))
    # The terms left out fall off about geometrically.
    tails = [terms.pop() * polynomial((1.0, 1.0, 1.0, 1.0), ratio(_NUM_TERMS))]
    while terms:
        tails.append(tails[-1] + terms.pop())
    level = 0.5 * lax.erfc(z * math.sqrt(0.5)) * tails.pop()
    one, zero = jnp.ones_like(z), jnp.zeros_like(z)
    return sum((lax.select(level < tail, one, zero) for tail in tails), zero)


def _by_expansion(z: Array, mean: Array, p: Any) -> Array:
    """The normal expansion of the quantile (Giles 2016; Giles & Beentjes 2024), in `s = z / sd`.

    The fractions are its terms to order 1 / variance. The decimals are the next two orders, fitted
    by least squares to the exact jump points for means from 6 to 18. A parabola takes over far in
    the upper tail.
    """
    variance = jnp.maximum(mean * (1 - p), 1.0)
    pq, skew = p * (1 - p), 1 - 2 * p
    even = skew * (2 + pq) * (1 / 1620)
    inverse_sd = jnp.sqrt(1 / variance)  # XLA does not vectorise a float64 loop with rsqrt in it.
    # Further out the series is not monotone. Under the lower limit lies less than 1e-9, or only 0.
    highest = 3.1 - 0.8 * p
    s, small = jnp.clip(z * inverse_sd, -1.7 - 1.6 * p, highest), inverse_sd * inverse_sd
    leading = (
        0.000459 * skew,
        0.004345 * pq - 0.00181,
        3 * even,
        (-1 - 2 * pq) * (1 / 72),
        skew * (1 / 6),
        1.0,
    )
    middle = (
        0.001602 * skew,
        0.005732 * pq - 0.001085,
        7 * even,
        (7 * pq - 1) * (1 / 36),
        (1 + p) * (1 / 3),
    )
    last = (-0.01376 * skew, 0.01695 - 0.03805 * pq, 0.0007675 * skew * small - 16 * even)
    offset = variance * s * polynomial(leading, s) + polynomial(middle, s)
    beyond = jnp.maximum(z * inverse_sd - highest, 0.0)
    offset += variance * (1 - p) ** 3 * beyond * (1.82 + 0.115 * beyond)
    # The whole part of the mean is added last, so that it cannot round the offset.
    whole = jnp.floor(mean)
    return whole + jnp.floor((mean - whole) + offset + small * polynomial(last, s))


@jax.jit
def log_gamma_ratio(z: ArrayLike, w: ArrayLike, shape: ArrayLike) -> Floats:
    """`log(x / (shape + 1))` for a unit-rate gamma draw `x`; smooth in all three arguments.

    It uses `Gamma(a) = Gamma(a + 1) exp(-Gamma(1) / a)`, which holds however small `a` is.
    """
    z, w, shape = as_floats(z, w, shape)
    exponential = jnp.exp(_log_quantile_ratio(-w, 1.0))
    ratio = _log_quantile_ratio(z, jnp.sqrt(1 / (shape + 1))) - exponential / shape
    return jnp.where(shape > 0, ratio, jnp.nan)


def _log_quantile_ratio(z: Array, inverse_sd: Any) -> Array:
    """`log(x / b)` for the quantile `x` of `Gamma(b)` at `Phi(z)`. `inverse_sd` is `b^-0.5`."""
    s = jnp.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE) * inverse_sd
    rows: Any = [polynomial(row, s) for row in _GAMMA_P]
    return polynomial(rows, inverse_sd * inverse_sd) / polynomial(_GAMMA_Q, s)


def unit_mean_gamma(z: ArrayLike, w: ArrayLike, shape: ArrayLike) -> Floats:
    """A gamma draw with mean 1 and variance `1 / shape`. It is 1 if `shape` is infinite."""
    z, w, shape = as_floats(z, w, shape)
    return (1 + 1 / shape) * jnp.exp(log_gamma_ratio(z, w, shape))


def multinomial(
    z: Float[Array, "classes-1 ..."], n: ArrayLike, weights: Float[Array, "classes ..."]
) -> Float[Array, "classes ..."]:
    """A whole `n` shared out in proportion to `weights`, by one binomial after another."""
    remaining_weight = lax.cumsum(weights, reverse=True)

    def take(left: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        z, own, others = inputs
        empty = own + others == 0
        total = jnp.where(empty, 1.0, own + others)
        count = binomial(z, left, own / total, jnp.where(empty, 1.0, others / total))
        return left - count, count

    n = jnp.broadcast_to(jnp.asarray(n, float), weights.shape[1:])
    n = jnp.where((weights >= 0).all(0) & ((remaining_weight[0] > 0) | (n == 0)), n, jnp.nan)
    left, counts = lax.scan(take, n, (z, weights[:-1], remaining_weight[1:]))
    return jnp.concatenate([counts, left[None]])


def exit_probabilities(hazards: list[Array]) -> tuple[list[Array], Array]:
    """The probability of leaving by each of several competing routes, and that of staying.

    A hazard is a rate times the length of the step. One that is negative or infinite gives NaN.
    """
    total = sum(jnp.where((h >= 0) & (h < jnp.inf), h, jnp.nan) for h in hazards)
    leaving, staying = -jnp.expm1(-total), jnp.exp(-total)
    if len(hazards) == 1:
        return [leaving], staying
    per_hazard = jnp.where(total == 0, 1.0, leaving / jnp.where(total == 0, 1.0, total))
    return [hazard * per_hazard for hazard in hazards], staying


def euler_multinomial(z: list[Array], n: Array, hazards: list[Array]) -> list[Array]:
    """How many of `n` leave by each route, with one noise for each.

    Any fraction of an individual in `n` follows its expected flow, so the mean is always exact.
    """
    routes, staying = exit_probabilities(hazards)
    left = jnp.floor(n)
    fraction, counts = n - left, []
    for index, route in enumerate(routes):
        others = sum(routes[index + 1 :], staying)
        empty = route + others == 0
        total = jnp.where(empty, 1.0, route + others) if index else 1.0
        count = binomial(z[index], left, route / total, others / total)
        left = left - count
        counts.append(count + fraction * route)
    return counts
