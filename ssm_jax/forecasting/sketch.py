"""Quantiles of draws that are not kept.

A stratified sample of the draws brackets each quantile in a narrow window. Every draw is then
counted in fine bins across those windows. Neither step depends on the order of the draws, so the
answer does not depend on chunks or devices.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

LEVELS = {"q025": 0.025, "q50": 0.5, "q975": 0.975}
# With fewer in the sample, the outer windows would reach far into the tails, and so be coarse.
LEAST_SAMPLE = 4000
_BINS = 256
# A slot between each two neighbouring edges of any window, one at either end, and one for NaN.
SLOTS = len(LEVELS) * (_BINS + 1) + 2
# The chance that a quantile lies beyond one end of its window.
_MISS = 1e-9


def sample_of(draws: int, size: int) -> Int[np.ndarray, " size"]:
    """The numbers of `size` draws: one from each of as many equal stretches.

    They are picked at random, though always alike, since even steps could keep time with a pattern
    in the posterior draws.
    """
    ends = np.arange(size + 1, dtype=np.int64) * draws // size
    # The legacy generator gives the same numbers in every version of NumPy.
    return ends[:-1] + (np.random.RandomState(0).random_sample(size) * np.diff(ends)).astype(int)


class Windows(NamedTuple):
    """For each level and cell, where the bins begin and how many there are to a unit."""

    low: Float[np.ndarray, "levels *cells"]
    density: Float[np.ndarray, "levels *cells"]

    @classmethod
    def about(cls, sample: Float[np.ndarray, "cells size"]) -> "Windows":
        """Windows that hold the quantiles of the draws that a `sample_of` was taken from."""
        ordered, levels = np.sort(sample), np.array([*LEVELS.values()])[:, None]
        count, odds = (~np.isnan(sample)).sum(axis=-1), -math.log(_MISS)
        # Bernstein's inequality, for how many of the sample lie below a quantile.
        reach = odds / 3 + np.sqrt(odds**2 / 9 + 2 * odds * count * levels * (1 - levels))
        ranks = np.floor(count * levels - reach) - 1, np.ceil(count * levels + reach)
        cells, last = np.arange(len(sample)), np.maximum(count - 1, 0)
        low, high = (ordered[cells, np.clip(rank, 0, last).astype(int)] for rank in ranks)
        with np.errstate(divide="ignore", over="ignore"):
            # Half a bin short, so that a value at the top is inside.
            density = (_BINS - 0.5) / (high.astype(float) - low)
        return cls(low, np.minimum(density, np.finfo(low.dtype).max).astype(low.dtype))

    def slots(self, values: Float[Array, "*cells draws"]) -> Int[Array, "*cells draws"]:
        """How many edges, of all the windows, lie at or below each value."""
        passed = sum(
            jnp.clip(jnp.floor((values - low[..., None]) * density[..., None]), -1, _BINS) + 1
            for low, density in zip(self.low, self.density, strict=True)
        )
        return jnp.where(jnp.isnan(passed), SLOTS - 1, passed).astype(jnp.int32)

    def quantiles(
        self, counts: Int[np.ndarray, "cells slots"], sample: Float[np.ndarray, "cells size"]
    ) -> dict[str, Float[np.ndarray, " cells"]]:
        """The `LEVELS`, from the counts of `slots`."""
        found = np.full(self.low.shape, np.nan)
        widths = np.where(
            self.density == np.finfo(self.low.dtype).max, 0, 1 / self.density.astype(float)
        )
        for cell in np.flatnonzero(counts[:, :-1].any(axis=1)):
            own = self.low[:, cell, None] + widths[:, cell, None] * np.arange(_BINS + 1)
            edges, below = np.r_[-np.inf, np.sort(own.ravel()), np.inf], counts[cell, :-1].cumsum()
            whole = not (np.floor(sample[cell]) < sample[cell]).any()
            for number, level in enumerate(LEVELS.values()):
                rank = level * (below[-1] - 1) + 0.5
                slot = np.searchsorted(below, rank)
                # A value that recurs at a window's end can be rounded just past it.
                low, high = np.clip(edges[slot : slot + 2], *own[number, [0, -1]])
                share = 1 - (below[slot] - rank) / counts[cell, slot]
                found[number, cell] = _within(low, high, share, sample[cell], whole)
        return dict(zip(LEVELS, found, strict=True))


def _within(low: float, high: float, share: float, sample: np.ndarray, whole: bool) -> float:
    """The point so far through a bin; but a value in it that recurs, or a whole one for counts."""
    point, slack = low + share * (high - low), 1e-3 * (high - low)
    low, high = low - slack, high + slack
    if whole and np.ceil(low) <= np.floor(high):
        return np.clip(np.round(point), np.ceil(low), np.floor(high))
    inside = sample[(sample >= low) & (sample <= high)]
    values, repeats = np.unique(inside, return_counts=True)
    return values[repeats.argmax()] if len(values) < len(inside) else point
