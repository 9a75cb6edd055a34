"""The mean, standard deviation and quantiles of a forecast, for each site, time and variable.

They are exact for draws that are in memory, and are accumulated in one pass for those that are not.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ssm_jax.forecasting.chunks import Futures, Statistic, Values
from ssm_jax.forecasting.sketch import LEVELS, Windows
from ssm_jax.numerics.reductions import in_blocks

# By cell: `count` (of the draws that are not NaN), `mean`, `sd` and the `LEVELS`.
Summaries: TypeAlias = dict[str, Float[np.ndarray, " cells"]]


def exact(values: Float[np.ndarray, "cells draws"]) -> Summaries:
    """Describe draws that are at hand. The quantiles are those of `np.nanquantile`."""
    return in_blocks(_exact, values)


def where_wide(values: Float[np.ndarray, "cells draws"], ratio: float) -> Summaries:
    """`exact` for the cells whose sd may exceed `ratio` times a positive mean; NaN for the rest.

    Two moments tell which they are, at a small part of the cost of a sort.
    """

    @np.errstate(invalid="ignore", over="ignore")
    def describe(block: np.ndarray) -> Summaries:
        mean, squares = block.mean(axis=1), np.einsum("cd,cd->c", block, block) / block.shape[1]
        # The sample variance is at most twice the mean square.
        is_wide = ~((mean < 0) | (2 * squares < (ratio * mean) ** 2))
        found = {name: np.full(len(block), np.nan) for name in ("count", "mean", "sd", *LEVELS)}
        for name, statistic in _exact(block[is_wide]).items() if is_wide.any() else ():
            found[name][is_wide] = statistic
        return found

    return in_blocks(describe, values)


def num_failed(values: Float[np.ndarray, "cells draws"]) -> Int[np.ndarray, " cells"]:
    """How many of each cell's draws are NaN."""
    # Few cells have any, and a maximum finds them sooner than a count.
    found, has_any = np.zeros(len(values), int), np.isnan(values.max(axis=1))
    found[has_any] = np.isnan(values if has_any.all() else values[has_any]).sum(axis=1)
    return found


def checked_levels(levels: ArrayLike | Sequence[float]) -> Float[np.ndarray, " levels"]:
    """A user's levels of quantiles."""
    found = np.atleast_1d(np.asarray(levels, float))
    is_list = found.ndim == 1 and len(np.unique(found)) == len(found) > 0
    if not (is_list and ((found >= 0) & (found <= 1)).all()):
        raise ValueError(f"levels must be distinct numbers from 0 to 1, not {levels!r}.")
    return found


def quantiles(
    values: Float[np.ndarray, "cells draws"], levels: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, "levels cells"]:
    """Any quantiles of draws that are at hand."""
    return in_blocks(lambda block: _quantiles(*_sorted(block), levels), values)


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's draws in order, and which of them are NaN; of no width if none is."""
    ordered = np.array(values, order="C")
    # A sort puts NaN last, whatever their number, and costs about as much as three selections.
    ordered.sort()
    return ordered, np.isnan(ordered) if np.isnan(ordered[:, -1]).any() else ordered[:, :0] > 0


@np.errstate(invalid="ignore", over="ignore")
def _quantiles(ordered: np.ndarray, failed: np.ndarray, levels: np.ndarray) -> np.ndarray:
    places = levels[:, None] * np.maximum(ordered.shape[1] - failed.sum(axis=1) - 1, 0)
    cells = np.arange(len(ordered))
    low, high = (ordered[cells, f(places).astype(int)].astype(float) for f in (np.floor, np.ceil))
    return np.where(low == high, low, low + places % 1 * (high - low))


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _exact(values: np.ndarray) -> Summaries:
    ordered, failed = _sorted(values)
    quantiles = _quantiles(ordered, failed, np.array([*LEVELS.values()]))
    ordered, count = ordered.astype(float, copy=False), ordered.shape[1] - failed.sum(axis=1)
    ordered[failed.nonzero()] = 0
    mean = ordered.sum(axis=1) / count
    ordered -= mean[:, None]
    ordered[failed.nonzero()] = 0
    # In units of the range, squares stay finite.
    unit = np.maximum(np.ptp(ordered, axis=1), np.finfo(float).tiny)
    ordered /= unit[:, None]
    squares = np.einsum("cd,cd->c", ordered, ordered)
    sd = unit * np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
    return {"count": count, "mean": mean, "sd": sd} | dict(zip(LEVELS, quantiles, strict=True))


def streamed(
    futures: Futures,
    sample: Float[np.ndarray, "runs cells kept"],
    stage: str,
    more: Statistic | None = None,
) -> tuple[list[Summaries], list[Summaries], PyTree]:
    """Describe every run, in one pass through all the draws that `sample` was taken from.

    Also returns the quantiles of each later run less the first, and the sums of `more` by batch.
    """

    def row(number: int) -> np.ndarray:
        # One at a time, since the sample may take much of the memory.
        return sample[number] if number < runs else sample[number - runs + 1] - sample[0]

    runs = len(sample)
    windows = [Windows.about(row(number)) for number in range(2 * runs - 1)]
    stacked = Windows(*(np.stack(each, axis=1) for each in zip(*windows, strict=True)))
    # Sums about the median lose no digits, and in units of the range their squares stay finite.
    origin = np.nan_to_num(stacked.low[1, :runs])
    extent = np.nan_to_num(np.fmax.reduce(sample, -1) - np.fmin.reduce(sample, -1), nan=1.0)
    largest = np.finfo(sample.dtype).maxexp - 2
    unit = 2.0 ** np.clip(np.frexp(extent)[1], -largest, largest)
    terms = eqx.Partial(_terms, origin, (1 / unit).astype(sample.dtype), more)
    (moments, extra), counts = futures.tally(terms, stage, eqx.Partial(_slots, stacked))

    count, gaps, squares = (each.sum(axis=0) for each in moments)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = origin + unit * gaps / count
        sd = unit * np.sqrt(np.maximum(squares - gaps**2 / count, 0) / (count - 1))
    found = [each.quantiles(counts[n], row(n)) for n, each in enumerate(windows)]
    whole = [{"count": count[n], "mean": mean[n], "sd": sd[n]} | found[n] for n in range(runs)]
    return whole, found[runs:], extra


def _terms(origin: Array, scale: Array, more: Statistic | None, values: Values) -> Any:
    is_valid = ~jnp.isnan(values)
    gaps = jnp.where(is_valid, (values - origin[..., None]) * scale[..., None], 0.0)
    return (is_valid, gaps, gaps**2), more(values) if more else None


def _slots(windows: Windows, values: Values) -> Array:
    return windows.slots(jnp.concatenate([values, values[1:] - values[:1]]))
