"""Converts a time column of text, periods or codes such as 202401 into numbers or dates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core import frames
from ssm_jax.core.calendars import weeks, zones
from ssm_jax.errors import DataError

# How whole numbers may spell dates, by their digits, in order of preference.
_CODES = {5: ["quarter"], 6: ["%Y%m", "week"], 7: ["%Y%j"], 8: ["%Y%m%d"], 10: ["%Y%m%d%H"]}
_CODES |= {12: ["%Y%m%d%H%M"], 14: ["%Y%m%d%H%M%S"]}
_YEARS = 1800, 2100
# A weekly period is dated by its first day, as an ISO week is.
WEEK_FROM_ITS_DATE = "iso"


def as_times(labels: Any) -> pd.Series:
    """A column of numbers, or else of dates."""
    column = _plain(labels)
    if pd.api.types.is_datetime64_any_dtype(column):
        return column
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if (valid := np.isfinite(numbers)).all():
        return numbers
    if not valid.any():
        wall, utc = _wall_clock_and_utc(column)
        if (valid := wall.notna()).all():
            dates = wall if utc is None else zones.from_offsets(wall, utc)
            return pd.Series(dates, column.index, name=column.name)
    row = int(valid.argmin())
    raise DataError(
        f"The time column {column.name!r} has {column.iloc[row]!r} in row {row + 1}, which is "
        "neither a number nor a date written year-month-day.",
        column=str(column.name),
        value=column.iloc[row],
    )


def as_numbers(labels: Any) -> np.ndarray:
    """Labels for a table whose times are numbers."""
    if pd.api.types.is_datetime64_any_dtype(column := _plain(labels)):
        raise DataError(f"The times are numbers, but {column.iloc[0]} is a date.")
    return column.to_numpy(float, na_value=np.nan)


def as_dates(labels: Any, code: str, zone: Any) -> pd.DatetimeIndex:
    """Labels for a table of dates in a zone, or in none, which it may have written in a `code`."""
    column = _plain(labels)
    if pd.api.types.is_datetime64_any_dtype(column) or not len(column):
        dates = pd.DatetimeIndex(column)
    elif code and (spelled := decoded(column, code)) is not None:
        dates = spelled
    elif column.dtype.kind in "biuf":
        raise DataError(f"The times are dates, but {column.iloc[0]} is a number.")
    else:
        wall, utc = _wall_clock_and_utc(column)
        is_instant = utc is not None and zone is not None
        dates = utc.tz_localize("UTC") if is_instant else wall  # type: ignore[union-attr]
        dates = pd.DatetimeIndex(column) if dates.hasnans else dates
    return dates if dates.tz is None or zone is None else dates.tz_convert(zone)


def code_of(column: pd.Series) -> str:
    """How a column spells dates as whole numbers, such as 202401, or as weeks; if it does."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return WEEK_FROM_ITS_DATE if isinstance(column.dtype.freq, pd.offsets.Week) else ""
    if column.dtype.kind in "mM" or not re.match(r"\d{4}(\d|[-_ ]?[wW])", str(column.iloc[0])):
        return ""
    distinct = pd.Series(column.unique())
    if (pairs := _weeks(distinct)) and weeks.parse(distinct[0]):
        # 2025-W50 is the ISO standard's own spelling.
        is_iso = all(weeks.date_of(*pair, "iso") for pair in pairs)
        return "iso" if is_iso else "mmwr"
    if (digits := _digits(distinct)) is None:
        return ""
    says_weeks = re.search("week|wk", str(column.name), re.IGNORECASE)
    for code in sorted(_CODES.get(len(digits[0]), ()), reverse=bool(says_weeks)):
        # Rows may simply be numbered from 20001, so some codes need a New Year to show them.
        is_shown = digits.str[:4].nunique() > 1 or code.startswith("%Y%m") or says_weeks
        code = weeks.likeliest(pairs)[0] if code == "week" and pairs else code
        if is_shown and code != "week" and decoded(distinct, code) is not None:
            return code
    return ""


def decoded(column: pd.Series, code: str) -> pd.DatetimeIndex | None:
    """By a format of digits, `"quarter"` or a calendar of weeks; `None` if any is not so."""
    places, values = pd.factorize(column)
    distinct = pd.Series(values)
    if code in weeks.CALENDARS:
        if not (pairs := _weeks(distinct)):
            return None
        dates = pd.DatetimeIndex([weeks.date_of(*pair, code) for pair in pairs])
    elif (digits := _digits(distinct)) is None or code not in _CODES.get(len(digits[0]), ()):
        return None
    elif code == "quarter":
        months = digits.str[4].map({"1": "01", "2": "04", "3": "07", "4": "10"})
        dates = pd.DatetimeIndex(pd.to_datetime(digits.str[:4] + months, format="%Y%m"))
    else:
        dates = pd.DatetimeIndex(pd.to_datetime(digits, format=code, errors="coerce"))
        dates = dates.where(dates.strftime(code) == digits)
    return None if dates.hasnans else dates[places]


def _digits(distinct: pd.Series) -> pd.Series | None:
    """As text, if all are whole numbers of one length that begin with a year."""
    text = distinct.astype(str).str.removesuffix(".0")
    if not (text.str.fullmatch(r"\d{5,}").all() and text.str.len().nunique() == 1):
        return None
    return text if text.str[:4].astype(int).between(*_YEARS).all() else None


def _weeks(distinct: pd.Series) -> list[tuple[int, int]]:
    """The year and week of each of 2025-W50 or 202550; none unless all are such."""
    text = distinct.astype(str).str.replace(r"^(\d{4})(\d\d)(\.0)?$", r"\1W\2", regex=True)
    pairs = [pair for pair in map(weeks.parse, text) if pair and 1 <= pair[1] <= 53]
    return pairs if len(pairs) == len(distinct) else []


def _plain(labels: Any) -> pd.Series:
    """With periods as their starts, durations in days, and dates in one zone as pandas' own."""
    column = frames.as_series(labels)
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column)
        if kind in ("date", "datetime", "datetime64"):
            is_one_zone = len({str(getattr(x, "tzinfo", None)) for x in column}) == 1
            column = pd.to_datetime(column) if is_one_zone else column
        else:
            column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column


def _wall_clock_and_utc(column: pd.Series) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex | None]:
    """ISO 8601 text or 2024Q1 on its own clock, and in UTC if it has offsets. The rest are NaT."""
    text = column.astype(str).str.replace(
        r"^(\d{4})[- ]?[Qq]([1-4])$", lambda q: f"{q[1]}-{3 * int(q[2]) - 2:02}", regex=True
    )
    iso = text.where(text.str.match(r"\d{4}-\d\d(-\d\d([ T].*)?)?$"))
    local = iso.str.replace(r"(:[\d.]+) ?(Z|[+-]\d\d(:?\d\d)?)$", r"\1", regex=True)
    wall, utc = (
        pd.DatetimeIndex(pd.to_datetime(each, format="ISO8601", errors="coerce", utc=True))
        for each in (local, iso)
    )
    wall = wall.where(utc.notna()).tz_localize(None)
    if (bare := local == iso).all() or wall.hasnans:
        return wall, None
    if bare.any():
        raise DataError(
            f"The time column {column.name!r} has {text[bare].iloc[0]!r} without a time zone, and "
            f"{text[~bare].iloc[0]!r} with one. Write them all alike.",
            column=str(column.name),
        )
    return wall, utc.tz_localize(None)
