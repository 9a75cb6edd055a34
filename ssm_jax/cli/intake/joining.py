"""From sheets to series: a table for each site, with the columns of any further files."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.cli.intake.reading import Sheet, as_text, extended
from ssm_jax.cli.site_messages import about
from ssm_jax.cli.sites import Series
from ssm_jax.core.calendars.calendar import Calendar, describe
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, DataWarning, warn


def series_of(flags: argparse.Namespace, sheets: list[Sheet], old: Series) -> Series:
    """Each site's whole table. With a saved fit, the sites are those of `old`."""
    if not sheets:
        return old
    table, *others = sheets
    names = [None] if table.sites is None else list(table.sites.unique())
    if old and table.sites is not None and (new := [name for name in names if name not in old]):
        warn(f"The saved fit lacks {len(new)} of the table's sites, such as {new[0]}.", DataWarning)
    frames = {name: table.of(name) for name in old or names}
    steps = {} if old else _common_step(flags, table)
    found: Series = {}
    for name, frame in frames.items():
        with about(flags, name):
            if old and not len(frame):
                found[name] = old[name]
                continue
            own = {
                key: x.by_unit([name])[0][0] if key == "_like" else x for key, x in steps.items()
            }
            found[name] = old[name].with_frame(frame) if old else _data(frame, flags, own)
            for other in others:
                found[name] = _with_columns_of(found[name], other, name, flags)
    return found


def _data(frame: pd.DataFrame, flags: argparse.Namespace, steps: Mapping[str, Any]) -> Data:
    try:
        return Data(frame, flags.time, **steps)
    except DataError as error:
        if error.time is None or not frame.duplicated(flags.time).any():
            raise
        apart = [n for n in frame if not frame.duplicated([flags.time, n]).any()]
        apart = [n for n in apart if 2 * frame[n].nunique() <= len(frame) and n not in flags.count]
        if not apart:
            raise extended(
                error, " To pick out rows, pass --where COLUMN=VALUE.", "where"
            ) from None
        name = apart[0]
        advice = f'--site "{name}", or --where "{name}={as_text(frame[name].iloc[0])}"'
        advice = f'--week "{name}"' if "week" in name.casefold() else advice
        raise extended(error, f" Its rows differ in {name!r}: try {advice}.", "site") from None


def _common_step(flags: argparse.Namespace, table: Sheet) -> dict[str, Any]:
    """One step for all sites: a site that was seldom counted does not show its own."""
    if flags.calendar and not flags.step:
        return {"_like": Calendar(7.0, code=flags.calendar)}
    if flags.step or table.sites is None:
        return {"step": flags.step}
    times = pd.DataFrame({"time": table.frame[flags.time], "site": table.sites}).drop_duplicates()
    named = times.set_axis([flags.time, site := f"{flags.time} site"], axis=1)
    return {"_like": Data(named, flags.time, site=site).calendar}


def _with_columns_of(data: Data, sheet: Sheet, site: str | None, flags: argparse.Namespace) -> Data:
    """A further table's columns, on the table's own grid, from its first time on."""
    file, time, calendar = Path(sheet.file).name, data.time, data.calendar
    frame = sheet.of(site)
    try:
        if not len(frame):
            raise DataError("It has no rows for this site.")
        labels = _data(frame, flags, {}).to_frame()[time]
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
                f"Its times fall between those of the table, such as {describe(data.times[0])}. "
                "Give it one row for each of those, or set the step with --step."
            )
        if not (later & (t <= data.t[-1] + 1e-9)).any():
            raise DataError(
                f"It has no {time} from {describe(data.times[0])} to {describe(data.times[-1])}."
            )
    except DataError as error:
        raise error.prefixed(f"--join {file}: ") from None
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
