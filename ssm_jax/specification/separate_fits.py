"""Fits of one series each, side by side as one `Fit`, and apart again.

Each site keeps its own method and model, and may have parameters that the others lack.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.sites import site_defaults
from ssm_jax.errors import Message, SavedText
from ssm_jax.fitting.independent import series_table
from ssm_jax.fitting.result import Fit
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.numerics import trees
from ssm_jax.numerics.packing import pack
from ssm_jax.specification import series
from ssm_jax.specification.site_messages import grouped
from ssm_jax.storage import migrations, ragged, table_record
from ssm_jax.storage.netcdf import EACH_ALONE

_OWN_FIELDS = ("method", "settings", "log_evidence", "log_evidence_se", "defaults_until", "notes")


def structure_of(model: Model) -> Hashable:
    """What models share if they differ only in their numbers, and so can be one of many sites."""
    # Such a model is rebuilt from the process and the observations, and would lose the rest.
    if model.auxiliary or model.learned_shares:
        return object()
    leaves, structure = jax.tree.flatten(pack(model))
    numbers = [np.shape(x) if eqx.is_array(x) or isinstance(x, float) else x for x in leaves]
    return structure, tuple(numbers)


def one_model(models: Mapping[Any, Model], data: Data) -> Model | None:
    """The sites' models as one with `sites="separate"`, unless they differ in structure."""
    first = next(iter(models.values()))
    if len({structure_of(model) for model in [first, *models.values()]}) > 1:
        return None
    parts = {site: (model.process, model.observations) for site, model in models.items()}
    (process, observations), own = site_defaults.by_site(
        lambda alone: parts[(alone.sites or ())[0]], (first.process, first.observations), data
    )
    return Model(process, first.by_column(observations), sites="separate").with_own(own)


def stacked(fits: Mapping[str, Fit], site_column: str) -> Fit:
    """One fit, which has a model if `one_model` gives one. A parameter that a site lacks is NaN."""
    each = list(fits.values())
    data, (chains, draws) = _stacked_table(fits, site_column), np.min([f.shape for f in each], 0)

    def of_draws(*arrays: np.ndarray | None) -> np.ndarray:
        return _side_by_side([x if x is None else x[:chains, :draws] for x in arrays], axis=2)

    names = dict.fromkeys(name for fit in each for name in fit.params)
    params = {name: of_draws(*(fit.params.get(name) for fit in each)) for name in names}
    paths = None
    if all(fit.paths is not None for fit in each):
        cells = jax.tree.map(
            lambda *leaves: np.concatenate([x[:chains, :draws] for x in leaves], axis=2),
            *(fit.paths for fit in each),
        )
        paths = ragged.as_held(ragged.Ragged(cells, np.array(data.lengths)), data.lengths)
    models = {name: fit.model for name, fit in fits.items() if fit.model}
    model = one_model(models, data) if len(models) == len(fits) else None
    return Fit(
        model=model and model.with_defaults(data),
        data=data,
        params=params,
        states=paths,
        final_state=jax.tree.map(of_draws, *(fit.final_state for fit in each)),
        method=", ".join(dict.fromkeys(fit.method for fit in each)),
        settings=_settings(fits),
        doubts=tuple(grouped({name: fit.doubts for name, fit in fits.items()}, site_column)),
        by_site=tuple(params),
    )


def _side_by_side(arrays: Sequence[np.ndarray | None], axis: int) -> np.ndarray:
    """Arrays of unlike shapes along a new axis, padded with NaN."""
    given = [x for x in arrays if x is not None]
    shape, dtype = np.max([x.shape for x in given], axis=0), given[0].dtype
    whole = np.full((len(arrays), *shape), np.nan if dtype.kind == "f" else 0, dtype)
    for place, x in enumerate(arrays):
        if x is not None:
            whole[place][tuple(map(slice, x.shape))] = x
    return np.moveaxis(whole, 0, axis)


def _stacked_table(fits: Mapping[str, Fit], site_column: str) -> Data:
    """From the arrays, since reading the rows again might lay them out otherwise."""
    tables = [fit.data for fit in fits.values()]
    first = min(tables, key=lambda data: data.times[0])
    header, longest = table_record.of(first)[0], max(map(len, tables))
    header["data"] |= {"site": site_column, "sites": list(fits), "lengths": [*map(len, tables)]}
    header["data"]["absent"] = [data.absent[0] for data in tables]
    t = [np.pad(first.calendar.numbers(d.times), (0, longest - len(d)), "edge") for d in tables]
    names = dict.fromkeys(name for data in tables for name in data.columns)
    columns = {n: _side_by_side([data.columns.get(n) for data in tables], axis=0) for n in names}
    return table_record.to_data(header, {"times": {"t": np.stack(t)}, "columns": columns})


def _settings(fits: Mapping[str, Fit]) -> dict[str, Any]:
    own = {
        name: {field: getattr(fit, field) for field in (*_OWN_FIELDS, "kind", "doubts")}
        | {"shapes": {key: x.shape[2:] for key, x in fit.params.items()}}
        | {"doubt_kinds": [Message(doubt).kind for doubt in fit.doubts]}
        for name, fit in fits.items()
    }
    table = {
        "method": {name: fit.method for name, fit in fits.items()},
        "doubt": {name: " ".join(fit.doubts) for name, fit in fits.items()},
        "log_evidence": {n: f.log_evidence for n, f in fits.items() if f.log_evidence is not None},
    }
    supported = [fit.settings.get("effective_draws", np.inf) for fit in fits.values()]
    return {EACH_ALONE: own, series_table.SETTING: table, "effective_draws": supported}


def unstacked(fit: Fit) -> dict[str, Fit]:
    """The inverse of `stacked`, with no models."""
    found = {}
    for place, (name, data) in enumerate(series.apart(fit.data).items()):
        own = fit.settings[EACH_ALONE][name]
        kinds = own.get("doubt_kinds", [None] * len(own["doubts"]))
        doubts = zip(own["doubts"], kinds, strict=True)
        found[str(name)] = (MaximumLikelihood if own["kind"] == MaximumLikelihood.kind else Fit)(
            model=None,
            data=data,
            params={
                key: fit.params[key][(slice(None), slice(None), place, *map(slice, shape))]
                for key, shape in own["shapes"].items()
            },
            states=trees.take(ragged.padded(fit.paths, [place]), np.s_[:, :, 0, : len(data)]),
            final_state=trees.take(fit.final_state, np.s_[:, :, place]),
            doubts=tuple(Message(SavedText(text), kind=kind) for text, kind in doubts),
            wide_defaults=migrations.asked_for_wide_priors(own["notes"]),
            **{field: own[field] for field in _OWN_FIELDS},
        )
    return found
