"""The forecast origins of a backtest: times that all sites share, or each site's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ssm_jax.core.data import Data
from ssm_jax.core.problem import Problem
from ssm_jax.errors import DataError, suggest


class Origin(NamedTuple):
    """One origin. `ends` is its numeric time, or `(sites, 1)` of them if each site has its own."""

    label: Any
    number: int
    ends: Float[np.ndarray, "*sites"]

    def past(self, data: Data) -> Data:
        """The rows that its forecast may see."""
        if not self.ends.ndim:
            return data.until(self.label)
        frame, calendar = data.to_frame(), data.calendar
        ends = self.ends[pd.Categorical(frame[data.site], data.sites).codes, 0]
        # An origin in a gap gets a blank row, so that the horizon is counted from it.
        blank = pd.DataFrame({data.site: data.sites, data.time: self.labels(data)})
        rows = pd.concat([frame[calendar.numbers(frame[data.time]) <= ends + 1e-9], blank])
        return data.with_frame(rows.drop_duplicates([data.site, data.time]))

    def labels(self, data: Data) -> pd.Index:
        """Its time at each site."""
        return data.calendar.labels(np.resize(self.ends, len(data.lengths)), data.time)

    def times_ahead(self, past: Problem, grid: np.ndarray, horizon: int) -> tuple[np.ndarray, int]:
        """The times that follow the fitted rows, and how many of the last lie after the origin."""
        calendar, end = past.data.calendar, np.max(past.data.t)
        if self.ends.ndim:
            steps = np.arange(1, horizon + 1)
            times = np.empty((len(self.ends), horizon))
            for own, sites in calendar.by_unit(past.data.sites):
                times[sites] = own.after(self.ends[sites], steps)
            return times, horizon
        if not past.model.process.fixed_step:
            times = grid[self.number + 1 : self.number + 1 + horizon]
            return times, len(times)
        # The fitted rows end before an origin that the table lacks.
        lag = round(calendar.slots(self.ends[None], end)[0])
        return calendar.after(end, np.arange(1, lag + horizon + 1)), horizon


def origins_of(data: Data, origins: Any) -> list[Origin]:
    """A user's origins, checked and in order."""
    is_by_site = isinstance(origins, pd.Series) and data.site and origins.index.name == data.site
    if is_by_site or isinstance(origins, Mapping):
        return _origins_by_site(data, {str(site): times for site, times in origins.items()})
    grid = np.unique(data.t)
    return [Origin(data.times[n], n, np.asarray(grid[n])) for n in _places(data, origins)]


def _origins_by_site(data: Data, origins: Mapping[str, Any]) -> list[Origin]:
    if not data.sites or data.calendar.step is None:
        raise DataError("Origins by site need a table of sites, at regular times.")
    for name in origins.keys() - set(data.sites):
        raise DataError(f"There is no {data.site} {name!r}. {suggest(name, data.sites)}", site=name)
    ends = []
    for site, name in enumerate(data.sites):
        if name not in origins:
            raise DataError(f"There is no origin for {data.site} {name}.", site=name)
        alone = data.of_sites([site])
        try:
            ends.append(alone.t[0, _places(alone, origins[name])])
        except DataError as error:
            raise DataError(f"At {data.site} {name}: {error}", site=name) from None
    if len(counts := {len(own) for own in ends}) > 1:
        raise DataError(f"Each site needs as many origins, not {min(counts)} to {max(counts)}.")
    return [Origin(n, n, own[:, None]) for n, own in enumerate(np.transpose(ends))]


def _places(data: Data, origins: Any) -> list[int]:
    """The origins' positions among the table's times, in order."""
    labels = [origins] if np.ndim(origins) == 0 else list(origins)
    grid, calendar = np.unique(data.t), data.calendar
    span = f"{data.time} runs from {calendar.label(grid[0])} to {calendar.label(grid[-1])}"
    if not labels:
        raise ValueError(f"Give at least one origin; {span}.")
    places = set()
    for label in labels:
        try:
            distance = np.abs(grid - calendar.numbers([label])[0])
        except (TypeError, ValueError):
            distance = np.array([np.inf])
        if not distance.min() <= calendar.slack:
            raise DataError(f"The origin {label} is not a time of the table, whose {span}.")
        if distance.argmin() == len(grid) - 1:
            raise DataError(f"The origin {label} is the last time, so nothing follows to score.")
        places.add(int(distance.argmin()))
    if data.sites and (late := data.t[:, 0] > grid[min(places)]).any():
        raise DataError(
            f"The data begin at {data.where((int(late.argmax()), 0))}, after the first origin. "
            "Start later, or leave that site out."
        )
    return sorted(places)
