"""Estimates quantiles from a fine histogram, when a forecast has too many draws to keep.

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
_CELLS_AT_ONCE = 128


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

    low: Float[np.ndarray, " levels *cells"]
    density: Float[np.ndarray, " levels *cells"]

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
        widths = np.where(
            self.density == np.finfo(self.low.dtype).max, 0, 1 / self.density.astype(float)
        )
        found = []
        for first in range(0, len(counts), _CELLS_AT_ONCE):
            cells = slice(first, first + _CELLS_AT_ONCE)
            bins = self.low[:, cells, None] + widths[:, cells, None] * np.arange(_BINS + 1)
            found.append(_from_counts(bins, counts[cells, :-1], sample[cells]))
        return dict(zip(LEVELS, np.hstack(found), strict=True))


@np.errstate(invalid="ignore", divide="ignore")
def _from_counts(
    bins: Float[np.ndarray, "levels cells edges"],
    counts: Int[np.ndarray, "cells slots"],
    sample: Float[np.ndarray, "cells size"],
) -> Float[np.ndarray, "levels cells"]:
    """Each quantile, so far through its bin; but a whole number for counts, or one that recurs."""
    edges = np.pad(np.sort(np.hstack(list(bins))), ((0, 0), (1, 1)))
    edges[:, [0, -1]] = -np.inf, np.inf
    below, cells = counts.cumsum(axis=1), np.arange(len(counts))
    rank = np.array([*LEVELS.values()])[:, None] * (below[:, -1] - 1) + 0.5
    slot = (below >= rank[..., None]).argmax(axis=-1)
    # A value that recurs at a window's end can be rounded just past it.
    low, high = (
        np.clip(edges[cells, end], bins[..., 0], bins[..., -1]) for end in (slot, slot + 1)
    )
    found = low + (1 - (below[cells, slot] - rank) / counts[cells, slot]) * (high - low)
    slack = 1e-3 * (high - low)
    low, high = low - slack, high + slack
    is_whole = ~(np.floor(sample) < sample).any(axis=1) & (np.ceil(low) <= np.floor(high))
    found = np.where(is_whole, np.clip(np.round(found), np.ceil(low), np.floor(high)), found)
    if not is_whole.all():
        recurring = np.array([_commonest(sample, *ends) for ends in zip(low, high, strict=True)])
        found = np.where(is_whole | np.isnan(recurring), found, recurring)
    return np.where(below[:, -1] > 0, found, np.nan)


def _commonest(
    sample: Float[np.ndarray, "cells size"],
    low: Float[np.ndarray, " cells"],
    high: Float[np.ndarray, " cells"],
) -> Float[np.ndarray, " cells"]:
    """The value that recurs most between the bounds, the lowest if several do; NaN if none."""
    cell, place = np.nonzero((sample >= low[:, None]) & (sample <= high[:, None]))
    values = sample[cell, place]
    values = values[np.lexsort((values, cell))]
    is_new = (np.diff(cell, prepend=-1) != 0) | (values != np.roll(values, 1))
    starts = np.flatnonzero(is_new)
    repeats = np.diff(starts, append=len(values))
    ranked = starts[repeats > 1][np.argsort(-repeats[repeats > 1], kind="stable")]
    having, best = np.unique(cell[ranked], return_index=True)
    found = np.full(len(sample), np.nan)
    found[having] = values[ranked[best]]
    return found
