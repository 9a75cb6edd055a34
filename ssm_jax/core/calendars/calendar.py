"""A table's `Calendar` converts its dates to and from numeric time, and steps along its grid."""

import contextlib
import dataclasses
import datetime
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssm_jax.core.calendars import parsing, weeks, zones
from ssm_jax.core.calendars.units import Unit

MAX_ROWS = 10_000_000
# A time within this share of a step of the grid is on it, as printed decimals are rounded.
SLACK = 0.02
TICKS_A_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
_MOST_LISTED = 12
PLAIN_NUMBERS = float, int, np.floating, np.integer
_DAY = datetime.timedelta(days=1)
Times = Float[np.ndarray, " rows"]
# One time, or one for each row.
Start = float | np.ndarray


@dataclasses.dataclass(frozen=True)
class Calendar:
    """For dates, numeric time is days since `origin`, whose zone the labels have.

    Each site's grid begins at its own first time, so sites may be dated by different weekdays.

    Attributes:
        step: From row to row, in numeric time or else in `unit`s. It is `None` if the times follow
            no grid, and `irregular` then says why.
        own_units: By name, those of the sites that differ from `unit`, as in the day of the month.
        is_wall: Whether days are counted on the zone's wall clock, and not as time elapses.
        resolution: What labels are rounded to: a key of `TICKS_A_DAY`.
        code: How the table wrote its dates, if as whole numbers or weeks: see `parsing.decoded`.
        caution: A warning that is owed to a process with a fixed step.
    """

    step: float | None
    origin: pd.Timestamp | None = None
    unit: Unit | None = None
    own_units: tuple[tuple[str, Unit], ...] = ()
    irregular: str = ""
    is_wall: bool = False
    resolution: str = "s"
    code: str = ""
    caution: str = dataclasses.field(default="", compare=False)

    @property
    def zone(self) -> Any:
        return None if self.origin is None else self.origin.tz

    @property
    def mean_step(self) -> float | None:
        """The average time between rows; for dates, in days."""
        return self.step and self.step * (self.unit.mean_days if self.unit else 1)

    @property
    def rows_a_year(self) -> float:
        """For dates; 0 if they follow no grid."""
        year = 365.2425 if self.unit else 365.25
        return round(year / self.mean_step, 9) if self.mean_step else 0.0

    @property
    def slack(self) -> float:
        """How near two numeric times must be to count as one."""
        if self.unit:
            return SLACK / 24
        return SLACK * (self.step or (1e-6 if self.origin is None else 1 / TICKS_A_DAY["ms"]))

    def by_unit(self, sites: Sequence[str] | None) -> list[tuple["Calendar", np.ndarray]]:
        """The calendars that the sites have, each with the places of its own among them."""
        if not (self.own_units and sites):
            return [(self, np.arange(len(sites or ".")))]
        own, places = dict(self.own_units), dict[Unit | None, list[int]]()
        for place, name in enumerate(sites):
            places.setdefault(own.get(name, self.unit), []).append(place)
        plain = dataclasses.replace(self, own_units=())
        return [(dataclasses.replace(plain, unit=u), np.array(each)) for u, each in places.items()]

    def labels(self, t: Times, name: str) -> pd.Index:
        """Times as numbers or dates."""
        t = np.asarray(t, float)
        if self.origin is not None:
            ticks = np.round(t * TICKS_A_DAY[self.resolution])
            since = ticks.astype(f"timedelta64[{self.resolution}]")
            dates = pd.DatetimeIndex(self._counted(self.origin).to_numpy() + since, name=name)
            return zones.labelled(dates, self.zone, self.is_wall)
        if np.any(np.abs(t) > 2**53):
            return pd.Index(t, name=name)
        return pd.Index(t.astype(int) if np.all(t == np.round(t)) else np.round(t, 10), name=name)

    def label(self, t: float) -> str:
        """One time, for a message."""
        return describe(self.time_at(t))

    def time_at(self, t: float) -> Any:
        """One time as a number or a date."""
        return self.labels(np.array([t]), "")[0]

    def numbers(self, labels: Any) -> Times:
        """The inverse of `labels`. It takes any label that the table could have had."""
        if self.origin is None:
            return parsing.as_numbers(labels)
        dates = self._counted(parsing.as_dates(labels, self.code, self.zone))
        return (dates.to_numpy() - self._counted(self.origin).to_numpy()) / np.timedelta64(1, "D")

    def number(self, label: Any) -> float:
        """`numbers` of one label. Plain numbers and dates take microseconds, not milliseconds."""
        if self.origin is None and isinstance(label, PLAIN_NUMBERS):
            return float(label)
        date = label
        if self.origin is not None and not self.code and isinstance(label, str):
            with contextlib.suppress(ValueError):
                date = datetime.datetime.fromisoformat(label)
        if self.origin is not None and isinstance(date, datetime.date | np.datetime64):
            date = pd.Timestamp(date)
            if date is not pd.NaT and (date.tz is None) == (self.zone is None):
                if not self.is_wall:
                    return (date - self.origin) / _DAY
                wall = date.tz_convert(self.zone).tz_localize(None)
                return (wall - self.origin.tz_localize(None)) / _DAY
        return float(self.numbers([label])[0])

    def _counted(self, dates: Any) -> Any:
        """Without a zone: on the wall clock or in UTC. Nanoseconds would span only 292 years."""
        is_elapsed = self.zone is not None and not self.is_wall
        dates = zones.in_zone(dates, self.zone).tz_convert(None) if is_elapsed else dates
        return dates.tz_localize(None).as_unit("ns" if self.resolution == "ns" else "us")

    def after(self, start: Start, steps: Int[np.ndarray, " rows"]) -> Times:
        """The times that lie whole numbers of steps after `start`."""
        assert self.step is not None and self.mean_step is not None
        if not self.unit:
            return start + self.step * steps
        # Holidays lengthen the steps.
        reach = 1.5 * self.mean_step * np.asarray(steps)
        points = self._points(np.append(start, start + reach))
        places = np.round(np.interp(start, points, np.arange(len(points))) + self.step * steps)
        return points[places.astype(int)]

    def slots(self, t: Times, start: Start) -> Times:
        """How many steps each time lies after `start`."""
        assert self.step is not None
        if not self.unit:
            return (t - start) / self.step
        points = self._points(np.append(t, start))
        places = np.arange(len(points))
        return (np.interp(t, points, places) - np.interp(start, points, places)) / self.step

    def is_on_a_unit(self, t: Times) -> np.ndarray:
        """Whether each time is one of the `unit`'s own."""
        points = self._points(t)
        return points[np.searchsorted(points, t - self.slack)] <= t + self.slack

    def _points(self, t: np.ndarray) -> Times:
        """The times of the `unit`, for whole decades about some times."""
        assert self.unit is not None and self.origin is not None
        first, last = (self.origin.year + each / 365.2425 for each in (t.min(), t.max()))
        years = 10 * math.floor(first / 10 - 0.1), 10 * math.ceil(last / 10 + 0.2)
        return _points_of(self, str(self.zone), *years)


@functools.lru_cache(maxsize=64)
def _points_of(calendar: Calendar, _zone: str, first_year: int, last_year: int) -> Times:
    """The zone is in the key because origins in different zones can be equal."""
    assert calendar.unit is not None
    return calendar.numbers(calendar.unit.dates(first_year, last_year)) + calendar.unit.time


def describe(label: Any) -> str:
    """A time label in its shortest form."""
    if isinstance(label, pd.Timestamp):
        is_day = label == label.normalize()
        return weeks.label(label) or str(label.date() if is_day else label)
    return str(label)


def describe_all(labels: Any, kind: str = "times") -> str:
    """Some labels in a sentence. A long list is cut, and gives its length."""
    words = [describe(label) for label in labels]
    if len(words) > _MOST_LISTED:
        return f"{len(words)} {kind}: {', '.join(words[: _MOST_LISTED - 2])}, ..., {words[-1]}"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
