"""A mixture Kalman filter (Chen & Liu 2000) that makes the filter of `shared_gains` exact.

A particle is a candidate of the parameters, a `sigma`, and a Kalman mean. At each row it draws the
value that would have been seen with no outlier and no rounding, from its exact conditional law.
Given those values the model is linear Gaussian, with the candidate's shared gains. Particles start
from the approximate posterior, and each row divides its own approximation out of the weights.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssm_jax.dist import box_cox
from ssm_jax.filters.gaussian import shared_gains
from ssm_jax.filters.gaussian.shared_gains import Approximation, Design, Gains, Series, System
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, gather
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.linalg import stored


class Particles(NamedTuple):
    """Along their last axis. `origin` is the ancestor at the start, and `system` is its own."""

    origin: Int[Array, " particles"]
    candidate: Int[Array, " particles"]
    sigma: Float[Array, " particles"]
    system: System
    mean: Float[Array, "state particles"]
    innovation: Float[Array, " particles"]


class MixtureKalman(FeynmanKac):
    """Its rows are their own numbers. `candidates` and `sigma` are those of the first particles.

    Their `log_ratio`, of the approximate posterior to their own law, is spread over the rows.
    """

    system: System
    gains: Gains
    design: Design
    series: Series
    approximation: Approximation
    candidates: Int[Array, " particles"]
    sigma: Float[Array, " particles"]
    log_ratio: Float[Array, " particles"]
    is_rounded: bool = eqx.field(static=True)

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: Any
    ) -> tuple[Particles, LogWeights]:
        own = of_each(self.system._replace(first_sd=None, step_sd=None), self.candidates)  # type: ignore[arg-type]
        mean, origin = self.series.start(own.power, len(own.decay)), jnp.arange(num_particles)
        first = Particles(origin, self.candidates, self.sigma, own, mean, 0 * self.sigma)
        return self._updated(key, first, row)

    def move(
        self, key: PRNGKeyArray, particles: Particles, row: Any
    ) -> tuple[Particles, LogWeights]:
        mean = shared_gains.advanced(particles.mean, particles.system.decay)
        return self._updated(key, particles._replace(mean=mean), row)

    def gather(self, values: Any, ancestors: Array) -> Any:
        return of_each(values, ancestors)

    def _updated(
        self, key: PRNGKeyArray, particles: Particles, row: Array
    ) -> tuple[Particles, LogWeights]:
        origin, chosen, sigma, own, mean, _ = particles
        at_row = trees.take((self.gains.gain, self.gains.variance, self.approximation), row)
        # A gather would keep XLA from vectorising the work that is fused with it.
        gain, variance, approximation = jax.lax.optimization_barrier(of_each(at_row, chosen))
        usual, wide = sigma * jnp.sqrt(variance), sigma * jnp.sqrt(variance + own.outlier_size**2)
        predicted = jnp.sum(self.design.loadings[row][:, None] * mean, axis=0)
        interval = self.series.interval(row, own.power, self.is_rounded)
        found = shared_gains.components(
            interval, predicted, (usual, wide), own.outliers, self.is_rounded
        )
        keys = random.split(key, 3)
        is_outlier = random.uniform(keys[0], sigma.shape) < found.is_outlier
        sd, noise = jnp.where(is_outlier, wide, usual), random.normal(keys[1], sigma.shape)
        if self.is_rounded:
            z = box_cox.truncated_draw(
                interval, predicted, sd, random.uniform(keys[2], sigma.shape)
            )
        else:
            z = (interval.low - predicted) / sd
        # The correlation of the seen value with the one that has no outlier.
        is_blank = jnp.isnan(self.series.y[row])
        share = jnp.where(is_blank, 0.0, usual / sd)
        innovation = stored(usual * (share * z + jnp.sqrt(jnp.maximum(1 - share**2, 0)) * noise))
        log_weights = jnp.where(is_blank, 0.0, found.log_likelihood - approximation.at(sigma))
        log_weights += stored(of_each(self.log_ratio, origin)) / self.design.length
        return particles._replace(mean=mean + gain * innovation, innovation=innovation), log_weights


def of_each(values: Any, index: Int[Array, " n"]) -> Any:
    """The entries at valid indices of the last axis."""
    return jax.tree.map(
        lambda x: x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False),
        values,
    )


def last_states(
    key: PRNGKeyArray, gains: Gains, candidates: Array, sigma: Array, mean: Float[Array, "state n"]
) -> Float[Array, "n state"]:
    """A draw from each particle's normal law of the last state."""
    noise = random.normal(key, mean.T.shape)
    return mean.T + sigma[:, None] * jnp.sum(
        gather(gains.root, candidates) * noise[:, None], axis=-1
    )


def paths(
    key: PRNGKeyArray,
    model: MixtureKalman,
    candidates: Int[Array, " n"],
    sigma: Float[Array, " n"],
    innovations: Float[Array, "rows n"],
) -> Float[Array, "rows n state"]:
    """A path for each particle's innovations, by Durbin & Koopman's (2002) simulation smoother."""
    system, design, rows = (
        of_each(model.system, candidates),
        model.design,
        jnp.arange(len(innovations)),
    )
    size = len(system.decay)
    is_trend = np.array([[place in (1, 2)] for place in range(size)])

    def sd_at(row: Array) -> Array:
        return jnp.where(row == 0, system.first_sd, system.step_sd)

    def noise_at(row: Array) -> tuple[Array, Array]:
        noise = sigma * random.normal(random.keys_at(key, row), (size + 1, len(sigma)))
        return sd_at(row) * noise[1:], system.noise * noise[0]

    def gains_at(row: Array) -> tuple[Array, Array, Array]:
        gain, variance = of_each((model.gains.gain[row], model.gains.variance[row]), candidates)
        is_used = (row < design.length) & ~design.is_skipped[row]
        return design.loadings[row][:, None], gain, is_used / variance

    def simulate(error: Array, row: Array) -> tuple[Array, Array]:
        (loading, gain, _), (steps, noise) = gains_at(row), noise_at(row)
        error = shared_gains.advanced(error, system.decay) + steps
        simulated = jnp.sum(loading * error, axis=0) + noise
        return error - gain * simulated, innovations[row] - simulated

    def backward(score: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        loading, gain, precision = gains_at(inputs[0])
        score = system.decay * score + is_trend * score[0]
        score += loading * (inputs[1] * precision - jnp.sum(gain * score, axis=0))
        return score, score

    def forward(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        row, score = inputs
        x = shared_gains.advanced(x, system.decay) + noise_at(row)[0] + sd_at(row) ** 2 * score
        return x, x.T

    zeros = jnp.zeros_like(system.decay)
    differences = jax.lax.scan(simulate, zeros, rows)[1]
    scores = jax.lax.scan(backward, zeros, (rows, differences), reverse=True)[1]
    # Only the level has a first mean, and the transition leaves that as it is.
    return jax.lax.scan(forward, model.series.start(system.power, size), (rows, scores))[1]
