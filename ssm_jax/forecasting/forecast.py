"""`ssm.forecast`: the posterior predictive distribution of the future."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Int, PyTree

from ssm_jax.core.labels import Axes
from ssm_jax.errors import warn
from ssm_jax.forecasting import projection as projections
from ssm_jax.forecasting.future import Horizon
from ssm_jax.forecasting.projection import Projection, Quantity
from ssm_jax.inference.fit import Fit
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """Simulated futures.

    Tables are indexed by time. They gain the outer levels site (the last being `"total"`) and
    `variable` where there are sites, and where the quantity is more than one number.

    Attributes:
        draws: The quantity's pytree, with leaves `(draws, horizon, ...)`, or with sites
            `(draws, sites + 1, horizon, ...)`. A draw that overflowed is NaN from there on, and is
            left out of the tables.
    """

    draws: PyTree
    axes: Axes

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
        if below is None and above is None:
            raise ValueError("Give below=, above= or both.")
        low, high = -np.inf if above is None else above, np.inf if below is None else below
        if not np.all(np.less(low, high)):
            raise ValueError(f"Nothing lies both above {above} and below {below}.")

        def share(draws: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return ((draws > low) & (draws < high)).sum(axis=0) / (~np.isnan(draws)).sum(axis=0)

        return self._by_time("probability", share)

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

    Each draw goes on from its own final state, with its own parameters (Hobbs & Hooten 2015, ch. 8).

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
    size = projections.even_size(draws, projection.chunk_size(runs=1))
    like, projection = projection.report_like(), trees.on_device(projection)
    values = jax.tree.map(lambda leaf: np.empty((draws, *leaf.shape), leaf.dtype), like)
    for chunk in projections.chunks(projection, draws, range(draws), size):
        simulated = _simulate(projection, chunk.sources, chunk.numbers)
        for whole, part in zip(jax.tree.leaves(values), jax.tree.leaves(simulated), strict=True):
            whole[chunk.numbers[0] : chunk.numbers[-1] + 1] = np.asarray(part)[: chunk.count]
    result = Forecast(values, axes)
    report_failures(result.num_failed, draws)
    return result


def report_failures(num_failed: pd.Series, draws: int) -> None:
    """Warn of draws that overflowed, given their count by time."""
    if num_failed.any():
        first = num_failed.index.get_level_values(-1)[num_failed > 0].min()
        warn(
            f"{int(num_failed.max()):,} of {draws:,} draws overflowed or became undefined, the "
            f"first at {num_failed.index.names[-1]} {first}. The results leave them out, and so "
            "understate the tails. Shorten the horizon, or narrow the priors on growth."
        )


@jit
def _simulate(
    projection: Projection, sources: Int[Array, " size"], numbers: Int[Array, " size"]
) -> PyTree:
    return jax.vmap(lambda s, n: projection.run(projection.draw(s, n), n))(sources, numbers)
