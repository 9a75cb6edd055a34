"""Evaluates Laplace's approximation of the likelihood, and its derivatives.

It keeps the last mode of the latent path, from which the search for the next one starts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import at_first_row, log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import path_mode
from ssm_jax.filters.gaussian.laplace_likelihood import (
    LaplaceMode,
    differentiable,
    guess_at,
    guess_from,
    mode_near,
)
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.maximum_likelihood.coordinates import Points, Vector
from ssm_jax.maximum_likelihood.laplace_sampling import TwistedFilters
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import jit_draws, jit_small
from ssm_jax.numerics.packing import Flattened

# A twisted filter does with one particle what the bootstrap filter does with far more than this.
_FEWER_PARTICLES = 32
_MORE_RANDOM_STARTS = 8
# For differences, in standard errors: as short as rounding allows.
_STEP = 2e-3
LogLikelihoods = Float[np.ndarray, " points"]


class Evaluation(NamedTuple):
    """The approximation at some positions, and about the mode at the first of them.

    A gradient is NaN if it was not asked for, or if the model's third derivatives do not exist.
    """

    log_likelihoods: LogLikelihoods
    gradients: Points
    moved: "Approximation"


class Approximation(NamedTuple):
    """Laplace's approximation about the mode that is reached from `mode`.

    `fixed` holds the model and the rows.
    """

    fixed: Flattened
    mode: LaplaceMode

    @classmethod
    def of(cls, problem: Problem) -> "Approximation":
        """With no mode yet: see `at_best_mode`."""
        found, (*sites, rows) = problem.traits, problem.rows.t.shape
        shapes = (rows, found.state_size), found.noise_sizes[:1], (rows - 1, found.noise_sizes[1])
        blank: Any = (np.zeros((*sites, *shape), jnp.result_type(float)) for shape in shapes)
        fixed = trees.on_device(Flattened.of((problem.model, problem.rows)))
        return cls(fixed, guess_at(Reference(*blank)))

    def evaluate(self, positions: Points, floor: float = np.inf) -> Evaluation:
        """With a gradient where the value is above `floor`. Damped steps help if Newton's fail."""
        logliks, gradients, moved = self._by_newton(positions, floor)
        for index in np.flatnonzero(np.isinf(logliks)):
            again = self._by_damped_steps(positions[index])._by_newton(
                positions[index, None], floor
            )
            logliks[index], gradients[index] = again.log_likelihoods[0], again.gradients[0]
            moved = moved if index else again.moved
        return Evaluation(logliks, gradients, moved)

    def _by_damped_steps(
        self, position: Vector, key: PRNGKeyArray | None = None, number: int = 0
    ) -> "Approximation":
        """About a path near a mode, reached from this one or, given a key, from a filter's draw."""
        draw = np.asarray(key is not None), random.as_key(0) if key is None else key
        found = _damped_steps(self.fixed, self.mode.reference, position, *draw, np.asarray(number))
        return self._replace(mode=trees.on_host(found))

    def _by_newton(self, positions: Points, floor: float = np.inf) -> Evaluation:
        count, width = positions.shape
        size, parts = 2 * width + 1 if hardware.is_cpu() or count > 1 else 1, []
        for first in range(0, count, size):
            padded = np.resize(positions[first:], (size, width))
            limits = np.asarray(min(count - first, size)), np.asarray(floor, float)
            parts.append(trees.on_host(_evaluate(self.fixed, self.mode, padded, *limits)))
        logliks, gradients = (np.concatenate([part[i] for part in parts])[:count] for i in (0, 1))
        return Evaluation(logliks, gradients, self._replace(mode=parts[0][2]))

    def search_modes(self, position: Vector, random_starts: int, key: PRNGKeyArray) -> LaplaceMode:
        """The modes reached from some random paths, and from this mode if there is one; stacked."""
        starts = [self._by_damped_steps(position, key, number) for number in range(random_starts)]
        own = [self.evaluate(position[None])] if np.any(self.mode.terms) else []
        found = [*own, *(start._by_newton(position[None]) for start in starts)]
        return trees.stack([each.moved.mode for each in found])

    def at_best_mode(
        self, position: Vector, key: PRNGKeyArray, random_starts: int = 1
    ) -> "Approximation":
        """About the highest mode that is found at a position; unchanged if none is."""
        for count in (random_starts, random_starts + _MORE_RANDOM_STARTS):
            best = highest(self.search_modes(position, count, key))
            if np.isfinite(best.terms).all():
                return self._replace(mode=best)
        return self

    def differences(self, at: Vector, basis: np.ndarray) -> tuple[Vector, Vector]:
        """The slope and the curvature along each column of `basis`, from values alone."""
        logliks = self.evaluate(_either_side(at, basis)).log_likelihoods
        with np.errstate(invalid="ignore"):
            ahead, behind = np.split(logliks[:-1] - logliks[-1], 2)
            return (ahead - behind) / (2 * _STEP), -(ahead + behind) / _STEP**2


class LaplaceSurface(Surface):
    """An `Approximation` as a surface. It counts as exact, since it has no Monte Carlo error."""

    approximation: Approximation

    @classmethod
    def about(
        cls, problem: Problem, approximation: Approximation, num_particles: int
    ) -> "LaplaceSurface":
        return cls(problem.model, problem.rows, "laplace", num_particles, approximation)

    @property
    def is_exact(self) -> bool:
        return True

    def twisted_near(self, position: Vector) -> TwistedFilters:
        """Filters about the mode, for parameters near a position."""
        fixed, mode = self.approximation
        count = max(self.num_particles // _FEWER_PARTICLES // 2 * 2, 2)
        return TwistedFilters.near(fixed, mode.reference, position, count)

    def trajectories(self, positions: Points, key: PRNGKeyArray) -> Trajectory:
        """By the twisted filter, so their increments estimate the true likelihood."""
        return self.twisted_near(np.median(positions, axis=0)).trajectories(positions, key)

    def log_likelihoods(self, positions: Points, key: PRNGKeyArray | None = None) -> LogLikelihoods:
        return self.approximation.evaluate(positions).log_likelihoods

    def information(self, at: Vector, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = _either_side(at, basis)
        logliks, gradients, _ = self.approximation.evaluate(points, floor=-np.inf)
        with np.errstate(invalid="ignore"):
            slopes = gradients @ basis
            for index in np.flatnonzero(np.isfinite(logliks) & ~np.isfinite(slopes).all(axis=1)):
                slopes[index] = self.approximation.differences(points[index], basis)[0]
            ahead, behind = np.split(slopes[:-1], 2)
            found = slopes[-1], (behind - ahead) / (2 * _STEP)
        # A direction that leaves the surface is reported as having no curvature.
        gradient, information = (np.nan_to_num(each, posinf=0, neginf=0) for each in found)
        return gradient, information


def _either_side(at: Vector, basis: np.ndarray) -> Points:
    return at + _STEP * np.concatenate([basis.T, -basis.T, 0 * at[None]])


def site_log_likelihoods(modes: LaplaceMode) -> Float[np.ndarray, "*points_and_sites"]:
    """The sums over rows; -inf wherever they are not finite."""
    with np.errstate(invalid="ignore"):
        total = np.asarray(modes.terms, float).sum(axis=-1)
    return np.where(np.isfinite(total), total, -np.inf)


def highest(modes: LaplaceMode) -> LaplaceMode:
    """The best of a stack, site by site."""
    best = site_log_likelihoods(modes).argmax(axis=0)
    return trees.take(modes, (best, *np.indices(best.shape)))


@jit_draws
def _evaluate(
    fixed: Flattened, start: LaplaceMode, positions: Any, count: Any, floor: Any
) -> tuple[Array, Array, LaplaceMode]:
    """The `Evaluation` of the first `count` positions."""
    model, rows = fixed.unflatten()

    def one(position: Array) -> tuple[Array, Array, LaplaceMode]:
        params = model.space.constrain(position)[0]
        mode, hessian = dynamics.over_sites(mode_near, model, params, rows, start)

        def total(position: Array) -> Array:
            params = model.space.constrain(position)[0]
            each = dynamics.over_sites(differentiable, model, params, rows, mode, hessian)
            return jnp.sum(each) + log_auxiliary(model, params)

        def unknown() -> Array:
            return jnp.full_like(position, jnp.nan)

        def gradient() -> Array:
            try:
                return jax.grad(total)(position)
            except (NotImplementedError, ValueError):  # How JAX says that it has no rule.
                return unknown()

        terms = at_first_row(model, params, mode.terms)
        loglik = jnp.where(jnp.isfinite(terms.sum()), terms.sum(), -jnp.inf)
        return loglik, jax.lax.cond(loglik > floor, gradient, unknown), mode._replace(terms=terms)

    if not hardware.is_cpu():
        logliks, gradients, modes = jax.vmap(one)(positions)
        return logliks, gradients, trees.take(modes, 0)

    # In turn, so that the padding costs nothing and no position waits for the slowest.
    def fill(done: Array, found: tuple) -> tuple:
        loglik, gradient, mode = one(positions[index := count - 1 - done])
        return found[0].at[index].set(loglik), found[1].at[index].set(gradient), mode

    return jax.lax.fori_loop(0, count, fill, (jnp.zeros(len(positions)), 0 * positions, start))


@jit_small
def _damped_steps(
    fixed: Flattened, kept: Reference, position: Any, is_random: Any, key: PRNGKeyArray, number: Any
) -> LaplaceMode:
    def one_site(model: Model, rows: Row, kept: Reference, key: PRNGKeyArray) -> LaplaceMode:
        start = jax.lax.cond(
            is_random, lambda: path_mode.bootstrap_start(model, rows, key), lambda: kept
        )
        return guess_from(model, rows, start)

    model, rows = fixed.unflatten()
    keys = dynamics.site_keys(model, random.keys_at(key, number))
    return dynamics.over_sites(
        one_site, model, model.space.constrain(position)[0], rows, kept, keys
    )
