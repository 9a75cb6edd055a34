"""The basis functions from which `regression` chooses: splines of each number, and their products.

Arrays have a row for each number or function, and the draws along their last axis. A basis is in
single precision, which halves the work, and begins with a constant.
"""

import itertools

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, "rows draws"]
# The knots that all numbers share for their splines, and for their products; and the most for one.
_KNOTS, _CROSSED_KNOTS, _FINEST = 128, 96, 96
# Every pair of up to this many numbers is multiplied.
_MOST_PAIRED = 12
# Factors of a product are cut off at this many standard deviations, to limit a draw's leverage.
_FARTHEST = 4.0


def standardised(values: Rows) -> Rows:
    """With mean 0 and variance 1. A constant row becomes 0."""
    centred = values - values.mean(axis=1, keepdims=True)
    sd = centred.std(axis=1, keepdims=True)
    return centred / np.where(sd > 0, sd, np.inf)


def symmetrised(values: Rows) -> Rows:
    """Standardised, after taking the logarithm of each row that this leaves less skewed."""
    least = np.min(values, axis=1, where=values > 0, initial=np.inf, keepdims=True)
    has_log = (values >= 0).all(axis=1, keepdims=True) & np.isfinite(least)
    logs = np.log(np.maximum(values, least / 2), where=has_log, out=values.copy())
    plain, logs = standardised(values), standardised(logs)
    skews = [abs((each * each * each).mean(axis=1, keepdims=True)) for each in (plain, logs)]
    return np.where(skews[1] < skews[0], logs, plain)


def of_numbers(raw: Rows, values: Rows) -> Rows:
    """Functions of a group's numbers, given as they are and `symmetrised`.

    The more numbers there are, the coarser is each one's spline and the fewer are the products.
    """
    count = len(values)
    white = _whitened(values) if 1 < count <= _MOST_PAIRED else None
    values = values.astype(np.float32)
    parts = [np.ones_like(values[:1]), values, standardised(raw)]
    parts += [spline(row, min(_KNOTS // count, _FINEST)) for row in values]
    if white is not None:
        # Numbers that trade off, as an intercept and a slope do, act through their contrasts.
        parts += [white, products(white)]
        knots = min(_CROSSED_KNOTS // (count * (count - 1)), _FINEST // 4)
        for place, row in enumerate(values if knots > 1 else ()):
            others = np.delete(values, place, axis=0).clip(-_FARTHEST, _FARTHEST)
            parts += list(_steps(row, _knots(row, knots)) * others[:, None])
    return np.concatenate(parts, dtype=np.float32)


def of_indices(indices: Rows, partners: Rows, others: Rows, is_fine: bool) -> Rows:
    """Splines and products of some fitted values and of the leading numbers, and `others`.

    If it `is_fine`, the splines have more knots, and those of the numbers are multiplied too.
    """
    indices = standardised(indices).astype(np.float32)
    partners = partners.clip(-_FARTHEST, _FARTHEST).astype(np.float32)
    knots = _FINEST // (3 if is_fine else 8)
    triples = np.array(list(itertools.combinations(partners[:4], 3))).reshape(-1, 3, len(indices.T))
    parts = [np.ones_like(indices[:1]), indices, others, triples.prod(axis=1)]
    parts += [products(np.concatenate([indices, partners]))]
    parts += [spline(row, knots) for row in indices]
    for place, row in enumerate(partners[:3]):
        own = spline(row, knots)
        parts += [own, own * partners[int(place == 0)], own * indices[-1]] if is_fine else [own]
    return np.concatenate(parts, dtype=np.float32)


def spline(row: Float[np.ndarray, " draws"], knots: int) -> Rows:
    """A square and hinges, which follow curves; and short ramps, which follow thresholds."""
    square = np.square(row.clip(-_FARTHEST, _FARTHEST))[None]
    if knots < 2:
        return square
    at = _knots(row, knots)
    hinges = np.maximum(row - np.unique(np.r_[at[1:-1:4], at[-2:-1]])[:, None], 0)
    return np.concatenate([square, hinges, _steps(row, at)])


def products(values: Rows) -> Rows:
    """Of every two different rows."""
    first, second = np.triu_indices(len(values), 1)
    values = values.clip(-_FARTHEST, _FARTHEST)
    return values[first] * values[second]


def _knots(row: Float[np.ndarray, " draws"], count: int) -> Float[np.ndarray, " knots"]:
    """Quantiles, which lie closer in probability in the tails, where a rare event may start."""
    levels = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
    return np.unique(np.sort(row)[np.round(levels * (len(row) - 1)).astype(int)])


def _steps(row: Float[np.ndarray, " draws"], knots: Float[np.ndarray, " knots"]) -> Rows:
    """For each two neighbouring knots, a ramp from 0 at the one to 1 at the other."""
    ramps = row - knots[:-1, None]
    ramps /= np.diff(knots)[:, None]
    return ramps.clip(0, 1, out=ramps)


def _whitened(values: Rows) -> Rows:
    """Uncorrelated rows, each as near to its original as can be."""
    variances, axes = np.linalg.eigh(values @ values.T / values.shape[1])
    scales = np.where(variances > 1e-9, variances, np.inf) ** -0.5
    return (axes * scales) @ axes.T @ values
