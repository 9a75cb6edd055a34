"""One stage of adaptive tempered SMC (Del Moral, Doucet & Jasra 2006), on BlackJAX's step. Pure.

The particles target `prior * likelihood^power`. A stage resamples them, moves them at that power,
and weighs them by as much more of the likelihood as halves their effective size.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.numerics import reductions

_KEPT_ESS, _BISECTIONS = 0.5, 12


class Tempered(NamedTuple):
    """Weighted particles, whose leaves have a leading particle axis. The weights add up to 1.

    The particles must have the attribute `log_likelihood`, so that a stage evaluates nothing twice.
    """

    particles: PyTree
    weights: Float[Array, " particles"]
    power: Float[Array, ""]


def step(
    key: PRNGKeyArray, state: Tempered, move: Callable[[PRNGKeyArray, PyTree], tuple[PyTree, Any]]
) -> tuple[Tempered, Float[Array, ""], Any]:
    """The next state, the log of the mean weight, which adds to the evidence, and what `move` said.

    `move(key, particles)` gives the moved particles, and whether they have mixed enough for the
    power to rise, and then anything else.
    """
    from blackjax.smc import base

    rises = []

    def update(keys: PRNGKeyArray, particles: PyTree, _: Any) -> tuple[PyTree, Any]:
        moved, (is_mixed, *said) = move(keys[0], particles)
        rises.append(jnp.where(is_mixed, next_rise(moved.log_likelihood, 1 - state.power), 0.0))
        return moved, said

    def weigh(particles: PyTree) -> Array:
        return log_weights(particles.log_likelihood, rises[0])

    before = base.SMCState(state.particles, state.weights, {})
    after, info = base.step(key, before, update, weigh, systematic)
    power = jnp.where(rises[0] == 1 - state.power, 1.0, state.power + rises[0])
    # If every particle is impossible, they go on as they are, with an evidence of 0.
    weights = jnp.nan_to_num(after.weights, nan=1 / len(after.weights))
    return (
        Tempered(after.particles, weights, power),
        info.log_likelihood_increment,
        info.update_info,
    )


def log_weights(log_likelihood: Float[Array, " particles"], rise: Any) -> Array:
    """For a further power of the likelihood. An impossible particle has no weight at any."""
    return jnp.where(jnp.isfinite(log_likelihood), rise * log_likelihood, -jnp.inf)


def next_rise(log_likelihood: Float[Array, " particles"], room: Any) -> Float[Array, ""]:
    """The further power, up to `room`, that halves the effective size of the possible particles.

    It is sought on the log scale, since a vague prior needs 1e-30. BlackJAX's solver stalls there,
    and once half of the particles are impossible.
    """
    is_possible = jnp.isfinite(log_likelihood)
    gaps = log_weights(log_likelihood, 1.0)
    gaps = jnp.where(is_possible, gaps - reductions.largest(gaps), -jnp.inf)
    wanted = _KEPT_ESS * jnp.sum(is_possible)

    def is_kept(rise: Array) -> Array:
        total, squares = reductions.total_and_squares(jnp.exp(log_weights(gaps, rise)))
        return total**2 >= wanted * squares

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = is_kept(room * jnp.exp(middle))
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    ends = jnp.full((), 0.9 * math.log(jnp.finfo(gaps.dtype).tiny), gaps.dtype), jnp.zeros(())
    low = jax.lax.fori_loop(0, _BISECTIONS, bisect, ends)[0]
    return jnp.where(is_kept(room), room, room * jnp.exp(low))
