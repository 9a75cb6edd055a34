"""R-hat and effective sample size (Vehtari, Gelman, Simpson, Carpenter & Buerkner 2021).

They agree with ArviZ's, but take any number of quantities at once and cost no seconds to import.
Draws have the shape `(chains, draws, ...)`.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft, special

Draws = Float[np.ndarray, "chains draws *rest"]


def r_hat(draws: Draws) -> Float[np.ndarray, "*rest"]:
    """The larger of the rank-normalised split R-hat and its folded form. NaN for a constant."""
    draws = np.asarray(draws, float)
    if draws.shape[1] < 4:
        return np.full(draws.shape[2:], np.nan)
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(
        _scale_reduction(_normal_scores(halves)), _scale_reduction(_normal_scores(folded))
    )


def effective_sample_size(draws: Draws, *, rank: bool = True) -> Float[np.ndarray, "*rest"]:
    """The bulk ESS, or with `rank=False` the ESS of the mean. NaN for a constant."""
    draws = np.asarray(draws, float)
    if draws.shape[1] < 4:
        return np.full(draws.shape[2:], np.nan)
    halves = _normal_scores(_split(draws)) if rank else _split(draws)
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


def _normal_scores(draws: Draws) -> Draws:
    count = draws.shape[0] * draws.shape[1]
    columns = draws.reshape(count, -1).T.copy()
    # Tied draws share their mean rank, so ranks come in halves.
    table = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))
    for column in columns:
        _, which, repeats = np.unique(column, return_inverse=True, return_counts=True)
        column[:] = table[2 * np.cumsum(repeats) - repeats - 1][which]
    return columns.T.reshape(draws.shape)


def _scale_reduction(draws: Draws) -> Float[np.ndarray, "*rest"]:
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt((length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1) / within)
