"""Tables written in many forms come back the same, or draw a question that an option settles."""

import contextlib
import csv
import io
import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from ssm_jax import DataError
from ssm_jax.io.table import match_column, read_table

DATE_FORMATS = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%d %b %Y": None,
    "%B %d, %Y": None,
    "%d-%b-%y": None,
    "%Y-%m-%d %H:%M:%S": None,
    "%d/%m/%Y": "dmy",
    "%d.%m.%y": "dmy",
    "%m/%d/%Y": "mdy",
}


def one_of(*choices):
    return st.sampled_from(choices)


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, step = draw(st.integers(2, 30)), draw(one_of("year", "D", "7D", "MS"))
    start = pd.Timestamp("1990-01-01") + pd.Timedelta(days=int(rng.integers(10_000)))
    counts = rng.integers(0, 10 ** draw(st.integers(1, 7)), rows).astype(float)
    counts[1:][rng.random(rows - 1) < 0.2] = np.nan
    frame = pd.DataFrame(
        {
            "time": np.arange(rows) + start.year
            if step == "year"
            else pd.date_range(start, periods=rows, freq=step),
            "bird_count": counts,
            "rain_mm": rng.normal(0, 10 ** draw(st.integers(0, 4)), rows).round(rng.integers(5)),
            "site": rng.choice(["North", "Lake, east", "a; b", 'the "old" one'], rows),
        }
    )
    columns = draw(st.permutations(list(frame)))
    return frame[columns].iloc[rng.permutation(rows)].reset_index(drop=True)


@st.composite
def saved_as_text(draw, frame):
    """The bytes of a file, and the options that say how it was written."""
    decimal, date_format = draw(one_of(".", ",")), draw(one_of(*DATE_FORMATS))
    group = draw(one_of("", " ", "\xa0", "'", "," if decimal == "." else "."))
    blank = draw(one_of("", "NA", "N/A", "-", ".", "NaN"))

    def spell(value):
        if isinstance(value, pd.Timestamp):
            return value.strftime(date_format)
        if not isinstance(value, float):
            return str(value)
        marks = str.maketrans({",": group, ".": decimal})
        return blank if np.isnan(value) else f"{value:,}".removesuffix(".0").translate(marks)

    style = draw(one_of(str, str.upper, " {} ".format, lambda n: n.replace("_", " ").title()))
    rows = [[style(name) for name in frame]]
    rows += [list(map(spell, row)) for row in frame.itertuples(index=False)]
    if draw(st.booleans()):
        rows.insert(draw(st.integers(1, len(rows))), [""] * draw(one_of(0, 4)))
    if draw(st.booleans()):
        rows = [[*row, ""] for row in rows]
    above = draw(one_of([], [["Birds, 1990-2020"], []], [["# Counted at dawn"]], [["Rows", "12"]]))
    csv.writer(
        text := io.StringIO(),
        delimiter=draw(one_of(",", ";", "\t", "|")),
        quoting=draw(one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)),
        lineterminator=draw(one_of("\n", "\r\n", "\r")),
    ).writerows(above + rows)
    encoding = draw(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    options = {"decimal": decimal, "date_order": DATE_FORMATS[date_format]}
    return text.getvalue().encode(encoding), options


def assert_same(found, frame):
    assert found.shape == frame.shape
    for name in frame:
        pd.testing.assert_series_equal(
            found[match_column(name, found.columns)].rename(name),
            frame[name],
            check_dtype=False,
            check_exact=True,
        )


@settings(max_examples=300)
@given(frame=tables(), data=st.data())
def test_text_comes_back_or_asks(tmp_path, frame, data):
    content, truth = data.draw(saved_as_text(frame))
    (path := tmp_path / "table.txt").write_bytes(content)
    options = {"missing": []}
    while True:
        try:
            return assert_same(read_table(path, **options), frame)
        except DataError as error:
            asked = {k: v for k, v in truth.items() if f'{k}="{v}"' in str(error)}
            assert asked.keys() - options.keys(), error
            options |= asked


@given(frame=tables(), form=one_of("xlsx", "parquet"))
def test_typed_formats_come_back_without_a_question(tmp_path, frame, form):
    path = tmp_path / f"table.{form}"
    (frame.to_excel if form == "xlsx" else frame.to_parquet)(path, index=False)
    assert_same(read_table(path, missing=[]), frame)


@settings(max_examples=400)
@given(
    st.lists(
        one_of(*',,,;\t\n\n\n "#-.1', "year", "Total", "2001", "1,234", "3/4/20", "Jan-20", "é"),
        max_size=30,
    ),
    one_of(None, "n"),
)
def test_any_text_gives_a_table_or_a_data_error(tmp_path, pieces, times_across):
    (path := tmp_path / "table.csv").write_text("".join(pieces), "utf-8")
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(DataError):
        assert not read_table(path, times_across=times_across).empty
