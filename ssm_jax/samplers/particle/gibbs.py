"""The kernel of particle Gibbs, and its updates of the path and of the parameters."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core.row import Row
from ssm_jax.errors import require_count
from ssm_jax.filters.particle.conditional_smc import (
    ConditionalResampler,
    as_conditional,
    conditional_smc,
)
from ssm_jax.filters.particle.feynman_kac import FeynmanKac
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import matmul
from ssm_jax.samplers.kernel import Kernel
from ssm_jax.samplers.particle.proposal import Position, Propose, is_accepted
from ssm_jax.samplers.particle.targets import Scalar, Target

Given = Literal["states", "noise"]
_FIRST_PARTICLES = 256


class GibbsState(NamedTuple):
    """A position, and a path."""

    position: Position
    path: PyTree


Update = Callable[[PRNGKeyArray, Target, GibbsState], tuple[GibbsState, Any]]


class HMCInfo(NamedTuple):
    """The gradient is that before the move, in whitened coordinates."""

    gradient: Position
    acceptance_rate: Scalar
    logdensity: Scalar


def particle_gibbs(target: Target, *updates: Update) -> Kernel:
    """Particle Gibbs (Andrieu, Doucet & Holenstein 2010): a step makes each update in turn.

    `init(position, key)` draws a first path from a filter, unless it is given a `path`. States are
    `GibbsState`, and `step` gives a tuple of what each update reports.

    Args:
        target: The prior and the Feynman-Kac model, which needs `log_density` and `log_weight`.
        *updates: Such as `ancestor_sampling(16)` and `metropolis_update(random_walk(0.1))`. Your
            own is a function `(key, target, state) -> (state, info)` that leaves the posterior as
            it is, such as a conjugate draw.
    """

    def init(position: Position, key: random.KeyLike, path: PyTree = None) -> GibbsState:
        if path is None:
            path = target.estimate(random.as_key(key), position, _FIRST_PARTICLES)[1]
        return GibbsState(position, path)

    def step(key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, tuple]:
        reports = []
        for update, own in zip(updates, jax.random.split(key, len(updates)), strict=True):
            state, info = update(own, target, state)
            reports.append(info)
        return state, tuple(reports)

    return Kernel(init, step)


def ancestor_sampling(
    num_particles: int, resampler: str | ConditionalResampler = "multinomial"
) -> Update:
    """Update the path by conditional SMC with ancestor sampling (Lindsten, Jordan & Schon 2014).

    It reports whether the state was renewed at each row, `([sites,] rows)`.

    Args:
        num_particles: 2 or more.
        resampler: `"multinomial"`, `"systematic"`, or a function `(key, weights, first)` that
            draws an ancestor for every particle, given that the first one's is `first`.
    """
    require_count("num_particles", num_particles, least=2)
    scheme = as_conditional(resampler)

    def one(moves: FeynmanKac, rows: Any, key: PRNGKeyArray, path: PyTree) -> tuple[PyTree, Array]:
        path, renewed = conditional_smc(moves, rows, path, key, num_particles, scheme)
        is_padded = isinstance(rows, Row) and rows.active is not None
        return path, renewed | ~rows.active if is_padded else renewed

    def update(key: PRNGKeyArray, target: Target, state: GibbsState) -> tuple[GibbsState, Array]:
        path, renewed = target.over_sites(one, key, state.position, state.path)
        return state._replace(path=path), renewed

    return update


def metropolis_update(proposal: Propose, given: Given = "states") -> Update:
    """Update the position by Metropolis-Hastings, and report whether it moved.

    Args:
        proposal: For the position, such as `random_walk(0.1)`.
        given: What is held. `"noise"` holds the noise of each step of an `ssm.Model`, so that the
            path moves too. Alternating the two mixes better than either (Yu & Meng 2011).
    """

    def update(
        key: PRNGKeyArray, target: Target, state: GibbsState
    ) -> tuple[GibbsState, Bool[Array, ""]]:
        evaluate, keys = _conditional(target, state, given), jax.random.split(key)
        position, log_ratio, *_ = proposal(keys[0], state.position)
        (old, _), (new, path) = evaluate(state.position), evaluate(position)
        # A path with no density lies on a point mass, which no other position could outweigh.
        accepted = is_accepted(keys[1], old, new, log_ratio) & jnp.isfinite(old)
        return trees.select(accepted, GibbsState(position, path), state), accepted

    return update


def hmc_update(
    factor: Float[Array, "size size"],
    step_size: ArrayLike,
    num_steps: int = 4,
    given: Given = "states",
) -> Update:
    """Update the position by BlackJAX's HMC, and report an `acceptance_rate` and a `logdensity`.

    Args:
        factor: The position moves by this times standard normal momenta.
        step_size: The typical size of a leapfrog step. Each update draws its own, up to 1.5 times
            this, since the conditional's width varies with the path.
        num_steps: Leapfrog steps.
        given: As in `metropolis_update`.
    """

    def update(key: PRNGKeyArray, target: Target, state: GibbsState) -> tuple[GibbsState, HMCInfo]:
        from blackjax.mcmc import hmc

        evaluate, (key_size, key_move) = _conditional(target, state, given), jax.random.split(key)

        def log_density(white: Position) -> Scalar:
            total = evaluate(state.position + matmul(factor, white))[0]
            return jnp.where(jnp.isfinite(total), total, -jnp.inf)

        size = step_size * 1.5 * jax.random.uniform(key_size, minval=0.02) ** 0.7
        start = hmc.init(jnp.zeros_like(state.position), log_density)
        moved, info = hmc.build_kernel()(
            key_move, start, log_density, size, jnp.ones_like(state.position), num_steps
        )
        position = state.position + matmul(factor, moved.position)
        accepted = info.is_accepted & jnp.isfinite(start.logdensity)
        state = trees.select(accepted, GibbsState(position, evaluate(position)[1]), state)
        return state, HMCInfo(start.logdensity_grad, info.acceptance_rate, moved.logdensity)

    return update


def _conditional(target: Any, state: GibbsState, given: Given) -> Callable:
    if not hasattr(target, f"given_{given}"):
        raise ValueError(f'given is "states" or, for an ssm.Model, "noise"; not {given!r}.')
    return getattr(target, f"given_{given}")(*state)
