"""Finds starting parameters and paths for MCMC and optimisers, by an evolutionary search.

Almost all draws from a vague prior have a negligible likelihood, and the scale of a parameter is
unknown. So a population is evolved from the prior's centre, with mutations of every size. The
search has a bounded cost, and needs no gradients.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters import numerical_failures
from ssm_jax.filters.discrete import forward_backward
from ssm_jax.filters.forward_filter import require_proper
from ssm_jax.filters.gaussian import path_mode, path_proposal
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import Trajectory, sample_trajectory
from ssm_jax.filters.particle_filter import failure_place
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit_small

Position = Float[Array, " size"]
# The log prior of a position plus any auxiliary term, and a path with each row's log-likelihood.
Evaluate = Callable[[PRNGKeyArray, Position], tuple[Array, Trajectory]]

_POPULATION, _PARTICLES, _GENERATIONS = 32, 64, 60
_ROUGH = 16, 24
# Members and generations, where each member searches for the mode of its path.
_BY_MODE = 16, 12
_PARTICLE_STEPS = 1e8
_IMPOSSIBLE_ROW = -1e30
_PATIENCE = 5
# How many draws a method that fails passes on to the next, as starts.
WARM_STARTS = 32


class Starts(NamedTuple):
    """Good positions `(count, size)`, best first, each with a path and its rows' log-likelihoods.

    `spread` is a rough posterior scale for each coordinate.
    """

    positions: Float[Array, "count size"]
    trajectories: Trajectory
    spread: Position


class WarmStart(NamedTuple):
    """Good positions and their paths, from a method that fell short, with their spread if known."""

    positions: Float[np.ndarray, "count size"]
    paths: PyTree
    spread: Float[np.ndarray, " size"] | None


def find_starts(problem: Problem, count: int, key: PRNGKeyArray, rough: bool = False) -> Starts:
    """Starting parameters and paths, scored by a small particle filter or by the forward filter.

    A `rough` search costs a tenth as much, for a sampler that has gradients to finish it.
    """
    model, rows = problem.model, problem.rows
    if problem.traits.diffuse:
        return require_possible(
            problem, with_warm_start(problem, _search_by_mode(model, rows, count, key))
        )
    effort = _ROUGH if rough else (_PARTICLES, _GENERATIONS)
    starts = _search_by_filter(model, rows, count, *effort, key)
    if not is_traced(starts) and not _is_possible(starts):
        starts = _search_by_filter(model, rows, count, 16 * _PARTICLES, _GENERATIONS, key)
    return require_possible(problem, with_warm_start(problem, starts))


def with_warm_start(problem: Problem, starts: Starts) -> Starts:
    """Every other start replaced by one from `problem.warm_start`, or all if none is possible.

    The rest stay, in case the earlier method missed the posterior.
    """
    warm_start: WarmStart | None = problem.warm_start
    if warm_start is None:
        return starts
    (count, size), (paths, increments) = starts.positions.shape, starts.trajectories
    number = np.arange(count)
    is_warm = (number % 2 == 0) | (not _is_possible(starts))

    def mixed(found: Array, given: Any) -> Array:
        given = given[number % len(given)].astype(found.dtype)
        return trees.select(is_warm, given, found[number // 2 * 2])

    paths = None if paths is None else jax.tree.map(mixed, paths, warm_start.paths)
    spread = starts.spread if warm_start.spread is None else warm_start.spread[:size]
    return Starts(
        mixed(starts.positions, warm_start.positions[:, :size]),
        Trajectory(paths, jnp.zeros_like(increments)),
        jnp.where(spread > 0, spread, starts.spread).astype(starts.spread.dtype),
    )


def _is_possible(starts: Starts) -> bool:
    return bool(np.isfinite(np.asarray(starts.trajectories.increments)[0]).all())


def require_possible(problem: Problem, starts: Starts) -> Starts:
    """Refuse to go on if even the best start cannot have given some datum."""
    if not is_traced(starts) and not _is_possible(starts):
        if is_finite(problem.model):
            require_proper(problem, starts.trajectories.increments[0])
        place = failure_place(problem, np.asarray(starts.trajectories.increments)[0])  # type: ignore[arg-type]
        raise ModelError(
            numerical_failures.at(problem)
            or f"No starting point was found: for all the parameters tried, the data are "
            f"impossible {place}. Check that value, widen the priors or the initial distribution, "
            "or give ssm.param(..., init=) a plausible value."
        )
    return starts


@jit_small
def _search_by_filter(
    model: Model, rows: Row, count: int, num_particles: int, most: int, key: PRNGKeyArray
) -> Starts:
    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Trajectory:
        if is_finite(model):
            return forward_backward.trajectory(model, rows, key)
        return sample_trajectory(ParticleFilter(Bootstrap(model), num_particles, 1.0), key, rows)

    evaluate = functools.partial(_evaluate, one_site, model, rows)
    work = _POPULATION * num_particles * rows.t.size * max(traits(model).noise_sizes[1], 1)
    generations = int(np.clip(_PARTICLE_STEPS / work, 4, most))
    return search(evaluate, *model.space.typical(), count, _POPULATION, generations, key)


@jit_small
def _search_by_mode(model: Model, rows: Row, count: int, key: PRNGKeyArray) -> Starts:
    """By Laplace's approximation, since a bootstrap filter cannot draw a diffuse start."""

    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Trajectory:
        mode = path_mode.find_mode(model, rows, path_mode.bootstrap_start(model, rows, key), 0.5)
        states = jax.vmap(path_proposal.transform_of(model).to_state)(mode.reference.states)
        return Trajectory(states, jnp.full(rows.t.shape, mode.log_likelihood / len(rows.t)))

    evaluate = functools.partial(_evaluate, one_site, model, rows)
    return search(evaluate, *model.space.typical(), count, *_BY_MODE, key)


def _evaluate(
    one_site: Callable[..., Trajectory],
    model: Model,
    rows: Row,
    key: PRNGKeyArray,
    position: Position,
) -> tuple[Array, Trajectory]:
    params, log_prior = model.space.constrain(position)
    log_prior += log_auxiliary(model, params)
    keys = dynamics.site_keys(model, key)
    return log_prior, dynamics.over_sites(one_site, model, params, rows, keys)


class _Population(NamedTuple):
    positions: Float[Array, "members size"]
    scores: Float[Array, " members"]
    trajectories: PyTree


def search(
    evaluate: Evaluate,
    centre: Position,
    spread: Position,
    count: int,
    members: int,
    generations: int,
    key: PRNGKeyArray,
) -> Starts:
    """Evolve a population until its best score stalls and half of it is nearly as good.

    A member gives way only to its own mutant, or when it is hopeless, so that modes of similar
    height all survive and R-hat can show them.
    """
    margin = 6.0 + len(centre)

    def scored(key: PRNGKeyArray, positions: Array) -> _Population:
        log_prior, found = jax.vmap(evaluate)(random.keys_at(key, jnp.arange(members)), positions)
        # Fewer impossible rows is progress too.
        rows = jnp.nan_to_num(found.increments, nan=-jnp.inf).reshape(members, -1)
        total = jnp.maximum(rows, _IMPOSSIBLE_ROW).sum(axis=1) + log_prior
        total = jnp.where(jnp.isnan(total), -jnp.inf, total)
        return _Population(positions, total, found)

    def generation(carry: tuple[_Population, Array, Array]) -> tuple[_Population, Array, Array]:
        old, number, stalled = carry
        keys = random.keys_at(key, 2 * number + jnp.arange(2))
        new = scored(keys[0], _mutants(keys[1], old, margin, spread, number == 0))
        kept = trees.select((new.scores >= old.scores) | (number == 0), new, old)
        gain = kept.scores.max() - old.scores.max()
        return kept, number + 1, jnp.where(gain > 1, 0, stalled + 1)

    def unfinished(carry: tuple[_Population, Array, Array]) -> Array:
        (_, scores, _), number, stalled = carry
        settled = (jnp.mean(scores >= scores.max() - margin) >= 0.5) & (stalled >= _PATIENCE)
        return (number < generations) & ~(settled & (scores.max() > _IMPOSSIBLE_ROW / 2))

    positions = jnp.broadcast_to(centre, (members, len(centre)))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(scored, key, positions))
    first = blank._replace(positions=positions, scores=jnp.full(members, -jnp.inf, centre.dtype))
    last = jax.lax.while_loop(unfinished, generation, (first, jnp.int32(0), jnp.int32(0)))[0]

    order = jnp.argsort(-last.scores)
    good = last.scores >= last.scores.max() - margin
    ranks = jnp.arange(count)
    chosen = order[jnp.where(good.sum() > count, ranks * good.sum() // count, ranks % good.sum())]
    seen = jnp.std(last.positions, axis=0, where=good[:, None])
    return Starts(
        last.positions[chosen],
        trees.take(last.trajectories, chosen),
        jnp.where(seen > 1e-6 * jnp.abs(last.positions[order[0]]), seen, 1e-3 * spread),
    )


def _mutants(
    key: PRNGKeyArray, old: _Population, margin: float, spread: Position, is_first: Array
) -> Float[Array, "members size"]:
    members, size = old.positions.shape
    noise = random.normal(key, (members, 3 * size + 5))
    normal, uniform, choices = noise[:, :size], ndtr(noise[:, size:-5]), ndtr(noise[:, -5:])
    good = old.scores >= old.scores.max() - margin
    order = jnp.argsort(-old.scores)

    def ranked(choice: Array, among: Array | int) -> Array:
        return old.positions[order[(choice * among).astype(int)]]

    parents = jnp.where(good[:, None], old.positions, ranked(choices[:, 0], good.sum()))
    # Differences between members follow ridges, and shrink as the population gathers.
    along = 0.6 * (ranked(choices[:, 1], members // 2) - ranked(choices[:, 2], members // 2))
    moved = uniform[:, :size] < jnp.maximum(choices[:, 3:4] ** 2, 1.5 / max(size, 1))
    jump = jnp.where(moved, 2 * spread * normal * 1e-7 ** (uniform[:, size:] ** 3), 0.0)
    steps = jnp.where((choices[:, 4:] < 0.5) & ~is_first, along * (1 + 0.1 * normal), jump)
    return parents + steps.at[0].multiply(~is_first)
