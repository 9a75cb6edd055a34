"""Maximises Laplace's approximation of the likelihood by BFGS, as TMB does."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ssm_jax.core import retries
from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, ModelError, Option
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.laplace_likelihood import LaplaceMode
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.coordinates import Coordinates, Points, Vector
from ssm_jax.maximum_likelihood.estimator import Estimator, SearchResult, Task, keys
from ssm_jax.maximum_likelihood.laplace_surface import (
    LaplaceSurface,
    difference_step,
    highest,
    site_log_likelihoods,
    total_log_likelihoods,
)
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import trees

_MOST_STEPS, _MOST_BACKTRACKS, _RANDOM_STARTS = 500, 10, 6
_LONGEST_BOUNDED_STEP = 2.0


class Laplace(Estimator):
    """BFGS on Laplace's approximation. Each point's search for the mode starts from the last."""

    name: ClassVar[str] = "laplace"

    def obstacle(self, problem: Problem, surface: Surface) -> str | None:
        return path_proposal.obstacle(problem.traits)

    def maximise(
        self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext
    ) -> SearchResult:
        context.progress.begin("Compiling and maximising", None)
        return SearchResult(np.array([_bfgs(task, start).position for start in starts]))


class LaplaceMaximum(NamedTuple):
    """A finished search. `modes` are those of the path at the best end, its own first."""

    task: Task
    search: SearchResult
    modes: LaplaceMode


def require_float64() -> None:
    """Its derivatives are differences, for which float32 has too few digits."""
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
    blank = LaplaceSurface.of(problem, num_particles)
    scales, free = 0.1 * np.minimum(coordinates.spread, 1.0), np.ones(starts.shape[1], bool)
    key_modes, *each = keys(key, 1 + len(starts))
    ends = [
        _bfgs(Task(problem, coordinates, blank.at_best_mode(start, own), scales, free), start)
        for start, own in zip(starts, each, strict=True)
    ]
    best = int(np.argmax([end.loglik for end in ends]))
    if not np.isfinite((best_end := ends[best]).loglik):
        raise ModelError(
            Message(
                "At every start the path has no smooth mode, or the data are impossible, so there "
                "is no Laplace approximation. Check the data and the starts, or use ",
                Option("method", "if2"),
                ".",
            )
        )
    task = Task(problem, coordinates, blank.about(best_end.mode), best_end.scales, free)
    modes = _surface(task).search_modes(best_end.position, _RANDOM_STARTS, key_modes)
    if site_log_likelihoods(higher := highest(modes)).sum() > best_end.loglik + 0.01:
        best_end = ends[best] = _bfgs(task._replace(surface=blank.about(higher)), best_end.position)
        task = task._replace(surface=blank.about(best_end.mode))
        modes = _surface(task).search_modes(best_end.position, _RANDOM_STARTS, key_modes)
    return LaplaceMaximum(task, SearchResult(np.array([end.position for end in ends])), modes)


class _Point(NamedTuple):
    """An iterate. `gradient` is 0 in fixed coordinates, and `scales` follow the curvature."""

    position: Vector
    loglik: float
    gradient: Vector
    scales: Vector
    mode: LaplaceMode


def _surface(task: Task) -> LaplaceSurface:
    assert isinstance(task.surface, LaplaceSurface)
    return task.surface


def _evaluate(task: Task, old: _Point, position: Vector, floor: float) -> _Point | None:
    """The point at a position, if it is higher than `floor`."""
    steps = difference_step() * old.scales[task.free]
    moves = np.eye(len(position))[task.free] * steps[:, None]
    points = position + np.concatenate([0 * moves[:1], moves, -moves])
    modes = _surface(task).modes_at(points, old.mode, floor)
    loglik, *sides = total_log_likelihoods(modes)
    if not (sides and loglik > floor):
        return None
    ahead, behind = np.reshape(sides, (2, -1)) - loglik
    gradient, scales = np.zeros(len(position)), old.scales.copy()
    with np.errstate(invalid="ignore", divide="ignore"):
        gradient[task.free] = np.nan_to_num((ahead - behind) / (2 * steps), posinf=0, neginf=0)
        scales[task.free] = np.nan_to_num(steps / np.sqrt(np.abs(ahead + behind)))
    widest = np.where(task.coordinates.bounded, 1.0, task.coordinates.spread)
    scales = np.minimum(np.clip(scales, 1e-3 * old.scales, 30 * old.scales), widest)
    return _Point(position, loglik, gradient, scales, trees.take(modes, 0))


def _bfgs(task: Task, start: Vector) -> _Point:
    # Written out to cap each step, since a long one loses the path's mode. On a theta-logistic
    # model, SciPy's BFGS lost 3 starts of 8, and Optimistix's took five times the evaluations.
    impossible = _Point(start, -np.inf, 0 * start, task.scales, _surface(task).mode)
    point, inverse = _evaluate(task, impossible, start, -np.inf) or impossible, None
    enough = 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-4
    for _ in range(_MOST_STEPS):
        if fresh := inverse is None:
            inverse = np.diag(point.scales**2 * task.free)
        direction = inverse @ point.gradient
        new = _line_search(task, point, direction) if direction @ point.gradient > enough else None
        if new is None:
            # Curvature that was learned far away can hide a gradient, so it is dropped once.
            if fresh or np.sum((point.gradient * point.scales) ** 2) < 10 * enough:
                break
            inverse = None
            continue
        moved, change = new.position - point.position, point.gradient - new.gradient
        if (curvature := moved @ change) > 0:
            left = np.eye(len(start)) - np.outer(moved, change) / curvature
            inverse = left @ inverse @ left.T + np.outer(moved, moved) / curvature
        else:
            inverse = 2 * inverse
        point = new
    return point


def _line_search(task: Task, point: _Point, direction: Vector) -> _Point | None:
    """A higher point in a direction, by Armijo's rule."""
    coordinates = task.coordinates
    longest = np.where(coordinates.bounded, _LONGEST_BOUNDED_STEP, 3 * coordinates.spread)
    longest = np.maximum(longest, ~coordinates.bounded * np.abs(point.position))
    step = direction / max(np.max(np.abs(direction) / longest), 1.0)
    for _ in range(_MOST_BACKTRACKS):
        floor = point.loglik + 1e-4 * step @ point.gradient
        if new := _evaluate(task, point, point.position + step, floor):
            return new
        step = 0.3 * step
    return None
