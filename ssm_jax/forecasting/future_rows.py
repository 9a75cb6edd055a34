"""Builds and checks a forecast's future rows: their times, and known or uncertain inputs.

The inputs, and the table's columns, may be traced. Their values then go unchecked.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ssm_jax.core import frames
from ssm_jax.core.calendars.calendar import MAX_ROWS, SLACK, describe
from ssm_jax.core.covariates import covariate_times
from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import feedback
from ssm_jax.core.traits import needed_inputs
from ssm_jax.errors import DataError, require_count, suggest
from ssm_jax.forecasting import memory
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced
from ssm_jax.simulation.policy import Past

Horizon: TypeAlias = int | Sequence[Any] | np.ndarray | pd.Index


class Ensemble:
    """Uncertain future values of an input. Each draw of a forecast takes one whole member.

    Ensembles with the same number of members are paired: a draw takes the same member of each, as
    when temperature and rain come from the same climate runs.

    Args:
        members: An array of members x horizon, or a DataFrame with times down its index and
            members across. Only the forecast's times are taken from a DataFrame.
    """

    def __init__(self, members: ArrayLike | Sequence[Any] | pd.DataFrame) -> None:
        members = frames.as_pandas(members)
        self.members = members if isinstance(members, pd.DataFrame) else _as_floats(members)
        if self.members.ndim != 2 or not self.members.size:
            raise DataError(
                f"An Ensemble takes members x horizon, not values of shape {self.members.shape}."
            )


def _as_floats(values: Any) -> Any:
    return (jnp if is_traced(values) else np).asarray(values, float)


class Future(NamedTuple):
    """The arrays of a forecast's rows.

    Sites that ended early must first catch up, so there may be more rows than the horizon; the
    others stand still on those. `members` holds each input as `(members, [sites,] rows)`, with one
    member if it is known, and `last` holds its value on the table's last row. Where actions pad
    the members to one shape, `sizes` holds how many are real. `fed` names the observed columns
    that are read, and so are drawn along the way. `past` is what rules see of the table.
    """

    t: Float[Array, "*sites rows"]
    dt: Float[Array, "*sites rows"]
    active: Array | None
    members: dict[str, Array]
    last: dict[str, Array]
    sizes: dict[str, Any] | None = None
    fed: tuple[str, ...] = ()
    past: Past | None = None

    def pick(self, key: PRNGKeyArray, number: Int[Array, ""]) -> dict[str, Array]:
        """The inputs of the draw with this number."""
        word = random.bits(random.keys_at(key, number))

        def member(name: str) -> Array:
            # Each size of ensemble gets its own choice, independent of the others.
            size = self.sizes[name] if self.sizes else np.uint32(len(self.members[name]))
            return random.bits(random.keys_at(key, word ^ size)) % size

        return {
            name: values[0] if len(values) == 1 else values[member(name)]
            for name, values in self.members.items()
        }

    def rows(self, inputs: Mapping[str, Array]) -> Row:
        """The rows that one draw steps through."""
        inputs = dict.fromkeys(self.fed, jnp.ones_like(self.t)) | dict(inputs)
        before = {
            name: jnp.concatenate([last[..., None], inputs[name][..., :-1]], axis=-1)
            for name, last in self.last.items()
        }
        return Row(self.t, self.dt, inputs, before, self.active, self.fed)


def future_rows_of(
    problem: Problem,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None,
    *streams: str | None,
    read_by_rules: Collection[str] = (),
) -> tuple[Future, Axes]:
    """Lay out the future and check its inputs. The axes label the last `horizon` rows."""
    data, found, inputs = problem.data, problem.traits, dict(inputs or {})
    ends = np.asarray(data.t)[..., -1:]
    times, steps = _times(problem, horizon)
    memory.require_rows(ends.size, len(times))
    active = times > ends + 1e-6 * np.diff(times, prepend=ends.min()).min()
    t = np.where(active, times, ends)
    dt = np.where(
        active, t - np.concatenate([ends, t[..., :-1]], axis=-1), data.calendar.step or 1.0
    )

    covariates = covariate_times.by_row(
        covariate_times.for_forecast(problem.model, data, inputs, t), t
    )
    inputs = {name: given for name, given in inputs.items() if name not in covariates}
    needs = feedback.needs(problem.model, filter(None, streams), inputs, read_by_rules)
    known = frozenset().union(*needed_inputs(found))
    for name in inputs.keys() - known - set(read_by_rules):
        raise DataError(
            f"The model reads no input {name!r}. {suggest(name, sorted(known))}", column=name
        )
    inputs = _paired(inputs)

    def final(name: str) -> np.ndarray:
        place = np.reshape(data.lengths, ends.shape) - 1
        column = _as_floats(problem.rows[name]) if name in known else np.ones(np.shape(data.t))
        return trees.namespace([column]).take_along_axis(column, place, axis=-1)[..., 0]

    members, last = {}, {name: final(name) for name in sorted(needs.reads.before)}
    for name in needs.inputs:
        if name in covariates:
            members[name] = covariates[name][None]
            continue
        if name not in inputs and name != data.time:
            reader = "The model" if name in known else "A rule"
            raise DataError(
                f"{reader} reads the input {name!r}, which has no values from {data.time} "
                f"{data.calendar.label(times[0])} on. Pass inputs={{{name!r}: ...}}: a number, one "
                "value for each time, or an ssm.Ensemble.",
                column=name,
                time=data.calendar.time_at(times[0]),
                option="inputs",
            )
        values = _by_site(name, inputs[name], data, times, steps) if name in inputs else t[None]
        _require_no_holes(name, values, active, data, times)
        memory.require(
            2 * 8 * len(values) * t.size,
            f"Input {name!r}, with {len(values):,} members at every site and time,",
            "Give it fewer members.",
        )
        xp = trees.namespace([values, held := final(name)])
        members[name] = xp.where(active, values, xp.nan_to_num(held, nan=1.0)[..., None])
    for name in (n for n, x in last.items() if not (is_traced(x) or np.isfinite(x).all())):
        raise DataError(
            f"Input {name!r} is blank on the last row, which the next reads.", column=name
        )

    future = Future(t, dt, active if data.sites else None, members, last, None, needs.fed)  # type: ignore[arg-type]
    return future, Axes.at(data, times[-steps:])


def changed(
    future: Future,
    data: Data,
    steps: int,
    inputs: Mapping[str, Any],
    changes: Mapping[str, Any],
    during: np.ndarray,
) -> dict[str, Any]:
    """`future.members`, made from `inputs`, with an action's changes on the rows `during`."""
    members: dict[str, Any] = dict(future.members)
    # The site that ended first steps through every row.
    times = np.atleast_2d(future.t).min(axis=0)
    for name, given in _paired({"before": inputs, "after": changes})["after"].items():
        if name not in members:
            raise DataError(
                f"The forecast reads no input {name!r}. {suggest(name, members)}", column=name
            )
        old = members[name]
        if callable(given):
            new = np.broadcast_to(np.asarray(given(old.copy()), float), old.shape)
        else:
            new = _by_site(name, _widened(name, given, data), data, times, steps)
        _require_no_holes(name, new, during, data, times)
        if during.all():
            members[name] = np.broadcast_to(new, (len(new), *old.shape[1:]))
        elif len({len(old), len(new)} - {1}) > 1:
            raise DataError(
                f"Input {name!r} has {len(old)} members, so an action that replaces a part of it "
                f"needs as many, not {len(new)}.",
                column=name,
            )
        else:
            members[name] = np.where(during, new, old)
    return members


def _times(problem: Problem, horizon: Horizon) -> tuple[np.ndarray, int]:
    """The times of all future rows, and how many of the last make up the horizon."""
    data, calendar = problem.data, problem.data.calendar
    ends = np.ravel(np.asarray(data.t)[..., -1])
    fixed_step = problem.model.process.fixed_step
    if np.ndim(horizon := frames.as_pandas(horizon)):
        times = calendar.numbers(horizon)
        if not len(times) or not np.all(np.diff(times, prepend=ends.max()) > 0):
            raise DataError(
                f"The horizon's times must rise from after {calendar.label(ends.max())}."
            )
        if not fixed_step:
            return times, len(times)
        if not np.allclose(
            calendar.slots(times, ends.max()), 1 + np.arange(len(times)), atol=SLACK
        ):
            raise DataError("A process with a fixed step is forecast to every next time, no gaps.")
        horizon = len(times)
    require_count("horizon", horizon)
    assert isinstance(horizon, int | np.integer)
    if horizon > MAX_ROWS:
        raise DataError(f"A horizon of {horizon:,} steps is over the limit of {MAX_ROWS:,}.")
    if calendar.step is None:
        raise DataError("The table's times are irregular, so give horizon= the times to forecast.")
    if not share_a_future(data, problem.model):
        raise DataError(
            "The sites' times do not lie on one grid, so they share no future times. Date them "
            "alike, or take them one at a time."
        )
    behind = round(calendar.slots(ends, ends.min()).max()) if fixed_step else 0
    return calendar.after(ends.max(), np.arange(1 - behind, horizon + 1)), int(horizon)


def share_a_future(data: Data, model: Model | None) -> bool:
    """Whether every site's steps lead to the same times."""
    calendar, ends = data.calendar, np.ravel(np.asarray(data.t)[..., -1])
    if not (model and model.process.fixed_step and calendar.step):
        return True
    lags, is_one = calendar.slots(ends, ends.min()), len(calendar.by_unit(data.sites)) == 1
    return is_one and np.allclose(lags, np.round(lags), 0, SLACK)


def by_name(problem: Problem, inputs: Any, read_by_rules: Collection[str] = ()) -> dict[str, Any]:
    """`inputs=` as a dict, if it is one table. A long table becomes a column for each site."""
    data, inputs = problem.data, frames.as_pandas(inputs)
    if isinstance(inputs, pd.DataFrame):
        # As in the data, unused columns do no harm.
        read = frozenset(read_by_rules).union(*needed_inputs(problem.traits)) - {data.time}
        inputs = {name: inputs for name in sorted(read) if name in inputs}
    return {name: _widened(name, given, data) for name, given in dict(inputs or {}).items()}


def _widened(name: str, given: Any, data: Data) -> Any:
    table = given = frames.as_pandas(given)
    if isinstance(given, pd.Series) and given.index.nlevels > 1:
        table = given.to_frame(name)
    if not isinstance(table, pd.DataFrame):
        return given
    known, parts = {*table, *table.index.names}, {*(data.site or "").split(frames.SEPARATOR)}
    is_long = data.time in known and bool(data.site) and (data.site in known or parts <= known)
    if not is_long:
        is_own = name in table and name not in (data.sites or ())
        return (
            (table.set_index(data.time) if data.time in table else table)[name] if is_own else given
        )
    table, site = frames.tidy(table, data.time, data.site)
    values = [name] if name in table else table.columns.drop([site, data.time])
    if len(values) != 1:
        raise DataError(f"The long table of input {name!r} has no such column.", column=name)
    if (twice := table.duplicated([site, data.time])).any():
        where, when = table.loc[twice.idxmax(), [site, data.time]]
        raise DataError(
            f"Input {name!r} has {data.time} {describe(when)} more than once for {site} {where}.",
            column=name,
            time=when,
            site=str(where),
        )
    return table.astype({site: str}).pivot(index=data.time, columns=site, values=values[0])


def _paired(inputs: dict[str, Any]) -> dict[str, Any]:
    """Put ensembles whose members have the same names into the same order."""
    orders: dict[frozenset, pd.Index] = {}

    def ordered(given: Any) -> Any:
        if isinstance(given, Mapping):
            return {site: ordered(each) for site, each in given.items()}
        if not isinstance(given, Ensemble) or not isinstance(given.members, pd.DataFrame):
            return given
        names = given.members.columns
        order = orders.setdefault(frozenset(names), names)
        return given if names.has_duplicates else Ensemble(given.members[order])

    return ordered(inputs)


def _by_site(name: str, given: Any, data: Data, times: np.ndarray, steps: int) -> np.ndarray:
    """One input as `(members, [sites,] rows)`."""
    if not data.sites:
        return _members(name, given, data, times, steps)
    if not isinstance(given, Mapping | pd.DataFrame):
        return _members(name, given, data, times, steps)[:, None]
    keys = {str(site): site for site in given}
    for site in set(data.sites) - keys.keys():
        raise DataError(
            f"Input {name!r} has no values for {data.site} {site}. Give a long table with the "
            f"columns {data.site!r} and {data.time!r}, or a column or an entry for each site.",
            column=name,
            site=site,
        )
    if isinstance(given, pd.DataFrame) and given.columns.is_unique and data.time not in data.sites:
        return _at_times(name, given[[keys[site] for site in data.sites]], data, times)[None]
    each = [_members(name, given[keys[site]], data, times, steps) for site in data.sites]
    if len({len(values) for values in each} - {1}) > 1:
        raise DataError(
            f"Input {name!r} needs the same number of members at every site.", column=name
        )
    return trees.stack(trees.namespace(each).broadcast_arrays(*each), axis=1)


def _members(name: str, given: Any, data: Data, times: np.ndarray, steps: int) -> np.ndarray:
    """One site's input as `(members, rows)`, with NaN where none is given."""
    uncertain = isinstance(given, Ensemble)
    values = given.members if uncertain else given
    if isinstance(values, pd.DataFrame) and not uncertain:
        raise DataError(
            f"Input {name!r} is a table: give one column, or ssm.Ensemble(table).", column=name
        )
    if isinstance(values, pd.Series | pd.DataFrame):
        return _at_times(name, pd.DataFrame(values), data, times)
    try:
        values = _as_floats(values)
    except (TypeError, ValueError):
        raise DataError(
            f"Input {name!r} must be numbers or an Ensemble, not {given!r}.", column=name
        ) from None
    xp = trees.namespace([values])
    if not values.ndim:
        return xp.full((1, len(times)), values)
    if values.ndim > 1 + uncertain:
        raise DataError(
            f"Input {name!r} has shape {values.shape}; for members, use ssm.Ensemble.", column=name
        )
    # A traced input that is too short would leave holes that nothing could report.
    if values.shape[-1] > steps or (is_traced(values) and values.shape[-1] < len(times)):
        raise DataError(
            f"Input {name!r} has {values.shape[-1]} values{' a member' if uncertain else ''} for a "
            f"horizon of {steps}. Give one for each time, or label them by time with pandas.",
            column=name,
        )
    padding = (0, 0), (len(times) - steps, steps - values.shape[-1])
    return xp.pad(xp.atleast_2d(values), padding, constant_values=np.nan)


def _at_times(name: str, table: pd.DataFrame, data: Data, times: np.ndarray) -> np.ndarray:
    if data.time in table.columns and table.shape[1] > 1:
        table = table.set_index(data.time)
    try:
        own = pd.Index(data.calendar.numbers(table.index))
        values = table.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"Input {name!r} needs numbers indexed by {data.time}: {error}", column=name
        ) from None
    if own.has_duplicates:
        time = data.calendar.time_at(own[own.duplicated()][0])
        raise DataError(
            f"Input {name!r} has {data.time} {describe(time)} more than once.",
            column=name,
            time=time,
        )
    order, slack = own.argsort(), data.calendar.slack
    rows = own[order].get_indexer(pd.Index(times), method="nearest", tolerance=slack)
    if (rows < 0).all():
        raise DataError(
            f"Input {name!r} has no value for {data.time} {data.calendar.label(times[0])}. A "
            f"pandas object is read by its index, which must hold the {data.time}; or pass a plain "
            "array.",
            column=name,
            time=data.calendar.time_at(times[0]),
        )
    return np.where(rows >= 0, values[order[rows]].T, np.nan)


def _require_no_holes(
    name: str, values: np.ndarray, active: np.ndarray, data: Data, times: np.ndarray
) -> None:
    if not is_traced(values) and (holes := active & ~np.isfinite(values)).any():
        row, member, *site = np.argwhere(np.moveaxis(holes, -1, 0))[0]
        place = f"{data.time} {data.calendar.label(times[row])}"
        place += f" at {data.site} {data.sites[site[0]]}" if data.sites else ""
        place += f" in member {member + 1}" if len(values) > 1 else ""
        raise DataError(
            f"Input {name!r} has no value for {place}, which the forecast needs.",
            column=name,
            time=data.calendar.time_at(times[row]),
            site=data.sites[site[0]] if data.sites else None,
        )
