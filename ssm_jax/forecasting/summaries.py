"""The mean, sd and quantiles of each cell: of draws at hand, or of more than can be kept."""

import functools
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ssm_jax.forecasting.chunks import Futures, Statistic, Values
from ssm_jax.forecasting.sketch import LEVELS, Windows

# By cell: `count` (of the draws that are not NaN), `mean`, `sd` and the `LEVELS`.
Described: TypeAlias = dict[str, Float[np.ndarray, " cells"]]
# Numbers that are sorted at once, in the cache.
_BLOCK, _THREADS = 2**17, 8


def exact(
    values: Float[np.ndarray, "cells draws"], levels: Mapping[Any, float] = LEVELS
) -> Described:
    """Describe draws that are at hand. The quantiles are those of `np.nanquantile`."""
    step = max(_BLOCK // values.shape[1], 1)
    blocks = np.split(values, range(step, len(values), step))
    # NumPy releases the interpreter while it sorts, which is most of the work.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _THREADS)) as pool:
        found = list(pool.map(functools.partial(_exact, levels), blocks))
    return jax.tree.map(lambda *each: np.concatenate(each), *found)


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
    found = exact(values, named := {str(level): level for level in levels})
    return np.stack([found[name] for name in named])


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _exact(levels: Mapping[Any, float], values: np.ndarray) -> Described:
    ordered = np.array(values, order="C")
    # A sort puts NaN last, whatever their number, and costs about as much as three selections.
    ordered.sort()
    ordered = ordered.astype(float, copy=False)
    failed = np.isnan(ordered) if np.isnan(ordered[:, -1]).any() else ordered[:, :0] > 0
    count = ordered.shape[1] - failed.sum(axis=1)
    places = np.array([*levels.values()])[:, None] * np.maximum(count - 1, 0)
    low, high = (ordered[np.arange(len(count)), f(places).astype(int)] for f in (np.floor, np.ceil))
    quantiles = np.where(low == high, low, low + places % 1 * (high - low))
    ordered[failed.nonzero()] = 0
    mean = ordered.sum(axis=1) / count
    ordered -= mean[:, None]
    ordered[failed.nonzero()] = 0
    # In units of the range, squares stay finite.
    unit = np.maximum(np.ptp(ordered, axis=1), np.finfo(float).tiny)
    ordered /= unit[:, None]
    squares = np.einsum("cd,cd->c", ordered, ordered)
    sd = unit * np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
    return {"count": count, "mean": mean, "sd": sd} | dict(zip(levels, quantiles, strict=True))


def streamed(
    futures: Futures,
    sample: Float[np.ndarray, "runs cells kept"],
    stage: str,
    more: Statistic | None = None,
) -> tuple[list[Described], list[Described], PyTree]:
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
    sound = ~jnp.isnan(values)
    gaps = jnp.where(sound, (values - origin[..., None]) * scale[..., None], 0.0)
    return (sound, gaps, gaps**2), more(values) if more else None


def _slots(windows: Windows, values: Values) -> Array:
    return windows.slots(jnp.concatenate([values, values[1:] - values[:1]]))
