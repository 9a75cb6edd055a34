"""What is done about gaps, zeros, limits, blank errors and fractions. Each repair is told."""

import argparse
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ssm_jax.cli.sites import Series
from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError, DataWarning, warn

Say = Callable[[str], None]
SMALL_COUNT, _LARGE_COUNT, _MOST_ROUNDING = 10, 50, 0.1
_Z_95 = 1.959964


def _with(data: Data, name: str, values: np.ndarray) -> Data:
    """With a column set. An absent row that gains a value is no longer absent."""
    frame = pd.DataFrame({**data.columns, data.time: data.times, name: values})
    absent = np.isin(np.arange(len(data)), data.absent[0])
    return data.with_frame(frame[~absent | ~np.isnan(values)])


def error_columns(flags: argparse.Namespace) -> dict[str, str]:
    names = [f"{count} se" for count in flags.count] if flags.limits else flags.sd
    return dict(zip(flags.count, names, strict=False))


def with_limits(flags: argparse.Namespace, data: Data) -> Data:
    """95% limits as standard errors."""
    for (count, name), pair in zip(error_columns(flags).items(), flags.limits, strict=False):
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


def filled(flags: argparse.Namespace, data: Data, columns: Sequence[str], say: Say) -> Data:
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
    if absent and len(seen) and (seen % 1 == 0).all() and 0 < seen.min() < SMALL_COUNT / 2:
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


def without_zeros(flags: argparse.Namespace, data: Data, say: Say) -> Data:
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


def without_blank_errors(flags: argparse.Namespace, data: Data, every: Series, say: Say) -> Data:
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


def as_before(data: Data, raw: Data, old: Data) -> Data:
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
            if fractions.min() < SMALL_COUNT:
                warn(said, DataWarning)
            else:
                notes.append(said)
    return data.with_frame(frame)
