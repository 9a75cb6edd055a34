"""`ssm.SMC2`: runs the kernel of SMC^2 stage by stage, and tunes its filters and moves between."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssm_jax import samplers
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import Message, require_count
from ssm_jax.filters import filter_options, numerical_failures
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle import conditional_twisted, rao_blackwell
from ssm_jax.filters.particle.resampling import Resampler, as_resampler, systematic
from ssm_jax.filters.particle_filter import failure_place
from ssm_jax.fitting.methods import filter_choice
from ssm_jax.fitting.methods import smc_population as populations
from ssm_jax.fitting.methods.filter_choice import particles_for
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.method import Method, why_no_prior_draws
from ssm_jax.fitting.methods.smc_driver import Sampler, temper
from ssm_jax.fitting.methods.smc_population import Extinct
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import jit
from ssm_jax.numerics.mesh import to_host
from ssm_jax.samplers import ModelTarget, Proposal, SMC2State
from ssm_jax.samplers.particle.proposal import best_scale
from ssm_jax.samplers.particle.smc_squared import Filters, SMC2Info, next_horizon
from ssm_jax.samplers.particle.targets import TwistedTarget
from ssm_jax.samplers.waste_free import Members
from ssm_jax.storage.draws import Sample, pooled

FIRST_PARTICLES, _FIRST_TWISTED, _MOST_PARTICLES = 64, 16, 2**12
_LOW_ACCEPTANCE, _GROW_ABOVE, _WARN_ABOVE = 0.3, 1.5, 3.0
# What one batch of filters may hold: particles at a row, for the cache, and numbers in all.
_BATCH_PARTICLES, _BATCH_NUMBERS = 2**14, 2**25


class SMC2(Method):
    """SMC^2 (Chopin, Jacob & Papaspiliopoulos 2013), which also estimates the evidence.

    It needs only a simulator of the process. Rows are assimilated in blocks that double in length,
    and each block's estimated likelihood is tempered in (Duan & Fulop 2015), so vague priors and
    surprising rows do not collapse the weights. Moves are waste-free PMMH. Each of the fit's chains
    is an independent run of `draws` parameter particles. The kernel is `samplers.smc2`.

    Args:
        num_particles: The size of each filter; by default 64. A bootstrap or twisted filter with
            systematic resampling then grows, up to 4,096, when acceptance falls and the
            likelihood's estimate is to blame.
        proposal: For the states, as in `ssm.particle_filter`; by default the bootstrap filter.
            `"twisted"` (Guarniero, Johansen & Lee 2017) starts at 16 particles, needs a step that
            is a smooth function of normal noise, and resamples systematically.
        resampler: As in `ssm.particle_filter`.
        feynman_kac: In place of a proposal, a function from the model, at fixed parameters and one
            site, to your own `filters.FeynmanKac`.
    """

    name: ClassVar[str] = "smc2"

    num_particles: int | None = None
    proposal: Any = None
    resampler: str | Resampler = "systematic"
    feynman_kac: filter_choice.Build = None

    def __check_init__(self) -> None:
        names = "twisted", rao_blackwell.NAME, "auto"
        filter_choice.require_valid(self.proposal, self.feynman_kac, *names)
        if as_resampler(self.resampler) is not systematic and self.proposal == "twisted":
            raise ValueError('In SMC2, proposal="twisted" takes only the systematic resampler.')
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)

    def obstacle(self, problem: Problem) -> str | None:
        return filter_choice.obstacle(self.proposal, problem) or why_no_prior_draws(problem.model)

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        shape, keys = populations.shape_of(chains, draws), jax.random.split(key)

        def first() -> Sampler:
            positions = np.asarray(populations.prior_positions(problem.model, 0, shape, keys[0]))
            known = np.zeros(problem.rows.t.shape[:-1], int)
            start = problem.rows, known, (positions, None)
            return Nested.at(self, problem, *start, keys[1], context.mesh)

        return temper(self, problem, first, draws is None, context)

    def example(self, problem: Problem) -> tuple[PyTree, Any]:
        model, rows, key = problem.model, problem.rows, random.as_key(0)
        known, position = np.zeros(rows.t.shape[:-1], int), jnp.zeros(model.space.size)
        block = Block(rows, known, np.asarray(1), 2)
        return None, block.filters(self, model).run(key, position)


class Block(NamedTuple):
    """What a checkpoint keeps of `Filters`. Only twisted ones have a `reference` path."""

    rows: Row
    known: Int[Any, "*sites"]
    horizon: Int[Any, ""]
    num_particles: int
    reference: Reference | None = None

    def filters(self, method: SMC2, model: Model) -> Filters:
        target = ModelTarget(self.rows, model)
        if method.proposal == "twisted":
            target = TwistedTarget(self.rows, model, reference=self.reference)
        else:
            target = filter_choice.chosen(target, method.proposal, method.feynman_kac)
        return Filters(
            target, self.known, self.horizon, self.num_particles, as_resampler(method.resampler)
        )

    def tuned(self, method: SMC2, model: Model, position: Any, key: PRNGKeyArray) -> "Block":
        """With a reference that suits a position and the horizon, if the filters are twisted."""
        if method.proposal != "twisted":
            return self
        rows = conditional_twisted.until(model, self.rows, self.horizon)
        found = filter_options.twisted_reference(model, position, rows, random.keys_at(key, 2**30))
        return self._replace(reference=to_host(found))

    def sized(
        self, method: SMC2, model: Model, starts: tuple, key: PRNGKeyArray, mesh: Mesh | None
    ) -> tuple["Block", float]:
        """With enough particles for the horizon, judged on the known rows; and their variance."""
        block, known = self, int(np.max(self.known))
        for each in jax.random.split(key, 3 if known else 0):
            filters, count = block.filters(method, model), block.num_particles
            found = variance(filters, starts, each, False, mesh) * int(self.horizon) / known
            may_grow = method.num_particles is None and filters.can_condition
            if not may_grow or found <= _GROW_ABOVE or count >= _MOST_PARTICLES:
                return block, found
            more = min(particles_for(count, min(found, 8)), _MOST_PARTICLES)
            block = block._replace(num_particles=more)
        return block, math.nan


@dataclasses.dataclass(kw_only=True)
class Nested(Sampler):
    """Takes draws that suit the known rows through the rest of the table.

    Its evidence is that of the new rows, given the known ones.
    """

    block: Block
    length: int
    began_with_paths: bool
    variance: float
    scale: float
    independent_share: float = 0.5

    @classmethod
    def at(
        cls,
        method: SMC2,
        problem: Problem,
        rows: Row,
        known: Int[np.ndarray, "*sites"],
        starts: tuple[Any, PyTree],
        key: PRNGKeyArray,
        mesh: Mesh | None,
    ) -> "Nested":
        """At `(runs, draws)` positions and any paths over `rows`, weighted by its first stage."""
        model, length, keys = problem.model, len(problem.data), jax.random.split(key, 3)
        first = _FIRST_TWISTED if method.proposal == "twisted" else FIRST_PARTICLES
        horizon = np.asarray(next_horizon(np.max(known), length, np))
        block, some = (
            Block(rows, known, horizon, method.num_particles or first),
            populations.one_batch(starts),
        )
        block = block.tuned(method, model, np.median(some[0], axis=0), keys[0])
        block, found = block.sized(method, model, some, keys[0], mesh)
        draws = starts[0].shape[1]
        starts = trees.take(starts, np.s_[:, np.arange(populations.size_after_move(draws)) % draws])
        sampler = cls.of(
            run_filters(block.filters(method, model), *starts, 1, keys[1], mesh),
            keys[2],
            draws=draws,
            block=block,
            length=length,
            began_with_paths=starts[1] is not None,
            variance=found,
            scale=best_scale(model.space.size),
        )
        with _naming_the_datum(problem, sampler):
            sampler.raise_power()
        return sampler

    @property
    def is_at_posterior(self) -> bool:
        return self.power == 1 and bool(self.block.horizon == self.length)

    def advance(self, method: Any, problem: Problem, open_ended: bool, mesh: Mesh | None) -> None:
        model, before, is_last = problem.model, self.block, self.is_at_posterior
        repeats = self.next_repeats(open_ended)
        if self.power == 1 and np.any(before.known < before.horizon):
            self.block, self.block_began = self._next_block(method, model, mesh), self.stages
        rest = (
            self.weights_within_runs(),
            self.power,
            before.known,
            before.horizon,
            self.length,
            0.0,
        )
        state = SMC2State._make([pooled(self.members), *map(np.asarray, rest)])
        numbers = map(np.asarray, (self.scale, self.independent_share, repeats))
        shape = self.runs, populations.chain_length(self.draws)
        after, info = to_host(
            _stage(
                self.block.filters(method, model), state, *numbers, *shape, self.next_key(), mesh
            )
        )
        self.replace(after.particles, float(info.accepted.mean()))
        if not is_last:
            with _naming_the_datum(problem, self):
                self.take_stage(after.weights, info.log_evidence_increment, after.power)
        self._retune_proposal(model.space.size, info.accepted, *info.notes)

    def _next_block(self, method: SMC2, model: Model, mesh: Mesh | None) -> Block:
        """The one that the kernel's next step will begin, with filters that suit it."""
        ended, old, key, self.variance = self.block, self.ancestors(), self.next_key(), math.nan
        horizon = np.asarray(next_horizon(ended.horizon, self.length, np))
        block = ended._replace(known=np.full(np.shape(ended.known), ended.horizon), horizon=horizon)
        best = np.argmax(old.log_prior + old.log_base + old.log_gain)
        block = block.tuned(method, model, old.position[best], key)
        if not self.stages or self.acceptance <= _LOW_ACCEPTANCE:
            starts = old.position, old.trajectory.path if self.began_with_paths else None
            block, self.variance = block.sized(method, model, starts, key, mesh)
        return block

    def _retune_proposal(self, size: int, accepted: Any, independent: Any) -> None:
        walking, jumping = (
            (np.sum(accepted & among) + 0.5) / (among.sum() + 5)
            for among in (~independent, independent)
        )
        best = best_scale(size)
        self.scale = np.clip(self.scale * math.sqrt(walking / 0.15), 0.1 * best, best)
        self.independent_share = np.clip(jumping * size / (jumping * size + walking), 0.1, 0.8)

    def review(self, method: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
        count = self.block.num_particles
        if not self.variance > _WARN_ABOVE:
            return {"num_particles": count}, ()
        enough = particles_for(count, min(self.variance, 1e3))
        return {"num_particles": count}, (
            Message(
                f"With {count} state particles the log-likelihood estimate has a variance of "
                f"{self.variance:.3g}, so the moves stick; it should be near 1. Fit with "
                f"method={filter_choice.with_more_particles(method, enough)}, or by gradients.",
                kind="noisy likelihood",
            ),
        )


def run_filters(
    filters: Filters, positions: Any, paths: PyTree, held: int, key: PRNGKeyArray, mesh: Mesh | None
) -> Members:
    """A filter for each of `(runs, draws)` positions and any paths."""
    return populations.in_batches(
        lambda batch, key: _run_filters(filters, *batch, np.asarray(held), key, mesh),
        (positions, paths),
        key,
    )


def variance(
    filters: Filters, starts: tuple[Any, PyTree], key: Array, block: bool, mesh: Mesh | None
) -> float:
    """The typical variance of the known rows' log-likelihood, and perhaps the block's too.

    `starts` are positions and any paths. No particle is held to those, which only let a program
    that has them serve again.
    """
    pair = (
        to_host(_run_filters(filters, *starts, np.asarray(0), each, mesh))
        for each in jax.random.split(key)
    )
    first, second = (m.log_base + m.log_gain if block else m.log_base for m in pair)
    with np.errstate(invalid="ignore"):
        gaps = np.where(np.isfinite(first - second), np.abs(first - second), np.inf)
    # The median gap between two normal draws is 0.954 sd.
    return float(np.median(gaps) / 0.954) ** 2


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


@contextlib.contextmanager
def _naming_the_datum(problem: Problem, sampler: Nested) -> Iterator[None]:
    try:
        yield
    except Extinct:
        raise impossible(problem, sampler.members.trajectory.increments) from None


def _batch_size(filters: Filters) -> int:
    """The most filters to run at once."""
    target: Any = filters.target
    particles = filters.num_particles * math.prod(target.shape[:-1])
    numbers = particles * (traits(target.model).state_size + 1) * target.shape[-1]
    most = hardware.at_once(_BATCH_NUMBERS) // numbers
    return max(min(most, _BATCH_PARTICLES // particles) if hardware.is_cpu() else most, 1)


@jit
def _run_filters(
    filters: Filters, positions: Array, paths: PyTree, held: Array, key: Array, mesh: Mesh | None
) -> Members:
    return filters.run_each(key, positions, paths, held, _batch_size(filters), mesh)


@jit
def _stage(
    filters: Filters,
    state: SMC2State,
    scale: Array,
    independent_share: Array,
    repeats: Array,
    runs: int,
    chain_length: int,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> tuple[SMC2State, SMC2Info]:
    def proposal(positions: Array, weights: Array) -> Proposal:
        fitted = Proposal.fitted(positions, weights)
        return fitted._replace(scale=scale, independent_share=independent_share)

    kernel = samplers.smc2(
        filters.target,
        filters.num_particles,
        proposal=proposal,
        resampler=filters.resampler,
        chain_length=chain_length,
        num_moves=repeats,
        runs=runs,
        batch_size=_batch_size(filters),
        mesh=mesh,
    )
    return kernel.step(key, state)
