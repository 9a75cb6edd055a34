"""The paths of series of unlike lengths, held without the rows that only pad."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Int, PyTree

from ssm_jax.numerics import trees

Sites = Int[np.ndarray, " sites"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Ragged:
    """Leaves `(chains, draws, cells, ...)`, whose cells are each site's rows in turn."""

    cells: PyTree
    lengths: Sites

    @classmethod
    def empty(cls, like: PyTree, lengths: Sites) -> Self:
        """For paths like some that are padded. Each cell's draws lie together in memory."""

        def one(x: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.empty((lengths.sum(), *x.shape[:2], *x.shape[4:]), x.dtype), 0, 2)

        return cls(jax.tree.map(one, like), lengths)

    @classmethod
    def of(cls, paths: Any, lengths: Any) -> "Ragged":
        """From leaves `(chains, draws, sites, rows, ...)`, unless they are ragged already."""
        if isinstance(paths, Ragged):
            return paths
        lengths = np.asarray(lengths)
        return cls(trees.take(paths, (slice(None), slice(None), *_real(lengths))), lengths)

    @property
    def _firsts(self) -> Sites:
        return self.lengths.cumsum() - self.lengths

    def _at(self, cells: np.ndarray) -> PyTree:
        return trees.take(self.cells, np.s_[:, :, cells])

    def final(self) -> PyTree:
        """Each site's last row."""
        return self._at(self._firsts + self.lengths - 1)

    def padded(self, sites: Any = slice(None)) -> PyTree:
        """Some sites, each of which repeats its last row up to the length of the longest."""
        lengths = self.lengths[sites]
        if isinstance(sites, slice) and sites == slice(None) and not np.ptp(lengths):
            shape = len(lengths), lengths[0]
            return jax.tree.map(lambda x: x.reshape(*x.shape[:2], *shape, *x.shape[3:]), self.cells)
        rows = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
        return self._at(self._firsts[sites][:, None] + rows)

    def of_sites(self, sites: Sites) -> "Ragged":
        site, row = _real(self.lengths[sites])
        return Ragged(self._at(self._firsts[sites][site] + row), self.lengths[sites])

    def resampled(self, index: Int[np.ndarray, "chains draws sites"]) -> "Ragged":
        """Each site at its own places among the pooled draws."""
        chain, draw = np.divmod(index.repeat(self.lengths, axis=-1), index.shape[1])
        return Ragged(
            trees.take(self.cells, (chain, draw, np.arange(draw.shape[-1]))), self.lengths
        )

    def overwrite(self, sites: Sites, paths: Any) -> None:
        """Replace some sites in place, by paths that are ragged or padded."""
        site, row = _real(self.lengths[sites])
        new = Ragged.of(paths, self.lengths[sites]).cells
        trees.overwrite(self.cells, new, np.s_[:, :, self._firsts[sites][site] + row])


def _real(lengths: Sites) -> tuple[np.ndarray, ...]:
    """The site and row of each cell."""
    site = np.arange(len(lengths)).repeat(lengths)
    return site, np.arange(len(site)) - (lengths.cumsum() - lengths)[site]


def as_held(paths: Any, lengths: Any) -> Any:
    """Ragged if padding would more than double them, and else padded."""
    if paths is not None and len(lengths) * max(lengths) > 2 * sum(lengths):
        return Ragged.of(paths, lengths)
    return padded(paths)


def padded(paths: Any, sites: Any = slice(None)) -> PyTree:
    """Paths in either form, with leaves `(chains, draws, [sites,] rows, ...)`."""
    if isinstance(paths, Ragged):
        return paths.padded(sites)
    return paths if isinstance(sites, slice) else trees.take(paths, np.s_[:, :, sites])


def by_length(lengths: Any) -> list[Sites]:
    """The sites in groups, within which padding at most doubles a length."""
    classes = np.ceil(np.log2(lengths))
    return [np.flatnonzero(classes == each) for each in np.unique(classes)]
