"""What a Kalman filter's record says of the states, with any diffuse start integrated out. Pure."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import diffuse_start, recursions
from ssm_jax.filters.gaussian.linearise import Coordinates, Vector
from ssm_jax.filters.gaussian.recursions import Filtered, Gaussian
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import matmul
from ssm_jax.numerics.loops import each_scalar


class Slopes(NamedTuple):
    """How the state's means and the observations' follow the shift of a diffuse start."""

    predicted: Float[Array, "rows d q"]
    filtered: Float[Array, "rows d q"]
    observed: Float[Array, "rows k q"]


class Belief(NamedTuple):
    """Each row's normal law, which says nothing of the elements that are `unknown`."""

    law: Gaussian
    unknown: Bool[Array, "rows d"] | None = None


class Solution(NamedTuple):
    """A filter's pass over one site. With `slopes`, the record is that of the start's guess."""

    chart: Coordinates
    record: Filtered
    slopes: Slopes | None = None
    log_flat: Float[Array, ""] | None = None

    @property
    def terms(self) -> Float[Array, " rows"]:
        """They add up to the log-likelihood. The last holds all the squares of a diffuse start."""
        if self.slopes is None:
            return self.record.increments
        return self._without_squares().at[-1].add(self._shift().log_gain)

    def forward(self) -> tuple[Float[Array, " rows"], Belief, Belief]:
        """Each row's log-likelihood given those before, and the predicted and filtered states."""
        record = self.record
        if self.slopes is None:
            return record.increments, Belief(record.predicted), Belief(record.filtered)
        *after, gains = diffuse_start.running(*self._regression())
        size = after[0].shape[1]
        nothing = [jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size)]
        before = trees.take(trees.prepend(nothing, after), slice(-1))
        widest = lax.cummax(lax.stop_gradient(jnp.abs(self.slopes.predicted)))

        def belief(law: Gaussian, slopes: Array, mean: Array, root: Array, free: Array) -> Belief:
            moved = Gaussian(law.mean + jax.vmap(matmul)(slopes, mean), law.spread)
            unknown = diffuse_start.is_unknown(slopes, free, widest)
            return Belief(_wider(moved, jax.vmap(matmul)(slopes, root)), unknown)

        # Each diffuse number's density is counted at the row that first tells of it.
        shares = jnp.diff(jnp.sum(~after[2].any(axis=1), axis=1), prepend=0) / size
        return (
            self._without_squares(shares) + gains,
            belief(record.predicted, self.slopes.predicted, *before),
            belief(record.filtered, self.slopes.filtered, *after),
        )

    def smoothed(self) -> Gaussian:
        """The moments of each row's state given all the data."""
        if self.slopes is None:
            return recursions.smoothed(self.record)
        shift = self._shift()

        def response(direction: Vector) -> Array:
            return recursions.smoothed(self._shifted(direction, kept=0.0)).mean

        law = recursions.smoothed(self._shifted(shift.mean))
        return _wider(law, jax.vmap(response, 1, 2)(shift.root))

    def path(self, key: PRNGKeyArray) -> PyTree:
        """One draw of the states given all the data."""
        record = self.record
        if self.slopes is not None:
            mean, root, _ = self._shift()
            normal = random.normal(random.keys_at(key, 2), mean.shape)
            record = self._shifted(mean + matmul(root, normal))
        return jax.vmap(self.chart.to_state)(recursions.draw_path(record, key))

    def _regression(self) -> tuple[Float[Array, "rows k q"], Float[Array, "rows k"]]:
        assert self.slopes is not None
        told = self.record.innovations
        counts = told.precision > 0
        weight = jnp.where(counts, jnp.sqrt(jnp.where(counts, told.precision, 1.0)), 0.0)
        return self.slopes.observed * weight[..., None], told.error * weight

    def _shift(self) -> diffuse_start.Shift:
        design, errors = self._regression()
        return diffuse_start.fitted(design.reshape(errors.size, -1), errors.ravel())

    def _without_squares(self, shares: Array | None = None) -> Float[Array, " rows"]:
        assert self.log_flat is not None
        told, seen = self.record.innovations, self.record.measurement
        counts = told.precision > 0
        peaks = seen.log_jacobian + 0.5 * jnp.log(jnp.where(counts, told.precision, 1.0) / math.tau)
        terms = jnp.sum(jnp.where(counts, peaks, told.log_density), axis=-1)
        return terms.at[0].add(self.log_flat) if shares is None else terms + shares * self.log_flat

    def _shifted(self, shift: Vector, kept: float = 1.0) -> Filtered:
        """The record given a shift. With nothing `kept`, only what the shift changes."""
        assert self.slopes is not None
        (mean, spread), told = self.record.filtered, self.record.innovations

        def moved(slopes: Array) -> Array:
            # Not as a sum of products: batched in float32, JAX 0.10 then gave wrong draws on a CPU.
            return matmul(slopes.reshape(-1, len(shift)), shift).reshape(slopes.shape[:-1])

        return self.record._replace(
            filtered=Gaussian(kept * mean + moved(self.slopes.filtered), spread),
            innovations=told._replace(error=kept * told.error - moved(self.slopes.observed)),
        )


def solve(
    model: Model, rows: Row, *, square_root: bool = False, extended: bool = False
) -> Solution:
    """Filter every row. If `extended`, linearise about the running mean."""
    chart, record = recursions.run(model, rows, square_root=square_root, extended=extended)
    if not traits(model).diffuse:
        return Solution(chart, record)
    first, log_flat = diffuse_start.loading(model, trees.take(rows, 0), record.transition.factor[0])

    def scalar(slopes: Array, pair: tuple[Vector, Vector]) -> tuple[Array, Array]:
        seen = matmul(slopes[None], pair[0])[0]
        return slopes - pair[1] * seen, seen

    def row(predicted: Array, inputs: tuple) -> tuple[Array, Slopes]:
        filtered, observed = each_scalar(scalar, predicted, inputs[0])
        return matmul(inputs[1], filtered), Slopes(predicted, filtered, observed)

    scalars = record.measurement.matrix, record.innovations.gain
    inputs = scalars, jnp.roll(record.transition.matrix, -1, axis=0)
    slopes = jax.vmap(lambda column: recursions.scan_rows(record, row, column, inputs), 1, 2)(first)
    return Solution(chart, record, slopes, log_flat)


def simulation_smoother(model: Model, rows: Row, key: PRNGKeyArray) -> PyTree:
    """One exact draw of the path `(rows, ...)` of a linear Gaussian model, given all the data."""
    return solve(model, rows).path(key)


def _wider(law: Gaussian, factors: Float[Array, "rows d q"]) -> Gaussian:
    return Gaussian(law.mean, law.spread + jax.vmap(lambda f: matmul(f, f.T))(factors))
