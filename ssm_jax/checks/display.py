"""The base class that prints the result of a model check, in a terminal and in a notebook."""

import abc
import html
from collections.abc import Mapping, Sequence

import pandas as pd

# A p-value this near 0 or 1 is remarked on.
TAIL = 0.025
_MOST_ROWS, _MOST_REMARKS = 60, 12


class Shown(abc.ABC):
    """A result that shows as a title, a table and some sentences."""

    @abc.abstractmethod
    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]: ...

    def __repr__(self) -> str:
        title, table, remarks = self._shown()
        text = table.to_string(float_format=_number, max_rows=_MOST_ROWS)
        return "\n".join([title, text, *_shortened(remarks)])

    def _repr_html_(self) -> str:
        title, table, remarks = self._shown()
        first, *rest = (f"<p>{html.escape(line)}</p>" for line in [title, *_shortened(remarks)])
        return "".join([first, table.to_html(float_format=_number, max_rows=_MOST_ROWS), *rest])


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def _shortened(remarks: Sequence[str]) -> list[str]:
    more = len(remarks) - _MOST_REMARKS
    return [*remarks[:_MOST_REMARKS], *([f"And {more} more."] if more > 0 else [])]


def left_out(skipped: Mapping[str, str]) -> list[str]:
    """A sentence for each stream that a check could not use."""
    return [f"Stream {stream!r} is left out. {why}" for stream, why in skipped.items()]
