"""Draws a whole path from a particle filter, by tracing one final particle's ancestors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Int32, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.feynman_kac import FilterState, ParticleFilter
from ssm_jax.numerics import loops, random, trees


class Trajectory(NamedTuple):
    """One path `(rows, ...)`, and the filter's log-likelihood increments `(rows,)`."""

    path: PyTree
    increments: Float[Array, " rows"]


def trace_back(
    particles: PyTree, ancestors: Int32[Array, "rows particles"], last: Int32[Array, ""]
) -> PyTree:
    """The path that ends in particle `last`, from particles stored as `(rows, particles, ...)`."""

    def parent(index: Array, ancestors: Array) -> tuple[Array, Array]:
        return ancestors[index], index

    lineage = loops.scan(parent, last.astype(ancestors.dtype), ancestors, reverse=True)[1]
    return trees.take(particles, (jnp.arange(len(lineage)), lineage))


def sample_trajectory(loop: ParticleFilter, key: PRNGKeyArray, rows: Any) -> Trajectory:
    """Run a filter, and draw one path in proportion to the final weights."""
    state, (particles, ancestors, increments) = loop.run(
        random.keys_at(key, 0),
        rows,
        lambda state, info: (state.particles, info.ancestors, info.log_likelihood_increment),
    )
    last = pick(random.keys_at(key, 1), state.log_weights)
    return Trajectory(trace_back(particles, ancestors, last), increments)


def trajectory_until(
    loop: ParticleFilter, key: PRNGKeyArray, rows: Any, horizon: Int[Array, ""]
) -> Trajectory:
    """`sample_trajectory` on the first `horizon` rows. The rest are skipped, and add 0."""
    key_filter = random.keys_at(key, 0)
    state, first = loop.init(key_filter, trees.take(rows, 0))

    def assimilate(state: FilterState, row: PyTree) -> tuple[FilterState, tuple]:
        state, info = loop.step(key_filter, state, row)
        return state, (state.particles, info.ancestors, info.log_likelihood_increment)

    def skip(state: FilterState, row: PyTree) -> tuple[FilterState, tuple]:
        return state, (state.particles, first.ancestors, jnp.zeros_like(state.log_likelihood))

    numbers = jnp.arange(1, len(jax.tree.leaves(rows)[0]))
    last, (particles, ancestors, increments) = loops.scan(
        lambda state, each: loops.cond(each[0] < horizon, assimilate, skip, state, each[1]),
        state,
        (numbers, trees.take(rows, slice(1, None))),
    )
    history = trees.prepend(
        (state.particles, first.ancestors, first.log_likelihood_increment),
        (particles, ancestors, increments),
    )
    chosen = pick(random.keys_at(key, 1), last.log_weights)
    return Trajectory(trace_back(history[0], history[1], chosen), history[2])


def pick(key: PRNGKeyArray, log_weights: Float[Array, " n"]) -> Int32[Array, ""]:
    """One index, in proportion to the weights, by the Gumbel maximum."""
    uniform = (random.bits(key, log_weights.shape).astype(float) + 0.5) * 2.0**-32
    below_one = jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).epsneg)
    return jnp.argmax(log_weights - jnp.log(-jnp.log1p(-below_one))).astype(jnp.int32)
