"""The kernel of adaptive tempered SMC, on BlackJAX's step, and its choice of each power."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.numerics import random, reductions
from ssm_jax.samplers.kernel import Kernel

_KEPT_ESS, _BISECTIONS = 0.5, 12


class Tempered(NamedTuple):
    """Weighted particles, whose leaves have a leading particle axis.

    The particles must have the attribute `log_likelihood`, so that a stage evaluates nothing twice.
    """

    particles: PyTree
    weights: Float[Array, " particles"]
    power: Float[Array, ""]


class Moved(NamedTuple):
    """What a move gives. The power stays as it is unless the particles have mixed."""

    particles: PyTree
    is_mixed: bool | Bool[Array, ""] = True
    info: Any = None


class TemperingInfo(NamedTuple):
    """What happened in one stage.

    Attributes:
        log_evidence_increment: The log of the mean weight. The stages' add up to the log evidence.
        is_mixed: As the move gave it.
        move: The `info` that the move gave.
    """

    log_evidence_increment: Float[Array, ""]
    is_mixed: Any
    move: Any


def tempered_smc(
    move: Callable[[PRNGKeyArray, PyTree, Float[Array, ""]], PyTree],
    *,
    runs: int = 1,
    num_resampled: int | None = None,
) -> Kernel:
    """Adaptive tempered SMC (Del Moral, Doucet & Jasra 2006), from a prior to its posterior.

    The particles target `prior * likelihood^power`. They are any pytree whose leaves have a leading
    particle axis, with an attribute `log_likelihood`. `init(particles)` takes draws from the prior.
    A step resamples them, moves them, and raises the power by as much as halves their effective
    sample size. Step until the state's `power` is 1; its `weights` add up to 1. Impossible
    particles get no weight, however many there are.

    Args:
        move: From `(key, particles, power)` to particles, leaving that power's target as it is.
        runs: How many independent runs the particles are, one after another. They share the
            power, and are resampled apart.
        num_resampled: For a waste-free `move`, which makes all the particles from this many
            ancestors, in their order (Dau & Chopin 2022).
    """

    def init(particles: PyTree, key: Any = None) -> Tempered:
        like = particles.log_likelihood
        return Tempered(particles, jnp.full_like(like, 1 / len(like)), jnp.zeros((), like.dtype))

    def step(key: PRNGKeyArray, state: Tempered) -> tuple[Tempered, TemperingInfo]:
        from blackjax.smc import base

        def update(keys: PRNGKeyArray, ancestors: PyTree, _: Any) -> tuple[tuple, Moved]:
            moved = move(keys[0], ancestors, state.power)
            moved = moved if isinstance(moved, Moved) else Moved(moved)
            log_likelihood = moved.particles.log_likelihood
            rise = next_increment(log_likelihood, 1 - state.power)
            return (log_likelihood, jnp.where(moved.is_mixed, rise, 0.0)), moved

        after, info = base.step(
            key,
            base.SMCState(state.particles, state.weights, {}),
            update,
            lambda updated: log_weights(*updated),
            functools.partial(resample, runs=runs),
            num_resampled,
        )
        moved, (_, increment) = info.update_info, after.particles
        # If every particle is impossible, they go on as they are, with an evidence of 0.
        weights = jnp.nan_to_num(after.weights, nan=1 / len(after.weights))
        tempered = Tempered(moved.particles, weights, raised(state.power, increment))
        return tempered, TemperingInfo(info.log_likelihood_increment, *moved[1:])

    return Kernel(init, step)


def resample(
    key: PRNGKeyArray, weights: Float[Array, " particles"], count: int, runs: int = 1
) -> Int[Array, " count"]:
    """The ancestors, in order and as many from each run, whatever the runs' total weights."""
    if runs == 1:
        return systematic(key, weights, count)
    weights, own = weights.reshape(runs, -1), jnp.arange(runs)
    peaks = weights.max(axis=1)
    # A run that has died out goes on from another's particles.
    sources = jnp.where(peaks > 0, own, peaks.argmax())
    chosen = jax.vmap(lambda key, run: systematic(key, weights[run] / peaks[run], count // runs))(
        random.consecutive(key, runs), sources
    )
    return (sources[:, None] * weights.shape[1] + chosen).ravel()


def raised(power: Float[Array, ""], increment: Float[Array, ""]) -> Float[Array, ""]:
    """The sum, which is exactly 1 if the increment took all that was left."""
    return jnp.where(increment == 1 - power, 1.0, power + increment)


def log_weights(log_likelihood: Float[Array, " particles"], increment: Any) -> Array:
    """For a further power of the likelihood. An impossible particle has no weight at any."""
    return jnp.where(jnp.isfinite(log_likelihood), increment * log_likelihood, -jnp.inf)


def next_increment(log_likelihood: Float[Array, " particles"], room: Any) -> Float[Array, ""]:
    """The further power, up to `room`, that halves the effective size of the possible particles.

    It is sought on the log scale, since a vague prior needs 1e-30. BlackJAX's solver stalls there,
    and once half of the particles are impossible.
    """
    is_possible = jnp.isfinite(log_likelihood)
    gaps = log_weights(log_likelihood, 1.0)
    gaps = jnp.where(is_possible, gaps - reductions.largest(gaps), -jnp.inf)
    wanted = _KEPT_ESS * jnp.sum(is_possible)

    def is_kept(increment: Array) -> Array:
        total, squares = reductions.total_and_squares(jnp.exp(log_weights(gaps, increment)))
        return total**2 >= wanted * squares

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = is_kept(room * jnp.exp(middle))
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    least = jnp.full((), 0.9 * math.log(jnp.finfo(gaps.dtype).tiny), gaps.dtype)
    low = jax.lax.fori_loop(0, _BISECTIONS, bisect, (least, jnp.zeros_like(least)))[0]
    return jnp.where(is_kept(room), room, room * jnp.exp(low))
