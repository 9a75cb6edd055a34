"""Arrays of results, as labelled tables."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from ssm_jax.core.data import Data
from ssm_jax.errors import DataError
from ssm_jax.numerics import trees

TOTAL = "total"


class Axes(NamedTuple):
    """The labels of arrays shaped `(rows, ...)`, or `(sites, rows, ...)` if there are sites.

    `times` and `real` hold one entry for each site and row, site by site; `real` is false where a
    row only pads.
    """

    times: pd.Index
    real: Bool[np.ndarray, " cells"]
    site: str | None = None
    sites: tuple[str, ...] | None = None

    @classmethod
    def of(cls, data: Data) -> "Axes":
        """The axes of a table's own rows."""
        times = data.clock.labels(np.ravel(data.t), data.time)
        return cls(times, np.ravel(data.real_rows), data.site, data.sites)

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
        return bool((self.by_site() == self.by_site()[0]).all())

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


def named_draws(
    draws: Mapping[str, Any], by_site: Sequence[str], sites: Sequence[str] | None
) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """Scalar quantities by name, as `r[ANTI]` for those that differ by site."""
    found: dict[str, np.ndarray] = {}
    for name, values in draws.items():
        if sites and name in by_site:
            for number, site in enumerate(sites):
                found |= components(values[:, :, number], f"{name}[{site}]", 2)
        else:
            found |= components(values, name, 2)
    return found


STATISTICS = ("mean", "sd", "q025", "q50", "q975")


def describe(draws: Float[np.ndarray, "draws *rest"]) -> dict[str, Float[np.ndarray, "*rest"]]:
    """The `STATISTICS` over the first axis, leaving out NaN."""
    draws = np.asarray(draws, float)
    with warnings.catch_warnings():
        # Whoever made the draws has already reported any that failed.
        warnings.simplefilter("ignore", RuntimeWarning)
        quantile: Any = np.nanquantile if np.isnan(draws).any() else np.quantile
        moments = np.nanmean(draws, axis=0), np.nanstd(draws, axis=0, ddof=1)
        values = (*moments, *quantile(draws, [0.025, 0.5, 0.975], axis=0))
    return dict(zip(STATISTICS, values, strict=True))
