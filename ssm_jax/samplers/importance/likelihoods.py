"""The default engine's two likelihoods: an approximate one for tempering, and an unbiased one.

There is a class for each way to get them: exactly, by a Gaussian approximation of the path, or by a
bootstrap filter.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import (
    kalman_likelihood,
    laplace_filter,
    multimodal,
    path_proposal,
    tail_inflation,
)
from ssm_jax.filters.gaussian.linearity import is_log_concave, why_not_linear_gaussian
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import sample_trajectory
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.gradient.marginal import can_marginalise, marginal_of
from ssm_jax.samplers.gradient.target import Position, Target
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.samplers.importance.budget import Budget, GradientBudget

# The Newton steps and the passes of a search for modes that were missed.
_SEARCHING = 6, 4
_over_sites = functools.partial(dynamics.over_sites, is_unlinked=True)


class LikelihoodEstimate(NamedTuple):
    """An unbiased likelihood with its path, and the approximate likelihood, as logarithms."""

    log_likelihood: Float[Array, ""]
    path: PyTree
    approximation: Float[Array, ""]


class Likelihood(eqx.Module):
    """A model and its rows. `latent` is the noise that a position holds after its parameters."""

    model: Model
    rows: Row

    @property
    def latent_size(self) -> int:
        return 0

    @property
    def may_have_modes(self) -> bool:
        """Whether `estimate` could miss a mode of the path."""
        return False

    @property
    def numbers_for_a_draw(self) -> int:
        """A rough count of those that `estimate` holds at once."""
        size = traits(self.model).state_size
        return self.rows.t.size * size * (1 + size)

    @abc.abstractmethod
    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        """A cheap log-likelihood. It may be random, and then a particle keeps its key."""

    @abc.abstractmethod
    def estimate(self, params: Params, latent: Position, key: PRNGKeyArray) -> LikelihoodEstimate:
        """The path and the likelihood make a weighted draw from `p(x, y | params)`."""

    def misses_a_mode(self, params: Params, key: PRNGKeyArray, is_particle: Array) -> Any:
        """If it `may_have_modes`: whether a search ends at a mode that `estimate` does not visit.

        It starts where the particle with this key did, or else at random.
        """
        raise NotImplementedError

    def _site_keys(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return key[None] if self.model.num_sites == 1 else dynamics.site_keys(self.model, key)


class Exact(Likelihood):
    """By the Kalman filter or the forward filter, or of a process whose steps have no noise."""

    @property
    def _target(self) -> Target:
        return (marginal_of if can_marginalise(self.model) else Whitened)(self.model, self.rows)

    @property
    def latent_size(self) -> int:
        return self._target.latent_size

    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        return self._target.log_conditional(params, latent) - log_normal(latent)

    def estimate(self, params: Params, latent: Position, key: PRNGKeyArray) -> LikelihoodEstimate:
        total = Exact.approximate(self, params, latent, key)
        return LikelihoodEstimate(total, self._target.path(params, latent, key), total)


class PlainKalman(Exact):
    """The chains follow a filter that is quicker to differentiate. Weights undo its rounding."""

    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        return jnp.sum(_over_sites(kalman_likelihood.plain_terms, self.model, params, self.rows))


class ByParticles(Likelihood):
    """By a bootstrap filter, which assumes nothing of the path."""

    size: int

    @property
    def numbers_for_a_draw(self) -> int:
        return super().numbers_for_a_draw * self.size

    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        return self.estimate(params, latent, key).log_likelihood

    def estimate(self, params: Params, latent: Position, key: PRNGKeyArray) -> LikelihoodEstimate:
        def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple:
            return sample_trajectory(ParticleFilter(Bootstrap(model), self.size, 1.0), key, rows)

        keys = self._site_keys(key)
        states, increments = _over_sites(one_site, self.model, params, self.rows, keys)
        return LikelihoodEstimate(jnp.sum(increments), states, jnp.sum(increments))


class ByLaplace(Likelihood):
    """By a normal approximation of the path, about each mode that the budget's starts reach."""

    budget: Budget = eqx.field(static=True)
    length: Any = None

    @property
    def may_have_modes(self) -> bool:
        return not is_log_concave(self.model)

    @property
    def numbers_for_a_draw(self) -> int:
        return super().numbers_for_a_draw * max(self.budget.filter_size, self.budget.starts)

    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        """From a random start, so that tempering keeps the parameters that suit each mode."""
        # Only a backward pass can take a start that is flat.
        passes = max(self.budget.passes[0], bool(traits(self.model).diffuse))
        start, steps = self._start_of(key), self.budget.newton_steps

        def one_site(model: Model, rows: Row) -> Array:
            if passes:
                return multimodal.search(model, rows, start, steps, passes, self.length).value
            return laplace_filter.run(model, rows, start, steps, self.length).log_likelihood

        return jnp.sum(_over_sites(one_site, self.model, params, self.rows))

    def estimate(self, params: Params, latent: Position, key: PRNGKeyArray) -> LikelihoodEstimate:
        each = _over_sites(
            self._estimate_at_site, self.model, params, self.rows, self._site_keys(key)
        )
        return LikelihoodEstimate(
            jnp.sum(each.log_likelihood), each.path, jnp.sum(each.approximation)
        )

    def _estimate_at_site(self, model: Model, rows: Row, key: PRNGKeyArray) -> LikelihoodEstimate:
        budget, starts = self.budget, multimodal.spread_starts(model, self.budget.starts)
        # A filter steps through the rows that only pad, so they need their proposals too.
        length = self.length if budget.filter_size == 1 or self.length is None else len(rows.t)

        # A step that bends must be linearised about the smoothed path, and not the filtered one.
        passes = budget.passes[1] + self.may_have_modes

        def search(start: Array) -> multimodal.Mode:
            return multimodal.search(model, rows, start, budget.newton_steps, passes, length)

        def draw(mode: multimodal.Mode, key: PRNGKeyArray) -> tuple[Array, PyTree]:
            if budget.filter_size == 1:
                drawn_path = path_proposal.draw_path(model, rows, mode.proposal, key, length=length)
                return drawn_path.log_weight, drawn_path.path
            proposal = tail_inflation.widened(model, rows, mode.proposal, mode.reference)
            moves, guided_rows = twisted.from_proposal(model, rows, proposal)
            drawn = sample_trajectory(ParticleFilter(moves, budget.filter_size), key, guided_rows)
            return jnp.sum(drawn.increments), drawn.path

        if budget.starts == 1:
            mode = search(starts[0])
            return LikelihoodEstimate(*draw(mode, key), mode.filtered.log_likelihood)
        return LikelihoodEstimate(
            *multimodal.draw_from_one(model, rows, jax.lax.map(search, starts), draw, key)
        )

    def misses_a_mode(self, params: Params, key: PRNGKeyArray, is_particle: Array) -> Any:
        other = jnp.where(
            is_particle, self._start_of(key), multimodal.random_start(self.model, key)
        )
        starts = jnp.vstack([multimodal.spread_starts(self.model, self.budget.starts), other])

        def one_site(model: Model, rows: Row) -> Array:
            def search(start: Array) -> multimodal.Mode:
                return multimodal.search(model, rows, start, *_SEARCHING, self.length)

            found = jax.lax.map(search, starts)
            return multimodal.is_missed(
                model, rows, trees.take(found, -1), trees.take(found, slice(-1))
            )

        return _over_sites(one_site, self.model, params, self.rows).any()

    def _start_of(self, key: PRNGKeyArray) -> Float[Array, " state"]:
        """Half of all keys start from the prediction itself, and all do under gradient moves."""
        start = multimodal.random_start(self.model, key)
        if not self.may_have_modes or isinstance(self.budget, GradientBudget):
            return jnp.zeros_like(start)
        return jnp.where(random.normal_at(key, 1, 0) > 0, 0.0, start)


def is_exact(model: Model) -> bool:
    """Whether there is no path to approximate."""
    return can_marginalise(model) or not traits(model).noise_sizes[1]


def likelihood_of(model: Model, rows: Row, budget: Budget, length: Any = None) -> Likelihood:
    """The kind that suits a model. Rows after `length` only pad the table."""
    if isinstance(budget, GradientBudget) and not why_not_linear_gaussian(model):
        return PlainKalman(model, rows)
    if is_exact(model):
        return Exact(model, rows)
    if budget.is_bootstrap:
        return ByParticles(model, rows, budget.filter_size)
    return ByLaplace(model, rows, budget, length)


def log_normal(latent: Position) -> Float[Array, ""]:
    """The standard normal log-density."""
    return -0.5 * jnp.sum(latent**2 + math.log(math.tau))
