"""Finds a table's header and data among its titles, comments, units, totals and notes."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from ssm_jax.errors import DataError, DataWarning, Message, Option, warn
from ssm_jax.io.table.cells import MISSING, Line, is_comment, kind
from ssm_jax.io.table.dates import looks_like_date
from ssm_jax.io.table.limits import check_size
from ssm_jax.io.table.names import words

_MOST_ROWS_ABOVE = 1000
_TIME_WORDS = {"year", "date", "time", "month", "week", "day", "t"}
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median|overall", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"(^|,)-?\d{1,3},\d{3}(\D|$)")


class Table(NamedTuple):
    """Columns of text cells by name, and the line that each row came from."""

    columns: dict[str, Sequence[str]]
    lines: list[int]


class _Shape:
    """The columns that mostly hold numbers or dates, by which a row is told from a header."""

    def __init__(self, rows: Sequence[Line]) -> None:
        # Titles are at the top and notes at the bottom; neither has many values.
        sample = [row.cells for row in rows[:: max(1, len(rows) // 200)]]
        valued = [cells for cells in sample if any(kind(cell) == "value" for cell in cells)]
        counts = [Counter(map(kind, column)) for column in zip_longest(*valued, fillvalue="")]
        self.typed = [i for i, n in enumerate(counts) if n["value"] >= max(n["text"] - 1, 1)]
        filled = sorted(sum(map(bool, cells)) for cells in valued or sample)
        self.width = filled[len(filled) * 3 // 4]

    def count(self, row: Line, wanted: str) -> int:
        return sum(kind(row.cells[i]) == wanted for i in self.typed if i < len(row.cells))

    def has_values(self, row: Line) -> bool:
        return any(kind(row.cells[i]) == "value" for i in self.typed if i < len(row.cells))

    def is_wide(self, row: Line) -> bool:
        return 2 * sum(map(bool, row.cells)) > self.width

    def is_data(self, row: Line) -> bool:
        return self.is_wide(row) and self.count(row, "value") > self.count(row, "text")

    def could_be_header(self, row: Line) -> bool:
        return self.is_wide(row) and self.count(row, "text") > self.count(row, "value")


def find_table(
    lines: list[Line], separator: str | None, header_line: int | None, last_line: int | None
) -> Table:
    """The one table in a file's rows."""
    first, last = header_line or 1, last_line or math.inf
    lines = [row for row in lines if first <= row.number <= last and not _is_empty(row)]
    if not lines:
        raise DataError("It has nothing on those lines." if header_line else "It is empty.")
    rows = [row for row in lines if not is_comment(row.cells[0]) or row.number == header_line]
    if not any(kind(cell) == "value" for row in rows for cell in row.cells):
        # Then "#" is part of the cells, as in a site named #1.
        rows = lines
    shape = _Shape(rows)
    if header_line and rows[0].number != header_line:
        raise DataError(f"Line {header_line} is empty, so it cannot be the header.")
    header = rows[0] if header_line else _find_header(rows, lines, shape)
    body = [row for row in rows if row.number > header.number]
    if not body:
        raise DataError(f"It has a header on line {header.number}, but no rows below it.")
    body, skipped = _trim(body, shape)
    _refuse_second_table(header, body, shape)
    header = _check_widths(header, body, separator)
    if 0 not in shape.typed and rows is not lines:
        # A comment, or a site whose name begins with "#".
        below = (row for row in lines if row.number > header.number)
        hashed = [row for row in below if is_comment(row.cells[0]) and shape.is_data(row)]
        skipped += [(row, "a comment") for row in hashed[:1]]
    for row, reason in skipped:
        warn(
            f"Line {row.number} ({_quote(row)}) was left out as {reason}.",
            DataWarning,
            kind="line left out",
        )
    return Table(_columns(header, body), [row.number for row in body])


def _is_empty(row: Line) -> bool:
    if len(row.cells) == 1:
        return not row.cells[0]
    return all(cell.casefold() in MISSING for cell in row.cells)


def _quote(row: Line) -> str:
    text = ", ".join([c for c in row.cells if kind(c) == "text"] or filter(None, row.cells))
    return repr(text if len(text) <= 50 else text[:47] + "...")


def _find_header(rows: list[Line], lines: list[Line], shape: _Shape) -> Line:
    if not shape.typed:
        return next(row for row in rows if shape.is_wide(row))
    data = [i for i, row in enumerate(rows[:_MOST_ROWS_ABOVE]) if shape.is_data(row)]
    # A row such as "Location, 44.8, -110.6" is not yet the data.
    start = next((i for i in data if not shape.count(rows[i], "text")), [*data, len(rows) - 1][0])
    above, first = rows[:start], rows[start]
    if candidates := [row for row in above if shape.could_be_header(row)]:
        # Not a row of group names, which repeat or are sparse, nor one of units.
        return max(
            candidates,
            key=lambda row: (
                len(set(row.cells) - {""}) - sum(cell[:1] in "([" for cell in row.cells if cell),
                not shape.has_values(row),
                any(cell.casefold() in _TIME_WORDS for cell in row.cells),
                row.number,
            ),
        )
    # Names may be numbers themselves: the members of an ensemble, or years.
    if kind(first.cells[0]) != "value" and (0 in shape.typed or _is_axis(first)):
        return first
    for row in reversed(above):
        if shape.is_wide(row) and shape.count(row, "text") and kind(row.cells[0]) != "value":
            return row
    comments = [row for row in lines if row.number < first.number and is_comment(row.cells[0])]
    if comments:
        number, (opening, *rest) = comments[-1]
        opening = opening.lstrip("# ") or opening
        for names in ([opening, *rest], rest):
            if len(names) == len(first.cells):
                return Line(number, names)
    raise DataError(
        Message(
            f"It seems to have no header: line {first.number} is already data. Add a "
            "row of column names, or pass ",
            Option("header_line", first.number),
            " if those are the names.",
        )
    )


def _is_axis(row: Line) -> bool:
    values = [cell for cell in row.cells if kind(cell) == "value"]
    counted = values == [str(i + 1) for i in range(len(values))]
    return len(set(values)) == len(values) > 1 and (counted or all(map(is_time_label, values)))


def is_time_label(cell: str) -> bool:
    """Whether a header is a year or a date."""
    return bool(re.fullmatch(r"(1[5-9]|2[01])\d\d", cell)) or looks_like_date(cell)


def _trim(body: list[Line], shape: _Shape) -> tuple[list[Line], list[tuple[Line, str]]]:
    """The data without the rows above and below it, and those that the user should hear of."""
    start, end, skipped = 0, len(body), []
    while (
        start < end - 1 and not shape.has_values(body[start]) and shape.count(body[start], "text")
    ):
        skipped.append((body[start], "units or a note"))
        start += 1
    while end > start + 1:
        row = body[end - 1]
        label, *rest = filter(None, row.cells)
        column = row.cells.index(label)
        # "2003?" is a row with a doubtful time, not a footnote.
        is_misplaced = column in shape.typed and not label[0].isdigit()
        is_prose = is_misplaced or ":" in label or len(words(label)) > 3
        if _SUMMARY.fullmatch(label.rstrip(":")):
            if any(other.cells[column : column + 1] == [label] for other in body[: end - 1]):
                break
            skipped.append((row, "a summary of the rows above"))
        elif rest or shape.width == 1 or kind(label) != "text" or not is_prose:
            break
        end -= 1
    return body[start:end], skipped


def _refuse_second_table(header: Line, body: list[Line], shape: _Shape) -> None:
    previous = header
    for row in body[:-1]:
        if row.cells == header.cells or (
            not shape.has_values(row) and shape.count(row, "text") > 1
        ):
            raise DataError(
                Message(
                    f"A second table begins on line {row.number} ({_quote(row)}). Pass ",
                    Option("last_line", previous.number),
                    " to read the first, or ",
                    Option("header_line", row.number),
                    " to read the second.",
                )
            )
        if shape.has_values(row):
            previous = row


def _check_widths(header: Line, body: list[Line], separator: str | None) -> Line:
    """Refuse rows whose cells may have shifted. The header comes back in line with the rows."""
    width, widths = len(header.cells), {len(row.cells) for row in body}
    if separator != "," and widths == {width + 1} and any(row.cells[-1] for row in body):
        names = [row.cells[0] for row in body]
        # R writes no header over its row names.
        if names == [str(i + 1) for i in range(len(body))]:
            return Line(header.number, ["", *header.cells])
    named = max(i + 1 for i, name in enumerate(["-", *header.cells]) if name) - 1
    for row in body:
        cells = row.cells
        split = len(cells) > width and len(widths) > 1 and _SPLIT_NUMBER.search(",".join(cells))
        # Between spaces, there is no telling which cell is the absent one.
        if (
            any(cells[width:])
            or (split and separator == ",")
            or (separator == " " and len(cells) < width)
        ):
            raise DataError(
                Message(
                    f"Line {row.number} has {len(cells)} cells, but the header on line "
                    f"{header.number} has {width}. Put quotes around any cell that holds the "
                    f"separator {separator!r}, and NA in blank ones; or correct a wrong guess "
                    "with ",
                    Option("separator"),
                    " or ",
                    Option("header_line"),
                    ".",
                )
            )
    if short := next((row for row in body if len(row.cells) < named), None):
        warn(
            f"Line {short.number} has only {len(short.cells)} of {named} cells, and the rest were "
            "read as blank. Check that the file is not cut short, and that no cell is left out.",
            DataWarning,
            kind="short line",
        )
    return header


def _columns(header: Line, body: list[Line]) -> dict[str, Sequence[str]]:
    check_size(cells=len(header.cells) * len(body))
    titles = [" ".join(title.split()) for title in header.cells]
    counts = Counter(filter(None, titles))
    if repeated := [title for title, count in counts.items() if count > 1]:
        # None keeps the name, so that none is used by mistake for another.
        warn(
            f"Several columns are named {repeated[0]!r}, so each has its place added, as in "
            f"'{repeated[0]}_{titles.index(repeated[0]) + 1}'.",
            DataWarning,
            kind="repeated header",
        )
    columns: dict[str, Sequence[str]] = {}
    transposed = zip_longest(titles, *(row.cells for row in body), fillvalue="")
    for place, (title, *cells) in enumerate(transposed, 1):
        name = title if counts[title] == 1 else f"{title or 'column'}_{place}"
        while name != title and name in counts:
            name += "_"
        if title or any(cells):
            columns[name] = cells
    return columns
