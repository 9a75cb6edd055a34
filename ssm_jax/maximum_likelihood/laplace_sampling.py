"""Runs twisted filters about Laplace's mode, to draw paths and to estimate the true likelihood."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import at_first_row
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.path_proposal import Guide, PathProposal, Reference
from ssm_jax.filters.gaussian.tail_inflation import log_look_ahead, widened
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.feynman_kac import FilterInfo, FilterState, LogWeights, ParticleFilter
from ssm_jax.filters.particle.genealogy import Trajectory, pick, trace_back
from ssm_jax.maximum_likelihood.coordinates import Points, Vector
from ssm_jax.numerics import hardware, loops, random, single_kernel, trees
from ssm_jax.numerics.compile import jit_draws, jit_small
from ssm_jax.numerics.packing import Flattened
from ssm_jax.samplers.gradient.target import Position

# The most filters in a batch, and the most particles that they keep over all their rows.
_MOST_FILTERS, _MOST_STORED = 16, 2**20
# For each filter, the standard normal numbers from which a proposal makes the path that it drew.
Normals = Float[Array, "filters *sites rows noise"]


class TwistedFilters(NamedTuple):
    """Filters whose proposals are refined from one `reference`, and run `size` at a time.

    `widening` holds the factors by which the first row's and the later rows' noise is inflated.
    """

    fixed: Flattened
    reference: Reference
    widening: Any
    num_particles: int
    size: int

    @classmethod
    def near(
        cls, fixed: Flattened, reference: Reference, position: Vector, num_particles: int
    ) -> "TwistedFilters":
        """With the inflation that suits a position."""
        stored = num_particles * math.prod(reference.states.shape[:-1])
        room = hardware.numbers_at_once(_MOST_STORED)
        size = int(np.clip(room // stored, 1, _MOST_FILTERS))
        plain = cls(fixed, reference, None, num_particles, size)
        widening = _widening(fixed, next(plain._batches(position[None])))
        return plain._replace(widening=trees.on_host(widening))

    def _batches(self, positions: Points) -> Iterator["_Batch"]:
        for first in range(0, len(positions), self.size):
            padded = np.resize(positions[first:], (self.size, positions.shape[1]))
            count = np.asarray(min(len(positions) - first, self.size))
            found = trees.on_host(_proposals(self.fixed, self.reference, padded, count))
            yield _Batch(padded, *found, count)

    def trajectories(self, positions: Points, key: PRNGKeyArray) -> Trajectory:
        """An independent filter's path and increments at each position, as NumPy arrays."""
        parts = [
            _filters(self, batch, np.arange(self.size), batch.real, random.keys_at(key, number))[0]
            for number, batch in enumerate(self._batches(positions))
        ]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(positions)], *parts)

    def coupled_runs(
        self, points: Points, count: int, key: PRNGKeyArray
    ) -> Float[np.ndarray, "runs points sites"]:
        """The logs of `count` or more unbiased estimates of the likelihood at each point.

        Filters run only at the first point, and each draws a path. Every other point's proposal
        makes its own path from the same normal numbers, and the ratio of the two importance
        weights carries the estimate over. So nearby points share most of their Monte Carlo error.
        """
        at_first = np.zeros(self.size, int), np.asarray(self.size)
        keys, runs, weights = random.split(key, math.ceil(count / self.size)), list[Any](), []
        for batch in self._batches(points):
            runs = runs or trees.on_host([_filters(self, batch, *at_first, own) for own in keys])
            weights.append(np.vstack([_weights(self.fixed, batch, z) for _, z in runs]))
        found = np.hstack(weights)[:, : len(points)]
        increments = np.concatenate([drawn.increments for drawn, _ in runs])
        with np.errstate(invalid="ignore"):
            return increments.sum(axis=-1).reshape(len(found), 1, -1) + found - found[:, :1]


class _Batch(NamedTuple):
    """Positions, each with its proposal and that one's mode. The first so many are `real`."""

    positions: Any
    proposals: PathProposal
    modes: Reference
    real: Any


class _KeepingNormals(twisted.Twisted):
    """Each particle is a state and the normal numbers of its last step, padded to one length."""

    def move_by(
        self, noise: Float[Array, "noise particles"], previous: PyTree, row: twisted.GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        guide = self.first if previous is None else row.guide
        z = noise[: len(guide.usual)].T
        step = functools.partial(twisted.weighted_step, self.model, guide, row.row)
        states, log_weights = single_kernel.vectorised(step, previous and previous[0], z)
        return (states, _padded(self.model, z)), log_weights

    def look_ahead(self, particles: PyTree, row: twisted.GuidedRows) -> LogWeights:
        return single_kernel.vectorised(
            lambda before: log_look_ahead(self.model, row.guide, before, row.row), particles[0]
        )


def _record(state: FilterState, info: FilterInfo) -> tuple[Array, Array]:
    """The normal numbers over the ancestors. With one large array XLA makes the loop one kernel."""
    return jnp.vstack([state.particles[1].T, info.ancestors]), info.log_likelihood_increment


def _padded(model: Model, noise: Float[Array, "many noise"]) -> Array:
    return jnp.pad(noise, ((0, 0), (0, max(traits(model).noise_sizes) - noise.shape[1])))


def _walk(
    model: Model, rows: Row, proposal: PathProposal, z: Float[Array, "rows paths noise"]
) -> tuple[PyTree, Float[Array, " paths"]]:
    """The paths that a proposal makes of normal numbers, and their log importance weights."""

    def row(carry: tuple, own: tuple[Guide, Row, Array]) -> tuple[tuple, PyTree]:
        (before, total), (guide, u, normals) = carry, own
        step = functools.partial(twisted.weighted_step, model, guide, u)
        x, log_weight = single_kernel.vectorised(step, before, normals[:, : len(guide.usual)])
        return (x, total + log_weight), x

    carry, first = row((None, 0.0), (proposal.first, *trees.take((rows, z), 0)))
    inputs = proposal.later, *trees.take((rows, z), slice(1, None))
    (_, log_weights), later = jax.lax.scan(row, carry, inputs)
    return trees.prepend(first, later), log_weights


def _over_sites(fixed: Flattened, function: Callable, position: Position, *per_site: Any) -> Any:
    model, rows = fixed.unflatten()
    return dynamics.over_sites(function, model, model.space.constrain(position)[0], rows, *per_site)


def _with_auxiliary(fixed: Flattened, position: Position, terms: Array) -> Array:
    model = fixed.unflatten()[0]
    return at_first_row(model, model.space.constrain(position)[0], terms)


@jit_small
def _proposals(
    fixed: Flattened, reference: Reference, positions: Any, count: Any
) -> tuple[PathProposal, Reference]:
    def one_site(model: Model, rows: Row, kept: Reference) -> tuple[PathProposal, Reference]:
        scan = single_kernel.scan if hardware.is_cpu() else None
        return path_proposal.refine(model, rows, kept, twisted.REFINEMENTS, scan=scan)

    return loops.map_first(lambda at: _over_sites(fixed, one_site, at, reference), count, positions)


@jit_small
def _widening(fixed: Flattened, batch: _Batch) -> tuple[Array, Array]:
    """For the first of a batch."""

    def one_site(model: Model, rows: Row, plain: PathProposal, mode: Reference) -> tuple:
        pairs = zip(widened(model, rows, plain, mode), plain, strict=True)
        diagonal = functools.partial(jnp.diagonal, axis1=-2, axis2=-1)
        return tuple(diagonal(a.noise_law.scale) / diagonal(b.noise_law.scale) for a, b in pairs)

    return _over_sites(fixed, one_site, *trees.take(batch[:3], 0))


@jit_draws
def _filters(
    filters: TwistedFilters, batch: _Batch, chosen: Any, count: Any, key: PRNGKeyArray
) -> tuple[Trajectory, Normals]:
    """A filter at each of the first `count` `chosen` places in a batch."""

    def inflated(guide: Guide, factors: Array) -> Guide:
        law = guide.noise_law
        return guide._replace(noise_law=law._replace(scale=law.scale * factors[..., None, :]))

    def one_site(
        model: Model, rows: Row, plain: PathProposal, widening: tuple, key: PRNGKeyArray
    ) -> tuple[Trajectory, Array]:
        wide = PathProposal(*map(inflated, plain, widening))
        guided = twisted.from_proposal(model, rows, wide)[1]
        # Resampling separates the antithetic pairs, so it waits until it is needed.
        loop = ParticleFilter(_KeepingNormals(model, wide.first), filters.num_particles, 0.5)
        last, (kept, increments) = loop.run(random.keys_at(key, 0), guided, _record)
        end = pick(random.keys_at(key, 1), last.log_weights)
        z = trace_back(kept[:, :-1].swapaxes(1, 2), kept[:, -1].astype(jnp.int32), end)
        z *= jnp.vstack([_padded(model, widening[0][None]), _padded(model, widening[1])])
        path = _walk(model, rows, plain, z[:, None])[0]
        return Trajectory(trees.take(path, (slice(None), 0)), increments), z

    def one(place: Array, key: PRNGKeyArray) -> tuple[Trajectory, Array]:
        position, plain = trees.take((batch.positions, batch.proposals), place)
        keys = dynamics.site_keys(filters.fixed.unflatten()[0], key)
        drawn, z = _over_sites(filters.fixed, one_site, position, plain, filters.widening, keys)
        increments = _with_auxiliary(filters.fixed, position, drawn.increments)
        return drawn._replace(increments=increments), z

    return loops.map_first(one, count, chosen, random.keys_at(key, jnp.arange(len(chosen))))


@jit_draws
def _weights(
    fixed: Flattened, batch: _Batch, z: Normals
) -> Float[Array, "filters positions sites"]:
    """The log importance weight of the path that each proposal makes of each filter's numbers."""

    def one(position: Position, proposal: PathProposal) -> Array:
        found = _over_sites(fixed, _walk, position, proposal, jnp.moveaxis(z, 0, -2))[1]
        return jax.vmap(lambda x: _with_auxiliary(fixed, position, x))(found.reshape(-1, len(z)).T)

    return jax.vmap(one, out_axes=1)(batch.positions, batch.proposals)
