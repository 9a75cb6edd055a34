"""EM for a prior that many series share, from weighted draws of each (Hogg, Myers & Bovy 2010)."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ssm_jax.core.sites import learned_prior

# For each draw, the bin of each number's level in its prior.
Bins = Int[np.ndarray, "numbers draws *sites"]
Shares = Float[np.ndarray, "numbers components"]
_BINS, _EM_STEPS = 2048, 40
_BASIS = learned_prior.components((np.arange(_BINS) + 0.5) / _BINS)
# The old prior counts as this many more series, so that a few cannot rule anything out.
_PRIOR_SERIES = 4.0


def bins_of(levels: Float[np.ndarray, "numbers draws *sites"]) -> Bins:
    return np.clip(levels * _BINS, 0, _BINS - 1).astype(np.int16)


def log_ratios(bins: Bins, shares: Shares) -> Float[np.ndarray, "draws ..."]:
    """The log of the reshaped prior over the plain one, at each draw."""
    return sum(table[own] for table, own in zip(np.log(shares @ _BASIS.T), bins, strict=True))  # type: ignore[return-value]


def learn(bins: Bins) -> Shares:
    """EM on each series' own posterior draws. It is stopped early, which keeps it smooth."""
    shares = learned_prior.even_shares((len(bins),))
    for _ in range(_EM_STEPS):
        weights = special.softmax(log_ratios(bins, shares), axis=0)
        shares = _with_prior(_memberships(shares, bins, weights))
    return shares


def improved(
    shares: Shares,
    bins: Bins,
    log_ratio: np.ndarray,
    log_likelihoods: Float[np.ndarray, "sites draws"],
) -> Shares:
    """One EM step on draws that all series share, with `log_ratio` the plain prior over their law.

    Each share moves by its weight in the posteriors over that in the prior, on the same draws. So
    their Monte Carlo error cancels, which would otherwise add up over the series.
    """
    log_prior = log_ratio + log_ratios(bins, shares)
    after = special.softmax(log_likelihoods + log_prior, axis=1).sum(axis=0)
    before = _memberships(shares, bins, special.softmax(log_prior))
    return _with_prior(shares * _memberships(shares, bins, after) / before)


def _memberships(shares: Shares, bins: Bins, weights: np.ndarray) -> Shares:
    """The weight of the draws that each component accounts for."""
    counts = np.array([np.bincount(own.ravel(), weights.ravel(), _BINS) for own in bins])
    return shares * ((counts / (shares @ _BASIS.T)) @ _BASIS)


def _with_prior(counts: Shares) -> Shares:
    counts = counts + _PRIOR_SERIES / learned_prior.COMPONENTS
    return counts / counts.sum(axis=1, keepdims=True)
