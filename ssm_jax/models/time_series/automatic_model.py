"""`models.automatic`: a forecasting model for a table about which the user says nothing."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.errors import DataError, InPython, Message, ModelError, Option
from ssm_jax.models.time_series.unobserved_components import (
    BoxCoxError,
    Season,
    UnobservedComponents,
)

# A period of up to this many rows can take any shape. A longer one is smooth, with so many waves.
_ANY_SHAPE, _WAVES = 53, 8


def automatic(
    data: Data,
    *,
    season: float | Sequence[float] | None = None,
    column: str | None = None,
    drivers: Sequence[str] = (),
    holidays: Mapping[str, Iterable] | Iterable = (),
) -> Model:
    """A model that averages, by its posterior, over the usual forms of a business series.

        g(y[t]) = level[t] + swing[t] + season[t] + sum_k effect_k x_k[t] + noise[t]
        level[t] = level[t-1] + drift + slope[t-1] + Normal

    `g` is a Box-Cox transform with an unknown power. The slope and the swing are stationary AR(1)
    processes, and each season is a sum of harmonics that may wander (Harvey 1989). The noise has
    outliers. Counts are rounded values, and a zero is any value below the scale's end, so sparse
    sales need nothing more. A series with a negative value is not transformed.

    The priors were chosen on earlier rows of the M3, hospital and car parts panels. With eight or
    more series, `ssm.fit` learns them across the table. Forecasts are of the observations.

    Args:
        data: The table. Only its columns, calendar and length are looked at, and whether it holds
            counts, so the model can be backtested on it. With sites, each is a separate series.
        season: A period in rows, several such as `(7, 365.25)`, or 1 for none. By default the
            dates give them: a day, a week and a year, as far as the table spans them.
        column: The column to forecast. By default the one numeric column that is no driver, or
            else the one named `y`.
        drivers: Columns `x_k`, such as a promotion or a price, which act while they last.
        holidays: Dates, past and future; or lists of them by name, each with its own effect. A
            holiday acts on the rows that it overlaps, each of which begins at its label.
    """
    if not isinstance(data, Data):
        raise DataError(f"Expected ssm.Data(frame, time=...), not {type(data).__name__}.")
    drivers = (drivers,) if isinstance(drivers, str) else tuple(drivers)
    column = column or _only_column(data, drivers)
    periods = _of_calendar(data) if season is None else _checked(season)
    named = holidays if isinstance(holidays, Mapping) else {"holiday": holidays}
    dates = {
        name: tuple(pd.to_datetime(list(each)).strftime("%Y-%m-%d")) for name, each in named.items()
    }
    dates = {name: each for name, each in dates.items() if each}
    process = UnobservedComponents(_seasons(periods), drivers, tuple(dates.items()))
    y = data[column][np.isfinite(data[column])]
    error = BoxCoxError(periods, is_count=bool(np.all((y >= 0) & (y % 1 == 0))))
    return Model(process, {column: error}, sites="separate" if data.sites else None)


def _only_column(data: Data, drivers: Sequence[str]) -> str:
    names = [name for name in data.columns if name not in (data.time, *drivers)]
    if len(names) == 1:
        return names[0]
    if "y" in names or (not names and len(data.unusable) == 1):
        # Reading a column of text says what is wrong with it.
        return "y" if names else data.unusable[0][0]
    found = f"the numeric columns {', '.join(map(repr, names))}" if names else "no numeric column"
    advice = InPython(Message("Name the one to forecast with ", Option("column"), "."))
    raise DataError(Message(f"The table has {found}. ", advice))


def _checked(season: Any) -> tuple[float, ...]:
    periods = [season] if np.ndim(season) == 0 else list(season)
    for period in periods:
        if not (isinstance(period, numbers.Real) and (period == 1 or 2 <= float(period) < np.inf)):
            raise ModelError(f"A season is 1, or a period of at least 2 rows, not {period!r}.")
    return tuple(sorted({float(period) for period in periods} - {1.0}))


def _of_calendar(data: Data) -> tuple[float, ...]:
    """Of a day, a week and a year, the two shortest that span several rows and fit in the table."""
    step = data.calendar.mean_step
    if data.calendar.origin is None or not step:
        return ()
    periods = [1 / step, 7 / step, data.calendar.rows_a_year]
    periods = [round(p) if abs(p - round(p)) < 1e-3 * p < 0.2 else round(p, 2) for p in periods]
    usable = [float(period) for period in periods if period >= 2]
    return tuple(usable[:1] + [period for period in usable[1:2] if period <= len(data)])


def _seasons(periods: Sequence[float]) -> tuple[Season, ...]:
    """Each period's harmonics, less those that a shorter period has."""
    found: list[Season] = []
    for period in periods:
        taken = {round(k / other.period, 9) for other in found for k in other.harmonics}
        every = [k for k in range(1, int(period // 2) + 1) if round(k / period, 9) not in taken]
        found.append(Season(period, tuple(every if period <= _ANY_SHAPE else every[:_WAVES])))
    return tuple(found)
