"""Maximises Laplace's approximation of the likelihood by BFGS, as TMB does."""

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from ssm_jax.core import retries
from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, ModelError, Option
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.laplace_likelihood import LaplaceMode
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.coordinates import Coordinates, Mask, Points, Vector
from ssm_jax.maximum_likelihood.estimator import Estimator, SearchResult, Task, keys
from ssm_jax.maximum_likelihood.laplace_surface import (
    Approximation,
    LaplaceSurface,
    highest,
    site_log_likelihoods,
)
from ssm_jax.maximum_likelihood.surface import Surface

_MOST_STEPS, _MOST_BACKTRACKS, _RANDOM_STARTS = 500, 10, 6
_LONGEST_BOUNDED_STEP = 2.0
# The search ends when a step promises a smaller gain than this.
_ENOUGH = 1e-9


class Laplace(Estimator):
    """BFGS on Laplace's approximation. Each point's search for the mode starts from the last."""

    name: ClassVar[str] = "laplace"

    def obstacle(self, problem: Problem, surface: Surface) -> str | None:
        return path_proposal.obstacle(problem.traits)

    def maximise(
        self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext
    ) -> SearchResult:
        context.progress.begin("Compiling and maximising", None)
        assert isinstance(task.surface, LaplaceSurface)
        search = _Search(task.coordinates, task.free)
        ends = [_bfgs(search, task.surface.approximation, start, task.scales) for start in starts]
        return SearchResult(np.array([end.position for end in ends]))


class LaplaceMaximum(NamedTuple):
    """A finished search. `modes` are those of the path at the best end, its own first."""

    task: Task
    search: SearchResult
    modes: LaplaceMode


def require_float64() -> None:
    """Its curvature is a difference of gradients, for which float32 has too few digits."""
    if not retries.is_float64():
        raise retries.NeedsFloat64("Laplace's maximum needs float64.")


def find_maximum(
    problem: Problem,
    coordinates: Coordinates,
    starts: Points,
    num_particles: int,
    key: PRNGKeyArray,
) -> LaplaceMaximum:
    """Maximise from every start, each about its own mode of the path."""
    blank, search = Approximation.of(problem), _Search(coordinates, np.ones(starts.shape[1], bool))
    scales = 0.1 * np.minimum(coordinates.spread, 1.0)
    key_modes, *each = keys(key, 1 + len(starts))
    ends = [
        _bfgs(search, blank.at_best_mode(start, own), start, scales)
        for start, own in zip(starts, each, strict=True)
    ]
    best = int(np.argmax([end.loglik for end in ends]))
    if not np.isfinite((top := ends[best]).loglik):
        raise ModelError(
            Message(
                "At every start the path has no smooth mode, or the data are impossible, so there "
                "is no Laplace approximation. Check the data and the starts, or use ",
                Option("method", "if2"),
                ".",
            )
        )
    modes = top.approximation.search_modes(top.position, _RANDOM_STARTS, key_modes)
    if site_log_likelihoods(higher := highest(modes)).sum() > top.loglik + 0.01:
        top = ends[best] = _bfgs(search, blank._replace(mode=higher), top.position, top.scales)
        modes = top.approximation.search_modes(top.position, _RANDOM_STARTS, key_modes)
    surface = LaplaceSurface.about(problem, top.approximation, num_particles)
    task = Task(problem, coordinates, surface, top.scales, search.free)
    return LaplaceMaximum(task, SearchResult(np.array([end.position for end in ends])), modes)


class _Search(NamedTuple):
    """The coordinates of a search, of which only the `free` ones move."""

    coordinates: Coordinates
    free: Mask


class _Point(NamedTuple):
    """An iterate. `gradient` is 0 in fixed coordinates, and `scales` are rough standard errors."""

    position: Vector
    loglik: float
    gradient: Vector
    scales: Vector
    approximation: Approximation


def _evaluate(search: _Search, old: _Point, position: Vector, floor: float) -> _Point | None:
    """The point at a position, if it is higher than `floor`."""
    (loglik,), (gradient,), moved = old.approximation.evaluate(position[None], floor)
    if not loglik > floor:
        return None
    point = _Point(position, loglik, np.where(search.free, gradient, 0.0), old.scales, moved)
    return point if np.isfinite(point.gradient).all() else _differenced(search, point)


def _differenced(search: _Search, point: _Point) -> _Point:
    """The point with its scales measured afresh, and any part of its gradient that it lacks."""
    (position, _, gradient, old, approximation), (coordinates, free) = point, search
    slopes, scales = np.zeros(len(old)), old.copy()
    slopes[free], curvatures = approximation.differences(position, np.diag(old)[:, free])
    gradient = np.where(np.isfinite(gradient), gradient, slopes / old)
    with np.errstate(divide="ignore"):
        scales[free] = np.nan_to_num(old[free] / np.sqrt(np.abs(curvatures)))
    widest = np.where(coordinates.bounded, 1.0, coordinates.spread)
    scales = np.minimum(np.clip(scales, 1e-3 * old, 30 * old), widest)
    return point._replace(gradient=np.nan_to_num(gradient, posinf=0, neginf=0), scales=scales)


def _bfgs(search: _Search, approximation: Approximation, start: Vector, scales: Vector) -> _Point:
    # Written out to cap each step, since a long one loses the path's mode. On a theta-logistic
    # model, SciPy's BFGS lost 3 starts of 8, and Optimistix's took five times the evaluations.
    impossible = _Point(start, -np.inf, 0 * start, scales, approximation)
    if not (first := _evaluate(search, impossible, start, -np.inf)):
        return impossible
    point, inverse = _differenced(search, first), None
    for _ in range(_MOST_STEPS):
        if fresh := inverse is None:
            inverse = np.diag(point.scales**2 * search.free)
        direction = inverse @ point.gradient
        new = (
            _line_search(search, point, direction) if direction @ point.gradient > _ENOUGH else None
        )
        if new is None:
            # Curvature that was learned far away can hide a gradient, so it is dropped once.
            point, inverse = _differenced(search, point), None
            if fresh or np.sum((point.gradient * point.scales) ** 2) < 10 * _ENOUGH:
                break
            continue
        moved, change = new.position - point.position, point.gradient - new.gradient
        if (curvature := moved @ change) > 0:
            left = np.eye(len(start)) - np.outer(moved, change) / curvature
            inverse = left @ inverse @ left.T + np.outer(moved, moved) / curvature
        else:
            inverse = 2 * inverse
        point = new
    return point


def _line_search(search: _Search, point: _Point, direction: Vector) -> _Point | None:
    """A higher point in a direction, by Armijo's rule."""
    coordinates = search.coordinates
    longest = np.where(coordinates.bounded, _LONGEST_BOUNDED_STEP, 3 * coordinates.spread)
    longest = np.maximum(longest, ~coordinates.bounded * np.abs(point.position))
    step = direction / max(np.max(np.abs(direction) / longest), 1.0)
    for _ in range(_MOST_BACKTRACKS):
        floor = point.loglik + 1e-4 * step @ point.gradient
        if new := _evaluate(search, point, point.position + step, floor):
            return new
        step = 0.3 * step
    return None
