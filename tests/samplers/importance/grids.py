"""Posteriors of `cases.AR1` on a grid of cells, in NumPy and SciPy, and agreement with them."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ssm_jax.fitting.methods.diagnostics import effective_sample_size

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
# What the cells' coarseness may add to the error of a probability, or of a log evidence.
COARSENESS = 0.003, 0.02


def kalman(y, a=0.3, sigma=0.5, tau=0.6):
    """The log-likelihood under normal error, for arrays of parameters."""
    mean, variance, total = 1.0, 0.8**2, 0.0
    for value in y:
        spread = variance + tau**2
        total = total + stats.norm.logpdf(value, mean, np.sqrt(spread))
        mean = a + 0.7 * (mean + variance / spread * (value - mean))
        variance = 0.49 * variance * tau**2 / spread + sigma**2
    return total


def quadrature(densities, x, a, sigma, carried=None):
    """The log-likelihood, and the law of the last state, from `densities[..., row, x]`."""
    centres = a + 0.7 * (x if carried is None else carried)[:, None]
    move = np.exp(-0.5 * ((x - centres) / sigma) ** 2)
    move *= (x[1] - x[0]) / (sigma * np.sqrt(2 * np.pi))
    weights, total = stats.norm.pdf(x, 1.0, 0.8) * (x[1] - x[0]), 0.0
    for row in range(densities.shape[-2]):
        weights = (weights @ move if row else weights) * densities[..., row, :]
        level = weights.sum(axis=-1, keepdims=True) + 1e-300
        weights, total = weights / level, total + np.log(level[..., 0])
    return total, weights


class Axis(NamedTuple):
    """The edges of a parameter's cells, and its SciPy prior."""

    edges: np.ndarray
    prior: object

    @property
    def masses(self):
        return np.diff(self.prior.cdf(self.edges))

    @property
    def points(self):
        return self.prior.ppf(self.prior.cdf(self.edges[:-1]) + self.masses / 2)


def on_cells(log_likelihood, first, second):
    """The posterior mass of each cell, and the log evidence."""
    terms = log_likelihood + np.log(np.outer(first.masses, second.masses))
    return special.softmax(terms), special.logsumexp(terms)


def assert_probability(is_true, expected, name):
    size = np.nan_to_num(effective_sample_size(is_true, rank=False), nan=is_true.size)
    error = np.sqrt(expected * (1 - expected) / size)
    assert abs(is_true.mean() - expected) < 4 * error + COARSENESS[0], (
        name,
        is_true.mean(),
        expected,
    )


def assert_marginal(draws, axis, masses, name):
    """The distribution function, at the edges nearest to some quantiles."""
    below = np.cumsum(masses)
    for cell in {np.abs(below - level).argmin() for level in LEVELS}:
        assert_probability(draws < axis.edges[cell + 1], min(below[cell], 1.0), name)


def assert_right(fit, log_likelihood, **axes):
    """No doubt, both marginals, and the evidence if the fit has one. Gives the cells' masses."""
    assert not fit.doubts
    masses, evidence = on_cells(log_likelihood, *axes.values())
    for number, (name, axis) in enumerate(axes.items()):
        assert_marginal(fit.params[name], axis, masses.sum(axis=1 - number), name)
    if fit.log_evidence is not None:
        assert abs(fit.log_evidence - evidence) < 4 * fit.log_evidence_se + COARSENESS[1]
    return masses
