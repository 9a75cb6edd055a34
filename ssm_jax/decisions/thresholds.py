"""The search for a threshold rule on a ready-made model, where no constant removal is enough."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ssm_jax.core.row import Row
from ssm_jax.decisions.search import Search, search
from ssm_jax.decisions.sweep import Sweep
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.projection import Trajectory
from ssm_jax.models.observations import OfAbundance
from ssm_jax.models.populations.population import Population
from ssm_jax.models.populations.production import SurplusProduction
from ssm_jax.storage.draws import pooled

# Enough to give a probability to about half a percent.
_DRAWS = 4000


class ThresholdRule(NamedTuple):
    """At each row, the input `removals` is `share * max(last counted - threshold, 0)`.

    `search.best` holds those two numbers, and `mean` is the mean removal of one row.
    """

    removals: str
    counted: str
    search: Search
    mean: float


def threshold_rule(
    fit: Fit,
    swept: Sweep,
    removals: str,
    one_model: Fit | None = None,
    *,
    inputs: Mapping[str, Any],
    **request: Any,
) -> ThresholdRule | None:
    """The threshold rule that meets the goal of a sweep of `removals`, or comes nearest to that.

    It removes as little as it can, as in a cull, or as much, as in a harvest. There is none unless
    that input is the removals or the catch of a ready-made model of one series that is counted. If
    `fit` is an average of such models, `one_model` is the fit of any of them.
    """
    one_model = fit if one_model is None else one_model
    problem = one_model.problem()
    model, data, process = problem.model, problem.data, problem.model.process
    is_removed = isinstance(process, Population) and process.removals == removals
    is_caught = isinstance(process, SurplusProduction) and process.catch == removals
    if data.sites or not (is_removed or is_caught):
        return None
    rows = {
        name: np.flatnonzero(np.isfinite(data[model.columns_of(name)[0]]))
        for name, each in model.observations.items()
        if isinstance(each, OfAbundance) and each.of is None
    }
    if not (latest := {name: own[-1] for name, own in rows.items() if len(own)}):
        return None
    # Of several indices, the manager would go by the one that is most up to date.
    stream = max(latest, key=latest.__getitem__)
    count, reads = model.columns_of(stream)[0], problem.traits.streams[stream].reads.now
    # A known error of the counts, say, stays as it was at the latest one.
    held = {name: float(data[name][latest[stream]]) for name in reads - {data.time}}

    medians = {name: np.median(x, axis=0) for name, x in pooled(one_model.params).items()}
    typical = model.with_params(medians)
    seen = _or_one(typical.observations[stream].catchability)  # type: ignore[attr-defined]
    weight = _or_one(getattr(typical.process, "removal_weight", None))
    limits = [seen * limit for limit in (swept.goal.below, swept.goal.above) if limit is not None]
    highest = max(np.nanmax(data[count]), *filter(np.isfinite, limits), seen)
    # At the largest share, the whole of the excess is removed, whatever its units.
    bounds = {"threshold": (0.0, highest), "share": (0.0, 1 / (seen * weight))}
    sign = 1.0 if _is_yield(swept) else -1.0
    found = search(
        fit,
        functools.partial(_action, removals, count),
        bounds,
        utility=eqx.Partial(_mean_removal, removals, sign),
        goal=swept.goal,
        probability=swept.required,
        inputs=held | dict(inputs),
        draws=_DRAWS,
        **request,
    )
    return ThresholdRule(removals, count, found, sign * found.score["utility"] + 0.0)


def _is_yield(swept: Sweep) -> bool:
    """Whether removing works against a goal with one limit. With two, whether the levels fall."""
    goal, chances = swept.goal, swept.table["probability"]
    if goal.below is not None and goal.above is not None:
        return chances.index[-1] < chances.index[0]
    at_least, at_most = chances.sort_index().iloc[[0, -1]]
    return goal.below is None if at_least == at_most else at_least > at_most


def _or_one(value: Any) -> float:
    return 1.0 if value is None else float(value)


def _action(removals: str, count: str, threshold: Array, share: Array) -> Action:
    def rule(_: PyTree, u: Row) -> Array:
        return share * jnp.maximum(u.previous(count) - threshold, 0)

    return Action(inputs={removals: rule})


def _mean_removal(removals: str, sign: float, path: Trajectory) -> Array:
    return sign * path.inputs[removals].mean()
