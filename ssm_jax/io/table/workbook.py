"""Reads one sheet of an xlsx workbook as rows of text cells."""

import datetime
import decimal
import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from ssm_jax.errors import DataError, DataWarning, Message, Option, suggest, warn
from ssm_jax.io.table.cells import Line, kind
from ssm_jax.io.table.limits import check_size

_UNCOMPUTED_FORMULA = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(<v ?/>|<v></v>|</c>)')


def read_workbook(content: bytes, sheet: str | None) -> list[Line]:
    """The rows of the named sheet, or of the first visible one that holds numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(size=sum(member.file_size for member in archive.infolist()))
            sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            uncomputed = any(map(_UNCOMPUTED_FORMULA.search, sheets))
        with warnings.catch_warnings():
            # About styles and extensions, which do not touch the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            rows = _rows(_choose_sheet(content, sheet))
    except (DataError, DataWarning, ImportError):
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell layer.
        raise DataError(
            f"It is not an xlsx workbook that can be read ({error}). Save it again as xlsx or CSV."
        ) from error
    if uncomputed:
        warn(
            "The workbook has formulas whose values were never computed, and they read as blank. "
            "Open it in a spreadsheet and save it again.",
            DataWarning,
            kind="formulas",
        )
    return rows


def _choose_sheet(content: bytes, name: str | None) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        # Many writers record a wrong size, which would cut the table short.
        sheet.reset_dimensions()
    if name is not None:
        if name not in book.sheetnames:
            raise DataError(
                f"It has no sheet {name!r}. {suggest(name, book.sheetnames)}",
                value=name,
                option="sheet",
            )
        return book[name]
    used = [s for s in book.worksheets if s.sheet_state == "visible" and _has_numbers(s)]
    if used[1:]:
        warn(
            Message(
                f"The workbook has numbers in {', '.join(repr(sheet.title) for sheet in used)}, "
                "and the first was read. Choose one with ",
                Option("sheet", used[0].title),
                ".",
            ),
            DataWarning,
            kind="several sheets",
        )
    return (used or book.worksheets)[0]


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet is more than notes: near its top, two rows hold a number or a date."""
    top = itertools.islice(sheet.values, 200)
    return sum(any(kind(_as_text(value)) == "value" for value in row) for row in top) > 1


def _rows(sheet: Any) -> list[Line]:
    rows, cells = [], 0
    for number, values in enumerate(sheet.values, 1):
        check_size(rows=number, cells=(cells := cells + len(values)))
        rows.append(Line(number, [_as_text(value) for value in values]))
    width = max((len(row.cells) for row in rows), default=0)
    check_size(cells=width * len(rows))
    return [Line(number, row + [""] * (width - len(row))) for number, row in rows]


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        # With no decimal mark, a true number cannot be mistaken: 1.234 is written 1234e-3.
        sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
        exact = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return str(int(value)) if value.is_integer() else exact
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
