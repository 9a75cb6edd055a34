"""The rows to fit: where they begin and end, and the order in which they are repaired."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.cli import sites
from ssm_jax.cli.intake import repairs
from ssm_jax.cli.intake.repairs import Say
from ssm_jax.cli.intake.settling import settled
from ssm_jax.cli.site_messages import about
from ssm_jax.cli.sites import Series
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, DataWarning, warn

_FEW_COUNTS = 5


class NothingToFit(DataError):
    """A series has no count among the rows that were asked for."""


def to_fit(
    flags: argparse.Namespace,
    wholes: Series,
    columns: Sequence[str],
    old: Series,
    notes: list[str],
) -> tuple[argparse.Namespace, Data]:
    """The rows, and the flags with the choices that they settle. `old` is a saved fit's rows."""
    parts: Series = {}
    says = {site: _teller(flags, site, notes) for site in wholes}
    for site, whole in wholes.items():
        try:
            with about(flags, site):
                parts[site] = _window(flags, whole, columns, old.get(site), says[site])
        except NothingToFit as error:
            if len(wholes) == 1:
                raise
            warn(f"{error} It is left out.", DataWarning)
    if not parts:
        raise NothingToFit("There is nothing to fit at any site.")
    end = max(data.times[-1] for data in parts.values())
    for site, data in parts.items():
        with about(flags, site):
            parts[site] = repairs.with_limits(flags, _carried_on(data, wholes[site], end))
    raw = dict(parts)
    for site, data in parts.items():
        with about(flags, site):
            parts[site] = repairs.filled(flags, data, columns, says[site])
    if not old and not flags.model:
        flags = settled(flags, parts, says, notes)
    for site, data in parts.items():
        data = repairs.without_blank_errors(
            flags, repairs.without_zeros(flags, data, says[site]), parts, says[site]
        )
        parts[site] = repairs.as_before(data, raw[site], old[site]) if old else data
    return flags, sites.together(parts, " / ".join(flags.site))


def _teller(flags: argparse.Namespace, site: str | None, notes: list[str]) -> Say:
    return lambda text: notes.append(f"{' / '.join(flags.site)} {site}: {text}" if site else text)


def _window(
    flags: argparse.Namespace, whole: Data, columns: Sequence[str], old: Data | None, say: Say
) -> Data:
    """From `--from` or the first count, to `--until` or the last."""
    inside = np.ones(len(whole), bool)
    if flags.last is not None:
        inside &= whole.times <= flags.last
    if (first := old.times[0] if old else flags.first) is not None:
        inside &= whole.times >= first
    counted = inside & np.any([~np.isnan(whole[column]) for column in columns], axis=0)
    if not len(seen := np.flatnonzero(counted)):
        where = f" from {flags.since}" * bool(flags.since) + f" up to {flags.until}" * bool(
            flags.until
        )
        raise NothingToFit(f"There is nothing to fit: {', '.join(columns)} holds no values{where}.")
    start, end = np.flatnonzero(inside)[[0, -1]]
    if flags.last is None and seen[-1] < end:
        end = seen[-1]
        say(f"The last count is at {describe(whole.times[end])}, so the forecast begins after it.")
    # A start that the user has described belongs to the first row.
    if flags.catch and not old:
        # A stock's history is that of its catches, which begin long before its indices.
        start = np.flatnonzero(counted | (inside & ~np.isnan(whole[flags.catch])))[0]
    elif seen[0] > start and not (old or flags.model or "initial" in dict(flags.prior)):
        start = seen[0]
        say(f"The first count is at {describe(whole.times[start])}, so the fit begins there.")
    if len(seen) < _FEW_COUNTS and not flags.pool:
        warn(
            f"Only {len(seen)} row{' has' if len(seen) == 1 else 's have'} a count, so the "
            "forecast rests mostly on the priors."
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
