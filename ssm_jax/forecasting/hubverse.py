"""Exports a forecast as a submission to a forecast hub (hubverse.io), in FluSight's columns."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssm_jax.core.calendars import parsing
from ssm_jax.core.calendars.calendar import SLACK
from ssm_jax.core.labels import components
from ssm_jax.errors import DataError, require_count, suggest
from ssm_jax.forecasting import export, summaries
from ssm_jax.forecasting.export import Exportable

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
    reference, ends, horizons = _dates(forecast, reference_date)
    if np.isnan(draws).all(axis=0).any():
        raise DataError("Every draw overflowed at some time, so there is nothing to submit there.")

    def rows(kind: str, ids: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        place, step, _ = np.indices(values.shape).reshape(3, -1)
        return pd.DataFrame(
            {
                "reference_date": reference,
                "target": target or name,
                "horizon": horizons[step],
                "target_end_date": ends[step],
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
    # A column has one type.
    ids = ordered if samples is None else ordered.astype(str)
    parts = [rows("quantile", ids, found.T.reshape(*draws.shape[1:], -1))]
    if samples is not None:
        ids = np.array([[f"{place}_{n}" for n in range(samples)] for place in locations])
        parts.append(rows("sample", ids[:, None], _paths(draws, samples)))
    return pd.concat(parts, ignore_index=True)


def _by_location(
    forecast: Exportable, draws: np.ndarray, location: str | None
) -> tuple[list[str], Draws]:
    """The sites, with their total only if `location` names it."""
    if not (sites := list(forecast.axes.sites or ())):
        if location is None:
            raise ValueError("The data have no sites, so give location=.")
        return [location], draws[:, None]
    if location is not None:
        if location in sites or not forecast.axes.has_total:
            raise DataError(f"location={location!r} must be a new name for the sites' total.")
        return [*sites[:-1], location], draws
    count = len(sites) - forecast.axes.has_total
    return sites[:count], draws[:, :count]


def _dates(forecast: Exportable, reference_date: Any) -> tuple[str, pd.Index, np.ndarray]:
    """The reference date and each target's end as text, and the steps from that to these."""
    times = forecast.axes.common_times("A hub's forecasts")
    grid = export.as_dates(times if forecast.origin is None else times.insert(0, forecast.origin))
    calendar = export.calendar_of(grid, forecast.axes.calendar, "A hub's horizons have")
    dates = grid[-len(times) :]
    # A hub dates a week by its last day.
    shift = 6 * (calendar.code == parsing.WEEK_FROM_ITS_DATE)
    t = calendar.numbers(dates)
    start = (
        t[0]
        if reference_date is None
        else calendar.numbers([pd.Timestamp(reference_date)])[0] - shift
    )
    ends = pd.DatetimeIndex(calendar.labels(np.r_[start, t] + shift, ""))
    if export.are_days(dates, calendar):
        text = ends.strftime(_DAY)
    else:
        text = export.in_utc(ends).map(pd.Timestamp.isoformat) + "Z" * (ends.tz is not None)
    if calendar.unit and calendar.rows_a_year <= 12:
        # Any day of a month may stand for it.
        months = np.asarray(ends.year * 12 + ends.month)
        steps = (months[1:] - months[0]) * calendar.rows_a_year / 12
    else:
        steps = calendar.slots(t, start)
    if not np.allclose(steps, np.round(steps), 0, SLACK):
        raise DataError(
            f"The reference date {text[0]} is no whole number of steps from the forecast's first "
            f"date, {text[1]}. A weekly hub dates both by the week's end.",
            value=reference_date,
        )
    return text[0], text[1:], np.round(steps).astype(np.int32)


def _paths(draws: Draws, count: int) -> Float[np.ndarray, "locations steps count"]:
    require_count("samples", count)
    is_valid = np.flatnonzero(~np.isnan(draws).any(axis=(1, 2)))
    if len(is_valid) < count:
        raise DataError(
            f"The forecast has {len(is_valid):,} finite draws, too few for the samples."
        )
    return np.moveaxis(draws[is_valid[np.arange(count) * len(is_valid) // count]], 0, -1)


def write(found: pd.DataFrame, path: str | os.PathLike, model_id: str | None) -> None:
    """To a file; or with a `model_id`, to its place within a hub's `model-output` folder."""
    if model_id is not None:
        if not re.fullmatch(r"\w+-\w+", model_id, re.ASCII):
            raise ValueError(
                f"model_id is TEAM-MODEL, in letters, digits and underscores, not {model_id!r}."
            )
        path = Path(path, model_id, f"{found['reference_date'].iloc[0][:10]}-{model_id}.csv")
        path.parent.mkdir(parents=True, exist_ok=True)
    elif Path(path).is_dir():
        raise ValueError(f"{path} is a folder: give model_id=, which names the file within it.")
    export.write(found, path, ("reference_date", "target_end_date"))
