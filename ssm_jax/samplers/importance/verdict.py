"""Diagnostics of importance sampling: the effective sample size, Pareto k and R-hat.

Together they make a `Verdict` on whether the weighted draws can be trusted. It is a pytree, so it
can be returned from under `jit`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ssm_jax.samplers.importance import mixture as mixtures
from ssm_jax.samplers.importance.mixture import Points

LogWeights = Float[Array, " draws"]
MOST_PARETO_K, MOST_R_HAT = 0.7, 1.01


class Verdict(NamedTuple):
    """The diagnostics of some weighted draws.

    Attributes:
        ess: Kish's effective size of the weights, times the efficiency of any chains that made the
            draws. `enough` is what it must reach.
        pareto_k: The shape of their upper tail.
        r_hat: The disagreement between independent groups of the draws.
        is_tempered: Whether tempering reached a power of 1.
        misses_a_mode: Whether the path has a mode that the draws do not visit.
        path_variance: That of the log-likelihood estimate about its approximation.
        are_paths_uneven: Whether that is too large for the other diagnostics to be trusted.
    """

    ess: Float[Any, "..."]
    enough: Float[Any, "..."]
    pareto_k: Float[Any, "..."]
    r_hat: Float[Any, "..."]
    is_tempered: Bool[Any, "..."]
    misses_a_mode: Bool[Any, "..."]
    path_variance: Float[Any, "..."]
    are_paths_uneven: Bool[Any, "..."]

    @property
    def is_reliable(self) -> Bool[Any, "..."]:
        is_even = (self.ess >= self.enough) & (self.pareto_k <= MOST_PARETO_K)
        is_missing_some = self.misses_a_mode | self.are_paths_uneven
        return is_even & (self.r_hat < MOST_R_HAT) & self.is_tempered & ~is_missing_some


def normalised(log_weights: Float[Array, "*groups draws"]) -> Float[Array, "*groups draws"]:
    """Weights that add up to 1. If none has any, they are equal."""
    return jnp.nan_to_num(jax.nn.softmax(log_weights), nan=1 / log_weights.shape[-1])


def effective_size(log_weights: LogWeights) -> Float[Array, ""]:
    """0 if no draw has any weight."""
    from blackjax.smc.ess import ess

    return jnp.nan_to_num(ess(log_weights - log_weights.max()), nan=0.0)


def log_mean(log_weights: LogWeights) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log of the mean weight, and its standard error."""
    count = len(log_weights)
    variance = jnp.maximum(1 / effective_size(log_weights) - 1 / count, 0.0)
    return jax.nn.logsumexp(log_weights) - math.log(count), jnp.sqrt(variance)


def pareto_k(log_weights: LogWeights) -> Float[Array, ""]:
    """The shape of the weights' upper tail (Vehtari, Simpson, Gelman, Yao & Gabry 2024).

    Their variance is finite under 0.5, and estimates converge usefully under 0.7.
    """
    from blackjax.diagnostics import pareto_khat

    count = int(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    top = jax.lax.top_k(log_weights.astype(jnp.float32), count + 1)[0]
    shape = pareto_khat(jnp.exp(top - top[0]), "upper", (count + 0.5) / (count + 1))
    # Equal weights have no tail, and a tail of a few alone is as bad as can be.
    shape = jnp.where(top[0] - top[-1] < 1e-3, -1.0, jnp.nan_to_num(shape, nan=jnp.inf))
    return shape.astype(log_weights.dtype)


def r_hat(values: Points, log_weights: LogWeights, groups: int) -> Float[Array, ""]:
    """The highest, among equal stretches of the draws that are each normalised alone.

    As with ranks (Vehtari et al. 2021), it compares bounded measures of place and of spread.
    """
    weights = normalised(log_weights)
    values = jnp.where(weights > 0, values, 0.0)
    scores = _bounded(values, weights).reshape(-1, groups, len(weights) // groups)
    own = normalised(log_weights.reshape(groups, -1))
    means = jnp.sum(scores * own, axis=-1)
    within = jnp.sum((scores - means[..., None]) ** 2 * own, axis=-1).mean(axis=-1)
    # A number that is the same in every draw has nothing to disagree on.
    return jnp.sqrt(1 + jnp.max(means.var(axis=-1, ddof=1) / (within + 1e-4)))


def chains_effective_size(values: Float[Array, "size chains length"]) -> Float[Array, ""]:
    """The lowest among many short chains' coordinates, from the spread of the chains' means."""
    size, chains, length = values.shape
    even = jnp.full(chains * length, 1 / (chains * length), values.dtype)
    scores = _bounded(values.reshape(size, -1), even).reshape(-1, chains, length)
    # A number that is the same in every draw has nothing to mix.
    shares = scores.mean(axis=2).var(axis=1, ddof=1) / (scores.var(axis=(1, 2)) + 1e-4)
    return jnp.nan_to_num(chains / shares.max(), nan=0.0)


def _bounded(values: Points, weights: Float[Array, " points"]) -> Array:
    """A measure of each coordinate's place, and then one of each's spread."""
    mean, sd = mixtures.moments(values, weights)
    place = jnp.tanh((values - mean[:, None]) / (2 * sd[:, None]))
    return jnp.vstack([place, jnp.abs(place)])


def upper_variance(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The variance that the upper half shows, were it normal. Low weights do little harm."""
    middle, high = jnp.quantile(jnp.maximum(values, -1e15), jnp.array([0.5, 0.9772]))
    return jnp.where(middle > -1e15, (high - middle) ** 2 / 4, jnp.inf)
