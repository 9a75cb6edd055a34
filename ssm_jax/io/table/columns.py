"""Converts columns of text to numbers or dates, and raises an error where they are ambiguous."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars import weeks
from ssm_jax.errors import DataError, Message, Option
from ssm_jax.io.table import dates, numbers
from ssm_jax.io.table.cells import MISSING
from ssm_jax.io.table.names import words

# Under these words, 01 is a number.
_TIME_WORDS = {"year", "month", "week", "epiweek", "day", "doy", "hour", "time", "date", "t"}
_TIME_WORDS |= {"yr", "yy", "mo", "mon", "mm", "wk", "dd"}


class Column:
    """One column's cells. Each distinct cell is read once."""

    def __init__(
        self,
        name: str,
        cells: Sequence[str],
        lines: Sequence[int],
        missing: Collection[str],
        is_text: bool = False,
    ) -> None:
        self.name, self._lines = name, lines
        self._codes, distinct = pd.factorize(np.array(cells, dtype=object))
        self._distinct: list[str] = distinct.tolist()
        # As a site's name, NA is Namibia.
        blank = {""} if is_text else MISSING | {code.casefold() for code in missing}
        self.present = [cell for cell in self._distinct if cell.casefold() not in blank]
        self.numerals = numbers.DecimalMarks(self.present)
        readable = max(map(len, self.numerals.readings.values()))
        self.is_text = is_text or self._holds_codes()
        self.is_numeric = not self.is_text and 2 * readable >= len(self.present)
        # How its dates were written: in which order, or as "weeks".
        self.form: str | None = None

    def _holds_codes(self) -> bool:
        """Whether its numbers are all plain digits, and some would lose a leading zero."""
        digits = self.numerals.readings["."].keys() | self.numerals.readings[","].keys()
        padded = any(cell[0] == "0" and len(cell) > 1 for cell in digits)
        return padded and all(map(str.isdigit, digits)) and not _TIME_WORDS & {*words(self.name)}

    def where(self, cell: str) -> str:
        line = self._lines[int(np.argmax(self._codes == self._distinct.index(cell)))]
        return f"Column {self.name!r} has {cell!r} on line {line}"

    def filled(self, values: dict[str, Any], dtype: Any) -> pd.Series:
        """The column with `values` in place of its cells; the others stay text, or are missing."""
        known = {cell: cell for cell in self.present} | values
        distinct = pd.Series([known.get(cell, np.nan) for cell in self._distinct], dtype=dtype)
        return distinct.take(self._codes).reset_index(drop=True)


def convert(
    columns: Sequence[Column], separator: str | None, decimal: str | None, date_order: str | None
) -> dict[str, pd.Series]:
    """Each column as numbers, dates or text. What one column proves settles doubt in another."""
    marks = {c.numerals.proven for c in columns if c.is_numeric and c.numerals.proven}
    readings = {
        column.name: {} if column.is_text else dates.readings(column.present, date_order)
        for column in columns
        if not column.is_numeric
    }
    orders = {next(iter(found)) for found in readings.values() if len(found) == 1} - {"ymd"}
    converted = {}
    for column in columns:
        if column.is_numeric:
            converted[column.name] = _numbers(column, decimal or _mark(column, marks, separator))
        elif found := readings[column.name]:
            converted[column.name] = _dates(column, found, orders)
        else:
            converted[column.name] = column.filled({}, None)
    return converted


def _mark(column: Column, proven_in_table: set[str], separator: str | None) -> str:
    cell, proven = column.numerals.ambiguous, column.numerals.proven
    # Against the rest of the table, one mistyped 1,23 must not turn every 1,234 into a fraction.
    is_disputed = len(proven_in_table) > 1 and (proven, separator) != (".", ",")
    if cell is None or (proven and not is_disputed):
        return proven or "."
    if proven_in_table == {"."}:
        return "."
    points_only = not any("," in cell for cell in column.present)
    if proven_in_table == {","} and not (points_only and separator == ","):
        return ","
    # 1.234 is a decimal, unless the file looks continental or the column also has 987.
    among_counts = any(re.fullmatch(r"\d{2,3}", cell) for cell in column.present)
    is_usual = separator == "," or (separator != ";" and not among_counts)
    if points_only and is_usual and not proven_in_table:
        return "."
    point, comma = (column.numerals.readings[mark][cell] for mark in ".,")
    raise DataError(
        Message(
            f"{column.where(cell)}, and the table does not settle what that means. Pass ",
            Option("decimal", "."),
            f" if it is {point:g}, or ",
            Option("decimal", ","),
            f" if it is {comma:g}.",
        ),
        column=column.name,
        value=cell,
    )


def _numbers(column: Column, mark: str) -> pd.Series:
    values = column.numerals.readings[mark]
    if len(values) < len(column.present):
        # The numbers are still read, so that ssm.Data can name the cell that is not one.
        return column.filled(values, object)
    if found := dates.from_numbers(column.name, words(column.name), values):
        return column.filled(found, "datetime64[us]")
    series = column.filled(values, float)
    is_whole = (series == series.round()) & (series.abs() < 2**53)
    return series.astype(np.int64) if is_whole.all() else series


def _dates(column: Column, readings: dict[str, dates.Dates], proven: set[str]) -> pd.Series:
    if len(proven) == 1 and proven <= readings.keys():
        readings = {order: readings[order] for order in proven}
    found, *rivals = readings.values()
    if rivals:
        cell = next(c for c in column.present if any(r.get(c) != found.get(c) for r in rivals))
        choices = (
            Message(
                ", or " if place else "Pass ",
                Option("date_order", order),
                " if it is ",
                f"{each[cell].day} {each[cell]:%B %Y}" if cell in each else "a mistake",
            )
            for place, (order, each) in enumerate(readings.items())
        )
        doubt = f"{column.where(cell)}, and no other date shows which part is the day. "
        raise DataError(Message(doubt, *choices, "."), column=column.name, value=cell)
    dates.warn_of_guessed_century(column.name, found)
    found = dates.with_zone(found)
    column.form = "weeks" if all(map(weeks.parse, found)) else next(iter(readings))
    if len(found) < len(column.present):
        # ssm.Data reads this spelling, and names the cell that is not a date.
        spelled = {cell: str(date).removesuffix(" 00:00:00") for cell, date in found.items()}
        return column.filled(spelled, None)
    zone = next(iter(found.values())).tzinfo
    return column.filled(found, pd.DatetimeTZDtype("us", zone) if zone else "datetime64[us]")
