"""The proposal from which the shared candidates are drawn, and its adaptation to a table.

A candidate is a vector of normal scores, one for each number's level in its plain prior. The
proposal mixes that prior with normal kernels about earlier candidates that did well (West 1993).
These are a few small matrices, for which NumPy is quicker than a compilation.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from ssm_jax.fitting.independent import prior_learning
from ssm_jax.fitting.independent.prior_learning import Shares

Scores = Float[np.ndarray, "numbers candidates"]
# A series' weights are tempered until they have this effective size, so that nothing collapses.
_LEAST_EFFECTIVE, _POWERS = 24, 0.7 ** np.arange(24)
_KERNELS, _BANDWIDTH, _DEFENSIVE_SHARE = 128, 0.7, 0.15
# A round learns for so many steps, or until the prior rests on this share of the candidates.
_LEARNING_STEPS, _LEAST_SUPPORT = 2, 1 / 16


class Proposal(NamedTuple):
    """The shares of the prior's components, and the centres and common root of the kernels."""

    prior: Shares
    centres: Float[np.ndarray, "numbers kernels"]
    root: Float[np.ndarray, "numbers numbers"]

    @classmethod
    def plain(cls, prior: Shares) -> "Proposal":
        return cls(prior, np.zeros((len(prior), 1)), np.eye(len(prior)))

    def log_ratio(self, scores: Scores) -> Float[np.ndarray, " candidates"]:
        """The log of the plain prior over the proposal."""
        points, centres = (np.linalg.solve(self.root, x) for x in (scores, self.centres))
        squares = (points**2).sum(0) - 2 * centres.T @ points + (centres**2).sum(0)[:, None]
        kernels = (
            special.logsumexp(-squares / 2, 0, 1 / len(squares)) - np.log(np.diag(self.root)).sum()
        )
        gain = kernels + (scores**2).sum(axis=0) / 2 + np.log1p(-_DEFENSIVE_SHARE)
        return -np.logaddexp(np.log(_DEFENSIVE_SHARE), gain)


class Draws(NamedTuple):
    """Candidates, their levels, and the log of the learned prior over the proposal."""

    scores: Scores
    levels: Scores
    log_ratio: Float[np.ndarray, " candidates"]


def draw(proposal: Proposal, count: int, key: PRNGKeyArray) -> Draws:
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    noise, place = rng.normal(size=(len(proposal.root), count)), np.arange(count)
    near = proposal.centres.take(place, axis=1, mode="wrap") + proposal.root @ noise
    scores = np.where(place < _DEFENSIVE_SHARE * count, noise, near)
    levels = special.ndtr(scores).clip(1e-6, 1 - 1e-6)
    learned = prior_learning.log_ratios(prior_learning.bins_of(levels), proposal.prior)
    return Draws(scores, levels, learned + proposal.log_ratio(scores))


def adapted(
    proposal: Proposal,
    drawn: Draws,
    log_likelihoods: Float[np.ndarray, "series candidates"],
    learns: bool,
) -> Proposal:
    """The proposal fitted to the mean of the series' posteriors; and if it `learns`, the prior."""
    if not len(log_likelihoods := log_likelihoods[np.isfinite(log_likelihoods).any(axis=1)]):
        return proposal
    bins, prior = prior_learning.bins_of(drawn.levels), proposal.prior
    tempered, plain = _tempered(log_likelihoods, drawn.log_ratio), proposal.log_ratio(drawn.scores)
    for _ in range(_LEARNING_STEPS * learns):
        better = prior_learning.improved(prior, bins, plain, tempered)
        weights = special.softmax(plain + prior_learning.log_ratios(bins, better))
        prior = better if 1 / np.sum(weights**2) > _LEAST_SUPPORT * len(weights) else prior
    log_weights = tempered + plain + prior_learning.log_ratios(bins, prior)
    weights = special.softmax(log_weights, axis=1).mean(axis=0)
    chosen = np.searchsorted(weights.cumsum(), (np.arange(_KERNELS) + 0.5) / _KERNELS)
    mean = drawn.scores @ weights
    deviations = drawn.scores - mean[:, None]
    # The prior's covariance counts as a few more candidates.
    share = len(mean) / (len(mean) + 1 / np.sum(weights**2)) / 2
    covariance = (1 - share) * (weights * deviations) @ deviations.T + share * np.eye(len(mean))
    centres = mean[:, None] + np.sqrt(1.2 - _BANDWIDTH**2) * deviations[:, chosen]
    return Proposal(prior, centres, _BANDWIDTH * np.linalg.cholesky(covariance))


def _tempered(log_likelihoods: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """Each series' likelihood, at the highest of `_POWERS` that leaves it enough candidates."""
    found, waiting = log_likelihoods.copy(), np.arange(len(log_likelihoods))
    for power in _POWERS:
        found[waiting] = power * log_likelihoods[waiting]
        weights = special.softmax(found[waiting] + log_ratio, axis=1)
        if not len(waiting := waiting[np.sum(weights**2, axis=1) > 1 / _LEAST_EFFECTIVE]):
            break
    return found
