"""The ensemble square-root filter's cycle: forecast, update, inflate and rotate.

The parameters are fixed, and there is one site. Members are vectors in the coordinates of
`linearise`, so a part that is positive by construction is updated on the log scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import ensemble_update, linearise
from ssm_jax.filters.gaussian.ensemble_update import Forecast, Taper
from ssm_jax.filters.gaussian.linearise import Coordinates
from ssm_jax.filters.particle.bootstrap import row_noise
from ssm_jax.numerics import linalg, random, trees

Members = Float[Array, "*times members d"]
# One wild observation must not scatter the members to where the model overflows.
_MOST_INFLATION = 2.0
# The share of the sampling error that inflation makes up for. On the Lorenz systems 1 blurs a
# global filter, and 0.5 lets a local one drift.
_MADE_UP = 0.8
# For so few members, a product is faster than two Fourier transforms.
_MOST_BY_MATRIX = 64


class Settings(NamedTuple):
    """The checked options of `ssm.kalman_filter`. An inflation of `None` adapts."""

    num_members: int
    inflation: Float[Array, ""] | None
    taper: Taper | None


class Diagnostics(NamedTuple):
    """What one row's update says of the data and of the filter, or every row's, stacked.

    Attributes:
        increment: The log-density of the observations under a normal fitted to the members.
        innovations: Standardised, and NaN where there is none.
        inflation: The mean over the state's numbers.
        rounding_error: As a share of the variance that the update should leave.
    """

    increment: Float[Array, ""]
    innovations: Float[Array, " k"]
    inflation: Float[Array, ""]
    rounding_error: Float[Array, ""]


class Cycle(NamedTuple):
    """One row's members before its observations, and after them with those of earlier rows.

    `updated[lag]` is the ensemble of `lag` rows ago. All of them have been rotated by `phases`.
    """

    predicted: Members
    updated: Members
    phases: Float[Array, " frequencies"]


def run(
    model: Model,
    rows: Row,
    key: PRNGKeyArray,
    settings: Settings,
    record: Callable[[Cycle], Any],
    lag: int = 0,
) -> tuple[Diagnostics, Any, Members]:
    """Filter every row, and let each update the `lag` rows before it too.

    Returns the diagnostics, what `record` gave at each row, and the members of the last `lag`
    rows, latest first.
    """
    coords, count, length = linearise.coordinates(model), settings.num_members, len(rows.t)
    keys = random.keys_at(key, jnp.arange(2 * length + 1))

    def drawn(key: PRNGKeyArray, before: Members | None, u: Row) -> Members:
        def one(noise: Noise, z: Array | None) -> Array:
            if z is None:
                return coords.from_state(dynamics.draw_initial(model, u, noise))
            return coords.from_state(dynamics.draw_step(model, coords.to_state(z), u, noise))

        noise = row_noise(model, key, count, u, first=before is None)
        return jax.vmap(one, (laws.NOISE_AXES, 0))(noise, before)

    def cycle(window: Members, inputs: tuple[Row, Row, PRNGKeyArray]) -> tuple[Members, tuple]:
        u, coming, keys = inputs
        mean, departures, diagnostics = _assimilate(model, coords, window, u, settings)
        phases = jnp.zeros((count - 1) // 2)
        if _is_unbounded(model, coords):
            is_observed = ~jnp.isnan(diagnostics.innovations).all()
            phases = is_observed * random.uniform(keys[0], phases.shape)
            departures = rotated(departures, phases)
        updated = linalg.stored(mean + departures)
        kept = diagnostics, record(Cycle(window[0], updated, phases))
        return trees.prepend(drawn(keys[1], updated[0], coming), updated[:lag]), kept

    # A cycle ends with a forecast, so that the update is compiled once. The last goes unused.
    coming = trees.take(rows, jnp.minimum(jnp.arange(length) + 1, length - 1))
    first = drawn(keys[0], None, trees.take(rows, 0))
    window = jnp.broadcast_to(first, (1 + lag, *first.shape))
    inputs = rows, coming, keys[1:].reshape(length, 2)
    window, (diagnostics, records) = lax.scan(cycle, window, inputs)
    return diagnostics, records, window[1:]


def _assimilate(
    model: Model, coords: Coordinates, window: Members, u: Row, settings: Settings
) -> tuple[Members, Members, Diagnostics]:
    """The means and departures after a row's observations. Only that row's own are inflated."""
    forecast, is_used, constant = _forecast(model, coords, window[0], u)
    (mean, departures), scale = centred(window), (settings.num_members - 1) ** 0.5
    found = ensemble_update.update(departures / scale, forecast, settings.taper)
    if settings.inflation is None:
        inflation = _adaptive_inflation(found.distance, settings.num_members)
    else:
        inflation = jnp.where(found.distance > 0, settings.inflation, 1.0)
    factors = scale * jnp.where(jnp.arange(len(window))[:, None, None] == 0, inflation, 1.0)
    standardised = found.innovation * lax.rsqrt(found.variance)
    terms = -0.5 * (standardised**2 + jnp.log(2 * jnp.pi * found.variance))
    # A variance is lost against that which earlier observations explain, and an sd against the
    # members' spread.
    spread = jnp.where(forecast.sd > 0, jnp.sqrt(forecast.variance) / forecast.sd, 0.0)
    ratio = lax.stop_gradient(jnp.maximum(forecast.variance / found.variance, spread))
    diagnostics = Diagnostics(
        constant + jnp.sum(jnp.where(is_used, terms, 0.0)),
        jnp.where(is_used, standardised, jnp.nan),
        inflation.mean(),
        jnp.finfo(ratio.dtype).eps * ratio.max(),
    )
    return mean + found.shift[:, None], factors * found.anomalies, diagnostics


def _adaptive_inflation(distance: Float[Array, " d"], count: int) -> Float[Array, " d"]:
    """The factor that adds to the spread the error which sampling has put into the update.

    A gain that is estimated from `count` members moves the mean at random, with a variance of
    `distance / (count - 1)` times the state's. This is the first-order inflation of the
    finite-size filter (Bocquet et al. 2015). It grows if the innovations outrun the spread, and
    vanishes with many members.
    """
    return jnp.minimum(jnp.sqrt(1 + _MADE_UP * distance / (count - 1)), _MOST_INFLATION)


def _forecast(
    model: Model, coords: Coordinates, members: Members, u: Row
) -> tuple[Forecast, Bool[Array, " k"], Float[Array, ""]]:
    """The observations as independent scalars, those that are used, and the rest of the density."""

    def one(stream: str) -> tuple[Forecast, Array, Array]:
        value, log_jacobian, means, spreads = jax.vmap(
            lambda z: linearise.stream_moments(model, coords, stream, z, u),
            out_axes=linearise.StreamMoments(None, None, 1, 1),  # type: ignore[arg-type]
        )(members)
        seen = ~jnp.isnan(jnp.ravel(model.observed(stream, u)))
        value, log_jacobian, means, spreads = (
            linearise.where_seen(seen, each) for each in (value, log_jacobian, means, spreads)
        )
        mean, departures = centred(means.T)
        innovation, anomalies = value - mean[0], departures.T / (len(members) - 1) ** 0.5
        # An error whose size depends on the state has its mean variance over the members.
        factor = spreads.reshape(len(seen), -1) / len(members) ** 0.5
        if spreads.ndim == 3:
            white = linearise.decorrelated(innovation, anomalies, factor, seen, log_jacobian)
            return Forecast(white.matrix, white.value, white.sd), seen, white.log_jacobian
        variance = jnp.sum(factor**2, axis=1)
        is_exact = variance == 0
        is_idle = is_exact & jnp.all(anomalies == 0, axis=1)
        sd = jnp.where(is_exact & ~is_idle, 0.0, jnp.sqrt(jnp.where(is_exact, 1.0, variance)))
        rest = jnp.where(is_idle, linearise.agreement(value, innovation), log_jacobian)
        return Forecast(anomalies, jnp.where(is_idle, 0.0, innovation), sd), ~is_idle, rest

    forecast, is_used, rest = trees.concatenate([one(stream) for stream in model.streams])
    return forecast, is_used, jnp.sum(rest)


def _is_unbounded(model: Model, coords: Coordinates) -> bool:
    """A rotation makes the members look normal, which would carry a skewed part over its bound."""
    found = traits(model)
    leaves = jax.tree.leaves(coords.logged), found.initial_supports, found.step_supports
    return all(
        is_logged or {*supports} <= {"any", "joint", "fixed"}
        for is_logged, *supports in zip(*leaves, strict=True)
    )


def centred(members: Members) -> tuple[Members, Members]:
    """The mean, on an axis of length 1, and the departures from it."""
    # Measured from the first member, a spread of nothing is exactly 0.
    offsets = members - members[..., :1, :]
    middle = offsets.mean(axis=-2, keepdims=True)
    return members[..., :1, :] + middle, offsets - middle


def rotated(departures: Members, phases: Float[Array, " frequencies"]) -> Members:
    """Other members with the same mean and covariance, for `(members - 1) // 2` phases in turns.

    Square-root updates of a nonlinear model leave the spread to a few outlying members, and a
    random rotation shares it out again (Sakov & Oke 2008). This one shifts the phase of each
    Fourier mode over the members, so it takes N log N operations, and rotations add by phases.
    """
    count = departures.shape[-2]
    turns = jnp.exp(2j * jnp.pi * jnp.pad(phases, (1, 1 - count % 2)))
    if count <= _MOST_BY_MATRIX:
        place = np.arange(count)
        circulant = jnp.fft.irfft(turns, count)[(place[:, None] - place) % count]
        return jnp.matmul(circulant, departures, precision="highest")
    return jnp.fft.irfft(jnp.fft.rfft(departures, axis=-2) * turns[:, None], count, axis=-2)


def moments(coords: Coordinates, members: Float[Array, "members d"]) -> tuple[PyTree, PyTree]:
    """The members' mean and sd, as states."""
    mean, departures = centred(jax.vmap(lambda z: trees.flatten(coords.to_state(z)))(members))
    variance = jnp.sum(departures**2, axis=0) / (len(members) - 1)
    sd = jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))
    return trees.unflatten(mean[0], coords.like), trees.unflatten(sd, coords.like)
