"""Conditional SMC with ancestor sampling, the update of the path in particle Gibbs.

It is a Markov kernel on paths that leaves `p(x[1:T] | y[1:T])` invariant.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.particle.backward_sampling import draw_parent
from ssm_jax.filters.particle.bootstrap import row_noise, with_observations
from ssm_jax.filters.particle.deterministic_parts import RemainingPath, with_random_parts
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, ParticleFilter
from ssm_jax.filters.particle.genealogy import pick, trace_back
from ssm_jax.filters.particle.resampling import Resampler, unsorted
from ssm_jax.numerics import random, trees


class Conditional(FeynmanKac):
    """A bootstrap filter whose particle 0 is the reference trajectory, with a sampled ancestor.

    A row is the table's row, the path's state there, and their number. The path's deterministic
    parts follow its new parent. See Lindsten, Jordan & Schon (2014).
    """

    model: Model
    rows: Row
    path: PyTree

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: tuple[Row, PyTree, Array]
    ) -> tuple[PyTree, LogWeights]:
        (u, kept, _), model = row, self.model

        def one(noise: Noise, is_kept: Array) -> tuple[PyTree, Array]:
            x = trees.select(is_kept, kept, dynamics.draw_initial(model, u, noise))
            return with_observations(model, *dynamics.pin(model, model.process.initial(u), x, u), u)

        noise = row_noise(model, key, num_particles, u, first=True)
        return jax.vmap(one, (laws.NOISE_AXES, 0))(noise, jnp.arange(num_particles) == 0)

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: tuple[Row, PyTree, Array]
    ) -> tuple[PyTree, LogWeights]:
        (u, kept, _), model, count = row, self.model, len(jax.tree.leaves(particles)[0])

        def one(noise: Noise, before: PyTree, is_kept: Array) -> tuple[PyTree, Array]:
            law = dynamics.step_law(model, before, u)
            x = trees.select(is_kept, with_random_parts(law, kept), laws.draw(law, noise))
            x = dynamics.finish_step(x, before, u)
            return with_observations(model, *dynamics.pin(model, law, x, u), u)

        noise = row_noise(model, key, count, u, first=False)
        return jax.vmap(one, (laws.NOISE_AXES, 0, 0))(noise, particles, jnp.arange(count) == 0)

    def select(
        self,
        resampler: Resampler,
        key: PRNGKeyArray,
        particles: PyTree,
        weights: Array,
        row: tuple[Row, PyTree, Array],
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        keys = random.keys_at(key, jnp.arange(2))
        ahead = RemainingPath(self.rows, row[2], lambda number: trees.take(self.path, number))
        others = unsorted(keys[0], weights, len(weights))
        own = draw_parent(self.model, keys[1], particles, jnp.log(weights), ahead, 0)
        return others.at[0].set(own), jnp.zeros_like(weights)


def conditional_smc(
    model: Model, rows: Row, path: PyTree, key: PRNGKeyArray, num_particles: int
) -> tuple[PyTree, Bool[Array, " rows"]]:
    """The next path, and the rows at which it left the particle that held the old one.

    The model needs a transition density.
    """
    rows, path = trees.on_device((rows, path))
    numbered = rows, path, jnp.arange(len(rows.t))
    loop = ParticleFilter(Conditional(model, rows, path), num_particles, ess_threshold=1)
    key_filter, key_last = jax.random.split(key)
    state, (particles, ancestors) = loop.run(
        key_filter, numbered, lambda state, info: (state.particles, info.ancestors)
    )
    stored = particles, jnp.broadcast_to(jnp.arange(num_particles) != 0, ancestors.shape)
    return trace_back(stored, ancestors, pick(key_last, state.log_weights))
