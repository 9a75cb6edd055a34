"""`ssm.Data` holds the table of observations and inputs as arrays on a grid of times."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float, Int

from ssm_jax.core import frames
from ssm_jax.core.calendars import grids, weeks
from ssm_jax.core.calendars.calendar import Calendar, describe
from ssm_jax.core.precision import BeyondFloat32
from ssm_jax.errors import DataError, DataWarning, Message, Option, suggest, warn
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced

MAX_CELLS = 200_000_000
Times = Float[np.ndarray, " cells"]
Places = Int[np.ndarray, " cells"]


class Data(eqx.Module):
    """A table of observations and inputs, as a pytree.

    Rows are put in time order. If the times lie on a regular grid, a time that is absent becomes a
    row of missing values. NaN is missing. Text columns and unused columns do no harm.

    Args:
        frame: A table of pandas, Polars or Arrow, or a mapping from names to columns.
        time: The column (or index) of times: numbers, dates, periods, or dates spelled as ISO text
            or as whole numbers such as 202401.
        site: For a long table of many sites, the column that names them, or several columns whose
            cells are joined by `" / "`. Sites may begin and end at different times, and be dated
            by different days of the week or month.
        step: The time between rows. For dates it counts days, or is a pandas frequency such as
            `"MS"`, or `"weekday"` to make Friday to Monday one step. By default it is 1 for years,
            an index's own frequency, or else that of the shortest grid that holds the times.

    Attributes:
        t: Numeric times, `(rows,)` or `(sites, rows)`. Short sites are padded at the end.
        columns: The numeric columns, each shaped like `t`.
        sites: The names of the sites, or `None`.
    """

    t: Any
    columns: dict[str, Any]
    time: str = eqx.field(static=True)
    calendar: Calendar = eqx.field(static=True)
    site: str | None = eqx.field(static=True)
    sites: tuple[str, ...] | None = eqx.field(static=True)
    # For each site: its number of rows, and those among them that the table did not have.
    lengths: tuple[int, ...] = eqx.field(static=True)
    absent: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # For each column that is not numeric, what to tell a user whose model reads it.
    unusable: tuple[tuple[str, str], ...] = eqx.field(static=True)
    # Static, so that it is still known when the table is traced.
    beyond_float32: BeyondFloat32 = eqx.field(static=True)

    def __init__(
        self,
        frame: frames.Table,
        time: str,
        *,
        site: str | Sequence[str] | None = None,
        step: grids.Step = None,
        _like: Calendar | None = None,
    ) -> None:
        if step is None and _like is None:
            step = grids.declared_step(frame, time)
        frame, site = frames.tidy(frame, time, site)
        self.time, self.site = time, site
        plain, t = grids.read_times(frames.as_series(frame[time]), step, _like)
        codes, self.sites = _site_codes(frame[site]) if site else (np.zeros(len(t), int), None)
        order = np.lexsort((t, codes))
        site_times = grids.SiteTimes(t[order], codes[order], self.sites)
        self.calendar = grids.with_grid(plain, site_times, step, _like, time)
        values, unusable = numeric_columns(frame, time, site, lambda row: plain.time_at(t[row]))
        self.unusable = tuple(unusable.items())

        cells = site_times.codes, self._slots(site_times, len(values))
        if self.calendar.origin is None:
            _warn_of_new_year(time, t, codes)
        times, self.lengths, self.absent = self._grid(site_times.t, cells)
        self.t = times if site else times[0]
        self.columns = {}
        for name, column in values.items():
            table = np.full(times.shape, np.nan)
            table[cells] = column[order]
            self.columns[name] = table if site else table[0]
        if self.calendar.origin is None:
            self.columns[time] = self.t
        self.beyond_float32 = BeyondFloat32.of(self.t, self.columns)

    def _slots(self, site_times: grids.SiteTimes, columns: int) -> Places:
        """The row of each time in its site's grid."""
        (t, codes, _), calendar, firsts = site_times, self.calendar, site_times.firsts
        slots = site_times.slots(calendar) if calendar.step else np.arange(len(t)) - firsts[codes]
        self._require_room(int(slots.max()) + 1, len(firsts), columns)
        repeated = ((np.diff(t) == 0) | (np.diff(slots) == 0)) & (np.diff(codes) == 0)
        if repeated.any():
            by_site = Message(" If the table holds several sites, pass ", Option("site"), ".")
            twice = t[repeated.argmax()]
            site = self.sites[codes[repeated.argmax()]] if self.sites else None
            raise DataError(
                Message(
                    f"The time column {self.time!r} has {calendar.label(twice)} more than once"
                    f"{f' for {self.site} {site}' if self.site else ''}. Give each time one row, "
                    "with replicate counts in separate columns.",
                    "" if self.site else by_site,
                ),
                column=self.time,
                time=calendar.time_at(twice),
                site=site,
            )
        return slots.astype(int)

    def _require_room(self, rows: int, sites: int, columns: int) -> None:
        """Refuse a grid that would fill the memory, before making it."""
        if (cells := rows * sites * (columns + 1)) > MAX_CELLS:
            raise DataError(
                f"With its absent times filled in, the table would have {rows:,} rows for each of "
                f"{sites:,} site(s), and {cells:,} cells; the limit is {MAX_CELLS:,}. Check "
                f"for a mistyped {self.time}, and drop the columns that the model does not read."
            )

    def _grid(
        self, t: Times, cells: tuple[Places, Places]
    ) -> tuple[Float[np.ndarray, "sites rows"], tuple[int, ...], tuple[tuple[int, ...], ...]]:
        """Every site's full grid of times, its length, and its rows that are not among `cells`."""
        last = np.bincount(cells[0]).cumsum() - 1
        lengths = cells[1][last] + 1
        is_absent = np.arange(lengths.max()) < lengths[:, None]
        times = np.where(is_absent, np.nan, t[last, None])
        times[cells], is_absent[cells] = t, False
        sites, rows = np.nonzero(is_absent)
        for calendar, places in self.calendar.by_unit(self.sites):
            if (own := np.isin(sites, places)).any():
                times[sites[own], rows[own]] = calendar.after(times[sites[own], 0], rows[own])
        ends, listed = np.r_[0, is_absent.sum(axis=1).cumsum()].tolist(), rows.tolist()
        absent = tuple(tuple(listed[start:stop]) for start, stop in itertools.pairwise(ends))
        return times, tuple(lengths.tolist()), absent

    @classmethod
    def from_arrays(
        cls,
        columns: Mapping[str | tuple[str, ...], ArrayLike] | Mapping[str, ArrayLike],
        times: ArrayLike | None = None,
    ) -> "Data":
        """Data from vectors `(rows,)` and matrices `(rows, k)`, which may be traced.

        A tuple names the columns of a matrix. Under one name `"y"` they are `"y[0]"`, `"y[1]"`,
        ..., which a model's stream `"y"` observes as a vector. `times` defaults to 1, 2, ...
        Traced times are taken as consecutive rows, unchecked.
        """
        if not columns and times is None:
            raise DataError("Give at least one column, or the times.")
        xp: Any = jnp if is_traced((list(columns.values()), times)) else np
        table: dict[str, Any] = {}
        for key, values in columns.items():
            for name, column in _named_columns(key, xp.asarray(values)):
                if table.setdefault(name, column) is not column:
                    raise DataError(f"Two columns are named {name!r}.", column=name)
        shapes = {key: np.shape(values) for key, values in columns.items()}
        lengths = {shape[:1] for shape in shapes.values()}
        if times is not None:
            shapes["times"] = np.shape(times)
            lengths.add(np.shape(times))
        if len(lengths) != 1 or len(length := lengths.pop()) != 1:
            raise DataError(f"The columns must be of one length; they have the shapes {shapes}.")
        t = np.arange(1, length[0] + 1) if times is None or is_traced(times) else times
        t = np.asarray(t) if eqx.is_array(t) else frames.as_series(t).array
        if xp is np:
            return cls({"time": t, **table}, "time")
        data = cls({"time": t}, "time")
        slots = np.searchsorted(data.t, data.calendar.numbers(t) - data.calendar.slack)
        if not np.array_equal(slots, np.arange(len(data))):
            blank = jnp.full(len(data), jnp.nan)
            table = {name: blank.at[slots].set(column) for name, column in table.items()}
        table = {name: jnp.array(column, float) for name, column in table.items()}
        grid = jnp.asarray(times, float) if is_traced(times) else data.t
        given = {
            name: x for name, x in columns.items() if isinstance(name, str) and np.ndim(x) == 1
        }
        beyond = BeyondFloat32.of(data.t, given)
        return trees.replace(data, t=grid, columns={"time": grid, **table}, beyond_float32=beyond)

    def columns_of_matrix(self, name: str) -> tuple[str, ...]:
        """The columns `name[0]`, `name[1]`, ..., as far as the table has them."""
        names = (f"{name}[{place}]" for place in itertools.count())
        return tuple(itertools.takewhile(self.columns.__contains__, names))

    def __len__(self) -> int:
        """The number of rows; with sites, that of the longest."""
        return max(self.lengths)

    def __getitem__(self, name: str) -> Any:
        """A numeric column."""
        if name in (columns := self.columns):
            return columns[name]
        if reason := dict(self.unusable).get(name):
            raise DataError(reason, column=name, **getattr(reason, "facts", {}))
        raise DataError(
            f"The data have no column {name!r}. {suggest(name, self.columns)}", column=name
        )

    @property
    def times(self) -> pd.Index:
        """The time labels; with sites, every time that any site has."""
        return self.calendar.labels(np.unique(np.asarray(self.t)), self.time)

    @property
    def real_rows(self) -> np.ndarray:
        """True, shaped like `t`, except on the rows that pad a short site."""
        real = np.arange(len(self)) < np.array(self.lengths)[:, None]
        return real if self.sites else real[0]

    def where(self, index: tuple[int, ...]) -> str:
        """The time, and site, of an index into `t`, for a message."""
        time = f"{self.time} {self.calendar.label(np.asarray(self.t)[index])}"
        return f"{time} ({self.site} {self.sites[index[0]]})" if self.sites else time

    def facts_at(self, index: tuple[int, ...]) -> dict[str, Any]:
        """The same as `where`, as the fields of an error."""
        time = self.calendar.time_at(np.asarray(self.t)[index])
        return {"time": time, "site": self.sites[index[0]] if self.sites else None}

    def _given_rows(self) -> np.ndarray:
        """True, by site and row, on the rows that the user's table had."""
        given = np.atleast_2d(self.real_rows).copy()
        sites = np.repeat(np.arange(len(given)), list(map(len, self.absent)))
        given[sites, list(itertools.chain.from_iterable(self.absent))] = False
        return given

    def without_absent_rows(self) -> "Data":
        """The table's own rows only, for a process that can cross any interval."""
        if not any(self.absent):
            return self
        given = self._given_rows()
        lengths = given.sum(axis=1)
        place = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
        rows = np.take_along_axis(np.argsort(~given, axis=1, kind="stable"), place, axis=1)
        index = (np.arange(len(rows))[:, None], rows) if self.sites else rows[0]
        # Multiplying by this blanks the padding, whether or not a column is traced.
        blank = np.where(place == np.arange(lengths.max()), 1.0, np.nan)
        blank = blank if self.sites else blank[0]
        return trees.replace(
            self,
            t=self.t[index],
            columns={name: column[index] * blank for name, column in self.columns.items()},
            lengths=tuple(lengths.tolist()),
            absent=((),) * len(lengths),
        )

    def of_sites(self, places: Sequence[int]) -> "Data":
        """The sites at some places, as long as the longest of them."""
        assert self.sites is not None
        lengths = tuple(self.lengths[place] for place in places)
        index = np.asarray(places), slice(max(lengths))
        sites = tuple(self.sites[place] for place in places)
        (calendar, _), *others = self.calendar.by_unit(sites)
        return trees.replace(
            self,
            t=self.t[index],
            columns={name: column[index] for name, column in self.columns.items()},
            calendar=self.calendar if others else calendar,
            sites=sites,
            lengths=lengths,
            absent=tuple(self.absent[place] for place in places),
        )

    def to_frame(self) -> pd.DataFrame:
        """The times, sites and numeric columns of the rows that the table had."""
        keep = self._given_rows()
        table: dict[str, Any] = {}
        if self.site and self.sites:
            table[self.site] = np.repeat(self.sites, keep.sum(axis=1))
        table[self.time] = self.calendar.labels(np.atleast_2d(self.t)[keep], self.time)
        values = {name: np.atleast_2d(column)[keep] for name, column in self.columns.items()}
        return pd.DataFrame(table | {k: v for k, v in values.items() if k not in table})

    def warn_of_added_rows(self) -> "Data":
        """Give any pending warning about the rows added for absent times, and return it cleared."""
        if not self.calendar.caution:
            return self
        warn(self.calendar.caution, DataWarning, kind="rows added")
        return trees.replace(self, calendar=dataclasses.replace(self.calendar, caution=""))

    def with_frame(self, frame: frames.Table) -> "Data":
        """Another table with the same time column, site column and step."""
        frame, like = frames.as_pandas(frame), self.calendar
        if like.origin is not None and not np.ptp(self.t):
            like = dataclasses.replace(like, step=None)  # One date shows no step.
        data = Data(frame, self.time, site=self.site, _like=like)
        # `to_frame` drops text columns, but a model that reads one must still be told why.
        dropped = tuple(pair for pair in self.unusable if pair[0] not in frame)
        return trees.replace(data, unusable=data.unusable + dropped)

    def until(self, time: Any) -> "Data":
        """The rows up to and including a time label."""
        frame, slack = self.to_frame(), min(self.calendar.slack, 1e-9)
        try:
            is_period = isinstance(time, pd.Period)
            end = (
                self.calendar.numbers([time + 1 if is_period else time])[0] - 2 * slack * is_period
            )
        except (TypeError, ValueError):
            end = np.nan
        if np.isnan(end):
            raise DataError(f"Give a {self.time} such as {describe(self.times[-1])}, not {time!r}.")
        kept = self.calendar.numbers(frame[self.time]) <= end + slack
        if not kept.any():
            raise DataError(f"The data begin at {describe(self.times[0])}, after {time}.")
        return self.with_frame(frame[kept])


def _named_columns(key: str | tuple[str, ...], values: Any) -> list[tuple[str, Any]]:
    """A vector under its name, or the columns of a matrix under theirs."""
    if not isinstance(key, tuple):
        if values.ndim == 1:
            return [(key, values)]
        if values.ndim != 2 or not values.shape[1]:
            raise DataError(
                f"{key!r} has the shape {values.shape}, but must be (rows,) or (rows, columns).",
                column=key,
            )
        key = tuple(trees.element_names(key, values.shape[1:]))
    if values.shape[1:] != (len(key),):
        raise DataError(f"The columns {key} need the shape (rows, {len(key)}), not {values.shape}.")
    return list(zip(key, values.T, strict=True))


def _site_codes(column: pd.Series) -> tuple[Places, tuple[str, ...]]:
    """Each row's site as a number, and the names of the sites in order of first appearance."""
    codes, values = pd.factorize(column)
    # Cells of different types, such as 1 and "1", may have the same text.
    merged, names = pd.factorize(pd.Series(values).astype(str))
    return merged[codes], tuple(names.tolist())


def _warn_of_new_year(time: str, times: Times, codes: Places) -> None:
    """Warn if the times look like weeks or months of the year that run across New Year."""
    order = np.argsort(codes, kind="stable")
    times, codes = times[order], codes[order]
    falls = np.flatnonzero((np.diff(times) <= 0) & (np.diff(codes) == 0))
    # In a table that is merely out of order, times fall elsewhere too.
    elsewhere = falls[~weeks.may_turn_the_year(times[falls], times[falls + 1])]
    for site in np.setdiff1d(codes[falls], codes[elsewhere]):
        t = times[slice(*np.searchsorted(codes, [site, site + 1]))]
        if row := weeks.new_year_at(t):
            warn(
                f"The time column {time!r} falls from {t[row - 1]:g} to {t[row]:g}, as at New "
                "Year, but the rows are sorted by it. If they cross New Year, give dates.",
                DataWarning,
                kind="times begin again",
            )
            return


class _UnusableReason(str):
    """Why a column is not numeric. `facts` are the fields of the error that reading it raises."""

    facts: dict[str, Any]


def numeric_columns(
    frame: pd.DataFrame, time: str, site: str | None, time_at: Callable[[int], Any]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns of numbers, and for each of the others why it is not one."""
    values, unusable = {}, {}
    for name in frame.columns.drop([time, *([site] if site else [])]):
        column = frame[name]
        if column.dtype.kind in "mMc":
            held = "complex numbers" if column.dtype.kind == "c" else "dates"
            unusable[name] = f"Column {name!r} holds {held}, where real numbers are needed."
            continue
        if column.dtype == np.float64:  # The checks below would take long over a wide table.
            # R's NA is a signalling NaN, which would make NumPy warn at every cast.
            values[name] = np.where(np.isnan(x := column.to_numpy()), np.nan, x)
            continue
        numbers = pd.to_numeric(column, errors="coerce")
        text = (numbers.isna() & column.notna()).to_numpy()
        if text.any():
            row = int(text.argmax())
            cell, when = column.iloc[row], time_at(row)
            unusable[name] = reason = _UnusableReason(
                f"Column {name!r} has the text {cell!r} at {time} {describe(when)}, where a number "
                "or a blank is needed."
            )
            where = str(frame[site].iloc[row]) if site else None
            reason.facts = {"time": when, "site": where, "value": cell}
        else:
            values[name] = numbers.to_numpy(float, na_value=np.nan)
    return values, unusable
