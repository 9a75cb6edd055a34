"""Iterated filtering (IF2), which maximises the likelihood of any model that can be simulated."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import softmax

from ssm_jax.core import dynamics, laws
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError, require_count, suggest
from ssm_jax.filters import filter_options
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.path_proposal import Guide, Reference
from ssm_jax.filters.gaussian.tail_inflation import log_look_ahead
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap, row_noise, with_observations
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, ParticleFilter
from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.filters.particle.twisted import GuidedRows
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.coordinates import Points, Vector
from ssm_jax.maximum_likelihood.curvature import scales_at
from ssm_jax.maximum_likelihood.estimator import (
    Estimator,
    SearchResult,
    Task,
    Trace,
    best_start,
    polyak_average,
)
from ssm_jax.maximum_likelihood.point_estimate import Outcome, is_interior_maximum
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit, jit_unoptimised
from ssm_jax.numerics.jaxprs import dependence

Swarm = Float[Array, "particles size"]
# A parameter's walk over the first pass: in standard errors, and at most in log or logit.
_FIRST_WALK, _WIDEST_BOUNDED = 10.0, 1.0
# The sd of a pass's log-likelihood that makes a search noisy, and the passes then measured as one.
_NOISY_SD, _BLOCK = 0.5, 5
_MOST_RESTARTS = 4


class IF2(Estimator):
    """Iterated filtering (Ionides, Nguyen, Atchadé, Stoev & King 2015). It needs only a simulator.

    Each particle carries its own parameters, which take a random walk from row to row. The filter
    is run again and again with shorter steps, and the swarm closes in on the maximum. A parameter
    that only `initial` reads takes a whole pass's walk at the first row. Sites are filtered in
    turn, and a site's own parameters are resampled only by its own data. Auxiliary data weigh the
    swarm at the end of each pass.

    Args:
        num_particles: The size of each start's swarm.
        iterations: Passes through the data. The estimate is the swarm's mean over the last fifth,
            or, where the filter is noisy, over the passes whose means have a high likelihood.
            Finding those takes a fifth more passes.
        perturbation: The sd of one row's step in the first pass, on the unconstrained scale: one
            number, or numbers by name. By default it follows from the likelihood's curvature, and
            so does not depend on a parameter's units. The curvature is measured at the best start,
            and again after a fifth of the passes.
        cooling: The share of that sd which is left in the last pass. It falls geometrically.
        proposal: `"twisted"` to move and resample by a normal approximation of the whole path,
            which is made at the swarm's mean before each pass. It suits precise observations, and
            needs a step that is a smooth function of normal noise. By default, the plain step.
    """

    name: ClassVar[str] = "if2"

    num_particles: int = 1000
    iterations: int = 100
    perturbation: float | Mapping[str, float] | None = None
    cooling: float = 0.03
    proposal: Literal["twisted"] | None = None

    def __check_init__(self) -> None:
        filter_options.require_proposal(self.proposal)
        require_count("num_particles", self.num_particles, least=2)
        require_count("iterations", self.iterations)
        if not 0 < self.cooling <= 1:
            raise ValueError(f"cooling must be in (0, 1], not {self.cooling}.")
        given = self.perturbation
        for sd in given.values() if isinstance(given, Mapping) else [given]:
            if sd is not None and not 0 < sd < math.inf:
                raise ValueError(f"A perturbation must be a positive number, not {sd}.")

    def obstacle(self, problem: Problem, surface: Surface) -> str | None:
        return filter_options.obstacle(self.proposal, problem.traits)

    def maximise(
        self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext
    ) -> SearchResult:
        problem, sd = task.problem, self._first_steps(task) * task.free
        at_start = np.isin(task.coordinates.parameters, initial_only(problem.model, problem.rows))
        by_row = np.stack([np.where(at_start, math.sqrt(len(problem.data)), 1), ~at_start])
        fixed = trees.on_device((problem.model, problem.rows, task.coordinates.sites))
        swarms = np.repeat(starts[:, None], self.num_particles, axis=1)
        kept = None
        if self.proposal:
            own = random.keys_at(key, self.iterations + 1)
            found = [
                filter_options.twisted_reference(problem.model, x, problem.rows, own)
                for x in starts
            ]
            kept = jax.tree.map(lambda *parts: np.stack(parts), *found)
        shares = np.geomspace(1, self.cooling, self.iterations)

        def one_pass(number: int, state: tuple) -> tuple:
            swarms, kept, sd, records = state
            steps = shares[number] * sd * by_row
            swarms, kept, record = _pass(*fixed, swarms, kept, steps, key, np.asarray(number))
            records = [*records, jax.device_get(record)]
            if number + 1 == self.iterations // 5 and self._needs_scales_again(task):
                # A poor start exaggerates the curvature, and short steps would freeze the swarm.
                means, logliks = records[-1]
                best = np.asarray(means[np.nan_to_num(logliks, nan=-np.inf).argmax()], float)
                key_scales = random.keys_at(key, self.iterations)
                scales = scales_at(task.surface, task.coordinates, best, key_scales)
                sd = np.fmax(sd, self._first_steps(task._replace(scales=scales)))
            return swarms, kept, sd, records

        first: tuple = swarms, kept, sd, []
        _, kept, sd, records = context.repeat(
            "Iterated filtering", self.iterations, one_pass, first
        )

        def unperturbed(points: Points, number: int) -> Vector:
            context.progress.reach("Finding the best passes", number, self.iterations // _BLOCK)
            swarms = np.repeat(points[:, None], self.num_particles, axis=1)
            unused = np.asarray(self.iterations + 2 + number)
            return np.asarray(_pass(*fixed, swarms, kept, 0.0 * by_row, key, unused)[2][1], float)

        trace = Trace(*(np.stack(part, axis=1) for part in zip(*records, strict=True)))
        settings = {
            "iterations": self.iterations,
            "perturbation": dict(zip(task.coordinates.names, sd.tolist(), strict=True)),
        }
        return SearchResult(averaged(trace, unperturbed), trace, settings=settings)

    def restart_while_gaining(
        self,
        task: Task,
        best: Outcome,
        run: Callable[[Task, Points, list[PRNGKeyArray]], Outcome],
        keys: list[PRNGKeyArray],
    ) -> Outcome:
        """`run` a search of the default length again from its ends, for as long as that gains.

        The steps are sized at the start and then cool, so from a poor start the swarm freezes
        before it reaches the maximum.
        """
        if self.iterations != IF2.iterations or task.surface.is_exact:
            return best
        for number in range(_MOST_RESTARTS):
            if is_interior_maximum(best.estimate):
                break
            own = [random.keys_at(key, 2**20 + number) for key in keys]
            # Near a boundary the likelihood is flat, and would lead nowhere.
            ends = np.where(best.estimate.boundaries, task.coordinates.centre, best.search.ends)
            highest = best_start(task.problem, task.surface, ends, own[1])
            scales = scales_at(task.surface, task.coordinates, highest, own[2])
            again, before = run(task._replace(scales=scales), ends, own), best.estimate.likelihood
            if not again.estimate.likelihood.value > before.value + 2 * before.se:
                break
            best = again
        return best

    def _needs_scales_again(self, task: Task) -> bool:
        # L-BFGS finishes an exact search, and a profile's scales were measured at the maximum.
        by_default = self.perturbation is None or isinstance(self.perturbation, Mapping)
        return by_default and not task.surface.is_exact and bool(task.free.all())

    def _first_steps(self, task: Task) -> Vector:
        names, given = task.coordinates.parameters, self.perturbation
        walk = _FIRST_WALK * task.scales
        walk = np.where(task.coordinates.bounded, np.minimum(walk, _WIDEST_BOUNDED), walk)
        rows = np.where(
            task.coordinates.sites < 0, task.problem.rows.t.size, len(task.problem.data)
        )
        if not isinstance(given, Mapping):
            given = {} if given is None else dict.fromkeys(names, given)
        for name in given.keys() - set(names):
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, set(names))}")
        defaults = walk / np.sqrt(rows)
        return np.array([given.get(name, sd) for name, sd in zip(names, defaults, strict=True)])


def averaged(trace: Trace, measure: Callable[[Points, int], Vector]) -> Points:
    """Each start's mean over the last fifth of the passes, or its best ones if the filter is noisy.

    A noisy log-likelihood means that few lineages survive a pass. The swarm then drifts about the
    maximum, and cooling freezes it wherever it happens to be. So the mean of each block of passes
    is weighed by `exp(log-likelihood / sd)`: blocks that only noise could tell apart count about
    alike. `measure(points, number)` gives a log-likelihood for each start. The trace's own will not
    do, since a perturbed parameter can stand in for process noise.
    """
    ends, (starts, passes, size) = polyak_average(trace.positions), trace.positions.shape
    if (fifth := passes // 5) < 3:
        return ends
    with np.errstate(invalid="ignore"):
        noise = np.diff(trace.log_likelihoods[:, -fifth:]).std(axis=1) / math.sqrt(2)
    if not (noise > _NOISY_SD).any():
        return ends
    blocks = trace.positions[:, passes % _BLOCK :].reshape(starts, -1, _BLOCK, size)
    means = blocks.mean(axis=2, dtype=float)
    logliks = np.column_stack([measure(means[:, i], i) for i in range(means.shape[1])])
    possible = np.isfinite(logliks)
    for start in np.flatnonzero((noise > 0) & possible.any(axis=1)):
        weights = softmax(logliks[start, possible[start]] / noise[start])
        ends[start] = weights @ means[start, possible[start]]
    return ends


def _at_site(model: Model, params: Params, site: Array | int) -> Model:
    axes = model.space.site_axes
    model = model.at_site(jax.tree.map(lambda leaf: jnp.asarray(leaf)[site], model.own))
    return model.with_params({k: v if axes[k] is None else v[site] for k, v in params.items()})


@jit_unoptimised
def initial_only(model: Model, rows: Row) -> list[str]:
    """The parameters that neither the step nor any observation reads."""
    names, row = model.space.names, trees.take(rows, (0,) * rows.t.ndim)

    def later_row(values: list[Array], x: PyTree) -> PyTree:
        fixed = _at_site(model, dict(zip(names, values, strict=True)), 0)
        return Bootstrap(fixed).move(jax.random.key(0), jax.tree.map(lambda v: v[None], x), row)

    like = [jnp.zeros(shape) for shape in model.space.shapes.values()]
    used = dependence.used_inputs(jax.make_jaxpr(later_row)(like, traits(model).state))
    return [name for name, is_used in zip(names, used, strict=False) if not is_used]


class Perturbed(FeynmanKac):
    """The bootstrap filter of one site, on particles `(state, position)` with perturbed positions.

    `steps` holds the sd of the walk into the first row, and into each later one.
    """

    model: Model
    site: Array
    swarm: Swarm
    steps: Float[Array, "2 size"]

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Row) -> tuple[PyTree, LogWeights]:
        return self._into(key, None, self.swarm, self.steps[0], row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        return self._into(key, particles[0], particles[1], self.later_steps(row), row)

    def later_steps(self, row: Row) -> Array:
        """The sd of the walk into a row after the first; 0 on one that only pads."""
        return self.steps[1] if row.active is None else self.steps[1] * row.active

    def model_at(self, position: Array) -> Model:
        """The site's model with one particle's parameters."""
        return _at_site(self.model, self.model.space.constrain(position)[0], self.site)

    def _into(
        self, key: PRNGKeyArray, before: PyTree, swarm: Swarm, sd: Array, row: Row
    ) -> tuple[PyTree, LogWeights]:
        def one(noise: laws.Noise, x: PyTree, position: Array) -> tuple[PyTree, Array]:
            model = self.model_at(position)
            if before is None:
                return with_observations(model, *dynamics.begin(model, row, noise), row)
            return with_observations(model, *dynamics.advance(model, x, row, noise), row)

        swarm, key = _perturb(key, swarm, sd)
        noise = row_noise(self.model_at(swarm[0]), key, len(swarm), row, first=before is None)
        x, log_weights = jax.vmap(one, (laws.NOISE_AXES, 0, 0))(noise, before, swarm)
        return (x, swarm), log_weights


def _perturb(key: PRNGKeyArray, swarm: Swarm, sd: Array) -> tuple[Swarm, PRNGKeyArray]:
    """The swarm after one step of its walk, and a key for the states."""
    key_walk, key_move = random.keys_at(key, jnp.arange(2))
    return swarm + sd * random.normal(key_walk, swarm.shape), key_move


class TwistedPerturbed(FeynmanKac):
    """The twisted filter with the same target as `plain`.

    The proposal is shared, but each particle steps and is weighed under its own parameters.
    """

    plain: Perturbed
    first: Guide

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        swarm, key = _perturb(key, self.plain.swarm, self.plain.steps[0])
        return self._into(key, None, swarm, self.first, row.row)

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        swarm, key = _perturb(key, particles[1], self.plain.later_steps(row.row))
        return self._into(key, particles[0], swarm, row.guide, row.row)

    def look_ahead(self, particles: PyTree, row: GuidedRows) -> LogWeights:
        def one(x: PyTree, position: Array) -> Array:
            return log_look_ahead(self.plain.model_at(position), row.guide, x, row.row)

        return jax.vmap(one)(*particles)

    def _into(
        self, key: PRNGKeyArray, before: PyTree, swarm: Swarm, guide: Guide, u: Row
    ) -> tuple[PyTree, LogWeights]:
        def one(x: PyTree, position: Array, z: Array) -> tuple[PyTree, Array]:
            x, _, log_density = path_proposal.step_by(self.plain.model_at(position), guide, x, u, z)
            return x, log_density + path_proposal.log_volume(guide, z)

        z = random.normal(key, (len(guide.usual), len(swarm)))
        x, log_weights = jax.vmap(one, (0, 0, 1))(before, swarm, z)
        return (x, swarm), log_weights


def _twisted(
    plain: Perturbed, rows: Row, kept: Reference
) -> tuple[TwistedPerturbed, GuidedRows, Reference]:
    """The filter and its rows for a proposal at the swarm's mean, and the reference to keep."""
    central = plain.model_at(plain.swarm.mean(axis=0))
    proposal, kept = twisted.proposal_from(central, rows, kept)
    return (
        TwistedPerturbed(plain, proposal.first),
        twisted.from_proposal(central, rows, proposal)[1],
        kept,
    )


def _by_auxiliary(model: Model, swarm: Swarm, key: PRNGKeyArray) -> tuple[Swarm, Array]:
    """The swarm resampled by the auxiliary data, and the log of their mean likelihood."""
    logs = jax.vmap(lambda x: log_auxiliary(model, model.space.constrain(x)[0]))(swarm)
    total = jax.nn.logsumexp(logs := jnp.where(jnp.isfinite(logs), logs, -jnp.inf))
    weights = jnp.where(jnp.isfinite(total), jnp.exp(logs - total), 1.0)
    return swarm[systematic(key, weights, len(swarm))], total - math.log(len(swarm))


@jit
def _pass(
    model: Model,
    rows: Row,
    sites: Array,
    swarms: Any,
    references: Reference | None,
    steps: Any,
    key: PRNGKeyArray,
    number: Any,
) -> tuple[Any, Reference | None, tuple[Array, Array]]:
    """One iteration of every start: swarms, references, and means and perturbed log-likelihoods."""

    def one_site(swarm: Swarm, inputs: tuple) -> tuple[Swarm, tuple]:
        site, rows, kept, key = inputs
        own = (sites < 0) | (sites == site)
        moves: Any = Perturbed(model, site, swarm, steps * own)
        if kept is not None:
            moves, rows, kept = _twisted(moves, rows, kept)
        state = ParticleFilter(moves, len(swarm), 1.0).run(random.keys_at(key, 0), rows)[0]
        chosen = systematic(random.keys_at(key, 1), state.weights, len(swarm))
        return jnp.where(own, state.particles[1][chosen], swarm), (kept, state.log_likelihood)

    def one_start(swarm: Swarm, kept: Reference | None, key: PRNGKeyArray) -> tuple:
        if model.num_sites is None:
            swarm, (kept, terms) = one_site(swarm, (jnp.int32(0), rows, kept, key))
        else:
            inputs = jnp.arange(model.num_sites), rows, kept, dynamics.site_keys(model, key)
            swarm, (kept, terms) = jax.lax.scan(one_site, swarm, inputs)
        mean, total = swarm.mean(axis=0), jnp.sum(terms)
        if model.auxiliary:
            swarm, term = _by_auxiliary(model, swarm, random.keys_at(key, 2**30))
            # The swarm swings toward whichever data it met last.
            mean, total = (mean + swarm.mean(axis=0)) / 2, total + term
        return swarm, kept, (mean, total)

    keys = random.keys_at(random.keys_at(key, number), jnp.arange(len(swarms)))
    return jax.vmap(one_start)(swarms, references, keys)
