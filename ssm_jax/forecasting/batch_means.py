"""Monte Carlo errors from batches of consecutive draws.

Neighbouring futures share a posterior draw, or come from neighbouring ones of a chain, so the
formula for independent draws would understate the error.
"""

import numpy as np
from jaxtyping import Float, Int

_BATCHES = 40


def edges(draws: int) -> Int[np.ndarray, " batches+1"]:
    """Where each batch begins, and the last ends."""
    return np.linspace(0, draws, min(_BATCHES, draws) + 1).astype(int)


def error(deviations: Float[np.ndarray, "batches *rest"]) -> Float[np.ndarray, "*rest"]:
    """The standard error of a sum, from how far each batch's part lies from what was expected."""
    return np.sqrt((deviations**2).sum(axis=0) * len(deviations) / (len(deviations) - 1))


def ratio(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`sum(top) / sum(bottom)` over draws, and its error by the delta method; NaN if undefined."""
    starts = edges(len(top))[:-1]
    top, bottom = (np.add.reduceat(each, starts, dtype=float) for each in (top, bottom))
    total = np.where(bottom.sum(axis=0) == 0, np.nan, bottom.sum(axis=0))
    value = top.sum(axis=0) / total
    return value, error(top - value * bottom) / np.abs(total)


def mean(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over draws, leaving out NaN, and its error."""
    sound = ~np.isnan(draws)
    return ratio(np.where(sound, draws, 0), sound)
