"""The evidence from posterior draws, by bridge sampling (Meng & Wong 1996). NumPy."""

import math
from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

from ssm_jax.samplers.diagnostics import effective_sample_size
from ssm_jax.samplers.importance.mixture import Mixture, Points

_PROPOSED, _DEGREES = 2048, 100.0


def log_evidence(
    positions: Float[np.ndarray, "chains draws size"],
    log_target: Float[np.ndarray, "chains draws"],
    evaluate: Callable[[Points], np.ndarray],
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log of the target's integral, and its standard error (Fruehwirth-Schnatter 2004).

    The first half of each chain sets a nearly normal law, and the second is bridged to it. The
    target's values may be noisy, if they are unbiased and the draws were weighed by them.
    """
    half, size = positions.shape[1] // 2, positions.shape[2]
    first, second = positions[:, :half].reshape(-1, size), positions[:, half:]
    if len(first) < 4 * size or half < 4:
        return math.nan, math.inf
    covariance = np.atleast_2d(np.cov(first.T))
    law = Mixture.of(np.ones(1), first.mean(axis=0)[None], covariance[None], _DEGREES)
    proposed = law.draw(rng, _PROPOSED)
    fresh = evaluate(proposed) - law.log_terms(proposed)[0]
    drawn = log_target[:, half:] - law.log_terms(second.reshape(-1, size)).reshape(len(second), -1)

    def overlaps(level: float) -> tuple[np.ndarray, np.ndarray]:
        return scipy.special.expit(fresh - level), scipy.special.expit(level - drawn)

    def imbalance(level: float) -> float:
        ahead, behind = overlaps(level)
        return float(ahead.mean() - behind.mean())

    if not np.isfinite(drawn).all() or not imbalance(drawn.min() - 30) > 0:
        return math.nan, math.inf
    level = scipy.optimize.brentq(imbalance, drawn.min() - 30, max(drawn.max(), fresh.max()) + 30)
    ahead, behind = overlaps(level)
    seen = float(effective_sample_size(behind, rank=False))
    variance = ahead.var() / ahead.mean() ** 2 / len(ahead)
    return float(level), math.sqrt(variance + behind.var() / behind.mean() ** 2 / seen)
