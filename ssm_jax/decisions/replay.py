"""Simulates the draws of `ssm.scenarios` again, to ask of each something that was not kept."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.decisions import utilities
from ssm_jax.errors import warn
from ssm_jax.forecasting import chunks, memory
from ssm_jax.forecasting.chunks import Futures
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.forecasting.projection import Projection, Trajectory
from ssm_jax.forecasting.request import Request
from ssm_jax.numerics import random, trees

OfTrajectory = Callable[[Projection, Trajectory], PyTree]
# Counters of the key that a forecast does not use.
_RERUN_KEYS = 2**21


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """A request, and the forecast that it gave under each action."""

    request: Request
    forecasts: list[Forecast]

    @property
    def kept(self) -> chunks.Numbers:
        """The numbers of the draws that the forecasts hold."""
        whole = self.forecasts[0]._whole
        return whole.kept if whole else range(self.request.draws)

    def precision(self) -> contextlib.AbstractContextManager:
        """The precision that the draws had, whatever it is by now."""
        return jax.enable_x64(self.request.futures.float64)

    def series(self, function: Callable[[Trajectory], PyTree]) -> list[Forecast]:
        """Under each action, the forecast of the series that a user's function gives."""
        with self.precision():
            like, runs = utilities.traced_on_a_trajectory(function, self.request.runs)
            leading = (*np.shape(self.request.data.t)[:-1], runs[0].horizon)
            leaves = jax.tree.leaves(like)
            if not leaves or any(leaf.shape[: len(leading)] != leading for leaf in leaves):
                raise ValueError(
                    f"The function must give series whose shapes begin with {leading}, not "
                    f"{jax.tree.map(np.shape, like)}. For one number, use expected_utility."
                )
            like = jax.eval_shape(lambda values: runs[0].with_total(values), like)
            memory.require(
                8 * len(runs) * len(self.kept) * sum(leaf.size for leaf in jax.tree.leaves(like)),
                "Keeping these series",
                "Derive fewer of them, or pass a smaller keep= to ssm.scenarios.",
            )
            values = self.collect(runs, eqx.Partial(_with_total, function), self.kept)
        base = self.forecasts[0]
        return [Forecast(chunks.as_draws(own, like), base.axes, base.origin) for own in values]

    def collect(
        self,
        runs: Sequence[Projection],
        function: OfTrajectory,
        numbers: chunks.Numbers,
        rerun: int = 0,
    ) -> Float[np.ndarray, "actions cells draws"]:
        """The flattened values of `function`, for the kept draws or for all.

        In a `rerun` above 0, each draw has the same start and inputs as before, and new noise.
        """
        request, key = self.request, runs[0].key
        noise = random.keys_at(key, _RERUN_KEYS + rerun) if rerun else key
        measure = eqx.Partial(_with_last_cell, function, noise)
        futures = Futures.of(runs, request.draws, request.mesh, request.progress, measure)
        values = futures.collect(numbers, "Simulating again")
        if not rerun:
            self._check(values[:, 0] if len(numbers) == len(self.kept) else values[:, 0, self.kept])
        return values[:, 1:]

    def _check(self, again: Float[np.ndarray, "actions kept"]) -> None:
        lasts = [jax.tree.leaves(each.draws)[-1] for each in self.forecasts]
        before = np.array([leaf[(slice(None), *[-1] * (leaf.ndim - 1))] for leaf in lasts], float)
        is_valid = ~np.isnan(again - before)
        gap, error = utilities.mean(again - before, is_valid)
        # A chaotic model turns rounding into Monte Carlo error, so that much is allowed.
        if (abs(gap) > 10 * error + 1e-3 * utilities.mean(abs(before), is_valid)[0]).any():
            warn(
                "Simulating again gave other draws than the scenarios'. Has a variable changed "
                "that the model, the quantity or a rule reads? If so, compare the actions again.",
                kind="model changed",
            )


def _with_total(function: Callable, projection: Projection, path: Trajectory) -> PyTree:
    return projection.with_total(function(path))


def _with_last_cell(
    function: OfTrajectory,
    noise: PRNGKeyArray,
    projection: Projection,
    source: Array,
    number: Array,
) -> PyTree:
    draw = projection.draw(source, number)
    path = dataclasses.replace(projection, key=noise).trajectory(draw, number)
    last = trees.flatten(projection.with_total(path.quantity))[-1]
    return last, function(projection, path)
