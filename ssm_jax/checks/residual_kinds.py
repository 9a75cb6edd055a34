"""Observation, process and one-step-ahead residuals of one posterior draw at one site.

These are the compiled parts of `checks.residuals`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.checks.normal_scores import QuantilePosition, position_in, rank_of
from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.particle.bootstrap import row_noise
from ssm_jax.filters.particle.feynman_kac import (
    FeynmanKac,
    FilterInfo,
    FilterState,
    LogWeights,
    ParticleFilter,
)
from ssm_jax.filters.particle.guided import Guided, Proposal
from ssm_jax.numerics import random, trees
from ssm_jax.storage import pointwise


def of_observations(
    model: Model, rows: Row, path: PyTree, key: PRNGKeyArray, streams: tuple[str, ...]
) -> dict[str, QuantilePosition]:
    """`y[t]` within `p(y[t] | x[t])`, by stream, with leaves `(rows, [columns])`."""

    def one(x: PyTree, u: Row, key: PRNGKeyArray) -> dict[str, QuantilePosition]:
        return {
            stream: position_in(
                dynamics.observation_law(model, stream, x, u),
                model.observed(stream, u),
                random.keys_at(key, position),
            )
            for position, stream in enumerate(streams)
        }

    return jax.vmap(one)(path, rows, pointwise.row_keys(key, rows))


def of_process(model: Model, rows: Row, path: PyTree, key: PRNGKeyArray) -> PyTree:
    """`x[t]` within `p(x[t] | x[t-1])`, from row 2 on; `None` for a deterministic part."""

    def one(before: PyTree, x: PyTree, u: Row, key: PRNGKeyArray) -> PyTree:
        law = dynamics.step_law(model, before, u)
        keys = iter(random.keys_at(key, jnp.arange(len(laws.parts(law)))))
        return laws.map_parts(
            lambda part, value: (
                None if laws.is_fixed(part) else position_in(part, value, next(keys))
            ),
            law,
            x,
        )

    later = trees.take((path, rows, pointwise.row_keys(key, rows)), slice(1, None))
    return jax.vmap(one)(trees.take(path, slice(-1)), *later)


def one_step_ahead(
    model: Model,
    rows: Row,
    path: PyTree,
    key: PRNGKeyArray,
    streams: tuple[str, ...],
    num_particles: int,
    proposal: Proposal,
) -> tuple[dict[str, QuantilePosition], Array]:
    """`y[t]` within `p(y[t] | y[:t])` by stream, and the filter's effective sample size.

    Given a `path`, the filter begins at its first state.
    """

    def record(state: FilterState, info: FilterInfo) -> tuple[dict[str, QuantilePosition], Array]:
        return {s: rank_of(excess) for s, excess in state.particles[1].items()}, info.ess

    # Resampling at every row makes the predictions equally weighted.
    moves = _Predicting(Guided(model, proposal), streams, trees.take(path, 0))
    return ParticleFilter(moves, num_particles, ess_threshold=1.0).run(key, rows, record)[1]


class _Predicting(FeynmanKac):
    """A filter whose particles also carry the row's data less a one-step prediction of them."""

    inner: Guided
    streams: tuple[str, ...] = eqx.field(static=True)
    first: PyTree

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Row) -> tuple[PyTree, LogWeights]:
        if self.first is None:
            x, log_weights = self.inner.initial(random.keys_at(key, 0), num_particles, row)
        else:
            x = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (num_particles,)), self.first)
            log_weights = jnp.zeros(num_particles)
        return (x, self._excess(random.keys_at(key, 1), None, num_particles, row)), log_weights

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        x, log_weights = self.inner.move(random.keys_at(key, 0), particles[0], row)
        excess = self._excess(random.keys_at(key, 1), particles[0], len(log_weights), row)
        return (x, excess), log_weights

    def _excess(self, key: PRNGKeyArray, before: PyTree, count: int, u: Row) -> dict[str, Array]:
        model = self.inner.model

        def one(before: PyTree, noise: Noise, key: PRNGKeyArray) -> dict[str, Array]:
            if before is None:
                x = dynamics.draw_initial(model, u, noise) if self.first is None else self.first
            else:
                x = dynamics.draw_step(model, before, u, noise)
            return {
                stream: model.observed(stream, u)
                - dynamics.draw_observation(model, stream, x, u, random.keys_at(key, position))
                for position, stream in enumerate(self.streams)
            }

        noise = row_noise(model, random.keys_at(key, 0), count, u, first=before is None)
        keys = random.keys_at(random.keys_at(key, 1), jnp.arange(count))
        return jax.vmap(one, (0, laws.NOISE_AXES, 0))(before, noise, keys)
