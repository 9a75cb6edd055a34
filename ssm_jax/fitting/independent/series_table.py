"""The table of `Fit.by_series`: the method, diagnostics and any failure of each independent series.

It also drops the series that could not be fitted, and replaces the draws of those fitted again.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.errors import ModelError
from ssm_jax.fitting.methods.diagnostics import diagnose
from ssm_jax.numerics import trees
from ssm_jax.storage import ragged
from ssm_jax.storage.draws import Sample
from ssm_jax.storage.ragged import Ragged
from ssm_jax.storage.record import Record

# The setting that holds, for each of these columns, the entries of the sites that have one.
SETTING = "series"
_COLUMNS = ("method", "log_evidence", "doubt", "failure")


def noted(sample: Sample, **columns: Mapping[str, Any]) -> Sample:
    """The sample, with these columns of its table of series replaced."""
    known = sample.settings.get(SETTING, {})
    return dataclasses.replace(sample, settings=sample.settings | {SETTING: known | columns})


def overwrite(sample: Sample, sites: Int[np.ndarray, " some"], params: Params, paths: Any) -> None:
    """Replace the draws of some series in place. Either set of paths may be `Ragged`."""
    trees.overwrite(sample.params, params, np.s_[:, :, sites])
    if isinstance(sample.states, Ragged):
        sample.states.overwrite(sites, paths)
    else:
        trees.overwrite(sample.states, ragged.padded(paths), np.s_[:, :, sites])


def without_blanks(model: Model, data: Data) -> tuple[Data, dict[str, str]]:
    """The separate series that have an observation, and the failure of each of the rest."""
    if not (isinstance(model, Model) and model.sites and isinstance(data, Data) and data.sites):
        return data, {}
    model = model.with_columns_of(data)
    columns = [column for stream in model.streams for column in model.columns_of(stream)]
    is_seen = np.any([~np.isnan(data[column]) for column in columns], axis=(0, -1))
    if model.auxiliary or is_seen.all() or not is_seen.any():
        return data, {}
    cause = f"There is no observation to fit: every {' and '.join(map(repr, columns))} is missing."
    blank = dict.fromkeys(np.array(data.sites)[~is_seen].tolist(), cause)
    return data.of_sites(np.flatnonzero(is_seen).tolist()), blank


def without_failures(
    problem: Problem, sample: Sample, earlier: Mapping[str, str]
) -> tuple[Problem, Sample]:
    """Only the series that have draws, with a doubt that names the rest and some `earlier` ones."""
    if not (failures := {**earlier, **sample.settings.get(SETTING, {}).get("failure", {})}):
        return problem, sample
    data, sample = problem.data, noted(sample, failure=failures)
    kept = [place for place, name in enumerate(data.sites or ()) if name not in failures]
    doubt = (
        f"{len(failures)} of the {len(kept) + len(failures)} series could not be fitted, and are "
        "left out of the fit, its forecasts and their total: "
        f"{describe_all(failures, 'sites')}. {next(iter(failures.values()))}"
    )
    sample = dataclasses.replace(sample, doubts=(doubt, *sample.doubts))
    if len(kept) == len(data.lengths):
        return problem, sample
    settings = dict(sample.settings)
    if supported := settings.get("effective_draws"):
        settings["effective_draws"] = [supported[place] for place in kept]
    paths = Ragged.of(sample.states, data.lengths if sample.has_paths else [1] * len(data.lengths))
    return prepare(problem.model, data.of_sites(kept)), dataclasses.replace(
        sample,
        params=trees.take(sample.params, np.s_[:, :, kept]),
        states=paths.of_sites(np.array(kept)),
        settings=settings,
    )


def table(fit: Record) -> pd.DataFrame:
    """See `Fit.by_series`."""
    sites = fit.data.sites
    if not sites or not fit.params or set(fit.by_site) != set(fit.params):
        raise ModelError(
            'This is no fit of independent series: see summary(), or fit with sites="separate".'
        )
    ess, r_hat = _diagnostics(fit, len(sites))
    found = pd.DataFrame(
        {
            "rows": fit.data.lengths,
            "ess": np.minimum(ess, fit.settings.get("effective_draws", np.inf)),
            "r_hat": r_hat,
        },
        pd.Index(sites, name=fit.data.site),
    )
    notes = {name: fit.settings.get(SETTING, {}).get(name, {}) for name in _COLUMNS}
    notes["method"] = dict.fromkeys(sites, fit.method) | notes["method"]
    found = found.reindex([*sites, *notes["failure"]]).astype({"rows": "Int64"})
    every = found.index.tolist()
    for name, entries in notes.items():
        blank = np.nan if name == "log_evidence" else ""
        found[name] = [entries.get(site, blank) for site in every]
    return found[["method", "rows", "ess", "r_hat", *_COLUMNS[1:]]]


def _diagnostics(fit: Record, sites: int) -> tuple[Float[np.ndarray, " sites"], ...]:
    """The lowest ESS and the highest R-hat of each series."""
    each = [np.reshape(diagnose(x), (2, sites, -1)) for x in fit.params.values()]
    ess, r_hat = np.concatenate(each, axis=-1)
    return ess.min(axis=-1), r_hat.max(axis=-1)
