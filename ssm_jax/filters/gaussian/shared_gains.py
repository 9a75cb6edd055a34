"""Kalman gains for many values of the parameters, which series share, and a robust filter on them.

The gains of a linear Gaussian model do not depend on the observed values. So they are computed once
for all the series that have the same blanks and regressors, and a series then costs O(state) a row.
The model is `UnobservedComponents`, with its harmonics written as regressors. The parameters'
values, called candidates here, lie along the last axis. All sds are in units of `sigma`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PyTree

from ssm_jax.core.model import Model
from ssm_jax.dist import box_cox
from ssm_jax.dist.box_cox import Interval, Truncated
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import semidefinite_root, stored

# The order of the state's numbers. The drift and the slope are added to the level at each step.
_PARTS = ("level", "drift", "slope", "swing", "season", "season_partner", "effect")
# So that early rows do not pass for outliers, sigma's estimate starts as if so many had been large.
_FIRST_SIGMA, _FIRST_ROWS = 2.0, 2.0


class System(NamedTuple):
    """A model's matrices, which are diagonal, and its observation's parameters."""

    first_sd: Float[Array, "state ..."]
    step_sd: Float[Array, "state ..."]
    decay: Float[Array, "state ..."]
    power: Float[Array, " *candidates"]
    noise: Float[Array, " *candidates"]
    outliers: Float[Array, " *candidates"]
    outlier_size: Float[Array, " *candidates"]

    @classmethod
    def of(cls, model: Model) -> "System":
        """For a model whose parameters are fixed."""
        process: Any = model.process
        error: Any = model.observations[model.streams[0]]
        first, steps = process.sds()

        def vector(values: dict[str, Array], default: float) -> Array:
            shapes = {name: jnp.shape(first[name]) for name in _PARTS if name in first}
            return trees.flatten(
                [jnp.full(s, values.get(n, default), float) for n, s in shapes.items()]
            )

        vectors = vector(first, 0), vector(steps, 0), vector(process.decays, 1)
        return cls(
            *vectors, error.scale.transform.power, error.noise, error.outliers, error.outlier_size
        )


class Design(NamedTuple):
    """What series must have in common to share their gains. Rows from `length` on only pad.

    `loadings` are what each of the state's numbers adds to the signal at each row.
    """

    loadings: Float[Array, "rows state"]
    is_skipped: Bool[Array, " rows"]
    length: Any


def as_state(
    x: Float[Array, "... state"], loadings: Float[Array, "... state"], waves: int
) -> PyTree:
    """The model's own state, from this filter's and the loadings of its row."""
    state = {name: x[..., place] for place, name in enumerate(_PARTS[:4])}
    first, second, rest = (
        (..., slice(a, b))
        for a, b in [(4, 4 + waves), (4 + waves, 4 + 2 * waves), (4 + 2 * waves, None)]
    )
    if waves:
        cos, sin = loadings[first], loadings[second]
        state["season"] = cos * x[first] + sin * x[second]
        state["season_partner"] = cos * x[second] - sin * x[first]
    if x[rest].shape[-1]:
        state |= {"effect": x[rest], "regression": jnp.sum(x[rest] * loadings[rest], axis=-1)}
    return state


def advanced(x: Float[Array, "state ..."], decay: Array) -> Float[Array, "state ..."]:
    """The transition matrix times `x`."""
    is_level = (np.arange(4) == 0).reshape(-1, *(1,) * (x.ndim - 1))
    return x.at[:4].set(decay[:4] * x[:4] + is_level * (x[1] + x[2]))


class Gains(NamedTuple):
    """By row, the gain and the variance of the innovation; and a root of the last covariance."""

    gain: Float[Array, "rows state candidates"]
    variance: Float[Array, "rows candidates"]
    root: Float[Array, "candidates state state"]


def gains_of(system: System, design: Design) -> Gains:
    """The covariance recursion of the Kalman filter, with no outliers."""
    (size, count), rows = system.decay.shape, len(design.loadings)
    identity, decay = np.eye(size)[:, :, None], system.decay
    is_level = identity[0]

    def gain_at(row: Array, covariance: Array) -> tuple[Array, Array, Array]:
        loading = design.loadings[row][:, None]
        cross = jnp.tensordot(loading[:, 0], covariance, 1, precision="highest")
        variance = jnp.maximum(jnp.sum(cross * loading, axis=0), 0) + system.noise**2
        return jnp.where(design.is_skipped[row], 0.0, cross) / variance, variance, cross

    def step(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        covariance, gains, variances = carry
        gain, variance, cross = gain_at(row, covariance)
        # The update and the prediction in one pass. Only the level's row and column mix.
        trend = covariance[1] + covariance[2] - (gain[1] + gain[2]) * cross
        edge = stored(decay * trend + is_level * (trend[1] + trend[2]) / 2)
        covariance = decay[:, None] * decay * (covariance - gain[:, None] * cross)
        covariance += is_level[:, None] * edge + edge[:, None] * is_level
        covariance += identity * system.step_sd**2
        return covariance, gains.at[row].set(gain), variances.at[row].set(variance)

    last = design.length - 1
    start = identity * system.first_sd**2, jnp.zeros((rows, size, count)), jnp.ones((rows, count))
    covariance, gains, variances = jax.lax.fori_loop(0, last, step, start)
    gain, variance, cross = gain_at(last, covariance)
    root = jax.vmap(semidefinite_root, 2)(covariance - gain[:, None] * cross)
    return Gains(gains.at[last].set(gain), variances.at[last].set(variance), root)


class Series(NamedTuple):
    """One series' values. The scale is a `SeriesScale`, whose power is each candidate's."""

    y: Float[Any, " rows"]
    scale: Any

    def _under(self, power: Array) -> Any:
        return trees.replace(self.scale, transform=trees.replace(self.scale.transform, power=power))

    def interval(self, row: Array, power: Array, is_rounded: bool) -> Interval:
        """A blank stands in as the first value, and must be given no weight."""
        y = jnp.where(jnp.isnan(self.y[row]), self.scale.first, self.y[row])
        transform = self._under(power).transform
        return transform.interval(y) if is_rounded else transform.point(y)

    def start(self, power: Array, size: int) -> Float[Array, "state n"]:
        """The mean of the first state."""
        return (np.arange(size) == 0)[:, None] * self._under(power).first_level()


class Components(NamedTuple):
    """A row's value as a usual one and as an outlier, and the probability of the second."""

    log_likelihood: Array
    is_outlier: Array
    usual: Truncated
    outlier: Truncated


def components(
    interval: Interval, mean: Array, sds: tuple[Array, Array], outliers: Array, is_rounded: bool
) -> Components:
    """Unless values may be rounded or cut at 0, each interval is a point."""
    given = box_cox.truncated if is_rounded else box_cox.at_point
    usual, outlier = given(interval, mean, sds[0]), given(interval, mean, sds[1])
    highest = jnp.maximum(usual.log_probability, outlier.log_probability)
    wide = outliers * jnp.exp(outlier.log_probability - highest)
    total = wide + (1 - outliers) * jnp.exp(usual.log_probability - highest)
    return Components(highest + jnp.log(total), wide / total, usual, outlier)


class Approximation(NamedTuple):
    """A row's likelihood is taken as `exp(constant - squares / (2 sigma^2)) / sigma^seen`."""

    constant: Float[Array, "*rows candidates"]
    seen: Float[Array, "*rows candidates"]
    squares: Float[Array, "*rows candidates"]

    def at(self, sigma: Array) -> Array:
        """Its logarithm."""
        return self.constant - self.seen * jnp.log(sigma) - self.squares / (2 * sigma**2)


def approximate(
    system: System, gains: Gains, design: Design, series: Series, is_rounded: bool
) -> tuple[Approximation, Approximation]:
    """By row and in all, the likelihood under Masreliez's (1975) robust filter.

    It updates by the expected innovation of a value with no outlier and no rounding. That depends
    on `sigma`, for which it takes a running estimate. Without those two it is the Kalman filter.
    """
    (size, count), shape, rate = system.decay.shape, series.scale.shape, series.scale.rate
    first_count = _FIRST_ROWS + 2 * shape
    first_squares = _FIRST_ROWS * _FIRST_SIGMA**2 * rate / shape + 2 * rate

    def step(row: Array, carry: tuple) -> tuple[Array, Approximation, Approximation]:
        mean, total, by_row = carry
        sigma = jnp.sqrt((first_squares + total.squares) / (first_count + total.seen))
        variance = gains.variance[row]
        usual, wide = (
            sigma * jnp.sqrt(variance),
            sigma * jnp.sqrt(variance + system.outlier_size**2),
        )
        predicted = jnp.sum(design.loadings[row][:, None] * mean, axis=0)
        interval = series.interval(row, system.power, is_rounded)
        found = components(interval, predicted, (usual, wide), system.outliers, is_rounded)

        def expected(of_usual: Array, of_outlier: Array) -> Array:
            return of_usual + found.is_outlier * (of_outlier - of_usual)

        information = expected(found.usual.information, found.outlier.information)
        squares = expected(found.usual.mean**2, found.outlier.mean**2)
        constant = found.log_likelihood + information * jnp.log(sigma) + squares / 2
        innovation = usual * expected(found.usual.mean, found.outlier.mean * usual / wide)
        # Apart, since XLA would not vectorise the work that leads to a stack.
        *terms, innovation = (
            stored(jnp.where(jnp.isnan(series.y[row]), 0.0, term))
            for term in (constant, information, squares * sigma**2, innovation)
        )
        added = Approximation(*terms)
        return (
            advanced(mean + gains.gain[row] * innovation, system.decay),
            jax.tree.map(jnp.add, total, added),
            jax.tree.map(lambda whole, term: whole.at[row].set(term), by_row, added),
        )

    total, by_row = (Approximation(*[jnp.zeros(s)] * 3) for s in (count, (len(series.y), count)))
    start = series.start(system.power, size), total, by_row
    _, total, by_row = jax.lax.fori_loop(0, design.length, step, start)
    return by_row, total


def integrated(total: Approximation, series: Series) -> tuple[Array, Array, Array]:
    """The log-likelihood with `sigma` integrated out, and the shape and rate of its posterior."""
    shape, rate = series.scale.shape + total.seen / 2, series.scale.rate + total.squares / 2
    prior = series.scale.shape * jnp.log(series.scale.rate) - gammaln(series.scale.shape)
    found = total.constant + prior + gammaln(shape) - shape * jnp.log(rate)
    return jnp.where(jnp.isfinite(found), found, -jnp.inf), shape, rate
