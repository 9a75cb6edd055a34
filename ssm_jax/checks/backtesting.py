"""`ssm.backtest`: rolling-origin evaluation of a model's forecasts, against two baselines."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from ssm_jax.checks import hindcast, scores, selection
from ssm_jax.checks.backtest_origins import Origin, origins_of
from ssm_jax.checks.display import Shown, left_out
from ssm_jax.checks.selection import Names
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.sites.alignment import refusal
from ssm_jax.errors import DataError, ModelError, require_count, suggest, warn
from ssm_jax.fitting.fit import fit as fit_afresh
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.forecasting.future_rows import by_name
from ssm_jax.numerics import random
from ssm_jax.progress import Progress
from ssm_jax.storage import pointwise
from ssm_jax.storage.checkpoint import keeper

FORECASTERS = ("model", "persistence", "climatology")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest(Shown):
    """Forecasts from past origins, scored against what happened.

    Attributes:
        scores: A row for each forecaster, origin and observed value, with the forecast's quantiles,
            `crps`, `log_score`, `pit`, `covered_50`, `covered_95`, `wis`, `crps_log` and `wis_log`.
            Lower scores are better.
        forecasts: By origin, the model's forecast of the observed columns. If sites have their own
            origins, by their number from 0.
        fit: The fit at the last origin.
        notes: Where future inputs came from, what was left out, and the fits' doubts.
    """

    scores: pd.DataFrame
    forecasts: dict[Any, Forecast]
    fit: Fit
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """Mean scores by horizon and forecaster, over origins and sites.

        `model_skill` is `1 - the model's CRPS / this forecaster's`, on the values that both
        forecast: above 0, the model is the better.
        """
        case = list(self.scores.columns[: self.scores.columns.get_loc("forecaster")])
        own = self.scores.loc[self.scores["forecaster"] == "model", [*case, "crps"]]
        table = self.scores.merge(own, on=case, suffixes=("", "_model"))
        table["forecaster"] = pd.Categorical(table["forecaster"], FORECASTERS)
        several = ["variable"] if table["variable"].nunique() > 1 else []
        groups = table.groupby([*several, "horizon", "forecaster"], observed=True)
        means = groups[["crps", "log_score", "covered_50", "covered_95", "crps_model"]].mean()
        means["model_skill"] = 1 - means.pop("crps_model") / means["crps"]
        means.insert(0, "n", groups.size())
        means = means.join(groups[[name for name in scores.MORE_SCORES if name in table]].mean())
        return means.rename(columns=lambda name: name.replace("covered", "coverage"))

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        title = f"Backtest from {len(self.forecasts)} origin(s); lower scores are better"
        return title, self.summary(), self.notes


@retrying
def backtest(
    model: Model,
    data: Data,
    *,
    origins: Any,
    horizon: int = 1,
    known: Names = (),
    inputs: Mapping[str, Any] | Callable[[Data], Mapping[str, Any]] | None = None,
    streams: Names | None = None,
    period: int | None = None,
    method: str | Method = "auto",
    refit: bool = False,
    draws: int = 4000,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Backtest:
    """Rolling-origin forecasts of the observations, beside persistence and climatology.

    The model is fitted to the rows up to the first origin, which also set its default priors and
    standardise its drivers. `Fit.update` then takes in the rows up to each later origin. Nothing
    after an origin reaches its forecast, except the inputs named in `known` and any `Covariates`.
    Auxiliary data reach every origin too, with a warning.

    Args:
        model: The model as you wrote it. A fit's own `model` has defaults from all of its data.
        data: The whole table.
        origins: Times of the table; each is the last that its forecast may see. Or by site, a
            time or equally many times of its own.
        horizon: How many rows ahead to forecast.
        known: The inputs whose real future values may be used, such as a planned harvest. The
            others are drawn from the rows up to the origin; an observed column is forecast.
        inputs: Other values for future inputs, as in `ssm.forecast`; or a function that makes them
            from the data up to an origin.
        streams: The streams to score; by default all that can be.
        period: The rows in a seasonal cycle. Climatology then uses only the same season.
        method: How to fit, as in `ssm.fit`.
        refit: Fit afresh at each origin, instead of updating.
        draws: The size of each forecast.
        checkpoint: A folder in which to keep each origin's fit, as in `ssm.fit`.
        progress: Show progress.
        key: A JAX key or an integer seed.
    """
    require_count("horizon", horizon)
    require_count("draws", draws, least=2)
    require_count("period", 1 if period is None else period)
    keeper.require_path(checkpoint)
    # This checks the whole table early. Its model has seen the future, and is never run.
    whole, key = prepare(model, data), random.as_key(key)
    grid, cuts = np.unique(whole.data.t), origins_of(whole.data, origins)
    if whole.traits.links and cuts[0].ends.ndim:
        raise refusal(whole.model, "origins by site", "Give origins that all sites share.")
    chosen, skipped = selection.choose_streams(
        whole, streams, pointwise.undrawable(whole), "backtest"
    )
    known = selection.as_names(known)
    needed = hindcast.inputs_read(whole, chosen, known)
    for name in set(known) - set(needed):
        raise DataError(f"The forecast reads no input {name!r}. {suggest(name, needed)}")
    columns = selection.columns_of(whole.model, chosen)
    for name in set(known) & set(columns):
        raise ModelError(f"{name!r} is being forecast, so it cannot be known.")
    if all(np.isnan(whole.data[c][whole.data.t > cuts[0].ends]).all() for c in columns):
        raise DataError("Nothing is observed after the first origin, so nothing can be scored.")
    if model.auxiliary:
        warn(
            f"The auxiliary data {', '.join(map(repr, model.auxiliary))} have no times, so every "
            "origin sees all of them. The scores flatter the model unless they were all collected "
            "before the first origin.",
            kind="auxiliary data seen",
        )

    fit, given = None, {}
    forecasts: dict = {}
    doubts: dict = {}
    rows: list = []
    with Progress(progress) as bar:
        for cut in cuts:
            keys, past = jax.random.split(random.keys_at(key, cut.number), 3), cut.past(data)
            given = by_name(whole, inputs(past) if callable(inputs) else inputs)
            for name in given.keys() & set(known):
                raise ValueError(f"Input {name!r} is in both known= and inputs=; choose one.")
            kept = None if checkpoint is None else Path(checkpoint, f"origin_{cut.number}")
            if fit is None or refit:
                fit = fit_afresh(
                    model, past, method, checkpoint=kept, progress=progress, key=keys[0]
                )
            else:
                fit = fit.update(past, checkpoint=kept, progress=False, key=keys[0])
            if not forecasts:
                bar.begin("Origins", len(cuts))
            for doubt in fit.doubts:
                doubts.setdefault(doubt, f"At origin {describe(cut.label)}: {doubt}")
            rng, problem = (
                np.random.default_rng(jax.random.key_data(keys[1]).tolist()),
                fit.problem(),
            )
            if problem.data.sites != whole.data.sites:
                raise ModelError(f"At origin {describe(cut.label)}: {fit.doubts[0]}")
            times, steps = cut.times_ahead(problem, grid, horizon)
            needed = hindcast.inputs_read(whole, chosen, [*known, *given])
            unset = [name for name in needed if name not in given]
            future = hindcast.future_inputs(problem, whole, unset, known, times, rng) | given
            outcomes = {c: hindcast.at_times(data, data[c], times[..., -steps:]) for c in columns}
            made = hindcast.hindcast(fit, times, steps, future, outcomes, chosen, draws, keys[2])
            forecasts[cut.label] = made[0]
            rows += _scored(problem, cut, times[..., -steps:], outcomes, *made, grid, period, rng)
            bar.advance()
    if not rows:
        raise DataError(f"Nothing is observed within {horizon} row(s) after any origin.")
    assert fit is not None
    table = pd.DataFrame(rows)
    notes = [*_input_notes(needed, known, given), *left_out(skipped), *_gaps(table)]
    return Backtest(table, forecasts, fit, (*notes, *doubts.values()))


def _scored(
    past: Problem,
    cut: Origin,
    times: np.ndarray,
    outcomes: Mapping[str, np.ndarray],
    forecast: Forecast,
    log_densities: Mapping[str, np.ndarray],
    grid: np.ndarray,
    period: int | None,
    rng: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    """The rows of `Backtest.scores` for one origin."""
    data, model = past.data, past.model
    kinds = {c: past.traits.streams[s].values for s in model.streams for c in model.columns_of(s)}
    origins, places = cut.labels(data), forecast.axes.by_site()
    times = np.broadcast_to(times, places.shape)
    for column, outcome in outcomes.items():
        ensemble = forecast.draws[column].reshape(-1, *outcome.shape)
        uniforms = rng.uniform(size=outcome.shape)
        for site, step in np.argwhere(~np.isnan(outcome)):
            t, y = (np.atleast_2d(each)[site] for each in (data.t, data[column]))
            t, y, observed = t[~np.isnan(y)], y[~np.isnan(y)], outcome[site, step]
            now, label = times[site, step], forecast.axes.times[places[site, step]]
            # Months differ in length, but count as one step each.
            calendar = data.calendar.by_unit(data.sites and [data.sites[site]])[0][0]
            ago = t - now if calendar.step is None else calendar.slots(t, now)
            simple = scores.Baselines(ago, y, kinds[column], len(ensemble))
            rows_ago = np.abs(grid - now).argmin() - np.searchsorted(grid, t - 1e-9)
            own = ensemble[:, site, step]
            density = log_densities[column][site, step] if column in log_densities else np.nan
            predictions = (
                scores.Prediction(own[~np.isnan(own)], density),
                simple.persistence(0.0, observed),
                simple.climatology(rows_ago % (period or 1) == 0, observed),
            )
            case = {data.site: data.sites[site]} if data.site and data.sites else {}
            case |= {"variable": column, "origin": origins[site], "time": label}
            for name, prediction in zip(FORECASTERS, predictions, strict=True):
                if prediction is not None and len(prediction.draws) > 1:
                    yield (
                        case
                        | {"horizon": step + 1, "forecaster": name, "observed": observed}
                        | scores.score(prediction, observed, uniforms[site, step], kinds[column])
                    )


def _input_notes(needed: Sequence[str], known: Sequence[str], given: Mapping) -> Iterator[str]:
    for name in needed:
        if name in known:
            yield f"Future values of {name!r} were taken as known."
        elif name in given:
            yield f"Future values of {name!r} came from inputs=."
        else:
            yield f"Future values of {name!r} were drawn from its past."


def _gaps(table: pd.DataFrame) -> Iterator[str]:
    """Say which scores could not be had."""
    for column in table.loc[table["log_score"].isna(), "variable"].unique():
        yield f"The model gives {column!r} no log score: its stream has only a joint density."
    counts = table["forecaster"].value_counts()
    for name in FORECASTERS[1:]:
        if (lacking := counts.get("model", 0) - counts.get(name, 0)) > 0:
            yield f"There is no {name} forecast of {lacking} value(s): too few past values differ."
