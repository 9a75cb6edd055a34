"""The errors and warnings that the library raises in the user's terms."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path


class DataError(ValueError):
    """A table, an input or a file cannot be used as it stands."""


class ModelError(ValueError):
    """A model is malformed, or cannot be served by the method that was asked for."""


class ReliabilityWarning(UserWarning):
    """A result came out, but there is a reason to doubt it."""


class DataWarning(UserWarning):
    """A table was read, but something in it looks unintended."""


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn, pointing at the first line outside this package."""

    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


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
