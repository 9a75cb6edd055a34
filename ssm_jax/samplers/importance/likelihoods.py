"""What the engine asks of a model: a cheap likelihood to temper on, and an unbiased one. Pure."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from scipy import special

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import laplace_filter, path, path_tails
from ssm_jax.filters.gaussian.laplace_filter import Modes
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import pick, sample_trajectory
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.gradient.marginal import can_marginalise, marginal_of
from ssm_jax.samplers.gradient.target import Position, Target
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.samplers.importance.budget import Budget

# Random starts of the filter have this sd, in those of each prediction.
_START_SD = 2.5
# Modes of a path are distinct if they lie this many sds apart at some row, and one is negligible
# if it lies this far under the rest. A normal law cannot be both.
_APART, _NEGLIGIBLE = 3.0, 4.5
_SEARCHING_STEPS = 8


class Weighed(NamedTuple):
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
    def numbers_for_a_draw(self) -> int:
        """A rough count of those that `weigh` holds at once."""
        size = sum(leaf.size for leaf in jax.tree.leaves(traits(self.model).state))
        return self.rows.t.size * size * (1 + size)

    @abc.abstractmethod
    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        """A cheap log-likelihood. It may be random, and then a particle keeps its key."""

    @abc.abstractmethod
    def weigh(self, params: Params, latent: Position, key: PRNGKeyArray) -> Weighed:
        """The path and the likelihood make a weighted draw from `p(x, y | params)`."""

    def misses_a_mode(self, params: Params, own: PRNGKeyArray, key: PRNGKeyArray) -> Any:
        """Whether the path has a mode that `weigh` does not visit. `own` is a particle's key."""
        return False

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

    def weigh(self, params: Params, latent: Position, key: PRNGKeyArray) -> Weighed:
        total = self.approximate(params, latent, key)
        return Weighed(total, self._target.path(params, latent, key), total)


class ByParticles(Likelihood):
    """By a bootstrap filter, which assumes nothing of the path."""

    size: int

    @property
    def numbers_for_a_draw(self) -> int:
        return super().numbers_for_a_draw * self.size

    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        return self.weigh(params, latent, key).log_likelihood

    def weigh(self, params: Params, latent: Position, key: PRNGKeyArray) -> Weighed:
        def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple:
            return sample_trajectory(ParticleFilter(Bootstrap(model), self.size, 1.0), key, rows)

        keys = self._site_keys(key)
        states, increments = _over_sites(one_site, self.model, params, self.rows, keys)
        return Weighed(jnp.sum(increments), states, jnp.sum(increments))


class Gaussian(Likelihood):
    """By a normal approximation of the path, about each mode that the budget's starts reach.

    The modes divide the paths among them, each to the nearest. A draw picks one mode, and counts
    only if its path is that mode's, so the sum is unbiased whichever modes were found.
    """

    budget: Budget = eqx.field(static=True)
    length: Any = None

    @property
    def numbers_for_a_draw(self) -> int:
        return super().numbers_for_a_draw * max(self.budget.filter_size, self.budget.starts)

    @property
    def _passes(self) -> int:
        # Only a backward pass can take a start that is flat.
        return max(self.budget.passes[0], bool(traits(self.model).diffuse))

    def approximate(self, params: Params, latent: Position, key: PRNGKeyArray) -> Float[Array, ""]:
        """From a random start, so that tempering keeps the parameters that suit each mode."""

        def one_site(model: Model, rows: Row) -> Array:
            found = self._filter(model, rows, self._start_of(key))
            if not self._passes:
                return found.log_likelihood
            plan = path.refine(model, rows, found.reference(model), self._passes, self.length)[0]
            return path.walk(model, rows, plan, None, length=self.length).log_weight

        return jnp.sum(_over_sites(one_site, self.model, params, self.rows))

    def weigh(self, params: Params, latent: Position, key: PRNGKeyArray) -> Weighed:
        keys = self._site_keys(key)
        each = _over_sites(self._weigh_site, self.model, params, self.rows, keys)
        return Weighed(jnp.sum(each.log_likelihood), each.path, jnp.sum(each.approximation))

    def _weigh_site(self, model: Model, rows: Row, key: PRNGKeyArray) -> Weighed:
        if self.budget.starts == 1:
            return self._about(model, rows, self._filter(model, rows, self._starts[0]), key)
        found = jax.vmap(lambda start: self._filter(model, rows, start))(self._starts)
        values, is_real = found.log_likelihood, _real_rows(rows)
        is_same = ~_are_apart(found, found, is_real) & (values > -jnp.inf)[:, None]
        is_new = ~jnp.tril(is_same.T, -1).any(axis=1) & (values > -jnp.inf)
        # Laplace's values are rough, so a lesser mode is picked more often than they say.
        log_chances = jax.nn.log_softmax(jnp.where(is_new, values / 2, -jnp.inf))
        chosen = pick(random.keys_at(key, 0), log_chances)
        drawn = self._about(model, rows, trees.take(found, chosen), random.keys_at(key, 1))
        gaps = jax.vmap(path.chart_of(model).to_vector)(drawn.path) - found.states
        scale = _variances(found).mean(axis=0, where=is_new[:, None, None])
        distances = jnp.sum(gaps**2 / scale, axis=(1, 2), where=is_real)
        is_own = jnp.argmin(jnp.where(is_new, distances, jnp.inf)) == chosen
        total = jnp.where(is_own, drawn.log_likelihood - log_chances[chosen], -jnp.inf)
        return Weighed(total, drawn.path, jax.nn.logsumexp(values, where=is_new))

    def _about(self, model: Model, rows: Row, found: Modes, key: PRNGKeyArray) -> Weighed:
        reference, size = found.reference(model), self.budget.filter_size
        # A filter steps through the rows that only pad, so they need their plans too.
        length = self.length if size == 1 or self.length is None else len(rows.t)
        if (passes := self.budget.passes[1]) > 1:
            plan, reference = path.refine(model, rows, reference, passes, length)
        else:
            plan = path.plan_at(model, rows, reference, length)
        if size == 1:
            walk = path.walk(model, rows, plan, key, length=length)
            return Weighed(walk.log_weight, walk.path, found.log_likelihood)
        plan = path_tails.widened(model, rows, plan, reference)
        moves, planned = twisted.by_plan(model, rows, plan)
        states, increments = sample_trajectory(ParticleFilter(moves, size), key, planned)
        return Weighed(jnp.sum(increments), states, found.log_likelihood)

    def misses_a_mode(self, params: Params, own: PRNGKeyArray, key: PRNGKeyArray) -> Any:
        count = self.budget.starts
        fresh = _START_SD * random.normal(key, (1, self._starts.shape[1]))
        starts = jnp.vstack([self._starts, self._start_of(own), fresh])

        def one_site(model: Model, rows: Row) -> Array:
            found = jax.vmap(
                lambda start: laplace_filter.run(model, rows, start, _SEARCHING_STEPS, self.length)
            )(starts)
            known, others = trees.take(found, slice(count)), trees.take(found, slice(count, None))
            counts = others.log_likelihood > known.log_likelihood.max() - _NEGLIGIBLE
            return (counts & _are_apart(known, others, _real_rows(rows)).all(axis=0)).any()

        return _over_sites(one_site, self.model, params, self.rows).any()

    def _filter(self, model: Model, rows: Row, start: Array) -> Modes:
        return laplace_filter.run(model, rows, start, self.budget.newton_steps, self.length)

    @property
    def _starts(self) -> Float[Array, "starts state"]:
        """The prediction itself, and then pairs about it, spread evenly in each coordinate."""
        size = sum(leaf.size for leaf in jax.tree.leaves(traits(self.model).state))
        pairs, rng = self.budget.starts // 2, np.random.default_rng(0)
        levels = _START_SD * special.ndtri(0.5 + (np.arange(pairs) + 0.8) / (2 * pairs))
        half = np.stack([rng.permutation(levels) for _ in range(size)], axis=1)
        half *= rng.choice([-1, 1], half.shape)
        return jnp.asarray(np.vstack([np.zeros((1, size)), half, -half]), float)

    def _start_of(self, key: PRNGKeyArray) -> Float[Array, " state"]:
        """Three quarters of all keys start from the prediction itself."""
        normal = random.normal(key, (1 + self._starts.shape[1],))
        return jnp.where(normal[0] > special.ndtri(0.75), _START_SD * normal[1:], 0.0)


def is_exact(model: Model) -> bool:
    """Whether there is no path to approximate."""
    return can_marginalise(model) or not traits(model).noise_sizes[1]


def likelihood_of(model: Model, rows: Row, budget: Budget, length: Any = None) -> Likelihood:
    """The kind that suits a model. Rows after `length` only pad the table."""
    if is_exact(model):
        return Exact(model, rows)
    if budget.is_bootstrap:
        return ByParticles(model, rows, budget.filter_size)
    return Gaussian(model, rows, budget, length)


def log_normal(latent: Position) -> Float[Array, ""]:
    """The standard normal log-density."""
    return -0.5 * jnp.sum(latent**2 + math.log(math.tau))


def _over_sites(function: Callable[..., Any], model: Model, params: Params, *rest: Any) -> Any:
    """`dynamics.over_sites`. An axis of one site would keep XLA from vectorising over draws."""
    if model.num_sites != 1:
        return dynamics.over_sites(function, model, params, *rest)
    params = {name: x[0] if model.space.site_axes[name] == 0 else x for name, x in params.items()}
    own, *rest = trees.take((model.own, *rest), 0)  # type: ignore[assignment]
    return trees.take(function(model.at_site(own).with_params(params), *rest), None)


def _real_rows(rows: Row) -> Bool[Array, "rows 1"]:
    return (jnp.ones(rows.t.shape, bool) if rows.active is None else rows.active)[:, None]


def _variances(found: Modes) -> Array:
    """With room for rounding, where a part of the state is known."""
    return found.variances + (1e-4 * found.states) ** 2 + 1e-12


def _are_apart(first: Modes, second: Modes, is_real: Array) -> Bool[Array, "first second"]:
    gaps = first.states[:, None] - second.states
    limits = _APART**2 * jnp.minimum(_variances(first)[:, None], _variances(second))
    return (~(gaps**2 <= limits) & is_real).any(axis=(2, 3))
