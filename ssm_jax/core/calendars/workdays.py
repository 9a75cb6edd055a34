"""Tables of working days, in which Friday to Monday is one step."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssm_jax.errors import DataWarning, Message, Option, warn

WEEKDAY = "weekday"
_TELLING_WEEKENDS = 3


class Workdays(NamedTuple):
    """The days of the week that count, from Monday, and the dates that do not."""

    week: str = "1111100"
    holidays: tuple[str, ...] = ()

    @property
    def _calendar(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.week, np.array(self.holidays, "datetime64[D]"))

    def first_day_off(self, dates: pd.DatetimeIndex) -> pd.Timestamp | None:
        """The first of the dates that is no working day, if any."""
        is_off = ~np.is_busday(dates.to_numpy().astype("datetime64[D]"), busdaycal=self._calendar)
        return dates[is_off][0] if is_off.any() else None

    def since_first(self, dates: pd.DatetimeIndex) -> Float[np.ndarray, " rows"]:
        """Working days since the earliest date. A day off lies half way between two of them."""
        days, calendar = dates.to_numpy().astype("datetime64[D]"), self._calendar
        whole = np.busday_count(days.min(), days, busdaycal=calendar)
        hours = np.asarray((dates - dates.normalize()) / pd.Timedelta(days=1))
        return whole + hours - 0.5 * ~np.is_busday(days, busdaycal=calendar)

    def days_to(self, start: pd.DatetimeIndex, counts: Int[np.ndarray, " rows"]) -> np.ndarray:
        """The calendar days from `start` to so many working days after it."""
        day = start.tz_localize(None).to_numpy().astype("datetime64[D]")
        return (np.busday_offset(day, counts, "forward", busdaycal=self._calendar) - day).astype(
            float
        )


def of_frequency(frequency: Any) -> Workdays | None:
    """The calendar of an index of business days."""
    if isinstance(frequency, pd.offsets.CustomBusinessDay):
        calendar = frequency.calendar  # type: ignore[attr-defined]
        week = "".join(str(int(day)) for day in calendar.weekmask)
        return Workdays(week, tuple(map(str, calendar.holidays)))
    return Workdays() if isinstance(frequency, pd.offsets.BusinessDay) else None


def warn_if_only_weekdays(dates: pd.DatetimeIndex, column: Any) -> None:
    """A population lives through the weekend and a market does not, so the user must say."""
    days = dates.unique()
    weekends = days.to_period("W").nunique() - 1
    if weekends >= _TELLING_WEEKENDS and len(days) > 4 * weekends and days.day_of_week.max() < 5:
        warn(
            Message(
                f"The time column {column!r} has only weekdays, so each weekend becomes two rows "
                "of missing values. If Friday to Monday is one step, pass ",
                Option("step", WEEKDAY),
                "; if not, ",
                Option("step", 1),
                ".",
            ),
            DataWarning,
        )
