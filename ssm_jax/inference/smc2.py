"""SMC^2: parameter particles, each with its own particle filter."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import require_count
from ssm_jax.filters.bootstrap import Bootstrap
from ssm_jax.filters.genealogy import Trajectory
from ssm_jax.filters.particle import failure_place
from ssm_jax.inference import population as populations
from ssm_jax.inference.fit import pooled
from ssm_jax.inference.job import Job
from ssm_jax.inference.method import Method
from ssm_jax.inference.population import Extinct, Members, Population
from ssm_jax.inference.proposal import Proposal
from ssm_jax.inference.pseudo_marginal import Point, metropolis
from ssm_jax.inference.retrace import Held, Retracing, filter_until
from ssm_jax.inference.sample import Sample
from ssm_jax.inference.target import path_like, site_shape
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit
from ssm_jax.progress import Progress

FIRST_PARTICLES, _MOST_PARTICLES = 64, 2**12
_FIRST_ROWS = 4
_LOW_ACCEPTANCE, _GROW_ABOVE, _WARN_ABOVE = 0.3, 1.5, 3.0
# What one batch of filters may hold: particles at a row, for the cache, and numbers in all.
_BATCH_PARTICLES, _BATCH_NUMBERS = 2**14, 2**25


class SMC2(Method):
    """SMC^2 (Chopin, Jacob & Papaspiliopoulos 2013), which also estimates the evidence.

    It needs only a simulator of the process. Rows are taken in by blocks that double in length,
    and each block's estimated likelihood is tempered in (Duan & Fulop 2015), so vague priors and
    surprising rows do not collapse the weights. Moves are waste-free PMMH. Each of the fit's chains
    is an independent run of `draws` parameter particles.

    Args:
        num_particles: The size of each filter. By default it starts at 64, and grows, up to 4,096,
            when acceptance falls and the likelihood's estimate is to blame.
    """

    name: ClassVar[str] = "smc2"

    num_particles: int | None = None

    def __check_init__(self) -> None:
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)

    def obstacle(self, problem: Problem) -> str | None:
        return populations.why_no_prior_draws(problem.model)

    def run(
        self, problem: Problem, draws: int | None, chains: int | None, key: PRNGKeyArray, job: Job
    ) -> Sample:
        model, shape = problem.model, populations.shape_of(chains, draws)
        keys = jax.random.split(key)
        positions = np.asarray(populations.prior_positions(model, 0, shape, keys[0]))
        paths = jax.tree.map(
            lambda x: np.broadcast_to(np.zeros((), x.dtype), (*shape, *x.shape)),
            path_like(model, problem.rows),
        )
        known = np.zeros(site_shape(model), int)
        filters = Filters(model, problem.rows, known, known, self.num_particles or FIRST_PARTICLES)
        sampler = Sampler(problem, filters, may_grow=self.num_particles is None)
        return sampler.run(positions, paths, draws is None, keys[1], job.progress)


class Filters(eqx.Module):
    """The filters of one block: each site's rows from `known` up to `horizon` are the gain."""

    model: Model
    rows: Row
    known: Int[Any, "*sites"]
    horizon: Int[Any, ""]
    num_particles: int = eqx.field(static=True)

    def estimate(self, params: Params, key: PRNGKeyArray, path: PyTree, held: Any) -> Trajectory:
        """One filter, with `held` particles following `path`, if any, over the known rows."""

        def one_site(model: Model, rows: Row, key: Array, path: PyTree, known: Array) -> Trajectory:
            if path is None:
                return filter_until(Bootstrap(model), rows, self.horizon, self.num_particles, key)
            both = Held(rows, path, jnp.where(jnp.arange(len(rows.t)) < known, held, 0))
            return filter_until(Retracing(model), both, self.horizon, self.num_particles, key)

        keys = dynamics.site_keys(self.model, key)
        return dynamics.over_sites(one_site, self.model, params, self.rows, keys, path, self.known)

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
        size = sum(leaf.size for leaf in jax.tree.leaves(traits(self.model).state)) + 1
        most = _BATCH_NUMBERS // (particles * size * self.rows.t.shape[-1])
        if jax.default_backend() == "cpu":
            most = min(most, _BATCH_PARTICLES // particles)
        return max(n for n in range(1, max(most, 1) + 1) if count % n == 0)

    def variance(self, positions: Any, paths: PyTree, key: PRNGKeyArray, block: bool) -> float:
        """The typical variance of the known rows' log-likelihood, and perhaps the block's too."""
        pair = (_retrace(self, positions, paths, np.asarray(0), k) for k in jax.random.split(key))
        first, second = (np.asarray(m.log_base + m.log_gain if block else m.log_base) for m in pair)
        with np.errstate(invalid="ignore"):
            gaps = np.where(np.isfinite(first - second), np.abs(first - second), np.inf)
        # The median gap between two normal draws is 0.954 sd.
        return float(np.median(gaps) / 0.954) ** 2

    def retraced(self, positions: Any, paths: PyTree, held: int, key: PRNGKeyArray) -> Members:
        """A filter for each of `(runs, draws)` positions and paths."""
        return populations.in_batches(
            lambda batch, key: _retrace(self, *batch, np.asarray(held), key),
            (positions, paths),
            key,
        )


class Sampler:
    """Takes draws that suit the known rows through the rest of the table."""

    def __init__(self, problem: Problem, filters: Filters, may_grow: bool) -> None:
        self.problem, self.filters, self.may_grow = problem, filters, may_grow
        size = max(problem.model.space.size, 1)
        self.scale = self.best_scale = 2.38 / math.sqrt(size)
        self.independent_share, self.acceptance, self.variance = 0.5, 0.0, math.nan

    def run(
        self, positions: Any, paths: PyTree, open_ended: bool, key: PRNGKeyArray, progress: Progress
    ) -> Sample:
        """The evidence of the result is that of the rows taken in, given the known ones."""
        horizons, keys = [len(self.problem.data)], jax.random.split(key, 3)
        while math.ceil(horizons[0] / 2) > max(np.max(self.filters.known), _FIRST_ROWS / 2):
            horizons.insert(0, math.ceil(horizons[0] / 2))
        progress.begin("Compiling, then stages", None)
        self._look_to(horizons[0], *populations.one_batch((positions, paths)), keys[0])
        members = self.filters.retraced(positions, paths, 1, keys[1])
        self.population = population = Population(members, keys[2], progress)
        for later in horizons[1:]:
            self._temper()
            self._move(self._next_block(later), 0.0)
        self._temper()
        sample = population.finish(
            self.problem,
            self._next_block(horizons[-1]),
            lambda ancestors, repeats: self._move(ancestors, 1.0, repeats),
            open_ended,
        )
        settings = {"num_particles": self.filters.num_particles}
        return dataclasses.replace(sample, settings=sample.settings | settings, doubts=self._doubts)

    @property
    def _doubts(self) -> tuple[str, ...]:
        if not self.variance > _WARN_ABOVE:
            return ()
        return (
            f"With {self.filters.num_particles} state particles the log-likelihood estimate has a "
            f"variance of {self.variance:.3g}, so the moves stick; it should be near 1. Fit with "
            f"method=ssm.SMC2(num_particles={self._enough(1e3)}), or by gradients.",
        )

    def _enough(self, most_growth: float) -> int:
        growth = min(self.variance, most_growth)
        return 2 ** math.ceil(math.log2(self.filters.num_particles * growth))

    def _temper(self) -> None:
        try:
            self.population.temper(self._move)
        except Extinct:
            raise impossible(self.problem, self.population.members.trajectory.increments) from None

    def _next_block(self, horizon: int) -> Members:
        """Ancestors, each with a new filter that reaches `horizon`."""
        known = np.full(np.shape(self.filters.known), self.filters.horizon)
        self.filters = dataclasses.replace(self.filters, known=known)
        old, next_key = self.population.ancestors(), self.population.next_key
        self._look_to(horizon, old.position, old.trajectory.path, next_key())
        return _retrace(self.filters, old.position, old.trajectory.path, np.asarray(1), next_key())

    def _look_to(self, horizon: int, positions: Any, paths: PyTree, key: PRNGKeyArray) -> None:
        """Set the horizon, and enough state particles for it, judged on the known rows."""
        self.filters = dataclasses.replace(self.filters, horizon=np.asarray(horizon))
        known, self.variance = int(np.max(self.filters.known)), math.nan
        if not known or self.acceptance > _LOW_ACCEPTANCE:
            return
        for each in jax.random.split(key, 3):
            self.variance = self.filters.variance(positions, paths, each, False) * horizon / known
            count = self.filters.num_particles
            if not self.may_grow or self.variance <= _GROW_ABOVE or count >= _MOST_PARTICLES:
                return
            more, self.variance = min(self._enough(8), _MOST_PARTICLES), math.nan
            self.filters = dataclasses.replace(self.filters, num_particles=more)

    def _move(self, ancestors: Members, power: float, repeats: int = 1) -> None:
        population, size = self.population, self.problem.model.space.size
        mean, factor, _ = population.moments(size)
        proposal = Proposal(mean, factor, *map(np.asarray, (self.scale, self.independent_share)))
        settings = (*map(np.asarray, (power, repeats)), population.chain_length)
        chains, notes = _move(self.filters, ancestors, proposal, *settings, population.next_key())
        accepted, independent = map(np.asarray, notes)
        walking, jumping = (
            (np.sum(accepted & among) + 0.5) / (among.sum() + 5)
            for among in (~independent, independent)
        )
        self.acceptance = float(accepted.mean())
        population.replace(chains, self.acceptance)
        self.scale = np.clip(
            self.scale * math.sqrt(walking / 0.15), 0.1 * self.best_scale, self.best_scale
        )
        self.independent_share = np.clip(jumping * size / (jumping * size + walking), 0.1, 0.8)


def impossible(problem: Problem, increments: Any) -> Extinct:
    """The error that names the datum at which the last of `(runs, draws)` filters died."""
    increments = pooled(increments)
    possible = np.logical_and.accumulate(np.isfinite(increments), axis=-1)
    best = increments[possible.reshape(len(possible), -1).sum(axis=1).argmax()]
    return Extinct(
        f"For every particle the data are impossible {failure_place(problem, best)}. Check that "
        "value, or widen the model's errors, priors or initial distribution."
    )


class _Chain(NamedTuple):
    position: Members


@jit
def _retrace(filters: Filters, positions: Array, paths: PyTree, held: Array, key: Array) -> Members:
    def one(inputs: tuple) -> Members:
        position, path, key = inputs
        params = filters.model.space.constrain(position)[0]
        return filters.member(position, filters.estimate(params, key, path, held))

    inputs = positions, paths, random.keys_at(key, jnp.arange(len(positions)))
    return jax.lax.map(one, inputs, batch_size=filters.batch(len(positions)))


@jit
def _move(
    filters: Filters,
    ancestors: Members,
    proposal: Proposal,
    power: Array,
    repeats: Array,
    length: int,
    key: PRNGKeyArray,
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
                filters.model, proposal, estimate, random.keys_at(key, i), carry[0]
            )
            return point, (record["accepted"], record["independent"])

        old = chain.position
        point = Point(
            old.position, old.params, old.log_prior, tempered(old.trajectory), old.trajectory
        )
        point, notes = jax.lax.fori_loop(0, repeats, once, (point, (False, False)))
        return _Chain(filters.member(point.position, point.path)), notes

    batch = filters.batch(len(ancestors.position))
    return populations.waste_free(_Chain, step, key, ancestors, length, batch)
