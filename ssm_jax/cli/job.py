"""From flags and files to a model, its data and its future, noting every choice made on the way."""

import argparse
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.cli import modelling
from ssm_jax.cli.arguments import TABLE_OPTIONS
from ssm_jax.cli.questions import Questions, questions_of
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import prepare
from ssm_jax.core.timeline import describe
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError
from ssm_jax.forecasting.future import Ensemble, plan
from ssm_jax.io.table import match_column, read_table


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a run needs. `held_out` has the counts after `--until`, by time.

    `naive_model` has seen no row after the first origin of the backtest.
    """

    model: Model
    data: Data
    inputs: dict[str, Any]
    held_out: pd.Series
    notes: list[str]
    questions: Questions
    naive_model: Model
    removals: str | None


def job_of(flags: argparse.Namespace) -> Job:
    """Read and check everything, so that no mistake waits until after the fit."""
    frame = read_table(flags.table, **{name: getattr(flags, name) for name in TABLE_OPTIONS})
    flags, notes = _with_headers(flags, frame.columns), []
    whole = Data(frame, flags.time)
    if flags.model:
        model = modelling.users_own(
            flags.model, _until(whole, flags.until) if flags.until else whole
        )
    else:
        model = modelling.ready_made(flags)
    columns = [column for stream in model.streams for column in model.columns_of(stream)]
    data = _until(whole, flags.until) if flags.until else _up_to_last_count(whole, columns, notes)

    past = data.to_frame()
    if flags.removals and (blanks := np.isnan(data[flags.removals][1:]).sum()):
        notes.append(f"{blanks} blank values of {flags.removals} count as no removals.")
        past[flags.removals] = past[flags.removals].fillna(0.0)
    for stream, about in traits(model.with_defaults(data)).streams.items():
        for column in model.columns_of(stream) if about.values == "count" else ():
            if averaged := ((data[column] > 0) & (data[column] % 1 > 0)).sum():
                past[column] = past[column].mask(past[column] > 0, past[column].round())
                notes.append(
                    f"{averaged} values of {column} are not whole numbers; they are rounded for "
                    "the count likelihood."
                )
    problem = prepare(model, data.with_frame(past))

    reads = problem.traits.step_reads
    inputs = _future_inputs(flags, whole, problem.data, sorted(reads.now | reads.before), notes)
    questions = questions_of(flags, problem, plan(problem, flags.horizon, inputs)[1].times)
    planned = inputs.get(flags.removals)
    if (questions.actions or questions.goals) and isinstance(planned, np.ndarray) and planned.any():
        notes.append(f"“No action” includes the table's future {flags.removals}.")
    if flags.model and questions.origins:
        model = modelling.users_own(flags.model, whole.until(questions.origins[0]))
    counts = pd.Series(
        whole[flags.count or columns[0]], whole.times, name=flags.count or columns[0]
    )
    held_out = counts.iloc[len(data) :].dropna()
    return Job(
        problem.model, problem.data, inputs, held_out, notes, questions, model, flags.removals
    )


def _with_headers(flags: argparse.Namespace, headers: pd.Index) -> argparse.Namespace:
    """The flags, with each column spelt as the table spells it."""
    matched: dict[str, Any] = {
        flag: match_column(name, headers)
        for flag in ("time", "count", "sd", "removals")
        if (name := getattr(flags, flag))
    }
    matched["driver"] = list(dict.fromkeys(match_column(name, headers) for name in flags.driver))
    matched["ensemble"] = [(match_column(name, headers), file) for name, file in flags.ensemble]
    return argparse.Namespace(**vars(flags) | matched)


def _until(whole: Data, text: str) -> Data:
    try:
        time = float(text) if whole.clock.origin is None else pd.Period(text).end_time.floor("s")
    except ValueError:
        example = describe(whole.times[-1])
        raise DataError(f"--until takes a {whole.time} such as {example}, not {text!r}.") from None
    data = whole.until(time)
    if whole.clock.origin is None and data.times[-1] + (whole.clock.step or np.inf) <= time:
        raise DataError(
            f"--until {text} is no row of the table; the last before it is {data.times[-1]}."
        )
    return data


def _up_to_last_count(whole: Data, columns: list[str], notes: list[str]) -> Data:
    seen = np.flatnonzero(np.any([~np.isnan(whole[column]) for column in columns], axis=0))
    if not len(seen):
        raise DataError(f"There is nothing to fit: {', '.join(columns)} holds no values.")
    if seen[-1] == len(whole) - 1:
        return whole
    last = whole.times[seen[-1]]
    notes.append(f"The last count is at {describe(last)}, so the forecast begins after it.")
    return whole.until(last)


def _future_inputs(
    flags: argparse.Namespace, whole: Data, data: Data, names: list[str], notes: list[str]
) -> dict[str, Any]:
    if data.clock.step is None:
        raise DataError(f"--horizon counts even steps, but {data.clock.irregular}.")
    steps = 1 + np.arange(flags.horizon)
    times = data.clock.labels(data.clock.after(data.t[-1], steps), data.time)
    inputs: dict[str, Any] = {}
    for name, file in flags.ensemble:
        inputs[name] = Ensemble(members := _read_members(file, data.time))
        notes.append(f"Future {name} is one of {members.shape[1]} ensemble members for each draw.")
    for name in (name for name in names if name not in inputs and name != data.time):
        known = np.append(whole[name][len(data) :], np.full(len(times), np.nan))[: len(times)]
        unknown = np.isnan(known)
        if not unknown.all():
            notes.append(f"Future {name} is known from the table for {_span(times[~unknown])}.")
        if not unknown.any():
            inputs[name] = known
        elif name == flags.removals:
            inputs[name] = np.nan_to_num(known)
            notes.append(f"{name} has no values for {_span(times[unknown])}: taken as no removals.")
        else:
            inputs[name] = Ensemble(np.where(unknown, _stretches(data[name], steps), known))
            notes.append(
                f"{name} has no values for {_span(times[unknown])}: resampled from its history, "
                "in consecutive stretches."
            )
    return inputs


def _stretches(history: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A member starting at each past row, wrapping round; this keeps cycles and correlations."""
    history = np.where(np.isnan(history), np.nanmean(history), history)
    return history[(np.arange(len(history))[:, None] + steps) % len(history)]


def _read_members(file: str, time: str) -> pd.DataFrame:
    frame = read_table(file)
    try:
        column = match_column(time, frame.columns)
    except DataError:
        column = frame.columns[0]
    table = Data(frame, column)
    return pd.DataFrame({name: table[name] for name in frame.columns.drop(column)}, table.times)


def _span(times: pd.Index) -> str:
    if len(times) <= 3:
        return ", ".join(map(describe, times))
    return f"{len(times)} times from {describe(times[0])} to {describe(times[-1])}"
