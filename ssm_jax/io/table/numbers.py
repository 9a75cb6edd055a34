"""Parses numbers with either decimal mark, and detects missing-value codes such as -999."""

import re
from collections.abc import Iterable

import numpy as np

_PLAIN_SIGNS = str.maketrans(
    "\N{MINUS SIGN}\N{EN DASH}\N{FULLWIDTH HYPHEN-MINUS}\N{FULLWIDTH FULL STOP}\N{FULLWIDTH COMMA}"
    "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}",
    "---.,   '",
)
OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{OTHER_MARK[mark]} '])\d{{3}}(?:\1\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    digits = rf"(?:\d+|{grouped}{indian})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}


def parse(cell: str, mark: str) -> float | None:
    """The number that a cell spells if `mark` is the decimal mark, or `None`."""
    if not cell.isascii():
        cell = cell.translate(_PLAIN_SIGNS)
    if not (match := _PATTERNS[mark].fullmatch(cell)):
        return None
    return float(cell.replace(match[1] or OTHER_MARK[mark], "").replace(",", "."))


def looks_like_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


class DecimalMarks:
    """What the distinct cells of a column show about its decimal mark.

    Attributes:
        readings: For each mark, the cells that are numbers under it, and their values.
        proven: The mark that some cells need; the commoner, if some need each.
        ambiguous: A cell such as 1,234 that is a different number under each mark.
    """

    def __init__(self, cells: Iterable[str]) -> None:
        point: dict[str, float] = {}
        comma: dict[str, float] = {}
        self.ambiguous: str | None = None
        for cell in cells:
            a, b = parse(cell, "."), parse(cell, ",")
            if a is not None:
                point[cell] = a
            if b is not None:
                comma[cell] = b
            if self.ambiguous is None and a is not None and b is not None and a != b:
                self.ambiguous = cell
        self.readings = {".": point, ",": comma}
        self.proven = "," if len(comma) > len(point) else "." if point.keys() - comma else None


def likely_missing_code(values: np.ndarray) -> float | None:
    """A value such as -999 or 999.99 that stands apart from the rest, if there is one."""
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    for code, rest in ((distinct[:1], distinct[1:]), (distinct[-1:], distinct[:-1])):
        if not len(code):
            break
        text = f"{code[0]:.7g}"
        if not re.fullmatch(r"-9|-?99+(\.9+)?|-?8888+|-3276[78]|-?1e\+[23]0|9\.96921e\+36", text):
            continue
        is_long = len(text.lstrip("-")) > 2
        if len(rest) < (1 if is_long else 3):
            continue
        gap = np.abs(rest - code[0]).min()
        if gap > np.ptp(rest) * (0.25 if is_long else 2) or (text[:3] == "-99" and rest[0] >= 0):
            return float(code[0])
    return None
