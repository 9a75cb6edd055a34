"""The kernels of PMMH and correlated PMMH: Metropolis-Hastings on an estimated likelihood."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.correlated_filter import Correlated, FilterNoise
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, ParticleFilter
from ssm_jax.filters.particle.genealogy import sample_trajectory
from ssm_jax.filters.particle.resampling import Resampler, as_resampler
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.kernel import Kernel
from ssm_jax.samplers.particle.proposal import Position, Propose, is_accepted
from ssm_jax.samplers.particle.targets import Scalar, Target


class PMMHState(NamedTuple):
    """A position, with the estimate and the path that were accepted along with it.

    Only correlated PMMH has `noise`, which is all the randomness of that filter.
    """

    position: Position
    log_prior: Scalar
    log_likelihood: Scalar
    path: PyTree
    noise: FilterNoise | None = None

    @property
    def logdensity(self) -> Scalar:
        """The estimate of the log posterior, under BlackJAX's name."""
        return self.log_prior + self.log_likelihood


class PMMHInfo(NamedTuple):
    """What happened in one step.

    Attributes:
        accepted: Whether the chain moved.
        log_likelihood_estimate: The one that the chain now holds.
        proposed: The log-likelihood estimate at the proposed position.
        notes: Whatever the proposal returned after its position and its ratio.
    """

    accepted: Bool[Array, ""]
    log_likelihood_estimate: Scalar
    proposed: Scalar
    notes: tuple


def pmmh(
    target: Target,
    proposal: Propose,
    num_particles: int,
    *,
    resampler: str | Resampler = "systematic",
    ess_threshold: float = 1.0,
    power: ArrayLike = 1.0,
) -> Kernel:
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010).

    A step proposes a position, runs a filter there, and accepts with probability
    `min(1, p(new) Z(new) q(old | new) / (p(old) Z(old) q(new | old)))`. `Z` is the filter's
    estimate. The old one is kept and not made again, so the chain is exact at any size of filter.

    `init(position, key)` runs a filter. Given a `path` too it runs none, and the first possible
    proposal is accepted. States are `PMMHState`, and `step` gives a `PMMHInfo`.

    Args:
        target: The prior and the Feynman-Kac model.
        proposal: For the position, such as `random_walk(0.1)`.
        num_particles: The size of each filter.
        resampler: That of `ParticleFilter`.
        ess_threshold: That of `ParticleFilter`.
        power: Of the estimate, for a move of `tempered_smc`.
    """

    def evaluate(key: PRNGKeyArray, position: Position) -> PMMHState:
        found = target.estimate(key, position, num_particles, resampler, ess_threshold)
        return PMMHState(position, target.log_prior(position), *found)

    def init(position: Position, key: random.KeyLike, path: PyTree = None) -> PMMHState:
        if path is None:
            return evaluate(random.as_key(key), position)
        return _without_estimate(target, position, path)

    def step(key: PRNGKeyArray, state: PMMHState) -> tuple[PMMHState, PMMHInfo]:
        return metropolis(key, state, proposal, evaluate, _tempered(power))

    return Kernel(init, step)


def correlated_pmmh(
    target: Target,
    proposal: Propose,
    num_particles: int,
    correlation: ArrayLike = 0.99,
    *,
    resampler: str | Resampler = "systematic",
) -> Kernel:
    """The correlated pseudo-marginal method (Deligiannidis, Doucet & Pitt 2018).

    It is `pmmh` with the filter's noise in the state. A proposal's normal noise is
    `correlation * old + sqrt(1 - correlation^2) * new`, so errors cancel in the ratio. The noise of
    resampling, and of a Feynman-Kac model without `move_by`, is a key for each row, which is kept
    with probability `correlation`. Particles are sorted before they are resampled.

    Args:
        target: The prior and the Feynman-Kac model.
        proposal: For the position, such as `random_walk(0.1)`.
        num_particles: The size of each filter.
        correlation: From 0 to under 1.
        resampler: That of `ParticleFilter`. Errors cancel best if its indices are sorted.
    """

    def evaluate(key: PRNGKeyArray, position: Position, noise: FilterNoise) -> PMMHState:
        def one(moves: FeynmanKac, rows: Any, key: PRNGKeyArray, noise: FilterNoise) -> tuple:
            loop = ParticleFilter(Correlated(moves), num_particles, 1.0, as_resampler(resampler))
            lineage, increments = sample_trajectory(loop, key, noise.beside(rows))
            return increments, target.path_from(moves, key, lineage, rows)

        increments, path = target.over_sites(one, key, position, noise)
        log_likelihood = jnp.sum(increments) + target.log_auxiliary(position)
        return PMMHState(position, target.log_prior(position), log_likelihood, path, noise)

    def init(position: Position, key: random.KeyLike, path: PyTree = None) -> PMMHState:
        def fresh(moves: FeynmanKac, rows: Any, key: PRNGKeyArray) -> FilterNoise:
            return FilterNoise.of(moves, target.shape[-1], num_particles, key)

        keys = jax.random.split(random.as_key(key))
        noise = target.over_sites(fresh, keys[0], position)
        if path is None:
            return evaluate(keys[1], position, noise)
        return _without_estimate(target, position, path)._replace(noise=noise)

    def step(key: PRNGKeyArray, state: PMMHState) -> tuple[PMMHState, PMMHInfo]:
        assert state.noise is not None
        keys = jax.random.split(key)
        noise = state.noise.nearby(keys[0], correlation)
        return metropolis(
            keys[1], state, proposal, functools.partial(evaluate, noise=noise), _tempered(1.0)
        )

    return Kernel(init, step)


def metropolis(
    key: PRNGKeyArray,
    state: Any,
    proposal: Propose,
    evaluate: Callable[[PRNGKeyArray, Position], Any],
    log_density: Callable[[Any], Scalar],
) -> tuple[Any, PMMHInfo]:
    """One step among the states of `evaluate`, which have `position` and `log_likelihood`."""
    key_propose, key_filter, key_accept = random.keys_at(key, jnp.arange(3))
    position, log_ratio, *notes = proposal(key_propose, state.position)
    proposed = evaluate(key_filter, position)
    accepted = is_accepted(key_accept, log_density(state), log_density(proposed), log_ratio)
    state = trees.select(accepted, proposed, state)
    return state, PMMHInfo(accepted, state.log_likelihood, proposed.log_likelihood, tuple(notes))


def _tempered(power: Any) -> Callable[[PMMHState], Scalar]:
    return lambda state: state.log_prior + jnp.where(power > 0, power * state.log_likelihood, 0.0)


def _without_estimate(target: Target, position: Position, path: PyTree) -> PMMHState:
    log_prior = target.log_prior(position)
    return PMMHState(position, log_prior, jnp.full_like(log_prior, -jnp.inf), path)
