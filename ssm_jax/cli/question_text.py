"""Goals, scenarios and sweeps as they are typed, read into the values that `ssm.Analysis` takes."""

import functools
import math
import operator
import re
from collections.abc import Sequence
from typing import Any

from ssm_jax import DataError, Goal

_GOAL = re.compile(
    r"(?:(?P<variable>.+?) )??"
    r"(?:below (?P<below>\S+)|above (?P<above>\S+)|between (?P<low>\S+) and (?P<high>\S+))"
    r"(?: (?:(?P<span>throughout|ever)(?: from (?P<start>\S+))?(?: until (?P<until>\S+))?"
    r"|(?:at|in) (?P<time>\S+)))?",
    re.IGNORECASE,
)
_MOST_LEVELS = 200


def _number(text: str, flag: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise DataError(f"{flag}: {text!r} is not a number written as 4000 or 0.5.")


def parse_goal(text: str) -> Goal:
    """A goal from words such as `between 3000 and 4000 throughout`."""
    if not (found := _GOAL.fullmatch(" ".join(text.split()))):
        raise DataError(
            '--goal takes words such as "below 4000", "above 50 throughout" or "between 3000 and '
            f'4000 at 2015", not {text!r}.'
        )
    ends = {"below": found["below"] or found["high"], "above": found["above"] or found["low"]}
    limits: dict[str, Any] = {end: _number(x, "--goal") for end, x in ends.items() if x}
    try:
        return Goal(
            **limits,
            when=(found["span"] or "").lower() or found["time"] or "end",
            start=found["start"],
            until=found["until"],
            variable=found["variable"],
        )
    except ValueError as error:
        raise DataError(f"--goal {text!r}: {error}") from None


def parse_scenarios(typed: Sequence[Sequence[str]]) -> dict[str, dict[str, Any]]:
    """Each scenario's changes, from its name and words such as `cull=300` or `rain=x0.6`."""
    found: dict[str, dict[str, Any]] = {}
    for name, *changes in typed:
        if not changes or name in found:
            raise DataError(
                f"--scenario takes a name of its own and then changes, as in --scenario cull "
                f"removals=300; {name!r} {'is taken' if changes else 'has no changes'}."
            )
        found[name] = dict(map(_change, changes))
        if len(found[name]) < len(changes):
            raise DataError(f"--scenario {name!r} changes one thing twice.")
    return found


def _change(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.rpartition("="))
    if not (name and equals):
        raise DataError(f"--scenario: {text!r} is not of the form NAME=VALUE.")
    if value.startswith("x"):
        return name, functools.partial(operator.mul, _number(value[1:], "--scenario"))
    values = [_number(each, "--scenario") for each in value.split(",")]
    return name, values if values[1:] else values[0]


def parse_sweep(name: str, text: str) -> tuple[str, list[float]]:
    """The name and the levels of `NAME=FIRST:LAST:STEP`."""
    numbers = [_number(each, "--sweep") for each in text.split(":")]
    steps = (numbers[1] - numbers[0]) / numbers[2] if len(numbers) == 3 and numbers[2] else -1
    if not 0 <= steps < _MOST_LEVELS:
        raise DataError(
            f"--sweep takes NAME=FIRST:LAST:STEP with at most {_MOST_LEVELS} levels, as in "
            f"{name}=0:1000:100, not {text!r}."
        )
    levels = [round(numbers[0] + i * numbers[2], 12) for i in range(int(steps + 1e-9) + 1)]
    return name, [int(level) for level in levels] if all(x % 1 == 0 for x in levels) else levels
