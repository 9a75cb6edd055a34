"""HTML in which every string is text unless it was made here."""

import base64
import html
import io
import numbers
import warnings
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.plot import style

_MOST_ROWS = 60
# The page runs nothing and fetches nothing, and the browser is told to hold it to that.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    """Finished HTML."""


def _joined(content: Any) -> str:
    if isinstance(content, list | tuple):
        return "".join(map(_joined, content))
    return content if isinstance(content, Markup) else html.escape(str(content))


def tag(name: str, /, *content: Any, **attributes: str) -> Markup:
    """An element. Write the attribute `class` as `class_`."""
    pairs = "".join(f' {k.rstrip("_")}="{html.escape(v)}"' for k, v in attributes.items())
    end = "" if name in ("img", "meta", "link") else f"{_joined(content)}</{name}>"
    return Markup(f"<{name}{pairs}>{end}")


def bullets(sentences: Any, **attributes: str) -> Markup:
    """A list, or nothing if it would be empty."""
    items = [tag("li", sentence) for sentence in sentences]
    return tag("ul", items, **attributes) if items else Markup()


def _cell(value: Any, written: Callable[[Any], str] | None) -> str:
    if pd.isna(value):
        return ""
    if written:
        return written(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    return style.number(float(value)) if isinstance(value, numbers.Real) else describe(value)


def row(*parts: Any) -> Markup:
    """Parts side by side, or on a narrow screen one below another."""
    return tag("div", *parts, class_="row")


def table(
    frame: pd.DataFrame, formats: Mapping[Any, Callable] | None = None, most: int = _MOST_ROWS
) -> Markup:
    """A table that scrolls sideways on a narrow screen. A long one is cut, and says so."""
    shown, formats = frame[:most], formats or {}
    head = [tag("th", name or "", class_="label") for name in frame.index.names]
    head += [tag("th", describe(column), scope="col") for column in frame.columns]
    rows = []
    for labels, *values in shown.itertuples(name=None):
        labels = labels if frame.index.nlevels > 1 else (labels,)
        cells = [tag("th", describe(label), scope="row", class_="label") for label in labels]
        cells += [tag("td", _cell(v, formats.get(c))) for c, v in zip(shown, values, strict=True)]
        rows.append(tag("tr", cells))
    whole = tag("table", tag("thead", tag("tr", head)), tag("tbody", rows))
    cut = [note(f"The first {most} of {len(frame):,} rows.")] * (len(frame) > most)
    return tag("div", whole, cut, class_="scroll", tabindex="0")


def note(text: str) -> Markup:
    """A remark in small type."""
    return tag("p", text, class_="note")


def picture(draw: Callable[..., Any], caption: str) -> Markup:
    """A figure that `draw(ax=...)` fills. Its labels are set by the browser, in any script."""
    import matplotlib

    figure, svg = style.figure(5.6, 3.4), io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "ssm-jax"}
    with warnings.catch_warnings(), matplotlib.rc_context(settings):
        # The browser sets the labels, so Matplotlib's own font need not have the characters.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(ax=figure.subplots())
        style.save(figure, svg, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return tag("figure", tag("img", src=source, alt=caption), tag("figcaption", caption))


def page(title: str, subtitle: str, sections: Mapping[str, list]) -> str:
    """A whole document, with a list of its sections."""
    sheet = (resources.files("ssm_jax.reporting") / "report.css").read_text("utf-8")
    anchors = {heading: heading.lower().replace(" ", "-") for heading in sections}
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("link", rel="icon", href="data:,"),
        tag("style", Markup(sheet)),
    ]
    links = tag("nav", [tag("a", heading, href=f"#{to}") for heading, to in anchors.items()])
    header = tag("header", tag("h1", title), tag("p", subtitle), links)
    main = [tag("section", tag("h2", h), body, id=anchors[h]) for h, body in sections.items()]
    body = tag("body", header, tag("main", main))
    return f"<!doctype html>\n{tag('html', tag('head', head), body, lang='en')}\n"
