"""Parses the ranges in a question about a forecast, such as `below=` and `above=`, or two dates."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool

from ssm_jax.core.calendars import parsing, weeks, zones
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.errors import DataError


@np.errstate(over="ignore")
def rounded(limit: ArrayLike, dtype: np.dtype) -> np.ndarray:
    """A limit in the precision of the draws, so that a draw of the same value is not beyond it."""
    return np.asarray(limit, np.result_type(dtype, np.float32))


def limits(below: Any, above: Any) -> tuple[Any, Any]:
    """The ends of a range, infinite where it is open."""
    if below is None and above is None:
        raise ValueError("Give below=, above= or both.")
    low, high = -np.inf if above is None else above, np.inf if below is None else below
    if not np.all(np.less(low, high)):
        raise ValueError(f"Nothing lies both above {above} and below {below}.")
    return low, high


def between(
    times: pd.Index, start: Any, until: Any, code: str = ""
) -> Bool[np.ndarray, " horizon"]:
    """The times from `start` to `until`, both included; `None` leaves an end open."""
    inside = np.ones(len(times), bool)
    if start is not None:
        inside &= times >= span(times, start, code)[0]
    if until is not None:
        inside &= times <= span(times, until, code)[1]
    if not inside.any():
        ends = (("from", start), ("until", until))
        asked = " ".join(f"{word} {describe(time)}" for word, time in ends if time is not None)
        raise DataError(
            f"The forecast has no {times.name} {describe(start) if start == until else asked}: it "
            f"runs from {describe(times[0])} to {describe(times[-1])}."
        )
    return inside


def span(times: pd.Index, label: Any, code: str = "") -> tuple[Any, Any]:
    """The first and last instants that a label stands for: among dates, `2021` is a whole year.

    `code` is that of the table's calendar.
    """
    try:
        if not isinstance(times, pd.DatetimeIndex):
            return (np.round(float(label), 10),) * 2
        if code and (spelled := parsing.decoded(pd.Series([label]), code)) is not None:
            first = last = spelled[0]
        elif isinstance(label, pd.Period):
            first, last = label.start_time, label.end_time
        elif not isinstance(label, str | numbers.Integral):
            first = last = pd.Timestamp(label)
        elif week := weeks.span(label):
            first, last = week
        elif times.tz is not None and (first := pd.Timestamp(str(label))).tz is not None:
            last = first
        else:
            period = pd.Period(str(label))
            first, last = period.start_time, period.end_time
        if times.tz is None:
            return first.tz_localize(None), last.tz_localize(None)
        return zones.in_zone(first, times.tz), zones.in_zone(last, times.tz)
    except (TypeError, ValueError):
        raise DataError(f"{label!r} is no {times.name}, such as {describe(times[-1])}.") from None
