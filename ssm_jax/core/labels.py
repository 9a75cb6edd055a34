"""Turns arrays of results into pandas tables, indexed by site, variable and time."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from ssm_jax.core.calendars.calendar import Calendar
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError
from ssm_jax.numerics import trees
from ssm_jax.numerics.reductions import in_blocks

TOTAL = "total"


class Axes(NamedTuple):
    """The labels of arrays shaped `(rows, ...)`, or `(sites, rows, ...)` if there are sites.

    `times` and `real` hold one entry for each site and row, site by site; `real` is false on a
    padding row. With `has_total`, the last site is the sum of the others.
    """

    times: pd.Index
    real: Bool[np.ndarray, " cells"]
    site: str | None = None
    sites: tuple[str, ...] | None = None
    calendar: Calendar = Calendar(None)
    has_total: bool = False

    @classmethod
    def at(cls, data: Data, t: np.ndarray) -> "Axes":
        """The axes of some numeric times: those of every site, or a row of them for each."""
        cells = np.broadcast_to(t, (len(data.lengths), t.shape[-1])).ravel()
        times = data.calendar.labels(cells, data.time)
        return cls(times, np.ones(len(times), bool), data.site, data.sites, data.calendar)

    @classmethod
    def of(cls, data: Data) -> "Axes":
        """The axes of a table's own rows."""
        return cls.at(data, data.t)._replace(real=np.ravel(data.real_rows))

    @property
    def rank(self) -> int:
        return 2 if self.sites else 1

    def by_site(self) -> Int[np.ndarray, "sites rows"]:
        """For each cell, a place in `times` that holds its label. Equal labels share one."""
        codes = pd.factorize(self.times)[0]
        return np.unique(codes, return_index=True)[1][codes].reshape(len(self.sites or "."), -1)

    @property
    def share_times(self) -> bool:
        """Whether every site has the same times."""
        return bool(((places := self.by_site()) == places[0]).all())

    def common_times(self, purpose: str) -> pd.Index:
        """The times of every site, which must be the same."""
        if not self.share_times:
            raise DataError(f'{purpose} need the same times at every site. Leave out origin="own".')
        return self.times[self.by_site()[0]]

    def table(self, columns: Mapping[str, PyTree]) -> pd.DataFrame:
        """A table by time, from pytrees of one structure.

        The index gains the outer levels site and `variable` where there are sites, and where the
        pytree holds more than one number a row.
        """
        flat = {name: components(tree, "state", self.rank) for name, tree in columns.items()}
        variables = list(next(iter(flat.values())))
        cell, variable = np.divmod(np.arange(len(self.times) * len(variables)), len(variables))
        site = cell // (len(self.times) // len(self.sites or "."))
        order = np.lexsort((cell, variable, site))
        order = order[self.real[cell[order]]]
        levels = [self.times[cell[order]]]
        if len(variables) > 1:
            levels.insert(0, pd.Index(np.array(variables)[variable[order]], name="variable"))
        if self.sites:
            levels.insert(0, pd.Index(np.array(self.sites)[site[order]], name=self.site))
        return pd.DataFrame(
            {name: np.stack(list(each.values()), -1).ravel()[order] for name, each in flat.items()},
            index=pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0],
        )

    def summary(self, draws: PyTree) -> pd.DataFrame:
        """`describe` by time, of leaves with a leading axis of draws."""
        described = {n: describe(v) for n, v in trees.named_leaves(draws, "state").items()}
        return self.table({s: {n: d[s] for n, d in described.items()} for s in STATISTICS})


def components(tree: PyTree, root: str, leading: int) -> dict[str, np.ndarray]:
    """Each scalar component of a pytree by name, keeping the `leading` axes."""
    found: dict[str, np.ndarray] = {}
    for name, leaf in trees.named_leaves(tree, root).items():
        leaf = np.asarray(leaf)
        columns = np.moveaxis(leaf.reshape(*leaf.shape[:leading], -1), -1, 0)
        found |= dict(zip(trees.element_names(name, leaf.shape[leading:]), columns, strict=True))
    return found


def names_of(
    draws: Mapping[str, Any], by_site: Sequence[str] = (), sites: Sequence[str] | None = None
) -> list[str]:
    """The name of each number in draws `(chains, draws, ...)`, as `r[ANTI]` if it is a site's."""
    names: list[str] = []
    for name, values in draws.items():
        if sites and name in by_site:
            elements = trees.element_names("", values.shape[3:])
            names += [f"{name}[{site}]{element}" for site in sites for element in elements]
        else:
            names += trees.element_names(name, values.shape[2:])
    return names


def named_draws(
    draws: Mapping[str, Any], by_site: Sequence[str], sites: Sequence[str] | None
) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """The draws of each scalar, under the name that `names_of` gives it."""
    each = [np.moveaxis(np.asarray(x).reshape(*x.shape[:2], -1), -1, 0) for x in draws.values()]
    return dict(zip(names_of(draws, by_site, sites), itertools.chain(*each), strict=True))


STATISTICS = ("mean", "sd", "q025", "q50", "q975")


def describe(draws: Float[np.ndarray, " draws *rest"]) -> dict[str, Float[np.ndarray, "*rest"]]:
    """The `STATISTICS` over the first axis, leaving out NaN."""
    draws = np.asarray(draws)
    with warnings.catch_warnings():
        # Whoever made the draws has already reported any that failed.
        warnings.simplefilter("ignore", RuntimeWarning)
        values = in_blocks(_statistics, draws.reshape(len(draws), -1).T)
    return dict(zip(STATISTICS, values.reshape(len(values), *draws.shape[1:]), strict=True))


def _statistics(draws: Float[np.ndarray, "cells draws"]) -> Float[np.ndarray, "5 cells"]:
    # A sort costs less than the selections that it saves.
    ordered = np.sort(np.array(draws, float, order="C"))
    quantile: Any = np.nanquantile if np.isnan(ordered[:, -1]).any() else np.quantile
    moments = np.nanmean(ordered, axis=1), np.nanstd(ordered, axis=1, ddof=1)
    return np.stack([*moments, *quantile(ordered, [0.025, 0.5, 0.975], axis=1)])
