"""The choices of model that the options leave open and the rows decide."""

from typing import Any

import numpy as np

from ssm_jax.core.calendars.calendar import describe, describe_all
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, DataWarning, Message, Option, warn
from ssm_jax.models import gaps
from ssm_jax.specification.options import LIKELIHOOD_METHODS, Options
from ssm_jax.specification.repairs import SMALL_COUNT, Say, error_columns
from ssm_jax.specification.series import Series


def chosen(options: Options, parts: Series, says: dict[Any, Say], notes: list[str]) -> Options:
    """What the options leave open and the rows decide. A saved fit remembers it."""

    def values(name: str) -> np.ndarray:
        return np.concatenate([data[name] for data in parts.values()])

    sds, errors, priors = error_columns(options), {}, {}
    for count in options.count:
        y = values(count)
        if count in sds and np.isnan(values(sds[count])[~np.isnan(y)]).all():
            said = f"No {count} has a standard error, so one error for all is estimated."
            notes.append(Message(said, kind="no errors", column=count))
            del sds[count]
        has_sd = options.sd or options.limits or options.catch
        errors[count] = options.error or ("lognormal" if has_sd else _error_for(count, y, notes))
    # A stock's indices find their own scales.
    first, *others = options.count[:1] if options.catch else options.count
    for count in others:
        priors[f"{count}_catchability"] = (
            f"LogNormal({_log_ratio(values(count), values(first), count):.4g}, 1)"
        )
    if others:
        notes.append(
            f"{', '.join(options.count)} are taken as measures of one population, each with its "
            f"own scale and error. The forecast is in the units of {first}. Fit different "
            "populations in separate runs."
        )
    if options.removals and (most := _most_weight(options, parts)) < 1:
        priors["removal_weight"] = f"Uniform(0, {most:.4g})"
    zeros = [name for name, error in errors.items() if error == "lognormal" and not options.error]
    prior = {**priors, **options.prior}
    impute = [_will_impute(options, data, says[site]) for site, data in parts.items()]
    return options.but(errors=errors, sds=sds, zeros=zeros, prior=prior, impute=any(impute))


def _error_for(count: str, y: np.ndarray, notes: list[str]) -> str:
    """Counts, of which a few large ones may be averages; or else measurements."""
    y = y[np.isfinite(y) & (y > 0)]
    fractions = y[y % 1 > 0]
    if not len(fractions) or (fractions.min() > SMALL_COUNT and 3 * len(fractions) <= len(y)):
        return "negbin"
    notes.append(
        Message(
            f"{count} has values such as {fractions[0]:.6g}, so it is taken as a measurement "
            "and not a count, with ",
            *(Option("error", "lognormal"), "."),
            kind="measurements",
            column=count,
        )
    )
    return "lognormal"


def _log_ratio(y: np.ndarray, base: np.ndarray, name: str) -> float:
    """Of their typical sizes, at the times that they share if there are any."""
    if not ((y > 0).any() and (base > 0).any()):
        raise DataError(
            Message(
                f"{name!r} and the first ", Option("count"), " must each have a value above 0."
            ),
            column=name,
        )
    if (both := (y > 0) & (base > 0)).any():
        y, base = y[both], base[both]
    return float(np.log(y[y > 0]).mean() - np.log(base[base > 0]).mean())


def _most_weight(options: Options, parts: Series) -> float:
    """The largest weight under which no removal is more than the count before it."""
    most, count = 1.0, options.count[0]
    for site, data in parts.items():
        y, taken = data[count], np.nan_to_num(data[str(options.removals)][1:])
        if not (y > 0).any():
            continue
        seen = y >= 0
        before = np.interp(data.t[:-1], data.t[seen], y[seen])
        # Removing the last animals is no contradiction, unless some are counted later.
        later = np.maximum.accumulate(np.nan_to_num(y)[::-1])[::-1][1:] > 0
        if not len(rows := np.flatnonzero((taken >= before) & (taken > 0) & later)):
            continue
        most = min(most, 0.999 * (np.maximum(before, y[y > 0].min() / 2)[rows] / taken[rows]).min())
        cases = [
            f"{describe(data.times[r + 1])} ({taken[r]:.6g} from {before[r]:.6g})" for r in rows
        ]
        remedy = Message(
            f"So {count} cannot be the whole population in the same units, and the share of each "
            "removal that comes out of it is estimated, as removal_weight. If a value is wrong, "
            "mend it; if the share is known, pass ",
            *(Option("prior", {"removal_weight": "SHARE"}), "."),
        )
        if "removal_weight" in options.prior:
            remedy = Message(
                "Check that the ", Option("prior"), " of removal_weight allows for that."
            )
        found = (
            f"{f'At {site}, ' * bool(site)}{options.removals} is as large as the count before it, "
            f"or larger, at {describe_all(cases)}. "
        )
        warn(Message(found, remedy), DataWarning, kind="removals above counts")
    return most


def _will_impute(options: Options, data: Data, say: Say) -> bool:
    blank = {name: gaps.blank_times(data, name) for name in options.driver}
    # A likelihood has no place for the gaps' prior, so the check of the inputs names `fill`.
    if options.method in LIKELIHOOD_METHODS:
        return False
    for name in (name for name, t in blank.items() if len(t)):
        say(
            f"{name} is blank at {describe_all(data.calendar.labels(blank[name], ''))}: estimated "
            f"there, with its uncertainty, as {name}_gaps. ",
            *(Option("fill"), " takes a rule instead."),
            kind="gaps estimated",
            column=name,
        )
    return any(map(len, blank.values()))
