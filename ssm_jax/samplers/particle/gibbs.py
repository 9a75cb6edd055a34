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
from ssm_jax.filters.particle.particle_mala import localised
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import matmul
from ssm_jax.samplers.kernel import Kernel
from ssm_jax.samplers.particle.proposal import Position, Propose, is_accepted
from ssm_jax.samplers.particle.targets import Scalar, Target

Given = Literal["states", "noise"]
_FIRST_PARTICLES = 256
# As a share of the most that is possible. Paths move furthest from about 0.4 to 0.6.
_TARGET_RENEWAL = 0.5
# At the largest, mGRAD proposes from the process. Step sizes would otherwise grow without end.
_STEP_SIZES = 1e-12, 1e3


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
    return _path_update(num_particles, resampler)


def particle_mala(
    num_particles: int, step_sizes: ArrayLike, resampler: str | ConditionalResampler = "multinomial"
) -> Update:
    """Update the path by Particle-MALA (Corenflos & Finke 2024), for a large continuous state.

    This is `ancestor_sampling` with the particles scattered about the present path, and drifted
    along the gradient of each row's density. It reports the same. The moves are local: they can
    neither reach nor leave a point mass, such as extinction, so add `ancestor_sampling` for one.

    A state of an `ssm.Model` may be constrained, and may have deterministic parts. Any other
    Feynman-Kac model needs a `log_density` in which every number of a particle is random.

    Args:
        num_particles: 2 or more.
        step_sizes: Positive, and broadcast to `([sites,] rows)`; see `adapted_step_sizes`. Each is
            the variance of a particle about the path: for an `ssm.Model`, on the unconstrained
            scale and as a multiple of a typical step's variance.
        resampler: As in `ancestor_sampling`.
    """
    return _path_update(num_particles, resampler, step_sizes)


def particle_mgrad(
    num_particles: int, step_sizes: ArrayLike, resampler: str | ConditionalResampler = "multinomial"
) -> Update:
    """Update the path by Particle-mGRAD, for an `ssm.Model` whose steps are normal or lognormal.

    It is `particle_mala`, with the same arguments, but each particle's proposal includes the step
    from its parent. So a tight or strongly correlated step does not force the step sizes down, and
    as they grow it becomes `ancestor_sampling`.
    """
    return _path_update(num_particles, resampler, step_sizes, is_mgrad=True)


def adapted_step_sizes(
    step_sizes: Float[Array, "*rows"],
    renewal: Float[Array, "*rows"],
    num_particles: int,
    rate: ArrayLike,
) -> Float[Array, "*rows"]:
    """The step sizes of `particle_mala` or `particle_mgrad`, after one step of a warm-up.

    Each moves toward the size that renews its row half as often as the smallest steps would.

    Args:
        step_sizes: `([sites,] rows)`.
        renewal: What the update reported, averaged over any chains.
        num_particles: The update's.
        rate: The gain on the log scale, which should fall from about 1 toward 0.
    """
    error = renewal - _TARGET_RENEWAL * (1 - 1 / num_particles)
    return jnp.clip(step_sizes * jnp.exp(rate * error), *_STEP_SIZES)


def _path_update(
    num_particles: int,
    resampler: str | ConditionalResampler,
    step_sizes: ArrayLike | None = None,
    is_mgrad: bool = False,
) -> Update:
    require_count("num_particles", num_particles, least=2)
    scheme = as_conditional(resampler)

    def one(
        moves: FeynmanKac, rows: Any, key: PRNGKeyArray, path: PyTree, sizes: Array | None
    ) -> tuple[PyTree, Array]:
        own_rows = rows
        if sizes is not None:
            moves, own_rows = localised(moves, rows, path, sizes, is_mgrad)
        path, renewed = conditional_smc(moves, own_rows, path, key, num_particles, scheme)
        is_padded = isinstance(rows, Row) and rows.active is not None
        return path, renewed | ~rows.active if is_padded else renewed

    def update(key: PRNGKeyArray, target: Target, state: GibbsState) -> tuple[GibbsState, Array]:
        sizes = None if step_sizes is None else jnp.broadcast_to(step_sizes, target.shape)
        path, renewed = target.over_sites(one, key, state.position, state.path, sizes)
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
