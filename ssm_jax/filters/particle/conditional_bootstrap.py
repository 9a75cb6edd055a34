"""A bootstrap filter that is conditional on a reference trajectory over its first rows, for SMC^2.

Given a draw from the posterior of the first rows, conditional SMC gives the filter that particle
MCMC would have held along with it (Andrieu, Doucet & Holenstein 2010). So SMC^2 can continue from
the draws of any method, and the number of state particles can change at no cost in variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Int32, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.filters.particle.bootstrap import row_noise, with_observations
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, FilterState, LogWeights, ParticleFilter
from ssm_jax.filters.particle.genealogy import Trajectory, pick, trace_back
from ssm_jax.filters.particle.resampling import Resampler, systematic_at
from ssm_jax.numerics import loops, random, reductions, trees


class ConditionalRows(NamedTuple):
    """The table's rows, the reference trajectory, and how many particles are fixed to it."""

    row: Any
    state: PyTree
    num_fixed: Int[Array, "*rows"]


class ConditionalBootstrap(FeynmanKac):
    """A bootstrap filter over `ConditionalRows` rows. It needs no transition density."""

    model: Model

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: ConditionalRows
    ) -> tuple[PyTree, Array]:
        noise = row_noise(self.model, key, num_particles, row.row, first=True)
        return self._moved(noise, None, row, num_particles)

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: ConditionalRows
    ) -> tuple[PyTree, LogWeights]:
        count = len(jax.tree.leaves(particles)[0])
        return self._moved(row_noise(self.model, key, count, row.row, False), particles, row, count)

    def _moved(
        self, noise: Noise, before: PyTree, held: ConditionalRows, count: int
    ) -> tuple[PyTree, Array]:
        model, u = self.model, held.row

        def one(noise: Noise, before: PyTree, follows: Array) -> tuple[PyTree, Array]:
            if before is None:
                law, x = model.process.initial(u), dynamics.draw_initial(model, u, noise)
            else:
                law = dynamics.step_law(model, before, u)
                x = dynamics.finish_step(laws.draw(law, noise), before, u)
            x = trees.select(follows, held.state, x)
            return with_observations(model, *dynamics.pin(model, law, x, u), u)

        return jax.vmap(one, (laws.NOISE_AXES, 0, 0))(
            noise, before, jnp.arange(count) < held.num_fixed
        )

    def select(
        self,
        resampler: Resampler,
        key: PRNGKeyArray,
        particles: PyTree,
        weights: Array,
        row: ConditionalRows,
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        """Systematic resampling, given that particle 0 survives (Chopin & Singh 2015)."""
        count, words, holds = len(weights), random.bits(key, (2,)), row.num_fixed > 0
        point = words[0] * 2.0**-32 * count * weights[0] / reductions.total(weights)
        offset = jnp.where(holds, (point % 1 * 2.0**32).astype(jnp.uint32), words[0])
        ancestors = systematic_at(jnp.stack([offset, words[1]]), weights, count)
        places = (jnp.arange(count) + point.astype(int)) % count
        turned = jnp.where(jnp.arange(count) == 0, 0, ancestors[places])
        return jnp.where(holds, turned, ancestors), jnp.zeros_like(weights)


def filter_until(
    moves: FeynmanKac, rows: PyTree, horizon: Int[Array, ""], num_particles: int, key: PRNGKeyArray
) -> Trajectory:
    """`sample_trajectory` on the first `horizon` rows. The rest are skipped, and add 0."""
    loop, key_filter = ParticleFilter(moves, num_particles, 1.0), random.keys_at(key, 0)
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
