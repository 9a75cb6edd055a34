"""One particle filter whose particles are sharded over several devices, with local resampling."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int32, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.filters.particle.resampling import Resampler
from ssm_jax.numerics import random, reductions
from ssm_jax.numerics.mesh import AXIS, round_up

T = TypeVar("T")


class Sharded(FeynmanKac):
    """`model`, with each device moving and resampling its own block of the particles.

    Before resampling, every device sends its weighted particles round-robin to all the devices.
    Each then resamples those that it received, and their offspring share their total weight. The
    exchange only reorders the population, and a particle's offspring carry its weight on average,
    so the likelihood stays unbiased. Every device receives a cross-section of the whole population,
    so the devices' weights do not diverge over the rows, as those of separate filters would.
    """

    model: FeynmanKac
    mesh: Mesh = eqx.field(static=True)

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Any) -> tuple[PyTree, LogWeights]:
        devices = self.mesh.size
        if num_particles % devices or num_particles < devices**2:
            raise ValueError(
                f"To share one filter among {devices} devices, num_particles must be a multiple "
                f"of {devices} and at least {devices**2}, such as "
                f"{max(round_up(num_particles, self.mesh), devices**2)}, not {num_particles}."
            )
        return self._on_each(lambda: self.model.initial(_own(key), num_particles // devices, row))

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Any) -> tuple[PyTree, LogWeights]:
        return self._on_each(lambda block: self.model.move(_own(key), block, row), particles)

    def look_ahead(self, particles: PyTree, row: Any) -> LogWeights | None:
        return self._on_each(lambda block: self.model.look_ahead(block, row), particles)

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: Any
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        def on_received(*block: PyTree) -> tuple[Array, LogWeights]:
            received, weights = jax.tree.map(_exchange, block)
            held = reductions.total(weights)
            # Particles of no weight have offspring of no weight, but the resampler needs some.
            empty = held == 0
            weights = jnp.where(empty, 1.0, weights)
            chosen, start = self.model.select(resampler, _own(key), received, weights, row)
            log_share = jnp.log(jnp.where(empty, 1.0, held)) - jnp.log(lax.pmean(held, AXIS))
            return _origin(chosen), jnp.where(empty, -jnp.inf, start + log_share)

        return self._on_each(on_received, particles, weights)

    def gather(self, values: PyTree, ancestors: Int32[Array, " particles"]) -> PyTree:
        def on_received(block: PyTree, ancestors: Array) -> PyTree:
            return self.model.gather(jax.tree.map(_exchange, block), _local_index(ancestors))

        return self._on_each(on_received, values, ancestors)

    def _on_each(self, function: Callable[..., T], *arrays: PyTree) -> T:
        along = PartitionSpec(AXIS)
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=along, out_specs=along, check_vma=False
        )(*arrays)


def _own(key: PRNGKeyArray) -> PRNGKeyArray:
    return random.keys_at(key, lax.axis_index(AXIS))


def _exchange(block: Array) -> Array:
    """Send member `j` to device `j % devices`. The few after the last full round stay.

    Siblings are neighbours, so this gives every device a part of each family.
    """
    devices = lax.axis_size(AXIS)
    rounds, rest = len(block) // devices, block.shape[1:]
    sent = block[: rounds * devices].reshape(rounds, devices, *rest).swapaxes(0, 1)
    received = lax.all_to_all(sent, AXIS, 0, 0).reshape(rounds * devices, *rest)
    return jnp.concatenate([received, block[rounds * devices :]])


def _origin(place: Int32[Array, " block"]) -> Int32[Array, " block"]:
    """The index in the whole population of what this device received at each `place`."""
    devices, here, block = lax.axis_size(AXIS), lax.axis_index(AXIS), len(place)
    rounds = block // devices
    sent = place // rounds * block + place % rounds * devices + here
    return jnp.where(place < rounds * devices, sent, here * block + place)


def _local_index(origin: Int32[Array, " block"]) -> Int32[Array, " block"]:
    """The inverse of `_origin`."""
    devices, block = lax.axis_size(AXIS), len(origin)
    rounds, member = block // devices, origin % block
    return jnp.where(
        member < rounds * devices, origin // block * rounds + member // devices, member
    )
