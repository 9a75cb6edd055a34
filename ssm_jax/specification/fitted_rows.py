"""The rows to fit: where they begin and end, and the order in which they are repaired."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, DataWarning, Message, Part, message_of, warn
from ssm_jax.specification import repairs, series
from ssm_jax.specification.model_choices import chosen
from ssm_jax.specification.options import Options
from ssm_jax.specification.repairs import Say
from ssm_jax.specification.series import Series
from ssm_jax.specification.site_messages import at_site

_FEW_COUNTS = 5


class NothingToFit(DataError):
    """A series has no count among the rows that were asked for."""


def to_fit(
    options: Options,
    series_by_site: Series,
    columns: Sequence[str],
    old: Series,
    notes: list[str],
) -> tuple[Options, Data]:
    """The rows, and the options with the choices that they settle. `old` is a saved fit's rows."""
    parts: Series = {}
    says = {site: _teller(options, site, notes) for site in series_by_site}
    for site, whole in series_by_site.items():
        try:
            with at_site(options, site):
                parts[site] = _window(options, whole, columns, old.get(site), says[site])
        except NothingToFit as error:
            if len(series_by_site) == 1:
                raise
            warn(Message(message_of(error), " It is left out."), DataWarning, kind="no counts")
    if not parts:
        raise NothingToFit("There is nothing to fit at any site.")
    end = max(data.times[-1] for data in parts.values())
    for site, data in parts.items():
        with at_site(options, site):
            parts[site] = repairs.with_limits(options, _carried_on(data, series_by_site[site], end))
    raw = dict(parts)
    for site, data in parts.items():
        with at_site(options, site):
            parts[site] = repairs.filled(options, data, columns, says[site])
    if not (old or options.model or options.process == "auto"):
        options = chosen(options, parts, says, notes)
    for site, data in parts.items():
        data = repairs.without_blank_errors(
            options, repairs.without_zeros(options, data, says[site]), parts, says[site]
        )
        parts[site] = repairs.as_before(data, raw[site], old[site]) if old else data
    return options, series.together(parts, options.site_column)


def _teller(options: Options, site: str | None, notes: list[str]) -> Say:
    def say(*parts: Part, **fields: Any) -> None:
        notes.append(Message(f"{options.site_column} {site}: " * bool(site), *parts, **fields))

    return say


def _window(
    options: Options, whole: Data, columns: Sequence[str], old: Data | None, say: Say
) -> Data:
    """From `since` or the first count, to `until` or the last."""
    inside = np.ones(len(whole), bool)
    if options.last is not None:
        inside &= whole.times <= options.last
    if (first := old.times[0] if old else options.first) is not None:
        inside &= whole.times >= first
    counted = inside & np.any([~np.isnan(whole[column]) for column in columns], axis=0)
    if not len(seen := np.flatnonzero(counted)):
        where = f" from {options.since}" * bool(options.since) + f" up to {options.until}" * bool(
            options.until
        )
        raise NothingToFit(f"There is nothing to fit: {', '.join(columns)} holds no values{where}.")
    start, end = np.flatnonzero(inside)[[0, -1]]
    if options.last is None and seen[-1] < end:
        end = seen[-1]
        say(
            f"The last count is at {describe(whole.times[end])}, so the forecast begins after it.",
            kind="last count",
        )
    # A start that the user has described belongs to the first row.
    if options.catch and not old:
        # A stock's history is that of its catches, which begin long before its indices.
        start = np.flatnonzero(counted | (inside & ~np.isnan(whole[options.catch])))[0]
    elif seen[0] > start and not (old or options.model or "initial" in options.prior):
        start = seen[0]
        say(
            f"The first count is at {describe(whole.times[start])}, so the fit begins there.",
            kind="first count",
        )
    if len(seen) < _FEW_COUNTS and not options.pool:
        warn(
            f"Only {len(seen)} row{' has' if len(seen) == 1 else 's have'} a count, so the "
            "forecast rests mostly on the priors.",
            kind="few counts",
        )
    return _between(whole, whole.times[start], whole.times[end])


def _between(data: Data, first: Any, last: Any) -> Data:
    frame = data.to_frame()
    return data.with_frame(frame[frame[data.time].between(first, last)])


def _carried_on(data: Data, whole: Data, end: Any) -> Data:
    """Sites that are fitted together end together, where their common forecast begins."""
    if data.times[-1] < end:
        data = _between(whole, data.times[0], end)
    if data.times[-1] < end:
        data = data.with_frame(pd.concat([data.to_frame(), pd.DataFrame({data.time: [end]})]))
    return data
