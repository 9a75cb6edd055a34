"""A forecast as a submission to a hub (hubverse.io), in the columns that FluSight uses."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssm_jax.core.labels import TOTAL, components
from ssm_jax.errors import DataError, require_count, suggest
from ssm_jax.forecasting import summaries
from ssm_jax.forecasting.results.export import Exportable, as_dates, write_csv

LEVELS = (0.01, 0.025, *(n / 20 for n in range(1, 20)), 0.975, 0.99)
_DAY = "%Y-%m-%d"
Draws = Float[np.ndarray, "draws locations steps"]


def table(
    forecast: Exportable,
    target: str | None,
    reference_date: Any,
    location: str | None,
    variable: str | None,
    levels: Sequence[float],
    samples: int | None,
) -> pd.DataFrame:
    """See `Forecast.to_hubverse`."""
    series = components(forecast.draws, forecast.name, 1 + forecast.axes.rank)
    name = next(iter(series)) if variable is None and len(series) == 1 else variable
    if name not in series:
        raise DataError(f"Choose what to submit with variable=. {suggest(name or '', series)}")
    locations, draws = _by_location(forecast, series[name], location)
    dates = _local_dates(forecast.axes.common_times("A hub's forecasts"))
    reference = dates[0] if reference_date is None else pd.Timestamp(reference_date)
    horizons = _horizons(dates, reference, forecast.origin)
    if np.isnan(draws).all(axis=0).any():
        raise DataError("Every draw overflowed at some time, so there is nothing to submit there.")

    def rows(kind: str, ids: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        place, step, _ = np.indices(values.shape).reshape(3, -1)
        return pd.DataFrame(
            {
                "reference_date": reference.strftime(_DAY),
                "target": target or name,
                "horizon": horizons[step],
                "target_end_date": dates.strftime(_DAY)[step],
                "location": np.array(locations)[place],
                "output_type": kind,
                "output_type_id": np.broadcast_to(ids, values.shape).ravel(),
                "value": np.round(values).astype(int).ravel() if are_counts else values.ravel(),
            }
        )

    known = draws[~np.isnan(draws)]
    are_counts = bool(((known == np.round(known)) & (np.abs(known) < 2**62)).all())
    ordered = np.sort(summaries.checked_levels(levels))
    found = summaries.quantiles(draws.reshape(len(draws), -1).T, ordered)
    parts = [rows("quantile", ordered, found.T.reshape(*draws.shape[1:], -1))]
    if samples is not None:
        ids = [[f"{place}_{n}" for n in range(samples)] for place in locations]
        parts.append(rows("sample", np.array(ids)[:, None], _paths(draws, samples)))
    return pd.concat(parts, ignore_index=True)


def _local_dates(times: pd.Index) -> pd.DatetimeIndex:
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else as_dates(times)


def _by_location(
    forecast: Exportable, draws: np.ndarray, location: str | None
) -> tuple[list[str], Draws]:
    """The sites, with their total only if `location` names it."""
    if not (sites := list(forecast.axes.sites or ())):
        if location is None:
            raise ValueError("The data have no sites, so give location=.")
        return [location], draws[:, None]
    if location is not None:
        if location in sites or TOTAL not in sites:
            raise DataError(f"location={location!r} must be a new name for the sites' total.")
        return [*sites[:-1], location], draws
    count = len(sites) - (sites[-1] == TOTAL)
    return sites[:count], draws[:, :count]


def _horizons(dates: pd.DatetimeIndex, reference: pd.Timestamp, origin: Any) -> np.ndarray:
    """The steps from the reference date to each date."""
    grid = dates if origin is None else _local_dates(pd.Index([origin])).append(dates)
    days = np.diff(grid) / np.timedelta64(1, "D")
    months = np.diff(grid.year * 12 + grid.month)
    if len(days) and (days == days[0]).all() and days[0] < 28:
        steps = np.asarray((dates - reference) / pd.Timedelta(days=days[0]))
    elif len(months) and (months == months[0]).all() and months[0] > 0:
        apart = (dates.year - reference.year) * 12 + dates.month - reference.month
        steps = np.asarray(apart / months[0])
    else:
        raise DataError("A hub's horizons have one step, but the forecast's times are uneven.")
    if (steps % 1).any():
        raise DataError(
            f"The reference date {reference:{_DAY}} is no whole number of steps from the "
            f"forecast's first date, {dates[0]:{_DAY}}. A weekly hub dates both by the week's end.",
            value=reference,
        )
    return steps.astype(int)


def _paths(draws: Draws, count: int) -> Float[np.ndarray, "locations steps count"]:
    require_count("samples", count)
    sound = np.flatnonzero(~np.isnan(draws).any(axis=(1, 2)))
    if len(sound) < count:
        raise DataError(f"The forecast has {len(sound):,} sound draws, too few for the samples.")
    return np.moveaxis(draws[sound[np.arange(count) * len(sound) // count]], 0, -1)


def write(found: pd.DataFrame, path: str | os.PathLike, model_id: str | None) -> None:
    """To a file; or with a `model_id`, to its place within a hub's `model-output` folder."""
    if model_id is not None:
        if not re.fullmatch(r"\w+-\w+", model_id, re.ASCII):
            raise ValueError(
                f"model_id is TEAM-MODEL, in letters, digits and underscores, not {model_id!r}."
            )
        path = Path(path, model_id, f"{found['reference_date'].iloc[0]}-{model_id}.csv")
        path.parent.mkdir(parents=True, exist_ok=True)
    elif Path(path).is_dir():
        raise ValueError(f"{path} is a folder: give model_id=, which names the file within it.")
    write_csv(found, path)
