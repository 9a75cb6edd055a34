"""Reads a column of dates in any of their usual spellings, and finds which part is the day.

Patterns say which cells are dates and where each part lies, and pandas makes dates of the parts.
Left to guess, pandas would swap day and month cell by cell, and read 1/31/60 as a day in 2060.
"""

import datetime
import functools
import re
import unicodedata
from collections.abc import Collection, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from ssm_jax.core.calendars import weeks, zones
from ssm_jax.errors import DataWarning, warn

ORDERS = ("dmy", "mdy", "ymd")

# Written out because the calendar module follows the locale.
_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), 1) for n in (3, 9)} | {"sept": 9}
_CLOCK = re.compile(
    r"(?:,? +|t)(\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?)$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_DAY, _NAME, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})", r"(?P<y>\d\d|\d{4})"
_GAP = r"[-/., ]+"
_ORDERED = [
    re.compile(pattern)
    for pattern in (
        r"(?P<y>\d{4})[-/. ](?P<m>\d\d?)[-/. ](?P<d>\d\d?)",
        r"(?P<y>\d{4})年(?P<m>\d\d?)月(?:(?P<d>\d\d?)日)?",
        r"(?P<y>\d{4})[-/m](?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})[- ]?w(?P<week>\d\d?)",
        r"(?P<y>\d{4})[- ]?q(?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[- ]?(?P<y>\d{4})",
        rf"{_DAY}[-/. ]*{_NAME}[-/., ]*{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}",
        rf"(?P<y>\d{{4}}){_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"{_NAME}{_GAP}{_YEAR}",
    )
]
_UNORDERED = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d\d|\d{4})")

_EPOCH = datetime.datetime(1970, 1, 1)

Dates = dict[str, datetime.datetime]
# The text of a date's parts, under the names that the patterns give them.
_Parts = dict[str, str]


def _day_and_clock(cell: str) -> tuple[str, str]:
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKC", cell).casefold())
    clock = _CLOCK.search(text)
    return (text[: clock.start()], clock[1]) if clock else (text, "")


def _parts(day: str, order: str) -> _Parts | None:
    if match := _UNORDERED.fullmatch(day):
        return dict(zip(order, match.groups(), strict=True))
    for pattern in _ORDERED:
        if match := pattern.fullmatch(day):
            parts = {name: part for name, part in match.groupdict().items() if part}
            if not parts.get("m", "").isalpha() or parts["m"] in MONTHS:
                return parts
    return None


def looks_like_date(cell: str) -> bool:
    return len(cell) < 60 and _parts(_day_and_clock(cell)[0], "dmy") is not None


def needs_an_order(cell: str) -> bool:
    """Whether a date is written as 03/04/2020 is."""
    return bool(_UNORDERED.match(_WEEKDAY.sub("", cell.casefold())))


def _full_years(short: Collection[int]) -> dict[int, int]:
    """The centuries that keep two-digit years closest together, ending in 1950-2049."""
    years = np.array(sorted(short))
    last = int(years[np.diff(years, append=years[0] + 100).argmax()])
    end = last + (2000 if last < 50 else 1900)
    return {year: end - (last - year) % 100 for year in short}


def _year_month_day(parts: _Parts, centuries: dict[int, int]) -> str:
    year = centuries.get(int(parts["y"]), int(parts["y"]))
    if "week" in parts:
        monday = weeks.date_of(year, int(parts["week"]), "iso")
        return str(monday.date()) if monday else ""
    month = parts.get("m") or str(3 * int(parts["quarter"]) - 2)
    return f"{year}-{MONTHS.get(month, month)}-{parts.get('d', 1)}"


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[datetime.timedelta, datetime.timedelta | None] | None:
    """The time since midnight and any offset from UTC; `None` if there is no such time."""
    try:
        # Hourly records often end a day at 24:00, which pandas refuses.
        time = pd.Timestamp(f"1970-01-01 {text.upper()}".replace("01 24:", "02 00:"))
    except ValueError:
        return None
    return time.tz_localize(None).to_pydatetime(warn=False) - _EPOCH, time.utcoffset()


def _read(cells: Collection[str], order: str) -> Dates:
    """The date of each cell that has one, on its own clock."""
    split = {cell: _day_and_clock(cell) for cell in cells}
    distinct = {day for day, _ in split.values()}
    found = {day: parts for day in distinct if (parts := _parts(day, order))}
    short = {int(parts["y"]) for parts in found.values() if len(parts["y"]) == 2}
    centuries = _full_years(short) if short else {}
    texts = [_year_month_day(parts, centuries) for parts in found.values()]
    parsed = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
    # A day in 9999 is a code for "never", and could overflow once its time is added.
    is_date = (parsed.year >= 1000) & (parsed.year < 9999)
    days = dict(zip(compress(found, is_date), parsed[is_date].to_pydatetime(), strict=True))
    return {
        cell: days[day] + time[0]
        for cell, (day, clock) in split.items()
        if day in days and (time := _clock(clock))
    }


def _span(dates: Dates) -> datetime.timedelta:
    return max(dates.values()) - min(dates.values())


def readings(cells: Sequence[str], order: str | None) -> dict[str, Dates]:
    """For each order that suits a column's distinct cells best, the dates that it gives.

    There is none if the column is not one of dates, and more than one if the order is in doubt.
    """
    sample = cells[:: max(1, len(cells) // 100)]
    if 2 * sum(map(looks_like_date, sample)) < max(len(sample), 1) or _are_seasons(cells):
        return {}
    if not any(map(needs_an_order, cells)):
        order = "ymd"
    found = {each: _read(cells, each) for each in ([order] if order else ORDERS)}
    most = max(map(len, found.values()))
    best = {each: dates for each, dates in found.items() if len(dates) == most > 0}
    # 24/01/05 is seldom year first, so that is a rival only if it draws the dates together.
    if "ymd" in best and any(_span(best["ymd"]) >= _span(best[o]) for o in best.keys() - {"ymd"}):
        del best["ymd"]
    if not best or _lack_a_year(first := next(iter(best.values()))):
        return {}
    return best if any(dates != first for dates in best.values()) else {next(iter(best)): first}


def _are_seasons(cells: Sequence[str]) -> bool:
    """2001-02 and 2002-03 are winters, not months."""
    matches = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", cell) for cell in cells)
    return cells[1:] != [] and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in matches)


def _lack_a_year(dates: Dates) -> bool:
    """Jan-08 and Jan-15 may be days. They are taken as months only if they follow one another."""
    matches = [re.fullmatch(rf"[^\W\d]+{_GAP}(\d\d)", cell) for cell in dates]
    could_be_days = all(match and 1 <= int(match[1]) <= 31 for match in matches)
    return could_be_days and _span(dates).days > 100 * len(dates)


def warn_of_guessed_century(column: str, dates: Dates) -> None:
    """Warn if a two-digit year has landed in the future."""
    cell, last = max(dates.items(), key=lambda item: item[1])
    if str(last.year) not in cell and last.year > datetime.date.today().year:
        warn(
            f"In column {column!r}, {cell!r} was read as {last.date()}. If the century is wrong, "
            "write the years in full.",
            DataWarning,
            kind="guessed century",
        )


def with_zone(dates: Dates) -> Dates:
    """The dates with the offset from UTC that their cells show, unless they are whole days."""
    clocks = (_clock(_day_and_clock(cell)[1]) for cell in dates)
    offsets = pd.to_timedelta([clock and clock[1] for clock in clocks])
    wall = pd.DatetimeIndex(list(dates.values()))
    if wall.is_normalized or offsets.isna().all():
        return dates
    zoned = zones.from_offsets(wall, wall - offsets.fillna(pd.Timedelta(0)))
    return dict(zip(dates, zoned.to_pydatetime(), strict=True))


def from_numbers(column: str, words: Collection[str], values: dict[str, float]) -> Dates:
    """The dates in a column named for them: 20240131, 202401, or a spreadsheet's day numbers."""
    if not values or not {"date", "month", "yearmonth"} & set(words):
        return {}
    if all(re.fullmatch(r"[12]\d{3}[01]\d([0-3]\d)?", cell) for cell in values):
        spelled = {f"{cell[:4]}-{cell[4:6]}-{cell[6:] or 1}": cell for cell in values}
        dates = {spelled[text]: date for text, date in _read(spelled, "ymd").items()}
        return dates if len(dates) == len(values) else {}
    if "date" not in words or not all(10_000 < value < 80_000 for value in values.values()):
        return {}
    origin = datetime.datetime(1899, 12, 30)
    dates = {c: origin + datetime.timedelta(seconds=round(v * 86_400)) for c, v in values.items()}
    cell, date = next(iter(dates.items()))
    warn(
        f"Column {column!r} was read as a spreadsheet's day numbers, so {cell} is {date.date()}. "
        "Save it formatted as dates; or rename it, if it holds plain numbers.",
        DataWarning,
        kind="day numbers",
    )
    return dates
