"""`ssm.variance_shares`: a forecast's variance in parts that are positive and add up."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting import chunks
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Projection, Quantity, Target
from ssm_jax.forecasting.request import Request
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit
from ssm_jax.simulation.simulator import NoiseLevel
from ssm_jax.uncertainty import explained
from ssm_jax.uncertainty.explained import Cells, Outcomes, Shares
from ssm_jax.uncertainty.unknowns import SOURCES, Unknowns

_NAMES = (*SOURCES, "process", "observation")
# A counter for the second observation's noise, which no other use of its key reaches.
_AGAIN = 2**28
# Each future, the same with new process error, and with new inputs too; each is observed twice.
Reruns = Float[np.ndarray, "3 2 draws cells"]


@retrying
def variance_shares(
    fit: Fit,
    *,
    horizon: Horizon,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    action: Action | None = None,
    draws: int | None = None,
    key: random.KeyLike,
) -> Shares:
    """Each source's share of a forecast's variance. None is below 0, and they sum to 1.

    By the law of total variance, each is what learning that source would remove once those before
    it are known. With `x` the last state, `p` the parameters, `d` the inputs and `z` the path:

        Var(y) = Var(E[y | x, p])             initial and parameter
               + E Var(E[y | x, p, d] | x, p)    driver
               + E Var(E[y | z, p, d] | x, p, d) process
               + E Var(y | z, p, d)              observation

    These four come from running each draw again with some of its noise renewed. The first is split
    between `x` and `p` by the mean of the two orders of learning them, which is the Shapley value
    (Owen 2014), using their `ssm.removable_variance`.

    Args:
        fit, horizon, inputs, quantity, stream, action, draws, key: As for
            `ssm.removable_variance`.

    Returns:
        A DataFrame that is indexed as a `Forecast`'s tables are, with the columns `initial`,
        `parameter`, `driver`, `process` and, for a stream, `observation`. The attribute `mcse` is a
        like table of Monte Carlo standard errors.
    """
    request = explained.request_for(
        fit, horizon, inputs, quantity, stream, action, draws, False, key
    )
    cells = np.arange(request.futures.cells)
    runs, unknowns = reruns(request, cells), Unknowns(request)
    explained.check(request, runs[0, 0], unknowns)
    return shares_of(request, runs, unknowns, cells)


def reruns(request: Request, cells: Cells) -> Reruns:
    """Some cells of every draw of the request, and of runs that keep less and less of its noise."""
    projection, draws = request.runs[0], request.draws
    quantity, stream = projection.target.quantity, projection.target.stream
    twice = dataclasses.replace(projection, target=_Twice(quantity, stream))
    size = chunks.chunk_size(projection, 2, request.futures.cells, draws, looped=False)
    has_ensemble = any(len(each) > 1 for each in projection.future.members.values())
    parts = []
    for sources, numbers, count in chunks.chunks(projection, draws, range(draws), size):
        # No draw has a negative number.
        first, second = (_simulate(twice, sources, numbers, each) for each in (numbers, ~numbers))
        third = _simulate(twice, sources, ~numbers, ~numbers) if has_ensemble else second
        parts.append([np.asarray(x)[:, :count].take(cells, -1) for x in (first, second, third)])
    return np.concatenate(parts, axis=2)


def shares_of(request: Request, runs: Reruns, unknowns: Unknowns, cells: Cells) -> Shares:
    """The shares at those cells, and NaN elsewhere, with errors by the jackknife over batches."""
    is_valid = np.isfinite(runs).all(axis=(0, 1))
    outcomes = np.where(is_valid, runs[0, 0], np.nan)
    centred, sums = explained.centred(outcomes), unknowns.known().sums

    def gap(first: Outcomes, second: Outcomes) -> Outcomes:
        return np.where(is_valid, np.subtract(first, second, dtype=float), 0.0)

    other = centred - gap(runs[0, 0], runs[2, 0])
    totals = [sums(centred**2), sums(_with_siblings(centred, other, is_valid, unknowns.sources))]
    totals.append(noise := sums(gap(*runs[0]) ** 2))
    # A product of two gaps with errors of their own, so that no outlier's square enters it.
    totals += [noise + sums(np.multiply(*map(gap, runs[0], again))) for again in runs[1:]]
    varies = np.zeros((2, outcomes.shape[1]), bool)
    for name, flags in zip(_NAMES, varies, strict=False):
        gains = np.empty_like(centred)
        for own, known, fitted in explained.by_site(request, outcomes, unknowns, name, cells):
            gains[:, own] = explained.gains(outcomes[:, own], fitted)
            flags[own] = (known.values != known.values[0]).any()
        totals.append(sums(gains))
    by_batch = np.stack(totals)
    whole = by_batch.sum(axis=1, keepdims=True)
    shares, others = _from_sums(whole, varies)[:, 0], _from_sums(whole - by_batch, varies)
    found = np.full((len(_NAMES), 2, request.futures.cells), np.nan)
    found[..., cells] = np.stack([shares, others.std(axis=1) * np.sqrt(others.shape[1] - 1)], 1)
    names = _NAMES if request.runs[0].target.stream else _NAMES[:-1]
    return explained.table(request, dict(zip(names, found, strict=False)))


def _with_siblings(
    first: Outcomes, second: Outcomes, is_valid: np.ndarray, sources: Int[np.ndarray, " draws"]
) -> Outcomes:
    """Each run times the mean of the others from its posterior draw: their covariance, by draw."""
    starts = np.flatnonzero(np.diff(sources, prepend=-1))
    sizes = np.diff(starts, append=len(sources))
    total, count = (
        np.repeat(np.add.reduceat(x, starts), sizes, axis=0) for x in (first + second, 2 * is_valid)
    )
    return (first * (total - first) + second * (total - second)) / np.maximum(2 * count - 2, 1)


@np.errstate(invalid="ignore", divide="ignore")
def _from_sums(
    sums: Float[np.ndarray, "7 samples cells"], varies: np.ndarray
) -> Float[np.ndarray, "5 samples cells"]:
    posterior, *steps, by_state, by_parameters = sums[1:] / sums[0]
    # The share of the rest that lies at or below each level of noise.
    levels = np.where(steps[-1] > 0, np.stack(steps) / steps[-1], 0.0).clip(0, 1)
    observation, process, driver = np.diff(np.maximum.accumulate(levels), axis=0, prepend=0)
    posterior = np.where(steps[-1] == 0, 1.0, posterior.clip(0, 1) * varies.any(axis=0))
    initial = (posterior + by_state.clip(0, posterior) - by_parameters.clip(0, posterior)) / 2
    initial = np.where(varies.all(axis=0), initial, posterior * varies[0])
    noise = (1 - posterior) * np.stack([driver, process, observation])
    return np.concatenate([[initial, posterior - initial], noise])


class _Twice(Target):
    """The target, and the same with its observation error drawn again."""

    def __call__(
        self, model: Model, x: PyTree, u: Row, key: PRNGKeyArray, noisy: NoiseLevel = True
    ) -> PyTree:
        again = dataclasses.replace(u, drawn=None), random.keys_at(key, _AGAIN)
        return super().__call__(model, x, u, key), super().__call__(model, x, *again)


@jit
def _simulate(
    projection: Projection, sources: Array, members: Array, numbers: Array
) -> Float[Array, "2 draws cells"]:
    def one(source: Array, member: Array, number: Array) -> Array:
        runs = projection.run(projection.draw(source, member), number)
        return trees.stack([trees.flatten(run) for run in runs])

    return jax.vmap(one, out_axes=1)(sources, members, numbers)
