"""Describes time steps of uneven length, such as months and working days, by pandas' offsets."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_RESTARTING = "Restarting"
# Weekdays and leap years repeat after 28 years.
_CYCLE = 2001, 2028


class Unit(NamedTuple):
    """An offset as plain data, which can be hashed and saved.

    Attributes:
        kind: The name of a class of `pd.offsets`, and `settings` its arguments.
        time: The time of day, in days.
    """

    kind: str
    settings: tuple[tuple[str, Any], ...] = ()
    time: float = 0.0

    @classmethod
    def of(cls, offset: pd.DateOffset, time: float = 0.0) -> "Unit":
        """One step of an offset, whatever its `n`."""
        given = {name: x for name, x in offset.kwds.items() if name not in ("offset", "calendar")}
        if isinstance(offset, pd.offsets.BusinessHour):
            given |= {end: tuple(map("{:%H:%M}".format, given[end])) for end in ("start", "end")}
            time = 0.0
        if (days := getattr(offset, "calendar", None)) is not None:
            given["weekmask"] = "".join(str(int(day)) for day in days.weekmask)
            given["holidays"] = tuple(map(str, days.holidays))
        return cls(type(offset).__name__, tuple(sorted(given.items())), time)

    @classmethod
    def month(cls, day: int, time: float = 0.0) -> "Unit":
        """That day of each month, or the last of a shorter one."""
        return cls("DateOffset", (("day", day), ("months", 1)), time)

    @classmethod
    def restarting(cls, cycle: str, days: range, time: float = 0.0) -> "Unit":
        """Those days, from 0, of each year (`"YS"`) or month (`"MS"`). pandas lacks this."""
        return cls(_RESTARTING, (("cycle", cycle), ("days", tuple(days))), time)

    def dates(self, first_year: int, last_year: int) -> pd.DatetimeIndex:
        """All those of some years, without the time of day."""
        return _dates(self.kind, self.settings, first_year, last_year)

    @property
    def mean_days(self) -> float:
        """The usual length, leaving holidays aside."""
        plain = self._replace(settings=tuple(x for x in self.settings if x[0] != "holidays"))
        years = plain.dates(*_CYCLE).year
        count = np.count_nonzero(years >= _CYCLE[0]) / (1 + _CYCLE[1] - _CYCLE[0])
        return (365.25 if count % 1 else 365.2425) / count


@functools.lru_cache(maxsize=64)
def _dates(kind: str, settings: tuple, first_year: int, last_year: int) -> pd.DatetimeIndex:
    start, end = (pd.Timestamp(year, 12, 31).as_unit("s") for year in (first_year - 2, last_year))
    given = dict(settings)
    if kind != _RESTARTING:
        offset = getattr(pd.offsets, kind)(**given)
        return pd.date_range(start + offset, end, freq=offset, unit="s")
    starts = pd.date_range(start, end, freq=given["cycle"], unit="s").to_numpy()
    every = starts[:, None] + np.array(given["days"], "timedelta64[D]")
    # The 29th falls out of a short February.
    ends = np.r_[starts[1:], end.to_numpy() + np.timedelta64(1, "D")]
    return pd.DatetimeIndex(every[every < ends[:, None]])
