"""The stochastic ensemble Kalman filter, run by the particle filter's loop with equal weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import linearise
from ssm_jax.filters.particle.bootstrap import row_noise
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.numerics import linalg, random


class Members(NamedTuple):
    """The states, with leaves `(members, ...)`, before and after a row's observations."""

    predicted: object
    filtered: object


class EnsembleKalman(FeynmanKac):
    """The filter with perturbed observations (Burgers, van Leeuwen & Evensen 1998).

    Members move by the process, and are shifted by a gain estimated from their own covariance. The
    log-weight is that of a normal fitted to the members' forecasts of the observations.
    """

    model: Model

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: Row
    ) -> tuple[Members, LogWeights]:
        def one(noise: Noise) -> object:
            return dynamics.draw_initial(self.model, row, noise)

        noise = row_noise(self.model, random.keys_at(key, 0), num_particles, row, first=True)
        return self._shift(random.keys_at(key, 1), jax.vmap(one, (laws.NOISE_AXES,))(noise), row)

    def move(self, key: PRNGKeyArray, particles: Members, row: Row) -> tuple[Members, LogWeights]:
        def one(noise: Noise, x: object) -> object:
            return dynamics.draw_step(self.model, x, row, noise)

        count = len(jax.tree.leaves(particles)[0])
        noise = row_noise(self.model, random.keys_at(key, 0), count, row, first=False)
        moved = jax.vmap(one, (laws.NOISE_AXES, 0))(noise, particles.filtered)
        return self._shift(random.keys_at(key, 1), moved, row)

    def _shift(self, key: PRNGKeyArray, predicted: object, row: Row) -> tuple[Members, LogWeights]:
        model, coords = self.model, linearise.coordinates(self.model)

        def forecast(z: Array) -> tuple[Array, Array, Array, Array]:
            streams = [linearise.stream_moments(model, coords, s, z, row) for s in model.streams]
            value, log_jacobian, mean, spreads = zip(*streams, strict=True)
            factor = block_diag(*(jnp.diag(s) if s.ndim == 1 else s for s in spreads))
            return *map(jnp.concatenate, (value, log_jacobian, mean)), factor  # type: ignore[return-value]

        z = jax.vmap(coords.from_state)(predicted)
        value, log_jacobian, mean, factor = jax.vmap(forecast, out_axes=(None, None, 1, 1))(z)
        count, seen = len(z), ~jnp.isnan(value)
        errors, factor = (linearise.where_seen(seen, x) for x in (value[:, None] - mean, factor))
        # Measured from the first member, a spread of nothing is exactly 0.
        scatter, flat = _centred(errors - errors[:, :1]), factor.reshape(len(factor), -1)
        covariance = linalg.matmul(scatter, scatter.T) + linalg.matmul(flat, flat.T) / count
        idle = jnp.diag(covariance) == 0
        whiten = linalg.inverse_cholesky(covariance + jnp.diag(idle * 1.0))
        cross = linalg.matmul(_centred(z.T), linalg.matmul(whiten, -scatter).T)
        perturbed = errors + jnp.sum(factor * random.normal(key, (1, *factor.shape[1:])), axis=-1)
        z += linalg.matmul(cross, linalg.matmul(whiten, perturbed)).T
        standardised = linalg.matmul(whiten, errors.mean(axis=1))
        terms = jnp.log(jnp.diag(whiten)) - 0.5 * (standardised**2 + jnp.log(2 * jnp.pi))
        verdicts = linearise.agreement(jnp.where(seen, value, 0.0), errors[:, 0])
        log_density = jnp.sum(jnp.where(idle, verdicts, terms + log_jacobian))
        return Members(predicted, jax.vmap(coords.to_state)(z)), jnp.full(count, log_density)


def _centred(values: Float[Array, "k members"]) -> Float[Array, "k members"]:
    """Deviations whose product with their transpose is the sample covariance."""
    return (values - values.mean(axis=1, keepdims=True)) / (values.shape[1] - 1) ** 0.5
