"""Reads rows that arrive one at a time, as dicts, into the arrays that an online filter takes.

A row becomes one small array of cells, `(sites or 1, width)`, since each argument of a compiled
call costs microseconds. For the same reason it is read in plain Python. Its values are checked
within that call, by `validation.may_be_refused`; only a suspect row is made into a table.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from ssm_jax.core import frames, precision
from ssm_jax.core.calendars import grids
from ssm_jax.core.calendars.calendar import PLAIN_NUMBERS, SLACK, Calendar, describe
from ssm_jax.core.covariates import covariate_table
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import feedback, methods
from ssm_jax.core.traits import needed_inputs
from ssm_jax.errors import DataError, DataWarning, suggest, warn
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced

Cells = Float[Any, "sites width"]
# A site's cells begin with `u.t` and `u.dt`, which is 0 if the site has no part in the row. Its
# exact time is `_STEPS` steps after `_HIGH + _LOW`, a form that survives a caller's float32 `jit`.
# Then come the columns, and those that are read a row later as they were a row earlier.
_T, _DT, _HIGH, _LOW, _STEPS, _VALUES = range(6)


class Columns(eqx.Module):
    """What the cells hold. It has no labels, so another table compiles nothing."""

    names: tuple[str, ...] = eqx.field(static=True)
    lagged: tuple[str, ...] = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)

    def row(self, model: Model, cells: Cells) -> tuple[Row, Bool[Array, "*sites"]]:
        """The row as `prepare` makes it, and whether its covariates or its time are suspect."""
        own = list(cells.T if model.num_sites else cells[0])
        t, dt, split = own[_T], own[_DT], _VALUES + len(self.names)
        given = dict(zip(self.names, own[_VALUES:split], strict=True))
        now, before = dict(given), dict(zip(self.lagged, own[split:], strict=True))
        is_suspect = self.reads_time & precision.is_too_fine(t, dt)
        for table in covariate_table.tables_in(model):
            is_suspect |= t - table.start > table.offsets[-1] + table.slack
            before |= {name: x for name, x in table.at(t, dt).items() if name in before}
            for name, value in table.at(t).items():
                is_suspect |= abs(given[name] - value) > 1e-5 * abs(value)
                now[name] = value
        for name, meaning in model.process.blank_inputs().items():
            for each in [before] if name in feedback.owners(model) else [before, now]:
                if name in each:
                    each[name] = jnp.where(jnp.isnan(each[name]), meaning, each[name])
        active = dt != 0 if model.num_sites else None
        return Row(t, jnp.where(dt == 0, 1.0, dt), now, before, active), is_suspect


@dataclasses.dataclass(frozen=True)
class RowReader:
    """Reads the rows that follow a table.

    Attributes:
        labels: That table without its arrays. The next four fields are its own, for speed.
        unused: Its columns that the model does not read, which a row may hold too.
        first: Its earliest time.
        needs_calendar: Whether the model must be told the times of a grid of uneven steps.
    """

    labels: Data
    time: str
    calendar: Calendar
    site: str | None
    sites: tuple[str, ...] | None
    columns: Columns
    observed: frozenset[str]
    unused: frozenset[str]
    first: float
    is_fixed_step: bool
    is_linked: bool
    needs_calendar: bool

    @classmethod
    def after(cls, problem: Problem) -> tuple["RowReader", Cells]:
        """The reader, and the cells of each site's last row."""
        model, data, rows, found = problem[:4]
        reads, observed = needed_inputs(found), frozenset(feedback.owners(model))
        names = reads.now | reads.before | observed | covariate_table.names_in(model)
        lagged = tuple(sorted(reads.before))
        columns = Columns(tuple(sorted(names)), lagged, methods.reads_time(model))
        unused = frozenset({*data.columns, *dict(data.unusable)} - names)
        labels = trees.replace(data, t=None, columns=None, lengths=(), absent=(), unusable=())
        first = -math.inf if is_traced(data.t) else float(np.min(data.t))
        is_fixed_step = model.process.fixed_step
        needs_calendar = bool(data.calendar.unit) and (
            not is_fixed_step or methods.reads_time(model, or_interval=True)
        )
        facts = is_fixed_step, found.links is not None, needs_calendar
        place = np.arange(len(data.lengths)), np.array(data.lengths) - 1
        whole = [rows.t, rows.dt, *(data[name] for name in columns.names)]
        whole += [rows.before[name] for name in columns.lagged]
        xp: Any = jnp if is_traced(whole) else np
        t, dt, *values = (trees.namespace([x]).atleast_2d(x)[place] for x in whole)
        cells = xp.stack([t, dt, *_in_two_parts(t), 0 * t, *values], axis=1, dtype=float)
        named = labels, data.time, data.calendar, data.site, data.sites
        return cls(*named, columns, observed, unused, first, *facts), cells

    def read(self, row: Mapping[str, Any], last: Cells) -> Iterator[tuple[np.ndarray, bool]]:
        """The cells of each step up to `row`, and whether they are the blanks of a skipped time."""
        values, t, sites = self._parsed(row)
        old, paths = last.tolist(), {}
        for site in sites:
            paths[site] = self._times_until(self._time_of(old[site], site), t, site)
        blank, count = [math.nan] * len(values), max(map(len, paths.values()))
        for left in range(count - 1, 0, -1):
            new = [[cells[_T], 0.0, *cells[_HIGH:]] for cells in old]
            for site, times in paths.items():
                if left < len(times):
                    own = blank if left > 1 else [_at(site, value) for value in values]
                    now = times[-left]
                    clock = [now, now - times[-left - 1], *_in_two_parts(now), 0.0]
                    new[site] = self._cells(clock, own, old[site])
            yield np.array(old := new), left > 1

    def read_traced(self, row: Mapping[str, Any], last: Cells) -> Array:
        """The cells of one step. If its time is not the next, its `dt` is NaN."""
        (values, t, sites), old, calendar = self._parsed(row), list(last.T), self.calendar
        if self.needs_calendar or (calendar.unit and t is not None):
            raise DataError(
                "Under jax.jit, a filter cannot follow a calendar of uneven steps, such as months. "
                "It serves only a model that reads neither u.t nor u.dt, and rows with no time.",
                column=self.time,
            )
        if t is None:
            step = self._step(calendar)
            since = old[_LOW] + (steps := old[_STEPS] + 1) * step
            clock = [old[_HIGH] + since, step, old[_HIGH], old[_LOW], steps]
        else:
            high, low = _in_two_parts(t)
            dt = (high - old[_HIGH]) + (low - old[_LOW]) - old[_STEPS] * (calendar.step or 0.0)
            is_next = abs(dt / self._step(calendar) - 1) <= SLACK if self.is_fixed_step else dt > 0
            clock = [t, jnp.where(is_next, dt, jnp.nan), high, low, 0.0]
        new = jnp.stack(jnp.broadcast_arrays(*self._cells(clock, values, old), old[_T])[:-1], 1)
        is_moved = np.isin(np.arange(len(last)), sites)
        return trees.select(is_moved, new.astype(float), jnp.asarray(last).at[:, _DT].set(0.0))

    def table(self, last: Cells, new: Cells | None = None, is_absent: bool = False) -> Data:
        """The last row as a table, and after it a `new` one that may stand for a skipped time."""
        sites = range(len(last))
        if is_traced(last):
            cells, t, lengths = last[:, None], last[:, _T, None], [1 for _ in sites]
        else:
            cells = np.stack([last] if new is None else [last, new], axis=1, dtype=float)
            t = np.array([[self._time_of(x, site) for x in cells[site]] for site in sites])
            lengths = (1 + (t[:, -1] > t[:, 0])).tolist()
            cells[t[:, -1] == t[:, 0], 1:] = np.nan
        columns = {name: cells[..., _VALUES + n] for name, n in self._places.items()}
        t, columns = (t, columns) if self.sites else trees.take((t, columns), 0)
        # Two rows cannot show whether values change too finely for float32.
        beyond = precision.BeyondFloat32.of(t, columns)._replace(observed=(), inputs=())
        absent = tuple((1,) if is_absent and length > 1 else () for length in lengths)
        fields = {"lengths": tuple(lengths), "absent": absent, "beyond_float32": beyond}
        return trees.replace(self.labels, t=t, columns=columns, **fields)

    def _cells(self, clock: list, values: list, old: list) -> list:
        cells = clock + values + [old[place] for place in self._lagged_places]
        if (place := self._places.get(self.time)) is not None:
            cells[_VALUES + place] = clock[_T]
        return cells

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.columns.names)}

    @functools.cached_property
    def _lagged_places(self) -> list[int]:
        return [_VALUES + self._places[name] for name in self.columns.lagged]

    @functools.cached_property
    def _sites(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.sites or ("",))}

    @functools.cached_property
    def _calendars(self) -> dict[int, Calendar]:
        groups = self.calendar.by_unit(self.sites)
        return {site: calendar for calendar, sites in groups for site in sites.tolist()}

    @functools.cached_property
    def _site_columns(self) -> list[str]:
        return self.site.split(frames.SEPARATOR) if self.site else []

    def _parsed(self, row: Mapping[str, Any]) -> tuple[list, Any, list[int]]:
        """A value for each column, the numeric time if it is given, and the sites in the row."""
        if not hasattr(row, "items") or isinstance(row, pd.DataFrame):
            raise TypeError(f"A row is a dict from columns to values, not a {type(row).__name__}.")
        places = self._places
        values, t, site = [math.nan] * len(places), None, self._site_of(row)
        is_wide = site is None and len(self._sites) > 1
        for name, value in row.items():
            if name == self.time:
                t = self._time_from(value)
            elif name in places:
                is_plain = isinstance(value, PLAIN_NUMBERS) and not is_wide
                values[places[name]] = (
                    float(value) if is_plain else self._number(row, name, value, is_wide)
                )
            elif not (name in self.unused or name in self._site_columns or name == self.site):
                for column, own in self._matrix_columns(row, name, value, is_wide):
                    values[places[column]] = self._number(row, column, own, is_wide)
        return values, t, list(self._sites.values()) if site is None else [site]

    def _site_of(self, row: Mapping[str, Any]) -> int | None:
        if (column := self.site) is None:
            return None
        parts = self._site_columns
        if not (cells := [row[column]] if column in row else [row[x] for x in parts if x in row]):
            return None
        if self.is_linked:
            raise DataError(
                f"These sites interact or share an effect, so a row must hold them all: leave out "
                f"{column!r}, and give each column a value for each site.",
                column=column,
            )
        return self._place_of(frames.SEPARATOR.join(map(str, cells)))

    def _place_of(self, site: str) -> int:
        if site not in self._sites:
            said = f"The filter has no {self.site} {site!r}. {suggest(site, self._sites)}"
            raise DataError(said, column=self.site, site=site)
        return self._sites[site]

    def _matrix_columns(
        self, row: Mapping[str, Any], name: str, value: Any, is_wide: bool
    ) -> Iterator[tuple[str, Any]]:
        """The columns `name[0]`, `name[1]`, ..., with their parts of a vector."""
        columns = trees.replace(self.labels, columns=self._places).columns_of_matrix(name)
        if not columns:
            known = [self.time, *self._places, *sorted(self.unused)]
            raise DataError(
                f"The row{self._when(row)} has a column {name!r}, which the filter's table lacks. "
                f"{suggest(name, dict.fromkeys(known))}",
                column=name,
            )
        value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if value.shape != (shape := (*[len(self._sites)] * is_wide, len(columns))):
            said = f"{name!r} has the shape {value.shape}{self._when(row)}, but needs {shape}."
            raise DataError(said, column=name)
        return zip(columns, value.T, strict=True)

    def _number(self, row: Mapping[str, Any], name: str, value: Any, is_wide: bool) -> Any:
        """One cell as a float; in a row of all the sites, perhaps an array with one for each."""
        if self.sites and isinstance(value, Mapping | pd.Series):
            each = [math.nan] * len(self._sites)
            for site, own in value.items():
                each[self._place_of(str(site))] = self._number(row, name, own, False)
            value = each if is_wide or len(each) > 1 else each[0]
        if value is pd.NA or (isinstance(value, str) and not value):
            return math.nan
        try:
            number = (jnp if is_traced(value) else np).asarray(value, float)
        except (TypeError, ValueError):
            raise DataError(
                f"Column {name!r} has {value!r}{self._when(row)}, where a number or a blank is "
                "needed.",
                column=name,
                time=row.get(self.time),
                value=value,
            ) from None
        # The sites may share an input or a blank, but one observation is more likely a slip.
        shapes: list[tuple] = [(len(self._sites),)] if is_wide else []
        shapes += [] if is_wide and name in self.observed and value is not None else [()]
        if number.shape not in shapes:
            by_site = (
                f"one for each of the {len(self._sites)} sites, in their order or in a dict; or "
                f"name the row's {self.site}"
            )
            raise DataError(
                f"Column {name!r} has {number.size} value(s){self._when(row)}. Give it "
                f"{by_site if is_wide else 'one number'}.",
                column=name,
                time=row.get(self.time),
            )
        return number.tolist() if isinstance(number, np.ndarray) and not number.ndim else number

    def _when(self, row: Mapping[str, Any]) -> str:
        time = self.time
        return f" at {time} {describe(row[time])}" if time in row else ""

    def _time_from(self, label: Any) -> Any:
        calendar, time = self.calendar, self.time
        if isinstance(label, jax.core.Tracer) and calendar.origin is None:
            return label.astype(float)
        try:
            if math.isfinite(t := calendar.number(label)):
                return t
        except (TypeError, ValueError):
            pass
        kind = "a number" if calendar.origin is None else "a date like the table's"
        said = f"The time column {time!r} has {label!r}, where {kind} is needed."
        raise DataError(said, column=time, value=label)

    def _time_of(self, cells: Any, site: int) -> float:
        t, steps = cells[_HIGH] + cells[_LOW], int(cells[_STEPS])
        return float(self._calendars[site].after(t, np.array([steps]))[0]) if steps else t

    def _step(self, calendar: Calendar) -> float:
        if calendar.mean_step is None:
            time = self.time
            raise DataError(f"The times are irregular, so a row needs its {time!r}.", column=time)
        return calendar.mean_step

    def _times_until(self, end: float, t: float | None, site: int) -> list[float]:
        """A site's times from its last, `end`, up to `t`, which by default is the next."""
        calendar = self._calendars[site]
        if t is None:
            self._step(calendar)  # Refuses times that have none.
            return [end, *calendar.after(end, np.array([1])).tolist()]
        if not self.is_fixed_step:
            if t > end:
                return [end, t]
            raise self._refusal(t, "does not come after", end, site)
        steps = round(slots := float(calendar.slots(t, end)))  # type: ignore[arg-type]
        if slots <= SLACK:
            raise self._refusal(t, "does not come after", end, site)
        if abs(slots - steps) > SLACK or (calendar.unit and not calendar.is_on_a_unit(np.array(t))):
            how = f"is no whole number of steps of {self._step(calendar):.4g} after"
            advice = " If the step is another, give it to the first table with step=."
            raise self._refusal(t, how, end, site, advice)
        if steps == 1:
            return [end, t]
        if steps > grids.most_rows(1 + (end - self.first) / self._step(calendar)):
            advice = " Is it mistyped? If not, first give blank rows for some times between."
            raise self._refusal(t, f"lies {steps:,} steps after", end, site, advice)
        if end == self.first:
            warn(
                f"One row shows no step, and by a step of {self._step(calendar):.4g} the second "
                f"follows {steps - 1} blank row(s). If the step is another, give it with step=.",
                DataWarning,
                kind="rows added",
            )
        return [end, *calendar.after(end, np.arange(1, steps)).tolist(), t]

    def _refusal(self, t: float, how: str, end: float, site: int, advice: str = "") -> DataError:
        calendar = self.calendar
        name = self.sites and self.sites[site]
        return DataError(
            f"In the time column {self.time!r}, {calendar.label(t)} {how} {calendar.label(end)}, "
            f"the last row{f' of {self.site} {name}' if name else ''}.{advice}",
            column=self.time,
            time=calendar.time_at(t),
            site=name or None,
        )


def _at(site: int, value: Any) -> float:
    return value if isinstance(value, float) else value[site]


def _in_two_parts(t: Any) -> tuple[Any, Any]:
    """A time as the sum of two numbers, of which float32 holds the first exactly."""
    high = float(np.float32(t)) if isinstance(t, float) else t.astype(np.float32).astype(t.dtype)
    return high, t - high
