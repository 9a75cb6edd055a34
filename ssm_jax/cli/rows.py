"""The rows to fit: where they begin and end, and what is done about gaps, zeros and errors."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.cli import sites
from ssm_jax.cli.arguments import LIKELIHOOD_METHODS, changed
from ssm_jax.cli.reading import Series, about
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.timeline import describe, describe_all
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError, DataWarning, warn
from ssm_jax.models import gaps

Say = Callable[[str], None]
_FEW_COUNTS, _MOST_ROUNDING, _SMALL_COUNT, _LARGE_COUNT = 5, 0.1, 10, 50
_Z_95 = 1.959964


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
            parts[site] = _with_limits(flags, _carried_on(data, wholes[site], end))
    raw = dict(parts)
    for site, data in parts.items():
        with about(flags, site):
            parts[site] = _filled(flags, data, columns, says[site])
    if not old and not flags.model:
        flags = _settled(flags, parts, says, notes)
    for site, data in parts.items():
        data = _without_blank_errors(
            flags, _without_zeros(flags, data, says[site]), parts, says[site]
        )
        parts[site] = _as_before(data, raw[site], old[site]) if old else data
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
    if seen[0] > start and not (old or flags.model or "initial" in dict(flags.prior)):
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


def _with(data: Data, name: str, values: np.ndarray) -> Data:
    """With a column set. An absent row that gains a value is no longer absent."""
    frame = pd.DataFrame({**data.columns, data.time: data.times, name: values})
    absent = np.isin(np.arange(len(data)), data.absent[0])
    return data.with_frame(frame[~absent | ~np.isnan(values)])


def _error_columns(flags: argparse.Namespace) -> dict[str, str]:
    names = [f"{count} se" for count in flags.count] if flags.limits else flags.sd
    return dict(zip(flags.count, names, strict=False))


def _with_limits(flags: argparse.Namespace, data: Data) -> Data:
    """95% limits as standard errors."""
    for (count, name), pair in zip(_error_columns(flags).items(), flags.limits, strict=False):
        y, low, high = data[count], data[pair[0]], data[pair[1]]
        if (wrong := (low > y) | (high < y)).any():
            row = int(wrong.argmax())
            raise DataError(
                f"{count} is {y[row]:.10g} at {data.where((row,))}, outside its limits of "
                f"{low[row]:.10g} and {high[row]:.10g}. --limits takes the lower column first.",
                column=count,
                **data.facts_at((row,)),
            )
        # Surveys cut a lower limit off at 0, or at the number seen.
        half = np.where((low > 0) & (low < y), (high - low) / 2, high - y)
        data = _with(data, name, np.where(half > 0, half / _Z_95, np.nan))
    return data


def _filled(flags: argparse.Namespace, data: Data, columns: Sequence[str], say: Say) -> Data:
    for name, rule in flags.fill:
        if rule != "estimate" and (blank := np.isnan(data[name])).any():
            if blank.all() and rule in ("linear", "previous", "mean"):
                raise DataError(f"--fill {name}={rule}: the column has no values.", column=name)
            values, how = _by_rule(pd.Series(data[name], data.t), rule)
            say(f"{name} is blank at {describe_all(data.times[blank])}: filled {how}.")
            data = _with(data, name, values.to_numpy())
    if not flags.model:
        _tell_of_absent_rows(data, columns[0], say)
    if flags.removals:
        taken = data[flags.removals][1:]
        if (taken < 0).any():
            first = data.where((1 + int((taken < 0).argmax()),))
            warn(f"{flags.removals} is negative at {first}, which adds animals.", DataWarning)
        if blanks := np.isnan(taken).sum():
            say(f"{blanks} blank values of {flags.removals} count as no removals.")
            data = data.with_frame(data.to_frame().fillna({flags.removals: 0.0}))
    return data


def _by_rule(values: pd.Series, rule: str) -> tuple[pd.Series, str]:
    if rule == "linear":
        how = "along a line between its neighbours, or at an end with the nearest value"
        return values.interpolate("index", limit_direction="both"), how
    if rule == "previous":
        return values.ffill().bfill(), "with the value before, or at the start with the first"
    number = values.mean() if rule == "mean" else float(rule)
    return values.fillna(number), f"with {'its mean, ' * (rule == 'mean')}{number:.6g}"


def _tell_of_absent_rows(data: Data, column: str, say: Say) -> None:
    y, absent = data[column], len(data.absent[0])
    seen = y[~np.isnan(y)]
    said = f"{absent} of the {len(data)} times are absent from the table, and are taken as missing."
    if absent and len(seen) and (seen % 1 == 0).all() and 0 < seen.min() < _SMALL_COUNT / 2:
        advice = f'No {column} is 0, so they might mean zero: if so, pass --fill "{column}=0".'
        warn(f"{said} {advice}", DataWarning)
    elif absent:
        say(said)
    # A true count seldom falls from a large number to nothing, and comes back.
    edges = np.flatnonzero(np.diff(seen == 0))
    beside = np.maximum(seen[edges], seen[edges + 1])
    if (
        len(edges) > 1
        and beside.min() >= _LARGE_COUNT
        and (np.diff(np.flatnonzero(seen == 0)) == 1).any()
    ):
        warn(
            f"{column} is 0 at {describe_all(data.times[y == 0])}, between counts of at least "
            f"{beside.min():.10g}. If 0 means that there was no count, pass --missing 0.",
            DataWarning,
        )


def _settled(
    flags: argparse.Namespace, parts: Series, says: dict[Any, Say], notes: list[str]
) -> argparse.Namespace:
    """What the flags leave open and the rows decide. A saved fit remembers it."""

    def values(name: str) -> np.ndarray:
        return np.concatenate([data[name] for data in parts.values()])

    sds, errors, priors = _error_columns(flags), {}, {}
    for count in flags.count:
        y = values(count)
        if count in sds and np.isnan(values(sds[count])[~np.isnan(y)]).all():
            notes.append(f"No {count} has a standard error, so one error for all is estimated.")
            del sds[count]
        has_sd = flags.sd or flags.limits
        errors[count] = flags.error or ("lognormal" if has_sd else _error_for(count, y, notes))
    first, *others = flags.count
    for count in others:
        priors[f"{count}_catchability"] = (
            f"LogNormal({_log_ratio(values(count), values(first), count):.4g}, 1)"
        )
    if others:
        notes.append(
            f"{', '.join(flags.count)} are taken as measures of one population, each with its own "
            f"scale and error. The forecast is in the units of {first}. Fit different populations "
            "in separate runs."
        )
    if flags.removals and (most := _most_weight(flags, parts)) < 1:
        priors["removal_weight"] = f"Uniform(0, {most:.4g})"
    zeros = [name for name, error in errors.items() if error == "lognormal" and not flags.error]
    prior = [*flags.prior, *(pair for pair in priors.items() if pair[0] not in dict(flags.prior))]
    impute = [_will_impute(flags, data, says[site]) for site, data in parts.items()]
    return changed(flags, errors=errors, sds=sds, zeros=zeros, prior=prior, impute=any(impute))


def _error_for(count: str, y: np.ndarray, notes: list[str]) -> str:
    """Counts, of which a few large ones may be averages; or else measurements."""
    y = y[np.isfinite(y) & (y > 0)]
    fractions = y[y % 1 > 0]
    if not len(fractions) or (fractions.min() > _SMALL_COUNT and 3 * len(fractions) <= len(y)):
        return "negbin"
    notes.append(
        f"{count} has values such as {fractions[0]:.6g}, so it is taken as a measurement and not a "
        "count, with --error lognormal."
    )
    return "lognormal"


def _log_ratio(y: np.ndarray, base: np.ndarray, name: str) -> float:
    """Of their typical sizes, at the times that they share if there are any."""
    if not ((y > 0).any() and (base > 0).any()):
        raise DataError(
            f"{name!r} and the first --count must each have a value above 0.", column=name
        )
    if (both := (y > 0) & (base > 0)).any():
        y, base = y[both], base[both]
    return float(np.log(y[y > 0]).mean() - np.log(base[base > 0]).mean())


def _most_weight(flags: argparse.Namespace, parts: Series) -> float:
    """The largest weight under which no removal is more than the count before it."""
    most, count = 1.0, flags.count[0]
    for site, data in parts.items():
        y, taken = data[count], np.nan_to_num(data[flags.removals][1:])
        if not (y > 0).any():
            continue
        seen = y >= 0
        before = np.interp(data.t[:-1], data.t[seen], y[seen])
        # Removing the last animals is no contradiction, unless some are counted later.
        later = np.maximum.accumulate(np.nan_to_num(y)[::-1])[::-1][1:] > 0
        if not len(rows := np.flatnonzero((taken >= before) & (taken > 0) & later)):
            continue
        most = min(most, 0.999 * (np.maximum(before, y[y > 0].min() / 2)[rows] / taken[rows]).min())
        cases = [f"{describe(data.times[r + 1])} ({taken[r]:.6g} of {before[r]:.6g})" for r in rows]
        remedy = (
            f"So {count} cannot be the whole population in the same units, and the share of each "
            "removal that comes out of it is estimated, as removal_weight. If a value is wrong, "
            "mend it; if the share is known, pass --prior removal_weight=SHARE."
        )
        if "removal_weight" in dict(flags.prior):
            remedy = "Check that --prior removal_weight allows for that."
        warn(
            f"{f'At {site}, ' * bool(site)}{flags.removals} is as large as the count before it, or "
            f"larger, at {describe_all(cases)}. {remedy}",
            DataWarning,
        )
    return most


def _will_impute(flags: argparse.Namespace, data: Data, say: Say) -> bool:
    blank = {name: gaps.blank_times(data, name) for name in flags.driver}
    # A likelihood has no place for the gaps' prior, so the check of the inputs names --fill.
    if flags.method in LIKELIHOOD_METHODS:
        return False
    for name in (name for name, t in blank.items() if len(t)):
        say(
            f"{name} is blank at {describe_all(data.clock.labels(blank[name], ''))}: estimated "
            f"there, with its uncertainty, as {name}_gaps. --fill takes a rule instead."
        )
    return any(map(len, blank.values()))


def _without_zeros(flags: argparse.Namespace, data: Data, say: Say) -> Data:
    for count in flags.zeros:
        y = data[count]
        if (zero := y == 0).any() and (y > 0).any():
            half = y[y > 0].min() / 2
            say(
                f"{count} is 0 at {describe_all(data.times[zero])}, which a lognormal error cannot "
                f"give: taken as {half:.6g}, half its smallest other value. --error normal keeps "
                "zeros, and --missing 0 leaves them out."
            )
            data = _with(data, count, np.where(zero, half, y))
            if sd := flags.sds.get(count):
                data = _with(data, sd, np.where(zero & (data[sd] == 0), np.nan, data[sd]))
    return data


def _without_blank_errors(flags: argparse.Namespace, data: Data, every: Series, say: Say) -> Data:
    for count, name in flags.sds.items():
        y, sd = (np.concatenate([each[c] for each in every.values()]) for c in (count, name))
        known, blank = (sd > 0) & (y > 0), np.isnan(data[name]) & ~np.isnan(data[count])
        if blank.any() and known.any():
            share = np.median(sd[known] / y[known])
            guess = np.where(data[count] > 0, share * data[count], sd[known].min())
            say(
                f"{count} has no standard error at {describe_all(data.times[blank])}: estimated as "
                f"{share:.1%} of it, which is the median of the other rows."
            )
            data = _with(data, name, np.where(blank, guess, data[name]))
    return data


def _as_before(data: Data, raw: Data, old: Data) -> Data:
    """What was filled in for the saved fit stays so, though new rows would fill it otherwise."""
    rows = min(len(old), len(data))
    for name in data.columns.keys() & old.columns.keys():
        values = data[name].copy()
        made = (values != raw[name])[:rows] & ~np.isnan(values[:rows] + old[name][:rows])
        if made.any():
            values[:rows][made] = old[name][:rows][made]
            data = _with(data, name, values)
    return data


def as_counts(model: Model, data: Data, notes: list[str]) -> Data:
    """Round averaged counts for a count likelihood."""
    frame = data.to_frame()
    for stream, found in traits(model.with_defaults(data)).streams.items():
        for column in model.columns_of(stream) if found.values == "count" else ():
            y = frame[column].to_numpy()
            y = y[np.isfinite(y) & (y > 0)]
            if not len(fractions := y[y % 1 > 0]):
                continue
            advice = "For a measurement, a density or an index, use --error lognormal or normal."
            # Rounding suits an average of counts, but would wipe out a density.
            if np.abs(y - y.round()).sum() > _MOST_ROUNDING * y.sum():
                raise DataError(
                    f"Column {column!r} has small fractions such as {fractions[0]:.6g}, which "
                    f"rounding to counts would distort. {advice}",
                    column=column,
                    value=fractions[0],
                )
            frame[column] = frame[column].mask(frame[column] > 0, frame[column].round())
            said = (
                f"{len(fractions)} values of {column} are not whole numbers; they are rounded for "
                f"the count likelihood. {advice}"
            )
            if fractions.min() < _SMALL_COUNT:
                warn(said, DataWarning)
            else:
                notes.append(said)
    return data.with_frame(frame)
