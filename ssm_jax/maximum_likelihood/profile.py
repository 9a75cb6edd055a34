"""Computes profile likelihood intervals that allow for Monte Carlo error."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, PRNGKeyArray

from ssm_jax.errors import warn
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.coordinates import Points, Vector, elements_at
from ssm_jax.maximum_likelihood.curvature import Matrix
from ssm_jax.maximum_likelihood.estimator import Estimator, Task, keys
from ssm_jax.maximum_likelihood.surface import FEW_RUNS
from ssm_jax.progress import Progress

Line = Float[np.ndarray, " points"]
_MOST_ROUNDS, _SPAN, _FINE = 4, 0.75, 2001


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The highest log-likelihood at each value of one parameter, and the interval that it gives.

    Attributes:
        parameter: Its name.
        lower: The ends of the interval, with `upper`. An end that the data do not set is the edge
            of the parameter's range.
        level: The interval's coverage.
        cutoff: How far the smoothed profile falls at the ends: 1.92 at 95%, and more if there is
            Monte Carlo error.
        points: The columns `value`, `log_likelihood` and `smoothed`.
    """

    parameter: str
    lower: float
    upper: float
    level: float
    cutoff: float
    points: pd.DataFrame = dataclasses.field(repr=False)


def _local_quadratic(x: Line, y: Line, at: float) -> tuple[Vector, Matrix]:
    """The coefficients of `1, x - at, (x - at)^2` under tricube weights, and their covariance."""
    reach = np.quantile(np.abs(x - at), _SPAN) * 1.001
    weights = np.maximum(1 - (np.abs(x - at) / reach) ** 3, 0) ** 3
    design = np.vander((x - at) / reach, 3, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    residuals = np.eye(len(x)) - design @ solver
    variance = weights @ (residuals @ y) ** 2 / (weights @ np.sum(residuals**2, axis=1))
    solver /= reach ** np.arange(3)[:, None]
    return solver @ y, variance * solver @ solver.T


def smooth_profile(x: Line, y: Line, level: float, exact: bool) -> tuple[Callable, float]:
    """A curve through a profile, and how far it may fall within the interval.

    For noisy points this is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith & King
    (2017): the cutoff grows with the variance that noise gives to the place of the maximum.
    """
    quantile = scipy.stats.chi2.ppf(level, 1)
    if exact:
        return scipy.interpolate.CubicSpline(x, y), quantile / 2
    knots = np.linspace(x[0], x[-1], 33)
    logliks = [_local_quadratic(x, y, knot)[0][0] for knot in knots]
    (_, linear, quadratic), covariance = _local_quadratic(x, y, knots[np.argmax(logliks)])
    extra = 0.0
    if quadratic < 0:
        sensitivity = np.array([0, -1, linear / quadratic]) / (2 * quadratic)
        extra = -quadratic * sensitivity @ covariance @ sensitivity
    return scipy.interpolate.CubicSpline(knots, logliks), quantile * (0.5 + extra)


def _relevant_range(logliks: Line, depth: float, tolerance: float) -> list[int]:
    """The first point on each side that is `depth` under the maximum, or where it levels off."""
    last = len(logliks) - 1
    ends = []
    for line in (logliks, logliks[::-1]):
        outside = np.argmax(line > line.max() - depth)
        first = int(outside or np.argmax(np.abs(line - line[0]) > tolerance))
        ends.append(max(first - 1, 0))
    return [ends[0], last - ends[1]] if sum(ends) < last else [0, last]


def profile(
    task: Task,
    method: Estimator,
    index: int,
    maximum: tuple[Vector, float],
    root: Matrix,
    level: float,
    count: int,
    key: PRNGKeyArray,
    progress: Progress,
) -> Profile:
    """Profile coordinate `index`, about the estimate and log-likelihood in `maximum`."""
    (estimate, highest), coordinates, surface = maximum, task.coordinates, task.surface
    task = task._replace(free=np.arange(len(estimate)) != index)
    name, centre, along = coordinates.names[index], estimate[index], root @ root[index]
    # A coordinate with no standard error may lie far out toward an edge.
    se = np.sqrt(along[index]) or max(
        task.scales[index], abs(centre - coordinates.centre[index]) / 2
    )
    ridge = along / along[index] if along[index] else 1.0 * ~task.free

    def maximise(starts: Points, key: PRNGKeyArray) -> tuple[Points, Line]:
        key, *each = keys(key, 1 + count)
        ends = (
            method.maximise(task, starts, key, FitContext(progress)).ends
            if task.free.any()
            else starts
        )
        ends = np.where(task.free, ends, starts)
        logliks = [
            surface.log_mean_likelihood(end, FEW_RUNS, k).value
            for end, k in zip(ends, each, strict=True)
        ]
        return ends, np.array(logliks)

    rounds = iter(keys(key, 2 * _MOST_ROUNDS))
    depth = scipy.stats.chi2.ppf(level, 1) / 2 + (0.3 if surface.is_exact else 1.5)
    reach = np.array([-1.3, 1.3]) * np.sqrt(2 * depth) * se
    points, logliks = estimate[None], np.array([highest])
    for _ in range(_MOST_ROUNDS):
        offsets = np.linspace(reach[0], reach[1], count)
        # Far from the estimate, a straight ridge is no guide.
        starts = estimate + np.clip(offsets, -2 * se, 2 * se)[:, None] * ridge
        starts[:, index] = centre + offsets
        ends, y = maximise(starts, next(rounds))
        points, logliks = np.concatenate([points, ends]), np.concatenate([logliks, y])
        if not (shallow := y[[0, -1]] > highest - depth).any():
            break
        reach = np.where(shallow, 2.5 * reach, reach)

    # The points that count are spread evenly over just the range that matters.
    width = np.inf
    for _ in range(_MOST_ROUNDS):
        distinct = np.unique(points[:, index], return_index=True)[1]
        points, logliks = points[distinct], logliks[distinct]
        bounds = points[_relevant_range(logliks, depth, 0.02 if surface.is_exact else 0.3), index]
        if np.ptp(bounds) > 0.6 * width:
            break
        x, width = np.linspace(bounds[0], bounds[1], count), np.ptp(bounds)
        high = points[logliks > logliks.max() - depth]
        starts = np.column_stack([np.interp(x, high[:, index], each) for each in high.T])
        starts[:, index] = x
        ends, y = maximise(starts, next(rounds))
        points, logliks = np.concatenate([points, ends]), np.concatenate([logliks, y])
    y = np.maximum(y, y.max() - 10 * depth)
    curve, cutoff = smooth_profile(x, y, level, surface.is_exact)

    fine = np.linspace(x[0], x[-1], _FINE)
    peak = curve(fine).max()
    within = np.flatnonzero(curve(fine) >= peak - cutoff)[[0, -1]]
    is_open = within == [0, _FINE - 1]
    limits = np.tile(estimate, (2, 1))
    limits[:, index] = np.where(is_open, [-np.inf, np.inf], fine[within])
    values = elements_at(task.problem, np.concatenate([limits, ends]))[name]
    if is_open.any():
        warn(
            f"The profile of {name} does not fall by {cutoff:.3g} on "
            f"{'either' if is_open.all() else 'one'} side, so the interval runs to the edge of its "
            "range: the data set no limit there.",
            kind="open profile",
        )
    if y.max() > highest + (0.05 if surface.is_exact else 1.0):
        warn(
            f"The profile reaches {y.max():.2f} at {name} = {values[2 + y.argmax()]:.4g}, above "
            f"the estimate's {highest:.2f}. Maximise again, with starts= there.",
            kind="higher maximum",
        )
    table = pd.DataFrame({"value": values[2:], "log_likelihood": y, "smoothed": curve(x)})
    lower, upper = sorted(map(float, values[:2]))
    return Profile(name, lower, upper, level, float(cutoff), table)
