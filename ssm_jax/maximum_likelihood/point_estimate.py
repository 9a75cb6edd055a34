"""Turns the ends of a search into an estimate, with its standard errors, tables and warnings."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.errors import Message
from ssm_jax.maximum_likelihood import curvature, estimability
from ssm_jax.maximum_likelihood.coordinates import (
    Points,
    Vector,
    difference_step,
    displaced,
    elements_at,
    values_at,
)
from ssm_jax.maximum_likelihood.curvature import NormalApproximation
from ssm_jax.maximum_likelihood.estimator import MANY, SearchResult, Task, keys
from ssm_jax.maximum_likelihood.surface import FEW_RUNS, RUNS, LogLikelihood
from ssm_jax.storage.draws import pooled

_MOST_DIFFERENCED = 500
_NOISY_RUN_SD, _STRONG_PULL = 2.0, 0.3


class PointEstimate(NamedTuple):
    """The estimate, with the log-likelihood there and where each start ended.

    `boundaries` is -1 or 1 for a coordinate on a boundary. `normal` is `None` if there are too many
    coordinates to measure it.
    """

    position: Vector
    likelihood: LogLikelihood
    at_ends: list[LogLikelihood]
    scales: Vector
    boundaries: np.ndarray
    normal: NormalApproximation | None

    @property
    def root(self) -> curvature.Matrix:
        return np.zeros((len(self.position), 0)) if self.normal is None else self.normal.root

    @property
    def notes(self) -> np.ndarray:
        """For each coordinate, why it has no standard error; `""` if it has one."""
        if self.normal is None:
            return np.where(self.boundaries, "boundary", "too many parameters")
        flat = np.where(self.normal.flat.any(axis=1), "not estimable", "")
        return np.where(self.boundaries, "boundary", flat)


class Outcome(NamedTuple):
    """A search and its estimate. The task's surface is the one on which that was measured."""

    task: Task
    search: SearchResult
    estimate: PointEstimate


def from_search(task: Task, search: SearchResult, key: PRNGKeyArray) -> PointEstimate:
    """Choose the estimate, and measure the likelihood about it."""
    surface, coordinates = task.surface, task.coordinates
    key_loglik, key_scales, key_boundaries, key_normal, *each = keys(key, 4 + len(search.ends))
    at_ends = [
        surface.log_mean_likelihood(end, FEW_RUNS, k)
        for end, k in zip(search.ends, each, strict=True)
    ]
    best = search.ends[np.argmax([likelihood.value for likelihood in at_ends])]
    position = search.ends.mean(axis=0) if search.clone_draws else best
    likelihood = surface.log_mean_likelihood(position, RUNS, key_loglik)
    scales = curvature.probe_scales(surface, coordinates, position, likelihood, key_scales)
    boundaries = curvature.boundaries(surface, coordinates, position, likelihood, key_boundaries)
    inside, normal = boundaries == 0, None
    if not inside.any():
        normal = NormalApproximation(np.zeros((len(position), 0)), np.zeros((len(position), 0)))
    elif search.clone_draws:
        normal = estimability.from_clones(search.clone_draws, inside)
    elif surface.is_exact and inside.sum() <= _MOST_DIFFERENCED:
        normal = curvature.from_information(surface, position, scales, inside)
    elif inside.sum() <= curvature.MOST_FITTED and np.isfinite(likelihood.value):
        normal = curvature.from_quadratic_fit(
            surface, position, scales, inside, likelihood, key_normal
        )
    return PointEstimate(position, likelihood, at_ends, scales, boundaries, normal)


def is_interior_maximum(found: PointEstimate) -> bool:
    """Whether the likelihood falls away on every side, as far as that was measured."""
    normal, noise = found.normal, found.likelihood.run_sd
    return not found.boundaries.any() and (
        normal is None or not (normal.flat.size or normal.remaining_gain > noise)
    )


def doubts(task: Task, search: SearchResult, found: PointEstimate) -> list[str]:
    """Sentences on whatever makes the estimate or its standard errors doubtful."""
    coordinates, likelihood, normal = task.coordinates, found.likelihood, found.normal
    exact = task.surface.is_exact and not search.trace and not search.clone_draws
    said = [
        *search.doubts,
        *_different_maxima(search, found, coordinates.names, 0.05 if exact else 1.0),
    ]
    if likelihood.run_sd > _NOISY_RUN_SD:
        said.append(
            Message(
                f"With {task.surface.num_particles} particles the log-likelihood has an sd of "
                f"{likelihood.run_sd:.2g} from run to run, so it is probably too low, and the "
                "standard errors and states are rough. Raise num_particles= in ssm.mle.",
                kind="noisy likelihood",
            )
        )
    for index in np.flatnonzero(found.boundaries):
        said.append(
            Message(
                f"The estimate of {coordinates.names[index]} is on a boundary: the likelihood is "
                "as high at the edge of its range. It has no standard error and is held fixed in "
                "forecasts. Use .profile() for an interval, or widen its prior's support.",
                kind="on a boundary",
            )
        )
    if normal is None:
        return [
            *said,
            Message(
                f"There are too many parameters ({len(found.position)}) to measure standard "
                "errors, so forecasts leave out their uncertainty.",
                kind="no standard errors",
            ),
        ]
    if normal.flat.size:
        why = "the likelihood is flat there, or this is not a maximum"
        if search.clone_draws:
            why = "the variance does not fall as 1 / clones, unless a tight prior needs more clones"
        said.append(
            Message(
                f"{estimability.describe_flat(normal.flat, coordinates)}: {why}. Forecasts hold "
                "the flat directions fixed. Fix a parameter, or add data that tell them apart.",
                kind="flat likelihood",
            )
        )
    if normal.remaining_gain > (0.05 if exact else 1.0 + likelihood.run_sd):
        gain = normal.remaining_gain
        said.append(
            Message(
                f"The search stopped short: the log-likelihood seems to rise by {gain:.2g} more. "
                "Use more iterations, or go on with starts=result.estimate.",
                kind="search stopped short",
            )
        )
    if search.clone_draws:
        most = max(search.clone_draws)
        log_prior = values_at(task.problem.model, pooled(search.clone_draws[most]))[1]
        pull = estimability.prior_pull(search.clone_draws, log_prior, normal)
        if pull.max() > _STRONG_PULL:
            said.append(
                Message(
                    f"With {most} clones the priors still move the estimate of "
                    f"{coordinates.names[pull.argmax()]} by {pull.max():.2g} standard errors. Use "
                    "more clones or wider priors.",
                    kind="too few clones",
                )
            )
    return said


def _different_maxima(
    search: SearchResult, found: PointEstimate, names: Any, tolerance: float
) -> list[str]:
    logliks, errors, _ = np.array(found.at_ends).T
    best, regular = logliks.argmax(), found.notes == ""
    noise = 3 * np.hypot(np.median(errors), errors[best])
    lower = ~(logliks >= logliks[best] - tolerance - noise)
    distances = np.abs(search.ends - search.ends[best])[:, regular]
    is_far = distances > 4 * np.linalg.norm(found.root[regular], axis=1)
    if not (lower | (apart := is_far.any(axis=1))).any():
        return []
    if not lower.any():
        names = np.array(names)[regular][is_far[apart].any(axis=0)]
        return [
            Message(
                f"The starts ended at different maxima of equal height, {logliks[best]:.2f}, which "
                f"differ in {describe_all(names, 'parameters')}. The data cannot choose among "
                "them, and the standard errors are those of one. See .starts, and bound a "
                "parameter to choose.",
                kind="equal maxima",
            )
        ]
    return [
        Message(
            f"The starts ended at different maxima, or have not converged: {np.sum(~lower)} of "
            f"{len(lower)} reached the highest log-likelihood, {logliks[best]:.2f}, and the next "
            f"reached {logliks[lower].max():.2f}. See .starts; more starts may find a higher one.",
            kind="several maxima",
        )
    ]


def record(task: Task, search: SearchResult, found: PointEstimate) -> dict[str, Any]:
    """All that `MaximumLikelihood` shows, as JSON can hold it."""
    problem, position = task.problem, found.position

    def columns(points: Points) -> dict[str, list[float]]:
        shown = elements_at(problem, points) if len(position) <= MANY else {}
        return {name: values.tolist() for name, values in shown.items()}

    estimate = values_at(problem.model, position[None])[0]
    logliks, errors, _ = np.array(found.at_ends).T.tolist()
    kept = {
        "estimate": {name: values[0].tolist() for name, values in estimate.items()},
        "log_likelihood": found.likelihood.value,
        "log_likelihood_se": found.likelihood.se,
        "likelihood": task.surface.kind,
        "num_particles": task.surface.num_particles,
        "position": position.tolist(),
        "scales": found.scales.tolist(),
        "root": (found.root * (found.notes == "")[:, None]).tolist(),
        "starts": {"log_likelihood": logliks, "log_likelihood_se": errors} | columns(search.ends),
        **_wald(task, found),
    }
    if search.trace:
        start, iteration = np.indices(search.trace.log_likelihoods.shape).reshape(2, -1)
        kept["trace"] = {
            "start": start.tolist(),
            "iteration": (iteration + 1).tolist(),
            "log_likelihood": search.trace.log_likelihoods.ravel().tolist(),
            **columns(pooled(search.trace.positions)),
        }
    if search.clone_draws:
        kept["cloning"] = estimability.diagnostics(search.clone_draws, task.coordinates.names)
    return kept


def _wald(task: Task, found: PointEstimate) -> dict[str, Any]:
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
