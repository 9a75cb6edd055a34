"""From options and tables to the model, data and future inputs of each fit, all checked."""

import contextlib
import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ssm_jax.core.calendars import weeks
from ssm_jax.core.calendars.calendar import describe, describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import prepare
from ssm_jax.errors import DataError, DataWarning, Message, ModelError, Option, message_of, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.future_rows import future_rows_of
from ssm_jax.numerics import random
from ssm_jax.specification import fitted_rows, saved_options, separate_fits, series
from ssm_jax.specification.future_inputs import future_inputs
from ssm_jax.specification.joining import series_of
from ssm_jax.specification.options import Options
from ssm_jax.specification.questions import Questions, origin_for_scores, questions_of
from ssm_jax.specification.ready_made import model_of, priors_for, remarks
from ssm_jax.specification.repairs import as_counts
from ssm_jax.specification.saved_options import SavedFit
from ssm_jax.specification.series import Series
from ssm_jax.specification.site_messages import LibraryWarning, at_site, held_back
from ssm_jax.specification.tables import tables_of
from ssm_jax.specification.time_columns import bounds
from ssm_jax.storage import netcdf


@dataclasses.dataclass(frozen=True)
class Specification:
    """All that one fit and its forecast need.

    Attributes:
        options: As given, completed from any saved fit and from the rows, with columns spelt as
            the table spells them.
        data: The rows that the forecast goes on from. If `saved` has fewer, it is to be updated.
        held_out: The counts after those rows, by time; with pooled sites, by site and time.
        backtest_model: The model as it is without any row after the backtest's first origin.
        warnings: Those about one of many separate sites.
        to_common_end: The steps to the end of the latest site's horizon, and their inputs.
        rivals: By process, if there are several to weigh.
    """

    options: Options
    model: Model
    data: Data
    saved: Fit | None
    inputs: dict[str, Any]
    held_out: pd.DataFrame
    notes: list[str]
    questions: Questions
    backtest_model: Model
    warnings: list[LibraryWarning] = dataclasses.field(default_factory=list)
    to_common_end: tuple[int, dict[str, Any]] | None = None
    rivals: dict[str, "Specification"] = dataclasses.field(default_factory=dict)

    @property
    def keys(self) -> tuple[PRNGKeyArray, ...]:
        """For the fit, the future, the checks and the backtest."""
        key = random.as_key(self.options.key)
        return *random.split(key), *random.split(random.keys_at(key, 2))


def specifications_of(options: Options) -> list[Specification]:
    """One, or one for each separate site. All is checked, so that no mistake waits for a fit."""
    notes: list[str] = []
    saved, options = saved_options.recalled(options, notes) if options.fit else (None, options)
    options, tables = tables_of(options, saved.fit.data if saved else None, notes)
    with weeks.written_in(options.calendar):
        by_site = series_of(options, tables, series.apart(saved.fit.data) if saved else {})
        options = _with_bounds(options, by_site)
        if options.site and not options.pool:
            return _of_each_site(options, by_site, saved, notes)
        with _advising_missing():
            if options.processes:
                return [_with_rivals(options, by_site, notes)]
            return [_specification(options, by_site, saved, notes)]


def _with_rivals(options: Options, by_site: Series, notes: list[str]) -> Specification:
    """That of the first process, with every one's. They share their rows, notes and warnings."""
    rivals: dict[str, Specification] = {}
    said: dict[str, LibraryWarning] = {}
    for name in options.processes:
        own = options.but(process=name, processes=(), prior=priors_for(name, options))
        with held_back() as warnings:
            rivals[name] = _specification(own, by_site, None, list(notes), is_scored=True)
        said |= {str(each): each for each in warnings}
    for each in said.values():
        warn(message_of(each), type(each))
    shared = dict.fromkeys(note for spec in rivals.values() for note in spec.notes)
    return dataclasses.replace(rivals[options.processes[0]], notes=list(shared), rivals=rivals)


def _of_each_site(
    options: Options, by_site: Series, saved: SavedFit | None, notes: list[str]
) -> list[Specification]:
    fits, found = separate_fits.unstacked(saved.fit) if saved else {}, []
    empty: list[str | None] = []
    for site, whole in by_site.items():
        own, old = options.but(site_name=site), None
        if saved:
            old = SavedFit(fits[str(site)], saved.name)
            own = saved_options.completed(own, old.fit)
        try:
            with at_site(options, site), _advising_missing(), held_back() as warnings:
                spec = _specification(own, {None: whole}, old, list(notes))
        except fitted_rows.NothingToFit:
            if len(empty) + 1 == len(by_site):
                raise
            empty.append(site)
        else:
            found.append(dataclasses.replace(spec, warnings=warnings))
    if empty:
        said = f"There is no count to fit at {describe_all(empty, 'sites')}."
        warn(said, DataWarning, kind="no counts", sites=empty)
    if not (options.group or options.hub):
        return found
    latest = max(spec.data.times[-1] for spec in found)
    return [_to_common_end(spec, by_site[spec.options.site_name], latest) for spec in found]


def _to_common_end(spec: Specification, whole: Data, latest: Any) -> Specification:
    """Sums and hubs need every site at the same times."""
    calendar = spec.data.calendar
    if latest == spec.data.times[-1] or calendar.step is None:
        return spec
    behind = round(calendar.slots(calendar.numbers([latest]), spec.data.t[-1])[0])
    options = spec.options.but(horizon=spec.options.horizon + behind)
    with at_site(options, options.site_name), held_back():
        inputs = future_inputs(options, {None: whole}, prepare(spec.model, spec.data), [])
    return dataclasses.replace(spec, to_common_end=(options.horizon, inputs))


@contextlib.contextmanager
def _advising_missing() -> Iterator[None]:
    """A value that the model cannot take may be a code for a missing one."""
    try:
        yield
    except DataError as error:
        value = error.value
        is_negative = isinstance(value, numbers.Real) and float(value) < 0
        if error.option or not error.column or not (is_negative or isinstance(value, str)):
            raise
        code = Option("missing", f"{value:.10g}" if is_negative else value)
        advice = Message(" If it is a code for a missing value, pass ", code, ".")
        raise error.advised(advice) from None


def _with_bounds(options: Options, by_site: Series) -> Options:
    """With the `first` and `last` instants that may be fitted."""
    first, *others = by_site.values()
    every = first.times.append([each.times for each in others]).unique().sort_values()
    if options.since is not None:
        options = options.but(first=bounds("since", options.since, every, options.date_form)[0])
    if options.until is None:
        return options
    end, until = bounds("until", options.until, every, options.date_form)[1], Option("until")
    if end < every[0]:
        begin = f"The data begin at {describe(every[0])}, after "
        raise DataError(Message(begin, Option("until", options.until), "."))
    if first.calendar.origin is None:
        given = pd.concat(whole.to_frame()[whole.time] for whole in by_site.values())
        if (before := given[given <= end + 1e-9].max()) + (first.calendar.step or np.inf) <= end:
            absent = f": {options.until} is no row of the table; the last before it is {before}."
            raise DataError(Message(until, absent))
    return options.but(last=end)


def _specification(
    options: Options,
    by_site: Series,
    saved: SavedFit | None,
    notes: list[str],
    is_scored: bool = False,
) -> Specification:
    if saved is None:
        own = options.model and model_of(options, _up_to_last(options, by_site))
        columns = _observed(own) if own else options.count
        options, data = fitted_rows.to_fit(options, by_site, columns, {}, notes)
        data = as_counts(model_of(options, data), data, notes)
        fit, problem = None, prepare(model_of(options, data), data)
    else:
        fit = saved.fit
        if options.model or fit.model is None:
            fit = saved.with_model(model_of(options, netcdf.first_fitted(fit)))
        problem = fit.problem()
        model, data = problem.model, fit.data
        if options.update:
            old = series.apart(data)
            data = fitted_rows.to_fit(options, by_site, _observed(model), old, notes)[1]
            problem = prepare(model, data := as_counts(model, data, notes))

    inputs = future_inputs(options, by_site, problem, notes)
    horizon = future_rows_of(problem, options.horizon, inputs)[1].times.unique()
    questions = questions_of(options, problem, horizon)
    if is_scored and not questions.origins:
        questions = dataclasses.replace(questions, origins=origin_for_scores(problem.data))
    planned = inputs.get(str(options.removals))
    if (questions.actions or questions.goals) and isinstance(planned, np.ndarray) and planned.any():
        notes.append(f"“No action” includes the table's future {options.removals}.")
    unseen = (
        _before_seeing(options, data.until(questions.origins[0])) if questions.origins else None
    )
    names = list(options.count) or _observed(problem.model)
    later = {site: _later(whole, names, data) for site, whole in by_site.items()}
    held_out = later[None] if None in later else pd.concat(later)
    if fit and not options.update and len(held_out):
        said = f"The table's {len(held_out)} later counts are held out; "
        notes.append(Message(said, Option("update", True), " takes them in.", kind="held out"))
    if not fit:
        notes += remarks(options, data)
    model, data = problem.model, problem.data
    return Specification(
        options, model, data, fit, inputs, held_out, notes, questions, unseen or model
    )


def _before_seeing(options: Options, data: Data) -> Model:
    """A fitted model's default priors have seen the rows that a backtest forecasts."""
    if not (options.model or options.count):
        needs = " needs the model as it was written, before the data set its defaults. Give "
        raise ModelError(Message(Option("backtest"), needs, Option("model"), "."))
    return model_of(options, data)


def _up_to_last(options: Options, by_site: Series) -> Data:
    whole = series.together(by_site, options.site_column)
    if options.last is not None and options.last < whole.times[0]:
        raise fitted_rows.NothingToFit(f"There is nothing to fit up to {options.until}.")
    return whole if options.last is None else whole.until(options.last)


def _observed(model: Model) -> list[str]:
    if not model.streams:
        raise ModelError("There is nothing to fit: the model observes no column.")
    return [column for stream in model.streams for column in model.columns_of(stream)]


def _later(whole: Data, names: list[str], data: Data) -> pd.DataFrame:
    in_table = whole.columns.keys() | dict(whole.unusable)
    counts = pd.DataFrame({n: whole[n] if n in in_table else np.nan for n in names}, whole.times)
    return counts[counts.index > data.times[-1]].dropna(how="all")
