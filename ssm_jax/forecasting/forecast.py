"""`ssm.forecast`: the posterior predictive distribution of the future."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Int, PyTree

from ssm_jax.core import retries
from ssm_jax.core.calendars.calendar import describe, describe_all
from ssm_jax.core.labels import STATISTICS, TOTAL, Axes
from ssm_jax.core.model import Model
from ssm_jax.core.retries import retrying
from ssm_jax.errors import warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting import (
    batch_means,
    chunks,
    export,
    hubverse,
    memory,
    sketch,
    summaries,
    sums,
)
from ssm_jax.forecasting.chunks import Futures, Statistic, Values
from ssm_jax.forecasting.future_rows import Horizon, share_a_future
from ssm_jax.forecasting.projection import Quantity, Target
from ssm_jax.forecasting.ranges import limits, rounded
from ssm_jax.forecasting.request import DRAWS, Request
from ssm_jax.forecasting.summaries import Summaries
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.mesh import Devices

if TYPE_CHECKING:
    import xarray as xr

_FAR_MEAN, _WIDE_SD = 10, 3
# So many series take fewer draws by default, which then all fit in memory.
_LARGE_BATCH, _DRAWS_OF_A_BATCH = 100, 2000


class AllDraws(NamedTuple):
    """For a forecast that keeps only a sample: the summaries of all draws, and their simulator."""

    futures: Futures
    described: Summaries
    kept: Int[np.ndarray, " kept"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """Simulated futures.

    Tables are indexed by time. They gain the outer levels site (the last being `"total"`) and
    `variable` where there are sites, and where the quantity is more than one number.

    Attributes:
        draws: The quantity's pytree, with leaves `(draws, horizon, ...)`, or with sites
            `(draws, sites + 1, horizon, ...)`. A draw that overflowed is NaN from there on, and is
            left out of the tables. Of a large forecast these are a sample (see `keep=`), which
            plots and exports use too; the tables still come from all `num_draws`.
        origin: The last time of the data; or a Series of them, if the sites have their own.
        target: What was forecast: its `quantity` and `stream`.
    """

    draws: PyTree
    axes: Axes
    origin: Any = None
    target: Target | None = None
    _whole: AllDraws | None = None
    _is_summed: bool = False

    @property
    def name(self) -> str:
        """What exports call a quantity that is a bare array: its stream, or `"state"`."""
        return (self.target and self.target.stream) or "state"

    @property
    def num_draws(self) -> int:
        """How many futures were simulated."""
        return self._whole.futures.draws if self._whole else len(jax.tree.leaves(self.draws)[0])

    @property
    def times(self) -> pd.Index:
        """The labels of the horizon; if the sites have their own, all that any has."""
        return self.axes.times.unique().sort_values()

    @property
    def num_failed(self) -> pd.Series:
        """By time, how many draws overflowed or became undefined."""
        if self._whole:
            failed = self.num_draws - self._whole.described["count"].astype(int)
        else:
            leaves = map(chunks.side_by_side, jax.tree.leaves(self.draws))
            failed = np.concatenate([summaries.num_failed(leaf) for leaf in leaves])
        return self._table({"num_failed": failed})["num_failed"]

    def summary(self) -> pd.DataFrame:
        """By time: mean, sd, q025, q50, q975."""
        return self._table({name: self._described[name] for name in STATISTICS})

    def quantiles(self, levels: ArrayLike | Sequence[float]) -> pd.DataFrame:
        """By time, a column for each level, such as `[0.1, 0.5, 0.9]`. They come from `draws`."""
        wanted = summaries.checked_levels(levels)
        leaves = map(chunks.side_by_side, jax.tree.leaves(self.draws))
        found = np.concatenate([summaries.quantiles(leaf, wanted) for leaf in leaves], axis=1)
        return self._table(dict(zip(wanted.tolist(), found, strict=True)))

    def summed(
        self, *, sites: sums.Groups | None = None, times: sums.Stretches | None = None
    ) -> "Forecast":
        """The forecast of sums. Each is taken within one of `draws`, so correlations count.

        Args:
            sites: Groups of sites by name, as in `{"north": ["A", "B"]}`. They may overlap.
            times: The number of steps in each stretch of the horizon, or a `(first, last)` pair
                of times for each. A stretch is labelled by its last time.
        """
        if sites is None and times is None:
            raise ValueError("Give sites=, times= or both.")
        draws, axes, origin = self.draws, self.axes, self.origin
        if sites is not None:
            draws, axes = sums.over_sites(draws, axes, sites)
            origin = None if isinstance(origin, pd.Series) else origin
        if times is not None:
            draws, axes = sums.over_times(draws, axes, times)
        return Forecast(draws, axes, origin, self.target, _is_summed=True)

    def probability(
        self, *, below: ArrayLike | None = None, above: ArrayLike | None = None
    ) -> pd.Series:
        """By time, the probability of lying strictly below a value, above one, or between two.

        If the draws were not all kept, they are simulated again.
        """
        inside = eqx.Partial(_inside, *map(self._by_cell, limits(below, above)))
        count, is_valid = (each.sum(axis=0) for each in self._sums(inside))
        with np.errstate(invalid="ignore"):
            return self._table({"probability": count / is_valid})["probability"]

    def extinction_risk(self, threshold: float) -> pd.DataFrame:
        """By time: the `risk` of having been at or below a threshold by then, and its `mcse`.

        Only the horizon's times are looked at. A draw that overflowed first never falls. If the
        draws were not all kept, they are simulated again.
        """
        if np.isnan(threshold):
            raise ValueError("The threshold must be a number, not NaN.")
        shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(self.draws)]
        fallen = eqx.Partial(_fallen, self._by_cell(threshold), shapes, self.axes.rank)
        risk, mcse = batch_means.mean(self._sums(fallen), self.num_draws)
        return self._table({"risk": risk, "mcse": mcse})

    def extinction_time(self, threshold: float) -> pd.DataFrame:
        """The `risk` of falling to a threshold within the horizon, and when that first happens.

        `q025`, `q50` and `q975` are quantiles of the time among the draws that do fall. There is
        one row for each site and variable.
        """
        risk, steps = self.extinction_risk(threshold)["risk"], self.axes.by_site().shape[1]
        curves, times = risk.to_numpy().reshape(-1, steps), risk.index.get_level_values(-1)
        index = risk.index[::steps].droplevel(-1) if risk.index.nlevels > 1 else [self.name]
        table = pd.DataFrame({"risk": curves[:, -1]}, index)
        for column, share in (("q025", 0.025), ("q50", 0.5), ("q975", 0.975)):
            first = (curves >= share * curves[:, -1:]).argmax(axis=1)
            table[column] = times[steps * np.arange(len(first)) + first].where(curves[:, -1] > 0)
        return table

    def to_xarray(self) -> "xr.Dataset":
        """`draws` as a Dataset: a variable for each leaf, over draw, site (if any) and time."""
        return export.to_xarray(self, self._whole.kept if self._whole else range(self.num_draws))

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
        """`draws` as an ensemble in the long format of the Ecological Forecasting Initiative.

        Args:
            path: Also write the table to this `.csv`, `.csv.gz` or `.parquet` file.
            model_id: Your model's registered name.
            project_id: The challenge.
            site_id: The site's code, if the data have no sites.
            variable: The quantity's name; or, if it holds several numbers, the new name of each
                one to keep, by its old name.
            members: Keep this many draws, evenly spaced. Draws that overflowed are never kept.
        """
        table = export.to_efi(self, model_id, project_id, site_id, variable, members)
        if path is not None:
            export.write(table, path, ("datetime", "reference_datetime"))
        return table

    def to_hubverse(
        self,
        path: str | os.PathLike | None = None,
        *,
        target: str | None = None,
        reference_date: Any = None,
        location: str | None = None,
        model_id: str | None = None,
        variable: str | None = None,
        levels: Sequence[float] | None = None,
        samples: int | None = None,
    ) -> pd.DataFrame:
        """`draws` as a submission to a forecast hub. Quantiles of counts are rounded.

        Args:
            path: Also write the table to this `.csv` or `.parquet` file; or with `model_id`, as CSV
                under its proper name within this `model-output` folder.
            target: The hub's name for the quantity, such as `"wk inc flu hosp"`.
            reference_date: The date of horizon 0. By default the first that is forecast.
            location: The code of the one series; or with sites, of their total, which is otherwise
                left out.
            model_id: Your registered `"TEAM-MODEL"`.
            variable: Which number to submit, if the quantity holds several.
            levels: By default the 23 that FluSight requires.
            samples: Also give this many whole paths. Every `output_type_id` is then text.
        """
        levels = hubverse.LEVELS if levels is None else levels
        table = hubverse.table(self, target, reference_date, location, variable, levels, samples)
        if path is not None:
            hubverse.write(table, path, model_id)
        return table

    @functools.cached_property
    def _described(self) -> Summaries:
        if self._whole:
            return self._whole.described
        each = [summaries.exact(chunks.side_by_side(leaf)) for leaf in jax.tree.leaves(self.draws)]
        return trees.concatenate(each)

    def _sums(self, terms: Statistic) -> PyTree:
        """Sums by batch and cell, over every draw."""
        if not self._whole:
            return trees.take(chunks.sums_of(terms, [self.draws]), np.s_[:, 0])
        tally = self._whole.futures.tally(eqx.Partial(_with_values, terms), "Counting")
        found, values = trees.take(tally.sums, np.s_[:, 0])
        count, mean, sd = (self._described[name] for name in ("count", "mean", "sd"))
        with np.errstate(invalid="ignore", divide="ignore"):
            # A chaotic model turns rounding into Monte Carlo error, so that much is allowed.
            gap = np.nan_to_num(abs(values.sum(axis=0) / count - mean), posinf=0)
            moved = gap > 10 * sd / np.sqrt(count) + 1e-3 * abs(mean)
        if moved.any():
            warn(
                "Simulating again gave other draws than the forecast's. Has a variable changed "
                "that the model, the quantity or a rule reads? If so, forecast again.",
                kind="model changed",
            )
        return found

    def _by_cell(self, limit: ArrayLike) -> Float[np.ndarray, "cells 1"]:
        leaves = jax.tree.leaves(self.draws)
        each = [np.broadcast_to(rounded(limit, x.dtype), x.shape[1:]).ravel() for x in leaves]
        return np.concatenate(each)[:, None]

    def _table(self, columns: Mapping[Any, Any]) -> pd.DataFrame:
        return by_time(self.axes, chunks.like_one(self.draws), columns)

    def _remark(self) -> str:
        if not self._whole:
            return ""
        return f"\nFrom {self.num_draws:,} draws, of which .draws holds {len(self._whole.kept):,}."

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="%.5g", max_rows=60) + self._remark()

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.5g}".format, max_rows=60) + self._remark()


def _with_values(terms: Statistic, values: Values) -> tuple[PyTree, Values]:
    return terms(values), jnp.where(jnp.isnan(values), 0.0, values)


def _inside(low: ArrayLike, high: ArrayLike, values: Values) -> tuple[Values, Values]:
    return (values > low) & (values < high), ~values.__array_namespace__().isnan(values)


def _fallen(threshold: ArrayLike, shapes: list[tuple], rank: int, values: Values) -> Values:
    xp, (runs, _, size) = values.__array_namespace__(), values.shape
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1].tolist()
    leaves = zip(xp.split(values <= threshold, ends, axis=1), shapes, strict=True)
    each = [xp.logical_or.accumulate(x.reshape(runs, *s, size), axis=rank) for x, s in leaves]
    return xp.concatenate([leaf.reshape(runs, -1, size) for leaf in each], axis=1)


@retrying
def forecast(
    fit: Fit,
    *,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    origin: Literal["common", "own"] = "common",
    draws: int | None = None,
    keep: int | None = None,
    devices: Devices = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Forecast:
    """Draw from `p(x[T+1:T+h] | y[1:T])`.

    Each draw goes on from its own final state with its own parameters (Hobbs & Hooten 2015, ch. 8).
    A `ReliabilityWarning` says when a few extreme draws put the mean far above the median.

    Args:
        fit: From `ssm.fit`, `ssm.load` or `ssm.Fit.from_draws`.
        horizon: The number of steps, or the times to forecast.
        inputs: For each input that the model reads: a number, an array over the horizon, a Series
            by time, or an `ssm.Ensemble`. With sites, that, a dict of those by site, or a long
            table like the data's. One table may also stand for the whole dict.
        quantity: A function of one state; with `stream`, of one observation. By default the state,
            or the abundance of a ready-made process. To read the parameters, write `f(x, model)`:
            the model has one draw's values in its fields, as in `Fit.derive`.
        stream: Forecast this stream's observations, with their error, instead of the state.
        origin: If sites end at different times: `"common"` first carries them to the latest, and
            `"own"` counts each one's horizon from its own last row, and gives no total. So
            does the default, for sites that are dated by different days.
        draws: By default, whole passes through the posterior draws, to at least 10,000; or for
            100 or more independent series, to at least 2,000.
        keep: How many of the draws to hold in memory, at least 4,000. By default all, up to 1 GB of
            them, and otherwise a sample. Memory then does not grow with `draws`, and quantiles are
            read from a fine histogram of them all.
        devices: Spread the draws over `"all"` devices, a number or sequence of them, or a mesh.
        progress: Show a bar.
        key: A JAX key or an integer seed.
    """
    if origin not in ("common", "own"):
        raise ValueError(f'origin is "common" or "own", not {origin!r}.')
    asked = horizon, inputs, quantity, stream, draws, devices, progress, key
    least = _DRAWS_OF_A_BATCH if _is_large_batch(fit) else DRAWS
    is_own = origin == "own" or (isinstance(fit, Fit) and not share_a_future(fit.data, fit.model))
    request = Request.checked(fit, *asked, least_default_draws=least, own_origins=is_own)
    (result,), _, _ = simulated(request, keep, "Forecasting")
    failed, dominated = result.num_failed, _dominated_means(result)
    report_failures(request.runs[0].model, failed, request.draws, dominated and f" {dominated}")
    if dominated and not failed.any():
        warn(dominated, kind="heavy tails")
    return result


def _is_large_batch(fit: Any) -> bool:
    are_separate = isinstance(fit, Fit) and fit.model is not None and fit.model.sites == "separate"
    return are_separate and len(fit.data.lengths) >= _LARGE_BATCH


def _dominated_means(result: Forecast) -> str:
    """A sentence, if a positive quantity's mean is far above most of its draws."""
    if result._whole:
        table = result.summary()
    else:
        leaves = map(chunks.side_by_side, jax.tree.leaves(result.draws))
        each = [summaries.where_wide(leaf, _WIDE_SD) for leaf in leaves]
        table = result._table(trees.concatenate(each))
    # Where most draws are 0, the mean should still lie among the rest.
    usual = table["q50"].where(table["q50"] > 0, table["q975"].where(table["q975"] > 0))
    ratios = (table["mean"] / usual).where(table["q025"] >= 0)
    # A fair share of large draws, as when an outbreak may or may not take off, is no fault.
    if (dominated := (ratios > _FAR_MEAN) & (table["sd"] > _WIDE_SD * table["mean"])).any():
        return (
            f"From {_first_of(dominated, result.axes.site)} a few extreme draws dominate the "
            f"forecast's mean and sd: the mean is up to {ratios[dominated].max():,.3g} times a "
            "typical draw. Go by the median and the intervals."
        )
    return ""


def _first_of(flagged: pd.Series, site: Any) -> str:
    """The first time that is flagged, and the sites."""
    index = flagged.index[flagged]
    time = f"{index.names[-1]} {describe(index.get_level_values(-1).min())}"
    sites = index.unique(site).drop(TOTAL, errors="ignore") if site else ()
    return f"{time} (for {site} {describe_all(sites, 'series')})" if len(sites) else time


def simulated(
    request: Request, keep: int | None, stage: str, more: Statistic | None = None
) -> tuple[list[Forecast], list[Summaries] | None, PyTree]:
    """A forecast of each run; and, if only a sample is kept, the rest of `summaries.streamed`."""
    futures, runs, data, draws = request.futures, request.runs, request.data, request.draws
    count = memory.number_kept(keep, draws, futures.runs, futures.cells, futures.dtype.itemsize)
    wholes: Sequence[AllDraws | None]
    if count == draws:
        values = futures.collect(range(draws), stage)
        wholes, gaps, tallied = [None] * len(runs), None, None
    else:
        kept = sketch.sample_of(draws, count)
        values = futures.collect(kept, "Keeping a sample")
        described, gaps, tallied = summaries.streamed(futures, values, stage, more)
        wholes = [AllDraws(futures.alone(r), d, kept) for r, d in zip(runs, described, strict=True)]
    ends = data.calendar.labels(np.ravel(data.t[..., -1]), data.time)
    origin = ends.max() if request.axes.share_times else pd.Series(ends, data.sites)
    forecasts = [
        Forecast(chunks.as_draws(own, futures.like), request.axes, origin, runs[0].target, whole)
        for own, whole in zip(values, wholes, strict=True)
    ]
    return forecasts, gaps, tallied


def by_time(axes: Axes, like: PyTree, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A table from columns of cells, which are the flattened leaves of `like`."""
    return axes.table({name: trees.unflatten(cells, like) for name, cells in columns.items()})


def report_failures(model: Model, num_failed: pd.Series, draws: int, remark: str = "") -> None:
    """Warn of draws that overflowed, given their count by time."""
    if num_failed.any():
        retries.request_retry(model)
        site = num_failed.index.names[0] if model.num_sites else None
        warn(
            f"{int(num_failed.max()):,} of {draws:,} draws overflowed or became undefined, the "
            f"first at {_first_of(num_failed > 0, site)}. The results leave them out, and so "
            "understate the tails. Shorten the horizon, or narrow the priors on growth." + remark,
            kind="overflow",
        )
