"""Matches a name to a table's column, despite differences of case and spacing."""

import re
import unicodedata
from collections.abc import Iterable

from ssm_jax.errors import DataError, suggest


def words(name: object) -> list[str]:
    """A name's words in lower case. Signs that carry meaning, as in `% does`, are kept."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.findall(r"[^\s_.\-()\[\]]+", folded)


def match_column(name: str, columns: Iterable[object]) -> str:
    """The header that `name` means: itself, or the one that differs only in case or spacing.

    Spaces, `_`, `-`, `.` and brackets all count as spacing, so `jan_precip_in` finds
    `Jan Precip (in)`. If none matches, the `DataError` offers the nearest.
    """
    headers = [str(column) for column in columns]
    if name in headers:
        return name
    matches = [header for header in headers if "".join(words(header)) == "".join(words(name))]
    if not matches:
        raise DataError(f"The table has no column {name!r}. {suggest(name, headers)}", column=name)
    if matches[1:]:
        raise DataError(
            f"{name!r} could mean {' or '.join(map(repr, matches))}. Spell it exactly.", column=name
        )
    return matches[0]
