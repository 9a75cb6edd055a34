"""The block particle filter (Rebeschini & van Handel 2015), for sites that are linked."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.sites import site_axis
from ssm_jax.core.traits import traits
from ssm_jax.filters.particle import score_function
from ssm_jax.filters.particle.bootstrap import row_noise, with_observations
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, FilterState, LogWeights, ParticleFilter
from ssm_jax.numerics import hardware, random

# For each site, the number of the first site in its block.
Leaders = Int[Any, " sites"]


class InBlocks(FeynmanKac):
    """One site's share of the block particle filter (Rebeschini & van Handel 2015).

    Every site runs the loop, side by side. Particle `i` moves with particle `i` of all the others,
    and is weighted by the data of its own block. The sites of a block also share the loop's key, so
    they choose the same ancestors. With one block this is the bootstrap filter.
    """

    model: Model
    leaders: Leaders

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Row) -> tuple[PyTree, LogWeights]:
        return self._into(key, num_particles, None, row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        return self._into(key, len(jax.tree.leaves(particles)[0]), particles, row)

    def _into(
        self, key: PRNGKeyArray, count: int, particles: PyTree, row: Row
    ) -> tuple[PyTree, LogWeights]:
        model, links, site = self.model, traits(self.model).links, site_axis.site_index()
        assert links is not None

        def one(noise: Noise, before: PyTree, number: Array) -> tuple[PyTree, Array]:
            u = dataclasses.replace(row, common=site_axis.common_noise(links, key, number))
            if before is None:
                law = model.process.initial(u)
                x = dynamics.as_state(model, laws.draw(law, noise), u)
            else:
                law = dynamics.step_law(model, before, u)
                x = dynamics.finish_step(laws.draw(law, noise), before, u)
            return with_observations(model, *score_function.with_score(model, law, x, u), u)

        noise = row_noise(model, random.keys_at(key, site), count, row, particles is None)
        moved, own = jax.vmap(one, (laws.NOISE_AXES, 0, 0))(noise, particles, jnp.arange(count))
        every, leader = site_axis.gathered(own), self.leaders[site]
        if hardware.is_cpu():
            return moved, jax.ops.segment_sum(every, self.leaders, len(self.leaders))[leader]
        # A GPU's scatter would add in an order that varies between runs.
        return moved, jnp.sum(every, axis=0, where=(self.leaders == leader)[:, None])


def run(
    model: Model,
    rows: Row,
    key: PRNGKeyArray,
    leaders: Leaders,
    settings: dict,
    keep: Callable,
    start: FilterState | None,
) -> tuple[FilterState, dict]:
    """One site's results, within `over_sites`. It has an equal share of its block's likelihood."""
    leader = leaders[site_axis.site_index()]
    loop = ParticleFilter(InBlocks(model, leaders), **settings)
    size = jnp.sum(leaders == leader)
    start = start and start._replace(log_likelihood=start.log_likelihood * size)
    state, kept = loop.run(site_axis.key_of(leader, key), rows, keep, start)
    kept["log_likelihood_increments"] /= size
    kept["variance"] = state.log_likelihood_se**2 / size
    return state._replace(log_likelihood=state.log_likelihood / size), kept
