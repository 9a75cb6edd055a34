"""Repairs to a series before a fit: gaps, zeros, limits, blank errors and fractions."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError, DataWarning, Message, Option, warn
from ssm_jax.specification.options import Options
from ssm_jax.specification.series import Series

# Adds a note, from the parts and fields of a `Message`.
Say = Callable[..., None]
SMALL_COUNT, _LARGE_COUNT, _MOST_ROUNDING = 10, 50, 0.1
_Z_95 = 1.959964


def _with(data: Data, name: str, values: np.ndarray) -> Data:
    """With a column set. An absent row that gains a value is no longer absent."""
    frame = pd.DataFrame({**data.columns, data.time: data.times, name: values})
    absent = np.isin(np.arange(len(data)), data.absent[0])
    return data.with_frame(frame[~absent | ~np.isnan(values)])


def error_columns(options: Options) -> dict[str, str]:
    names = [f"{count} se" for count in options.count] if options.limits else options.sd
    return dict(zip(options.count, names, strict=False))


def with_limits(options: Options, data: Data) -> Data:
    """95% limits as standard errors."""
    for (count, name), pair in zip(error_columns(options).items(), options.limits, strict=False):
        y, low, high = data[count], data[pair[0]], data[pair[1]]
        if (wrong := (low > y) | (high < y)).any():
            row = int(wrong.argmax())
            raise DataError(
                Message(
                    f"{count} is {y[row]:.10g} at {data.where((row,))}, outside its limits of "
                    f"{low[row]:.10g} and {high[row]:.10g}. ",
                    *(Option("limits"), " takes the lower column first."),
                ),
                column=count,
                **data.facts_at((row,)),
            )
        # Surveys cut a lower limit off at 0, or at the number seen.
        half = np.where((low > 0) & (low < y), (high - low) / 2, high - y)
        data = _with(data, name, np.where(half > 0, half / _Z_95, np.nan))
    return data


def filled(options: Options, data: Data, columns: Sequence[str], say: Say) -> Data:
    for name, rule in options.fill.items():
        if rule != "estimate" and (blank := np.isnan(data[name])).any():
            if blank.all() and rule in ("linear", "previous", "mean"):
                empty = Message(Option("fill", {name: rule}), ": the column has no values.")
                raise DataError(empty, column=name)
            values, how = _by_rule(pd.Series(data[name], data.t), rule)
            say(
                f"{name} is blank at {describe_all(data.times[blank])}: filled {how}.",
                kind="filled",
                column=name,
            )
            data = _with(data, name, values.to_numpy())
    if not options.model:
        _tell_of_absent_rows(data, columns[0], say)
    if options.removals:
        taken = data[options.removals][1:]
        if (taken < 0).any():
            first = data.where((1 + int((taken < 0).argmax()),))
            negative = f"{options.removals} is negative at {first}, which adds animals."
            warn(negative, DataWarning, kind="negative removals")
        if blanks := np.isnan(taken).sum():
            say(
                f"{blanks} blank values of {options.removals} count as no removals.",
                kind="blank removals",
            )
            data = data.with_frame(data.to_frame().fillna({options.removals: 0.0}))
    return data


def _by_rule(values: pd.Series, rule: str | float) -> tuple[pd.Series, str]:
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
        doubt = f"{said} No {column} is 0, so they might mean zero: if so, pass "
        advice = Message(doubt, Option("fill", {column: 0}), ".")
        warn(advice, DataWarning, kind="absent zeros", column=column)
    elif absent:
        say(said, kind="absent rows")
    # A true count seldom falls from a large number to nothing, and comes back.
    edges = np.flatnonzero(np.diff(seen == 0))
    beside = np.maximum(seen[edges], seen[edges + 1])
    if (
        len(edges) > 1
        and beside.min() >= _LARGE_COUNT
        and (np.diff(np.flatnonzero(seen == 0)) == 1).any()
    ):
        advice = Message(
            f"{column} is 0 at {describe_all(data.times[y == 0])}, between counts of at least "
            f"{beside.min():.10g}. If 0 means that there was no count, pass ",
            *(Option("missing", 0), "."),
        )
        warn(advice, DataWarning, kind="zeros among large counts", column=column)


def without_zeros(options: Options, data: Data, say: Say) -> Data:
    for count in options.zeros:
        y = data[count]
        if (zero := y == 0).any() and (y > 0).any():
            half = y[y > 0].min() / 2
            say(
                f"{count} is 0 at {describe_all(data.times[zero])}, which a lognormal error cannot "
                f"give: taken as {half:.6g}, half its smallest other value. ",
                *(Option("error", "normal"), " keeps zeros, and "),
                *(Option("missing", 0), " leaves them out."),
                kind="zeros replaced",
                column=count,
            )
            data = _with(data, count, np.where(zero, half, y))
            if sd := options.sds.get(count):
                data = _with(data, sd, np.where(zero & (data[sd] == 0), np.nan, data[sd]))
    return data


def without_blank_errors(options: Options, data: Data, every: Series, say: Say) -> Data:
    for count, name in options.sds.items():
        y, sd = (np.concatenate([each[c] for each in every.values()]) for c in (count, name))
        known, blank = (sd > 0) & (y > 0), np.isnan(data[name]) & ~np.isnan(data[count])
        if blank.any() and known.any():
            share = np.median(sd[known] / y[known])
            guess = np.where(data[count] > 0, share * data[count], sd[known].min())
            say(
                f"{count} has no standard error at {describe_all(data.times[blank])}: estimated as "
                f"{share:.1%} of it, which is the median of the other rows.",
                kind="blank errors",
                column=count,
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
            advice = Message(
                "For a measurement, a density or an index, use ",
                Option("error", "lognormal"),
                " or normal.",
            )
            # Rounding suits an average of counts, but would wipe out a density.
            if np.abs(y - y.round()).sum() > _MOST_ROUNDING * y.sum():
                raise DataError(
                    Message(
                        f"Column {column!r} has small fractions such as {fractions[0]:.6g}, which "
                        "rounding to counts would distort. ",
                        advice,
                    ),
                    column=column,
                    value=fractions[0],
                )
            frame[column] = frame[column].mask(frame[column] > 0, frame[column].round())
            said = Message(
                f"{len(fractions)} values of {column} are not whole numbers; they are rounded for "
                "the count likelihood. ",
                advice,
                kind="rounded counts",
                column=column,
            )
            if fractions.min() < SMALL_COUNT:
                warn(said, DataWarning)
            else:
                notes.append(said)
    return data.with_frame(frame)
