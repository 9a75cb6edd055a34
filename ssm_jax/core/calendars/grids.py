"""Finds a table's time step: of the grids that hold all its times, the one with fewest rows."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

from ssm_jax.core.calendars import parsing, zones
from ssm_jax.core.calendars.calendar import (
    MAX_ROWS,
    SLACK,
    TICKS_A_DAY,
    Calendar,
    Times,
    describe_all,
)
from ssm_jax.core.calendars.units import Unit
from ssm_jax.errors import DataError, DataWarning, Message, Option, warn

WEEKDAY = "weekday"
# A grid this much longer than its table more likely comes from a mistyped time than from gaps.
_MAX_INFERRED_GROWTH, _ALWAYS_ALLOWED_ROWS = 20, 500
_ISOLATED_STEPS, _SPARSE_STEPS, _FEWEST_WEEKENDS = 50, 3, 3
# Fewer dates fit a rare calendar by chance, and fewer added rows mislead nobody.
_FEWEST_DATES, _FEWEST_ADDED_ROWS = 5, 12
_DAY = pd.Timedelta(days=1)
_EVEN_OFFSETS = pd.offsets.Tick, pd.offsets.Day, pd.offsets.Week
Step: TypeAlias = float | str | pd.DateOffset | pd.Timedelta | None


class SiteTimes(NamedTuple):
    """A table's numeric times, sorted by the number of the site and then by time."""

    t: Times
    codes: Int[np.ndarray, " rows"]
    sites: Sequence[str] | None

    @property
    def firsts(self) -> Int[np.ndarray, " sites"]:
        return np.flatnonzero(np.diff(self.codes, prepend=-1))

    def pooled(self) -> "SiteTimes":
        """The distinct times, as those of one site."""
        return SiteTimes(t := np.unique(self.t), np.zeros(len(t), int), None)

    def gaps(self, values: Times) -> Times:
        """The differences in `values` between a site's consecutive times that differ."""
        return np.diff(values)[(np.diff(self.codes) == 0) & (np.diff(self.t) > 0)]

    def slots(self, calendar: Calendar) -> Times:
        """How many steps each time lies after its site's first. NaN if it is off the grid."""
        found, start = np.empty(len(self.t)), self.t[self.firsts][self.codes]
        for own, places in calendar.by_unit(self.sites):
            rows = np.isin(self.codes, places)
            found[rows] = own.slots(self.t[rows], start[rows])
            if own.unit:
                found[rows] += np.where(own.is_on_a_unit(self.t[rows]), 0.0, np.nan)
        return np.where(np.abs(found - np.round(found)) <= SLACK, np.round(found), np.nan)

    def rows(self, calendar: Calendar) -> float:
        """The number of rows in all the sites' grids; infinite if a time is off them."""
        slots = self.slots(calendar)
        total = np.maximum.reduceat(slots, self.firsts).sum() + len(self.firsts)
        return np.inf if np.isnan(total) else total


def declared_step(frame: Any, time: str) -> pd.DateOffset | None:
    """The uneven step, such as working days, that an index declares and a column would lose."""
    times = frame.get(time) if isinstance(frame, Mapping) else None
    if isinstance(frame, pd.DataFrame | pd.Series) and frame.index.name == time:
        times = frame.index
    offset = times.freq if isinstance(times, pd.DatetimeIndex) else None
    if offset is None or isinstance(offset, _EVEN_OFFSETS) or type(offset) is pd.DateOffset:
        return None
    return offset.base * abs(offset.n)


def read_times(column: pd.Series, step: Step, like: Calendar | None) -> tuple[Calendar, Times]:
    """The calendar of a time column, as yet with no grid, and the column as numbers."""
    is_counted = step is not None or (like is not None and like.origin is None and not like.code)
    code = parsing.code_of(column) if like is None or not like.code else like.code
    dates = parsing.decoded(column, code) if code else None
    is_numeric = column.dtype.kind in "iuf"
    if dates is None or (is_counted and is_numeric and isinstance(step, numbers.Real | None)):
        times = parsing.as_times(column)
        if not pd.api.types.is_datetime64_any_dtype(times):
            return Calendar(None), times.to_numpy(float)
        dates = pd.DatetimeIndex(times)
    distinct = dates.unique()
    ticks = distinct.microsecond.to_numpy(np.int64) * 1000 + distinct.nanosecond
    resolution = next(k for k, n in TICKS_A_DAY.items() if not (ticks % (86_400e9 / n)).any())
    is_wall = dates.tz is not None and zones.uses_wall_clock(distinct)
    if like is not None and like.step and like.zone is not None and len(distinct) < 3:
        is_wall = like.is_wall
    calendar = Calendar(None, dates.min(), is_wall=is_wall, resolution=resolution, code=code)
    if dates.tz is not None and (_parse_step(step)[0] or (like and like.unit)):
        calendar = dataclasses.replace(calendar, is_wall=True)
    return calendar, calendar.numbers(dates)


def with_grid(
    plain: Calendar, times: SiteTimes, step: Step, like: Calendar | None, name: str
) -> Calendar:
    """The calendar with its grid. `like` is a known one, which these times may not show."""
    if step is not None:
        return _required(_given(plain, times, step), times, name)
    if like is not None and like.step and not (like.unit and plain.origin is None):
        known = dataclasses.replace(plain, step=like.step, unit=like.unit, own_units=like.own_units)
        return _required(known, times, name)
    every = times.pooled()
    calendar = min(_candidates(plain, every), key=every.rows)
    if len(times.firsts) > 1 and (rows := times.rows(calendar)) > 2 * len(times.t):
        own = min(_candidates(plain, times), key=times.rows)
        calendar = own if times.rows(own) < rows else calendar
    slots = times.slots(calendar)
    if why := _off_the_grid(calendar, times, slots) or _implausible(calendar, times, slots):
        return dataclasses.replace(plain, irregular=why)
    return calendar if like is not None else _with_warnings(calendar, times, slots, name)


def _parse_step(step: Step) -> tuple[pd.DateOffset | None, Any]:
    """A `step=` as an uneven offset and a count of those, or as `None` and an even length."""
    if step is None or isinstance(step, numbers.Real):
        return None, step
    try:
        offset = pd.tseries.frequencies.to_offset("B" if step == WEEKDAY else step)
    except (TypeError, ValueError):
        return None, None
    if isinstance(offset, _EVEN_OFFSETS):
        length = 7 * _DAY * offset.n if "W" in offset.name else pd.Timedelta(offset.nanos)
        return None, length / _DAY
    return offset, offset.n


def _given(plain: Calendar, times: SiteTimes, step: Step) -> Calendar:
    offset, count = _parse_step(step)
    is_allowed = plain.origin is not None or isinstance(step, numbers.Real)
    if not (is_allowed and count is not None and 0 < count < np.inf):
        raise DataError(
            'step must be a number above 0. For dates it counts days, or is "weekday" or a pandas '
            f'frequency such as "MS"; it cannot be {step!r}.',
            value=step,
            option="step",
        )
    unit = offset and Unit.of(offset, _time_of_day(_wall(plain, times.t[:1]))[0])
    return dataclasses.replace(plain, step=float(count), unit=unit)


def _required(calendar: Calendar, times: SiteTimes, name: str) -> Calendar:
    slots = times.slots(calendar)
    if why := _off_the_grid(calendar, times, slots) or _too_long(calendar, times, slots, MAX_ROWS):
        raise DataError(f"In the time column {name!r}, {why}.", column=name, option="step")
    return calendar


def _wall(calendar: Calendar, t: Times) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(calendar.labels(t, "")).tz_localize(None)


def _time_of_day(dates: pd.DatetimeIndex) -> list[float]:
    return ((dates - dates.normalize()) / _DAY).tolist()


def _candidates(plain: Calendar, times: SiteTimes) -> Iterator[Calendar]:
    """Grids that may hold the times, the more usual first."""
    even = dataclasses.replace(plain, step=_even_step(plain, times))
    if plain.origin is None or np.min(times.gaps(times.t), initial=np.inf) < 1 - plain.slack:
        yield even
        return
    dates, firsts = _wall(plain, times.t), times.firsts
    of_day = _time_of_day(dates[firsts])

    def in_units(unit: Unit, own: Sequence[tuple[str, Unit]] = ()) -> Calendar:
        single = dataclasses.replace(plain, step=1.0, unit=unit, own_units=tuple(own))
        gaps = times.gaps(times.slots(single))
        whole = np.gcd.reduce(gaps.astype(int)) if np.isfinite(gaps).all() else 1
        return dataclasses.replace(single, step=float(whole or 1))

    if plain.zone is None or plain.is_wall:
        are_ends = np.logical_and.reduceat(dates.is_month_end, firsts)
        days = np.where(are_ends, 31, np.maximum.reduceat(dates.day, firsts)).tolist()
        first, *_ = months = list(map(Unit.month, days, of_day))
        own = zip(times.sites or ".", months, strict=True)
        yield in_units(first, [(site, unit) for site, unit in own if unit != first])
    yield even
    if len(firsts) == 1 and len(dates) >= _FEWEST_DATES and (plain.zone is None or plain.is_wall):
        yield from map(in_units, _rare_units(dates, of_day[0]))


def _rare_units(dates: pd.DatetimeIndex, time: float) -> Iterator[Unit]:
    """The less common calendar steps that the first dates allow."""
    offsets, day = pd.offsets, dates[0].day_of_week
    for offset in (
        offsets.BusinessMonthBegin(),
        offsets.BusinessMonthEnd(),
        offsets.SemiMonthEnd(),
        offsets.LastWeekOfMonth(weekday=day),
        offsets.WeekOfMonth(week=min((dates[0].day - 1) // 7, 3), weekday=day),
    ):
        if all(map(offset.is_on_offset, dates[:_FEWEST_DATES])):
            yield Unit.of(offset, time)
    # Weeks from New Year, a satellite's composites of 8 days, or thirds of a month.
    for cycle, places, length in (("YS", dates.day_of_year - 1, 365), ("MS", dates.day - 1, 28)):
        if 1 < (step := int(np.gcd.reduce(places - places.min()))) <= length / 2:
            first = int(places.min()) % step
            stop = max(int(places.max()) + 1, first + length // step * step)
            yield Unit.restarting(cycle, range(first, stop, step), time)


def _even_step(plain: Calendar, times: SiteTimes) -> float:
    t, gaps = times.t, times.gaps(times.t)
    if not len(gaps):
        return 1.0
    if plain.origin is None and np.all(t == np.round(t)) and t.min() >= 1500 and t.max() <= 2500:
        return 1.0  # Years.
    if np.allclose(gaps, np.round(gaps), 0, 1e-9) and 0.5 < gaps.min() <= gaps.sum() < 2**53:
        return float(np.gcd.reduce(np.round(gaps).astype(np.int64)))
    # Printed decimals are rounded, so take the step from the whole span.
    shortest = gaps[gaps < 1.5 * gaps.min()].mean()
    return float(gaps.sum() / np.round(gaps / shortest).sum())


def _off_the_grid(calendar: Calendar, times: SiteTimes, slots: Times) -> str:
    if not (is_off := np.isnan(slots)).any():
        return ""
    t, first = times.t[row := is_off.argmax()], times.t[times.firsts[times.codes[row]]]
    if calendar.unit:
        day = f"{calendar.time_at(t):%A} {calendar.label(t)}"
        return f"{day} is off the calendar of the other rows, or of the step that was given"
    steps = f"a whole number of steps of {calendar.step:g}"
    return f"{calendar.label(t)} is not {steps} after {calendar.label(first)}"


def _usual_gap(gaps: Times) -> float:
    """The gap that three in four have; 0 if there is none."""
    middle = np.median(gaps) if len(gaps) else 0.0
    return float(middle) if 4 * np.count_nonzero(gaps == middle) >= 3 * len(gaps) else 0.0


def _implausible(calendar: Calendar, times: SiteTimes, slots: Times) -> str:
    """Why a grid that holds the times is unlikely to be what they mean."""
    gaps = times.gaps(slots)
    if calendar.origin is not None and not calendar.unit and len(gaps) > 1:
        if (usual := _usual_gap(gaps)) >= _SPARSE_STEPS:
            odd = times.gaps(times.t.cumsum())[(gaps % usual > 0).argmax()]
            return (
                f"the dates are mostly {usual * calendar.step:g} days apart, but "  # type: ignore[operator]
                f"{calendar.label(odd)} is no whole number of such steps after the one before"
            )
        if gaps.min() >= _SPARSE_STEPS:
            # Surveys on about the same day of each month are not a daily series.
            days = times.gaps(times.t)
            return (
                f"the dates are unevenly spaced, {days.min():g} to {days.max():g} days apart; for "
                "monthly or yearly steps write only the month (2020-06) or the year"
            )
    return _too_long(calendar, times, slots, most_rows(len(times.pooled().t)))


def most_rows(given: float) -> int:
    """The longest grid for so many times that more likely has gaps than a mistyped time."""
    return int(min(max(_MAX_INFERRED_GROWTH * given, _ALWAYS_ALLOWED_ROWS), MAX_ROWS))


def _too_long(calendar: Calendar, times: SiteTimes, slots: Times, most: int) -> str:
    if slots.max() < most:
        return ""
    widest = np.diff(slots).argmax()
    return (
        f"the gap from {calendar.label(times.t[widest])} to {calendar.label(times.t[widest + 1])}"
        f" would stretch {len(times.t):,} times over {slots.max() + 1:,.12g} rows; check for a "
        "mistyped time"
    )


def _with_warnings(calendar: Calendar, times: SiteTimes, slots: Times, name: str) -> Calendar:
    """Say so if the grid rests on a guess."""
    every = times.pooled()
    if doubt := _isolated_time(calendar, every.t, name) or _only_weekdays(calendar, every.t, name):
        warn(doubt, DataWarning, kind="uneven times")
    elif doubt := _mostly_added(calendar, times, slots, name):
        # Uneven numbers are usual for a differential equation, which is given no added row.
        if calendar.origin is None and not _usual_gap(times.gaps(slots)):
            return dataclasses.replace(calendar, caution=doubt)
        warn(doubt, DataWarning, kind="uneven times")
    return calendar


def _isolated_time(calendar: Calendar, t: Times, name: str) -> str:
    gaps = np.diff(calendar.slots(t, t[0]))
    for end, neighbour in ((0, 1), (-1, -2)) if len(t) > 3 else ():
        if gaps[end] > max(_ISOLATED_STEPS, 5 * np.delete(gaps, end).max()):
            return Message(
                f"In the time column {name!r}, {calendar.label(t[end])} lies {gaps[end]:.0f} steps "
                f"from {calendar.label(t[neighbour])}. Is it mistyped? If not, give the step with ",
                Option("step"),
                ".",
            )
    return ""


def _only_weekdays(calendar: Calendar, t: Times, name: str) -> str:
    """A population lives through the weekend and a market does not, so the user must say."""
    if calendar.origin is None or calendar.unit or calendar.step != 1:
        return ""
    days = _wall(calendar, t)
    weekends = days.to_period("W").nunique() - 1
    if weekends < _FEWEST_WEEKENDS or len(days) <= 4 * weekends or days.day_of_week.max() > 4:
        return ""
    return Message(
        f"The time column {name!r} has only weekdays, so each weekend becomes two rows of missing "
        "values. If Friday to Monday is one step, pass ",
        Option("step", WEEKDAY),
        "; if not, ",
        Option("step", 1),
        ".",
    )


def _mostly_added(calendar: Calendar, times: SiteTimes, slots: Times, name: str) -> str:
    given = np.bincount(times.codes)
    added = np.maximum.reduceat(slots, times.firsts) + 1 - given
    if not (is_sparse := (added > given) & (added >= _FEWEST_ADDED_ROWS)).any():
        return ""
    named = times.sites and describe_all(np.array(times.sites)[is_sparse], "sites")
    sites = f" (for series {named})" if named else ""
    step = f"{calendar.mean_step:.4g}{'' if calendar.origin is None else ' day(s)'}"
    return Message(
        f"The time column {name!r} has {given[is_sparse].sum():,} times{sites}, and a step of "
        f"{step} adds {added[is_sparse].sum():,.0f} rows of missing values between them. If that "
        "step is meant, give it with ",
        Option("step"),
        ". If the numbers stand for dates, or the rows left out for zeros, write those.",
    )
