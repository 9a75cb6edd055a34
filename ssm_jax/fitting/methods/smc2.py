"""`ssm.SMC2`: an SMC sampler of the parameters, each of whose particles has a particle filter."""

import dataclasses
import math
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import with_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import Message, Option, require_count
from ssm_jax.filters import filter_options, numerical_failures
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle import conditional_twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.conditional_bootstrap import (
    ConditionalBootstrap,
    ConditionalRows,
    filter_until,
)
from ssm_jax.filters.particle.conditional_twisted import NoisyTrajectory
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.filters.particle_filter import failure_place
from ssm_jax.fitting.methods import smc_population as populations
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.method import Method, why_no_prior_draws
from ssm_jax.fitting.methods.pseudo_marginal import Point, metropolis
from ssm_jax.fitting.methods.smc_driver import Sampler, temper
from ssm_jax.fitting.methods.smc_population import Extinct, Members
from ssm_jax.numerics import hardware, random
from ssm_jax.numerics.compile import jit
from ssm_jax.numerics.mesh import in_blocks, to_host
from ssm_jax.samplers.gradient.target import path_like, site_shape
from ssm_jax.samplers.particle.proposal import Proposal
from ssm_jax.storage.draws import Sample, pooled

FIRST_PARTICLES, _FIRST_TWISTED, _MOST_PARTICLES = 64, 16, 2**12
_FIRST_ROWS = 4
_LOW_ACCEPTANCE, _GROW_ABOVE, _WARN_ABOVE = 0.3, 1.5, 3.0
# What one batch of filters may hold: particles at a row, for the cache, and numbers in all.
_BATCH_PARTICLES, _BATCH_NUMBERS = 2**14, 2**25


class SMC2(Method):
    """SMC^2 (Chopin, Jacob & Papaspiliopoulos 2013), which also estimates the evidence.

    It needs only a simulator of the process. Rows are assimilated in blocks that double in length,
    and each block's estimated likelihood is tempered in (Duan & Fulop 2015), so vague priors and
    surprising rows do not collapse the weights. Moves are waste-free PMMH. Each of the fit's chains
    is an independent run of `draws` parameter particles.

    Args:
        num_particles: The size of each filter. By default it starts at 64, and grows, up to 4,096,
            when acceptance falls and the likelihood's estimate is to blame.
        proposal: `"twisted"` for the twisted filter (Guarniero, Johansen & Lee 2017), which starts
            at 16 particles and needs a step that is a smooth function of normal noise. By default,
            the bootstrap filter.
    """

    name: ClassVar[str] = "smc2"

    num_particles: int | None = None
    proposal: Literal["twisted"] | None = None

    def __check_init__(self) -> None:
        filter_options.require_proposal(self.proposal)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)

    def obstacle(self, problem: Problem) -> str | None:
        unfit = filter_options.obstacle(self.proposal, problem.traits)
        return unfit or why_no_prior_draws(problem.model)

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        model, shape = problem.model, populations.shape_of(chains, draws)
        keys = jax.random.split(key)
        positions = np.asarray(populations.prior_positions(model, 0, shape, keys[0]))
        paths = jax.tree.map(
            lambda x: np.broadcast_to(np.zeros((), x.dtype), (*shape, *x.shape)),
            path_like(model, problem.rows),
        )
        known = np.zeros(site_shape(model), int)
        count = self.num_particles or (_FIRST_TWISTED if self.proposal else FIRST_PARTICLES)
        filters = Filters(model, problem.rows, known, known, count, self.proposal)
        if self.proposal:
            noise = (*shape, *problem.rows.t.shape, conditional_twisted.noise_width(model))
            paths = paths, np.broadcast_to(np.zeros((), positions.dtype), noise)

        def first() -> Sampler:
            may_grow = self.num_particles is None
            return Nested.at(problem, filters, may_grow, positions, paths, keys[1], context.mesh)

        return temper(problem, first, draws is None, context)


class Filters(eqx.Module):
    """The filters of one block: each site's rows from `known` up to `horizon` are the gain.

    Twisted filters share a `reference`, and the paths that they hold are `(states, noise)`.
    """

    model: Model
    rows: Row
    known: Int[Any, "*sites"]
    horizon: Int[Any, ""]
    num_particles: int = eqx.field(static=True)
    proposal: Literal["twisted"] | None = eqx.field(static=True, default=None)
    reference: Reference | None = None

    def estimate(self, params: Params, key: PRNGKeyArray, path: PyTree, held: Any) -> Any:
        """One filter, with `held` particles following `path`, if any, over the known rows."""

        def one_site(
            model: Model, rows: Row, key: Array, path: PyTree, known: Array, kept: Reference | None
        ) -> Trajectory | NoisyTrajectory:
            rest = self.horizon, self.num_particles, key
            num_fixed = jnp.where(jnp.arange(len(rows.t)) < known, held, 0)
            if kept is not None:
                moves, guided_rows = conditional_twisted.in_two_parts(
                    model, rows, kept, known, self.horizon
                )
                found = filter_until(moves, ConditionalRows(guided_rows, path, num_fixed), *rest)
                return NoisyTrajectory(found.path[0], found.increments, found.path[1])
            if path is None:
                return filter_until(Bootstrap(model), rows, *rest)
            return filter_until(
                ConditionalBootstrap(model), ConditionalRows(rows, path, num_fixed), *rest
            )

        by_site = dynamics.site_keys(self.model, key), path, self.known, self.reference
        drawn = dynamics.over_sites(one_site, self.model, params, self.rows, *by_site)
        # So they are tempered with the first block, and an update counts them as known.
        return with_auxiliary(self.model, params, drawn)

    def with_reference_at(self, position: Any, key: PRNGKeyArray) -> "Filters":
        """With a reference that suits a position and the horizon, if the filters are twisted."""
        if self.proposal is None:
            return self
        rows = conditional_twisted.until(self.model, self.rows, self.horizon)
        found = filter_options.twisted_reference(
            self.model, position, rows, random.keys_at(key, 2**30)
        )
        return dataclasses.replace(self, reference=to_host(found))

    def as_reference(self, trajectory: Any) -> PyTree:
        """What a filter needs in order to condition on a trajectory."""
        return trajectory.path if self.proposal is None else (trajectory.path, trajectory.noise)

    def member(self, position: Array, trajectory: Trajectory) -> Members:
        params, log_prior = self.model.space.constrain(position)
        return Members(position, log_prior, *self.split(trajectory), params, trajectory)

    def split(self, trajectory: Trajectory) -> tuple[Array, Array]:
        """The log-likelihood of the known rows, and that of the block."""
        known = jnp.arange(self.rows.t.shape[-1]) < self.known[..., None]
        return jnp.sum(trajectory.increments, where=known), jnp.sum(
            trajectory.increments, where=~known
        )

    def batch(self, count: int) -> int:
        """How many of `count` filters to run at once; a divisor, so that one program serves."""
        particles = self.num_particles * math.prod(site_shape(self.model))
        size = traits(self.model).state_size + 1
        most = hardware.at_once(_BATCH_NUMBERS) // (particles * size * self.rows.t.shape[-1])
        if hardware.is_cpu():
            most = min(most, _BATCH_PARTICLES // particles)
        return max(n for n in range(1, max(most, 1) + 1) if count % n == 0)

    def variance(
        self, positions: Any, paths: PyTree, key: PRNGKeyArray, block: bool, mesh: Mesh | None
    ) -> float:
        """The typical variance of the known rows' log-likelihood, and perhaps the block's too."""
        pair = (
            _run_filters(self, positions, paths, np.asarray(0), k, mesh)
            for k in jax.random.split(key)
        )
        first, second = (
            m.log_base + m.log_gain if block else m.log_base for m in map(to_host, pair)
        )
        with np.errstate(invalid="ignore"):
            gaps = np.where(np.isfinite(first - second), np.abs(first - second), np.inf)
        # The median gap between two normal draws is 0.954 sd.
        return float(np.median(gaps) / 0.954) ** 2

    def sized(
        self, may_grow: bool, positions: Any, paths: PyTree, key: PRNGKeyArray, mesh: Mesh | None
    ) -> tuple["Filters", float]:
        """With enough particles for the horizon, judged on the known rows; and their variance."""
        filters, known = self, int(np.max(self.known))
        for each in jax.random.split(key, 3 if known else 0):
            variance = (
                filters.variance(positions, paths, each, False, mesh) * int(self.horizon) / known
            )
            if not may_grow or variance <= _GROW_ABOVE or filters.num_particles >= _MOST_PARTICLES:
                return filters, variance
            more = min(filters.enough(min(variance, 8)), _MOST_PARTICLES)
            filters = dataclasses.replace(filters, num_particles=more)
        return filters, math.nan

    def enough(self, variance: float) -> int:
        """The number of particles that would bring `variance` down to 1."""
        return 2 ** math.ceil(math.log2(self.num_particles * variance))

    def run_filters(
        self, positions: Any, paths: PyTree, held: int, key: PRNGKeyArray, mesh: Mesh | None
    ) -> Members:
        """A filter for each of `(runs, draws)` positions and paths."""
        return populations.in_batches(
            lambda batch, key: _run_filters(self, *batch, np.asarray(held), key, mesh),
            (positions, paths),
            key,
        )


@dataclasses.dataclass(kw_only=True)
class Nested(Sampler):
    """Takes draws that suit the known rows through the rest of the table.

    Its evidence is that of the new rows, given the known ones.
    """

    filters: Filters
    may_grow: bool
    later_horizons: tuple[int, ...]
    variance: float
    scale: float
    independent_share: float = 0.5

    @classmethod
    def at(
        cls,
        problem: Problem,
        filters: Filters,
        may_grow: bool,
        positions: Any,
        paths: PyTree,
        key: PRNGKeyArray,
        mesh: Mesh | None,
    ) -> "Nested":
        """The sampler at `(runs, draws)` positions and paths, facing its first block."""
        horizons, keys = [len(problem.data)], jax.random.split(key, 3)
        while math.ceil(horizons[0] / 2) > max(np.max(filters.known), _FIRST_ROWS / 2):
            horizons.insert(0, math.ceil(horizons[0] / 2))
        filters = dataclasses.replace(filters, horizon=np.asarray(horizons[0]))
        some_positions, some_paths = populations.one_batch((positions, paths))
        filters = filters.with_reference_at(np.median(some_positions, axis=0), keys[0])
        filters, variance = filters.sized(may_grow, some_positions, some_paths, keys[0], mesh)
        return cls.of(
            filters.run_filters(positions, paths, 1, keys[1], mesh),
            keys[2],
            filters=filters,
            may_grow=may_grow,
            later_horizons=tuple(horizons[1:]),
            variance=variance,
            scale=_best_scale(problem.model),
        )

    def advance(self, problem: Problem, open_ended: bool, mesh: Mesh | None) -> None:
        # Filters are tuned and sized on the host, between resampling and moving, so a stage
        # cannot be one call of `tempering.step`.
        is_tempering = self.power < 1
        if is_tempering:
            try:
                self.raise_power()
            except Extinct:
                raise impossible(problem, self.members.trajectory.increments) from None
        if is_tempering and self.power == 1:
            ancestors, self.block_began = self.next_block(mesh), self.stages
        else:
            ancestors = self.ancestors()
        self.move(ancestors, self.next_repeats(open_ended), mesh)

    def next_block(self, mesh: Mesh | None) -> Members:
        """Ancestors, each with a new filter that reaches the next horizon, if there is one."""
        filters, horizon = self.filters, self.filters.horizon
        if self.later_horizons:
            horizon, self.later_horizons = self.later_horizons[0], self.later_horizons[1:]
            self.power = 0.0
        known = np.full(np.shape(filters.known), filters.horizon)
        filters = dataclasses.replace(filters, known=known, horizon=np.asarray(horizon))
        old, key, self.variance = self.ancestors(), self.next_key(), math.nan
        best = np.argmax(old.log_prior + old.log_base + old.log_gain)
        filters = filters.with_reference_at(old.position[best], key)
        starts = old.position, filters.as_reference(old.trajectory)
        if not self.stages or self.acceptance <= _LOW_ACCEPTANCE:
            filters, self.variance = filters.sized(self.may_grow, *starts, key, mesh)
        self.filters = filters
        return to_host(_run_filters(filters, *starts, np.asarray(1), self.next_key(), mesh))

    def move(self, ancestors: Members, repeats: int, mesh: Mesh | None) -> None:
        """Replace the particles by chains from `ancestors`, at the present power."""
        size, best = self.filters.model.space.size, _best_scale(self.filters.model)
        mean, factor, _ = self.moments(size)
        shares: Any = map(np.asarray, (self.scale, self.independent_share))
        proposal = Proposal(mean, factor, *shares)
        settings = (*map(np.asarray, (self.power, repeats)), populations.chain_length(self.draws))
        chains, (accepted, independent) = to_host(
            _move(self.filters, ancestors, proposal, *settings, self.next_key(), mesh)
        )
        walking, jumping = (
            (np.sum(accepted & among) + 0.5) / (among.sum() + 5)
            for among in (~independent, independent)
        )
        self.replace(chains, float(accepted.mean()))
        self.scale = np.clip(self.scale * math.sqrt(walking / 0.15), 0.1 * best, best)
        self.independent_share = np.clip(jumping * size / (jumping * size + walking), 0.1, 0.8)

    def review(self) -> tuple[dict[str, Any], tuple[str, ...]]:
        settings = {"num_particles": self.filters.num_particles}
        if not self.variance > _WARN_ABOVE:
            return settings, ()
        enough = self.filters.enough(min(self.variance, 1e3))
        twist = f", {Option('proposal', 'twisted')}" if self.filters.proposal else ""
        return settings, (
            Message(
                f"With {self.filters.num_particles} state particles the log-likelihood estimate "
                f"has a variance of {self.variance:.3g}, so the moves stick; it should be near 1. "
                f"Fit with method=ssm.SMC2(num_particles={enough}{twist}), or by gradients.",
                kind="noisy likelihood",
            ),
        )


def _best_scale(model: Model) -> float:
    return 2.38 / math.sqrt(max(model.space.size, 1))


def impossible(problem: Problem, increments: Any) -> Extinct:
    """The error that names the datum at which the last of `(runs, draws)` filters died."""
    increments = pooled(increments)
    possible = np.logical_and.accumulate(np.isfinite(increments), axis=-1)
    best = increments[possible.reshape(len(possible), -1).sum(axis=1).argmax()]
    return Extinct(
        numerical_failures.at(problem)
        or f"For every particle the data are impossible {failure_place(problem, best)}. Check that "
        "value, or widen the model's errors, priors or initial distribution."
    )


class _Chain(NamedTuple):
    position: Members


@jit
def _run_filters(
    filters: Filters, positions: Array, paths: PyTree, held: Array, key: Array, mesh: Mesh | None
) -> Members:
    def one(inputs: tuple) -> Members:
        position, path, key = inputs
        params = filters.model.space.constrain(position)[0]
        return filters.member(position, filters.estimate(params, key, path, held))

    def block(*inputs: PyTree) -> Members:
        return jax.lax.map(one, inputs, batch_size=filters.batch(len(inputs[0])))

    return in_blocks(block, mesh)(positions, paths, random.keys_at(key, jnp.arange(len(positions))))


@jit
def _move(
    filters: Filters,
    ancestors: Members,
    proposal: Proposal,
    power: Array,
    repeats: Array,
    length: int,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> tuple[Members, tuple[Array, Array]]:
    def tempered(trajectory: Trajectory) -> Array:
        base, gain = filters.split(trajectory)
        return base + jnp.where(power > 0, power * gain, 0.0)

    def estimate(params: Params, key: PRNGKeyArray) -> Trajectory:
        trajectory = filters.estimate(params, key, None, 0)
        return Trajectory(trajectory, tempered(trajectory))

    def step(key: PRNGKeyArray, chain: _Chain) -> tuple[_Chain, tuple[Array, Array]]:
        def once(i: Array, carry: tuple) -> tuple:
            point, record = metropolis(
                filters.model, proposal, estimate, random.keys_at(key, i), carry[0], is_whole=True
            )
            return point, (record["accepted"], record["independent"])

        old = chain.position
        point = Point(
            old.position, old.params, old.log_prior, tempered(old.trajectory), old.trajectory
        )
        point, notes = jax.lax.fori_loop(0, repeats, once, (point, (False, False)))
        return _Chain(filters.member(point.position, point.path)), notes

    return populations.waste_free(_Chain, step, key, ancestors, length, mesh, filters.batch)
