"""The maximum of the Laplace likelihood."""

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
from ssm_jax.maximum_likelihood.estimator import Ascent, Estimator, Task, keys
from ssm_jax.maximum_likelihood.laplace_surface import (
    LaplaceSurface,
    difference_step,
    heights_of,
    highest,
    log_likelihoods,
)
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import trees

_MOST_STEPS, _MOST_SHORTENINGS, _SCOUTS = 500, 10, 6
_LONGEST_BOUNDED_STEP = 2.0


class Laplace(Estimator):
    """BFGS on Laplace's approximation. Each point's search for the mode starts from the last."""

    name: ClassVar[str] = "laplace"

    def obstacle(self, problem: Problem, surface: Surface) -> str | None:
        return path_proposal.obstacle(problem.traits)

    def climb(self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext) -> Ascent:
        context.progress.begin("Compiling and climbing", None)
        return Ascent(np.array([_ascend(task, start).position for start in starts]))


class Summit(NamedTuple):
    """A finished search. `modes` are those of the path at the best end, its own first."""

    task: Task
    ascent: Ascent
    modes: LaplaceMode


def require_float64() -> None:
    """Its derivatives are differences, for which float32 has too few digits."""
    if not retries.is_float64():
        raise retries.NeedsFloat64("Laplace's maximum needs float64.")


def search(
    problem: Problem,
    coordinates: Coordinates,
    starts: Points,
    num_particles: int,
    key: PRNGKeyArray,
) -> Summit:
    """Climb from every start, each about its own mode of the path."""
    blank = LaplaceSurface.of(problem, num_particles)
    scales, free = 0.1 * np.minimum(coordinates.spread, 1.0), np.ones(starts.shape[1], bool)
    key_modes, *each = keys(key, 1 + len(starts))
    ends = [
        _ascend(Task(problem, coordinates, blank.anchored(start, own), scales, free), start)
        for start, own in zip(starts, each, strict=True)
    ]
    best = int(np.argmax([end.height for end in ends]))
    if not np.isfinite((top := ends[best]).height):
        raise ModelError(
            Message(
                "At every start the path has no smooth peak, or the data are impossible, so there "
                "is no Laplace approximation. Check the data and the starts, or use ",
                Option("method", "if2"),
                ".",
            )
        )
    task = Task(problem, coordinates, blank.about(top.mode), top.scales, free)
    modes = _surface(task).modes(top.position, _SCOUTS, key_modes)
    if log_likelihoods(higher := highest(modes)).sum() > top.height + 0.01:
        top = ends[best] = _ascend(task._replace(surface=blank.about(higher)), top.position)
        task = task._replace(surface=blank.about(top.mode))
        modes = _surface(task).modes(top.position, _SCOUTS, key_modes)
    return Summit(task, Ascent(np.array([end.position for end in ends])), modes)


class _Point(NamedTuple):
    """The slope is 0 in coordinates that are held. `scales` follow the curvature along each."""

    position: Vector
    height: float
    slope: Vector
    scales: Vector
    mode: LaplaceMode


def _surface(task: Task) -> LaplaceSurface:
    assert isinstance(task.surface, LaplaceSurface)
    return task.surface


def _measure(task: Task, old: _Point, position: Vector, floor: float) -> _Point | None:
    """The point at a position, if it is higher than `floor`."""
    steps = difference_step() * old.scales[task.free]
    moves = np.eye(len(position))[task.free] * steps[:, None]
    points = position + np.concatenate([0 * moves[:1], moves, -moves])
    peaks = _surface(task).peaks(points, old.mode, floor)
    height, *sides = heights_of(peaks)
    if not (sides and height > floor):
        return None
    ahead, behind = np.reshape(sides, (2, -1)) - height
    slope, scales = np.zeros(len(position)), old.scales.copy()
    with np.errstate(invalid="ignore", divide="ignore"):
        slope[task.free] = np.nan_to_num((ahead - behind) / (2 * steps), posinf=0, neginf=0)
        scales[task.free] = np.nan_to_num(steps / np.sqrt(np.abs(ahead + behind)))
    widest = np.where(task.coordinates.bounded, 1.0, task.coordinates.spread)
    scales = np.minimum(np.clip(scales, 1e-3 * old.scales, 30 * old.scales), widest)
    return _Point(position, height, slope, scales, trees.take(peaks, 0))


def _ascend(task: Task, start: Vector) -> _Point:
    nowhere = _Point(start, -np.inf, 0 * start, task.scales, _surface(task).mode)
    point, inverse = _measure(task, nowhere, start, -np.inf) or nowhere, None
    enough = 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-4
    for _ in range(_MOST_STEPS):
        if fresh := inverse is None:
            inverse = np.diag(point.scales**2 * task.free)
        direction = inverse @ point.slope
        new = _along(task, point, direction) if direction @ point.slope > enough else None
        if new is None:
            # Curvature that was learned far away can hide a slope, so it is dropped once.
            if fresh or np.sum((point.slope * point.scales) ** 2) < 10 * enough:
                break
            inverse = None
            continue
        moved, turned = new.position - point.position, point.slope - new.slope
        if (bend := moved @ turned) > 0:
            left = np.eye(len(start)) - np.outer(moved, turned) / bend
            inverse = left @ inverse @ left.T + np.outer(moved, moved) / bend
        else:
            inverse = 2 * inverse
        point = new
    return point


def _along(task: Task, point: _Point, direction: Vector) -> _Point | None:
    """A higher point in a direction, by Armijo's rule."""
    coordinates = task.coordinates
    longest = np.where(coordinates.bounded, _LONGEST_BOUNDED_STEP, 3 * coordinates.spread)
    longest = np.maximum(longest, ~coordinates.bounded * np.abs(point.position))
    step = direction / max(np.max(np.abs(direction) / longest), 1.0)
    for _ in range(_MOST_SHORTENINGS):
        floor = point.height + 1e-4 * step @ point.slope
        if new := _measure(task, point, point.position + step, floor):
            return new
        step = 0.3 * step
    return None
