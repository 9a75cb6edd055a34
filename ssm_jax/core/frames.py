"""Converts a user's table, from pandas, Polars or Arrow, to a checked pandas DataFrame."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import pandas as pd

from ssm_jax.errors import DataError, DataWarning, suggest, warn

# A mapping from names to columns, or any table that Narwhals reads.
Table: TypeAlias = Any
SEPARATOR = " / "


def as_pandas(value: Any) -> Any:
    """A table or a column in pandas' own types. Anything else is left as it is."""
    if isinstance(value, pd.DataFrame):
        if not any(map(_is_arrow_backed, value.dtypes)):
            return value
        return pd.concat([as_pandas(column) for _, column in value.items()], axis=1)
    if isinstance(value, pd.Series):
        if not _is_arrow_backed(value.dtype):
            return value
        return value.array.__arrow_array__().to_pandas().set_axis(value.index).rename(value.name)
    found = nw.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    return found.to_pandas() if isinstance(found, nw.DataFrame | nw.Series) else value


def _is_arrow_backed(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype)


def as_series(values: Any) -> pd.Series:
    """One column of any library, as a pandas Series that is not categorical."""
    column = as_pandas(pd.Series(as_pandas(values)))
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return column.astype(object).infer_objects() if is_categorical else column


def tidy(table: Table, time: str, site: str | Sequence[str] | None) -> tuple[pd.DataFrame, Any]:
    """A frame with text headers and no blank time or site, and the name of its site column.

    Several site columns become one, whose name and cells are theirs joined by `SEPARATOR`.
    """
    if isinstance(table, str | os.PathLike):
        raise DataError(f"ssm.Data takes a table, not a path: use ssm.read_table({str(table)!r}).")
    table = as_pandas(table)
    if isinstance(table, dict):
        table = {name: as_pandas(column) for name, column in table.items()}
    frame, parts = pd.DataFrame(table), [site] if isinstance(site, str) else list(site or ())
    if isinstance(site, str) and site not in [*frame, *frame.index.names]:
        is_joined = {*site.split(SEPARATOR)} <= {*frame, *frame.index.names}
        parts = site.split(SEPARATOR) if is_joined else parts
    if any(name not in frame and name in frame.index.names for name in (time, *parts)):
        frame = frame.reset_index()
    frame = as_pandas(frame.rename(columns=str).reset_index(drop=True))
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns are named {twice!r}.", column=twice)
    for name in (time, *parts):
        if name not in frame:
            raise DataError(
                f"The table has no column {name!r}. {suggest(name, frame.columns)}", column=name
            )
        if frame[name].isna().any():
            raise DataError(
                f"Column {name!r} is blank in row {frame[name].isna().argmax() + 1}.", column=name
            )
    if not len(frame):
        raise DataError("The table has no rows.")
    for part in parts:
        _warn_of_misspelt(frame, part, [time, *(other for other in parts if other != part)])
    name = SEPARATOR.join(parts)
    if len(parts) > 1:
        frame = frame.drop(columns=parts).assign(**{name: _joined(frame[parts], name)})
    return frame, name or None


def _warn_of_misspelt(frame: pd.DataFrame, site: str, keys: list[str]) -> None:
    """Warn of site names that look alike and never share a time: they may be one site."""
    names = pd.Series([name for name in frame[site].unique() if isinstance(name, str)], dtype=str)
    plain = names.str.normalize("NFKC").str.casefold().str.split().str.join(" ").str.rstrip(".,;")
    if not (is_alike := plain.duplicated(keep=False)).any():
        return
    rows = frame[frame[site].isin(names[is_alike])]
    for _, own in rows.groupby(rows[site].map(dict(zip(names, plain, strict=True))), observed=True):
        if not own.duplicated(keys).any():
            spelt = " and ".join(map(repr, own[site].unique()))
            warn(
                f"Column {site!r} has {spelt}, which are read as different sites. "
                "If they are one, spell them alike.",
                DataWarning,
                kind="site spelling",
            )
            return


def _joined(parts: pd.DataFrame, name: str) -> Any:
    codes, distinct = pd.MultiIndex.from_frame(parts).factorize()
    names = pd.Index([SEPARATOR.join(map(str, each)) for each in distinct])
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise DataError(f"Two sites would both be named {twice!r}. Rename one.", column=name)
    return names[codes]
