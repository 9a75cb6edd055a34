"""The bootstrap particle filter, which proposes from the process and weights by the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.particle import backward_sampling, score_function
from ssm_jax.filters.particle.deterministic_parts import RemainingPath, with_random_parts
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.numerics import trees


class Bootstrap(FeynmanKac):
    """The filter of Gordon, Salmond & Smith (1993), for a model with fixed parameters.

    A particle whose state is not finite, as after an overflow or a failed solve, gets weight 0.

    Args:
        model: The model.
        by_density: If true, a gradient is that of Fisher's identity, wherever a step has a density.
            Otherwise it follows each particle's path. `ssm.particle_filter` picks the steadier.
    """

    model: Model
    by_density: Any = None

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Row) -> tuple[PyTree, LogWeights]:
        return self.initial_from(self.noise(key, num_particles, row, first=True), row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        noise = self.noise(key, len(jax.tree.leaves(particles)[0]), row, first=False)
        return self.move_from(noise, particles, row)

    @property
    def noise_size(self) -> int | None:
        found = traits(self.model)
        return None if found.needs_key else max(found.noise_sizes)

    def move_by(
        self, noise: Float[Array, "noise particles"], previous: PyTree, row: Row
    ) -> tuple[PyTree, LogWeights]:
        if previous is None:
            return self.initial_from(Noise(noise), row)
        return self.move_from(Noise(noise), previous, row)

    def log_density(self, previous: PyTree, particle: PyTree, row: Row) -> Float[Array, ""]:
        return log_joint(self.model, previous, particle, row)

    def move_given(
        self, key: PRNGKeyArray, previous: PyTree, row: Row, reference: PyTree, is_held: Array
    ) -> tuple[PyTree, LogWeights]:
        model = self.model

        def one(noise: Noise, before: PyTree, is_held: Array) -> tuple[PyTree, Array]:
            if before is None:
                law = model.process.initial(row)
                x = trees.select(is_held, reference, dynamics.draw_initial(model, row, noise))
            else:
                # The reference's deterministic parts follow its parent, which may be a new one.
                law = dynamics.step_law(model, before, row)
                x = trees.select(is_held, with_random_parts(law, reference), laws.draw(law, noise))
                x = dynamics.finish_step(x, before, row)
            return with_observations(model, *dynamics.pin(model, law, x, row), row)

        noise = self.noise(key, len(is_held), row, first=previous is None)
        return jax.vmap(one, (laws.NOISE_AXES, 0, 0))(noise, previous, is_held)

    def draw_parent(
        self,
        key: PRNGKeyArray,
        parents: PyTree,
        log_weights: LogWeights,
        rows: Row,
        path: PyTree,
        number: Array,
    ) -> Array:
        ahead = RemainingPath(rows, number, lambda later: trees.take(path, later))
        return backward_sampling.draw_parent(self.model, key, parents, log_weights, ahead, 0)

    def noise(self, key: PRNGKeyArray, num_particles: int, row: Row, first: bool) -> Noise:
        """One row's noise for every particle, drawn in bulk."""
        return row_noise(self.model, key, num_particles, row, first)

    def initial_from(self, noise: Noise, row: Row) -> tuple[PyTree, LogWeights]:
        """`initial`, with the noise given."""

        def one(noise: Noise) -> tuple[PyTree, Array]:
            law = self.model.process.initial(row)
            x = dynamics.as_state(self.model, laws.draw(law, noise), row)
            x, log_weight = self._weighted(law, x, row)
            if laws.is_diffuse(law):
                log_weight += dynamics.diffuse_weight(self.model, row, noise)
            return x, log_weight

        return jax.vmap(one, (laws.NOISE_AXES,))(noise)

    def move_from(self, noise: Noise, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        """`move`, with the noise given."""

        def one(noise: Noise, x: PyTree) -> tuple[PyTree, Array]:
            law = dynamics.step_law(self.model, x, row)
            return self._weighted(law, dynamics.finish_step(laws.draw(law, noise), x, row), row)

        return jax.vmap(one, (laws.NOISE_AXES, 0))(noise, particles)

    def _weighted(self, law: laws.Law, x: PyTree, row: Row) -> tuple[PyTree, Array]:
        x, score = score_function.with_score(self.model, law, x, row, self.by_density)
        x, pinned = dynamics.pin(self.model, law, x, row)
        return with_observations(self.model, x, pinned + score, row)


def row_noise(model: Model, key: PRNGKeyArray, count: int, row: Row, first: bool) -> Noise:
    """The noise of `count` initial states or steps, to be mapped over with `NOISE_AXES`."""
    size = dynamics.noise_sizes(model, row)[0 if first else 1]
    return laws.bulk_noise(key, size, jax.lax.iota(jnp.uint32, count))


def log_joint(model: Model, previous: PyTree, x: PyTree, row: Row) -> Float[Array, ""]:
    """`log f(x | previous) + log g(y | x)`; -inf if a deterministic part of the step differs."""
    if previous is None:
        moved = laws.log_density(model.process.initial(row), x)
    else:
        moved = dynamics.transition_log_density(model, previous, x, row)
        if traits(model).has_fixed_part:
            implied = with_random_parts(dynamics.step_law(model, previous, row), x)
            implied, own = map(trees.flatten, (dynamics.finish_step(implied, x, row), x))
            agrees = jnp.isclose(implied, own, rtol=8 * jnp.finfo(own.dtype).eps, atol=0).all()
            moved = jnp.where(agrees, moved, -jnp.inf)
    return with_observations(model, x, moved, row)[1]


def with_observations(
    model: Model, x: PyTree, log_weight: Float[Array, ""], row: Row
) -> tuple[PyTree, Float[Array, ""]]:
    """One particle, with the observations' log-density added to its log-weight."""
    log_weight += dynamics.observation_log_density(model, x, row)
    leaves: list[Any] = [leaf for leaf in jax.tree.leaves(x) if eqx.is_inexact_array(leaf)]
    for leaf in leaves:
        log_weight = jnp.where(jnp.isfinite(leaf).all(), log_weight, -jnp.inf)
    return x, log_weight
