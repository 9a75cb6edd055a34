"""Judges from data cloning which parameters are estimable, and words those that are not."""

import numpy as np
import scipy

from ssm_jax.fitting.methods.diagnostics import r_hat
from ssm_jax.maximum_likelihood.coordinates import Coordinates, Mask
from ssm_jax.maximum_likelihood.curvature import Matrix, NormalApproximation
from ssm_jax.storage.draws import pooled

# Unconstrained draws `(chains, draws, size)`, by the number of clones.
CloneDraws = dict[int, np.ndarray]
_MOST_LISTED = 6


def _covariance(draws: np.ndarray) -> Matrix:
    covariance = np.atleast_2d(np.cov(pooled(draws), rowvar=False))
    return covariance + np.diag(1e-12 * np.diag(covariance) + 1e-300)


def diagnostics(clone_draws: CloneDraws, names: list[str]) -> dict[str, list]:
    """The checks of Lele, Nadeem & Schmuland (2010), as the columns of a tidy table."""
    first, rows = min(clone_draws), []
    base = _covariance(clone_draws[first])
    for count, draws in clone_draws.items():
        covariance, centred = _covariance(draws), pooled(draws) - draws.mean(axis=(0, 1))
        distances = np.sort(np.sum(centred * np.linalg.solve(covariance, centred.T).T, axis=1))
        normal = scipy.stats.chi2.ppf((np.arange(len(centred)) + 0.5) / len(centred), len(names))
        largest = np.linalg.eigvalsh(covariance)[-1] / np.linalg.eigvalsh(base)[-1]
        shares = np.diag(covariance) / np.diag(base)
        rows += [
            (count, "variance", *each, first / count) for each in zip(names, shares, strict=True)
        ]
        rows += [
            (count, "largest_eigenvalue", "", largest, first / count),
            (count, "mean_squared_error", "", np.mean((distances - normal) ** 2), np.nan),
            (count, "r_squared", "", 1 - np.corrcoef(distances, normal)[0, 1] ** 2, np.nan),
            (count, "r_hat", "", r_hat(draws).max(), np.nan),
        ]
    columns = ("clones", "statistic", "parameter", "value", "expected")
    return dict(zip(columns, map(list, zip(*rows, strict=True)), strict=True))


def from_clones(clone_draws: CloneDraws, inside: Mask) -> NormalApproximation:
    """K times the covariance of the coordinates `inside`, less the directions that do not shrink.

    The largest K is compared with one that is about a quarter as large. A direction is flat if
    its variance is nearer, on the log scale, to staying the same than to falling as 1/K.
    """
    most = max(clone_draws)
    lower = max((count for count in clone_draws if 4 * count <= most), default=min(clone_draws))
    now, before = (_covariance(clone_draws[count][..., inside]) for count in (most, lower))
    growth, weights = scipy.linalg.eigh(before, now)
    axes = np.eye(len(inside))[:, inside] @ now @ weights * np.sqrt(most)
    is_flat = (growth < np.sqrt(most / lower)) & (lower < most)
    return NormalApproximation.of(
        axes, is_flat, np.sqrt(np.diag(_covariance(clone_draws[most]))), 0.4
    )


def prior_pull(
    clone_draws: CloneDraws, log_prior: np.ndarray, normal: NormalApproximation
) -> np.ndarray:
    """How far the prior has moved each coordinate of the estimate, in standard errors.

    To first order, that is the posterior covariance of the coordinate with the log prior.
    """
    draws = pooled(clone_draws[max(clone_draws)])
    shift = (draws - draws.mean(axis=0)).T @ (log_prior - log_prior.mean()) / len(draws)
    se = np.linalg.norm(normal.root, axis=1)
    return np.abs(shift) / np.where((se > 0) & ~normal.flat.any(axis=1), se, np.inf)


def describe_flat(flat: Matrix, coordinates: Coordinates) -> str:
    """Which parameters are not estimable, and which linear combinations of them are."""
    involved = np.flatnonzero(flat.any(axis=1))
    names = [coordinates.names[index] for index in involved]
    words = f"{listed(names)} {'is' if len(names) == 1 else 'are'} not estimable"
    if not flat.shape[1] < len(involved) <= _MOST_LISTED:
        return words
    # Each combination is one parameter, plus what cancels its movement along the flat directions.
    directions, count = flat[involved], flat.shape[1]
    scaled = directions / np.abs(directions).max(axis=1)[:, None]
    order = scipy.linalg.qr(scaled.T, pivoting=True)[2]
    pivots, combinations = order[:count], []
    for own in sorted(order[count:]):
        weights = np.eye(len(involved))[own]
        weights[pivots] = -np.linalg.lstsq(directions[pivots].T, directions[own])[0]
        sizes = np.abs(weights) * np.linalg.norm(directions, axis=1)
        kept = np.flatnonzero(sizes > 0.1 * sizes.max())
        terms = [
            _term(weights[i] / weights[kept[0]], coordinates.labels[involved[i]]) for i in kept
        ]
        combinations.append(" ".join(terms).removeprefix("+ "))
    verb = "is" if len(combinations) == 1 else "are"
    return f"{words} separately, but near the estimate {listed(combinations)} {verb}"


def _term(weight: float, label: str) -> str:
    size = f"{abs(weight):.2g}"
    return (
        f"{'-' if weight < 0 else '+'} {'' if abs(abs(weight) - 1) < 0.05 else size + ' '}{label}"
    )


def listed(names: list[str]) -> str:
    """`a, b and c`, cut short if there are many."""
    if len(names) > _MOST_LISTED:
        names = [*names[:3], f"{len(names) - 3} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
