"""The errors and warnings that the library raises in the user's terms."""

import dataclasses
import difflib
import inspect
import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self


@dataclasses.dataclass(frozen=True)
class Option:
    """An argument that a message names, perhaps with a value to give it."""

    name: str
    value: Any = None

    def __str__(self) -> str:
        written = (
            "" if self.value is None else json.dumps(self.value, ensure_ascii=False, default=str)
        )
        return f"{self.name}={written}"


@dataclasses.dataclass(frozen=True)
class Call:
    """A public function that a message names."""

    name: str

    def __str__(self) -> str:
        return f"ssm.{self.name}"


@dataclasses.dataclass(frozen=True)
class InPython:
    """Advice that only a caller in Python can follow, and what anyone else is told."""

    text: str
    otherwise: str = ""

    def __str__(self) -> str:
        return str(self.text)


class SavedText(str):
    """The text of a `Message` that has lost its parts in a file."""


Part = str | Option | Call | InPython


class Message(str):
    """Text for Python that keeps its parts, so that the command line can word them its own way.

    It serves as an error's text, a warning or a doubt. An f-string or `+` would lose the parts, so
    extend one by making it a part of another. It takes any field that it lacks from its parts; a
    `ReliabilityWarning` describes them.
    """

    parts: tuple[Part, ...]
    kind: str | None
    column: str | None
    sites: tuple[str, ...]

    def __new__(
        cls,
        *parts: Part,
        kind: str | None = None,
        column: str | None = None,
        sites: Iterable[str] = (),
    ) -> Self:
        def first(field: str) -> Any:
            inner = (getattr(part, field) for part in parts if isinstance(part, Message))
            return next(filter(None, inner), None)

        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts, message.sites = parts, tuple(sites) or first("sites") or ()
        message.kind, message.column = kind or first("kind"), column or first("column")
        return message


def message_of(raised: BaseException | str) -> str:
    """The text of an error or a warning, with its parts if it has any."""
    if not isinstance(raised, BaseException):
        return raised
    text = str(raised)
    return next((each for each in raised.args if isinstance(each, Message) and each == text), text)


def _first_option(part: object) -> str | None:
    if isinstance(part, InPython):
        return _first_option(part.text)
    if isinstance(part, Message):
        return next(filter(None, map(_first_option, part.parts)), None)
    return part.name if isinstance(part, Option) else None


class _ErrorWithFacts(ValueError):
    def __init__(
        self,
        *args: object,
        column: str | None = None,
        time: Any = None,
        site: str | None = None,
        value: Any = None,
        option: str | None = None,
    ) -> None:
        super().__init__(*args)
        self.column, self.time, self.site, self.value = column, time, site, value
        self.option = option or next(filter(None, map(_first_option, args)), None)

    def prefixed(self, context: str) -> Self:
        """The same error and facts, with some words put before its text."""
        error = type(self)(Message(context, message_of(self)))
        vars(error).update(vars(self))
        return error

    def advised(self, advice: Message) -> Self:
        """The same error and facts, followed by advice that names the option which settles it."""
        error = type(self)(Message(message_of(self), advice))
        vars(error).update(vars(self) | {"option": _first_option(advice)})
        return error


class DataError(_ErrorWithFacts):
    """A table, an input or a file cannot be used as it stands.

    Each attribute is `None` where it is not known or does not apply.

    Attributes:
        column: The name of the column or input at fault.
        time: The label of the time at fault.
        site: The name of the site at fault.
        value: The value at fault.
        option: The name of the argument that would settle it, such as `"decimal"`.
    """


class ModelError(_ErrorWithFacts):
    """A model is malformed, or cannot be served by the method that was asked for.

    It has the attributes of a `DataError`.
    """


class _WarningWithFacts(UserWarning):
    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        message = Message(message_of(self))
        self.kind, self.column, self.sites = message.kind, message.column, message.sites


class ReliabilityWarning(_WarningWithFacts):
    """A result came out, but there is a reason to doubt it.

    Attributes:
        kind: A few words that all warnings of the same cause share, such as `"divergences"`.
        column: The column that it concerns, or `None`.
        sites: The series that it concerns, if it sums up the warnings of several.
    """


class DataWarning(_WarningWithFacts):
    """A table was read, but something in it looks unintended.

    It has the attributes of a `ReliabilityWarning`.
    """


def warn(message: str, category: type[Warning] = ReliabilityWarning, **fields: Any) -> None:
    """Warn with the `fields` of a `Message`, pointing at the first line outside this package."""
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(Message(message, **fields), category, stacklevel=level)


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    if nearest := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "There are none."
    return "There are: " + ", ".join(map(repr, names[:12])) + (", ..." if names[12:] else ".")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse a size argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
