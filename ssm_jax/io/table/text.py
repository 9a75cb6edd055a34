"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator

from ssm_jax.errors import DataError, DataWarning, Message, Option, warn
from ssm_jax.io.table.cells import Line, is_comment, kind
from ssm_jax.io.table.limits import check_size

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = ("\t", ";", "|", ",")
_WESTERN = Option("encoding", "cp1252")


def read_text(
    content: bytes, encoding: str | None, separator: str | None
) -> tuple[list[Line], str]:
    """The rows of a delimited file, and its separator."""
    text = _decode(content, encoding).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise DataError("It is not a table in text, xlsx or Parquet. Save it as one of those.")
    text = unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    check_size(rows=text.count("\n"))
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\1*', lines[0], re.IGNORECASE):
        lines[0], separator = "", separator or declared[1]
    separator = separator or _find_separator(lines)
    if separator != " ":
        check_size(cells=text.count(separator))
    return _split(lines, separator), separator


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((e for mark, e in _MARKS.items() if content.startswith(mark)), None)
    head = content[:1000]
    if not encoding and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(
            Message(Option("encoding", encoding), " is unknown. Try ", _WESTERN, "."),
            value=encoding,
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                Message(
                    f"Byte {error.start:,} is not valid {encoding}. The file is cut short, or "
                    "needs another encoding, such as ",
                    _WESTERN,
                    ".",
                )
            ) from None
    return _decode_code_page(content)


def _decode_code_page(content: bytes) -> str:
    if b"\0" in content:
        return content.decode("latin-1")
    encoding = "cp1252"
    # Western text has its accents one or two at a time, too few for a detector to go on.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        from charset_normalizer import from_bytes

        foreign = [line for line in content[:1_000_000].splitlines() if not line.isascii()]
        best = from_bytes(b"\n".join(foreign)).best()
        encoding = best.encoding if best else encoding
    text = content.decode(encoding, errors="replace")
    if word := re.search(r"\w{0,20}[^\W\x00-\x7f]\w{0,20}", text):
        warn(
            Message(
                f"The file is not UTF-8, so it was read as {encoding}, which gives {word[0]!r}. "
                "If that is wrong, name its code page; if right, ",
                Option("encoding", encoding),
                " says so.",
            ),
            DataWarning,
        )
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
