"""Sorts the series of `models.automatic` into groups that can share their Kalman gains."""

import collections
import functools
import zlib
from collections.abc import Iterator
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import is_param
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian.shared_gains import Design, Series
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.padding import padded, padded_length

Sites = Int[np.ndarray, " sites"]
# Particles can fill in gaps of up to so many rows, if they are at most this share of a series.
_SHORT_GAP, _FEW_BLANKS = 2, 0.1
# Counts whose noise has a larger sd lose under 1e-3 of their variance by being taken as exact.
_FINE_ROUNDING = 15.0


class Panel:
    """A problem's series, padded to `rows`. `size` is that of the filter's state."""

    def __init__(self, problem: Problem) -> None:
        model, data = problem.model, problem.data
        self.problem, self.names = problem, data.sites or ("",)
        self.lengths, self.rows = np.array(data.lengths), padded_length(len(data))
        self._process = cast(Any, model.process)
        self.size = 4 + 2 * len(self._process.angles) + len(self._process.regressor_names)
        y = np.full((len(self.lengths), self.rows), np.nan)
        y[:, : len(data)] = np.where(data.real_rows, model.observed(model.streams[0], data), np.nan)
        error: Any = self._by_site(model.observations, 1)[model.streams[0]]
        scale = jax.tree.map(lambda x: None if is_param(x) else x, error.scale, is_leaf=is_param)
        self._series, self.is_sparse = Series(y, scale), scale.is_sparse > 0

    def model_at(self, site: int) -> Model:
        """The model for that one site. All that are sparse have the same priors, as do the rest."""
        model = self.problem.model
        model = model.of_sites(np.array([site])) if model.num_sites else model
        return model.at_site(trees.take(model.own, 0)).with_learned_shares(None)

    def _by_site(self, shared: Any, place: int) -> Any:
        """A part of the model, with each of its own numbers along a first axis of sites."""
        own = self.problem.model.own

        def every(x: Any) -> Any:
            return np.broadcast_to(x, (len(self.lengths), *np.shape(x))) if eqx.is_array(x) else x

        shared = jax.tree.map(every, shared)
        return eqx.combine(own.parts[place], shared) if own else shared

    def series(self, sites: Sites) -> Series:
        return trees.take(self._series, sites)

    @functools.cached_property
    def is_rounded(self) -> Bool[np.ndarray, " sites"]:
        """Whether a series has zeros, or counts so small that their rounding matters."""
        y, scale = self._series
        transform, least = scale.transform, np.fmin.reduce(y, axis=1)
        is_coarse = (
            np.minimum(transform.unit * np.sqrt(scale.rate / scale.shape), least) < _FINE_ROUNDING
        )
        return (transform.is_signed == 0) & (
            (least <= 0) | (is_coarse & (transform.resolution > 0))
        )

    @functools.cached_property
    def _is_skipped(self) -> Bool[np.ndarray, "sites rows"]:
        """The blanks that the gains know of. Particles fill in the rest, and any at the end."""
        is_seen, rows = ~np.isnan(self._series.y), np.arange(self.rows)
        before = np.maximum.accumulate(np.where(is_seen, rows, -1), axis=1)
        is_blank = ~is_seen & (rows < before[:, -1:])
        are_few = is_blank.sum(axis=1) <= _FEW_BLANKS * is_seen.sum(axis=1)
        are_short = ~(is_blank & (rows - before > _SHORT_GAP)).any(axis=1)
        return is_blank & ~(are_few & are_short)[:, None]

    @functools.cached_property
    def _regressors(self) -> Float[np.ndarray, "sites rows regressors"]:
        if not self._process.regressor_names:
            return np.zeros((len(self.lengths), self.rows, 0))
        rows = self.problem.rows if self.problem.data.sites else trees.take(self.problem.rows, None)
        ranges = self._by_site(self._process, 0).ranges
        return np.asarray(_regressors(self._process, ranges, padded(rows, -1)), float)

    def design(self, group: Sites) -> Design:
        longest = group[self.lengths[group].argmax()]
        loadings = _loadings(self._process.angles, self._regressors[longest])
        return Design(loadings, self._is_skipped[longest], np.int32(self.lengths[longest]))  # type: ignore[arg-type]

    def groups(self, sites: Sites, by_length: bool) -> list[Sites]:
        """A shorter series can use a longer one's first gains, but not its last covariance."""
        found = collections.defaultdict(list)
        for site in sites.tolist():
            length = self.lengths[site]
            key = self._is_skipped[site].tobytes(), self._regressors[site, :length].tobytes()
            found[key, self.is_sparse[site], length * by_length].append(site)
        return [np.array(group) for group in found.values()]

    def batches(self, most: int) -> Iterator[list[Sites]]:
        """All the series, in lists of groups that hold about `most` between them."""
        batch: list[Sites] = []
        for group in self.groups(np.arange(len(self.lengths)), by_length=True):
            for part in np.split(group, np.arange(most, len(group), most)):
                batch.append(part)
                if sum(map(len, batch)) >= most:
                    yield batch
                    batch = []
        if batch:
            yield batch

    def sample(self, rows: int, least: int) -> Sites:
        """Series of so many rows between them, chosen by their names and not by their order."""
        order = np.argsort([zlib.crc32(name.encode()) for name in self.names], kind="stable")
        return order[: max(np.searchsorted(self.lengths[order].cumsum(), rows), least)]


def _loadings(angles: np.ndarray, regressors: Float[np.ndarray, "rows regressors"]) -> np.ndarray:
    phases = np.arange(len(regressors))[:, None] * angles
    trend = np.tile([1.0, 0.0, 0.0, 1.0], (len(regressors), 1))
    return np.hstack([trend, np.cos(phases), np.sin(phases), regressors - regressors[0]])


@jit_unoptimised
def _regressors(process: Any, ranges: dict[str, Array], rows: Row) -> Array:
    def one_site(ranges: dict[str, Array], rows: Row) -> Array:
        return jax.vmap(trees.replace(process, ranges=ranges).regressors)(rows)

    return jax.vmap(one_site)(ranges, rows)
