"""Aligns covariates with the times of data and forecasts, and applies an `ssm.Action` to them.

The covariates must span those times. For a forecast, the user's future values are spliced in.
"""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ssm_jax.core.calendars.calendar import Calendar
from ssm_jax.core.covariates import covariate_table
from ssm_jax.core.covariates.covariate_table import Covariates
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.validation import first_index
from ssm_jax.errors import DataError
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced

# The times of one column, and its values there.
Curve = tuple[np.ndarray, np.ndarray]


def _mapped(change: Callable[[Covariates], Covariates], model: Model) -> Model:
    """The model with `change` applied to each of its `Covariates`."""

    def each(part: Any) -> Any:
        return change(part) if covariate_table.is_table(part) else part

    return (
        jax.tree.map(each, model, is_leaf=covariate_table.is_table)
        if covariate_table.tables_in(model)
        else model
    )


def joined_to_data(model: Model, data: Data) -> tuple[Model, Data]:
    """The model with its covariates on the data's clock, and the data with their values by row."""
    if not covariate_table.tables_in(model):
        return model, data
    calendar, columns = data.calendar, dict(data.columns)

    def aligned(table: Covariates) -> Covariates:
        own_kind, kind = _kind(table.first_date), _kind(calendar.origin)
        if own_kind != kind and not (own_kind == "dates" and calendar.is_wall):
            raise DataError(
                f"The covariates' times are {own_kind}, but those of {data.time!r} are {kind}.",
                column=data.time,
            )
        if table.first_date is not None:
            table = _counted_as(calendar, table)
            table = trees.replace(table, start=np.asarray(calendar.numbers([table.first_date])[0]))
        if is_traced((table, data)):
            columns.update(table.at(data.t))
            return table
        advice = "Make its table longer; ssm.load(file, model) gives a saved fit the longer one."
        for name, values in table.columns.items():
            _require_span(name, table.times, table.slack, data.t, calendar, advice)
            own = table.between(table.times, np.asarray(values), data.t)
            _require_same(name, own, columns.get(name, own), data)
            columns[name] = own
        return table

    model = _mapped(aligned, model)
    return model, eqx.tree_at(lambda table: table.columns, data, columns)


def _counted_as(calendar: Calendar, table: Covariates) -> Covariates:
    """The table with its times counted as the data's are: elapsed, or by the wall clock."""
    if table.is_wall == calendar.is_wall or table.first_date.tz is None:  # type: ignore[union-attr]
        return table
    own = Calendar(None, table.first_date, is_wall=table.is_wall, resolution="ms")
    t, kept = np.unique(calendar.numbers(own.labels(table.offsets, "")), return_index=True)
    columns = {name: values[kept] for name, values in table.columns.items()}
    return trees.replace(table, columns=columns, offsets=t - t[0], is_wall=calendar.is_wall)


def _kind(origin: pd.Timestamp | None) -> str:
    return "numbers" if origin is None else "dates" if origin.tz is None else "dates in a time zone"


def _require_same(name: str, own: np.ndarray, other: np.ndarray, data: Data) -> None:
    differs = ~np.isclose(own, other, 1e-5, 1e-5 * np.abs(own).max()) & ~np.isnan(other)
    if differs.any():
        index = first_index(differs)
        raise DataError(
            f"At {data.where(index)}, {name!r} is {own[index]:.6g} among the covariates, but "
            f"{other[index]:.6g} in another table. Keep it in one place, or rename one.",
            column=name,
            value=other[index],
            **data.facts_at(index),
        )


def _require_span(
    name: str, knots: np.ndarray, slack: Any, t: np.ndarray, calendar: Calendar, advice: str
) -> None:
    if (beyond := (t < knots[0] - slack) | (t > knots[-1] + slack)).any():
        first = t[beyond].min()
        raise DataError(
            f"The covariate {name!r} runs from {calendar.label(knots[0])} to "
            f"{calendar.label(knots[-1])}, but is needed at {calendar.label(first)}. {advice}",
            column=name,
            time=calendar.time_at(first),
        )


def for_forecast(
    model: Model, data: Data, inputs: Mapping[str, Any] | None, t: np.ndarray
) -> Model:
    """The model for a forecast to the times `t`, with any of its covariates that `inputs` give."""
    given, ends = inputs or {}, np.array([np.min(data.t[..., -1]), np.max(t)])

    def extended(table: Covariates) -> Covariates:
        found = {}
        for name, values in table.columns.items():
            curve = table.times, np.asarray(values)
            found[name] = _spliced(name, curve, given[name], data, ends) if name in given else curve
            advice = f"Pass inputs={{{name!r}: ...}}: a number, or a pandas Series by {data.time}."
            _require_span(name, found[name][0], table.slack, t, data.calendar, advice)
        return table if given.keys().isdisjoint(found) else _of_curves(table, found)

    return _mapped(extended, model)


def _of_curves(table: Covariates, found: Mapping[str, Curve], *more: np.ndarray) -> Covariates:
    """A table of these columns, interpolated to the union of their times and any `more`."""
    t = np.unique(np.concatenate([*(knots for knots, _ in found.values()), *more]))
    t = t[np.diff(t, prepend=-np.inf) > table.slack]
    columns = {name: table.between(*curve, t) for name, curve in found.items()}
    return trees.replace(table, columns=columns, offsets=t - table.start)


def _spliced(name: str, old: Curve, given: Any, data: Data, ends: np.ndarray) -> Curve:
    """One covariate with the user's number or Series put in, for a forecast between `ends`."""
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return ends, np.full(2, float(given))
    t, values = _curve_of(name, given, data)
    if t[-1] < ends[0] or t[0] > ends[1]:
        raise DataError(
            f"The covariate {name!r} is given from {data.calendar.label(t[0])} to "
            f"{data.calendar.label(t[-1])}, which misses the forecast. A pandas Series is read "
            f"by its index, which must hold the {data.time}.",
            column=name,
        )
    widest = max(np.diff(old[0]).max(), np.diff(t).max(initial=0))
    if t[0] - old[0][-1] > 1.5 * widest:
        raise DataError(
            f"The covariate {name!r} has no values between {data.calendar.label(old[0][-1])} and "
            f"{data.calendar.label(t[0])}, which the forecast crosses.",
            column=name,
            time=data.calendar.time_at(t[0]),
        )
    before, after = old[0] < t[0], old[0] > t[-1]
    return np.r_[old[0][before], t, old[0][after]], np.r_[old[1][before], values, old[1][after]]


def _curve_of(name: str, given: Any, data: Data) -> Curve:
    refusal = DataError(
        f"{name!r} is a covariate with times of its own, so give it a number, or a pandas Series "
        f"of numbers with one value for each {data.time} in its index. For an ssm.Ensemble, or "
        "values by site, make it a column of the data's table instead.",
        column=name,
    )
    if not isinstance(given, pd.Series) or not len(given) or given.index.has_duplicates:
        raise refusal
    try:
        t, values = data.calendar.numbers(given.index), given.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise refusal from None
    covariate_table.require_numbers(name, values, t, data.calendar)
    return np.sort(t), values[t.argsort()]


def with_times_of(model: Model, data: Data, changes: Iterable[Mapping[str, Any]]) -> Model:
    """The same model, on the times of some actions' Series too, so that all share one grid."""
    series = [pair for each in changes for pair in each.items() if isinstance(pair[1], pd.Series)]

    def finer(table: Covariates) -> Covariates:
        more = [_curve_of(name, given, data)[0] for name, given in series if name in table.columns]
        own = {name: (table.times, np.asarray(values)) for name, values in table.columns.items()}
        return _of_curves(table, own, *more) if more else table

    return _mapped(finer, model)


def under_action(
    model: Model, data: Data, changes: Mapping[str, Any], t: np.ndarray
) -> tuple[dict[int, np.ndarray], dict[str, np.ndarray]]:
    """The covariates that an action changes, in two forms.

    The first holds each whole column, keyed by its index among the leaves of the model with its
    parameters fixed. The second holds each column's values at the times `t`, by name.
    """
    whole, by_row, place = {}, {}, 0
    ends = np.array([np.min(data.t[..., -1]), np.max(t)])
    fixed = model.with_params({name: np.zeros(()) for name in model.slots})
    for part in jax.tree.leaves(fixed, is_leaf=covariate_table.is_table):
        # A table's columns are its first leaves, in the order of their names.
        for number, name in enumerate(
            sorted(part.columns) if covariate_table.is_table(part) else ()
        ):
            if name not in changes:
                continue
            knots, old, given = part.times, np.array(part.columns[name]), changes[name]
            if callable(given):
                new = np.broadcast_to(np.asarray(given(old), float), old.shape)
                inside = (knots >= ends[0]) & (knots <= ends[1])
                covariate_table.require_numbers(name, new[inside], knots[inside], data.calendar)
            else:
                new = part.between(*_spliced(name, (knots, old), given, data, ends), knots)
            whole[place + number], by_row[name] = new, part.between(knots, new, t)
        place += len(jax.tree.leaves(part))
    return whole, by_row


def by_row(model: Model, t: np.ndarray) -> dict[str, np.ndarray]:
    """Every covariate at the times `t`."""
    return {
        name: table.between(table.times, np.asarray(values), t)
        for table in covariate_table.tables_in(model)
        for name, values in table.columns.items()
    }
