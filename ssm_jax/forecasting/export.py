"""Exports a forecast as xarray, or in the Ecological Forecasting Initiative's (EFI) long format.

It also writes tables as Parquet, or as CSV that a spreadsheet will not run as formulas.
"""

import csv
import dataclasses
import os
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ssm_jax.core.calendars import zones
from ssm_jax.core.calendars.calendar import SLACK, Calendar, describe
from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes, components
from ssm_jax.errors import DataError, DataWarning, require_count, suggest
from ssm_jax.forecasting import memory
from ssm_jax.io.atomic import replacing
from ssm_jax.numerics import trees

if TYPE_CHECKING:
    import xarray as xr

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_BYTES_A_ROW = 200
_TIMESTAMP = "%Y-%m-%d %H:%M:%S"


class Exportable(Protocol):
    """What the exports read of a `Forecast`."""

    @property
    def draws(self) -> PyTree: ...
    @property
    def name(self) -> str: ...
    @property
    def axes(self) -> Axes: ...
    @property
    def origin(self) -> Any: ...
    @property
    def num_draws(self) -> int: ...


def write(table: pd.DataFrame, path: str | os.PathLike, dates: Sequence[str]) -> None:
    """As Parquet if the name says so, where the columns `dates` cease to be text; else as CSV."""
    if not os.fspath(path).lower().endswith(".parquet"):
        return write_csv(table, path)
    for name in dates:
        times = pd.to_datetime(table[name], utc=True)
        is_day = len(table[name].iloc[0]) == len("2024-01-31")
        table = table.assign(**{name: times.dt.date if is_day else times})
    with replacing(path) as temporary:
        table.to_parquet(temporary, index=False)


def write_csv(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write a table atomically, without its index.

    Text is quoted, and text that a spreadsheet would run as a formula gains a leading apostrophe.
    """

    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
        return f"'{cell}" if runs else cell

    table = table.rename(columns=inert)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            table.isetitem(position, table.iloc[:, position].astype(object).map(inert))
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, quoting=csv.QUOTE_NONNUMERIC)


def to_xarray(forecast: Exportable, numbers: range | np.ndarray) -> "xr.Dataset":
    """See `Forecast.to_xarray`."""
    import xarray as xr

    axes, times = forecast.axes, zones.as_array(forecast.axes.times)[forecast.axes.by_site()]
    leaves = trees.named_leaves(forecast.draws, forecast.name)
    # The table's own names give way to those of the dimensions that are added.
    added = {"draw"} if axes.share_times else {"draw", "step"}
    site, time, *names = (
        f"{n}_" if n in added else n for n in (axes.site, str(axes.times.name), *leaves)
    )
    coords: dict[Any, Any] = {site: list(axes.sites)} if axes.sites else {}
    coords |= {time: times[0]} if axes.share_times else {"step": 1 + np.arange(times.shape[1])}
    dims, variables = ["draw", *coords], {}
    coords.setdefault(time, (dims[1:], times))
    for name, leaf in zip(names, leaves.values(), strict=True):
        own = [f"{name}_dim_{axis}" for axis in range(leaf.ndim - len(dims))]
        variables[name] = [*dims, *own], leaf
    return xr.Dataset(
        variables, {"draw": np.asarray(numbers), **coords}, {"num_draws": forecast.num_draws}
    )


def to_efi(
    forecast: Exportable,
    model_id: str,
    project_id: str,
    site_id: str | None,
    variable: str | dict[str, str] | None,
    members: int | None,
) -> pd.DataFrame:
    """See `Forecast.to_efi`."""
    if not isinstance(model_id, str) or not re.fullmatch(r"\S+", model_id):
        raise ValueError(f"model_id must be a name without spaces, not {model_id!r}.")
    axes = forecast.axes
    times = as_dates(axes.common_times("A challenge's forecasts").insert(0, forecast.origin))
    calendar = calendar_of(times, axes.calendar, "The EFI format has")
    # Instants are in UTC, and whole days stay those days.
    dates = times.tz_localize(None) if are_days(times, calendar) else in_utc(times)
    if bool(axes.sites) == (site_id is not None):
        raise ValueError("Give site_id= if the data have no sites, and only then.")
    series = _renamed(components(forecast.draws, forecast.name, 1 + axes.rank), variable)
    values = np.stack(list(series.values()), axis=1)
    sites: Any = axes.sites or [site_id]
    # The total is no site of a challenge.
    sites, values = (sites[:-1], values[:, :, :-1]) if axes.has_total else (sites, values)
    # A member is a whole path, so one that failed is left out at every time.
    is_valid = np.flatnonzero(~np.isnan(values.reshape(len(values), -1)).any(axis=1))
    if members is not None:
        require_count("members", members)
    if len(is_valid) < (members or 1):
        remedy = " Forecast with a larger keep=." if len(values) < forecast.num_draws else ""
        raise DataError(
            f"The forecast has {len(is_valid):,} finite draws, too few for the members.{remedy}"
        )
    count = members or len(is_valid)
    values = values[is_valid[np.arange(count) * len(is_valid) // count]]
    memory.require(
        _BYTES_A_ROW * values.size, f"A table of {values.size:,} rows", "Pass a smaller members=."
    )

    stamps = dates.strftime(_TIMESTAMP + ".%f" * (calendar.resolution != "s"))
    levels = [1 + np.arange(count), list(series), sites, stamps[1:]]
    cells = pd.MultiIndex.from_product(levels)
    parameter, name, site, datetime = map(cells.get_level_values, range(4))
    return pd.DataFrame(
        {
            "project_id": project_id,
            "model_id": model_id,
            "datetime": datetime,
            "reference_datetime": stamps[0],
            "duration": _duration(calendar),
            "site_id": site,
            "family": "ensemble",
            "parameter": parameter,
            "variable": name,
            "prediction": values.ravel(),
        }
    )


def _renamed(series: dict[str, Any], variable: str | dict[str, str] | None) -> dict[str, Any]:
    if variable is None:
        return series
    if isinstance(variable, str):
        if len(series) > 1:
            raise DataError(f"Give variable= a dict of new names by old. {suggest('', series)}")
        return dict.fromkeys([variable], *series.values())
    for name in variable.keys() - series.keys():
        raise DataError(f"The forecast has no variable {name!r}. {suggest(name, series)}")
    if not variable or len(set(variable.values())) < len(variable):
        raise DataError(f"variable= must give one or more distinct names, not {variable}.")
    return {new: series[old] for old, new in variable.items()}


def as_dates(times: pd.Index) -> pd.DatetimeIndex:
    """Dates as they are, and calendar years as their first days."""
    if isinstance(times, pd.DatetimeIndex):
        return times
    if times.dtype.kind == "i" and times.min() >= 1500 and times.max() <= 2500:
        return pd.DatetimeIndex(np.array(times.astype(str), "datetime64[s]"))
    raise DataError(
        f"This format needs dates or calendar years, and {times.name} {describe(times[-1])} is "
        "neither. Fit to a column of dates, or use to_xarray()."
    )


def in_utc(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times if times.tz is None else times.tz_convert(None)


def are_days(times: pd.DatetimeIndex, calendar: Calendar) -> bool:
    """Whether times stand for whole days, and not for instants."""
    return times.tz_localize(None).is_normalized and (calendar.mean_step or 1) >= 1


def calendar_of(times: pd.DatetimeIndex, fitted: Calendar, needs: str) -> Calendar:
    """The one whose step leads from each of some times to the next, as after sums over time."""
    if fitted.origin is None or fitted.step is None:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            fitted = Data({"time": times}, "time").calendar
    gaps = np.diff(fitted.slots(t := fitted.numbers(times), t[0])) if fitted.step else [np.nan]
    stride = np.round(gaps[0]) if len(gaps) else 1
    if not (fitted.step and np.allclose(gaps, stride, 0, SLACK)):
        raise DataError(f"{needs} one time step, but the forecast's times are uneven.")
    return dataclasses.replace(fitted, step=fitted.step * stride)


def _duration(calendar: Calendar) -> str:
    """The time step in ISO 8601. One that varies, unless it is in months, has its usual length."""
    months, days = 12 / calendar.rows_a_year, calendar.mean_step or 0.0
    if calendar.unit and abs(months - round(months)) < 1e-6:
        return f"P{round(months)}M" if round(months) % 12 else f"P{round(months) // 12}Y"
    seconds = 86_400 * round(days) if calendar.unit and days > 1 else round(86_400 * days, 6)
    units = {"P{}W": 604_800, "P{}D": 86_400, "PT{}H": 3600, "PT{}M": 60}
    whole = (
        form.format(int(seconds // size)) for form, size in units.items() if not seconds % size
    )
    return next(whole, f"PT{seconds:g}S")
