"""From the ends of a search to an estimate: its uncertainty, its tables and what is in doubt."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.maximum_likelihood import curvature, estimability
from ssm_jax.maximum_likelihood.coordinates import (
    Points,
    Vector,
    difference_step,
    displaced,
    elements_at,
    values_at,
)
from ssm_jax.maximum_likelihood.curvature import Shape
from ssm_jax.maximum_likelihood.estimator import MANY, Ascent, Task, keys
from ssm_jax.maximum_likelihood.surface import FEW_RUNS, RUNS, Level
from ssm_jax.storage.draws import pooled

_MOST_DIFFERENCED = 500
_NOISY_RUN_SD, _STRONG_PULL = 2.0, 0.3


class Appraisal(NamedTuple):
    """The estimate, with the log-likelihood there and where each start ended.

    `edges` is -1 or 1 for a coordinate on a boundary. `shape` is `None` if there are too many
    coordinates to measure it.
    """

    position: Vector
    level: Level
    levels: list[Level]
    scales: Vector
    edges: np.ndarray
    shape: Shape | None

    @property
    def root(self) -> curvature.Matrix:
        return np.zeros((len(self.position), 0)) if self.shape is None else self.shape.root

    @property
    def notes(self) -> np.ndarray:
        """For each coordinate, why it has no standard error; `""` if it has one."""
        if self.shape is None:
            return np.where(self.edges, "boundary", "too many parameters")
        flat = np.where(self.shape.flat.any(axis=1), "not estimable", "")
        return np.where(self.edges, "boundary", flat)


def appraise(task: Task, ascent: Ascent, key: PRNGKeyArray) -> Appraisal:
    """Choose the estimate, and measure the likelihood about it."""
    surface, coordinates = task.surface, task.coordinates
    key_level, key_scales, key_edges, key_shape, *each = keys(key, 4 + len(ascent.ends))
    levels = [surface.level(end, FEW_RUNS, k) for end, k in zip(ascent.ends, each, strict=True)]
    best = ascent.ends[np.argmax([level.value for level in levels])]
    position = ascent.ends.mean(axis=0) if ascent.ladder else best
    level = surface.level(position, RUNS, key_level)
    scales = curvature.probe_scales(surface, coordinates, position, level, key_scales)
    edges = curvature.edges(surface, coordinates, position, level, key_edges)
    inside, shape = edges == 0, None
    if not inside.any():
        shape = Shape(np.zeros((len(position), 0)), np.zeros((len(position), 0)))
    elif ascent.ladder:
        shape = estimability.cloned_shape(ascent.ladder, inside)
    elif surface.is_exact and inside.sum() <= _MOST_DIFFERENCED:
        shape = curvature.exact_shape(surface, position, scales, inside)
    elif inside.sum() <= curvature.MOST_MAPPED and np.isfinite(level.value):
        shape = curvature.noisy_shape(surface, position, scales, inside, level, key_shape)
    return Appraisal(position, level, levels, scales, edges, shape)


def is_a_clear_top(found: Appraisal) -> bool:
    """Whether the likelihood falls away on every side, as far as that was measured."""
    shape, noise = found.shape, found.level.run_sd
    return not found.edges.any() and (shape is None or not (shape.flat.size or shape.rise > noise))


def doubts(task: Task, ascent: Ascent, found: Appraisal) -> list[str]:
    """Sentences on whatever makes the estimate or its standard errors doubtful."""
    coordinates, level, shape = task.coordinates, found.level, found.shape
    exact = task.surface.is_exact and not ascent.trace and not ascent.ladder
    said = [
        *ascent.doubts,
        *_different_maxima(ascent, found, coordinates.names, 0.05 if exact else 1.0),
    ]
    if level.run_sd > _NOISY_RUN_SD:
        said.append(
            f"With {task.surface.num_particles} particles the log-likelihood has an sd of "
            f"{level.run_sd:.2g} from run to run, so it is probably too low, and the standard "
            "errors and states are rough. Raise num_particles= in ssm.mle."
        )
    for index in np.flatnonzero(found.edges):
        said.append(
            f"The estimate of {coordinates.names[index]} is on a boundary: the likelihood is as "
            "high at the edge of its range. It has no standard error and is held fixed in "
            "forecasts. Use .profile() for an interval, or widen its prior's support."
        )
    if shape is None:
        return [
            *said,
            f"There are too many parameters ({len(found.position)}) to measure standard errors, so "
            "forecasts leave out their uncertainty.",
        ]
    if shape.flat.size:
        why = "the likelihood is flat there, or this is not a maximum"
        if ascent.ladder:
            why = "the variance does not fall as 1 / clones, unless a tight prior needs more clones"
        said.append(
            f"{estimability.in_words(shape.flat, coordinates)}: {why}. Forecasts hold the flat "
            "directions fixed. Fix a parameter, or add data that tell them apart."
        )
    if shape.rise > (0.05 if exact else 1.0 + level.run_sd):
        said.append(
            f"The search stopped short: the log-likelihood seems to rise by {shape.rise:.2g} more. "
            "Use more iterations, or go on with starts=result.estimate."
        )
    if ascent.ladder:
        log_prior = values_at(task.problem.model, pooled(ascent.ladder[max(ascent.ladder)]))[1]
        pull = estimability.prior_pull(ascent.ladder, log_prior, shape)
        if pull.max() > _STRONG_PULL:
            said.append(
                f"With {max(ascent.ladder)} clones the priors still move the estimate of "
                f"{coordinates.names[pull.argmax()]} by {pull.max():.2g} standard errors. Use more "
                "clones or wider priors."
            )
    return said


def _different_maxima(ascent: Ascent, found: Appraisal, names: Any, tolerance: float) -> list[str]:
    heights, errors, _ = np.array(found.levels).T
    best, regular = heights.argmax(), found.notes == ""
    noise = 3 * np.hypot(np.median(errors), errors[best])
    lower = ~(heights >= heights[best] - tolerance - noise)
    distances = np.abs(ascent.ends - ascent.ends[best])[:, regular]
    is_far = distances > 4 * np.linalg.norm(found.root[regular], axis=1)
    if not (lower | (apart := is_far.any(axis=1))).any():
        return []
    if not lower.any():
        names = np.array(names)[regular][is_far[apart].any(axis=0)]
        return [
            f"The starts ended at different maxima of equal height, {heights[best]:.2f}, which "
            f"differ in {describe_all(names, 'parameters')}. The data cannot choose among them, "
            "and the standard errors are those of one. See .starts, and bound a parameter to "
            "choose."
        ]
    return [
        f"The starts ended at different maxima, or have not converged: {np.sum(~lower)} of "
        f"{len(lower)} reached the highest log-likelihood, {heights[best]:.2f}, and the next "
        f"reached {heights[lower].max():.2f}. See .starts; more starts may find a higher one."
    ]


def record(task: Task, ascent: Ascent, found: Appraisal) -> dict[str, Any]:
    """All that `MaximumLikelihood` shows, as JSON can hold it."""
    problem, position = task.problem, found.position

    def columns(points: Points) -> dict[str, list[float]]:
        shown = elements_at(problem, points) if len(position) <= MANY else {}
        return {name: values.tolist() for name, values in shown.items()}

    estimate = values_at(problem.model, position[None])[0]
    heights, errors, _ = np.array(found.levels).T.tolist()
    kept = {
        "estimate": {name: values[0].tolist() for name, values in estimate.items()},
        "log_likelihood": found.level.value,
        "log_likelihood_se": found.level.se,
        "likelihood": task.surface.kind,
        "num_particles": task.surface.num_particles,
        "position": position.tolist(),
        "scales": found.scales.tolist(),
        "root": (found.root * (found.notes == "")[:, None]).tolist(),
        "starts": {"log_likelihood": heights, "log_likelihood_se": errors} | columns(ascent.ends),
        **_wald(task, found),
    }
    if ascent.trace:
        start, iteration = np.indices(ascent.trace.log_likelihoods.shape).reshape(2, -1)
        kept["trace"] = {
            "start": start.tolist(),
            "iteration": (iteration + 1).tolist(),
            "log_likelihood": ascent.trace.log_likelihoods.ravel().tolist(),
            **columns(pooled(ascent.trace.positions)),
        }
    if ascent.ladder:
        kept["cloning"] = estimability.diagnostics(ascent.ladder, task.coordinates.names)
    return kept


def _wald(task: Task, found: Appraisal) -> dict[str, Any]:
    """The summary table, and the root of the covariance in the parameters' own units."""
    position, root = found.position, found.root
    named = elements_at(task.problem, position[None])

    def values(points: Points) -> np.ndarray:
        return np.array(list(elements_at(task.problem, points).values()), float)

    notes = np.full(len(named), "", object)
    for note in sorted(set(found.notes) - {""}):
        moved = values(np.stack([0.0 * position, 1.0 * (found.notes == note)]))
        notes[moved[:, 0] != moved[:, 1]] = note
    own_root, se, ends = np.zeros((len(named), 0)), np.zeros(len(named)), np.zeros((2, len(named)))
    if root.size:
        step = difference_step()
        own_root = (values(position + step * root.T) - values(position - step * root.T)) / (
            2 * step
        )
        se = np.linalg.norm(own_root, axis=1)
        # Each element's interval ends where the confidence ellipsoid is most extreme for it.
        reach = ndtri(0.975) * (own_root / np.where(se > 0, se, 1.0)[:, None]) @ root.T
        limits = (displaced(task.problem.model, position, side * reach) for side in (-1, 1))
        ends = np.stack([np.diag(values(each)) for each in limits])
    se, lower, upper = np.where(notes == "", np.vstack([se, ends]), np.nan).tolist()
    table = {"parameter": list(named), "estimate": [float(each[0]) for each in named.values()]}
    table |= {"se": se, "lower": lower, "upper": upper, "note": list(map(str, notes))}
    return {"summary": table, "own_root": own_root.tolist()}
