"""Empirical Bayes for independent series: learns a shared prior from the draws of them all.

EM maximises the sum of the series' marginal likelihoods, estimated by reweighting their draws
(Hogg, Myers & Bovy 2010). The draws are then resampled under the new prior, whose form is in
`core.sites.learned_prior`.
"""

import dataclasses
import math
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.errors import ModelError, warn
from ssm_jax.fitting import choice
from ssm_jax.fitting.independent import batched_chains, prior_learning, series_table
from ssm_jax.fitting.independent.batched_importance import EachSeries
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.mesh import Devices, as_mesh
from ssm_jax.storage.draws import Sample, final_state, pooled
from ssm_jax.storage.ragged import Ragged
from ssm_jax.storage.record import Record

Fitted = TypeVar("Fitted", bound=Record)
_LEARNING_DRAWS = 256


def with_learned_prior(fit: Fitted, devices: Devices, key: random.KeyLike) -> Fitted:
    """See `Fit.with_learned_prior`."""
    problem, key = fit.problem(), random.as_key(key)
    if fit.kind != Record.kind or not batched_chains.are_independent(problem.model):
        raise ModelError(
            'A prior is learned from a Bayesian fit of many sites, with sites="separate".'
        )
    if problem.model.learned_shares:
        raise ModelError(
            "This fit's prior is learned already. Learn from one under the plain prior."
        )
    levels = jax.device_get(_levels(problem.model, pooled(fit.params)))
    if not levels:
        raise ModelError("No prior of this model has a distribution function, so none is learned.")
    numbers = np.concatenate([x.reshape(*x.shape[:2], -1) for x in levels.values()], axis=-1)
    bins = prior_learning.bins_of(np.moveaxis(numbers, -1, 0))
    shares = prior_learning.learn(bins[:, :: max(bins.shape[1] // _LEARNING_DRAWS, 1)])
    pieces = trees.split(shares, [math.prod(x.shape[2:]) for x in levels.values()])
    learned = {
        n: own.reshape(*levels[n].shape[2:], -1) for n, own in zip(levels, pieces, strict=True)
    }
    problem = problem._replace(model=problem.model.with_learned_shares(learned))

    sample = _reweighted(fit, prior_learning.log_ratios(bins, shares), key)
    found = convergence.SiteDiagnostics.of_final(sample.params, sample.states.final())
    least = convergence.least_ess(math.prod(fit.shape))
    is_short = found.unsettled(math.prod(fit.shape)) | (
        np.array(sample.settings["effective_draws"]) < least
    )
    if is_short.any():
        sample = _fitted_again(fit, problem, sample, np.flatnonzero(is_short), devices, key)
    for doubt in sample.doubts:
        warn(doubt)
    doubts = *fit.doubts, *sample.doubts
    result = fit.of_sample(problem, fit.method, sample, doubts, fit.paths is not None)
    kept = {name: getattr(fit, name) for name in ("defaults_until", "notes")}
    return result.but(**kept)


@jit_unoptimised
def _levels(model: Model, params: Params) -> Params:
    return jax.vmap(model.space.levels)(params)


def _reweighted(fit: Record, log_weights: np.ndarray, key: PRNGKeyArray) -> Sample:
    """Each series resampled by its own weights. A fit without paths gets ones of one row."""
    rng, (chains, draws) = np.random.default_rng(jax.random.key_data(key).tolist()), fit.shape
    weights = np.exp(log_weights - (highest := log_weights.max(axis=0)))
    index = _resampled(rng, weights.reshape(chains, draws, -1))
    paths = Ragged(fit.final_state, np.ones(index.shape[-1], int))
    paths = paths if fit.paths is None else Ragged.of(fit.paths, fit.data.lengths)
    params = trees.take(pooled(fit.params), (index, np.arange(index.shape[-1])))
    kept = weights.mean(axis=0) ** 2 / (weights**2).mean(axis=0)
    supported = kept * fit.settings.get("effective_draws", chains * draws)
    sample = Sample(
        params, paths.resampled(index), {}, fit.settings | {"effective_draws": supported.tolist()}
    )
    known = fit.settings.get(series_table.SETTING, {}).get("log_evidence", {})
    gains = zip(
        fit.data.sites or (), (highest + np.log(weights.mean(axis=0))).tolist(), strict=True
    )
    evidence = {name: known[name] + gain for name, gain in gains if name in known}
    return series_table.noted(sample, log_evidence=evidence)


def _resampled(
    rng: np.random.Generator, weights: Float[np.ndarray, "chains draws sites"]
) -> Int[np.ndarray, "chains draws sites"]:
    """Systematic resampling within each chain of each site, as places among the pooled draws.

    Duplicates are adjacent, so the autocorrelation ESS reflects them. It is in NumPy, which takes
    less time for this one call than `tempering.resample` would.
    """
    chains, draws, sites = weights.shape
    ends = np.moveaxis(weights, -1, 0).cumsum(axis=-1)
    points = np.ceil(ends / ends[..., -1:] * draws - rng.uniform(size=(sites, chains, 1)))
    points[..., -1] = draws
    copies = np.diff(points.astype(int), prepend=0).ravel()
    index = np.repeat(np.tile(np.arange(chains * draws, dtype=np.int32), sites), copies)
    return np.moveaxis(index.reshape(sites, chains, draws), 0, -1)


def _fitted_again(
    fit: Record,
    problem: Problem,
    sample: Sample,
    short: np.ndarray,
    devices: Devices,
    key: PRNGKeyArray,
) -> Sample:
    # One series alone would not count as many.
    short = short if len(short) > 1 else np.union1d(short, [int(short[0] == 0)])
    some = prepare(problem.model, problem.data.of_sites(short.tolist()))
    method: Any = choice.by_chains(some)[0]
    if fit.method == EachSeries.name:
        method = EachSeries(None, False, fit.paths is not None)
    again = method.run(
        some, *fit.shape[::-1], random.keys_at(key, 1), FitContext(mesh=as_mesh(devices))
    )
    last = Ragged(final_state(some.model, again.states), np.ones(len(short), int))
    series_table.overwrite(sample, short, again.params, last if fit.paths is None else again.states)
    supported = np.array(sample.settings["effective_draws"])
    supported[short] = again.settings.get("effective_draws", math.prod(fit.shape))
    old, new = (each.settings[series_table.SETTING] for each in (sample, again))
    columns = {
        column: {k: v for k, v in old.get(column, {}).items() if k not in (some.data.sites or ())}
        | new.get(column, {})
        for column in {*old, *new}
    }
    settings = sample.settings | {
        "effective_draws": supported.tolist(),
        "series_run_again": len(short),
    }
    return series_table.noted(
        dataclasses.replace(sample, settings=settings, doubts=again.doubts), **columns
    )
