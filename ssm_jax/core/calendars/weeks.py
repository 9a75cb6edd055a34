"""Converts between dates and numbered weeks, and finds where such numbers restart at New Year.

An ISO week runs from Monday and is dated by that day. An epidemiological (MMWR) week runs from
Sunday and is dated by its Saturday, as the CDC dates it. In both, week 1 holds 4 January.
"""

import contextlib
import contextvars
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from epiweeks import Week

# What epiweeks calls each calendar.
CALENDARS = {"mmwr": "cdc", "iso": "iso"}
_WRITTEN = re.compile(r"(\d{4})[-_ ]?w(\d\d?)", re.IGNORECASE)
_in_use: contextvars.ContextVar[str | None] = contextvars.ContextVar("calendar", default=None)


def date_of(year: int, week: int, calendar: str) -> pd.Timestamp | None:
    """The date of a week, or `None` if the year has no such week."""
    try:
        found = Week(year, week, CALENDARS[calendar])
        return pd.Timestamp(found.enddate() if calendar == "mmwr" else found.startdate())
    except ValueError:
        return None


def week_of(day: pd.Timestamp, calendar: str) -> tuple[int, int]:
    """The year and number of the week that holds a day."""
    return Week.fromdate(day, CALENDARS[calendar]).weektuple()


def likeliest(pairs: Collection[tuple[int, int]], calendar: str | None = None) -> tuple[str, bool]:
    """The calendar with all these weeks and the fewest gaps, and whether the other differs."""

    def misses_and_gaps(name: str) -> tuple[int, int]:
        every = [date_of(*pair, name) for pair in sorted(set(pairs))]
        days = pd.DatetimeIndex([day for day in every if day is not None])
        return len(every) - len(days), int((np.diff(days) > np.timedelta64(7, "D")).sum())

    found = {name: misses_and_gaps(name) for name in ([calendar] if calendar else CALENDARS)}
    return min(found, key=found.__getitem__), len(set(found.values())) > 1


def parse(text: object) -> tuple[int, int] | None:
    """The year and week of text such as `2025-W50`."""
    found = _WRITTEN.fullmatch(str(text).strip())
    return (int(found[1]), int(found[2])) if found else None


def span(text: object) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The first and last instants of a week written so, in the calendar in use or else ISO's."""
    calendar = _in_use.get() or "iso"
    if not (numbers := parse(text)) or date_of(*numbers, calendar) is None:
        return None
    first = pd.Timestamp(Week(*numbers, CALENDARS[calendar]).startdate())
    return first, first + pd.Timedelta(days=7, seconds=-1)


def label(day: pd.Timestamp) -> str | None:
    """A day as `2025-W50`, if a calendar is in use."""
    calendar = _in_use.get()
    return calendar and "{}-W{:02}".format(*week_of(day, calendar))


@contextlib.contextmanager
def written_in(calendar: str | None) -> Iterator[None]:
    """Within this, every message, table and axis gives dates as weeks of that calendar."""
    token = _in_use.set(calendar)
    try:
        yield
    finally:
        _in_use.reset(token)


# The last of each cycle, and how far from its ends the rows on either side may lie.
_CYCLES = (12, 0), (53, 5), (366, 15)


def _at_the_turn(before: np.ndarray, after: np.ndarray, last: int, slack: int) -> np.ndarray:
    return (last - slack <= before) & (before <= last) & (after <= 1 + slack)


def may_turn_the_year(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each pair of times, whether it could be the last of one year and the next's first."""
    return np.any([_at_the_turn(before, after, *cycle) for cycle in _CYCLES], axis=0)


def new_year_at(times: Any) -> int | None:
    """Where weeks, months or days of the year, in the table's order, first start again."""
    t = np.asarray(times)
    if t.dtype.kind not in "iuf" or len(t) < 4 or (t % 1 != 0).any() or t.min() < 0:
        return None
    falls = np.flatnonzero(np.diff(t) <= 0)
    for last, slack in _CYCLES:
        at_the_turn = _at_the_turn(t[falls], t[falls + 1], last, slack)
        if t.max() <= last and 0 < 3 * len(falls) < len(t) and at_the_turn.all():
            return int(falls[0]) + 1
    return None
