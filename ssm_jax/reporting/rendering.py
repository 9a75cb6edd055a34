"""Fills the report's Jinja templates, and turns tables and plots into values that they can show.

The templates escape every string, so a user's text is never read as HTML.
"""

import base64
import io
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.plot import style

_MOST_ROWS = 60
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("ssm_jax.reporting"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def page(title: str, subtitle: str, sections: Mapping[str, Markup | None]) -> str:
    """The whole document, from its sections by heading. Those that are `None` are left out."""
    present = {heading: body for heading, body in sections.items() if body}
    template = _TEMPLATES.get_template("page.html")
    return template.render(title=title, subtitle=subtitle, sections=present)


def section(macro: str, /, **values: Any) -> Markup:
    """The HTML that one macro of `templates/sections.html` makes of some values."""
    return getattr(_TEMPLATES.get_template("sections.html").module, macro)(**values)


class Table(NamedTuple):
    """A table as text. Each of `rows` is its labels and its cells; a long table has only some."""

    index_names: list[str]
    columns: list[str]
    rows: list[tuple[list[str], list[str]]]
    total_rows: int


def table(
    frame: pd.DataFrame, formats: Mapping[Any, Callable] | None = None, most: int = _MOST_ROWS
) -> Table:
    """The first `most` rows of a frame. `formats` says how to write some of its columns."""
    writers, rows = [(formats or {}).get(column) for column in frame.columns], []
    for labels, *values in frame[:most].itertuples(name=None):
        labels = labels if frame.index.nlevels > 1 else (labels,)
        rows.append((list(map(describe, labels)), list(map(_cell, values, writers))))
    index_names = [str(name or "") for name in frame.index.names]
    return Table(index_names, list(map(describe, frame.columns)), rows, len(frame))


def _cell(value: Any, write: Callable[[Any], str] | None) -> str:
    if pd.isna(value):
        return ""
    if write:
        return write(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    return style.number(float(value)) if isinstance(value, numbers.Real) else describe(value)


def picture(draw: Callable[..., Any], *arguments: Any) -> str:
    """What `draw(*arguments, ax=...)` plots, as the data URL of an SVG image."""
    import matplotlib

    figure, svg = style.figure(5.6, 3.4), io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "ssm-jax"}
    with warnings.catch_warnings(), matplotlib.rc_context(settings):
        # The browser sets the labels, so Matplotlib's own font need not have the characters.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(*arguments, ax=figure.subplots())
        style.save(figure, svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
