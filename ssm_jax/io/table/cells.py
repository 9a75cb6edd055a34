"""Classifies a cell of text as missing, as a number or date, or as other text."""

import functools
from typing import Literal, NamedTuple

from ssm_jax.io.table import dates, numbers

# Not "none" or "nil", which in a count may mean zero.
MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "-", "--", ".", "..", "?"]
) | {"\N{EN DASH}", "\N{EM DASH}"}


class Line(NamedTuple):
    """A row's cells, trimmed, with its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]


@functools.lru_cache(maxsize=4096)
def kind(cell: str) -> Literal["missing", "value", "text"]:
    """Numbers and dates are values."""
    if cell.casefold() in MISSING:
        return "missing"
    return "value" if numbers.looks_like_number(cell) or dates.looks_like_date(cell) else "text"


def is_comment(text: str) -> bool:
    """Whether a line, or its first cell, begins a comment and not a spreadsheet's error."""
    errors = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?")
    return text.lstrip().startswith(("#", "```")) and not text.lstrip().startswith(errors)
