"""From flags and files to a model, its data and its future, noting every choice made on the way."""

import argparse
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.cli import modelling, saved
from ssm_jax.cli.arguments import COLUMN_FLAGS, TABLE_OPTIONS
from ssm_jax.cli.questions import Questions, questions_of
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.timeline import describe
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError, DataWarning, ModelError, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.future_rows import Ensemble, plan
from ssm_jax.io.table import match_column, read_table
from ssm_jax.loading import load
from ssm_jax.storage.netcdf import first_fitted

_FEW_COUNTS, _MOST_ROUNDING, _MOST_STRETCHES = 5, 0.1, 2000


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a run needs.

    Attributes:
        flags: As typed, completed from any saved fit, with columns spelt as the table spells them.
        data: The rows that the forecast goes on from. If `saved` has fewer, it is to be updated.
        held_out: The counts after those rows, by time.
        naive_model: The model as it is without any row after the first origin of the backtest.
    """

    flags: argparse.Namespace
    model: Model
    data: Data
    saved: Fit | None
    inputs: dict[str, Any]
    held_out: pd.DataFrame
    notes: list[str]
    questions: Questions
    naive_model: Model


def job_of(flags: argparse.Namespace) -> Job:
    """Read and check everything, so that no mistake waits until after the fit."""
    notes: list[str] = []
    fit, flags = saved.recall(flags, notes) if flags.fit else (None, flags)
    flags, whole = _table(flags, fit)
    build = modelling.builder(flags)
    if fit is None:
        data = _rows_to_fit(flags, whole, build, notes)
        model = build(data)
    else:
        fit = load(flags.fit, build(first_fitted(fit)))
        model, data = fit.problem().model, fit.data
        if flags.command == "update":
            data = _rows_to_fit(flags, whole, lambda _: model, notes)
    problem = prepare(model, data)

    inputs = _future_inputs(flags, whole, problem, notes)
    questions = questions_of(flags, problem, plan(problem, flags.horizon, inputs)[1].times)
    planned = inputs.get(flags.removals)
    if (questions.actions or questions.goals) and isinstance(planned, np.ndarray) and planned.any():
        notes.append(f"“No action” includes the table's future {flags.removals}.")
    naive = build(data.until(questions.origins[0])) if questions.origins else model
    names = [flags.count] if flags.count else _observed(model)
    in_table = whole.columns.keys() | dict(whole.unusable)
    counts = pd.DataFrame({n: whole[n] if n in in_table else np.nan for n in names}, whole.times)
    held_out = counts[counts.index > data.times[-1]].dropna(how="all")
    if fit and flags.command == "forecast" and len(held_out):
        notes.append(
            f"The table's {len(held_out)} later counts are held out; ssm-jax update takes them in."
        )
    return Job(flags, problem.model, problem.data, fit, inputs, held_out, notes, questions, naive)


def _table(flags: argparse.Namespace, fit: Fit | None) -> tuple[argparse.Namespace, Data]:
    """The whole table, and the flags with each column spelt as it spells it."""
    matched: dict[str, Any] = {}
    if flags.table:
        frame = read_table(flags.table, **{name: getattr(flags, name) for name in TABLE_OPTIONS})
    if fit:
        whole = fit.data.with_frame(saved.respelt(frame, fit.data)) if flags.table else fit.data
        headers = [*fit.data.columns]
    else:
        headers = [*frame.columns]
        matched = {f: match_column(n, headers) for f in COLUMN_FLAGS if (n := getattr(flags, f))}
        drivers = list(dict.fromkeys(match_column(name, headers) for name in flags.driver))
        # The time itself is a fair driver: it gives a trend.
        roles = [*matched.items(), *(("driver", d) for d in drivers if d != matched["time"])]
        for (flag, column), (other, again) in itertools.combinations(roles, 2):
            if column == again:
                raise DataError(f"Column {column!r} cannot be both --{flag} and --{other}.")
        whole, matched["driver"] = Data(frame, matched["time"], step=flags.step), drivers
    matched["ensemble"] = [(match_column(name, headers), file) for name, file in flags.ensemble]
    if len(dict(matched["ensemble"])) < len(flags.ensemble):
        raise DataError("--ensemble is given twice for one column.")
    return argparse.Namespace(**vars(flags) | matched), whole


def _observed(model: Model) -> list[str]:
    if not model.streams:
        raise ModelError("There is nothing to fit: the model observes no column.")
    return [column for stream in model.streams for column in model.columns_of(stream)]


def _rows_to_fit(
    flags: argparse.Namespace, whole: Data, build: Callable[[Data], Model], notes: list[str]
) -> Data:
    """The rows up to `--until` or the last count, as the model can take them."""
    data = _until(whole, flags.until) if flags.until else whole
    model = build(data)
    columns = _observed(model)
    seen = np.flatnonzero(np.any([~np.isnan(data[column]) for column in columns], axis=0))
    if not len(seen):
        where = f" up to {flags.until}" if flags.until else ""
        raise DataError(f"There is nothing to fit: {', '.join(columns)} holds no values{where}.")
    if not flags.until and seen[-1] < len(data) - 1:
        data = data.until(last := data.times[seen[-1]])
        notes.append(f"The last count is at {describe(last)}, so the forecast begins after it.")
    if len(seen) < _FEW_COUNTS:
        warn(
            f"Only {len(seen)} row{' has' if len(seen) == 1 else 's have'} a count, so the "
            "forecast rests mostly on the priors."
        )
    if flags.removals and (negative := data[flags.removals][1:] < 0).any():
        first = data.where((1 + int(negative.argmax()),))
        warn(f"{flags.removals} is negative at {first}, which adds animals.", DataWarning)

    past = data.to_frame()
    if flags.removals and (blanks := np.isnan(data[flags.removals][1:]).sum()):
        notes.append(f"{blanks} blank values of {flags.removals} count as no removals.")
        past[flags.removals] = past[flags.removals].fillna(0.0)
    for stream, about in traits(model.with_defaults(data)).streams.items():
        for column in model.columns_of(stream) if about.values == "count" else ():
            if averaged := ((data[column] > 0) & (np.round(data[column]) != data[column])).sum():
                _require_counts(column, data[column])
                past[column] = past[column].mask(past[column] > 0, past[column].round())
                notes.append(
                    f"{averaged} values of {column} are not whole numbers; they are rounded for "
                    "the count likelihood."
                )
    return data.with_frame(past)


def _require_counts(column: str, values: np.ndarray) -> None:
    """Rounding suits an average of counts, but would wipe out a density or an index."""
    values = values[np.isfinite(values) & (values > 0)]
    if np.abs(values - values.round()).sum() > _MOST_ROUNDING * values.sum():
        raise DataError(
            f"Column {column!r} has small fractions such as {values[values % 1 > 0][0]:.6g}, which "
            "rounding to counts would distort. For a density or an index, use --error lognormal "
            "or normal.",
            column=column,
            value=values[values % 1 > 0][0],
        )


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


def _future_inputs(
    flags: argparse.Namespace, whole: Data, problem: Problem, notes: list[str]
) -> dict[str, Any]:
    data, reads = problem.data, problem.traits.step_reads
    blanks = {flags.removals: 0.0, **problem.model.process.blank_inputs()}
    if data.clock.step is None:
        raise DataError(f"--horizon counts even steps, but {data.clock.irregular}.")
    steps = 1 + np.arange(flags.horizon)
    times = data.clock.labels(data.clock.after(data.t[-1], steps), data.time)
    inputs: dict[str, Any] = {}
    for name, file in flags.ensemble:
        inputs[name] = Ensemble(members := _read_members(file, data.time, flags))
        notes.append(f"Future {name} is one of {members.shape[1]} ensemble members for each draw.")
    # By time and not by position: the table may skip rows, or hold only future ones.
    slots = data.clock.slots(data.clock.numbers(whole.times), data.t[-1])
    places = np.round(slots)
    later = (np.abs(slots - places) < 0.05) & (places >= 1) & (places <= len(steps))
    for name in sorted((reads.now | reads.before) - {*inputs, data.time}):
        known = np.full(len(times), np.nan)
        known[places[later].astype(int) - 1] = whole[name][later]
        unknown = np.isnan(known)
        if not unknown.all():
            notes.append(f"Future {name} is known from the table for {_span(times[~unknown])}.")
        if not unknown.any():
            inputs[name] = known
        elif name in blanks:
            inputs[name] = np.where(unknown, blanks[name], known)
            taken = "no removals" if name == flags.removals else f"{blanks[name]:g}"
            notes.append(f"{name} has no values for {_span(times[unknown])}: taken as {taken}.")
        else:
            members, how = _stretches(data, name, steps)
            inputs[name] = Ensemble(np.where(unknown, members, known))
            notes.append(
                f"{name} has no values for {_span(times[unknown])}: resampled from its history, "
                f"{how}."
            )
    return inputs


def _stretches(data: Data, name: str, steps: np.ndarray) -> tuple[np.ndarray, str]:
    """Members that start at past rows and wrap round, which keeps cycles and correlations."""
    history, clock = data[name], data.clock
    history = np.where(known := np.isfinite(history), history, history[known].mean())
    year = (12 if clock.monthly else 365.25) / (clock.step or np.inf)
    seasonal = clock.origin is not None and year >= 2 and len(history) >= 2 * year
    if seasonal:
        # Whole years back from the first future row, so that July is given the rain of a July.
        starts = len(history) - np.round(year * np.arange(1, len(history) // year + 1)).astype(int)
        history, starts = history[starts[-1] :], starts - starts[-1]
        how = f"in stretches from the same season of {len(starts)} past years"
    else:
        count = min(len(history), _MOST_STRETCHES)
        starts, how = 1 + np.arange(count) * len(history) // count, "in consecutive stretches"
    return history[(starts[:, None] + steps - 1) % len(history)], how


def _read_members(file: str, time: str, flags: argparse.Namespace) -> pd.DataFrame:
    try:
        frame = read_table(file, missing=flags.missing)
    except DataError:
        # Only now: this file may be written in another way than the table.
        settled = {name: getattr(flags, name) for name in ("missing", "decimal", "date_order")}
        frame = read_table(file, **settled)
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
