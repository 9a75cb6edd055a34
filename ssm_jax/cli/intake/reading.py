"""From files to sheets: pick the rows, and find the times, the sites and the flags' columns."""

import argparse
import contextlib
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_jax.cli import saved
from ssm_jax.cli.arguments import TABLE_OPTIONS, changed
from ssm_jax.cli.intake import times
from ssm_jax.core.calendars import weeks
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, Message, message_of, suggest
from ssm_jax.io.table import match_column, read_table
from ssm_jax.io.table.layout import is_time_label


class Sheet(NamedTuple):
    """A file's chosen rows, with its times in one column, and each row's site if it has them."""

    file: str
    frame: pd.DataFrame
    sites: pd.Series | None

    def of(self, site: str | None) -> pd.DataFrame:
        return self.frame if self.sites is None else self.frame[self.sites == site]


def sheets_of(
    flags: argparse.Namespace, old: Data | None, notes: list[str]
) -> tuple[argparse.Namespace, list[Sheet]]:
    """The table and those joined to it, and the flags with columns spelt as those spell them."""
    if not flags.table:
        return _matched(flags, [*old.columns] if old else [], is_new=False), []
    options = {name: getattr(flags, name) for name in TABLE_OPTIONS}
    frame = read_table(flags.table, _text=flags.site, **options)
    frame = saved.respelt(frame, old) if old else frame
    with _advised(frame):
        frame = _chosen(frame, flags.where, notes, must_apply=not old)
        parts = flags.parts or times.parts_of(frame, flags, notes)
        # A table of plans may leave out the sites, and an update's may not.
        sites = _sites(frame, flags.site, must_apply=not old or flags.command == "update")
        form = frame.attrs.get("date_forms", {}).get(times.name_of(parts))
        if old and old.calendar.origin is None and old.time in frame.select_dtypes("number"):
            calendar = None  # Whatever these numbers look like, they were fitted as numbers.
        else:
            frame, calendar = _dated(frame, parts, sites, flags.calendar, notes)
    if flags.calendar and not calendar and not old:
        raise DataError("--calendar goes with numbered weeks: give their column with --week.")
    names = [name for typed in flags.site for name in _found(typed, frame)] or flags.site
    flags = changed(flags, time=times.name_of(parts), parts=parts, site=names, date_form=form)
    flags = changed(flags, calendar=calendar or flags.calendar)
    sheets = [Sheet(flags.table, frame.drop(columns=names, errors="ignore"), sites)]
    for file in flags.join:
        sheets.append(_further(file, flags, {c for s in sheets for c in s.frame}, notes))
    headers = [*old.columns] if old else [c for sheet in sheets for c in sheet.frame]
    with _advised(frame):
        return _matched(flags, list(dict.fromkeys(headers)), is_new=not old), sheets


def _found(name: str, frame: pd.DataFrame) -> list[str]:
    try:
        return [match_column(name, frame.columns)]
    except DataError:
        return []


@contextlib.contextmanager
def _advised(frame: pd.DataFrame) -> Iterator[None]:
    """A column may be lacking because the times run across the table."""
    try:
        yield
    except DataError as error:
        across = [name for name in frame if is_time_label(name)]
        if len(across) < 3 or error.column is None or error.column in frame:
            raise
        time = "year" if across[0].isdigit() else "date"
        advice = f" Its {time}s run across: pass --times-across count --time {time} --count count."
        raise extended(error, advice, "times_across") from None


def extended(error: DataError, advice: str, option: str) -> DataError:
    """The same error, with the flag that settles it."""
    longer = DataError(Message(message_of(error), advice))
    vars(longer).update(vars(error) | {"option": option})
    return longer


def _chosen(
    frame: pd.DataFrame, where: Sequence[Sequence[str]], notes: list[str], must_apply: bool
) -> pd.DataFrame:
    """Values of one column are alternatives. Different columns, and exclusions, must all hold."""
    wanted: dict[str, Any] = {}
    keep = pd.Series(True, frame.index)
    for typed, value in where:
        name = typed.removesuffix("!").strip()
        for column in [match_column(name, frame.columns)] if must_apply else _found(name, frame):
            if not (matches := _equal(frame[column], value)).any() and must_apply:
                values = frame[column].dropna().map(as_text).unique()
                raise DataError(
                    f"--where: no row has {column} {value!r}. {suggest(value, values)}",
                    column=column,
                    value=value,
                )
            if typed.endswith("!"):
                keep &= ~matches
            else:
                wanted[column] = wanted.get(column, False) | matches
    for matches in wanted.values():
        keep &= matches
    if where and must_apply:
        if not keep.any():
            raise DataError("No row meets every --where.")
        notes.append(f"--where keeps {keep.sum():,} of the table's {len(frame):,} rows.")
    return frame[keep]


def as_text(cell: Any) -> str:
    """A cell as it is typed in a flag."""
    return f"{cell:.15g}" if isinstance(cell, float) else describe(cell)


def _equal(column: pd.Series, value: str) -> pd.Series:
    """The cells written so; or, if there are none, those that differ only in case or as numbers."""
    text = column.map(as_text, na_action="ignore").fillna("NA").astype(str)
    for matches in (text == value, text.str.casefold() == value.casefold()):
        if matches.any():
            return matches
    return pd.to_numeric(text, errors="coerce") == pd.to_numeric(value, errors="coerce")


def _sites(frame: pd.DataFrame, typed: Sequence[str], must_apply: bool) -> pd.Series | None:
    if not typed or not (must_apply or all(_found(name, frame) for name in typed)):
        return None
    columns = [frame[match_column(name, frame.columns)] for name in typed]
    for column in (each for each in columns if each.isna().any()):
        raise DataError(
            f"Column {column.name!r} is blank in row {column.isna().idxmax() + 1}. Name that site, "
            f'or leave such rows out with --where "{column.name}!=NA".',
            column=str(column.name),
        )
    names = zip(*(column.map(as_text) for column in columns), strict=True)
    return pd.Series([" / ".join(name) for name in names], frame.index)


def _dated(
    frame: pd.DataFrame, parts: dict[str, str], sites: Any, calendar: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    parts = {role: match_column(name, frame.columns) for role, name in parts.items()}
    groups = np.zeros(len(frame)) if sites is None else sites.to_numpy()
    column, calendar = times.joined(frame, parts, groups, calendar, notes)
    return frame.assign(**{times.name_of(parts): column}), calendar


def read_beside(file: str, flags: argparse.Namespace) -> Sheet:
    """A file other than the table, with its times in a column named as the table's is."""
    try:
        frame = read_table(file, missing=flags.missing, _text=flags.site)
    except DataError:
        # Only now: this file may be written in another way than the table.
        settled = {name: getattr(flags, name) for name in ("missing", "decimal", "date_order")}
        frame = read_table(file, _text=flags.site, **settled)
    try:
        frame = _chosen(frame, flags.where, [], must_apply=False)
        sites = _sites(frame, flags.site, must_apply=False)
        frame = frame.drop(columns=[name for each in flags.site for name in _found(each, frame)])
        parts = {role: _found(name, frame) for role, name in flags.parts.items()}
        if all(parts.values()):
            own = {role: names[0] for role, names in parts.items()}
        else:
            own = {"time": [*frame.select_dtypes("datetime"), frame.columns[0]][0]}
        frame, time = _dated(frame, own, sites, flags.calendar, [])[0], times.name_of(own)
    except DataError as error:
        raise error.prefixed(f"{Path(file).name}: ") from None
    column = frame[time]
    if (calendar := flags.calendar) and column.dtype.kind == "M" and column.notna().all():
        column = column.map(lambda day: weeks.date_of(*weeks.week_of(day, calendar), calendar))
    frame = frame.drop(columns=[*own.values(), flags.time], errors="ignore")
    return Sheet(file, frame.assign(**{flags.time: column}), sites)


def _further(file: str, flags: argparse.Namespace, taken: set[str], notes: list[str]) -> Sheet:
    sheet, taken = read_beside(file, flags), taken - {flags.time}
    names = {name: f"{Path(file).stem}.{name}" for name in sheet.frame if name in taken}
    on = " and ".join([flags.time, *(flags.site if sheet.sites is not None else [])])
    renamed = (
        f" Where its names are taken they change, as to {min(names.values())}." if names else ""
    )
    notes.append(f"{Path(file).name} is joined on {on}.{renamed}")
    return sheet._replace(frame=sheet.frame.rename(columns=names))


def _matched(flags: argparse.Namespace, headers: list[str], is_new: bool) -> argparse.Namespace:
    def spelt(names: Sequence[str]) -> list[str]:
        return [match_column(name, headers) for name in names]

    found: dict[str, Any] = {}
    for flag in ("ensemble", "fill"):
        found[flag] = [(match_column(name, headers), value) for name, value in getattr(flags, flag)]
        if len(dict(found[flag])) < len(found[flag]):
            raise DataError(f"--{flag} is given twice for one column.")
    if not is_new:
        return changed(flags, **found)
    found |= {"count": spelt(flags.count), "sd": spelt(flags.sd)}
    found["limits"] = [spelt(pair) for pair in flags.limits]
    found["driver"] = list(dict.fromkeys(spelt(flags.driver)))
    found["removals"] = flags.removals and match_column(flags.removals, headers)
    found["catch"] = flags.catch and match_column(flags.catch, headers)
    cvs = zip(itertools.cycle(flags.cv), found["count"], strict=False)
    found["cv"] = spelt([name.replace("{}", count) for name, count in cvs])
    roles = [("time", flags.time), *(("count", name) for name in found["count"])]
    roles += [("sd", name) for name in dict.fromkeys(found["sd"])]
    roles += [("limits", name) for pair in found["limits"] for name in pair]
    roles += [("removals", found["removals"])] * bool(flags.removals)
    roles += [("catch", found["catch"])] * bool(flags.catch)
    roles += [("cv", name) for name in dict.fromkeys(found["cv"])]
    # The time itself is a fair driver: it gives a trend.
    roles += [("driver", name) for name in found["driver"] if name != flags.time]
    for (flag, column), (other, again) in itertools.combinations(roles, 2):
        if column == again:
            raise DataError(f"Column {column!r} cannot be both --{flag} and --{other}.")
    return changed(flags, **found)
