"""The options that a saved fit remembers, so that they need not be given again."""

import dataclasses
import numbers
import os
from pathlib import Path
from typing import Any, NamedTuple

from ssm_jax.core.model import Model
from ssm_jax.errors import Call, DataError, InPython, Message, ModelError, Option
from ssm_jax.fitting.result import Fit
from ssm_jax.io.table import match_column
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.specification.options import OF_THE_FIT, READING, Options, is_path
from ssm_jax.specification.tables import as_text, name_of
from ssm_jax.storage import migrations, netcdf

# The entry of a fit's notes that holds them.
NOTE = "analysis"
_OF_A_SITE = ("errors", "sds", "zeros", "impute", "prior")
# The saved table holds what these did.
_SPENT = ("time", "step", "since")
# A last line would cut off the very rows that a longer table adds.
_READING = [name for name in READING if name != "last_line"]
_KEPT = [name for name in (*OF_THE_FIT, *_OF_A_SITE, "time_parts") if name not in _SPENT]
_KINDS = {each.kind: each for each in (Fit, MaximumLikelihood)}
_IN_PYTHON = "a model in Python"


class SavedFit(NamedTuple):
    """A fit that may lack its model, what messages call it, and what its file says of the model."""

    fit: Fit
    name: str
    description: dict | None = None

    @classmethod
    def of(cls, source: str | os.PathLike | Fit) -> "SavedFit":
        if isinstance(source, Fit):
            return cls(source, "the fit")
        kind, record, description = netcdf.read(source)
        return cls(_KINDS[kind](**vars(record)), os.fspath(source), description)

    def with_model(self, model: Model) -> Fit:
        return netcdf.with_model(self.fit, model, self.name, self.description)


def remembered(options: Options) -> dict[str, Any]:
    """The entry for a fit's notes. One of many separate sites holds only what its rows settled."""
    is_plain = all(isinstance(prior, str | numbers.Real) for prior in options.prior.values())
    options = options if is_plain else options.but(prior={}, model=_IN_PYTHON)
    if options.site_name:
        return {NOTE: {name: getattr(options, name) for name in _OF_A_SITE}}
    found = {name: getattr(options, name) for name in (*_KEPT, *_READING, "fill")}
    for name in ("where", "exclude"):
        found[name] = {column: [*map(as_text, values)] for column, values in found[name].items()}
    found["ensemble"] = {name: name_of(source) for name, source in options.ensemble.items()}
    found["model"] = options.model and getattr(options.model, "__name__", _IN_PYTHON)
    return {NOTE: {name: value for name, value in found.items() if value}}


def stored_in(fit: Fit) -> dict[str, Any]:
    """What `remembered` gave, or nothing for a fit that no analysis made."""
    found = fit.notes.get(NOTE)
    return found if isinstance(found, dict) else migrations.options_in(fit.notes)


def is_ready_made(stored: dict[str, Any]) -> bool:
    """Whether the stored options are enough to build the model again."""
    return bool(stored.get("count")) and not stored.get("model")


def completed(options: Options, fit: Fit) -> Options:
    """The options, with those that say what was fitted taken from the fit."""
    stored = stored_in(fit)
    return options.but(**{name: stored[name] for name in _KEPT if name in stored})


def recalled(options: Options, notes: list[str]) -> tuple[SavedFit, Options]:
    """The fit that the options name, and the options completed from it."""
    if is_path(options.fit) and Path(options.fit).is_dir():
        raise DataError(
            Message(
                Option("fit"),
                f" takes a file such as out/fit.nc, and {options.fit} is a folder. To go on from a "
                "checkpoint, repeat the run that made it.",
            )
        )
    saved = SavedFit.of(options.fit)
    fit, stored = saved.fit, stored_in(saved.fit)
    kinds = [fit.kind, *(own["kind"] for own in fit.settings.get(netcdf.EACH_ALONE, {}).values())]
    if options.update and MaximumLikelihood.kind in kinds:
        raise ModelError(
            Message(
                f"{saved.name} is a maximum-likelihood fit, which cannot be updated. Fit the whole "
                "table again with ",
                *(Call("Analysis"), " and ", Option("method", fit.method), "."),
            )
        )
    can_build = bool(options.model or is_ready_made(stored))
    if not can_build and fit.model is None:
        # The name of a model's file is only ever shown: a fit may come from anyone.
        name = stored.get("model", _IN_PYTHON)
        raise ModelError(
            Message(
                f"{saved.name} was fitted with ",
                name if name == _IN_PYTHON else Option("model", name),
                ". A saved fit holds no code, so give that model again with ",
                *(Option("model"), InPython(".", otherwise=" FILE.py:NAME.")),
            )
        )
    sites = [fit.data.site] if fit.data.site else []
    options = completed(options.but(time_parts={"time": fit.data.time}, site=sites), fit)
    is_one_fit = netcdf.EACH_ALONE not in fit.settings or not can_build
    rules = {c: rule for c, rule in stored.get("fill", {}).items() if not _names(options.fill, c)}
    reading = {n: stored[n] for n in _READING if n in stored and getattr(options, n) is None}
    if reading and is_path(options.table):
        listed = [part for name in reading for part in (", ", Option(name))][1:]
        notes.append(Message("The table is read with the saved fit's ", *listed, "."))
    for column, file in stored.get("ensemble", {}).items():
        if not _names({**options.ensemble, **options.inputs}, column):
            ensemble = Option("ensemble", {column: file})
            notes.append(Message("The earlier run had ", ensemble, "; this one does not."))
    fill, pool = {**rules, **options.fill}, bool(sites) and is_one_fit
    return saved, dataclasses.replace(options, **reading, fill=fill, pool=pool)


def _names(typed: Any, column: str) -> bool:
    """Whether any of the names typed means a column."""
    try:
        return bool(match_column(column, list(typed)))
    except DataError:
        return False
