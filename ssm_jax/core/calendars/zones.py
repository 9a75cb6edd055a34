"""Dates with a time zone. Their rows are even either on the wall clock or in elapsed time."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.errors import DataWarning, warn

_HOUR, _DAY = 3600, 86_400


def as_counted(dates: pd.DatetimeIndex, was_elapsed: bool = False) -> pd.DatetimeIndex:
    """The dates with their zone if time is to be counted as it elapses, and else without it."""
    if dates.tz is None:
        return dates
    wall, universal = dates.tz_localize(None), dates.tz_convert(None)
    if (name := name_of(dates.tz)) is None:
        return on_one_clock(wall, universal, dates.name)
    if (wall - universal).nunique() > 1:
        is_elapsed = _is_even_as_it_elapses(wall, universal)
    else:
        # The clocks may yet change within a forecast.
        year = pd.date_range(universal.max(), periods=13, freq="30D", tz="UTC").tz_convert(name)
        is_elapsed = 0 < _grain(wall) <= _HOUR and len({day.utcoffset() for day in year}) > 1
    return dates.tz_convert(name) if is_elapsed or was_elapsed else wall


def on_one_clock(wall: pd.DatetimeIndex, universal: pd.DatetimeIndex, column: Any) -> Any:
    """Times whose zone is known only by its offsets from UTC, as dates without a zone."""
    offsets = wall - universal
    if offsets.nunique() < 2 or not _is_even_as_it_elapses(wall, universal):
        return wall
    first = universal.argmin()
    warn(
        f"The time zone's offset changes within column {column!r}, as for daylight saving. All "
        f"its times are given on the clock of the earliest, {wall[first]}.",
        DataWarning,
    )
    return universal + offsets[first]


def _is_even_as_it_elapses(wall: pd.DatetimeIndex, universal: pd.DatetimeIndex) -> bool:
    """Hourly readings are; those at 06:00 and 18:00 by the local clock are not."""
    if wall.nunique() < universal.nunique():
        return True
    return bool(_grain(wall) % _DAY) and _grain(universal) >= _grain(wall)


def _grain(dates: pd.DatetimeIndex) -> int:
    """The longest step, in seconds, that all the dates share."""
    return int(np.gcd.reduce(np.diff(np.unique(dates.dropna().as_unit("s").asi8))))  # type: ignore[attr-defined]


def name_of(zone: Any) -> str | None:
    """What pandas knows a zone by, whether it is from zoneinfo, pytz or dateutil."""
    file = str(getattr(zone, "_filename", "")).partition("zoneinfo/")[2]
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or file or None


def in_zone(dates: Any, zone: Any) -> Any:
    """A date or dates, which if they have no zone are read on that zone's wall clock."""
    if zone is None or dates.tz is not None:
        return dates
    local = dates.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if np.any(unclear := pd.isna(local) & pd.notna(dates)):
        time = dates if isinstance(dates, pd.Timestamp) else dates[unclear][0]
        raise ValueError(f"In {zone} the clocks change at {time}, so give it a time zone.")
    return local


def as_array(labels: pd.Index) -> np.ndarray:
    """Time labels for NumPy, which knows no zones: any that have one are given in UTC."""
    has_zone = isinstance(labels, pd.DatetimeIndex) and labels.tz is not None
    return (labels.tz_convert(None) if has_zone else labels).to_numpy()  # type: ignore[attr-defined]
