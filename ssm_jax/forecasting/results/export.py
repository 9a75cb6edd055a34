"""Forecasts for other programs: xarray, the EFI long format, and CSV whose text stays text."""

import csv
import os
import re
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ssm_jax.core.calendars import zones
from ssm_jax.core.labels import Axes, components
from ssm_jax.core.timeline import describe
from ssm_jax.errors import DataError, require_count, suggest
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
    coords: dict[Any, Any] = {axes.site: list(axes.sites)} if axes.sites else {}
    time = str(axes.times.name)
    coords |= {time: times[0]} if axes.share_times else {"step": 1 + np.arange(times.shape[1])}
    dims, variables = ["draw", *coords], {}
    coords.setdefault(time, (dims[1:], times))
    for name, leaf in trees.named_leaves(forecast.draws, forecast.name).items():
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
    dates = as_dates(axes.common_times("A challenge's forecasts").insert(0, forecast.origin))
    if bool(axes.sites) == (site_id is not None):
        raise ValueError("Give site_id= if the data have no sites, and only then.")
    series = _renamed(components(forecast.draws, forecast.name, 1 + axes.rank), variable)
    values = np.stack(list(series.values()), axis=1)
    # The last site is the total, which is no site of a challenge.
    sites, values = (axes.sites[:-1], values[:, :, :-1]) if axes.sites else ([site_id], values)
    # A member is a whole path, so one that failed is left out at every time.
    sound = np.flatnonzero(~np.isnan(values.reshape(len(values), -1)).any(axis=1))
    if members is not None:
        require_count("members", members)
    if len(sound) < (members or 1):
        remedy = " Forecast with a larger keep=." if len(values) < forecast.num_draws else ""
        raise DataError(
            f"The forecast has {len(sound):,} sound draws, too few for the members.{remedy}"
        )
    count = members or len(sound)
    values = values[sound[np.arange(count) * len(sound) // count]]
    memory.require(
        _BYTES_A_ROW * values.size, f"A table of {values.size:,} rows", "Pass a smaller members=."
    )

    levels = [1 + np.arange(count), list(series), sites, dates[1:].strftime(_TIMESTAMP)]
    cells = pd.MultiIndex.from_product(levels)
    parameter, name, site, datetime = map(cells.get_level_values, range(4))
    return pd.DataFrame(
        {
            "project_id": project_id,
            "model_id": model_id,
            "datetime": datetime,
            "reference_datetime": dates[0].strftime(_TIMESTAMP),
            "duration": _duration(dates),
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
        return times if times.tz is None else times.tz_convert(None)
    if times.dtype.kind == "i" and times.min() >= 1500 and times.max() <= 2500:
        return pd.DatetimeIndex(np.array(times.astype(str), "datetime64[s]"))
    raise DataError(
        f"This format needs dates or calendar years, and {times.name} {describe(times[-1])} is "
        "neither. Fit to a column of dates, or use to_xarray()."
    )


def _duration(dates: pd.DatetimeIndex) -> str:
    """The time step in ISO 8601."""
    months, gaps = np.diff(dates.year * 12 + dates.month), np.diff(dates) / np.timedelta64(1, "s")
    same_day = dates.is_month_end.all() or (dates.day == dates.day[0]).all()
    if same_day and months[0] and (months == months[0]).all():
        return f"P{months[0]}M" if months[0] % 12 else f"P{months[0] // 12}Y"
    if (gaps != gaps[0]).any():
        raise DataError("The EFI format has one time step, but the forecast's times are uneven.")
    units = {"P{}W": 604_800, "P{}D": 86_400, "PT{}H": 3600, "PT{}M": 60, "PT{}S": 1}
    return next(f.format(int(gaps[0] // size)) for f, size in units.items() if not gaps[0] % size)
