"""The square-root update of an ensemble by one row's observations, global or localised.

Anomalies are the members' departures from their mean, over `sqrt(members - 1)`. With `X` those of
the state and `Y` those of the forecast observations, the mean moves by `X' w` and the anomalies
become `T' X`, where `T T' = I - Y (Y'Y + R)^-1 Y'`. That gives the members the Kalman filter's mean
and covariance, and no matrix of the state by the state is formed.

`X` has a leading axis of times, since a smoother updates earlier states by the same `w` and `T`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int32

from ssm_jax.numerics import hardware, trees

Anomalies = Float[Array, "times members d"]
# Up to this many observations for each member, factorising their covariance is the faster way.
_MOST_AT_ONCE = 4
# The numbers that local updates hold at a time: what fits a CPU's L1 cache, and what fills a GPU.
_CPU_BLOCK, _GPU_BLOCK = 2**12, 2**25


class Forecast(NamedTuple):
    """What the members expect of `k` observations, whose errors are independent.

    One that is missing has no anomalies, no innovation, and an `sd` of 1.
    """

    anomalies: Float[Array, "k members"]
    innovation: Float[Array, " k"]
    sd: Float[Array, " k"]

    @property
    def variance(self) -> Float[Array, " k"]:
        """That of each innovation."""
        return jnp.sum(self.anomalies**2, axis=1) + self.sd**2


class Update(NamedTuple):
    """The result of an update.

    Attributes:
        shift: What the mean moves by.
        anomalies: The new ones.
        distance: `w'w`, the squared Mahalanobis length of the shift, for each state number.
        innovation: That of each observation, given those before it.
        variance: The variance of that.
    """

    shift: Float[Array, "times d"]
    anomalies: Anomalies
    distance: Float[Array, " d"]
    innovation: Float[Array, " k"]
    variance: Float[Array, " k"]


class Neighbourhoods(NamedTuple):
    """The observations that reach each of some `states`, in order, padded by ones of weight 0."""

    states: Int32[Array, " n"]
    observations: Int32[Array, "width n"]
    weights: Float[Array, "width n"]


class Taper(NamedTuple):
    """A sparse taper, whose rows are grouped by their numbers of entries so that little is padded.

    Attributes:
        groups: Each state number is in one.
        places: Where each state number is, with the groups laid end to end.
        homes: For each observation, its entry in the neighbourhood that is most its own, as a place
            among all the groups' flattened entries. Observation `j`, if in none, has the `j`-th
            place after those.
        home_weights: The weights of those entries.
    """

    groups: tuple[Neighbourhoods, ...]
    places: Int32[Array, " d"]
    homes: Int32[Array, " k"]
    home_weights: Float[Array, " k"]


def update(anomalies: Anomalies, forecast: Forecast, taper: Taper | None) -> Update:
    """Update every state number by all the observations, or else by its own neighbourhood."""
    if taper is not None:
        return _localised(anomalies, forecast, taper)
    if len(forecast.sd) <= _MOST_AT_ONCE * anomalies.shape[1]:
        return _at_once(anomalies, forecast)
    found = _one_by_one(anomalies, trees.take(forecast, (..., None)))
    return found._replace(innovation=found.innovation[:, 0], variance=found.variance[:, 0])


def _at_once(anomalies: Anomalies, forecast: Forecast) -> Update:
    """By the Cholesky factor of the innovations' covariance (Andrews 1968), in linear time in N."""
    y, innovation, sd = forecast
    root = lax.linalg.cholesky(
        jnp.matmul(y, y.T, precision="highest") + jnp.diag(sd**2), symmetrize_input=False
    )
    solved = solve_triangular(root, jnp.column_stack([y, innovation]), lower=True)
    whitened, standardised = solved[:, :-1], solved[:, -1]
    damped = solve_triangular(root + jnp.diag(sd), whitened, trans=1, lower=True)
    weights = jnp.matmul(standardised, whitened, precision="highest")
    return Update(
        jnp.matmul(weights, anomalies, precision="highest"),
        anomalies - jnp.einsum("kb,ka,tad->tbd", y, damped, anomalies, precision="highest"),
        jnp.full(anomalies.shape[-1], jnp.sum(weights**2)),
        standardised * jnp.diag(root),
        jnp.diag(root) ** 2,
    )


def _one_by_one(anomalies: Anomalies, forecast: Forecast) -> Update:
    """The same update by Potter's rule, in linear time in the observations.

    The forecast has a last axis, along which the work vectorises: it has an entry for each state
    number, or one for all.
    """

    def assimilate(carry: tuple[Array, Array], own: Forecast) -> tuple[tuple, tuple]:
        transform, weights = carry
        y = jnp.sum(own.anomalies[:, None] * transform, axis=0)
        innovation = own.innovation - jnp.sum(own.anomalies * weights, axis=0)
        variance = jnp.sum(y**2, axis=0) + own.sd**2
        gain = jnp.sum(transform * y, axis=1) / variance
        transform -= gain[:, None] * (y / (1 + own.sd * lax.rsqrt(variance)))
        return (transform, weights + gain * innovation), (innovation, variance)

    weights = jnp.zeros_like(forecast.anomalies[0])
    identity = jnp.eye(len(weights))[..., None] + weights
    (transform, weights), conditional = lax.scan(assimilate, (identity, weights), forecast)
    return Update(
        jnp.sum(weights * anomalies, axis=1),
        jnp.sum(transform * anomalies[:, :, None], axis=1),
        jnp.broadcast_to(jnp.sum(weights**2, axis=0), anomalies.shape[-1:]),
        *conditional,
    )


def _localised(anomalies: Anomalies, forecast: Forecast, taper: Taper) -> Update:
    """Each state number has its own update, with error variances over the taper (Hunt et al. 2007).

    An innovation is conditioned only on the earlier observations of its home neighbourhood.
    """
    found: list[Update] = []
    for group in taper.groups:
        # On a CPU, batched LAPACK calls that run side by side can wait for each other's threads for
        # ever. So each group depends on the last, as each solve of `_at_once` does.
        after = 0 * lax.stop_gradient(found[-1].anomalies[0, 0, 0]) if found else 0
        found.append(_in_blocks(anomalies, forecast._replace(sd=forecast.sd + after), group))
    by_state = trees.take(trees.concatenate([each[:3] for each in found], -1), (..., taper.places))
    entries = [(each.innovation.ravel(), each.variance.ravel()) for each in found]
    entries.append((forecast.innovation, forecast.variance))
    (innovation, variance), weight = (
        trees.take(trees.concatenate(entries), taper.homes),
        taper.home_weights,
    )
    variance = (variance - (1 - weight) * forecast.sd**2) / weight
    return Update(*by_state, innovation * lax.rsqrt(weight), variance)


def _in_blocks(anomalies: Anomalies, forecast: Forecast, group: Neighbourhoods) -> Update:
    """The updates of a group, with its state numbers along the last axis of every field."""
    (width, count), members = group.weights.shape, anomalies.shape[1]
    # Potter's rule vectorises over the state, so here it is the faster way sooner.
    is_at_once = width <= members
    each = width * (width + members) if is_at_once else members**2
    blocks = -(-count // max((_CPU_BLOCK if hardware.is_cpu() else _GPU_BLOCK) // each, 1))

    def one_block(own: Neighbourhoods) -> Update:
        y, innovation, sd = trees.take(forecast, own.observations)
        is_near = own.weights > 0
        scale = is_near * jnp.sqrt(jnp.where(is_near, own.weights, 1.0))
        local = Forecast(y.mT * scale[:, None], innovation * scale, jnp.where(is_near, sd, 1.0))
        if not is_at_once:
            return _one_by_one(anomalies[..., own.states], local)
        found = jax.vmap(_at_once, -1, -1)(anomalies[..., None, own.states], local)
        return Update(*trees.take(found[:3], (..., 0, slice(None))), *found[3:])

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -count % blocks)])
        return jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, -1), -2, 0)

    def joined(x: Array) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count]

    return jax.tree.map(joined, lax.map(one_block, jax.tree.map(split, group)))
