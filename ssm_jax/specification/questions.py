"""Scenarios, goals, sweeps and backtests, checked against the model before it is fitted."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes, components
from ssm_jax.core.problem import Problem
from ssm_jax.decisions.goals import Goal, window
from ssm_jax.decisions.scenarios import BASELINE
from ssm_jax.errors import DataError, Message, Option, Part, suggest
from ssm_jax.forecasting.actions import Action
from ssm_jax.models.populations.population import Population
from ssm_jax.simulation.policy import offered, places
from ssm_jax.specification.options import Options
from ssm_jax.specification.time_columns import bounds


@dataclasses.dataclass(frozen=True)
class Questions:
    """What was asked beyond the forecast. `levels` holds the action at each level of a sweep."""

    actions: dict[str, Action]
    goals: list[Goal]
    levels: dict[float, Action]
    origins: list[Any]


def questions_of(options: Options, problem: Problem, times: pd.Index) -> Questions:
    """Read the options against the model and the forecast's times."""
    if BASELINE in options.scenarios:
        raise _refusal("scenarios", f"the name {BASELINE!r} is taken.")
    actions = {
        name: x if isinstance(x, Action) else _action("scenarios", x, problem, len(times))
        for name, x in options.scenarios.items()
    }
    for goal in options.goals:
        window(goal, Axes(times, np.ones(len(times), bool), calendar=problem.data.calendar))
        _require_variable(goal, problem)
    name, grid = options.sweep or ("", ())
    levels = {level: _action("sweep", {name: level}, problem, len(times)) for level in grid}
    return Questions(actions, list(options.goals), levels, _origins(options, problem))


def origin_for_scores(data: Data) -> list[Any]:
    """Before the last third of the rows, or the last ten. More origins would compile more."""
    count = min(len(data.times) // 3, 10)
    return [data.times[-1 - count]] if len(data.times) >= count + 3 and count else []


def _refusal(option: str, *reason: Part) -> DataError:
    return DataError(Message(Option(option), ": ", *reason))


def _require_variable(goal: Goal, problem: Problem) -> None:
    blanks = {name: np.ones(shape) for name, shape in problem.model.space.shapes.items()}
    like = eqx.filter_eval_shape(
        problem.model.with_params(blanks).process.quantity, problem.traits.state
    )
    names = list(components(jax.tree.map(lambda x: np.empty(x.shape), like), "state", 0))
    if len(names) == 1 and goal.variable not in (None, *names):
        raise _refusal("goals", f"only one number is forecast, so leave out {goal.variable!r}.")
    if len(names) > 1 and goal.variable not in names:
        advice = suggest(goal.variable or "", names)
        raise _refusal("goals", f"name the part of the state that is meant. {advice}")


def _action(option: str, changes: Mapping[str, Any], problem: Problem, steps: int) -> Action:
    """Each change is to an input or to a parameter, whichever has that name."""
    reads, parameters = problem.traits.step_reads, places(problem.model)
    known = sorted(reads.now | reads.before)
    inputs: dict[str, Any] = {}
    params: dict[str, Any] = {}
    folded = {name.casefold(): name for name in [*parameters, *known]}
    for typed, value in changes.items():
        name = typed if typed in known or typed in parameters else folded.get(typed.casefold())
        if name is None:
            advice = suggest(typed, [*known, *offered(problem.model)])
            if isinstance(process := problem.model.process, Population) and not process.removals:
                taking = " To take animals off, give the table's column of them to "
                advice = Message(advice, taking, Option("removals"), ".")
            raise _refusal(option, f"the model has no input or parameter {typed!r}. ", advice)
        if name in inputs or name in params:
            raise _refusal(option, f"{name} is given twice.")
        if np.ndim(value) and name not in known:
            raise _refusal(option, f"the parameter {name} takes one value.")
        if np.ndim(value) and len(value) != steps:
            raise _refusal(option, f"give {name} one value or {steps}, not {len(value)}.")
        (inputs if name in known else params)[name] = value
    return Action(inputs=inputs, params=params)


def _origins(options: Options, problem: Problem) -> list[Any]:
    if (first := options.backtest) is None:
        return []
    data = problem.data
    if last := re.fullmatch(r"last +(\d+)", str(first).strip()):
        if not 0 < int(last[1]) <= len(data.times) - 3:
            raise _refusal("backtest", f"{first!r} must leave three of the {len(data.times)} rows.")
        return list(data.times[-1 - int(last[1]) : -1])
    try:
        start = bounds("backtest", first, data.times, options.date_form)[0]
        if not (later := data.times >= start)[:2].any() and later[:-1].any():
            return list(data.times[later][:-1])
    except DataError:
        pass
    raise _refusal(
        "backtest",
        f"give a {data.time} from the third row to the last but one, of "
        f"{describe(data.times[0])} to {describe(data.times[-1])}, not {first!r}.",
    )
