"""`ssm.combine`: a mixture of several models' forecasts, by model averaging or by stacking."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ssm_jax.checks.backtesting import Backtest
from ssm_jax.core.labels import TOTAL
from ssm_jax.errors import DataError, ModelError
from ssm_jax.fitting.compare import compare, require_same_observations
from ssm_jax.fitting.independent import series_table
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.numerics import random, trees

Weights = Float[np.ndarray, "*sites models"]
_MOST_STEPS, _LEAST_CHANGE = 5000, 1e-9


def combine(
    forecasts: Mapping[str, Forecast],
    by: Mapping[str, Fit] | Mapping[str, Backtest] | Mapping[str, float],
    *,
    key: random.KeyLike,
) -> Forecast:
    """The mixture `sum_k w_k p_k(future)` of several models' forecasts of one quantity.

    Each draw is a whole path of one model. The result has as many as the smallest forecast holds.

    Args:
        forecasts: By name, forecasts of the same sites and times.
        by: Under the same names, what sets the weights. From fits, they are in proportion to the
            evidence (Hoeting et al. 1999), and independent series each have their own. From
            backtests, they give the mixture its best log score there (Yao et al. 2018), which
            is safer when no model is true. Numbers are taken in proportion.
        key: A JAX key or an integer seed.
    """
    if not (isinstance(forecasts, Mapping) and isinstance(by, Mapping) and forecasts):
        raise TypeError('Give both by name, as in combine({"a": forecast, ...}, {"a": fit, ...}).')
    if set(forecasts) != set(by):
        raise ValueError(f"The forecasts are named {list(forecasts)}, but by= has {list(by)}.")
    _require_alike(forecasts)
    first, *_ = each = list(forecasts.values())
    weights = _weights({name: by[name] for name in forecasts}, first.axes.sites)
    counts = [len(jax.tree.leaves(forecast.draws)[0]) for forecast in each]
    size, rng = min(counts), np.random.default_rng(jax.random.key_data(random.as_key(key)).tolist())
    # Even steps give each model its share exactly, and each series shuffles them in its own way.
    places = np.broadcast_to((np.arange(size) + 0.5) / size, (*weights.shape[:-1], size))
    places = rng.permuted(places, axis=-1)[..., None]
    chosen = (places > weights.cumsum(axis=-1)[..., None, :-1]).sum(axis=-1).T
    has_total = weights.ndim > 1 and TOTAL in (first.axes.sites or ())

    def mixed(*leaves: np.ndarray) -> np.ndarray:
        stacked = np.stack([leaf[:, :-1] if has_total else leaf for leaf in leaves])
        index = chosen.reshape(1, *chosen.shape, *[1] * (stacked.ndim - 1 - chosen.ndim))
        own = np.take_along_axis(stacked, index, axis=0)[0]
        return np.concatenate([own, own.sum(axis=1, keepdims=True)], axis=1) if has_total else own

    thinned = [
        trees.take(forecast.draws, np.arange(size) * count // size)
        for forecast, count in zip(each, counts, strict=True)
    ]
    return dataclasses.replace(first, draws=jax.tree.map(mixed, *thinned), _whole=None)


def _require_alike(forecasts: Mapping[str, Forecast]) -> None:
    def facts(forecast: Forecast) -> dict[str, Any]:
        named = trees.named_leaves(forecast.draws, "state")
        return {
            "sites": forecast.axes.sites,
            "times": forecast.axes.times.tolist(),
            "quantity": (forecast.name, {name: leaf.shape[1:] for name, leaf in named.items()}),
        }

    (first, ours), *others = ((name, facts(each)) for name, each in forecasts.items())
    for name, theirs in others:
        for what in (what for what in ours if ours[what] != theirs[what]):
            raise DataError(f"The forecasts {first!r} and {name!r} differ in their {what}.")


def _weights(by: Mapping[str, Any], sites: tuple[str, ...] | None) -> Weights:
    if all(isinstance(each, Fit) for each in by.values()):
        return _by_evidence(by, [site for site in sites or () if site != TOTAL])
    if all(isinstance(each, Backtest) for each in by.values()):
        return stacked(log_densities(by))
    if not all(
        isinstance(each, numbers.Real) and 0 <= float(each) < np.inf for each in by.values()
    ):
        raise TypeError("by= takes all fits, all backtests, or all weights of 0 or more.")
    if not (total := sum(by.values())):
        raise ValueError("At least one weight must be above 0.")
    return np.array(list(by.values())) / total


def _by_evidence(fits: Mapping[str, Fit], sites: list[str]) -> Weights:
    known = [
        fit.settings.get(series_table.SETTING, {}).get("log_evidence") for fit in fits.values()
    ]
    if None in known:
        return compare(fits)["probability"][list(fits)].to_numpy()
    require_same_observations(fits)
    for name, evidence in zip(fits, known, strict=True):
        for site in (site for site in sites if not np.isfinite(evidence.get(site, np.nan))):
            raise ModelError(f"{name!r} has no evidence at {site}. Combine by backtests instead.")
    return special.softmax([[evidence[site] for evidence in known] for site in sites], axis=1)


def log_densities(backtests: Mapping[str, Backtest]) -> Float[np.ndarray, "cases models"]:
    """Each model's, of the values that it forecast."""

    def by_case(scores: pd.DataFrame) -> pd.Series:
        case = [*scores.columns[: scores.columns.get_loc("forecaster")], "observed"]
        return -scores[scores["forecaster"] == "model"].set_index(case)["log_score"]

    found = pd.concat([by_case(each.scores) for each in backtests.values()], axis=1).to_numpy()
    if np.isnan(found).any():
        raise DataError("The backtests must give log scores to the same values from each origin.")
    return found


def stacked(log_densities: Float[np.ndarray, "cases models"]) -> Weights:
    """The weights that maximise the mixture's mean log-density, by EM. The problem is concave."""
    # A value that every model rules out says nothing of their weights.
    log_densities = log_densities[np.isfinite(log_densities).any(axis=1)]
    densities = special.softmax(log_densities, axis=1)
    weights = np.full(densities.shape[1], 1 / densities.shape[1])
    for _ in range(_MOST_STEPS if len(densities) else 0):
        before, weights = weights, weights * np.mean(densities.T / (densities @ weights), axis=1)
        if np.abs(weights - before).max() < _LEAST_CHANGE:
            break
    return weights
