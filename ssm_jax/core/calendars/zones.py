"""Handles time zones. A table's rows are evenly spaced either on the wall clock or in UTC."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

_HOUR, _DAY = 3600, 86_400


def uses_wall_clock(dates: pd.DatetimeIndex) -> bool:
    """Whether dates with a zone are to be counted on its wall clock, and not as time elapses."""
    wall, utc = dates.tz_localize(None), dates.tz_convert(None)
    if (wall - utc).nunique() > 1:
        return not _is_even_in_utc(wall, utc)
    # The clocks may yet change within a forecast.
    year = pd.date_range(utc.max(), periods=13, freq="30D", tz="UTC").tz_convert(dates.tz)
    return not (0 < _common_step(wall) <= _HOUR and len({day.utcoffset() for day in year}) > 1)


def from_offsets(wall: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Times whose zone is known only by its offsets from UTC, in the offset of the earliest.

    If the offset changes and the times are even on the wall clock, they are left without a zone.
    """
    offsets = wall - utc
    if offsets.nunique() > 1 and not _is_even_in_utc(wall, utc):
        return wall
    return utc.tz_localize("UTC").tz_convert(datetime.timezone(offsets[utc.argmin()]))


def _is_even_in_utc(wall: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> bool:
    """Hourly readings are; days, and readings at 06:00 and 18:00 by the local clock, are not."""
    if (step := _common_step(wall)) and not step % _DAY:
        return False
    return wall.nunique() < utc.nunique() or _common_step(utc) >= step


def _common_step(dates: pd.DatetimeIndex) -> int:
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


def labelled(dates: pd.DatetimeIndex, zone: Any, is_wall: bool) -> pd.DatetimeIndex:
    """Dates on a zone's wall clock, or else in UTC, with that zone."""
    if zone is None:
        return dates
    if is_wall:
        return dates.tz_localize(zone, np.ones(len(dates), bool), "shift_forward")
    return dates.tz_localize("UTC").tz_convert(zone)


def without_zone(labels: pd.Index) -> pd.Index:
    """For a format that knows no zones: whole days stay those days, and instants are in UTC."""
    if not isinstance(labels, pd.DatetimeIndex) or labels.tz is None:
        return labels
    return wall if (wall := labels.tz_localize(None)).is_normalized else labels.tz_convert(None)


def as_array(labels: pd.Index) -> np.ndarray:
    """Time labels for NumPy, `without_zone`."""
    return without_zone(labels).to_numpy()
