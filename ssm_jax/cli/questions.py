"""Scenarios, goals, sweeps and backtests: from flags to checked requests."""

import argparse
import dataclasses
import functools
import math
import operator
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ssm_jax.cli.intake.times import bounds
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.labels import Axes, components
from ssm_jax.core.problem import Problem
from ssm_jax.decisions.goals import Goal, window
from ssm_jax.decisions.scenarios import BASELINE
from ssm_jax.errors import DataError, suggest
from ssm_jax.forecasting.actions import Action
from ssm_jax.models.populations.population import Population
from ssm_jax.simulation.policy import offered, places

_GOAL = re.compile(
    r"(?:(?P<variable>.+?) )??"
    r"(?:below (?P<below>\S+)|above (?P<above>\S+)|between (?P<low>\S+) and (?P<high>\S+))"
    r"(?: (?:(?P<span>throughout|ever)(?: from (?P<start>\S+))?(?: until (?P<until>\S+))?"
    r"|(?:at|in) (?P<time>\S+)))?",
    re.IGNORECASE,
)
_MOST_LEVELS = 200


@dataclasses.dataclass(frozen=True)
class Grid:
    """The levels of one input or parameter, each with its action."""

    name: str
    actions: dict[float, Action]


@dataclasses.dataclass(frozen=True)
class Questions:
    """What was asked beyond the forecast."""

    actions: dict[str, Action]
    goals: list[Goal]
    grid: Grid | None
    origins: list[Any]


def questions_of(flags: argparse.Namespace, problem: Problem, times: pd.Index) -> Questions:
    """Read the flags against the model and the forecast's times."""
    actions: dict[str, Action] = {}
    for name, *changes in flags.scenario:
        if not changes or name in actions or name == BASELINE:
            raise DataError(
                f"--scenario takes a name of its own and then changes, as in --scenario cull "
                f"removals=300; {name!r} {'is taken' if changes else 'has no changes'}."
            )
        pairs = [_change(text, len(times)) for text in changes]
        actions[name] = _action("--scenario", pairs, problem)
    goals = [parse_goal(text) for text in flags.goal]
    for goal in goals:
        window(goal, Axes(times, np.ones(len(times), bool), calendar=problem.data.calendar))
        _require_variable(goal, problem)
    grid = _grid(flags.sweep[0], flags.sweep[1], problem) if flags.sweep else None
    return Questions(actions, goals, grid, _origins(flags, problem))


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


def _require_variable(goal: Goal, problem: Problem) -> None:
    blanks = {name: np.ones(shape) for name, shape in problem.model.space.shapes.items()}
    like = eqx.filter_eval_shape(
        problem.model.with_params(blanks).process.quantity, problem.traits.state
    )
    names = list(components(jax.tree.map(lambda x: np.empty(x.shape), like), "state", 0))
    if len(names) == 1 and goal.variable not in (None, *names):
        raise DataError(f"--goal: only one number is forecast, so leave out {goal.variable!r}.")
    if len(names) > 1 and goal.variable not in names:
        advice = suggest(goal.variable or "", names)
        raise DataError(f"--goal: begin with the part of the state that is meant. {advice}")


def _change(text: str, steps: int) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.rpartition("="))
    if not (name and equals):
        raise DataError(f"--scenario: {text!r} is not of the form NAME=VALUE.")
    if value.startswith("x"):
        return name, functools.partial(operator.mul, _number(value[1:], "--scenario"))
    values = [_number(each, "--scenario") for each in value.split(",")]
    if len(values) not in (1, steps):
        raise DataError(f"--scenario: give {name} one value or {steps}, not {len(values)}.")
    return name, np.array(values) if values[1:] else values[0]


def _action(flag: str, changes: list[tuple[str, Any]], problem: Problem) -> Action:
    reads, parameters = problem.traits.step_reads, places(problem.model)
    known = sorted(reads.now | reads.before)
    inputs: dict[str, Any] = {}
    params: dict[str, Any] = {}
    folded = {name.casefold(): name for name in [*parameters, *known]}
    for typed, value in changes:
        name = typed if typed in known or typed in parameters else folded.get(typed.casefold())
        if name is None:
            advice = suggest(typed, [*known, *offered(problem.model)])
            if isinstance(process := problem.model.process, Population) and not process.removals:
                advice += " To take animals off, give the table's column of them to --removals."
            raise DataError(f"{flag}: the model has no input or parameter {typed!r}. {advice}")
        if name in inputs or name in params:
            raise DataError(f"{flag}: {name} is given twice.")
        if name not in known and np.ndim(value):
            raise DataError(f"{flag}: the parameter {name} takes one value.")
        (inputs if name in known else params)[name] = value
    return Action(inputs=inputs, params=params)


def _grid(name: str, text: str, problem: Problem) -> Grid:
    numbers = [_number(each, "--sweep") for each in text.split(":")]
    steps = (numbers[1] - numbers[0]) / numbers[2] if len(numbers) == 3 and numbers[2] else -1
    if not 0 <= steps < _MOST_LEVELS:
        raise DataError(
            f"--sweep takes NAME=FIRST:LAST:STEP with at most {_MOST_LEVELS} levels, as in "
            f"{name}=0:1000:100, not {text!r}."
        )
    levels = [round(numbers[0] + i * numbers[2], 12) for i in range(int(steps + 1e-9) + 1)]
    levels = [int(level) for level in levels] if all(x % 1 == 0 for x in levels) else levels
    return Grid(name, {level: _action("--sweep", [(name, level)], problem) for level in levels})


def _origins(flags: argparse.Namespace, problem: Problem) -> list[Any]:
    if (first := flags.backtest) is None:
        return []
    data = problem.data
    if last := re.fullmatch(r"last +(\d+)", first.strip()):
        if not 0 < int(last[1]) <= len(data.times) - 3:
            raise DataError(f"--backtest {first!r} must leave three of the {len(data.times)} rows.")
        return list(data.times[-1 - int(last[1]) : -1])
    try:
        start = bounds("--backtest", first, data.times, flags.date_form)[0]
        if not (later := data.times >= start)[:2].any() and later[:-1].any():
            return list(data.times[later][:-1])
    except DataError:
        pass
    raise DataError(
        f"--backtest takes a {data.time} from the third row to the last but one, of "
        f"{describe(data.times[0])} to {describe(data.times[-1])}, not {first!r}."
    )
