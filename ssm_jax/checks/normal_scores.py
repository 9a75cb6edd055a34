"""Randomised quantile residuals (Dunn & Smyth 1996): a value's quantile, as a normal score.

Compiled code finds a `QuantilePosition`. SciPy finishes it on the host, in float64 and far into
both tails.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import scipy
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core import laws
from ssm_jax.dist.noise import is_rewritten, unwrap
from ssm_jax.models.populations import multiplicative
from ssm_jax.numerics import random

_RANK_DRAWS = 255

# SciPy's name and arguments for the margins of each family. The first match counts.
_FAMILIES: tuple[tuple[type, str, Callable[[Any], tuple]], ...] = (
    (nd.Normal, "norm", lambda d: (d.loc, d.scale)),
    (nd.MultivariateNormal, "norm", lambda d: (d.loc, jnp.linalg.norm(d.scale_tril, axis=-1))),
    (nd.LogNormal, "lognorm", lambda d: (d.scale, 0.0, jnp.exp(d.loc))),
    (multiplicative.LogNormal, "lognorm", lambda d: (d.scale, 0.0, d.centre * jnp.exp(d.shift))),
    (nd.StudentT, "t", lambda d: (d.df, d.loc, d.scale)),
    (nd.Gamma, "gamma", lambda d: (d.concentration, 0.0, 1 / d.rate)),
    (nd.Poisson, "poisson", lambda d: (d.rate,)),
    (nd.BinomialProbs, "binom", lambda d: (d.total_count, d.probs)),
    (nd.GammaPoisson, "nbinom", lambda d: (d.concentration, d.mean)),
)


class QuantilePosition(eqx.Module):
    """A value and the distribution that it is compared with. All arrays have one shape.

    Attributes:
        family: The name of a SciPy distribution, or `None` for a rank among draws.
        arguments: Its arguments; for a rank, how many draws are below, equal and above.
        excess: The value less the law's centre.
    """

    family: str | None = eqx.field(static=True)
    arguments: tuple
    value: Any
    excess: Any

    def score(self, rng: np.random.Generator) -> np.ndarray:
        """`Phi^-1(u)`, with `u` uniform from `P(Y < value)` to `P(Y <= value)`.

        For a draw of the law this is exactly standard normal, counts and ranks included.
        """
        below, equal, above = self._probabilities()
        share = rng.uniform(size=equal.shape)
        lower, upper = below + share * equal, above + (1 - share) * equal
        size = -scipy.special.ndtri(np.maximum(np.minimum(lower, upper), np.finfo(float).tiny))
        return np.where(np.isnan(self.value), np.nan, np.where(lower < upper, -size, size))

    def _probabilities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, *arguments = (np.asarray(each, float) for each in (self.value, *self.arguments))
        if self.family is None:
            below, equal, above = arguments
            # The value is itself one of the exchangeable draws.
            count = np.where(below + equal + above > 0, below + equal + above + 1, np.nan)
            return below / count, (equal + 1) / count, above / count
        if self.family in ("norm", "lognorm"):
            # Every report has one of these, and scipy.stats takes long to import.
            with np.errstate(all="ignore"):
                gap, sd = y - arguments[0], arguments[1]
                if self.family == "lognorm":
                    gap, sd = np.log(np.maximum(y, 0) / arguments[2]), arguments[0]
                z = np.where(sd > 0, gap / sd, np.nan)
            return scipy.special.ndtr(z), np.zeros_like(y), scipy.special.ndtr(-z)
        if self.family == "nbinom":
            arguments[1] = arguments[0] / (arguments[0] + arguments[1])
        family = getattr(scipy.stats, self.family)
        with np.errstate(all="ignore"):
            if isinstance(family, scipy.stats.rv_discrete):
                below, equal = family.cdf(y - 1, *arguments), family.pmf(y, *arguments)
            else:
                below, equal = family.cdf(y, *arguments), np.zeros_like(y)
            return below, equal, family.sf(y, *arguments)


def is_position(leaf: object) -> bool:
    """Whether a node of a pytree is a `QuantilePosition`."""
    return isinstance(leaf, QuantilePosition)


def position_in(law: Any, value: PyTree, key: PRNGKeyArray) -> PyTree:
    """A `QuantilePosition` for each leaf of `value`, in the margins of one random part of a law."""
    base = unwrap(law)
    for kind, family, arguments_of in _FAMILIES:
        if isinstance(base, kind) and not is_rewritten(base, "sample"):
            arguments = tuple(jnp.broadcast_to(a, value.shape) for a in arguments_of(base))
            return QuantilePosition(family, arguments, value, value - laws.noise_free(law))
    draws = jax.vmap(lambda k: laws.sample(law, k))(random.keys_at(key, jnp.arange(_RANK_DRAWS)))

    def rank(value: Array, draws: Array) -> QuantilePosition:
        # One law may serve several replicate columns.
        draws = draws.reshape(len(draws), *(1,) * (value.ndim + 1 - draws.ndim), *draws.shape[1:])
        return rank_of(value.astype(float) - draws)

    return jax.tree.map(rank, value, draws)


def rank_of(excess: Array) -> QuantilePosition:
    """A value's place among draws, from the value less each draw `(draws, ...)`."""
    counts = tuple(jnp.sum(side, axis=0) for side in (excess > 0, excess == 0, excess < 0))
    mean = jnp.nanmean(excess, axis=0)
    return QuantilePosition(None, counts, mean, mean)
