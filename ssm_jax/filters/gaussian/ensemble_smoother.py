"""Ensemble smoothers: a backward pass where the members span the state, and otherwise a fixed lag.

Each returns the filter's diagnostics and the smoothed members, `(rows, members, d)`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import ensemble_kalman
from ssm_jax.filters.gaussian.ensemble_kalman import (
    Cycle,
    Diagnostics,
    Members,
    Settings,
    centred,
    rotated,
)
from ssm_jax.numerics import linalg, random, trees


def with_lag(
    model: Model, rows: Row, key: PRNGKeyArray, settings: Settings, lag: int
) -> tuple[Diagnostics, Members]:
    """Each row is updated by the next `lag` rows' observations, as a part of a longer state."""

    def record(cycle: Cycle) -> tuple[Members, Array]:
        return cycle.updated[-1], cycle.phases

    lag = min(lag, len(rows.t) - 1)
    diagnostics, (oldest, phases), last = ensemble_kalman.run(
        model, rows, key, settings, record, lag
    )
    mean, departures = centred(jnp.concatenate([oldest[lag:], last[::-1]]))
    # A row stops rotating as it leaves the window. Undoing all its turns makes a member one path.
    leaves_at = jnp.minimum(jnp.arange(len(rows.t)) + lag, len(rows.t) - 1)
    return diagnostics, mean + jax.vmap(rotated)(departures, -jnp.cumsum(phases, 0)[leaves_at] % 1)


def backward(
    model: Model, rows: Row, key: PRNGKeyArray, settings: Settings
) -> tuple[Diagnostics, Members]:
    """The Rauch-Tung-Striebel pass, with gains by regression on the members (Raanes 2016).

    It uses all later rows, and their chance correlations do not add up as they do over a long lag.
    Inflation counts as process noise, or else its factors would multiply along the pass.
    """
    diagnostics, (predicted, filtered), _ = ensemble_kalman.run(
        model, rows, key, settings, lambda cycle: (cycle.predicted, cycle.updated[0])
    )
    # The filter counts its keys up from 0.
    shape = len(rows.t), (settings.num_members - 1) // 2
    phases = random.uniform(random.keys_at(key, 2**31 - 1), shape)

    def step(later: Members, inputs: tuple) -> tuple[Members, Members]:
        own, (forecast, updated, inflation, phases) = inputs
        (mean, departures), kept = centred(updated), inflation**-2
        noise = jnp.sqrt(kept * jnp.maximum(1 - kept, 0.0)) * rotated(departures, phases)
        uninflated = mean + kept * (later - mean) + noise
        smoothed = own + linalg.matmul(uninflated - forecast, _regression(forecast, own))
        return smoothed, smoothed

    coming = trees.take((predicted, filtered, diagnostics.inflation, phases), slice(1, None))
    earlier = lax.scan(step, filtered[-1], (filtered[:-1], coming), reverse=True)[1]
    return diagnostics, jnp.concatenate([earlier, filtered[-1:]])


def _regression(causes: Members, effects: Members) -> Float[Array, "d d"]:
    """Least-squares slopes. A ridge the size of rounding serves parts that have no spread."""
    x, y = centred(causes)[1], centred(effects)[1]
    lengths = jnp.linalg.norm(x, axis=0)
    x /= (lengths := jnp.where(lengths > 0, lengths, 1.0))
    ridge = 10 * len(lengths) * jnp.finfo(x.dtype).eps * jnp.eye(len(lengths))
    factor = cho_factor(linalg.matmul(x.T, x) + ridge)
    return cho_solve(factor, linalg.matmul(x.T, y)) / lengths[:, None]
