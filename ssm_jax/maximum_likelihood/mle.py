"""The driver `ssm.mle`, which chooses a method, runs it, draws states and warns of doubts."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray, PyTree

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.sites.unlinking import AllSites, joined, sites_first
from ssm_jax.errors import Call, Message, ModelError, require_count, suggest, warn
from ssm_jax.filters import numerical_failures
from ssm_jax.fitting.fit import require_observations
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood import curvature, estimator, laplace, laplace_check, point_estimate
from ssm_jax.maximum_likelihood.cloning import Cloning
from ssm_jax.maximum_likelihood.coordinates import Coordinates, Points, Vector, displaced, values_at
from ssm_jax.maximum_likelihood.estimator import Estimator, SearchResult, Task
from ssm_jax.maximum_likelihood.gradient_ascent import Gradient
from ssm_jax.maximum_likelihood.if2 import IF2
from ssm_jax.maximum_likelihood.laplace import Laplace
from ssm_jax.maximum_likelihood.point_estimate import Outcome
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.maximum_likelihood.surface import RUNS, Surface, totals
from ssm_jax.models.defaults import CentredIntercept
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import require_untransformed
from ssm_jax.numerics.jaxprs.digests import digest
from ssm_jax.progress import Progress
from ssm_jax.storage.checkpoint import identity, keeper
from ssm_jax.storage.draws import Sample

METHODS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (Cloning, IF2, Gradient, Laplace)
}
Starts: TypeAlias = int | Mapping[str, Any] | pd.DataFrame
_GUIDE_ABOVE = 1.0
_UNDER_A_TRANSFORM = (
    "Give the log_likelihood of ssm.kalman_filter or ssm.particle_filter to an optimiser of your "
    "own, or call ssm.posterior, which is pure."
)


@retrying
def mle(
    model: Model,
    data: Data,
    method: str | Estimator = "auto",
    *,
    starts: Starts = 8,
    draws: int = 1000,
    num_particles: int = 2000,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
    key: random.KeyLike,
) -> MaximumLikelihood:
    """Find the parameters that maximise `p(y[1:T] | theta)`, with their standard errors.

    Priors supply only supports and starting points. A doubtful result raises a
    `ReliabilityWarning` that says what to do, and keeps it in `doubts`.

    Args:
        model: The model. Fields that hold an `ssm.param` are estimated.
        data: The table.
        method: `"cloning"`, `"if2"`, `"gradient"`, `"laplace"`, or an object such as
            `ssm.IF2(iterations=200)`. `"auto"` takes gradients where the likelihood is exact or
            the parameters are many, cloning for other continuous states, and iterated filtering
            for the rest; under a diffuse start, or for linked sites, it takes `"laplace"` if
            the likelihood is not exact.
            `"laplace"` maximises `p(y, e*) (2 pi)^(n/2) det(H)^(-1/2)`, where `e*`
            is the most probable value of the path's `n` noise terms and `H` is minus the full
            Hessian there (Kristensen et al. 2016). It is fast but approximate, so its error is
            sampled at the estimate and kept in `settings["laplace"]`.
        starts: How many to search for, or their values by name: one value each, or several.
        draws: How many parameters and paths to draw, for forecasts and missing rows.
        num_particles: For the log-likelihood, the standard errors and the paths, where the
            likelihood is not exact. The search has its own setting. `"laplace"` draws its paths
            and samples its error by twisted filters with one 32nd as many.
        checkpoint: A folder in which to keep the search, as for `ssm.fit`: the same call goes on
            from its last iteration. L-BFGS and `"laplace"` are quick, and start again.
        progress: Show a bar, and say which method `"auto"` chose.
        key: A JAX key or an integer seed.
    """
    require_count("draws", draws)
    require_count("num_particles", num_particles, least=2)
    if not isinstance(starts, Mapping | pd.DataFrame):
        require_count("starts", starts)
    keeper.require_path(checkpoint)
    require_untransformed("ssm.mle", _UNDER_A_TRANSFORM, model, data, key)
    keys, as_written = estimator.keys(random.as_key(key), 5), prepare(model, data)
    require_observations(as_written)
    _require_plain_parameters(as_written.model)
    problem = joined(as_written)
    surface = Surface.of(problem, num_particles)
    with Progress(progress) as bar, contextlib.ExitStack() as stack:
        chosen, kept = _choose_method(problem, surface, method, bar), None
        if isinstance(chosen, Laplace):
            laplace.require_float64()
        if checkpoint is not None:
            given = dict(starts.items()) if isinstance(starts, Mapping | pd.DataFrame) else None
            named = given and digest({name: np.asarray(x, float) for name, x in given.items()})
            call: dict[str, object] = {"method": chosen.described(), "starts": named or starts}
            call["num_particles"] = num_particles
            about = problem, chosen.name, identity.of_call(problem, call, keys[0], None), None
            kept = stack.enter_context(keeper.opened(checkpoint, keeper.INTERVAL, *about))
        by_filters = not (surface.is_exact or isinstance(chosen, Cloning | Laplace))
        width = problem.numbers_in_a_row * RUNS * (num_particles if by_filters else 1)
        stack.enter_context(hardware.placed(width, None, None, bar.say, can_insist=False))
        bar.begin("Compiling and looking for starts", None)
        if isinstance(chosen, Laplace):
            coordinates = Coordinates.of(problem)
            first = _starts(problem, coordinates, surface, starts, keys[0])
            bar.begin("Compiling and maximising", None)
            maximum = laplace.find_maximum(problem, coordinates, first, num_particles, keys[1])
            task, search, found = _with_laplace_check(maximum, keys[2:4], bar)
        else:
            task, first = begin(problem, surface, starts, keys[0])
            run = functools.partial(_search, chosen, FitContext(bar, None, kept).for_partial_runs())
            outcome = run(task, first, keys[1:4])
            if isinstance(chosen, IF2):
                outcome = chosen.restart_while_gaining(task, outcome, run, keys[1:4])
            task, search, found = outcome
        bar.begin("Drawing states", None)
        params, states, lost = _draw(task, found, draws, keys[4])
    doubts = [*point_estimate.doubts(task, search, found), *lost]
    doubts += filter(None, [numerical_failures.around(problem, params)])
    for doubt in doubts:
        warn(doubt)
    settings = search.settings | {"maximum": point_estimate.record(task, search, found)}
    sample = Sample(params, sites_first(as_written, states, 2), settings=settings)
    return MaximumLikelihood.of_sample(as_written, chosen.name, sample, doubts)


def begin(
    problem: Problem, surface: Surface, starts: Starts, key: PRNGKeyArray
) -> tuple[Task, Points]:
    """The task, with scales measured at the best start, and the starts."""
    coordinates, keys = Coordinates.of(problem), estimator.keys(key, 3)
    first = _starts(problem, coordinates, surface, starts, keys[0])
    best = estimator.best_start(problem, surface, first, keys[1])
    scales = curvature.scales_at(surface, coordinates, best, keys[2])
    return Task(problem, coordinates, surface, scales, np.ones(len(best), bool)), first


def _starts(
    problem: Problem, coordinates: Coordinates, surface: Surface, starts: Starts, key: PRNGKeyArray
) -> Points:
    if isinstance(starts, Mapping | pd.DataFrame):
        return estimator.given_starts(problem, coordinates, dict(starts.items()))
    if problem.traits.diffuse and not surface.is_exact:
        # A bootstrap filter cannot rank them, and Laplace's search needs no ranking.
        moves = curvature.generator(key).normal(size=(starts, len(coordinates.centre)))
        moves[0] = 0
        return coordinates.centre + moves * np.minimum(coordinates.spread, 1.0)
    return estimator.find_starts(problem, surface, starts, key)


def _search(
    method: Estimator, context: FitContext, task: Task, starts: Points, keys: list[PRNGKeyArray]
) -> Outcome:
    search = method.maximise(task, starts, keys[0], context)
    if isinstance(method, IF2) and task.surface.is_exact:
        search = _polished(task, search, keys[0], context)
    context.progress.begin("Measuring the maximum", None)
    best = estimator.best_start(task.problem, task.surface, search.ends, keys[1])
    task = task._replace(surface=_least_noisy(task.problem, task.surface, best, keys[1]))
    return Outcome(task, search, point_estimate.from_search(task, search, keys[2]))


def _with_laplace_check(
    maximum: laplace.LaplaceMaximum, keys: list[PRNGKeyArray], progress: Progress
) -> Outcome:
    task, search, modes = maximum
    progress.begin("Measuring the maximum, and the approximation's error", None)
    found = point_estimate.from_search(task, search, keys[0])
    record, doubts = laplace_check.check(task, found, modes, keys[1])
    checked = SearchResult(search.ends, settings={"laplace": record}, doubts=(*doubts,))
    return Outcome(task, checked, found)


def _polished(
    task: Task, search: SearchResult, key: PRNGKeyArray, context: FitContext
) -> SearchResult:
    """A noisy search, finished by L-BFGS: short of the maximum, a ridge can look flat."""
    reached = {"search_log_likelihood": float(task.surface.log_likelihoods(search.ends, key).max())}
    ends = Gradient().maximise(task, search.ends, key, context).ends
    return dataclasses.replace(search, ends=ends, settings=search.settings | reached)


def _require_plain_parameters(model: Model) -> None:
    if not model.space.size:
        raise ModelError(
            "There is nothing to estimate: no field holds an ssm.param. For the likelihood of a "
            "fixed model, use ssm.particle_filter or ssm.kalman_filter."
        )
    for entry in model.space.entries:
        # A default intercept is only centred on the slopes, which the likelihood itself reads.
        if entry.given and not isinstance(entry.prior, CentredIntercept):
            raise ModelError(
                f"{entry.name!r} has a hierarchical prior, which maximum likelihood would ignore. "
                'Use ssm.fit, give it a plain prior (with sites="separate" for a value at each '
                "site), or make it part of the state."
            )


def _choose_method(
    problem: Problem, surface: Surface, method: str | Estimator, progress: Progress
) -> Estimator:
    def obstacle_to(method: Estimator) -> str | None:
        draws_the_start = isinstance(method, IF2) or not (
            surface.is_exact or isinstance(method, Laplace)
        )
        if problem.traits.diffuse and draws_the_start:
            return "it would have to draw the diffuse start from its flat prior"
        return method.obstacle(problem, surface)

    able = [name for name, kind in METHODS.items() if not obstacle_to(kind())]
    if method == "auto":
        if surface.is_exact:
            method, why = "gradient", "the likelihood is exact"
        elif problem.traits.diffuse:
            method, why = "laplace", "the start is diffuse"
        elif isinstance(problem.model.process, AllSites) and "laplace" in able:
            method, why = "laplace", "linked sites are too many numbers for particles"
        elif problem.model.space.size > estimator.MANY and "gradient" in able:
            method, why = "gradient", "the parameters are many"
        else:
            method, why = able[0], Cloning().obstacle(problem, surface) or "the state is continuous"
        progress.say(f'Maximising by "{method}": {why}.')
    if not isinstance(method, Estimator):
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"There is no method {method!r}. {suggest(method, METHODS)}")
        method = METHODS[method]()
    if obstacle := obstacle_to(method):
        others = " or ".join(f'"{name}"' for name in able)
        raise ModelError(f'"{method.name}" cannot fit this model: {obstacle}. Use {others}.')
    return method


def _least_noisy(problem: Problem, surface: Surface, at: Vector, key: PRNGKeyArray) -> Surface:
    """The guided filter, if the bootstrap filter is noisy and guiding helps."""
    if surface.is_exact or not problem.traits.smooth:
        return surface
    noise = surface.log_mean_likelihood(at, RUNS, key).run_sd
    if noise > _GUIDE_ABOVE and surface.guided().log_mean_likelihood(at, RUNS, key).run_sd < noise:
        return surface.guided()
    return surface


def _draw(
    task: Task, found: point_estimate.PointEstimate, count: int, key: PRNGKeyArray
) -> tuple[Params, PyTree, list[str]]:
    """One chain of parameters from the normal approximation, each with a path given the data."""
    rng, root = curvature.generator(key), found.root
    moves = rng.normal(size=(count, root.shape[1])) @ root.T
    positions = displaced(task.problem.model, found.position, moves)
    drawn = task.surface.trajectories(positions, key)
    possible = np.isfinite(totals(drawn))
    if not possible.any():
        raise ModelError(
            "The data are impossible under every draw about the estimate. Use more particles or "
            "more draws, or give the parameters priors whose support keeps the model valid."
        )
    kept = np.where(possible, np.arange(count), rng.choice(np.flatnonzero(possible), count))
    doubts: list[str] = [
        Message(
            f"The data are impossible under {1 - possible.mean():.0%} of the draws about the "
            "estimate, so others took their place. The normal approximation is poor: compare with ",
            Call("fit"),
            ".",
        )
    ] * bool(possible.mean() < 0.95)
    chain = values_at(task.problem.model, positions[kept])[0], trees.take(drawn.path, kept)
    params, states = jax.tree.map(lambda leaf: leaf[None], chain)
    return params, states, doubts
