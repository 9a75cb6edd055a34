"""The base class of the methods of `ssm.mle`, their inputs and results, and starting values."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.errors import ModelError, suggest
from ssm_jax.filters import numerical_failures
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.filters.particle_filter import failure_place
from ssm_jax.fitting.methods import starting_points
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.coordinates import (
    Coordinates,
    Mask,
    Points,
    Vector,
    positions_of,
    values_at,
)
from ssm_jax.maximum_likelihood.surface import Surface, totals
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit_small

# Beyond this many coordinates, as in a neural network, none is looked at by itself.
MANY = 50


class Task(NamedTuple):
    """What to maximise. `scales` are rough standard errors, and only `free` coordinates move."""

    problem: Problem
    coordinates: Coordinates
    surface: Surface
    scales: Vector
    free: Mask


class Trace(NamedTuple):
    """The course of a search."""

    positions: Float[np.ndarray, "starts iterations size"]
    log_likelihoods: Float[np.ndarray, "starts iterations"]


@dataclasses.dataclass(frozen=True)
class SearchResult:
    """Where each start ended. Cloning also gives its draws `(chains, draws, size)` by clones."""

    ends: Points
    trace: Trace | None = None
    clone_draws: dict[int, np.ndarray] | None = None
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    doubts: tuple[str, ...] = ()


class Estimator(eqx.Module):
    """A way of maximising the likelihood, with its settings."""

    name: ClassVar[str]

    def obstacle(self, problem: Problem, surface: Surface) -> str | None:
        """Why this method cannot serve the model, as a clause; `None` if it can."""
        return None

    def described(self) -> str:
        """The settings, in words that are the same in every process."""
        return " ".join(eqx.tree_pformat(self, short_arrays=False).split())

    @abc.abstractmethod
    def maximise(
        self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext
    ) -> SearchResult:
        """Maximise the likelihood from every start at once."""


def polyak_average(positions: Float[np.ndarray, "starts iterations size"]) -> Points:
    """The mean of the last fifth of a noisy search (Polyak & Juditsky 1992)."""
    return positions[:, -max(positions.shape[1] // 5, 1) :].mean(axis=1, dtype=float)


def find_starts(problem: Problem, surface: Surface, count: int, key: PRNGKeyArray) -> Points:
    """Plausible positions, spread over whatever modes a rough search finds."""
    if surface.is_exact:
        found = starting_points.require_possible(problem, _search_exactly(surface, count, key))
    else:
        found = starting_points.find_starts(problem, count, key)
    return np.asarray(found.positions, float)


@jit_small
def _search_exactly(surface: Surface, count: int, key: PRNGKeyArray) -> starting_points.Starts:
    def evaluate(key: PRNGKeyArray, position: Array) -> tuple[Array, Trajectory]:
        params, log_prior = surface.model.space.constrain(position)
        return log_prior, Trajectory(None, surface.increments(params, key))

    return starting_points.search(evaluate, *surface.model.space.typical(), count, 64, 60, key)


def given_starts(problem: Problem, coordinates: Coordinates, given: Mapping[str, Any]) -> Points:
    """Positions from values by name, one or several each. The rest are at typical values."""
    model, shapes = problem.model, problem.model.space.shapes
    params = values_at(model, coordinates.centre[None])[0]
    for name, values in given.items():
        if name not in shapes:
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, shapes)}")
        values = np.asarray(values, float)
        params[name] = values[None] if values.shape == shapes[name] else values
        if params[name].shape[1:] != shapes[name] or not values.size or not params[name].ndim:
            raise ModelError(
                f"The starts of {name!r} have shape {values.shape}; they need {shapes[name]}, "
                "with or without a leading axis of starts."
            )
    counts = {name: len(values) for name, values in params.items() if len(values) > 1}
    if len(set(counts.values())) > 1:
        raise ModelError(f"The numbers of starts must all agree; they are {counts}.")
    count = max(counts.values(), default=1)
    params = {name: np.broadcast_to(x, (count, *shapes[name])) for name, x in params.items()}
    positions = positions_of(model, params)
    for number, index in np.argwhere(~np.isfinite(positions)):
        name = coordinates.parameters[index]
        raise ModelError(
            f"{name!r} starts at {params[name][number]}, which is not inside its prior's support."
        )
    return positions


def best_start(problem: Problem, surface: Surface, starts: Points, key: PRNGKeyArray) -> Vector:
    """The highest start, after checking that the data are possible there."""
    found = surface.trajectories(starts, key)
    if not np.isfinite(logliks := totals(found)).any():
        raise ModelError(
            numerical_failures.at(problem)
            or f"At every start the data are impossible, first "
            f"{failure_place(problem, found.increments[0])}. Check that value and the starts, or "
            "use more particles."
        )
    return starts[logliks.argmax()]


def keys(key: PRNGKeyArray, count: int) -> list[PRNGKeyArray]:
    """Independent keys, without a program for each count."""
    return random.split(key, count)
