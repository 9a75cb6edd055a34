"""Computes R-hat and the effective sample size of draws shaped `(chains, draws, ...)`.

They follow Vehtari, Gelman, Simpson, Carpenter & Buerkner (2021) and agree with ArviZ's. They are
written in NumPy because `blackjax.diagnostics` takes 2 s to compile for each shape, and then ten
times as long for thousands of series.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from ssm_jax.numerics.reductions import in_blocks

Draws = Float[np.ndarray, "chains draws *rest"]


def diagnose(draws: Draws) -> tuple[Float[np.ndarray, "*rest"], Float[np.ndarray, "*rest"]]:
    """The bulk ESS and R-hat, which share much of their work."""

    def both(block: Draws) -> np.ndarray:
        scores = _normal_scores(halves := _split(block))
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
        r_hat = np.fmax(_scale_reduction(scores), _scale_reduction(folded))
        return np.stack([_effective_size(scores), r_hat])

    ess, r_hat = _of_each_quantity(both, draws, 2)
    return ess, r_hat


def _of_each_quantity(
    statistics: Callable[[Draws], np.ndarray], draws: Draws, count: int
) -> Float[np.ndarray, " count *rest"]:
    """So many statistics, in double precision. They are NaN if the chains are too short."""
    draws = np.asarray(draws)
    if draws.shape[1] < 4 or not draws.size:
        return np.full((count, *draws.shape[2:]), np.nan)
    quantities = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    found = in_blocks(lambda x: statistics(np.moveaxis(x, 0, -1).astype(float)), quantities)
    return found.reshape(count, *draws.shape[2:])


def r_hat(draws: Draws) -> Float[np.ndarray, "*rest"]:
    """The larger of the rank-normalised split R-hat and its folded form. NaN for a constant."""
    return diagnose(draws)[1]


def effective_sample_size(draws: Draws, *, rank: bool = True) -> Float[np.ndarray, "*rest"]:
    """The bulk ESS, or with `rank=False` the ESS of the mean. NaN for a constant."""
    draws = np.asarray(draws, float)
    if draws.shape[1] < 4:
        return np.full(draws.shape[2:], np.nan)
    return _effective_size(_normal_scores(_split(draws)) if rank else _split(draws))


def tail_effective_size(draws: Draws) -> Float[np.ndarray, "*rest"]:
    """The lesser ESS of the 5% and 95% quantiles. NaN for a constant."""

    def lesser(block: Draws) -> np.ndarray:
        ends = np.quantile(block, [0.05, 0.95], axis=(0, 1))
        return np.fmin(*(effective_sample_size(block <= end, rank=False) for end in ends))

    return _of_each_quantity(lesser, draws, 1)[0]


def _effective_size(halves: Draws) -> Float[np.ndarray, "*rest"]:
    chains, length = halves.shape[:2]
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - halves.mean(axis=1, keepdims=True), size, axis=1)
    autocovariance = fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), size, axis=0)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = autocovariance[0] + halves.mean(axis=1).var(axis=0, ddof=1)
        correlation = 1 - (within - autocovariance) / overall
    correlation[0] = 1
    # Geyer's initial monotone sequence: sums of pairs of lags, while positive, never rising.
    even = correlation[: length - length % 2 : 2]
    pairs = even + correlation[1::2]
    kept = np.logical_and.accumulate(pairs > 0, axis=0)
    time = 2 * np.where(kept, np.minimum.accumulate(pairs, axis=0), 0).sum(axis=0) - 1
    first_dropped = np.take_along_axis(even, kept.argmin(axis=0)[None], axis=0)[0]
    time = time + np.where(kept.all(axis=0), 0, np.maximum(first_dropped, 0))
    ess = chains * length / np.maximum(time, 1 / np.log10(chains * length))
    return np.where(np.ptp(halves, axis=(0, 1)) > 0, ess, np.nan)


def _split(draws: Draws) -> Draws:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


@functools.lru_cache(maxsize=4)
def _score_table(count: int) -> Float[np.ndarray, " half_ranks"]:
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _normal_scores(draws: Draws) -> Draws:
    count = draws.shape[0] * draws.shape[1]
    columns = draws.reshape(count, -1).T.copy()
    order = (columns.argsort(axis=1) + count * np.arange(len(columns))[:, None]).ravel()
    ascending = columns.ravel()[order]
    # Tied draws share their mean rank, so ranks come in halves.
    is_new = np.concatenate([[True], ascending[1:] != ascending[:-1]])
    is_new[::count] = True
    starts = np.flatnonzero(is_new)
    ties = np.diff(starts, append=len(order))
    columns.ravel()[order] = np.repeat(_score_table(count)[2 * (starts % count) + ties - 1], ties)
    return columns.T.reshape(draws.shape)


def _scale_reduction(draws: Draws) -> Float[np.ndarray, "*rest"]:
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt((length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1) / within)
