"""What importance weights say, and draws by them. NumPy, in double precision."""

import math

import numpy as np
from jaxtyping import Float, Int

LogWeights = Float[np.ndarray, " draws"]
_POWERS = np.geomspace(1e-3, 1e2, 26)
_WORST_SHAPE = 99.0


def normalised(log_weights: LogWeights) -> Float[np.ndarray, " draws"]:
    """Weights that add up to 1. Some log-weight must be finite."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: LogWeights) -> float:
    """Kish's effective sample size; 0 if every weight is."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(normalised(log_weights) ** 2))


def log_mean(log_weights: LogWeights) -> tuple[float, float]:
    """The log of the mean weight, and its standard error."""
    weights = np.exp(log_weights - log_weights.max())
    mean = weights.mean()
    error = weights.std() / mean / math.sqrt(len(weights))
    return float(log_weights.max() + math.log(mean)), float(error)


def upper_variance(log_weights: LogWeights) -> float:
    """The variance that the upper half shows, were it normal. Low weights do little harm."""
    middle, high = np.quantile(np.maximum(log_weights, -1e30), [0.5, 0.9772])
    return float((high - middle) ** 2 / 4)


def tempered(log_weights: LogWeights, size: float) -> tuple[Float[np.ndarray, " draws"], float]:
    """The weights at about the highest power, up to 1, that leaves an effective `size`; that power.

    They weigh toward a law part of the way from the proposal to the target.
    """
    finite = np.isfinite(log_weights)
    gaps = log_weights[finite] - log_weights.max()
    size = max(min(size, len(gaps) / 2), 1)
    # Under a vague prior the gaps span many orders of magnitude.
    scale = max(-np.partition(gaps, -int(size))[-int(size)], 1e-2)
    powers = np.minimum(_POWERS / scale, 1.0)
    tried = np.exp(np.maximum(powers[:, None] * gaps, -60))
    enough = tried.sum(axis=1) ** 2 >= size * np.sum(tried**2, axis=1)
    chosen = max(int(enough.sum()) - 1, 0)
    weights = np.zeros(len(log_weights))
    weights[finite] = tried[chosen] / tried[chosen].sum()
    return weights, float(powers[chosen])


def resample(
    rng: np.random.Generator, weights: Float[np.ndarray, " draws"], count: int
) -> Int[np.ndarray, " count"]:
    """Systematic resampling. Copies lie side by side, so autocorrelation shows their cost."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (rng.uniform() + np.arange(count)) / count * ends[-1])


def pareto_k(log_weights: LogWeights) -> float:
    """The shape of the weights' upper tail (Vehtari, Simpson, Gelman, Yao & Gabry 2024).

    A generalised Pareto law is fitted to the largest by the method of Zhang & Stephens (2009).
    Their variance is finite under 0.5, and estimates converge usefully under 0.7.
    """
    count = int(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    top = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    excess = top[1:] - top[0]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if excess[-1] < 1e-4 or quartile <= 0:
        # Equal weights have no tail, and a tail of a few alone is as bad as can be.
        return -1.0 if top[0] > 0.5 else _WORST_SHAPE
    points = 30 + math.isqrt(count)
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-grid / shapes) - shapes - 1)
    shape = np.log1p(-(normalised(np.nan_to_num(profile, nan=-np.inf)) @ grid) * excess).mean()
    # The authors' weak prior, worth ten draws at 0.5.
    return float(np.fmin((count * shape + 5) / (count + 10), _WORST_SHAPE))


def resample_apart(
    rng: np.random.Generator, log_weights: LogWeights, chains: int, draws: int
) -> Int[np.ndarray, "chains draws"]:
    """`resample` within each of some equal stretches. One with no weight draws on them all."""
    every, index = np.arange(len(log_weights)), []
    for own in np.array_split(every, chains):
        own = own if np.isfinite(log_weights[own]).any() else every
        index.append(own[resample(rng, normalised(log_weights[own]), draws)])
    return np.array(index)
