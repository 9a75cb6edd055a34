"""The Laplace likelihood as a surface, and the twisted filter's estimate that stands beside it."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import at_first_row, with_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import path_mode
from ssm_jax.filters.gaussian.laplace_likelihood import LaplaceMode, guess_at, mode_near
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.maximum_likelihood.coordinates import Points, Vector
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import jit, jit_small
from ssm_jax.numerics.packing import Sealed
from ssm_jax.samplers.gradient.target import Position

# A twisted filter does with one particle what the bootstrap filter does with far more than this.
_FEWER_PARTICLES = 32
_MORE_SCOUTS = 8
Heights = Float[np.ndarray, " points"]


class TwistedSurface(Surface):
    """The twisted filter's estimate, planned from a `reference` near the path's mode."""

    most_at_once: ClassVar[int] = 16

    reference: Reference

    def trajectory(self, position: Position, key: PRNGKeyArray) -> Trajectory:
        params = self.model.space.constrain(position)[0]
        drawn = twisted.trajectory(
            self.model, params, self.rows, self.reference, self.num_particles, key
        )
        return with_auxiliary(self.model, params, drawn)


class LaplaceSurface(Surface):
    """Laplace's approximation about the mode that is reached from `mode`.

    It counts as exact, since it has no Monte Carlo error. Its derivatives are differences over a
    batch of parameters: reverse mode would need the model's third derivatives.
    """

    fixed: Sealed
    mode: LaplaceMode

    @classmethod
    def of(cls, problem: Problem, num_particles: int) -> "LaplaceSurface":
        """With no mode yet: see `anchored`."""
        model, found, (*sites, rows) = problem.model, problem.traits, problem.rows.t.shape
        size = found.state_size
        shapes = (rows, size), found.noise_sizes[:1], (rows - 1, found.noise_sizes[1])
        blank: Any = (np.zeros((*sites, *shape), jnp.result_type(float)) for shape in shapes)
        fixed = trees.on_device(Sealed.of((model, problem.rows)))
        mode = guess_at(Reference(*blank))
        return cls(model, problem.rows, "laplace", num_particles, fixed, mode)

    @property
    def is_exact(self) -> bool:
        return True

    def trajectories(self, positions: Points, key: PRNGKeyArray) -> Trajectory:
        """By the twisted filter, so their increments estimate the true likelihood."""
        count = max(self.num_particles // _FEWER_PARTICLES // 2 * 2, 2)
        sampled = TwistedSurface(self.model, self.rows, "twisted", count, self.mode.reference)
        return sampled.trajectories(positions, key)

    def heights(self, positions: Points, key: PRNGKeyArray | None = None) -> Heights:
        return heights_of(self.peaks(positions))

    def peaks(
        self, positions: Points, near: LaplaceMode | None = None, floor: float | None = None
    ) -> LaplaceMode:
        """One for each position, from `near` or `mode`. Damped steps help where Newton's fail.

        Given a `floor`, the other positions are neighbours of the first. They start from its mode,
        and are left out unless it is higher than the floor.
        """
        near = near or self.mode
        found = self._by_newton(positions, near, floor)
        for index in np.flatnonzero(np.isinf(heights_of(found))):
            start = self._climbed(positions[index], near, None)
            if floor is not None and not index:
                return self._by_newton(positions, start, floor)
            again = self._by_newton(positions[index, None], start)
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                whole[index] = part[0]
        return found

    def _climbed(
        self, position: Vector, near: LaplaceMode, key: PRNGKeyArray | None, number: int = 0
    ) -> LaplaceMode:
        """Near the mode above `near` or, given a key, above a path from a small filter."""
        draw = np.asarray(key is not None), jax.random.key(0) if key is None else key
        return _climb(self.fixed, near.reference, position, *draw, np.asarray(number))

    def _by_newton(
        self, positions: Points, start: LaplaceMode, floor: float | None = None
    ) -> LaplaceMode:
        parts, size = [], 2 * positions.shape[1] + 1
        for first in range(0, len(positions), size):
            padded = np.resize(positions[first:], (size, positions.shape[1]))
            limits = min(len(positions) - first, size), np.nan if floor is None else float(floor)
            found = _peaks(self.fixed, start, padded, *map(np.asarray, limits))
            found, count = jax.tree.map(np.asarray, found)
            parts.append(trees.take(found, slice(count)))
        return _joined(parts)

    def about(self, mode: LaplaceMode) -> "LaplaceSurface":
        """The surface that starts from this mode."""
        return dataclasses.replace(self, mode=mode)

    def modes(self, position: Vector, scouts: int, key: PRNGKeyArray) -> LaplaceMode:
        """Those above some random paths, and above this mode if there is one; stacked."""
        starts = [self._climbed(position, self.mode, key, number) for number in range(scouts)]
        own = [self.peaks(position[None])] if np.any(self.mode.terms) else []
        return _joined([*own, *(self._by_newton(position[None], start) for start in starts)])

    def anchored(self, position: Vector, key: PRNGKeyArray, scouts: int = 1) -> "LaplaceSurface":
        """About the highest mode that is found at a position; unchanged if none is."""
        for count in (scouts, scouts + _MORE_SCOUTS):
            best = highest(self.modes(position, count, key))
            if np.isfinite(best.terms).all():
                return self.about(best)
        return self

    def information(self, at: Vector, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, step = basis.shape[1], difference_step()
        first, second = np.triu_indices(size, 1)
        moves = step * np.concatenate([basis.T, basis.T[first] + basis.T[second]])
        heights = self.heights(at + np.concatenate([moves, -moves, 0 * at[None]]))
        # A direction that leaves the surface is reported as having no curvature.
        ahead, behind = np.split(heights[:-1], 2)
        with np.errstate(invalid="ignore"):
            bends = (2 * heights[-1] - ahead - behind) / step**2
            information = np.diag(bends[:size])
            information[first, second] = information[second, first] = (
                bends[size:] - bends[first] - bends[second]
            ) / 2
            slope = (ahead - behind)[:size] / (2 * step)
        return np.nan_to_num(slope, posinf=0, neginf=0), np.nan_to_num(
            information, posinf=0, neginf=0
        )


def difference_step() -> float:
    """In standard errors: as short as rounding allows."""
    return 2e-3 if jnp.result_type(float) == jnp.float64 else 0.3


def log_likelihoods(peaks: LaplaceMode) -> Float[np.ndarray, "*points_and_sites"]:
    """The sums over rows; -inf wherever they are not finite."""
    with np.errstate(invalid="ignore"):
        total = np.asarray(peaks.terms, float).sum(axis=-1)
    return np.where(np.isfinite(total), total, -np.inf)


def heights_of(peaks: LaplaceMode) -> Heights:
    """The `log_likelihoods` of a stack, added over sites."""
    return log_likelihoods(peaks).reshape(len(peaks.terms), -1).sum(axis=1)


def _joined(stacks: list[LaplaceMode]) -> LaplaceMode:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *stacks)


def highest(modes: LaplaceMode) -> LaplaceMode:
    """The best of a stack, site by site."""
    best = log_likelihoods(modes).argmax(axis=0)
    return trees.take(modes, (best, *np.indices(best.shape)))


@jit
def _peaks(
    fixed: Sealed, start: LaplaceMode, positions: Any, count: Any, floor: Any
) -> tuple[LaplaceMode, Any]:
    """The peaks at the first `count` positions, and how many were found. NaN is no `floor`."""
    (model, rows), chained = fixed.opened(), ~jnp.isnan(floor)

    def one(position: Array, start: LaplaceMode) -> LaplaceMode:
        params = model.space.constrain(position)[0]
        peak = dynamics.over_sites(mode_near, model, params, rows, start)
        return peak._replace(terms=at_first_row(model, params, peak.terms))

    def wanted(first: LaplaceMode) -> Array:
        return jnp.where(chained & ~(first.terms.sum() > floor), 1, count)

    if not hardware.is_cpu():
        first = one(positions[0], start)
        rest = jax.vmap(one, (0, None))(positions[1:], trees.select(chained, first, start))
        return trees.prepend(first, rest), wanted(first)

    # In turn, so that the padding costs nothing and no position waits for the slowest.
    def fill(carry: tuple[LaplaceMode, Array]) -> tuple[LaplaceMode, Array]:
        found, index = carry
        near = trees.select(chained & (index > 0), trees.take(found, 0), start)
        new = one(positions[index], near)
        return jax.tree.map(lambda all_, x: all_.at[index].set(x), found, new), index + 1

    def unfinished(carry: tuple[LaplaceMode, Array]) -> Array:
        return carry[1] < wanted(trees.take(carry[0], 0))

    blank = jax.tree.map(lambda x: jnp.zeros((len(positions), *x.shape), x.dtype), start)
    return jax.lax.while_loop(unfinished, fill, (blank, jnp.int32(0)))


@jit_small
def _climb(
    fixed: Sealed, kept: Reference, position: Any, scouting: Any, key: PRNGKeyArray, number: Any
) -> LaplaceMode:
    def one_site(model: Model, rows: Row, kept: Reference, key: PRNGKeyArray) -> LaplaceMode:
        start = jax.lax.cond(
            scouting, lambda: path_mode.bootstrap_start(model, rows, key), lambda: kept
        )
        return guess_at(path_mode.find_mode(model, rows, start, 1e-3).reference)

    model, rows = fixed.opened()
    keys = dynamics.site_keys(model, random.keys_at(key, number))
    return dynamics.over_sites(
        one_site, model, model.space.constrain(position)[0], rows, kept, keys
    )
