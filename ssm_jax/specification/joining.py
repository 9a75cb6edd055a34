"""Splitting a table into a series for each site, with the columns of any joined tables."""

from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars.calendar import Calendar, describe
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, DataWarning, Message, Option, warn
from ssm_jax.specification.options import Options
from ssm_jax.specification.series import Series
from ssm_jax.specification.site_messages import at_site
from ssm_jax.specification.tables import Table, as_text


def series_of(options: Options, tables: list[Table], old: Series) -> Series:
    """Each site's whole table. With a saved fit, the sites are those of `old`."""
    if not tables:
        return old
    table, *others = tables
    names = [None] if table.sites is None else list(table.sites.unique())
    if old and table.sites is not None and (new := [name for name in names if name not in old]):
        lacking = f"The saved fit lacks {len(new)} of the table's sites, such as {new[0]}."
        warn(lacking, DataWarning, kind="new sites")
    common = None if old else _common_calendar(options, table)
    found: Series = {}
    for name in old or names:
        frame = table.of(name)
        with at_site(options, name):
            if old and not len(frame):
                found[name] = old[name]
                continue
            like = common and common.by_unit([str(name)])[0][0]
            found[name] = (
                old[name].with_frame(frame) if old else _data(frame, options, options.step, like)
            )
            for other in others:
                found[name] = _with_columns_of(found[name], other, name, options)
    return found


def _data(
    frame: pd.DataFrame, options: Options, step: Any = None, like: Calendar | None = None
) -> Data:
    """If a time is repeated, the error names a column that may tell its rows apart."""
    time = options.time_column
    try:
        return Data(frame, time, step=step, _like=like)
    except DataError as error:
        if error.time is None or not frame.duplicated(time).any():
            raise
        keys = [n for n in frame if not frame.duplicated([time, n]).any()]
        keys = [n for n in keys if 2 * frame[n].nunique() <= len(frame) and n not in options.count]
        if not keys:
            advice = Message(" To pick out rows, pass ", Option("where", {"COLUMN": "VALUE"}), ".")
            raise error.advised(advice) from None
        name = keys[0]
        one = Option("where", {name: as_text(frame[name].iloc[0])})
        is_week = "week" in name.casefold()
        remedy = Option("week", name) if is_week else Message(Option("site", name), ", or ", one)
        raise error.advised(Message(f" Its rows differ in {name!r}: try ", remedy, ".")) from None


def _common_calendar(options: Options, table: Table) -> Calendar | None:
    """One step for all sites: a site that was seldom counted does not show its own."""
    if options.calendar and not options.step:
        return Calendar(7.0, code=options.calendar)
    if options.step or table.sites is None:
        return None
    time, site = options.time_column, f"{options.time_column} site"
    pairs = pd.DataFrame({time: table.frame[time], site: table.sites}).drop_duplicates()
    return Data(pairs, time, site=site).calendar


def _with_columns_of(data: Data, table: Table, site: str | None, options: Options) -> Data:
    """A further table's columns, on the table's own grid, from its first time on."""
    time, calendar = data.time, data.calendar
    frame = table.of(site)
    try:
        if not len(frame):
            raise DataError("It has no rows for this site.")
        labels = _data(frame, options).to_frame()[time]
        if (labels.dtype.kind == "M") != (calendar.origin is not None):
            raise DataError(
                f"Its times, such as {describe(labels[0])}, are not of the same kind as the "
                f"table's, such as {describe(data.times[0])}."
            )
        t = calendar.numbers(frame[time])
        slots = calendar.slots(t, data.t[0]) if calendar.step else t
        later = slots > -0.05
        if (np.abs(slots - slots.round())[later] > 0.05).any() or pd.Index(slots).has_duplicates:
            raise DataError(
                Message(
                    f"Its times fall between those of the table, such as {describe(data.times[0])}"
                    ". Give it one row for each of those, or set the step with ",
                    *(Option("step"), "."),
                )
            )
        if not (later & (t <= data.t[-1] + 1e-9)).any():
            raise DataError(
                f"It has no {time} from {describe(data.times[0])} to {describe(data.times[-1])}."
            )
    except DataError as error:
        raise error.prefixed(Message(Option("join", table.name), ": ")) from None
    own = data.to_frame()
    rows = slots[later].round().astype(int)
    further = frame[later].drop(columns=time).set_axis(rows)
    own = own.set_axis(calendar.slots(calendar.numbers(own[time]), data.t[0]).round().astype(int))
    both = own.join(further, how="outer")
    both[time] = both[time].fillna(
        pd.Series(
            calendar.labels(calendar.after(data.t[0], both.index.to_numpy()), time), both.index
        )
    )
    return data.with_frame(both)
