"""`ssm.forecast`: the posterior predictive distribution of the future."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Int, PyTree

from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes
from ssm_jax.errors import warn
from ssm_jax.forecasting import batch_means, export
from ssm_jax.forecasting import projection as projections
from ssm_jax.forecasting.future import Horizon
from ssm_jax.forecasting.goals import limits
from ssm_jax.forecasting.projection import Projection, Quantity, Target
from ssm_jax.inference.fit import Fit
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """Simulated futures.

    Tables are indexed by time. They gain the outer levels site (the last being `"total"`) and
    `variable` where there are sites, and where the quantity is more than one number.

    Attributes:
        draws: The quantity's pytree, with leaves `(draws, horizon, ...)`, or with sites
            `(draws, sites + 1, horizon, ...)`. A draw that overflowed is NaN from there on, and is
            left out of the tables.
        origin: The last time of the data.
        target: What was forecast: its `quantity` and `stream`.
    """

    draws: PyTree
    axes: Axes
    origin: Any = None
    target: Target | None = None

    @property
    def name(self) -> str:
        """What exports call a quantity that is a bare array: its stream, or `"state"`."""
        return (self.target and self.target.stream) or "state"

    @property
    def num_draws(self) -> int:
        """How many futures were simulated."""
        return len(jax.tree.leaves(self.draws)[0])

    @property
    def times(self) -> pd.Index:
        """The labels of the horizon."""
        return self.axes.times.unique()

    @property
    def num_failed(self) -> pd.Series:
        """By time, how many draws overflowed or became undefined."""
        return self._by_time("num_failed", lambda draws: np.isnan(draws).sum(axis=0))

    def summary(self) -> pd.DataFrame:
        """By time: mean, sd, q025, q50, q975."""
        return self.axes.summary(self.draws)

    def probability(
        self, *, below: ArrayLike | None = None, above: ArrayLike | None = None
    ) -> pd.Series:
        """By time, the probability of lying strictly below a value, above one, or between two."""
        low, high = limits(below, above)

        def share(draws: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return ((draws > low) & (draws < high)).sum(axis=0) / (~np.isnan(draws)).sum(axis=0)

        return self._by_time("probability", share)

    def extinction_risk(self, threshold: float) -> pd.DataFrame:
        """By time: the `risk` of having been at or below a threshold by then, and its `mcse`.

        Only the horizon's times are looked at. A draw that overflowed first never falls.
        """
        if np.isnan(threshold):
            raise ValueError("The threshold must be a number, not NaN.")
        found = {
            name: batch_means.mean(np.logical_or.accumulate(draws <= threshold, self.axes.rank))
            for name, draws in trees.named_leaves(self.draws, "state").items()
        }
        columns = enumerate(["risk", "mcse"])
        return self.axes.table({c: {n: pair[i] for n, pair in found.items()} for i, c in columns})

    def extinction_time(self, threshold: float) -> pd.DataFrame:
        """The `risk` of falling to a threshold within the horizon, and when that first happens.

        `q025`, `q50` and `q975` are quantiles of the time among the draws that do fall. There is
        one row for each site and variable.
        """
        risk, steps = self.extinction_risk(threshold)["risk"], len(self.times)
        curves = risk.to_numpy().reshape(-1, steps)
        index = risk.index[::steps].droplevel(-1) if risk.index.nlevels > 1 else [self.name]
        table = pd.DataFrame({"risk": curves[:, -1]}, index)
        for column, share in (("q025", 0.025), ("q50", 0.5), ("q975", 0.975)):
            first = (curves >= share * curves[:, -1:]).argmax(axis=1)
            table[column] = self.times[first].where(curves[:, -1] > 0)
        return table

    def to_xarray(self) -> "xr.Dataset":
        """The draws as a Dataset: a variable for each leaf, over draw, site (if any) and time."""
        return export.to_xarray(self)

    def to_efi(
        self,
        path: str | os.PathLike | None = None,
        *,
        model_id: str,
        project_id: str = "neon4cast",
        site_id: str | None = None,
        variable: str | dict[str, str] | None = None,
        members: int | None = None,
    ) -> pd.DataFrame:
        """The draws as an ensemble in the long format of the Ecological Forecasting Initiative.

        Args:
            path: Also write the table to this `.csv` or `.csv.gz` file.
            model_id: Your model's registered name.
            project_id: The challenge.
            site_id: The site's code, if the data have no sites.
            variable: The quantity's name; or, if it holds several numbers, the new name of each
                one to keep, by its old name.
            members: Keep this many draws, evenly spaced. Draws that overflowed are never kept.
        """
        table = export.to_efi(self, model_id, project_id, site_id, variable, members)
        if path is not None:
            export.write_csv(table, path)
        return table

    def _by_time(self, name: str, statistic: Any) -> pd.Series:
        return self.axes.table({name: jax.tree.map(statistic, self.draws)})[name]

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="%.5g", max_rows=60)

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.5g}".format, max_rows=60)


def forecast(
    fit: Fit,
    *,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    draws: int | None = None,
    key: random.KeyLike,
) -> Forecast:
    """Draw from `p(x[T+1:T+h] | y[1:T])`.

    Each draw goes on from its own final state with its own parameters (Hobbs & Hooten 2015, ch. 8).

    Args:
        fit: From `ssm.fit`, `ssm.load` or `ssm.Fit.from_draws`.
        horizon: The number of steps, or the times to forecast.
        inputs: For each input that the model reads: a number, an array over the horizon, a Series
            by time, or an `ssm.Ensemble`. With sites, that or a dict of those by site.
        quantity: A function of one state; with `stream`, of one observation. By default the state,
            or the abundance of a ready-made process.
        stream: Forecast this stream's observations, with their error, instead of the state.
        draws: By default, whole passes through the posterior draws, to at least 10,000.
        key: A JAX key or an integer seed.
    """
    projection, axes = projections.project(fit, horizon, inputs, quantity, stream, key)
    draws = projections.number_of_draws(projection, draws, at_least=10_000)
    result = simulated(projection, axes, fit.data, draws)
    report_failures(result.num_failed, draws)
    return result


def blank(projection: Projection, axes: Axes, data: Data, draws: int) -> Forecast:
    """A forecast of the right shape and labels, with zeros for draws."""
    like = projection.report_like()
    values = jax.tree.map(lambda leaf: np.zeros((draws, *leaf.shape), leaf.dtype), like)
    origin = data.clock.labels(np.max(data.t)[None], data.time)[0]
    return Forecast(values, axes, origin, projection.target)


def simulated(projection: Projection, axes: Axes, data: Data, draws: int) -> Forecast:
    """Run a projection, a chunk of draws at a time."""
    result = blank(projection, axes, data, draws)
    size = projections.even_size(draws, projection.chunk_size(runs=1))
    projection = trees.on_device(projection)
    for chunk in projections.chunks(projection, draws, range(draws), size):
        parts = jax.tree.leaves(_simulate(projection, chunk.sources, chunk.numbers))
        for whole, part in zip(jax.tree.leaves(result.draws), parts, strict=True):
            whole[chunk.numbers[0] : chunk.numbers[-1] + 1] = np.asarray(part)[: chunk.count]
    return result


def report_failures(num_failed: pd.Series, draws: int, remark: str = "") -> None:
    """Warn of draws that overflowed, given their count by time."""
    if num_failed.any():
        first = num_failed.index.get_level_values(-1)[num_failed > 0].min()
        warn(
            f"{int(num_failed.max()):,} of {draws:,} draws overflowed or became undefined, the "
            f"first at {num_failed.index.names[-1]} {first}. The results leave them out, and so "
            "understate the tails. Shorten the horizon, or narrow the priors on growth." + remark
        )


@jit
def _simulate(
    projection: Projection, sources: Int[Array, " size"], numbers: Int[Array, " size"]
) -> PyTree:
    return jax.vmap(lambda s, n: projection.run(projection.draw(s, n), n))(sources, numbers)
