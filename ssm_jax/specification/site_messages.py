"""Notes, warnings and errors of many sites: each names its site, and each kind is told once."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.errors import DataError, DataWarning, Message, ReliabilityWarning, message_of
from ssm_jax.specification.options import Options

LibraryWarning = ReliabilityWarning | DataWarning


@contextlib.contextmanager
def held_back() -> Iterator[list[LibraryWarning]]:
    """Gather the library's warnings in a list, which is filled on leaving. Others are shown."""
    found: list[LibraryWarning] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            for kind in (ReliabilityWarning, DataWarning):
                warnings.simplefilter("always", kind)
            yield found
    finally:
        for each in caught:
            if not isinstance(each.message, LibraryWarning):
                warnings.showwarning(each.message, each.category, each.filename, each.lineno)
            elif str(each.message) not in map(str, found):
                found.append(each.message)


def grouped(by_site: Mapping[Any, Sequence[str | Warning]], site_column: str) -> list[Message]:
    """A line for each kind of message about each column: the first site's, and the others' names.

    Text that has no kind is grouped only with the same text.
    """
    groups: dict[Hashable, dict[str, Message]] = {}
    for site, messages in by_site.items():
        for message in (Message(message_of(each)) for each in messages):
            kind = (message.kind, message.column) if message.kind else message
            groups.setdefault(kind, {}).setdefault(site, message)
    lines = []
    for group in groups.values():
        (first, message), *rest = group.items()
        if len(group) == len(by_site) and all(text == message for _, text in rest):
            lines.append(Message(message, sites=tuple(group)))
        else:
            others = describe_all([site for site, _ in rest], "sites") if rest else ""
            parts = f"{site_column} {first}: ", message, f" Likewise at {others}." * bool(rest)
            lines.append(Message(*parts, sites=tuple(group)))
    return lines


@contextlib.contextmanager
def at_site(options: Options, site: str | None) -> Iterator[None]:
    """Let errors say at which site they arose."""
    try:
        yield
    except DataError as error:
        if site is None:
            raise
        error.site = site
        raise error.prefixed(f"{options.site_column} {site}: ") from error.__cause__
