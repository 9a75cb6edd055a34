"""The likelihood that `ssm.mle` maximises, exact or by particles: value, derivatives and paths."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import logsumexp

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import at_first_row, log_auxiliary, with_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.core.traits import traits
from ssm_jax.filters import is_linear_gaussian
from ssm_jax.filters.discrete import forward_backward
from ssm_jax.filters.gaussian import kalman_likelihood, kalman_pass
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import Trajectory, sample_trajectory
from ssm_jax.filters.particle.guided import Guided
from ssm_jax.maximum_likelihood.coordinates import Points, Vector
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit, jit_small, jit_unoptimised
from ssm_jax.samplers.gradient.target import Position, unknown_cells

# Runs of the filter for a log-likelihood that is reported, and for one that is only compared.
RUNS, FEW_RUNS = 16, 4
_MOST_STORED, _MOST_AT_ONCE, _FEW_PARAMETERS = 2**19, 32, 8
Kind = Literal["kalman", "forward", "observed", "bootstrap", "guided", "laplace"]


class LogLikelihood(NamedTuple):
    """A log-likelihood, its Monte Carlo error, and the sd of a single run of the filter."""

    value: float
    se: float
    run_sd: float


class Surface(eqx.Module):
    """A way to work out the likelihood.

    `"kalman"` is exact for a linear Gaussian model, and `"forward"` for a finite state.
    `"observed"` is exact where the data leave nothing latent, so that one particle is enough.
    `"bootstrap"` and `"guided"` are estimates. Subclasses add the rest.
    """

    model: Model
    rows: Row
    kind: Kind = eqx.field(static=True)
    num_particles: int = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, num_particles: int) -> "Surface":
        """The exact likelihood if there is one, and otherwise the bootstrap filter's."""
        if is_finite(problem.model):
            return cls(problem.model, problem.rows, "forward", 1)
        if _nothing_is_latent(problem):
            return cls(problem.model, problem.rows, "observed", 1)
        if is_linear_gaussian(problem.model):
            return cls(problem.model, problem.rows, "kalman", 1)
        return cls(problem.model, problem.rows, "bootstrap", num_particles)

    @property
    def is_exact(self) -> bool:
        return self.kind in ("kalman", "forward", "observed")

    @property
    def is_climbed_singly(self) -> bool:
        """Whether one program, for a value and its gradient at one point, serves all the search.

        In a batch every start would wait for the slowest, which matters where the chances of a
        finite state run to a boundary, or the parameters are many.
        """
        is_many = self.kind == "kalman" and self.model.space.size > _FEW_PARAMETERS
        return is_many or self.kind == "forward"

    def _loop(self, model: Model) -> ParticleFilter:
        moves = Guided(model, "auto" if self.kind == "guided" else None)
        return ParticleFilter(moves, self.num_particles, 0.0 if self.is_exact else 1.0)

    def _by_site(self, function: Callable, params: Params, key: PRNGKeyArray) -> PyTree:
        keys = dynamics.site_keys(self.model, key)
        return dynamics.over_sites(function, self.model, params, self.rows, keys)

    def increments(self, params: Params, key: PRNGKeyArray) -> Float[Array, "*sites rows"]:
        """Each row's term. Their sum has a consistent gradient, where the model is smooth."""
        is_plain = self.is_climbed_singly and jnp.result_type(float) == jnp.float64

        def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Array:
            if self.kind == "forward":
                return forward_backward.terms(model, rows)
            if self.kind == "kalman":
                terms: Any = kalman_likelihood.plain_terms if is_plain else kalman_likelihood.terms
                return terms(model, rows)
            return self._loop(model).run(key, rows, lambda _, it: it.log_likelihood_increment)[1]

        return at_first_row(self.model, params, self._by_site(one_site, params, key))

    def log_likelihood(self, position: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        """The sum of `increments`; -inf wherever it is not finite."""
        return _total(self.increments(self.model.space.constrain(position)[0], key))

    def trajectory(self, position: Position, key: PRNGKeyArray) -> Trajectory:
        """`increments`, with a draw of the path given the data."""

        def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Trajectory:
            if self.kind == "forward":
                return forward_backward.trajectory(model, rows, key)
            if self.kind != "kalman":
                return sample_trajectory(self._loop(model), key, rows)
            found = kalman_pass.solve(model, rows)
            return Trajectory(found.path(key), found.terms)

        params = self.model.space.constrain(position)[0]
        return with_auxiliary(self.model, params, self._by_site(one_site, params, key))

    def scores(
        self, position: Position, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], Float[Array, "ways size"]]:
        """The log-likelihood, and one or two consistent estimates of its gradient.

        The first holds the noise fixed, and is noisy if the dynamics are chaotic. The second holds
        a drawn path fixed (Fisher's identity), needs densities, and is noisy if the noise is tiny.
        """
        found = traits(self.model)
        if (
            self.is_exact
            or not found.has_density
            or "fixed" in found.initial_supports + found.step_supports
        ):
            value, through_noise = jax.value_and_grad(self.log_likelihood)(position, key)
            return value, through_noise[None]

        def filtered(position: Position) -> tuple[Array, PyTree]:
            drawn = self.trajectory(position, key)
            return _total(drawn.increments), drawn.path

        (value, path), through_noise = jax.value_and_grad(filtered, has_aux=True)(position)

        def joint(position: Position) -> Array:
            params = self.model.space.constrain(position)[0]
            return log_auxiliary(self.model, params) + jnp.sum(
                dynamics.over_sites(dynamics.path_log_density, self.model, params, self.rows, path)
            )

        return value, jnp.stack([through_noise, jax.grad(joint)(position)])

    def trajectories(self, positions: Points, key: PRNGKeyArray) -> Trajectory:
        """An independent `trajectory` at each position, as NumPy arrays."""
        stored = self.num_particles * self.rows.t.size
        size = int(np.clip(_MOST_STORED // stored, 1, _MOST_AT_ONCE))
        program = _exact_batch if self.is_exact and not self.is_climbed_singly else _noisy_batch
        padded = np.resize(positions, (-(-len(positions) // size), size, positions.shape[1]))
        parts = [program(self, each, key, np.asarray(i * size)) for i, each in enumerate(padded)]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(positions)], *parts)

    def log_likelihoods(self, positions: Points, key: PRNGKeyArray) -> Float[np.ndarray, " points"]:
        """The log-likelihood at each position, from one run."""
        if self.kind == "kalman" and self.is_climbed_singly:
            terms = [found[0] for found in map(self.differentiated(), positions)]
            return totals(Trajectory(None, np.array(terms)))  # type: ignore[arg-type]
        return totals(self.trajectories(positions, key))

    def log_mean_likelihood(self, position: Vector, runs: int, key: PRNGKeyArray) -> LogLikelihood:
        """The log of the mean likelihood of several runs, with a jackknife standard error.

        Sites are independent, so each is averaged by itself, which lowers the variance.
        """
        if self.is_exact:
            return LogLikelihood(float(self.log_likelihoods(position[None], key)[0]), 0.0, 0.0)
        increments = self.trajectories(np.tile(position, (runs, 1)), key).increments
        values = np.asarray(increments, float).sum(axis=-1).reshape(runs, -1)
        value = float(np.sum(logsumexp(values, axis=0) - np.log(runs)))
        others = np.array([logsumexp(np.delete(values, i, 0), axis=0) for i in range(runs)])
        if not np.isfinite(others).all():
            return LogLikelihood(value, np.inf, np.inf)
        run_sd = np.sqrt(values.var(axis=0, ddof=1).sum()) if np.isfinite(values).all() else np.inf
        return LogLikelihood(
            value, float(np.sqrt((runs - 1) * others.var(axis=0).sum())), float(run_sd)
        )

    def information(self, at: Vector, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An exact likelihood's gradient, and minus its Hessian, along the columns of `basis`."""
        step = 1e-3 if jnp.result_type(float) == jnp.float64 else 5e-2
        points = np.concatenate([at + step * basis.T, at - step * basis.T, at[None]])
        if self.is_climbed_singly:
            found = np.array([both[1] for both in map(self.differentiated(), points)], float)
        else:
            # One shape, and so one program, however many coordinates are on a boundary.
            found = np.asarray(
                _gradients(self, np.resize(points, (2 * len(at) + 1, len(at)))), float
            )
        gradients = np.nan_to_num(found[: len(points)], posinf=0, neginf=0) @ basis
        ahead, behind = np.split(gradients[:-1], 2)
        return gradients[-1], (behind - ahead) / (2 * step)

    def differentiated(self) -> Callable[[Vector], tuple[Array, Array]]:
        """For many calls: an exact likelihood's `increments` at a position, and its gradient."""
        return _terms_and_gradient.partial(trees.on_device(self))

    def guided(self) -> "Surface":
        """The same estimate by a filter that suits precise observations."""
        return dataclasses.replace(self, kind="guided")


def totals(found: Trajectory) -> Float[np.ndarray, " points"]:
    """The log-likelihood of each of a batch; -inf wherever it is not finite."""
    total = np.asarray(found.increments, float).reshape(len(found.increments), -1).sum(axis=1)
    return np.where(np.isfinite(total), total, -np.inf)


def _total(increments: Float[Array, "*sites rows"]) -> Float[Array, ""]:
    total = jnp.sum(increments)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def _batch(surface: Surface, positions: Array, key: PRNGKeyArray, first: Array) -> Trajectory:
    keys = random.keys_at(key, first + jnp.arange(len(positions)))
    return jax.vmap(surface.trajectory)(positions, keys)


_exact_batch, _noisy_batch = jit_unoptimised(_batch), jit(_batch)


@jit_unoptimised
def _gradients(surface: Surface, points: Any) -> Array:
    return jax.lax.map(lambda x: jax.grad(surface.log_likelihood)(x, jax.random.key(0)), points)


@jit_small
def _terms_and_gradient(surface: Surface, position: Any) -> tuple[Array, Array]:
    def total(position: Position) -> tuple[Array, Array]:
        terms = surface.increments(surface.model.space.constrain(position)[0], jax.random.key(0))
        return jnp.sum(terms), terms

    return jax.grad(total, has_aux=True)(position)[::-1]


def _nothing_is_latent(problem: Problem) -> bool:
    """Whether every random part of the state is observed exactly, at every row."""
    unknown = jax.tree.leaves(unknown_cells(problem.model, problem.rows, np))
    for leaf, later in zip(unknown, problem.traits.step_supports, strict=True):
        by_row = np.moveaxis(leaf, problem.rows.t.ndim - 1, 0)
        if by_row[0].any() or (later != "fixed" and by_row[1:].any()):
            return False
    return True
