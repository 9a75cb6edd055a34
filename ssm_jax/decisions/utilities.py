"""Simulates a request's draws, and keeps what a function of each trajectory gives: a utility."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PyTree

from ssm_jax.core.tracing import cache_keys, user_code
from ssm_jax.decisions.goals import Criterion, Goal
from ssm_jax.forecasting import batch_means
from ssm_jax.forecasting.projection import Projection, Trajectory
from ssm_jax.forecasting.request import Request
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import shapes_of

Utility = Callable[[Trajectory], Any]


class Scores(NamedTuple):
    """Of each draw under each action. `utility` is 0 where the draw has failed."""

    utility: Float[np.ndarray, "actions draws"]
    is_met: Bool[np.ndarray, "actions draws"]
    is_valid: Bool[np.ndarray, "actions draws"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "actions 3 draws"]) -> "Scores":
        """From the collected values of a `Scorer`."""
        utility, is_met, is_valid = np.moveaxis(values, 1, 0)
        return cls(np.where(is_valid, utility, 0).astype(float), is_met > 0, is_valid > 0)

    def by_draw(self) -> Float[np.ndarray, "draws actions"]:
        """The utilities: NaN under all actions if the draw failed under any, -inf if undefined."""
        utility = np.where(np.isnan(self.utility), -np.inf, self.utility)
        return np.where(self.is_valid.all(axis=0), utility, np.nan).T


class Scorer(eqx.Module):
    """One draw's `Scores`. A goal, as the utility, is worth 1 if it is met and otherwise 0."""

    utility: Utility | Criterion
    limit: Criterion | None

    def __call__(self, projection: Projection, path: Trajectory) -> list[Any]:
        cells = trees.flatten(projection.with_total(path.quantity))[:, None]
        is_met = True if self.limit is None else self.limit(cells)
        if isinstance(self.utility, Criterion):
            return [self.utility(cells), is_met, True]
        # A draw that fails is NaN from there on, so the last row tells.
        ends = trees.take(path.quantity, np.s_[:, -1] if projection.model.num_sites else -1)
        return [self.utility(path), is_met, ~jnp.isnan(trees.flatten(ends)).any()]


def scored(scorer: Scorer, projection: Projection, source: Array, number: Array) -> list[Any]:
    """A scorer as a measure of `Futures`."""
    return scorer(projection, projection.trajectory(projection.draw(source, number), number))


def scorer_for(
    request: Request, utility: Utility | Goal, goal: Goal | None = None
) -> tuple[Scorer, Sequence[Projection]]:
    """Check a utility. Returns its scorer, and the runs to use that on."""

    def criterion(goal: Goal) -> Criterion:
        return Criterion.of(goal, request.axes, request.futures.like, request.futures.dtype)

    limit = None if goal is None else criterion(goal)
    if isinstance(utility, Goal):
        return Scorer(criterion(utility), limit), request.runs
    if not callable(utility):
        raise TypeError(f"A utility is a function of a trajectory, or a Goal; not {utility!r}.")
    like, runs = traced_on_a_trajectory(utility, request.runs)
    if getattr(like, "shape", None) != ():
        raise ValueError(
            "A utility must return one number for the whole trajectory, such as path.taken.sum(), "
            f"not values of shape {jax.tree.map(jnp.shape, like)}."
        )
    return Scorer(utility, limit), runs


def traced_on_a_trajectory(
    function: Utility, runs: Sequence[Projection]
) -> tuple[PyTree, Sequence[Projection]]:
    """The shapes of a function's value, and the runs, marked with what it computes now."""
    path = shapes_of(_first_trajectory, runs[0])
    like = jax.eval_shape(lambda path: function(path), path)
    if not user_code.has_own_code(function):
        return like, runs
    digest = cache_keys.of_call(lambda path: function(path), path)
    model = cache_keys.with_digest(runs[0].model, digest)
    return like, [dataclasses.replace(run, model=model) for run in runs]


def _first_trajectory(projection: Projection) -> Trajectory:
    return projection.trajectory(projection.draw(jnp.int32(0), jnp.int32(0)), jnp.int32(0))


def table(values: Float[np.ndarray, "draws actions"], actions: Sequence[str]) -> pd.DataFrame:
    """By action, the mean of `Scores.by_draw`, and its difference from the first action's."""
    is_valid = ~np.isnan(values[:, 0])
    with np.errstate(invalid="ignore"):
        found = *mean(values.T, is_valid), *mean((values - values[:, :1]).T, is_valid)
    columns = ["utility", "mcse", "difference", "difference_mcse"]
    return pd.DataFrame(np.transpose(found), pd.Index(actions, name="action"), columns)


def mean(
    values: Float[np.ndarray, "*rest draws"], is_valid: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the valid draws, and its Monte Carlo standard error."""
    starts, is_valid = (
        batch_means.edges(values.shape[-1])[:-1],
        np.broadcast_to(is_valid, values.shape),
    )
    with np.errstate(invalid="ignore", over="ignore"):
        sums = [
            np.add.reduceat(x, starts, -1, float) for x in (np.where(is_valid, values, 0), is_valid)
        ]
        return batch_means.ratio(*(np.moveaxis(each, -1, 0) for each in sums))
