"""`ssm.smooth`: the states given all the data, by a Kalman, exact, particle or ensemble method."""

import functools
import math
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.sites.unlinking import joined, sites_first
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.core.traits import traits
from ssm_jax.core.validation import first_index
from ssm_jax.errors import ModelError, require_count, suggest, warn
from ssm_jax.filters import ensemble_checks, filter_options
from ssm_jax.filters.discrete import forward_backward
from ssm_jax.filters.forward_filter import report_failure, require_finite
from ssm_jax.filters.gaussian import ensemble_kalman, ensemble_smoother, kalman_pass, linearise
from ssm_jax.filters.gaussian.ensemble_kalman import Diagnostics, Settings
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.filters.kalman_filter import by_ensemble, state_moments, warn_of_breakdown
from ssm_jax.filters.particle import twisted
from ssm_jax.filters.particle.backward_sampling import (
    History,
    Kernel,
    draw_lineages,
    paths_along,
    why_parents_are_fixed,
)
from ssm_jax.filters.particle.feynman_kac import FilterInfo, FilterState, ParticleFilter
from ssm_jax.filters.particle.fixed_lag import fixed_lag
from ssm_jax.filters.particle.guided import Guided, Proposal
from ssm_jax.filters.particle_filter import warn_of_failure
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit

SmoothingMethod = Literal["auto", "kalman", "exact", "mcmc", "backward", "genealogy", "ensemble"]
_FEWEST_DISTINCT = 10


class SmoothResult(eqx.Module):
    """The output of `smooth`. States have the model's pytree.

    Attributes:
        log_likelihood: From the forward filter.
        smoothed_mean: `E[x[t] | y[1:T]]`, with leaves `([sites,] rows, ...)`. Exact by `"kalman"`
            and `"exact"`, and otherwise the mean of the paths. With a `lag` it is given
            `y[1:t + lag]`.
        smoothed_sd: Likewise.
        paths: Draws of the whole path, with leaves `(draws, [sites,] rows, ...)`. `None` if
            either of those was given no key, and by `"genealogy"` with a `lag`. By `"ensemble"`
            they are the members.
        ess: The effective number of distinct particles that the paths pass through at each row.
            `None` for those three.
        method: The method used.
    """

    log_likelihood: Float[Array, ""]
    smoothed_mean: PyTree
    smoothed_sd: PyTree
    paths: PyTree
    ess: Float[Array, "*sites rows"] | None
    method: str = eqx.field(static=True)


@retrying
def smooth(
    model: Model,
    data: Data,
    *,
    method: SmoothingMethod = "auto",
    draws: int = 1000,
    num_particles: int = 1000,
    proposal: Proposal = None,
    num_members: int = 100,
    inflation: float | None = None,
    taper: Any = None,
    lag: int | None = None,
    params: Params | None = None,
    key: random.KeyLike | None = None,
) -> SmoothResult:
    """Estimate and draw from `p(x[1:T] | y[1:T])`. It works under `jit` and `vmap`.

    Args:
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: The table.
        method: `"kalman"` gives the Rauch-Tung-Striebel moments and simulation-smoother draws of a
            linear Gaussian model, and `"exact"` does as much for a finite state: see
            `forward_filter`. `"backward"` is backward sampling, at a cost of draws x particles
            a row, and `"mcmc"` does the same by Metropolis steps at a cost of draws + particles;
            both need a transition density. `"genealogy"` serves any model, but its paths merge
            toward the first row. `"auto"` takes the first that applies of `"kalman"`, `"exact"`,
            `"mcmc"` and `"genealogy"`. `"ensemble"` is the ensemble Kalman smoother, an
            approximation for large states, which gives a path for each member.
        draws: The number of paths.
        num_particles: The size of the forward filter.
        proposal: For the forward filter, as in `particle_filter`.
        num_members, inflation, taper: For `"ensemble"`, as in `kalman_filter`.
        lag: How many later rows inform each row. Given one, `"auto"` and `"genealogy"` are the
            fixed-lag particle smoother (Kitagawa & Sato 2001), which serves any model and keeps
            only `lag` rows of particles. It gives moments, and no paths.
            For `"ensemble"` a long lag adds up chance correlations, so by default it spans
            `2 sqrt(num_members)` observed rows. With no taper, and over twice as many members as
            the state has numbers, the default is instead a backward pass that uses all the rows
            (Raanes 2016).
        params: Values for the fields that hold an `ssm.param`.
        key: A JAX key or an integer seed. Only exact moments need none.
    """
    if method not in (choices := get_args(SmoothingMethod)):
        raise ValueError(f"method={method!r} is unknown. {suggest(method, choices)}")
    require_count("draws", draws)
    if lag is not None:
        require_count("lag", lag, least=0)
        if method not in ("auto", "genealogy", "ensemble"):
            raise ValueError(f'lag= is for method="genealogy" or "ensemble", not for "{method}".')
        method, lag = "genealogy" if method == "auto" else method, int(lag)
    problem = joined(as_written := prepare(model, data))
    params = fixed_values(problem.model, params, "A smoother")
    if method == "ensemble":
        if proposal is not None:
            raise ValueError('proposal= is for a particle smoother, not for method="ensemble".')
        program = functools.partial(_by_ensemble, lag=_lag_of(problem, num_members, taper, lag))
        result = by_ensemble(program, problem, params, key, num_members, inflation, taper)
    else:
        ensemble_checks.require_unset(method, inflation=inflation, taper=taper)
        result = _smoothed(problem, params, method, draws, num_particles, proposal, lag, key)
    mean, sd = sites_first(as_written, (result.smoothed_mean, result.smoothed_sd))
    paths = sites_first(as_written, result.paths, 1)
    return trees.replace(result, smoothed_mean=mean, smoothed_sd=sd, paths=paths)


def _smoothed(
    problem: Problem,
    params: Params,
    method: SmoothingMethod,
    draws: int,
    num_particles: int,
    proposal: Proposal,
    lag: int | None,
    key: random.KeyLike | None,
) -> SmoothResult:
    model, rows = problem.model, problem.rows
    obstacle = why_parents_are_fixed(problem.traits)
    if method == "auto":
        by_particles: SmoothingMethod = "genealogy" if obstacle else "mcmc"
        method = by_particles if why_not_linear_gaussian(model) else "kalman"
        method = "exact" if is_finite(model) else method
    key = None if key is None else random.as_key(key)
    if method == "exact":
        require_finite(model)
        increments, result = _by_sums(model, params, rows, key, draws)
        report_failure(problem, increments)
        return result
    if method == "kalman":
        (increments, rounding_error), result = _by_kalman(model, params, rows, key, draws)
        warn_of_breakdown(problem, increments, rounding_error)
        return result
    if obstacle and method != "genealogy":
        raise ModelError(f'"{method}" cannot smooth this model: {obstacle}. Use "genealogy".')
    if key is None:
        raise TypeError(f'Smoothing by "{method}" is random: pass key=, an integer or a JAX key.')
    filter_options.require_no_other_guide(problem.traits, proposal)
    model = filter_options.keyed_with(model, proposal)
    given = model, params, rows, key, num_particles, proposal
    increments, result = (
        _by_particles(*given, draws, method) if lag is None else _by_lag(*given, lag)
    )
    if not is_traced((result, problem.data)) and not warn_of_failure(problem, params, increments):
        _warn_of_merging(problem, result, min(_FEWEST_DISTINCT, draws / 10))
    return result


def _lag_of(problem: Problem, num_members: int, taper: Any, lag: int | None) -> int | None:
    """The ensemble smoother's lag in rows, or `None` for its backward pass."""
    require_count("num_members", num_members, least=2)
    if lag is not None:
        return lag
    if taper is None and num_members > 2 * problem.traits.state_size:
        return None
    model, spacing = problem.model, 1.0
    if not is_traced(problem.rows):
        columns = [problem.rows[name] for each in model.streams for name in model.columns_of(each)]
        spacing = problem.data.real_rows.sum() / max((~np.isnan(columns)).any(axis=0).sum(), 1)
    return round(2 * math.sqrt(num_members) * spacing)


def _warn_of_merging(problem: Problem, result: SmoothResult, fewest: float) -> None:
    ess = np.asarray(result.ess)
    if ess.min() < fewest:
        advice = 'Use more particles, or proposal="auto" if the observations are precise'
        if result.paths is None:
            advice = "Use more particles, or a shorter lag"
        elif result.method == "genealogy" and not why_parents_are_fixed(problem.traits):
            advice = 'Use method="mcmc"'
        warn(
            f"At {problem.data.where(first_index(ess == ess.min()))} the paths pass through only "
            f"{ess.min():.2g} distinct particles in effect, so they understate the spread. "
            f"{advice}.",
            kind="path degeneracy",
        )


def _result(model: Model, fields: tuple, method: str) -> tuple[Any, SmoothResult]:
    by_row, mean, sd, paths, ess = fields
    if model.num_sites is not None:
        paths = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), paths)
    return by_row, SmoothResult(jnp.sum(jax.tree.leaves(by_row)[0]), mean, sd, paths, ess, method)


@jit
def _by_kalman(
    model: Model, params: Params, rows: Row, key: PRNGKeyArray | None, draws: int
) -> tuple[tuple[Array, Array], SmoothResult]:
    def one_site(model: Model, rows: Row, key: PRNGKeyArray | None) -> tuple[Any, ...]:
        found = kalman_pass.solve(model, rows, square_root=True)
        mean, sd, _ = jax.vmap(lambda law: state_moments(found.coords, law))(found.smoothed())
        keys = None if key is None else random.keys_at(key, jnp.arange(draws))
        paths = None if keys is None else jax.vmap(found.path)(keys)
        return (found.terms, found.record.rounding_error), mean, sd, paths, None

    keys = None if key is None else dynamics.site_keys(model, key)
    return _result(model, dynamics.over_sites(one_site, model, params, rows, keys), "kalman")


@jit
def _by_ensemble(
    model: Model, params: Params, rows: Row, key: PRNGKeyArray, settings: Settings, lag: int | None
) -> tuple[SmoothResult, Diagnostics]:
    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[Any, ...]:
        coords = linearise.coordinates(model)
        if lag is None:
            found, members = ensemble_smoother.backward(model, rows, key, settings)
        else:
            found, members = ensemble_smoother.with_lag(model, rows, key, settings, lag)
        mean, sd = jax.vmap(functools.partial(ensemble_kalman.moments, coords))(members)
        return found, mean, sd, jax.vmap(jax.vmap(coords.to_state), 1)(members), None

    fields = dynamics.over_sites(one_site, model, params, rows, dynamics.site_keys(model, key))
    found, result = _result(model, fields, "ensemble")
    return result, found


@jit
def _by_sums(
    model: Model, params: Params, rows: Row, key: PRNGKeyArray | None, draws: int
) -> tuple[Array, SmoothResult]:
    def one_site(model: Model, rows: Row, key: PRNGKeyArray | None) -> tuple[Any, ...]:
        found = forward_backward.run(chain := forward_backward.Chain.of(model, rows))
        chances = forward_backward.smoothed(chain, found)

        def spread(values: Array, mean: Array) -> Array:
            return jnp.sqrt(jnp.einsum("tk,tk...->t...", chances, (values - mean[:, None]) ** 2))

        def path(key: PRNGKeyArray) -> PyTree:
            return forward_backward.draw_path(chain, found, key)

        mean = jax.tree.map(lambda leaf: jnp.tensordot(chances, leaf, 1), chain.values)
        paths = None if key is None else jax.vmap(path)(random.keys_at(key, jnp.arange(draws)))
        return found.terms, mean, jax.tree.map(spread, chain.values, mean), paths, None

    keys = None if key is None else dynamics.site_keys(model, key)
    return _result(model, dynamics.over_sites(one_site, model, params, rows, keys), "exact")


@jit
def _by_particles(
    model: Model,
    params: Params,
    rows: Row,
    key: PRNGKeyArray,
    num_particles: int,
    proposal: Proposal,
    draws: int,
    kernel: Kernel,
) -> tuple[Array, SmoothResult]:
    def record(state: FilterState, info: FilterInfo) -> tuple[History, Array]:
        kept = History(state.particles, state.log_weights, info.ancestors)
        return kept, info.log_likelihood_increment

    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[Any, ...]:
        onward, backward = jax.random.split(key)
        loop, onward, guided_rows = _forward(model, rows, onward, num_particles, proposal)
        history, increments = loop.run(onward, guided_rows, record)[1]
        lineages = draw_lineages(model, rows, history, kernel, draws, backward)
        paths = paths_along(model, rows, history, kernel, lineages)
        shares = jax.vmap(lambda index: jnp.bincount(index, length=num_particles))(lineages) / draws
        mean = jax.tree.map(lambda leaf: leaf.mean(axis=0, dtype=float), paths)
        sd = jax.tree.map(lambda leaf: leaf.astype(float).std(axis=0), paths)
        return increments, mean, sd, paths, 1 / jnp.sum(shares**2, axis=1)

    keys = dynamics.site_keys(model, key)
    return _result(model, dynamics.over_sites(one_site, model, params, rows, keys), kernel)


@jit
def _by_lag(
    model: Model,
    params: Params,
    rows: Row,
    key: PRNGKeyArray,
    num_particles: int,
    proposal: Proposal,
    lag: int,
) -> tuple[Array, SmoothResult]:
    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[Any, ...]:
        found = fixed_lag(*_forward(model, rows, key, num_particles, proposal), lag)
        return found.log_likelihood_increments, found.mean, found.sd, None, found.ess

    keys = dynamics.site_keys(model, key)
    return _result(model, dynamics.over_sites(one_site, model, params, rows, keys), "genealogy")


def _forward(
    model: Model, rows: Row, key: PRNGKeyArray, num_particles: int, proposal: Proposal
) -> tuple[ParticleFilter, PRNGKeyArray, Any]:
    """A particle smoother's filter, with its key and its rows."""
    if not traits(model).diffuse:
        return ParticleFilter(Guided(model, proposal), num_particles), key, rows
    key_proposal, key = jax.random.split(key)
    moves, guided_rows = twisted.from_scratch(model, rows, key_proposal)
    return ParticleFilter(moves, num_particles), key, guided_rows
