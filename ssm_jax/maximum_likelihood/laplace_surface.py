"""Evaluates Laplace's approximation of the likelihood, and its derivatives.

It keeps the last mode of the latent path, from which the search for the next one starts.
"""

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
from ssm_jax.numerics.packing import Flattened
from ssm_jax.samplers.gradient.target import Position

# A twisted filter does with one particle what the bootstrap filter does with far more than this.
_FEWER_PARTICLES = 32
_MORE_RANDOM_STARTS = 8
LogLikelihoods = Float[np.ndarray, " points"]


class TwistedSurface(Surface):
    """The twisted filter's estimate, built from a `reference` near the path's mode."""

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

    fixed: Flattened
    mode: LaplaceMode

    @classmethod
    def of(cls, problem: Problem, num_particles: int) -> "LaplaceSurface":
        """With no mode yet: see `at_best_mode`."""
        model, found, (*sites, rows) = problem.model, problem.traits, problem.rows.t.shape
        size = found.state_size
        shapes = (rows, size), found.noise_sizes[:1], (rows - 1, found.noise_sizes[1])
        blank: Any = (np.zeros((*sites, *shape), jnp.result_type(float)) for shape in shapes)
        fixed = trees.on_device(Flattened.of((model, problem.rows)))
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

    def log_likelihoods(self, positions: Points, key: PRNGKeyArray | None = None) -> LogLikelihoods:
        return total_log_likelihoods(self.modes_at(positions))

    def modes_at(
        self, positions: Points, near: LaplaceMode | None = None, floor: float | None = None
    ) -> LaplaceMode:
        """One for each position, from `near` or `mode`. Damped steps help where Newton's fail.

        Given a `floor`, the other positions are neighbours of the first. They start from its mode,
        and are left out unless it is higher than the floor.
        """
        near = near or self.mode
        found = self._by_newton(positions, near, floor)
        for index in np.flatnonzero(np.isinf(total_log_likelihoods(found))):
            start = self._by_damped_steps(positions[index], near, None)
            if floor is not None and not index:
                return self._by_newton(positions, start, floor)
            again = self._by_newton(positions[index, None], start)
            for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(again), strict=True):
                whole[index] = part[0]
        return found

    def _by_damped_steps(
        self, position: Vector, near: LaplaceMode, key: PRNGKeyArray | None, number: int = 0
    ) -> LaplaceMode:
        """A path near a mode, reached from `near` or, given a key, from a small filter's draw."""
        draw = np.asarray(key is not None), jax.random.key(0) if key is None else key
        return _damped_steps(self.fixed, near.reference, position, *draw, np.asarray(number))

    def _by_newton(
        self, positions: Points, start: LaplaceMode, floor: float | None = None
    ) -> LaplaceMode:
        parts, size = [], 2 * positions.shape[1] + 1
        for first in range(0, len(positions), size):
            padded = np.resize(positions[first:], (size, positions.shape[1]))
            limits = min(len(positions) - first, size), np.nan if floor is None else float(floor)
            found = _modes_at(self.fixed, start, padded, *map(np.asarray, limits))
            found, count = jax.tree.map(np.asarray, found)
            parts.append(trees.take(found, slice(count)))
        return _joined(parts)

    def about(self, mode: LaplaceMode) -> "LaplaceSurface":
        """The surface that starts from this mode."""
        return dataclasses.replace(self, mode=mode)

    def search_modes(self, position: Vector, random_starts: int, key: PRNGKeyArray) -> LaplaceMode:
        """The modes reached from some random paths, and from this mode if there is one; stacked."""
        starts = [
            self._by_damped_steps(position, self.mode, key, number)
            for number in range(random_starts)
        ]
        own = [self.modes_at(position[None])] if np.any(self.mode.terms) else []
        return _joined([*own, *(self._by_newton(position[None], start) for start in starts)])

    def at_best_mode(
        self, position: Vector, key: PRNGKeyArray, random_starts: int = 1
    ) -> "LaplaceSurface":
        """About the highest mode that is found at a position; unchanged if none is."""
        for count in (random_starts, random_starts + _MORE_RANDOM_STARTS):
            best = highest(self.search_modes(position, count, key))
            if np.isfinite(best.terms).all():
                return self.about(best)
        return self

    def information(self, at: Vector, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, step = basis.shape[1], difference_step()
        row, column = np.triu_indices(size, 1)
        moves = step * np.concatenate([basis.T, basis.T[row] + basis.T[column]])
        logliks = self.log_likelihoods(at + np.concatenate([moves, -moves, 0 * at[None]]))
        # A direction that leaves the surface is reported as having no curvature.
        ahead, behind = np.split(logliks[:-1], 2)
        with np.errstate(invalid="ignore"):
            differences = (2 * logliks[-1] - ahead - behind) / step**2
            information = np.diag(differences[:size])
            information[row, column] = information[column, row] = (
                differences[size:] - differences[row] - differences[column]
            ) / 2
            gradient = (ahead - behind)[:size] / (2 * step)
        return np.nan_to_num(gradient, posinf=0, neginf=0), np.nan_to_num(
            information, posinf=0, neginf=0
        )


def difference_step() -> float:
    """In standard errors: as short as rounding allows."""
    return 2e-3 if jnp.result_type(float) == jnp.float64 else 0.3


def site_log_likelihoods(modes: LaplaceMode) -> Float[np.ndarray, "*points_and_sites"]:
    """The sums over rows; -inf wherever they are not finite."""
    with np.errstate(invalid="ignore"):
        total = np.asarray(modes.terms, float).sum(axis=-1)
    return np.where(np.isfinite(total), total, -np.inf)


def total_log_likelihoods(modes: LaplaceMode) -> LogLikelihoods:
    """The `site_log_likelihoods` of a stack, added over sites."""
    return site_log_likelihoods(modes).reshape(len(modes.terms), -1).sum(axis=1)


def _joined(stacks: list[LaplaceMode]) -> LaplaceMode:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *stacks)


def highest(modes: LaplaceMode) -> LaplaceMode:
    """The best of a stack, site by site."""
    best = site_log_likelihoods(modes).argmax(axis=0)
    return trees.take(modes, (best, *np.indices(best.shape)))


@jit
def _modes_at(
    fixed: Flattened, start: LaplaceMode, positions: Any, count: Any, floor: Any
) -> tuple[LaplaceMode, Any]:
    """The modes at the first `count` positions, and how many were found. NaN is no `floor`."""
    (model, rows), chained = fixed.unflatten(), ~jnp.isnan(floor)

    def one(position: Array, start: LaplaceMode) -> LaplaceMode:
        params = model.space.constrain(position)[0]
        mode = dynamics.over_sites(mode_near, model, params, rows, start)
        return mode._replace(terms=at_first_row(model, params, mode.terms))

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
def _damped_steps(
    fixed: Flattened, kept: Reference, position: Any, is_random: Any, key: PRNGKeyArray, number: Any
) -> LaplaceMode:
    def one_site(model: Model, rows: Row, kept: Reference, key: PRNGKeyArray) -> LaplaceMode:
        start = jax.lax.cond(
            is_random, lambda: path_mode.bootstrap_start(model, rows, key), lambda: kept
        )
        return guess_at(path_mode.find_mode(model, rows, start, 1e-3).reference)

    model, rows = fixed.unflatten()
    keys = dynamics.site_keys(model, random.keys_at(key, number))
    return dynamics.over_sites(
        one_site, model, model.space.constrain(position)[0], rows, kept, keys
    )
