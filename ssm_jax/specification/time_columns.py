"""Times as tables and options write them: in several columns, as weeks, or as seasons."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars import weeks
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.errors import DataError, Message, Option
from ssm_jax.forecasting.ranges import span
from ssm_jax.io.table import dates, match_column
from ssm_jax.io.table.names import words
from ssm_jax.specification.options import Options, column_of

_NAMES = {
    "year": r".*year.*|yr|.*season",
    "week": r".*week.*|wk",
    "month": r".*month.*|mon?",
    "day": r"day|dd",
}
_LARGEST = {"week": 53, "month": 12, "day": 31}
_SEASON = re.compile(r"(\d{4}) ?[-/_\N{EN DASH}] ?(\d\d|\d{4})")
_CALENDAR_NAMES = {"mmwr": "epidemiological (MMWR)", "iso": "ISO"}
_MIDYEAR = 27


def _role(name: str) -> str | None:
    joined = "".join(words(name))
    return next((role for role, like in _NAMES.items() if re.fullmatch(like, joined)), None)


def parts_of(frame: pd.DataFrame, options: Options, notes: list[str]) -> dict[str, str]:
    """The columns that make up the time, by role: a lone `"time"`, or a year and its parts."""
    typed = [
        each for name in options.time for each in ([name] if name in frame else name.split(","))
    ]
    names = list(dict.fromkeys(match_column(name.strip(), frame.columns) for name in typed))
    if options.week and len(names) == 1:
        if (week := match_column(options.week, frame.columns)) == names[0]:
            raise DataError(
                Message(
                    "With ",
                    Option("week"),
                    ", ",
                    Option("time"),
                    " takes the column of years or seasons.",
                )
            )
        return {"year": names[0], "week": week}
    if len(names) == 1 and (role := _role(names[0])) in ("week", "month"):
        years = [n for n in frame if _role(n) == "year" and frame[n].nunique() > 1]
        years = [n for n in years if "season" not in n.casefold()] or years
        within = frame[names[0]].dtype.kind in "if" and frame[names[0]].max() <= _LARGEST[role]
        if within and len(years) == 1 and _begins_again(frame, names[0], years[0]):
            notes.append(f"{names[0]} begins again each year, so it is taken with {years[0]}.")
            names.append(years[0])
    if len(names) == 1:
        return {"time": names[0]}
    parts = {_role(name) or "year": name for name in names}
    known = [{"year", "week"}, {"year", "month"}, {"year", "month", "day"}]
    if options.week or len(parts) < len(names) or set(parts) not in known:
        raise DataError(
            Message(
                Option("time"),
                f" is given {' and '.join(map(repr, names))}. Several columns must be named for "
                "a year and its week, or its month and day; or give the years to ",
                *(Option("time"), ", and the weeks to ", Option("week"), "."),
            )
        )
    return parts


def _begins_again(frame: pd.DataFrame, part: str, year: str) -> bool:
    """Whether a later year holds an earlier week, as it would not if weeks were counted on."""
    ends = frame.groupby(year)[part].agg(["min", "max"])
    return bool((ends["min"].to_numpy()[1:] < ends["max"].to_numpy()[:-1]).any())


def joined(
    frame: pd.DataFrame, parts: dict[str, str], sites: Any, calendar: str | None, notes: list[str]
) -> tuple[pd.Series, str | None]:
    """The times as numbers or dates, and the calendar if they are weeks."""
    column = frame[column_of(parts)]
    if "week" in parts:
        numbers = _whole(column, _LARGEST["week"])
        years = _years_of_weeks(frame[parts["year"]], numbers, sites, notes)
        return _weekly(column, years, numbers, calendar, notes)
    if "month" in parts:
        return _monthly(frame, parts), None
    if (written := _written_weeks(frame, column)) is not None:
        # 2025-W50 is the ISO standard's own spelling.
        is_iso = column.dtype.kind not in "if" and all(weeks.date_of(*w, "iso") for w in written)
        years, numbers = np.array(written).T
        return _weekly(column, years, numbers, calendar or ("iso" if is_iso else None), notes)
    if column.dtype.kind == "O" and len(column) and None not in (firsts := _first_years(column)):
        notes.append(f"Each season, such as {column.iloc[0]}, is dated by its first year.")
        return pd.Series(firsts, column.index), None
    for _, own in column.groupby(sites, sort=False):
        # Times that repeat are more likely those of several sites, and get that error.
        if own.is_unique and (row := weeks.new_year_at(own)):
            raise DataError(
                Message(
                    f"{column.name!r} falls from {own.iloc[row - 1]:g} to {own.iloc[row]:g}, as at "
                    "New Year, and without the year its rows cannot be dated. Give a column of "
                    "years or seasons to ",
                    *(
                        Option("time"),
                        ", with ",
                        Option("week", column.name),
                        " if these are weeks.",
                    ),
                ),
                column=str(column.name),
                value=own.iloc[row],
            )
    return column, None


def _refusal(column: pd.Series, place: int, wanted: str) -> DataError:
    cell = column.iloc[place]
    found = "is blank" if pd.isna(cell) else f"has {describe(cell)!r}"
    return DataError(
        Message(
            f"Column {column.name!r} {found} in row {column.index[place] + 1}, where {wanted} is "
            "needed. Mend it, or leave such rows out with ",
            *(Option("exclude"), "."),
        ),
        column=str(column.name),
        value=cell,
    )


def _whole(column: pd.Series, most: int, least: int = 1) -> np.ndarray:
    text = column.astype(str).str.replace(r"(?i)^(week|wk|w) ?", "", regex=True)
    values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~((values >= least) & (values <= most) & (values % 1 == 0))).any():
        raise _refusal(column, int(wrong.argmax()), f"a whole number from {least} to {most}")
    return values.astype(int)


def _first_years(column: pd.Series) -> list[int | None]:
    found = (_SEASON.fullmatch(str(cell)) for cell in column)
    return [int(m[1]) if m and (int(m[1]) + 1 - int(m[2])) % 100 == 0 else None for m in found]


def _years_of_weeks(
    column: pd.Series, numbers: np.ndarray, sites: Any, notes: list[str]
) -> np.ndarray:
    """The calendar year of each week, from years or from seasons that cross New Year."""
    if column.dtype.kind == "M":  # A lone 2011-12 is read as December.
        column = column.dt.strftime("%Y-%m")
    are_seasons = None not in (firsts := _first_years(column))
    years = np.array(firsts) if are_seasons else _whole(column, 2500, 1500)
    shift, new_years = np.zeros(len(years), int), []
    for rows in (
        pd.Series(np.arange(len(years))).groupby([np.asarray(sites), years]).indices.values()
    ):
        if start := weeks.new_year_at(numbers[rows]):
            # The last days of a year's last week may fall in January, and be given that year.
            is_last_years = start == 1 and numbers[rows[0]] >= 52 and not are_seasons
            shift[rows[:1] if is_last_years else rows[start:]] = -1 if is_last_years else 1
            new_years += (
                []
                if is_last_years
                else [(numbers[rows[:start]].min(), numbers[rows[start:]].max())]
            )
    if not (are_seasons or new_years):
        return years + shift
    first = _first_week(column, numbers, new_years)
    notes.append(
        f"{column.name} is a season that crosses New Year: its weeks from {first} on are in its "
        "first year."
    )
    return years + (numbers < first)


def _first_week(column: pd.Series, numbers: np.ndarray, new_years: list[tuple[int, int]]) -> int:
    """The week with which a season begins, from the rows' order or else from its break."""
    present = np.unique(numbers)
    if new_years and min(first for first, _ in new_years) > max(last for _, last in new_years):
        return int(min(first for first, _ in new_years))
    if not new_years and present[0] < _MIDYEAR < present[-1] and np.diff(present).max() > 2:
        return int(present[np.diff(present).argmax() + 1])
    if not new_years and not present[0] < _MIDYEAR <= present[-1]:
        return _MIDYEAR
    raise DataError(
        Message(
            f"The table does not show in which week each {column.name} begins. Put its rows in "
            "order of time, or give ",
            *(Option("time"), " a column of calendar years."),
        ),
        column=str(column.name),
    )


def _written_weeks(frame: pd.DataFrame, column: pd.Series) -> list[tuple[int, int]] | None:
    """The year and week of each of 2025-W50, which the reader may have dated, or of 202550."""
    if column.isna().any() or not len(column):
        return None
    if column.dtype.kind in "if":
        years, numbers = np.divmod(column.to_numpy(), 100)
        are_weeks = (years >= 1900) & (years < 2100) & np.isin(numbers, np.arange(1, 54))
        if not (re.search("week|wk", str(column.name), re.IGNORECASE) and are_weeks.all()):
            return None
        return list(zip(map(int, years), map(int, numbers), strict=True))
    were_dated = frame.attrs.get("date_forms", {}).get(column.name) == "weeks"
    found = []
    for cell in column:
        day = pd.to_datetime(cell, format="ISO8601", errors="coerce") if were_dated else pd.NaT
        if not (week := weeks.parse(cell) or (None if pd.isna(day) else weeks.week_of(day, "iso"))):
            return None
        found.append(week)
    return found


def _weekly(
    column: pd.Series, years: Any, numbers: Any, calendar: str | None, notes: list[str]
) -> tuple[pd.Series, str]:
    """Unless it is given, the calendar is the one with every week and the fewest gaps."""
    pairs = list(zip(years.tolist(), numbers.tolist(), strict=True))
    best, is_proven = weeks.likeliest(pairs, calendar)
    days = {pair: weeks.date_of(*pair, best) for pair in sorted(set(pairs))}
    for year, week in (pair for pair, day in days.items() if day is None):
        raise DataError(
            Message(
                f"Column {column.name!r} has week {week} in {year}, which has no such "
                f"{_CALENDAR_NAMES[best]} week. Mend it, choose the other ",
                *(Option("calendar"), ", or leave it out with "),
                *(Option("exclude", {column.name: week}), "."),
            ),
            column=str(column.name),
            value=week,
        )
    if not calendar:
        other = Message("; ", Option("calendar", "iso"), " changes that.")
        why = ", as the years with a week 53 show." if is_proven else other
        notes.append(Message(f"The weeks are taken as {_CALENDAR_NAMES[best]} weeks", why))
    return pd.Series(pd.DatetimeIndex([days[pair] for pair in pairs]), column.index), best


def _monthly(frame: pd.DataFrame, parts: dict[str, str]) -> pd.Series:
    months = frame[parts["month"]].map(lambda cell: dates.MONTHS.get(str(cell).casefold(), cell))
    fields = {"year": _whole(frame[parts["year"]], 2500, 1500), "month": _whole(months, 12)}
    fields["day"] = _whole(frame[parts["day"]], 31) if "day" in parts else np.ones(len(frame), int)
    days = pd.to_datetime(pd.DataFrame(fields, frame.index), errors="coerce")
    if days.isna().any():
        raise _refusal(frame[parts["day"]], int(days.isna().argmax()), "a day of that month")
    return days


def bounds(option: str, time: Any, times: pd.Index, form: str | None) -> tuple[Any, Any]:
    """The first and last instants of an option's time, which may be written as the table's are."""
    written = text = time if isinstance(time, str) else describe(time)
    if isinstance(times, pd.DatetimeIndex):
        if dates.needs_an_order(text):
            found = dates.readings([text], form if form in ("dmy", "mdy") else None)
            written = str(next(iter(found.values()))[text].date()) if len(found) == 1 else "?"
        elif weeks.label(times[0]) and re.fullmatch(r"\d{6}", text):
            written = f"{text[:4]}-W{text[4:]}"
    elif season := _SEASON.fullmatch(text):
        written = season[1]
    try:
        return span(times, written)
    except DataError:
        example = describe(times[-1])
        raise DataError(
            Message(Option(option), f" takes a {times.name} such as {example}, not {text!r}.")
        ) from None
