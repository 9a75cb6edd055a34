"""Estimates `E[outcome | some numbers]` from simulated draws, by cross-fitted regression.

This stands in for nested simulation (Strong, Oakley & Brennan 2014). Each draw's estimate comes
from a fit to the other folds, so a fit to noise explains nothing. There are four stages, and one is
kept only if it lowers the error on the folds that it did not see:

1. Ridge regression, which gathers many small effects.
2. Forward selection among splines and products of the numbers, as in MARS (Friedman 1991).
3. Forward selection among splines and products of those fits, for a curve or a threshold in a
   combination of the numbers. A principal Hessian direction (Li 1992) finds one without a slope.
4. The mean residual of the draws with the very same numbers, for a discrete source.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int

from ssm_jax.forecasting import batch_means
from ssm_jax.uncertainty import bases
from ssm_jax.uncertainty.bases import Rows

FOLDS = 5
MOST_NUMBERS = 1000
# Forward selection stops at so many terms, or after so many that have not helped.
_MOST_TERMS, _PATIENCE = 60, 4
# How many of the numbers enter the products of the third stage.
_PARTNERS = 5
# That stage is run, and run again, while a trial on one fold explains this share of the variance.
_WORTHWHILE, _MOST_REPEATS = 0.005, 3
# Its first run is coarse, unless the second stage gained this share over the first.
_CURVED = 0.05
_MOST_FOR_HESSIAN = 64
# A term with less than this share of its variance left adds only rounding error.
_COLLINEAR = 1e-4
_PENALTIES = 10.0 ** np.arange(-9, 2.1, 0.5)
# For each fold, what the fit that did not see it gives at every row.
Fits = Float[np.ndarray, "folds rows"]


class Known(NamedTuple):
    """Something that might be learned, as its value in each simulated draw.

    Attributes:
        values: Its numbers.
        batches: From 0 to `batch_means.BATCHES`. Draws in different batches are about independent.
            Folds and Monte Carlo errors are made of whole batches.
    """

    values: Float[np.ndarray, "draws numbers"]
    batches: Int[np.ndarray, " draws"]

    def sums(self, terms: Float[np.ndarray, "draws columns"]) -> Float[np.ndarray, "b columns"]:
        """The sum of each column over each batch that has draws."""
        is_used = np.bincount(self.batches) > 0
        return np.stack([np.bincount(self.batches, column)[is_used] for column in terms.T], axis=1)


def conditional_mean(
    outcomes: Float[np.ndarray, "draws outcomes"], known: Known
) -> Float[np.ndarray, "draws outcomes"]:
    """For each draw, the mean of each outcome given what is known.

    It is NaN where the outcome is. If the numbers explain no more of an outcome than one standard
    error, it is that outcome's plain mean.
    """
    outcomes, values = np.asarray(outcomes, float), varying(known.values)
    if values.shape[1] > MOST_NUMBERS:
        raise ValueError(
            f"A regression on {values.shape[1]:,} numbers is beyond the limit of {MOST_NUMBERS:,}. "
            "Take fewer sites or times at once."
        )
    fitted, is_valid = np.full(outcomes.shape, np.nan), np.isfinite(outcomes)
    patterns: dict[bytes, list[int]] = {}
    for column, valid in enumerate(is_valid.T):
        patterns.setdefault(valid.tobytes(), []).append(column)
    for columns in patterns.values():
        if (rows := is_valid[:, columns[0]]).any():
            cells = np.ix_(rows, columns)
            own = Known(values[rows], known.batches[rows])
            # On products this small, BLAS's threads mostly wait for each other.
            with _libraries().limit(limits=1, user_api="blas"):
                fitted[cells] = _of_valid(outcomes[cells], own)
    return fitted


_libraries = functools.cache(threadpoolctl.ThreadpoolController)


def varying(values: Float[np.ndarray, "draws numbers"]) -> Float[np.ndarray, "draws varying"]:
    """The columns that differ between draws. One with blanks becomes two: the values, and where."""
    values = np.asarray(values, float)
    if (is_blank := ~np.isfinite(values)).any():
        least = np.min(values, axis=0, where=~is_blank, initial=np.finfo(float).max)
        values = np.concatenate([np.where(is_blank, least, values), is_blank], axis=1)
    return values[:, (values != values[0]).any(axis=0)]


def identities(values: Float[np.ndarray, "draws numbers"]) -> Int[np.ndarray, " draws"]:
    """For each row, the first that equals it."""
    words = np.ascontiguousarray(values + 0.0, float).view(np.uint64)
    odd = np.random.default_rng(0).integers(2**63, size=words.shape[1], dtype=np.uint64) * 2 + 1
    # Sorting a hash of each row is many times faster than sorting the rows.
    hashes = (words ^ (words >> np.uint64(32))) @ odd
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    return first[inverse]


def _of_valid(outcomes: np.ndarray, known: Known) -> np.ndarray:
    mean, values = outcomes.mean(axis=0), varying(known.values)
    sd, folds = outcomes.std(axis=0), known.batches % FOLDS
    centred = (outcomes - mean) / np.where(sd > 0, sd, np.inf)
    if not values.size or np.count_nonzero(np.bincount(folds)) < 2:
        return np.broadcast_to(mean, outcomes.shape)
    # Equal draws of one fold become one weighted row, and the rows are sorted by fold.
    identity = identities(values)
    _, first, row, weights = np.unique(folds * len(folds) + identity, True, True, True)
    means = np.stack([np.bincount(row, column) / weights for column in centred.T])
    design = _Design(weights, np.unique(folds[first], return_inverse=True)[1])
    numbers = np.ascontiguousarray(values[first].T)
    fitted = _fitted(design, numbers, identity[first], means).T[row]
    fitted = fitted.clip(centred.min(axis=0), centred.max(axis=0))

    gains, counts = known.sums(fitted * (2 * centred - fitted)), known.sums(np.ones((len(row), 1)))
    gain, error = batch_means.ratio(gains, counts)
    return mean + np.where(gain > error, sd * fitted, 0.0)


class _Design:
    """The weights of the rows, and their folds, which are consecutive."""

    def __init__(self, weights: np.ndarray, folds: np.ndarray) -> None:
        self.weights, self.roots, self.folds = weights, np.sqrt(weights), folds
        edges = np.r_[0, np.cumsum(np.bincount(folds))]
        self.slices = [slice(*ends) for ends in itertools.pairwise(edges)]

    def moments(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The weighted cross-products of some rows: without each fold, and within it."""
        parts = (rows[:, own] * self.roots[own].astype(rows.dtype) for own in self.slices)
        within = np.stack([part @ part.T for part in parts], dtype=float)
        return within.sum(axis=0) - within, within

    def crossed(self, rows: Rows, outcomes: Rows) -> tuple[np.ndarray, np.ndarray]:
        """As `moments`, of each outcome with the rows: `(outcomes, folds, rows)`."""
        weighted = (outcomes * self.weights).astype(rows.dtype)
        within = np.stack(
            [weighted[:, own] @ rows[:, own].T for own in self.slices], 1, dtype=float
        )
        return within.sum(axis=1, keepdims=True) - within, within

    def held_out(self, fits: Fits) -> Float[np.ndarray, " rows"]:
        """At each row, the fit that did not see it."""
        return fits[self.folds, np.arange(len(self.folds))]

    def loss(self, outcome: Float[np.ndarray, " rows"], fits: Fits) -> float:
        """The held-out sum of squares."""
        return self.weights @ np.square(outcome - self.held_out(fits))


def _fitted(design: _Design, raw: Rows, identity: np.ndarray, outcomes: Rows) -> Rows:
    """The four stages. The first two share their cross-products among the outcomes."""
    numbers = bases.symmetrised(raw)
    lines, basis = np.vstack([np.ones_like(raw[0]), numbers]), bases.of_numbers(raw, numbers)
    slopes = _ridge(*design.moments(lines), *design.crossed(lines, outcomes))
    moments, crossed = design.moments(basis), design.crossed(basis, outcomes)
    kinds, found = np.unique(identity, return_inverse=True)[1], []
    total = design.weights.sum()
    for outcome, own, *cross in zip(outcomes, slopes, *crossed, strict=True):
        linear, curved = own @ lines, _forward(*moments, *cross).astype(basis.dtype) @ basis
        fits = min(linear, curved, key=functools.partial(design.loss, outcome))
        is_curved = design.loss(outcome, linear) - design.loss(outcome, fits) > _CURVED * total
        for repeat in range(_MOST_REPEATS if len(numbers) > 1 else 0):
            more = _of_indices(
                design, numbers, linear, fits, outcome - fits, is_curved or repeat > 0
            )
            if more is None:
                break
            fits = fits + more
        found.append(design.held_out(fits) + _of_equals(design, kinds, outcome - fits))
    return np.stack(found)


def _ridge(
    gram: np.ndarray, test_gram: np.ndarray, cross: np.ndarray, test_cross: np.ndarray
) -> Float[np.ndarray, "outcomes folds terms"]:
    """Coefficients, under the penalty with the least held-out error for each outcome."""
    variances, axes = np.linalg.eigh(gram)
    scale, rotated = gram[:, :1, :1], cross.swapaxes(0, 1) @ axes
    best, least = np.zeros_like(rotated), np.zeros(len(cross))
    for penalty in _PENALTIES:
        slopes = (rotated / (variances[:, None] + penalty * scale)) @ axes.swapaxes(1, 2)
        loss = (slopes * (slopes @ test_gram - 2 * test_cross.swapaxes(0, 1))).sum(axis=(0, 2))
        best[:, loss < least], least = slopes[:, loss < least], np.minimum(loss, least)
    return best.swapaxes(0, 1)


def _forward(
    gram: np.ndarray, test_gram: np.ndarray, cross: np.ndarray, test_cross: np.ndarray
) -> Float[np.ndarray, "folds terms"]:
    """Coefficients by forward selection, with as many terms as have the least held-out error.

    Each fold chooses its own terms, after the intercept. This is a pivoted Cholesky factorisation,
    which keeps each new orthonormal function's products with all terms, on the training rows and
    on the held-out ones, and its coefficients.
    """
    (folds, size), fold = cross.shape, np.arange(len(cross))
    kept = np.empty((folds, min(size, _MOST_TERMS), 3 * size))
    norms, left = np.einsum("fii->fi", gram).copy(), cross.copy()
    floor, total = _COLLINEAR * norms, np.zeros((folds, 3, size))
    best, least, best_step = np.zeros_like(cross), 0.0, 0
    for step in range(kept.shape[1]):
        usable = np.where(norms > floor, norms, np.inf)
        term = (left * left / usable).argmax(axis=1) if step else np.zeros(folds, int)
        own = np.concatenate([gram[fold, term], test_gram[fold, term], np.zeros_like(left)], axis=1)
        own[fold, 2 * size + term] = 1
        own -= (kept[fold, :step, term][:, None] @ kept[:, :step])[:, 0]
        length = np.sqrt(usable[fold, term])[:, None]
        kept[:, step] = new = own / length
        total += (left[fold, term][:, None] / length * new).reshape(total.shape)
        left, norms = cross - total[:, 0], norms - np.square(new[:, :size])
        if (loss := np.sum(total[:, 2] * (total[:, 1] - 2 * test_cross))) < least:
            best, least, best_step = total[:, 2].copy(), loss, step
        elif step >= best_step + _PATIENCE:
            break
    return best


def _of_indices(
    design: _Design, numbers: Rows, linear: Fits, curved: Fits, left: Fits, is_fine: bool
) -> Fits | None:
    """A fit to what is `left`, or `None` if the first fold finds too little."""
    each, moments = [], []
    for fold, own in enumerate(design.slices):
        weights = design.weights * (design.folds != fold)
        leading = _leading(numbers, curved[fold], left[fold], weights)
        basis = bases.of_indices(np.stack([linear[fold], curved[fold]]), *leading, is_fine)
        basis *= design.roots.astype(basis.dtype)
        scaled = (left[fold] * design.roots).astype(basis.dtype)
        before, test, after = np.split(basis, [own.start, own.stop], axis=1)
        gram, test_cross = before @ before.T + after @ after.T, test @ scaled[own]
        moments.append((gram, test @ test.T, basis @ scaled - test_cross, test_cross))
        each.append(basis)
        if not fold:
            trial = _forward(*_padded(moments))[0].astype(basis.dtype) @ test
            if (
                trial @ (2 * scaled[own] - trial) * len(design.slices)
                < _WORTHWHILE * design.weights.sum()
            ):
                return None
    pairs = zip(_forward(*_padded(moments)).astype(np.float32), each, strict=True)
    return np.stack([slopes[: len(basis)] @ basis for slopes, basis in pairs]) / design.roots


def _leading(
    numbers: Rows, fit: np.ndarray, left: np.ndarray, weights: np.ndarray
) -> tuple[Rows, Rows]:
    """The numbers that may interact, and the square of the principal Hessian direction."""
    if len(numbers) <= 3:
        return numbers, numbers[:0]
    # A number that interacts shows in the fit so far, or in the size of the residuals.
    signs = bases.standardised(np.stack([fit, abs(left)])) * weights
    scores = abs(numbers @ signs.T).max(axis=1) + abs(np.square(numbers) @ signs[1])
    partners = numbers[np.argsort(-scores)[:_PARTNERS]]
    if not _PARTNERS < len(numbers) <= _MOST_FOR_HESSIAN:
        return partners, numbers[:0]
    curvatures, axes = np.linalg.eigh(numbers * (left * weights) @ numbers.T)
    return partners, np.square(axes[:, abs(curvatures).argmax()] @ numbers)[None]


def _padded(moments: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """The folds' moments side by side. Ties among the knots leave some with fewer terms."""
    size = max(len(own[0]) for own in moments)
    by_kind = zip(*moments, strict=True)
    return [np.stack([np.pad(x, (0, size - len(x))) for x in own], dtype=float) for own in by_kind]


def _of_equals(design: _Design, kinds: np.ndarray, left: Fits) -> Float[np.ndarray, " rows"]:
    """At each row, the shrunken mean of what is `left` at the equal rows of the other folds."""
    sums, counts = np.zeros((2, len(kinds)))
    if kinds.max() + 1 == len(kinds):
        return sums
    for fold, own in enumerate(design.slices):
        weights = design.weights * (design.folds != fold)
        sums[own] = np.bincount(kinds, weights * left[fold])[kinds[own]]
        counts[own] = np.bincount(kinds, weights)[kinds[own]]
    shrunken = [sums / (counts + prior) for prior in (np.inf, *4.0 ** np.arange(-2, 6))]
    residuals = design.held_out(left)
    return min(shrunken, key=lambda each: design.weights @ np.square(residuals - each))
