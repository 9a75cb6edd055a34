"""Small turns of phrase that the report's sentences share."""

from typing import Any

import pandas as pd

from ssm_jax.core.calendars import weeks
from ssm_jax.core.calendars.calendar import describe


def when(label: Any) -> str:
    """A time with its preposition. The column's name may be in any language, so it is left out."""
    if isinstance(label, pd.Timestamp):
        return f"{'in' if weeks.label(label) else 'on'} {describe(label)}"
    return f"in {label}" if label % 1 == 0 and 1500 <= label <= 2500 else f"at time {label}"


def named(label: Any) -> str:
    """A time without its preposition."""
    return when(label).partition(" ")[2]


def capitalised(words: str) -> str:
    return words[0].upper() + words[1:]
