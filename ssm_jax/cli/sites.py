"""Many series as one table or one saved fit, and back again."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ssm_jax.cli.site_messages import grouped
from ssm_jax.core.data import Data
from ssm_jax.fitting.result import Fit
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.numerics import trees
from ssm_jax.storage import table_record
from ssm_jax.storage.netcdf import EACH_ALONE

# Each site's table by its name, which is `None` if there are no sites.
Series = dict[str | None, Data]
_OWN_FIELDS = ("method", "settings", "doubts", "log_evidence", "log_evidence_se", "defaults_until")


def together(parts: Mapping[Any, Data], site: str) -> Data:
    """Series as the sites of one table. A series with no name stays as it is."""
    first = next(iter(parts.values()))
    if None in parts:
        return first
    frame = pd.concat([data.to_frame().assign(**{site: name}) for name, data in parts.items()])
    whole = Data(frame, first.time, site=site, **_step_of(first))
    reasons = {name: why for data in parts.values() for name, why in data.unusable}
    object.__setattr__(whole, "unusable", tuple(reasons.items()))
    return whole


def _step_of(data: Data) -> dict[str, Any]:
    return {"_like": data.calendar}


def apart(data: Data) -> dict[str | None, Data]:
    """The inverse of `together`."""
    if not data.sites:
        return {None: data}
    groups = data.to_frame().groupby(data.site, sort=False)
    return {
        n: Data(rows.drop(columns=data.site), data.time, **_step_of(data)) for n, rows in groups
    }


def stacked(fits: Mapping[str, Fit], site: str) -> Fit:
    """Fits of one series each, side by side. A parameter that a site lacks is NaN there."""
    each = list(fits.values())
    chains, draws = np.min([fit.shape for fit in each], axis=0)

    def side_by_side(arrays: Sequence[np.ndarray | None], axis: int = 2) -> np.ndarray:
        given = [x[:chains, :draws] if axis and x is not None else x for x in arrays]
        shape = np.max([x.shape for x in given if x is not None], axis=0)
        kind = next(x.dtype for x in given if x is not None)
        whole = np.full((len(given), *shape), np.nan if kind.kind == "f" else 0, kind)
        for place, x in enumerate(given):
            if x is not None:
                whole[place][tuple(map(slice, x.shape))] = x
        return np.moveaxis(whole, 0, axis)

    def by_name(groups: list[Mapping[str, Any]], axis: int = 2) -> dict[str, np.ndarray]:
        names = dict.fromkeys(name for group in groups for name in group)
        return {name: side_by_side([g.get(name) for g in groups], axis) for name in names}

    def states(field: str) -> Any:
        found = [getattr(fit, field) for fit in each]
        if any(tree is None for tree in found):
            return None
        return jax.tree.map(lambda *leaves: side_by_side(leaves), *found)

    tables = [fit.data for fit in each]
    first = min(tables, key=lambda data: data.times[0])
    header, longest = table_record.of(first)[0], max(map(len, tables))
    header["data"] |= {"site": site, "sites": list(fits), "lengths": [len(d) for d in tables]}
    header["data"]["absent"] = [data.absent[0] for data in tables]
    t = [np.pad(first.calendar.numbers(d.times), (0, longest - len(d)), "edge") for d in tables]
    columns = by_name([data.columns for data in tables], axis=0)
    params = by_name([fit.params for fit in each])
    own = {
        name: {field: getattr(fit, field) for field in (*_OWN_FIELDS, "notes", "kind")}
        | {"shapes": {key: x.shape[2:] for key, x in fit.params.items()}}
        for name, fit in fits.items()
    }
    return Fit(
        model=None,
        data=table_record.to_data(header, {"times": {"t": np.stack(t)}, "columns": columns}),
        params=params,
        states=states("states"),
        final_state=states("final_state"),
        method=", ".join(dict.fromkeys(fit.method for fit in each)),
        settings={EACH_ALONE: own},
        doubts=tuple(grouped({name: fit.doubts for name, fit in fits.items()}, site)),
        by_site=tuple(params),
    )


def unstacked(fit: Fit) -> dict[str, Fit]:
    """The inverse of `stacked`, with no models."""
    found = {}
    for place, (name, data) in enumerate(apart(fit.data).items()):
        own = fit.settings[EACH_ALONE][name]
        kind = MaximumLikelihood if own["kind"] == MaximumLikelihood.kind else Fit
        one = kind(
            model=None,
            data=data,
            params={
                key: fit.params[key][(slice(None), slice(None), place, *map(slice, shape))]
                for key, shape in own["shapes"].items()
            },
            states=trees.take(fit.paths, np.s_[:, :, place, : len(data)]),
            final_state=trees.take(fit.final_state, np.s_[:, :, place]),
            **{field: own[field] for field in (*_OWN_FIELDS, "notes")},
        )
        found[str(name)] = dataclasses.replace(one, doubts=tuple(one.doubts))
    return found
