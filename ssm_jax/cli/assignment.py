"""From flags and files to a model, its data and its future, noting every choice made on the way."""

import argparse
import contextlib
import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ssm_jax.cli import modelling, saved, sites
from ssm_jax.cli.arguments import changed
from ssm_jax.cli.intake import reading, rows, times
from ssm_jax.cli.intake.future_inputs import future_inputs
from ssm_jax.cli.intake.joining import series_of
from ssm_jax.cli.intake.repairs import as_counts
from ssm_jax.cli.questions import Questions, questions_of
from ssm_jax.cli.site_messages import about, held_back
from ssm_jax.cli.sites import Series
from ssm_jax.core.calendars import weeks
from ssm_jax.core.calendars.calendar import describe, describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import prepare
from ssm_jax.errors import DataError, DataWarning, ModelError, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.future_rows import future_rows_of
from ssm_jax.loading import load
from ssm_jax.numerics import random
from ssm_jax.storage import netcdf
from ssm_jax.storage.migrations import with_wide_priors


@dataclasses.dataclass(frozen=True)
class Job:
    """All that one fit and its forecast need.

    Attributes:
        flags: As typed, completed from any saved fit and from the rows, with columns spelt as the
            table spells them. `only` names the site, if this is one of many separate fits.
        data: The rows that the forecast goes on from. If `saved` has fewer, it is to be updated.
        held_out: The counts after those rows, by time; with pooled sites, by site and time.
        naive_model: The model as it is without any row after the first origin of the backtest.
        doubts: The warnings about one of many separate sites.
        catching_up: The steps to the end of the latest site's horizon, and their inputs.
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
    doubts: list[str] = dataclasses.field(default_factory=list)
    catching_up: tuple[int, dict[str, Any]] | None = None

    @property
    def keys(self) -> tuple[PRNGKeyArray, ...]:
        """For the fit, the future, the checks and the backtest."""
        key = random.as_key(self.flags.seed)
        return *random.split(key), *random.split(random.keys_at(key, 2))


def jobs_of(flags: argparse.Namespace) -> list[Job]:
    """One job, or one for each separate site. All is checked, so no mistake waits for a fit."""
    notes: list[str] = []
    fit, flags = saved.recall(flags, notes) if flags.fit else (None, flags)
    flags, sheets = reading.sheets_of(flags, fit.data if fit else None, notes)
    with weeks.written_in(flags.calendar):
        wholes = series_of(flags, sheets, sites.apart(fit.data) if fit else {})
        flags, builder = _with_bounds(flags, wholes), modelling.builder(flags)
        if flags.pool or not flags.site:
            with _naming_codes():
                return [_job(flags, builder, wholes, fit, notes)]
        fits, jobs = sites.unstacked(fit) if fit else {}, []
        empty: list[str | None] = []
        for site, whole in wholes.items():
            old = fits.get(str(site))
            own = changed(flags, only=site, **(old.notes["flags"] if old else {}))
            try:
                with about(flags, site), _naming_codes(), held_back() as doubts:
                    job = _job(own, builder, {None: whole}, old, list(notes))
            except rows.NothingToFit:
                if len(empty) + 1 == len(wholes):
                    raise
                empty.append(site)
            else:
                jobs.append(dataclasses.replace(job, doubts=doubts))
        if empty:
            warn(f"There is no count to fit at {describe_all(empty, 'sites')}.", DataWarning)
        if not (flags.group or flags.hub):
            return jobs
        latest = max(job.data.times[-1] for job in jobs)
        return [_caught_up(job, wholes[job.flags.only], latest) for job in jobs]


def _caught_up(job: Job, whole: Data, latest: Any) -> Job:
    """Sums and hubs need every site at the same times."""
    calendar = job.data.calendar
    if latest == job.data.times[-1] or calendar.step is None:
        return job
    steps = job.flags.horizon + round(calendar.slots(calendar.numbers([latest]), job.data.t[-1])[0])
    flags, problem = changed(job.flags, horizon=steps), prepare(job.model, job.data)
    with about(flags, flags.only), held_back():
        inputs = future_inputs(flags, {None: whole}, problem, [])
    return dataclasses.replace(job, catching_up=(steps, inputs))


def job_of(flags: argparse.Namespace) -> Job:
    """The job of flags that ask for one fit."""
    (job,) = jobs_of(flags)
    return job


@contextlib.contextmanager
def _naming_codes() -> Iterator[None]:
    """A value that the model cannot take may be a code for a missing one."""
    try:
        yield
    except DataError as error:
        value = error.value
        is_negative = isinstance(value, numbers.Real) and float(value) < 0
        if error.option or not error.column or not (is_negative or isinstance(value, str)):
            raise
        code = f"{value:.10g}" if is_negative else value
        advice = f' If it is a code for a missing value, pass --missing "{code}".'
        raise reading.extended(error, advice, "missing") from None


def _with_bounds(flags: argparse.Namespace, wholes: Series) -> argparse.Namespace:
    """With the `first` and `last` instants that may be fitted."""
    first, *others = (whole.times for whole in wholes.values())
    every, calendar = (
        first.append(others).unique().sort_values(),
        next(iter(wholes.values())).calendar,
    )
    start = flags.since and times.bounds("--from", flags.since, every, flags.date_form)[0]
    end = flags.until and times.bounds("--until", flags.until, every, flags.date_form)[1]
    if flags.until and end < every[0]:
        raise DataError(f"The data begin at {describe(every[0])}, after --until {flags.until}.")
    if flags.until and calendar.origin is None:
        given = pd.concat(whole.to_frame()[whole.time] for whole in wholes.values())
        if (before := given[given <= end + 1e-9].max()) + (calendar.step or np.inf) <= end:
            raise DataError(
                f"--until {flags.until} is no row of the table; the last before it is {before}."
            )
    return changed(flags, first=start, last=end)


def _job(
    flags: argparse.Namespace,
    builder: modelling.Builder,
    wholes: Series,
    fit: Fit | None,
    notes: list[str],
) -> Job:
    def build(data: Data) -> Model:
        return with_wide_priors(builder(flags, data), data) if is_wide else builder(flags, data)

    is_wide = bool(fit and fit.wide_defaults)
    if fit is None:
        columns = _observed(build(_so_far(flags, wholes))) if flags.model else flags.count
        flags, data = rows.to_fit(flags, wholes, columns, {}, notes)
        data = as_counts(build(data), data, notes)
        model = build(data)
    else:
        model = build(netcdf.first_fitted(fit))
        fit = netcdf.with_model(fit, model, flags.fit) if flags.only else load(flags.fit, model)
        model, data = fit.problem().model, fit.data
        if flags.command == "update":
            data = rows.to_fit(flags, wholes, _observed(model), sites.apart(data), notes)[1]
            data = as_counts(model, data, notes)
    problem = prepare(model, data)

    inputs = future_inputs(flags, wholes, problem, notes)
    horizon = future_rows_of(problem, flags.horizon, inputs)[1].times.unique()
    questions = questions_of(flags, problem, horizon)
    planned = inputs.get(flags.removals)
    if (questions.actions or questions.goals) and isinstance(planned, np.ndarray) and planned.any():
        notes.append(f"“No action” includes the table's future {flags.removals}.")
    naive = build(data.until(questions.origins[0])) if questions.origins else model
    later = {
        site: _later(whole, flags.count or _observed(model), data) for site, whole in wholes.items()
    }
    held_out = later[None] if None in later else pd.concat(later)
    if fit and flags.command == "forecast" and len(held_out):
        notes.append(
            f"The table's {len(held_out)} later counts are held out; ssm-jax update takes them in."
        )
    if not fit:
        notes += modelling.remarks(flags, data)
    return Job(flags, problem.model, problem.data, fit, inputs, held_out, notes, questions, naive)


def _so_far(flags: argparse.Namespace, wholes: Series) -> Data:
    whole = sites.together(wholes, " / ".join(flags.site))
    if flags.last is not None and flags.last < whole.times[0]:
        raise rows.NothingToFit(f"There is nothing to fit up to {flags.until}.")
    return whole if flags.last is None else whole.until(flags.last)


def _observed(model: Model) -> list[str]:
    if not model.streams:
        raise ModelError("There is nothing to fit: the model observes no column.")
    return [column for stream in model.streams for column in model.columns_of(stream)]


def _later(whole: Data, names: list[str], data: Data) -> pd.DataFrame:
    in_table = whole.columns.keys() | dict(whole.unusable)
    counts = pd.DataFrame({n: whole[n] if n in in_table else np.nan for n in names}, whole.times)
    return counts[counts.index > data.times[-1]].dropna(how="all")
