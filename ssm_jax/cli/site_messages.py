"""The messages of many sites: each says where it arose, and each kind is told once."""

import argparse
import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence

from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.errors import DataError, DataWarning, Message, ReliabilityWarning, message_of

_INCIDENTAL = re.compile(r"\b(and|from|to|times?|rows?|has|have)\b|\d-W\d|\de[-+]\d")


@contextlib.contextmanager
def held_back() -> Iterator[list[str]]:
    """Gather the library's warnings in a list, which is filled on leaving. Others are shown."""
    said: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            for kind in (ReliabilityWarning, DataWarning):
                warnings.simplefilter("always", kind)
            yield said
    finally:
        for each in caught:
            if not issubclass(each.category, ReliabilityWarning | DataWarning):
                warnings.showwarning(each.message, each.category, each.filename, each.lineno)
            elif (text := message_of(each.message)) not in said:
                said.append(text)


def grouped(by_site: Mapping[str, Sequence[str]], site: str) -> list[str]:
    """One line for each kind of sentence: that of the first site, and the others' names."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for name, sentences in by_site.items():
        for text in sentences:
            # Sentences of one kind differ in their numbers and lists of times.
            kind = " ".join(re.findall(r"[^\W\d]+", _INCIDENTAL.sub("", text)))
            kinds.setdefault(kind, (text, []))[1].append(name)
    lines: list[str] = []
    for text, names in kinds.values():
        first, *rest = dict.fromkeys(names)
        if len(rest) + 1 == len(by_site) and all(text in each for each in by_site.values()):
            lines.append(text)
        else:
            likewise = f" Likewise at {describe_all(rest, 'sites')}." if rest else ""
            lines.append(Message(f"{site} {first}: ", text, likewise))
    return lines


@contextlib.contextmanager
def about(flags: argparse.Namespace, site: str | None) -> Iterator[None]:
    """Let errors say at which site they arose."""
    try:
        yield
    except DataError as error:
        if site is None:
            raise
        error.site = site
        raise error.prefixed(f"{' / '.join(flags.site)} {site}: ") from error.__cause__
