"""Decodes a CSV or other delimited text file, finds its separator and splits it into cells."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator

import charset_normalizer

from ssm_jax.errors import DataError, DataWarning, Message, Option, warn
from ssm_jax.io.table.cells import Line, is_comment, kind
from ssm_jax.io.table.limits import check_size

# A table has too few letters to tell code pages apart: left to choose among all of them, the
# library misreads half of the tables in cp1252, and some in UTF-8.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_SEPARATORS = ("\t", ";", "|", ",")
_ACCENTED_WORD = r"\w{0,20}[^\W\x00-\x7f]\w{0,20}"
_WESTERN = Option("encoding", "cp1252")
_NOT_TEXT = Message(
    "It is not a table in text, xlsx or Parquet, or it is cut short, or its encoding is unusual. "
    "Save it as CSV in UTF-8, or name its encoding, as in ",
    Option("encoding", "cp932"),
    " or ",
    Option("encoding", "utf-16-le"),
    ".",
)


def read_text(
    content: bytes, encoding: str | None, separator: str | None
) -> tuple[list[Line], str]:
    """The rows of a delimited file, and its separator."""
    text = _decode_as(content, encoding) if encoding else _decode(content)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    check_size(rows=text.count("\n"))
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\1*', lines[0], re.IGNORECASE):
        lines[0], separator = "", separator or declared[1]
    separator = separator or _find_separator(lines)
    if separator != " ":
        check_size(cells=text.count(separator))
    return _split(lines, separator), separator


def _decode(content: bytes) -> str:
    # With no sample of text to judge, the library takes the first encoding that fits every byte.
    match = charset_normalizer.from_bytes(
        content, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if match is None or "\0" in (text := str(match)):
        raise DataError(_NOT_TEXT)
    if match.encoding == "cp1252" and (word := re.search(_ACCENTED_WORD, text)):
        warn(
            Message(
                f"The file is not UTF-8, so it was read as cp1252, which gives {word[0]!r}. If "
                "that is wrong, name its code page, such as cp1250 or cp1251; if right, ",
                _WESTERN,
                " says so.",
            ),
            DataWarning,
            kind="guessed encoding",
        )
    return text


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        text = content.decode(encoding)
    except LookupError:
        raise DataError(
            Message(Option("encoding", encoding), " is unknown. Try ", _WESTERN, "."),
            value=encoding,
        ) from None
    except UnicodeDecodeError as error:
        raise DataError(
            Message(
                f"Byte {error.start:,} is not valid {encoding}. The file is cut short, or needs "
                "another encoding, such as ",
                _WESTERN,
                ".",
            )
        ) from None
    if "\0" in text:
        raise DataError(_NOT_TEXT)
    return text


def _find_separator(lines: list[str]) -> str:
    """The separator that leaves the most characters in numbers and dates."""
    ends = lines if len(lines) <= 200 else lines[:100] + lines[-100:]
    sample = [line[:2000] for line in ends if line.strip()]
    if len(plain := [line for line in sample if not is_comment(line)]) > 1:
        sample = plain

    def score(separator: str) -> tuple[int, int]:
        rows = [next(_reader([line], separator)) for line in sample]
        split = [row for row in rows if len(row) > 1]
        cells = (cell.strip() for row in split for cell in row)
        return sum(len(cell) for cell in cells if kind(cell) == "value"), len(split)

    best = max(_SEPARATORS, key=score)
    if score(best)[1] <= len(sample) / 2 and score(" ")[0] > score(best)[0]:
        return " "
    return best


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _split(lines: list[str], separator: str) -> list[Line]:
    # A quotation mark in a comment must not open a cell.
    lines = [
        (line.replace('"', "") if line.count('"') % 2 and is_comment(line) else line) + "\n"
        for line in lines
    ]
    reader, rows, start = _reader(lines, separator), [], 0
    try:
        for cells in reader:
            end = reader.line_num  # type: ignore[attr-defined]
            if end > start + 1:
                _check_quoted_line_breaks(lines[start:end], len(cells), separator)
            rows.append(Line(start + 1, [cell.strip() for cell in cells]))
            start = end
    except csv.Error:
        raise DataError(
            f'Line {start + 1} has a cell that runs on, as after a quotation mark (") that is not '
            "closed. Close it or remove it."
        ) from None
    return rows


def _check_quoted_line_breaks(lines: list[str], width: int, separator: str) -> None:
    """Raise `csv.Error` if a row of several lines has more likely swallowed other rows."""
    list(_reader(lines, separator, strict=True))
    for line in lines[1:]:
        cells = line.split(separator)
        if len(cells) == width > 1 and kind(cells[0].strip()) == "value":
            raise csv.Error
