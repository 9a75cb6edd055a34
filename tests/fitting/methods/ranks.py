"""Simulation-based calibration (Talts et al. 2018): where the truth ranks among posterior draws."""

import numpy as np
from scipy import special, stats

KEPT = 20


def uniform_ranks(truth, draws, seed=0):
    """For `truth` (sets,) and `draws` (sets, many): numbers that are uniform if all is right.

    Draws are thinned to `KEPT`, so that they are nearly independent. Ties are broken at random.
    """
    kept = draws[:, (np.arange(KEPT) * draws.shape[1]) // KEPT]
    below, tied = ((compare(kept, truth[:, None])).sum(1) for compare in (np.less, np.equal))
    return (below + np.random.default_rng(seed).uniform(size=len(truth)) * (tied + 1)) / (KEPT + 1)


def uniformity(ranks):
    """The p-value of Neyman's smooth test, which looks at location, spread, skew and tails."""
    orders = np.arange(1, 5)[:, None]
    terms = np.sqrt(2 * orders + 1) * special.eval_legendre(orders, 2 * ranks - 1)
    return stats.chi2.sf(len(ranks) * np.sum(terms.mean(1) ** 2), len(orders))


def coverage(truth, draws, level):
    """The share of the sets whose central interval holds the truth."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
    return np.mean((low <= truth) & (truth <= high))
