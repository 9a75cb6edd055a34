"""Maximises a utility over the unit cube under a limit on risk, a batch of candidates at a time.

This is differential evolution (Storn & Price 1997), in which a candidate that meets the limit beats
any that does not (Deb 2000). It needs no gradient, which a rule with a threshold would not have.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssm_jax.numerics import trees

BATCH = 32
# So many of the best candidates breed. So many of a batch fill in the trade-off instead.
_PARENTS, _ON_THE_TRADE_OFF = 16, 8
_ROUNDS_A_NUMBER = 12
# The search ends when the parents' utilities agree to this share of their Monte Carlo error.
_AGREEMENT = 0.1


class Tried(NamedTuple):
    """Candidates and their scores. A utility that is not finite never wins."""

    points: Float[np.ndarray, "candidates numbers"]
    utility: Float[np.ndarray, " candidates"]
    utility_mcse: Float[np.ndarray, " candidates"]
    probability: Float[np.ndarray, " candidates"]
    probability_mcse: Float[np.ndarray, " candidates"]


def maximise(
    score: Callable[[np.ndarray], Tried], dimension: int, required: float, rng: np.random.Generator
) -> Tried:
    """Every candidate that was tried, the best first. `score` is given `BATCH` points at a time."""
    # A Latin hypercube that takes in the bounds, where a rule's best number often lies.
    levels = np.linspace(np.zeros(dimension), 1, BATCH * dimension)
    batches = rng.permuted(levels, axis=0).reshape(-1, BATCH, dimension)
    tried = _ranked(trees.concatenate([score(each) for each in batches]), required)
    for _ in range(_ROUNDS_A_NUMBER * dimension):
        tried = _ranked(trees.concatenate([tried, score(_offspring(tried, rng))]), required)
        if _has_converged(trees.take(tried, slice(_PARENTS)), required):
            break
    return tried


def frontier(tried: Tried) -> Int[np.ndarray, " undominated"]:
    """The candidates that no other beats in both utility and probability, the safest first."""
    order = np.lexsort((-tried.utility, -tried.probability))
    order = order[np.isfinite(tried.utility[order])]
    best_so_far = np.maximum.accumulate(tried.utility[order])
    return order[np.diff(best_so_far, prepend=-np.inf) > 0]


def along_frontier(tried: Tried, count: int) -> Int[np.ndarray, " count"]:
    """Candidates at even distances along the frontier. Some repeat, if it has too few."""
    best = frontier(tried)
    scores = np.stack([tried.utility[best], tried.probability[best]])
    ranges = np.ptp(scores, axis=1, keepdims=True)
    steps = np.abs(np.diff(scores / np.where(ranges > 0, ranges, 1))).sum(axis=0)
    distance = np.r_[0, np.cumsum(steps)]
    return best[np.abs(np.linspace(0, distance[-1], count)[:, None] - distance).argmin(axis=1)]


def _ranked(tried: Tried, required: float) -> Tried:
    tried = trees.take(tried, np.sort(np.unique(tried.points, axis=0, return_index=True)[1]))
    shortfall = np.maximum(required - tried.probability, 0)
    return trees.take(tried, np.lexsort((-tried.utility, shortfall, ~np.isfinite(tried.utility))))


def _offspring(tried: Tried, rng: np.random.Generator) -> Float[np.ndarray, "batch numbers"]:
    """A good candidate plus a multiple of the difference of two others, which follows a ridge."""
    points, count = tried.points, BATCH - _ON_THE_TRADE_OFF
    first = rng.integers(_PARENTS, size=count)
    second = (first + rng.integers(1, _PARENTS, size=count)) % _PARENTS
    steps = rng.uniform(0.3, 1.2, (count, 1)) * (points[first] - points[second])
    # Without some noise the parents could collapse onto a line, and never leave it.
    steps += 0.2 * points[:_PARENTS].std(axis=0) * rng.normal(size=steps.shape)
    near_best = points[rng.integers(_PARENTS // 4, size=count)] + steps
    is_scored = np.isfinite(tried.utility[0])
    others = along_frontier(tried, BATCH) if is_scored else np.arange(len(points))
    others = points[rng.choice(others, _ON_THE_TRADE_OFF)]
    return np.clip(np.r_[near_best, others + 0.08 * rng.normal(size=others.shape)], 0, 1)


def _has_converged(parents: Tried, required: float) -> bool:
    if np.ptp(parents.points, axis=0).max() < 1e-4:
        return True
    if parents.probability[0] < required:
        return np.ptp(parents.probability) <= _AGREEMENT * parents.probability_mcse[0]
    with np.errstate(invalid="ignore"):
        return np.ptp(parents.utility) <= _AGREEMENT * parents.utility_mcse[0]
