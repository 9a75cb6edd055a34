"""Times: their labels, the regular grid they lie on, and the times that come next."""

import numbers
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssm_jax.core import weeks
from ssm_jax.core.calendars import workdays, zones
from ssm_jax.core.calendars.workdays import Workdays
from ssm_jax.errors import DataError, DataWarning, Message, Option, warn

MAX_ROWS = 10_000_000
# A grid this much longer than its table more likely comes from a mistyped time than from gaps.
_MAX_INFERRED_GROWTH, _ALWAYS_ALLOWED_ROWS = 20, 500
_LONELY_STEPS, _SPARSE_STEPS = 50, 3
_MOST_LISTED = 12
_DAY, _DAYS_A_MONTH = pd.Timedelta(days=1), 365.2425 / 12
_MONTHS_AT_EPOCH = 1970 * 12 + 1
# One time, or one for each row.
Start = float | np.ndarray


class Clock(eqx.Module):
    """How numeric times map to labels, and the grid they follow.

    For dates, numeric time is days since `origin`. `step` is in those units, or in calendar months
    if `monthly`, or in `workdays`; it is `None` when the times follow no grid, and `irregular` then
    says why. If `origin` has a time zone, time is counted as it elapses and not on the wall clock.
    """

    step: float | None = eqx.field(static=True)
    origin: pd.Timestamp | None = eqx.field(static=True, default=None)
    monthly: bool = eqx.field(static=True, default=False)
    irregular: str = eqx.field(static=True, default="")
    workdays: Workdays | None = eqx.field(static=True, default=None)

    @property
    def zone(self) -> Any:
        """The time zone of the labels, if they have one."""
        return None if self.origin is None else self.origin.tz

    @property
    def mean_step(self) -> float | None:
        """The average time between rows; for dates, in days."""
        if self.step and self.workdays:
            return self.step * 7 / self.workdays.week.count("1")
        return self.step and self.step * (_DAYS_A_MONTH if self.monthly else 1)

    @property
    def rows_a_year(self) -> float:
        """For dates; 0 if they follow no grid."""
        if not (self.step and self.mean_step):
            return 0.0
        return 12 / self.step if self.monthly else 365.25 / self.mean_step

    def labels(self, t: Float[np.ndarray, " rows"], name: str) -> pd.Index:
        """Times as the user wrote them."""
        t = np.asarray(t, float)
        if self.origin is not None:
            return pd.Index(self.origin + pd.to_timedelta(np.round(t * 86_400), "s"), name=name)
        if np.any(np.abs(t) > 2**53):
            return pd.Index(t, name=name)
        return pd.Index(t.astype(int) if np.all(t == np.round(t)) else np.round(t, 10), name=name)

    def label(self, t: float) -> str:
        """One time, for a message."""
        return describe(self.time_at(t))

    def time_at(self, t: float) -> Any:
        """One time as the user wrote it."""
        return self.labels(np.array([t]), "")[0]

    def numbers(self, labels: Any) -> Float[np.ndarray, " rows"]:
        """The inverse of `labels`."""
        if self.origin is None:
            return np.asarray(labels, float)
        dates = zones.in_zone(pd.DatetimeIndex(labels), self.zone)
        return np.asarray((dates - self.origin) / _DAY, float)

    def after(self, start: Start, steps: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The times that lie whole numbers of steps after `start`."""
        assert self.step is not None
        if not (self.monthly or self.workdays):
            return start + self.step * steps
        assert self.origin is not None
        first = pd.DatetimeIndex(self.labels(np.atleast_1d(start), ""))
        if self.workdays:
            return start + self.workdays.days_to(first, int(self.step) * steps)
        months = _months(first) - _MONTHS_AT_EPOCH + int(self.step) * steps
        periods = pd.PeriodIndex.from_ordinals(months, freq="M")
        day = np.where(self.origin.is_month_end & first.is_month_end, 31, self.origin.day)
        days = np.minimum(day, np.asarray(periods.days_in_month)) - 1
        return self.numbers(periods.to_timestamp() + pd.to_timedelta(days, "D"))

    def slots(self, t: Float[np.ndarray, " rows"], start: Start) -> Float[np.ndarray, " rows"]:
        """How many steps each time lies after `start`."""
        assert self.step is not None
        if not (self.monthly or self.workdays):
            return (t - start) / self.step
        # Sites repeat the same few dates, and calendars are slow.
        places, distinct = pd.factorize(np.append(t, start))
        dates = pd.DatetimeIndex(self.labels(distinct, ""))
        counts = (self.workdays.since_first(dates) if self.workdays else _months(dates))[places]
        return (counts[: np.size(t)] - counts[np.size(t) :]) / self.step


def describe(label: Any) -> str:
    """A time label in its shortest form."""
    if isinstance(label, pd.Timestamp):
        is_day = label.tz is None and label == label.normalize()
        return weeks.label(label) or str(label.date() if is_day else label)
    return str(label)


def describe_all(labels: Any, kind: str = "times") -> str:
    """Some labels in a sentence. A long list is cut, and gives its length."""
    words = [describe(label) for label in labels]
    if len(words) > _MOST_LISTED:
        return f"{len(words)} {kind}: {', '.join(words[: _MOST_LISTED - 2])}, ..., {words[-1]}"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _months(dates: pd.DatetimeIndex) -> Int[np.ndarray, " rows"]:
    return np.asarray(dates.year * 12 + dates.month, int)


def read_times(
    times: pd.Series, step: float | str | None, like: Clock | None = None
) -> tuple[Clock, Float[np.ndarray, " rows"]]:
    """The clock of a column of numbers or dates, and the column as numbers.

    `like` is a clock that is already known, though these times may not show its step or calendar.
    """
    are_dates, like = pd.api.types.is_datetime64_any_dtype(times), like or Clock(None)
    months, calendar = like.step if like.monthly else None, like.workdays if are_dates else None
    if are_dates and isinstance(step, str) and step == workdays.WEEKDAY:
        step, calendar = 1, Workdays()
    elif step is None and not months:
        step = like.step
    if step is not None and not (isinstance(step, numbers.Real) and 0 < step < np.inf):
        raise DataError(
            f'step must be a number above 0 (for dates, of days, or "weekday"), not {step!r}.',
            value=step,
            option="step",
        )
    origin, monthly = None, False
    if are_dates:
        dates = pd.DatetimeIndex(times)
        if calendar or months:
            dates = dates.tz_localize(None)
        dates = zones.as_counted(dates, like.zone is not None)
        origin = dates.min()
        if step is None and dates.tz is None:
            same_day = dates.is_month_end.all() or (dates.day == origin.day).all()
            monthly = bool(same_day and (dates == dates.normalize()).all())
    t = Clock(None, origin).numbers(times if origin is None else dates)
    distinct = np.unique(_months(dates) if monthly else t).astype(float)
    given = step is not None
    step = float(step) if step is not None else _infer_step(distinct, are_dates)
    if monthly and months:
        step = float(np.gcd(int(months), int(step))) if len(distinct) > 1 else months
    clock = Clock(step, origin, monthly, workdays=calendar)
    if calendar and (day_off := calendar.first_day_off(dates)) is not None:
        raise DataError(
            f"The time column {times.name!r} counts working days, but has {day_off:%A %Y-%m-%d}.",
            column=str(times.name),
            value=day_off,
            option="step",
        )
    slots = clock.slots(every := np.unique(t), t.min())
    if problem := _grid_problem(clock, every, slots, given):
        if given:
            raise DataError(
                f"In the time column {times.name!r}, {problem}.",
                column=str(times.name),
                option="step",
            )
        return Clock(None, origin, irregular=problem), t
    if not (given or months):
        _warn_of_a_lonely_time(clock, every, slots, times.name)
        if are_dates and step == 1 and not monthly and dates.tz is None:
            workdays.warn_if_only_weekdays(dates, times.name)
    return clock, t


def _warn_of_a_lonely_time(clock: Clock, t: np.ndarray, slots: np.ndarray, name: Any) -> None:
    gaps = np.diff(slots)
    for end, neighbour in ((0, 1), (-1, -2)) if len(t) > 3 else ():
        if gaps[end] > max(_LONELY_STEPS, 5 * np.delete(gaps, end).max()):
            warn(
                Message(
                    f"In the time column {name!r}, {clock.label(t[end])} lies {gaps[end]:.0f} "
                    f"steps from {clock.label(t[neighbour])}. Is it mistyped? If not, give the "
                    "step with ",
                    Option("step"),
                    ".",
                ),
                DataWarning,
            )


def _infer_step(t: Float[np.ndarray, " rows"], are_dates: bool) -> float:
    gaps = np.diff(t)
    if not len(gaps):
        return 1.0
    if np.all(t == np.round(t)) and t[-1] - t[0] < 2**53:
        are_years = not are_dates and t[0] >= 1500 and t[-1] <= 2500
        return 1.0 if are_years else float(np.gcd.reduce(gaps.astype(np.int64)))
    # Printed decimals are rounded, so take the step from the whole span.
    shortest = gaps[gaps < 1.5 * gaps.min()].mean()
    return float((t[-1] - t[0]) / np.round(gaps / shortest).sum())


def _grid_problem(clock: Clock, t: np.ndarray, slots: np.ndarray, given: bool) -> str:
    off_grid = np.abs(slots - np.round(slots)) > 0.02
    if off_grid.any():
        time = clock.label(t[off_grid.argmax()])
        return f"{time} is not a whole number of steps of {clock.step:g} after {clock.label(t[0])}"
    are_days = clock.origin is not None and not clock.monthly and not given
    if are_days and len(t) > 2 and np.diff(slots).min() >= _SPARSE_STEPS:
        # Surveys on about the same day of each month are not a daily series.
        return (
            f"the dates are unevenly spaced, {np.diff(t).min():g} to {np.diff(t).max():g} days "
            "apart; for monthly or yearly steps write only the month (2020-06) or the year"
        )
    most = MAX_ROWS if given else max(_MAX_INFERRED_GROWTH * len(t), _ALWAYS_ALLOWED_ROWS)
    if slots[-1] >= min(most, MAX_ROWS):
        widest = np.diff(slots).argmax()
        return (
            f"the gap from {clock.label(t[widest])} to {clock.label(t[widest + 1])} would stretch "
            f"{len(t):,} times over {slots[-1] + 1:,.12g} rows; check for a mistyped time"
        )
    return ""
