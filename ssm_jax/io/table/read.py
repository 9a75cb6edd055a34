"""The function `ssm.read_table`, which reads a file of any supported format as a DataFrame."""

import gzip
import io
import zlib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from ssm_jax.errors import DataError, DataWarning, Message, Option, require_count, suggest, warn
from ssm_jax.io.table import dates, limits, numbers
from ssm_jax.io.table.cells import kind
from ssm_jax.io.table.columns import Column, convert
from ssm_jax.io.table.layout import Table, find_table, is_time_label
from ssm_jax.io.table.names import words
from ssm_jax.io.table.text import read_text
from ssm_jax.io.table.workbook import read_workbook


def read_table(
    path: str | PathLike[str],
    *,
    missing: str | float | Iterable[str | float] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    times_across: str | None = None,
    header_line: int | None = None,
    last_line: int | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    _text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, as people save them.

    The format, encoding, separator, header, decimal mark and dates are found from the content.
    Where the meaning is in doubt, a `DataError` or `DataWarning` names the cell and the option that
    settles it. Rows keep their order, headers their case, and codes such as `01` stay text.

    Args:
        path: The file, which may be gzipped.
        missing: Codes for a missing value, such as -999, besides blank, NA, N/A, "-" and ".".
            An empty list says that values which look like codes are real.
        decimal: The decimal mark, `"."` or `","`. The other one then separates thousands.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 03/04/20.
        times_across: For a table with a column for each year or date, a name for the values. The
            result has a row for each cell, and a `year` or `date` column.
        header_line: The line of the column names, counted from 1.
        last_line: The last line to read.
        sheet: The name of a workbook's sheet.
        separator: The character between cells; `" "` is any run of spaces.
        encoding: The text's encoding, such as `"cp1250"`.
    """
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    _check_options(decimal, date_order, separator, header_line, last_line)
    codes = [missing] if isinstance(missing, str) or np.isscalar(missing) else missing
    spelled = [] if codes is None else [str(code).strip() for code in codes]  # type: ignore[union-attr]
    path = Path(path).expanduser()
    try:
        content, typed = _content(path), None
        if content.startswith(b"PAR1"):
            typed = _read_parquet(content)
            table = _text_columns(typed)
        else:
            if content.startswith(b"PK\x03\x04"):
                lines = read_workbook(content, sheet)
            else:
                lines, separator = read_text(content, encoding, separator)
            table = find_table(lines, separator, header_line, last_line)
        text = {"".join(words(name)) for name in _text}
        columns = [
            Column(name, cells, table.lines, spelled, "".join(words(name)) in text)
            for name, cells in table.columns.items()
        ]
        converted = convert(columns, separator, decimal, date_order)
        frame = pd.DataFrame(converted) if typed is None else typed.assign(**converted)
        frame = _without_codes(frame, spelled, decimal)
        if codes is None or spelled:
            _warn_of_codes(frame, table.lines)
        frame.attrs["date_forms"] = {column.name: column.form for column in columns if column.form}
        return _long_form(frame, times_across, date_order)
    except DataError as error:
        raise error.prefixed(f"{path.name}: ") from error.__cause__


def _check_options(
    decimal: str | None,
    date_order: str | None,
    separator: str | None,
    header_line: int | None,
    last_line: int | None,
) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if date_order not in (None, *dates.ORDERS):
        raise ValueError(f'date_order must be "dmy", "mdy" or "ymd", not {date_order!r}.')
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f'separator must be one character, or "tab", not {separator!r}.')
    if header_line is not None:
        require_count("header_line", header_line)
    if last_line is not None:
        require_count("last_line", last_line, (header_line or 1) + 1)


def _content(path: Path) -> bytes:
    try:
        limits.check_size(size=path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(limits.MAX_BYTES + 1)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_BYTES + 1)
    except FileNotFoundError:
        beside = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
        hint = f" {suggest(path.name, beside)}" if beside else ""
        raise DataError(f"There is no such file in {path.parent.absolute()}.{hint}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(
            f"It cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from None
    limits.check_size(size=len(content))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("It is an old xls workbook, or has a password. Save it as xlsx or CSV.")
    return content


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        rows = file.metadata.num_rows
        limits.check_size(rows=rows, cells=rows * file.metadata.num_columns)
        frame = file.read().to_pandas(date_as_object=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"It is a damaged or unfinished Parquet file ({error})") from error
    frame = frame.reset_index(
        drop=not any(name and name not in frame for name in frame.index.names)
    )
    return frame.rename(columns=lambda name: " ".join(str(name).split()))


def _text_columns(frame: pd.DataFrame) -> Table:
    columns = {
        name: column.fillna("").str.strip().tolist()
        for name, column in frame.items()
        if pd.api.types.infer_dtype(column) == "string"
    }
    return Table(columns, list(range(1, len(frame) + 1)))


def _without_codes(frame: pd.DataFrame, codes: list[str], decimal: str | None) -> pd.DataFrame:
    """Blank the codes by value, so that -999 also finds -999.0."""
    parsed = (numbers.parse(code, ".") or numbers.parse(code, decimal or ",") for code in codes)
    values = [value for value in parsed if value is not None]
    for name, column in frame.items():
        if values and column.dtype.kind in "iufO":
            # A code stored in float32 is not quite the number that was typed.
            stored = np.array(values, np.float32) if column.dtype == np.float32 else values
            frame[name] = column.mask(column.isin(stored))
    return frame


def _warn_of_codes(frame: pd.DataFrame, lines: list[int]) -> None:
    places: dict[str, list[tuple[int, str]]] = {}
    for name, column in frame.select_dtypes("number", exclude="timedelta").items():
        values = column.to_numpy(float, na_value=np.nan)
        infinite = values[np.isinf(values)]
        code = infinite[0] if len(infinite) else numbers.likely_missing_code(values)
        if code is not None:
            line = lines[int(np.argmax(values == code))]
            places.setdefault(f"{code:.7g}", []).append((line, name))
    for text, found in places.items():
        line, name = min(found, key=lambda place: place[0])
        warn(
            Message(
                f"Column {name!r} has {text} on line {line}, which looks like a code for a "
                "missing value, but was read as a number. If it is a code, pass ",
                Option("missing", text),
                ".",
            ),
            DataWarning,
            kind="missing-value code",
        )


def _long_form(frame: pd.DataFrame, values: str | None, date_order: str | None) -> pd.DataFrame:
    """With `values`, the long form of a table whose times run across."""
    times = [name for name in frame if is_time_label(name)]
    labels = [name for name in frame if name not in times]
    if values is None:
        # Times down and years across is an ensemble of past years.
        has_times = (
            labels and kind(str(frame[labels[0]].iloc[0])) == "value" if len(frame) else True
        )
        if len(times) > max(len(labels), 2) and not has_times:
            warn(
                Message(
                    f"The years or dates run across this table, from {times[0]} to {times[-1]}. "
                    "Pass ",
                    Option("times_across", "count"),
                    ' to get a row for each, with the values named "count".',
                ),
                DataWarning,
                kind="times across",
            )
        return frame
    option = Option("times_across")
    if not times:
        raise DataError(Message("No header is a year or a date, so ", option, " does not apply."))
    time = "year" if all(name.isdigit() for name in times) else "date"
    if clash := {time, values} & set(labels) or {time} & {values}:
        name = clash.pop()
        raise DataError(Message(option, f" would make two columns named {name!r}."), column=name)
    header = Column("the header", times, [1] * len(times), ())
    parsed = convert([header], None, ".", date_order)[header.name]
    long = frame[labels].loc[frame.index.repeat(len(times))].reset_index(drop=True)
    long[time] = np.tile(parsed.to_numpy(), len(frame))
    long[values] = frame[times].to_numpy().ravel()
    long.attrs["date_forms"] = {time: header.form}
    return long
