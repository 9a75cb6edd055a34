"""`ssm.Goal`: a range that the forecast quantity should lie in, and when."""

import dataclasses
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ssm_jax.core.labels import TOTAL, components
from ssm_jax.core.timeline import describe
from ssm_jax.errors import DataError, suggest

if TYPE_CHECKING:
    from ssm_jax.forecasting.forecast import Forecast

_SPANS = ("throughout", "ever")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Goal:
    """The quantity lies strictly below a value, above one, or between two.

    A draw that has overflowed lies in no range, so it counts against the goal.

    Args:
        below: The upper limit.
        above: The lower limit.
        when: `"end"` (the last time of the horizon), a time, `"throughout"` or `"ever"`.
        start: The first time that `"throughout"` or `"ever"` looks at.
        until: The last such time.
        variable: Which number is meant, if the quantity holds several.
        site: Which site is meant; by default their total.
    """

    below: float | None = None
    above: float | None = None
    when: Any = "end"
    start: Any = None
    until: Any = None
    variable: str | None = None
    site: str | None = None

    def __post_init__(self) -> None:
        for limit in (self.below, self.above):
            if limit is not None and np.ndim(limit) + (np.asarray(limit).dtype.kind not in "iuf"):
                raise TypeError(f"A goal's limit is one number, not {limit!r}.")
        limits(self.below, self.above)
        if isinstance(self.when, str) and self.when.isalpha() and self.when not in ("end", *_SPANS):
            raise ValueError(
                f"when={self.when!r} is unknown. {suggest(self.when, ['end', *_SPANS])}"
            )
        if self.when not in _SPANS and (self.start is not None or self.until is not None):
            raise ValueError('start= and until= go with when="throughout" or when="ever".')

    def window(self, times: pd.Index) -> Bool[np.ndarray, " horizon"]:
        """Which of a forecast's times the goal looks at."""
        if self.when == "end":
            return np.arange(len(times)) == len(times) - 1
        if self.when not in _SPANS:
            if (found := between(times, self.when, self.when)).sum() > 1:
                raise DataError(f"when={self.when!r} covers {found.sum()} times; name one.")
            return found
        if self.until is not None and _span(times, self.until)[0] > times[-1]:
            raise DataError(
                f"The goal runs until {describe(self.until)}, but the forecast ends at "
                f"{describe(times[-1])}. Lengthen the horizon."
            )
        return between(times, self.start, self.until)

    def paths(self, forecast: "Forecast") -> Float[np.ndarray, "draws horizon"]:
        """The draws of the goal's variable, at its site."""
        axes = forecast.axes
        found = components(forecast.draws, "state", 1 + axes.rank)
        if self.variable is None and len(found) > 1:
            raise DataError(
                "The quantity holds several numbers: give the goal a variable=, or forecast one "
                f"with quantity=. {suggest('', found)}"
            )
        name = next(iter(found)) if self.variable is None else self.variable
        if name not in found:
            raise DataError(f"The forecast has no variable {name!r}. {suggest(name, found)}")
        if self.site is not None and str(self.site) not in (sites := axes.sites or ()):
            raise DataError(f"The forecast has no site {self.site!r}. {suggest(self.site, sites)}")
        if not axes.sites:
            return found[name]
        return found[name][:, axes.sites.index(TOTAL if self.site is None else str(self.site))]

    def met(self, forecast: "Forecast") -> Bool[np.ndarray, " draws"]:
        """Whether each draw meets the goal."""
        low, high = limits(self.below, self.above)
        values = self.paths(forecast)[:, self.window(forecast.times)]
        inside = (values > low) & (values < high)
        return inside.any(axis=1) if self.when == "ever" else inside.all(axis=1)

    def __str__(self) -> str:
        low, high = (x if x is None else f"{float(x):,.10g}" for x in (self.above, self.below))
        words = [self.variable, None if self.site is None else f"at {self.site}"]
        if low and high:
            words.append(f"between {low} and {high}")
        else:
            words.append(f"above {low}" if low else f"below {high}")
        named = {"end": "at the end", "throughout": "throughout", "ever": "at some time"}
        words.append(named.get(self.when, f"at {describe(self.when)}"))
        for word, time in (("from", self.start), ("until", self.until)):
            words.append(None if time is None else f"{word} {describe(time)}")
        return " ".join(filter(None, words))


def limits(below: Any, above: Any) -> tuple[Any, Any]:
    """The ends of a range, infinite where it is open."""
    if below is None and above is None:
        raise ValueError("Give below=, above= or both.")
    low, high = -np.inf if above is None else above, np.inf if below is None else below
    if not np.all(np.less(low, high)):
        raise ValueError(f"Nothing lies both above {above} and below {below}.")
    return low, high


def between(times: pd.Index, start: Any, until: Any) -> Bool[np.ndarray, " horizon"]:
    """The times from `start` to `until`, both included; `None` leaves an end open."""
    inside = np.ones(len(times), bool)
    if start is not None:
        inside &= times >= _span(times, start)[0]
    if until is not None:
        inside &= times <= _span(times, until)[1]
    if not inside.any():
        ends = (("from", start), ("until", until))
        asked = " ".join(f"{word} {describe(time)}" for word, time in ends if time is not None)
        raise DataError(
            f"The forecast has no {times.name} {describe(start) if start == until else asked}: it "
            f"runs from {describe(times[0])} to {describe(times[-1])}."
        )
    return inside


def _span(times: pd.Index, label: Any) -> tuple[Any, Any]:
    """The first and last instants that a label stands for: among dates, `2021` is a whole year."""
    try:
        if not isinstance(times, pd.DatetimeIndex):
            return (np.round(float(label), 10),) * 2
        if not isinstance(label, str | numbers.Integral):
            return (pd.Timestamp(label),) * 2
        period = pd.Period(str(label))
        return period.start_time, period.end_time
    except (TypeError, ValueError):
        raise DataError(f"{label!r} is no {times.name}, such as {describe(times[-1])}.") from None
