"""Reading the tables that the options name: their rows, times, sites and columns."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssm_jax.core import frames
from ssm_jax.core.calendars import weeks
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, Message, Option, suggest
from ssm_jax.io.table import match_column, read_table
from ssm_jax.io.table.layout import is_time_label
from ssm_jax.specification import time_columns
from ssm_jax.specification.options import READING, Options, column_of, is_path


class Table(NamedTuple):
    """A table's chosen rows, with its times in one column, and each row's site if it has them."""

    name: str
    frame: pd.DataFrame
    sites: pd.Series | None

    def of(self, site: str | None) -> pd.DataFrame:
        return self.frame if self.sites is None else self.frame[self.sites == site]


def tables_of(options: Options, old: Data | None, notes: list[str]) -> tuple[Options, list[Table]]:
    """The table and those joined to it, and the options with columns spelt as those spell them."""
    if options.table is None:
        return _matched(options, [*old.columns] if old else [], is_new=False), []
    frame = _read(options.table, options, READING)
    frame = _respelt(frame, old) if old else frame
    with _advising_times_across(frame):
        frame = _chosen(frame, options, notes, must_apply=not old)
        parts = options.time_parts or time_columns.parts_of(frame, options, notes)
        # A table of plans may leave out the sites, and an update's may not.
        sites = _sites(frame, options.site, must_apply=not old or options.update)
        form = frame.attrs.get("date_forms", {}).get(column_of(parts))
        if old and old.calendar.origin is None and old.time in frame.select_dtypes("number"):
            calendar = None  # Whatever these numbers look like, they were fitted as numbers.
        else:
            frame, calendar = _dated(frame, parts, sites, options.calendar, notes)
    if options.calendar and not calendar and not old:
        advice = " goes with numbered weeks: give their column with "
        raise DataError(Message(Option("calendar"), advice, Option("week"), "."))
    names = [name for typed in options.site for name in _found(typed, frame)] or options.site
    options = options.but(time_parts=parts, site=names, date_form=form)
    options = options.but(calendar=calendar or options.calendar)
    tables = [Table(name_of(options.table), frame.drop(columns=names, errors="ignore"), sites)]
    for source in options.join:
        tables.append(_joined(source, options, {c for t in tables for c in t.frame}, notes))
    headers = [*old.columns] if old else [c for table in tables for c in table.frame]
    with _advising_times_across(frame):
        return _matched(options, list(dict.fromkeys(headers)), is_new=not old), tables


def name_of(source: Any) -> str:
    """What messages call a file or a frame."""
    return Path(source).name if is_path(source) else "table"


def _read(source: Any, options: Options, reading: Sequence[str]) -> pd.DataFrame:
    if is_path(source):
        return read_table(source, _text=options.site, **{n: getattr(options, n) for n in reading})
    frame = pd.DataFrame(frames.as_pandas(source))
    return frame.reset_index(drop=not any(frame.index.names)).rename(columns=str)


def _respelt(frame: pd.DataFrame, data: Data) -> pd.DataFrame:
    """A table with its headers spelt as those of the fitted one were."""
    names = {old: new for new in (data.time, *data.columns) for old in _found(new, frame)}
    return frame.rename(columns={old: new for old, new in names.items() if new not in frame})


def _found(name: str, frame: pd.DataFrame) -> list[str]:
    try:
        return [match_column(name, frame.columns)]
    except DataError:
        return []


@contextlib.contextmanager
def _advising_times_across(frame: pd.DataFrame) -> Iterator[None]:
    """A column may be lacking because the times run across the table."""
    try:
        yield
    except DataError as error:
        across = [name for name in frame if is_time_label(name)]
        if len(across) < 3 or error.column is None or error.column in frame:
            raise
        time = "year" if across[0].isdigit() else "date"
        advice = Message(
            f" Its {time}s run across: pass ",
            *(Option("times_across", "count"), ", ", Option("time", time), " and "),
            *(Option("count", "count"), "."),
        )
        raise error.advised(advice) from None


def _chosen(
    frame: pd.DataFrame, options: Options, notes: list[str], must_apply: bool
) -> pd.DataFrame:
    """Values of one column are alternatives. Different columns, and exclusions, must all hold."""

    def matching(name: str) -> Iterator[pd.Series]:
        by_column: dict[str, Any] = {}
        for typed, values in getattr(options, name).items():
            columns = [match_column(typed, frame.columns)] if must_apply else _found(typed, frame)
            for column, value in itertools.product(columns, map(as_text, values)):
                if not (matches := _equal(frame[column], value)).any() and must_apply:
                    present = frame[column].dropna().map(as_text).unique()
                    found = f": no row has {column} {value!r}. {suggest(value, present)}"
                    raise DataError(Message(Option(name), found), column=column, value=value)
                by_column[column] = by_column.get(column, False) | matches
        yield from by_column.values()

    keep = pd.Series(True, frame.index)
    for matches in [*matching("where"), *(~each for each in matching("exclude"))]:
        keep &= matches
    if (options.where or options.exclude) and must_apply:
        option = Option("where" if options.where else "exclude")
        if not keep.any():
            raise DataError(Message("No row meets every ", option, "."))
        notes.append(Message(option, f" keeps {keep.sum():,} of the table's {len(frame):,} rows."))
    return frame[keep]


def as_text(cell: Any) -> str:
    """A cell as it is typed in an option."""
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
            Message(
                f"Column {column.name!r} is blank in row {column.isna().idxmax() + 1}. Name that "
                "site, or leave such rows out with ",
                *(Option("exclude", {column.name: "NA"}), "."),
            ),
            column=str(column.name),
        )
    names = zip(*(column.map(as_text) for column in columns), strict=True)
    return pd.Series([" / ".join(name) for name in names], frame.index)


def _dated(
    frame: pd.DataFrame,
    parts: Mapping[str, str],
    sites: Any,
    calendar: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, str | None]:
    parts = {role: match_column(name, frame.columns) for role, name in parts.items()}
    groups = np.zeros(len(frame)) if sites is None else sites.to_numpy()
    column, calendar = time_columns.joined(frame, parts, groups, calendar, notes)
    return frame.assign(**{column_of(parts): column}), calendar


def read_beside(source: Any, options: Options) -> Table:
    """A table other than the main one, with its times in a column named as the main one's is."""
    try:
        frame = _read(source, options, ["missing"])
    except DataError:
        # Only now: this file may be written in another way than the main one.
        frame = _read(source, options, ["missing", "decimal", "date_order"])
    try:
        frame = _chosen(frame, options, [], must_apply=False)
        sites = _sites(frame, options.site, must_apply=False)
        frame = frame.drop(columns=[name for each in options.site for name in _found(each, frame)])
        parts = {role: _found(name, frame) for role, name in options.time_parts.items()}
        if all(parts.values()):
            own = {role: names[0] for role, names in parts.items()}
        else:
            own = {"time": [*frame.select_dtypes("datetime"), frame.columns[0]][0]}
        frame, time = _dated(frame, own, sites, options.calendar, [])[0], column_of(own)
    except DataError as error:
        raise error.prefixed(f"{name_of(source)}: ") from None
    column = frame[time]
    if (calendar := options.calendar) and column.dtype.kind == "M" and column.notna().all():
        column = column.map(lambda day: weeks.date_of(*weeks.week_of(day, calendar), calendar))
    frame = frame.drop(columns=[*own.values(), options.time_column], errors="ignore")
    return Table(name_of(source), frame.assign(**{options.time_column: column}), sites)


def _joined(source: Any, options: Options, taken: set[str], notes: list[str]) -> Table:
    table, taken = read_beside(source, options), taken - {options.time_column}
    names = {name: f"{Path(table.name).stem}.{name}" for name in table.frame if name in taken}
    on = " and ".join([options.time_column, *(options.site if table.sites is not None else [])])
    renamed = (
        f" Where its names are taken they change, as to {min(names.values())}." if names else ""
    )
    notes.append(f"{table.name} is joined on {on}.{renamed}")
    return table._replace(frame=table.frame.rename(columns=names))


def _matched(options: Options, headers: list[str], is_new: bool) -> Options:
    def spelt(names: Sequence[str]) -> list[str]:
        return [match_column(name, headers) for name in names]

    found: dict[str, Any] = {}
    for name in ("ensemble", "fill"):
        given = getattr(options, name)
        found[name] = dict(zip(spelt(list(given)), given.values(), strict=True))
        if len(found[name]) < len(given):
            raise DataError(Message(Option(name), " is given twice for one column."))
    if not is_new:
        return options.but(**found)
    found |= {"count": spelt(options.count), "sd": spelt(options.sd)}
    found["limits"] = [spelt(pair) for pair in options.limits]
    found["driver"] = list(dict.fromkeys(spelt(options.driver)))
    found["removals"] = options.removals and match_column(options.removals, headers)
    found["catch"] = options.catch and match_column(options.catch, headers)
    cvs = zip(itertools.cycle(options.cv), found["count"], strict=False)
    found["cv"] = spelt([name.replace("{}", count) for name, count in cvs])
    roles = [("time", options.time_column), *(("count", name) for name in found["count"])]
    roles += [("sd", name) for name in dict.fromkeys(found["sd"])]
    roles += [("limits", name) for pair in found["limits"] for name in pair]
    roles += [("removals", found["removals"])] * bool(options.removals)
    roles += [("catch", found["catch"])] * bool(options.catch)
    roles += [("cv", name) for name in dict.fromkeys(found["cv"])]
    # The time itself is a fair driver: it gives a trend.
    roles += [("driver", name) for name in found["driver"] if name != options.time_column]
    for (role, column), (other, again) in itertools.combinations(roles, 2):
        if column == again:
            raise DataError(
                Message(
                    f"Column {column!r} cannot be both ", Option(role), " and ", Option(other), "."
                )
            )
    return options.but(**found)
