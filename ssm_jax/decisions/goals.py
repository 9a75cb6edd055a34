"""`ssm.Goal` states a range that the forecast quantity should lie in, and when."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.labels import TOTAL, Axes, components
from ssm_jax.errors import DataError, suggest
from ssm_jax.forecasting.chunks import Values, like_one, side_by_side
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.forecasting.ranges import between, limits, rounded, span
from ssm_jax.numerics import trees

_OVER_MANY_TIMES = ("throughout", "ever")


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
        if (
            isinstance(self.when, str)
            and self.when.isalpha()
            and self.when not in ("end", *_OVER_MANY_TIMES)
        ):
            raise ValueError(
                f"when={self.when!r} is unknown. {suggest(self.when, ['end', *_OVER_MANY_TIMES])}"
            )
        if self.when not in _OVER_MANY_TIMES and (self.start is not None or self.until is not None):
            raise ValueError('start= and until= go with when="throughout" or when="ever".')

    def met(self, forecast: Forecast) -> Bool[np.ndarray, " draws"]:
        """Whether each of `forecast.draws` meets the goal."""
        like = like_one(forecast.draws)
        values = side_by_side(forecast.draws)
        return Criterion.of(self, forecast.axes, like, values.dtype)(values)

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


class Criterion(eqx.Module):
    """A `Goal` as arrays: its limits, and the indices (`cells`) it tests in a flattened draw."""

    cells: Int[np.ndarray, " times"]
    low: Float[np.ndarray, ""]
    high: Float[np.ndarray, ""]
    ever: bool = eqx.field(static=True)

    @classmethod
    def of(cls, goal: Goal, axes: Axes, like: PyTree, dtype: np.dtype) -> "Criterion":
        """Find a goal's variable, site and times among draws shaped `like`."""
        size = sum(leaf.size for leaf in jax.tree.leaves(like))
        found = components(trees.unflatten(np.arange(size), like), "state", axes.rank)  # type: ignore[arg-type]
        if goal.variable is None and len(found) > 1:
            raise DataError(
                "The quantity holds several numbers: give the goal a variable=, or forecast one "
                f"with quantity=. {suggest('', found)}"
            )
        name = next(iter(found)) if goal.variable is None else goal.variable
        if name not in found:
            raise DataError(f"The forecast has no variable {name!r}. {suggest(name, found)}")
        if goal.site is not None and str(goal.site) not in (sites := axes.sites or ()):
            raise DataError(f"The forecast has no site {goal.site!r}. {suggest(goal.site, sites)}")
        cells = found[name]
        if axes.sites:
            cells = cells[axes.sites.index(TOTAL if goal.site is None else str(goal.site))]
        low, high = (rounded(each, dtype) for each in limits(goal.below, goal.above))
        return cls(cells[window(goal, axes)], low, high, goal.when == "ever")

    def __call__(self, values: Values) -> Values:
        """Whether each draw meets the goal, in NumPy or in JAX."""
        own = values[..., self.cells, :]
        inside = (own > self.low) & (own < self.high)
        return inside.any(axis=-2) if self.ever else inside.all(axis=-2)


def window(goal: Goal, axes: Axes) -> Bool[np.ndarray, " horizon"]:
    """Which of a forecast's times a goal looks at."""
    times, code = axes.times.unique(), axes.calendar.code
    if goal.when == "end":
        return np.arange(len(times)) == len(times) - 1
    if goal.when not in _OVER_MANY_TIMES:
        if (found := between(times, goal.when, goal.when, code)).sum() > 1:
            raise DataError(f"when={goal.when!r} covers {found.sum()} times; name one.")
        return found
    if goal.until is not None and span(times, goal.until, code)[0] > times[-1]:
        raise DataError(
            f"The goal runs until {describe(goal.until)}, but the forecast ends at "
            f"{describe(times[-1])}. Lengthen the horizon."
        )
    return between(times, goal.start, goal.until, code)
