"""Monte Carlo standard errors of a forecast's statistics, by the method of batch means.

Neighbouring futures share a posterior draw, or come from neighbouring ones of a chain, so the
formula for independent draws would understate the error.
"""

import numpy as np
from jaxtyping import Float, Int

BATCHES = 40


def edges(draws: int) -> Int[np.ndarray, " batches+1"]:
    """Where each batch begins, and the last ends."""
    return np.linspace(0, draws, min(BATCHES, draws) + 1).astype(int)


def error(deviations: Float[np.ndarray, " batches *rest"]) -> Float[np.ndarray, "*rest"]:
    """The standard error of a sum, from how far each batch's part lies from what was expected."""
    return np.sqrt((deviations**2).sum(axis=0) * len(deviations) / (len(deviations) - 1))


def ratio(
    top: Float[np.ndarray, " batches *rest"], bottom: Float[np.ndarray, " batches *rest"]
) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of two sums by batch, and its error by the delta method; NaN if undefined."""
    total = np.where(bottom.sum(axis=0) == 0, np.nan, bottom.sum(axis=0))
    value = top.sum(axis=0) / total
    return value, error(top - value * bottom) / np.abs(total)


def mean(sums: Float[np.ndarray, " batches *rest"], draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean over so many draws, from their sums by batch, and its error."""
    return ratio(sums, np.diff(edges(draws)).reshape(-1, *[1] * (sums.ndim - 1)))
