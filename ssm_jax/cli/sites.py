"""Many series: as one table, as one saved fit, and as a few lines of notes and warnings."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ssm_jax.core.data import Data
from ssm_jax.core.timeline import describe_all
from ssm_jax.errors import DataWarning, Message, ReliabilityWarning, message_of
from ssm_jax.fitting.result import Fit
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.numerics import trees
from ssm_jax.storage import table_record
from ssm_jax.storage.netcdf import EACH_ALONE

_INCIDENTAL = re.compile(r"\b(and|from|to|times?|rows?|has|have)\b|\d-W\d|\de[-+]\d")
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
    return {"_months" if data.clock.monthly else "step": data.clock.step}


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
    t = [np.pad(first.clock.numbers(d.times), (0, longest - len(d)), "edge") for d in tables]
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
            states=trees.take(fit.states, np.s_[:, :, place, : len(data)]),
            final_state=trees.take(fit.final_state, np.s_[:, :, place]),
            **{field: own[field] for field in (*_OWN_FIELDS, "notes")},
        )
        found[str(name)] = dataclasses.replace(one, doubts=tuple(one.doubts))
    return found


@contextlib.contextmanager
def held_back() -> Iterator[list[str]]:
    """Gather the library's warnings in a list, which is filled on leaving. Others are shown."""
    said: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            for kind in (ReliabilityWarning, DataWarning):
                warnings.simplefilter("always", kind)
            yield said
    finally:
        for each in caught:
            if not issubclass(each.category, ReliabilityWarning | DataWarning):
                warnings.showwarning(each.message, each.category, each.filename, each.lineno)
            elif (text := message_of(each.message)) not in said:
                said.append(text)


def grouped(by_site: Mapping[str, Sequence[str]], site: str) -> list[str]:
    """One line for each kind of sentence: that of the first site, and the others' names."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for name, sentences in by_site.items():
        for text in sentences:
            # Sentences of one kind differ in their numbers and lists of times.
            kind = " ".join(re.findall(r"[^\W\d]+", _INCIDENTAL.sub("", text)))
            kinds.setdefault(kind, (text, []))[1].append(name)
    lines: list[str] = []
    for text, names in kinds.values():
        first, *rest = dict.fromkeys(names)
        if len(rest) + 1 == len(by_site) and all(text in each for each in by_site.values()):
            lines.append(text)
        else:
            likewise = f" Likewise at {describe_all(rest, 'sites')}." if rest else ""
            lines.append(Message(f"{site} {first}: ", text, likewise))
    return lines
