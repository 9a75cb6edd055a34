"""The engine's compiled programs: batches of parameters in, their likelihoods and paths out."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, padded_rows
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import path, path_mode, path_tails
from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.filters.gaussian.path_tails import Widths
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import Trajectory, sample_trajectory
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit, jit_brief, jit_small
from ssm_jax.numerics.mesh import in_blocks, to_host
from ssm_jax.numerics.packing import Sealed
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.samplers.importance.mixture import Points
from ssm_jax.samplers.prior import prior_positions
from ssm_jax.storage.draws import Draws

# Every number of draws is a multiple of this.
BATCH = 512
# The references that one call can choose among, and the paths that one search for modes follows.
REFERENCES, SCOUTS = 12, 32
_LOUDNESS = (1.0, 1.5, 2.5, 4.0)
# The sizes of filter that are tried in turn. Each but the first is one more program to compile.
PARTICLES = (1, 8, 32, 128)
# On a CPU a block of filters should fit in the cache.
_PARTICLES_AT_ONCE = 2**11


class Weighed(NamedTuple):
    """For each position: its log prior and log-likelihood, a path, and the path's mode.

    Modes are kept only with Laplace's value.
    """

    log_prior: Float[Any, " draws"]
    log_likelihood: Float[Any, " draws"]
    params: Params
    paths: PyTree
    modes: Reference | None

    @property
    def log_target(self) -> Float[np.ndarray, " draws"]:
        total = np.asarray(self.log_prior, float) + self.log_likelihood
        return np.where(np.isfinite(total), total, -np.inf)


class Scouted(NamedTuple):
    """Modes of the path, their Laplace values at each site, and how paths spread about them."""

    modes: Reference
    values: Float[Any, "scouts *sites"]
    sd: Float[Any, "scouts *sites rows state"]
    widths: Widths


class Effort(NamedTuple):
    """How each draw's likelihood is found.

    Attributes:
        steps: Gauss-Newton steps.
        particles: 1 is a whole path, and 0 Laplace's value.
        is_blind: Whether a bootstrap filter, which takes no steps, replaces the twisted one.
    """

    steps: int
    particles: int
    widths: Widths | None = None
    is_blind: bool = False


@dataclasses.dataclass(frozen=True)
class Weigher:
    """A problem's programs, called from the host.

    Where steps have no noise, the first state's noise follows the parameters in a position. The
    likelihood is then exact, and there is no path to approximate.
    """

    fixed: Sealed
    shape: tuple[int, ...]
    blank: Reference
    latent_size: int
    has_path: bool
    mesh: Mesh | None
    is_diffuse: bool = False

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh | None, padded: bool = True) -> "Weigher":
        first, later = problem.traits.noise_sizes
        length, sites = problem.rows.t.shape[-1], math.prod(problem.rows.t.shape[:-1])
        rows = padded_rows(problem.rows, problem.model, padded_length(length) if padded else length)
        fixed = Sealed.of((problem.model, rows))
        fixed = fixed if mesh else trees.on_device(fixed)
        size = sum(leaf.size for leaf in jax.tree.leaves(problem.traits.state))
        *lead, padded_to = SCOUTS, *rows.t.shape
        shapes = (padded_to, size), (first,), (padded_to - 1, later)
        blank = Reference(*(np.zeros((*lead, *shape), jnp.result_type(float)) for shape in shapes))  # type: ignore[arg-type]
        latent_size = 0 if later else first * sites
        is_diffuse = bool(problem.traits.diffuse)
        return cls(fixed, problem.rows.t.shape, blank, latent_size, later > 0, mesh, is_diffuse)

    @property
    def path_size(self) -> int:
        """The numbers in one path."""
        return self.blank.states[0].size

    def weigh(
        self,
        rng: np.random.Generator,
        positions: Points,
        references: Reference | None,
        chosen: Int[np.ndarray, " draws"],
        effort: Effort,
    ) -> Weighed:
        """Each position's likelihood, with its path approximated about its `chosen` reference."""
        references = None if effort.is_blind else references
        if references is not None:
            references = jax.tree.map(lambda x: _cycled(x, REFERENCES), references)
        widths = effort.widths if effort.particles else None
        widths = widths or Widths(*(np.ones_like(noise[0]) for noise in self.blank[1:]))
        plans = references, widths, np.int32(effort.steps)
        settings = *plans, np.bool(effort.particles), max(effort.particles, 1), effort.is_blind
        parts = [
            _weigh(self.fixed, *batch, *settings, _words(rng), self.mesh)
            for batch in zip(_batches(positions), _batches(chosen.astype(np.int32)), strict=True)
        ]
        if effort.particles:
            parts = [part._replace(modes=None) for part in parts]
        found = jax.tree.map(lambda *x: _joined(x)[: len(positions)], *to_host(parts))
        real_rows = (*[slice(None)] * len(self.shape), slice(self.shape[-1]))
        return found._replace(paths=trees.take(found.paths, real_rows))

    def with_paths(self, rng: np.random.Generator, block: Draws) -> Draws:
        """Resampled draws, each with a path. Here they were weighed with theirs."""
        return block

    def scout(
        self, rng: np.random.Generator, positions: Points, starts: Reference | None = None
    ) -> Scouted:
        """For `SCOUTS` positions, a mode of the path, from given starts or from random ones."""
        given = self.blank if starts is None else starts
        return to_host(_scout(self.fixed, positions, given, np.bool(starts is None), _words(rng)))

    def from_prior(self, rng: np.random.Generator) -> tuple[Points, np.ndarray, np.ndarray]:
        """A batch of positions from the prior, a typical one, and a typical distance from it."""
        found = _from_prior(self.fixed, self.latent_size, _words(rng))
        return tuple(np.asarray(each, float) for each in found)  # type: ignore[return-value]


def padded_length(rows: int) -> int:
    """One of a few lengths, so that most new tables compile nothing."""
    step = 2 ** max(math.ceil(math.log2(rows)) - 3, 3)
    return math.ceil(rows / step) * step


def _cycled(values: np.ndarray, count: int) -> np.ndarray:
    return values if len(values) == count else values[np.arange(count) % len(values)]


def _batches(values: np.ndarray) -> list[np.ndarray]:
    return [_cycled(values[i : i + BATCH], BATCH) for i in range(0, len(values), BATCH)]


def _joined(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _words(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def _keys(words: Array, count: int) -> PRNGKeyArray:
    return random.keys_at(jax.random.wrap_key_data(words, impl="threefry2x32"), jnp.arange(count))


@jit
def _weigh(
    fixed: Sealed,
    positions: Array,
    chosen: Array,
    references: Reference | None,
    widths: Widths,
    steps: Array,
    is_sampled: Array,
    particles: int,
    is_blind: bool,
    words: Array,
    mesh: Mesh | None,
) -> Weighed:
    model, rows = fixed.opened()

    def one_site(model: Model, rows: Row, start: Reference, wide: Widths, key: Array) -> tuple:
        plan, mode = path.refine(model, rows, start, steps)
        plan = path_tails.widened_by(plan, wide)
        if particles == 1:
            walk = path.walk(model, rows, plan, key, is_sampled)
            return walk.log_weight, walk.path, mode
        moves, planned = twisted.by_plan(model, rows, plan)
        drawn = sample_trajectory(ParticleFilter(moves, particles), key, planned)
        return jnp.sum(drawn.increments), drawn.path, mode

    def blindly(model: Model, rows: Row, key: PRNGKeyArray) -> Trajectory:
        return sample_trajectory(ParticleFilter(Bootstrap(model), particles, 1.0), key, rows)

    def one(inputs: tuple[Array, ...]) -> Weighed:
        found = by_table(inputs)
        total = found.log_likelihood + log_auxiliary(model, found.params)
        return found._replace(log_likelihood=total)

    def by_table(inputs: tuple[Array, ...]) -> Weighed:
        (position, choice, key), plain = inputs, Whitened(model, rows)
        params, latent, log_prior = plain.split(position)
        if is_blind:
            keys = dynamics.site_keys(model, key)
            drawn = dynamics.over_sites(blindly, model, params, rows, keys)
            return Weighed(log_prior, jnp.sum(drawn.increments), params, drawn.path, None)
        if references is None:
            drawn, log_latent = plain.unroll(params, latent)
            is_finite = jnp.isfinite(trees.flatten(drawn.path)).all()
            total = jnp.where(is_finite, jnp.sum(drawn.increments), -jnp.inf)
            return Weighed(log_prior + log_latent, total, params, drawn.path, None)
        own = trees.take(references, choice), widths, dynamics.site_keys(model, key)
        terms, states, mode = dynamics.over_sites(one_site, model, params, rows, *own)
        return Weighed(log_prior, jnp.sum(terms), params, states, mode)

    def block(*inputs: Array) -> Weighed:
        count, each = len(inputs[0]), particles * (model.num_sites or 1)
        width = math.gcd(count, 2 ** max(_PARTICLES_AT_ONCE // each, 1).bit_length())
        if width == count or jax.default_backend() != "cpu":
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs, batch_size=width)

    return in_blocks(block, mesh)(positions, chosen, _keys(words, len(positions)))


@jit_small
def _scout(
    fixed: Sealed, positions: Array, starts: Reference, is_random: Array, words: Array
) -> Scouted:
    model, rows = fixed.opened()

    def one(position: Array, start: Reference, loudness: Array, key: PRNGKeyArray) -> Scouted:
        def one_site(model: Model, rows: Row, start: Reference, key: PRNGKeyArray) -> Scouted:
            start = trees.select(is_random, path_mode.scout(model, rows, key, loudness), start)
            reference, plan, value = path_mode.climb(model, rows, start)
            sd = path.spread_about(model, rows, reference, plan)
            return Scouted(reference, value, sd, path_tails.widths(model, rows, plan, reference))

        params, keys = model.space.constrain(position)[0], dynamics.site_keys(model, key)
        found = dynamics.over_sites(one_site, model, params, rows, start, keys)
        # Audits set the sum of these against a weighed draw's log-likelihood.
        share = log_auxiliary(model, params) / (model.num_sites or 1)
        return found._replace(values=found.values + share)

    loudness = jnp.asarray(np.resize(_LOUDNESS, SCOUTS))
    return jax.vmap(one)(positions, starts, loudness, _keys(words, SCOUTS))


@jit_brief
def _from_prior(fixed: Sealed, latent_size: int, words: Array) -> tuple[Array, Array, Array]:
    model = fixed.opened()[0]
    centre, spread = model.space.typical()
    return (
        prior_positions(model, latent_size, (1, BATCH), _keys(words, 1)[0])[0],
        jnp.concatenate([centre, jnp.zeros(latent_size)]),
        jnp.concatenate([spread, jnp.ones(latent_size)]),
    )
